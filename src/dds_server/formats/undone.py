"""The file in which undoing an ingest saves its records. docs/storage.md gives the layout.

Bare packets would lose how they were received, and DDS records would keep the times that may have been the mistake.
"""

import json
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import IO

import numpy as np
from zlib_ng import gzip_ng

from dds_server.errors import FormatError
from dds_server.formats.columns import Integers, Octets, starts_of
from dds_server.formats.framing.chunks import Slices

MAGIC = b"DDSUNDONE1\n"
BARE = 255

_BLOCK = struct.Struct("<II")
_MAX_RECORDS = 1 << 20
_MAX_OCTETS = 64 << 20


@dataclass(frozen=True)
class Preface:
    """What a saved file says of all its records."""

    header_size: int
    bare: bool
    """Whether the packets came without these headers, so that their times are to be worked out again."""
    reception_stated: bool
    file_time: int
    """The time that dates the packets if none of them has one."""
    epoch: int | None = None
    mixed: bool = False
    """Whether only some were bare. Those have the time quality BARE."""


@dataclass(frozen=True)
class Block:
    """Some saved records, and when each was received."""

    records: Slices
    received: Integers


def write_undone(file: IO[bytes], preface: Preface, blocks: Iterable[tuple[Octets, Integers, Integers]]) -> None:
    """Write a saved file. Each block is records end to end, their lengths, and when each was received."""
    packed: IO[bytes] = gzip_ng.GzipNGFile("", "wb", 1, file, mtime=0)  # type: ignore[no-untyped-call, assignment]
    with packed:
        packed.write(MAGIC + _sized(json.dumps(asdict(preface)).encode()))
        for records, lengths, received in blocks:
            packed.write(_BLOCK.pack(len(lengths), len(records)))
            packed.write(lengths.astype("<u4").tobytes() + received.astype("<i8").tobytes())
            packed.write(records.data)


def _sized(text: bytes) -> bytes:
    return len(text).to_bytes(2, "little") + text


def read_preface(read: Callable[[int], bytes]) -> Preface:
    """Read the start of a saved file, which `read` has already inflated."""
    try:
        if read(len(MAGIC)) == MAGIC:
            fields = json.loads(read(int.from_bytes(read(2), "little")))
            return Preface(
                header_size=int(fields["header_size"]),
                bare=bool(fields["bare"]),
                reception_stated=bool(fields["reception_stated"]),
                file_time=int(fields["file_time"]),
                epoch=None if fields.get("epoch") is None else int(fields["epoch"]),
                mixed=bool(fields.get("mixed")),
            )
    except (ValueError, TypeError, KeyError, OverflowError):
        pass
    raise FormatError("it does not start like a file that `dds ingests undo` saved")


def read_blocks(read: Callable[[int], bytes], header_size: int) -> Iterator[Block]:
    """Read the blocks that follow the preface."""

    def exactly(size: int) -> bytes:
        data = read(size)
        if len(data) < size:
            raise FormatError("the saved file is cut short")
        return data

    while head := read(_BLOCK.size):
        count, size = _BLOCK.unpack(head + exactly(_BLOCK.size - len(head)))
        if not 0 < count <= _MAX_RECORDS or size > _MAX_OCTETS:
            raise FormatError("the saved file is damaged: a block is too large")
        lengths = np.frombuffer(exactly(4 * count), "<u4").astype(np.int64)
        received = np.frombuffer(exactly(8 * count), "<i8").astype(np.int64)
        if lengths.sum() != size or lengths.min() < header_size:
            raise FormatError("the saved file is damaged: its lengths do not add up")
        yield Block(Slices(exactly(size), starts_of(lengths), lengths), received)
