"""A parameter's limits as bands on a plot of its engineering value."""

from typing import Any

import numpy as np

from dds_server.parameters.calibrations import Curve, Logarithmic, Polynomial
from dds_server.parameters.model import Coding, Limit, Parameter, references
from dds_server.parameters.values import Values

_WIDEST_TRIED = 16
"""Bits. A calibration of a wider field is known to keep the order only if it is linear."""

Ends = tuple[float | None, float | None]


def bands_of(parameter: Parameter, width: int) -> tuple[list[dict[str, Any]], bool]:
    """List the limits that hold for every sample, and say whether those are all."""
    rows = parameter.limits.rows if parameter.limits else ()
    found = []
    is_all = not parameter.limits_fault
    for level, is_hard in (("soft", False), ("hard", True)):
        limit = next((row for row in rows if row.is_hard == is_hard), None)
        if limit is None:
            continue
        ends = _engineering_ends(parameter, width, limit)
        if ends is None:
            is_all = False
        else:
            low, high = ends
            found.append({"level": level, "low": low, "high": high})
    return found, is_all


def _finite(end: float | None) -> float | None:
    if end is None or np.isinf(float(end)):
        return None
    return end


def _engineering_ends(parameter: Parameter, width: int, limit: Limit) -> Ends | None:
    """Find a limit's ends as engineering values, or return None if it is no band that holds for every sample."""
    if limit.applies is not None or limit.allowed is not None:
        return None
    low = _finite(limit.low)
    high = _finite(limit.high)
    if limit.calibrated or not parameter.calibrations:
        return low, high
    condition, calibration = parameter.calibrations[0]
    if any(references(condition)) or not isinstance(calibration, Curve | Logarithmic | Polynomial):
        return None
    with np.errstate(all="ignore"):
        direction = _direction(calibration, parameter, width, [end for end in (low, high) if end is not None])
        ends = calibration.apply(Values(np.array([low or 0, high or 0], np.float64), np.ones(2, bool)))
    is_given = np.array([low is not None, high is not None])
    if not direction or not ends.known[is_given].all():
        return None
    of_low = None if low is None else float(ends.data[0])
    of_high = None if high is None else float(ends.data[1])
    if direction > 0:
        return of_low, of_high
    return of_high, of_low


def _is_linear(calibration: Curve | Logarithmic | Polynomial) -> bool:
    return isinstance(calibration, Polynomial) and all(power <= 1 for power, factor in calibration.terms if factor)


def _direction(
    calibration: Curve | Logarithmic | Polynomial, parameter: Parameter, width: int, ends: list[float]
) -> int:
    """Return 1 if a calibration always rises, -1 if it always falls, and 0 if neither is known.

    The ends of the limit are tried too, since they may lie beyond the field's values.
    """
    if _is_linear(calibration):
        raw = np.array([0, 1 << 32])  # far apart, so that a slight slope is not lost to rounding
    elif parameter.encoding.coding == Coding.UNSIGNED and 0 < width <= _WIDEST_TRIED:
        raw = np.union1d(np.arange(1 << width), ends)
    else:
        return 0
    values = calibration.apply(Values(raw, np.ones(len(raw), bool)))
    steps = np.unique(np.sign(np.diff(values.data[values.known])))
    return int(steps[0]) if len(steps) == 1 else 0
