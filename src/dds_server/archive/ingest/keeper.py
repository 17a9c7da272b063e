"""The one place where records enter the archive: what is new goes into segments, and the rest is noted as repeats."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import ColumnElement, bindparam, func, select

from dds_server.archive.ingest.batch import Batch, Turn, store_batch
from dds_server.archive.ingest.duplicates import Bodies, Holders, Reach, find_new
from dds_server.archive.ingest.gathering import SMALL, Gatherer
from dds_server.archive.ingest.stretches import NEW, Stretches
from dds_server.archive.storage.repeats import make_repeats
from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import live_segments
from dds_server.db.tables import segments
from dds_server.errors import UsageError
from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import NO_CLOCK, Rows, Timing, by_stream

MAX_STALE = 2_000_000
"""So many packets of one APID can be searched by their octets alone. More would make every ingest slow."""

UNDATED_SEARCHED = 200_000
"""For a file with no on-board time, so many packets of each APID are searched: those that are nearest in time."""

_LATEST_CLOCK = select(func.max(segments.c.last_clock)).where(segments.c.stream == bindparam("stream"))


@dataclass(frozen=True)
class Settled:
    """Whole streams of a batch that stay as they are. They are there only as the neighbours of the others."""

    chosen: Mask
    holders: Integers


class Keeper:
    """Works within one turn, on any number of ingests. Records that the turn retires hold nothing any more.

    With `gather`, small pieces of a stream share their segments; `flush` then writes the last ones.
    """

    def __init__(self, arrival: Turn, gather: bool = False) -> None:
        self._arrival = arrival
        self._store = arrival.store
        self._gather = gather
        self._gatherer = Gatherer(arrival)
        self._latest_clocks: dict[int, int] = {}
        self._latest_of_this_turn: dict[int, int] = {}
        self._written: dict[int, list[SegmentInfo]] = defaultdict(list)
        self._seen = 0
        self.stale: Sequence[int] = ()
        """The ingests whose clocks were read by another profile than the records that come next, in order."""
        self.patient = False
        """Whether to search them however many packets they have."""
        self.dated_otherwise = 0
        """How many repeats have a holder with another time than their own."""
        self.clashing = 0
        """How many new packets have the count of another ingest's packet of about the same on-board time."""
        self.in_doubt = 0
        """How many packets with no time were kept although a stored one has their octets."""

    def keep(self, batch: Batch, stretches: Stretches | None = None, settled: Settled | None = None) -> Mask:
        """Which of one ingest's records are new. Their rows must have their arrival and position.

        All batches of a file come with the same `stretches`, which only packets with no time need.
        """
        self._arrival.settle()  # the duplicate check reads what the last batch wrote
        holders = np.full(len(batch.rows), NEW)
        streams, undecided, lookalikes = by_stream(batch.rows), [], []
        if settled:
            holders[settled.chosen] = settled.holders[settled.chosen]
            streams = [chosen for chosen in streams if not settled.chosen[chosen[0]]]
        for chosen in streams:
            of_stream = batch.take(chosen)
            found = self._find(of_stream)
            holders[chosen] = found.origins
            if found.lookalikes:
                undecided.append(chosen)
                lookalikes += [replace(alike, rows=chosen[alike.rows].tolist()) for alike in found.lookalikes]
            else:
                self._add(of_stream.only(found.origins == NEW))
        self.in_doubt += (stretches or Stretches()).settle(batch.rows, holders, lookalikes)
        for chosen in undecided:
            self._add(batch.take(chosen[holders[chosen] == NEW]))
        if streams and (holders != NEW).any():
            order = np.concatenate(streams)
            again = order[holders[order] != NEW]
            self._arrival.write_repeats(make_repeats(batch.rows.take(again), holders[again], batch.headers[again]))
        return np.asarray(holders == NEW)

    def _find(self, of_stream: Batch) -> Holders:
        if self._goes_straight_on(of_stream.rows):
            return Holders.of_new(len(of_stream.rows))
        packets = of_stream.bodies
        suspects = map(self._open, self._suspects(of_stream.rows))
        found = find_new(of_stream.rows, Bodies(packets.data, packets.starts, packets.lengths), suspects, self.stale)
        self.dated_otherwise += int(found.dated_otherwise.sum())
        self.clashing += int((found.clashing & (found.origins == NEW)).sum())
        return found

    def _goes_straight_on(self, rows: Rows) -> bool:
        """The usual case, in which there is nothing to look for: each packet's own clock is beyond all before it."""
        stream, clocks = int(rows["stream"][0]), rows["clock"]
        if (latest := self._latest_of_this_turn.get(stream)) is None:  # in a dry run, earlier files share the turn
            latest = max([self._latest_clock(stream), *(info.last_clock for info in self._of_this_turn(stream))])
        self._latest_of_this_turn[stream] = max(latest, int(clocks.max()))
        rises = bool(clocks[0] > latest and (clocks[1:] > clocks[:-1]).all())
        return rises and not self.stale and bool((rows["timing"] == Timing.OWN.value).all())

    def _open(self, info: SegmentInfo) -> Segment:
        return Segment(self._store.segment_dir, info)

    def flush(self) -> None:
        self._gatherer.flush()

    def _add(self, batch: Batch) -> None:
        if len(batch.rows) and self._gather and batch.rows["length"].sum() < SMALL:
            self._gatherer.add(batch)
        elif len(batch.rows):
            store_batch(self._arrival, batch)

    def _suspects(self, rows: Rows) -> list[SegmentInfo]:
        stream, reach, column = int(rows["stream"][0]), Reach(rows), segments.c
        if (waiting := self._gatherer.waiting.get(stream)) and (
            reach.is_undated or reach.touches(waiting.clocks, waiting.times)
        ):
            self._gatherer.write(stream)
            self._arrival.settle()
        if reach.is_undated:
            reach.widen(self._distance_searched(stream, int(rows["time"][0]), int(rows["arrival"][0])))
        overlaps: list[ColumnElement[bool]] = []
        if (span := reach.clock_span) and span[0] <= self._latest_clock(stream):
            overlaps.append((column.last_clock >= span[0]) & (column.first_clock <= span[1]))
        if span := reach.time_span:
            overlaps.append((column.last_time >= span[0]) & (column.first_time <= span[1]))
        if self.stale:
            overlaps.append((column.last_arrival >= self.stale[0]) & (column.first_arrival <= self.stale[-1]))
        stored: set[SegmentInfo] = set()
        for overlap in overlaps:
            with self._store.database.read() as connection:
                stored.update(live_segments(connection, column.stream == stream, overlap))
        standing = [info for info in stored if info.path not in self._arrival.retired] + self._of_this_turn(stream)
        stale = set(filter(self._holds_stale, standing))
        if not self.patient and sum(info.count for info in stale) > MAX_STALE:
            raise UsageError(
                f"the profile reads the packets' time in another way than when APID {stream} was last ingested, so"
                " duplicates would be hard to find; if it is right now, run `dds archive redate` first"
            )
        suspects = [info for info in standing if info in stale or reach.touches_segment(info)]
        return sorted(suspects, key=lambda info: (info.first_arrival, info.first_time))

    def _latest_clock(self, stream: int) -> int:
        """In the archive. New data usually lies beyond it, and then needs no search."""
        if stream not in self._latest_clocks:
            with self._store.database.read() as connection:
                latest = connection.scalar(_LATEST_CLOCK, {"stream": stream})
            self._latest_clocks[stream] = NO_CLOCK if latest is None else latest
        return self._latest_clocks[stream]

    def _distance_searched(self, stream: int, time: int, arrival: int) -> int:
        """How far from this time the nearest UNDATED_SEARCHED packets of other ingests reach."""
        column = segments.c
        away = func.abs(column.first_time - time)
        query = (
            select(away, column["count"], column.path).where(column.stream == stream, ~column.retired).order_by(away)
        )
        found = [
            (abs(info.first_time - time), info.count)
            for info in self._of_this_turn(stream)
            if info.first_arrival != arrival
        ]
        total = 0
        with self._store.database.read() as connection:
            for distance, count, path in connection.execute(query):
                if path not in self._arrival.retired:
                    found.append((distance, count))
                    if (total := total + count) >= UNDATED_SEARCHED:
                        break
        distance, total = 0, 0
        for distance, count in sorted(found):  # noqa: B007 - the last one is the result
            if (total := total + count) >= UNDATED_SEARCHED:
                break
        return distance

    def _holds_stale(self, info: SegmentInfo) -> bool:
        return bisect_left(self.stale, info.first_arrival) < bisect_right(self.stale, info.last_arrival)

    def _of_this_turn(self, stream: int) -> list[SegmentInfo]:
        for info in self._arrival.segments[self._seen :]:
            self._written[info.stream].append(info)
        self._seen = len(self._arrival.segments)
        return self._written[stream]
