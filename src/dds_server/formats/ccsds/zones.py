"""Taking the packets out of one lane's packet zones, and keeping only those that are proven.

The zones are laid end to end. Each first header pointer starts a chain of lengths, which must lead to the next pointer.
Where it does not, or a frame is missing, a packet is kept only if a known header follows it.

Each channel has its own proof too, since one may carry something else than packets, or have a layout of its own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds import headfields
from dds_server.formats.ccsds.framecounts import Tally
from dds_server.formats.ccsds.packetchains import ENCAPSULATION_VERSION, FILL, LONGEST_HEADER, Chains, follow_lengths
from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID, UNSEGMENTED
from dds_server.formats.columns import Integers, Mask, Octets, unsigned

_HEADER_SIZES = {0: HEADER_SIZE, ENCAPSULATION_VERSION: LONGEST_HEADER}
"""The longest header, by the version number of a packet."""
_MANY_LINKS = 8
"""If fewer than one link in so many agrees, that may be chance."""
_MODEST_LENGTH = 4096
_PACKETS_TO_A_GAP = 4
"""An APID that has several gaps, and fewer packets than this to each, keeps skipping."""
_PLAIN_FILL = 8
"""So many equal octets at the end of a zone show what its sender fills with."""


@dataclass(frozen=True)
class Zones:
    """The packet zones of some frames, end to end. The first is what earlier frames left unfinished."""

    data: Octets
    starts: Integers
    ends: Integers
    pointers: Integers
    """Where in `data` each zone's first packet starts; -1 if none does."""
    follows: Mask
    """Whether no frame is known to be missing before it."""
    is_doubtful: Mask
    """Whether one may be missing all the same."""
    count_range: int = 1
    """After so many frames, the count of their channel is where it was."""


@dataclass
class Proof:
    """How well the packets bear out a layout.

    A link leads from one pointer to the next with no frame missing between. It agrees if the lengths lead there too.
    """

    links: int = 0
    agreeing: int = 0

    @property
    def is_refuted(self) -> bool:
        """Whether most links speak against the layout."""
        return 2 * self.agreeing < self.links

    @property
    def is_chance(self) -> bool:
        """Whether so few links agree that those may do so by chance."""
        return self.links >= _MANY_LINKS and _MANY_LINKS * self.agreeing < self.links

    def add(self, is_link: Mask, agrees: Mask) -> None:
        self.links += int(is_link.sum())
        self.agreeing += int((is_link & agrees).sum())


class Fault(NamedTuple):
    """Octets that are rejected, with the zone in which their chain starts."""

    zone: int
    octets: Octets
    cause: str


class Taken(NamedTuple):
    """The proven packets of some zones, and what is left over."""

    starts: Integers
    sizes: Integers
    faults: list[Fault]
    rest: int
    """What follows this place waits for the next frame."""
    rest_zone: int


class _Goals(NamedTuple):
    """Where each chain should lead, going by the frames alone."""

    is_continued: Mask
    """Whether another pointer follows, with no frame known to be missing before it."""
    goal: Integers
    """The next pointer if it is continued, and else the end of what there is."""
    is_waiting: Mask
    """Whether it reaches the end of what has come."""
    is_doubtful: Mask
    """Whether a frame may be missing on the way."""


class _Verdicts(NamedTuple):
    """What each chain has turned out to be."""

    goal: Integers
    agrees: Mask
    """Whether its lengths lead to the goal, which proves all its packets."""
    hides_a_loss: Mask
    """Whether it shows that a frame is missing, where no count could."""
    has_unsure_end: Mask
    """Whether the layout, and so the end of its last zone, is in doubt."""
    is_unfinished: Mask
    """Whether its last packet needs a frame that is lost, or has not come."""
    waits: Mask
    """Whether that frame may still come."""


class Unpacker:
    """Takes the zones of all lanes of one spacecraft, and learns its kinds of packet from them.

    With `is_checked`, an FECF has shown that no length was damaged on the way.
    """

    def __init__(self, is_checked: bool) -> None:
        self._is_checked = is_checked
        self._known = np.zeros(1 << 16, bool)
        """The identities that proven packets have had. An identity is the first two octets of a header."""
        self._known[IDLE_APID] = True
        self._has_encapsulation = False
        self._fills = {FILL, 0, 0xFF}
        """The octets that count as fill. Some senders fill with one octet, and not with packets."""
        self.proof = Proof()

    def unpack(self, zones: Zones, tally: Tally, own: Proof, can_wait: bool) -> Taken:
        """Take the proven packets out of some zones. `tally` and `own` are those of their channel.

        Without `can_wait`, whole packets are not held back for the proof that the next frame would give.
        """
        opening = np.flatnonzero(zones.pointers >= 0)
        if not len(opening):
            return Taken(opening, opening, [], len(zones.data), 0)
        chains = follow_lengths(zones.data, zones.pointers[opening], zones.ends[opening])
        goals = _goals(zones, opening)
        chains = _without_short_fill(chains, goals)
        verdicts = self._judge(zones, chains, goals, opening, own, can_wait)

        is_believed = verdicts.is_unfinished & ~verdicts.has_unsure_end
        is_lenient = is_believed & ~(verdicts.waits & can_wait)
        unproven = self._first_unproven(chains, verdicts.goal, is_believed, is_lenient, own)
        is_kept = verdicts.agrees[chains.owners] | (np.arange(len(chains.starts)) < unproven[chains.owners])
        _count(tally, chains, verdicts, is_kept)

        faults = _faults(zones, chains, verdicts, unproven, opening)
        rest = int(chains.starts[unproven[-1]]) if verdicts.waits[-1] else len(zones.data)
        is_given = is_kept & chains.are_space_packets
        return Taken(chains.starts[is_given], chains.sizes[is_given], faults, rest, int(opening[-1]))

    def _judge(
        self, zones: Zones, chains: Chains, goals: _Goals, opening: Integers, own: Proof, can_wait: bool
    ) -> _Verdicts:
        """Find which chains agree with the next pointer, and learn from those."""
        may_be_spliced = _skip_a_count(zones, chains, goals, opening) | _end_in_fill(zones, chains, goals, opening)
        self._learn_fills(zones, chains, goals.goal)
        agrees = self._agreeing(zones, chains, goals.goal) & ~may_be_spliced
        self._count_links(chains, goals, agrees, own)
        self._learn(chains, agrees & self._are_credible(chains, own))

        # Where a frame may be missing unseen and the chain fails, it is followed only to the end of its first zone.
        hides_a_loss = may_be_spliced | (goals.is_doubtful & ~agrees & ~goals.is_waiting)
        goal = np.where(hides_a_loss, zones.ends[opening], goals.goal)
        is_continued = goals.is_continued & ~hides_a_loss
        if hides_a_loss.any():
            self._learn_fills(zones, chains, goal)
            agrees = self._agreeing(zones, chains, goal)

        # Under a layout that lacks a trailer, a packet that seems to end with its zone has swallowed that trailer.
        awaits_the_first_link = can_wait and not self.proof.links
        is_refuted = self.proof.is_refuted or own.is_refuted
        has_unsure_end = ~is_continued & (is_refuted | (goals.is_waiting & awaits_the_first_link))
        is_unfinished = ~is_continued & np.where(agrees, has_unsure_end, _may_go_on(chains, goal))
        agrees &= ~has_unsure_end & self._are_credible(chains, own)
        waits = is_unfinished & goals.is_waiting & ~hides_a_loss
        return _Verdicts(goal, agrees, hides_a_loss, has_unsure_end, is_unfinished, waits)

    def _learn_fills(self, zones: Zones, chains: Chains, goal: Integers) -> None:
        """Note each octet of which a long run, that is no packet, ends a zone."""
        for index, run in _runs_to_the_goal(zones, chains, goal).items():
            is_packet = chains.sizes[chains.lasts[index]] > 0
            if len(run) >= _PLAIN_FILL and not is_packet and goal[index] in zones.ends:
                self._fills.add(int(run[0]))

    def _agreeing(self, zones: Zones, chains: Chains, goal: Integers) -> Mask:
        """Say which chains end at their goal, or in fill up to there."""
        size = chains.sizes[chains.lasts]
        agrees = (size > 0) & (chains.starts[chains.lasts] + size == goal)
        is_packet = chains.are_space_packets[chains.lasts] | chains.carry_other_data[chains.lasts]
        for index, run in _runs_to_the_goal(zones, chains, goal).items():
            octet = int(run[0])
            if octet == FILL:
                agrees[index] = True
                continue
            is_fill = octet in self._fills and not is_packet[index]
            version = octet >> 5
            header_size = _HEADER_SIZES.get(version, 0)
            may_be_a_header = goal[index] == len(zones.data) and len(run) < header_size
            agrees[index] = is_fill and not may_be_a_header
        return np.asarray(agrees)

    def _count_links(self, chains: Chains, goals: _Goals, agrees: Mask, own: Proof) -> None:
        """Add these chains to both proofs. One that agrees but holds no space packet proves nothing."""
        has_packets = np.logical_or.reduceat(chains.are_space_packets, chains.firsts)
        is_link = goals.is_continued & (has_packets | ~agrees)
        self.proof.add(is_link, agrees)
        own.add(is_link, agrees)

    def _are_credible(self, chains: Chains, own: Proof) -> Mask:
        """Say for which chains it is no chance if they agree. In a channel of small numbers, some always do."""
        if self.proof.is_chance:
            return np.zeros(len(chains.firsts), bool)
        if not own.is_refuted:
            return np.ones(len(chains.firsts), bool)
        is_familiar = self._known[headfields.identity(chains.heads)]
        if not own.is_chance:
            is_familiar |= chains.are_usual
        return np.logical_and.reduceat(is_familiar | ~chains.are_space_packets, chains.firsts)

    def _learn(self, chains: Chains, agrees: Mask) -> None:
        """Note the kinds of packet in the chains that agree."""
        is_proven = agrees[chains.owners] & (chains.sizes > 0)
        self._known[headfields.identity(chains.heads[is_proven & chains.are_space_packets])] = True
        self._has_encapsulation |= bool((is_proven & chains.are_encapsulation_packets).any())

    def _first_unproven(
        self, chains: Chains, goal: Integers, is_unfinished: Mask, is_lenient: Mask, own: Proof
    ) -> Integers:
        """Find in each chain the last header that is no matter of chance. It proves all the packets before it."""
        owners = chains.owners
        heads = chains.heads
        words = headfields.identity(heads)
        is_cut_off = chains.starts + 3 > goal[owners]  # before its grouping flags
        is_known = self._known[words]
        if own.is_refuted:
            is_known &= is_known[chains.firsts][owners]
        else:
            is_known |= (words == words[chains.firsts][owners]) & chains.are_usual[chains.firsts][owners]
        has_whole_identity = chains.starts + 2 <= goal[owners]
        is_known &= has_whole_identity
        is_telemetry = headfields.is_telemetry(heads)
        # Before a lost frame nothing speaks for damage, so the usual flags are enough.
        is_usual = is_telemetry & (headfields.grouping(heads) == UNSEGMENTED)
        # A segment has other flags. Its secondary header and a modest length are as unlikely to come by chance.
        is_modest = headfields.length_field(heads) < _MODEST_LENGTH
        is_usual |= is_telemetry & headfields.has_secondary_header(heads) & is_modest
        is_usual |= chains.are_encapsulation_packets & self._has_encapsulation
        is_real = is_known | (is_lenient[owners] & (is_usual | is_cut_off))
        if self._is_checked:
            is_real |= is_unfinished[owners]
        is_real[chains.firsts] = True
        return np.maximum.reduceat(np.where(is_real, np.arange(len(owners)), 0), chains.firsts)


def _goals(zones: Zones, opening: Integers) -> _Goals:
    """Find where each chain should lead. `opening` has the number of the zone in which each starts.

    A chain stops at the next zone with a pointer, or else at the one after a lost frame, or else at the end.
    """
    stops = np.append(np.flatnonzero((zones.pointers >= 0) | ~zones.follows), len(zones.starts))
    stop = stops[np.searchsorted(stops, opening, "right")]
    is_continued = np.append(zones.follows, False)[stop]
    reach = np.append(zones.starts, len(zones.data))[stop]
    doubts = np.cumsum(zones.is_doubtful)
    last_zone = np.where(is_continued, stop, stop - 1)
    is_doubtful = doubts[last_zone] > doubts[opening]
    is_waiting = stop == len(zones.starts)
    goal = np.where(is_continued, np.append(zones.pointers, 0)[stop], reach)
    return _Goals(is_continued, goal, is_waiting, is_doubtful)


def _runs_to_the_goal(zones: Zones, chains: Chains, goal: Integers) -> dict[int, Octets]:
    """Return by chain what lies between its last packet and its goal, where that is one octet repeated."""
    end = chains.starts[chains.lasts] + chains.sizes[chains.lasts]
    rests = {index: zones.data[end[index] : goal[index]] for index in np.flatnonzero(end < goal).tolist()}
    return {index: rest for index, rest in rests.items() if (rest == rest[0]).all()}


def _count(tally: Tally, chains: Chains, verdicts: _Verdicts, is_kept: Mask) -> None:
    """Enter in the tally what is not given, and why."""
    is_telemetry = chains.are_space_packets & (headfields.identity(chains.heads) != IDLE_APID)
    is_dropped = is_telemetry & ~is_kept & ~verdicts.waits[chains.owners]
    dropped_as_partial = int(is_dropped[chains.lasts[verdicts.is_unfinished]].sum())
    tally.jumps += int(verdicts.hides_a_loss.sum())
    tally.partial_packets += int((verdicts.is_unfinished & ~verdicts.waits).sum())
    tally.unproven_packets += int(is_dropped.sum()) - dropped_as_partial
    tally.encapsulated += int((is_kept & chains.carry_other_data).sum())


def _faults(zones: Zones, chains: Chains, verdicts: _Verdicts, unproven: Integers, opening: Integers) -> list[Fault]:
    """List the octets of each failed chain from its first unproven packet on. One that is only cut off is no fault."""
    is_faulty = ~verdicts.agrees & ~verdicts.waits & (~verdicts.is_unfinished | (unproven < chains.lasts))
    faults = []
    for index in np.flatnonzero(is_faulty).tolist():
        entry = int(unproven[index])
        octets = zones.data[chains.starts[entry] : verdicts.goal[index]]
        faults.append(Fault(int(opening[index]), octets, _cause(chains, entry)))
    return faults


def _without_short_fill(chains: Chains, goals: _Goals) -> Chains:
    """Mark as no packet a few zeros before the next pointer, which read as a header with what follows them."""
    last = chains.starts[chains.lasts]
    room = goals.goal - last
    is_short = goals.is_continued & (room < HEADER_SIZE)
    bits_past_the_goal = 8 * (HEADER_SIZE - np.clip(room, 0, HEADER_SIZE))
    are_zeros = chains.heads[chains.lasts] >> bits_past_the_goal == 0
    is_fill = is_short & are_zeros
    if not is_fill.any():
        return chains
    sizes = chains.sizes.copy()
    sizes[chains.lasts[is_fill]] = 0
    return replace(chains, sizes=sizes)


def _end_in_fill(zones: Zones, chains: Chains, goals: _Goals, opening: Integers) -> Mask:
    """Say which chains have a last packet that crosses a doubtful place and ends in fill.

    Where frames may be lost unseen, a packet can take a shorter one's end and some of the fill after that.
    """
    end = chains.starts[chains.lasts] + chains.sizes[chains.lasts]
    crosses = (end > zones.ends[opening]) & (end <= goals.goal) & chains.are_space_packets[chains.lasts]
    tail = unsigned(zones.data, np.maximum(end - 2, 0), 2)
    is_fill = (tail & 0xFF == FILL) & ((end < goals.goal) | (tail >> 8 == FILL))
    return np.asarray(goals.is_doubtful & crosses & is_fill)


def _skip_a_count(zones: Zones, chains: Chains, goals: _Goals, opening: Integers) -> Mask:
    """Say which chains have a last packet that crosses into a frame after which packets are missing.

    Where frames may be lost unseen, lengths can agree by chance. The packets' counts then show it.

    A frame count hides a loss too if it has come right round. Then the packets that are missing fill just those frames.
    """
    end = chains.starts[chains.lasts] + chains.sizes[chains.lasts]
    head = chains.heads[chains.lasts]
    identity = headfields.identity(head)
    following = unsigned(zones.data, goals.goal, HEADER_SIZE)
    is_same_apid = (headfields.identity(following) == identity) & (identity != IDLE_APID)
    steps = (headfields.count(following) - headfields.count(head)) % COUNTS
    is_whole_header = goals.goal + 4 <= len(zones.data)
    crosses = (end > zones.ends[opening]) & goals.is_continued & is_whole_header
    skips = goals.is_doubtful & is_same_apid & (steps > 1)
    return np.asarray(crosses & (skips | _have_come_round(zones, chains, opening)))


def _have_come_round(zones: Zones, chains: Chains, opening: Integers) -> Mask:
    """Say after which chains the counts of all APIDs lack just the octets of whole rounds of the frame count.

    A gap must begin or end right there. That of a slow APID alone spans many frames, and says nothing against them.
    """
    before, after, skipped = _gaps(chains, zones.ends[opening])
    octets = skipped * chains.sizes[before]
    changes = np.zeros(len(chains.starts), np.int64)
    changes[before] += octets
    changes[after] -= octets
    missing = np.cumsum(changes)[chains.lasts]
    zone_size = max(int((zones.ends - zones.starts)[1:].max(initial=0)), 1)
    is_at_a_gap = np.isin(chains.lasts, np.append(before, after - 1))
    return np.asarray(is_at_a_gap & (missing > 0) & (missing % (zones.count_range * zone_size) == 0))


def _gaps(chains: Chains, ends: Integers) -> tuple[Integers, Integers, Integers]:
    """Find the packets before and after each gap in an APID's counts, and how many it lacks.

    `ends` are those of the chains' first zones. A count that runs past one may be spliced, so it is not read.
    An APID that keeps skipping shares its count with others, or is thinned out, so it has no gaps.
    """
    words = headfields.identity(chains.heads)
    counts = headfields.count(chains.heads)
    order = np.flatnonzero(chains.are_space_packets & (words != IDLE_APID))
    order = order[np.argsort(words[order].astype(np.uint16), kind="stable")]
    places = np.flatnonzero((chains.starts + 4 <= ends[chains.owners])[order])
    order = order[places]
    words = words[order]
    skipped = np.diff(counts[order]) % COUNTS - np.diff(places)
    gaps = np.flatnonzero((np.diff(words) == 0) & (skipped > 0))
    gaps_of_apid = np.bincount(words[gaps])[words[gaps]]
    packets_of_apid = np.bincount(words)[words[gaps]]
    gaps = gaps[(gaps_of_apid == 1) | (_PACKETS_TO_A_GAP * gaps_of_apid <= packets_of_apid)]
    return order[gaps], order[gaps + 1], skipped[gaps]


def _may_go_on(chains: Chains, goal: Integers) -> Mask:
    """Say which chains have a last packet, or its header, that runs on past the goal."""
    last = chains.starts[chains.lasts]
    size = chains.sizes[chains.lasts]
    is_encapsulation = headfields.version(chains.heads[chains.lasts]) == ENCAPSULATION_VERSION
    header_size = np.where(is_encapsulation, LONGEST_HEADER, HEADER_SIZE)
    return np.asarray((last + size > goal) | (last + header_size > goal))


def _cause(chains: Chains, entry: int) -> str:
    if chains.are_space_packets[entry]:
        return "a packet whose length disagrees with the next first header pointer"
    return "no space packet"
