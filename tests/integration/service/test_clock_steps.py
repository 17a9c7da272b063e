"""Schedules and the queue under a clock that steps, and after a receiver's outage."""

from collections import Counter

import pytest

from dds_server.service.schedules import firing, progress, volumes
from tests.support.wire import DAY_START, bodies, request_xml, series

pytestmark = pytest.mark.both_engines

HOUR, DAY = 3600, 86400
PACKETS = series(820, 200, DAY_START, 600)


class Mission:
    """Packets come as true time passes, whatever the server's clock shows."""

    def __init__(self, site, receiver, **keys):
        self.site, self.receiver, self.hours = site, receiver, 0
        site.file("hk.xml", request_xml(filename="hk", sfdu=False))
        site.configure(schedules={"hk": {"account": "ALICE", "request": "hk.xml", "every": "1h"} | keys})
        site.clock.now = (DAY_START + 1) * 10**6
        progress.register(site.service)

    def run(self):
        while True:
            before = len(self.site.work())
            firing.tick(self.site.service)
            due = [ticket for ticket in self.site.work() if ticket.id > before]
            if not due and not progress.runs(self.site.service)[0].due():
                return

    def step(self, seconds):
        self.site.clock.advance(seconds)
        self.run()

    def live(self, hours):
        for _ in range(hours):
            self.site.ingest(PACKETS[6 * self.hours : 6 * self.hours + 6])
            self.hours += 1
            self.step(HOUR)

    def received(self):
        names = [name for name in self.receiver.names() if not name.endswith(".err")]
        return [made for name in names for made in bodies(self.receiver.wait(name))]

    def with_data(self):
        return Counter(ticket.files for ticket in self.site.work() if ticket.state == "delivered")


@pytest.mark.parametrize(("ahead", "hours_wrong"), [(DAY, 0), (12 * HOUR, 2), (30 * DAY, 1)])
def test_a_clock_that_was_ahead_skips_no_window_and_sends_none_twice(site, receiver, ahead, hours_wrong):
    mission = Mission(site, receiver, window=["-1h", "0s"], catch_up=6)
    mission.live(2)
    mission.step(ahead)
    mission.live(hours_wrong)
    mission.step(-ahead)
    mission.live(3)
    assert mission.received() == PACKETS[: 6 * mission.hours]
    assert list(mission.with_data().values()) == [1] * mission.hours


def test_a_window_that_went_before_all_its_data_had_come_goes_again_whole(site, receiver):
    mission = Mission(site, receiver, window=["-1h", "0s"])
    site.ingest(PACKETS[:2])
    mission.step(3 * HOUR)
    assert mission.received() == PACKETS[:2]
    mission.step(-3 * HOUR)
    mission.live(1)
    assert mission.received() == PACKETS[:6]


def test_a_step_back_sends_nothing_twice(site, receiver):
    mission = Mission(site, receiver, window=["-1h", "0s"])
    mission.live(3)
    mission.step(-HOUR)
    mission.live(3)
    assert (mission.received(), len(site.requests())) == (PACKETS[:30], 5)


@pytest.mark.parametrize("back", [40 * 365 * DAY, 20 * DAY], ids=["a dead battery", "weeks"])
def test_a_clock_that_was_far_behind_does_not_unroll_the_past(site, receiver, back):
    mission = Mission(site, receiver, window=["-1h", "0s"], catch_up=2)
    mission.live(2)
    mission.step(-back)
    mission.step(back)
    mission.live(1)
    assert (mission.received(), len(site.requests())) == (PACKETS[:18], 3)


@pytest.mark.parametrize("steps", [(3 * DAY, -3 * DAY), (0, -HOUR)], ids=["ahead", "back"])
def test_what_is_new_goes_on_and_replaces_no_earlier_file(site, receiver, steps):
    mission = Mission(site, receiver, window="new")
    mission.live(2)
    for seconds in steps:
        mission.step(seconds)
    mission.live(2)
    assert mission.received() == PACKETS[:24]


def test_the_queue_does_not_wait_for_a_time_that_was_never_true(site, receiver):
    site.ingest(PACKETS)
    receiver.stop()
    site.drop(request_xml(filename="retrying"))
    site.work()
    site.drop(request_xml(filename="abandoned"))
    site.service.queue.claim()
    site.drop(request_xml(filename="queued"), request_xml(filename="later", start="2030-01-01T00:00:00Z"))
    receiver.start()
    site.clock.advance(-3 * DAY)
    assert [ticket.state for ticket in site.work()] == ["delivered"] * 3 + ["queued"]


def test_volumes_that_were_built_too_early_are_issued_again(site):
    site.configure(schedules={"media": {"volumes": "out", "start": "2014-11-12", "delay": "0s"}})
    site.clock.now = DAY_START * 10**6
    for days, packets in ((0, []), (8, []), (-8, PACKETS), (8, []), (-2, []), (2, [])):
        site.clock.advance(days * DAY)
        if packets:
            site.ingest(packets)
        volumes.tick(site.service)
    assert [path.stem[-1] for path in sorted((site.folder / "out").iterdir())] == ["A", "B"]


@pytest.mark.slow
def test_failed_deliveries_follow_once_the_target_takes_a_file(site, receiver):
    site.configure(delivery={"retries": 0})
    mission = Mission(site, receiver, window=["-1h", "0s"])
    receiver.stop()
    mission.live(7)
    assert {ticket.state for ticket in site.work()} == {"failed"}
    receiver.start()
    for _ in range(4):
        mission.step(30)
    assert mission.received() == PACKETS[:42]
    assert list(mission.with_data().values()) == [1] * 7


@pytest.mark.slow
def test_a_long_outage_is_tried_by_one_delivery_at_a_time_and_never_given_up(site, receiver):
    site.configure(delivery={"retries": 0})
    mission = Mission(site, receiver, window=["-1h", "0s"])
    receiver.stop()
    mission.live(2)
    before = sum(ticket.attempts for ticket in site.work())
    for _ in range(60):
        mission.step(30)
    assert sum(ticket.attempts for ticket in site.work()) == before + 60
    receiver.start()
    mission.step(30)
    mission.step(1)
    assert mission.received() == PACKETS[:12]


def test_an_old_version_is_not_sent_over_a_newer_one(site, receiver):
    site.configure(delivery={"retries": 0}, schedules={"aux": {"account": "ALICE", "forward": ["ORHR"]}})
    progress.register(site.service)
    receiver.stop()
    for text in ("old", "new"):
        site.dds("aux", "add", site.file("ORHR_A.ROS", text))
        firing.tick(site.service)
        site.work()
        if text == "old":
            receiver.start()
    site.clock.advance(HOUR)
    firing.tick(site.service)
    assert ([ticket.state for ticket in site.work()], receiver.wait("ORHR_A.ROS")) == (
        ["cancelled", "delivered"],
        b"new",
    )
