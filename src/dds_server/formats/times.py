"""Times and spans as text. Inside, both are integer microseconds; times count from 1970 in UTC."""

import calendar
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

from dds_server.errors import FormatError
from dds_server.formats.text import quote

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EARLIEST = -(1 << 62)
LATEST = 1 << 62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CALENDAR = range(-719162 * DAY, 2932897 * DAY)  # the years 1 to 9999
_TIME = re.compile(
    r"""(?P<year>\d{4})
    (?: (?P<sep>[-/.]) (?P<month>\d\d?) (?P=sep) (?P<day>\d\d?) | (?P<m>\d\d)(?P<d>\d\d) | [-./](?P<ordinal>\d{3}) )
    (?: (?:T|\s+|[._]) (?P<hour>\d\d?)
        (?: [:.]? (?P<minute>\d\d) (?: [:.]? (?P<second>\d\d) (?:[.,](?P<part>\d+))? )? )? )?
    \s* (?: Z | UTC | GMT | (?P<sign>[+-]) (?P<zone_hour>[01]\d) (?::?(?P<zone_minute>[0-5]\d))? )?""",
    re.VERBOSE | re.ASCII,
)
_DURATION = re.compile(
    r"([-+]?)P(?=.)(?:(\d{1,4})Y)?(?:(\d{1,6})M)?(?:(\d{1,7})D)?"
    r"(?:T(?=.)(?:(\d{1,8})H)?(?:(\d{1,10})M)?(?:(\d{1,12}(?:\.\d{1,20})?)S)?)?",
    re.ASCII,
)
_UNITS = {"ms": 1000, "s": SECOND, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_WORDS = {"second": SECOND, "minute": MINUTE, "hour": HOUR, "day": DAY, "week": 7 * DAY, "month": 31 * DAY}
_LONG_UNITS = {
    word + plural: span
    for word, span in (_WORDS | {"mo": 31 * DAY, "year": 366 * DAY, "yr": 366 * DAY}).items()
    for plural in ("", "s")
} | {"y": 366 * DAY}


def from_datetime(moment: datetime) -> int:
    """Convert a datetime to a time. One with no zone is taken as UTC."""
    if not moment.tzinfo:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(time: int) -> datetime:
    """Convert a time to a datetime in UTC. One outside the years 1 to 9999 becomes the nearest within them."""
    return _EPOCH + timedelta(microseconds=min(max(time, _CALENDAR.start), _CALENDAR.stop - 1))


def parse_time(text: str) -> int:
    """Read a time. All times in text are read here. A leap second reads as the last microsecond of its minute.

    >>> {parse_time(t) for t in ("2014-11-12T08:35:00Z", "2014-316 08:35", "2014-11-12t09:35:00+01:00")}
    {1415781300000000}
    """
    word = " ".join(text.upper().split())
    match = _TIME.fullmatch(word) if len(word) < 80 else None
    if not match:
        ambiguous = re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", word)
        fault = "is ambiguous: day and month could be either way round" if ambiguous else "is not a time"
        raise FormatError(f"{quote(text)} {fault}; write it year first, as 2014-11-12T08:35:00Z")
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    part = int((match["part"] or "").ljust(6, "0")[:6])
    try:
        day = _date(match)
    except ValueError as error:
        raise FormatError(f"{quote(text)} is not a date: {error}") from None
    zone = int(match["zone_hour"] or 0) * HOUR + int(match["zone_minute"] or 0) * MINUTE
    time = (day - _EPOCH.date()).days * DAY + hour * HOUR + minute * MINUTE
    time += zone if match["sign"] == "-" else -zone
    if second == 60 and (time + MINUTE) % DAY == 0:
        second = 59
        part = SECOND - 1
    is_end_of_day = (hour, minute, second, part) == (24, 0, 0, 0)
    if minute > 59 or second > 59 or (hour > 23 and not is_end_of_day):
        raise FormatError(f"{quote(text)} is not a time of day")
    return time + second * SECOND + part


def _date(match: re.Match[str]) -> date:
    year = int(match["year"])
    if not match["ordinal"]:
        return date(year, int(match["month"] or match["m"]), int(match["day"] or match["d"]))
    if not 1 <= int(match["ordinal"]) <= 365 + calendar.isleap(year):
        raise ValueError("the year has no such day")
    return date(year, 1, 1) + timedelta(days=int(match["ordinal"]) - 1)


def format_time(time: int) -> str:
    """Write a time in CCSDS 301.0-B ASCII time code A, with microseconds where there are any.

    >>> format_time(1415781300000000), format_time(1500)
    ('2014-11-12T08:35:00Z', '1970-01-01T00:00:00.001500Z')
    """
    return to_datetime(time).isoformat().replace("+00:00", "Z")


def moment(time: int | None) -> str | None:
    """Write a time for a report, where there may be none."""
    return None if time is None else format_time(time)


def format_seconds(time: int) -> str:
    """Write a time, rounded down to the second."""
    return format_time(time - time % SECOND)


def format_compact(time: int) -> str:
    """Write a time to the second with no punctuation, as in a file's name."""
    return f"{to_datetime(time):%Y%m%dT%H%M%S}"


def _span(text: str, units: Mapping[str, int], examples: str) -> int:
    """Read a span as a sum of numbers with these units. `examples` are for the message if it is none."""
    word = "".join(text.lower().split())
    any_unit = "|".join(sorted(units, key=len, reverse=True))
    term = rf"([0-9]{{1,9}}(?:\.[0-9]{{1,9}})?)({any_unit})"
    if word != "0" and not re.fullmatch(rf"[-+]?(?:{term}){{1,6}}", word):
        raise FormatError(f"{quote(text)} is not a span; write it as {examples}")
    span = int(sum(Fraction(number) * units[unit] for number, unit in re.findall(term, word)))
    if span > 366_000 * DAY:
        raise FormatError(f"{quote(text)} is longer than a thousand years")
    return -span if word.startswith("-") else span


def parse_span(text: str) -> int:
    """Read a span in units from milliseconds to weeks.

    >>> parse_span("90s"), parse_span("-1h 30m")
    (90000000, -5400000000)
    """
    return _span(text, _UNITS, '"90s", "120m", "24h" or "10d"')


def parse_retention(text: str) -> int:
    """Read a span that may have months and years. Those count at their longest, so that nothing goes too soon.

    >>> parse_retention("6 months") // DAY, parse_retention("1y") // DAY, parse_retention("90 days") // DAY
    (186, 366, 90)
    """
    if re.search(r"[0-9.]\s*M(?![A-Za-z])", text):
        raise FormatError(f'in {quote(text)}, M could be months or minutes; write "6 months" or "30min"')
    return _span(text, _UNITS | _LONG_UNITS, '"90d", "6 months" or "1y"')


def format_span(span: int) -> str:
    """Write a span in the greatest unit of which it is a whole number, or else in seconds."""
    unit = next((name for name in "dhms" if span % _UNITS[name] == 0), "s")
    return f"{span / _UNITS[unit]:g}{unit}"


def as_duration(text: str) -> str | None:
    """Return text that is meant as an xsd:duration in capitals, or None for a time or a span. It is not checked.

    >>> as_duration("-pt1h"), as_duration("2014-11-12"), as_duration("-1h")
    ('-PT1H', None, None)
    """
    word = text.strip().upper()
    return word if word.lstrip("-").startswith("P") else None


def add_duration(time: int, duration: str) -> int:
    """Add an xsd:duration: months by the calendar, then the rest (XML Schema part 2, appendix E).

    >>> format_time(add_duration(parse_time("2000-03-31"), "-P1MT1H"))
    '2000-02-28T23:00:00Z'
    """
    match = _DURATION.fullmatch(duration)
    if not match:
        raise FormatError(f"{quote(duration)} is not a duration; an hour ago is -PT1H, a day ago -P1D")
    sign = -1 if match[1] == "-" else 1
    years, months, days, hours, minutes = (int(part or 0) for part in match.groups()[1:6])
    moment = to_datetime(time)
    months_since_year_0 = moment.year * 12 + moment.month - 1 + sign * (years * 12 + months)
    year = min(max(months_since_year_0 // 12, 1), 9999)
    month = months_since_year_0 % 12 + 1
    _, days_in_month = calendar.monthrange(year, month)
    moment = moment.replace(year, month, min(moment.day, days_in_month))
    rest = days * DAY + hours * HOUR + minutes * MINUTE + int(Fraction(match[7] or 0) * SECOND)
    return from_datetime(moment) + sign * rest
