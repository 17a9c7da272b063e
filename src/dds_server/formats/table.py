"""Delimited tables as control systems and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping

from dds_server.errors import FormatError
from dds_server.formats.text import decode

MAX_SIZE = 64 << 20
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20


def _key(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*\)", "", title.lower()))


def _cells(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(MAX_SIZE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, [cell.strip() for cell in row]
            line = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"line {line}: {error}") from None


def read_table(
    data: bytes, columns: Mapping[str, Collection[str]], required: Collection[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and cells by column. `columns` gives each column's other names.

    Cells beyond the header's are given under the empty name, so that the caller can refuse the row.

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
            header = [names.get(_key(cell), "") for cell in cells]
            if set(required) <= set(header):
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise FormatError(f"line {line}: the column {twice[0]} is there twice")
                return _body(rows, header, cells)
            nearest = max(nearest, list(filter(None, header)), key=len)
            if line >= _HEADER_WITHIN:
                break
    missing = ", ".join(name for name in required if name not in nearest)
    raise FormatError(f"the text has no header row with the columns {missing} in its first {_HEADER_WITHIN} lines")


def _body(
    rows: Iterator[tuple[int, list[str]]], header: list[str], titles: list[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    for line, cells in rows:
        if any(cells) and cells != titles and not cells[0].startswith("#"):
            row = {name: cell for name, cell in zip(header, cells, strict=False) if name}
            if surplus := "".join(cells[len(header) :]):
                row[""] = surplus
            yield line, row
