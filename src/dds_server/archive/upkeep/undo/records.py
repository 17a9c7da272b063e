"""Undoing the ingests of packets and other timed records."""

from collections.abc import Iterator

import numpy as np

from dds_server.archive.ingest.dating.dater import header_fields
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.archive.storage.lookups import live_segments
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.upkeep.compaction import rewrite
from dds_server.archive.upkeep.originals import Originals
from dds_server.archive.upkeep.replaying import Replay
from dds_server.archive.upkeep.undo.heirs import HandOver
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import repeats, segments
from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.formats.undone import BARE, Preface, write_undone
from dds_server.model.records import Rows, ingest_numbers, is_self_dated, origins
from dds_server.model.source import CORRELATIONS


def _segments_with(undoing: Undoing, numbers: set[int]) -> list[SegmentInfo]:
    """List the segments that may hold records of these ingests."""
    column = segments.c
    with undoing.turn.store.database.read() as connection:
        infos = live_segments(connection, column.last_arrival >= min(numbers), column.first_arrival <= max(numbers))
    ascending = np.array(sorted(numbers))
    return [info for info in infos if ascending[np.searchsorted(ascending, info.first_arrival)] <= info.last_arrival]


def undo_records(undoing: Undoing, replay: Replay) -> None:
    """Save the undone ingests' records, hand over those that others brought too, and rewrite their segments."""
    turn = undoing.turn
    numbers = list(undoing.rows)
    with turn.store.database.read() as connection:
        turn.retired |= {info.path for info in live_repeats(connection, repeats.c.arrival.in_(numbers))}
    for number in numbers:
        _save(undoing, replay.originals, number)
    merged = HandOver(undoing, replay).run()

    def stays(rows: Rows) -> Mask:
        return np.asarray(~np.isin(rows["arrival"], numbers) & ~np.isin(origins(rows), merged))

    for segment in _segments_with(undoing, {*numbers, *np.unique(ingest_numbers(merged)).tolist()}):
        rewrite(turn.store, turn, [segment], stays)


def _save(undoing: Undoing, found: Originals, number: int) -> None:
    """Count and save all that an ingest brought. Duplicates are saved too, since they may lend a packet its time."""
    outcome = undoing.outcomes[number]
    row = undoing.rows[number]
    size = 0
    first: tuple[int, int] | None = None  # the first record's time of reception, and the size of its header
    self_dated = set[bool]()  # has True if there are bare packets, and False if there are records with headers
    for batch in found.of(number):
        is_stored = batch.marked == NEW
        self_dated.update(np.unique(is_self_dated(batch.rows)).tolist())
        outcome.removed += int(is_stored.sum())
        size += len(batch.data)
        if first is None:
            first = int(batch.rows["received"][0]), batch.header_size
        if (batch.rows["stream"][is_stored] == CORRELATIONS).any() and not outcome.warnings:
            outcome.warnings.append("packets that its correlation dated keep their times until `dds archive redate`")
        if undoing.folder is None:
            batch.enter_in(undoing.turn.balance.removed, is_stored)
    if first is None or undoing.folder is None:
        return
    received, header_size = first
    stated = row.reception_stated
    if stated is None:  # schema 0001 did not note it
        stated = received != row.at
    file_time = next(time for time in (row.fallback_time, row.assumed_time, received) if time is not None)
    preface = Preface(header_size, self_dated == {True}, stated, file_time, row.epoch, mixed=len(self_dated) > 1)

    def blocks() -> Iterator[tuple[Octets, Integers, Integers]]:
        for batch in found.of(number):
            batch.enter_in(undoing.turn.balance.removed, batch.marked == NEW)  # so only what is saved may go
            if preface.mixed:
                header_fields(batch.headers)["quality"][is_self_dated(batch.rows)] = BARE
            yield batch.records(), batch.rows["length"], batch.rows["received"]

    with undoing.saving(number, undoing.file_name(number, ".undone"), size) as file:
        write_undone(file, preface, blocks())
