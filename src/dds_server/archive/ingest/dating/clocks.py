"""Reading the time codes of many packets at once."""

from dataclasses import dataclass

import numpy as np

from dds_server.config.timecode import OF_THE_DAY, PER_SECOND, TimeCode
from dds_server.formats.columns import Integers, Mask, Octets, unsigned
from dds_server.formats.times import DAY, SECOND
from dds_server.model.records import NO_CLOCK

_MAX_SECONDS = 1 << 40
_SECONDS_IN = {"seconds": 1, "days": 86400, "hour": 3600, "minute": 60, "second": 1}
_HIGHEST = {"hour": 23, "minute": 59, "second": 60}


@dataclass(frozen=True)
class OnBoardTimes:
    seconds: Integers
    ticks: Integers
    per_second: int | Integers
    """Ticks; for each time, if they are of several codes."""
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
    """`at` is where each code starts. A calendar time counts from 1970."""
    if code.code == "none":
        return OnBoardTimes.of_micros(np.full(len(at), NO_CLOCK))
    if code.unsynchronised_bit:
        first_width = code.fields[0][1] // 8 if code.fields else code.coarse if code.code == "cuc" else code.day
        present = present & (unsigned(data, at + (first_width - 1) * (code.byte_order == "little"), 1) < 0x80)
    return {"cuc": _cuc, "cds": _cds, "fields": _from_fields}[code.code](code, data, at, present)


def _number(code: TimeCode, data: Octets, at: Integers, octets: int) -> Integers:
    value = unsigned(data, at, octets)
    is_reversed = code.byte_order == "little" and octets > 1
    return (value.view(np.uint64).byteswap() >> np.uint64(64 - 8 * octets)).view(np.int64) if is_reversed else value


def _bit_field(code: TimeCode, data: Octets, at: Integers, first_bit: int, bits: int) -> Integers:
    """A 64-bit value with its top bit set comes out negative."""
    if code.byte_order == "little":
        return _number(code, data, at + first_bit // 8, bits // 8)
    if bits > 32:
        return _bit_field(code, data, at, first_bit, bits - 32) << 32 | _bit_field(
            code, data, at, first_bit + bits - 32, 32
        )
    octets = -(-(first_bit % 8 + bits) // 8)
    return unsigned(data, at + first_bit // 8, octets) >> (8 * octets - first_bit % 8 - bits) & (1 << bits) - 1


def _counted(code: TimeCode, coarse: Integers, fine: Integers, present: Mask) -> OnBoardTimes:
    """In units of the code's tick, and parts of one."""
    unit, parts = code.unit, code.parts
    valid = present & (coarse >= 0) & (coarse < min(_MAX_SECONDS // unit, (1 << 62) // unit.numerator))
    over_range = valid & (fine >= parts)
    if unit == 1:
        return OnBoardTimes(coarse * valid, fine, parts, valid, over_range)
    seconds, rest = np.divmod(coarse * valid * unit.numerator, unit.denominator)
    carried, ticks = np.divmod(rest * parts + fine * unit.numerator, parts * unit.denominator)
    return OnBoardTimes(seconds + carried, ticks, parts * unit.denominator, valid, over_range)


def _cuc(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    return _counted(
        code, _number(code, data, at, code.coarse), _number(code, data, at + code.coarse, code.fine), present
    )


def _cds(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    """A leap second reads as the last microsecond of its day."""
    millis = _number(code, data, at + code.day, 4)
    part = _number(code, data, at + code.day + 4, code.fine) // (SECOND if code.fine == 4 else 1)
    valid = present & (millis < DAY // 1000 + 1000)
    micros = _number(code, data, at, code.day) * DAY + np.minimum(millis * 1000 + part, DAY - 1)
    return OnBoardTimes(micros // SECOND, micros % SECOND, SECOND, valid, present & (~valid | (part >= 1000)))


def _from_fields(code: TimeCode, data: Octets, at: Integers, present: Mask) -> OnBoardTimes:
    values, first_bit = {}, 0
    for name, bits in code.fields:
        if name != "skip":
            values[name] = _bit_field(code, data, at, first_bit, bits)
        first_bit += bits
    nothing = np.zeros(len(at), np.int64)
    if values.keys() <= {"seconds", "fraction"}:
        return _counted(code, values.get("seconds", nothing), values.get("fraction", nothing), present)
    seconds, possible = _date(values) if code.is_calendar else (nothing, nothing == 0)
    has_day = code.is_calendar or "days" in values
    for name in _SECONDS_IN.keys() & values.keys():
        is_of_the_day = name in OF_THE_DAY and has_day
        possible &= (values[name] >= 0) & (values[name] <= (_HIGHEST[name] if is_of_the_day else _MAX_SECONDS))
        seconds = seconds + values[name] * possible * _SECONDS_IN[name]
    ticks, over_range = values.get("fraction", nothing), values.get("fraction", nothing) >= code.parts
    # The coarsest of these counts within the last field before it: milliseconds of a second, of a day, or of all time.
    seconds_above = min((_SECONDS_IN[name] for name in _SECONDS_IN.keys() & values.keys()), default=86400 * has_day)
    highest: dict[str, int] = {}
    for name, per_second in ((name, PER_SECOND[name]) for name in PER_SECOND if name in values):
        coarser = [PER_SECOND[other] for other in highest]
        highest[name] = per_second // coarser[-1] if coarser else per_second * seconds_above
        whole, part = np.divmod(values[name], per_second)
        possible &= (whole >= 0) & (whole < _MAX_SECONDS)
        over_range |= (values[name] >= highest[name]) & (highest[name] > 0)
        seconds, ticks = seconds + whole * possible, ticks + part * (code.parts // per_second)
    if code.is_calendar and "second" in values:  # a leap second reads as the last instant before it
        leap = values["second"] == _HIGHEST["second"]
        seconds, ticks = seconds - leap, np.where(leap, code.parts - 1, ticks)
    valid = present & possible & (seconds < _MAX_SECONDS)
    return OnBoardTimes(seconds * valid, ticks, code.parts, valid, present & (~possible | over_range))


def _date(values: dict[str, Integers]) -> tuple[Integers, Mask]:
    """Seconds from 1970 to the start of each day, and which days exist."""
    year, day = values["year"], values["day" if "day" in values else "day_of_year"]
    month = values.get("month", np.ones(len(year), np.int64))
    exists = (year >= 1970) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    first_month = np.where(exists, (year - 1970) * 12 + month - 1, 0)
    start, end = (
        months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for months in (first_month, first_month + (1 if "month" in values else 12))
    )
    exists &= day <= end - start
    return (start + (day - 1) * exists) * 86400, exists
