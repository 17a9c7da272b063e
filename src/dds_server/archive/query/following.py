"""What the archive has, and then each packet as it comes, with none left out and none twice.

Ingests are followed by their numbers and journals by their packets' numbers. A fold's row ties the two together, so a
packet is given from whichever is reached first. A follower that falls behind costs nothing: the disk is its buffer.

A follower judges no duplicates itself. It leaves out those that the intake finds, and the holder of any packet that it
has passed already: a file or another link may bring that packet again, and be stored first.

So a follower can only be taken up at a place where it has given a copy of each packet that it has passed. There is none
within one look at the journals, where it may pass a duplicate before it comes to the holder.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.archive.ingest.unfolded import OfJournal, Part, Unfolded, read_unfolded
from dds_server.archive.query import places
from dds_server.archive.query.kinds import require_known
from dds_server.archive.query.places import Partway, Place
from dds_server.archive.query.recent import as_stored
from dds_server.archive.storage.journal import JournalName
from dds_server.archive.storage.repeats import live_repeats, read_repeats
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.storage.store import Store, last_arrival
from dds_server.config.loading import Config
from dds_server.db.tables import ingests, repeats
from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import Records, Rows, ingest_numbers, origins

LOOK_EVERY = 0.25
"""Seconds between looks for new ingests, while no journal grows."""

_AT_ONCE = 1 << 20
"""The octets of journals that one look reads."""


def _start(store: Store) -> Place:
    """Find the place of a new follower."""
    with store.database.snapshot() as connection:
        arrival = last_arrival(connection)
        arrived_at = places.time_of_ingest(connection, arrival)
        return Place(places.version_of(connection), arrival, arrived_at, is_in_archive=True, partway=None, ahead={})


class Follower:
    """Gives a selection's packets: those in the archive, and then each as it comes."""

    def __init__(
        self, store: Store, config: Callable[[], Config], selection: Selection, place: Place | None = None
    ) -> None:
        """Start anew, or at a place where another follower of this selection was. That may raise LostPlaceError."""
        if place:
            places.require_reachable(store, place)
        else:
            place = _start(store)
        self._store = store
        self._config = config
        self._selection = selection
        self._streams = np.array(selection.streams)
        self._version = place.version
        self._arrival = place.arrival
        self._arrived_at = place.arrived_at
        self._is_in_archive = place.is_in_archive
        self._partway: Partway | None = place.partway
        self._ahead = dict(place.ahead)
        """These six are its `Place`."""
        self._passed = dict(place.ahead)
        """By journal, the number of the next packet."""
        self._basis: object = None
        """Stands for the state of the archive against which the journals were judged when it last took ingests."""
        self._had: Integers = np.empty(0, np.int64)
        """The origins of the records that hold packets which it has passed."""

    def records(self) -> Generator[Records | None, None, None]:
        """Give records without end, and None whenever there are none at present."""
        with closing(self.steps()) as steps:
            yield from (step for step in steps if not isinstance(step, Place))

    def steps(self) -> Generator[Records | Place | None, None, None]:
        """Give the same as `records`, and between them each place from which another follower could go on."""
        yield self._place()
        if self._is_in_archive:
            yield from self._archive()
        while True:
            recent = read_unfolded(self._store, self._config().profile.packets, _AT_ONCE)
            is_idle = not recent.is_behind or bool(recent.forgotten)
            if recent.basis is not self._basis and self._is_judged_again(recent):
                self._basis = recent.basis
                yield from self._ingests(recent)
            if recent.basis is self._basis:
                for records in self._journals(recent):
                    is_idle = False
                    yield records
            yield self._place()
            if is_idle:
                yield None

    def _place(self) -> Place:
        return Place(
            self._version, self._arrival, self._arrived_at, self._is_in_archive, self._partway, dict(self._ahead)
        )

    def _archive(self) -> Iterator[Records | Place]:
        with as_stored(self._store, self._config()) as view:
            yield from self._in_delivery_order(view, replace(self._selection, arrivals=(0, self._arrival)))
        self._is_in_archive = False

    def _in_delivery_order(self, view: Snapshot, selection: Selection) -> Iterator[Records | Place]:
        """Give the rest of the archive, or of a file's ingest."""
        scan = view.scan(places.from_instant(self._partway, selection))
        for records in scan.records(places.not_yet_given(self._partway, scan.rows())):
            is_due = self._are_due(records.rows, passed=0)
            if is_due.all():
                yield records
            elif is_due.any():
                data = b"".join(compress(records.each(), is_due))
                yield Records(records.rows.compress(is_due), data, records.header_size)
            self._partway = places.advanced(self._partway, records.rows, selection)
            yield self._place()
        self._partway = None

    def _is_judged_again(self, recent: Unfolded) -> bool:
        """Say whether it is known what has become of each packet that it has passed, since the archive changed."""
        for name, journal in recent.journals.items():
            passed = self._passed.get(name, 0)
            is_unread = recent.is_behind and journal.end < passed
            if passed > journal.folded and (self._has_forgotten(journal) or is_unread):
                return False
        return True

    def _has_forgotten(self, journal: OfJournal) -> bool:
        """Say whether packets of the follower's own streams have had to make room in memory."""
        return not journal.forgotten_streams.isdisjoint(self._selection.streams)

    def _ingests(self, recent: Unfolded) -> Iterator[Records | Place]:
        """Give what the ingests since its last one have brought, but for the packets that it had from journals."""
        column = ingests.c
        query = select(
            column.arrival, column.at, column.stored, column.duplicates, column.journal, column.journal_count
        )
        query = query.where(column.arrival > self._arrival, column.arrival <= recent.arrival).order_by(column.arrival)
        with self._store.database.read() as connection:
            self._version = places.version_of(connection)
            rows = connection.execute(query).all()
        self._had = np.concatenate([np.empty(0, np.int64), *self._holders_in(recent), *self._holders_in_folds(rows)])
        for row in rows:
            passed = self._passed.get(row.journal, 0)
            has_packets = row.stored + row.duplicates > 0
            if has_packets and (not row.journal or passed < row.journal_count):
                yield from self._ingest(row, passed)
            if row.journal:
                self._passed[row.journal] = max(passed, row.journal_count)
                if self._ahead.get(row.journal, 0) <= row.journal_count:
                    self._ahead.pop(row.journal, None)
            self._arrival = row.arrival
            self._arrived_at = row.at
        self._passed = {name: max(self._passed.get(name, 0), one.folded) for name, one in recent.journals.items()}

    def _holders_in(self, recent: Unfolded) -> Iterator[Integers]:
        """Give the origins of the holders of those duplicates that it has passed, and that are not yet folded."""
        for name, journal in recent.journals.items():
            for part in journal.parts:
                batch, holders = part.verdict
                is_passed = batch.rows["position"] < self._passed.get(name, 0)
                yield holders[(holders != NEW) & is_passed]

    def _holders_in_folds(self, rows: Sequence[Any]) -> Iterator[Integers]:
        """Give the origins of the holders of those duplicates that it has passed, and that these ingests folded."""
        passed = {row.arrival: self._passed[row.journal] for row in rows if self._passed.get(row.journal)}
        if not passed:
            return
        with snapshot(self._store):
            with self._store.database.read() as connection:
                lists = live_repeats(connection, repeats.c.arrival.between(min(passed), max(passed)))
            for info in lists:
                if info.arrival in passed and info.last_holder > self._arrival:
                    found = read_repeats(self._store.repeats_dir, info.path)
                    is_passed = found["row"]["position"] < passed[info.arrival]
                    yield found["holder"][is_passed]

    def _ingest(self, row: Any, passed: int) -> Iterator[Records | Place]:
        """Give one ingest's packets: a file's in delivery order, and a fold's as they came, from number `passed` on."""
        selection = replace(self._selection, arrivals=(row.arrival - 1, row.arrival))
        with as_stored(self._store, self._config()) as view:
            with self._store.database.read() as connection:
                places.require_unexpired(connection, after=row.arrival - 1)
            if not row.journal:
                yield from self._in_delivery_order(view, selection)
                return
            scan = view.scan(selection)
            due = (rows.compress(self._are_due(rows, passed)) for rows in scan.rows_as_they_came())
            for records in scan.records(filter(len, due)):
                yield records
                self._ahead[row.journal] = int(records.rows["position"][-1]) + 1
                yield self._place()

    def _journals(self, recent: Unfolded) -> Iterator[Records]:
        """Give the journals' packets that it has not passed.

        If some of those are forgotten, their link waits for their fold. Other links then stop at a duplicate of an
        unfolded packet, since its holder may be one of those that wait.
        """
        with_holes = {
            name
            for name, journal in recent.journals.items()
            if self._passed.get(name, 0) < journal.forgotten and self._has_forgotten(journal)
        }
        waiting = set()
        for name, journal in recent.journals.items():
            passed = self._passed.get(name, 0)
            link = JournalName.parse(name).link
            if name in with_holes:
                waiting.add(link)
            if link in waiting:
                continue
            end = journal.end
            if with_holes:
                end = self._next_with_unfolded_holder(journal, passed, recent.arrival)
            for part in journal.parts:
                if part.end > passed:
                    yield from self._part(name, part, passed, end)
            self._passed[name] = max(passed, end)
            if end < journal.end:
                waiting.add(link)

    def _next_with_unfolded_holder(self, journal: OfJournal, passed: int, arrival: int) -> int:
        """Find the next duplicate in its streams whose holder comes after this ingest, or else the journal's end."""
        for part in journal.parts:
            if part.end <= passed:
                continue
            batch, holders = part.verdict
            positions = batch.rows["position"]
            is_own = np.isin(batch.rows["stream"], self._streams)
            found = positions[is_own & (positions >= passed) & (ingest_numbers(holders) > arrival)]
            if len(found):
                return int(found[0])
        return journal.end

    def _part(self, journal: str, part: Part, passed: int, end: int) -> Iterator[Records]:
        """Give the new packets of one part of a journal, from number `passed` to just before `end`."""
        batch, holders = part.verdict
        first, stop = np.searchsorted(batch.rows["position"], [passed, end])
        rows = batch.rows[first:stop]
        is_own = np.isin(rows["stream"], self._streams)
        if is_own.any():
            self._ahead[journal] = int(rows["position"][is_own][-1]) + 1
        if self._selection.goes_by_kind:
            require_known(self._config().profile.packets.doubts, rows.compress(is_own), self._selection)
        is_wanted = is_own & self._selection.passing(rows)
        is_new = holders[first:stop] == NEW
        chosen = np.flatnonzero(is_wanted & is_new & self._are_due(rows, passed))
        if len(chosen):
            batch = batch.take(first + chosen)
            yield Records(batch.rows, batch.records().tobytes(), batch.header_size)

    def _are_due(self, rows: Rows, passed: int) -> Mask:
        """Say which rows are from number `passed` on, and hold no packet that it has passed as a duplicate."""
        is_due = rows["position"] >= passed
        if len(self._had):
            is_due &= ~np.isin(origins(rows), self._had)
        return np.asarray(is_due)
