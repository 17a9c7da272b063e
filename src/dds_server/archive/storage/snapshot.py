"""One unchanging view of the archive, for as long as a request needs it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sqlalchemy import ColumnElement, func, select

from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.store import READING, Store, last_arrival, live_segments
from dds_server.archive.storage.troubles import is_listed, note_damage
from dds_server.db.tables import segments
from dds_server.errors import ArchiveMovedOnError, DamagedArchiveError
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model import filters
from dds_server.model.filters import Compare, Field
from dds_server.model.records import Rows


@dataclass(frozen=True)
class Totals:
    count: int = 0
    size: int = 0
    first: int | None = None
    last: int | None = None

    def plus(self, count: int, size: int, first: int, last: int) -> "Totals":
        if self.first is not None and self.last is not None:
            first, last = min(first, self.first), max(last, self.last)
        return Totals(self.count + count, self.size + size, first, last)

    def with_rows(self, rows: Rows, column: str) -> "Totals":
        if not len(rows):
            return self
        return self.plus(len(rows), int(rows["length"].sum()), int(rows[column].min()), int(rows[column].max()))


def totals(scan: Scan, column: str = "time") -> Totals:
    """Count and size from the index alone; from SQL alone for a segment wholly inside a plain window."""
    selection, found = scan.selection, Totals()
    if selection.sample_rate > 1 or selection.volume is not None:
        for rows in scan.rows():
            found = found.with_rows(rows, column)
        return found
    since, until = filters.bounds(selection.filter, Field.TIME)
    plain = filters.is_window(selection.filter)
    for number, info in enumerate(scan.infos):
        inside = since <= info.first_time and info.last_time <= until
        if plain and inside and selection.takes_all_ingests_of(info):
            found = found.plus(info.count, info.size, info.first_time, info.last_time)
        else:
            found = found.with_rows(scan.matching(number, scan.pages(number)), column)
    return found


class Snapshot:
    """Sees the ingests up to `arrival` and no later one, whatever compaction does meanwhile."""

    def __init__(self, store: Store) -> None:
        self.store = store
        with store.database.read() as connection:
            self.arrival = last_arrival(connection)

    def streams(self) -> list[int]:
        with self.store.database.read() as connection:
            return list(connection.scalars(select(segments.c.stream).where(~segments.c.retired).distinct()))

    def scan(self, selection: Selection) -> Scan:
        after, last = selection.arrivals[0], min(selection.arrivals[1], self.arrival)
        since, until = _bounds(selection, Field.TIME)
        received_since, received_until = _bounds(selection, Field.RECEIVED)
        column = segments.c
        with self.store.database.read() as connection:
            infos = live_segments(
                connection,
                column.stream.in_(selection.streams),
                column.last_time >= since,
                column.first_time <= until,
                column.last_received >= received_since,
                column.first_received <= received_until,
                column.last_arrival > after,
                column.first_arrival <= last,
            )
        return Scan(self.store.segment_dir, infos, replace(selection, arrivals=(after, last)))

    def before(self, streams: tuple[int, ...], time: int) -> int | None:
        """The time of the last record earlier than `time`."""
        whole = select(func.max(segments.c.last_time)).where(segments.c.last_time < time)
        with self.store.database.read() as connection:
            bound = connection.scalar(whole.where(*self._visible(streams)))
        return totals(self.scan(Selection(streams, filters.window(bound, time)))).last

    def after(self, streams: tuple[int, ...], time: int) -> int | None:
        """The time of the first record later than `time`."""
        whole = select(func.min(segments.c.first_time)).where(segments.c.first_time > time, segments.c.last_time > time)
        with self.store.database.read() as connection:
            bound = connection.scalar(whole.where(*self._visible(streams)))
        limit = None if bound is None else Compare(Field.TIME, "<=", bound)
        return totals(self.scan(Selection(streams, filters.all_of(Compare(Field.TIME, ">", time), limit)))).first

    def _visible(self, streams: tuple[int, ...]) -> list[ColumnElement[bool]]:
        return [segments.c.stream.in_(streams), ~segments.c.retired, segments.c.last_arrival <= self.arrival]


def _bounds(selection: Selection, field: Field) -> tuple[int, int]:
    low, high = filters.bounds(selection.filter, field)
    return min(max(low, EARLIEST), LATEST), max(min(high, LATEST), EARLIEST)


@contextmanager
def snapshot(store: Store, kind: Callable[[Store], Snapshot] = Snapshot) -> Iterator[Snapshot]:
    try:
        with store.database.lock(READING, shared=True):
            yield kind(store)
    except DamagedArchiveError as error:
        # A restart of PostgreSQL takes the readers' lock away, and a replaced file may then go while it is being read.
        with store.database.read() as connection:
            if error.path and not is_listed(connection, error.path):
                raise ArchiveMovedOnError("the archive was reorganised while it was being read; try again") from None
        note_damage(store.database, error, store.clock())
        raise
