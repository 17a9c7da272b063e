"""Filters on a packet's kind, when the identifiers come from a MIB or have changed since the packets were stored."""

import shutil
from itertools import islice

import pytest

from dds_server.client import Client, RequestError
from dds_server.config.loading import LiveConfig, load
from dds_server.service.core import Service
from dds_server.service.exploring.packetlist import packet_list
from dds_server.service.schedules.progress import register
from tests.support import wire
from tests.support.databases import pcf, write_mib
from tests.support.machine import ROOT, eventually, sample
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso, leaf, request_xml

IN_THE_DATA = [3, 25, 18, 8, 19, 8]
"""Rosetta's built-in profile has P1 in octet 17, which is 1 in all these packets, and no P2."""
SENT = [wire.packet(820, n, DAY_START + n, data=bytes([7 + n % 2, n % 3])) for n in range(12)]
EVENT = wire.packet(820, 12, DAY_START + 12, kind=5, subtype=1, p1=7)


def with_pic(site, *rows, profile=""):
    write_mib(site, profile, pic=rows, pid=[[3, 25, 820, 7, 0, 1]], pcf=[pcf("A")], plf=[["A", 1, 19, 0]])


def taken(site, *filters, source=820):
    return wire.bodies(site.export(source, *filters))


def refusal(site, *filters):
    outcome = site.dds("export", 820, "--out", site.folder / "out", *filters, status=None)
    assert outcome.status
    return outcome.err


@pytest.mark.parametrize("is_named_first", [True, False])
def test_stix_housekeeping_is_found_by_its_structure(site, is_named_first):
    bare = f"extends = '{sample('solar-orbiter/mission.toml')}'\n"
    with_mib = f"{bare}[parameters]\nmib = '{sample('solar-orbiter/mib')}'"
    site.profile(with_mib if is_named_first else bare)
    site.dds("ingest", sample("solar-orbiter/stix.pkts"))
    site.profile(with_mib)
    sent = wire.split(sample("solar-orbiter/stix.pkts").read_bytes())
    expected = {packet for packet in sent if (packet[7], packet[8], packet[16]) == (3, 25, 2)}
    assert expected and set(taken(site, "--type", 3, "--p1", 2, source="0-2046")) == expected


def test_the_pic_overrules_a_built_in_entry_and_leaves_the_others(site):
    with_pic(site, IN_THE_DATA)
    site.ingest([*SENT, EVENT])
    assert taken(site, "--p1", 7) == [*SENT[::2], EVENT]


def test_identifiers_in_any_file_of_the_users_overrule_the_pic(site):
    with_pic(site, IN_THE_DATA)
    site.file("base.toml", "extends = 'rosetta'\npackets.identifiers = [{ type = 3, p1 = { offset = 19, bits = 8 } }]")
    site.profile("extends = 'base.toml'\n[parameters]\nmib = 'mib'")
    site.ingest(SENT)
    assert taken(site, "--p1", 2) == SENT[2::3]


def test_a_pic_that_agrees_with_the_profile_asks_for_no_redating(site):
    site.ingest(SENT)
    with_pic(site, [3, 25, 17, 8, -1, 0], [17, 2, -1, 0, -1, 0])
    assert "redate" not in site.attention()


@pytest.mark.both_engines
def test_packets_from_before_the_mib_are_filtered_as_after_redating(site):
    site.ingest(SENT[:6])
    with_pic(site, IN_THE_DATA)
    assert site.ingest(SENT[6:])["warnings"] == []
    assert site.attention().count("redate") == 1 and "ingest 1 lacks the MIB's identifiers" in site.attention()
    for _ in ("before", "after"):
        assert taken(site, "--p1", 8) == SENT[1::2]
        assert taken(site, "--p2", 2) == SENT[2::3]
        assert taken(site, "--sample-rate", 2) == SENT[:6]
        site.redate()
        assert "redate" not in site.attention()


@pytest.mark.parametrize("undone", [1, 2])
def test_packets_that_came_under_two_profiles_are_found_after_undoing_either(site, undone):
    site.ingest(SENT[:8])
    with_pic(site, IN_THE_DATA)
    site.ingest(SENT[4:])
    assert taken(site, "--p1", 8) == SENT[1::2]
    site.undo(undone)
    assert taken(site, "--p1", 8) == (SENT[5::2] if undone == 1 else SENT[1:8:2])


def test_redating_one_source_leaves_the_others_right(site):
    other = wire.series(821, 3, data=bytes([8, 0]))
    site.ingest([*SENT, *other])
    with_pic(site, IN_THE_DATA)
    site.redate(820)
    site.ingest(wire.series(822, 3))
    assert (taken(site, "--p1", 8), taken(site, "--p1", 8, source=821)) == (SENT[1::2], other)
    assert "lacks the MIB's identifiers" in site.attention()


def test_a_type_is_read_where_todays_profile_has_it(site):
    site.profile("extends = 'rosetta'\npackets.service = { type = 7, subtype = 8 }")
    site.ingest([*SENT, EVENT])
    site.profile("extends = 'rosetta'")
    assert taken(site, "--type", 5, "--subtype", 1) == [EVENT]


@pytest.mark.slow
def test_every_way_in_filters_packets_from_before_the_mib(site, receiver):
    site.ingest(SENT)
    server = site.serve()
    with_pic(site, IN_THE_DATA)
    with Client(server.url, "ALICE", PASSWORD) as client:
        with client.packets(820, p1=8) as response:
            assert [packet.data for packet in response] == SENT[1::2]
        assert client.estimate(820, p1=8)["count"] == 6
        assert client.estimate("A", data_type="PAR", p1=7)["count"] == 2
        assert [packet.data for packet in islice(client.follow(820, p1=8), 6)] == SENT[1::2]
    server.send(request_xml(filter=leaf("P1Val", "EQ", 8), sfdu=False))
    assert wire.bodies(receiver.wait("out.dat")) == SENT[1::2]
    server.send(request_xml(filename="listed", filter=leaf("P1Val", "EQ", 8), sfdu=False, catalogue=True))
    assert wire.entries(receiver.wait("listed"))[0]["SampleSize"] == "6"


def test_a_schedule_sends_what_came_under_an_earlier_pic(site, receiver):
    site.file("new.xml", request_xml(filename="new", filter=leaf("P1Val", "EQ", 8), sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1s", "window": "new"}})
    with Service(load(site.path)) as service:
        register(service)
    site.ingest(SENT)
    with_pic(site, IN_THE_DATA)
    site.serve()
    name = eventually(lambda: [name for name in receiver.names() if name.startswith("new_")])[0]
    assert wire.bodies(receiver.wait(name)) == SENT[1::2]


@pytest.mark.parametrize("version", ["0001", "0002"])
def test_a_stored_installation_is_filtered_by_a_mib(site, version):
    shutil.copytree(ROOT / "tests/stored" / version / "site", site.folder, dirs_exist_ok=True)
    stored = [packet for packet in taken(site, source="0-1900") if packet[13:15] == bytes([3, 25])]
    with_pic(site, [3, 25, 3, 8, -1, 0])  # the lower half of the sequence count
    expected = [packet for packet in stored if packet[3] == stored[-1][3]]
    assert taken(site, "--type", 3, "--p1", stored[-1][3], source="0-1900") == expected
    assert "Another profile" not in site.attention()
    assert not any("redate" in warning for warning in site.ingest(wire.series(1901, 3))["warnings"])


def test_an_edit_to_the_pic_is_noticed_and_so_is_a_new_one(site):
    with_pic(site, IN_THE_DATA)
    live = LiveConfig(load(site.path))

    def offset():
        return next(entry.p1.offset for entry in live().profile.packets.identifiers if entry.type == 3)

    site.file("mib/pic.dat", "3\t25\t20\t16\n")
    assert offset() == 20
    (site.folder / "mib/pic.dat").unlink()
    assert offset() == 17
    site.file("mib/PIC.DAT", "3;25;21;8\n")
    assert offset() == 21


@pytest.mark.parametrize("row", [["three", 25, 18, 8], [3, 25, "x", 8], [3, 25, 18, 64]])
def test_a_faulty_pic_stops_only_what_depends_on_it(site, row):
    with_pic(site, row)
    site.ingest(SENT)
    assert taken(site) == taken(site, "--type", 3) == SENT
    assert "pic.dat, line 1" in refusal(site, "--p1", 7)
    assert "pic.dat, line 1" in refusal(site, "--sample-rate", 2)
    assert "pic.dat, line 1" in site.attention()
    with_pic(site, IN_THE_DATA)
    assert taken(site, "--p1", 7) == SENT[::2]


def test_a_missing_mib_does_not_stop_the_server_or_show_its_place(site):
    site.profile("extends = 'rosetta'\n[parameters]\nmib = 'gone'")
    site.ingest(SENT)
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        assert client.estimate(820)["count"] == 12
        for ask in (client.estimate, client.packets, lambda *source, p1: next(client.follow(*source, p1=p1))):
            with pytest.raises(RequestError, match="pic table cannot be read") as refused:
                ask(820, p1=7)
            assert str(site.folder) not in str(refused.value)


@pytest.mark.parametrize(("base", "advice"), [("pus-a", "no pic.dat"), ("ccsds", "need packets.service")])
def test_identifiers_that_nothing_locates_are_refused(site, base, advice):
    with_pic(site, IN_THE_DATA)
    if base == "pus-a":
        (site.folder / "mib/pic.dat").unlink()
    site.profile(f"extends = '{base}'\n[parameters]\nmib = 'mib'")
    site.ingest(SENT)
    assert advice in refusal(site, "--p1", 7)
    assert advice in site.dds("check", status=None).err
    assert taken(site, "--sample-rate", 2) == SENT[::2]


def test_periods_that_disagree_are_named_and_only_the_earlier_is_refused(site):
    change = iso(DAY_START + 6)
    with_pic(site, [3, 25, 19, 8], [5, 1, 17, 8], profile=f"[[parameters.periods]]\nsince = '{change}'\nmib = 'new'")
    shutil.copytree(site.folder / "mib", site.folder / "new")
    site.file("new/pic.dat", "3\t25\t18\t8\n")
    early_event = wire.packet(820, 16383, DAY_START - 1, kind=5, subtype=1, p1=7)
    site.ingest([early_event, *SENT])
    assert "type 3, subtype 25 are not where a later MIB has them" in site.dds("check", status=None).err
    assert "not where a later MIB has them" in refusal(site, "--p1", 7)
    assert taken(site, "--p1", 7, "--since", change) == SENT[6::2]
    assert taken(site, "--p1", 7, "--type", 5) == [early_event]


def test_the_packet_page_shows_todays_identifiers(site):
    site.ingest(SENT)
    with_pic(site, IN_THE_DATA)
    lines = packet_list(site.service, "ALICE", "820", (None, None), 1, None)["lines"]
    assert [(line["p1"], line["p2"]) for line in lines] == [(packet[18], packet[19]) for packet in SENT]
