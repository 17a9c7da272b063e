"""Undoing the ingests of packets and other timed records."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sqlalchemy import select, update

from dds_server.archive.ingest import layouts
from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeper import Keeper
from dds_server.archive.ingest.stamping import AT_RECEPTION, header_fields, set_times
from dds_server.archive.ingest.stretches import Stretches
from dds_server.archive.storage.repeats import RepeatsInfo, holder_arrivals, live_repeats, read_repeats
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.store import live_segments
from dds_server.archive.upkeep.compaction import rewrite
from dds_server.archive.upkeep.originals import Originals, originals
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import ingests, repeats, segments
from dds_server.formats.columns import Integers, Octets
from dds_server.formats.undone import BARE, Preface, write_undone
from dds_server.model.records import NO_CLOCK, is_self_dated, origins
from dds_server.model.source import CORRELATIONS


def _segments_with(undoing: Undoing, arrivals: set[int]) -> list[SegmentInfo]:
    """Those that may hold records of these ingests."""
    column, ascending = segments.c, np.array(sorted(arrivals))
    with undoing.arrival.store.database.read() as connection:
        infos = live_segments(connection, column.last_arrival >= min(arrivals), column.first_arrival <= max(arrivals))
    return [info for info in infos if ascending[np.searchsorted(ascending, info.first_arrival)] <= info.last_arrival]


def undo_records(undoing: Undoing) -> None:
    arrival, store, numbers = undoing.arrival, undoing.arrival.store, set(undoing.rows)
    with store.database.read() as connection:
        own = live_repeats(connection, repeats.c.arrival.in_(numbers))
        pointing = (repeats.c.last_holder >= min(numbers)) & (repeats.c.first_holder <= max(numbers))
        of_others = live_repeats(connection, pointing, repeats.c.arrival.not_in(numbers))
    needed = set(numbers)
    for info in own:
        needed.update(np.unique(holder_arrivals(read_repeats(store.repeats_dir, info.path))).tolist())
    arrival.retired |= {info.path for info in own}
    with originals(arrival, _segments_with(undoing, needed), own, needed) as found:
        for number in numbers:
            _save(undoing, found, number)
        for segment in _segments_with(undoing, numbers):
            rewrite(store, arrival, [segment], lambda rows: ~np.isin(rows["arrival"], list(numbers)))
        _hand_over(undoing, found, of_others)


def _save(undoing: Undoing, found: Originals, number: int) -> None:
    """All that the ingest brought, duplicates too, since a packet may owe its time to one of them."""
    outcome, row, size, first = undoing.outcomes[number], undoing.rows[number], 0, None
    kinds = set[bool]()
    for batch, is_stored in found.of(number):
        kinds.update(np.unique(is_self_dated(batch.rows)).tolist())
        outcome.removed += int(is_stored.sum())
        size, first = size + len(batch.data), first or (batch.rows[:1].copy(), batch.header_size)
        if (batch.rows["stream"][is_stored] == CORRELATIONS).any() and not outcome.warnings:
            outcome.warnings.append("packets that its correlation dated keep their times until `dds archive redate`")
    if first is None or undoing.folder is None:
        return
    rows, header_size = first
    received = int(rows["received"][0])
    stated = received != row.at if row.reception_stated is None else row.reception_stated
    file_time = next(time for time in (row.fallback_time, row.assumed_time, received) if time is not None)
    preface = Preface(header_size, kinds == {True}, stated, file_time, row.epoch, mixed=len(kinds) > 1)

    def blocks() -> Iterator[tuple[Octets, Integers, Integers]]:
        for batch, _ in found.of(number):
            if preface.mixed:
                header_fields(batch.headers)["quality"][is_self_dated(batch.rows)] = BARE
            yield batch.records(), batch.rows["length"], batch.rows["received"]

    with undoing.saving(number, undoing.file_name(number, ".undone"), size) as file:
        write_undone(file, preface, blocks())


def _hand_over(undoing: Undoing, found: Originals, lists: list[RepeatsInfo]) -> None:
    """A repeat whose holder goes is offered to the archive again, just as its own ingest brought it."""
    arrival, store, numbers = undoing.arrival, undoing.arrival.store, list(undoing.rows)
    with store.database.read() as connection:
        heirs = {
            number: connection.execute(select(ingests).where(ingests.c.arrival == number)).one()
            for number in dict.fromkeys(info.arrival for info in lists)
        }
    keeper, times = Keeper(arrival, gather=True), _own_assumed_times(undoing, list(heirs.values()))
    keeper.patient = True
    stretches = {number: Stretches(_twins(row, heirs.values())) for number, row in heirs.items()}
    for info in lists:
        listed = read_repeats(store.repeats_dir, info.path)
        if not (orphaned := np.isin(holder_arrivals(listed), numbers)).any():
            continue
        arrival.retired.add(info.path)
        arrival.write_repeats(listed.compress(~orphaned))
        layout = heirs[info.arrival].clock_layout
        stale = [other for other, row in heirs.items() if row.clock_layout != layout or layout == layouts.UNKNOWN]
        if (stale := [other for other in stale if other != info.arrival]) != keeper.stale:
            keeper.flush()  # only what is written can be searched by its octets alone
            keeper.stale = stale
        orphans = listed.compress(orphaned)
        holders = dict(zip(origins(orphans["row"]).tolist(), holder_arrivals(orphans).tolist(), strict=True))
        for batch in found.with_octets(orphans):
            if info.arrival in times:
                _assume(batch, times[info.arrival])
            taken_over = origins(batch.rows)[keeper.keep(batch, stretches[info.arrival])].tolist()
            for number, count in Counter(holders[origin] for origin in taken_over).items():
                outcome = undoing.outcomes[number]
                count = min(count, outcome.removed)
                outcome.kept, outcome.removed = outcome.kept + count, outcome.removed - count
    keeper.flush()


def _twins(row: Any, heirs: Iterable[Any]) -> list[int]:
    """The earlier ones that brought the same file with no times."""
    return [
        other.arrival for other in heirs if row.digest and other.digest == row.digest and other.arrival < row.arrival
    ]


def _assume(batch: Batch, time: int) -> None:
    undated = batch.rows["clock"] == NO_CLOCK
    set_times(batch, undated, batch.rows["received"][undated] if time == AT_RECEPTION else time)


def _own_assumed_times(undoing: Undoing, heirs: list[Any]) -> dict[int, int]:
    """A file with no times that came again got the time of its first coming. Without that, the next one's counts."""
    undone = {row.digest for row in undoing.rows.values() if row.assumed_time is not None}
    firsts: dict[str, int] = {}
    times = {}
    for row in heirs:
        if row.assumed_time is not None and row.digest in undone:
            times[row.arrival] = firsts.setdefault(row.digest, row.fallback_time)
    for number, time in times.items():
        statement = update(ingests).where(ingests.c.arrival == number).values(assumed_time=time)
        undoing.statements.append(statement)
    return times
