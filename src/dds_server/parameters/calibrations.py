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
    terms: tuple[tuple[int, float], ...]
    """Each exponent with its coefficient."""

    def apply(self, raw: Values) -> Values:
        x, result = raw.data.astype(np.float64), np.zeros(len(raw.data))
        for exponent, coefficient in self.terms:
            if coefficient:
                result += coefficient * x**exponent
        return _finite(result, raw)


@dataclass(frozen=True)
class Logarithmic:
    """The reciprocal of a polynomial in ln x."""

    polynomial: Polynomial

    def apply(self, raw: Values) -> Values:
        inner = self.polynomial.apply(Values(np.log(raw.data.astype(np.float64)), raw.known & (raw.data > 0)))
        return _finite(1 / inner.data, inner)


@dataclass(frozen=True)
class Curve:
    points: tuple[tuple[float, float], ...]
    """At least two, by raw value. Two with one raw value make a step, and the later counts there."""
    extrapolates: bool
    in_steps: bool = False
    """Each point's value holds until the next."""

    def apply(self, raw: Values) -> Values:
        (xs, ys), x = np.array(self.points, np.float64).T, raw.data.astype(np.float64)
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
    ranges: tuple[tuple[Number, Number, str], ...]
    """The lowest and highest raw value of each text. Where they overlap, the first counts."""

    @cached_property
    def _single(self) -> dict[Number, int]:
        return {low: place for place, (low, high, _) in reversed(list(enumerate(self.ranges))) if low == high}

    @cached_property
    def _wide(self) -> list[tuple[Number, Number, int]]:
        return [(low, high, place) for place, (low, high, _) in enumerate(self.ranges) if low != high]

    def _text(self, raw: Number) -> str | None:
        places = [place for low, high, place in self._wide if low <= raw <= high]
        places += [self._single[raw]] if raw in self._single else []
        return self.ranges[min(places)][2] if places else None

    def apply(self, raw: Values) -> Values:
        distinct, which = np.unique(raw.data, return_inverse=True)
        texts = [self._text(value) for value in distinct.tolist()]
        has_one = np.array([text is not None for text in texts], bool)
        return Values(np.array([text or "" for text in texts], object)[which], raw.known & has_one[which])


@dataclass(frozen=True)
class Instant:
    """A time in UTC, from a count on one of these clocks."""

    clock: str
    is_decimal: bool = False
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
            whole, parts = np.divmod(np.where(known, seconds, 0), 1)
            rounded = np.rint if self.is_decimal else np.floor
            return Values(
                whole.astype(np.int64) * SECOND + rounded(parts * SECOND).astype(np.int64) + self.offset, known
            )
        step = self.unit * SECOND
        is_small = counts.data.dtype.kind == "i" and abs(step.numerator) * step.denominator < 1 << 62
        numbers = np.where(known, counts.data, 0).astype(np.int64 if is_small else object)
        whole, parts = numbers // step.denominator, numbers % step.denominator
        micros = whole * step.numerator + parts * step.numerator // step.denominator
        return Values(micros.astype(np.int64) + self.offset, known)


Calibration = Polynomial | Logarithmic | Curve | States | Instant
