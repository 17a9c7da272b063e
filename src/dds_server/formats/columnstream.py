"""A table as binary columns, which the Python client reads without parsing a number. docs/formats.md has the layout."""

import json
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dds_server.errors import FormatError
from dds_server.formats.columns import Mask

MAGIC = b"DDSCOLS1"

Column = tuple[NDArray[Any], Mask]
"""Values, and which of them are there."""

_SIZE = struct.Struct("<I")
_PIECE = struct.Struct("<3s?I")
"""The type, whether any value is missing, and the size of the values."""
_NOTES = 0xFFFFFFFF
"""In place of a number of rows."""
_TEXT = b"txt"
_STORED = {f"<{kind}{size}".encode() for kind in "iu" for size in (2, 4, 8)} | {b"|i1", b"|u1", b"<f4", b"<f8"}


def distinct(titles: list[str]) -> list[str]:
    """Add `_value` to a parameter that has the name of one of the table's own columns, which come first."""
    found: dict[str, None] = {}
    for title in titles:
        key = title
        while key in found or (key != title and key in titles):
            key += "_value"
        found[key] = None
    return list(found)


def opening(titles: Sequence[str], kinds: str, units: Sequence[str]) -> bytes:
    text = json.dumps({"titles": titles, "kinds": kinds, "units": units}).encode()
    return MAGIC + _SIZE.pack(len(text)) + text


def block(columns: Sequence[Column]) -> bytes:
    parts: list[bytes | memoryview] = [_SIZE.pack(len(columns[0][1]))]
    for values, known in columns:
        lacks = not known.all()
        kind, data = _packed(values[known] if lacks else values)
        parts += _PIECE.pack(kind, lacks, len(data)), np.packbits(known).data if lacks else b"", data
    return b"".join(parts)


def notes(texts: Sequence[str]) -> bytes:
    """Write notes between blocks, for a table that has no end."""
    text = json.dumps(texts).encode()
    return _SIZE.pack(_NOTES) + _SIZE.pack(len(text)) + text


ENDING = _SIZE.pack(0)


def _packed(values: NDArray[Any]) -> tuple[bytes, bytes | memoryview]:
    """Store numbers in the smallest type that holds them exactly."""
    if values.dtype.kind == "O":
        return _TEXT, json.dumps(values.tolist()).encode()
    if values.dtype.kind == "M":
        values = values.view(np.int64)
    elif values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        values = single if np.array_equal(single, values) else values
    elif len(values):
        low, high = int(values.min()), int(values.max())
        values = values.astype(np.min_scalar_type(min(low, -high - 1) if low < 0 else high))
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return values.dtype.str.encode(), values.view(np.uint8).data


def _take(file: IO[bytes], size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise FormatError("the table is cut short")
    return data


def read_opening(file: IO[bytes]) -> dict[str, Any]:
    if file.read(len(MAGIC)) != MAGIC:
        raise FormatError("it is no table of binary columns")
    return dict(_read_json(file))


def _read_json(file: IO[bytes]) -> Any:
    (size,) = _SIZE.unpack(_take(file, _SIZE.size))
    return json.loads(_take(file, size))


def read_blocks(
    file: IO[bytes], columns: int, take_note: Callable[[str], None] = lambda note: None
) -> Iterator[list[tuple[NDArray[Any], Mask | None]]]:
    """Give each column's values that are there, and which rows those are; None means all."""
    while rows := _SIZE.unpack(_take(file, _SIZE.size))[0]:
        if rows == _NOTES:
            for note in _read_json(file):
                take_note(note)
        else:
            yield [_read_piece(file, rows) for _ in range(columns)]


def _read_piece(file: IO[bytes], rows: int) -> tuple[NDArray[Any], Mask | None]:
    kind, lacks, size = _PIECE.unpack(_take(file, _PIECE.size))
    known = None
    if lacks:
        known = np.unpackbits(np.frombuffer(_take(file, -(-rows // 8)), np.uint8), count=rows).view(bool)
    if kind == _TEXT:
        return np.array(json.loads(_take(file, size)), object), known
    if kind not in _STORED:
        raise FormatError("the table has a column of an unknown type")
    return np.frombuffer(_take(file, size), kind.decode()), known
