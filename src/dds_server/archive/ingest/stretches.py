"""Whether a packet with no time of its own is the stored one that has its octets.

One equal packet proves nothing, since a spacecraft may send the same octets on any day. It is a duplicate if its whole
file was seen before, or within a stretch in which file and archive agree. In doubt it is kept.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import HOUR
from dds_server.model.records import NO_CLOCK, Rows

NEW = -1
BORROWED_WITHIN = HOUR
"""Two copies of a packet that both borrow an on-board time are no further apart."""

_STRETCH = 3
"""So many different packets in a row make a stretch."""
_NEAR = 16
"""A copy is beside another if it came within so many places of it in their file."""


class Copy(NamedTuple):
    origin: int
    time: int
    clock: int


@dataclass(slots=True)
class Lookalikes:
    """The incoming rows and the stored packets that all have the same octets."""

    octets: bytes
    rows: list[int] = field(default_factory=list)
    copies: list[Copy] = field(default_factory=list)


class Stretches:
    """Follows one file, batch by batch. `twins` are the standing ingests that brought the very same packets."""

    def __init__(self, twins: Collection[int] = ()) -> None:
        self.twins = twins
        self._taken: set[int] = set()
        self._last = NEW

    def settle(self, rows: Rows, holders: Integers, found: list[Lookalikes]) -> int:
        """Enter in `holders` the copies that are shown to be the same packet, and say how many rows stay in doubt."""
        batch = _Batch(rows, holders, found, self._taken)
        if found:
            batch.match_places_in(self.twins)
            batch.match_lenders()
            batch.match_stretches()
            batch.match_neighbours(self._last)
        if self.twins:
            batch.match_any(batch.open)
        self._taken = batch.taken
        if len(held := np.flatnonzero(holders != NEW)):
            self._last = int(holders[held[-1]])
        return len(batch.open)


class _Batch:
    """A stored packet stands for one incoming packet at most, so that no run of equal packets gets shorter."""

    def __init__(self, rows: Rows, holders: Integers, found: list[Lookalikes], taken_before: set[int]) -> None:
        self._rows = rows
        self._holders = holders
        self._found = found
        self._taken_before = taken_before
        self.taken: set[int] = set()
        self.open = {row: alike for alike in found for row in alike.rows}
        """The rows that have a copy, and no holder yet."""
        self._times: list[int] = rows["time"].tolist() if found else []
        self._clocks: list[int] = rows["clock"].tolist() if found else []
        for alike in found:
            alike.copies.sort()

    def _take(self, row: int, copies: Iterable[Copy]) -> bool:
        """The first of them that is free, and not from another time."""
        for copy in copies:
            if copy.origin not in self.taken and copy.origin not in self._taken_before and self._may_be(row, copy):
                self._holders[row] = copy.origin
                self.taken.add(copy.origin)
                del self.open[row]
                return True
        return False

    def _may_be(self, row: int, copy: Copy) -> bool:
        return self._clocks[row] in (NO_CLOCK, copy.clock) or abs(copy.time - self._times[row]) <= BORROWED_WITHIN

    def match_places_in(self, twins: Collection[int]) -> None:
        positions = self._rows["position"].tolist()
        for twin in sorted(twins):
            for row, alike in list(self.open.items()):
                origin = twin << 32 | positions[row]
                self._take(row, _between(alike.copies, origin, origin))

    def match_lenders(self) -> None:
        """The packet that both borrow their time from makes a stretch of two, and one that has a date."""
        for alike in self._found:
            by_clock, by_time = defaultdict(list), defaultdict(list)
            for copy in reversed(alike.copies):
                by_clock[copy.clock].append(copy)
                by_time[copy.time].append(copy)
            for row in alike.rows:
                if row in self.open and self._clocks[row] != NO_CLOCK:
                    self._take(row, chain(_popping(by_clock[self._clocks[row]]), _popping(by_time[self._times[row]])))

    def match_stretches(self) -> None:
        """In the order of the file; or of one APID, since another recording may mix the APIDs in another way.

        Packets that come again and again neither make a stretch nor break one. Within an APID, the same goes for those
        that differ only in their count.
        """
        in_archive, telling = self._holders != NEW, self._holders != NEW
        contents = np.arange(len(self._rows))
        for alike in self._found:
            if len(alike.rows) > 1:
                in_archive[alike.rows], telling[alike.rows] = True, False
            elif any(self._may_be(alike.rows[0], copy) for copy in alike.copies):
                in_archive[alike.rows], telling[alike.rows] = True, True
            contents[alike.rows] = hash(alike.octets[HEADER_SIZE:])
        shown = _in_stretch(~in_archive, telling)
        order = np.argsort(self._rows["stream"], kind="stable")
        starts_apid = np.diff(self._rows["stream"][order], prepend=-1) != 0
        breaks = starts_apid | ~in_archive[order]
        varies = np.diff(contents[order], prepend=0) != 0
        shown[order] |= _in_stretch(breaks, telling[order] & (varies | np.roll(~in_archive[order], 1) | starts_apid))
        self.match_any(np.flatnonzero(shown & telling).tolist())

    def match_any(self, rows: Iterable[int]) -> None:
        """The copy that is nearest in time."""
        free: dict[int, list[Copy]] = {}
        for row in sorted(rows):
            if alike := self.open.get(row):
                if id(alike) not in free:
                    time = self._times[row]
                    free[id(alike)] = sorted(alike.copies, key=lambda copy: abs(copy.time - time))[::-1]
                self._take(row, _popping(free[id(alike)]))

    def match_neighbours(self, last: int) -> None:
        """What lies beside a duplicate, in the file and in the archive, carries its stretch on. `last` is the holder
        of the last duplicate before this batch.
        """
        for row, holder in enumerate(self._holders.tolist() if self.open else ()):
            if holder != NEW:
                last = holder
            elif row in self.open and last != NEW and self._take(row, self._beside(row, last + 1, last + _NEAR)):
                last = int(self._holders[row])
        following = NEW
        for row, holder in reversed(list(enumerate(self._holders.tolist() if self.open else ()))):
            if holder != NEW:
                following = holder
            elif row in self.open and self._take(row, self._beside(row, following - _NEAR, following - 1)[::-1]):
                following = int(self._holders[row])

    def _beside(self, row: int, first: int, last: int) -> list[Copy]:
        return _between(self.open[row].copies, first, last)


def _between(copies: list[Copy], first: int, last: int) -> list[Copy]:
    """By origin."""
    start, stop = (bisect_right(copies, origin, key=lambda copy: copy.origin) for origin in (first - 1, last))
    return copies[start:stop]


def _popping(copies: list[Copy]) -> Iterator[Copy]:
    """From the end. A copy that was tried once is not tried again, which keeps long runs of equal packets quick."""
    while copies:
        yield copies.pop()


def _in_stretch(breaks: Mask, telling: Mask) -> Mask:
    """Each break starts another run. Which rows are in a run with enough telling ones."""
    run = np.cumsum(breaks)
    return np.asarray(np.bincount(run, telling)[run] >= _STRETCH)
