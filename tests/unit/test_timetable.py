"""Nominal times, against a clock that is read each minute."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from dds_server.errors import FormatError
from dds_server.formats.crontab import parse_crontab
from dds_server.service.schedules.timetable import Interval, calendar
from tests.support.machine import seeds

MINUTE = 60 * 10**6
DAY = 1440 * MINUTE
CHANGES = [
    ("Europe/Berlin", "2026-03-29"),
    ("Europe/Berlin", "2026-10-25"),
    ("America/Nuuk", "2026-03-29"),  # from 23:00 to midnight
    ("America/Nuuk", "2026-10-25"),
    ("America/Havana", "2026-03-08"),  # at midnight
    ("America/Havana", "2026-11-01"),
    ("Australia/Lord_Howe", "2026-04-05"),  # by half an hour
    ("Australia/Lord_Howe", "2026-10-04"),
    ("Pacific/Apia", "2011-12-30"),  # a whole day was left out
    ("Asia/Kathmandu", "2028-02-29"),
]


def at(text):
    return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * 10**6


def watching(zone, minutes, hours, weekdays, since, until):
    """The moments at which a watcher sees that a wanted time has been reached for the first time."""

    def face(moment):
        return datetime.fromtimestamp(moment // 10**6, ZoneInfo(zone)).replace(tzinfo=None)

    def is_wanted(time):
        return time.minute in minutes and time.hour in hours and time.isoweekday() % 7 in weekdays

    reached = face(since)
    for moment in range(since + MINUTE, until + 1, MINUTE):
        passed = [face(moment)] if len(hours) == 24 else []
        while reached < face(moment):
            reached += timedelta(minutes=1)
            passed.append(reached)
        if any(map(is_wanted, passed)):
            yield moment


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_a_calendar_gives_each_time_once_across_a_change_of_the_clocks(zone, day):
    for seed in seeds(6):
        noise = random.Random(seed)
        minutes = noise.sample([0, 15, 30, 45, 59], noise.randint(1, 3))
        hours = noise.choice([range(24), [0], [2], [0, 1, 2, 3, 23], [0, 23]])
        weekdays = noise.choice([range(7), range(7), [0, 1], [5, 6]])
        minute_field, hour_field, weekday_field = (",".join(map(str, one)) for one in (minutes, hours, weekdays))
        times = calendar(f"{minute_field} {hour_field} * * {weekday_field}", zone)
        since, until = at(day) - 3 * DAY, at(day) + 4 * DAY
        expected = list(watching(zone, minutes, hours, weekdays, since, until))
        assert list(times.between(since, until)) == expected, seed
        assert [times.after(time) for time in [since, *expected[:-1]]] == expected, seed
        assert [times.before(time) for time in expected[1:]] == expected[:-1], seed


@pytest.mark.parametrize(
    ("expression", "days"),
    [
        ("0 0 * * 0", ["2027-01-03", "2027-01-10"]),
        ("0 0 * * 7", ["2027-01-03", "2027-01-10"]),
        ("0 0 * * FRI-Sun", ["2027-01-02", "2027-01-03", "2027-01-08"]),
        ("0 0 * * mon-fri/2", ["2027-01-04", "2027-01-06", "2027-01-08", "2027-01-11"]),
        ("0 0 13 * friday", ["2027-01-08", "2027-01-13", "2027-01-15"]),
        ("0 0 */10 * mon", ["2027-01-11", "2027-02-01"]),
        ("0 0 31 * *", ["2027-01-31", "2027-03-31", "2027-05-31"]),
        ("0 0 last * *", ["2027-01-31", "2027-02-28"]),
        ("0 0 29 feb *", ["2028-02-29", "2032-02-29"]),
        (" 0\t0 1 jan, jul * ", ["2027-07-01", "2028-01-01"]),
        ("@monthly", ["2027-02-01", "2027-03-01"]),
    ],
)
def test_days_are_read_as_in_a_crontab(expression, days):
    assert list(calendar(expression, "UTC").between(at("2027-01-01"), at(days[-1]))) == list(map(at, days))


@pytest.mark.parametrize(
    ("expression", "fault"),
    [
        ("60 * * * *", "minute field"),
        ("*/0 * * * *", "minute field: the step"),
        ("*/90 * * * *", "minute field: the step"),
        ("0 24 * * *", "hour field"),
        ("0 22-2 * * *", "hour field: .* runs backwards"),
        ("0 0 0 * *", "day-of-month field"),
        ("0 0 30 2 *", "day-of-month field: none of the months has 30 days"),
        ("0 0 * 13 *", "month field"),
        ("0 0 * * mo", "weekday field"),
        ("0 0 * * mon#2", "weekday field"),
        ("0 0 * * 1,", "weekday field"),
        ("0 0 6 * * mon", "not five fields"),
        ("@reboot", "not five fields"),
    ],
)
def test_a_bad_expression_names_its_field(expression, fault):
    with pytest.raises(FormatError, match=fault):
        parse_crontab(expression)


@pytest.mark.slow
def test_nothing_is_due_before_the_start_and_decades_can_be_counted():
    assert calendar("@daily", "UTC", at("2030-01-01")).after(0) == at("2030-01-01")
    due = calendar("* * * * *", "Europe/Berlin").between(at("2000-01-01"), at("2020-01-01"))
    assert (len(due), due[-2:]) == (7305 * 1440, [at("2020-01-01") - MINUTE, at("2020-01-01")])


def test_an_interval_is_exact_to_the_microsecond():
    noise = random.Random(0)
    for _ in range(3000):
        first = noise.choice([0, at("1958-01-01"), noise.randrange(at("2040-01-01"))])
        every = noise.choice([10**6, 1_100_000, 1_000_001, DAY, noise.randrange(10**6, 400 * DAY)])
        nominal = first + noise.randrange((at("2200-01-01") - first) // every) * every
        times = Interval(first, every)
        assert [times.after(nominal + step) for step in (-1, 0, 1)] == [nominal, nominal + every, nominal + every]
        assert times.after(first - noise.randrange(1, 3 * every)) == first
