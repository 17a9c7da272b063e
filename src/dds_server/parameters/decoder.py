"""Reading the model's fields, conditions and positions in many packets at once."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.formats.times import SECOND
from dds_server.parameters import raw
from dds_server.parameters.calibrations import Calibration, Instant, States
from dds_server.parameters.model import (
    LONGEST_PACKET,
    STRINGS,
    AllOf,
    Bits,
    Coding,
    Comparison,
    Condition,
    Delimited,
    Either,
    Field,
    Parameter,
    Reference,
    Scaled,
    Term,
)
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
_CHECKSUM = re.compile(
    r"(packet|pkt|tm|\W|_)*(crc|pec|check.?sum|chksum|error.control)(16|ccitt|field|word|value|\W|_)*", re.I
)


class Surroundings:
    """What a value may depend on that is not in its packet. Here, nothing of that is known."""

    def remark(self, text: str) -> None:
        """Why some values are missing."""

    def last(self, reference: Reference, times: Integers, otherwise: Values | None = None) -> Values:
        """A parameter's last value at each of these times; `otherwise` where it has none."""
        return otherwise or Values.missing(len(times), np.dtype(np.int64))

    def utc(self, micros: Values, correlated: bool, received: Integers) -> Values:
        """Microseconds since 1970, from those on board."""
        return micros.only(np.zeros(len(received), bool))


def engineering_kind(parameter: Parameter, width: int) -> np.dtype[Any]:
    kinds = {type(calibration) for _, calibration in parameter.calibrations if calibration}
    if not kinds:
        return raw.kind_of(parameter.encoding, width)
    return TIME if Instant in kinds else np.dtype(object if States in kinds else np.float64)


@dataclass(frozen=True)
class Packets:
    data: Octets
    """It ends with raw.PADDING."""
    starts: Integers
    sizes: Integers
    times: Integers
    received: Integers
    has_crc: Mask

    @cached_property
    def first_bits(self) -> Integers:
        return 8 * self.starts

    @cached_property
    def bits_before_crc(self) -> Integers:
        return 8 * self.sizes - 16 * self.has_crc

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Integers) -> "Packets":
        places = self.starts[which], self.sizes[which]
        return Packets(self.data, *places, self.times[which], self.received[which], self.has_crc[which])


@dataclass
class Decoder:
    """Of packets that share their fields. It keeps the raw values and the conditions that it has worked out."""

    packets: Packets
    fields: Mapping[Parameter, Sequence[Field]] = field(default_factory=dict)
    surroundings: Surroundings = field(default_factory=Surroundings)
    _done: dict[tuple[Any, ...], Values] = field(default_factory=dict)

    def _once(self, key: tuple[Any, ...], work: Callable[[], Values]) -> Values:
        if key not in self._done:
            with np.errstate(all="ignore"):  # bits that are not there, or raw values that have no meaning
                self._done[key] = work()
        return self._done[key]

    def raw(self, field: Field, sample: int = 0) -> Values:
        return self._once((field, sample), lambda: self._raw(field, sample))

    def _raw(self, field: Field, sample: int) -> Values:
        packets, encoding = self.packets, field.parameter.encoding
        first: int | Integers = field.start.fixed + sample * field.samples.step
        size: int | Integers = field.size.fixed
        known: bool | Mask = True
        if field.start.varying or field.size.varying:
            start, length = self.amount(field.start), self.amount(field.size)
            first, size, known = start.data + sample * field.samples.step, length.data, start.known & length.known
        there = self._fits(field, first + size) & (known & (first >= 0) & (size >= 0))
        if field.present:
            there &= self.is_true(field.present)
        at = packets.first_bits + (first if there.all() else first * there)
        if encoding.coding in STRINGS:
            return raw.strings(packets.data, at, np.broadcast_to(size, at.shape), encoding, there)
        return raw.numbers(packets.data, at, field.size.fixed, encoding, there)

    def _fits(self, field: Field, end: int | Integers) -> Mask:
        """In a packet that is too short, the CRC lies where a field should. It is not taken for that field."""
        parameter = field.parameter
        may_cover_crc = field.size.varying or any(map(_CHECKSUM.fullmatch, (parameter.name, parameter.description)))
        return end <= (8 * self.packets.sizes if may_cover_crc else self.packets.bits_before_crc)

    def engineering(self, field: Field, sample: int = 0) -> Values:
        return self._once((field, sample, "engineering"), lambda: self._engineering(field, sample))

    def _engineering(self, field: Field, sample: int) -> Values:
        parameter, of = field.parameter, (field, sample)
        if not (parameter.calibrations or parameter.validity or parameter.calibration_fault):
            return self.raw(field, sample)
        found = Values.missing(len(self.packets), engineering_kind(parameter, field.size.fixed))
        if parameter.calibration_fault:
            return found
        undecided = self.raw(field, sample).known
        for condition, calibration in parameter.calibrations:
            truth = self.truth(condition, of)
            chosen = np.flatnonzero(undecided & truth.known & truth.data)
            found.put(chosen, self._calibrated(self.raw(field, sample)[chosen], calibration, chosen))
            undecided = undecided & truth.known & ~truth.data
        found = found if parameter.calibrations else self.raw(field, sample)
        if parameter.validity is None:
            return found
        self._done[field, sample, "engineering"] = found  # for a valid range, which asks for this very value
        return found.only(self.is_true(parameter.validity, of))

    def _calibrated(self, values: Values, calibration: Calibration | None, chosen: Integers) -> Values:
        if not isinstance(calibration, Instant):
            return calibration.apply(values) if calibration else values
        seconds, parts = np.divmod(values.data, 1)
        micros = replace(values, data=seconds.astype(np.int64) * SECOND + calibration.micros(parts))
        if calibration.clock != Instant.UNIX:
            correlated = calibration.clock == Instant.CORRELATED
            micros = self.surroundings.utc(micros, correlated, self.packets.received[chosen])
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
            delay = delay_of(beside) if beside else 0
            return self._once((parameter, reference.calibrated, delay), lambda: self._from_outside(reference, delay))
        if not self.fields[parameter]:
            self.surroundings.remark(f"some values are empty, since their packet's {parameter.name} is not decoded")
            return Values.missing(len(self.packets), np.dtype(np.int64))
        read = self.engineering if reference.calibrated else self.valid_raw
        return self._first_present(nearest_first(self.fields[parameter], beside), read)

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

    def _from_outside(self, reference: Reference, delay: int) -> Values:
        parameter, otherwise = reference.parameter, None
        if parameter.constant is not None:
            otherwise = Values.all(len(self.packets), parameter.constant)
            if reference.calibrated and parameter.calibrations:
                otherwise = self._calibrated(otherwise, parameter.calibrations[-1][1], np.arange(len(self.packets)))
        return self.surroundings.last(reference, self.packets.times + delay, otherwise)

    def valid_raw(self, field: Field, sample: int = 0) -> Values:
        validity = field.parameter.validity
        found = self.raw(field, sample)
        return found.only(self.is_true(validity, (field, sample))) if validity else found

    def is_true(self, condition: Condition, beside: Sample | None = None) -> Mask:
        truth = self.truth(condition, beside)
        return np.asarray(truth.known & truth.data)

    def truth(self, condition: Condition, beside: Sample | None = None) -> Values:
        """True, false or unknown for each packet."""
        return self._once((condition, beside), lambda: self._truth(condition, beside))

    def _truth(self, condition: Condition, beside: Sample | None) -> Values:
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
            truth = self.truth(part, beside)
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

    def amount(self, bits: Bits) -> Values:
        total = Values.all(len(self.packets), bits.fixed)
        for term in bits.varying:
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
        return self._delimited(term)

    def _delimited(self, term: Delimited) -> Values:
        packets, start = self.packets, self.amount(term.start)
        found = Values.missing(len(packets), np.dtype(np.int64))
        room = (8 * packets.sizes - start.data) // 8 * 8
        for place in np.flatnonzero(start.known & (start.data >= 0) & (room > 0)).tolist():
            rest = raw.octets_at(packets.data, int(8 * packets.starts[place] + start.data[place]), int(room[place]))
            if span := raw.text_span(rest, term.encoding):
                ending = 0 if term.encoding.size_tag else len(term.encoding.terminator)
                found.data[place], found.known[place] = 8 * (span[1] + ending), True
        return found
