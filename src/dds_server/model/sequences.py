"""What a series of sequence counts, in time order, says of the packets that are not there."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers
from dds_server.model.result import Gap

HALF = COUNTS // 2
SEVERAL_COUNTERS = "several counts seem to run side by side; set packets.counter in the profile, and losses can be told"

_OUT_OF_TURN = 32
"""A packet may come so many counts before the first of its stretch, and still belong to it."""
_FAR = 256
"""A step of the count beyond this is a jump, which may lead to another chain of counts."""
_TO_TELL = 8
"""It takes so many steps to tell a habit from chance."""
_CHAINS_FOLLOWED = 16
"""A return to a chain is looked for within fewer jumps than this."""
_SHORT_STEP = 64
"""A step of the count up to this size is unlikely to hide a wrap, so such steps give the rate."""


def why_silent(counts: Integers) -> str | None:
    """Say why these counts tell nothing of losses, or return None if they do tell."""
    steps = np.diff(counts) % COUNTS
    standstills = int((steps == 0).sum())
    if 2 * standstills > len(steps):
        return "its count stands still, so losses cannot be told"
    signed_steps = (steps + HALF) % COUNTS - HALF
    numbers = np.cumsum(np.append(0, signed_steps))
    strides = np.diff(np.unique(numbers))
    if stride := _wide_stride(strides):
        return f"its count goes up by {stride} at a time, so losses cannot be told"
    if strides.max(initial=0) > _FAR // 2 and _interleave(numbers):
        return SEVERAL_COUNTERS
    is_seldom_one = 10 * int((strides == 1).sum()) < len(strides)
    if len(strides) >= _TO_TELL and is_seldom_one:
        return "its count hardly ever goes up by 1, so losses cannot be told"
    if standstills >= max(_TO_TELL, len(steps) // 50):
        return "many of its counts come twice, as when two runs of a clock are mixed, so losses cannot be told"
    return None


def _wide_stride(strides: Integers) -> int | None:
    """Find the stride above 1 that the count keeps to, if there is one.

    Most strides have to be just that, and nine in ten a multiple of it, as losses would leave them.
    """
    if len(strides) < 2:
        return None
    stride, times = Counter(strides.tolist()).most_common(1)[0]
    if stride <= 1 or 2 * times <= len(strides):
        return None
    multiples = int((strides % stride == 0).sum())
    if 10 * multiples < 9 * len(strides):
        return None
    return int(stride)


def _interleave(numbers: Integers) -> bool:
    """Say whether the count goes back to where an earlier chain of counts left off: straight back, or as a rule.

    One stray count does not show that. Nor does one meeting among the many jumps that lost passes leave.
    """
    jumps = np.flatnonzero(np.abs(np.diff(numbers)) > _FAR)
    leaving = numbers[jumps]
    arriving = numbers[jumps + 1]
    returns = np.zeros(len(jumps), bool)
    for back in range(1, _CHAINS_FOLLOWED):
        ahead = arriving[back:] - leaving[:-back]
        resumes = (ahead > 0) & (ahead <= _OUT_OF_TURN)
        if back == 1 and (np.diff(jumps)[resumes] > 1).any():
            return True
        returns[back:] |= resumes
    return 2 * int(returns.sum()) > max(len(jumps), 4)


class _Packet(NamedTuple):
    number: int
    """Its count, carried on across the wraps."""
    time: int


@dataclass
class _Run:
    """Packets with no count missing between them."""

    first: _Packet
    last: _Packet


def _packets_in(pause: int, steps: int, elapsed: int) -> float:
    """Estimate how many packets a pause would hold, at the rate of so many steps in so much time."""
    if elapsed:
        return pause * steps / elapsed
    if pause > 0:  # the steps took no time, so any pause is long enough for a wrap
        return 2 * COUNTS
    return 0


class Sequence:
    """Follows one counter. A count is missing only if no packet has it, so a hole stays open for late comers."""

    def __init__(self, apid: int, counter: int | None) -> None:
        self._apid = apid
        self._counter = counter
        self._runs: list[_Run] = []
        """The runs of the present stretch, by number. A discontinuity starts another stretch."""
        self._steps = 0
        self._elapsed = 0
        """These two add up the short steps of the count and the time that they took, which gives the usual rate."""

    def take(self, counts: Integers, times: Integers) -> Iterator[Gap]:
        """Take the next packets, and give the gaps that no later one can fill."""
        steps = np.diff(counts) % COUNTS
        self._steps += int(steps[steps <= _SHORT_STEP].sum())
        self._elapsed += int(np.diff(times)[steps <= _SHORT_STEP].sum())
        lasts = np.append(np.flatnonzero(steps > 1), len(counts) - 1)
        firsts = np.append(0, lasts[:-1] + 1)
        advanced = np.append(0, np.cumsum(steps))
        columns = counts[firsts], advanced[lasts] - advanced[firsts], times[firsts], times[lasts]
        for count, length, first_time, last_time in zip(*(column.tolist() for column in columns), strict=True):
            head = self._runs[-1].last.number if self._runs else count
            nearest_step = (count - head + HALF - 1) % COUNTS - HALF + 1  # from 1 - HALF to HALF
            number = head + nearest_step
            yield from self._place(_Run(_Packet(number, first_time), _Packet(number + length, last_time)))

    def finish(self) -> Iterator[Gap]:
        """End the stretch, and give the gaps that are still open in it."""
        while len(self._runs) > 1:
            yield self._close_oldest()
        self._runs = []

    def _place(self, run: _Run) -> Iterator[Gap]:
        """Put a run among the others, and give the gaps that this closes."""
        at = bisect_right(self._runs, run.first.number, key=lambda other: other.first.number)
        if self._runs and not self._belongs(run, at):
            last = self._runs[-1].last
            yield from self.finish()
            yield self._gap(last, run.first, None)
            at = 0
        runs = self._runs
        runs.insert(at, run)
        self._join_with_next(at)
        self._join_with_next(at - 1)
        while len(runs) > 1 and runs[-1].last.number - runs[1].first.number > HALF:
            yield self._close_oldest()

    def _join_with_next(self, index: int) -> None:
        """Make one run of this one and the next, if both exist and no count is missing between them."""
        runs = self._runs
        if 0 <= index < len(runs) - 1 and runs[index + 1].first.number - runs[index].last.number <= 1:
            runs[index].last = runs.pop(index + 1).last

    def _belongs(self, run: _Run, at: int) -> bool:
        """Say whether a run belongs to the present stretch, at its head or in a hole."""
        if run.first.number >= self._runs[-1].last.number:
            return self._goes_on(run)
        return self._fits(run, at)

    def _goes_on(self, run: _Run) -> bool:
        """Say whether the counts between the head and this run are all that is missing."""
        last = self._runs[-1].last
        missing = run.first.number - last.number - 1
        pause = run.first.time - last.time
        steps = self._steps
        elapsed = self._elapsed
        is_counted = missing < _SHORT_STEP and steps > missing and elapsed >= pause
        if is_counted:  # this very step must not vouch for itself
            steps -= missing + 1
            elapsed -= pause
        if missing <= 0 or not steps:
            return True
        room = _packets_in(pause, steps, elapsed)
        was_reset = run.first.number % COUNTS <= 1 and missing > max(_OUT_OF_TURN, 4 * room)
        may_have_wrapped = room >= missing + COUNTS * 3 // 4
        return not was_reset and not may_have_wrapped

    def _fits(self, run: _Run, at: int) -> bool:
        """Say whether a run that comes out of turn belongs in a hole: it has only counts that no other has."""
        runs = self._runs
        if at == len(runs) or run.last.number >= runs[at].first.number:
            return False
        short_of_next = runs[at].first.number - run.last.number
        past_previous = run.first.number - runs[at - 1].last.number if at else None
        fills_the_hole = short_of_next == past_previous == 1
        if not fills_the_hole and self._could_wrap_in(run.first.time - runs[at].first.time):
            return False  # it is from the count's next time round, and lies in the hole by chance
        if past_previous is None:
            return short_of_next <= _OUT_OF_TURN
        return past_previous > 0

    def _could_wrap_in(self, span: int) -> bool:
        """Say whether the count goes more than half way round in this time, at the usual rate."""
        return self._elapsed > 0 and span * self._steps > self._elapsed * HALF

    def _close_oldest(self) -> Gap:
        """Drop the oldest run, and return the gap that follows it."""
        before = self._runs.pop(0).last
        after = self._runs[0].first
        missing = after.number - before.number - 1
        is_stray = after.time < before.time and missing > _FAR  # a count that far ahead of its time is a damaged one
        return self._gap(before, after, None if is_stray else missing)

    def _gap(self, before: _Packet, after: _Packet, missing: int | None) -> Gap:
        counts = before.number % COUNTS, after.number % COUNTS
        return Gap(self._apid, before.time, after.time, *counts, missing, self._counter)
