"""Cutting records out of a stream, where there is no looking ahead.

Records that plainly follow one another are given at once. Anything else waits for more to judge it by, and then goes to
the framer that a file would get.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from enum import Enum, auto
from time import monotonic

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, MAX_SIZE
from dds_server.formats.ccsds.transferframes import MARKER, Layout
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.acquaintance import CERTAIN, TO_OVERRULE
from dds_server.formats.framing.chance import are_usual
from dds_server.formats.framing.chunks import Framer, Reject, Slices
from dds_server.formats.framing.datagrams import units_in
from dds_server.formats.framing.framelayout import Finding, find_under
from dds_server.formats.framing.framesearch import LONGEST_SURROUNDINGS
from dds_server.formats.framing.pacing import Pace
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.peeking import kind_at, size_at
from dds_server.formats.framing.resuming import RUBBISH
from dds_server.formats.framing.transferframes import Recording
from dds_server.formats.framing.walking import walk

MAX_IN_DOUBT = 256 << 10
"""So many octets are judged without waiting any longer."""

_LONGEST_RECORD = MAX_SIZE + 1024
_PLACES_TRIED = 128
_IN_A_ROW = 3
_TO_LOCK = 16
"""So many frames are kept while it is not known where they lie, since their packets may yet show that."""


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

    def cut(self, more: bytes, urge: Urge) -> Slices:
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

    def _frame(self, data: bytes) -> tuple[Slices, list[tuple[int, int, str]]]:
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
        return Slices(data, np.concatenate(starts), np.concatenate(lengths), self.offset), damage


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

    def _frame(self, data: bytes) -> tuple[Slices, list[tuple[int, int, str]]]:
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


def is_wholly(finding: Finding, data: bytes) -> bool:
    """Whether these octets are such frames from first to last, and more than their size speaks for that.

    One idle frame passes under a wrong randomiser too often.
    """
    has_evidence = finding.yields or finding.has_pointers or finding.is_checked or finding.is_regular
    return bool(has_evidence) and not finding.is_refuted and bool(units_in(data, finding.recording))


def whole_units(layout: Layout, data: bytes) -> Recording | None:
    """How these octets are frames from first to last, if they are."""
    found = find_under(layout, data)
    return found.recording if found and is_wholly(found, data) else None


class FrameCutter(Cutter):
    """It learns from the stream which spacecraft it is and how its frames lie, as an ingest does from a file."""

    def __init__(self, reject: Reject, layout: Layout, clock: Callable[[], float] = monotonic) -> None:
        super().__init__(reject)
        self._pace = Pace(clock)
        self._layout = layout
        self._is_proven = self._is_closing = False
        self.recording: Recording | None = None

    def cut(self, more: bytes, urge: Urge) -> Slices:
        self._is_closing = urge == Urge.CLOSED
        return super().cut(more, urge)

    def _framer(self, data: bytes) -> Framer | None:
        is_plain = self.recording is not None and self._plain(data) == (len(data), True)
        if not is_plain and not (self.recording and self._is_proven and _has_frames(self.recording, data)):
            self._lock(data)
        return self.recording.framer() if self.recording else None

    def _lock(self, data: bytes) -> None:
        """Frames that open a stream are believed at once, until there is a better reading. Others need proof."""
        found = find_under(self._layout, data, may_search=self._is_closing or self._pace.allows())
        if not found:
            return
        opens_it = not self.recording and not self.offset and (self._is_closing or is_wholly(found, data))
        has_markers = found.recording.marked and data.count(MARKER) > 1
        if found.is_proven or found.is_regular or has_markers or opens_it or (found.is_checked and not self.recording):
            self.recording, self._is_proven = found.recording, found.is_proven

    def _plain(self, data: bytes) -> tuple[int, bool]:
        if not self.recording:
            return 0, not data
        if self.recording.varies:
            return _plain_by_lengths(self.recording, data)
        stride = self.recording.stride
        begun = int(np.logical_and.accumulate(self.recording.begin(data, np.arange(0, len(data), stride))).sum())
        if begun * stride >= len(data):
            return len(data) - len(data) % stride, True
        return max(begun - 1, 0) * stride, False

    def _may_go_on(self, data: bytes) -> bool:
        if not self.recording or not self._is_proven:
            return len(data) < _TO_LOCK * (self._layout.length + len(MARKER) + LONGEST_SURROUNDINGS)
        return len(data) < max(self.recording.stride, self.recording.measure(data, 0))


def _has_frames(recording: Recording, data: bytes) -> bool:
    """A few stray frames of another spacecraft are no reason to look for it."""
    if len(data) < 8 * recording.stride:
        return True
    starts = np.flatnonzero(recording.begin(data, np.arange(len(data))))
    return bool(len(starts) if recording.varies else recording.begin(data, starts + recording.stride).any())


def _plain_by_lengths(recording: Recording, data: bytes) -> tuple[int, bool]:
    last = end = 0
    while (length := recording.measure(data, end)) and end + length <= len(data):
        last, end = end, end + length
    is_sure = end == len(data) or length > 0
    return end if is_sure else last, is_sure
