"""The compressed blocks of a packed segment. docs/formats.md gives their layout.

Neighbouring records differ little at the same offset. So a block turns records into columns, and stores each octet less
the one above it, as far as that pays: it costs time to read, and noise does not shrink by it.
"""

import struct
import threading
from enum import IntEnum

import numpy as np
import zstandard

from dds_server.formats.columns import Integers, Mask, Octets, as_octets, put_rows, starts_of, table

LEVEL = 3

_HEAD = struct.Struct("<BI")
_HEADERS = 32
"""The DDS header, the packet's own, and the usual time."""
_MOST_LENGTHS = 32
_WORTH_IT = 0.93
_threads = threading.local()


class Method(IntEnum):
    HEADS = 0
    """The first octets of all records as differenced columns, then the rest of each."""
    COLUMNS = 1
    """For each length, its records as columns."""
    DIFFERENCES = 2
    """The same, differenced."""


def compress(data: bytes) -> bytes:
    if not hasattr(_threads, "compressor"):
        _threads.compressor = zstandard.ZstdCompressor(LEVEL)
    return bytes(_threads.compressor.compress(data))


def decompress(data: bytes | memoryview) -> Octets:
    if not hasattr(_threads, "decompressor"):
        _threads.decompressor = zstandard.ZstdDecompressor()
    return as_octets(_threads.decompressor.decompress(data))


def to_columns(rows: Octets, differenced: bool = True) -> bytes:
    return (np.diff(rows, axis=0, prepend=np.uint8(0)) if differenced else rows).T.tobytes()


def from_columns(data: Octets, count: int, differenced: bool = True) -> Octets:
    """One record in each row. It is a view, for the caller to copy into place."""
    columns = data.reshape(-1, count)
    return (np.add.accumulate(columns, axis=1, dtype=np.uint8) if differenced else columns).T


def _in_tails(lengths: Integers, width: int) -> Mask:
    """Which octets lie beyond the first `width` of their record."""
    runs = np.stack([np.full(len(lengths), width), lengths - width], axis=1).reshape(-1)
    return np.repeat(np.tile([False, True], len(lengths)), runs)


def _arranged(method: Method, data: Octets, lengths: Integers) -> bytes:
    starts = starts_of(lengths)
    if method == Method.HEADS:
        width = min(_HEADERS, int(lengths.min()))
        return to_columns(table(data, starts, width)) + data[_in_tails(lengths, width)].tobytes()
    groups = (table(data, starts[lengths == length], length) for length in np.unique(lengths).tolist())
    return b"".join(to_columns(rows, method == Method.DIFFERENCES) for rows in groups)


def pack_records(data: Octets, lengths: Integers) -> bytes:
    """Records that lie end to end, by the quickest method that is not clearly larger than another."""
    sizes = to_columns(lengths.astype("<u4").view(np.uint8).reshape(-1, 4))
    best = b""
    for method in Method if len(np.unique(lengths)) <= min(_MOST_LENGTHS, len(lengths) // 2) else [Method.HEADS]:
        packed = compress(_HEAD.pack(method, len(lengths)) + sizes + _arranged(method, data, lengths))
        if not best or len(packed) < _WORTH_IT * len(best):
            best = packed
    return best


def unpack_records(block: bytes | memoryview) -> Octets:
    content = decompress(block)
    method, count = _HEAD.unpack_from(content.data)
    sizes, content = np.split(content[_HEAD.size :], [4 * count])
    lengths = np.ascontiguousarray(from_columns(sizes, count)).view("<u4")[:, 0].astype(np.int64)
    data, shortest = np.empty(len(content), np.uint8), int(lengths.min())
    is_uniform = shortest * count == len(data)
    if method == Method.HEADS:
        width = min(_HEADERS, shortest)
        heads, tails = from_columns(content[: width * count], count), content[width * count :]
        if is_uniform:
            rows = data.reshape(count, -1)
            rows[:, :width], rows[:, width:] = heads, tails.reshape(count, -1)
        else:
            in_tails = _in_tails(lengths, width)
            data[~in_tails], data[in_tails] = heads.reshape(-1), tails
        return data
    starts, at = starts_of(lengths), 0
    for length in np.unique(lengths).tolist():
        places = starts[lengths == length]
        rows = from_columns(content[at : at + length * len(places)], len(places), method == Method.DIFFERENCES)
        if is_uniform:
            return np.ascontiguousarray(rows).reshape(-1)
        put_rows(data, places, np.ascontiguousarray(rows))
        at += rows.size
    return data
