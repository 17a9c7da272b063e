import pytest

from dds_server.archive.upkeep import redating
from dds_server.service.schedules import firing, progress
from tests.support import wire
from tests.support.machine import sample
from tests.support.site import Site
from tests.support.wire import DAY_START, bodies, leaf, packet, records, request_xml, series

PACKETS = series(820, 10, p1=2)
WRONG = 'extends = "rosetta"\n[packets]\ntime = { epoch = 2000-01-01T00:00:00 }\nidentifiers = []'


@pytest.fixture
def misdated(site):
    site.profile(WRONG)
    site.ingest([*PACKETS, wire.space_packet(821, 0, b"no time", secondary=False)], "--station", 23)
    site.profile('extends = "rosetta"')


@pytest.mark.both_engines
def test_times_and_identifiers_follow_the_profile_but_a_headers_time_stays(site, misdated, receiver):
    headed = wire.dds_record(packet(823, 0, DAY_START), DAY_START + 42)
    site.ingest(headed)
    before, dry = site.export(820), site.redate("--dry-run")
    assert site.export(820) == before
    report = site.redate()
    assert dry == report | {"dry_run": True}
    assert [report[name] for name in ("records", "new_times", "new_identifiers", "merged")] == [12, 11, 10, 0]
    assert site.export(820) == b"".join(wire.dds_record(made, DAY_START + n, 0, 23) for n, made in enumerate(PACKETS))
    assert (records(site.export(821))[0][0][0], site.export(823)) == (DAY_START + 9, headed)
    site.drop(request_xml(filter=leaf("P1Val", "EQ", 2), sfdu=False))
    site.work()
    assert bodies(receiver.wait("out.dat")) == PACKETS
    files = sorted(site.data.glob("segments/*/*"))
    assert "all are as they should be" in site.dds("archive", "redate").out
    assert sorted(site.data.glob("segments/*/*")) == files


def test_one_source_borrows_from_the_others_as_they_should_be_and_leaves_them_alone(site, misdated):
    before = site.export(820)
    assert site.redate(821)["records"] == 1
    assert (records(site.export(821))[0][0][0], site.export(820)) == (DAY_START + 9, before)
    assert "dds archive redate" in site.attention()


@pytest.mark.both_engines
def test_what_is_new_is_not_sent_again(site, receiver):
    site.file("hk.xml", request_xml(sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "hk.xml", "every": "1h", "window": "new"}})
    site.profile(WRONG)
    progress.register(site.service)
    for arriving in (PACKETS[:4], PACKETS[2:], []):
        if arriving:
            site.ingest(arriving)
        site.redate()
        site.profile('extends = "rosetta"')
        site.clock.advance(3600)
        firing.tick(site.service)
        site.work()
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [PACKETS[:4], PACKETS[4:]]


def test_a_profile_under_which_times_scatter_is_refused_unless_forced(site):
    site.ingest(PACKETS)
    before = site.export(820)
    site.profile('extends = "rosetta"\n[packets]\ntime = { offset = 9, unsynchronised_bit = false }')
    assert "scatter" in site.dds("archive", "redate", status=1).err
    assert (site.export(820), len(list(site.data.glob("segments/*/*")))) == (before, 1)
    assert site.redate("--force")["new_times"] == 10


def test_packets_that_lose_their_time_are_warned_of(site):
    site.ingest(PACKETS)
    site.profile('extends = "rosetta"\n[packets]\ntime = { offset = 9 }')
    assert "only 0 of 10 packets have a time" in site.redate("--dry-run")["warnings"][0]


def test_it_asks_for_room_before_it_starts(site, misdated, monkeypatch):
    monkeypatch.setattr(redating, "spare_room", lambda folder, reserve: 100)
    assert "one source at a time" in site.dds("archive", "redate", status=1).err


def test_hera_under_the_wrong_time_code_and_then_the_right_one(site, tmp_path):
    path, right = sample("hera/hera.pkts"), sample("hera/mission.toml").read_text()
    clean = Site(tmp_path / "clean", {"url": tmp_path.as_uri()})
    clean.profile(right)
    clean.dds("ingest", path)
    site.profile(right.replace("fine = 3", "fine = 2").replace("2024-10-07T06", "2000-01-01T00"))
    site.dds("ingest", path)
    site.profile(right)
    site.dds("ingest", path)
    assert site.dds("catalogue", 260, "--json").json[0]["count"] == 8772
    site.redate()
    assert site.export("0-2046") == clean.export("0-2046")
