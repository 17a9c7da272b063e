"""Reading the raw and engineering values of fields in many packets at once.

What a field depends on is worked out by `conditions`, `amounts`, `inputs` and `repeats`. The decoder keeps all of it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters import amounts, conditions, inputs, raw
from dds_server.parameters.calibrations import Calibration, Instant, States
from dds_server.parameters.kinds import Kind, raw_kind
from dds_server.parameters.kinds import engineering_kind as engineering_kind
from dds_server.parameters.model import (
    INTEGERS,
    STRINGS,
    Bits,
    Coding,
    Comparison,
    Computed,
    Condition,
    Field,
    Group,
    Parameter,
    Reference,
    Term,
    bits,
)
from dds_server.parameters.packets import Packets as Packets
from dds_server.parameters.packets import Surroundings as Surroundings
from dds_server.parameters.repeats import Budget, Course, Repeats
from dds_server.parameters.samples import Sample, delay_of
from dds_server.parameters.values import TIME, Values

_Key = TypeVar("_Key")

_WHOLE = np.dtype(np.int64)
_CHECKSUM = re.compile(
    r"(packet|pkt|tm|\W|_)*(crc|pec|check.?sum|chksum|error.control)(16|ccitt|field|word|value|\W|_)*", re.I
)


@dataclass
class Decoder:
    """Reads fields at many places at once, and keeps what it has worked out.

    A place is one of some packets that share their fields, or one repeat of a group in them.
    """

    packets: Packets
    """A packet comes as often as it has places."""
    fields: Mapping[Parameter, Sequence[Field]] = field(default_factory=dict)
    surroundings: Surroundings = field(default_factory=Surroundings)
    budget: Budget = field(default_factory=Budget)
    origins: Mapping[Group, Integers] = field(default_factory=dict)
    """For each group that the places lie in, the first bit of their repeat."""
    taken_from: "tuple[Decoder, Integers] | None" = None
    """The decoder that these places were taken from, and which of its own they were."""
    is_measuring: bool = False
    """Whether it only finds the size of repeats, perhaps where none starts. It then makes no remarks on them."""
    measured: dict[Term, Values] = field(default_factory=dict)
    """The terms of positions and sizes that it has worked out."""
    _spans: dict[Group, Values] = field(default_factory=dict)
    _raw_values: dict[Sample, Values] = field(default_factory=dict)
    _engineering_values: dict[Sample, Values] = field(default_factory=dict)
    _truths: dict[tuple[Condition, Sample | None], Values] = field(default_factory=dict)
    _received: dict[tuple[Parameter, bool, int], Values] = field(default_factory=dict)
    """Values from earlier packets: by parameter, by whether they are calibrated, and by the asker's delay."""

    def part(self, places: Integers) -> "Decoder":
        """Make a decoder for some of the places."""
        origins = {group: starts[places] for group, starts in self.origins.items()}
        return Decoder(self.packets[places], self.fields, self.surroundings, self.budget, origins, (self, places))

    def inside(self, group: Group, owners: Integers, origins: Integers) -> "Decoder":
        """Make a decoder for repeats of a group, which start at these bits of these places."""
        inner = self.part(owners)
        inner.origins = {**inner.origins, group: origins}
        return inner

    def repeats(self, group: Group) -> Repeats:
        """Find the repeats of a group that lies directly at these places. Raises TooManyRepeatsError."""
        with np.errstate(all="ignore"):
            course = Course(self, group, keeps_repeats=True)
        self._spans[group] = course.span
        return course.repeats()

    def missing(self, kind: Kind = _WHOLE) -> Values:
        """Make a column that has no value at any place."""
        return Values.missing(len(self.packets), kind)

    def reaches(self, field: Field) -> bool:
        """Say whether a field can be read here: it lies in no group, or in one that the places lie in."""
        return field.group is None or field.group in self.origins

    def raw(self, field: Field, sample: int = 0) -> Values:
        """Read the raw value, whether it is valid or not."""
        return _once(self._raw_values, (field, sample), self._raw, field, sample)

    def valid_raw(self, field: Field, sample: int = 0) -> Values:
        """Read the raw value where it is valid."""
        found = self.raw(field, sample)
        if validity := field.parameter.validity:
            return found.only(self.is_true(validity, (field, sample)))
        return found

    def exact_raw(self, field: Field, sample: int = 0) -> Values:
        """Read the raw value, but as a Decimal where a float would lose digits."""
        if raw.is_too_wide_for_a_float(field.parameter.encoding, field.size.fixed):
            return raw.exact_seconds(self._ticks(field, sample), field.parameter.encoding)
        return self.raw(field, sample)

    def engineering(self, field: Field, sample: int = 0) -> Values:
        """Read the engineering value where it is valid."""
        return _once(self._engineering_values, (field, sample), self._engineering, field, sample)

    def presence(self, field: Field, sample: int = 0) -> Values:
        """Say where there is a sample, be it invalid. A formula has one even where it has no result."""
        if not field.parameter.formula:
            _, _, is_there = self._located(field, sample)
        elif field.present:
            is_there = self.is_true(field.present)
        else:
            is_there = np.ones(len(self.packets), bool)
        return Values(is_there, is_there)

    def value(self, reference: Reference, beside: Sample | None = None) -> Values:
        """Find what a reference stands for.

        `beside` is the sample that asks. The raw value of another parameter counts only while that is valid.
        """
        return inputs.value_of(self, reference, beside)

    def last_received(self, reference: Reference, beside: Sample | None) -> Values:
        """Find a parameter's last value from outside the packet, at the time of the sample that asks."""
        delay = delay_of(beside) if beside else 0
        key = (reference.parameter, reference.calibrated, delay)
        return _once(self._received, key, inputs.from_earlier_packets, self, reference, delay)

    def truth(self, condition: Condition, beside: Sample | None = None, keep: bool = True) -> Values:
        """Say whether a condition is true, false or unknown at each place. Without `keep`, the answer is not kept."""
        key = (condition, beside)
        kept = self._truths if keep or key in self._truths else {}
        if isinstance(condition, Comparison):
            return _once(kept, key, conditions.compare, self, condition, beside)
        return _once(kept, key, conditions.combine, self, condition, beside, keep)

    def is_true(self, condition: Condition, beside: Sample | None = None, keep: bool = True) -> Mask:
        """Say where a condition is known to be true."""
        truth = self.truth(condition, beside, keep)
        return np.asarray(truth.known & truth.data)

    def amount(self, amount: Bits) -> Values:
        """Work out a position or a size at each place."""
        total = Values.all(len(self.packets), amount.fixed)
        for term in amount.varying:
            part = _once(self.measured, term, amounts.measure, self, term)
            total = Values(total.data + part.data, total.known & part.known)
        return total

    def position(self, start: Bits, group: Group | None) -> Values:
        """Turn a position within a repeat of a group, or within the packet, into one within the packet."""
        found = self.amount(start)
        if group is None:
            return found
        return Values(found.data + self.origins[group], found.known)

    def span(self, group: Group) -> Values:
        """Find the size of all a group's repeats. It is measured once, by the outermost decoder that can."""
        if self.taken_from:
            outer, places = self.taken_from
            if group.parent is None or group.parent in outer.origins:
                return outer.span(group)[places]
        if group.parent and group.parent not in self.origins:
            return self.missing()
        return _once(self._spans, group, lambda: Course(self, group).span)

    def calibrate(self, calibration: Calibration | None, values: Values, places: Integers) -> Values:
        """Apply a calibration to the raw values of some places. None leaves them as they are."""
        if calibration is None:
            return values
        if not isinstance(calibration, Instant):
            return calibration.apply(values)
        micros = calibration.micros(values)
        if calibration.clock != Instant.UNIX:
            micros = self.surroundings.utc(micros, calibration.clock, self.packets.received[places])
        return Values(micros.data.astype(TIME), micros.known)

    def _remark_empty(self, parameter: Parameter, reason: str) -> None:
        self.surroundings.remark(f"some values of {parameter.name} are empty, since {reason}")

    def _raw(self, field: Field, sample: int) -> Values:
        parameter = field.parameter
        if not self.reaches(field):
            return self.missing(raw_kind(parameter, field.size.fixed))
        if parameter.formula:
            return _as_raw(inputs.evaluate(self, parameter.formula, (field, sample)), parameter)
        if parameter.stands_for:
            return self._deduced(field, Decoder.raw, raw_kind(parameter, 0))
        starts, size, is_there = self._located(field, sample)
        if parameter.encoding.coding in STRINGS:
            sizes = np.broadcast_to(size, starts.shape)
            return raw.strings(self.packets.data, starts, sizes, parameter.encoding, is_there)
        return raw.numbers(self.packets.data, starts, field.size.fixed, parameter.encoding, is_there)

    def _ticks(self, field: Field, sample: int) -> Values:
        starts, _, is_there = self._located(field, sample)
        return raw.ticks(self.packets.data, starts, field.size.fixed, field.parameter.encoding, is_there)

    def _located(self, field: Field, sample: int) -> tuple[Integers, int | Integers, Mask]:
        """Return a sample's first bit in the data, its size, and which places have it.

        A place that lacks it gets the first bit of its packet, where it is safe to read.
        """
        first, size, is_placed = self._extent(field, sample)
        is_present = self.is_true(field.present) if field.present else np.True_
        if (is_present & ~is_placed).any() and not self.is_measuring:
            self._remark_empty(field.parameter, "the packet does not tell where they lie")
        is_expected = is_placed & is_present
        is_there = self._fits(field, first + size) & is_expected
        if is_there.all():
            return self.packets.first_bits + first, size, is_there
        if not field.group:
            is_on_the_crc = is_expected & ~is_there & (first + size <= 8 * self.packets.sizes)
            if is_on_the_crc.any():
                self._remark_empty(field.parameter, "the packet's CRC lies there")
        return self.packets.first_bits + np.where(is_there, first, 0), size, is_there

    def _extent(self, field: Field, sample: int) -> tuple[int | Integers, int | Integers, Mask]:
        """Return a sample's first bit in its packet, its size, and where both are known. What is fixed is a scalar."""
        offset = sample * field.samples.step
        first: int | Integers = field.start.fixed + offset
        size: int | Integers = field.size.fixed
        known: bool | Mask = True
        if field.start.varying or field.group:
            start = self.position(field.start, field.group)
            first = start.data + offset
            known = start.known
        if field.size.varying:
            length = self.amount(field.size)
            size = length.data
            known = known & length.known
        return first, size, np.asarray(known & (first >= 0) & (size >= 0))

    def _fits(self, field: Field, end: int | Integers) -> Mask:
        """Say which packets are long enough for a field that ends at this bit.

        In a packet that is too short, the CRC lies where a field should. It is not taken for that field.
        """
        may_cover_crc = field.size.varying or _is_checksum(field.parameter)
        if may_cover_crc:
            return end <= 8 * self.packets.sizes
        return end <= self.packets.bits_before_crc

    def _deduced(self, field: Field, read: Callable[["Decoder", Field], Values], kind: Kind) -> Values:
        """Read a field as the parameter that its selector names."""
        assert field.selector and field.parameter.stands_for
        found = self.missing(kind)
        selector = self.value(field.selector)
        for key in np.unique(selector.data[selector.known]).tolist():
            if key not in field.parameter.stands_for:
                self.surroundings.remark(f"{field.parameter.name} is empty where its ID is {key}, which is not known")
                continue
            parameter, width = field.parameter.stands_for[key]
            if parameter.calibration_fault:
                self.surroundings.remark(f"where {field.parameter.name} is {parameter.name}, it has only a raw value")
            places = np.flatnonzero(selector.known & (selector.data == key))
            stand_in = replace(field, parameter=parameter, size=bits(width), selector=None)
            found.put(places, read(self.part(places), stand_in).as_kind(kind))
        return found

    def _engineering(self, field: Field, sample: int) -> Values:
        parameter = field.parameter
        if not (parameter.calibrations or parameter.validity or parameter.calibration_fault or parameter.stands_for):
            return self.raw(field, sample)
        found = self.missing(engineering_kind(parameter, field.size.fixed))
        if parameter.calibration_fault or not self.reaches(field):
            return found
        if parameter.stands_for:
            found = self._deduced(field, Decoder.engineering, found.data.dtype)
        elif not parameter.calibrations:
            found = self.raw(field, sample)
        has_states = self._put_calibrated(found, field, sample)
        lacks_a_state = has_states & ~found.known
        if parameter.validity:
            self._engineering_values[field, sample] = found  # for a valid range, which asks for this very value
            is_valid = self.is_true(parameter.validity, (field, sample))
            lacks_a_state &= is_valid
            found = found.only(is_valid)
        if lacks_a_state.any():
            self._remark_empty(parameter, "no state has their raw value")
        return found

    def _put_calibrated(self, found: Values, field: Field, sample: int) -> Mask:
        """Fill each place by the first calibration whose condition holds there. Say where that is one of states."""
        undecided = self.raw(field, sample).known
        has_states = np.zeros(len(self.packets), bool)
        for condition, calibration in field.parameter.calibrations:
            truth = self.truth(condition, (field, sample))
            chosen = np.flatnonzero(undecided & truth.known & truth.data)
            found.put(chosen, self._calibrated(field, sample, calibration, chosen))
            has_states[chosen] = isinstance(calibration, States)
            undecided = undecided & truth.known & ~truth.data
        return has_states

    def _calibrated(
        self, field: Field, sample: int, calibration: Calibration | Computed | None, places: Integers
    ) -> Values:
        """Read a sample at some places by one calibration. A CUC is read in ticks, since a float would lose digits."""
        parameter = field.parameter
        if isinstance(calibration, Computed):
            return inputs.evaluate(self.part(places), calibration, (field, sample))
        if isinstance(calibration, Instant) and parameter.encoding.coding == Coding.CUC and not parameter.formula:
            in_ticks = replace(calibration, unit=Fraction(1, 1 << parameter.encoding.fraction_bits))
            return self.calibrate(in_ticks, self._ticks(field, sample)[places], places)
        return self.calibrate(calibration, self.raw(field, sample)[places], places)


def _once(kept: dict[_Key, Values], key: _Key, work: Callable[..., Values], *arguments: Any) -> Values:
    """Return what is kept under a key. The first time, call `work` with the arguments to get it."""
    if key not in kept:
        with np.errstate(all="ignore"):  # bits that are not there, or raw values that have no meaning
            kept[key] = work(*arguments)
    return kept[key]


def _as_raw(result: Values, parameter: Parameter) -> Values:
    """Give a formula's result the type of its parameter. A whole number is cut off towards zero."""
    if parameter.encoding.coding not in INTEGERS:
        return result.as_kind(np.dtype(np.float64))
    if result.data.dtype.kind == "i":
        return result
    fits = result.known & (np.abs(result.data) < 2.0**63)
    return Values(np.where(fits, result.data, 0).astype(np.int64), fits)


@lru_cache(maxsize=4096)
def _names_a_checksum(text: str) -> bool:
    return bool(_CHECKSUM.fullmatch(text))


def _is_checksum(parameter: Parameter) -> bool:
    return _names_a_checksum(parameter.name) or _names_a_checksum(parameter.description)
