"""What the octets at a place would be, if a packet started there. Each function is quick, and trusts nothing."""

from collections.abc import Callable, Collection

import numpy as np

from dds_server.formats.ccsds.spacepacket import (
    APID_BITS,
    COMMAND_BIT,
    COUNTS,
    HEADER_SIZE,
    IDLE_APID,
    MAX_FIRST_OCTET,
    MIN_SIZE,
    SECONDARY_HEADER_BIT,
    crc,
)
from dds_server.formats.columns import Integers, Mask, Octets, unsigned
from dds_server.formats.framing.chunks import Slices

ZEROS = bytes(HEADER_SIZE)
LEAST_UNSEGMENTED = 0xC0
"""A third octet from this one up has both grouping flags set."""

_VERSION_TYPE_AND_GROUPING = 0xF000C0
"""Their bits in the first three octets."""


def kind_at(data: bytes, at: int) -> int:
    """Read a packet's *kind*: the 18 bits of its identification and grouping flags, which its like have too."""
    return data[at] << 10 | data[at + 1] << 2 | data[at + 2] >> 6


def kinds_at(data: Octets, starts: Integers) -> Integers:
    """Read the kinds of many packets at once."""
    return unsigned(data, starts, 3) >> 6


def count_at(data: bytes, at: int) -> int:
    return (data[at + 2] << 8 | data[at + 3]) % COUNTS


def size_at(data: bytes, at: int) -> int:
    """Return the size that the header here claims, or 0 if it is no header."""
    if at + HEADER_SIZE > len(data) or data[at] > MAX_FIRST_OCTET or data[at : at + HEADER_SIZE] == ZEROS:
        return 0
    return (data[at + 4] << 8 | data[at + 5]) + MIN_SIZE


def is_ordinary(data: bytes, at: int) -> bool:
    """Say whether the header here is that of unsegmented telemetry."""
    return at + 2 < len(data) and data[at] < COMMAND_BIT and data[at + 2] >= LEAST_UNSEGMENTED


def are_ordinary(first_three_octets: Integers) -> Mask:
    """Say which of many headers are those of unsegmented telemetry."""
    return np.asarray(first_three_octets & _VERSION_TYPE_AND_GROUPING == LEAST_UNSEGMENTED)


def has_crc(data: bytes, at: int) -> bool:
    """Say whether this packet has a CRC, if its mission uses them.

    Time and idle packets, which have no secondary header, have no error control either.
    """
    return bool(data[at] & SECONDARY_HEADER_BIT) and (data[at] << 8 | data[at + 1]) & APID_BITS != IDLE_APID


def crc_expected(apids: bool | Collection[int]) -> Callable[[bytes, int], bool]:
    """Return a `has_crc` for a mission in which all, none or only these APIDs have one."""
    if apids is True:
        return has_crc
    return lambda data, at: has_crc(data, at) and (data[at] << 8 | data[at + 1]) & APID_BITS in (apids or ())


def chain_to(data: bytes, at: int, boundary: int) -> list[int]:
    """List the starts of the packets from here to the boundary, and then where the last of them ends."""
    chain = [at]
    while at < boundary:
        size = size_at(data, at)
        if not size or at + size > len(data):
            break
        at += size
        chain.append(at)
    return chain


def good_crcs(packets: Slices, apids: Collection[int]) -> Mask:
    """Say which packets have a right CRC, or need none. It is for those that were not framed by their own chain."""
    good = np.ones(len(packets.starts), bool)
    if apids:
        expected = crc_expected(apids)
        data = memoryview(packets.data)
        for index, (start, length) in enumerate(zip(packets.starts.tolist(), packets.lengths.tolist(), strict=True)):
            if crc(data[start : start + length]) and expected(packets.data, start):
                good[index] = False
    return good
