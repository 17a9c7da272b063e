"""Undoing the ingests of packets and other timed records."""

from collections.abc import Iterator

import numpy as np

from dds_server.archive.ingest.dating.dater import header_fields
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.store import live_segments
from dds_server.archive.upkeep.compaction import rewrite
from dds_server.archive.upkeep.originals import Originals
from dds_server.archive.upkeep.replaying import Replay
from dds_server.archive.upkeep.undo.heirs import HandOver
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import repeats, segments
from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.formats.undone import BARE, Preface, write_undone
from dds_server.model.records import Rows, is_self_dated, origins
from dds_server.model.source import CORRELATIONS


def _segments_with(undoing: Undoing, arrivals: set[int]) -> list[SegmentInfo]:
    """Those that may hold records of these ingests."""
    column, ascending = segments.c, np.array(sorted(arrivals))
    with undoing.turn.store.database.read() as connection:
        infos = live_segments(connection, column.last_arrival >= min(arrivals), column.first_arrival <= max(arrivals))
    return [info for info in infos if ascending[np.searchsorted(ascending, info.first_arrival)] <= info.last_arrival]


def undo_records(undoing: Undoing, replay: Replay) -> None:
    turn, numbers = undoing.turn, list(undoing.rows)
    with turn.store.database.read() as connection:
        turn.retired |= {info.path for info in live_repeats(connection, repeats.c.arrival.in_(numbers))}
    for number in numbers:
        _save(undoing, replay.originals, number)
    merged = HandOver(undoing, replay).run()

    def stays(rows: Rows) -> Mask:
        return np.asarray(~np.isin(rows["arrival"], numbers) & ~np.isin(origins(rows), merged))

    for segment in _segments_with(undoing, {*numbers, *np.unique(merged >> 32).tolist()}):
        rewrite(turn.store, turn, [segment], stays)


def _save(undoing: Undoing, found: Originals, number: int) -> None:
    """All that the ingest brought, duplicates too, since a packet may owe its time to one of them."""
    outcome, row, size, first = undoing.outcomes[number], undoing.rows[number], 0, None
    kinds = set[bool]()
    for batch in found.of(number):
        is_stored = batch.marked == NEW
        kinds.update(np.unique(is_self_dated(batch.rows)).tolist())
        outcome.removed += int(is_stored.sum())
        size, first = size + len(batch.data), first or (batch.rows[:1].copy(), batch.header_size)
        if (batch.rows["stream"][is_stored] == CORRELATIONS).any() and not outcome.warnings:
            outcome.warnings.append("packets that its correlation dated keep their times until `dds archive redate`")
        if undoing.folder is None:
            batch.enter_in(undoing.turn.balance.removed, is_stored)
    if first is None or undoing.folder is None:
        return
    rows, header_size = first
    received = int(rows["received"][0])
    stated = received != row.at if row.reception_stated is None else row.reception_stated
    file_time = next(time for time in (row.fallback_time, row.assumed_time, received) if time is not None)
    preface = Preface(header_size, kinds == {True}, stated, file_time, row.epoch, mixed=len(kinds) > 1)

    def blocks() -> Iterator[tuple[Octets, Integers, Integers]]:
        for batch in found.of(number):
            batch.enter_in(undoing.turn.balance.removed, batch.marked == NEW)  # so only what is saved may go
            if preface.mixed:
                header_fields(batch.headers)["quality"][is_self_dated(batch.rows)] = BARE
            yield batch.records(), batch.rows["length"], batch.rows["received"]

    with undoing.saving(number, undoing.file_name(number, ".undone"), size) as file:
        write_undone(file, preface, blocks())
