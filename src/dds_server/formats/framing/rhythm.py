"""Telling damage from a structure that is not understood, such as frames of an unknown kind round the packets."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, stated_size
from dds_server.formats.ccsds.transferframes import MARKER
from dds_server.formats.framing.peeking import is_ordinary, size_at

_MOST = 200
"""So many breaks are kept."""
_ENOUGH = 5
"""So many can show a period."""
_ENOUGH_ALIKE = 3
"""So many can show one if they are all of one size."""
_LONGEST_PERIOD = 1 << 16
_SLOTS_SOUGHT_AT = (_ENOUGH, 20, 80)
"""The numbers of breaks at which slots are searched for."""
_SLOTS_TRIED = 2000


class _Break(NamedTuple):
    last_start: int
    """The start of the last packet before it."""
    end: int
    resume: int
    is_fill: bool
    follows_fill: bool
    """Whether that packet ends in the same octets. If it has swallowed a frame's header, these are its own last."""
    has_marker: bool

    @property
    def size(self) -> int:
        return self.resume - self.end


class Breaks:
    """The first places in a file where the chain of packets breaks, other than for one spoilt packet."""

    def __init__(self) -> None:
        self._breaks: list[_Break] = []
        self._is_full = False
        self._slot: int | None = None
        self.lead: int | None = None
        """How many octets stand before the file's first packet."""

    def note(self, data: bytes, last_start: int, end: int, resume: int) -> None:
        """Keep a break, unless it is as long as one packet. Spoilt packets may well come at a regular period."""
        is_next_chunk = bool(self._breaks) and resume <= self._breaks[-1].resume
        if is_next_chunk or len(self._breaks) == _MOST:
            self._is_full = True
        if self._is_full:
            return
        is_fill = data[end] in (0, 0xFF) and data.count(data[end], end, resume) == resume - end
        is_one_packet = resume - end in (stated_size(data, end), end - last_start)
        if is_one_packet and not is_fill:
            return
        follows_fill = data[end - 2 : end] == data[end : end + 1] * 2
        has_marker = data.find(MARKER, last_start, resume) >= 0
        self._breaks.append(_Break(last_start, end, resume, is_fill, follows_fill, has_marker))
        if len(self._breaks) in _SLOTS_SOUGHT_AT and not self._slot:
            self._slot = _cutting_slot(data, [one.resume for one in self._breaks])

    @property
    def are_fill(self) -> bool:
        """Whether most breaks are runs of zeros or ones."""
        return 2 * sum(one.is_fill for one in self._breaks) > len(self._breaks)

    @property
    def structure(self) -> str | None:
        """What shows that the breaks are no accident, if anything does."""
        fills = [one for one in self._breaks if one.is_fill]
        breaks = [one for one in self._breaks if not one.is_fill] if _are_padding(fills) else self._breaks
        marked = sum(one.has_marker for one in breaks)
        if marked >= 2 and 2 * marked >= len(breaks):
            return "its packets break off at sync markers"
        if self._slot:
            return f"its packets are padded or cut to fit slots of {self._slot:,} octets"
        like_the_lead = sum(one.size == self.lead and not one.is_fill for one in breaks)
        if 2 * like_the_lead >= len(breaks) > 0:  # records that are few, long or of varying length
            return f"{self.lead} other octets stand before its first packet, and break off later ones"
        period = _period(breaks)
        if period is None:
            return None
        return f"its packets break off about every {period:,} octets"


def _period(breaks: list[_Break]) -> int | None:
    """Return the distance that most breaks keep from the next, give or take a break and the packet before it."""
    are_alike = len({one.size for one in breaks}) == 1
    enough = _ENOUGH_ALIKE if are_alike else _ENOUGH
    if len(breaks) < enough:
        return None
    distances = np.diff([one.resume for one in breaks])
    widths = np.array([one.resume - one.last_start for one in breaks])
    period = int(np.median(distances))
    is_near = np.abs(distances - period) <= np.maximum(widths[1:], widths[:-1])
    is_regular = 4 * int(is_near.sum()) >= 3 * len(distances)
    if is_regular and (period <= _LONGEST_PERIOD or are_alike):
        return period
    return None


def _cutting_slot(data: bytes, resumes: list[int]) -> int | None:
    """Return the size of the slots in which these breaks end, if each starts with a header whatever came before.

    Where a long packet goes on in the next block, as it should, that has no header. Its data may well read as one, so a
    cut needs two headers that start as those after the breaks do.
    """
    known = {data[resume : resume + 2] for resume in resumes}
    sizes = {math.gcd(b - a, c - b) for a, b, c in zip(resumes, resumes[1:], resumes[2:], strict=False)}
    for size in sorted(size for size in sizes if size > 2 * HEADER_SIZE):
        starts = range(resumes[1] % size, len(data) - size - HEADER_SIZE, size)[:_SLOTS_TRIED]
        has_header = [is_ordinary(data, start) and size_at(data, start) > 0 for start in starts]
        headers = {start for start in starts if is_ordinary(data, start) and data[start : start + 2] in known}
        are_cut = sum(size_at(data, start) > size and start + size in headers for start in headers)
        if 10 * sum(has_header) >= 9 * len(starts) and are_cut >= _ENOUGH_ALIKE:
            return size
    return None


def _are_padding(fills: list[_Break]) -> bool:
    """Say whether these runs of fill are what they seem, and no headers of zeros among packets of zeros.

    They are if the packets end in other octets; if they fill blocks or words up; or if each packet has the same.
    """
    pairs = list(pairwise(fills))
    are_plain = 4 * sum(not one.follows_fill for one in fills) >= len(fills)
    grid = math.gcd(*(later.resume - one.resume for one, later in pairs))
    lead_to_a_grid = len(pairs) > 1 and all(one.size < grid for one in fills[:-1])
    follow_each_packet = 2 * sum(later.last_start == one.resume for one, later in pairs) > len(pairs)
    are_of_one_size = len({one.size for one in fills[:-1]}) == 1
    return are_plain or lead_to_a_grid or (follow_each_packet and are_of_one_size)
