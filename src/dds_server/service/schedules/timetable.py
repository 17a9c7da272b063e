"""A schedule's nominal times, as APScheduler's triggers give them.

The library's scheduler is not used. It would list every missed tick after a clock has stepped ahead, and sleep through
a step back.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import overload
from zoneinfo import ZoneInfo

from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from dds_server.formats.crontab import LAST_DAY, Crontab, parse_crontab
from dds_server.formats.times import DAY, LATEST, SECOND, from_datetime, to_datetime

_LONGEST_PAUSE = 41 * 366 * DAY
"""Between two times of any crontab. A 29 February may have to wait forty years for its weekday."""


class Timetable(ABC):
    """The nominal times of a schedule that goes by the clock."""

    @property
    @abstractmethod
    def key(self) -> str:
        """The text for these times in the table of progress. A schedule whose key changes goes on from that moment."""

    @abstractmethod
    def between(self, after: int, until: int) -> Sequence[int]:
        """Return the nominal times that are later than `after`, and not later than `until`."""

    @abstractmethod
    def after(self, time: int) -> int:
        """Return the first nominal time that is later; LATEST if the calendar ends before it."""

    @abstractmethod
    def before(self, nominal: int) -> int:
        """Return the nominal time before this one, even if that is before the schedule's start."""


def next_after(first: int, every: int, time: int) -> int:
    """Return the first of `first`, `first + every` and so on that is later than `time`."""
    try:
        trigger = IntervalTrigger(seconds=every / SECOND, start_date=to_datetime(first), timezone=UTC)
        found = from_datetime(trigger.get_next_fire_time(None, to_datetime(time)))
    except (OverflowError, ValueError):  # past the year 9999
        return LATEST
    # The library counts in floats, which can be out by a microsecond, and it gives `time` itself if that is nominal.
    exact = first + (found - first + every // 2) // every * every
    if exact <= time:
        return exact + every
    if exact - every > time and exact > first:
        return exact - every
    return exact


@dataclass(frozen=True)
class Interval(Timetable):
    """The times `first`, `first + every` and so on."""

    first: int
    every: int

    @property
    def key(self) -> str:
        return str((self.first, self.every))

    def between(self, after: int, until: int) -> range:
        return range(self.after(after), until + 1, self.every)

    def after(self, time: int) -> int:
        return next_after(self.first, self.every, time)

    def before(self, nominal: int) -> int:
        return nominal - self.every


class Calendar(Timetable):
    """The times at which the clocks of a zone show what a crontab says.

    A time that the clocks skip is taken as the moment of the skip. One that they repeat counts once, the first time;
    but an expression for every hour goes on through the repeated one.

    The triggers are asked about a clock's face, as if it showed UTC. In a zone of their own they add 24 hours to reach
    the next day, and so miss the first hour after a short one.
    """

    def __init__(self, crontab: Crontab, zone: ZoneInfo, start: int) -> None:
        self._crontab = crontab
        self._zone = zone
        self._start = start
        self._days = _trigger_of_days(crontab)

    @property
    def key(self) -> str:
        return str((self._start, self._zone.key, *astuple(self._crontab)))

    def between(self, after: int, until: int) -> Sequence[int]:
        return _Times(list(self._by_day(max(after, self._start - 1), until)))

    def after(self, time: int) -> int:
        time = max(time, self._start - 1)
        day = next(self._by_day(time, time + _LONGEST_PAUSE), None)
        if day is None:
            return LATEST
        return day.base + day.offsets[0]

    def before(self, nominal: int) -> int:
        span = DAY
        while span < 2 * _LONGEST_PAUSE:
            if earlier := _Times(list(self._by_day(nominal - span, nominal - 1))):
                return earlier[-1]
            span *= 2
        return 0  # the library's calendar begins in 1970

    @cached_property
    def _times_of_day(self) -> list[int]:
        trigger = CronTrigger(hour=_listed(self._crontab.hours), minute=_listed(self._crontab.minutes), timezone=UTC)
        return list(_fire_times(trigger, 0, DAY - 1))

    def _by_day(self, after: int, until: int) -> Iterator["_Day"]:
        """Give the days that have times in this span, with only those."""
        for midnight in _fire_times(self._days, after - 2 * DAY, until + DAY):
            day = self._day(midnight).within(after, until)
            if day.offsets:
                yield day
                after = day.base + day.offsets[-1]  # a skip up to midnight gives the next day's first time too

    def _day(self, midnight: int) -> "_Day":
        """Work out the times of one day. Where the zone's offset changes in it, each is worked out by itself."""
        ahead = {self._ahead(face, fold) for face in (midnight, midnight + DAY) for fold in (0, 1)}
        if len(ahead) == 1:
            return _Day(midnight - ahead.pop(), self._times_of_day)
        return _Day(0, sorted({moment for time in self._times_of_day for moment in self._moments(midnight + time)}))

    def _ahead(self, face: int, fold: int) -> int:
        """Return how far the zone is ahead of UTC at this face: before a change there (fold 0), or after it (1)."""
        return _microseconds(to_datetime(face).replace(tzinfo=self._zone, fold=fold).utcoffset())

    def _moments(self, face: int) -> list[int]:
        """List the moments at which the clocks count as showing this face."""
        by_old = face - self._ahead(face, 0)
        by_new = face - self._ahead(face, 1)
        if by_new < by_old:  # they skip it
            seconds = range(by_new, by_old + 1, SECOND)
            return [seconds[bisect_right(seconds, face, key=self._face)]]
        is_hourly = len(self._crontab.hours) == 24
        return [by_old, by_new] if is_hourly else [by_old]

    def _face(self, moment: int) -> int:
        """Return what the zone's clocks show at a moment."""
        return moment + _microseconds(to_datetime(moment).astimezone(self._zone).utcoffset())


@lru_cache(maxsize=1024)
def calendar(expression: str, zone: str, start: int = 0) -> Calendar:
    return Calendar(parse_crontab(expression), ZoneInfo(zone), start)


def _trigger_of_days(crontab: Crontab) -> BaseTrigger:
    """Make a trigger for each midnight that opens a day of the crontab. The library counts weekdays from Monday."""
    days = ",".join("last" if day == LAST_DAY else str(day) for day in crontab.days)
    weekdays = _listed([(weekday - 1) % 7 for weekday in crontab.weekdays])
    common = {"month": _listed(crontab.months), "hour": 0, "timezone": UTC}
    if crontab.takes_either_day:
        return OrTrigger([CronTrigger(day=days, **common), CronTrigger(day_of_week=weekdays, **common)])
    return CronTrigger(day=days, day_of_week=weekdays, **common)


def _listed(values: Sequence[int]) -> str:
    return ",".join(map(str, values))


def _fire_times(trigger: BaseTrigger, first: int, last: int) -> Iterator[int]:
    """Give a trigger's times from `first` to `last`, both included, as far as the library's calendar reaches."""
    time = max(first, 0)
    last = min(last, from_datetime(datetime(9999, 1, 1, tzinfo=UTC)) - _LONGEST_PAUSE)
    while time <= last:
        time = from_datetime(trigger.get_next_fire_time(None, to_datetime(time)))
        if time > last:
            return
        yield time
        time += SECOND


def _microseconds(span: timedelta | None) -> int:
    return (span or timedelta()) // timedelta(microseconds=1)


@dataclass(frozen=True)
class _Day:
    """The times of one day, as offsets from a moment."""

    base: int
    offsets: list[int]

    def within(self, after: int, until: int) -> "_Day":
        first = bisect_right(self.offsets, after - self.base)
        beyond = bisect_right(self.offsets, until - self.base)
        if beyond - first == len(self.offsets):
            return self  # so that it still shares its list
        return _Day(self.base, self.offsets[first:beyond])


class _Times(Sequence[int]):
    """The times of some days. Most days share one list, so a clock that leaps by decades costs little."""

    def __init__(self, days: list[_Day]) -> None:
        self._days = days
        self._starts = [0, *accumulate(len(day.offsets) for day in days)]

    def __len__(self) -> int:
        return self._starts[-1]

    @overload
    def __getitem__(self, index: int) -> int: ...

    @overload
    def __getitem__(self, index: slice) -> list[int]: ...

    def __getitem__(self, index: int | slice) -> int | list[int]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        of_day = bisect_right(self._starts, number) - 1
        day = self._days[of_day]
        return day.base + day.offsets[number - self._starts[of_day]]
