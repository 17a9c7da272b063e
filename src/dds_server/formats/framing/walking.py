"""Following the length fields from packet to packet, with no judgement but that of a CRC."""

from binascii import crc_hqx
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, as_octets, unsigned
from dds_server.formats.framing.chunks import MAX_RUN
from dds_server.formats.framing.peeking import ZEROS, size_at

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
        return self if index == len(self.starts) else Walk(self.starts[:index], int(self.starts[index]), True)


def walk(data: bytes, at: int, limit: int, has_crc: Callable[[bytes, int], bool] | None) -> Walk:
    """This has the only loop that runs for every packet, so it spells out what `size_at` does."""
    if not has_crc and len(regular := _of_one_size(data, at, limit)) >= _REGULAR:
        end = int(regular[-1]) + size_at(data, at)
        return Walk(regular, end, end < len(data) and not size_at(data, end))
    starts: list[int] = []
    add, view = starts.append, memoryview(data)
    stop = min(limit, len(data) - HEADER_SIZE)
    for _ in range(MAX_RUN):
        if at >= stop or data[at] > 0x1F:
            break
        length = data[at + 4] << 8 | data[at + 5]
        if not length and data[at : at + HEADER_SIZE] == ZEROS:
            break
        if has_crc and crc_hqx(view[at : at + length + 7], 0xFFFF) and has_crc(data, at):
            break
        add(at)
        at += length + 7
    if at > len(data):
        return Walk(np.array(starts[:-1], np.int64), starts[-1], True)
    paused = len(starts) == MAX_RUN or at >= limit
    return Walk(np.array(starts, np.int64), at, at < len(data) and not (paused and size_at(data, at)))


def _of_one_size(data: bytes, at: int, limit: int) -> Integers:
    """The same chain that the loop would find, for as long as the packets keep the size of the first."""
    size = size_at(data, at)
    if size <= 7 or size_at(data, at + size) != size or size_at(data, at + (_REGULAR - 1) * size) != size:
        return np.empty(0, np.int64)
    starts = np.arange(at, min(limit, len(data) - size + 1, at + MAX_RUN * size), size)
    alike = unsigned(as_octets(data), starts, HEADER_SIZE) & 0xE0000000FFFF == size - 7
    return starts[: len(starts) if alike.all() else int(alike.argmin())]
