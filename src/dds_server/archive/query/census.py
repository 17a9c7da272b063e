"""Which of a parameter database's kinds of packet the archive holds, and from when to when.

A database may tell its kinds apart by any bits, so only the packets can say. A segment never changes, so what it holds
is remembered, and no segment is read that cannot change the answer.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dds_server.archive.ingest.dating.layouts import IndexedOtherwise
from dds_server.archive.query.values import packets_in
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segmentinfo import InMemory, SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot, confirm_damage
from dds_server.config.profile import Packets as PacketLayout
from dds_server.errors import DamagedArchiveError, DdsError
from dds_server.formats.columns import Integers
from dds_server.formats.times import MINUTE
from dds_server.model.records import Records, Rows
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Layout
from dds_server.parameters.periods import NO_PERIOD, Periods

RECENT_PACKETS = 100
RECENT_SPAN = 60 * MINUTE

_NO_SERVICE = 0, 0
_NO_TIMES = np.zeros(0, np.int64)

Services = frozenset[tuple[int, int]]


class UnfinishedError(DdsError):
    """The time for a census has run out. The next one goes on from there."""


@dataclass(frozen=True, slots=True)
class Extent:
    """The times of one kind's packets."""

    first: int
    recent: int
    """Where the last few start: no more than RECENT_PACKETS of one segment, and within RECENT_SPAN."""
    last: int


@dataclass(frozen=True, slots=True)
class _Contents:
    """What is known of one segment."""

    examined: frozenset[Layout] = frozenset()
    found: Mapping[Layout, Extent] = field(default_factory=dict)


_UNREAD = _Contents()


@dataclass
class _Stream:
    """What is known of one APID's segments, by their paths and checksums."""

    segments: dict[tuple[str, int], _Contents] = field(default_factory=dict)
    sets: dict[frozenset[Layout], frozenset[Layout]] = field(default_factory=dict)
    """Each set of examined kinds once, since many segments share it."""
    reading: threading.Lock = field(default_factory=threading.Lock)


class Memory:
    """What censuses have found under one profile and its databases. Threads may share it."""

    def __init__(self, periods: Periods, layout: PacketLayout) -> None:
        self.periods = periods
        self.layout = layout
        self.streams: dict[int, _Stream] = {}

    def is_for(self, periods: Periods, layout: PacketLayout) -> bool:
        """Say whether what it has found holds under these databases and this layout of packets."""
        same_periods = periods.starts == self.periods.starts and periods.in_force == self.periods.in_force
        return same_periods and layout == self.layout


class Census:
    """Looks at some APIDs in one view of the archive. It raises UnfinishedError if it reads for over `patience` s."""

    def __init__(self, view: Snapshot, memory: Memory, apids: Collection[int], patience: float) -> None:
        self._view = view
        self._memory = memory
        self._apids = frozenset(apids).intersection(view.streams())
        self._deadline = time.monotonic() + patience
        self._has_advanced = False
        """Whether it has read a stored segment. Until then it does not give up, so that each census gets further."""
        self._databases = {layout: one for one in memory.periods.databases for layout in one.layouts}
        self._layouts: dict[int, list[Layout]] = defaultdict(list)
        for layout in self._databases:
            for apid in self._apids.intersection(layout.apids):
                self._layouts[apid].append(layout)
        with view.store.database.read() as connection:
            self._indexed_otherwise = IndexedOtherwise(connection, memory.layout)

    def held(self, wanted: Collection[Layout]) -> tuple[set[Layout], set[Layout]]:
        """Find which of these kinds have packets, and which others may have some in a damaged segment.

        To rule one out takes all the segments of its APIDs.
        """
        found: set[Layout] = set()
        unknown: set[Layout] = set()
        for apid, layouts in self._layouts.items():
            sought = {layout for layout in layouts if layout in wanted} - found
            for info in self._segments(apid):
                if not sought:
                    break
                try:
                    found.update(sought.intersection(self._contents(info, sought)))
                except DamagedArchiveError as error:
                    confirm_damage(self._view.store, error)
                    unknown.update(sought.intersection(self._possible_in(info)))
                sought -= found
        return found, unknown - found

    def extent(self, layout: Layout) -> Extent | None:
        """Find a kind's times. It reads inwards from both ends, until no other segment can reach further."""
        segments = [info for apid in self._apids.intersection(layout.apids) for info in self._segments(apid)]
        earliest = self._earliest(layout, segments)
        if earliest is None:
            return None
        latest = self._latest(layout, segments, earliest)
        return Extent(earliest.first, latest.recent, latest.last)

    def _earliest(self, layout: Layout, segments: list[SegmentInfo]) -> Extent | None:
        """Find a kind's times in the segment that has its first packet."""
        earliest: Extent | None = None
        for info in sorted(segments, key=lambda info: info.first_time):
            if earliest and info.first_time >= earliest.first:
                break
            own = self._contents(info, {layout}).get(layout)
            if own and (earliest is None or own.first < earliest.first):
                earliest = own
        return earliest

    def _latest(self, layout: Layout, segments: list[SegmentInfo], known: Extent) -> Extent:
        """Find a kind's times in the segment that has its last packet, given those in any one segment."""
        latest = known
        for info in sorted(segments, key=lambda info: -info.last_time):
            if info.last_time <= latest.last:
                break
            own = self._contents(info, {layout}).get(layout)
            if own and own.last > latest.last:
                latest = own
        return latest

    def _stream(self, apid: int) -> _Stream:
        return self._memory.streams.setdefault(apid, _Stream())

    def _segments(self, apid: int) -> list[SegmentInfo]:
        """List an APID's segments by time, and forget those that are gone."""
        infos = self._view.scan(Selection((apid,))).infos
        known = self._stream(apid).segments
        for gone in set(known).difference(map(_key, infos)):
            known.pop(gone, None)
        return sorted(infos, key=lambda info: info.first_time)

    def _contents(self, info: SegmentInfo, sought: set[Layout]) -> Mapping[Layout, Extent]:
        """Find the kinds in a segment. Those that are sought are left out only if it has none of them."""
        stream = self._stream(info.stream)
        known = stream.segments.get(_key(info), _UNREAD)
        if sought <= known.examined:
            return known.found
        if self._has_advanced and time.monotonic() > self._deadline:
            raise UnfinishedError("the archive is still being searched for its kinds of packet; try again shortly")
        is_stored = not isinstance(info, InMemory)  # a journal's packets make another segment each time
        with stream.reading:
            known = stream.segments.get(_key(info), _UNREAD)  # another thread may have read it meanwhile
            if sought <= known.examined:
                self._has_advanced = True
                return known.found
            more = self._examine(info, sought - known.examined)
            examined = known.examined | more.examined
            known = _Contents(stream.sets.setdefault(examined, examined), {**known.found, **more.found})
            if is_stored:
                stream.segments[_key(info)] = known
                self._has_advanced = True  # not by a damaged segment, which the next census reads again
        return known.found

    def _possible_in(self, info: SegmentInfo) -> list[Layout]:
        """List the kinds of a segment's APID in the databases of its time."""
        in_force = self._memory.periods.between(info.first_time, info.last_time)
        return [layout for layout in self._layouts[info.stream] if self._databases[layout] in in_force]

    def _examine(self, info: SegmentInfo, sought: set[Layout]) -> _Contents:
        """Read the packets that may be of these kinds. They answer for all other kinds of their services too."""
        possible = self._possible_in(info)
        ruled_out = frozenset(self._layouts[info.stream]).difference(possible)
        if sought <= ruled_out:
            return _Contents(ruled_out)
        services = self._services_to_read(info, sought - ruled_out)
        if services is not None:
            possible = [layout for layout in possible if layout.services and services.issuperset(layout.services)]
        firsts: dict[Layout, int] = {}
        lasts: dict[Layout, Integers] = {}
        for records in self._records(info, services):
            for layout, times in self._times_by_kind(records, possible):
                firsts.setdefault(layout, int(times[0]))
                recent = np.append(lasts.get(layout, _NO_TIMES), times[-RECENT_PACKETS:])
                lasts[layout] = recent[-RECENT_PACKETS:]
        found = {layout: _extent(first, lasts[layout]) for layout, first in firsts.items()}
        return _Contents(ruled_out.union(possible), found)

    def _services_to_read(self, info: SegmentInfo, sought: set[Layout]) -> Services | None:
        """List these kinds' types and subtypes. None is all, as where another profile may have written the index."""
        is_stale = len(self._indexed_otherwise.between(info.stream, info.first_arrival, info.last_arrival)) > 0
        if is_stale or not all(layout.services for layout in sought):
            return None
        return frozenset({_NO_SERVICE, *(service for layout in sought for service in layout.services)})

    def _records(self, info: SegmentInfo, services: Services | None) -> Iterator[Records]:
        scan = Scan(self._view.store.segment_dir, [info], Selection((info.stream,)))
        if services is None:
            return scan.records()
        chosen = (_of_services(rows, services) for rows in scan.rows())
        return scan.records(rows for rows in chosen if len(rows))

    def _times_by_kind(self, records: Records, layouts: list[Layout]) -> Iterator[tuple[Layout, Integers]]:
        """Give each kind that some of these packets have, by the database of their time, with their times."""
        periods = self._memory.periods
        packets = packets_in(records, self._memory.layout)
        numbers = periods.numbers_at(packets.times)
        for number in np.unique(numbers[numbers != NO_PERIOD]).tolist():
            judge = Decoder(packets[np.flatnonzero(numbers == number)])
            for layout in layouts:
                if self._databases[layout] is periods.in_force[number]:
                    matches = judge.is_true(layout.criteria)
                    if matches.any():
                        yield layout, judge.packets.times[matches]


def _key(info: SegmentInfo) -> tuple[str, int]:
    return info.path, info.checksum


def _extent(first: int, last_times: Integers) -> Extent:
    last = int(last_times[-1])
    recent = last_times[last_times >= last - RECENT_SPAN]
    return Extent(first, int(recent[0]), last)


def _of_services(rows: Rows, services: Services) -> Rows:
    wanted = [(kind << 8) | subtype for kind, subtype in services]
    found = (rows["type"].astype(np.int64) << 8) | rows["subtype"]
    return rows.compress(np.isin(found, wanted))
