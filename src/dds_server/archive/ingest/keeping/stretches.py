"""Whether a packet with no time of its own is the stored one that has its octets.

One equal packet proves nothing, since a spacecraft may send the same octets on any day. It is a duplicate only within
a stretch in which its source and the archive agree. In doubt it is kept. docs/ingest.md states the rule.

Packets are judged one by one, and all that is remembered is in a `Trail`. So cuts make no difference.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.formats.times import HOUR, SECOND
from dds_server.model.records import NO_CLOCK

NEW = -1
"""In place of the origin of a record's holder."""
BORROWED_WITHIN = HOUR
"""The times of two copies of a packet with no time are no further apart."""
NEAR = 16
"""A packet is beside another if it came within so many places of it."""
AT_ONCE = 2 * SECOND
"""Two links that receive a packet within this time of each other have the same one."""
ALL_APIDS = -1
"""Names the run of a whole source, beside those of its APIDs."""

_STRETCH = 3
"""So many different packets in a row make a stretch."""
_HINDSIGHT = 256
"""In a file, so many packets in doubt wait for a duplicate that may show them to be its neighbours."""
_TAKEN_EXACTLY = 256

_TIME, _CLOCK = attrgetter("time"), attrgetter("clock")


class Copy(NamedTuple):
    """A stored packet."""

    source: str
    number: int
    time: int
    clock: int
    origin: int
    has_exact_time: bool
    link: str | None = None


class Copies:
    """The stored packets that all have the same octets, by source and number. `own` is the incoming packets' source."""

    __slots__ = ("all", "by_clock", "by_time", "own_by_clock")

    def __init__(self, copies: list[Copy], own: str) -> None:
        self.all = sorted(copies)
        others = [copy for copy in self.all if copy.source != own]
        self.by_time = sorted(others, key=_TIME) if len(others) > 1 else others
        self.by_clock = sorted(others, key=_CLOCK) if len(others) > 1 else others
        self.own_by_clock = sorted((copy for copy in self.all if copy.source == own), key=_CLOCK)

    def between(self, source: str, first: int, last: int) -> list[Copy]:
        return self.all[bisect_left(self.all, (source, first)) : bisect_left(self.all, (source, last + 1))]


def _places(copies: list[Copy], key: "attrgetter[Any]", first: int, last: int) -> range:
    return range(bisect_left(copies, first, key=key), bisect_right(copies, last, key=key))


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
    may_witness: bool = True
    telling: Copy | None = None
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
        """Spans that do not overlap."""
        first, last = self.time - BORROWED_WITHIN, self.time + BORROWED_WITHIN
        if not (other := self.also_searched):
            return [(first, last)]
        if other[0] <= last and first <= other[1]:
            return [(min(first, other[0]), max(last, other[1]))]
        return [other, (first, last)]

    def is_in_time(self, copy: Copy) -> bool:
        return any(first <= copy.time <= last for first, last in self.times_searched)

    def may_be(self, copy: Copy) -> bool:
        return self.has_lender_of(copy) or self.is_in_time(copy)

    def has_lender_of(self, copy: Copy) -> bool:
        return self.clock == copy.clock != NO_CLOCK

    def possible_copies(self) -> Iterator[Copy]:
        """Those of other sources that it may be."""
        by_time, by_clock = self.copies.by_time, self.copies.by_clock
        for first, last in self.times_searched:
            yield from map(by_time.__getitem__, _places(by_time, _TIME, first, last))
        if self.clock != NO_CLOCK:
            same_clock = map(by_clock.__getitem__, _places(by_clock, _CLOCK, self.clock, self.clock))
            yield from (copy for copy in same_clock if not self.is_in_time(copy))


class Match(NamedTuple):
    """A duplicate's number, and the source, number and time of its holder."""

    at: int
    source: str
    number: int
    time: int
    own_time: int = -1
    """The duplicate's. A saved trail may lack it."""

    @classmethod
    def of(cls, packet: Lookalike, holder: Copy) -> "Match":
        return cls(packet.number, holder.source, holder.number, holder.time, packet.time)


def _is_enclosed(packet: Lookalike, copy: Copy, later: Match, has_new_between: bool) -> bool:
    """Whether a packet and a copy with another lender lie between the same two packets, in place and in time.

    One of them must have lost its lender, and so borrow from one of those two. At the start of a file, it is the later.
    """
    if packet.time > later.own_time:
        return False
    copy_leads = copy.clock != NO_CLOCK and copy.time == later.time
    packet_leads = packet.time == later.own_time and copy.number == later.number - 1
    if (copy_leads or packet_leads) and not has_new_between:
        return True
    earlier = packet.follows
    if not earlier or earlier.source != copy.source or earlier.own_time > packet.time:
        return False
    has_lost_lender = copy.time == earlier.time or packet.time == earlier.own_time
    return has_lost_lender and 0 < copy.number - earlier.number <= NEAR


class Witness(NamedTuple):
    """One of the different packets in a row that the archive all has: its number, its content and its copy's place."""

    at: int
    content: int
    source: str
    number: int


@dataclass
class Taken:
    """The stored packets that have been matched. Each stands for one incoming packet, so that no run gets shorter.

    The latest are known one by one. Of the others, only the span in each source and APID is; all within it count.
    """

    latest: dict[tuple[str, int], int] = field(default_factory=dict)
    """The APID by source and number."""
    spans: dict[tuple[str, int], tuple[int, int]] = field(default_factory=dict)
    """By source and APID."""

    def add(self, copy: Copy, apid: int) -> None:
        self.latest[copy.source, copy.number] = apid
        if len(self.latest) > _TAKEN_EXACTLY:
            source, number = oldest = next(iter(self.latest))
            key = source, self.latest.pop(oldest)
            first, last = self.spans.get(key, (number, number))
            self.spans[key] = min(first, number), max(last, number)

    def has(self, copy: Copy, apid: int) -> bool:
        span = self.spans.get((copy.source, apid))
        return (copy.source, copy.number) in self.latest or bool(span and span[0] <= copy.number <= span[1])


@dataclass
class Trail:
    """All that earlier packets of a source mean for judging later ones."""

    last: Match | None = None
    """The latest duplicate."""
    anchor: Match | None = None
    """The latest duplicate that has a time of its own."""
    taken: Taken = field(default_factory=Taken)
    runs: dict[int, list[Witness]] = field(default_factory=dict)
    """By APID, and for ALL_APIDS: the last witnesses since a packet that the archive lacks."""
    start: int | None = None
    """The time of the first packet that had no on-board time to borrow."""
    lacked: int = -1
    """The number of the latest packet that the archive lacks."""

    def as_json(self) -> dict[str, Any]:
        return {
            "last": self.last,
            "anchor": self.anchor,
            "taken": list(self.taken.latest.items()),
            "spans": list(self.taken.spans.items()),
            "runs": list(self.runs.items()),
            "start": self.start,
            "lacked": self.lacked,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Trail":
        last, anchor = (saved[name] and Match(*saved[name]) for name in ("last", "anchor"))
        latest = {(source, number): apid for (source, number), apid in saved["taken"]}
        spans = {(source, apid): (low, high) for (source, apid), (low, high) in saved["spans"]}
        runs = {apid: [Witness(*one) for one in run] for apid, run in saved["runs"]}
        return cls(last, anchor, Taken(latest, spans), runs, saved["start"], saved.get("lacked", -1))


class Stretches:
    """Follows one source. In a file, a later packet can still show an earlier one to be a duplicate; on a link, not.

    `twins` are the files that brought the very same packets, and whether each had duplicates itself.
    """

    def __init__(self, provenance: Provenance, trail: Trail, twins: Mapping[str, bool]) -> None:
        self._own = provenance.source
        self._is_live = provenance.is_live
        self._link = provenance.link
        self._trail = trail
        self._twins = twins
        self._waiting: deque[Lookalike] = deque(maxlen=_HINDSIGHT)
        """The packets in doubt since the last duplicate."""
        self._cursors: dict[tuple[Copies, str, int], int] = {}
        self.in_doubt: dict[int, Lookalike] = {}
        """By number, the packets that another source may have brought, and that have no holder."""
        self.holders: dict[int, int] = {}
        """By number, the origin of each duplicate's holder."""

    def undecided(self) -> set[int]:
        """The numbers of the packets that may yet prove to be duplicates."""
        if self._is_live:
            return set()
        witnesses = (witness.at for run in self._trail.runs.values() for witness in run)
        return {*witnesses, *(packet.number for packet in self._waiting)} & self.in_doubt.keys()

    def forget_all_but(self, undecided: set[int]) -> None:
        """Once the verdicts on the others are taken."""
        self.in_doubt = {number: self.in_doubt[number] for number in undecided}
        self.holders.clear()
        self._cursors.clear()

    def see_new(self, number: int, apid: int) -> None:
        """A packet that the archive lacks ends the run of its APID, and that of the whole source."""
        self._trail.lacked = number
        self._trail.runs.pop(apid, None)
        self._trail.runs.pop(ALL_APIDS, None)

    def see_duplicate(self, match: Match, is_anchor: bool, goes_back: bool) -> None:
        """One that needs no stretch. If it `goes_back` in the stored source, that is being played again."""
        if goes_back:
            self._trail.taken = Taken()
            self._cursors.clear()
        if is_anchor:
            self._trail.anchor = match
        self._follow(match, {})

    def see_lookalike(self, packet: Lookalike) -> None:
        if packet.is_segment and (copy := self._in_own_group(packet)):
            self._hold(packet, copy)
            self._follow(Match.of(packet, copy), {})
            return
        self._place(packet)
        is_possible = self._weigh(packet)
        proven = self._extend_runs(packet)
        copy = self._in_twin(packet) or self._on_another_link(packet)
        copy = copy or self._after_last(packet) or self._with_same_lender(packet)
        if not copy and proven is not None:
            copy = packet.telling
        if not copy and any(self._twins.values()):  # the twin's own packet was a duplicate of this one
            copy = next(packet.possible_copies(), None)
        if copy:
            self._follow(self._take(packet, copy), proven or {})
        elif is_possible:
            self.in_doubt[packet.number] = packet
            if not self._is_live:
                self._waiting.append(packet)
        else:
            self.see_new(packet.number, packet.apid)

    def _is_free(self, packet: Lookalike, copy: Copy) -> bool:
        return not self._trail.taken.has(copy, packet.apid)

    def _is_earlier_and_stored(self, copy: Copy, before: int) -> bool:
        """For a copy from the same source, which may be in the same batch."""
        return copy.number < before and copy.number not in self.holders

    def _in_own_group(self, packet: Lookalike) -> Copy | None:
        """A segment is known by its group's clock. Only a copy that is not yet written can be left to find here."""
        own = packet.copies.own_by_clock
        for copy in map(own.__getitem__, _places(own, _CLOCK, packet.clock, packet.clock)):
            if copy.has_exact_time and self._is_earlier_and_stored(copy, packet.number):
                return copy
        return None

    def _place(self, packet: Lookalike) -> None:
        """Note in the packet what came before it, since a file's may be judged only later."""
        packet.lacked = self._trail.lacked
        last, anchor = self._trail.last, self._trail.anchor
        if last and packet.number - last.at <= NEAR:
            packet.follows = last
        if anchor and packet.number - anchor.at <= NEAR and packet.clock != NO_CLOCK and packet.time == anchor.own_time:
            packet.lender_stored_at = anchor.time

    def _weigh(self, packet: Lookalike) -> bool:
        """Whether another source may have brought it. Its nearest free copy is telling, unless a source has several."""
        by_source: dict[str, Copy] = {}
        for copy in packet.possible_copies():
            if by_source.setdefault(copy.source, copy) is not copy:
                packet.is_repeated = True
                return True
        free = (copy for copy in by_source.values() if self._is_free(packet, copy))
        packet.telling = min(free, key=lambda copy: (abs(copy.time - packet.time), copy), default=None)
        return bool(by_source)

    def _extend_runs(self, packet: Lookalike) -> dict[int, Lookalike] | None:
        """If it is in a stretch now: the witnesses before it that were in doubt, by number."""
        if not (copy := packet.telling) or not packet.may_witness:
            return None
        witness, proven = Witness(packet.number, packet.content, copy.source, copy.number), None
        for lane in (ALL_APIDS, packet.apid):
            run = self._trail.runs.setdefault(lane, [])
            # A unit that starts afresh sends packets that differ only in their count, just as it did the last time.
            # So the count alone tells packets apart only in a file that has nothing else to go by.
            count_tells = lane == ALL_APIDS and packet.clock == NO_CLOCK and not self._is_live
            is_same_copy = any((one.source, one.number) == (copy.source, copy.number) for one in run)
            if not is_same_copy and (count_tells or all(one.content != witness.content for one in run)):
                run.append(witness)
            if len(run) >= _STRETCH:
                proven = (proven or {}) | {one.at: self.in_doubt[one.at] for one in run if one.at in self.in_doubt}
                del run[:-_STRETCH]
        return proven

    def _in_twin(self, packet: Lookalike) -> Copy | None:
        copies = packet.copies.all
        for twin in self._twins:
            places = range(bisect_left(copies, (twin,)), bisect_left(copies, (twin + "\0",)))
            if copy := self._first_free(packet, copies, places, "twin"):
                return copy
        return None

    def _on_another_link(self, packet: Lookalike) -> Copy | None:
        """With no clock to borrow, a live packet's time is that of its reception."""
        if not self._link or packet.clock != NO_CLOCK:
            return None
        by_time = packet.copies.by_time
        near = map(by_time.__getitem__, _places(by_time, _TIME, packet.time - AT_ONCE, packet.time + AT_ONCE))
        on_others = (copy for copy in near if copy.link not in (None, self._link) and copy.clock == NO_CLOCK)
        # Only the nearest will do. If that is taken, the other link has missed this one of a run of equal packets.
        nearest = min(
            on_others, key=lambda copy: (abs(copy.time - packet.time), not self._is_free(packet, copy)), default=None
        )
        return nearest if nearest and self._is_free(packet, nearest) else None

    def _after_last(self, packet: Lookalike) -> Copy | None:
        """A copy that follows the last duplicate's holder, as the packet follows that duplicate."""
        if not (last := packet.follows):
            return None
        for copy in packet.copies.between(last.source, last.number + 1, last.number + NEAR):
            if self._is_free(packet, copy) and self._may_follow(packet, copy, last):
                return copy
        return None

    def _may_follow(self, packet: Lookalike, copy: Copy, last: Match) -> bool:
        anchor = self._trail.anchor
        if copy.source == self._own:  # a source repeats itself only in a playback, which timed packets show
            return bool(anchor and packet.has_lender_of(copy) and self._is_earlier_and_stored(copy, anchor.at))
        if packet.may_be(copy):
            return self._is_in_place(packet, copy, last, has_new_between=packet.lacked > last.at)
        # Another profile may have dated the stored packets. The lender's holder shows where that has put them.
        return packet.lender_stored_at is not None and abs(copy.time - packet.lender_stored_at) <= BORROWED_WITHIN

    def _is_in_place(self, packet: Lookalike, copy: Copy, beside: Match, has_new_between: bool) -> bool:
        """Whether a packet near a duplicate is this very copy near that one's holder.

        Some copy of a heartbeat is near every holder. If any would do, one duplicate would take all that follow it.
        """
        if not packet.is_repeated or packet.has_lender_of(copy):
            return True
        is_next_to_holder = abs(copy.number - beside.number) == 1
        if packet.clock != NO_CLOCK and packet.number < beside.at:
            return _is_enclosed(packet, copy, beside, has_new_between)
        if packet.clock != NO_CLOCK:
            return is_next_to_holder and (packet.lender_stored_at is not None or not has_new_between)
        are_links_in_step = self._link and copy.link and abs(beside.own_time - beside.time) <= AT_ONCE
        if are_links_in_step:
            return abs(packet.time - copy.time) <= AT_ONCE
        return is_next_to_holder or not has_new_between

    def _with_same_lender(self, packet: Lookalike) -> Copy | None:
        if packet.clock == NO_CLOCK:
            return None
        by_clock, by_time = packet.copies.by_clock, packet.copies.by_time
        same_clock = _places(by_clock, _CLOCK, packet.clock, packet.clock)
        same_time = _places(by_time, _TIME, packet.time, packet.time)  # a record with a DDS header has only that
        copy = self._first_free(packet, by_clock, same_clock, "clock")
        return copy or self._first_free(packet, by_time, same_time, "time")

    def _first_free(self, packet: Lookalike, copies: list[Copy], places: range, order: str) -> Copy | None:
        """A copy that was found taken is not tried again, which keeps long runs of equal packets quick."""
        if not places:
            return None
        key = packet.copies, order, places.start
        at = self._cursors.get(key, places.start)
        while at < places.stop and not self._is_free(packet, copies[at]):
            at += 1
        if at > places.start:
            self._cursors[key] = at
        return copies[at] if at < places.stop else None

    def _follow(self, match: Match, proven: dict[int, Lookalike]) -> None:
        """Go on from this duplicate. In a file, also go back from it: to its neighbours, and to `proven` witnesses."""
        self._trail.last = match
        if self._is_live or not (self._waiting or proven):
            return
        earlier = {packet.number: packet for packet in chain(self._waiting, proven.values())}
        lacked = self._trail.lacked
        for number in sorted(earlier.keys() & self.in_doubt.keys(), reverse=True):
            packet = earlier[number]
            copy = self._before(packet, match, has_new_between=lacked > number)
            if not copy and number in proven and packet.telling and self._is_free(packet, packet.telling):
                copy = packet.telling
            if copy:
                match = self._take(packet, copy)
                lacked = packet.lacked
        self._waiting.clear()

    def _before(self, packet: Lookalike, match: Match, has_new_between: bool) -> Copy | None:
        """A copy that comes before this duplicate's holder, as the packet comes before the duplicate."""
        if match.at - packet.number > NEAR or match.source == self._own:
            return None
        for copy in reversed(packet.copies.between(match.source, match.number - NEAR, match.number - 1)):
            is_in_place = self._is_in_place(packet, copy, match, has_new_between)
            if is_in_place and self._is_free(packet, copy) and packet.may_be(copy):
                return copy
        return None

    def _take(self, packet: Lookalike, copy: Copy) -> Match:
        self._trail.taken.add(copy, packet.apid)
        self._hold(packet, copy)
        return Match.of(packet, copy)

    def _hold(self, packet: Lookalike, copy: Copy) -> None:
        self.holders[packet.number] = copy.origin
        self.in_doubt.pop(packet.number, None)
        if copy.source == self._own:  # it holds this one, so it has to stay
            self.in_doubt.pop(copy.number, None)
