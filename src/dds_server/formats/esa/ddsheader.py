"""The headers that precede each delivered record."""

import struct
from dataclasses import dataclass
from typing import ClassVar

from dds_server.errors import FormatError
from dds_server.formats.ccsds.timecodes import pack_cds, unpack_cds
from dds_server.formats.times import SECOND

END_OF_TIME = (1 << 32) * SECOND
"""The header's seconds run out in 2106."""
OFF_LINE = 8
"""SLE services from this number up are off-line."""

TELEMETRY_COLUMNS = [
    ("seconds", ">u4"),
    ("micros", ">u4"),
    ("length", ">u4"),
    ("station", ">u2"),
    ("channel", ">u2"),
    ("sle", "u1"),
    ("quality", "u1"),
]
"""The fields of a telemetry header, as NumPy takes them for a type."""


_TELEMETRY = struct.Struct(">IIIHHBB")
_COMMAND = struct.Struct(">4I5HI8s8s")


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
    """The header of a telemetry record (ESA RO-ESC-IF-5003, 7.6.2).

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
        seconds, micros = divmod(self.time, SECOND)
        return _TELEMETRY.pack(seconds, micros, self.length, self.station, self.channel, self.sle, self.quality)

    @classmethod
    def unpack(cls, data: bytes) -> "TelemetryHeader":
        seconds, micros, *fields = _TELEMETRY.unpack(_exactly(data, cls.SIZE))
        return cls(_time(seconds, micros), *fields)


@dataclass(frozen=True)
class CommandHeader:
    """The header of a command record (ESA RO-ESC-IF-5003, 7.7.2.2).

    It has the 46 octets of that section's table, not the 30 of its text.
    """

    SIZE: ClassVar[int] = 46
    uplink: int
    time: int
    """The time of execution."""
    stages: tuple[int, ...]
    """Flags for uplink, then acceptance and completion on VC0, then both on VC1."""
    length: int
    name: str
    sequence: str

    def pack(self) -> bytes:
        names = (word.encode("latin-1", "replace")[:8].ljust(8) for word in (self.name, self.sequence))
        uplink = divmod(self.uplink, SECOND)
        execution = divmod(self.time, SECOND)
        return _COMMAND.pack(*uplink, *execution, *self.stages, self.length, *names)

    @classmethod
    def unpack(cls, data: bytes) -> "CommandHeader":
        fields = _COMMAND.unpack(_exactly(data, cls.SIZE))
        name, sequence = (word.decode("latin-1").replace("\0", " ").rstrip(" ") for word in fields[10:])
        return cls(
            uplink=_time(*fields[:2]),
            time=_time(*fields[2:4]),
            stages=fields[4:9],
            length=fields[9],
            name=name,
            sequence=sequence,
        )


@dataclass(frozen=True)
class ClusterHeader:
    """The header of a Cluster record (ESA CL-ESC-ID-2001, table 5-3)."""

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
        return cls(
            time=unpack_cds(data[:8]),
            source_id=data[8],
            length=int.from_bytes(data[9:12]),
            spacecraft=data[12] >> 4,
            station=data[12] & 0xF,
            channel=data[13],
            quality=data[14] >> 4,
            acquisition=data[14] & 0xF,
        )


Header = TelemetryHeader | CommandHeader | ClusterHeader
