"""The octets of a plain window, with no more of the index than its times and lengths.

A segment is in delivery order already. So if a stream's segments follow one another, the window is one range of each,
and all that is left to do is to interleave the streams by time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from dds_server.archive.storage.segment import PAGE, Segment
from dds_server.formats.columns import Integers, Octets, copy_equal_ranges, copy_ranges
from dds_server.model.result import Chunk

MAX_STREAMS = 32
PAGES_AT_ONCE = 8
RUNS_AHEAD = 64
"""The most of each stream. A run keeps its segment open, however few records it has."""
_OCTETS_FOR_A_ROW = 64
"""A row takes about so much memory from when it is read until its record is merged."""


@dataclass(frozen=True)
class Run:
    """Records that lie end to end in one segment."""

    segment: Segment
    times: Integers
    offsets: Integers
    lengths: Integers

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, part: slice) -> "Run":
        return Run(self.segment, self.times[part], self.offsets[part], self.lengths[part])

    @property
    def extent(self) -> tuple[int, int]:
        """Where its octets start and end."""
        return int(self.offsets[0]), int(self.offsets[-1] + self.lengths[-1])


def pages_ahead(streams: int, most: int) -> int:
    """Choose how many pages of each stream to read ahead, so that all of them take about `most` octets."""
    affordable = most // (max(streams, 1) * PAGE * _OCTETS_FOR_A_ROW)
    return max(1, min(affordable, PAGES_AT_ONCE))


def runs_in(segment: Segment, pages: range, since: int, until: int, at_once: int) -> Iterator[Run]:
    """Give the records of these pages whose times are from `since` to `until`, so many pages at once."""
    for page in pages[::at_once]:
        stop = min(page + at_once, pages.stop)
        run = Run(segment, *segment.columns(("time", "offset", "length"), page, stop))
        first = int(run.times.searchsorted(since))
        beyond = int(run.times.searchsorted(until, "right"))
        run = run[first:beyond]
        if len(run):
            yield run


class _Lane:
    """Holds the next records of one stream."""

    def __init__(self, runs: Iterator[Run], rows_ahead: int) -> None:
        self._runs = runs
        self._rows_ahead = rows_ahead
        self.ahead: list[Run] = []
        self.has_ended = False

    def read_ahead(self) -> None:
        while not self.has_ended and len(self.ahead) < RUNS_AHEAD and sum(map(len, self.ahead)) < self._rows_ahead:
            run = next(self._runs, None)
            if run is None:
                self.has_ended = True
            else:
                self.ahead.append(run)

    def take_up_to(self, time: int, inclusive: bool) -> list[Run]:
        """Take out the records before this time, and if `inclusive` those at it too."""
        side: Literal["left", "right"] = "right" if inclusive else "left"
        counts = [int(run.times.searchsorted(time, side)) for run in self.ahead]
        taken = [run[:count] for run, count in zip(self.ahead, counts, strict=True) if count]
        self.ahead = [run[count:] for run, count in zip(self.ahead, counts, strict=True) if count < len(run)]
        return taken


def interleaved(streams: Sequence[Iterator[Run]], bare: bool, most: int, rows_ahead: int) -> Iterator[Chunk]:
    """Give the records by time, and at equal times in the order of `streams`, in chunks of about `most` octets."""
    for runs in _rounds([_Lane(runs, rows_ahead) for runs in streams]):
        skip = runs[0].segment.header_size if bare else 0
        is_one_stream = all(run.segment.stream == runs[0].segment.stream for run in runs)
        if is_one_stream and not skip:
            yield from _as_stored(runs, most)
        else:
            yield from _merged(runs, skip, most)


def _rounds(lanes: list[_Lane]) -> Iterator[list[Run]]:
    """Give runs that all come before whatever is yet to be read."""
    while True:
        for lane in lanes:
            lane.read_ahead()
        limits = [(int(lane.ahead[-1].times[-1]), number) for number, lane in enumerate(lanes) if not lane.has_ended]
        if not limits:
            break
        time, limiting_lane = min(limits)
        ready: list[Run] = []
        for number, lane in enumerate(lanes):
            ready += lane.take_up_to(time, inclusive=number <= limiting_lane)
        yield ready
    if rest := [run for lane in lanes for run in lane.ahead]:
        yield rest


def _as_stored(runs: list[Run], most: int) -> Iterator[bytes]:
    for run in runs:
        start, end = run.extent
        for at in range(start, end, most):
            yield run.segment.octets(at, min(at + most, end))


def _lay_out(runs: list[Run], skip: int, most: int) -> tuple[Integers, list[int], int | None]:
    """Find where each record goes in the merged octets, and where to cut those into chunks of about one size.

    Also return the records' length without what is skipped, if all have the same.
    """
    order = np.argsort(np.concatenate([run.times for run in runs]), kind="stable")
    lengths = np.concatenate([run.lengths for run in runs]) - skip
    bounds = np.append(0, np.cumsum(lengths[order]))
    places = np.empty_like(lengths)
    places[order] = bounds[:-1]

    size = int(bounds[-1])
    count = max(1, math.ceil(size / most))
    even_cuts = np.arange(count + 1) * size // count
    cuts = np.unique(bounds[np.searchsorted(bounds, even_cuts)]).tolist()  # moved on to where a record starts
    width = int(lengths[0]) if lengths.min() == lengths.max() else None
    return places, cuts, width


def _merged(runs: list[Run], skip: int, most: int) -> Iterator[Chunk]:
    """Merge runs into chunks of about one size, leaving out the first `skip` octets of each record."""
    places, cuts, width = _lay_out(runs, skip, most)
    places_of_runs = np.split(places, np.cumsum([len(run) for run in runs[:-1]], dtype=np.int64))
    cuts_of_runs = [own.searchsorted(cuts).tolist() for own in places_of_runs]
    for number, (start, end) in enumerate(pairwise(cuts)):
        parts = (slice(*own[number : number + 2]) for own in cuts_of_runs)
        chunk = np.empty(end - start, np.uint8)
        for run, own, part in zip(runs, places_of_runs, parts, strict=True):
            if part.stop > part.start:
                _copy(run[part], skip, width, chunk, own[part] - start)
        yield chunk.data


def _copy(run: Run, skip: int, width: int | None, chunk: Octets, places: Integers) -> None:
    """Copy a run's records to their places. `width` is their length without what is skipped, if all have one."""
    start, end = run.extent
    data = run.segment.view(start, end)
    if width:
        copy_equal_ranges(chunk, places, data, slice(skip, None, skip + width), width)
    else:
        copy_ranges(chunk, places, data, run.offsets + (skip - start), run.lengths - skip)
