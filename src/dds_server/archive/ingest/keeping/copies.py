"""An incoming packet with no time of its own, the stored packets that have its octets, and a match between them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from dds_server.formats.times import HOUR
from dds_server.model.records import NO_CLOCK

BORROWED_WITHIN = HOUR
"""The times of two copies of a packet with no time are no further apart."""

_TIME = attrgetter("time")
_CLOCK = attrgetter("clock")


class Copy(NamedTuple):
    """A stored packet that has the octets of an incoming one. `number` is its place within its source."""

    source: str
    number: int
    time: int
    clock: int
    origin: int
    has_exact_time: bool
    link: str | None = None


class Copies:
    """The stored packets that all have the same octets.

    `all` has them by source and number. `by_time` and `by_clock` have those of other sources than `own`, which is the
    incoming packets' source, and `own_by_clock` has the rest.
    """

    __slots__ = ("all", "by_clock", "by_time", "own_by_clock")

    def __init__(self, copies: list[Copy], own: str) -> None:
        self.all = sorted(copies)
        others = [copy for copy in self.all if copy.source != own]
        self.by_time = others
        self.by_clock = others
        if len(others) > 1:
            self.by_time = sorted(others, key=_TIME)
            self.by_clock = sorted(others, key=_CLOCK)
        self.own_by_clock = sorted((copy for copy in self.all if copy.source == own), key=_CLOCK)

    def between(self, source: str, first: int, last: int) -> list[Copy]:
        """Return the copies of one source whose numbers are from `first` to `last`."""
        start = bisect_left(self.all, (source, first))
        end = bisect_left(self.all, (source, last + 1))
        return self.all[start:end]


def places_of_times(by_time: list[Copy], first: int, last: int) -> range:
    """Return where the copies with a time from `first` to `last` are, in a list that is sorted by time."""
    return range(bisect_left(by_time, first, key=_TIME), bisect_right(by_time, last, key=_TIME))


def places_of_clock(by_clock: list[Copy], clock: int) -> range:
    """Return where the copies with this clock are, in a list that is sorted by clock."""
    return range(bisect_left(by_clock, clock, key=_CLOCK), bisect_right(by_clock, clock, key=_CLOCK))


def places_of_source(by_source: list[Copy], source: str) -> range:
    """Return where the copies of this source are, in a list that is sorted by source."""
    next_name = source + "\0"
    return range(bisect_left(by_source, (source,)), bisect_left(by_source, (next_name,)))


@dataclass(slots=True)
class Lookalike:
    """An incoming packet with no time of its own, which has the octets of stored ones."""

    number: int
    apid: int
    time: int
    clock: int
    is_segment: bool
    content: int
    """A checksum of what follows its primary header."""
    copies: Copies
    also_searched: tuple[int, int] | None
    """Times at which its copy may be stored besides, if its source has no on-board time at all."""
    telling: Copy | None = None
    """Its nearest free copy, unless it `is_repeated`."""
    is_repeated: bool = False
    """Whether another source has several copies that it may be, as of a heartbeat."""
    lender_stored_at: int | None = None
    """The time of its lender's holder, if that lender is a duplicate near it."""
    lacked: int = -1
    """The number of the last packet before it that the archive lacks."""
    follows: "Match | None" = None
    """The last duplicate before it, if that is near."""

    @property
    def times_searched(self) -> list[tuple[int, int]]:
        """List the spans of time in which its copy may be stored. They do not overlap."""
        first = self.time - BORROWED_WITHIN
        last = self.time + BORROWED_WITHIN
        if not self.also_searched:
            return [(first, last)]
        other_first, other_last = self.also_searched
        if other_first <= last and first <= other_last:
            return [(min(first, other_first), max(last, other_last))]
        return [self.also_searched, (first, last)]

    def is_in_time(self, copy: Copy) -> bool:
        return any(first <= copy.time <= last for first, last in self.times_searched)

    def may_be(self, copy: Copy) -> bool:
        """Say whether it may be this copy, as far as their clocks and times show."""
        return self.has_lender_of(copy) or self.is_in_time(copy)

    def has_lender_of(self, copy: Copy) -> bool:
        """Say whether it has borrowed the same on-board time as this copy."""
        return self.clock != NO_CLOCK and self.clock == copy.clock

    def possible_copies(self) -> Iterator[Copy]:
        """Yield the copies of other sources that it may be, each once."""
        by_time = self.copies.by_time
        for first, last in self.times_searched:
            for place in places_of_times(by_time, first, last):
                yield by_time[place]
        if self.clock != NO_CLOCK:
            by_clock = self.copies.by_clock
            for place in places_of_clock(by_clock, self.clock):
                if not self.is_in_time(by_clock[place]):
                    yield by_clock[place]


class Match(NamedTuple):
    """A duplicate's number, and the source, number and time of its holder."""

    at: int
    source: str
    number: int
    time: int
    own_time: int = -1
    """The duplicate's own time. A saved trail may lack it."""

    @classmethod
    def of(cls, packet: Lookalike, holder: Copy) -> "Match":
        return cls(packet.number, holder.source, holder.number, holder.time, packet.time)
