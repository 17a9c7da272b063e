"""The space packet's primary header and error control (CCSDS 133.0-B, 4.1.3)."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass

from dds_server.errors import FormatError

HEADER_SIZE = 6
MIN_SIZE = HEADER_SIZE + 1
"""The length field says by how many octets a packet is longer than this."""
MAX_SIZE = HEADER_SIZE + 65536
IDLE_APID = 2047
COUNTS = 16384

# In the first two octets, which are a packet's identity.
COMMAND_FLAG = 0x1000
SECONDARY_HEADER_FLAG = 0x800
APID_BITS = 0x7FF

# In the first octet alone.
MAX_FIRST_OCTET = 0x1F
"""A higher one has another version than 0."""
COMMAND_BIT = 0x10
SECONDARY_HEADER_BIT = 0x08

# The grouping flags.
MIDDLE_SEGMENT = 0
FIRST_SEGMENT = 1
LAST_SEGMENT = 2
UNSEGMENTED = 3

_LAYOUT = struct.Struct(">HHH")


@dataclass(frozen=True)
class PrimaryHeader:
    """The six octets that start a space packet.

    >>> PrimaryHeader(apid=820, count=5, size=16).pack().hex()
    '0b34c0050009'
    """

    apid: int
    count: int
    size: int
    """The size of the whole packet."""
    secondary_header: bool = True
    command: bool = False
    grouping: int = UNSEGMENTED

    def pack(self) -> bytes:
        identity = self.command << 12 | self.secondary_header << 11 | self.apid
        return _LAYOUT.pack(identity, self.grouping << 14 | self.count, self.size - MIN_SIZE)

    @classmethod
    def unpack(cls, data: bytes) -> "PrimaryHeader":
        if len(data) < HEADER_SIZE:
            raise FormatError(f"a packet header needs {HEADER_SIZE} octets, found {len(data)}")
        identity, sequence, length = _LAYOUT.unpack_from(data)
        version = identity >> 13
        if version:
            raise FormatError(f"a space packet has version 0, found {version}")
        return cls(
            apid=identity & APID_BITS,
            count=sequence % COUNTS,
            size=length + MIN_SIZE,
            secondary_header=bool(identity & SECONDARY_HEADER_FLAG),
            command=bool(identity & COMMAND_FLAG),
            grouping=sequence >> 14,
        )


def stated_size(data: bytes, at: int) -> int:
    """Return the size that a header at this place would state, whether or not it is one."""
    return int.from_bytes(data[at + 4 : at + HEADER_SIZE]) + MIN_SIZE


def is_packet(data: bytes) -> bool:
    """Say whether these octets are exactly one space packet."""
    return len(data) > HEADER_SIZE and data[0] <= MAX_FIRST_OCTET and int.from_bytes(data[4:6]) + MIN_SIZE == len(data)


def crc(data: bytes | memoryview) -> int:
    """Compute CRC-16-CCITT as in ECSS-E-70-41. It is 0 over a packet that ends with its own."""
    return crc_hqx(data, 0xFFFF)
