"""Which incoming records the archive holds already, and which records hold them.

The index finds suspects; their octets decide.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from dds_server.archive.ingest.stretches import BORROWED_WITHIN, NEW, Copy, Lookalikes
from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, as_octets, gather, slices
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_borrowed, has_exact_time, is_self_dated, origins

_SEGMENTS_FOR_CLASHES = 4

# A packet's own clock is in its octets, whatever correlation dated it. A DDS header's time is not.
_KNOWN_BY = {Timing.OWN: "clock", Timing.SEGMENT: "clock", Timing.HEADER: "time", Timing.ROUGH_HEADER: "time"}

Matches = tuple[Integers, Rows]
"""The numbers of incoming rows, and the stored row that holds each."""


@dataclass(frozen=True)
class Bodies:
    """The incoming records without their DDS headers."""

    data: bytes
    starts: Integers
    lengths: Integers

    def __call__(self, chosen: Integers) -> list[bytes]:
        return slices(self.data, self.starts[chosen], self.lengths[chosen])


class Reach:
    """The clocks and the times at which a record could be the same as one of these rows."""

    def __init__(self, rows: Rows) -> None:
        self.clocks = np.sort(rows["clock"][rows["clock"] != NO_CLOCK])
        self.times = np.sort(rows["time"][rows["timing"] != Timing.OWN])
        self.slack = BORROWED_WITHIN if has_borrowed(rows).any() else 0
        self.is_undated = bool((has_borrowed(rows) & (rows["clock"] == NO_CLOCK)).any())
        """Whether their file has no on-board time at all, so that another copy may be stored under any time."""
        self.clock_span = (int(self.clocks[0]), int(self.clocks[-1])) if len(self.clocks) else None

    @property
    def time_span(self) -> tuple[int, int] | None:
        return (int(self.times[0]) - self.slack, int(self.times[-1]) + self.slack) if len(self.times) else None

    def widen(self, slack: int) -> None:
        self.slack = max(self.slack, slack)

    def touches(self, clocks: tuple[int, int], times: tuple[int, int]) -> bool:
        """Whether records within these ranges are suspects."""
        return (_meet(self.clock_span, clocks) and _any_within(self.clocks, *clocks)) or (
            _meet(self.time_span, times) and _any_within(self.times, times[0] - self.slack, times[1] + self.slack)
        )

    def touches_segment(self, info: SegmentInfo) -> bool:
        return self.touches((info.first_clock, info.last_clock), (info.first_time, info.last_time))


def _meet(one: tuple[int, int] | None, other: tuple[int, int]) -> bool:
    return one is not None and one[0] <= other[1] and other[0] <= one[1]


def _any_within(ascending: Integers, low: int, high: int) -> bool:
    return bool(low <= ascending[-1] and ascending[np.searchsorted(ascending, low)] <= high)


@dataclass(frozen=True)
class Holders:
    """For each incoming row, the origin of the record that has its octets, or NEW."""

    origins: Integers
    dated_otherwise: Mask
    """The rows with a time of their own whose holder is stored under another."""
    clashing: Mask
    """The rows that have the count of a stored packet, and its clock within a minute, as after a restart."""
    lookalikes: list[Lookalikes] = field(default_factory=list)
    """Of the NEW rows with no time of their own. Only their neighbours can tell whether they are duplicates."""

    @classmethod
    def of_new(cls, count: int) -> "Holders":
        return cls(np.full(count, NEW), np.zeros(count, bool), np.zeros(count, bool))


def find_new(rows: Rows, bodies: Bodies, suspects: Iterable[Segment], stale: Collection[int] = ()) -> Holders:
    """For the rows of one stream and one ingest. `stale` are the ingests whose clocks another profile read."""
    found = Holders.of_new(len(rows))
    timing, arrival = np.ascontiguousarray(rows["timing"]), int(rows["arrival"][0])

    def still_new(*kinds: Timing) -> Integers:
        return np.flatnonzero((found.origins == NEW) & np.logical_or.reduce([timing == kind for kind in kinds]))

    def settle(chosen: Integers, holders: Rows) -> None:
        found.origins[chosen] = origins(holders)
        found.dated_otherwise[chosen] = (timing[chosen] == Timing.OWN) & (holders["timing"] != Timing.HEADER)
        found.dated_otherwise[chosen] &= holders["time"] != rows["time"][chosen]

    with_others: list[Segment] = []
    for segment in suspects:
        old = segment.rows()
        is_other = old["arrival"] != arrival
        others = old if is_other.all() else old.compress(is_other)
        # Packets that share a rough or borrowed time may really have been sent twice: only another ingest's count.
        with_own = old if is_other.all() else old.compress(is_other | has_exact_time(old))
        for kind, column in _KNOWN_BY.items():
            among = others if kind == Timing.ROUGH_HEADER else with_own
            if len(chosen := still_new(kind)):
                settle(*_held(segment, among, _keys(among, column), chosen, _keys(rows, column)[chosen], bodies))
        with_others += [segment] * bool(len(others))
        if stale:  # their clocks and times say nothing, so the octets alone decide
            among = others.compress(np.isin(others["arrival"], list(stale)))
            for kinds, holders in (
                ((Timing.OWN, Timing.BORROWED, Timing.SEGMENT), among),
                ((Timing.HEADER, Timing.ROUGH_HEADER), among.compress(is_self_dated(among))),  # a header's time holds
            ):
                chosen = still_new(*kinds)
                settle(*_held(segment, holders, _shapes(holders), chosen, _shapes(rows)[chosen], bodies))
    for kind in (Timing.OWN, Timing.SEGMENT, Timing.HEADER):
        if len(chosen := still_new(kind)) > 1:
            later, first = _repeats(chosen, _keys(rows, _KNOWN_BY[kind])[chosen], bodies)
            found.origins[later] = origins(rows.take(first))
    if len(chosen := still_new(Timing.BORROWED, Timing.SEGMENT)):
        found.lookalikes.extend(_lookalikes(rows, chosen, bodies, with_others))
    for segment in with_others[:_SEGMENTS_FOR_CLASHES] if len(chosen := still_new(Timing.OWN)) else ():
        old = segment.rows()
        if len(others := old.compress(old["arrival"] != arrival)):
            found.clashing[chosen] |= _clashing(rows.take(chosen), others)
    return found


def _keys(rows: Rows, column: str) -> Integers:
    """Equal for equal records. It may overflow, which only adds suspects."""
    return np.asarray(rows[column] * COUNTS + rows["count"], np.int64)


def _clashing(rows: Rows, old: Rows) -> Mask:
    """A count that stands still or wraps within minutes says nothing."""
    if len(old) < 2 or 2 * len(np.unique(old["count"])) < min(len(old), COUNTS):
        return np.zeros(len(rows), bool)
    spread = int(np.ptp(old["clock"][old["clock"] != NO_CLOCK])) if (old["clock"] != NO_CLOCK).any() else 0
    near = max(min(MINUTE, spread * (COUNTS // 4) // len(old)), 1)
    return _among(rows["clock"] // near * COUNTS + rows["count"], old["clock"] // near * COUNTS + old["count"])


def _shapes(rows: Rows) -> Integers:
    """Equal for equal octets, under any profile."""
    return np.asarray(rows["length"].astype(np.int64) * COUNTS + rows["count"], np.int64)


def _among(values: Integers, others: Integers) -> Mask:
    ascending = np.sort(others)
    return np.asarray(ascending.take(np.searchsorted(ascending, values), mode="clip") == values)


def _pairs(pairs: list[tuple[int, int]]) -> tuple[Integers, Integers]:
    columns = np.array(pairs, np.int64).reshape(-1, 2)
    return columns[:, 0], columns[:, 1]


def _repeats(chosen: Integers, keys: Integers, bodies: Bodies) -> tuple[Integers, Integers]:
    """The rows that repeat an earlier one, and that one."""
    ascending = np.sort(keys)
    twice = ascending[1:][np.diff(ascending) == 0]
    if not len(twice):
        return _pairs([])
    suspect = _among(keys, twice)
    first: dict[tuple[int, bytes], int] = {}
    tokens = zip(keys[suspect].tolist(), bodies(chosen[suspect]), strict=True)
    earliest = (
        (row, first.setdefault(token, row)) for row, token in zip(chosen[suspect].tolist(), tokens, strict=True)
    )
    return _pairs([(row, other) for row, other in earliest if other != row])


def _stored_bodies(segment: Segment, old: Rows) -> list[bytes]:
    lengths = old["length"].astype(np.int64) - segment.header_size
    data, starts = segment.read(old["offset"].astype(np.int64) + segment.header_size, lengths)
    return slices(data.tobytes(), starts, lengths)


def _held(segment: Segment, old: Rows, old_keys: Integers, chosen: Integers, keys: Integers, bodies: Bodies) -> Matches:
    """The same key and the same octets."""
    if not len(chosen) or not len(old):
        return chosen[:0], old[:0]
    order = np.argsort(old_keys, kind="stable")
    partners = order.take(np.searchsorted(old_keys, keys, sorter=order), mode="clip")
    suspect = np.flatnonzero(old_keys[partners] == keys)
    chosen, keys, paired = chosen[suspect], keys[suspect], old.take(partners[suspect])
    if not len(suspect) or _identical(segment, paired, bodies, chosen):  # the usual overlap, in bulk
        return chosen, paired
    matched = np.flatnonzero(_among(old_keys, keys))[::-1]
    tokens = zip(old_keys[matched].tolist(), _stored_bodies(segment, old.take(matched)), strict=True)
    held = dict(zip(tokens, matched.tolist(), strict=True))
    incoming = zip(chosen.tolist(), zip(keys.tolist(), bodies(chosen), strict=True), strict=True)
    chosen, partners = _pairs([(row, held[token]) for row, token in incoming if token in held])
    return chosen, old.take(partners)


def _identical(segment: Segment, old: Rows, bodies: Bodies, chosen: Integers) -> bool:
    lengths = bodies.lengths[chosen]
    if not np.array_equal(old["length"] - segment.header_size, lengths):
        return False
    stored, starts = segment.read(old["offset"].astype(np.int64) + segment.header_size, lengths)
    incoming = gather(as_octets(bodies.data), bodies.starts[chosen], lengths)
    return np.array_equal(gather(stored, starts, lengths), incoming)


def _lookalikes(rows: Rows, chosen: Integers, bodies: Bodies, suspects: list[Segment]) -> list[Lookalikes]:
    """What other ingests stored with the octets of these rows."""
    shapes, arrival = _shapes(rows)[chosen], int(rows["arrival"][0])
    by_octets: dict[bytes, Lookalikes] = {}
    for segment in suspects:
        old = segment.rows()
        old = old.compress((old["arrival"] != arrival) & _among(_shapes(old), shapes))
        if len(old) and not by_octets:
            for row, octets in zip(chosen.tolist(), bodies(chosen), strict=True):
                by_octets.setdefault(octets, Lookalikes(octets)).rows.append(row)
        copies = zip(origins(old).tolist(), old["time"].tolist(), old["clock"].tolist(), strict=True)
        for octets, copy in zip(_stored_bodies(segment, old) if len(old) else (), copies, strict=True):
            if alike := by_octets.get(octets):
                alike.copies.append(Copy(*copy))
    return [alike for alike in by_octets.values() if alike.copies]
