"""Whether a column headed just Size or Offset counts bits or octets. The other columns must show it."""

from collections import Counter
from contextlib import suppress
from itertools import pairwise

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.model import Coding
from dds_server.parameters.sheets.headings import SIZE, START, plain
from dds_server.parameters.sheets.sheet import Row, Sheet
from dds_server.parameters.sheets.types import Digits, spelled, type_of

_MAJORITY = 4
"""So many times more rows must speak for one unit than for the other."""
_UNITS = {1: "bit", 8: "byte"}


def settle(sheet: Sheet, digits: Digits) -> None:
    """Give such columns their meaning. Raises FormatError if the table leaves it open."""
    places = sheet.places
    if SIZE in places and not places.keys() & {"bit_length", "byte_length"}:
        _decide(sheet, SIZE, "length", _votes_of_distances(sheet) or _votes_of_types(sheet, digits))
    places.pop(SIZE, None)
    if START not in places:
        return
    is_beside_a_scale = "scale" in places and "value_offset" not in places and plain(sheet.heading(START)) == "offset"
    if "byte_offset" in places or ("bit_offset" in places and is_beside_a_scale and not _has_bits_of_octets(sheet)):
        place = places.pop(START)
        if is_beside_a_scale:
            places["value_offset"] = place
            sheet.remark(f"the column {quote(sheet.headings[place])} is taken as what is added after the scale")
    elif "bit_offset" in places and not _has_bits_of_octets(sheet):
        del places[START]
    else:
        _decide(sheet, START, "offset", _votes_on_start(sheet, digits))


def _has_bits_of_octets(sheet: Sheet) -> bool:
    """Whether the column of bits starts again and again, so that it cannot place the fields alone."""
    cells = [row.text("bit_offset") for row in sheet.rows if row.text("data_type")]
    return 2 * len(set(cells) - {""}) <= len(cells) or all(len(cell) < 2 for cell in cells)


def _decide(sheet: Sheet, column: str, suffix: str, votes: Counter[int]) -> None:
    heading = quote(sheet.heading(column))
    for unit, other in ((1, 8), (8, 1)):
        name = f"{_UNITS[unit]}_{suffix}"
        if votes[unit] > _MAJORITY * votes[other] and name not in sheet.places:
            sheet.places[name] = sheet.places.pop(column)
            sheet.remark(f"the column {heading} is taken as {name}, since that fits the other columns")
            return
    choices = f"bit_{suffix} or byte_{suffix}" + (", or value_offset" if column == START else "")
    raise FormatError(
        f"{sheet.file}: the column {heading} could count bits or octets; name it in the profile's columns, as {choices}"
    )


def _start(row: Row) -> int | None:
    octet, bit = row.count("byte_offset"), row.count("bit_offset")
    return bit if octet is None else 8 * octet + (bit or 0)


def _votes_of_distances(sheet: Sheet) -> Counter[int]:
    """Compare each size with the distance to the next row."""
    votes = Counter[int]()
    for row, following in pairwise(sheet.rows):
        with suppress(FormatError):
            start, end, size = _start(row), _start(following), row.count(SIZE)
            if start is not None and end is not None and size:
                votes.update(unit for unit in _UNITS if start + size * unit == end)
    return votes if 2 * votes.total() >= len(sheet.rows) else Counter()


def _votes_of_types(sheet: Sheet, digits: Digits) -> Counter[int]:
    """Compare each size with its type's own width. A size of 1 shows nothing: it may be that of a flag."""
    votes = Counter[int]()
    for row in sheet.rows:
        with suppress(FormatError):
            size = row.count(SIZE) or 0
            own = spelled(row, digits)
            widths = {own.size}
            if own.coding == Coding.IEEE_754 and not own.width:
                widths = {32, 64}
            if size in widths - {0} or (own.width and 8 * size % own.width):
                votes[1] += 1
            elif 8 * size in widths and size > 1:
                votes[8] += 1
    return votes


def _votes_on_start(sheet: Sheet, digits: Digits) -> Counter[int]:
    """Compare the distance between two rows with the size of the first. Most rows must agree."""
    votes = Counter[int]()
    pairs = 0
    for row, following in pairwise(sheet.rows):
        with suppress(FormatError):
            size = type_of(row, digits).size
            start, end = row.count(START), following.count(START)
            if start is not None and end is not None and size % 8 == 0:
                pairs += 1
                votes.update(unit for unit in _UNITS if (end - start) * unit == size)
    return votes if 2 * votes.total() > pairs else Counter()
