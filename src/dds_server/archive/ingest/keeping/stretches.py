"""Deciding whether a packet with no time of its own is the stored one that has its octets.

One equal packet proves nothing, since a spacecraft may send the same octets on any day. It is a duplicate only within
a stretch in which its source and the archive agree. In doubt it is kept. docs/ingest.md has the main rules.

Packets are judged one by one, and all that is remembered is in a `Trail`. So cuts make no difference.
"""

from collections import deque
from collections.abc import Mapping
from itertools import chain

from dds_server.archive.ingest.keeping.copies import (
    BORROWED_WITHIN,
    Copies,
    Copy,
    Lookalike,
    Match,
    places_of_clock,
    places_of_source,
    places_of_times,
)
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.trail import ALL_APIDS, Taken, Trail, Witness
from dds_server.formats.times import SECOND
from dds_server.model.records import NO_CLOCK

__all__ = ["BORROWED_WITHIN", "NEAR", "NEW", "Copy", "Stretches", "Taken"]

NEW = -1
"""Stands in place of the origin of a holder, for a record that has none."""
NEAR = 16
"""A packet is beside another if it came within so many places of it."""
AT_ONCE = 2 * SECOND
"""Two links that receive a packet within this time of each other have the same one."""

_STRETCH = 3
"""So many different packets in a row make a stretch."""
_HINDSIGHT = 256
"""In a file, so many packets in doubt wait for a duplicate that may show them to be its neighbours."""


def _is_enclosed(packet: Lookalike, copy: Copy, later: Match, has_new_between: bool) -> bool:
    """Say whether a packet and a copy with another lender lie between the same two packets, in place and in time.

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
        """Where `_first_free` goes on in each range of copies."""
        self.in_doubt: dict[int, Lookalike] = {}
        """By number, the packets that another source may have brought, and that have no holder."""
        self.holders: dict[int, int] = {}
        """By number, the origin of each duplicate's holder."""

    def undecided(self) -> set[int]:
        """Return the numbers of the packets that may yet prove to be duplicates."""
        if self._is_live:
            return set()
        witnesses = {witness.at for run in self._trail.runs.values() for witness in run}
        waiting = {packet.number for packet in self._waiting}
        return (witnesses | waiting) & self.in_doubt.keys()

    def forget_all_but(self, undecided: set[int]) -> None:
        """Forget the other packets, once the verdicts on those are taken."""
        self.in_doubt = {number: self.in_doubt[number] for number in undecided}
        self.holders.clear()
        self._cursors.clear()

    def see_new(self, number: int, apid: int) -> None:
        """Take a packet that the archive lacks. It ends the run of its APID, and that of the whole source."""
        self._trail.lacked = number
        self._trail.runs.pop(apid, None)
        self._trail.runs.pop(ALL_APIDS, None)

    def see_duplicate(self, match: Match, is_anchor: bool, goes_back: bool) -> None:
        """Take a duplicate that needs no stretch. If it `goes_back` in the stored source, that is played again."""
        if goes_back:
            self._trail.taken = Taken()
            self._cursors.clear()
        if is_anchor:
            self._trail.anchor = match
        self._follow(match, {})

    def see_lookalike(self, packet: Lookalike) -> None:
        """Take a packet that has the octets of stored ones. It gets a holder, stays in doubt, or is new."""
        copy = self._in_own_group(packet) if packet.is_segment else None
        if copy:
            self._hold(packet, copy)
            self._follow(Match.of(packet, copy), {})
            return
        self._place(packet)
        is_possible = self._weigh(packet)
        proven = self._extend_runs(packet)
        copy = self._find_holder(packet, is_in_stretch=proven is not None)
        if copy:
            self._follow(self._take(packet, copy), proven or {})
        elif is_possible:
            self.in_doubt[packet.number] = packet
            if not self._is_live:
                self._waiting.append(packet)
        else:
            self.see_new(packet.number, packet.apid)

    def _find_holder(self, packet: Lookalike, is_in_stretch: bool) -> Copy | None:
        """Try each way in which a packet is shown to be a stored one."""
        copy = (
            self._in_twin(packet)
            or self._on_another_link(packet)
            or self._after_last(packet)
            or self._with_same_lender(packet)
        )
        if not copy and is_in_stretch:
            copy = packet.telling
        if not copy and any(self._twins.values()):  # the twin's own packet was a duplicate of this one
            copy = next(packet.possible_copies(), None)
        return copy

    def _is_free(self, packet: Lookalike, copy: Copy) -> bool:
        """Say whether the copy stands for no incoming packet yet."""
        return not self._trail.taken.has(copy, packet.apid)

    def _is_earlier_and_stored(self, copy: Copy, before: int) -> bool:
        """Say whether a copy from the same source came earlier and is no duplicate. It may be in the same batch."""
        return copy.number < before and copy.number not in self.holders

    def _in_own_group(self, packet: Lookalike) -> Copy | None:
        """Find an earlier copy of a segment in its own source, by its group's clock.

        Only a copy that is not yet written can be left to find here.
        """
        own = packet.copies.own_by_clock
        for place in places_of_clock(own, packet.clock):
            copy = own[place]
            if copy.has_exact_time and self._is_earlier_and_stored(copy, packet.number):
                return copy
        return None

    def _place(self, packet: Lookalike) -> None:
        """Note in the packet what came before it, since a file's may be judged only later."""
        packet.lacked = self._trail.lacked
        last = self._trail.last
        anchor = self._trail.anchor
        if last and packet.number - last.at <= NEAR:
            packet.follows = last
        if anchor and packet.number - anchor.at <= NEAR:
            borrows_from_anchor = packet.clock != NO_CLOCK and packet.time == anchor.own_time
            if borrows_from_anchor:
                packet.lender_stored_at = anchor.time

    def _weigh(self, packet: Lookalike) -> bool:
        """Say whether another source may have brought the packet.

        Its nearest free copy is noted as telling, unless a source has several.
        """
        by_source: dict[str, Copy] = {}
        for copy in packet.possible_copies():
            first_of_its_source = by_source.setdefault(copy.source, copy)
            if first_of_its_source is not copy:
                packet.is_repeated = True
                return True
        free = (copy for copy in by_source.values() if self._is_free(packet, copy))
        packet.telling = min(free, key=lambda copy: (abs(copy.time - packet.time), copy), default=None)
        return bool(by_source)

    def _extend_runs(self, packet: Lookalike) -> dict[int, Lookalike] | None:
        """Enter the packet as a witness in the run of its source and in that of its APID.

        If it is in a stretch now, return the witnesses before it that were in doubt, by number. Else return None.
        """
        copy = packet.telling
        # A unit that starts afresh may send just what it sent the last time, whatever time its packets borrow.
        if not copy or self._is_live:
            return None
        witness = Witness(packet.number, packet.content, copy.source, copy.number)
        proven: dict[int, Lookalike] | None = None
        for lane in (ALL_APIDS, packet.apid):
            run = self._trail.runs.setdefault(lane, [])
            # Counts start afresh with their unit, so they tell packets apart only in a file with nothing else to go by.
            count_tells = lane == ALL_APIDS and packet.clock == NO_CLOCK
            is_same_copy = any((one.source, one.number) == (copy.source, copy.number) for one in run)
            if not is_same_copy and (count_tells or all(one.content != witness.content for one in run)):
                run.append(witness)
            if len(run) >= _STRETCH:
                if proven is None:
                    proven = {}
                proven |= {one.at: self.in_doubt[one.at] for one in run if one.at in self.in_doubt}
                del run[:-_STRETCH]
        return proven

    def _in_twin(self, packet: Lookalike) -> Copy | None:
        """Find a free copy in a file that brought the very same packets."""
        copies = packet.copies.all
        for twin in self._twins:
            places = places_of_source(copies, twin)
            if copy := self._first_free(packet, copies, places, "twin"):
                return copy
        return None

    def _on_another_link(self, packet: Lookalike) -> Copy | None:
        """Find the copy that another link received at the same moment.

        With no clock to borrow, a live packet's time is that of its reception.
        """
        if not self._link or packet.clock != NO_CLOCK:
            return None
        by_time = packet.copies.by_time
        near = (by_time[place] for place in places_of_times(by_time, packet.time - AT_ONCE, packet.time + AT_ONCE))
        on_others = (copy for copy in near if copy.link not in (None, self._link) and copy.clock == NO_CLOCK)
        # Only the nearest will do. If that is taken, the other link has missed this one of a run of equal packets.
        nearest = min(
            on_others, key=lambda copy: (abs(copy.time - packet.time), not self._is_free(packet, copy)), default=None
        )
        if nearest and self._is_free(packet, nearest):
            return nearest
        return None

    def _after_last(self, packet: Lookalike) -> Copy | None:
        """Find a copy that follows the last duplicate's holder, as the packet follows that duplicate."""
        last = packet.follows
        if not last:
            return None
        for copy in packet.copies.between(last.source, last.number + 1, last.number + NEAR):
            if self._is_free(packet, copy) and self._may_follow(packet, copy, last):
                return copy
        return None

    def _may_follow(self, packet: Lookalike, copy: Copy, last: Match) -> bool:
        """Say whether the packet may be this copy, which comes shortly after the last duplicate's holder."""
        anchor = self._trail.anchor
        if copy.source == self._own:  # a source repeats itself only in a playback, which timed packets show
            return bool(anchor and packet.has_lender_of(copy) and self._is_earlier_and_stored(copy, anchor.at))
        if packet.may_be(copy):
            return self._is_in_place(packet, copy, last, has_new_between=packet.lacked > last.at)
        # Another profile may have dated the stored packets. The lender's holder shows where that has put them.
        return packet.lender_stored_at is not None and abs(copy.time - packet.lender_stored_at) <= BORROWED_WITHIN

    def _is_in_place(self, packet: Lookalike, copy: Copy, beside: Match, has_new_between: bool) -> bool:
        """Say whether a packet near a duplicate is this very copy near that one's holder.

        Some copy of a heartbeat is near every holder. If any would do, one duplicate would take all that follow it.
        """
        if self._is_live and packet.clock == NO_CLOCK:  # its unit may have started afresh since that duplicate
            return copy.link is not None and abs(packet.time - copy.time) <= AT_ONCE
        if not packet.is_repeated or packet.has_lender_of(copy):
            return True
        is_next_to_holder = abs(copy.number - beside.number) == 1
        if packet.clock != NO_CLOCK and packet.number < beside.at:
            return _is_enclosed(packet, copy, beside, has_new_between)
        if packet.clock != NO_CLOCK:
            return is_next_to_holder and (packet.lender_stored_at is not None or not has_new_between)
        return is_next_to_holder or not has_new_between

    def _with_same_lender(self, packet: Lookalike) -> Copy | None:
        """Find a free copy that has borrowed the same clock, or else the same time."""
        if packet.clock == NO_CLOCK:
            return None
        by_clock = packet.copies.by_clock
        by_time = packet.copies.by_time
        same_clock = places_of_clock(by_clock, packet.clock)
        same_time = places_of_times(by_time, packet.time, packet.time)  # a record with a DDS header has only that
        copy = self._first_free(packet, by_clock, same_clock, "clock")
        return copy or self._first_free(packet, by_time, same_time, "time")

    def _first_free(self, packet: Lookalike, copies: list[Copy], places: range, order: str) -> Copy | None:
        """Find the first free copy at these places. `order` names the list that they are in.

        A copy that was found taken is not tried again, which keeps long runs of equal packets quick.
        """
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
        """Find a copy that comes before this duplicate's holder, as the packet comes before the duplicate."""
        if match.at - packet.number > NEAR or match.source == self._own:
            return None
        for copy in reversed(packet.copies.between(match.source, match.number - NEAR, match.number - 1)):
            is_in_place = self._is_in_place(packet, copy, match, has_new_between)
            if is_in_place and self._is_free(packet, copy) and packet.may_be(copy):
                return copy
        return None

    def _take(self, packet: Lookalike, copy: Copy) -> Match:
        """Make the copy the packet's holder, and keep it from standing for another packet."""
        self._trail.taken.add(copy, packet.apid)
        self._hold(packet, copy)
        return Match.of(packet, copy)

    def _hold(self, packet: Lookalike, copy: Copy) -> None:
        self.holders[packet.number] = copy.origin
        self.in_doubt.pop(packet.number, None)
        if copy.source == self._own:  # it holds this one, so it has to stay
            self.in_doubt.pop(copy.number, None)
