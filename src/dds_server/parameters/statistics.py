"""The count, extremes, mean, first and last value of each column in each interval."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dds_server.formats.columns import Integers
from dds_server.parameters.blocks import Block
from dds_server.parameters.values import Values, joined

FIGURES = ("count", "min", "max", "mean", "first", "last")

_FLOAT = np.dtype(np.float64)


def kinds_of(kind: str) -> str:
    """Give NumPy's letters for the types of a column's figures. A text has no extremes, and only a number a mean."""
    return f"i{kind}{kind}f{kind}{kind}"


@dataclass(frozen=True)
class _Summary:
    """The figures of one column, entry by entry. An entry may stand for one sample or for many."""

    counts: Integers
    low: Values
    high: Values
    total: Values
    first: Values
    last: Values

    @classmethod
    def of_samples(cls, values: Values) -> "_Summary":
        """Make an entry for each row. NaN counts as no sample."""
        kind = values.data.dtype.kind
        values = values.without_nan()
        extremes = values
        if kind == "O":
            extremes = values.only(np.zeros(len(values.data), bool))
        total = values.as_kind(_FLOAT) if kind in "iuf" else Values.missing(len(values.data), _FLOAT)
        return cls(values.known.astype(np.int64), extremes, extremes, total, values, values)

    def _columns(self) -> list[Values]:
        return [self.low, self.high, self.total, self.first, self.last]

    def __getitem__(self, which: slice) -> "_Summary":
        return _Summary(self.counts[which], *(values[which] for values in self._columns()))

    def __add__(self, later: "_Summary") -> "_Summary":
        pairs = zip(self._columns(), later._columns(), strict=True)
        return _Summary(np.append(self.counts, later.counts), *(joined(list(pair)) for pair in pairs))

    def reduced(self, starts: Integers) -> "_Summary":
        """Sum up the entries from each start to the next."""
        return _Summary(
            np.add.reduceat(self.counts, starts),
            _reduce(np.minimum, self.low, starts),
            _reduce(np.maximum, self.high, starts),
            _reduce(np.add, self.total, starts),
            _reduce("first", self.first, starts),
            _reduce("last", self.last, starts),
        )

    def figures(self) -> list[Values]:
        """List a column for each of the FIGURES."""
        mean = Values(self.total.data / np.maximum(self.counts, 1), self.total.known)
        return [Values(self.counts, np.ones(len(self.counts), bool)), self.low, self.high, mean, self.first, self.last]


def _reduce(how: np.ufunc | Literal["first", "last"], values: Values, starts: Integers) -> Values:
    """Reduce the known values from each start to the next. Where there are none, the result is missing."""
    data = values.data
    firsts = starts
    stops = np.append(starts[1:], len(values.data))
    if not values.known.all():
        places = np.flatnonzero(values.known)
        data = data[places]
        firsts = places.searchsorted(firsts)
        stops = places.searchsorted(stops)
    found = Values.missing(len(starts), data.dtype)
    found.known[:] = stops > firsts
    firsts = firsts[found.known]
    stops = stops[found.known]
    if how == "first":
        found.data[found.known] = data[firsts]
    elif how == "last":
        found.data[found.known] = data[stops - 1]
    elif len(firsts):
        with np.errstate(all="ignore"):  # a sum may be infinite
            found.data[found.known] = how.reduceat(data, firsts)
    return found


def _starts(intervals: Integers) -> Integers:
    """Find the place where each run of one interval starts."""
    return np.append(0, np.flatnonzero(np.diff(intervals)) + 1)


def _block(intervals: Integers, summaries: Sequence[_Summary], every: int) -> Block:
    return Block(intervals * every, [values for summary in summaries for values in summary.figures()])


def in_intervals(blocks: Iterable[Block], every: int) -> Iterator[Block]:
    """Give a row for each interval that has any, with the FIGURES of each column. Intervals count from 1970."""
    open_interval: Integers = np.zeros(0, np.int64)
    unfinished: list[_Summary] = []
    for block in blocks:
        starts = _starts(block.times // every)
        intervals = block.times[starts] // every
        summaries = [_Summary.of_samples(values).reduced(starts) for values in block.columns]
        if unfinished:
            intervals = np.append(open_interval, intervals)
            starts = _starts(intervals)
            intervals = intervals[starts]
            summaries = [(before + own).reduced(starts) for before, own in zip(unfinished, summaries, strict=True)]
        if len(intervals) > 1:
            yield _block(intervals[:-1], [summary[:-1] for summary in summaries], every)
        open_interval = intervals[-1:]
        unfinished = [summary[-1:] for summary in summaries]
    if unfinished:
        yield _block(open_interval, unfinished, every)
