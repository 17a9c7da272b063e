"""Working out times, quality, types and identifiers again, under today's profile and correlations.

Each standing ingest is put together as it came, and takes the same road into the archive as it did the first time. So
the outcome is that of a clean ingest. Records keep their ingest's number, and no schedule takes them for new.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sqlalchemy import bindparam, select, update

from dds_server.archive.ingest import layouts
from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.keeper import Keeper, Settled
from dds_server.archive.ingest.readers.raw import packets_digest
from dds_server.archive.ingest.stamping import (
    AT_RECEPTION,
    Lender,
    Reception,
    Stamper,
    header_fields,
    set_times,
    with_own_headers,
)
from dds_server.archive.ingest.stretches import NEW, Stretches
from dds_server.archive.storage.repeats import live_repeats, read_repeats
from dds_server.archive.storage.store import Arrival, Store, live_segments
from dds_server.archive.upkeep.compaction import purge
from dds_server.archive.upkeep.originals import Originals, originals
from dds_server.config.loading import Config
from dds_server.db.database import in_batches
from dds_server.db.tables import ingests, segments
from dds_server.errors import DdsError, UsageError
from dds_server.files import spare_room
from dds_server.formats.columns import Mask
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.text import format_numbers, format_size
from dds_server.model.records import NO_CLOCK, Timing, is_self_dated
from dds_server.model.source import APIDS

_IDENTIFYING = ("type", "subtype", "p1", "p2")
_WARNINGS_TOLD = 20


@dataclass
class Redating:
    """What it did, or would do. Apart from `merged`, the counts are of the records that the archive holds after it."""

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


@dataclass
class _Run:
    arrival: Arrival
    config: Config
    streams: Collection[int]
    force: bool
    originals: Originals
    calendar: Calendar
    stale: Collection[int]
    keeper: Keeper
    outcome: Redating = field(default_factory=Redating)
    undated: dict[str, dict[int, int]] = field(default_factory=dict)
    """By the digest of a file with no times: the ingests that brought it, and the time that each assumes."""
    changes: list[dict[str, Any]] = field(default_factory=list)
    """To the rows of the ingests."""
    unsure: list[int] = field(default_factory=list)
    open_groups: list[str] = field(default_factory=list)
    differs: bool = False


class _Ingest:
    """One ingest's second way into the archive."""

    def __init__(self, run: _Run, row: Any) -> None:
        self._run = run
        self._row = row
        self._layout = run.config.profile.packets
        self._stamper = Stamper(
            self._layout, run.calendar, self._first_lender, row.epoch, lambda: reversed(run.open_groups)
        )
        self._assumed: dict[str, Any] = {"digest": None, "assumed_time": None}
        self._stretches = Stretches()
        self._is_whole: bool | None = None

    def _batches(self) -> Iterator[Batch]:
        """Its bare packets."""
        found = (batch.only(is_self_dated(batch.rows)) for batch, _ in self._run.originals.of(self._row.arrival))
        return (batch for batch in found if len(batch.rows))

    def _first_lender(self) -> Lender:
        for batch in self._batches() if self._layout.is_timed else ():
            if found := self._stamper.first_timed(batch.bodies):
                return found
        if self._row.format == "link":
            return AT_RECEPTION, NO_CLOCK
        row, first = self._row, next(self._batches()).rows[0]
        was_borrowed = first["timing"] == Timing.BORROWED
        times = row.fallback_time, row.assumed_time, int(first["time" if was_borrowed else "received"])
        known = packets_digest(batch.bodies for batch in self._batches())
        twins = self._run.undated.setdefault(known, {})
        time = twins[min(twins)] if twins else next(time for time in times if time is not None)
        self._stretches.twins, twins[row.arrival] = list(twins), time
        if not AT_RECEPTION <= time < END_OF_TIME:
            raise UsageError(f"nothing dates ingest {row.arrival}: undo it, and ingest it again with --received")
        self._assumed = {"digest": known if row.repeats_noted else row.digest or known, "assumed_time": time}
        return time, NO_CLOCK

    def _dated(self, old: Batch) -> Batch:
        bare = is_self_dated(old.rows)
        if bare.all():
            return self._stamped(old)
        new = with_own_headers(self._layout, old.bodies, old.headers.copy(), old.rows["received"])
        if bare.any():
            stamped = self._stamped(old.only(bare))
            new.rows[bare], new.headers[bare] = stamped.rows, stamped.headers
        return new

    def _stamped(self, old: Batch) -> Batch:
        stated = self._row.reception_stated
        stated = bool((old.rows["received"] != self._row.at).any()) if stated is None else stated
        new = self._stamper.stamp(old.bodies, Reception.of(old, stated))
        self._keep_lost_lenders(old, new)
        return new

    def _keep_lost_lenders(self, old: Batch, new: Batch) -> None:
        """The packet that lent its time may be missing from what is on record. The borrower still has its clock."""
        run, row = self._run, self._row
        borrowers = (new.rows["timing"] == Timing.BORROWED) & (new.rows["clock"] != old.rows["clock"])
        if not borrowers.any() or not self._layout.is_timed:
            return
        if self._is_whole is None:
            self._is_whole = run.originals.count(row.arrival) >= row.stored + row.duplicates
        if not self._is_whole and row.arrival in run.stale:
            run.unsure.append(row.arrival)
        elif not self._is_whole:
            times, usable = run.calendar.of_clocks(np.where(borrowers, old.rows["clock"], NO_CLOCK))
            set_times(new, usable, times[usable])
            new.rows["clock"][usable] = old.rows["clock"][usable]

    def redate(self, progress: Callable[[int], None]) -> None:
        run, row = self._run, self._row
        chosen, others, times = 0, 0, list[int]()
        for old, holders in run.originals.with_holders(row.arrival):
            progress(int(old.rows["length"][holders == NEW].sum()))
            if not (is_packet := old.rows["stream"] < len(APIDS)).any():
                continue
            old, holders = old.only(is_packet), holders[is_packet]
            new = self._dated(old)
            for column in ("arrival", "position"):
                new.rows[column] = old.rows[column]
            times += [int(new.rows["time"].min()), int(new.rows["time"].max())]
            wanted = np.isin(old.rows["stream"], list(run.streams))
            chosen, others = chosen + int(wanted.sum()), others + int((~wanted).sum())
            is_stored = run.keeper.keep(new, self._stretches, Settled(~wanted, holders))
            _tally(run, old.only(wanted), new.only(wanted), holders[wanted] == NEW, is_stored[wanted])
        if chosen:
            self._judge_times()
        run.open_groups += filter(None, [self._stamper.groups.as_json()])
        if chosen or not others:
            span = (min(times), max(times)) if times and not others else (row.first_time, row.last_time)
            keys = {"number": row.arrival, "first_time": span[0], "last_time": span[1]}
            keys["open_groups"] = self._stamper.groups.as_json()
            run.changes.append(keys | self._columns(whole=not others))

    def _judge_times(self) -> None:
        watch, name = self._stamper.watch, f"ingest {self._row.arrival} ({self._row.name})"
        if watch.scatters and not self._run.force:
            raise DdsError(
                f"nothing is changed, because of {name}: {watch.complaint()}; --force redates it all the same"
            )
        told = self._run.outcome.warnings
        told += [f"{name}: {warning}" for warning in watch.warnings()][: _WARNINGS_TOLD - len(told)]

    def _columns(self, whole: bool) -> dict[str, Any]:
        today, was = layouts.fingerprints(self._layout), self._row._asdict()
        if whole:
            return today | self._assumed
        # Its other packets stay as they were, so it is of two minds unless the profile is the same.
        mixed = {name: value if was[name] == value else layouts.UNKNOWN for name, value in today.items()}
        return mixed | {name: was[name] for name in self._assumed} | ({} if was["layout"] else {"layout": None})


def _tally(run: _Run, old: Batch, new: Batch, was_stored: Mask, is_stored: Mask) -> None:
    def changed(*columns: str) -> Mask:
        return np.asarray(np.logical_or.reduce([old.rows[name] != new.rows[name] for name in columns]))

    outcome, stays = run.outcome, was_stored & is_stored
    other_quality = header_fields(old.headers)["quality"] != header_fields(new.headers)["quality"]
    outcome.records += int(is_stored.sum())
    outcome.new_times += int((stays & changed("time")).sum())
    outcome.new_quality += int((stays & other_quality).sum())
    outcome.new_identifiers += int((stays & changed(*_IDENTIFYING)).sum())
    outcome.merged += int((was_stored & ~is_stored).sum())
    outcome.separated += int((is_stored & ~was_stored).sum())
    run.differs |= bool(
        (changed("time", "clock", "timing", *_IDENTIFYING) | other_quality | (was_stored != is_stored)).any()
    )
    if len(times := new.rows["time"][is_stored]):
        outcome.first = int(times.min(initial=END_OF_TIME if outcome.first is None else outcome.first))
        outcome.last = int(times.max(initial=outcome.last or 0))


def _keep_other_repeats(arrival: Arrival, path: str, streams: Collection[int]) -> None:
    """A list of repeats is replaced if it has any of these streams; its others are carried over."""
    found = read_repeats(arrival.store.repeats_dir, path)
    if (concerned := np.isin(found["row"]["stream"], list(streams))).any():
        arrival.write_repeats(found.compress(~concerned))
        arrival.retired.add(path)


def redate(
    store: Store,
    config: Config,
    streams: Collection[int] | None = None,
    dry_run: bool = False,
    force: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Redating:
    """Of these streams, else of all. Other ingests wait meanwhile; requests are served from what was there."""
    if not config.sources.has_apids:
        return Redating()
    layout, reserve = config.profile.packets, config.settings.limits.min_free_space
    streams = set(APIDS) & set(APIDS if streams is None else streams)
    purge(store)
    with store.arrival(reserve=reserve) as arrival:
        with store.database.read() as connection:
            infos, lists = live_segments(connection, segments.c.stream < len(APIDS)), live_repeats(connection)
        replaced = [info for info in infos if info.stream in streams]
        if (needed := sum(info.size for info in replaced)) > spare_room(store.data_dir, reserve):
            raise DdsError(
                f"redating needs over {format_size(needed)} of free disk, since the old data stays until the new is"
                " whole; make room, or redate one source at a time"
            )
        arrival.retired |= {info.path for info in replaced}
        done, total = 0, sum(info.size for info in infos)

        def advance(octets: int) -> None:
            nonlocal done
            progress(done := done + octets, total)

        calendar, stale = Calendar(layout, in_force(store)), set(layouts.survey(store, layout).stale)
        with originals(arrival, infos, lists) as found:
            run = _Run(arrival, config, streams, force, found, calendar, stale, Keeper(arrival, gather=True))
            for row in _packet_ingests(store, set(found.arrivals())):
                _Ingest(run, row).redate(advance)
        run.keeper.flush()
        for info in lists:
            _keep_other_repeats(arrival, info.path, streams)
        if dry_run or not run.differs:
            arrival.abandon()
        if not dry_run:
            _commit(run)
    purge(store)
    if run.unsure:
        run.outcome.warnings.append(
            f"not all packets of ingest {format_numbers(set(run.unsure))} are on record, so some that have no time may"
            " borrow it from another neighbour than in their file"
        )
    return run.outcome


def _packet_ingests(store: Store, with_records: set[int]) -> Iterator[Any]:
    """In order. Those with no records left are among them, so that they stop counting as dated by another profile."""
    query = select(ingests.c.arrival).where(ingests.c.clock_layout.is_not(None), ingests.c.undone_at.is_(None))
    with store.database.read() as connection:
        numbers = sorted(with_records | set(connection.scalars(query)))
    for some in in_batches(numbers, 500):
        with store.database.read() as connection:
            rows = connection.execute(
                select(ingests).where(ingests.c.arrival.in_(some)).order_by(ingests.c.arrival)
            ).all()
        yield from rows


def _commit(run: _Run) -> None:
    with run.arrival.publish(revises=True) as connection:
        for changes in in_batches(run.changes, 5000):
            connection.execute(update(ingests).where(ingests.c.arrival == bindparam("number")), changes)
