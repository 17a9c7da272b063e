"""Merging small segments, and removing replaced files once no reader can hold them."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from sqlalchemy import Connection, Table, delete, func, select

from dds_server.archive.storage.lists import AUXILIARY, PATTERNS, TABLES
from dds_server.archive.storage.lookups import live_segments
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.store import READING, Store
from dds_server.archive.storage.troubles import COMPACTION, set_trouble
from dds_server.archive.storage.turn import Turn
from dds_server.db.database import WRITING, BusyError
from dds_server.db.tables import auxiliary, segments
from dds_server.errors import DamagedArchiveError, UnbalancedError, explain
from dds_server.files import require_space
from dds_server.formats.columns import Mask, as_octets
from dds_server.model.records import Rows, delivery_order, in_order, join

SMALL = 2 << 20
TARGET_SIZE = 16 << 20
TARGET_COUNT = 150_000
MAX_MERGED = 2000
WORTHWHILE = 8
"""Fewer small segments than this are left alone, unless the operator asks."""

_PATIENCE = 3.0
"""Seconds for which a merge that is not to wait still tries to get the lock."""


def rewrite(store: Store, turn: Turn, old: list[SegmentInfo], keep: Callable[[Rows], Mask] | None = None) -> None:
    """Replace segments of one stream by one, once the turn is published. `keep` chooses among their records.

    Each record keeps its ingest number and its place in its file.
    """
    scan = Scan(store.segment_dir, old, Selection((old[0].stream,)))
    rows = join(list(scan.rows()))
    if keep:
        rows = rows.compress(keep(rows))
        if len(old) == 1 and len(rows) == old[0].count:  # nothing would change
            return
        if not in_order(rows):  # the order at one instant depends on which counts are left
            rows = rows.take(delivery_order(rows))
    if len(rows):
        data = as_octets(scan.octets(rows, bare=False))
        turn.write(rows.copy(), data, scan.segment(0).header_size)
    turn.retired |= {info.path for info in old}


def _groups(small: list[SegmentInfo], least: int) -> Iterator[list[SegmentInfo]]:
    """Group segments that are neighbours in time, as many as make one good segment."""
    group: list[SegmentInfo] = []
    size = 0
    count = 0
    for info in sorted(small, key=lambda info: (info.first_time, info.first_arrival)):
        is_full = size + info.size > TARGET_SIZE or count + info.count > TARGET_COUNT or len(group) == MAX_MERGED
        if is_full:
            if len(group) > 1:
                yield group
            group = []
            size = 0
            count = 0
        group.append(info)
        size += info.size
        count += info.count
    if len(group) >= least:
        yield group


def compact(store: Store, least: int = WORTHWHILE, wait: bool = True, reserve: int = 0) -> tuple[int, int]:
    """Merge small segments, and say how many into how many. The lock is let go between merges, so ingests slip in.

    It needs room for one merge, above `reserve`, and frees the old files before the next. A fault stops no other
    merge, and is kept for the operator until a run succeeds.
    """
    store.recover()
    purge(store)
    merged = 0
    made = 0
    damage = None
    failure: OSError | UnbalancedError | None = None
    for group in _crowds(store, least):
        try:
            count = _merge_in_turn(store, group, wait, reserve)
            if count:
                merged += count
                made += 1
            purge(store)
        except BusyError:
            if not (failure or damage):  # an earlier fault may lie in what it has not reached
                return merged, made
            break
        except DamagedArchiveError as error:
            damage = f"{error}; run `dds archive verify`"
        except (OSError, UnbalancedError) as error:
            if failure is None:
                failure = error
    if failure:
        set_trouble(store.database, COMPACTION, "", explain(failure), store.clock())
        raise failure
    set_trouble(store.database, COMPACTION, "", damage, store.clock())
    return merged, made


def _crowds(store: Store, least: int) -> Iterator[list[SegmentInfo]]:
    """Give the groups to merge, from the streams that have at least so many small segments."""
    column = segments.c
    is_small = (column.size < SMALL) & (column["count"] < TARGET_COUNT // 2)
    stream = column.stream + 0  # so that the index of sizes is used, which passes over all that is done
    crowded = select(stream).where(is_small, ~column.retired).group_by(stream).having(func.count() >= least)
    crowded = crowded.order_by(func.count().desc(), stream)  # so that a run that is cut short starves no stream
    with store.database.read() as connection:
        streams = connection.scalars(crowded).all()
    for one in streams:
        with store.database.read() as connection:
            small = live_segments(connection, is_small, column.stream == one)
        yield from _groups(small, least)


def _merge_in_turn(store: Store, group: list[SegmentInfo], wait: bool, reserve: int) -> int:
    """Merge one group. Without `wait`, it still sits out a short writer, such as the folds of a busy link."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return _merge(store, group, wait, reserve)
        except BusyError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_PATIENCE / 100)


def _merge(store: Store, group: list[SegmentInfo], wait: bool, reserve: int) -> int:
    """Merge those of a group that are still live, and return how many they were, or 0 if fewer than two."""
    require_space(store.data_dir, sum(info.size for info in group), reserve)  # before the work of reading them
    with store.turn(wait, reserve) as turn:
        with store.database.read() as connection:
            still = live_segments(connection, segments.c.path.in_([info.path for info in group]))
        if len(still) < 2:
            return 0
        rewrite(store, turn, still)
        turn.commit()
    return len(still)


def purge(store: Store) -> None:
    """Remove the retired files and their rows, unless a writer or a reader is at work.

    Whoever could still open a retired file has held the readers' lock since before it was retired.
    """
    with store.database.read() as connection:
        if not any(_has_retired_rows(connection, table) for table in TABLES.values()):
            return
    with suppress(BusyError), store.database.lock(WRITING, wait=False) as transaction:
        if any(store.pending_dir.iterdir()):  # the ledger may not know yet what replaces them
            return
        with store.database.lock(READING, wait=False):
            pass  # whoever takes it from now on finds the files retired
        with store.database.read() as connection:
            has_retired_files = _has_retired_rows(connection, auxiliary)
        if has_retired_files:  # in SQLite, one flipped bit retires a row
            store.require_tables_as_recorded()
        _unlink_retired_files(store)
        with transaction() as connection:
            for table in TABLES.values():
                connection.execute(delete(table).where(table.c.retired))


def _has_retired_rows(connection: Connection, table: Table) -> bool:
    return bool(connection.scalar(select(table.c.retired).where(table.c.retired).limit(1)))


def _unlink_retired_files(store: Store) -> None:
    """Delete the files of retired rows. An auxiliary file stays while any live row has its digest."""
    kept = select(auxiliary.c.digest).where(~auxiliary.c.retired)
    unused = {folder: select(TABLES[folder].c.path).where(TABLES[folder].c.retired) for folder in PATTERNS}
    unused[AUXILIARY] = select(auxiliary.c.digest).where(auxiliary.c.digest.not_in(kept))
    with store.database.read() as connection:
        for folder, query in unused.items():
            for path in connection.scalars(query.execution_options(yield_per=1000)):
                (store.data_dir / folder / path).unlink(missing_ok=True)
