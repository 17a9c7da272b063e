"""Which incoming records the archive holds already, and which records hold them. Every way in asks the same judge."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.batch import Batch, joined
from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.layouts import Stale
from dds_server.archive.ingest.keeping.copies import Lookalike, Match
from dds_server.archive.ingest.keeping.lookalikes import Finder
from dds_server.archive.ingest.keeping.origins import ingest_numbers, positions
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.shelf import Shelf
from dds_server.archive.ingest.keeping.stretches import NEAR, NEW, Stretches
from dds_server.archive.ingest.keeping.timed import Paired, Search, by_clock, come_twice
from dds_server.archive.ingest.keeping.trail import ALL_APIDS, Trail
from dds_server.errors import UsageError
from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_borrowed

MAX_STALE = 2_000_000
"""So many packets of one APID can be searched by their octets alone. More would make every ingest slow."""

_APID_BITS = 11


class Verdict(NamedTuple):
    """Some records, and which of them the archive holds already."""

    batch: Batch
    holders: Integers
    """For each row, the origin of the stored record that has its octets, or NEW."""

    @property
    def is_new(self) -> Mask:
        return np.asarray(self.holders == NEW)


@dataclass(frozen=True)
class DatedBy:
    """How incoming packets were dated, and which stored ones were dated otherwise."""

    calendar: Calendar
    stale: Stale
    patient: bool = False
    """Whether to search the stale packets, however many they are."""


@dataclass
class Doubts:
    """What the judge has noticed, for the report."""

    kept: int = 0
    """Packets with no time that were kept although another source has their octets."""
    dated_otherwise: int = 0
    """Duplicates whose own time is not their holder's."""
    clashing: int = 0
    """New packets that have the count and nearly the clock of a stored one."""
    unsearched: set[int] = field(default_factory=set)
    """APIDs of a link that have too many stale packets to search."""


def find_new(of_stream: Batch, shelf: Shelf, is_own: Callable[[Rows], Mask], paired: Paired | None = None) -> Search:
    """Search the index for one stream's records, of which none has only a borrowed time."""
    search = Search(of_stream, shelf, paired)
    search.by_clock_and_time(is_own)
    return search


class Judge:
    """Judges the records of one source in their order. Their rows must have their ingest number and position.

    What a verdict calls new has to be on the shelf before the next batch comes. The verdict on a file's last few
    packets with no time may wait for a later batch, or for `finish`. A link's never waits.
    """

    def __init__(
        self,
        shelf: Shelf,
        provenance: Provenance,
        dated_by: DatedBy | None = None,
        trail: Trail | None = None,
        twins: Mapping[str, bool] | None = None,
    ) -> None:
        self._shelf = shelf
        self._provenance = provenance
        self._dated_by = dated_by
        self._trail = trail or Trail()
        self._finder = Finder(shelf, provenance)
        self._stretches = Stretches(provenance, self._trail, {} if twins is None else twins)
        self._paired = Paired()
        self._held_back: Batch | None = None
        self.doubts = Doubts()

    def judge(self, batch: Batch) -> Verdict:
        """Give the verdict on the next batch. It must be all bare packets, or all records that came with a header."""
        self._shelf.provenances.unlisted[int(batch.rows["arrival"][0])] = self._provenance
        first = 0  # the rows before this one were held back, and have been seen
        if self._held_back:
            first = len(self._held_back.rows)
            batch = joined([self._held_back, batch])
        numbers = batch.rows["position"].astype(np.int64) + self._provenance.base
        holders, times = self._by_own_time(batch, first)
        self._by_stretches(batch, first, numbers, holders, times)
        if found := self._stretches.holders:
            holders[np.searchsorted(numbers, list(found))] = list(found.values())
        undecided = self._stretches.undecided()
        self.doubts.kept += len(self._stretches.in_doubt) - len(undecided)
        self._stretches.forget_all_but(undecided)
        self._held_back = None
        if not undecided:
            return Verdict(batch, holders)
        waits = np.isin(numbers, list(undecided))
        self._held_back = batch.only(waits).compact()
        return Verdict(batch.only(~waits), holders[~waits])

    def finish(self) -> Verdict | None:
        """Give the last verdict of a file: what is still in doubt is kept."""
        batch = self._held_back
        self._held_back = None
        if not batch:
            return None
        self.doubts.kept += len(batch.rows)
        return Verdict(batch, np.full(len(batch.rows), NEW))

    def _by_own_time(self, batch: Batch, first: int) -> tuple[Integers, Integers]:
        """Find the holders that a record's own clock or time leads to, and the times under which they are stored."""
        rows = batch.rows
        holders = np.full(len(rows), NEW)
        times = rows["time"].copy()
        clocks = np.ascontiguousarray(rows["clock"])
        timing = np.ascontiguousarray(rows["timing"])
        has_key = timing != Timing.BORROWED.value
        has_key[:first] = False
        has_own_clock = (timing == Timing.OWN.value) | (timing == Timing.UNDATED.value)
        stale = self._dated_by.stale if self._dated_by else {}
        self._shelf.look_up(batch.streams)
        for stream, numbers in batch.streams.items():
            chosen = numbers[has_key[numbers]]
            goes_on = has_own_clock[chosen].all() and _rise_from(self._shelf.latest_clock(stream), clocks[chosen])
            if len(chosen) and (stream in stale or not goes_on):
                search = find_new(batch.take(chosen), self._shelf, self._finder.is_own, self._paired)
                if stream in stale:
                    self._search_stale(search, stream)
                search.within()
                holders[chosen] = search.holders
                times[chosen] = search.times
                self.doubts.dated_otherwise += search.dated_otherwise
                self.doubts.clashing += search.clashing
            self._shelf.note_clock(stream, int(clocks[numbers].max()))
        return holders, times

    def _search_stale(self, search: Search, stream: int) -> None:
        """Search the stored packets that another profile dated. If they are too many, a file is refused."""
        assert self._dated_by
        series = self._dated_by.stale[stream]
        lots = self._shelf.of_ingests(stream, series)
        is_too_much = sum(lot.extent.records for lot in lots) > MAX_STALE
        if is_too_much and self._provenance.is_live:
            self.doubts.unsearched.add(stream)
        elif is_too_much and not self._dated_by.patient:
            raise UsageError(
                f"the profile reads the packets' time in another way than when APID {stream} was last ingested, so"
                " duplicates would be hard to find; if it is right now, run `dds archive redate` first"
            )
        else:
            search.by_octets(lots, series, self._runs)

    def _runs(self, rows: Rows) -> Integers:
        """Return keys that are equal for packets from one run of the clock: by their epoch, or else their reception."""
        assert self._dated_by
        provenances, which = self._shelf.provenances.of(rows["arrival"])
        has_epoch = np.array([one.epoch is not None for one in provenances], bool)[which]
        epochs = np.array([one.epoch or 0 for one in provenances], np.int64)[which]
        by_reception = self._dated_by.calendar.run_at(rows["received"])
        return np.where(has_epoch, 2 * epochs + 1, 2 * by_reception)  # odd and even, so that the two kinds never meet

    def _by_stretches(self, batch: Batch, first: int, numbers: Integers, holders: Integers, times: Integers) -> None:
        """Show the stretches what they need to see of the batch, in its order."""
        rows = batch.rows
        is_untimed = has_borrowed(rows)
        is_duplicate = holders != NEW
        duplicates = _Duplicates(self._shelf, self._trail, rows, numbers, holders, times)
        lookalikes: dict[int, Lookalike] = {}
        is_open = is_untimed & ~is_duplicate
        if is_open[first:].any():
            lookalikes = dict(self._lookalikes(batch, first, is_open, duplicates))
        is_new = ~is_duplicate
        is_new[:first] = False
        is_new[list(lookalikes)] = False
        stops = np.array(sorted(lookalikes), np.int64)
        events = duplicates.that_matter(stops)
        news = self._news_that_matter(batch, is_new, stops, np.array([*lookalikes, *events], np.int64))
        for row in sorted({*lookalikes, *news, *events}):
            if row in lookalikes:
                self._stretches.see_lookalike(lookalikes[row])
            elif row in events:
                self._stretches.see_duplicate(*events[row])
            else:
                self._stretches.see_new(int(numbers[row]), news[row])

    def _lookalikes(
        self, batch: Batch, first: int, is_open: Mask, duplicates: "_Duplicates"
    ) -> Iterator[tuple[int, Lookalike]]:
        """Yield the open rows from `first` on that have copies: each one's number, and its `Lookalike`."""
        rows = batch.rows
        trail = self._trail
        if trail.start is None:
            lacks_clock = is_open & (rows["clock"] == NO_CLOCK)
            if lacks_clock.any():
                trail.start = int(rows["time"][lacks_clock.argmax()])
        # A link's first packets may only be waiting for one with a time, so that they are no sign of an overlap.
        awaits_a_clock = self._provenance.is_live and self._dated_by and self._dated_by.calendar.layout.is_timed
        start = None if awaits_a_clock else trail.start
        segments = rows.compress(is_open & (rows["timing"] == Timing.SEGMENT.value))
        repeats_a_segment = come_twice((by_clock(segments) << _APID_BITS) | segments["stream"]).any()
        with_own = bool(repeats_a_segment or self._provenance.source in duplicates.sources)
        for numbers in batch.streams.values():
            chosen = numbers[is_open[numbers]]
            if len(chosen) and chosen[-1] >= first:
                held = int(np.searchsorted(chosen, first))
                anchor_times = duplicates.anchor_times(chosen)
                for row, packet in self._finder.find(batch.take(chosen), held, start, anchor_times, with_own):
                    yield int(chosen[row]), packet

    def _news_that_matter(self, batch: Batch, is_new: Mask, stops: Integers, shown: Integers) -> dict[int, int]:
        """Map some new rows to their APIDs: the last before each row that is shown, and those that end a run."""
        streams = batch.rows["stream"]
        found = _last_before(np.flatnonzero(is_new), shown).tolist()
        for apid in {*self._trail.runs, *streams[stops].tolist()} - {ALL_APIDS}:
            numbers = batch.streams.get(apid)
            if numbers is not None:
                found += _last_before(numbers[is_new[numbers]], stops[streams[stops] == apid]).tolist()
        return dict(zip(found, streams[found].tolist(), strict=True))


class _Duplicates:
    """The rows of a batch that have a holder already, and where those holders lie in their sources."""

    def __init__(
        self, shelf: Shelf, trail: Trail, rows: Rows, numbers: Integers, holders: Integers, times: Integers
    ) -> None:
        self._trail = trail
        self._numbers = numbers
        self._own_times = rows["time"]
        self._times = times
        self._rows = np.flatnonzero(holders != NEW)
        self._anchors = np.flatnonzero(rows["timing"][self._rows] != Timing.SEGMENT.value)
        """Which of them have a time of their own."""
        provenances, which = shelf.provenances.of(ingest_numbers(holders[self._rows]))
        earlier = [match.source for match in (trail.last, trail.anchor) if match]
        self.sources = list(dict.fromkeys([*earlier, *(one.source for one in provenances)]))
        source_numbers = {source: number for number, source in enumerate(self.sources)}
        self._source_of = np.array([source_numbers[one.source] for one in provenances], np.int64)[which]
        bases = np.array([one.base for one in provenances], np.int64)[which]
        self._places = bases + positions(holders[self._rows])

    def anchor_times(self, chosen: Integers) -> Integers:
        """Return the times of the holders of the anchors that come shortly before these rows."""
        anchors = self._rows[self._anchors]
        numbers = self._numbers[anchors]
        times = self._times[anchors]
        if before := self._trail.anchor:
            numbers = np.append(before.at, numbers)
            times = np.append(before.time, times)
        if not len(numbers):
            return times
        latest = np.searchsorted(numbers, self._numbers[chosen]) - 1
        is_near = (latest >= 0) & (self._numbers[chosen] - numbers[latest] <= NEAR)
        return times[latest[is_near]]

    def that_matter(self, stops: Integers) -> dict[int, tuple[Match, bool, bool]]:
        """Map some rows to the arguments of `Stretches.see_duplicate`.

        Between two stops, all but a few would be overwritten.
        """
        goes_back = self._going_back()
        is_anchor = np.zeros(len(self._rows), bool)
        is_anchor[self._anchors] = True
        chosen = {*self._rows[:1].tolist(), *_first_after(self._rows, stops).tolist()}
        for some in (self._rows, self._rows[is_anchor], self._rows[goes_back]):
            chosen.update(_last_before(some, stops).tolist())
        rows = np.array(sorted(chosen), np.int64)
        at = np.searchsorted(self._rows, rows)
        sources = [self.sources[number] for number in self._source_of[at].tolist()]
        times = self._times[rows].tolist()
        own_times = self._own_times[rows].tolist()
        matches = map(Match, self._numbers[rows].tolist(), sources, self._places[at].tolist(), times, own_times)
        arguments = zip(matches, is_anchor[at].tolist(), goes_back[at].tolist(), strict=True)
        return dict(zip(rows.tolist(), arguments, strict=True))

    def _going_back(self) -> Mask:
        """Mark the anchors whose holder is from the same source as that of the anchor before, and not after it."""
        source_before = -1
        place_before = 0
        if before := self._trail.anchor:
            source_before = self.sources.index(before.source)
            place_before = before.number
        sources = np.append(source_before, self._source_of[self._anchors])
        places = np.append(place_before, self._places[self._anchors])
        goes_back = np.zeros(len(self._rows), bool)
        goes_back[self._anchors] = (np.diff(sources) == 0) & (np.diff(places) <= 0)
        return goes_back


def _rise_from(latest: int, clocks: Integers) -> bool:
    """Say whether each clock is beyond all before it. That is the usual case, with nothing to look for."""
    return bool(len(clocks) and clocks[0] > latest and (clocks[1:] > clocks[:-1]).all())


def _last_before(rows: Integers, stops: Integers) -> Integers:
    """Pick from these rows the last before each stop, and the last of all."""
    places = np.append(np.searchsorted(rows, stops), len(rows)) - 1
    return rows.take(np.unique(places[places >= 0]))


def _first_after(rows: Integers, stops: Integers) -> Integers:
    """Pick from these rows the first at or after each stop."""
    places = np.searchsorted(rows, stops)
    return rows[np.unique(places[places < len(rows)])]
