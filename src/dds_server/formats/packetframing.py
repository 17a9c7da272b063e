"""Framing of bare space packets.

A space packet has no marker, and one position in eight of random octets reads as a header. So a chain of
length fields is believed while it holds, and where it breaks, other readings are weighed by how unlikely
they are to be chance: a familiar APID, the next sequence count, a good CRC.
"""

import math
from binascii import crc_hqx
from collections.abc import Iterator

import numpy as np

from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing import CUT_SHORT, MAX_RUN, PADDING, Step, is_padding
from dds_server.formats.spacepacket import COUNTS, IDLE_APID, MAX_SIZE

# Evidence, in bits.
_ORDINARY, _FAMILIAR, _NEXT_COUNT, _NEAR_COUNT, _SAME_SIZE, _SAME_ERA, _GOOD_CRC, _AT_END = (
    6,
    16,
    14,
    8,
    8,
    14,
    16,
    16,
)
_ENOUGH = 17  # for the first candidate; each doubling of their number adds a bit
_TO_OVERRULE = 30  # against a packet that the chain had accepted
_CHAIN = 8
_NEARBY = 4096
_NEIGHBOURS = 256
_NOTHING = np.empty(0, np.int64)
_ZEROS = bytes(6)


def _signature(data: bytes, at: int) -> int:
    """The packet identification and grouping flags: what packets of one kind have in common."""
    return data[at] << 10 | data[at + 1] << 2 | data[at + 2] >> 6


def _count(data: bytes, at: int) -> int:
    return (data[at + 2] << 8 | data[at + 3]) % COUNTS


def _size(data: bytes, at: int) -> int:
    """What the header here claims; 0 if it is none."""
    if at + 6 > len(data) or data[at] > 0x1F or data[at : at + 6] == _ZEROS:
        return 0
    return (data[at + 4] << 8 | data[at + 5]) + 7


def _is_ordinary(data: bytes, at: int) -> bool:
    """Unsegmented telemetry."""
    return at + 2 < len(data) and data[at] < 0x10 and data[at + 2] >= 0xC0


def has_crc(data: bytes, at: int) -> bool:
    """Time and idle packets, which have no secondary header, have no error control either."""
    return bool(data[at] & 8) and (data[at] << 8 | data[at + 1]) & 0x7FF != IDLE_APID


def _chain(data: bytes, at: int, boundary: int) -> list[int]:
    """The starts of the packets from here to the boundary, then where the last of them ends."""
    chain = [at]
    while at < boundary and (size := _size(data, at)) and at + size <= len(data):
        at += size
        chain.append(at)
    return chain


class PacketFramer:
    margin = (_CHAIN + 4) * MAX_SIZE

    def __init__(self, crc: bool, time_offset: int | None) -> None:
        self._crc = crc
        self._time_offset = time_offset
        self._familiar = np.zeros(1 << 18, bool)
        self._last_count = np.full(1 << 15, -COUNTS, np.int64)
        self._last_size = np.zeros(1 << 15, np.int64)
        self._era = b""
        self._lost = False

    def step(self, data: bytes, position: int, limit: int) -> Step:
        if self._lost:
            return self._skip(data, _NOTHING, position, position, limit)
        starts, end, broken = self._walk(data, position, limit)
        ends = np.append(starts[1:], end)[: len(starts)]
        trusted, odd_sized = self._learn(data, starts, ends - starts)
        tail = int(np.flatnonzero(trusted).max(initial=-1)) + 1 if broken else len(starts)
        doubtful = (~trusted | odd_sized)[:tail]
        for first, stop in np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2):
            if rival := self._swallowed(data, starts, ends, first, stop):
                return self._cut(data, starts, ends, trusted, rival)
        self._remember(data, starts[:tail])
        if not broken:
            return Step(starts, end, end)
        for index in range(max(tail - 1, 0), len(starts)):
            if rival := self._overrun(data, int(starts[index]), int(ends[index]), bool(trusted[index])):
                return self._cut(data, starts, ends, trusted, rival)
        starts, end = self._credible(data, starts, ends, trusted, end)
        self._remember(data, starts[tail:])
        step = self._skip(data, starts, end, end + 1, limit)
        soft = end + 6 > len(data) or _is_ordinary(data, end) or step.cause == PADDING
        if len(starts) == 1 and not (tail or soft or not self._lost or self._familiar.sum() > 1):
            return Step(_NOTHING, position, step.resume, step.cause)  # one chance header in a file of rubbish
        return step

    def _walk(self, data: bytes, at: int, limit: int) -> tuple[Integers, int, bool]:
        """Follow the length fields. This is the only loop that runs for every packet."""
        starts: list[int] = []
        add, view, check = starts.append, memoryview(data), self._crc
        stop = min(limit, len(data) - 6)
        for _ in range(MAX_RUN):
            if at >= stop or data[at] > 0x1F:
                break
            length = data[at + 4] << 8 | data[at + 5]
            if not length and data[at : at + 4] == _ZEROS[:4]:
                break
            if check and crc_hqx(view[at : at + length + 7], 0xFFFF) and has_crc(data, at):
                break
            add(at)
            at += length + 7
        if at > len(data):
            return np.array(starts[:-1], np.int64), starts[-1], True
        paused = len(starts) == MAX_RUN or at >= limit
        return np.array(starts, np.int64), at, at < len(data) and not (paused and _size(data, at))

    def _learn(self, data: bytes, starts: Integers, sizes: Integers) -> tuple[Mask, Mask]:
        """Which packets are of a proven kind, and which are oddly long for a kind of fixed size."""
        head = unsigned(as_octets(data), starts, 4)
        kinds, counts = head >> 14, head % COUNTS
        order = np.argsort(kinds.astype(np.uint16), kind="stable")
        kind, size = kinds[order], sizes[order]
        again = kind[1:] == kind[:-1]
        counting = again & (np.diff(counts[order]) == 1) & (kind[1:] > 2)
        self._familiar[kind[1:][counting | (again & (kind[1:] & 3 == 3))]] = True
        if self._crc:
            self._familiar[kinds[(kinds & 0x2000 > 0) & (kinds >> 2 & 0x7FF != IDLE_APID)]] = True
        odd = np.zeros(len(starts), bool)
        odd[order[1:-1]] = again[1:] & again[:-1] & (size[2:] == size[:-2]) & (size[1:-1] > size[2:])
        return self._familiar[kinds], odd & (odd.sum() <= 8 and not self._crc)

    def _remember(self, data: bytes, starts: Integers) -> None:
        octets = as_octets(data)
        head = unsigned(octets, starts, 6)
        kinds = head >> 30
        self._familiar[kinds] = True
        self._last_count[kinds] = (head >> 16) % COUNTS
        self._last_size[kinds] = (head & 0xFFFF) + 7
        timed = starts[kinds & 0x2000 > 0]
        if len(timed) and self._time_offset is not None:
            self._era = self._era_at(data, int(timed[-1]))

    def _era_at(self, data: bytes, at: int) -> bytes:
        at += self._time_offset or 0
        return data[at : at + 2]

    def _is_proven(self, data: bytes, at: int) -> bool:
        return self._crc and has_crc(data, at)

    def _swallowed(self, data: bytes, starts: Integers, ends: Integers, first: int, stop: int) -> int | None:
        """Where packets start that the chain stepped over, shown by counts that it lacks."""
        first -= bool(first and not self._is_proven(data, starts[first - 1]))
        near = starts[max(first - _NEIGHBOURS, 0) : stop + _NEIGHBOURS]
        outer = set(unsigned(as_octets(data), near, 4).tolist())
        boundaries = {*near.tolist(), int(ends[stop - 1])}
        boundary = int(ends[stop - 1])
        for at in self._candidates(data, int(starts[first]) + 1, boundary):
            if at in boundaries or not self._familiar[_signature(data, at)]:
                continue
            *inner, end = _chain(data, at, boundary)
            heads = {int.from_bytes(data[start : start + 4]) for start in inner} - outer
            if end in boundaries and any(head + 1 in outer or head - 1 in outer for head in heads):
                return at
        return None

    def _overrun(self, data: bytes, start: int, end: int, trusted: bool) -> int | None:
        """Where a better reading starts inside one of the last packets before a break."""
        if self._is_proven(data, start):
            return None
        for at in self._candidates(data, start + 1, end):
            if self._evidence(data, at) >= (_TO_OVERRULE if trusted else _ENOUGH + _ORDINARY):
                reach = _chain(data, at, end)[-1]
                if reach > end or (not trusted and (reach < end or not _is_ordinary(data, start))):
                    return at
        return None

    def _credible(
        self, data: bytes, starts: Integers, ends: Integers, trusted: Mask, before: int
    ) -> tuple[Integers, int]:
        """The packets that end by `before`, less the unlikely ones that lead up to the damage."""
        keep = int(np.searchsorted(ends, before, "right"))
        while keep and not (trusted[keep - 1] or any(_is_ordinary(data, a[keep - 1]) for a in (starts, ends))):
            keep -= 1
        return starts[:keep], int(starts[keep]) if keep < len(starts) else before

    def _cut(self, data: bytes, starts: Integers, ends: Integers, trusted: Mask, rival: int) -> Step:
        kept, end = self._credible(data, starts, ends, trusted, rival)
        self._remember(data, kept)
        real = self._familiar[_signature(data, end)]
        cause = PADDING if is_padding(data, end, rival) else CUT_SHORT if real else "octets that are no packet"
        return Step(kept, end, rival, cause)

    def _skip(self, data: bytes, starts: Integers, end: int, search_from: int, limit: int) -> Step:
        """Look for the next packet after damage that begins at `end`."""
        resume, self._lost = max(limit, end), True
        for tried, at in enumerate(self._candidates(data, search_from, limit), 1):
            if self._evidence(data, at) >= _ENOUGH + math.log2(tried):
                resume, self._lost = at, False
                break
        size = _size(data, end)
        if is_padding(data, end, resume):
            cause = PADDING
        elif end + 6 > len(data) and data[end] < 0x20:
            cause = "a cut-off tail: too short for a packet header"
        elif not size or not (_is_ordinary(data, end) or self._familiar[_signature(data, end)]):
            cause = "octets that are no packet"
        elif end + size > len(data) == resume:
            cause = f"a cut-off tail: the packet needs {size} octets, {len(data) - end} remain"
        else:
            cause = "a wrong CRC" if self._is_proven(data, end) and end + size <= resume else CUT_SHORT
        return Step(starts, end, resume, cause)

    def _candidates(self, data: bytes, start: int, stop: int) -> Iterator[int]:
        """Positions worth weighing. Far from the damage, a stranger must be followed by another header."""
        octets, width = as_octets(data), _NEARBY
        stop = min(stop, len(data) - 6)
        while start < stop:
            end = min(start + width, stop)
            head = [octets[start + index : end + index] for index in range(3)]
            at = np.flatnonzero((head[0] < 0x20) & (head[0] | head[1] | head[2] > 0)) + start
            kinds = unsigned(octets, at, 3) >> 6
            likely = (kinds < 0x4000) & (kinds & 3 == 3)
            if width > _NEARBY:
                after = at + unsigned(octets, at + 4, 2) + 7
                likely &= (after == len(data)) | (unsigned(octets, after, 3) & 0xF000C0 == 0xC0)
            yield from at[likely | self._familiar[kinds]].tolist()
            start, width = end, min(width * 8, 1 << 20)

    def _evidence(self, data: bytes, at: int) -> int:
        bits = 0
        seen: dict[int, tuple[int, int]] = {}
        for index in range(_CHAIN):
            size = _size(data, at)
            if not size or at + size > len(data):
                return bits + (_AT_END if index and at == len(data) else 0)
            kind, count = _signature(data, at), _count(data, at)
            if self._is_proven(data, at):
                if crc_hqx(data[at : at + size], 0xFFFF):
                    return bits
                bits += _GOOD_CRC
            if self._familiar[kind] or (kind in seen and kind > 2):
                last_count, last_size = seen.get(kind) or (self._last_count[kind], self._last_size[kind])
                ahead = (count - last_count) % COUNTS if last_count >= 0 else 0
                bits += _FAMILIAR + (_NEXT_COUNT if ahead == 1 else _NEAR_COUNT if 1 < ahead < 64 else 0)
                bits += _SAME_SIZE if size == last_size else 0
            elif _is_ordinary(data, at):
                bits += _ORDINARY
            else:
                return bits
            bits += _SAME_ERA if any(self._era) and self._era_at(data, at) == self._era else 0
            seen[kind] = count, size
            at += size
        return bits
