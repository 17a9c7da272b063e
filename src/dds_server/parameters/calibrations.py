"""From raw values to engineering values. A raw value that has none comes out as missing."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.times import SECOND
from dds_server.parameters.values import Values

Number = int | float

_LONGEST_TIME = 1e11
"""Seconds. A date beyond that has no four-digit year."""


def _finite(result: NDArray[Any], raw: Values) -> Values:
    return Values(result, raw.known & np.isfinite(result))


@dataclass(frozen=True)
class Polynomial:
    """A sum of powers of the raw value, each with its coefficient."""

    terms: tuple[tuple[int, float], ...]
    """Each exponent with its coefficient."""

    def apply(self, raw: Values) -> Values:
        x = raw.data.astype(np.float64)
        result = np.zeros(len(raw.data))
        for exponent, coefficient in self.terms:
            if coefficient:
                result += coefficient * x**exponent
        return _finite(result, raw)


@dataclass(frozen=True)
class Logarithmic:
    """The reciprocal of a polynomial in ln x."""

    polynomial: Polynomial

    def apply(self, raw: Values) -> Values:
        logarithms = Values(np.log(raw.data.astype(np.float64)), raw.known & (raw.data > 0))
        inner = self.polynomial.apply(logarithms)
        return _finite(1 / inner.data, inner)


@dataclass(frozen=True)
class Curve:
    """Straight lines between points, or steps from one to the next."""

    points: tuple[tuple[float, float], ...]
    """At least two, sorted by raw value. Two with one raw value make a step, and the later counts there."""
    extrapolates: bool
    in_steps: bool = False
    """Each point's value holds until the next."""

    def apply(self, raw: Values) -> Values:
        xs, ys = np.array(self.points, np.float64).T
        x = raw.data.astype(np.float64)
        below = np.clip(np.searchsorted(xs, x, "right") - 1, 0, len(xs) - 1)
        result = ys[below]
        if not self.in_steps:
            left = np.minimum(below, len(xs) - 2)
            between = ys[left] + (x - xs[left]) * (ys[left + 1] - ys[left]) / (xs[left + 1] - xs[left])
            result = np.where(x == xs[below], result, between)
        inside = np.isfinite(x) if self.extrapolates else (xs[0] <= x) & (x <= xs[-1])
        return _finite(result, raw.only(inside))


@dataclass(frozen=True)
class States:
    """A text for each of some ranges of raw values."""

    ranges: tuple[tuple[Number, Number, str], ...]
    """The lowest and highest raw value of each text. Where they overlap, the first counts."""

    @cached_property
    def _single(self) -> dict[Number, int]:
        """By raw value, the place of the first range that has that value alone."""
        found: dict[Number, int] = {}
        for place, (low, high, _) in enumerate(self.ranges):
            if low == high:
                found.setdefault(low, place)
        return found

    @cached_property
    def _wide(self) -> list[tuple[Number, Number, int]]:
        """The ranges that have more than one value, each with its place."""
        return [(low, high, place) for place, (low, high, _) in enumerate(self.ranges) if low != high]

    def _text(self, raw: Number) -> str | None:
        places = [place for low, high, place in self._wide if low <= raw <= high]
        if raw in self._single:
            places.append(self._single[raw])
        if not places:
            return None
        _, _, text = self.ranges[min(places)]
        return text

    def apply(self, raw: Values) -> Values:
        distinct, which = np.unique(raw.data, return_inverse=True)
        texts = [self._text(value) for value in distinct.tolist()]
        has_one = np.array([text is not None for text in texts], bool)
        cells = np.array([text or "" for text in texts], object)
        return Values(cells[which], raw.known & has_one[which])


@dataclass(frozen=True)
class Instant:
    """A time in UTC, from a count on one of these clocks."""

    clock: str
    is_decimal: bool = False
    """Whether a count's fraction is decimal, so that a float is rounded to the nearest microsecond."""
    unit: Fraction = Fraction(1)
    """The seconds that a raw value of 1 stands for."""
    offset: int = 0
    """The microseconds on the clock at a raw value of 0."""

    CORRELATED = "on board, with time correlation"
    UNCORRELATED = "on board, from the mission's epoch"
    UNIX = "since 1970"
    TAI = "since 1970-01-01T00:00:00 TAI, with the leap seconds"

    def micros(self, counts: Values) -> Values:
        """Turn counts into microseconds on the clock. A binary fraction is cut off, as that of a packet's time is."""
        seconds = counts.data * float(self.unit)
        known = counts.known & (np.abs(seconds + self.offset / SECOND) < _LONGEST_TIME)
        if counts.data.dtype.kind == "f":
            micros = self._micros_of_seconds(np.where(known, seconds, 0))
        else:
            micros = self._micros_of_whole_counts(np.where(known, counts.data, 0))
        return Values(micros + self.offset, known)

    def _micros_of_seconds(self, seconds: NDArray[Any]) -> NDArray[np.int64]:
        whole, parts = np.divmod(seconds, 1)
        rounded = np.rint if self.is_decimal else np.floor
        return np.asarray(whole.astype(np.int64) * SECOND + rounded(parts * SECOND).astype(np.int64))

    def _micros_of_whole_counts(self, counts: NDArray[Any]) -> NDArray[np.int64]:
        """Multiply by the unit exactly, with Python's own integers where 64 bits could overflow."""
        step = self.unit * SECOND
        fits_64_bits = counts.dtype.kind == "i" and abs(step.numerator) * step.denominator < 1 << 62
        numbers = counts.astype(np.int64 if fits_64_bits else object)
        whole = numbers // step.denominator
        parts = numbers % step.denominator
        micros = whole * step.numerator + parts * step.numerator // step.denominator
        return np.asarray(micros.astype(np.int64))


Calibration = Polynomial | Logarithmic | Curve | States | Instant
