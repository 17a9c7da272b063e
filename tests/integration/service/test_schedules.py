import pytest

from dds_server.archive.upkeep.compaction import compact
from dds_server.service.schedules import firing, progress
from tests.integration.archive.test_commands import command, record
from tests.support.wire import DAY_START, bodies, request_xml, series

pytestmark = pytest.mark.both_engines

HOUR, DAY = 3600, 86400


@pytest.fixture
def schedule(site):
    def schedule(request=None, **keys):
        site.file("daily.xml", request or request_xml(filename="hk.dat", sfdu=False, password=""))
        keys = {"account": "ALICE", "request": "daily.xml", "start": "2002-01-01T00:00:00Z", "every": "24h"} | keys
        site.configure(schedules={"daily": {key: value for key, value in keys.items() if value}})
        site.clock.now = (DAY_START - HOUR) * 10**6
        progress.register(site.service)

    return schedule


def later(site, seconds):
    site.clock.advance(seconds)
    firing.tick(site.service)
    return site.work()


def test_the_example_of_6_2_delivers_11pm_to_11pm_from_now_on(site, schedule, receiver):
    packets = series(820, 72, DAY_START - DAY, HOUR)
    site.ingest(packets)
    schedule(window=["-25h", "-1h"])
    assert later(site, HOUR - 1) == []
    later(site, 1)
    later(site, DAY)
    assert receiver.names() == ["hk_20141112T000000.dat", "hk_20141113T000000.dat"]
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [packets[:23], packets[23:47]]
    (shown,) = site.dds("schedules", "--json").json
    assert (shown["last_run"], shown["next_run"]) == ("2014-11-13T00:00:00Z", "2014-11-14T00:00:00Z")


def test_missed_firings_are_caught_up_oldest_first_within_the_limit_and_the_queue(site, schedule, receiver):
    site.ingest(series(820, 50, DAY_START - HOUR, HOUR))
    schedule(every="1h", window=["-1h", "0s"], catch_up=30)
    site.clock.advance(40 * HOUR)
    for _ in range(3):
        firing.tick(site.service)
    assert len(site.requests()) == 4
    for _ in range(9):
        tickets = later(site, 0)
    order = [name for command, name in receiver.commands if command == "RNTO"]
    assert (order[0], order[-1], order) == ("hk_20141112T100000.dat", "hk_20141113T150000.dat", sorted(set(order)))
    assert [ticket.state for ticket in tickets] == ["delivered"] * 30
    assert site.dds("schedules", "--json").json[0]["skipped"] == 10


def test_a_firing_passes_the_access_rules_and_commands_go_by_execution_time(site, schedule, receiver):
    records = [record(command(count), DAY_START - 9 * DAY, DAY_START + (count - 1) * DAY + 5) for count in range(2)]
    site.ingest(records)
    schedule(request_xml("CMDH", "tc", data_type="CMH", sfdu=False), window=["-1d", "0s"])
    later(site, HOUR)
    site.alice(sources=["820"])
    assert later(site, DAY)[1].error_number == 4
    assert receiver.wait("tc_20141112T000000") == records[0]


def test_what_is_new_is_sent_once_however_late_and_whatever_is_compacted(site, schedule, receiver):
    packets = series(820, 40)
    site.ingest(packets[10:20])
    schedule(window="new")
    site.ingest(series(821, 5))
    assert later(site, DAY) == []
    site.ingest(packets[15:30])
    site.clock.advance(DAY)
    firing.tick(site.service)
    site.ingest(packets[:10])
    assert compact(site.service.store, least=2) == (3, 1)
    site.work()
    later(site, DAY)
    later(site, DAY)
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [packets[20:30], packets[:10]]


def test_a_failed_firing_of_what_is_new_is_folded_into_the_next(site, schedule, receiver):
    packets = series(820, 20)
    site.configure(delivery={"retries": 1, "retry_delay": "90m"})
    schedule(window="new", every="1h")
    receiver.stop()
    site.ingest(packets[:10])
    later(site, HOUR)
    site.ingest(packets[10:])
    assert [ticket.state for ticket in later(site, HOUR)] == ["retrying"]
    assert [ticket.state for ticket in later(site, HOUR / 2)] == ["failed"]
    receiver.start()
    assert [ticket.state for ticket in later(site, HOUR)] == ["cancelled", "delivered"]
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [packets]


def test_a_backlog_larger_than_the_quota_goes_over_several_days(site, schedule, receiver):
    packets = series(820, 30)
    site.alice(daily_quota=25 * 44)
    schedule(window="new")
    for start in (0, 10, 20):
        site.ingest(packets[start : start + 10])
    later(site, DAY)
    later(site, DAY)
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [packets[:20], packets[20:]]


def test_each_new_version_is_forwarded_but_for_what_appendix_a_excludes(site, receiver):
    site.dds("aux", "add", site.file("ORHR_A_00001.ROS", "old"))
    site.configure(schedules={"aux": {"account": "ALICE", "forward": ["*"], "directory": "aux"}})
    progress.register(site.service)
    site.dds(
        "aux", "add", *(site.file(f"{name}.ROS", name) for name in ("ORHR_A_00002", "ORHR_A_00003", "MDAF_A_00001"))
    )
    later(site, 1)
    assert len(later(site, 1)) == 2
    assert {name: receiver.wait(name) for name in receiver.names()} == {
        f"aux/ORHR_A_0000{issue}.ROS": b"ORHR_A_0000%d" % issue for issue in (2, 3)
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"request": "absent.xml", "every": "1h"}, "schedules.s.request: "),
        ({"request": "bad.xml", "every": "1h"}, "line 15: <SampleRate>"),
        ({"request": "cut.xml", "every": "1h", "window": "new"}, "no volume limit"),
        ({"request": "cut.xml", "every": "1h", "window": ["-1h", "-2h"]}, "schedules.s.window: the first offset"),
        ({"forward": ["MDAF"]}, "schedules.s.forward: MDAF is not forwarded"),
    ],
)
def test_check_names_a_schedule_that_cannot_work(site, keys, message):
    site.file("bad.xml", request_xml(SampleRate=0))
    site.file("cut.xml", request_xml(VolumeSize=5))
    site.configure(schedules={"s": {"account": "ALICE"} | keys})
    assert message in site.dds("check", status=2).err


def test_firings_that_are_caught_up_wait_for_the_quota(site, schedule, receiver):
    site.ingest(series(820, 72, DAY_START - DAY, HOUR))
    site.alice(daily_quota=30 * 44)
    schedule(window=["-1d", "0s"])
    later(site, 2 * DAY + HOUR)
    assert len(later(site, 1)) == 1
    assert "waits for tomorrow" in site.dds("status").out
    later(site, DAY)
    assert [ticket.state for ticket in later(site, DAY)][:3] == ["delivered"] * 3


def test_a_schedule_that_is_added_again_or_retimed_starts_from_now(site, schedule):
    schedule(window=["-1h", "0s"])
    kept = site.settings["schedules"]
    site.configure(schedules=None)
    later(site, 30 * DAY)
    site.configure(schedules=kept)
    assert later(site, 1) == later(site, HOUR / 2) == []
    site.configure(schedules={"daily": {"every": "10m"}})
    assert later(site, 1) == []
