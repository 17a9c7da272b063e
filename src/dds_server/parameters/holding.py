"""A value holds until the parameter's next sample. That gives tables with no holes, and tables of changes alone."""

from collections.abc import Iterable, Iterator

import numpy as np

from dds_server.formats.columns import Mask
from dds_server.parameters.blocks import Block
from dds_server.parameters.values import Values, joined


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
            presences = block.columns[count:]
            last = self._last or [Values.missing(1, values.data.dtype) for values in columns]
            filled = [_filled(*of_column) for of_column in zip(last, columns, presences, strict=True)]
            self._last = [values[-1:] for values in filled]
            if self._fill:
                columns = [values[1:] for values in filled]
            found = Block(block.times, columns, block.index)
            if self._changes:
                has_changed = np.logical_or.reduce([_differs(values) for values in filled])
                found = found[np.flatnonzero(has_changed)]
            if len(found):
                yield found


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
