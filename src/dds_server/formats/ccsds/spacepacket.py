"""The space packet's primary header and error control (CCSDS 133.0-B, 4.1.3)."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass

from dds_server.errors import FormatError

HEADER_SIZE = 6
MAX_SIZE = HEADER_SIZE + 65536
IDLE_APID = 2047
COUNTS = 16384

_LAYOUT = struct.Struct(">HHH")


@dataclass(frozen=True)
class PrimaryHeader:
    """
    >>> PrimaryHeader(apid=820, count=5, size=16).pack().hex()
    '0b34c0050009'
    """

    apid: int
    count: int
    size: int
    """Of the whole packet."""
    secondary_header: bool = True
    command: bool = False
    grouping: int = 3

    def pack(self) -> bytes:
        identity = self.command << 12 | self.secondary_header << 11 | self.apid
        return _LAYOUT.pack(identity, self.grouping << 14 | self.count, self.size - 7)

    @classmethod
    def unpack(cls, data: bytes) -> "PrimaryHeader":
        if len(data) < HEADER_SIZE:
            raise FormatError(f"a packet header needs {HEADER_SIZE} octets, found {len(data)}")
        identity, sequence, length = _LAYOUT.unpack_from(data)
        if identity >> 13:
            raise FormatError(f"a space packet has version 0, found {identity >> 13}")
        flags = bool(identity & 0x800), bool(identity & 0x1000)
        return cls(identity & 0x7FF, sequence % COUNTS, length + 7, *flags, sequence >> 14)


def is_packet(data: bytes) -> bool:
    """Whether these octets are exactly one space packet."""
    return len(data) > HEADER_SIZE and data[0] < 0x20 and int.from_bytes(data[4:6]) + 7 == len(data)


def crc(data: bytes | memoryview) -> int:
    """CRC-16-CCITT as in ECSS-E-70-41; it is 0 over a packet that ends with its own."""
    return crc_hqx(data, 0xFFFF)
