"""The five time fields of a crontab line (IEEE 1003.1), with the usual names, steps and shorthands."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.text import quote

LAST_DAY = 0
"""Stands among the days for the last of each month."""

_WEEKDAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MOST_DAYS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_ITEM = re.compile(r"(?:\*|(?P<first>\w{1,9})(?:-(?P<last>\w{1,9}))?)(?:/(?P<step>\d{1,9}))?", re.ASCII)


class _Field(NamedTuple):
    title: str
    lowest: int
    highest: int
    names: tuple[str, ...] = ()
    """The names of its values, from the lowest on."""

    def fault(self, cause: str) -> FormatError:
        return FormatError(f"the {self.title} field: {cause}")


_MINUTE = _Field("minute", 0, 59)
_HOUR = _Field("hour", 0, 23)
_DAY = _Field("day-of-month", 1, 31)
_MONTH = _Field("month", 1, 12, _MONTHS)
_WEEKDAY = _Field("weekday", 0, 7, _WEEKDAYS)


@dataclass(frozen=True)
class Crontab:
    """The values of each field, in order."""

    minutes: tuple[int, ...]
    hours: tuple[int, ...]
    days: tuple[int, ...]
    months: tuple[int, ...]
    weekdays: tuple[int, ...]
    """0 is Sunday."""
    takes_either_day: bool
    """Whether a day need only be among the days or the weekdays. That is so if neither field starts with a star."""


def parse_crontab(text: str) -> Crontab:
    """Read an expression. A fault names its field.

    >>> weekly = parse_crontab("0 6 * * mon,7")
    >>> weekly.hours, weekly.weekdays
    ((6,), (0, 1))
    """
    plain = re.sub(r"\s*,\s*", ",", text.strip().lower())
    fields = _SHORTHANDS.get(plain, plain).split()
    if len(fields) != 5:
        raise FormatError(
            f'{quote(text)} is not five fields: minute, hour, day of the month, month and weekday, as in "0 6 * * mon"'
        )
    minutes, hours, days, months, weekdays = fields
    crontab = Crontab(
        minutes=_values(minutes, _MINUTE),
        hours=_values(hours, _HOUR),
        days=_values(days, _DAY),
        months=_values(months, _MONTH),
        weekdays=tuple(sorted({weekday % 7 for weekday in _values(weekdays, _WEEKDAY)})),
        takes_either_day=not days.startswith("*") and not weekdays.startswith("*"),
    )
    most_days = max(_MOST_DAYS[month - 1] for month in crontab.months)
    if crontab.days[0] > most_days:
        raise _DAY.fault(f"none of the months has {crontab.days[0]} days")
    return crontab


def _values(text: str, field: _Field) -> tuple[int, ...]:
    return tuple(sorted({value for item in text.split(",") for value in _item(item, field)}))


def _item(item: str, field: _Field) -> range:
    """Return the values that one member of a list stands for."""
    if field is _DAY and item in ("l", "last"):
        return range(LAST_DAY, LAST_DAY + 1)
    match = _ITEM.fullmatch(item)
    if not match:
        raise field.fault(f"{quote(item)} is no value, range or step, such as 5, 1-5 or */2")
    first = _value(match["first"], field) if match["first"] else field.lowest
    if match["last"]:
        last = _value(match["last"], field)
    elif match["first"] and not match["step"]:
        last = first
    else:
        last = field.highest
    if field is _WEEKDAY and last == 0 and first > 0:  # as in fri-sun
        last = 7
    if first > last:
        raise field.fault(f"{quote(item)} runs backwards; write it as two ranges")
    step = int(match["step"] or 1)
    count = field.highest - field.lowest + 1
    if not 1 <= step <= count:
        raise field.fault(f"the step of {quote(item)} is not from 1 to {count}")
    return range(first, last + 1, step)


def _value(word: str, field: _Field) -> int:
    """Read a number, or a name of which at least three letters are given."""
    if word.isdecimal() and field.lowest <= int(word) <= field.highest:
        return int(word)
    for value, name in enumerate(field.names, field.lowest):
        if len(word) >= 3 and name.startswith(word):
            return value
    fault = f"{quote(word)} is not from {field.lowest} to {field.highest}"
    if field.names:
        fault += f", or from {field.names[0][:3]} to {field.names[-1][:3]}"
    raise field.fault(fault)
