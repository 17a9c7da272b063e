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
        """Go on from the last block that it was given."""
        for block in blocks:
            count = len(block.columns) // 2
            columns = block.columns[:count]
            last = self._last or [Values.missing(1, values.data.dtype) for values in columns]
            filled = [_filled(*three) for three in zip(last, columns, block.columns[count:], strict=True)]
            self._last = [values[-1:] for values in filled]
            found = Block(block.times, [values[1:] for values in filled] if self._fill else columns, block.index)
            if self._changes:
                found = found[np.flatnonzero(np.logical_or.reduce([_differs(values) for values in filled]))]
            if len(found):
                yield found


def _filled(before: Values, values: Values, is_sample: Values) -> Values:
    """Return the value before these rows, and then the one that holds in each."""
    numbers = np.arange(len(values.data) + 1)
    return joined([before, values])[np.maximum.accumulate(numbers * np.append(True, is_sample.known))]


def _differs(values: Values) -> Mask:
    """Say which values differ from the one before. NaN is like NaN here."""
    earlier, later = values[:-1], values[1:]
    is_other = (earlier.data != later.data) & ((earlier.data == earlier.data) | (later.data == later.data))
    return np.asarray((earlier.known != later.known) | (later.known & is_other))
