"""What the octets at a place would be, if a packet started there. Each function is quick, and trusts nothing."""

from collections.abc import Callable, Collection

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID, crc
from dds_server.formats.columns import Mask
from dds_server.formats.framing.chunks import Slices

ZEROS = bytes(HEADER_SIZE)


def kind_at(data: bytes, at: int) -> int:
    """The packet identification and grouping flags, 18 bits: what packets of one kind have in common."""
    return data[at] << 10 | data[at + 1] << 2 | data[at + 2] >> 6


def count_at(data: bytes, at: int) -> int:
    return (data[at + 2] << 8 | data[at + 3]) % COUNTS


def size_at(data: bytes, at: int) -> int:
    """What the header here claims; 0 if it is none."""
    if at + HEADER_SIZE > len(data) or data[at] > 0x1F or data[at : at + HEADER_SIZE] == ZEROS:
        return 0
    return (data[at + 4] << 8 | data[at + 5]) + 7


def is_ordinary(data: bytes, at: int) -> bool:
    """Unsegmented telemetry."""
    return at + 2 < len(data) and data[at] < 0x10 and data[at + 2] >= 0xC0


def has_crc(data: bytes, at: int) -> bool:
    """Time and idle packets, which have no secondary header, have no error control either."""
    return bool(data[at] & 8) and (data[at] << 8 | data[at + 1]) & 0x7FF != IDLE_APID


def crc_expected(apids: bool | Collection[int]) -> Callable[[bytes, int], bool]:
    """`has_crc` for a mission in which all, none or only these APIDs have one."""
    if apids is True:
        return has_crc
    return lambda data, at: has_crc(data, at) and (data[at] << 8 | data[at + 1]) & 0x7FF in (apids or ())


def chain_to(data: bytes, at: int, boundary: int) -> list[int]:
    """The starts of the packets from here to the boundary, then where the last of them ends."""
    chain = [at]
    while at < boundary and (size := size_at(data, at)) and at + size <= len(data):
        at += size
        chain.append(at)
    return chain


def good_crcs(packets: Slices, apids: Collection[int]) -> Mask:
    """Which packets have a right CRC, or need none. For those that something else than their own chain has framed."""
    good = np.ones(len(packets.starts), bool)
    if apids:
        expected, data = crc_expected(apids), memoryview(packets.data)
        for index, (start, length) in enumerate(zip(packets.starts.tolist(), packets.lengths.tolist(), strict=True)):
            if crc(data[start : start + length]) and expected(packets.data, start):
                good[index] = False
    return good
