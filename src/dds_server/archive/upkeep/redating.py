"""Working out times, quality, types and identifiers again, under today's profile and correlations.

Each standing ingest is put together as it came, and takes the same road into the archive as it did the first time. So
the outcome is that of a clean ingest. Records keep their ingest's number, and no schedule takes them for new.
"""

import re
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sqlalchemy import func, select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating import layouts
from dds_server.archive.ingest.dating.calendars import LATER_RUN, Calendar, why_undatable
from dds_server.archive.ingest.dating.correlations import in_force
from dds_server.archive.ingest.dating.dater import (
    AT_RECEPTION,
    Dater,
    DatingState,
    Lender,
    Reception,
    header_fields,
    set_times,
    with_own_headers,
)
from dds_server.archive.ingest.dating.groups import INGESTS_SEARCHED, Groups
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.keeping.duplicates import DatedBy, Judge, Verdict
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.archive.ingest.live import LinkStates
from dds_server.archive.ingest.packets import Twin, by_source, first_timed, packets_digest
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.compaction import purge
from dds_server.archive.upkeep.originals import scratch_database
from dds_server.archive.upkeep.replaying import Replay
from dds_server.config.loading import Config
from dds_server.db.tables import segments
from dds_server.errors import DdsError, NotDatableError, UnbalancedError
from dds_server.files import spare_room
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.text import format_size
from dds_server.formats.times import MINUTE, format_time
from dds_server.model.records import NO_CLOCK, Timing, is_self_dated
from dds_server.model.source import APIDS

_IDENTIFYING = ("type", "subtype", "p1", "p2")
_WARNINGS_TOLD = 20
"""No more warnings of one kind than this are told."""
_FORCE = "--force redates it all the same"
_IN_LATER_RUN = "in a later run of the clock; if that is wrong, undo it and ingest it again with --received"
_AFTER_INGEST = "which is after its own ingest; if the clock has restarted, add a correlation for its earlier run too"

# A record of a chosen stream goes past the judge with these bits as its mark. Any other keeps its holder as that.
_WAS_STORED = 1 << 0
_NEW_TIME = 1 << 1
_NEW_QUALITY = 1 << 2
_NEW_IDENTIFIERS = 1 << 3
_NEW_INDEX = 1 << 4


@dataclass
class Redating:
    """What a redate did, or would do. Apart from `merged`, it counts records that the archive holds afterwards."""

    records: int = 0
    new_times: int = 0
    new_quality: int = 0
    new_identifiers: int = 0
    merged: int = 0
    """Doubles that went."""
    separated: int = 0
    """Records that had passed for duplicates, and are none."""
    first: int | None = None
    last: int | None = None
    warnings: list[str] = field(default_factory=list)


class _Redate:
    """Takes the ingests in their order, and remembers what each means for those after it."""

    def __init__(
        self, turn: Turn, scratch: sqlite3.Connection, calendar: Calendar, streams: set[int], force: bool
    ) -> None:
        self.replay = Replay(turn, scratch)
        self.replay.keeper.shelf.hidden.streams = frozenset(streams)
        self.balance = turn.balance
        self.balance.dates_records = True
        self.calendar = calendar
        self.streams = np.array(sorted(streams))
        self.force = force
        self.survey = layouts.Survey(turn.store, calendar)
        self.outcome = Redating()
        self.differs = False
        """Whether any record has changed, so that the new segments are needed."""
        self.links = LinkStates()
        self.with_lost_lender: set[str] = set()
        """The links whose last packet with a time may be missing from what is on record, as after retention."""
        self._scratch = scratch
        self._warned = Counter[str]()
        self._left_open: dict[int, str] = {}
        """By contact, the groups of segmented packets that it ended in."""
        scratch.execute("CREATE TABLE twins (digest TEXT, arrival INTEGER, time INTEGER, duplicates INTEGER)")
        scratch.execute("CREATE INDEX by_digest ON twins (digest, arrival)")

    def groups_left_open(self) -> Groups:
        """Return the groups of segmented packets that the latest contacts ended in, which a file may go on with."""
        return Groups.after(list(reversed(self._left_open.values()))[:INGESTS_SEARCHED])

    def leave_open(self, row: Any, groups: Groups) -> None:
        """Note the groups of segmented packets that this ingest ended in."""
        contact = row.contact if row.journal else -row.arrival  # a file is a contact by itself
        self._left_open.pop(contact, None)
        if text := groups.as_json():
            self._left_open[contact] = text
        if len(self._left_open) > 2 * INGESTS_SEARCHED:
            del self._left_open[next(iter(self._left_open))]

    def twins(self, digest: str) -> list[Twin]:
        """List the earlier ingests with this digest, which had no time of their own."""
        query = "SELECT arrival, time, duplicates FROM twins WHERE digest = ? ORDER BY arrival"
        return [Twin(*row) for row in self._scratch.execute(query, (digest,))]

    def add_twin(self, digest: str, twin: Twin) -> None:
        self._scratch.execute("INSERT INTO twins VALUES (?, ?, ?, ?)", (digest, *twin))

    def warn(self, row: Any, warning: str) -> None:
        kind = re.sub("[^a-z]", "", warning)  # its words, without its figures
        self._warned[kind] += 1
        if self._warned[kind] <= _WARNINGS_TOLD:
            self.outcome.warnings.append(f"ingest {row.arrival} ({row.name}): {warning}")
        elif self._warned[kind] == _WARNINGS_TOLD + 1:
            self.outcome.warnings.append("there are more such warnings")

    def count(self, marks: Integers, times: Integers, is_stored: Mask) -> None:
        """Enter records of the chosen streams in the outcome."""
        outcome = self.outcome
        was_stored = (marks & _WAS_STORED) > 0
        staying = marks[was_stored & is_stored]
        outcome.records += int(is_stored.sum())
        outcome.new_times += int(np.count_nonzero(staying & _NEW_TIME))
        outcome.new_quality += int(np.count_nonzero(staying & _NEW_QUALITY))
        outcome.new_identifiers += int(np.count_nonzero(staying & _NEW_IDENTIFIERS))
        outcome.merged += int((was_stored & ~is_stored).sum())
        outcome.separated += int((is_stored & ~was_stored).sum())
        self.differs |= bool((marks & ~_WAS_STORED).any() or (was_stored != is_stored).any())
        times = times[is_stored]
        if len(times):
            first_so_far = END_OF_TIME if outcome.first is None else outcome.first
            outcome.first = int(times.min(initial=first_so_far))
            outcome.last = int(times.max(initial=outcome.last or 0))


class _Ingest:
    """One ingest's second way into the archive."""

    def __init__(self, redate: _Redate, row: Any) -> None:
        self._redate = redate
        self._row = row
        self._originals = redate.replay.originals
        self._watch = TimeWatch(redate.calendar.layout)
        self._link = redate.links.of(row.journal) if row.journal else None
        if self._link:
            self._state = self._link.dating
            self._dater = self._link.dater(redate.calendar, self._watch)
        else:
            self._state = DatingState(groups=redate.groups_left_open())
            self._dater = Dater(redate.calendar, self._state, row.epoch, self._watch)
        self._twins: dict[str, bool] = {}
        self._first_lender: Lender | None = None
        self._assumed: dict[str, Any] = {"digest": None, "assumed_time": None}
        self._is_whole: bool | None = None
        """Whether all its packets are on record. None until that is needed."""
        if row.journal and row.name in redate.with_lost_lender:
            self._is_whole = False
        self._count = 0
        self._extremes: list[int] = []
        """The first and last new time of each batch."""
        self._has_chosen = False
        self._has_others = False
        """These two say whether it has packets of the chosen streams, and of others."""
        self._warnings: dict[str, str] = {}
        """The first warning of each kind."""

    def redate(self, progress: Callable[[int], None]) -> None:
        """Date and judge its records again, keep them, and note what changes in its row."""
        redate = self._redate
        row = self._row
        lender = self._state.lender
        for verdict in redate.replay.verdicts(row, self._new_judge(), self._batches(progress)):
            self._keep(verdict)
        if self._has_chosen:
            self._judge_times()
        redate.leave_open(row, self._state.groups)
        if self._link:
            if self._count < row.stored + row.duplicates:
                redate.with_lost_lender.add(row.name)
            elif self._state.lender != lender:
                redate.with_lost_lender.discard(row.name)
            redate.replay.pass_fold(row, self._link)
        if self._has_chosen or (row.clock_layout and not self._has_others):
            redate.replay.change(row, open_groups=self._state.groups.as_json(), **self._columns())

    def _new_judge(self) -> Judge:
        shelf = self._redate.replay.keeper.shelf
        dated_by = DatedBy(self._redate.calendar, {})
        if self._link:
            return Judge(shelf, self._link.provenance, dated_by, self._link.trail, self._twins)
        return Judge(shelf, Provenance.of_row(self._row), dated_by, None, self._twins)

    def _keep(self, verdict: Verdict) -> None:
        """Store the new records of the chosen streams, note all repeats, and enter both in the balance."""
        redate = self._redate
        batch, holders = verdict
        is_chosen = np.isin(batch.rows["stream"], redate.streams)
        is_stored = holders == NEW
        redate.replay.keeper.store(batch, is_chosen & is_stored)
        redate.replay.keeper.note_repeats(Verdict(batch, np.where(is_chosen, holders, batch.marked)))
        was_stored = (batch.marked & _WAS_STORED) > 0
        batch.enter_in(redate.balance.merged, is_chosen & was_stored & ~is_stored)
        batch.enter_in(redate.balance.brought, is_chosen & ~was_stored & is_stored)
        redate.count(batch.marked[is_chosen], batch.rows["time"][is_chosen], is_stored[is_chosen])

    def _batches(self, progress: Callable[[int], None]) -> Iterator[Batch]:
        """Give its records: those of the chosen streams dated again, and the others as they are."""
        for old in self._originals.of(self._row.arrival):
            progress(int(old.rows["length"][old.marked == NEW].sum()))
            self._count += len(old.rows)
            is_packet = old.rows["stream"] < len(APIDS)
            if not is_packet.any():
                yield old
                continue
            new = self._dated(old)
            new.rows["arrival"] = old.rows["arrival"]
            new.rows["position"] = old.rows["position"]
            is_chosen = np.isin(old.rows["stream"], self._redate.streams)
            self._has_chosen |= bool(is_chosen.any())
            self._has_others |= bool((is_packet & ~is_chosen).any())
            self._extremes += [int(new.rows["time"].min()), int(new.rows["time"].max())]
            self._look_at_changes(old.only(is_chosen), new.only(is_chosen))
            marks = np.where(is_chosen, _changes(old, new), old.marked)
            new.rows[~is_chosen] = old.rows[~is_chosen]
            new.headers[~is_chosen] = old.headers[~is_chosen]
            yield replace(new, marks=marks)

    def _dated(self, old: Batch) -> Batch:
        """Date a batch as an ingest of it would today."""
        if not is_self_dated(old.rows[:1])[0]:
            return with_own_headers(self._redate.calendar.layout, old.bodies, old.headers.copy(), old.rows["received"])
        if self._link:
            self._link.received = int(old.rows["received"][-1])
        self._dater.choose_run(lambda: (batch.bodies for batch in self._bare()), self._reception(old))
        look_ahead = None if self._link else self._look_ahead  # a link cannot see what is still to come
        new = self._dater.date(old.bodies, self._reception(old), look_ahead)
        self._keep_lost_lenders(old, new)
        return new

    def _reception(self, old: Batch) -> Reception:
        stated = self._row.reception_stated
        if stated is None:  # schema 0001 did not note it
            stated = bool((old.rows["received"] != self._row.at).any())
        return Reception.of(old, stated)

    def _bare(self) -> Iterator[Batch]:
        """Give those of its batches that came as bare packets."""
        return (batch for batch in self._originals.of(self._row.arrival) if is_self_dated(batch.rows[:1])[0])

    def _look_ahead(self) -> Lender:
        """Find what dates the packets before its first timed one: that one, or else an assumed time."""
        if not self._first_lender and self._redate.calendar.layout.is_timed:
            packets = (batch.bodies for batch in self._bare())
            self._first_lender, _ = first_timed(self._dater, packets, self._reception(next(self._bare())))
        if not self._first_lender:
            self._first_lender = Lender(self._assume_a_time(), NO_CLOCK)
        return self._first_lender

    def _assume_a_time(self) -> int:
        """Choose the time of a file with no timed packet: that of its first twin, or else its own."""
        row = self._row
        first = next(self._bare()).rows[0]
        as_stored = int(first["received"])
        if first["timing"] == Timing.BORROWED:
            as_stored = int(first["time"])
        own_time = next(time for time in (row.fallback_time, row.assumed_time, as_stored) if time is not None)
        digest = packets_digest(batch.bodies for batch in self._bare())
        twins = self._redate.twins(digest)
        time: int = twins[0].assumed_time if twins else own_time
        if not AT_RECEPTION <= time < END_OF_TIME:
            raise NotDatableError(f"nothing dates ingest {row.arrival}: undo it, and ingest it again with --received")
        self._twins |= by_source(twins)
        self._redate.add_twin(digest, Twin(row.arrival, time, row.duplicates))
        if not row.repeats_noted and row.digest:
            digest = row.digest
        self._assumed = {"digest": digest, "assumed_time": time}
        return time

    def _keep_lost_lenders(self, old: Batch, new: Batch) -> None:
        """Date borrowers by the clock that they borrowed before, if the packet that lent it may not be on record."""
        redate = self._redate
        row = self._row
        borrowers = (new.rows["timing"] == Timing.BORROWED) & (new.rows["clock"] != old.rows["clock"])
        if not borrowers.any() or not redate.calendar.layout.is_timed:
            return
        if self._is_whole is None:
            self._is_whole = self._originals.count(row.arrival) >= row.stored + row.duplicates
        if self._is_whole:
            return
        stale_ranges = (span for series in redate.survey.stale.values() for span in series)
        if any(first <= row.arrival <= last for first, last in stale_ranges):
            unsure = "some that have no time may borrow it from another neighbour than in their file"
            self._warnings["lost lender"] = f"not all its packets are on record, so {unsure}"
            return
        times, usable, _ = redate.calendar.of_clocks(np.where(borrowers, old.rows["clock"], NO_CLOCK))
        set_times(new, usable, times[usable])
        new.rows["clock"][usable] = old.rows["clock"][usable]

    def _look_at_changes(self, old: Batch, new: Batch) -> None:
        """Refuse or warn of changes that are likely to be a mistake."""
        had_time = old.rows["timing"] == Timing.OWN
        loses_time = had_time & (new.rows["timing"] == Timing.UNDATED)
        if loses_time.any() and not self._redate.force:
            why = why_undatable(int(new.rows["clock"][loses_time][0]))
            raise NotDatableError(f"nothing is changed, because of {self._name}: {why}; {_FORCE}")
        if self._row.reception_stated:  # that decides its run, and the watch warns of times after it
            return
        is_moved = had_time & (np.abs(new.rows["time"] - old.rows["time"]) > MINUTE)
        changes_run = (new.rows["clock"] >= LATER_RUN) & (new.rows["clock"] != old.rows["clock"])
        passes_its_ingest = (old.rows["time"] <= self._row.at) & (new.rows["time"] > self._row.at + MINUTE)
        for where, chosen in ((_IN_LATER_RUN, is_moved & changes_run), (_AFTER_INGEST, is_moved & passes_its_ingest)):
            if chosen.any():
                was = format_time(int(old.rows["time"][chosen][0]))
                now = format_time(int(new.rows["time"][chosen][0]))
                self._warnings.setdefault("moves", f"it moves from {was} to {now}, {where}")

    @property
    def _name(self) -> str:
        return f"ingest {self._row.arrival} ({self._row.name})"

    def _judge_times(self) -> None:
        """Refuse new times that scatter, unless forced, and pass the warnings on."""
        if self._watch.scatters and not self._redate.force:
            raise DdsError(f"nothing is changed, because of {self._name}: {self._watch.complaint()}; {_FORCE}")
        for warning in (*self._warnings.values(), *self._watch.warnings()):
            self._redate.warn(self._row, warning)

    def _columns(self) -> dict[str, Any]:
        """Return the new values for its row in the log of ingests."""
        survey = self._redate.survey
        today = survey.today._asdict()
        if not self._has_others:
            columns = today | self._assumed
            if self._extremes:
                columns |= {"first_time": min(self._extremes), "last_time": max(self._extremes)}
            return columns
        # Its other packets stay as they were.
        columns = {}
        for name, fingerprint in today.items():
            recorded = getattr(self._row, name)
            earlier = survey.learnt[name].get(recorded, recorded)
            columns[name] = earlier
            if earlier:
                columns[name] = layouts.mixed(earlier, fingerprint, self._redate.streams.tolist())
        return columns


def _changes(old: Batch, new: Batch) -> Integers:
    """Return each record's mark, whose bits say whether it was stored and what has changed."""

    def differ(*columns: str) -> Mask:
        return np.asarray(np.logical_or.reduce([old.rows[name] != new.rows[name] for name in columns]))

    other_quality = header_fields(old.headers)["quality"] != header_fields(new.headers)["quality"]
    bits = {
        _WAS_STORED: old.marked == NEW,
        _NEW_TIME: differ("time"),
        _NEW_QUALITY: other_quality,
        _NEW_IDENTIFIERS: differ(*_IDENTIFYING),
        _NEW_INDEX: differ("clock", "timing"),
    }
    marks = np.zeros(len(old.rows), np.int64)
    for bit, chosen in bits.items():
        marks |= np.where(chosen, bit, 0)
    return marks


def _sizes(store: Store) -> dict[int, int]:
    """Return the octets that each stream has."""
    query = select(segments.c.stream, func.sum(segments.c.size)).where(~segments.c.retired).group_by(segments.c.stream)
    with store.database.read() as connection:
        return {stream: int(size) for stream, size in connection.execute(query)}


def _require_room(store: Store, needed: int, reserve: int) -> None:
    if needed > spare_room(store.data_dir, reserve):
        raise DdsError(
            f"redating needs over {format_size(needed)} of free disk, since the old data stays until the new is"
            " whole; make room, or redate one source at a time"
        )


def redate(
    store: Store,
    config: Config,
    streams: Collection[int] | None = None,
    dry_run: bool = False,
    force: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Redating:
    """Date these streams again, or else all. Other ingests wait meanwhile; requests are served from what was there."""
    if not config.sources.has_apids:
        return Redating()
    reserve = config.settings.limits.min_free_space
    chosen = set(APIDS).intersection(APIDS if streams is None else streams)
    purge(store)
    with store.turn(reserve=reserve) as turn, scratch_database(turn) as scratch:
        sizes = _sizes(store)
        _require_room(store, sum(size for stream, size in sizes.items() if stream in chosen), reserve)
        done = 0
        total = sum(sizes.values())

        def advance(octets: int) -> None:
            nonlocal done
            done += octets
            progress(done, total)

        work = _Redate(turn, scratch, Calendar(config.profile.packets, in_force(store)), chosen, force)
        work.replay.originals.load_all()
        for row in work.replay.rows():
            if row.undone_at is None:
                _Ingest(work, row).redate(advance)
            elif row.journal:
                work.replay.pass_fold(row, work.links.of(row.journal))
        work.replay.keeper.flush()
        turn.retired_streams = chosen
        try:
            if dry_run or not work.differs:
                turn.require_balance()
                turn.abandon()
            if not dry_run:
                with turn.publish(revises=True) as connection:
                    work.replay.write_changes(connection)
        except UnbalancedError as error:
            advice = "If the log of ingests lacks some, `dds archive rebuild` enters them"
            raise UnbalancedError(f"{error}. {advice}") from None
    purge(store)
    return work.outcome
