"""A parameter's samples, reduced to what a plot of some width can show. No extreme and no state is lost."""

from typing import Any

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters.values import TIME, Values

MAX_STATES = 40
GAP = 4
"""A pause is a gap if it is so many times the usual one, and so many times one of the pauses beside it."""
OF_EACH_PIXEL = ("first", "last", "count", "break", "opening", "closing", "min", "max", "seen")
"""The keys of a summary that have an item for each pixel."""

_NO_TIME = np.iinfo(np.int64).max
_ANOTHER_STATE = MAX_STATES
"""The number that all states after the first MAX_STATES share."""
_LARGEST_EXACT = 2**53
"""Up to it, a float can be any whole number."""


class Series:
    """Takes samples in time order, and keeps a few numbers for each pixel."""

    def __init__(self, since: int, before: int, pixels: int) -> None:
        self._since = since
        self._length = before - since
        self._pixels = pixels
        self._first = np.full(pixels, _NO_TIME)
        self._last = np.full(pixels, -_NO_TIME)
        """The times of each pixel's first and last sample."""
        self._opening = np.zeros(pixels)
        self._closing = np.zeros(pixels)
        """The values of those two samples."""
        self._low = np.full(pixels, np.inf)
        self._high = np.full(pixels, -np.inf)
        self._counts = np.zeros(pixels, np.int64)
        self._after_invalid = np.zeros(pixels, bool)
        """Whether each pixel's first sample follows an invalid one."""
        self._was_invalid = False
        """Whether the last sample of the last batch was invalid."""
        self._paces: list[tuple[float, int]] = []
        """The usual pause in each batch, and how many it stands for."""
        self._states: dict[str, int] = {}
        self._seen = np.zeros((pixels, MAX_STATES + 1), bool)
        """For each pixel, which states it has."""
        self._is_text = False
        self.invalid = 0
        self._infinite = 0
        self._is_rounded = False

    def _numbers(self, values: Values) -> np.ndarray:
        """Turn values into floats. A state becomes its number, and a time its seconds."""
        if values.data.dtype == TIME:
            return np.asarray(values.data.view(np.int64) / 1e6)
        if values.data.dtype.kind != "O":
            return values.data.astype(np.float64)
        self._is_text = True
        for text in dict.fromkeys(values.data[values.known].tolist()):
            if len(self._states) < MAX_STATES:
                self._states.setdefault(text, len(self._states))
        return np.array([self._states.get(text, _ANOTHER_STATE) for text in values.data.tolist()], np.float64)

    def add(self, times: Integers, values: Values) -> None:
        """Take the next batch of samples, which has at least one."""
        numbers = self._numbers(values)
        valid = values.known & np.isfinite(numbers)
        self._infinite += int((values.known & np.isinf(numbers)).sum())
        if values.data.dtype.kind in "iu":
            is_large = (values.data > _LARGEST_EXACT) | (values.data < -_LARGEST_EXACT)
            self._is_rounded |= bool((is_large & valid).any())
        follows_invalid = np.append(self._was_invalid, ~valid[:-1])[valid]
        self.invalid += int((~valid).sum())
        self._was_invalid = not valid[-1]
        pauses = np.diff(times)
        pauses = pauses[pauses > 0]
        if len(pauses):
            self._paces.append((float(np.median(pauses)), len(pauses)))
        if valid.any():
            self._add_valid(times[valid], numbers[valid], follows_invalid)

    def _add_valid(self, times: Integers, numbers: np.ndarray, follows_invalid: Mask) -> None:
        places = (times - self._since) * float(self._pixels) / self._length  # in this order, a pixel's edge is exact
        pixel = np.minimum(places, self._pixels - 1).astype(np.int64)
        starts = np.flatnonzero(np.diff(pixel, prepend=-1))
        ends = np.append(starts[1:], len(times)) - 1
        touched = pixel[starts]
        was_empty = self._counts[touched] == 0
        opened = touched[was_empty]
        openers = starts[was_empty]
        self._first[opened] = times[openers]
        self._opening[opened] = numbers[openers]
        self._after_invalid[opened] = follows_invalid[openers]
        self._last[touched] = times[ends]
        self._closing[touched] = numbers[ends]
        self._low[touched] = np.minimum(self._low[touched], np.minimum.reduceat(numbers, starts))
        self._high[touched] = np.maximum(self._high[touched], np.maximum.reduceat(numbers, starts))
        self._counts[touched] += ends - starts + 1
        if self._is_text:
            self._seen[pixel, numbers.astype(np.int64)] = True

    def _usual_pause(self) -> float:
        """Return the median of the batches' usual pauses, each weighted by how many it stands for."""
        if not self._paces:
            return 0
        pauses, weights = np.array(sorted(self._paces)).T
        middle = np.searchsorted(np.cumsum(weights), weights.sum() / 2)
        return float(pauses[middle])

    def _breaks(self, filled: Integers) -> Mask:
        """Say before which of these pixels the line is broken: after a gap, or after an invalid sample."""
        first = self._first[filled]
        last = self._last[filled]
        counts = self._counts[filled]
        pauses = (first[1:] - last[:-1]).astype(np.float64)
        mean_within = (last - first) / np.maximum(counts - 1, 1)
        pause_before = np.where(counts[:-1] > 1, mean_within[:-1], np.append(np.inf, pauses)[:-1])
        pause_after = np.where(counts[1:] > 1, mean_within[1:], np.append(pauses, np.inf)[1:])
        is_gap = pauses > GAP * np.maximum(self._usual_pause(), np.minimum(pause_before, pause_after))
        follows_gap = np.append(False, is_gap)[: len(filled)]
        return np.asarray(follows_gap | self._after_invalid[filled])

    def notes(self) -> list[str]:
        """Say which samples the plot does not show as they are."""
        found = []
        if self._infinite:
            found.append(f"{self._infinite} samples are infinite, and so are not drawn but counted as invalid")
        if self._is_rounded:
            found.append("whole numbers beyond 2^53 are rounded, which may hide changes; the table has all digits")
        return found

    def summary(self) -> dict[str, Any]:
        """Give the figures of each pixel that has a sample. Times are milliseconds since 1970."""
        filled = np.flatnonzero(self._counts)
        found: dict[str, Any] = {
            "samples": int(self._counts.sum()),
            "invalid": self.invalid,
            "first": (self._first[filled] / 1000).tolist(),
            "last": (self._last[filled] / 1000).tolist(),
            "count": self._counts[filled].tolist(),
            "break": self._breaks(filled).astype(int).tolist(),
            "opening": self._opening[filled].tolist(),
            "closing": self._closing[filled].tolist(),
        }
        if not self._is_text:
            return found | {"min": self._low[filled].tolist(), "max": self._high[filled].tolist()}
        return found | self._states_in(filled)

    def _states_in(self, filled: Integers) -> dict[str, Any]:
        """Number the states by their names, so that they keep their rows while a plot moves."""
        states = sorted(self._states, key=str)
        numbers = np.full(MAX_STATES + 1, _ANOTHER_STATE)
        numbers[[self._states[state] for state in states]] = np.arange(len(states))
        if self._seen[:, _ANOTHER_STATE].any():
            states.append("(another)")
        return {
            "states": states,
            "opening": numbers[self._opening[filled].astype(np.int64)].tolist(),
            "closing": numbers[self._closing[filled].astype(np.int64)].tolist(),
            "seen": [sorted(numbers[row].tolist()) for row in self._seen[filled]],
        }
