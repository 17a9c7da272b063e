"""Which values of a whole number a condition allows. Conditions that allow no value in common exclude each other."""

import math
from typing import NamedTuple

from dds_server.parameters.model import INTEGERS, AllOf, Comparison, Condition, Field, Parameter, Reference

Ranges = list[tuple[float, float]]
"""The lowest and the highest value of each. They are in rising order, and do not overlap."""

_EVERYTHING: Ranges = [(-math.inf, math.inf)]


class Key(NamedTuple):
    """A reference to a whole number, in a form that compares by what it refers to."""

    parameter: Parameter
    calibrated: bool
    fields: tuple[Field, ...]


class Allowed(NamedTuple):
    """The values of a key for which a condition can hold."""

    ranges: Ranges
    is_exact: bool
    """Whether the condition holds for all these values. If not, it depends on something else too."""

    def listed(self, most: int) -> frozenset[int] | None:
        """List the values, if there are some and not too many."""
        if not 0 < sum(high - low + 1 for low, high in self.ranges) <= most:
            return None
        return frozenset(value for low, high in self.ranges for value in range(int(low), int(high) + 1))


def key_of(reference: Reference) -> Key | None:
    """Return a reference as a key, or None if its values are not whole numbers as the packet has them."""
    parameter = reference.parameter
    if parameter.encoding.coding not in INTEGERS or (reference.calibrated and parameter.calibrations):
        return None
    differs_from_raw = reference.calibrated and parameter.validity is not None  # it is missing where it is invalid
    return Key(parameter, differs_from_raw, reference.fields)


def allowed_by(condition: Condition, key: Key) -> Allowed:
    """Return the values of a key outside which the condition is surely false."""
    if isinstance(condition, Comparison):
        if isinstance(condition.right, int) and key_of(condition.left) == key:
            return Allowed(_satisfying(condition.operator, condition.right), True)
        return Allowed(_EVERYTHING, False)
    parts = [allowed_by(part, key) for part in condition.parts]
    if isinstance(condition, AllOf):
        excluded = _union([one for part in parts for one in _complement(part.ranges)])
        ranges = _complement(excluded)
    else:
        ranges = _union([one for part in parts for one in part.ranges])
    return Allowed(ranges, all(part.is_exact for part in parts))


def _satisfying(operator: str, value: int) -> Ranges:
    below: Ranges = [(-math.inf, value - 1)]
    equal: Ranges = [(value, value)]
    above: Ranges = [(value + 1, math.inf)]
    parts = {"==": equal, "!=": below + above, "<": below, "<=": below + equal, ">": above, ">=": equal + above}
    return _union(parts[operator])


def _union(ranges: Ranges) -> Ranges:
    found: Ranges = []
    for low, high in sorted(ranges):
        if found and low <= found[-1][1] + 1:
            found[-1] = (found[-1][0], max(found[-1][1], high))
        else:
            found.append((low, high))
    return found


def _complement(ranges: Ranges) -> Ranges:
    lows = [-math.inf, *(high + 1 for _, high in ranges)]
    highs = [*(low - 1 for low, _ in ranges), math.inf]
    return [(low, high) for low, high in zip(lows, highs, strict=True) if low < math.inf and high > -math.inf]
