"""A table as CSV (RFC 4180). docs/parameters.md describes the cells."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import groupby

import numpy as np
import orjson

from dds_server.formats.columns import Integers
from dds_server.formats.spreadsheet import as_text
from dds_server.parameters.tables import Block
from dds_server.parameters.values import TIME, Values

TIME_LENGTH = len("2014-11-12T08:35:00.000000Z")

_EXACT = 1 << 53
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\s|\s$')


def quoted(text: str) -> bytes:
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode(errors="replace")


@lru_cache(maxsize=4096)
def _for_spreadsheets(text: str) -> bytes:
    return quoted(as_text(text))


def heading(titles: Iterable[str]) -> bytes:
    return b",".join([b"time", *map(_for_spreadsheets, titles)]) + b"\n"


def time_texts(times: Integers) -> np.ndarray:
    """All of one length, so that they sort and parse alike."""
    texts = times.astype(TIME).astype(f"S{TIME_LENGTH}")
    texts.view(np.uint8).reshape(-1, TIME_LENGTH)[:, -1] = ord("Z")
    return texts


def _is_ordinary(column: Values) -> bool:
    """Whether its values are finite numbers that JSON writes in full, and that a float holds exactly."""
    if column.data.dtype.kind not in "iuf":
        return False
    known = column.data if column.known.all() else column.data[column.known]
    return not len(known) or bool(known.min() > -_EXACT and known.max() < _EXACT)


def _ordinary(columns: Sequence[Values], fill: bytes) -> list[bytes]:
    """Neighbouring columns together. orjson writes the shortest text that reads back exactly, ten times as fast."""
    numbers = np.empty((len(columns[0].data), len(columns)))
    for place, column in enumerate(columns):
        numbers[:, place] = column.data if column.known.all() else np.where(column.known, column.data, np.nan)
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-1] + b",["
    if not all(column.known.all() for column in columns):
        text = text.replace(b"null", fill)
    return text.replace(b".0,", b",").replace(b".0]", b"]").split(b"],[")[:-1]


def _number(value: float) -> bytes:
    return (
        str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e22 else repr(value)
    ).encode()


def _one_by_one(column: Values, fill: bytes, text: Callable[[str], bytes]) -> list[bytes]:
    if column.data.dtype == TIME:
        return list(np.where(column.known, time_texts(column.data.view(np.int64)), fill).tolist())
    write = text if column.data.dtype.kind == "O" else _number
    return [
        write(value) if known else fill
        for value, known in zip(column.data.tolist(), column.known.tolist(), strict=True)
    ]


def lines(block: Block, fills: Sequence[bytes] | None = None) -> bytes:
    """With `fills`, it is for a program: each column's fill stands for a missing value, and text is as it is."""
    pieces: list[list[bytes]] = [time_texts(block.times).tolist()]
    columns = zip(block.columns, fills or [b""] * len(block.columns), strict=True)
    for (is_ordinary, fill), run in groupby(columns, lambda pair: (_is_ordinary(pair[0]), pair[1])):
        neighbours = [column for column, _ in run]
        if is_ordinary:
            pieces.append(_ordinary(neighbours, fill))
        else:
            pieces += (_one_by_one(column, fill, quoted if fills else _for_spreadsheets) for column in neighbours)
    return b"\n".join(map(b",".join, zip(*pieces, strict=True))) + b"\n"
