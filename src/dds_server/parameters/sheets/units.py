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
_BIT = 1
_OCTET = 8
_UNITS = {_BIT: "bit", _OCTET: "byte"}
"""By the bits in each unit, the word that starts the names of its columns."""


def decide_units(sheet: Sheet, digits: Digits) -> None:
    """Give the columns that state no unit their meaning. Raises FormatError if the table leaves it open."""
    _decide_size(sheet, digits)
    if START in sheet.places:
        _decide_start(sheet, digits)


def _decide_size(sheet: Sheet, digits: Digits) -> None:
    """Take the column Size as bits or as octets, unless another column gives the sizes."""
    places = sheet.places
    has_other_sizes = "bit_length" in places or "byte_length" in places
    if SIZE in places and not has_other_sizes:
        _decide(sheet, SIZE, "length", _votes_of_distances(sheet) or _votes_of_types(sheet, digits))
    places.pop(SIZE, None)


def _decide_start(sheet: Sheet, digits: Digits) -> None:
    """Take the column Start or Offset as bits or as octets, unless other columns place the fields.

    If they do, an Offset beside a scale is what is added to the value.
    """
    places = sheet.places
    is_placed_by_others = "byte_offset" in places or ("bit_offset" in places and not _has_bits_of_octets(sheet))
    if not is_placed_by_others:
        _decide(sheet, START, "offset", _votes_on_start(sheet, digits))
        return
    place = places.pop(START)
    heading = sheet.headings[place]
    if "scale" in places and "value_offset" not in places and plain(heading) == "offset":
        places["value_offset"] = place
        sheet.remark(f"the column {quote(heading)} is taken as what is added after the scale")


def _has_bits_of_octets(sheet: Sheet) -> bool:
    """Say whether the column of bits starts again and again, so that it cannot place the fields alone."""
    cells = [row.text("bit_offset") for row in sheet.rows if row.text("data_type")]
    has_few_values = 2 * len(set(cells) - {""}) <= len(cells)
    has_single_digits = all(len(cell) < 2 for cell in cells)
    return has_few_values or has_single_digits


def _decide(sheet: Sheet, column: str, suffix: str, votes: Counter[int]) -> None:
    """Rename a column after the unit that has a clear majority of the votes. Raises FormatError if none has."""
    heading = quote(sheet.heading(column))
    for unit, other in ((_BIT, _OCTET), (_OCTET, _BIT)):
        name = f"{_UNITS[unit]}_{suffix}"
        if votes[unit] > _MAJORITY * votes[other] and name not in sheet.places:
            sheet.places[name] = sheet.places.pop(column)
            sheet.remark(f"the column {heading} is taken as {name}, since that fits the other columns")
            return
    choices = f"bit_{suffix} or byte_{suffix}"
    if column == START:
        choices += ", or value_offset"
    raise FormatError(
        f"{sheet.file}: the column {heading} could count bits or octets; name it in the profile's columns, as {choices}"
    )


def _start(row: Row) -> int | None:
    octet = row.count("byte_offset")
    bit = row.count("bit_offset")
    if octet is None:
        return bit
    return 8 * octet + (bit or 0)


def _votes_of_distances(sheet: Sheet) -> Counter[int]:
    """Compare each size with the distance to the next row. At least half of the rows must have a vote."""
    votes = Counter[int]()
    for row, following in pairwise(sheet.rows):
        with suppress(FormatError):
            start = _start(row)
            end = _start(following)
            size = row.count(SIZE)
            if start is not None and end is not None and size:
                votes.update(unit for unit in _UNITS if start + size * unit == end)
    if 2 * votes.total() < len(sheet.rows):
        return Counter()
    return votes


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
            fits_as_bits = size in widths - {0}
            cannot_be_octets = own.width and (8 * size) % own.width != 0
            if fits_as_bits or cannot_be_octets:
                votes[_BIT] += 1
            elif 8 * size in widths and size > 1:
                votes[_OCTET] += 1
    return votes


def _votes_on_start(sheet: Sheet, digits: Digits) -> Counter[int]:
    """Compare the distance between two rows with the size of the first. Most rows must agree."""
    votes = Counter[int]()
    pairs = 0
    for row, following in pairwise(sheet.rows):
        with suppress(FormatError):
            size = type_of(row, digits).size
            start = row.count(START)
            end = following.count(START)
            if start is not None and end is not None and size % 8 == 0:
                pairs += 1
                votes.update(unit for unit in _UNITS if (end - start) * unit == size)
    if 2 * votes.total() <= pairs:
        return Counter()
    return votes
