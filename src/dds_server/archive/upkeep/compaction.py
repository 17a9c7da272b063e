"""Merging small segments, and removing replaced files once no reader can hold them."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

from sqlalchemy import delete, func, select, update

from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.store import READING, WRITING, Arrival, Store, live_segments
from dds_server.db.database import BusyError
from dds_server.db.tables import auxiliary, segments
from dds_server.errors import DamagedArchiveError
from dds_server.formats.columns import as_octets
from dds_server.formats.times import LATEST
from dds_server.model.records import join

SMALL = 2 << 20
TARGET_SIZE = 16 << 20
TARGET_COUNT = 150_000
MAX_MERGED = 2000
WORTHWHILE = 8
"""Fewer small segments than this are left alone, unless the operator asks."""

log = logging.getLogger(__name__)


def rewrite(store: Store, arrival: Arrival, old: list[SegmentInfo], after_arrival: int = 0) -> None:
    """Replace segments of one stream by one. Each record keeps its arrival number and its place in its file."""
    selection = Selection((old[0].stream,), arrivals=(after_arrival, LATEST))
    wanted = [info for info in old if info.last_arrival > after_arrival]
    if parts := list(Scan(store.segment_dir, wanted, selection).records()):
        data = as_octets(b"".join(part.data for part in parts))
        arrival.write(join([part.rows for part in parts]).copy(), data, parts[0].header_size)
    with arrival.publish() as connection:
        connection.execute(
            update(segments).where(segments.c.path.in_([info.path for info in old])).values(retired=True)
        )


def _groups(small: list[SegmentInfo], least: int) -> Iterator[list[SegmentInfo]]:
    """Neighbours in time, as many as make one good segment."""
    group: list[SegmentInfo] = []
    size = count = 0
    for info in sorted(small, key=lambda info: (info.first_time, info.first_arrival)):
        if size + info.size > TARGET_SIZE or count + info.count > TARGET_COUNT or len(group) == MAX_MERGED:
            if len(group) > 1:
                yield group
            group, size, count = [], 0, 0
        group.append(info)
        size, count = size + info.size, count + info.count
    if len(group) >= least:
        yield group


def compact(store: Store, least: int = WORTHWHILE, wait: bool = True) -> tuple[int, int]:
    """How many segments were merged, into how many. The lock is let go between merges, so ingests slip in."""
    column = segments.c
    is_small = (column.size < SMALL) & (column["count"] < TARGET_COUNT // 2)
    crowded = (
        select(column.stream).where(is_small, ~column.retired).group_by(column.stream).having(func.count() >= least)
    )
    with store.database.read() as connection:
        small = sorted(live_segments(connection, is_small, column.stream.in_(crowded)), key=lambda info: info.stream)
    merged = made = 0
    for _, of_stream in groupby(small, lambda info: info.stream):
        for group in _groups(list(of_stream), least):
            try:
                with store.arrival(wait) as arrival:
                    with store.database.read() as connection:
                        still = live_segments(connection, column.path.in_([info.path for info in group]))
                    if len(still) > 1:
                        rewrite(store, arrival, still)
                        merged, made = merged + len(still), made + 1
            except BusyError:
                return merged, made
            except DamagedArchiveError as error:
                log.error("not compacted: %s; run `dds archive verify`", error)
    purge(store)
    return merged, made


def purge(store: Store) -> None:
    """Whoever could still open a retired file has held the readers' lock since before it was retired."""
    with store.database.read() as connection:
        if not any(
            connection.scalar(select(table.c.retired).where(table.c.retired).limit(1))
            for table in (segments, auxiliary)
        ):
            return
    with suppress(BusyError), store.database.lock(WRITING, wait=False) as transaction:
        with store.database.lock(READING, wait=False), store.database.read() as connection:
            paths = [
                store.segment_dir / path
                for path in connection.scalars(select(segments.c.path).where(segments.c.retired))
            ]
            kept = select(auxiliary.c.digest).where(~auxiliary.c.retired)
            unused = select(auxiliary.c.digest).where(auxiliary.c.digest.not_in(kept))
            paths += [store.auxiliary_dir / digest for digest in connection.scalars(unused)]
        for path in paths:
            path.unlink(missing_ok=True)
        with transaction() as connection:
            for table in (segments, auxiliary):
                connection.execute(delete(table).where(table.c.retired))
