"""One unchanging view of the archive, for as long as a request needs it.

What the tables alone can answer loads no NumPy, which would be a fifth of a command's time.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sqlalchemy import BigInteger, Select, bindparam, select

from dds_server.archive.storage import extents
from dds_server.archive.storage.lists import is_listed
from dds_server.archive.storage.lookups import last_arrival
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.store import READING, Store
from dds_server.archive.storage.troubles import note_damage
from dds_server.db.tables import segments
from dds_server.errors import ArchiveMovedOnError, DamagedArchiveError
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model import filters
from dds_server.model.filters import Compare, Field

if TYPE_CHECKING:
    from dds_server.archive.storage.scan import Kinds, Scan
    from dds_server.formats.columns import Integers
    from dds_server.model.records import Rows

_MANY_STREAMS = 8
"""Before asking about so many streams one by one, it pays to ask which of them have any segments."""

_column = segments.c
_TIME = bindparam("time", type_=BigInteger)
_VISIBLE = (_column.stream == bindparam("stream")) & ~_column.retired & (_column.last_arrival <= bindparam("arrival"))
_ENDING_BEFORE = (
    select(_column.last_time).where(_VISIBLE, _column.last_time < _TIME).order_by(_column.last_time.desc()).limit(1)
)
_STARTING_AFTER = (
    select(_column.first_time)
    .where(_VISIBLE, _column.last_time > _TIME, _column.first_time > _TIME)
    .order_by(_column.last_time)
    .limit(1)
)


@dataclass(frozen=True)
class Totals:
    """Sums up some records: their number, their octets, and their first and last time."""

    count: int = 0
    size: int = 0
    first: int | None = None
    last: int | None = None

    def plus(self, count: int, size: int, first: int, last: int) -> "Totals":
        if self.first is not None and self.last is not None:
            first = min(first, self.first)
            last = max(last, self.last)
        return Totals(self.count + count, self.size + size, first, last)

    def with_rows(self, rows: "Rows", column: str) -> "Totals":
        """Return these totals with the rows added, whose times are in `column`."""
        if not len(rows):
            return self
        return self.plus(len(rows), int(rows["length"].sum()), int(rows[column].min()), int(rows[column].max()))


def totals(scan: "Scan", column: str = "time") -> Totals:
    """Add up a scan from the index alone, and from SQL alone for a segment wholly inside a plain window."""
    selection = scan.selection
    found = Totals()
    if selection.sample_rate > 1 or selection.volume is not None:
        for rows in scan.rows():
            found = found.with_rows(rows, column)
        return found
    since, until = filters.bounds(selection.filter, Field.TIME)
    is_window = filters.is_window(selection.filter)
    for number, info in enumerate(scan.infos):
        inside = since <= info.first_time and info.last_time <= until
        if is_window and inside and selection.takes_all_ingests_of(info):
            found = found.plus(info.count, info.size, info.first_time, info.last_time)
        else:
            found = found.with_rows(scan.matching(number, scan.pages(number)), column)
    return found


class Snapshot:
    """Sees the ingests up to number `arrival` and no later one, whatever compaction does meanwhile."""

    def __init__(self, store: Store, arrival: int | None = None) -> None:
        self.store = store
        if arrival is None:
            with store.database.read() as connection:
                arrival = last_arrival(connection)
        self.arrival = arrival
        self._last_search: tuple[object, list[SegmentInfo]] = None, []
        """An answer asks for the segments of its window twice: for its records, and for its gaps."""
        self.find_kinds: Callable[[], Kinds] | None = None
        """Is called for the first selection that goes by kind. Without it, the index is taken at its word."""
        self._kinds: Kinds | None = None

    def streams(self) -> list[int]:
        with self.store.database.read() as connection:
            return extents.held_streams(connection)

    def scan(self, selection: Selection) -> "Scan":
        """Find the segments that a selection can touch, and return the scan of them."""
        if self.find_kinds and not self._kinds and selection.goes_by_kind:
            self._kinds = self.find_kinds()
            self._last_search = None, []  # segments that were listed before may be from before a redating
        window = selection.streams, *_bounds(selection, Field.TIME)
        searched, infos = self._last_search
        if window != searched:
            with self.store.database.read() as connection:
                infos = extents.overlapping(connection, *window)
            self._last_search = window, infos
        return self._scan(infos, selection)

    def _scan(self, infos: list[SegmentInfo], selection: Selection) -> "Scan":
        """Make a scan of those of the segments that the selection's ingests and times of reception can touch."""
        from dds_server.archive.storage.scan import Scan

        after = selection.arrivals[0]
        last = min(selection.arrivals[1], self.arrival)
        since, until = _bounds(selection, Field.RECEIVED)
        infos = [
            info
            for info in infos
            if info.last_arrival > after
            and info.first_arrival <= last
            and info.last_received >= since
            and info.first_received <= until
        ]
        infos += self._unlisted(selection)
        kinds = self._kinds if self._kinds and selection.goes_by_kind else None
        return Scan(self.store.segment_dir, infos, replace(selection, arrivals=(after, last)), kinds)

    def _unlisted(self, selection: Selection) -> list[SegmentInfo]:
        """List segments that the database does not have. A subclass gives those of unfolded packets."""
        return []

    def totals(self, selection: Selection) -> Totals:
        """Add up a selection. Of a plain window, the database adds up all but the segments at its edges."""
        has_only_a_filter = selection == Selection(selection.streams, selection.filter)
        if has_only_a_filter and filters.is_window(selection.filter):
            since, until = _bounds(selection, Field.TIME)
            edges = []
            with self.store.database.snapshot() as connection:
                count, size, first, last, newest = extents.sums_inside(connection, selection.streams, since, until)
                if since <= until:
                    edges = extents.at_the_edges(connection, selection.streams, since, until)
            if newest <= self.arrival:
                found = Totals()
                if edges or self._unlisted(selection):
                    found = totals(self._scan(edges, selection))
                if count:
                    found = found.plus(count, size, first, last)
                return found
        return totals(self.scan(selection), "received" if selection.by_reception else "time")

    def counts(self, streams: tuple[int, ...], since: int, before: int, bins: int) -> "Integers":
        """Count the records in so many equal parts of a span. A segment that is shorter than a part counts in one."""
        import numpy as np

        counts = np.zeros(bins, np.int64)
        width = (before - since) / bins
        span = (streams, since, before - 1)
        with self.store.database.snapshot() as connection:
            if extents.has_inside(connection, *span, len(streams) * bins):
                counts += extents.counts_in_bins(connection, *span, bins)
                long_ones = extents.overlapping(connection, *span, above=int(width))
                edges = extents.at_the_edges(connection, *span)
                infos = list({*long_ones, *edges})
            else:
                infos = extents.overlapping(connection, *span)
        scan = self._scan(infos, Selection(streams, filters.window(since, before)))
        for number, info in enumerate(scan.infos):
            is_inside = since <= info.first_time and info.last_time < before
            if is_inside and info.last_time - info.first_time < width:
                counts[min(int((info.first_time - since) / width), bins - 1)] += info.count
            else:
                times = scan.matching(number, scan.pages(number))["time"]
                counts += np.bincount(np.minimum((times - since) / width, bins - 1).astype(np.int64), minlength=bins)
        return counts

    def before(self, streams: tuple[int, ...], time: int) -> int | None:
        """Find the time of the last record earlier than `time`."""
        bound = max(self._nearest(_ENDING_BEFORE, streams, time), default=None)
        return totals(self.scan(Selection(streams, filters.window(bound, time)))).last

    def after(self, streams: tuple[int, ...], time: int) -> int | None:
        """Find the time of the first record later than `time`."""
        bound = min(self._nearest(_STARTING_AFTER, streams, time), default=None)
        limit = None if bound is None else Compare(Field.TIME, "<=", bound)
        later = filters.all_of(Compare(Field.TIME, ">", time), limit)
        return totals(self.scan(Selection(streams, later))).first

    def _nearest(self, query: Select[int], streams: tuple[int, ...], time: int) -> list[int]:
        """Find for each stream the time of some record on that side, which bounds the search for the nearest."""
        values = {"time": min(max(time, EARLIEST), LATEST), "arrival": self.arrival}
        with self.store.database.read() as connection:
            held: Collection[int] = streams
            if len(streams) >= _MANY_STREAMS:
                held = set(streams).intersection(extents.held_streams(connection))
            return [bound for one in held for bound in connection.scalars(query, values | {"stream": one})]


def _bounds(selection: Selection, field: Field) -> tuple[int, int]:
    """Return the closed range of a field that the filter allows, within the times that can be stored."""
    low, high = filters.bounds(selection.filter, field)
    return min(max(low, EARLIEST), LATEST), max(min(high, LATEST), EARLIEST)


@contextmanager
def snapshot(store: Store, kind: Callable[[Store], Snapshot] = Snapshot) -> Iterator[Snapshot]:
    """Give a view of the archive, and hold the readers' lock so that its files stay. Damage that is met is noted."""
    try:
        with store.database.lock(READING, shared=True):
            store.require_same_database()
            yield kind(store)
    except DamagedArchiveError as error:
        confirm_damage(store, error)
        raise


def confirm_damage(store: Store, error: DamagedArchiveError) -> None:
    """Note the damage that a reader has met. Raises ArchiveMovedOnError if the file has only been replaced."""
    # A restart of PostgreSQL takes the readers' lock away, and a replaced file may then go while it is being read.
    with store.database.read() as connection:
        if error.path and not is_listed(connection, error.path):
            raise ArchiveMovedOnError("the archive was reorganised while it was being read; try again") from None
    note_damage(store.database, error, store.clock())
