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
    """Those from SOFT on are outside."""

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
        return None if self == State.NONE else self.name.lower().replace("_", "-")


@dataclass(frozen=True)
class _Verdicts:
    states: Integers
    excess: NDArray[np.float64]
    """How far a number is beyond its limit."""


def states(decoder: Decoder, field: Field, sample: int = 0) -> Values:
    """Judge each sample by itself. A state is missing where the sample is, or where it is invalid."""
    return Values(_judge(decoder, field, sample).states, _is_valid(decoder, field, sample))


def excess(decoder: Decoder, field: Field, sample: int = 0) -> Values:
    return Values(_judge(decoder, field, sample).excess, np.ones(len(decoder.packets), bool))


def _is_valid(decoder: Decoder, field: Field, sample: int) -> Mask:
    """A sample whose validity is not known counts here, and its state is then unknown."""
    parameter, is_there = field.parameter, decoder.raw(field, sample).known
    if not parameter.validity or parameter.calibration_fault:
        return is_there
    validity = decoder.truth(parameter.validity, (field, sample))
    return np.asarray(is_there & (validity.data | ~validity.known))


def _judge(decoder: Decoder, field: Field, sample: int) -> _Verdicts:
    """The worse of the soft and the hard limit's verdicts counts. Outside is worse than unknown."""
    soft, hard = (_at_level(decoder, field, sample, is_hard) for is_hard in (False, True))
    found = np.maximum(soft.states, hard.states)
    if field.parameter.limits_fault and not field.parameter.limits:
        found[:] = State.UNKNOWN
    return _Verdicts(found, np.where(hard.states >= State.HARD, hard.excess, soft.excess))


def _at_level(decoder: Decoder, field: Field, sample: int, is_hard: bool) -> _Verdicts:
    count, limits = len(decoder.packets), field.parameter.limits
    found = _Verdicts(np.full(count, State.NONE.value), np.zeros(count))
    undecided = np.ones(count, bool)
    for limit in (row for row in limits.rows if row.is_hard == is_hard) if limits else ():
        applies = _applies(decoder, limit, field, sample)
        found.states[undecided & ~applies.known] = State.UNKNOWN
        chosen = undecided & applies.known & applies.data
        if chosen.any():
            own = _against(_as_stored(limit, field), _checked_value(decoder, limit, field, sample)[chosen])
            found.states[chosen], found.excess[chosen] = own.states, own.excess
        undecided &= applies.known & ~applies.data
    return found


def _applies(decoder: Decoder, limit: Limit, field: Field, sample: int) -> Values:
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
    """A float of 32 bits cannot be 0.1, so it is at that limit when it is the nearest that it can be."""
    parameter = field.parameter
    is_single = parameter.encoding.coding == Coding.IEEE_754 and field.size.fixed == 32
    if not is_single or (limit.calibrated and parameter.calibrations):
        return limit
    return replace(limit, low=_as_single(limit.low), high=_as_single(limit.high))


def _as_single(end: float | None) -> float | None:
    """An end with more digits than such a float has is left as it is, since it may stand for an exclusive one."""
    if end is None:
        return None
    with np.errstate(over="ignore"):
        single = np.float32(end)
    return float(single) if float(str(single)) == end else end


def _against(limit: Limit, values: Values) -> _Verdicts:
    """A number that is NaN is unknown, and so is a text against numbers."""
    outside = State.HARD if limit.is_hard else State.SOFT
    found = _Verdicts(np.full(len(values.data), State.INSIDE.value), np.zeros(len(values.data)))
    known = values.known
    if limit.allowed is not None:
        found.states[[value not in limit.allowed for value in values.data.tolist()]] = outside
    elif values.data.dtype.kind in "iuf":
        known = known & (values.data == values.data)
        for end, sign, state in ((limit.low, -1, outside + 1), (limit.high, 1, outside + 2)):
            if end is not None:
                is_beyond = values.data < end if sign < 0 else values.data > end
                found.states[is_beyond] = state
                found.excess[is_beyond] = sign * (values.data[is_beyond].astype(np.float64) - end)
    elif limit.low is not None or limit.high is not None:
        known = np.zeros(len(known), bool)
    found.states[~known] = State.UNKNOWN
    return found


class Persistence:
    """Holds a state back until so many valid samples in a row are outside. It takes them in time order."""

    def __init__(self) -> None:
        self._outside = self._not_inside = 0

    def confirm(self, found: Integers, needed: Integers) -> Integers:
        """Turn a sample that is outside too early into inside; or into unknown, if unknown ones came just before.

        `needed` says for each sample how many in a row its database wants.
        """
        if not len(found):
            return found
        outside = _run_lengths(found >= State.SOFT, self._outside)
        not_inside = _run_lengths(found >= State.UNKNOWN, self._not_inside)
        self._outside, self._not_inside = int(outside[-1]), int(not_inside[-1])
        too_early = np.where(not_inside >= needed, State.UNKNOWN, State.INSIDE)
        return np.where((outside > 0) & (outside < needed), too_early, found)


def _run_lengths(holds: Mask, before: int) -> Integers:
    """Count for how many samples in a row something has held at each, given how many that were before the first."""
    numbers = np.arange(len(holds))
    return np.asarray(numbers - np.maximum.accumulate(np.where(holds, -1 - before, numbers)))
