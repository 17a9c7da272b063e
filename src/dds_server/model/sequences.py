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
_TO_TELL = 8
_CHAINS_FOLLOWED = 16
_SHORT_STEP = 64
"""A step of the count up to this size is unlikely to hide a wrap, so such steps give the rate."""


def why_silent(counts: Integers) -> str | None:
    """Why these counts say nothing of losses, if they do not."""
    steps = np.diff(counts) % COUNTS
    if len(steps) and 2 * int((steps == 0).sum()) > len(steps):
        return "its count stands still, so losses cannot be told"
    numbers = np.cumsum(np.append(0, (steps + HALF) % COUNTS - HALF))
    strides = np.diff(np.unique(numbers))
    if len(strides) >= 2 and (usual := Counter(strides.tolist()).most_common(1)[0])[0] > 1:
        stride, times = usual
        if times >= 2 and 2 * times > len(strides) and 10 * int((strides % stride == 0).sum()) >= 9 * len(strides):
            return f"its count goes up by {stride} at a time, so losses cannot be told"
    if strides.max(initial=0) > _FAR // 2 and _interleave(numbers):
        return SEVERAL_COUNTERS
    if len(strides) >= _TO_TELL and 10 * int((strides == 1).sum()) < len(strides):
        return "its count hardly ever goes up by 1, so losses cannot be told"
    if int((steps == 0).sum()) >= max(_TO_TELL, len(steps) // 50):
        return "many of its counts come twice, as when two runs of a clock are mixed, so losses cannot be told"
    return None


def _interleave(numbers: Integers) -> bool:
    """Whether it goes back to where an earlier chain of counts left off: straight back, or as a rule.

    One stray count does not show that. Nor does one meeting among the many jumps that lost passes leave.
    """
    jumps = np.flatnonzero(np.abs(np.diff(numbers)) > _FAR)
    leaving, arriving = numbers[jumps], numbers[jumps + 1]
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


class Sequence:
    """Follows one counter. A count is missing only if no packet has it, so a hole stays open for late comers."""

    def __init__(self, apid: int, counter: int | None) -> None:
        self._apid = apid
        self._counter = counter
        self._runs: list[_Run] = []
        """Of the present stretch, by number. A discontinuity starts another stretch."""
        self._steps = self._elapsed = 0

    def take(self, counts: Integers, times: Integers) -> Iterator[Gap]:
        """The next packets; and the gaps that no later one can fill."""
        steps = np.diff(counts) % COUNTS
        self._steps += int(steps[steps <= _SHORT_STEP].sum())
        self._elapsed += int(np.diff(times)[steps <= _SHORT_STEP].sum())
        lasts = np.append(np.flatnonzero(steps > 1), len(counts) - 1)
        firsts = np.append(0, lasts[:-1] + 1)
        advanced = np.append(0, np.cumsum(steps))
        columns = counts[firsts], advanced[lasts] - advanced[firsts], times[firsts], times[lasts]
        for count, length, first_time, last_time in zip(*(column.tolist() for column in columns), strict=True):
            head = self._runs[-1].last.number if self._runs else count
            number = head + (count - head + HALF - 1) % COUNTS - HALF + 1
            yield from self._place(_Run(_Packet(number, first_time), _Packet(number + length, last_time)))

    def finish(self) -> Iterator[Gap]:
        while len(self._runs) > 1:
            yield self._close_oldest()
        self._runs = []

    def _place(self, run: _Run) -> Iterator[Gap]:
        runs = self._runs
        at = bisect_right(runs, run.first.number, key=lambda other: other.first.number)
        if runs and not (self._goes_on(run) if run.first.number >= runs[-1].last.number else self._fits(run, at)):
            last = runs[-1].last
            yield from self.finish()
            yield self._gap(last, run.first, None)
            runs, at = self._runs, 0
        runs.insert(at, run)
        for index in (at, at - 1):
            if 0 <= index < len(runs) - 1 and runs[index + 1].first.number - runs[index].last.number <= 1:
                runs[index].last = runs.pop(index + 1).last
        while len(runs) > 1 and runs[-1].last.number - runs[1].first.number > HALF:
            yield self._close_oldest()

    def _goes_on(self, run: _Run) -> bool:
        """Whether the counts between the head and this run are all that is missing."""
        last = self._runs[-1].last
        missing, pause = run.first.number - last.number - 1, run.first.time - last.time
        is_counted = missing < _SHORT_STEP and self._steps > missing and self._elapsed >= pause
        steps, elapsed = self._steps - (missing + 1) * is_counted, self._elapsed - pause * is_counted
        if missing <= 0 or not steps:
            return True
        # How many packets the pause would hold at the usual rate.
        room = pause * steps / elapsed if elapsed else COUNTS * 2 * (pause > 0)
        was_reset = run.first.number % COUNTS <= 1 and missing > max(_OUT_OF_TURN, 4 * room)
        return not was_reset and room < missing + COUNTS * 3 // 4

    def _fits(self, run: _Run, at: int) -> bool:
        """Whether a run that comes out of turn belongs in a hole: it has only counts that no other has."""
        runs = self._runs
        if at == len(runs) or run.last.number >= runs[at].first.number:
            return False
        short_of_next = runs[at].first.number - run.last.number
        past_previous = run.first.number - runs[at - 1].last.number if at else None
        fills_the_hole = short_of_next == past_previous == 1
        if not fills_the_hole and self._could_wrap_in(run.first.time - runs[at].first.time):
            return False  # it is from the count's next time round, and lies in the hole by chance
        return short_of_next <= _OUT_OF_TURN if past_previous is None else past_previous > 0

    def _could_wrap_in(self, span: int) -> bool:
        return span * self._steps > self._elapsed * HALF > 0

    def _close_oldest(self) -> Gap:
        before, after = self._runs.pop(0).last, self._runs[0].first
        missing = after.number - before.number - 1
        is_stray = after.time < before.time and missing > _FAR  # a count that far ahead of its time is a damaged one
        return self._gap(before, after, None if is_stray else missing)

    def _gap(self, before: _Packet, after: _Packet, missing: int | None) -> Gap:
        counts = before.number % COUNTS, after.number % COUNTS
        return Gap(self._apid, before.time, after.time, *counts, missing, self._counter)
