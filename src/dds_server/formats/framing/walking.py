"""Following the length fields from packet to packet, with no judgement but that of a CRC."""

from binascii import crc_hqx
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, MIN_SIZE
from dds_server.formats.columns import Integers, as_octets, unsigned
from dds_server.formats.framing.chunks import MAX_RUN
from dds_server.formats.framing.peeking import ZEROS, size_at

_VERSION_AND_LENGTH = 0xE0000000FFFF
"""Their bits in a header."""
_REGULAR = 1024
"""So many packets of one size are worth finding without a loop."""


@dataclass(frozen=True)
class Walk:
    """Packets that lie end to end up to `end`. It is `broken` if something else than a packet follows."""

    starts: Integers
    end: int
    broken: bool

    @cached_property
    def ends(self) -> Integers:
        return np.append(self.starts[1:], self.end)[: len(self.starts)]

    def before(self, index: int) -> "Walk":
        """Return the walk up to the packet of this number, broken off there."""
        if index == len(self.starts):
            return self
        return Walk(self.starts[:index], int(self.starts[index]), broken=True)


def walk(data: bytes, at: int, limit: int, has_crc: Callable[[bytes, int], bool] | None) -> Walk:
    """Follow the packets that start before `limit`, up to MAX_RUN of them, until the chain breaks.

    This has the only loop that runs for every packet, so it spells out what `size_at` does, with literal numbers.
    """
    if not has_crc:
        regular = _of_one_size(data, at, limit)
        if len(regular) >= _REGULAR:
            end = int(regular[-1]) + size_at(data, at)
            return Walk(regular, end, broken=end < len(data) and not size_at(data, end))
    starts: list[int] = []
    add = starts.append
    view = memoryview(data)
    stop = min(limit, len(data) - HEADER_SIZE)
    for _ in range(MAX_RUN):
        if at >= stop or data[at] > 0x1F:  # MAX_FIRST_OCTET
            break
        length = data[at + 4] << 8 | data[at + 5]
        if not length and data[at : at + HEADER_SIZE] == ZEROS:
            break
        if has_crc and crc_hqx(view[at : at + length + 7], 0xFFFF) and has_crc(data, at):
            break
        add(at)
        at += length + 7  # MIN_SIZE
    if at > len(data):
        return Walk(np.array(starts[:-1], np.int64), starts[-1], broken=True)
    paused = len(starts) == MAX_RUN or at >= limit
    goes_on = paused and size_at(data, at) > 0
    return Walk(np.array(starts, np.int64), at, broken=at < len(data) and not goes_on)


def _of_one_size(data: bytes, at: int, limit: int) -> Integers:
    """Find the same starts as the loop would, for as long as the packets keep the size of the first."""
    size = size_at(data, at)
    if size <= MIN_SIZE or size_at(data, at + size) != size or size_at(data, at + (_REGULAR - 1) * size) != size:
        return np.empty(0, np.int64)
    starts = np.arange(at, min(limit, len(data) - size + 1, at + MAX_RUN * size), size)
    alike = unsigned(as_octets(data), starts, HEADER_SIZE) & _VERSION_AND_LENGTH == size - MIN_SIZE
    return starts if alike.all() else starts[: alike.argmin()]
