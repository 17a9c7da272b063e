"""Schedules by the calendar, whose windows join."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import update

from dds_server.db.tables import schedules
from dds_server.service.schedules import firing, progress
from tests.integration.service.test_clock_steps import PACKETS, Mission
from tests.support.wire import DAY_START, bodies, request_xml, series

pytestmark = pytest.mark.both_engines

HOUR, DAY = 3600, 86400
JOINED = {"every": None, "window": "since-last"}


def seconds(text):
    return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


def mission_at(site, receiver, time, **keys):
    mission = Mission(site, receiver)
    site.clock.now = seconds(time) * 10**6
    site.configure(schedules={"hk": JOINED | keys})
    progress.register(site.service)
    return mission


@pytest.mark.parametrize(
    ("cron", "start", "hours_in_each"),
    [
        ("0 6 * * mon", "2015-03-16T05:00", [168, 167, 168]),
        ("0 6 * * mon", "2015-10-12T04:00", [168, 169, 168]),
        ("30 2 * * *", "2015-03-28T01:30", [23.5, 23.5, 24]),
        ("30 2 * * *", "2015-10-24T00:30", [24, 25, 24]),
        ("0 0 1 * *", "2014-12-31T23:00", [31 * 24, 28 * 24, 31 * 24 - 1]),
    ],
)
def test_windows_join_across_summer_time_and_a_short_month(site, receiver, cron, start, hours_in_each):
    count = int(2 * sum(hours_in_each))
    packets = series(820, count + 4, seconds(start) - HOUR, HOUR // 2)
    site.ingest(packets)
    mission = mission_at(site, receiver, start, cron=cron, timezone="Europe/Berlin")
    for hours in hours_in_each:
        mission.step(hours * HOUR)
    assert [len(bodies(receiver.wait(name))) / 2 for name in receiver.names()] == hours_in_each
    assert mission.received() == packets[2:-2]


@pytest.mark.parametrize("timing", [{"cron": "@hourly"}, {"every": "1h"}])
def test_an_outage_longer_than_catch_up_leaves_no_hole(site, receiver, timing):
    site.ingest(PACKETS)
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", catch_up=3, **timing)
    mission.step(10 * HOUR)
    mission.step(HOUR)
    mission.step(10 * HOUR)
    assert [len(bodies(receiver.wait(name))) // 6 for name in receiver.names()] == [8, 1, 1, 1, 8, 1, 1]
    assert mission.received() == PACKETS[: 6 * 21]


def test_windows_join_across_an_edit_of_the_times(site, receiver):
    site.ingest(PACKETS)
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="0 */6 * * *")
    mission.step(8 * HOUR)
    for cron in ("0 * * * *", "0 0,12 * * *"):
        site.configure(schedules={"hk": {"cron": cron}})
        mission.step(0)
        mission.step(2 * HOUR)
    assert mission.received() == PACKETS[: 6 * 12]


@pytest.mark.slow
@pytest.mark.parametrize(("ahead", "hours_wrong"), [(DAY, 0), (12 * HOUR, 2), (30 * DAY, 1)])
def test_a_clock_that_was_ahead_leaves_no_hole(site, receiver, ahead, hours_wrong):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=6)
    mission.live(2)
    mission.step(ahead)
    mission.live(hours_wrong)
    mission.step(-ahead)
    mission.live(3)
    assert mission.received() == PACKETS[: 6 * mission.hours]


def test_what_is_new_goes_by_the_calendar_too(site, receiver):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="0 2 * * *", window="new")
    mission.live(3)
    assert (receiver.names(), mission.received()) == (["hk_20141112T020000"], PACKETS[:12])


def test_a_schedule_of_an_earlier_release_keeps_its_progress(site, receiver):
    Mission(site, receiver, start="2002-01-01T00:00:00Z", every="90m")
    (row,) = progress.register(site.service).values()
    assert (row.timing, row.fired_until) == ("(1009843200000000, 5400000000)", (DAY_START + 1) * 10**6)


def test_check_prints_the_next_three_times(site, receiver):
    mission_at(site, receiver, "2014-11-12", cron="0 6 * * mon", timezone="europe/berlin", start="2100-03-20")
    assert site.dds("check").out.splitlines()[1:] == [
        "schedules.hk: next at",
        "  2100-03-22T05:00:00Z (Monday 06:00 Europe/Berlin)",
        "  2100-03-29T04:00:00Z (Monday 06:00 Europe/Berlin)",
        "  2100-04-05T04:00:00Z (Monday 06:00 Europe/Berlin)",
    ]
    assert site.dds("schedules", "--json").json[0]["next_run"] == "2100-03-22T05:00:00Z"
    site.configure(schedules={"hk": {"cron": None, "timezone": None, "every": "8h"}})
    times = [datetime(2100, 3, 20) + timedelta(hours=8 * n) for n in range(3)]  # noqa: DTZ001
    assert site.dds("check", "--json").json["schedules"][0]["next"] == [f"{time.isoformat()}Z" for time in times]


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"cron": "0 25 * * *"}, "schedules.hk.cron: the hour field"),
        ({"cron": "@daily", "timezone": "Berlin"}, "did you mean Europe/Berlin?"),
        ({"cron": "@daily", "timezone": "../../etc/passwd"}, "is no time zone"),
        ({"cron": "@daily", "every": "1h"}, "only one of every and cron"),
        ({"every": "1h", "timezone": "Europe/Berlin"}, "timezone applies to cron only"),
    ],
)
def test_a_schedule_with_bad_times_is_refused(site, keys, fault):
    site.configure(schedules={"hk": {"account": "ALICE", "request": "hk.xml"} | keys})
    assert fault in site.dds("check", status=2).err


def test_a_small_step_back_after_an_outage_sends_nothing_twice(site, receiver):
    site.ingest(PACKETS)
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=3)
    mission.step(10 * HOUR + 600)
    mission.step(-300)
    mission.step(HOUR)
    assert mission.received() == PACKETS[: 6 * 11]


@pytest.mark.parametrize("back", [40 * 365 * DAY, 20 * DAY], ids=["a dead battery", "weeks"])
def test_a_clock_that_was_far_behind_does_not_unroll_the_past(site, receiver, back):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=2)
    mission.live(2)
    mission.step(-back)
    mission.step(back)
    mission.live(1)
    assert (mission.received(), len(site.requests())) == (PACKETS[:18], 3)


def test_a_long_window_that_goes_again_replaces_its_file_with_no_less(site, receiver):
    site.ingest(PACKETS[:53])
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="0 */6 * * *")
    mission.step(6 * HOUR)
    site.clock.advance(2 * HOUR)
    site.configure(schedules={"hk": {"cron": "@hourly"}})
    mission.step(0)
    mission.step(HOUR)
    mission.step(-900)
    site.ingest(PACKETS[53:54])
    mission.step(900)
    assert mission.received() == PACKETS[:54]


@pytest.mark.slow
def test_windows_join_across_an_edit_after_the_clock_was_ahead(site, receiver):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="0 */3 * * *")
    mission.live(3)
    mission.step(6 * HOUR)
    mission.step(-6 * HOUR)
    mission.live(2)
    site.configure(schedules={"hk": {"cron": "@hourly"}})
    mission.step(0)
    mission.live(6)
    assert mission.received() == PACKETS[: 6 * mission.hours]


def test_a_schedule_that_was_added_while_the_clock_was_ahead_does_not_wait_for_that_time(site, receiver):
    mission = mission_at(site, receiver, "2014-11-22T00:00:01", cron="@hourly")
    mission.step(HOUR)
    mission.step(-10 * DAY - HOUR)
    mission.live(3)
    assert mission.received() == PACKETS[:18]


@pytest.mark.parametrize("by_an_earlier_release", [False, True])
def test_windows_join_those_that_had_offsets(site, receiver, by_an_earlier_release):
    site.ingest(PACKETS)
    mission = mission_at(
        site, receiver, "2014-11-12T01:00:01", every="2h", window=["-3h", "-1h"], start="2014-11-12T01:00"
    )
    mission.step(4 * HOUR)
    if by_an_earlier_release:
        with site.service.database.write() as connection:
            connection.execute(update(schedules).values(window_end=None))
    site.configure(schedules={"hk": JOINED | {"cron": "@hourly"}})
    mission.step(0)
    mission.step(HOUR)
    assert mission.received() == PACKETS[: 6 * 6]


def test_a_schedule_that_is_added_again_does_not_join_its_old_windows(site, receiver):
    site.ingest(PACKETS)
    mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly").step(HOUR)
    site.configure(schedules=None)
    progress.register(site.service)
    mission = mission_at(site, receiver, "2014-11-12T05:00:01", cron="@hourly")
    mission.step(HOUR)
    assert mission.received() == PACKETS[:6] + PACKETS[30:36]


def test_windows_do_not_go_back_over_what_went_as_new(site, receiver):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly")
    mission.live(1)
    site.configure(schedules={"hk": {"window": "new"}})
    mission.live(2)
    site.configure(schedules={"hk": {"window": "since-last"}})
    mission.live(1)
    assert bodies(receiver.wait("hk_20141112T040000")) == PACKETS[18:24]


@pytest.mark.slow
def test_missed_windows_are_joined_only_as_far_as_the_quota_carries(site, receiver):
    site.ingest(PACKETS[:72])
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=1)
    mission.step(HOUR)
    site.alice(daily_quota=5 * site.work()[0].size)
    site.clock.advance(11 * HOUR)
    for _ in range(3):
        for _ in range(3):
            firing.tick(site.service)
            site.work()
        site.clock.advance(DAY)
    assert mission.received() == PACKETS[:72]
    assert site.dds("schedules", "--json").json[0]["skipped"] == 0


def test_missed_windows_are_joined_only_as_far_as_the_requests_volume_carries(site, receiver):
    site.ingest(PACKETS)
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=1)
    mission.step(HOUR)
    site.file("hk.xml", request_xml(filename="hk", sfdu=False, VolumeSize=4 * site.work()[0].size))
    mission.step(11 * HOUR)
    assert mission.received() == PACKETS[:72]


@pytest.mark.parametrize("late", [[], [20]], ids=["nothing new", "a late packet"])
def test_a_step_back_into_an_outage_leaves_each_packet_in_one_file(site, receiver, late):
    site.ingest([packet for number, packet in enumerate(PACKETS) if number not in late])
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=3)
    mission.step(10 * HOUR + 600)
    site.ingest(PACKETS)
    mission.step(-900)
    mission.step(HOUR + 900)
    assert mission.received() == PACKETS[: 6 * 11]


def test_a_joined_file_that_is_replaced_after_a_step_back_keeps_its_first_hours(site, receiver):
    site.ingest(PACKETS[:47])
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", catch_up=1)
    mission.step(8 * HOUR)
    mission.step(-3 * HOUR)
    site.ingest(PACKETS[47:54])
    for _ in range(4):
        mission.step(HOUR)
    assert mission.received() == PACKETS[:54]


@pytest.mark.slow
@pytest.mark.parametrize("window", ["since-last", ["-1h", "0s"]])
@pytest.mark.parametrize("ticks_before_the_edit", [0, 1])
def test_an_edit_does_not_forget_that_the_clock_was_ahead(site, receiver, window, ticks_before_the_edit):
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="@hourly", window=window)
    mission.live(1)
    mission.step(6 * HOUR)
    site.clock.advance(-6 * HOUR)
    for _ in range(ticks_before_the_edit):
        mission.run()
    site.configure(schedules={"hk": {"cron": None, "every": "1h"}})
    mission.run()
    mission.live(8)
    assert mission.received() == PACKETS[:54]


def test_a_window_that_an_edit_has_left_without_a_nominal_time_is_not_sent_twice(site, receiver):
    site.ingest(PACKETS)
    mission = mission_at(site, receiver, "2014-11-12T00:00:01", cron="0 */3 * * *")
    mission.step(3 * HOUR)
    mission.step(-2 * HOUR)
    site.configure(schedules={"hk": {"cron": "0 */2 * * *"}})
    for hours in (0, 1, 2, 2):
        mission.step(hours * HOUR)
    assert mission.received() == PACKETS[: 6 * 6]


def test_an_outage_leaves_no_hole_in_a_schedule_that_was_added_while_the_clock_was_ahead(site, receiver):
    mission = mission_at(site, receiver, "2014-11-22T00:00:01", cron="@hourly", catch_up=2)
    mission.step(HOUR)
    mission.step(-10 * DAY - HOUR)
    site.ingest(PACKETS[:36])
    mission.step(6 * HOUR)
    assert mission.received() == PACKETS[:36]
