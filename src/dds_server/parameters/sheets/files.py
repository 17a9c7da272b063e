"""From a file to a sheet: its row of headings, and the rows that describe one kind of packet."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import IO

from dds_server.errors import FormatError
from dds_server.formats.table import DELIMITERS, MAX_ROW, Cells, split_rows
from dds_server.formats.text import COMMENT, Reading, choose_reading, lines_of, parse_integer, printable, quote
from dds_server.parameters.database import Findings, some_of
from dds_server.parameters.sheets import headings
from dds_server.parameters.sheets.conversions import NUMERIC_COLUMNS, converts_nothing
from dds_server.parameters.sheets.keys import Keys
from dds_server.parameters.sheets.sheet import Row, Sheet, decimal_signs, is_blank

MAX_LINES = 20_000
MAX_COLUMNS = 200

_HEADINGS_WITHIN = 30
"""The headings are sought in so many lines."""
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""How a ZIP file (.xlsx, .ods) starts, and how a compound file (.xls) does."""


def read_sheet(keys: Keys, findings: Findings) -> Sheet:
    """Read the rows of the packet that these keys name. Raises FormatError if the table cannot be used at all."""
    try:
        headings.check_names(keys)
        with keys.file.open("rb") as file:
            sheet = _read(file, keys, findings)
        sheet.rows = _of_its_packet(sheet)
        if not sheet.rows:
            raise FormatError("it has no rows for this packet")
    except FormatError as error:
        raise FormatError(f"{printable(keys.file.name)}: {error}") from None
    return sheet


def _read(file: IO[bytes], keys: Keys, findings: Findings) -> Sheet:
    if file.read(4) in _WORKBOOKS:
        raise FormatError("it is a workbook; save the sheet as CSV")
    reading = choose_reading(file)
    line_count = sum(1 for _ in islice(lines_of(file, reading, MAX_ROW), MAX_LINES + 2))
    if line_count > MAX_LINES + 1:
        raise FormatError(f"it has more than {MAX_LINES} lines")
    line_of_headings, delimiter = _find_headings(file, reading, keys)
    rows = split_rows(lines_of(file, reading, MAX_ROW), delimiter)
    titles = next(cells for line, cells in _first_rows(rows) if line == line_of_headings)
    places = headings.chosen(headings.recognise(titles, keys), titles, keys)
    sheet = Sheet(keys, findings, titles, places)
    if "data_type" not in sheet.places and not keys.data_type:
        raise FormatError('no heading is known as the type; name it in columns, or give one, as in data_type = "uint"')
    sheet.rows = list(_body(sheet, rows))
    sheet.decimal = keys.decimal or _decimal_sign(sheet, delimiter)
    if reading.guess:
        sheet.remark(reading.guess)
    return sheet


def _find_headings(file: IO[bytes], reading: Reading, keys: Keys) -> tuple[int, str]:
    """Find the line and the delimiter that give the most known headings. Of equal lines, the first counts."""
    candidates = []
    for delimiter in DELIMITERS:
        rows = split_rows(lines_of(file, reading, MAX_ROW), delimiter)
        candidates += [(_merit(cells, keys), -line, delimiter) for line, cells in _first_rows(rows)]
    merit, negative_line, delimiter = max(candidates, default=(0, 0, ""))
    if not merit:
        raise FormatError(
            f"none of its first {_HEADINGS_WITHIN} lines has headings for a name and a type, with commas, semicolons"
            ' or tabs between; name them in the profile, as in columns = { name = "Label", data_type = "Kind" }'
        )
    return -negative_line, delimiter


def _decimal_sign(sheet: Sheet, delimiter: str) -> str | None:
    """Find a table's decimal sign by the numbers that show it. Where none does, semicolons leave it open."""
    signs = _decimal_signs_in(sheet, NUMERIC_COLUMNS)
    if len(signs) == 1:
        return signs.pop()
    if signs:
        return None
    # In a formula or a list, a comma may just part two numbers, so only a point shows the sign there.
    if delimiter != ";" or "." in _decimal_signs_in(sheet, ("formula", "polynomial")):
        return "."
    return None


def _decimal_signs_in(sheet: Sheet, columns: Sequence[str]) -> set[str]:
    present = [column for column in columns if column in sheet.places]
    signs: set[str] = set()
    for row in sheet.rows:
        for column in present:
            signs |= decimal_signs(row.text(column))
    return signs


def _first_rows(rows: Cells) -> Iterator[tuple[int, list[str]]]:
    """Give the sound rows that may be the headings, each with its line."""
    for line, cells in takewhile(lambda row: row[0] <= _HEADINGS_WITHIN, rows):
        if not isinstance(cells, str):
            yield line, cells[:MAX_COLUMNS]


def _merit(cells: list[str], keys: Keys) -> int:
    """Count the columns that a row would give as the headings, or give 0 if it cannot be those."""
    found = {name for name, places in headings.recognise(cells, keys).items() if places}
    has_a_name = "name" in found or "name" in map(str.lower, keys.columns)
    if len(found) < 2 or not has_a_name:
        return 0
    return len(found)


def _body(sheet: Sheet, rows: Cells) -> Iterator[Row]:
    """Give the rows below the headings. One with more cells than the others may have a comma that is not quoted."""
    width = len(sheet.headings)
    found = [(line, cells if isinstance(cells, str) else cells[: 2 * MAX_COLUMNS]) for line, cells in rows]
    lengths = Counter(len(cells) for _, cells in found if not isinstance(cells, str))
    usual_length = max(lengths, key=lambda length: (lengths[length], -length), default=0)
    for line, cells in found:
        if isinstance(cells, str):
            yield Row(sheet, line, [], cells)
        elif not any(cells) or cells[:width] == sheet.headings:
            continue
        elif COMMENT.match(cells[0]):
            if Row(sheet, line, cells).text("data_type"):
                sheet.remark_on(f"line {line}", "rows that start with # are left out, and take no room in the packet")
        elif any(cells[width:]) or len(cells) > max(width, usual_length):
            damage = "it has more cells than there are headings; put a cell that holds the delimiter in quotes"
            yield Row(sheet, line, cells[:width], damage)
        else:
            yield Row(sheet, line, cells[:width])


def _of_its_packet(sheet: Sheet) -> list[Row]:
    """Choose the rows by the columns for the APID and the packet. A blank cell continues the one above."""
    keys = sheet.keys
    if keys.packet and "packet" not in sheet.places:
        raise FormatError("the profile names a packet, and no heading is known as that; name it in columns.packet")
    by_packet: dict[str, list[Row]] = {}
    packet = ""
    apid = keys.apid
    for row in sheet.rows:
        if not row.damage:
            packet = row.text("packet") or packet
            apid = _apid(row, apid)
        if apid == keys.apid:
            by_packet.setdefault(packet.lower(), []).append(row)
    before_any = by_packet.pop("", [])
    names = some_of(quote(_packet_name(rows)) for rows in by_packet.values())
    if keys.packet and keys.packet.lower() not in by_packet:
        raise FormatError(f"it has no packet {quote(keys.packet)} for APID {keys.apid}, but {names or 'none'}")
    if keys.packet:
        return before_any + by_packet[keys.packet.lower()]
    if len(by_packet) > 1:
        raise FormatError(f"it describes the packets {names}; say which with the key packet")
    return before_any + next(iter(by_packet.values()), [])


def _packet_name(rows: list[Row]) -> str:
    """Return the name of these rows' packet, as the first that has it writes it."""
    return next((row.text("packet") for row in rows if row.text("packet")), "")


def _apid(row: Row, above: int) -> int:
    if not row.text("apid"):
        return above
    try:
        return parse_integer(row.text("apid"))
    except FormatError as error:
        raise FormatError(f"line {row.line}, column {quote(row.sheet.heading('apid'))}: {error}") from None


def _has_own_places(sheet: Sheet) -> bool:
    """Say whether the columns that are used place the fields. Bits that start again and again are those of words."""
    starts = [row.text("bit_offset") for row in sheet.rows if row.text("bit_offset")]
    are_all_different = len(starts) == len(set(starts))
    return "byte_offset" in sheet.places or (bool(starts) and are_all_different)


def check_unused(sheet: Sheet) -> None:
    """Name the columns that hold something and are not used. Raises FormatError if one could move the fields."""
    ignored = set(map(headings.plain, sheet.keys.ignore))
    advice = "name it in the profile's columns, or in ignore"
    for place, heading in enumerate(sheet.headings):
        if place in sheet.places.values() or (heading and headings.plain(heading) in ignored):
            continue
        cells = [row.cell(place) for row in sheet.rows if not is_blank(row.cell(place))]
        could_place = headings.could_place_fields(heading) and not _has_own_places(sheet)
        if cells and (could_place or headings.could_move_fields(heading)):
            raise FormatError(f"{sheet.file}: the column {quote(heading)} could change how fields are read; {advice}")
        if headings.could_convert_values(heading) and not all(map(converts_nothing, cells)):
            sheet.doubtful.append(place)
        if cells:
            sheet.remark_on(quote(heading) if heading else f"column {place + 1}", "these columns are not used")
