"""How the bits of a field become its raw value."""

from dds_server.parameters.model import INTEGERS, STRINGS, Bits, Coding, Encoding
from dds_server.parameters.sheets.positions import HEADER_BITS
from dds_server.parameters.sheets.sheet import Row
from dds_server.parameters.sheets.types import Type, stated_order


def encoding_of(row: Row, found: Type, start: Bits) -> Encoding:
    """Return the encoding of a row's field. Raises FormatError if it cannot be decoded at this position."""
    assert found.coding and found.width
    coding = found.coding
    width = found.width
    is_too_long = coding in INTEGERS and width > 64
    is_several_words = coding == Coding.OCTETS and found.word_width
    if is_too_long or is_several_words:
        row.sheet.remark_on(row.name, "fields that are longer than one number of their type are given as octets")
        coding = Coding.OCTETS
    if coding == Coding.IEEE_754 and width not in (16, 32, 64):
        raise row.fault("data_type", f"a float has 16, 32 or 64 bits, not {width}")
    if coding == Coding.TEXT and width % 8:
        raise row.fault("data_type", f"a text has whole octets, not {width} bits")
    if coding in STRINGS:
        return Encoding(coding)
    return Encoding(coding, _is_little_endian(row, found, start))


def _is_little_endian(row: Row, found: Type, start: Bits) -> bool:
    """Say whether a number's octets must be swapped. The table's own order is not for the primary header."""
    assert found.width
    keys = row.sheet.keys
    usual_order = "big" if start.fixed < HEADER_BITS else keys.byte_order
    order = stated_order(row, found) or usual_order
    if order == "big":
        return False
    if order != "little":
        raise row.fault("data_type", f"the mixed byte order {order} is not supported")
    if start.fixed % 8 == found.width % 8 == 0:
        return found.width > 8
    if start.fixed % 8 + found.size > 8:
        raise row.fault(None, "a little-endian bit field that crosses octets is not supported")
    if not keys.bit_numbering:
        raise row.fault(None, 'a little-endian bit field needs bit_numbering = "msb" or "lsb" in the profile')
    return False
