"""Which incoming records the archive holds already. The index finds suspects; their octets decide."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import Arrival, Store, live_segments
from dds_server.db.tables import segments
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, as_octets, gather, slices
from dds_server.formats.times import HOUR
from dds_server.model.records import NO_CLOCK, Rows, Timing

BORROWED_WITHIN = HOUR


@dataclass(frozen=True)
class _Bodies:
    data: bytes
    starts: Integers
    lengths: Integers

    def __call__(self, chosen: Integers) -> list[bytes]:
        return slices(self.data, self.starts[chosen], self.lengths[chosen])


def find_new(store: Store, arrival: Arrival, rows: Rows, data: bytes, starts: Integers, header_size: int) -> Mask:
    """For the rows of one stream, which are neither stored nor a repeat of an earlier row."""
    bodies = _Bodies(data, starts, rows["length"].astype(np.int64) - header_size)
    new = np.ones(len(rows), bool)
    timing = rows["timing"]
    borrowed = np.flatnonzero(timing == Timing.BORROWED)
    # A packet's own clock is in its octets, whatever correlation dated it. A DDS header's time is not.
    exact = {Timing.OWN: "clock", Timing.HEADER: "time", Timing.ROUGH_HEADER: "time"}
    classes = {kind: chosen for kind in exact if len(chosen := np.flatnonzero(timing == kind))}
    keys = {kind: _keys(rows, exact[kind])[chosen] for kind, chosen in classes.items()}
    # Packets that share a borrowed time may really have been sent twice: only an earlier ingest's are duplicates.
    for kind in classes.keys() - {Timing.ROUGH_HEADER}:
        new[_repeats(classes[kind], keys[kind], bodies)] = False
    for info in _suspects(store, arrival, rows):
        segment, earlier = Segment(store.segment_dir, info), info.first_arrival < arrival.number
        old = segment.rows()
        for kind, chosen in classes.items():
            if earlier or kind != Timing.ROUGH_HEADER:
                new[_held(segment, old, exact[kind], chosen, keys[kind], bodies)] = False
        if len(borrowed) and earlier:
            new[_held_nearby(segment, old, rows, borrowed[new[borrowed]], bodies)] = False
    return new


def _keys(rows: Rows, column: str) -> Integers:
    """Equal for equal records. It may overflow, which only adds suspects."""
    return np.asarray(rows[column] * COUNTS + rows["count"], np.int64)


def _among(values: Integers, others: Integers) -> Mask:
    ascending = np.sort(others)
    return np.asarray(ascending.take(np.searchsorted(ascending, values), mode="clip") == values)


def _suspects(store: Store, arrival: Arrival, rows: Rows) -> list[SegmentInfo]:
    stream, column = int(rows["stream"][0]), segments.c
    clocks = np.sort(rows["clock"][rows["clock"] != NO_CLOCK])
    times = np.sort(rows["time"][rows["timing"] != Timing.OWN])
    slack = BORROWED_WITHIN if (rows["timing"] == Timing.BORROWED).any() else 0
    overlaps = []
    if len(clocks):
        overlaps.append((column.last_clock >= int(clocks[0])) & (column.first_clock <= int(clocks[-1])))
    if len(times):
        overlaps.append((column.last_time >= int(times[0]) - slack) & (column.first_time <= int(times[-1]) + slack))
    with store.database.read() as connection:
        stored = {info for overlap in overlaps for info in live_segments(connection, column.stream == stream, overlap)}

    def any_within(values: Integers, low: int, high: int) -> bool:
        return bool(len(values) and low <= values[-1] and values[np.searchsorted(values, low)] <= high)

    return [
        info
        for info in (*stored, *arrival.segments)
        if info.stream == stream
        and (
            any_within(clocks, info.first_clock, info.last_clock)
            or any_within(times, info.first_time - slack, info.last_time + slack)
        )
    ]


def _repeats(chosen: Integers, keys: Integers, bodies: _Bodies) -> list[int]:
    ascending = np.sort(keys)
    twice = ascending[1:][np.diff(ascending) == 0]
    if not len(twice):
        return []
    suspect = _among(keys, twice)
    first: dict[tuple[int, bytes], int] = {}
    tokens = zip(keys[suspect].tolist(), bodies(chosen[suspect]), strict=True)
    return [
        row for row, token in zip(chosen[suspect].tolist(), tokens, strict=True) if first.setdefault(token, row) != row
    ]


def _stored_bodies(segment: Segment, old: Rows) -> list[bytes]:
    lengths = old["length"].astype(np.int64) - segment.header_size
    data, starts = segment.read(old["offset"].astype(np.int64) + segment.header_size, lengths)
    return slices(data.tobytes(), starts, lengths)


def _held(segment: Segment, old: Rows, column: str, chosen: Integers, keys: Integers, bodies: _Bodies) -> Integers:
    old_keys = _keys(old, column)
    order = np.argsort(old_keys, kind="stable")
    partners = order.take(np.searchsorted(old_keys, keys, sorter=order), mode="clip")
    suspect = np.flatnonzero(old_keys[partners] == keys)
    chosen, keys, partners = chosen[suspect], keys[suspect], partners[suspect]
    if not len(suspect) or _identical(segment, old.take(partners), bodies, chosen):  # the usual overlap, in bulk
        return chosen
    matched = _among(old_keys, keys)
    held = set(zip(old_keys[matched].tolist(), _stored_bodies(segment, old.compress(matched)), strict=True))
    return chosen[np.flatnonzero([token in held for token in zip(keys.tolist(), bodies(chosen), strict=True)])]


def _identical(segment: Segment, old: Rows, bodies: _Bodies, chosen: Integers) -> bool:
    lengths = bodies.lengths[chosen]
    if not np.array_equal(old["length"] - segment.header_size, lengths):
        return False
    stored, starts = segment.read(old["offset"].astype(np.int64) + segment.header_size, lengths)
    incoming = gather(as_octets(bodies.data), bodies.starts[chosen], lengths)
    return np.array_equal(gather(stored, starts, lengths), incoming)


def _held_nearby(segment: Segment, old: Rows, rows: Rows, chosen: Integers, bodies: _Bodies) -> list[int]:
    """The same octets within the hour, or borrowed from the same on-board time."""
    if not len(chosen):
        return []

    def shape(of: Rows) -> Integers:
        return np.asarray(of["length"].astype(np.int64) * COUNTS + of["count"], np.int64)

    old = old.compress(_among(shape(old), shape(rows.take(chosen))))
    if not len(old):
        return []
    chosen = chosen[_among(shape(rows.take(chosen)), shape(old))]
    times, clocks = defaultdict(list), set()
    for body, time, clock in zip(
        _stored_bodies(segment, old), old["time"].tolist(), old["clock"].tolist(), strict=True
    ):
        times[body].append(time)
        clocks.add((body, clock))
    held = []
    columns = chosen.tolist(), bodies(chosen), rows["time"][chosen].tolist(), rows["clock"][chosen].tolist()
    for row, body, time, clock in zip(*columns, strict=True):
        near = times.get(body, [])
        at = bisect_left(near, time - BORROWED_WITHIN)
        if (at < len(near) and near[at] <= time + BORROWED_WITHIN) or (clock != NO_CLOCK and (body, clock) in clocks):
            held.append(row)
    return held
