"""The stored records that an incoming one could be a duplicate of, and where each of them came from."""

import heapq
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, bindparam, func, select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.faults import is_of_one_file
from dds_server.archive.ingest.keeping.origins import first_origin
from dds_server.archive.ingest.keeping.provenance import Provenances
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.store import INFO, Store, live_segments
from dds_server.archive.storage.troubles import note_damage
from dds_server.db.tables import segments
from dds_server.errors import DamagedArchiveError
from dds_server.formats.checksums import of_ranges
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, slices
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.times import LATEST
from dds_server.model.records import NO_CLOCK, Rows, origins

_LATEST_CLOCK = select(func.max(segments.c.last_clock)).where(segments.c.stream == bindparam("stream"))
_CHECKSUMS_KEPT = 4_000_000
_FEW = 20
"""Packets are few beside a segment that has so many times as many."""


class Extent(NamedTuple):
    """What some records of one stream span."""

    records: int
    first_clock: int
    last_clock: int
    first_time: int
    last_time: int
    first_arrival: int
    last_arrival: int

    @classmethod
    def of_rows(cls, rows: Rows) -> "Extent":
        clocks = rows["clock"]
        times = rows["time"]
        numbers = rows["arrival"]
        return cls(
            len(rows),
            int(clocks.min()),
            int(clocks.max()),
            int(times.min()),
            int(times.max()),
            int(numbers.min()),
            int(numbers.max()),
        )

    @classmethod
    def of_segment(cls, info: SegmentInfo) -> "Extent":
        return cls(
            info.count,
            info.first_clock,
            info.last_clock,
            info.first_time,
            info.last_time,
            info.first_arrival,
            info.last_arrival,
        )


@dataclass(frozen=True)
class Content:
    """The index rows of some stored records, and a way to their bodies."""

    rows: Rows
    header_size: int
    read: Callable[[Integers, Integers], tuple[Octets, Integers]]
    """Given offsets and lengths: octets that hold these ranges, and where each starts in them."""

    @classmethod
    def of_segment(cls, store: Store, info: SegmentInfo) -> "Content":
        segment = Segment(store.segment_dir, info)
        return cls(segment.rows(), segment.header_size, segment.read)

    @classmethod
    def of_batch(cls, batch: Batch) -> "Content":
        rows = batch.rows.copy()
        rows["offset"] = np.arange(len(rows))

        def read(offsets: Integers, lengths: Integers) -> tuple[Octets, Integers]:
            return as_octets(batch.data), batch.starts[offsets - batch.header_size]

        return cls(rows, batch.header_size, read)

    def bodies(self, rows: Rows) -> tuple[Octets, Integers, Integers]:
        """Read these rows' bodies. Return octets, and the start and length of each body in them."""
        lengths = rows["length"].astype(np.int64) - self.header_size
        data, starts = self.read(rows["offset"].astype(np.int64) + self.header_size, lengths)
        return data, starts, lengths

    def each_body(self, rows: Rows) -> list[bytes]:
        data, starts, lengths = self.bodies(rows)
        first = int(starts.min())
        end = int((starts + lengths).max())
        return slices(data[first:end].tobytes(), starts - first, lengths)


@dataclass(frozen=True)
class Lot:
    """Stored records of one stream: a segment, or some that are not yet in one."""

    extent: Extent
    open: Callable[[], Content]
    listed: SegmentInfo | None = None
    """The segment, if the database lists it."""


class Spans:
    """Any number of closed intervals."""

    def __init__(self, lows: Integers, highs: Integers) -> None:
        order = np.argsort(lows, kind="stable")
        self._lows = lows[order]
        self._furthest = np.maximum.accumulate(highs[order])

    @classmethod
    def around(cls, values: Integers) -> "Spans":
        """Make an interval of each single value."""
        return cls(values, values)

    @property
    def hull(self) -> tuple[int, int] | None:
        """Return the smallest interval that holds them all, or None if there are none."""
        if not len(self._lows):
            return None
        return int(self._lows[0]), int(self._furthest[-1])

    def meet(self, first: int, last: int) -> bool:
        """Say whether any of them meets the interval from `first` to `last`."""
        started = int(self._lows.searchsorted(last, "right"))
        return bool(started and self._furthest[started - 1] >= first)


@dataclass
class Hidden:
    """What the database lists, but does not count as stored."""

    streams: Collection[int] = ()
    ingests: Collection[int] = ()
    origins: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    from_origin: int = LATEST
    """The record with this origin is hidden, and all that came after it."""

    def covers(self, info: SegmentInfo) -> bool:
        """Say whether a whole segment is hidden."""
        if first_origin(info.first_arrival) >= self.from_origin:
            return True
        is_one_ingest = info.first_arrival == info.last_arrival
        return is_one_ingest and info.first_arrival in self.ingests

    def without(self, content: Content) -> Content:
        """Return the content without its hidden records. None are left out unless `from_origin` is set."""
        if self.from_origin == LATEST:
            return content
        places = origins(content.rows)
        counts = (places < self.from_origin) & ~np.isin(places, self.origins)
        counts &= ~np.isin(content.rows["arrival"], list(self.ingests))
        return content if counts.all() else replace(content, rows=content.rows.compress(counts))


class Shelf:
    """Finds stored records: in the archive, and among those that `unlisted` gives for a stream.

    With `spares_damage`, a damaged or unreadable segment is passed over. Its packets may then be stored a second time.
    """

    def __init__(self, store: Store, unlisted: Callable[[int], list[Lot]], spares_damage: bool = False) -> None:
        self._store = store
        self._unlisted = unlisted
        self._spares_damage = spares_damage
        self._listed_clocks: dict[int, int] = {}
        self._latest_clocks: dict[int, int] = {}
        self._checksums: dict[str, NDArray[np.uint32] | None] = {}
        """By segment, the checksums of its bodies in ascending order; None if it was searched only once."""
        self._checksums_room = _CHECKSUMS_KEPT
        self.provenances = Provenances(store)
        self.hidden = Hidden()
        self.damage: set[str] = set()

    def latest_clock(self, stream: int) -> int:
        """Return a clock that no stored record of the stream goes beyond."""
        if stream not in self._latest_clocks:
            unlisted = (lot.extent.last_clock for lot in self._unlisted(stream))
            self._latest_clocks[stream] = max([self._listed_clock(stream), *unlisted])
        return self._latest_clocks[stream]

    def note_clock(self, stream: int, clock: int) -> None:
        """Take note of the clock of a record that is about to be stored."""
        self._latest_clocks[stream] = max(self.latest_clock(stream), clock)

    def _listed_clock(self, stream: int) -> int:
        if stream in self.hidden.streams:
            return NO_CLOCK
        self.look_up([stream])
        return self._listed_clocks[stream]

    def look_up(self, streams: Iterable[int]) -> None:
        """Ask the database for these streams' latest clocks. Several at once cost less."""
        unknown = [stream for stream in streams if stream not in self._listed_clocks]
        if unknown:
            with self._store.database.read() as connection:
                for stream in unknown:
                    latest = connection.scalar(_LATEST_CLOCK, {"stream": stream})
                    self._listed_clocks[stream] = NO_CLOCK if latest is None else latest

    def may_hold(self, lot: Lot, bodies: Slices) -> Mask:
        """Say which of these bodies a lot may have.

        A link searches the same segments again and again, so a segment's checksums are kept from its second search on.
        """
        info = lot.listed
        if not info or len(bodies.starts) * _FEW > info.count:
            return np.ones(len(bodies.starts), bool)
        if info.path not in self._checksums:
            self._checksums[info.path] = None
        elif self._checksums[info.path] is None and info.count <= self._checksums_room:
            content = Content.of_segment(self._store, info)
            self._checksums[info.path] = np.sort(of_ranges(*content.bodies(content.rows)).astype(np.uint32))
            self._checksums_room -= info.count
        known = self._checksums[info.path]
        if known is None:
            return np.ones(len(bodies.starts), bool)
        wanted = of_ranges(as_octets(bodies.data), bodies.starts, bodies.lengths).astype(np.uint32)
        return np.asarray(known.take(np.searchsorted(known, wanted), mode="clip") == wanted)

    def near(self, stream: int, clocks: Spans, times: Spans) -> list[Lot]:
        """Find the lots that may have one of these clocks or times, the oldest first."""
        column = segments.c
        conditions = []
        if clocks.hull:
            first, last = clocks.hull
            if first <= self._listed_clock(stream):
                conditions.append((column.last_clock >= first) & (column.first_clock <= last))
        if times.hull:
            first, last = times.hull
            conditions.append((column.last_time >= first) & (column.first_time <= last))

        def is_near(extent: Extent) -> bool:
            return clocks.meet(extent.first_clock, extent.last_clock) or times.meet(extent.first_time, extent.last_time)

        return self._lots(stream, conditions, is_near)

    def of_ingests(self, stream: int, series: Collection[tuple[int, int]]) -> list[Lot]:
        """Find the lots that may have records of these ingests, which are given as first and last numbers."""
        column = segments.c
        conditions = [(column.last_arrival >= first) & (column.first_arrival <= last) for first, last in series]
        firsts, lasts = np.array(list(series), np.int64).reshape(-1, 2).T
        spans = Spans(firsts, lasts)
        return self._lots(stream, conditions, lambda extent: spans.meet(extent.first_arrival, extent.last_arrival))

    def _lots(
        self, stream: int, conditions: Sequence[ColumnElement[bool]], is_wanted: Callable[[Extent], bool]
    ) -> list[Lot]:
        """List the wanted lots, the oldest first. Of the segments, only those that meet a condition are tried."""
        infos: set[SegmentInfo] = set()
        if stream not in self.hidden.streams:
            for condition in conditions:
                with self._store.database.read() as connection:
                    infos.update(live_segments(connection, segments.c.stream == stream, condition))
        lots = [self._lot(info) for info in infos if not self.hidden.covers(info)] + self._unlisted(stream)
        wanted = (lot for lot in lots if is_wanted(lot.extent))
        return sorted(wanted, key=lambda lot: (lot.extent.first_arrival, lot.extent.first_time))

    def outwards(self, stream: int, time: int, direction: int) -> Generator[tuple[int, Lot], None, None]:
        """Yield the lots with records before (-1) or after (1) this time, each with its distance, the nearest first."""

        def with_distance(lot: Lot) -> tuple[int, Lot]:
            nearest = lot.extent.last_time if direction < 0 else lot.extent.first_time
            return direction * (nearest - time), lot

        def reaches(lot: Lot) -> bool:
            return lot.extent.first_time < time if direction < 0 else lot.extent.last_time > time

        column = segments.c
        query = select(*INFO).where(column.stream == stream, ~column.retired)
        if direction < 0:
            query = query.where(column.first_time < time).order_by(column.last_time.desc())
        else:
            query = query.where(column.last_time > time).order_by(column.first_time)
        unlisted = [with_distance(lot) for lot in self._unlisted(stream) if reaches(lot)]
        unlisted.sort(key=lambda pair: pair[0])
        with self._store.database.read() as connection:
            rows = () if stream in self.hidden.streams else connection.execute(query)
            infos = (SegmentInfo(*row) for row in rows)
            listed = (with_distance(self._lot(info)) for info in infos if not self.hidden.covers(info))
            yield from heapq.merge(listed, unlisted, key=lambda pair: pair[0])

    def _lot(self, info: SegmentInfo) -> Lot:
        return Lot(Extent.of_segment(info), partial(self._open, info), info)

    def _open(self, info: SegmentInfo) -> Content:
        return self.hidden.without(Content.of_segment(self._store, info))

    @contextmanager
    def reading(self, lot: Lot) -> Iterator[None]:
        """Guard all that is done with one lot: with `spares_damage`, its damage is noted instead of raised."""
        try:
            yield
        except DamagedArchiveError as error:
            if not self._spares_damage:
                raise
            if str(error) not in self.damage:
                self.damage.add(str(error))
                note_damage(self._store.database, error, self._store.clock())
        except OSError as error:
            if not (self._spares_damage and lot.listed and is_of_one_file(error)):
                raise
            self.damage.add(f"the segment {lot.listed.path} cannot be read ({error.strerror})")
