"""A table as CSV (RFC 4180). docs/decoding.md describes the cells."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import groupby

import numpy as np
import orjson

from dds_server.formats.columns import Integers
from dds_server.formats.spreadsheet import as_text
from dds_server.formats.times import SECOND
from dds_server.parameters.blocks import NO_REPEAT, Block
from dds_server.parameters.model import FLOAT_BITS
from dds_server.parameters.values import TIME, Values

TIME_LENGTH = len("2014-11-12T08:35:00.000000Z")

_EXACT = 1 << FLOAT_BITS
_WRITTEN_IN_FULL = 1e22
"""A whole float below this is written with all its digits, and with no exponent."""
_TWO_DIGITS = np.array([list(b"%02d" % number) for number in range(100)], np.uint8)
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\s|\s$')


def quoted(text: str) -> bytes:
    """Encode a cell, in quotes if it needs them."""
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


@lru_cache(maxsize=4096)
def _for_spreadsheets(text: str) -> bytes:
    return quoted(as_text(text))


def heading(titles: Iterable[str], with_index: bool = False) -> bytes:
    """Write the first line of a table."""
    own = [b"time", b"index"] if with_index else [b"time"]
    return b",".join([*own, *map(_for_spreadsheets, titles)]) + b"\n"


def index_cells(index: Integers) -> list[bytes]:
    """Write each row's numbers with points between, after a comma."""
    text = orjson.dumps(np.ascontiguousarray(index), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]  # [0,1],[2,-1]
    text = text.replace(b",%d" % NO_REPEAT, b"").replace(b"%d" % NO_REPEAT, b"")  # [0,1],[2]
    text = text.replace(b"],", b"]").replace(b",", b".")  # [0.1][2]
    return text.replace(b"[", b",").split(b"]")[:-1]


def time_texts(times: Integers) -> np.ndarray:
    """Write times in ISO 8601. All have one length, so that they sort and parse alike."""
    seconds, micros = np.divmod(times, SECOND)
    minutes, which = np.unique(seconds // 60, return_inverse=True)  # NumPy's calendar is slow, and minutes are few
    texts = minutes.astype("datetime64[m]").astype("datetime64[us]").astype(f"S{TIME_LENGTH}")[which]
    octets = texts.view(np.uint8).reshape(-1, TIME_LENGTH)
    octets[:, 17:19] = _TWO_DIGITS[seconds % 60]
    octets[:, 20:22] = _TWO_DIGITS[micros // 10_000]
    octets[:, 22:24] = _TWO_DIGITS[micros // 100 % 100]
    octets[:, 24:26] = _TWO_DIGITS[micros % 100]
    octets[:, -1] = ord("Z")
    return texts


def _bulk_type(column: Values) -> type[np.int64 | np.float64] | None:
    """Choose the type in which JSON writes a column as it should be; None for text, and extremes such as NaN."""
    if column.data.dtype.kind not in "iuf":
        return None
    are_all_known = column.known.all()
    known = column.data if are_all_known else column.data[column.known]
    if len(known) and not (known.min() > -_EXACT and known.max() < _EXACT):
        return None
    if are_all_known and column.data.dtype.kind != "f":
        return np.int64
    return np.float64


def _in_bulk(columns: Sequence[Values], kind: type[np.int64 | np.float64], fill: bytes) -> list[bytes]:
    """Write each row's cells of these columns, each after its comma.

    They are cut from a JSON array of rows, since orjson is quick, and its numbers read back exactly.
    """
    numbers = np.stack([one.data if one.known.all() else np.where(one.known, one.data, np.nan) for one in columns])
    text = orjson.dumps(numbers.T.astype(kind, order="C"), option=orjson.OPT_SERIALIZE_NUMPY)  # [[1.0,2.5],[3.0,null]]
    text = b"," + text.replace(b"[", b"")  # ,1.0,2.5],3.0,null]]
    if not all(column.known.all() for column in columns):
        text = text.replace(b"null", fill)
    has_whole_floats = kind is not np.int64 and (numbers == np.floor(numbers)).any()
    if not has_whole_floats:
        return text.split(b"]")[:-2]
    rows = text.replace(b".0,", b",").split(b"]")[:-2]
    return [row.removesuffix(b".0") for row in rows]


def number(value: float | Decimal) -> bytes:
    """Write a number so that it reads back exactly. A whole one has no point."""
    if isinstance(value, Decimal):
        return f"{value:f}".encode()
    if isinstance(value, float) and value.is_integer() and abs(value) < _WRITTEN_IN_FULL:
        value = int(value)
    return repr(value).encode()


def cell(value: object) -> bytes:
    """Write one value of a list. A mapping is JSON."""
    if value is None:
        return b""
    if isinstance(value, int | float):
        return number(value)
    if isinstance(value, str):
        return _for_spreadsheets(value)
    return _for_spreadsheets(json.dumps(value, ensure_ascii=False))


def _one_by_one(column: Values, fill: bytes, write_text: Callable[[str], bytes]) -> list[bytes]:
    """Write the cells of a column that cannot be written in bulk, each after its comma."""
    if column.data.dtype == TIME:
        times = np.where(column.known, time_texts(column.data.view(np.int64)), fill)
        return [b"," + time for time in times.tolist()]
    values = column.data.tolist()
    cells = zip(values, column.known.tolist(), strict=True)
    empty = b"," + fill

    def write(value: str | float) -> bytes:
        if isinstance(value, str):
            return b"," + write_text(value)
        return b"," + number(value)

    if column.data.dtype.kind == "O":
        distinct = set(values)
        if set(map(type, distinct)) == {str}:
            written = {value: write(value) for value in distinct}  # states are few, and come again and again
            return [written[value] if known else empty for value, known in cells]
    return [write(value) if known else empty for value, known in cells]


def lines(block: Block, fills: Sequence[bytes] | None = None) -> bytes:
    """Write the rows of a block.

    With `fills`, they are for a program: each column's fill stands for a missing value, and text is as it is.
    """
    pieces: list[list[bytes]] = [time_texts(block.times).tolist()]
    if block.index is not None:
        pieces.append(index_cells(block.index))
    write_text = quoted if fills else _for_spreadsheets
    columns = zip(block.columns, fills or [b""] * len(block.columns), strict=True)
    for (kind, fill), run in groupby(columns, lambda pair: (_bulk_type(pair[0]), pair[1])):
        neighbours = [column for column, _ in run]
        if kind:
            pieces.append(_in_bulk(neighbours, kind, fill))
        else:
            pieces += (_one_by_one(column, fill, write_text) for column in neighbours)
    pieces.append([b"\n"] * len(block))
    in_order = [b""] * (len(block) * len(pieces))
    for place, piece in enumerate(pieces):
        in_order[place :: len(pieces)] = piece
    return b"".join(in_order)
