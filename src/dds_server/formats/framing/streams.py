"""Cutting records out of a stream, where there is no looking ahead.

Records that plainly follow one another are given at once. Anything else waits for more to judge it by, and then goes to
the framer that a file would get.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from enum import Enum, auto
from time import monotonic

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, MAX_FIRST_OCTET, MAX_SIZE
from dds_server.formats.ccsds.transferframes import MARKER, Layout
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.acquaintance import CERTAIN, TO_OVERRULE
from dds_server.formats.framing.chance import are_usual
from dds_server.formats.framing.chunks import Framer, Reject, Slices, last_whole_record
from dds_server.formats.framing.datagrams import units_in
from dds_server.formats.framing.framelayout import find_under
from dds_server.formats.framing.framesearch import LONGEST_SURROUNDINGS
from dds_server.formats.framing.frametrial import Finding
from dds_server.formats.framing.pacing import Pace
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.peeking import kind_at, size_at
from dds_server.formats.framing.resuming import RUBBISH
from dds_server.formats.framing.transferframes import Recording
from dds_server.formats.framing.walking import walk

MAX_IN_DOUBT = 256 << 10
"""So many octets are judged without waiting any longer."""

_LONGEST_RECORD = MAX_SIZE + 1024
_IN_A_ROW = 3
_TO_LOSE_LOCK = 8
"""It takes the octets of so many frames to show that a stream's own are no longer among them."""
_TO_LOCK = 16
"""So many frames are kept while it is not known where they lie, since their packets may yet show that."""

_Damage = list[tuple[int, int, str]]
"""The start, the end and the cause of each stretch that is no record."""


class Urge(Enum):
    """How much longer the stream can be waited for."""

    NONE = auto()
    OVERDUE = auto()
    """Records that are in doubt have waited long enough."""
    SILENT = auto()
    """Nothing has come for a while, so rubbish will not turn out to end in the start of a record."""
    CLOSED = auto()


class Cutter(ABC):
    """Cuts the records out of a stream that comes in any pieces, and keeps what is unfinished for the next."""

    def __init__(self, reject: Reject) -> None:
        self._reject = reject
        self._rest = b""
        self.offset = 0
        """Where in the stream the first octet lies that is neither given nor rejected."""
        self.in_doubt = False
        """Whether octets are kept that are not surely the start of a record."""

    @abstractmethod
    def _plain(self, data: bytes) -> tuple[int, bool]:
        """Return where the records end that need no judging, and whether what follows surely starts another."""

    @abstractmethod
    def _may_go_on(self, data: bytes) -> bool:
        """Say whether more octets could make records of all these."""

    @abstractmethod
    def _framer(self, data: bytes) -> Framer | None:
        """Return the framer for these octets, or None if nothing in them can be a record."""

    def _plain_at_last(self, data: bytes, plain: int) -> int:
        """Return where the records end that have waited long enough, if nothing is wrong with what follows them."""
        return plain

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """Say whether there is anything to judge in octets that are in doubt."""
        return True

    def cut(self, more: bytes, urge: Urge) -> Slices:
        """Take more octets, and return the records that can be given now."""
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
        self._rest = data[used:]
        self.offset += used
        self.in_doubt = bool(self._rest) and not is_sure
        return found

    def _given_up(self, data: bytes, good: int, urge: Urge) -> int:
        """Return how far the octets after the last good record, which ends at `good`, are rejected now."""
        if urge == Urge.SILENT and not self._may_go_on(data[good:]):
            return len(data)
        return max(good, len(data) - _LONGEST_RECORD)

    def _frame(self, data: bytes) -> tuple[Slices, _Damage]:
        """Frame these octets as if they were a whole file."""
        starts = [np.empty(0, np.int64)]
        lengths = [np.empty(0, np.int64)]
        damage: _Damage = []
        framer = self._framer(data) if data else None
        if data and not framer:
            damage.append((0, len(data), "octets in which no frame is found"))
        position = 0
        while framer and position < len(data):
            step = framer.step(data, position, len(data))
            starts.append(step.starts)
            lengths.append(np.diff(step.starts, append=step.end))
            if step.resume > step.end:
                damage.append((step.end, step.resume, step.cause))
            position = step.resume
        return Slices(data, np.concatenate(starts), np.concatenate(lengths), self.offset), damage


class PacketCutter(Cutter):
    """Cuts bare space packets."""

    def __init__(self, reject: Reject, crc: Collection[int], time_offset: int | None) -> None:
        super().__init__(reject)
        self._packets = PacketFramer(crc, time_offset)

    def _framer(self, data: bytes) -> Framer:
        self._packets.start_again()
        return self._packets

    def _plain(self, data: bytes) -> tuple[int, bool]:
        known = self._packets.known
        last_familiar = 0
        end = 0
        while end < len(data):
            found = walk(data, end, len(data), None)
            end = found.end
            if end == len(data):
                break
            familiar = found.starts[known.learn_kinds(data, found.starts)]
            last_familiar = int(familiar.max(initial=last_familiar))
            if found.broken:
                is_still_coming = end + size_at(data, end) > len(data)
                if is_still_coming and known.is_familiar(data, end):
                    return end, True
                return last_familiar, False
        return end, True

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """Say whether octets in doubt can be no packet that is still coming.

        Such a packet may hold copies of others. Only new ones show that its header was rubbish.
        """
        if len(data) > MAX_IN_DOUBT or not self._may_go_on(data):
            return True
        return any(self._is_new(data, at) for at in self._packets.known.candidates(data, 1, len(data)))

    def _is_new(self, data: bytes, at: int) -> bool:
        """Say whether a packet starts here that is no copy of an earlier one."""
        known = self._packets.known
        if known.is_familiar(data, at):
            return known.count_goes_on(data, at, COUNTS // 2) and known.evidence(data, at) >= TO_OVERRULE
        enough = TO_OVERRULE if known.is_checked(data, at) else CERTAIN
        return known.evidence(data, at) >= enough

    def _frame(self, data: bytes) -> tuple[Slices, _Damage]:
        """Frame these octets, but take a lone packet of a new kind amid damage for rubbish.

        Noise is judged again and again as it grows, and sooner or later a chance header ends just where it does.
        """
        known = self._packets.known
        kinds_before = known.kinds()
        found, damage = super()._frame(data)
        if not damage:
            return found, damage
        starts = found.starts
        ends = found.starts + found.lengths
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
        if end == len(data):
            return True
        ends_in_a_packet = end + size_at(data, end) > len(data)
        ends_in_a_header = end + HEADER_SIZE > len(data) and data[end] <= MAX_FIRST_OCTET
        return ends_in_a_packet or ends_in_a_header


class MeasuredCutter(Cutter):
    """Cuts records whose first `header_size` octets give their length.

    A `distinctive` header is no matter of chance.
    """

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

    def _plain(self, data: bytes) -> tuple[int, bool]:
        return _plain_by_lengths(data, self._measure, self._distinctive)

    def _plain_at_last(self, data: bytes, plain: int) -> int:
        _, end = last_whole_record(data, self._measure)
        return end

    def _is_plainly_wrong(self, data: bytes) -> bool:
        """Say whether octets in doubt can be no record that is still coming.

        Inside such a record, only several others that lie end to end up to the last octet show that.
        """
        if self._distinctive or len(data) > MAX_IN_DOUBT or not self._may_go_on(data):
            return True
        heads = unsigned(as_octets(data), np.arange(len(data)) + self._header_size - HEADER_SIZE, HEADER_SIZE)
        in_a_row = {len(data): 0}  # by place, how many records lead from there to the last octet
        for at in np.flatnonzero(are_usual(heads))[::-1].tolist():
            length = self._measure(data, at)
            if at and length and at + length in in_a_row:
                in_a_row[at] = in_a_row[at + length] + 1
        return max(in_a_row.values()) >= _IN_A_ROW

    def _may_go_on(self, data: bytes) -> bool:
        _, end = last_whole_record(data, self._measure)
        return end + self._header_size > len(data) or self._measure(data, end) > 0


def is_wholly(finding: Finding, data: bytes) -> bool:
    """Say whether these octets are such frames from first to last, and more than their size speaks for that.

    One idle frame passes under a wrong randomiser too often.
    """
    has_evidence = finding.yields or finding.has_pointers or finding.is_checked or finding.is_regular
    return bool(has_evidence) and not finding.is_refuted and bool(units_in(data, finding.recording))


def whole_units(layout: Layout, data: bytes) -> Recording | None:
    """Return how frames lie in these octets, if they fill them from first to last."""
    found = find_under(layout, data)
    return found.recording if found and is_wholly(found, data) else None


class FrameCutter(Cutter):
    """Cuts transfer frames. It learns which spacecraft they are from and how they lie, as an ingest does."""

    def __init__(self, reject: Reject, layout: Layout, clock: Callable[[], float] = monotonic) -> None:
        super().__init__(reject)
        self._pace = Pace(clock)
        self._layout = layout
        self._is_proven = False
        self._is_closing = False
        self.recording: Recording | None = None

    def cut(self, more: bytes, urge: Urge) -> Slices:
        self._is_closing = urge == Urge.CLOSED
        return super().cut(more, urge)

    def _framer(self, data: bytes) -> Framer | None:
        if not self._is_locked_on(data):
            self._lock(data)
        return self.recording.framer() if self.recording else None

    def _is_locked_on(self, data: bytes) -> bool:
        """Say whether the reading that we have will do for these octets."""
        if not self.recording:
            return False
        is_plain = self._plain(data) == (len(data), True)
        return is_plain or (self._is_proven and _has_frames(self.recording, data))

    def _lock(self, data: bytes) -> None:
        """Search these octets for how the frames lie.

        Frames that open a stream are believed at once, until there is a better reading. Others need proof.
        """
        found = find_under(self._layout, data, may_search=self._is_closing or self._pace.allows())
        if not found:
            return
        opens_it = not self.recording and not self.offset and (self._is_closing or is_wholly(found, data))
        has_markers = found.recording.marked and data.count(MARKER) > 1
        is_first_and_checked = found.is_checked and not self.recording
        if found.is_proven or found.is_regular or has_markers or opens_it or is_first_and_checked:
            self.recording = found.recording
            self._is_proven = found.is_proven

    def _plain(self, data: bytes) -> tuple[int, bool]:
        if not self.recording:
            return 0, not data
        if self.recording.varies:
            return _plain_by_lengths(data, self.recording.measure, distinctive=True)
        stride = self.recording.stride
        begins = self.recording.begin(data, np.arange(0, len(data), stride))
        begun = int(np.logical_and.accumulate(begins).sum())  # before the first that is out of step
        if begun * stride >= len(data):
            return len(data) - len(data) % stride, True
        return max(begun - 1, 0) * stride, False

    def _may_go_on(self, data: bytes) -> bool:
        if not self.recording or not self._is_proven:
            return len(data) < _TO_LOCK * (self._layout.length + len(MARKER) + LONGEST_SURROUNDINGS)
        return len(data) < max(self.recording.stride, self.recording.measure(data, 0))


def _has_frames(recording: Recording, data: bytes) -> bool:
    """Say whether these octets have frames of the recording, or are too few to tell.

    A few stray frames of another spacecraft are no reason to look for it.
    """
    if len(data) < _TO_LOSE_LOCK * recording.stride:
        return True
    starts = np.flatnonzero(recording.begin(data, np.arange(len(data))))
    if recording.varies:
        return len(starts) > 0
    return bool(recording.begin(data, starts + recording.stride).any())


def _plain_by_lengths(data: bytes, measure: Callable[[bytes, int], int], distinctive: bool) -> tuple[int, bool]:
    """Do `Cutter._plain` for records that state their length. The last waits unless another surely follows it."""
    last, end = last_whole_record(data, measure)
    if end == len(data) or (distinctive and measure(data, end) > 0):
        return end, True
    return last, False
