"""The compressed blocks of a packed segment. docs/storage.md gives their layout.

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
"""A block's method, and how many records it has."""
_LENGTH = np.dtype("<u4")
_HEADERS = 32
"""Octets that hold the DDS header, the packet's own, and the usual time."""
_MOST_LENGTHS = 32
"""Records of more different lengths than this are not grouped by length."""
_WORTH_IT = 0.93
"""A slower method has to bring the size below this share of the best so far."""
_threads = threading.local()


class Method(IntEnum):
    """Says how a block's records are arranged before they are compressed. The quickest to read comes first."""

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
    """Return a table's octets column by column. If `differenced`, each is less the one above it."""
    if differenced:
        rows = np.diff(rows, axis=0, prepend=np.uint8(0))
    return rows.T.tobytes()


def from_columns(data: Octets, count: int, differenced: bool = True) -> Octets:
    """Undo `to_columns` for `count` rows. The outcome is a view, for the caller to copy into place."""
    columns = data.reshape(-1, count)
    if differenced:
        columns = np.add.accumulate(columns, axis=1, dtype=np.uint8)
    return columns.T


def _in_tails(lengths: Integers, width: int) -> Mask:
    """Mark the octets that lie beyond the first `width` of their record."""
    runs = np.stack([np.full(len(lengths), width), lengths - width], axis=1).reshape(-1)
    return np.repeat(np.tile([False, True], len(lengths)), runs)


def _arranged(method: Method, data: Octets, lengths: Integers) -> bytes:
    starts = starts_of(lengths)
    if method == Method.HEADS:
        width = min(_HEADERS, int(lengths.min()))
        return to_columns(table(data, starts, width)) + data[_in_tails(lengths, width)].tobytes()
    groups = (table(data, starts[lengths == length], length) for length in np.unique(lengths).tolist())
    return b"".join(to_columns(rows, method == Method.DIFFERENCES) for rows in groups)


def _methods_for(lengths: Integers) -> list[Method]:
    """List the methods worth trying. Grouping by length pays only if there are few lengths, shared by many records."""
    if len(np.unique(lengths)) <= min(_MOST_LENGTHS, len(lengths) // 2):
        return list(Method)
    return [Method.HEADS]


def pack_records(data: Octets, lengths: Integers) -> bytes:
    """Compress records that lie end to end, by the quickest method that is not clearly larger than another."""
    sizes = to_columns(lengths.astype(_LENGTH).view(np.uint8).reshape(-1, _LENGTH.itemsize))
    best = b""
    for method in _methods_for(lengths):
        packed = compress(_HEAD.pack(method, len(lengths)) + sizes + _arranged(method, data, lengths))
        if not best or len(packed) < _WORTH_IT * len(best):
            best = packed
    return best


def unpack_records(block: bytes | memoryview) -> Octets:
    """Return a block's records, end to end."""
    content = decompress(block)
    method, count = _HEAD.unpack_from(content.data)
    sizes, arranged = np.split(content[_HEAD.size :], [_LENGTH.itemsize * count])
    lengths = np.ascontiguousarray(from_columns(sizes, count)).view(_LENGTH)[:, 0].astype(np.int64)
    if method == Method.HEADS:
        return _from_heads_and_tails(arranged, lengths)
    return _from_groups(arranged, lengths, differenced=method == Method.DIFFERENCES)


def _from_heads_and_tails(arranged: Octets, lengths: Integers) -> Octets:
    count = len(lengths)
    shortest = int(lengths.min())
    width = min(_HEADERS, shortest)
    heads = from_columns(arranged[: width * count], count)
    tails = arranged[width * count :]
    data = np.empty(len(arranged), np.uint8)
    is_uniform = shortest * count == len(data)
    if is_uniform:
        rows = data.reshape(count, -1)
        rows[:, :width] = heads
        rows[:, width:] = tails.reshape(count, -1)
    else:
        in_tails = _in_tails(lengths, width)
        data[~in_tails] = heads.reshape(-1)
        data[in_tails] = tails
    return data


def _from_groups(arranged: Octets, lengths: Integers, differenced: bool) -> Octets:
    """Put the records of each length back in their places."""
    is_uniform = int(lengths.min()) * len(lengths) == len(arranged)
    if is_uniform:
        return np.ascontiguousarray(from_columns(arranged, len(lengths), differenced)).reshape(-1)
    data = np.empty(len(arranged), np.uint8)
    starts = starts_of(lengths)
    at = 0
    for length in np.unique(lengths).tolist():
        places = starts[lengths == length]
        rows = from_columns(arranged[at : at + length * len(places)], len(places), differenced)
        put_rows(data, places, np.ascontiguousarray(rows))
        at += rows.size
    return data
