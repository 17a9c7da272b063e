"""Delimited tables as control systems and spreadsheets save them."""

import csv
import difflib
import io
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import islice, takewhile
from typing import IO

from dds_server.errors import FormatError
from dds_server.formats.text import COMMENT, choose_reading, lines_of, quote

MAX_SIZE = 64 << 20
MAX_LINES = 1_000_000
MAX_ROW = 500_000
"""Characters; the longest packet, in hex with spaces, takes 200,000."""
FAULT = ""
"""The key under which a row says why it could not be split into its columns."""
DELIMITERS = ",;\t|"

_HEADER_WITHIN = 20
_CELL_LINES = 200
"""The most lines that one row may span, through quoted line ends."""
_COLUMNS_NAMED = 20
_SPACE_AFTER_QUOTE = re.compile(r'"[ ]+(?=[,;|\t]|$)')
_TOO_LONG = f"the row is longer than {MAX_ROW} characters"

Cells = Iterator[tuple[int, list[str] | str]]
"""Each row's line number, and its cells or why it has none."""


def _key(title: str) -> str:
    """Reduce a title to its letters and digits, without any unit or remark in brackets."""
    without_brackets = re.sub(r"\(.{0,80}\)", "", title[:200].lower())
    return re.sub(r"[^a-z0-9]", "", without_brackets)


def has_title(titles: Collection[str], names: Collection[str]) -> bool:
    """Say whether any of these titles is one of these names, however it is spelt."""
    return not set(map(_key, titles)).isdisjoint(map(_key, names))


def split_rows(lines: Iterator[str | None], delimiter: str) -> Cells:
    """Split lines into rows of cells. A quote that is never properly closed costs its own line only."""
    csv.field_size_limit(MAX_SIZE)
    ahead: deque[str | None] = deque()

    def row_lines() -> Iterator[str]:
        """Give the lines that the next row may span. They stay in `ahead`, in case they are rows of their own."""
        size = 0
        for index in range(_CELL_LINES):
            if index == len(ahead):
                ahead.extend(islice(lines, 1))
            if index == len(ahead):
                return  # the text has ended
            line = ahead[index]
            if line is None:
                return
            size += len(line)
            if size > MAX_ROW:
                return
            yield _SPACE_AFTER_QUOTE.sub('"', line) + "\n"

    number = 1
    ahead.extend(islice(lines, 1))
    while ahead:
        used = 1
        first = ahead[0]
        if first is None:
            yield number, _TOO_LONG
        elif first.strip(delimiter):
            reader = csv.reader(row_lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                yield number, [cell.strip() for cell in next(reader)]
                used = reader.line_num
            except csv.Error:
                yield number, "a quote is not closed where its cell ends"
        for _ in range(used):
            ahead.popleft()
        if not ahead:
            ahead.extend(islice(lines, 1))
        number += used


def read_table(
    data: bytes | IO[bytes],
    columns: Mapping[str, Collection[str]],
    required: Collection[str],
    warn: Callable[[str], None] = lambda warning: None,
    encoding: str | None = None,
) -> Iterator[tuple[int, dict[str, str]]]:
    """Give each row's line number and its cells by column. `columns` gives each column's other names.

    A row that cannot be split into its columns has the reason under FAULT. `warn` hears of all that is guessed or
    skipped.

    >>> list(read_table(b"Report\\nUTC;On-board\\n;\\n1;2\\n", {"utc": [], "obt": ["on board"]}, ["obt"]))
    [(4, {'utc': '1', 'obt': '2'})]
    """
    file = io.BytesIO(data) if isinstance(data, bytes) else data
    if file.seek(0, io.SEEK_END) > MAX_SIZE:
        raise FormatError(f"a table may have {MAX_SIZE} octets at most; split it")
    reading = choose_reading(file, named=encoding)
    line_count = sum(1 for _ in islice(lines_of(file, reading, MAX_ROW), MAX_LINES + 2))
    if line_count > MAX_LINES + 1:  # an empty one follows the last line's end
        raise FormatError(f"a table may have {MAX_LINES} lines at most; split it")
    names = {_key(title): name for name, titles in columns.items() for title in (name, *titles)}
    nearest: list[str] = []
    for delimiter in DELIMITERS:
        rows = split_rows(lines_of(file, reading, MAX_ROW), delimiter)
        for line, cells in takewhile(lambda row: row[0] <= _HEADER_WITHIN, rows):
            titles = [] if isinstance(cells, str) else cells
            header = [names.get(_key(title), "") if title else "" for title in titles]
            if set(required) <= set(header):
                if twice := [name for name in columns if header.count(name) > 1]:
                    raise FormatError(f"line {line}: the column {twice[0]} is there twice")
                if reading.guess:
                    warn(f"{reading.guess}; if that is wrong, name its encoding with --encoding")
                return _body(rows, header, titles, list(columns), warn)
            recognised = [name for name in header if name]
            if len(recognised) > len(nearest):
                nearest = recognised
    missing = ", ".join(name for name in required if name not in nearest)
    raise FormatError(f"the text has no header row with the columns {missing} in its first {_HEADER_WITHIN} lines")


def _body(
    rows: Cells, header: list[str], titles: list[str], columns: list[str], warn: Callable[[str], None]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Give the rows after the header, and then warn of the columns that were skipped.

    `titles` are the header's cells as written, and `header` has the column that each names, or nothing.
    """
    known = {index: name for index, name in enumerate(header) if name}
    skipped = {index for index, title in enumerate(titles) if title and index not in known}
    for line, cells in rows:
        if isinstance(cells, str):
            yield line, {FAULT: cells}
        elif any(cells) and cells != titles and not COMMENT.match(cells[0]):
            row = {name: cells[index] for index, name in known.items() if index < len(cells)}
            if any(cells[len(header) :]):
                row[FAULT] = "the row has more cells than the header; quote a cell that holds the delimiter"
            elif len(skipped) <= _COLUMNS_NAMED:  # a column with no title counts once it holds something
                skipped.update(index for index, cell in enumerate(cells) if cell and index not in known)
            yield line, row
    if skipped:
        absent = [name for name in columns if name not in header]
        named = [_skipped(titles[index], index, absent) for index in sorted(skipped)[:_COLUMNS_NAMED]]
        if len(skipped) > len(named):
            named.append("and more")
        warn(f"these columns are not known, and were skipped: {', '.join(named)}")


def _skipped(title: str, index: int, absent: list[str]) -> str:
    """Name a skipped column for a warning, with the absent one that it may have been meant for."""
    if not title:
        return f"column {index + 1}, which has no title"
    by_key = {_key(name): name for name in absent}
    nearest = difflib.get_close_matches(_key(title), by_key, 1)
    if nearest:
        return f"{quote(title)} (did you mean {by_key[nearest[0]]}?)"
    return quote(title)
