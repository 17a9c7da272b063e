"""The headers that precede each delivered record."""

import struct
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dds_server.errors import FormatError
from dds_server.formats.ccsds.timecodes import pack_cds, unpack_cds
from dds_server.formats.times import SECOND

END_OF_TIME = (1 << 32) * SECOND
"""The header's seconds run out in 2106."""
OFF_LINE = 8
"""SLE services from this number up are off-line."""

TELEMETRY_COLUMNS = np.dtype(
    [
        ("seconds", ">u4"),
        ("micros", ">u4"),
        ("length", ">u4"),
        ("station", ">u2"),
        ("channel", ">u2"),
        ("sle", "u1"),
        ("quality", "u1"),
    ]
)


def _exactly(data: bytes, size: int) -> bytes:
    if len(data) < size:
        raise FormatError(f"a DDS header needs {size} octets, found {len(data)}")
    return data[:size]


def _time(seconds: int, micros: int) -> int:
    if micros >= SECOND:
        raise FormatError(f"a DDS header cannot have {micros} microseconds")
    return seconds * SECOND + micros


@dataclass(frozen=True)
class TelemetryHeader:
    """ESA RO-ESC-IF-5003, 7.6.2.

    >>> TelemetryHeader(time=1_000_002, length=16, station=0x17, channel=1).pack().hex()
    '000000010000000200000010001700010000'
    """

    SIZE: ClassVar[int] = 18
    time: int
    length: int
    station: int = 0
    channel: int = 0
    sle: int = 0
    quality: int = 0

    def pack(self) -> bytes:
        fields = self.length, self.station, self.channel, self.sle, self.quality
        return struct.pack(">IIIHHBB", *divmod(self.time, SECOND), *fields)

    @classmethod
    def unpack(cls, data: bytes) -> "TelemetryHeader":
        seconds, micros, *fields = struct.unpack(">IIIHHBB", _exactly(data, cls.SIZE))
        return cls(_time(seconds, micros), *fields)


@dataclass(frozen=True)
class CommandHeader:
    """ESA RO-ESC-IF-5003, 7.7.2.2. The table's 46 octets, not the 30 of its text."""

    SIZE: ClassVar[int] = 46
    uplink: int
    time: int
    """Of execution."""
    stages: tuple[int, ...]
    """Flags for uplink, then acceptance and completion on VC0, then both on VC1."""
    length: int
    name: str
    sequence: str

    def pack(self) -> bytes:
        names = (word.encode("latin-1", "replace")[:8].ljust(8) for word in (self.name, self.sequence))
        times = *divmod(self.uplink, SECOND), *divmod(self.time, SECOND)
        return struct.pack(">4I5HI8s8s", *times, *self.stages, self.length, *names)

    @classmethod
    def unpack(cls, data: bytes) -> "CommandHeader":
        fields = struct.unpack(">4I5HI8s8s", _exactly(data, cls.SIZE))
        name, sequence = (word.decode("latin-1").replace("\0", " ").rstrip(" ") for word in fields[10:])
        return cls(_time(*fields[:2]), _time(*fields[2:4]), fields[4:9], fields[9], name, sequence)


@dataclass(frozen=True)
class ClusterHeader:
    """ESA CL-ESC-ID-2001, table 5-3."""

    SIZE: ClassVar[int] = 15
    time: int
    source_id: int
    length: int
    spacecraft: int
    station: int = 0
    channel: int = 0
    quality: int = 0
    acquisition: int = 0

    def pack(self) -> bytes:
        tail = self.spacecraft << 4 | self.station, self.channel, self.quality << 4 | self.acquisition
        return pack_cds(self.time) + bytes([self.source_id]) + self.length.to_bytes(3) + bytes(tail)

    @classmethod
    def unpack(cls, data: bytes) -> "ClusterHeader":
        data = _exactly(data, cls.SIZE)
        tail = *divmod(data[12], 16), data[13], *divmod(data[14], 16)
        return cls(unpack_cds(data[:8]), data[8], int.from_bytes(data[9:12]), *tail)


Header = TelemetryHeader | CommandHeader | ClusterHeader
