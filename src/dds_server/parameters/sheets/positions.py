"""Where a table says that its fields lie, and what that counts from."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.parameters.sheets.sheet import Row, Sheet
from dds_server.parameters.sheets.types import Digits, Type, stated_order, stated_size, type_of

HEADER_BITS = 48

# Parts of the primary header, each as its first bit and its width.
_APID = (5, 11)
_COUNT = (18, 14)
_IDENTIFIER = (0, 16)
_LENGTH = (32, 16)
_WHOLE_HEADER = (0, HEADER_BITS)

_OF_CCSDSPY = ["name", "data_type", "bit_length", "bit_offset"]


class Extent(NamedTuple):
    """The bits that one row takes."""

    start: int
    size: int
    name: str


class Positions:
    """Reads the positions of one table. Raises FormatError if it is not clear what they count from."""

    def __init__(self, sheet: Sheet, digits: Digits) -> None:
        self._sheet = sheet
        self._bits_stand_alone = "byte_offset" not in sheet.places or _repeats_the_octets(sheet.rows)
        self._are_stated = any(row.text("bit_offset") or row.text("byte_offset") for row in sheet.rows)
        self.origin = self._origin(self._extents(digits))
        """The bit of the packet that the table calls 0."""

    def start(self, row: Row, found: Type | None) -> int | None:
        """Read a row's first bit, as the table counts; None if the row follows the one before."""
        octet = row.count("byte_offset")
        bit = row.count("bit_offset")
        if self._bits_stand_alone and bit is not None:
            octet, bit = divmod(bit, 8)
        elif octet is None and bit is not None:
            raise row.fault("byte_offset", "there is a bit, and no octet")
        if octet is None:
            return None
        if bit is None and found and found.coding and found.size % 8:
            raise row.fault("byte_offset", "the field does not fill its octets, and the row has no first bit")
        numbering = self._sheet.keys.bit_numbering
        if found and numbering == "lsb" and (bit or found.size % 8 or found.word_width):
            return 8 * octet + self._from_the_top(row, found, bit or 0)
        if bit and bit > 7 and not numbering:
            raise row.fault("bit_offset", f'an octet has no bit {bit}; for bits of a word, state bit_numbering = "msb"')
        return 8 * octet + (bit or 0)

    def _from_the_top(self, row: Row, found: Type, lowest: int) -> int:
        """Turn the number of a field's least significant bit into its distance from the start of its word."""
        word = 8 if self._bits_stand_alone else found.word_width or 8
        if (stated_order(row, found) or self._sheet.keys.byte_order) == "little":
            octet, bit = divmod(lowest, 8)
            if bit + found.size > 8:
                raise row.fault("bit_offset", "a little-endian bit field that crosses octets is not supported")
            return 8 * octet + (8 - bit - found.size)
        if lowest + found.size > word:
            raise row.fault("bit_offset", f"the field does not fit {word} bits; give its word's type, such as uint16")
        return word - lowest - found.size

    def _extents(self, digits: Digits) -> list[Extent]:
        """List the extents of the rows that can be read, as the table counts them."""
        found = []
        end = 0
        for row in self._sheet.rows:
            with suppress(FormatError):
                size = stated_size(row) or type_of(row, digits).size
                stated = self.start(row, None)
                start = end if stated is None else stated
                found.append(Extent(start, size, row.name))
                end = start + size
        return found

    def _origin(self, extents: Sequence[Extent]) -> int:
        """Find the bit that positions count from: as the profile says, or else by whether rows describe the header."""
        sheet = self._sheet
        if sheet.keys.count_from is not None:
            return 8 * sheet.keys.count_from
        if _describes_the_header(extents):
            if not self._are_stated:
                sheet.remark('its first rows are taken as the primary header (count_from = "packet")')
            return 0
        if not self._are_stated:
            return HEADER_BITS
        first = min(extents, default=None)
        if first is None or first.start >= HEADER_BITS:
            return 0
        doubt = f"{first.name} would lie in the primary header, and does not look like a part of it"
        advice = 'say what positions count from, with count_from = "packet" or "data"'
        if not set(_OF_CCSDSPY) <= set(sheet.headings):
            raise FormatError(f"{sheet.file}: {doubt}; {advice}")
        sheet.remark(f"{doubt}; it is read there, as ccsdspy does, unless you {advice}")
        return 0


def _describes_the_header(extents: Sequence[Extent]) -> bool:
    """Say whether some rows have the places and the names of parts of the primary header."""
    names = {(start, size): name.lower() for start, size, name in extents if start < HEADER_BITS}

    def is_called(part: tuple[int, int], pattern: str) -> bool:
        return bool(re.search(pattern, names.get(part, "")))

    has_its_fields = _APID in names and (_COUNT in names or is_called(_APID, "ap.?id"))
    has_its_words = is_called(_IDENTIFIER, "(ap|stream|packet|pkt|msg).?id") and is_called(_LENGTH, "len")
    return has_its_fields or has_its_words or is_called(_WHOLE_HEADER, "(pri|primary|ccsds).?(hdr|head)")


def _repeats_the_octets(rows: Sequence[Row]) -> bool:
    """Say whether the column of bits counts from the same place as that of octets, and not within each octet."""
    pairs = []
    for row in rows:
        with suppress(FormatError):
            octet = row.count("byte_offset")
            bit = row.count("bit_offset")
            if octet is not None and bit is not None:
                pairs.append((octet, bit))
    return any(octet for octet, _ in pairs) and all(bit // 8 == octet for octet, bit in pairs)


def check_coverage(sheet: Sheet, extents: Sequence[Extent]) -> None:
    """Remark on fields that overlap, and on bits between fields that no row describes."""
    furthest: Extent | None = None
    for one in sorted(extents, key=lambda one: (one.start, -one.size)):
        end = furthest.start + furthest.size if furthest else one.start
        if furthest and one.start < end:
            sheet.remark_on(f"{furthest.name} and {one.name}", "these fields overlap")
        elif one.start > max(end, HEADER_BITS):
            sheet.remark_on(f"{one.start - end} before {one.name}", "no row describes these bits")
        if not furthest or one.start + one.size > end:
            furthest = one
