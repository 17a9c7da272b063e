"""A delimited table that has packets in hexadecimal in one of its columns. The other columns are not read."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import COMMAND_BIT, is_packet
from dds_server.formats.table import DELIMITERS, MAX_ROW, Cells, split_rows
from dds_server.formats.text import COMMENT
from dds_server.formats.wrappers.hexdigits import are_usual_packets, spelt
from dds_server.formats.wrappers.kiss import without_ax25

_QUOTING = re.compile(r"^(?:=(?=\")|b(?='))")
"""What a spreadsheet or Python puts before a quoted text."""
_LETTER = re.compile(r"[a-f]", re.IGNORECASE)
_DIGITS = re.compile(r"[0-9a-f]{12}|(?:\b(?:0x)?[0-9a-f]{2}[ ,:]+){7}|^\d[.,]\d+E\+\d+$", re.IGNORECASE)
"""What is left of a damaged packet, even one that a spreadsheet has made a number."""


@dataclass(frozen=True)
class Table:
    """The layout of a table of packets."""

    delimiter: str
    columns: tuple[int, ...]
    """The columns that hold packets, counted from 0."""
    heading: tuple[tuple[str, ...], ...]
    """The rows before the first packet that show no trace of one."""
    has_telemetry: bool


def _rows(lines: Iterable[str], delimiter: str) -> Cells:
    """Give the rows that are neither empty nor comments."""
    bounded = (line if len(line) <= MAX_ROW else None for line in lines)
    for number, cells in split_rows(bounded, delimiter):
        if isinstance(cells, str) or (any(cells) and not _is_comment(cells)):
            yield number, cells


def _is_comment(cells: list[str]) -> bool:
    return bool(COMMENT.match(cells[0])) or cells[0].startswith("//")


def _octets_in(cell: str) -> bytes:
    return without_ax25(spelt(_QUOTING.sub("", cell)) or b"")


def _holds_packets(cell: str) -> bool:
    """Judge a cell by itself. It needs a letter, since a number such as 08112014000000 spells a packet too."""
    return bool(_LETTER.search(cell)) and are_usual_packets(_octets_in(cell))


def _packet_columns(cells: list[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if _holds_packets(cell)]


def _as_table(lines: list[str], delimiter: str) -> Table | None:
    """Read lines as a table with this delimiter. A column counts if at least half its filled cells hold packets."""
    rows = [cells for _, cells in _rows(lines, delimiter) if not isinstance(cells, str)]
    found = [_packet_columns(cells) for cells in rows]
    first = next((number for number, columns in enumerate(found) if columns), None)
    if first is None:
        return None
    heading = tuple(tuple(cells) for cells in rows[:first] if not any(map(_DIGITS.search, cells)))
    body = (cells for cells in rows if tuple(cells) not in heading)
    filled = Counter(index for cells in body for index, cell in enumerate(cells) if cell)
    with_packets = Counter(index for columns in found for index in columns)
    columns = sorted(index for index, count in with_packets.items() if 2 * count >= filled[index])
    if not columns or (not heading and len(filled) == len(with_packets)):
        return None  # with neither a heading nor another column, it is a plain list of packets
    cells = (row[index] for row, indices in zip(rows, found, strict=True) for index in indices)
    has_telemetry = any(not _octets_in(cell)[0] & COMMAND_BIT for cell in cells)
    return Table(delimiter, tuple(columns), heading, has_telemetry)


def find_table(lines: list[str]) -> Table | None:
    """Find the column of packets in the first lines of a text.

    >>> find_table(["time;packet;station", "12:00;0b34c0000000ff;Kiruna"]).columns
    (1,)
    """
    text = "\n".join(lines)
    by_frequency = sorted(DELIMITERS, key=text.count, reverse=True)
    tables = (_as_table(lines, delimiter) for delimiter in by_frequency)
    return next(filter(None, tables), None)


def _packets_in(cells: list[str], column: int) -> bytes | None:
    """Return the packets in a row's column, or else in the only other cell that holds some."""
    octets = _octets_in(cells[column]) if column < len(cells) else b""
    if are_usual_packets(octets) or (is_packet(octets) and any(octets)):
        return octets
    shifted = _packet_columns(cells)  # by a delimiter in a text that has no quotes
    return _octets_in(cells[shifted[0]]) if len(shifted) == 1 else None


def read_rows(lines: Iterable[str], table: Table, reject: Callable[[str, str], None]) -> Iterator[bytes]:
    """Give the packets of each row. A bad row costs only itself."""
    column, *others = table.columns
    if others:
        raise FormatError(f"columns {column + 1} and {others[0] + 1} both hold packets; delete one of them")
    for number, cells in _rows(lines, table.delimiter):
        if isinstance(cells, str):
            reject("", f"line {number}: {cells}")
        elif octets := _packets_in(cells, column):
            yield octets
        elif tuple(cells) not in table.heading:
            reject(table.delimiter.join(cells), f"line {number} is not one whole packet in column {column + 1}")
