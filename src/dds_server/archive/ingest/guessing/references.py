"""When a sample is thought to be from: by the user's word, its own records, its file's name or its file's date."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dds_server.errors import FormatError
from dds_server.formats.times import DAY, HOUR, SECOND, parse_time

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>199\d|20[0-5]\d)"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})"
_TIME_OF_DAY = r"(?:[-_. t]{0,2}(?P<hour>[01]\d|2[0-3])[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:m]?(?P<second>[0-5]\d))?)?"
_SPELLINGS = [
    re.compile(rf"(?<!\d){date}{_TIME_OF_DAY}(?!\d)", re.ASCII)
    for date in (
        rf"{_YEAR}(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)",
        rf"{_YEAR}[-_.]?(?:doy|d)?(?P<day>\d\d\d)",
        rf"{_YEAR}[-_.]?{_MONTH_NAME}[-_.]?(?P<day>\d\d)",
        rf"(?P<day>\d\d?)[-_.]?{_MONTH_NAME}[-_.]?{_YEAR}",
    )
]
_BY_A_PERSON = 6 * HOUR
"""People name a pass by its start or its end, and sometimes in local time."""


@dataclass(frozen=True)
class Reference:
    """When the data is thought to be from."""

    time: int
    is_stated: bool
    """Whether the user, the file's records or its name gave it. Else it is the file's date, perhaps years later."""
    source: str
    length: int = 0
    """A date with no time of day stands for the whole day."""
    slack: int = HOUR
    """How far off it may be, and still tell noon from midnight."""
    fallback: "Reference | None" = None
    """The file's date, behind a date in its name. That may be the date of a later processing, or no date at all."""

    def distance(self, first: int, last: int) -> int:
        """Return how far it is from a span of time, which is 0 if the two meet."""
        return max(self.time - last, first - self.time - self.length, 0)


def stated_by_user(time: int, is_whole_day: bool) -> Reference:
    """Make the reference for the time that --around gives."""
    length = DAY if is_whole_day else 0
    return Reference(time, True, "--around", length, _BY_A_PERSON)


def reference_of(paths: list[Path], recorded: int | None) -> Reference:
    """Return the best reference that the files give. `recorded` is a time from their own records."""
    if recorded is not None:
        return Reference(recorded, True, "the times in the file's own records")
    seconds = paths[0].stat().st_mtime_ns // 1_000_000_000
    modified = Reference(seconds * SECOND, False, "the file's date")
    for path in paths:
        if named := date_in_name(path.name):
            time, length = named
            return Reference(time, True, "the date in the file's name", length, _BY_A_PERSON, modified)
    return modified


def date_in_name(name: str) -> tuple[int, int] | None:
    """Find the first date in a file's name, and its length: a day, or 0 if it has a time of day.

    >>> date_in_name("pass_2014-316.bin") == (parse_time("2014-11-12"), DAY)
    True
    >>> date_in_name("tm20141112T083500Z.dat") == (parse_time("2014-11-12T08:35"), 0)
    True
    """
    matches = [match for spelling in _SPELLINGS for match in spelling.finditer(name.lower())]
    for match in sorted(matches, key=lambda match: match.start()):
        with suppress(FormatError):  # digits that are no date
            return _time_of(match.groupdict())
    return None


def _time_of(parts: dict[str, str | None]) -> tuple[int, int]:
    month = parts.get("month")
    if month in _MONTHS:
        month = str(_MONTHS.index(month) + 1)
    date = "-".join(filter(None, (parts["year"], month, parts["day"])))
    if parts["hour"] is None:
        return parse_time(date), DAY
    return parse_time(f"{date}T{parts['hour']}:{parts['minute']}:{parts['second'] or '00'}"), 0
