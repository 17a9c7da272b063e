"""Which column a heading stands for."""

import re
from collections.abc import Sequence

from dds_server.errors import FormatError
from dds_server.formats.text import quote, suggest
from dds_server.parameters.sheets.keys import Keys

COEFFICIENTS = tuple(f"c{power}" for power in range(10))
SIZE = "size"
"""A column of sizes that does not say whether it counts bits or octets."""
START = "start"
"""A column of positions that does not say so either. If it is headed Offset, it may also belong to a scale."""

_FIELD = "(field|parameter|param|item|telemetry|tlm|signal|variable|channel|point)"
_LENGTH = "(length|len|size|width)"
_PLACE = "(offset|start|starting|position|pos|index|location|number)"
_LOW = "(low|lower|lo|min)"
_HIGH = "(high|upper|hi|max)"
_SOFT = "(soft|yellow|warning|warn|caution)"
_HARD = "(hard|red|critical|alarm)"


def _limit(level: str, side: str) -> str:
    return f"(limit)?({level}(limit)?{side}|{side}{level})(limit)?"


def _size(unit: str) -> str:
    return f"(data|field)?({unit}s?{_LENGTH}|{_LENGTH}(in)?{unit}s?)|(n|num|numberof|noof){unit}s|{unit}count"


def _start(unit: str) -> str:
    return f"(start)?{unit}{_PLACE}|(start)?{_PLACE}(in)?{unit}s?|first{unit}"


_HEADINGS: dict[str, tuple[str, ...]] = {
    "name": (f"{_FIELD}?mnemonic", f"{_FIELD}?name", _FIELD),
    "data_type": ("(data|raw|field|c)type", "type", "encoding|format"),
    "bit_length": (_size("bit"), "bits"),
    "byte_length": (_size("byte"), "bytes"),
    SIZE: (f"(data|field)?{_LENGTH}",),
    "bit_offset": (_start("bit"), "bit"),
    "byte_offset": (_start("byte"), "byte"),
    START: ("start|position|pos|startposition", "offset"),
    "elements": (f"array{_LENGTH}|arraycount|(n|num|numberof)?elements",),
    "byte_order": ("byteorder|endian|endianness|endianess",),
    "unit": ("(eng|engineering)units?", "units?(str)?|uom"),
    "description": (f"{_FIELD}?(description|desc|descr)", "shortdescription", "longdescription", "comments?"),
    "formula": (
        "(conversion|calibration)?(formula|equation|expression)",
        "conversion|calibration|convertas|conversionfunction",
    ),
    "polynomial": ("poly(nomial)?(coefficients|coeffs)?|(calibration|conversion)?(coefficients|coeffs)",),
    "scale": ("scale|scaling|(scale|scaling|conversion)factor|gain|slope|multiplier|factor",),
    "value_offset": ("(value|cal|calibration|conversion|scale)offset|intercept",),
    **{name: (f"(c|a|coef|coeff|coefficient|poly){power}",) for power, name in enumerate(COEFFICIENTS)},
    "states": ("states?|enums?|enumerations?|(enum|state)(values|names)", "states?defined"),
    "soft_low": (_limit(_SOFT, _LOW), f"{_LOW}limit|limit{_LOW}"),
    "soft_high": (_limit(_SOFT, _HIGH), f"{_HIGH}limit|limit{_HIGH}"),
    "hard_low": (_limit(_HARD, _LOW),),
    "hard_high": (_limit(_HARD, _HIGH),),
    "packet": ("(packet|pkt)(name)?",),
    "apid": ("apid",),
}
"""For each column, patterns for its usual headings. A later one counts only if no heading fits an earlier one."""

_OF_THE_LAYOUT = re.compile(
    r"endian|byteorder|bitorder|mask|shift|swap|repeat|array|^(count|dims?|dimensions?|(is)?(un)?sign(ed|edness)?)$"
)
_OF_THE_START = re.compile(
    rf"({_FIELD}|start|first|data)?(word|addr|address|byte|loc|location)(no|nr|num|{_PLACE})?|(bit|byte)range|msb"
)
_OF_THE_VALUE = re.compile(
    r"scal|gain|slope|factor|coef|calib|conver|poly|formula|equation|divi[sd]|multipl|^(m$|bias|lsb|resolution)"
)


def plain(heading: str) -> str:
    """Reduce a heading to its letters and digits.

    >>> plain(" Size (Octets) "), plain("# Bits")
    ('sizebytes', 'bits')
    """
    return re.sub(r"[\W_]", "", heading[:200].lower()).replace("octet", "byte")


def could_move_fields(heading: str) -> bool:
    """Say whether a heading suggests a column that changes how fields are read, such as Mask or Endian."""
    return bool(_OF_THE_LAYOUT.search(plain(heading)))


def could_place_fields(heading: str) -> bool:
    """Say whether a heading suggests a column of positions, such as Word or Address."""
    return bool(_OF_THE_START.fullmatch(plain(heading)))


def could_convert_values(heading: str) -> bool:
    """Say whether a heading suggests a column of conversions, such as Divisor or Bias."""
    return bool(_OF_THE_VALUE.search(plain(heading))) or plain(heading) == "offset"


def check_names(keys: Keys) -> None:
    """Raise FormatError if the profile's `columns` has a name that is not one of ours."""
    known = [name for name in _HEADINGS if name not in (SIZE, START)]
    for name in keys.columns:
        if name.lower() not in known:
            advice = suggest(name[:100], known) or f"; they are {', '.join(known)}"
            raise FormatError(f"the profile's columns.{name} is no column{advice}")


def recognise(headings: Sequence[str], keys: Keys) -> dict[str, list[int]]:
    """Give the places of the headings that could be each column. The profile's choice comes first."""
    words = [plain(heading) for heading in headings]
    found = {name.lower(): _places_of(own, headings, words) for name, own in keys.columns.items()}
    taken = {place for places in found.values() for place in places}
    ignored = set(map(plain, keys.ignore))
    free = [place for place, word in enumerate(words) if word and place not in taken and word not in ignored]
    for name, patterns in _HEADINGS.items():
        if name in found:
            continue
        for pattern in patterns:
            places = [place for place in free if re.fullmatch(pattern, words[place])]
            if places:
                found[name] = places
                break
    return found


def _places_of(wanted: str, headings: Sequence[str], words: Sequence[str]) -> list[int]:
    """Find a heading that the profile names: as it is written, or else by its letters and digits."""
    exact = [place for place, heading in enumerate(headings) if heading == wanted.strip()]
    return exact or [place for place, word in enumerate(words) if word and word == plain(wanted)]


def chosen(found: dict[str, list[int]], headings: Sequence[str], keys: Keys) -> dict[str, int]:
    """Give each column its one place. Raises FormatError if it has none, or several."""
    for name, own in keys.columns.items():
        if not found[name.lower()]:
            raise FormatError(f"no heading is {quote(own)}, as columns.{name} says{suggest(own[:100], list(headings))}")
    for name, places in found.items():
        if len(places) > 1:
            both = " and ".join(quote(headings[place]) for place in places[:2])
            raise FormatError(f"the headings {both} could both be the {name}; say which in the profile's columns")
    return {name: places[0] for name, places in found.items()}
