"""Whether samples are within their limits."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Coding, Field, Limit, references
from dds_server.parameters.values import Values


class State(IntEnum):
    """How a sample stands to its limits. A higher state is worse, and those from SOFT on are outside."""

    NONE = 0
    """No limit applies."""
    INSIDE = 1
    UNKNOWN = 2
    SOFT = 3
    SOFT_LOW = 4
    SOFT_HIGH = 5
    HARD = 6
    HARD_LOW = 7
    HARD_HIGH = 8

    @property
    def word(self) -> str | None:
        """What a table calls it, such as `soft-low`."""
        if self == State.NONE:
            return None
        return self.name.lower().replace("_", "-")


_SOFT_STATES = State.SOFT, State.SOFT_LOW, State.SOFT_HIGH
_HARD_STATES = State.HARD, State.HARD_LOW, State.HARD_HIGH


@dataclass(frozen=True)
class _Verdicts:
    states: Integers
    excess: NDArray[np.float64]
    """How far a number is beyond its limit."""


def states(decoder: Decoder, field: Field, sample: int = 0) -> Values:
    """Judge each sample by itself. A state is missing where the sample is, or where it is invalid."""
    return Values(_judge(decoder, field, sample).states, _is_valid(decoder, field, sample))


def excess(decoder: Decoder, field: Field, sample: int = 0) -> Values:
    """Say how far each sample is beyond its limit. That is 0 where it is not outside."""
    return Values(_judge(decoder, field, sample).excess, np.ones(len(decoder.packets), bool))


def _is_valid(decoder: Decoder, field: Field, sample: int) -> Mask:
    """Say which samples are there and not invalid. If the validity of one is unknown, so is its state."""
    parameter = field.parameter
    is_there = decoder.raw(field, sample).known
    if not parameter.validity or parameter.calibration_fault:
        return is_there
    validity = decoder.truth(parameter.validity, (field, sample))
    return np.asarray(is_there & (validity.data | ~validity.known))


def _judge(decoder: Decoder, field: Field, sample: int) -> _Verdicts:
    """Return the worse of the soft and the hard limit's verdicts. Outside is worse than unknown."""
    soft = _at_level(decoder, field, sample, is_hard=False)
    hard = _at_level(decoder, field, sample, is_hard=True)
    found = np.maximum(soft.states, hard.states)
    if field.parameter.limits_fault and not field.parameter.limits:
        found[:] = State.UNKNOWN
    return _Verdicts(found, np.where(hard.states >= State.HARD, hard.excess, soft.excess))


def _at_level(decoder: Decoder, field: Field, sample: int, is_hard: bool) -> _Verdicts:
    """Judge each sample by the first hard limit that applies to it, or by the first soft one."""
    count = len(decoder.packets)
    limits = field.parameter.limits
    found = _Verdicts(np.full(count, State.NONE.value), np.zeros(count))
    if limits is None:
        return found
    undecided = np.ones(count, bool)
    for limit in limits.rows:
        if limit.is_hard != is_hard:
            continue
        applies = _applies(decoder, limit, field, sample)
        found.states[undecided & ~applies.known] = State.UNKNOWN
        chosen = undecided & applies.known & applies.data
        if chosen.any():
            values = _checked_value(decoder, limit, field, sample)[chosen]
            own = _against(_as_stored(limit, field), values)
            found.states[chosen] = own.states
            found.excess[chosen] = own.excess
        undecided &= applies.known & ~applies.data
    return found


def _applies(decoder: Decoder, limit: Limit, field: Field, sample: int) -> Values:
    """Say where a limit applies. That is unknown if its condition needs a calibration that has a fault."""
    count = len(decoder.packets)
    if limit.applies is None:
        return Values.all(count, True)
    for reference in references(limit.applies):
        if reference.parameter.calibration_fault and (reference.calibrated or reference.parameter.validity):
            return Values.missing(count, np.dtype(bool))
    return decoder.truth(limit.applies, (field, sample))


def _checked_value(decoder: Decoder, limit: Limit, field: Field, sample: int) -> Values:
    parameter = field.parameter
    if limit.calibrated or (parameter.validity and parameter.calibration_fault):
        return decoder.engineering(field, sample)
    return decoder.valid_raw(field, sample)


def _as_stored(limit: Limit, field: Field) -> Limit:
    """Round a limit as a field of 32 bits would. Such a float cannot be 0.1, so its nearest is at that limit."""
    parameter = field.parameter
    is_single = parameter.encoding.coding == Coding.IEEE_754 and field.size.fixed == 32
    if not is_single or (limit.calibrated and parameter.calibrations):
        return limit
    return replace(limit, low=_as_single(limit.low), high=_as_single(limit.high))


def _as_single(end: float | None) -> float | None:
    """Round an end of a limit to a float of 32 bits.

    An end with more digits than such a float has is left as it is, since it may stand for an exclusive one.
    """
    if end is None:
        return None
    with np.errstate(over="ignore"):
        single = np.float32(end)
    has_the_same_digits = float(str(single)) == end
    return float(single) if has_the_same_digits else end


def _against(limit: Limit, values: Values) -> _Verdicts:
    """Judge values by one limit. A number that is NaN is unknown, and so is a text against numbers."""
    if limit.is_hard:
        outside, too_low, too_high = _HARD_STATES
    else:
        outside, too_low, too_high = _SOFT_STATES
    found = _Verdicts(np.full(len(values.data), State.INSIDE.value), np.zeros(len(values.data)))
    known = values.known
    if limit.allowed is not None:
        is_outside = [value not in limit.allowed for value in values.data.tolist()]
        found.states[is_outside] = outside
    elif values.data.dtype.kind in "iuf":
        known = values.without_nan().known
        if limit.low is not None:
            is_below = values.data < limit.low
            found.states[is_below] = too_low
            found.excess[is_below] = -(values.data[is_below].astype(np.float64) - limit.low)
        if limit.high is not None:
            is_above = values.data > limit.high
            found.states[is_above] = too_high
            found.excess[is_above] = values.data[is_above].astype(np.float64) - limit.high
    elif limit.low is not None or limit.high is not None:
        known = np.zeros(len(known), bool)
    found.states[~known] = State.UNKNOWN
    return found


class Persistence:
    """Holds a state back until so many valid samples in a row are outside. It takes them in time order."""

    def __init__(self) -> None:
        self._outside = 0
        """How many samples in a row were outside, up to the last one."""
        self._not_inside = 0
        """How many were outside or unknown."""

    def confirm(self, found: Integers, needed: Integers) -> Integers:
        """Turn a sample that is outside too early into inside; or into unknown, if unknown ones came just before.

        `needed` says for each sample how many in a row its database wants.
        """
        if not len(found):
            return found
        outside = _run_lengths(found >= State.SOFT, self._outside)
        not_inside = _run_lengths(found >= State.UNKNOWN, self._not_inside)
        self._outside = int(outside[-1])
        self._not_inside = int(not_inside[-1])
        is_too_early = (outside > 0) & (outside < needed)
        held_back = np.where(not_inside >= needed, State.UNKNOWN, State.INSIDE)
        return np.where(is_too_early, held_back, found)


def _run_lengths(holds: Mask, before: int) -> Integers:
    """Count for how many samples in a row something has held at each, given how many that were before the first."""
    numbers = np.arange(len(holds))
    last_that_did_not = np.maximum.accumulate(np.where(holds, -1 - before, numbers))
    return np.asarray(numbers - last_that_did_not)
