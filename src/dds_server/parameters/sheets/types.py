"""A field's type, width, shape and byte order, from the ways in which tables spell them."""

import math
import re
from dataclasses import dataclass, replace
from enum import Enum, auto

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.model import LONGEST_PACKET, STRINGS, Coding
from dds_server.parameters.sheets.headings import plain
from dds_server.parameters.sheets.keys import in_any_case
from dds_server.parameters.sheets.sheet import Row, Sheet

_UNSIGNED = Coding.UNSIGNED
_SIGNED = Coding.TWOS_COMPLEMENT
_FLOAT = Coding.IEEE_754
_WORDS: dict[str, tuple[Coding | None, int | None]] = {
    "uint|unsigned|unsignedint|unsignedinteger|uinteger|unsignedlong|ulong|enum|enumerated|bitfield": (_UNSIGNED, None),
    "bool|boolean|flag|bits|u": (_UNSIGNED, None),
    "int|sint|signed|integer|signedint|signedinteger|long|i": (_SIGNED, None),
    "float|real|ieee|f": (_FLOAT, None),
    "bit": (_UNSIGNED, 1),
    "byte|octet|ubyte|uchar|unsignedchar|unsignedbyte": (_UNSIGNED, 8),
    "sbyte|signedchar|signedbyte": (_SIGNED, 8),
    "ushort|unsignedshort": (_UNSIGNED, 16),
    "short|signedshort": (_SIGNED, 16),
    "unsignedlonglong": (_UNSIGNED, 64),
    "longlong": (_SIGNED, 64),
    "single": (_FLOAT, 32),
    "double": (_FLOAT, 64),
    "str|string|text|ascii|char": (Coding.TEXT, None),
    "bytes|octets|binary|block|blob": (Coding.OCTETS, None),
    "fill|pad|padding|spare|reserved": (None, None),
}
_BY_WORD = {word: meaning for words, meaning in _WORDS.items() for word in words.split("|")}
_LETTERS = {"u": _UNSIGNED, "i": _SIGNED, "s": _SIGNED, "f": _FLOAT}
_ORDERS = {
    **dict.fromkeys(("big", "bigendian", "be", "b", "msb", "msbfirst", "network", "motorola"), "big"),
    **dict.fromkeys(("little", "littleendian", "le", "l", "lsb", "lsbfirst", "intel"), "little"),
}
_SHAPE = re.compile(r"(?P<element>[^(\[]*)(?:\((?P<round>[^()]+)\)|(?P<square>(?:\[[^\[\]]+\] ?)+))?")
"""A type with the lengths of an array, as in uint(2, 3) or uint8[2][3]."""
_SPELLING = re.compile(r"(?P<word>[a-z]+?)(?P<digits>[0-9]{1,8})t?(?P<order>le|be)?")
"""A type with digits, as in uint16_t or u16le."""
_USUAL_WIDTHS = {"float": 32, "char": 8, "bool": 8, "boolean": 8}
_MOST_DIMENSIONS = 8


class Digits(Enum):
    """What the digits in a table's types such as U12 stand for."""

    BITS = auto()
    ORDER = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Type:
    """What a row says about the bits of its field."""

    coding: Coding | None
    """None for bits that are only skipped."""
    width: int | None = None
    """The bits of one element."""
    order: str | None = None
    """big, little, or the digits of a mixed order."""
    shape: tuple[int, ...] = ()
    counted_by: str | None = None
    """The field that holds its number of elements, or `expand`."""
    word_width: int | None = None
    """The bits of the word that a bit field is part of."""

    @property
    def size(self) -> int:
        """The bits of all its elements, if their number is fixed."""
        return (self.width or 0) * math.prod(self.shape)


def _written(row: Row) -> str:
    """Return a row's type as it is written, or what the profile explains it as."""
    text = row.text("data_type") or row.sheet.keys.data_type
    return " ".join((in_any_case(row.sheet.keys.types, text) or text).split())


def _order_of(digits: str) -> str | None:
    """Read a byte order from the numbers of the octets, where 1 is the most significant. None if they are no order."""
    rising = "12345678"[: len(digits)]
    if not digits or "".join(sorted(digits)) != rising:
        return None
    if digits == rising:
        return "big"
    if digits == rising[::-1]:
        return "little"
    return digits


def meaning_of_digits(sheet: Sheet) -> Digits:
    """Tell from all of a table's types whether U12 is twelve bits, or two octets in their order."""
    found = (re.match(r"[uisf]([0-9]+)", _written(row).lower()) for row in sheet.rows)
    digits = {one[1] for one in found if one}
    has_orders = any(len(one) > 2 and _order_of(one) for one in digits)
    has_widths = bool(digits & {"16", "32", "64"})
    if has_orders == has_widths:
        return Digits.UNKNOWN
    return Digits.ORDER if has_orders else Digits.BITS


def _lettered(coding: Coding, digits: str, meaning: Digits, size: int | None) -> Type:
    """Read a type such as u16 (bits), U12 (the order of two octets) or f4 (octets). `size` is the row's, in bits."""
    number = int(digits)
    if meaning == Digits.BITS:
        return Type(coding, number)
    order = _order_of(digits)
    is_too_long_for_bits = len(digits) > 2
    size_is_another = size not in (None, number)
    if order and (meaning == Digits.ORDER or is_too_long_for_bits or size_is_another):
        return Type(coding, 8 * len(digits), order if len(digits) > 1 else None)
    counts_octets = number in (2, 4, 8) and (coding == _FLOAT or size == 8 * number)
    if counts_octets:
        return Type(coding, 8 * number)
    if size is None and number in (1, 2, 4, 12, 21):
        raise FormatError("its digits could count bits or octets; give a size, or explain it in the profile's types")
    return Type(coding, number)


def _element(word: str, meaning: Digits, size: int | None) -> Type:
    """Read a type that has no brackets."""
    word = word.lower().replace("_", "").replace(" ", "")
    if word in _BY_WORD:
        return Type(*_BY_WORD[word])
    parts = _SPELLING.fullmatch(word)
    if parts and parts["word"] in _LETTERS:
        found = _lettered(_LETTERS[parts["word"]], parts["digits"], meaning, size)
    elif parts and _takes_a_width(parts["word"]):
        coding, _ = _BY_WORD[parts["word"]]
        found = Type(coding, int(parts["digits"]))
    else:
        raise FormatError('it is not known; explain it in the profile, as in types = { WORD = "uint16" }')
    if parts["order"]:
        return replace(found, order=_ORDERS[parts["order"]])
    return found


def _takes_a_width(word: str) -> bool:
    """Say whether digits after a word count bits. After that of a text, they might count characters."""
    if word not in _BY_WORD:
        return False
    coding, _ = _BY_WORD[word]
    return coding not in STRINGS


def spelled(row: Row, meaning: Digits, size: int | None = None) -> Type:
    """Read what a row's type says by itself. `size` is in bits, and only decides what digits mean."""
    text = _written(row)
    if not text:
        raise row.fault("data_type", "there is no type")
    try:
        parts = _SHAPE.fullmatch(text) if len(text) <= 300 else None
        if not parts:
            raise FormatError("its brackets are not understood")
        found = _element(parts["element"], meaning, size)
        in_brackets = parts["round"] or (parts["square"] or "").strip("[] ")
        of_its_column = "" if row.text("elements") == "1" else row.text("elements")
        found = _shaped(found, in_brackets or of_its_column)
    except FormatError as error:
        raise row.fault("data_type", f"the type {quote(text)}: {error}") from None
    is_as_in_ccsdspy = parts["round"] and parts["element"].strip() == "str"
    if found.coding in STRINGS and found.shape and not is_as_in_ccsdspy:  # char[8] is one text
        return replace(found, width=8 * found.shape[-1], shape=found.shape[:-1])
    return found


def _shaped(element: Type, text: str) -> Type:
    """Make an array of a type, from its lengths or from the name of the field that counts it."""
    if not text:
        return element
    lengths = [one.strip() for one in re.split(r",|\] ?\[", text)]
    if not all(re.fullmatch("[0-9]{1,9}", one) for one in lengths):
        if len(lengths) > 1:
            raise FormatError("only an array of one dimension can vary in length")
        return replace(element, counted_by=lengths[0])
    shape = tuple(map(int, lengths))
    if len(shape) > _MOST_DIMENSIONS or not 0 < math.prod(shape) <= LONGEST_PACKET:
        raise FormatError("no packet can hold an array of that shape")
    return replace(element, shape=shape)


def stated_size(row: Row) -> int | None:
    """Read a row's size in bits, from whichever columns it has."""
    in_bits = row.count("bit_length")
    in_octets = row.count("byte_length")
    if in_bits and in_octets and in_octets != (in_bits + 7) // 8:
        raise row.fault("byte_length", f"{in_octets} octets are not the row's {in_bits} bits")
    if in_bits or in_octets is None:
        return in_bits
    return 8 * in_octets


def type_of(row: Row, meaning: Digits) -> Type:
    """Read a row's type with its width. Raises FormatError."""
    size = stated_size(row)
    found = spelled(row, meaning, size)
    found = _with_usual_width(row, found) if size is None else _with_size(row, found, size)
    if not found.width:
        raise row.fault(_size_column(row), "the field has no size")
    if found.size > LONGEST_PACKET:
        raise row.fault(_size_column(row), "the field is longer than the longest packet")
    return found


def _size_column(row: Row) -> str:
    """Name the column that a fault in a field's size is laid to."""
    return next((one for one in ("bit_length", "byte_length") if one in row.sheet.places), "data_type")


def _with_usual_width(row: Row, found: Type) -> Type:
    """Give C's widths to the types that have one there, in a table with no sizes."""
    word = re.split(r"[(\[]", _written(row).lower())[0].strip()
    if found.width or _size_column(row) != "data_type":
        return found
    if word in ("bool", "boolean"):
        row.sheet.remark_on(row.name, "a bool with no size is taken as one octet")
    return replace(found, width=_USUAL_WIDTHS.get(word))


def _with_size(row: Row, found: Type, size: int) -> Type:
    """Fit a type to its row's size, which may be that of an element, the array, a bit field or several words."""
    count = math.prod(found.shape)
    if found.width == 0:
        return found
    if found.width is None:
        is_of_an_element = count == 1 or _written(row).endswith(")")  # as in ccsdspy
        if is_of_an_element:
            return replace(found, width=size)
        if found.coding == _FLOAT and size in (32 * count, 64 * count) and size != 64:
            return replace(found, width=size // count)
        raise row.fault("data_type", "the size could be an element's or the array's; write a type such as uint16")
    if size in (found.width, found.size):
        return found
    is_whole_number = found.coding in (_UNSIGNED, _SIGNED, None) and not found.shape and not found.counted_by
    if is_whole_number and size < found.width:
        return replace(found, width=size, word_width=found.width)
    if is_whole_number and size % found.width == 0:
        coding = Coding.OCTETS if found.coding else None
        return Type(coding, size, word_width=found.width)
    raise row.fault(_size_column(row), f"{size} bits do not fit the type {quote(_written(row))}")


def stated_order(row: Row, found: Type) -> str | None:
    """Read the byte order from a row's column and its type."""
    text = row.text("byte_order")
    if not text:
        return found.order
    order = {">": "big", "<": "little"}.get(text) or _ORDERS.get(plain(text)) or _order_of(text)
    if not order:
        raise row.fault("byte_order", f"{quote(text)} is no byte order; write big or little")
    if found.order not in (None, order):
        raise row.fault("byte_order", f"{quote(text)} contradicts the type")
    return order
