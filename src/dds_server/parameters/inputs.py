"""The values that references stand for, as the inputs of conditions, sizes and formulas.

A value comes from the same packet if that holds it, else from an earlier packet, else from the operator's constant.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dds_server.parameters.calibrations import States
from dds_server.parameters.model import ALWAYS, Computed, Field, Reference
from dds_server.parameters.samples import Sample, delay_of, nearest_first
from dds_server.parameters.values import Values

if TYPE_CHECKING:
    from dds_server.parameters.decoder import Decoder

_NO_STATE = "\n"
"""No formula can hold this text."""


def value_of(decoder: "Decoder", reference: Reference, beside: Sample | None) -> Values:
    """Find what a reference stands for at each place. `beside` is the sample that asks."""
    parameter = reference.parameter
    read: Callable[[Field, int], Values] = decoder.engineering if reference.calibrated else decoder.raw
    if reference.fields:
        return _first_present(decoder, [(field, 0) for field in reference.fields], read)
    if beside and beside[0].parameter is parameter:
        return read(*beside)
    if parameter not in decoder.fields:
        return decoder.last_received(reference, beside)
    within_reach = list(filter(decoder.reaches, decoder.fields[parameter]))
    if not within_reach:
        why = "is repeated in another part of it" if decoder.fields[parameter] else "is not decoded"
        decoder.surroundings.remark(f"some values are empty, since their packet's {parameter.name} {why}")
        return decoder.missing()
    samples = nearest_first(within_reach, beside)
    if beside and beside[0].parameter.formula and delay_of(samples[0]) > delay_of(beside):
        return decoder.last_received(reference, beside)  # this packet's samples of it are yet to be taken
    if not reference.calibrated:
        read = decoder.valid_raw
    found = _first_present(decoder, samples, read)
    if parameter.formula:
        return _or_constant(decoder, found, reference)
    return found


def from_earlier_packets(decoder: "Decoder", reference: Reference, delay: int) -> Values:
    """Find a parameter's last value at so many microseconds after each packet's time, or else its constant."""
    found = decoder.surroundings.last(reference, decoder.packets.times + delay, _constant(decoder, reference))
    if reference.parameter.formula:
        return _or_constant(decoder, found, reference)
    return found


def evaluate(decoder: "Decoder", computed: Computed, beside: Sample) -> Values:
    """Work out a formula for a sample, and remark on it if it has all its inputs somewhere and no result."""
    inputs = [_input(decoder, reference, beside) for reference in computed.references]
    found = computed.formula.evaluate(inputs, len(decoder.packets))
    has_inputs = np.ones(len(decoder.packets), bool)
    for values in inputs:
        has_inputs &= values.known
    if (has_inputs & ~found.known).any():
        name = beside[0].parameter.name
        decoder.surroundings.remark(f"some values of {name} are empty, since its formula has no result for them")
    return found


def _input(decoder: "Decoder", reference: Reference, beside: Sample) -> Values:
    """Read an input of a formula. A valid value that no state has counts as unlike every text."""
    match reference.parameter.calibrations:
        case ((condition, States() as states),) if condition is ALWAYS and reference.calibrated:
            counted = value_of(decoder, replace(reference, calibrated=False), beside)
            named = states.apply(counted)
            return Values(np.where(named.known, named.data, _NO_STATE), counted.known)
    return value_of(decoder, reference, beside)


def _first_present(decoder: "Decoder", samples: Sequence[Sample], read: Callable[[Field, int], Values]) -> Values:
    """Read, at each place, the first of these samples that its packet has."""
    first = read(*samples[0])
    first_field, _ = samples[0]
    if not first_field.present:
        return first
    found = decoder.missing(first.data.dtype)
    undecided = np.arange(len(decoder.packets))
    for field, number in samples:
        found.put(undecided, read(field, number)[undecided])
        if not field.present:
            break
        truth = decoder.truth(field.present)[undecided]
        undecided = undecided[truth.known & ~truth.data]
    return found


def _constant(decoder: "Decoder", reference: Reference) -> Values | None:
    """Return a parameter's constant at every place, if it has one. Its last calibration gives its engineering value."""
    parameter = reference.parameter
    if parameter.constant is None:
        return None
    count = len(decoder.packets)
    found = Values.all(count, parameter.constant)
    if not (reference.calibrated and parameter.calibrations):
        return found
    _, calibration = parameter.calibrations[-1]
    if isinstance(calibration, Computed):
        inputs = [found if one.parameter is parameter else decoder.value(one) for one in calibration.references]
        return calibration.formula.evaluate(inputs, count)
    return decoder.calibrate(calibration, found, np.arange(count))


def _or_constant(decoder: "Decoder", found: Values, reference: Reference) -> Values:
    """Fill in the operator's constant where a formula gives no value."""
    constant = _constant(decoder, reference)
    if constant is None:
        return found
    if not found.known.any():
        return constant
    return Values(np.where(found.known, found.data, constant.data), found.known | constant.known)
