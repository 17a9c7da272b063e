"""Framing of bare space packets.

A space packet has no marker, and one position in eight of random octets reads as a header. So a chain of
length fields is believed while it holds, and where it breaks, other readings are weighed by how unlikely
they are to be chance: a familiar APID, the next sequence count, a good CRC.
"""

import math
import re
from binascii import crc_hqx
from collections.abc import Callable, Collection, Iterator

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID, MAX_SIZE
from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing.chunks import CUT_OFF, CUT_SHORT, MAX_RUN, PADDING, Step, is_padding

# Evidence, in bits.
_ORDINARY, _AKIN, _FAMILIAR = 6, 8, 16
_NEXT_COUNT, _NEAR_COUNT, _SAME_SIZE = 14, 8, 8
_GOOD_CRC, _AT_END = 16, 16
_ENOUGH = 17  # for the first candidate; each doubling of their number adds a bit
_TO_OVERRULE = 30  # against a packet that the chain had accepted
_CERTAIN = 80
_CHAIN = 8
_NEARBY = 4096
_NEIGHBOURS = 256
_NOTHING = np.empty(0, np.int64)
_ZEROS = bytes(6)
_NOT_ZERO = re.compile(b"[^\0]")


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


def crc_expected(apids: bool | Collection[int]) -> Callable[[bytes, int], bool]:
    """`has_crc` for a mission in which all, none or only these APIDs have one."""
    if apids is True:
        return has_crc
    return lambda data, at: has_crc(data, at) and (data[at] << 8 | data[at + 1]) & 0x7FF in (apids or ())


def _ends_in_fill(data: bytes, at: int) -> bool:
    after = at + _size(data, at)
    return _is_ordinary(data, at) and at < after <= len(data) and not any(data[after : after + 1])


def _chain(data: bytes, at: int, boundary: int) -> list[int]:
    """The starts of the packets from here to the boundary, then where the last of them ends."""
    chain = [at]
    while at < boundary and (size := _size(data, at)) and at + size <= len(data):
        at += size
        chain.append(at)
    return chain


def _of_one_size(data: bytes, at: int, limit: int) -> Integers:
    """The same chain that a walk would find, for as long as the packets keep the size of the first."""
    size = _size(data, at)
    if size <= 7 or _size(data, at + size) != size or _size(data, at + (_NEARBY - 1) * size) != size:
        return _NOTHING
    starts = np.arange(at, min(limit, len(data) - size + 1, at + MAX_RUN * size), size)
    alike = unsigned(as_octets(data), starts, 6) & 0xE0000000FFFF == size - 7
    return starts[: len(starts) if alike.all() else int(alike.argmin())]


class PacketFramer:
    margin = (_CHAIN + 4) * MAX_SIZE

    def __init__(self, crc: bool | Collection[int], time_offset: int | None) -> None:
        self._crc = bool(crc)
        self._has_crc = crc_expected(crc)
        self._checked = np.isin(np.arange(IDLE_APID + 1), list(range(IDLE_APID) if crc is True else crc or ()))
        self._telling = {HEADER_SIZE, time_offset or HEADER_SIZE}
        self._familiar = np.zeros(1 << 18, bool)
        self._last_count = np.full(1 << 15, -COUNTS, np.int64)
        self._last_size = np.zeros(1 << 15, np.int64)
        self._style: dict[int, int] = {}
        self._lost = False
        self._looked_ahead = False

    def step(self, data: bytes, position: int, limit: int) -> Step:
        if self._lost:
            return self._skip(data, _NOTHING, position, position, limit)
        starts, end, broken = self._walk(data, position, limit)
        if broken and (fill := self._first_fill(data, starts)):
            starts, end = starts[:fill], int(starts[fill])
        if broken and not self._looked_ahead:
            self._look_ahead(data, position, limit)
        ends = np.append(starts[1:], end)[: len(starts)]
        trusted, odd_sized = self._learn(data, starts, ends - starts)
        tail = int(np.flatnonzero(trusted).max(initial=-1)) + 1 if broken else len(starts)
        doubtful = (~trusted | odd_sized)[:tail]
        for first, stop in np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2):
            if rival := self._swallowed(data, starts, ends, first, stop):
                return self._cut(data, starts, ends, rival)
        self._remember(data, starts[:tail])
        if not broken:
            return Step(starts, end, end)
        for index in range(max(tail - 1, 0), len(starts)):
            if rival := self._overrun(data, int(starts[index]), int(ends[index]), bool(trusted[index])):
                return self._cut(data, starts, ends, rival)
        starts, end = self._credible(data, starts, ends, end)
        self._remember(data, starts[tail:])
        step = self._skip(data, starts, end, end + 1, limit)
        soft = end + 6 > len(data) or _is_ordinary(data, end) or step.cause == PADDING
        if len(starts) == 1 and not (tail or soft or not self._lost or self._familiar.sum() > 1):
            return Step(_NOTHING, position, step.resume, step.cause)  # one chance header in a file of rubbish
        return step

    def _first_fill(self, data: bytes, starts: Integers) -> int | None:
        """A few zeros and the start of the next packet read as a header of APID 0, and the walk follows that."""
        octets = as_octets(data)
        for index in np.flatnonzero((octets[starts] == 0) & (octets[starts + 2] < 0xC0))[:1].tolist():
            end = int(starts[index])
            found = self._after_fill(data, end, end + HEADER_SIZE)
            is_known = self._familiar[_signature(data, end)]
            if (
                index
                and found
                and not is_known
                and _is_ordinary(data, starts[index - 1])
                and self._fills_again(data, found)
            ):
                return int(index)
        return None

    def _fills_again(self, data: bytes, at: int) -> bool:
        end = at + _size(data, at)
        return is_padding(data, end, min(end + 64, len(data))) or self._after_fill(data, end, len(data)) is not None

    def _walk(self, data: bytes, at: int, limit: int) -> tuple[Integers, int, bool]:
        """Follow the length fields. This is the only loop that runs for every packet."""
        if not self._crc and len(regular := _of_one_size(data, at, limit)) >= _NEARBY:
            end = int(regular[-1]) + _size(data, at)
            return regular, end, end < len(data) and not _size(data, end)
        starts: list[int] = []
        add, view, check = starts.append, memoryview(data), self._crc
        stop = min(limit, len(data) - 6)
        for _ in range(MAX_RUN):
            if at >= stop or data[at] > 0x1F:
                break
            length = data[at + 4] << 8 | data[at + 5]
            if not length and data[at : at + 4] == _ZEROS[:4]:
                break
            if check and crc_hqx(view[at : at + length + 7], 0xFFFF) and self._has_crc(data, at):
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
            self._familiar[
                kinds[(kinds & 0x2000 > 0) & (kinds >> 2 & 0x7FF != IDLE_APID) & self._checked[kinds >> 2 & 0x7FF]]
            ] = True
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
        if len(timed):
            self._take_style(data, int(timed[-1]))

    def _take_style(self, data: bytes, at: int) -> None:
        self._style = {offset: data[at + offset] for offset in self._telling if at + offset < len(data)}

    def _is_akin(self, data: bytes, at: int) -> bool:
        """Telemetry whose secondary header starts like the last good one's, or is of the same era."""
        alike = any(
            value and data[at + offset : at + offset + 1] == bytes([value]) for offset, value in self._style.items()
        )
        return data[at] >> 3 == 1 and alike

    def _is_proven(self, data: bytes, at: int) -> bool:
        return self._crc and self._has_crc(data, at)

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
            follows = 0 < (_count(data, at) - self._last_count[_signature(data, at)]) % COUNTS <= _CHAIN and heads
            if follows or any(head + 1 in outer or head - 1 in outer for head in heads):
                holder = int(starts[np.searchsorted(starts, at) - 1])
                enough = _TO_OVERRULE if self._is_stranger(data, holder) else _CERTAIN
                is_unproven = not self._is_proven(data, holder)
                if end in boundaries or (is_unproven and self._evidence(data, at) >= enough):
                    return at
        return None

    def _overrun(self, data: bytes, start: int, end: int, trusted: bool) -> int | None:
        """Where a better reading starts inside one of the last packets before a break."""
        if self._is_proven(data, start):
            return None
        for at in self._candidates(data, start + 1, end):
            akin = self._is_akin(data, at) and (
                _is_ordinary(data, at) or not trusted or at + _size(data, at) == len(data)
            )
            enough = _TO_OVERRULE if trusted else _FAMILIAR + _AKIN
            if (akin or self._familiar[_signature(data, at)]) and self._evidence(data, at) >= enough:
                reach = _chain(data, at, end)[-1]
                is_better = reach > end or (not trusted and (reach < end or not _is_ordinary(data, start)))
                is_better |= reach < end and self._evidence(data, at) >= _CERTAIN  # rubbish may have a known APID
                if is_better and not self._hides_packets(data, at):
                    return at
        return None

    def _hides_packets(self, data: bytes, at: int) -> bool:
        """A new kind's length may lead to real packets by chance. The ones that it steps over give it away."""
        if self._familiar[_signature(data, at)] or self._is_proven(data, at):
            return False
        inside = self._candidates(data, at + 1, at + _size(data, at))
        return any(self._familiar[_signature(data, one)] and self._evidence(data, one) >= _CERTAIN for one in inside)

    def _credible(self, data: bytes, starts: Integers, ends: Integers, before: int) -> tuple[Integers, int]:
        """The packets that end by `before`, less the unlikely ones that lead up to the damage."""
        keep = int(np.searchsorted(ends, before, "right"))
        while keep and self._is_stranger(data, starts[keep - 1]):
            if _is_ordinary(data, starts[keep - 1]) or _is_ordinary(data, ends[keep - 1]):
                break
            keep -= 1
        return starts[:keep], int(starts[keep]) if keep < len(starts) else before

    def _cut(self, data: bytes, starts: Integers, ends: Integers, rival: int) -> Step:
        kept, end = self._credible(data, starts, ends, rival)
        self._remember(data, kept)
        real = self._familiar[_signature(data, end)]
        cause = PADDING if is_padding(data, end, rival) else CUT_SHORT if real else "octets that are no packet"
        return Step(kept, end, rival, cause)

    def _skip(self, data: bytes, starts: Integers, end: int, search_from: int, limit: int) -> Step:
        """Look for the next packet after damage that begins at `end`."""
        found = self._after_fill(data, end, limit) or self._search(data, search_from, limit, _ENOUGH)
        resume, self._lost = max(limit, end) if found is None else found, found is None
        size = _size(data, end)
        if is_padding(data, end, resume):
            cause = PADDING
        elif end + 6 > len(data) and data[end] < 0x20:
            cause = f"{CUT_OFF}: too short for a packet header"
        elif not size or not (_is_ordinary(data, end) or self._familiar[_signature(data, end)]):
            cause = "octets that are no packet"
        elif end + size > len(data) == resume:
            cause = f"{CUT_OFF}: the packet needs {size} octets, {len(data) - end} remain"
        else:
            cause = "a wrong CRC" if self._is_proven(data, end) and end + size <= resume else CUT_SHORT
        return Step(starts, end, resume, cause)

    def _after_fill(self, data: bytes, end: int, limit: int) -> int | None:
        """A packet that lies exactly between runs of zeros is good, whatever its APID. It may start with zeros."""
        first = _NOT_ZERO.search(data, end, limit)
        for at in range(first.start(), max(first.start() - 3, end), -1) if first else ():
            if _ends_in_fill(data, at) and not (
                self._is_proven(data, at) and crc_hqx(data[at : at + _size(data, at)], 0xFFFF)
            ):
                return at
        return None

    def _is_stranger(self, data: bytes, at: int) -> bool:
        """Whether nothing in the packet itself speaks for it."""
        return not (self._familiar[_signature(data, at)] or self._is_akin(data, at) or self._is_proven(data, at))

    def _search(self, data: bytes, start: int, stop: int, enough: int) -> int | None:
        """A stranger's length may lead to real packets by chance, so it gives way to any packet inside it."""
        stranger, reach = None, stop
        for tried, at in enumerate(self._candidates(data, start, stop), 1):
            if at >= reach:
                break
            if self._evidence(data, at) < enough + math.log2(tried):
                continue
            if not self._is_stranger(data, at) and not self._hides_packets(data, at):
                return at
            if tried <= _CHAIN or not self._familiar.any():
                stranger, reach = at, at + _size(data, at)
        return stranger

    def _look_ahead(self, data: bytes, start: int, limit: int) -> None:
        """Damage early in a file comes before much is familiar, so learn from a sound stretch after it."""
        self._looked_ahead = True
        at = self._search(data, start, min(limit, start + (1 << 20)), _CERTAIN)
        if at is not None:
            starts, end, _ = self._walk(data, at, limit)
            trusted, _ = self._learn(data, starts, np.diff(starts, append=end))
            if trusted.any() and not self._style:
                self._take_style(data, int(starts[trusted][0]))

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
            for offset, value in self._style.items():
                likely |= (kinds >> 13 == 1) & (unsigned(octets, at + offset, 1) == value) & (value > 0)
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
            elif _is_ordinary(data, at) or not self._is_stranger(data, at):
                bits += _ORDINARY
            else:
                return bits
            bits += _AKIN if self._is_akin(data, at) else 0
            seen[kind] = count, size
            at += size
        return bits
