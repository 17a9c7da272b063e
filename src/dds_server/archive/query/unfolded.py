"""A view of the archive with what links have received and is not yet folded.

Those packets are dated and checked for duplicates as their fold will do it, and make segments in memory. So an answer
has them within moments, even while a long ingest holds the archive's lock.
"""

import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from weakref import WeakKeyDictionary

from dds_server.archive.ingest.batch import Batch, joined
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.folding import fold, unfolded
from dds_server.archive.ingest.keeper import Keeper
from dds_server.archive.ingest.live import LiveStamper, refuse_undated
from dds_server.archive.ingest.readers.raw import groups_left_open
from dds_server.archive.storage.contacts import folded
from dds_server.archive.storage.journal import Journal, journals
from dds_server.archive.storage.repeats import Repeats
from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.segment import InMemory, Segment, SegmentInfo, build_segment
from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.config.profile import Packets
from dds_server.errors import UsageError
from dds_server.formats.columns import Integers, Octets
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.times import LATEST
from dds_server.model import filters
from dds_server.model.filters import Field
from dds_server.model.records import NO_CLOCK, Rows, by_stream

MAX_IN_MEMORY = 12 << 20
"""With more octets than this to be folded, an answer waits until they are."""

_NOT_YET = 1 << 30
"""From here on, numbers stand for the ingests that folds will be."""
_PARTS = 12


@dataclass(frozen=True)
class _Part:
    """Packets of one journal. Views share it, and nobody changes it."""

    batch: Batch

    @cached_property
    def streams(self) -> dict[int, Integers]:
        return {int(self.batch.rows["stream"][chosen[0]]): chosen for chosen in by_stream(self.batch.rows)}


@dataclass
class _Reading:
    """What this process has read of a journal from some offset on, so that the next view need only read the rest."""

    stamper: LiveStamper
    end: int
    parts: list[_Part] = field(default_factory=list)
    undated: dict[int, str] = field(default_factory=dict)
    """The APIDs of packets that nothing dates, and why."""
    has_lender: bool = False

    def go_on(self, journal: Journal) -> None:
        while self.end < journal.size and (taken := journal.read(self.end)).end > self.end:
            self.end = taken.end
            batch, undated = self.stamper.stamp(taken) if taken.count else (None, {})
            self.parts += [_Part(batch)] if batch else []
            self.undated |= undated
        self.has_lender = bool(self.parts) and self.parts[0].batch.rows["clock"][0] != NO_CLOCK
        if len(self.parts) > _PARTS:
            self.parts = [_Part(joined([part.batch for part in self.parts]))]


_readings: WeakKeyDictionary[Store, dict[tuple[str, int], _Reading]] = WeakKeyDictionary()
_readings_lock = threading.Lock()


def _read(
    store: Store, layout: Packets, correlations: Sequence[Correlation], starts: dict[Journal, int]
) -> tuple[list[list[_Part]], dict[int, str]]:
    """The parts of each journal, and the APIDs that cannot be dated."""
    with _readings_lock:
        before, readings = _readings.get(store, {}), {}
        for journal, start in starts.items():
            reading = before.get((journal.name, start))
            may_find_a_lender = reading and layout.is_timed and not reading.has_lender and reading.end < journal.size
            if not reading or may_find_a_lender or not reading.stamper.goes_by(layout, correlations):
                reading = _Reading(LiveStamper(layout, correlations, partial(groups_left_open, store)), start)
            reading.go_on(journal)
            readings[journal.name, start] = reading
        _readings[store] = readings
        undated = {apid: why for reading in readings.values() for apid, why in reading.undated.items()}
        return [list(reading.parts) for reading in readings.values()], undated


class _Memory:
    """Takes the place of a turn at the archive."""

    def __init__(self, store: Store) -> None:
        self.store, self.reserve = store, 0
        self.segments: list[SegmentInfo] = []
        self.retired: set[str] = set()

    def write(self, rows: Rows, data: Octets, header_size: int) -> None:
        info, parts = build_segment(f"journal-{len(self.segments)}", rows, data, header_size)
        self.segments.append(InMemory(**vars(info), content=b"".join(parts)))

    def write_repeats(self, found: Repeats) -> None:
        """Only a fold notes them."""

    def settle(self) -> None:
        """Nothing is on its way to the disk."""


class _SeenSegment(Segment):
    """Without the ingests that came after a view. Their packets are hidden from it, so they are no duplicates in it."""

    last_seen: int

    def rows(self, first_page: int = 0, stop_page: int | None = None) -> Rows:
        rows = super().rows(first_page, stop_page)
        return rows.compress((rows["arrival"] <= self.last_seen) | (rows["arrival"] >= _NOT_YET))


class _ViewKeeper(Keeper):
    def __init__(self, memory: _Memory, last_seen: int) -> None:
        super().__init__(memory)
        self._last_seen = last_seen

    def _open(self, info: SegmentInfo) -> Segment:
        segment = _SeenSegment(self._store.segment_dir, info)
        segment.last_seen = self._last_seen
        return segment


class _WithJournals(Snapshot):
    """A selection that is bounded by ingests does not see them, since they are no ingest yet."""

    def __init__(self, store: Store, layout: Packets) -> None:
        listed = journals(store.journal_dir)  # first, so that what is missing from it was folded before this view
        super().__init__(store)
        starts = {}
        if listed:
            with store.database.read() as connection:
                done = folded(connection, listed, self.arrival)
            starts = {one: done[one.name].end for one in listed if one.has_more_than(done[one.name].end)}
        self._journals, self._undated = _read(store, layout, in_force(store) if starts else [], starts)
        self._recent = {stream for parts in self._journals for part in parts for stream in part.streams}
        self._segments: dict[int, list[SegmentInfo]] = {}

    def streams(self) -> list[int]:
        return list({*super().streams(), *self._recent, *self._undated})

    def _unlisted(self, selection: Selection) -> list[SegmentInfo]:
        found: list[SegmentInfo] = []
        if selection.arrivals[1] < LATEST or not self._journals:
            return found
        refuse_undated(self._undated, selection.streams)
        since, until = filters.bounds(selection.filter, Field.TIME)
        for stream in sorted(self._recent.intersection(selection.streams)):
            if self._may_have(stream, since, until):
                found += [one for one in self._of(stream) if one.first_time <= until and one.last_time >= since]
        return found

    def _may_have(self, stream: int, since: int, until: int) -> bool:
        parts = (part for parts in self._journals for part in parts if stream in part.streams)
        times = (part.batch.rows["time"][part.streams[stream]] for part in parts)
        return any(int(some.min()) <= until and int(some.max()) >= since for some in times)

    def _of(self, stream: int) -> list[SegmentInfo]:
        if stream not in self._segments:
            alone = [
                [part.batch.take(part.streams[stream]).compact() for part in parts if stream in part.streams]
                for parts in self._journals
            ]
            if self._keep(alone, {stream}):  # the other APIDs' packets may settle the doubt
                self._keep([[part.batch for part in parts] for parts in self._journals], self._recent)
        return self._segments[stream]

    def _keep(self, of_journals: list[list[Batch]], streams: set[int]) -> int:
        """Makes these streams' segments, and says how many packets may or may not be duplicates."""
        memory = _Memory(self.store)
        keeper = _ViewKeeper(memory, self.arrival)
        for number, batches in enumerate(of_journals, _NOT_YET):
            if batches:
                batch = joined(batches)
                batch = Batch(batch.rows.copy(), batch.headers, batch.data, batch.starts)
                batch.rows["arrival"] = number
                keeper.keep(batch)
        self._segments |= {stream: [info for info in memory.segments if info.stream == stream] for stream in streams}
        return keeper.in_doubt


def with_journals(store: Store, config: Config) -> AbstractContextManager[Snapshot]:
    if sum(journal.size for journal in journals(store.journal_dir)) > MAX_IN_MEMORY:
        waiting = unfolded(store)
        if sum(journal.size - start for journal, start in waiting.items()) > MAX_IN_MEMORY:
            with suppress(UsageError):  # the view says so to those whom it concerns
                fold(store, config, chosen=waiting)
    return snapshot(store, lambda store: _WithJournals(store, config.profile.packets))
