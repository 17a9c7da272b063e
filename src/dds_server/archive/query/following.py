"""What the archive has, and then each packet as it comes, with none left out and none twice.

Ingests are followed by their numbers and journals by their packets' numbers. A fold's row ties the two together, so a
packet is given from whichever is reached first. A follower that falls behind costs nothing: the disk is its buffer.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.folding import KEPT_FOR
from dds_server.archive.ingest.live import LiveStamper, refuse_undated
from dds_server.archive.storage.contacts import folded
from dds_server.archive.storage.journal import Tail, journals
from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.db.tables import ingests
from dds_server.formats.columns import Integers, Mask, slices
from dds_server.formats.esa.correlation import Correlation
from dds_server.model.records import NO_CLOCK, Records, Timing
from dds_server.model.source import APIDS

REMEMBERED = 250_000
"""A packet that comes again is known if it is among so many that were given last."""
LOOK_EVERY = 0.25
"""Seconds between looks for new ingests."""

_AT_ONCE = 1 << 20
_ARCHIVE = ""


class _Given:
    """Which packets a follower has had.

    One with no time may really be sent twice. It is known again only if it borrows from the same packet and comes by
    another way than the first time, as in a playback.
    """

    def __init__(self) -> None:
        self._keys, self._ways = np.zeros((2, REMEMBERED), np.int64)
        self._count = 0
        self._latest = np.full(len(APIDS), NO_CLOCK)

    def are_new(self, batch: Batch, way: str) -> Mask:
        """They count as given from now on."""
        rows, new, bodies = batch.rows, np.ones(len(batch.rows), bool), batch.bodies
        dated = np.flatnonzero(rows["clock"] != NO_CLOCK)
        clocks, apids, is_timed = rows["clock"][dated], rows["stream"][dated], rows["timing"][dated] != Timing.BORROWED
        keys = np.array(list(map(hash, slices(bodies.data, bodies.starts[dated], bodies.lengths[dated]))), np.int64)
        keys ^= clocks
        if way != _ARCHIVE:
            is_new = ~is_timed
            is_new[np.unique(keys, return_index=True)[1]] = True
            if len(suspects := np.flatnonzero(is_new & (clocks <= self._latest[apids]))):
                is_new[suspects] = self._are_unknown(keys[suspects], is_timed[suspects], hash(way))
            new[dated], keys = is_new, keys[is_new]
        np.maximum.at(self._latest, apids, clocks)
        places = np.arange(self._count, self._count + len(keys)) % REMEMBERED
        self._keys[places], self._ways[places], self._count = keys, hash(way), self._count + len(keys)
        return new

    def _are_unknown(self, keys: Integers, is_timed: Mask, way: int) -> Mask:
        given, ascending = self._keys[: self._count], np.sort(keys)  # the few are sorted, not the many
        places = np.flatnonzero(ascending.take(np.searchsorted(ascending, given), mode="clip") == given)
        unknown = ~np.isin(keys, given[places])
        by_other_ways = defaultdict(list)
        for place in places[self._ways[places] != way].tolist() if not is_timed.all() else ():
            by_other_ways[int(given[place])].append(place)
        for index in np.flatnonzero(~unknown & ~is_timed).tolist():
            if copies := by_other_ways[int(keys[index])]:
                self._ways[copies.pop()] = way  # it stands for one packet only
            else:
                unknown[index] = True
        return unknown


class Follower:
    def __init__(self, store: Store, config: Callable[[], Config], selection: Selection) -> None:
        self._store = store
        self._config = config
        self._selection = selection
        self._streams = np.array(selection.streams)
        self._tail = Tail(store.journal_dir)
        self._counts: dict[str, int] = {}
        """By journal, the number of the next packet."""
        self._arrival = 0
        self._given = _Given()
        self._correlations: list[Correlation] = []
        self._stampers: dict[str, LiveStamper] = {}

    def records(self) -> Generator[Records | None, None, None]:
        """None says that there is nothing at present. It never ends."""
        yield from self._archive()
        looked = 0.0
        while True:
            # Journals stay for a minute after their fold, so one that has gone unread is always found as an ingest.
            if time.monotonic() - looked > LOOK_EVERY:
                looked = time.monotonic()
                yield from self._ingests()
            if time.monotonic() - looked < KEPT_FOR / 2:
                yield from (fresh := list(self._journals()))
                if not fresh:
                    yield None

    def _archive(self) -> Iterator[Records]:
        with snapshot(self._store) as view:
            self._arrival, self._correlations = view.arrival, in_force(self._store)
            with self._store.database.read() as connection:
                for name, done in folded(connection, journals(self._store.journal_dir), view.arrival).items():
                    self._tail.offsets[name], self._counts[name] = done.end, done.count
            for records in view.scan(self._selection).records():
                self._given.are_new(_as_batch(records), _ARCHIVE)
                yield records

    def _ingests(self) -> Iterator[Records]:
        column = ingests.c
        query = select(
            column.arrival, column.name, column.stored, column.journal, column.journal_end, column.journal_count
        )
        with self._store.database.read() as connection:
            found = connection.execute(query.where(column.arrival > self._arrival).order_by(column.arrival)).all()
        if any(not row.journal for row in found):
            self._correlations = in_force(self._store)
        for row in found:
            had = self._counts.get(row.journal, 0)
            if row.stored and (not row.journal or had < row.journal_count):
                yield from self._ingest(row.arrival, had, row.name if row.journal else None)
            if row.journal and self._tail.offsets.get(row.journal, 0) < row.journal_end:
                self._tail.offsets[row.journal], self._counts[row.journal] = row.journal_end, row.journal_count
            self._arrival = row.arrival

    def _ingest(self, number: int, had: int, link: str | None) -> Iterator[Records]:
        with snapshot(self._store) as view:
            scan = view.scan(replace(self._selection, arrivals=(number - 1, number)))
            batches = (rows.compress(rows["position"] >= had) for rows in scan.rows_as_they_came()) if link else None
            for records in scan.records(batches and filter(len, batches)):
                yield from self._new(_as_batch(records), link or f"file {number}")

    def _journals(self) -> Iterator[Records]:
        for journal, taken in self._tail.read(_AT_ONCE):
            if taken.count:
                self._counts[journal.name] = taken.first + taken.count
                batch, undated = self._stamper(journal.link).stamp(taken)
                refuse_undated(undated, self._selection.streams)
                if batch:
                    wanted = np.isin(batch.rows["stream"], self._streams) & self._selection.passing(batch.rows)
                    yield from self._new(batch.only(wanted), f"link {journal.link}")
        self._counts = {name: count for name, count in self._counts.items() if name in self._tail.offsets}

    def _stamper(self, link: str) -> LiveStamper:
        layout = self._config().profile.packets
        if link not in self._stampers or not self._stampers[link].goes_by(layout, self._correlations):
            self._stampers[link] = LiveStamper(layout, self._correlations)
        return self._stampers[link]

    def _new(self, batch: Batch, way: str) -> Iterator[Records]:
        if len(batch.rows) and len((batch := batch.only(self._given.are_new(batch, way))).rows):
            yield Records(batch.rows, batch.records().tobytes(), batch.header_size)


def _as_batch(records: Records) -> Batch:
    return Batch.of_records(records.rows, records.data, records.header_size)
