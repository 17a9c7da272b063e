"""Framing of bare space packets.

A space packet has no marker, and one position in eight of random octets reads as a header. So a chain of length fields
is believed while it holds, and where it breaks, other readings are weighed by how unlikely they are to be chance.

Each step has a module: `walking` follows the chain, `acquaintance` learns from it and weighs other readings, `doubting`
finds where the chain went wrong, `resuming` finds the next packet after damage, and `wholeness` judges the last before.
"""

from collections.abc import Collection

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, MAX_SIZE
from dds_server.formats.columns import Mask, as_octets, unsigned
from dds_server.formats.framing import alignment, doubting, resuming
from dds_server.formats.framing.acquaintance import CERTAIN, ENOUGH, WEIGHED, Acquaintance
from dds_server.formats.framing.chunks import CUT_SHORT, PADDING, Step, is_padding
from dds_server.formats.framing.peeking import crc_expected, has_crc, is_ordinary, size_at
from dds_server.formats.framing.rhythm import Breaks
from dds_server.formats.framing.walking import Walk, walk
from dds_server.formats.framing.wholeness import NOT_PROVEN, RECENT, Witnesses

__all__ = ["PacketFramer", "has_crc"]

_NOTHING = np.empty(0, np.int64)
_LOOK_AHEAD = 1 << 20


class PacketFramer:
    """Frames the bare packets of one file or stream, and learns from them as it goes.

    If it `is_trusting`, nothing overrules an unbroken chain, and a packet that runs into damage is kept.
    """

    margin = (WEIGHED + 4) * MAX_SIZE

    def __init__(self, crc: bool | Collection[int], time_offset: int | None, is_trusting: bool = False) -> None:
        self.known = Acquaintance(crc, time_offset)
        self.breaks = Breaks()
        self.witnesses = Witnesses(size_at)
        self._is_trusting = is_trusting
        self._has_broken = False
        self._has_crc = crc_expected(crc) if crc else None
        self._lost = False
        """Whether the last step ended inside damage."""
        self._looked_ahead = False
        self._word: int | None = None
        """The size of the words to which the packets are filled up, if they are."""

    def start_again(self) -> None:
        """Forget that the last step ended inside damage, so that the next one starts by walking."""
        self._lost = False

    def step(self, data: bytes, position: int, limit: int) -> Step:
        """Read up to the next damage, and leave out the last packet before it unless that seems whole."""
        if self.breaks.lead is None:
            self._word = alignment.find_word(data, position)
        step = self._read(data, position, limit)
        self.witnesses.see(unsigned(as_octets(data), step.starts, 4))
        if self.breaks.lead is None and len(step.starts):
            self.breaks.lead = int(step.starts[0])
        if step.resume == step.end or not len(step.starts):
            return step
        last = int(step.starts[-1])
        if not self._lost:
            self.breaks.note(data, last, step.end, step.resume)
        resume = None if self._lost or step.resume == len(data) else step.resume
        is_filled_up = self._word is not None and step.cause == PADDING and step.resume - step.end < self._word
        is_believed = self._is_trusting or is_filled_up or self.known.is_checked(data, last)
        if is_believed or self.witnesses.may_keep(data, step.starts[-RECENT:].tolist(), step.end, resume):
            return step
        return Step(step.starts[:-1], last, step.resume, NOT_PROVEN)

    def _read(self, data: bytes, position: int, limit: int) -> Step:
        """Walk along the chain of lengths, and end the step where it breaks or a better reading starts."""
        known = self.known
        if self._lost:
            return self._skip(data, Walk(_NOTHING, position, True), position, limit)
        found = walk(data, position, limit, self._has_crc)
        if self._word and (filled := alignment.up_to_the_fill(self._word, data, found)):
            known.accept(data, filled.starts)
            return filled
        if found.broken:
            if not doubting.ends_plainly(data, found):
                self._has_broken = True
            found = doubting.without_fill(known, data, found)
            self._look_ahead(data, position, limit)
        trusted = known.learn_kinds(data, found.starts)
        oddly_long = np.zeros(len(trusted), bool) if known.has_crcs else doubting.oddly_long(data, found)
        # Before a break, what follows the last trusted packet is judged with the break.
        sound = len(found.starts)
        if found.broken:
            sound = int(np.flatnonzero(trusted).max(initial=-1)) + 1
        rival = None
        if self._has_broken:
            rival = doubting.swallowed(known, data, found, (~trusted | oddly_long)[:sound])
        elif not self._is_trusting:
            rival = doubting.at_the_usual_end(known, data, found, oddly_long[:sound])
        if rival:
            return self._give_way(data, found, rival)
        known.accept(data, found.starts[:sound])
        if found.broken:
            return self._at_a_break(data, found, trusted, sound, limit)
        return Step(found.starts, found.end, found.end)

    def _at_a_break(self, data: bytes, found: Walk, trusted: Mask, sound: int, limit: int) -> Step:
        """Judge the last packets of a broken walk, of which the first `sound` are accepted, and pass the damage."""
        known = self.known
        for index in range(max(sound - 1, 0), len(found.starts)):
            start = int(found.starts[index])
            end = int(found.ends[index])
            if rival := doubting.overrun(known, data, start, end, bool(trusted[index])):
                return self._give_way(data, found, rival)
        kept = doubting.credible(known, data, found, found.end)
        known.accept(data, kept.starts[sound:])
        step = self._skip(data, kept, kept.end + 1, limit)
        if not sound and self._is_lone_chance(data, step):
            return Step(_NOTHING, int(kept.starts[0]), step.resume, step.cause)
        return step

    def _is_lone_chance(self, data: bytes, step: Step) -> bool:
        """Say whether a step holds just one chance header, at the start of a file of rubbish."""
        ends_well = step.end + HEADER_SIZE > len(data) or is_ordinary(data, step.end) or step.cause == PADDING
        return len(step.starts) == 1 and self._lost and not ends_well and self.known.kinds_known <= 1

    def _give_way(self, data: bytes, found: Walk, rival: int) -> Step:
        """End the walk, for a better reading that starts at `rival`."""
        kept = doubting.credible(self.known, data, found, rival)
        self.known.accept(data, kept.starts)
        if is_padding(data, kept.end, rival):
            return Step(kept.starts, kept.end, rival, PADDING)
        cause = CUT_SHORT if self.known.is_familiar(data, kept.end) else resuming.RUBBISH
        return Step(kept.starts, kept.end, rival, cause)

    def _skip(self, data: bytes, kept: Walk, search_from: int, limit: int) -> Step:
        """Pass over the damage that follows these packets."""
        known = self.known
        at = resuming.after_fill(known, data, kept.end, limit)
        if not at:
            at = resuming.search(known, data, search_from, limit, ENOUGH)
        while at and known.has_lost_its_start(data, at):
            at = resuming.search(known, data, at + 1, limit, ENOUGH)
        self._lost = at is None
        resume = max(limit, kept.end) if at is None else at
        return Step(kept.starts, kept.end, resume, resuming.cause_of(known, data, kept.end, resume))

    def _look_ahead(self, data: bytes, start: int, limit: int) -> None:
        """Learn, once, from a sound stretch further on. The first damage may come before much is familiar."""
        if self._looked_ahead:
            return
        self._looked_ahead = True
        at = resuming.search(self.known, data, start, min(limit, start + _LOOK_AHEAD), CERTAIN)
        if at is not None:
            starts = walk(data, at, limit, self._has_crc).starts
            trusted = self.known.learn_kinds(data, starts)
            if trusted.any():
                self.known.take_first_style(data, int(starts[trusted][0]))
