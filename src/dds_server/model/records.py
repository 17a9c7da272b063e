"""Timed records in bulk: one index row each, and their octets."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, slices, starts_of
from dds_server.formats.framing.chunks import Slices

ROW = np.dtype(
    [
        ("time", "<i8"),
        ("received", "<i8"),
        ("clock", "<i8"),  # on-board microseconds, which no correlation changes; NO_CLOCK if there are none
        ("offset", "<u4"),  # within the segment
        ("length", "<u4"),  # with the DDS header
        ("arrival", "<u4"),  # the ingest that brought it
        ("position", "<u4"),  # within that ingest's file
        ("p1", "<u4"),
        ("p2", "<u4"),
        ("stream", "<u4"),
        ("segment", "<u4"),  # which of a query's segments holds it; not stored
        ("count", "<u2"),
        ("channel", "<u2"),
        ("sle", "u1"),
        ("type", "u1"),
        ("subtype", "u1"),
        ("timing", "u1"),
    ]
)
NO_CLOCK = -1
POSITION_BITS = 32
"""An origin has an ingest's number above so many bits of a position."""
Rows = NDArray[np.void]


class Timing(IntEnum):
    """Where a record's time came from. If it is borrowed or rough, records of equal time keep their file order."""

    OWN = 0
    HEADER = 1
    BORROWED = 2
    ROUGH_HEADER = 3
    SEGMENT = 4
    """It has the time of the first segment of its group."""
    UNDATED = 5
    """It has the time of its reception, until an epoch or a correlation dates its own clock."""


def join(parts: Sequence[Rows]) -> Rows:
    """Concatenate rows. They are copied as opaque items, since NumPy would go field by field."""
    if not parts:
        return np.empty(0, ROW)
    if len(parts) == 1:
        return parts[0]
    opaque = f"V{ROW.itemsize}"
    return np.concatenate([part.view(opaque) for part in parts]).view(ROW)


def is_self_dated(rows: Rows) -> Mask:
    """Mark the records that came as bare packets, so that their time was worked out here."""
    return np.asarray((rows["timing"] != Timing.HEADER) & (rows["timing"] != Timing.ROUGH_HEADER))


def has_borrowed(rows: Rows) -> Mask:
    """Mark the packets that have no time in their own octets."""
    return np.asarray((rows["timing"] == Timing.BORROWED) | (rows["timing"] == Timing.SEGMENT))


def has_exact_time(rows: Rows) -> Mask:
    """Mark the records that have the same time in whatever file they come."""
    timing = rows["timing"]
    return np.asarray((timing == Timing.OWN) | (timing == Timing.HEADER) | (timing == Timing.SEGMENT))


def origins(rows: Rows) -> Integers:
    """Return what names each record for good: the ingest that brought it, and its place in that file."""
    return np.asarray((rows["arrival"].astype(np.int64) << POSITION_BITS) | rows["position"], np.int64)


def ingest_numbers(of_origins: Integers) -> Integers:
    """Return the number of the ingest in each origin."""
    return of_origins >> POSITION_BITS


def by_stream(rows: Rows) -> list[Integers]:
    """List the indices of each stream's rows, in their order."""
    if not len(rows):
        return []
    streams = np.ascontiguousarray(rows["stream"])
    if streams.max() < 1 << 16:
        streams = streams.astype(np.uint16)  # NumPy sorts 16 bits by radix
    order = np.argsort(streams, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(streams[order])) + 1)


def in_order(rows: Rows) -> bool:
    """Say whether times rise strictly, which is the usual case and needs no sorting."""
    return bool((rows["time"][1:] > rows["time"][:-1]).all())


def delivery_order(rows: Rows, by_reception: bool = False) -> Integers:
    """Return the order of rows by time, then stream, then sequence count across its wrap, then as they came.

    With `by_reception`, the time of reception goes before all these.
    """
    keys = [rows["stream"], rows["time"]]
    if by_reception:
        keys.append(rows["received"])
    order = np.argsort(rows["time"], kind="stable")
    if not by_reception and np.all(np.diff(rows["time"][order])):
        return order
    order = np.lexsort(keys)
    same = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    if same.any():
        tied = np.append(same, False) | np.append(False, same)
        group = np.cumsum(np.append(True, ~same)[tied]) - 1
        order[tied] = order[tied][_order_within(rows.take(order[tied]), group)]
    return order


def _order_within(rows: Rows, group: Integers) -> Integers:
    """Return the order of rows within each group, whose rows are of one stream and one instant.

    A record with a borrowed time stays beside the timed one that is nearest before it in its file, else after.
    """
    as_they_came = np.lexsort((rows["position"], rows["arrival"], group))
    rows = rows.take(as_they_came)
    group = group[as_they_came]
    timed = has_exact_time(rows)
    # `rank` and `file` have one more item, for "no such record". The indices -1 and len(rows) both reach it.
    rank = np.full(len(rows) + 1, COUNTS)
    if timed.any():
        rank[:-1][timed] = _around_the_wrap(rows["count"][timed].astype(np.int64), group[timed])
    own_file = (group << 32) | rows["arrival"]
    file = np.append(own_file, -1)
    index = np.arange(len(rows))
    timed_before = np.maximum.accumulate(np.where(timed, index, -1))
    timed_after = np.minimum.accumulate(np.where(timed, index, len(rows))[::-1])[::-1]
    lender = np.where(file[timed_after] == own_file, timed_after, -1)
    lender = np.where(file[timed_before] == own_file, timed_before, lender)
    return as_they_came[np.lexsort((rank[lender], group))]


def _around_the_wrap(count: Integers, group: Integers) -> Integers:
    """Return how far each sequence count lies after the first of its group.

    A group's counts lie on a circle, and its first is the one after the widest empty arc.
    """
    new = np.diff(group, prepend=-1) != 0
    firsts = np.flatnonzero(new)
    lasts = np.append(firsts[1:], len(group)) - 1
    ascending = count[np.lexsort((count, group))]
    arc = np.diff(ascending, prepend=0)
    arc[firsts] = ascending[firsts] + COUNTS - ascending[lasts]
    first_counts = ascending[np.lexsort((-arc, group))[firsts]]
    return np.asarray((count - first_counts[np.cumsum(new) - 1]) % COUNTS, np.int64)


@dataclass(frozen=True)
class Records:
    """Consecutive records of a result, as they are delivered."""

    rows: Rows
    data: bytes
    header_size: int

    @property
    def bodies(self) -> Slices:
        """The records without their DDS headers."""
        lengths = self.rows["length"].astype(np.int64)
        return Slices(self.data, starts_of(lengths) + self.header_size, lengths - self.header_size)

    def each(self) -> list[bytes]:
        """List each record with its DDS header."""
        lengths = self.rows["length"].astype(np.int64)
        return slices(self.data, starts_of(lengths), lengths)
