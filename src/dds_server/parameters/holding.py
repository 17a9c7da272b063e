"""A value holds until the parameter's next sample. That gives tables with no holes, and tables of changes alone."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import EARLIEST
from dds_server.parameters.blocks import MAX_CELLS, Block
from dds_server.parameters.values import Values, joined

MAX_REMEMBERED = 1000
"""Samples of one column among which a late row is placed. A wide table has fewer."""


class Holder:
    """Fills empty cells with the last sample, or keeps only the rows in which a sample differs from the last, or both.

    The second half of the columns says which rows have a sample of each in the first half, and is left out. An invalid
    sample is a sample too, so nothing older is filled in after it.
    """

    def __init__(self, fill: bool, changes: bool) -> None:
        self._fill = fill
        self._changes = changes
        self._last: list[Values] = []

    def held(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Give these blocks filled, or with their changes alone. It goes on from the last block of an earlier call."""
        for block in blocks:
            count = len(block.columns) // 2
            columns = block.columns[:count]
            filled, are_changes = self._hold(block.times, columns, block.columns[count:])
            found = Block(block.times, filled if self._fill else columns, block.index)
            if self._changes:
                found = found[np.flatnonzero(are_changes)]
            if len(found):
                yield found

    def _hold(self, times: Integers, columns: list[Values], presence: list[Values]) -> tuple[list[Values], Mask]:
        """Return the values that hold in each row, and say in which rows one changes."""
        last = self._last or [Values.missing(1, values.data.dtype) for values in columns]
        filled = [_filled(*three) for three in zip(last, columns, presence, strict=True)]
        self._last = [values[-1:] for values in filled]
        are_changes = np.zeros(len(times), bool)
        if self._changes:
            for values in filled:
                are_changes |= _differs(values)
        return [values[1:] for values in filled], are_changes


class LateHolder(Holder):
    """Holds values in blocks that may go back in time. A cell is filled by its row's time, from the samples so far.

    A sample is a change if it differs from the one before it in time, or from the one that came before it.
    """

    def __init__(self, fill: bool, changes: bool, remark: Callable[[str], None]) -> None:
        super().__init__(fill, changes)
        self._remark = remark
        self._histories: list[_History] = []

    def _hold(self, times: Integers, columns: list[Values], presence: list[Values]) -> tuple[list[Values], Mask]:
        _, are_changes = super()._hold(times, columns, presence)
        if not self._histories:
            room = min(MAX_REMEMBERED, MAX_CELLS // len(columns))
            self._histories = [_History(values, room) for values in columns]
        filled = []
        for history, values, is_sample in zip(self._histories, columns, presence, strict=True):
            if self._fill and (~is_sample.known & (times < history.since)).any():
                self._remark("some cells are not filled, since their rows came long after later ones")
            held, differs = history.place(times, values, is_sample)
            filled.append(held)
            are_changes |= differs
        return filled, are_changes


class _History:
    """The latest samples of one column, in time order."""

    def __init__(self, like: Values, room: int) -> None:
        self._room = room
        self._nothing = Values.missing(1, like.data.dtype)
        self._times: Integers = np.zeros(0, np.int64)
        self._values = self._nothing[:0]
        self.since = EARLIEST
        """What held before this time is forgotten."""

    def place(self, times: Integers, values: Values, is_sample: Values) -> tuple[Values, Mask]:
        """Take in rows that are in time order. Return what holds in each, and which differ from what held before."""
        all_times = np.concatenate([self._times, times])
        order = np.argsort(all_times, kind="stable")
        all_times = all_times[order]
        all_values = joined([self._values, values])[order]
        are_samples = joined([Values.all(len(self._times), True), is_sample])[order]
        filled = _filled(self._nothing, all_values, are_samples)
        places = np.flatnonzero(order >= len(self._times))
        is_too_late = times < self.since
        held = filled[places + 1].only(is_sample.known | ~is_too_late)
        differs = is_sample.known & (_differs(filled)[places] | is_too_late)
        kept = np.flatnonzero(are_samples.known & (all_times >= self.since))
        if len(kept) > self._room:
            kept = kept[-self._room :]
            self.since = int(all_times[kept[0]])
        self._times = all_times[kept]
        self._values = all_values[kept]
        return held, differs


def _filled(before: Values, values: Values, is_sample: Values) -> Values:
    """Return the value before these rows, and then the one that holds in each."""
    numbers = np.arange(len(values.data) + 1)
    has_a_sample = np.append(True, is_sample.known)
    last_samples = np.maximum.accumulate(np.where(has_a_sample, numbers, 0))
    return joined([before, values])[last_samples]


def _differs(values: Values) -> Mask:
    """Say which values differ from the one before. NaN is like NaN here."""
    earlier = values[:-1]
    later = values[1:]
    are_both_nan = (earlier.data != earlier.data) & (later.data != later.data)
    is_other = (earlier.data != later.data) & ~are_both_nan
    return np.asarray((earlier.known != later.known) | (later.known & is_other))
