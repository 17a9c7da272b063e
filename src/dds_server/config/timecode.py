"""The part of a mission profile that says how a packet holds its time. docs/profile-keys.md describes each key."""

from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dds_server.config.values import Integer, Lower, Position, Positive, Table, Time, as_list
from dds_server.formats.text import parse_integer, quote, suggest

COUNTED = ("seconds", "days")
DATE = ("year", "month", "day", "day_of_year")
OF_THE_DAY = ("hour", "minute", "second")
PER_SECOND = {"millisecond": 10**3, "microsecond": 10**6, "nanosecond": 10**9}
_NAMES = ("skip", *COUNTED, *DATE, *OF_THE_DAY, *PER_SECOND, "fraction")
_MOST_BITS = dict.fromkeys(_NAMES, 64) | {"skip": 4096, "fraction": 32}
_FINEST = 1 << 42
"""Parts of a second. A million times as many still fit 63 bits."""


def _fields(value: Any) -> list[tuple[str, int]]:
    """Read a list such as ["seconds:32", "fraction:16"]."""
    found = []
    for text in as_list(value):
        name, colon, bits = (part.strip() for part in text.lower().partition(":"))
        if name not in _NAMES:
            raise ValueError(f"{quote(name)} is none of {', '.join(_NAMES)}{suggest(name, list(_NAMES))}")
        if not colon or not 1 <= parse_integer(bits) <= _MOST_BITS[name]:
            raise ValueError(f'{quote(text)} needs a width of 1 to 64 bits (a fraction 32), as in "seconds:32"')
        found.append((name, parse_integer(bits)))
    return found


def _tick(value: Any) -> str:
    """Read a number of seconds, and write it as an exact fraction."""
    text = str(value)
    has_long_exponent = "e" in text[:-4]  # Fraction would work out all its digits
    tick = Fraction(0)
    if len(text) < 30 and not has_long_exponent:
        with suppress(ValueError, ZeroDivisionError):
            tick = Fraction(text.replace(" ", ""))
    if not 0 < tick <= 86400:
        raise ValueError('must be the seconds in one unit, such as 0.1 or "1/256"')
    return str(tick)


class TimeCode(Table):
    """Where a packet holds its time, and in what code."""

    code: Annotated[Literal["cuc", "cds", "fields", "none"], Lower] = "none"
    offset: Position = 6
    coarse: Annotated[Integer, Field(ge=1, le=7)] = 4
    fine: Annotated[Integer, Field(ge=0, le=4)] = 2
    """Octets of a CUC's fraction, or of a CDS's part of a millisecond."""
    fine_per_second: Annotated[Positive, Field(le=1 << 32)] | None = None
    day: Annotated[Integer, Field(ge=2, le=3)] = 2
    fields: Annotated[tuple[tuple[str, int], ...], BeforeValidator(_fields)] = ()
    """Each one's name and width in bits."""
    tick: Annotated[str, BeforeValidator(_tick)] = "1"
    byte_order: Annotated[Literal["big", "little"], Lower] = "big"
    epoch: Time | None = None
    scale: Annotated[Literal["utc", "tai", "gps"], Lower] = "utc"
    unsynchronised_bit: bool = False
    ignore_flag: bool = False
    assumed: Annotated[bool, Field(exclude=True)] = False
    """A guess wrote it, and nobody has confirmed it. It changes no time, so it is in no dump and no fingerprint."""

    @model_validator(mode="after")
    def _is_a_whole_code(self) -> Self:
        if self.code == "cds" and self.fine not in (0, 2, 4):
            raise ValueError("fine is 0, 2 (microseconds) or 4 (picoseconds) in a CDS time")
        if (self.code == "fields") != bool(self.fields):
            raise ValueError('code = "fields" and a list of fields go together')
        if self.tick != "1" and self.code != "cuc" and "seconds" not in self.widths:
            raise ValueError("tick is the unit of a CUC's coarse part or of a field `seconds`, and there is neither")
        if self.fields:
            self._check_fields()
        if self.parts * max(self.unit.numerator, self.unit.denominator) > _FINEST:
            raise ValueError("tick and the fraction together are finer than can be counted; leave out the fraction")
        return self

    def _check_fields(self) -> None:
        names = [name for name, _ in self.fields if name != "skip"]
        date = set(names) & set(DATE)
        if len(set(names)) < len(names) or not names:
            raise ValueError("fields must name each part of the time once")
        if date and date not in ({"year", "day_of_year"}, {"year", "month", "day"}):
            raise ValueError("a date is year and day_of_year, or year, month and day")
        if date and (set(names) & set(COUNTED) or self.epoch is not None):
            raise ValueError("a date needs no epoch, and no seconds or days since one; `second` is that of the minute")
        if "fraction" in names and set(names) & set(PER_SECOND):
            raise ValueError("fraction cannot stand beside millisecond, microsecond or nanosecond")
        if self.tick != "1" and set(names) - {"seconds", "fraction"}:
            raise ValueError("with a tick, the fields can only be seconds and fraction")
        if self.byte_order == "little" and any(bits % 8 for _, bits in self.fields):
            raise ValueError("little-endian fields must be whole octets")

    @cached_property
    def widths(self) -> dict[str, int]:
        """The bits of each field, by its name."""
        return {name: bits for name, bits in self.fields if name != "skip"}

    @property
    def unit(self) -> Fraction:
        """The seconds in one coarse unit."""
        return Fraction(self.tick)

    @property
    def parts(self) -> int:
        """How many of its finest unit make a coarse one."""
        if self.code == "cuc" or "fraction" in self.widths:
            return self.fine_per_second or 1 << self.widths.get("fraction", 8 * self.fine)
        return max((PER_SECOND.get(name, 1) for name in self.widths), default=10**6)

    @property
    def is_calendar(self) -> bool:
        return "year" in self.widths

    @property
    def end(self) -> int:
        """The offset of the first octet after the time."""
        if self.code == "fields":
            total_bits = sum(bits for _, bits in self.fields)
            return self.offset + (total_bits + 7) // 8
        if self.code == "cuc":
            return self.offset + self.coarse + self.fine
        return self.offset + self.day + 4 + self.fine  # a CDS has four octets for the millisecond of the day
