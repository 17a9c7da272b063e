"""Delimited tables as control systems and spreadsheets save them."""

import csv
import re
from collections.abc import Collection, Iterator, Mapping

from dds_server.errors import FormatError
from dds_server.formats.text import COMMENT, decode

MAX_SIZE = 64 << 20
FAULT = ""
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20
_CELL_LINES = 200


def _key(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*\)", "", title.lower()))


def _cells(text: str, delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """A quote that is never properly closed gives None, and costs its own line only."""
    csv.field_size_limit(MAX_SIZE)
    lines, at = text.split("\n"), 0
    while at < len(lines):
        ahead = (
            re.sub(r'"[ ]+(?=[,;|\t]|$)', '"', lines[index]) + "\n"
            for index in range(at, min(at + _CELL_LINES, len(lines)))
        )
        reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield at + 1, [cell.strip() for cell in next(reader)]
            at += reader.line_num
        except csv.Error:
            yield at + 1, None
            at += 1


def read_table(
    data: bytes, columns: Mapping[str, Collection[str]], required: Collection[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and cells by column. `columns` gives each column's other names.

    A row that cannot be split into its columns has the reason under FAULT.

    >>> list(read_table(b"Report\\nUTC;On-board\\n;\\n1;2\\n", {"utc": [], "obt": ["on board"]}, ["obt"]))
    [(4, {'utc': '1', 'obt': '2'})]
    """
    if len(data) > MAX_SIZE:
        raise FormatError(f"a table may have {MAX_SIZE} octets at most; split it")
    text = decode(data)
    names = {_key(title): name for name, titles in columns.items() for title in (name, *titles)}
    nearest: list[str] = []
    for delimiter in _DELIMITERS:
        rows = _cells(text, delimiter)
        for line, cells in rows:
            header = [names.get(_key(cell), "") for cell in cells or ()]
            if set(required) <= set(header):
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise FormatError(f"line {line}: the column {twice[0]} is there twice")
                return _body(rows, header, cells or [])
            nearest = max(nearest, list(filter(None, header)), key=len)
            if line >= _HEADER_WITHIN:
                break
    missing = ", ".join(name for name in required if name not in nearest)
    raise FormatError(f"the text has no header row with the columns {missing} in its first {_HEADER_WITHIN} lines")


def _body(
    rows: Iterator[tuple[int, list[str] | None]], header: list[str], titles: list[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    for line, cells in rows:
        if cells is None:
            yield line, {FAULT: "a quote is not closed where its cell ends"}
        elif any(cells) and cells != titles and not COMMENT.match(cells[0]):
            row = {name: cell for name, cell in zip(header, cells, strict=False) if name}
            if any(cells[len(header) :]):
                row[FAULT] = "the row has more cells than the header; quote a cell that holds the delimiter"
            yield line, row
