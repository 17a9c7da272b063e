"""SFDUs made of compressed header data objects (JPL 820-013, module 0172)."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.ccsds.sfdu import Label
from dds_server.formats.framing.chunks import HeadedFramer

AGGREGATION = 1
PRIMARY = 2
DATA = 10
FILLER = 127
NOT_PACKETS = frozenset({0, 6, 7, *range(11, 23), 126})
"""Major types of monitor data, transfer frames, channels, logs and their like (table 3-1)."""
MAX_VALUE = 65534
MAX_RECORD = 131_096

_HEADER = struct.Struct(">HH")
_LABEL = rb"NJPL2I00[A-Z0-9]{4}"
_IS_LABEL = re.compile(_LABEL + rb".{8}", re.DOTALL)


@dataclass(frozen=True)
class Chdo:
    """Where one object lies. `start` is that of its type field."""

    type: int
    start: int
    end: int
    depth: int = 0

    @property
    def value(self) -> slice:
        return slice(self.start + _HEADER.size, self.end)


def pack_chdo(type: int, value: bytes) -> bytes:
    """Put a type and a length before a value, and pad it to an even size.

    >>> pack_chdo(10, b"abc")
    b'\\x00\\n\\x00\\x04abc\\x00'
    """
    if len(value) > MAX_VALUE:
        raise FormatError(f"{len(value)} octets do not fit a CHDO, which holds {MAX_VALUE}")
    padding = bytes(len(value) % 2)
    return _HEADER.pack(type, len(value) + len(padding)) + value + padding


def pack_record(ddid: str, headers: bytes, data: bytes) -> bytes:
    """Write a labelled record: an aggregation of the packed `headers`, and then the data."""
    value = pack_chdo(AGGREGATION, headers) + pack_chdo(DATA, data)
    return Label(f"NJPL{ddid}", "I", len(value), version=2).pack() + value


def objects(data: bytes, start: int, end: int, depth: int = 0) -> Iterator[Chdo]:
    """Give the objects between two offsets, an aggregation before what it holds."""
    while start < end:
        if end - start < _HEADER.size:
            raise FormatError(f"a CHDO needs {_HEADER.size} octets, but its container has {end - start} left")
        type, length = _HEADER.unpack_from(data, start)
        stop = start + _HEADER.size + length
        if stop > end:
            raise FormatError(
                f"CHDO {type} claims {length} octets, but its container has {end - start - _HEADER.size} left"
            )
        yield Chdo(type, start, stop, depth)
        if type == AGGREGATION and not depth:
            yield from objects(data, start + _HEADER.size, stop, 1)
        start = stop


def is_chdo(data: bytes) -> bool:
    return _IS_LABEL.match(data) is not None


def _measure(data: bytes, at: int) -> int:
    if not _IS_LABEL.match(data, at):
        return 0
    return Label.SIZE + int.from_bytes(data[at + 12 : at + Label.SIZE])


def _fault(data: bytes, start: int, end: int) -> str:
    """Say what is wrong with a record, or return nothing."""
    if end - start > MAX_RECORD:
        return f"the label claims {end - start} octets, but a record has {MAX_RECORD} at most"
    try:
        for _ in objects(data, start + Label.SIZE, end):
            continue
    except FormatError as error:
        return str(error)
    return ""


def chdo_framer() -> HeadedFramer:
    return HeadedFramer("CHDO record", _LABEL, MAX_RECORD, _measure, _fault)
