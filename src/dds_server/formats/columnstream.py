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
_NUMBER_TYPES = {b"|i1", b"<i2", b"<i4", b"<i8", b"|u1", b"<u2", b"<u4", b"<u8", b"<f4", b"<f8"}
"""As NumPy names them."""

ENDING = _SIZE.pack(0)
"""A block of no rows ends the table."""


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
    """Write the start of a table, which describes its columns."""
    return MAGIC + _sized_json({"titles": titles, "kinds": kinds, "units": units})


def block(columns: Sequence[Column]) -> bytes:
    """Write some rows, column by column. A column that lacks values has a bit for each row before those it has."""
    _, first_known = columns[0]
    parts: list[bytes | memoryview] = [_SIZE.pack(len(first_known))]
    for values, known in columns:
        lacks = not known.all()
        kind, data = _packed(values[known] if lacks else values)
        parts.append(_PIECE.pack(kind, lacks, len(data)))
        if lacks:
            parts.append(np.packbits(known).data)
        parts.append(data)
    return b"".join(parts)


def notes(texts: Sequence[str]) -> bytes:
    """Write notes between blocks, for a table that has no end."""
    return _SIZE.pack(_NOTES) + _sized_json(texts)


def _sized_json(value: Any) -> bytes:
    text = json.dumps(value).encode()
    return _SIZE.pack(len(text)) + text


def _packed(values: NDArray[Any]) -> tuple[bytes, bytes | memoryview]:
    """Return the type and the octets of some values. Numbers get the smallest type that holds them exactly."""
    if values.dtype.kind == "O":
        return _TEXT, json.dumps(values.tolist()).encode()
    if values.dtype.kind == "M":
        values = values.view(np.int64)
    elif values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if np.array_equal(single, values):
            values = single
    elif len(values):
        values = values.astype(_smallest_type(int(values.min()), int(values.max())))
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return values.dtype.str.encode(), values.view(np.uint8).data


def _smallest_type(low: int, high: int) -> np.dtype[Any]:
    """Choose a type for the whole numbers from `low` to `high`."""
    if low >= 0:
        return np.min_scalar_type(high)
    return np.min_scalar_type(min(low, -high - 1))  # a signed type that holds -high - 1 holds high too


def _take(file: IO[bytes], size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise FormatError("the table is cut short")
    return data


def _read_size(file: IO[bytes]) -> int:
    (size,) = _SIZE.unpack(_take(file, _SIZE.size))
    return int(size)


def read_opening(file: IO[bytes]) -> dict[str, Any]:
    """Read the titles, kinds and units of a table's columns."""
    if file.read(len(MAGIC)) != MAGIC:
        raise FormatError("it is no table of binary columns")
    return dict(_read_json(file))


def _read_json(file: IO[bytes]) -> Any:
    return json.loads(_take(file, _read_size(file)))


def read_blocks(
    file: IO[bytes], columns: int, take_note: Callable[[str], None] = lambda note: None
) -> Iterator[list[tuple[NDArray[Any], Mask | None]]]:
    """Give each column's values that are there, and which rows those are; None means all."""
    while rows := _read_size(file):
        if rows == _NOTES:
            for note in _read_json(file):
                take_note(note)
        else:
            yield [_read_piece(file, rows) for _ in range(columns)]


def _read_piece(file: IO[bytes], rows: int) -> tuple[NDArray[Any], Mask | None]:
    kind, lacks, size = _PIECE.unpack(_take(file, _PIECE.size))
    known = None
    if lacks:
        bits = np.frombuffer(_take(file, (rows + 7) // 8), np.uint8)
        known = np.unpackbits(bits, count=rows).view(bool)
    if kind == _TEXT:
        return np.array(json.loads(_take(file, size)), object), known
    if kind not in _NUMBER_TYPES:
        raise FormatError("the table has a column of an unknown type")
    return np.frombuffer(_take(file, size), kind.decode()), known
