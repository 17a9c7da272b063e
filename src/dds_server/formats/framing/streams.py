"""Cutting records out of a stream, where there is no looking ahead.

Records that plainly follow one another are given at once. Anything else waits for more to judge it by, and then goes to
the framer that a file would get.
"""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from enum import Enum, auto
from itertools import islice, pairwise

import numpy as np

from dds_server.formats.ccsds.reassembly import Reassembler
from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, MAX_SIZE
from dds_server.formats.ccsds.transferframes import MARKER, MAX_CHECK_SYMBOLS, Layout
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.acquaintance import CERTAIN, TO_OVERRULE
from dds_server.formats.framing.chance import are_usual
from dds_server.formats.framing.chunks import Framer, Frames, Reject
from dds_server.formats.framing.framelayout import recording_under
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.peeking import kind_at, size_at
from dds_server.formats.framing.resuming import RUBBISH
from dds_server.formats.framing.transferframes import Recording, TransferFramer
from dds_server.formats.framing.walking import walk

MAX_IN_DOUBT = 256 << 10
"""So many octets are judged without waiting any longer."""

_LONGEST_RECORD = MAX_SIZE + 1024
_PLACES_TRIED = 128
_IN_A_ROW = 3
_TO_LOCK = 4
"""So many frames in a row show where they lie in a stream that was joined in the middle."""


class Urge(Enum):
    """How much longer the stream can be waited for."""

    NONE = auto()
    OVERDUE = auto()
    """Records that are in doubt have waited long enough."""
    SILENT = auto()
    """Nothing has come for a while, so rubbish will not turn out to end in the start of a record."""
    CLOSED = auto()


class Cutter(ABC):
    def __init__(self, reject: Reject) -> None:
        self._reject = reject
        self._rest = b""
        self.offset = 0
        """Of the first octet that is neither given nor rejected."""
        self.in_doubt = False

    @abstractmethod
    def _plain(self, data: bytes) -> tuple[int, bool]:
        """Where the records that need no judging end, and whether what follows is surely the start of another."""

    @abstractmethod
    def _may_go_on(self, data: bytes) -> bool:
        """Whether more octets could make records of all these."""

    @abstractmethod
    def _framer(self, data: bytes) -> Framer | None:
        """None if nothing in these octets can be a record."""

    def _plain_at_last(self, data: bytes, plain: int) -> int:
        """Where the records end that have waited long enough, if nothing is wrong with what follows them."""
        return plain

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """Whether there is anything to judge in octets that are in doubt."""
        return True

    def cut(self, more: bytes, urge: Urge) -> Frames:
        data = self._rest + more
        plain, is_sure = self._plain(data)
        is_pressed = urge != Urge.NONE or len(data) - plain > MAX_IN_DOUBT
        is_judged = urge == Urge.CLOSED or (is_pressed and not is_sure and self._is_plainly_wrong(data[plain:]))
        if is_pressed and not is_judged:
            plain = self._plain_at_last(data, plain)
        found, damage = self._frame(data if is_judged else data[:plain])
        used = plain
        if is_judged:
            good = int(found.starts[-1] + found.lengths[-1]) if len(found.starts) else 0
            used = len(data) if urge == Urge.CLOSED else self._given_up(data, good, urge)
        for start, end, cause in damage:
            if start < used:
                self._reject(self.offset + start, memoryview(data)[start : min(end, used)], cause)
        self._rest, self.offset = data[used:], self.offset + used
        self.in_doubt = bool(self._rest) and not is_sure
        return found

    def _given_up(self, data: bytes, good: int, urge: Urge) -> int:
        """How far the octets after the last good record are rejected now."""
        if urge == Urge.SILENT and not self._may_go_on(data[good:]):
            return len(data)
        return max(good, len(data) - _LONGEST_RECORD)

    def _frame(self, data: bytes) -> tuple[Frames, list[tuple[int, int, str]]]:
        starts, lengths = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        framer = self._framer(data) if data else None
        position, damage = 0, [] if framer or not data else [(0, len(data), "octets in which no frame is found")]
        while framer and position < len(data):
            step = framer.step(data, position, len(data))
            starts.append(step.starts)
            lengths.append(np.diff(step.starts, append=step.end))
            if step.resume > step.end:
                damage.append((step.end, step.resume, step.cause))
            position = step.resume
        return Frames(data, np.concatenate(starts), np.concatenate(lengths), self.offset), damage


class PacketCutter(Cutter):
    def __init__(self, reject: Reject, crc: Collection[int], time_offset: int | None) -> None:
        super().__init__(reject)
        self._packets = PacketFramer(crc, time_offset)

    def _framer(self, data: bytes) -> Framer:
        self._packets.start_again()
        return self._packets

    def _plain(self, data: bytes) -> tuple[int, bool]:
        known, last_familiar, end = self._packets.known, 0, 0
        while end < len(data):
            found = walk(data, end, len(data), None)
            end = found.end
            if end == len(data):
                break
            last_familiar = int(found.starts[known.learn_kinds(data, found.starts)].max(initial=last_familiar))
            if found.broken:
                is_sure = end + size_at(data, end) > len(data) and known.is_familiar(data, end)
                return end if is_sure else last_familiar, is_sure
        return end, True

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """A packet that is still coming may hold copies of others. Only new ones show that its header was rubbish."""
        candidates = self._packets.known.candidates(data, 1, len(data))
        return len(data) > MAX_IN_DOUBT or not self._may_go_on(data) or any(self._is_new(data, at) for at in candidates)

    def _is_new(self, data: bytes, at: int) -> bool:
        known = self._packets.known
        if known.is_familiar(data, at):
            return known.count_goes_on(data, at, COUNTS // 2) and known.evidence(data, at) >= TO_OVERRULE
        return known.evidence(data, at) >= (TO_OVERRULE if known.is_checked(data, at) else CERTAIN)

    def _frame(self, data: bytes) -> tuple[Frames, list[tuple[int, int, str]]]:
        """Noise is judged again and again as it grows, and sooner or later a chance header ends just where it does."""
        known = self._packets.known
        kinds_before = known.kinds()
        found, damage = super()._frame(data)
        if not damage:
            return found, damage
        starts, ends = found.starts, found.starts + found.lengths
        is_alone = (starts != np.append(0, ends[:-1])) & (ends != np.append(starts[1:], -1))
        chance = [
            index
            for index in np.flatnonzero(is_alone).tolist()
            if not (kinds_before[kind_at(data, starts[index])] or known.is_checked(data, starts[index]))
        ]
        for index in chance:
            known.forget(data, starts[index])
            damage.append((int(starts[index]), int(ends[index]), RUBBISH))
        return found.only(~np.isin(np.arange(len(starts)), chance)), sorted(damage)

    def _may_go_on(self, data: bytes) -> bool:
        end = walk(data, 0, len(data), None).end
        return (
            end == len(data)
            or end + size_at(data, end) > len(data)
            or (end + HEADER_SIZE > len(data) and data[end] < 0x20)
        )


class MeasuredCutter(Cutter):
    """For records whose first `header_size` octets give their length. A `distinctive` header is no matter of chance."""

    def __init__(
        self, reject: Reject, framer: Framer, measure: Callable[[bytes, int], int], header_size: int, distinctive: bool
    ) -> None:
        super().__init__(reject)
        self._records = framer
        self._measure = measure
        self._header_size = header_size
        self._distinctive = distinctive

    def _framer(self, data: bytes) -> Framer:
        return self._records

    def _chain(self, data: bytes) -> tuple[int, int]:
        """The start and end of the last whole record."""
        last = end = 0
        while (length := self._measure(data, end)) and end + length <= len(data):
            last, end = end, end + length
        return last, end

    def _plain(self, data: bytes) -> tuple[int, bool]:
        last, end = self._chain(data)
        is_sure = end == len(data) or (self._distinctive and self._measure(data, end) > 0)
        return end if is_sure else last, is_sure

    def _plain_at_last(self, data: bytes, plain: int) -> int:
        return self._chain(data)[1]

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """Inside a record that is still coming, only several that lie end to end up to the last octet show that."""
        if self._distinctive or len(data) > MAX_IN_DOUBT or not self._may_go_on(data):
            return True
        heads = unsigned(as_octets(data), np.arange(len(data)) + self._header_size - HEADER_SIZE, HEADER_SIZE)
        in_a_row = {len(data): 0}
        for at in np.flatnonzero(are_usual(heads))[::-1].tolist():
            if at and (length := self._measure(data, at)) and at + length in in_a_row:
                in_a_row[at] = in_a_row[at + length] + 1
        return max(in_a_row.values()) >= _IN_A_ROW

    def _may_go_on(self, data: bytes) -> bool:
        end = self._chain(data)[1]
        return end + self._header_size > len(data) or self._measure(data, end) > 0


def whole_units(layout: Layout, data: bytes) -> Recording | None:
    """How these octets are sound frames from first to last, if they are."""
    found = recording_under(layout, data, None)
    if found and found.marked and 0 < len(data) - found.stride <= MAX_CHECK_SYMBOLS and data.count(MARKER) == 1:
        found = replace(found, stride=len(data)) if (len(data) - found.stride) % 32 == 0 else None
    if not found or len(data) % found.stride:
        return None
    faults, units = [], np.arange(0, len(data), found.stride)
    Reassembler(layout, found.aos, lambda *fault: faults.append(fault)).take(
        found.frames(as_octets(data), units), units
    )
    return None if faults else found


class FrameCutter(Cutter):
    """It learns from the stream itself which spacecraft it is, and how the frames are coded."""

    def __init__(self, reject: Reject, layout: Layout) -> None:
        super().__init__(reject)
        self._layout = layout
        self.recording: Recording | None = None

    def _framer(self, data: bytes) -> Framer | None:
        if not self.recording or not self._has_frames(self.recording, data):
            at_the_start = None if self.offset else whole_units(self._layout, data)
            self.recording = self._lock(data) or self.recording or at_the_start
        return TransferFramer(self.recording) if self.recording else None

    def _has_frames(self, recording: Recording, data: bytes) -> bool:
        """A few stray frames of another spacecraft are no reason to look for it."""
        if self._between_markers(data) not in (None, recording.stride):
            return False
        if len(data) < 8 * recording.stride or recording.begin(data, np.zeros(1, np.int64))[0]:
            return True
        places = np.arange(len(data))
        return bool(recording.begin(data, places[recording.begin(data, places)] + recording.stride).any())

    def _between_markers(self, data: bytes) -> int | None:
        """The usual distance, of those that a frame and its check symbols could fill."""
        starts = [found.start() for found in islice(re.finditer(re.escape(MARKER), data), 16)]
        spare = (later - one - len(MARKER) - self._layout.length for one, later in pairwise(starts))
        usual = Counter(size for size in spare if 0 <= size <= MAX_CHECK_SYMBOLS and size % 16 == 0).most_common(1)
        return len(MARKER) + self._layout.length + usual[0][0] if usual else None

    def _lock(self, data: bytes) -> Recording | None:
        """By two markers, or by headers that recur and count, and whose pointers lead from packet to packet."""
        length = self._layout.length
        if stride := self._between_markers(data):
            marked = recording_under(self._layout, data[data.find(MARKER) :][: len(MARKER) + length], None)
            return marked and replace(marked, stride=stride)
        heads = unsigned(as_octets(data), np.arange(len(data)), 5)
        places = np.arange(max(len(data) - _TO_LOCK * length + 1, 0))
        for later in range(length, _TO_LOCK * length, length):
            here, there = heads[places], heads[places + later]
            places = places[(here >> 30 == there >> 30) & (here != there)]
        for start in places[:_PLACES_TRIED].tolist():
            units = data[start : start + _TO_LOCK * length]
            recording = recording_under(self._layout, units, None)
            if recording and TransferFramer(recording).locks(data, start) and whole_units(self._layout, units):
                return recording
        return None

    def _plain(self, data: bytes) -> tuple[int, bool]:
        if not self.recording:
            return 0, not data
        stride = self.recording.stride
        begun = int(np.logical_and.accumulate(self.recording.begin(data, np.arange(0, len(data), stride))).sum())
        if begun * stride >= len(data):
            return len(data) - len(data) % stride, True
        return max(begun - 1, 0) * stride, False

    def _may_go_on(self, data: bytes) -> bool:
        if not self.recording:
            return len(data) < (_TO_LOCK + 1) * (self._layout.length + len(MARKER) + MAX_CHECK_SYMBOLS)
        return len(data) < self.recording.stride
