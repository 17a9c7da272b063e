"""Reading the time codes of many packets at once."""

from dataclasses import dataclass

import numpy as np

from dds_server.config.timecode import OF_THE_DAY, PER_SECOND, TimeCode
from dds_server.formats.columns import Integers, Mask, Octets, unsigned
from dds_server.formats.times import DAY, SECOND
from dds_server.model.records import NO_CLOCK

_MAX_SECONDS = 1 << 40
_A_DAY = DAY // SECOND
_SECONDS_IN = {"seconds": 1, "days": _A_DAY, "hour": 3600, "minute": 60, "second": 1}
_HIGHEST = {"hour": 23, "minute": 59, "second": 60}
_UNSYNCHRONISED = 0x80
"""The top bit of a code's first field."""


@dataclass(frozen=True)
class OnBoardTimes:
    """What the clocks of some packets read, in whole seconds and ticks."""

    seconds: Integers
    ticks: Integers
    per_second: int | Integers
    """How many ticks make a second. Each time has its own, if they are of several codes."""
    valid: Mask
    over_range: Mask | None = None
    """Those with a part above its own range. A fraction is carried into the seconds; a date like that is no time."""

    @property
    def micros(self) -> Integers:
        return np.where(self.valid, self.seconds * SECOND + self.ticks * SECOND // self.per_second, NO_CLOCK)

    @classmethod
    def of_micros(cls, micros: Integers, over_range: Mask | None = None) -> "OnBoardTimes":
        return cls(micros // SECOND, micros % SECOND, SECOND, micros != NO_CLOCK, over_range)


def read_times(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    """Read a time code at each of the places `at`, where it is `present`. A calendar time counts from 1970."""
    if code.code == "none":
        return OnBoardTimes.of_micros(np.full(len(at), NO_CLOCK))
    if code.unsynchronised_bit:
        top_octets = unsigned(data, at + _place_of_top_octet(code), 1)
        present = present & (top_octets < _UNSYNCHRONISED)
    read = {"cuc": _cuc, "cds": _cds, "fields": _from_fields}[code.code]
    return read(code, data, at, present)


def _place_of_top_octet(code: TimeCode) -> int:
    """Return where, within a code, the most significant octet of its first field is."""
    if code.byte_order != "little":
        return 0
    if code.fields:
        _, bits = code.fields[0]
        return bits // 8 - 1
    if code.code == "cuc":
        return code.coarse - 1
    return code.day - 1


def _number(code: TimeCode, data: Octets, at: Integers, octets: int) -> Integers:
    """Read an unsigned number in the code's byte order."""
    value = unsigned(data, at, octets)
    if code.byte_order == "little" and octets > 1:
        swapped = value.view(np.uint64).byteswap()
        return (swapped >> np.uint64(64 - 8 * octets)).view(np.int64)
    return value


def _bit_field(code: TimeCode, data: Octets, at: Integers, first_bit: int, bits: int) -> Integers:
    """Read a field by its bits. A 64-bit value with its top bit set comes out negative."""
    if code.byte_order == "little":
        return _number(code, data, at + first_bit // 8, bits // 8)
    if bits > 32:
        upper = _bit_field(code, data, at, first_bit, bits - 32)
        lower = _bit_field(code, data, at, first_bit + bits - 32, 32)
        return (upper << 32) | lower
    end_bit = first_bit % 8 + bits
    octets = (end_bit + 7) // 8
    value = unsigned(data, at + first_bit // 8, octets) >> (8 * octets - end_bit)
    return value & ((1 << bits) - 1)


def _counted(code: TimeCode, coarse: Integers, fine: Integers, present: Mask) -> OnBoardTimes:
    """Make times of a count of the code's unit (`coarse`) and a count of parts of that unit (`fine`)."""
    unit = code.unit
    parts = code.parts
    valid = present & (coarse >= 0) & (coarse < min(_MAX_SECONDS // unit, (1 << 62) // unit.numerator))
    over_range = valid & (fine >= parts)
    if unit == 1:
        return OnBoardTimes(coarse * valid, fine, parts, valid, over_range)
    seconds, rest = np.divmod(coarse * valid * unit.numerator, unit.denominator)
    carried, ticks = np.divmod(rest * parts + fine * unit.numerator, parts * unit.denominator)
    return OnBoardTimes(seconds + carried, ticks, parts * unit.denominator, valid, over_range)


def _cuc(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    coarse = _number(code, data, at, code.coarse)
    fine = _number(code, data, at + code.coarse, code.fine)
    return _counted(code, coarse, fine, present)


def _cds(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    """Read a day segmented code. A leap second reads as the last microsecond of its day."""
    millis = _number(code, data, at + code.day, 4)
    part = _number(code, data, at + code.day + 4, code.fine)
    if code.fine == 4:  # picoseconds, where two octets are microseconds
        part = part // 1_000_000
    valid = present & (millis < DAY // 1000 + 1000)
    micros = _number(code, data, at, code.day) * DAY + np.minimum(millis * 1000 + part, DAY - 1)
    over_range = present & (~valid | (part >= 1000))
    return OnBoardTimes(micros // SECOND, micros % SECOND, SECOND, valid, over_range)


def _from_fields(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    """Read a code that the profile spells out as named bit fields."""
    values = _field_values(code, data, at)
    nothing = np.zeros(len(at), np.int64)
    ticks = values.get("fraction", nothing)
    if values.keys() <= {"seconds", "fraction"}:
        return _counted(code, values.get("seconds", nothing), ticks, present)
    has_day = code.is_calendar or "days" in values
    seconds, possible = _whole_seconds(code, values, has_day, len(at))
    over_range = ticks >= code.parts
    for name, limit in _limits_of_decimals(values, has_day).items():
        per_second = PER_SECOND[name]
        whole, part = np.divmod(values[name], per_second)
        possible &= (whole >= 0) & (whole < _MAX_SECONDS)
        if limit > 0:
            over_range |= values[name] >= limit
        seconds = seconds + whole * possible
        ticks = ticks + part * (code.parts // per_second)
    if code.is_calendar and "second" in values:  # a leap second reads as the last instant before it
        leap = values["second"] == _HIGHEST["second"]
        seconds = seconds - leap
        ticks = np.where(leap, code.parts - 1, ticks)
    valid = present & possible & (seconds < _MAX_SECONDS)
    return OnBoardTimes(seconds * valid, ticks, code.parts, valid, present & (~possible | over_range))


def _field_values(code: TimeCode, data: Octets, at: Integers) -> dict[str, Integers]:
    values = {}
    first_bit = 0
    for name, bits in code.fields:
        if name != "skip":
            values[name] = _bit_field(code, data, at, first_bit, bits)
        first_bit += bits
    return values


def _whole_seconds(code: TimeCode, values: dict[str, Integers], has_day: bool, count: int) -> tuple[Integers, Mask]:
    """Add up the date and the fields of a second or more. Return the sums, and which of them are possible times."""
    if code.is_calendar:
        seconds, possible = _date(values)
    else:
        seconds = np.zeros(count, np.int64)
        possible = np.ones(count, bool)
    for name in _SECONDS_IN.keys() & values.keys():
        is_of_the_day = name in OF_THE_DAY and has_day
        highest = _HIGHEST[name] if is_of_the_day else _MAX_SECONDS
        possible &= (values[name] >= 0) & (values[name] <= highest)
        seconds = seconds + values[name] * possible * _SECONDS_IN[name]
    return seconds, possible


def _limits_of_decimals(values: dict[str, Integers], has_day: bool) -> dict[str, int]:
    """Map each field of milli-, micro- or nanoseconds to the value that it stays below, or to 0 if it has no limit.

    The coarsest of these counts within the last field before it: milliseconds of a second, of a day, or of all time.
    Each of the others counts within the one before.
    """
    units_above = [_SECONDS_IN[name] for name in _SECONDS_IN if name in values]
    seconds_above = min(units_above, default=_A_DAY if has_day else 0)
    limits = {}
    coarser = None
    for name, per_second in PER_SECOND.items():
        if name in values:
            limits[name] = per_second // coarser if coarser else per_second * seconds_above
            coarser = per_second
    return limits


def _date(values: dict[str, Integers]) -> tuple[Integers, Mask]:
    """Return the seconds from 1970 to the start of each day, and which days exist."""
    year = values["year"]
    day = values["day"] if "day" in values else values["day_of_year"]
    month = values.get("month", np.ones(len(year), np.int64))
    exists = (year >= 1970) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    first_month = np.where(exists, (year - 1970) * 12 + month - 1, 0)
    months_long = 1 if "month" in values else 12
    start = _days_before(first_month)
    end = _days_before(first_month + months_long)
    exists &= day <= end - start
    return (start + (day - 1) * exists) * _A_DAY, exists


def _days_before(months: Integers) -> Integers:
    """Return the days from 1970 to the start of each month, which is counted from 1970 too."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
