"""Reading the model's fields, conditions and positions in many packets at once."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters import raw
from dds_server.parameters.calibrations import Calibration, Instant, States
from dds_server.parameters.kinds import Kind, raw_kind
from dds_server.parameters.kinds import engineering_kind as engineering_kind
from dds_server.parameters.model import (
    ALWAYS,
    INTEGERS,
    LONGEST_PACKET,
    STRINGS,
    AllOf,
    Bits,
    Coding,
    Comparison,
    Computed,
    Condition,
    Delimited,
    Either,
    Field,
    Group,
    Lookup,
    Parameter,
    Reference,
    Scaled,
    Span,
    Term,
    bits,
)
from dds_server.parameters.packets import Packets as Packets
from dds_server.parameters.packets import Surroundings as Surroundings
from dds_server.parameters.repeats import Budget, Course, Repeats
from dds_server.parameters.samples import Sample, delay_of, nearest_first
from dds_server.parameters.values import TIME, Values

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_NO_STATE = "\n"
"""No formula can hold this text."""
_WHOLE = np.dtype(np.int64)
_CHECKSUM = re.compile(
    r"(packet|pkt|tm|\W|_)*(crc|pec|check.?sum|chksum|error.control)(16|ccitt|field|word|value|\W|_)*", re.I
)


@dataclass
class Decoder:
    """It has a place for each of some packets that share their fields, or for each repeat of a group in them.

    It keeps the values and the conditions that it has worked out.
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
    _done: dict[tuple[Any, ...], Values] = field(default_factory=dict)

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
        self._done[group,] = course.span
        return course.repeats()

    def _once(self, key: tuple[Any, ...], work: Callable[[], Values]) -> Values:
        if key not in self._done:
            with np.errstate(all="ignore"):  # bits that are not there, or raw values that have no meaning
                self._done[key] = work()
        return self._done[key]

    def _missing(self, kind: Kind = _WHOLE) -> Values:
        return Values.missing(len(self.packets), kind)

    def _reaches(self, field: Field) -> bool:
        return field.group is None or field.group in self.origins

    def raw(self, field: Field, sample: int = 0) -> Values:
        return self._once((field, sample), lambda: self._raw(field, sample))

    def _raw(self, field: Field, sample: int) -> Values:
        parameter, data = field.parameter, self.packets.data
        if not self._reaches(field):
            return self._missing(raw_kind(parameter, field.size.fixed))
        if parameter.formula:
            return _as_raw(self._computed(parameter.formula, (field, sample)), parameter)
        if parameter.stands_for:
            return self._deduced(field, Decoder.raw, raw_kind(parameter, 0))
        at, size, there = self._located(field, sample)
        if parameter.encoding.coding in STRINGS:
            return raw.strings(data, at, np.broadcast_to(size, at.shape), parameter.encoding, there)
        return raw.numbers(data, at, field.size.fixed, parameter.encoding, there)

    def _ticks(self, field: Field, sample: int) -> Values:
        at, _, there = self._located(field, sample)
        return raw.ticks(self.packets.data, at, field.size.fixed, field.parameter.encoding, there)

    def exact_raw(self, field: Field, sample: int = 0) -> Values:
        """Read the raw value, but as a Decimal where a float would lose digits."""
        if raw.is_too_wide_for_a_float(field.parameter.encoding, field.size.fixed):
            return raw.exact_seconds(self._ticks(field, sample), field.parameter.encoding)
        return self.raw(field, sample)

    def presence(self, field: Field, sample: int = 0) -> Values:
        """Say where there is a sample, be it invalid. A formula has one even where it has no result."""
        if not field.parameter.formula:
            is_there = self._located(field, sample)[2]
        else:
            is_there = self.is_true(field.present) if field.present else np.ones(len(self.packets), bool)
        return Values(is_there, is_there)

    def _located(self, field: Field, sample: int) -> tuple[Integers, int | Integers, Mask]:
        """Return a sample's first bit in the data, its size, and which places have it."""
        first: int | Integers = field.start.fixed + sample * field.samples.step
        size: int | Integers = field.size.fixed
        known: bool | Mask = True
        if field.start.varying or field.group:
            start = self.position(field.start, field.group)
            first, known = start.data + sample * field.samples.step, start.known
        if field.size.varying:
            length = self.amount(field.size)
            size, known = length.data, known & length.known
        is_placed = np.asarray(known & (first >= 0) & (size >= 0))
        is_present = self.is_true(field.present) if field.present else np.True_
        if (is_present & ~is_placed).any() and not self.is_measuring:
            name = field.parameter.name
            self.surroundings.remark(f"some values of {name} are empty, since the packet does not tell where they lie")
        is_expected = is_placed & is_present
        there = self._fits(field, first + size) & is_expected
        if there.all():
            return self.packets.first_bits + first, size, there
        if not field.group and (is_expected & ~there & (first + size <= 8 * self.packets.sizes)).any():
            self._remark_crc(field.parameter)
        return self.packets.first_bits + first * there, size, there

    def _remark_crc(self, parameter: Parameter) -> None:
        self.surroundings.remark(f"some values of {parameter.name} are empty, since the packet's CRC lies there")

    def _fits(self, field: Field, end: int | Integers) -> Mask:
        """In a packet that is too short, the CRC lies where a field should. It is not taken for that field."""
        may_cover_crc = field.size.varying or _is_checksum(field.parameter)
        return end <= (8 * self.packets.sizes if may_cover_crc else self.packets.bits_before_crc)

    def _computed(self, computed: Computed, beside: Sample) -> Values:
        inputs = [self._input(reference, beside) for reference in computed.references]
        found = computed.formula.evaluate(inputs, len(self.packets))
        has_inputs = np.logical_and.reduce([np.ones(len(self.packets), bool), *(one.known for one in inputs)])
        if (has_inputs & ~found.known).any():
            name = beside[0].parameter.name
            self.surroundings.remark(f"some values of {name} are empty, since its formula has no result for them")
        return found

    def _input(self, reference: Reference, beside: Sample) -> Values:
        """Read an input of a formula. A valid value that no state has counts as unlike every text."""
        match reference.parameter.calibrations:
            case ((condition, States() as states),) if condition is ALWAYS and reference.calibrated:
                counted = self.value(replace(reference, calibrated=False), beside)
                named = states.apply(counted)
                return Values(np.where(named.known, named.data, _NO_STATE), counted.known)
        return self.value(reference, beside)

    def _deduced(self, field: Field, read: Callable[["Decoder", Field], Values], kind: Kind) -> Values:
        """Read a field as the parameter that its selector names."""
        assert field.selector and field.parameter.stands_for
        found, selector = self._missing(kind), self.value(field.selector)
        for key in np.unique(selector.data[selector.known]).tolist():
            parameter, width = field.parameter.stands_for.get(key, (None, 0))
            if parameter is None:
                self.surroundings.remark(f"{field.parameter.name} is empty where its ID is {key}, which is not known")
                continue
            if parameter.calibration_fault:
                self.surroundings.remark(f"where {field.parameter.name} is {parameter.name}, it has only a raw value")
            places = np.flatnonzero(selector.known & (selector.data == key))
            stand_in = replace(field, parameter=parameter, size=bits(width), selector=None)
            found.put(places, read(self.part(places), stand_in).as_kind(kind))
        return found

    def engineering(self, field: Field, sample: int = 0) -> Values:
        return self._once((field, sample, "engineering"), lambda: self._engineering(field, sample))

    def _engineering(self, field: Field, sample: int) -> Values:
        parameter, of = field.parameter, (field, sample)
        if not (parameter.calibrations or parameter.validity or parameter.calibration_fault or parameter.stands_for):
            return self.raw(field, sample)
        found = self._missing(engineering_kind(parameter, field.size.fixed))
        if parameter.calibration_fault or not self._reaches(field):
            return found
        if parameter.stands_for:
            found = self._deduced(field, Decoder.engineering, found.data.dtype)
        elif not parameter.calibrations:
            found = self.raw(field, sample)
        undecided, calibrated = self.raw(field, sample).known, np.zeros(len(self.packets), bool)
        for condition, calibration in parameter.calibrations:
            truth = self.truth(condition, of)
            chosen = np.flatnonzero(undecided & truth.known & truth.data)
            found.put(chosen, self._calibrated(of, calibration, chosen))
            calibrated[chosen] = isinstance(calibration, States)
            undecided = undecided & truth.known & ~truth.data
        self._done[field, sample, "engineering"] = found  # for a valid range, which asks for this very value
        is_valid = self.is_true(parameter.validity, of) if parameter.validity else True
        self._remark_unnamed_states(of, calibrated & ~found.known & is_valid)
        return found.only(np.asarray(is_valid)) if parameter.validity else found

    def _remark_unnamed_states(self, sample: Sample, unnamed: Mask) -> None:
        if unnamed.any():
            name = sample[0].parameter.name
            self.surroundings.remark(f"some values of {name} are empty, since no state has their raw value")

    def _calibrated(self, sample: Sample, calibration: Calibration | Computed | None, chosen: Integers) -> Values:
        parameter = sample[0].parameter
        if isinstance(calibration, Computed):
            return self.part(chosen)._computed(calibration, sample)
        if isinstance(calibration, Instant) and parameter.encoding.coding == Coding.CUC and not parameter.formula:
            in_ticks = replace(calibration, unit=Fraction(1, 1 << parameter.encoding.fraction_bits))
            return self._applied(in_ticks, self._ticks(*sample)[chosen], chosen)
        return self._applied(calibration, self.raw(*sample)[chosen], chosen)

    def _applied(self, calibration: Calibration | None, values: Values, chosen: Integers) -> Values:
        if not isinstance(calibration, Instant):
            return calibration.apply(values) if calibration else values
        micros = calibration.micros(values)
        if calibration.clock != Instant.UNIX:
            micros = self.surroundings.utc(micros, calibration.clock, self.packets.received[chosen])
        return replace(micros, data=micros.data.astype(TIME))

    def value(self, reference: Reference, beside: Sample | None = None) -> Values:
        """`beside` is the sample that asks. The raw value of another parameter counts only while that is valid."""
        parameter = reference.parameter
        if beside and beside[0].parameter is parameter and not reference.fields:
            return self.engineering(*beside) if reference.calibrated else self.raw(*beside)
        if reference.fields:
            read = self.engineering if reference.calibrated else self.raw
            return self._first_present([(one, 0) for one in reference.fields], read)
        if parameter not in self.fields:
            return self._last_received(reference, beside)
        within_reach = list(filter(self._reaches, self.fields[parameter]))
        if not within_reach:
            why = "is repeated in another part of it" if self.fields[parameter] else "is not decoded"
            self.surroundings.remark(f"some values are empty, since their packet's {parameter.name} {why}")
            return self._missing()
        samples = nearest_first(within_reach, beside)
        if beside and beside[0].parameter.formula and delay_of(samples[0]) > delay_of(beside):
            return self._last_received(reference, beside)  # this packet's samples of it are yet to be taken
        read = self.engineering if reference.calibrated else self.valid_raw
        found = self._first_present(samples, read)
        return self._or_constant(found, reference) if parameter.formula else found

    def _first_present(self, samples: Sequence[Sample], read: Callable[[Field, int], Values]) -> Values:
        if not samples[0][0].present:
            return read(*samples[0])
        found = Values.missing(len(self.packets), read(*samples[0]).data.dtype)
        undecided = np.arange(len(self.packets))
        for one, number in samples:
            found.put(undecided, read(one, number)[undecided])
            if not one.present:
                break
            truth = self.truth(one.present)[undecided]
            undecided = undecided[truth.known & ~truth.data]
        return found

    def _last_received(self, reference: Reference, beside: Sample | None) -> Values:
        delay = delay_of(beside) if beside else 0
        key = reference.parameter, reference.calibrated, delay
        return self._once(key, lambda: self._from_outside(reference, delay))

    def _from_outside(self, reference: Reference, delay: int) -> Values:
        found = self.surroundings.last(reference, self.packets.times + delay, self._constant(reference))
        return self._or_constant(found, reference) if reference.parameter.formula else found

    def _constant(self, reference: Reference) -> Values | None:
        parameter = reference.parameter
        if parameter.constant is None:
            return None
        found = Values.all(len(self.packets), parameter.constant)
        calibration = parameter.calibrations[-1][1] if reference.calibrated and parameter.calibrations else None
        if isinstance(calibration, Computed):
            inputs = [found if one.parameter is parameter else self.value(one) for one in calibration.references]
            return calibration.formula.evaluate(inputs, len(self.packets))
        return self._applied(calibration, found, np.arange(len(self.packets)))

    def _or_constant(self, found: Values, reference: Reference) -> Values:
        """Fill in the operator's constant where a formula gives no value."""
        constant = self._constant(reference)
        if constant is None or not found.known.any():
            return constant or found
        return Values(np.where(found.known, found.data, constant.data), found.known | constant.known)

    def valid_raw(self, field: Field, sample: int = 0) -> Values:
        validity = field.parameter.validity
        found = self.raw(field, sample)
        return found.only(self.is_true(validity, (field, sample))) if validity else found

    def is_true(self, condition: Condition, beside: Sample | None = None, keep: bool = True) -> Mask:
        truth = self.truth(condition, beside, keep)
        return np.asarray(truth.known & truth.data)

    def truth(self, condition: Condition, beside: Sample | None = None, keep: bool = True) -> Values:
        """Say whether it is true, false or unknown at each place. Unless told to `keep` that, it forgets it."""
        if keep or (condition, beside) in self._done:
            return self._once((condition, beside), lambda: self._truth(condition, beside, keep))
        with np.errstate(all="ignore"):
            return self._truth(condition, beside, keep)

    def _truth(self, condition: Condition, beside: Sample | None, keep: bool) -> Values:
        if isinstance(condition, Comparison):
            left, right, compare = self.value(condition.left, beside), condition.right, OPERATORS[condition.operator]
            if isinstance(right, Reference):
                other = self.value(right, beside)
                left, right = left.only(other.known), other.data  # type: ignore[assignment]
            elif isinstance(right, float) and self._is_single_precision(condition.left):
                right = float(np.float32(right))  # 0.1 as it is written is not the 0.1 that the field can hold
            return Values(compare(left.data, right) if left.known.any() else left.known, left.known)
        decisive = not isinstance(condition, AllOf)
        decided, known = np.zeros(len(self.packets), bool), np.ones(len(self.packets), bool)
        for part in condition.parts:
            truth = self.truth(part, beside, keep)
            decided |= truth.known & (truth.data == decisive)
            known &= truth.known
            if decided.all():
                break
        return Values(decided == decisive, known | decided)

    def _is_single_precision(self, reference: Reference) -> bool:
        parameter = reference.parameter
        if parameter.encoding.coding != Coding.IEEE_754 or (reference.calibrated and parameter.calibrations):
            return False
        return any(one.size.fixed == 32 for one in reference.fields or self.fields.get(parameter, ()))

    def position(self, start: Bits, group: Group | None) -> Values:
        """Turn a position within a repeat of a group, or within the packet, into one within the packet."""
        found = self.amount(start)
        return replace(found, data=found.data + self.origins[group]) if group else found

    def amount(self, amount: Bits) -> Values:
        total = Values.all(len(self.packets), amount.fixed)
        for term in amount.varying:
            part = self._once((term,), lambda term=term: self._term(term))  # type: ignore[misc]
            total = Values(total.data + part.data, total.known & part.known)
        return total

    def _term(self, term: Term) -> Values:
        if isinstance(term, Scaled):
            value = self.value(term.value)
            number = value.data.astype(np.float64) * term.slope + term.intercept
            usable = value.known & (number >= 0) & (number <= LONGEST_PACKET) & (number % 1 == 0)
            return Values(np.where(usable, number, 0).astype(np.int64) * term.times, usable)
        if isinstance(term, Either):
            truth, then = self.truth(term.condition), self.amount(term.then)
            other = (
                self.amount(term.otherwise) if term.otherwise else Values.missing(len(self.packets), then.data.dtype)
            )
            known = truth.known & np.where(truth.data, then.known, other.known)
            return Values(np.where(truth.data, then.data, other.data), known)
        if isinstance(term, Lookup):
            return self._looked_up(term)
        return self._span(term.group) if isinstance(term, Span) else self._delimited(term)

    def _looked_up(self, term: Lookup) -> Values:
        key = self.value(term.value)
        distinct, which = np.unique(key.data, return_inverse=True)
        amounts = [term.amounts.get(one, term.otherwise) for one in distinct.tolist()]
        sizes = np.array([one.fixed if one else 0 for one in amounts], np.int64)
        found = Values(sizes[which], key.known & np.array([one is not None for one in amounts], bool)[which])
        # A part that measured all earlier lookups again would double the work with each of them.
        measured = {done: values for done, values in self._done.items() if isinstance(done[0], Term)}
        for number, amount in enumerate(amounts):
            if amount and amount.varying:
                places = np.flatnonzero(which == number)
                part = self.part(places)
                part._done = {done: values[places] for done, values in measured.items()}
                own = part.amount(amount)
                found.data[places] = own.data
                found.known[places] &= own.known
        return found

    def _span(self, group: Group) -> Values:
        """Measure a group once, by the outermost decoder that can."""
        if self.taken_from and (group.parent is None or group.parent in self.taken_from[0].origins):
            outer, places = self.taken_from
            return outer._span(group)[places]
        if group.parent and group.parent not in self.origins:
            return self._missing()
        return self._once((group,), lambda: Course(self, group).span)

    def _delimited(self, term: Delimited) -> Values:
        packets, start = self.packets, self.position(term.start, term.group)
        found = self._missing()
        room = (8 * packets.sizes - start.data) // 8 * 8
        for place in np.flatnonzero(start.known & (start.data >= 0) & (room > 0)).tolist():
            rest = raw.octets_at(packets.data, int(8 * packets.starts[place] + start.data[place]), int(room[place]))
            if span := raw.text_span(rest, term.encoding):
                ending = 0 if term.encoding.size_tag else len(term.encoding.terminator)
                found.data[place], found.known[place] = 8 * (span[1] + ending), True
        return found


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
