"""A table as CSV (RFC 4180). docs/parameters.md describes the cells."""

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
from dds_server.parameters.values import TIME, Values

TIME_LENGTH = len("2014-11-12T08:35:00.000000Z")

_EXACT = 1 << 53
_DIGITS = np.array([list(b"%02d" % number) for number in range(100)], np.uint8)
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\s|\s$')


def quoted(text: str) -> bytes:
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode(errors="replace")


@lru_cache(maxsize=4096)
def _for_spreadsheets(text: str) -> bytes:
    return quoted(as_text(text))


def heading(titles: Iterable[str], with_index: bool = False) -> bytes:
    own = [b"time", b"index"] if with_index else [b"time"]
    return b",".join([*own, *map(_for_spreadsheets, titles)]) + b"\n"


def index_cells(index: Integers) -> list[bytes]:
    """Write each row's numbers with points between, after a comma."""
    text = orjson.dumps(np.ascontiguousarray(index), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
    text = text.replace(b",%d" % NO_REPEAT, b"").replace(b"%d" % NO_REPEAT, b"").replace(b"],", b"]")
    return text.replace(b",", b".").replace(b"[", b",").split(b"]")[:-1]


def time_texts(times: Integers) -> np.ndarray:
    """All of one length, so that they sort and parse alike."""
    seconds, micros = np.divmod(times, SECOND)
    minutes, which = np.unique(seconds // 60, return_inverse=True)  # NumPy's calendar is slow, and minutes are few
    texts = minutes.astype("datetime64[m]").astype("datetime64[us]").astype(f"S{TIME_LENGTH}")[which]
    octets = texts.view(np.uint8).reshape(-1, TIME_LENGTH)
    for place, pairs in ((17, seconds % 60), (20, micros // 10_000), (22, micros // 100 % 100), (24, micros % 100)):
        octets[:, place : place + 2] = _DIGITS[pairs]
    octets[:, -1] = ord("Z")
    return texts


def _bulk_type(column: Values) -> type[np.int64 | np.float64] | None:
    """The type in which JSON writes its values as they should be; None for text, and for extremes such as NaN."""
    if column.data.dtype.kind not in "iuf":
        return None
    is_whole = column.known.all()
    known = column.data if is_whole else column.data[column.known]
    if len(known) and not (known.min() > -_EXACT and known.max() < _EXACT):
        return None
    return np.int64 if is_whole and column.data.dtype.kind != "f" else np.float64


def _in_bulk(columns: Sequence[Values], kind: type[np.int64 | np.float64], fill: bytes) -> list[bytes]:
    """For each row these cells, each after its comma. orjson is quick, and its numbers read back exactly."""
    numbers = np.stack([one.data if one.known.all() else np.where(one.known, one.data, np.nan) for one in columns])
    text = b"," + orjson.dumps(numbers.T.astype(kind, order="C"), option=orjson.OPT_SERIALIZE_NUMPY).replace(b"[", b"")
    if not all(column.known.all() for column in columns):
        text = text.replace(b"null", fill)
    if kind is np.int64 or not (numbers == np.floor(numbers)).any():
        return text.split(b"]")[:-2]
    return [row.removesuffix(b".0") for row in text.replace(b".0,", b",").split(b"]")[:-2]]


def number(value: float | Decimal) -> bytes:
    if isinstance(value, Decimal):
        return f"{value:f}".encode()
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e22
    return repr(int(value) if is_whole else value).encode()


def cell(value: object) -> bytes:
    """Write one value of a list. A mapping is JSON."""
    if value is None:
        return b""
    if isinstance(value, int | float):
        return number(value)
    return _for_spreadsheets(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _one_by_one(column: Values, fill: bytes, text: Callable[[str], bytes]) -> list[bytes]:
    if column.data.dtype == TIME:
        return [b"," + cell for cell in np.where(column.known, time_texts(column.data.view(np.int64)), fill).tolist()]
    values = column.data.tolist()
    cells = zip(values, column.known.tolist(), strict=True)
    if column.data.dtype.kind == "O" and set(map(type, distinct := set(values))) == {str}:
        written = {value: b"," + text(value) for value in distinct}  # states are few, and come again and again
        empty = b"," + fill
        return [written[value] if known else empty for value, known in cells]

    def write(value: str | float) -> bytes:
        return text(value) if isinstance(value, str) else number(value)

    return [b"," + (write(value) if known else fill) for value, known in cells]


def lines(block: Block, fills: Sequence[bytes] | None = None) -> bytes:
    """With `fills`, it is for a program: each column's fill stands for a missing value, and text is as it is."""
    pieces: list[list[bytes]] = [time_texts(block.times).tolist()]
    if block.index is not None:
        pieces.append(index_cells(block.index))
    columns = zip(block.columns, fills or [b""] * len(block.columns), strict=True)
    for (kind, fill), run in groupby(columns, lambda pair: (_bulk_type(pair[0]), pair[1])):
        neighbours = [column for column, _ in run]
        if kind:
            pieces.append(_in_bulk(neighbours, kind, fill))
        else:
            pieces += (_one_by_one(column, fill, quoted if fills else _for_spreadsheets) for column in neighbours)
    pieces.append([b"\n"] * len(block))
    in_order = [b""] * (len(block) * len(pieces))
    for place, piece in enumerate(pieces):
        in_order[place :: len(pieces)] = piece
    return b"".join(in_order)
