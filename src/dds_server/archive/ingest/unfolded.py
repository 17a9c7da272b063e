"""What links have received and is not yet folded, dated and judged just as its folds will do it.

A process reads it once, for all its answers and followers. It needs no lock, so a long ingest holds up neither.
"""

import threading
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dds_server.archive.ingest.batch import Batch, joined
from dds_server.archive.ingest.dating.correlations import calendar_for_links
from dds_server.archive.ingest.dating.layouts import Survey
from dds_server.archive.ingest.keeping.duplicates import DatedBy, Judge, Verdict
from dds_server.archive.ingest.keeping.origins import first_origin
from dds_server.archive.ingest.keeping.shelf import Content, Extent, Lot, Shelf
from dds_server.archive.ingest.live import LinkState, LinkStates, last_fold
from dds_server.archive.storage.contacts import Folded, folded
from dds_server.archive.storage.journal import Journal, JournalName, Taken, journals
from dds_server.archive.storage.store import READING, Store, edition
from dds_server.config.profile import Packets
from dds_server.formats.columns import Integers

MAX_KEPT = 32 << 20
"""Octets in memory. Beyond that the oldest packets are forgotten, until their fold brings them back."""

_PART_SIZE = 2 << 20


class Part:
    """Consecutive packets of one journal, with their fates. Readers share it, and nobody changes it."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self.size = len(verdict.batch.data) + 2 * verdict.batch.rows.nbytes
        self.end = int(verdict.batch.rows["position"][-1]) + 1
        self._extents: dict[int, Extent] = {}

    @cached_property
    def new(self) -> dict[int, Integers]:
        """Map each stream to the numbers of its rows that are no duplicates, if it has any."""
        is_new = self.verdict.is_new
        found = {}
        for stream, numbers in self.verdict.batch.streams.items():
            new = numbers[is_new[numbers]]
            if len(new):
                found[stream] = new
        return found

    def of_stream(self, stream: int) -> Batch:
        """Return the new packets of one stream."""
        return self.verdict.batch.take(self.new[stream])

    def extent(self, stream: int) -> Extent:
        if stream not in self._extents:
            self._extents[stream] = Extent.of_rows(self.verdict.batch.rows.take(self.new[stream]))
        return self._extents[stream]

    def lot(self, stream: int) -> Lot:
        return Lot(self.extent(stream), lambda: Content.of_batch(self.of_stream(stream)))

    def joined_with(self, later: "Part") -> "Part":
        batch = joined([self.verdict.batch, later.verdict.batch])
        return Part(Verdict(batch, np.append(self.verdict.holders, later.verdict.holders)))


@dataclass(frozen=True)
class OfJournal:
    """What is unfolded of one journal. Its packets are known by their numbers within it."""

    folded: int
    """The archive has those before this one."""
    forgotten: int
    """The parts start here."""
    parts: tuple[Part, ...]
    forgotten_streams: frozenset[int] = frozenset()

    @property
    def end(self) -> int:
        return self.parts[-1].end if self.parts else self.forgotten


@dataclass(frozen=True)
class Unfolded:
    """What the journals hold beyond the archive, at one moment."""

    basis: object
    """The same for as long as the archive and the profile are. Under another, the packets may have other fates."""
    arrival: int
    """The number of the archive's last ingest. The journals have the numbers after it, as if they were folded now."""
    journals: dict[str, OfJournal]
    forgotten: dict[int, tuple[int, int]]
    """By stream, the first and last time of the new packets that are no longer in any part."""
    is_behind: bool
    """Whether the journals have more."""

    @property
    def parts(self) -> list[Part]:
        return [part for journal in self.journals.values() for part in journal.parts]


class _Forecast(NamedTuple):
    """What dates and judges a journal's packets ahead of their fold, and the ingest number that stands for it."""

    number: int
    state: LinkState
    judge: Judge


@dataclass
class _Place:
    """How far one journal has been read."""

    done: Folded
    offset: int
    forgotten: int
    parts: list[Part] = field(default_factory=list)
    forgotten_streams: frozenset[int] = frozenset()
    forecast: _Forecast | None = None
    """None until it has packets."""

    def add(self, part: Part) -> None:
        """Append a part. Parts of like size are joined, so that a packet every moment still makes few."""
        while self.parts and self.parts[-1].size <= part.size < _PART_SIZE:
            part = self.parts.pop().joined_with(part)
        self.parts.append(part)


class _Reading:
    """The journals, beside one edition of the archive and under one profile."""

    def __init__(self, store: Store, layout: Packets, of_archive: tuple[int, int]) -> None:
        self.layout = layout
        self.edition = of_archive
        self._store = store
        self._last_ingest = of_archive[0]
        self._last_number = self._last_ingest
        """The highest ingest number in use, with those that stand for folds to come."""
        self._basis = object()
        self._places: dict[str, _Place] = {}
        self._forgotten: dict[int, tuple[int, int]] = {}
        self._states = LinkStates(partial(last_fold, store, up_to=self._last_ingest))
        self._shelf = Shelf(store, partial(_lots, self._places), spares_damage=True)
        self._shelf.hidden.from_origin = first_origin(self._last_ingest + 1)

    @cached_property
    def _dated_by(self) -> DatedBy:
        calendar = calendar_for_links(self._store, self.layout)
        return DatedBy(calendar, Survey(self._store, calendar).stale)

    def go_on(self, listed: list[Journal], most: int | None) -> Unfolded:
        """Read all that is new in the journals, or about `most` octets of each link."""
        unknown = [journal for journal in listed if journal.name not in self._places]
        if unknown:
            with self._store.database.read() as connection:
                for name, done in folded(connection, unknown, self._last_ingest).items():
                    self._places[name] = _Place(done, done.end, done.count)
        behind: set[str] = set()
        waiting = [journal for journal in listed if journal.has_more_than(self._places[journal.name].offset)]
        if waiting:
            with self._store.database.lock(READING, shared=True):
                for journal in waiting:
                    if journal.link in behind:
                        continue
                    came_to_the_end = self._read(journal, most)
                    if not came_to_the_end:
                        behind.add(journal.link)
        found = {
            name: OfJournal(place.done.count, place.forgotten, tuple(place.parts), place.forgotten_streams)
            for name, place in sorted(self._places.items())
        }
        return Unfolded(self._basis, self._last_ingest, found, dict(self._forgotten), bool(behind))

    def _read(self, journal: Journal, most: int | None) -> bool:
        """Read on in one journal, for about `most` octets if that is given, and say whether it came to the end."""
        place = self._places[journal.name]
        start = place.offset
        while place.offset < journal.size:
            if most and place.offset - start >= most:
                return False
            taken = journal.read(place.offset, most or _PART_SIZE)
            if taken.end == place.offset:
                break
            place.offset = taken.end
            if taken.count:
                place.add(Part(self._judge(journal, place, taken)))
                self._forget_the_oldest()
        return not most or place.offset - start < most

    def _judge(self, journal: Journal, place: _Place, taken: Taken) -> Verdict:
        if place.forecast is None:
            state = self._states.of(journal.name)
            self._last_number += 1
            judge = Judge(self._shelf, state.provenance, self._dated_by, state.trail)
            place.forecast = _Forecast(self._last_number, state, judge)
        number, state, judge = place.forecast
        batch = state.date(taken, self._dated_by.calendar)
        batch.rows["arrival"] = number
        return judge.judge(batch)

    def _forget_the_oldest(self) -> None:
        """Drop parts until MAX_KEPT is met. They go from the busiest link, so that a quiet one keeps its packets."""
        sizes = {name: sum(part.size for part in place.parts) for name, place in self._places.items()}
        while sum(sizes.values()) > MAX_KEPT:
            name = self._oldest_of_the_busiest(sizes)
            place = self._places[name]
            part = place.parts.pop(0)
            place.forgotten = part.end
            place.forgotten_streams |= frozenset(part.verdict.batch.streams)
            sizes[name] -= part.size
            for stream in part.new:
                extent = part.extent(stream)
                first, last = self._forgotten.get(stream, (extent.first_time, extent.last_time))
                self._forgotten[stream] = min(first, extent.first_time), max(last, extent.last_time)

    @staticmethod
    def _oldest_of_the_busiest(sizes: dict[str, int]) -> str:
        """Name the oldest journal with parts, of the link whose parts are largest."""
        of_links: dict[str, list[str]] = {}
        for name in sorted(sizes):
            if sizes[name]:
                of_links.setdefault(JournalName.parse(name).link, []).append(name)
        busiest = max(of_links.values(), key=lambda names: sum(sizes[name] for name in names))
        return busiest[0]


def _lots(places: dict[str, _Place], stream: int) -> list[Lot]:
    return [part.lot(stream) for place in places.values() for part in place.parts if stream in part.new]


@dataclass
class _Shared:
    """The one reading of a store's journals that all threads of a process use."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    reading: _Reading | None = None


_shared: WeakKeyDictionary[Store, _Shared] = WeakKeyDictionary()


def read_unfolded(store: Store, layout: Packets, most: int | None = None) -> Unfolded:
    """Return all that the journals have now.

    With `most`, return what was read before, and about so many more octets of each link.
    """
    shared = _shared.setdefault(store, _Shared())
    with shared.lock:
        listed = journals(store.journal_dir)  # first, so that what is missing from it is in the archive
        with store.database.read() as connection:
            of_archive = edition(connection)
        reading = shared.reading
        shared.reading = None  # one that fails half way is not used again
        if not reading or reading.edition != of_archive or reading.layout is not layout:
            reading = _Reading(store, layout, of_archive)
        found = reading.go_on(listed, most)
        shared.reading = reading
        return found
