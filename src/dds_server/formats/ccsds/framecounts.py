"""What the frame counts say of the frames that are missing."""

from dataclasses import dataclass

import numpy as np

from dds_server.formats.columns import Integers, Mask


@dataclass
class Tally:
    """What came on one virtual channel."""

    frames: int = 0
    """The good frames, including the idle ones."""
    idle: int = 0
    lost: int = 0
    """The fewest frames that explain the counts; bad ones are among them. A count that wrapped unseen hides more."""
    jumps: int = 0
    """Places where the count went back, or stood still at a break. They say nothing of how many frames are lost."""
    bad: int = 0
    repeated: int = 0
    private: int = 0
    """Frames that say that they hold no packets."""
    partial_packets: int = 0
    """Packets whose start came, and whose end did not."""
    unproven_packets: int = 0
    """Packets that were left out because their lengths do not lead to the next pointer."""
    encapsulated: int = 0
    """Encapsulation packets, other than idle ones. They are stepped over."""
    uncounted: int = 0
    """Frames of which only the packets' lengths show that none is missing before them."""


def _steps(counts: Integers, last: int | None, ranges: Integers | int) -> Integers:
    """Return how far each count is ahead of the one before. With no `last` before it, the first is 0 ahead."""
    before = counts[0] if last is None else last
    return np.asarray(np.diff(counts, prepend=before) % ranges)


class MasterCount:
    """Follows the count of all a spacecraft's TM frames."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._frames = 0
        self._breaks = 0

    def follow(self, counts: Integers) -> Integers:
        """Return two running totals for each frame: of the steps by one, and of the others. A repeat is neither."""
        steps = _steps(counts, self._last, 256)
        totals = np.stack([self._frames + np.cumsum(steps == 1), self._breaks + np.cumsum(steps > 1)], axis=1)
        self._last = int(counts[-1])
        self._frames, self._breaks = totals[-1].tolist()
        return totals


class ChannelCount:
    """Follows one virtual channel's count."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._last: int | None = None
        self._last_master = np.zeros((1, 2), np.int64)
        self._totals = np.zeros(2, np.int64)

    def follow(self, counts: Integers, ranges: Integers, idle: Mask, master: Integers | None) -> Integers:
        """Return two running totals for each frame: of the breaks so far, and of the places where there may be one.

        Where the count stands still, the master count may show that nothing is missing.
        """
        steps = _steps(counts, self._last, ranges)
        stands = steps == 0
        if self._last is None:
            stands[0] = False  # the channel's first frame has none before it
        self._last = int(counts[-1])
        is_break = (steps != 1) & ~stands
        is_forward = (steps > 0) & (steps <= ranges // 2)
        is_doubtful = stands
        if master is not None:
            frames_between, breaks_between = np.diff(master, axis=0, prepend=self._last_master).T
            self._last_master = master[-1:]
            is_doubtful = stands & ((frames_between == 0) | (breaks_between > 0))
        self._tally.lost += int((steps[is_forward] - 1).sum())
        self._tally.jumps += int(((steps > ranges // 2) & ~idle).sum())  # idle frames need not be counted
        self._tally.uncounted += int((is_doubtful & ~idle).sum())
        totals = self._totals + np.cumsum(np.stack([is_break, is_doubtful], axis=1), axis=0)
        self._totals = totals[-1]
        return np.asarray(totals)
