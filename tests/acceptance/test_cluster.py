"""ESA CL-ESC-ID-2001."""

import io
import struct
from datetime import UTC, datetime, timedelta
from itertools import groupby

import httpx
import pvl
import pytest

from dds_server.client import read_packets
from tests.support import wire
from tests.support.site import PASSWORD
from tests.support.wire import Sfdu

IDS = {"EDI.NSD": 30, "EDI.BSD": 37, "EDI.HKD": 44}


def record(source, craft, time, data=b"opaque"):
    since_1958 = datetime.fromisoformat(time).replace(tzinfo=None) - datetime(1958, 1, 1)  # noqa: DTZ001
    millis, micros = divmod(since_1958.seconds * 10**6 + since_1958.microseconds, 1000)
    number = IDS[source] + 40 * (craft - 1) if source in IDS else source
    return (
        struct.pack(">HIHB", since_1958.days, millis, micros, number)
        + len(data).to_bytes(3)
        + bytes([craft << 4 | 1, 0x42, 0x13])
        + data
    )


def strictly(text):
    return pvl.loads(text.decode("ascii"), parser=pvl.parser.PVLParser(pvl.grammar.PVLGrammar()))


@pytest.fixture
def cluster(site, receiver):
    site.configure(server={"mission": "cluster"})
    site.alice(
        targets={
            "ENO": receiver.target,
            "EDINODE": receiver.target,
            "sub": receiver.target | {"url": receiver.target["url"] + "in"},
        }
    )
    return site


@pytest.fixture
def ask(cluster, receiver):
    def ask(*lines):
        for name in receiver.names():
            (receiver.folder / name).unlink()
        cluster.drop("\n".join(lines), name="REQUEST.DDS")
        cluster.work()
        return {name: Sfdu(receiver.wait(name)) for name in receiver.names()}

    return ask


@pytest.mark.slow
def test_figure_5_3_over_ftp(cluster, receiver):
    days = [f"{datetime.now(UTC) + timedelta(days):%Y-%m-%d}" for days in (0, 1)]
    housekeeping = {
        (craft, day): [record("EDI.HKD", craft, f"{day}T{time}") for time in ("17:59:59.999999", "18:00", "19:00")]
        for craft in (1, 2, 3, 4)
        for day in days
    }
    normal = [
        record("EDI.NSD", 1, time) for time in ("1996-08-11T23:59", "1996-08-12", "1996-08-12T23:59:59.5", "1996-08-13")
    ]
    burst = {
        day: [record("EDI.BSD", 1, f"{day}T08:00:{second:02d}", bytes(985)) for second in range(20)] for day in days
    }
    cluster.ingest([part for group in (*housekeeping.values(), normal, *burst.values()) for part in group])
    request = b"""! A comment
REQUEST /SINCE=18:00Z /BEFORE=19:00Z EDI.HKD ENO::[DIR]4CRAFT.DT

REQUEST /SINCE=1996-08-12Z /BEFORE=1996-08-13Z /SC=1 EDI.NSD ENO::[DIR]NM.DT
REQUEST /SINCE=08:00:00Z /BEFORE=08:05:00Z /SC=1 /AMOUNT=10000 EDI.BSD ENO::[DIR]BT.DT
"""
    server = cluster.serve()
    with server.ftp() as ftp:
        ftp.storlines("STOR REQUEST.DDS", io.BytesIO(request))
    cluster.settled(6)
    got = {name.removeprefix("DIR/"): Sfdu(receiver.wait(name)) for name in receiver.names()}
    assert list(got) == ["4CRAFT.DT01", "4CRAFT.DT02", "4CRAFT.DT03", "4CRAFT.DT04", "BT.DT01", "NM.DT01"]
    today = f"{strictly(got['BT.DT01'].ack)['SINCE_TIME_EXPANDED']:%Y-%m-%d}"
    assert [got[f"4CRAFT.DT0{craft}"].data for craft in (1, 2, 3, 4)] == [
        housekeeping[craft, today][1] for craft in (1, 2, 3, 4)
    ]
    assert (got["NM.DT01"].data, got["BT.DT01"].data) == (b"".join(normal[1:3]), b"".join(burst[today][:10]))
    assert [got["4CRAFT.DT02"].envelope, *got["4CRAFT.DT02"].labels] == [
        "CCSD3ZA00001",
        "ECLU3VA0D005",
        "ECLU3KA0D004",
        "ECLU3IA0H201",
    ]
    assert [packet.data for packet in read_packets(receiver.folder / "DIR/NM.DT01")] == [b"opaque"] * 2
    streamed = httpx.get(f"{server.url}/api/v1/packets", params={"source": "edi.nsd/1"}, auth=("ALICE", PASSWORD))
    assert streamed.content == cluster.export("EDI.NSD/1") == b"".join(normal)
    assert "EDI" in cluster.dds("inspect", cluster.file("REQUEST.DDS", request)).out
    assert "source id" in cluster.dds("inspect", receiver.folder / "DIR/NM.DT01").out.lower()


def test_figures_5_5_to_5_7(cluster, ask):
    cluster.clock.now = int(datetime(1995, 9, 1, 22, 13, 45, tzinfo=UTC).timestamp()) * 10**6
    cluster.ingest(
        [record("EDI.NSD", 1, time, bytes(4457)) for time in ("1995-08-25T01:12:32.23", "1995-08-29T23:11:04")]
    )
    response = ask("REQUEST /SINCE=1995-08-25Z /BEFORE=19:00Z /SC=1 EDI.NSD EDINODE::[MYDIR]MYFILE.DAT")[
        "MYDIR/MYFILE.DAT01"
    ]
    expected = strictly(b"""SPACECRAFT_NAME=CLUSTER_1; DATA_SOURCE=EDI; DATA_TYPE=NSD; REQUEST_FILENAME=REQUEST.DDS;
        SINCE_TIME_SPECIFIED="1995-08-25Z"; SINCE_TIME_EXPANDED=1995-08-25T00:00:00Z; BEFORE_TIME_SPECIFIED="19:00Z";
        BEFORE_TIME_EXPANDED=1995-09-01T19:00:00Z; MAXIMUM_BYTES_SPECIFIED=UNLIMITED; BYTES_DELIVERED=8944;
        COMPRESSION=NONE; TARGET_FILENAME_SPECIFIED="EDINODE::[MYDIR]MYFILE.DAT";
        TARGET_FILENAME_EXPANDED="EDINODE::[MYDIR]MYFILE.DAT01"; TIME_PROCESSED=1995-09-01T22:13:45Z;""")
    ack = strictly(response.ack)
    assert (list(ack.items())[:14], len(ack), ack["ERROR_MESSAGE"]) == (list(expected.items()), 19, "NO ERROR")
    assert strictly(response.catalogue) == strictly(b"""BEGIN_OBJECT=CATALOGUE_ENTRY; SPACECRAFT_NAME=CLUSTER_1;
        DATA_SOURCE=EDI; DATA_TYPE=NSD; ADID=ECLUN101; EARLIEST_PACKET=1995-08-25T01:12:32Z;
        LATEST_PACKET=1995-08-29T23:11:04Z; NUMBER_OF_PACKETS=2; END_OBJECT=CATALOGUE_ENTRY;""")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2001Z", "2001-11-14T00:00:00"),
        ("2001-02z", "2001-02-14T00:00:00"),
        ("2001-02-03", "2001-02-03T00:00:00"),
        ("2001-02T04Z", "2001-02-14T04:00:00"),
        ("17Z", "2023-11-14T17:00:00"),
        ("17:23:15Z", "2023-11-14T17:23:15"),
        ("2001-034T04:05", "2001-02-03T04:05:00"),
        ("2001-02-03 04:05+01:00", "2001-02-03T03:05:00"),
    ],
)
def test_abbreviated_times(ask, written, meant):
    response = ask(f'request/sc = 2/since = {written} edi.nsd "eno:Mixed.dat"')["Mixed.dat02"]
    assert f"{strictly(response.ack)['SINCE_TIME_EXPANDED']:%Y-%m-%dT%H:%M:%S}" == meant


def number_in(response):
    return int(strictly(response.ack)["ERROR_MESSAGE"].removeprefix("CLUSTER DDS ERROR-")[:2])


@pytest.mark.parametrize(
    ("number", "words"),
    [
        (3, "/COLOUR=*/ EDI.NSD"),
        (4, "EDI.NSD FGM.NSD"),
        (5, "/BEFORE=03/04/2014 EDI.NSD"),
        (6, "/SINCE=25:00Z EDI.NSD"),
        (7, "/SINCE=2001Z /BEFORE=2000Z EDI.NSD"),
        (8, "/BEFORE=2001Z /BEFORE=2001Z EDI.NSD"),
        (9, "/SINCE=2001Z /SINCE=2001Z EDI.NSD"),
        (10, "END.NSD"),
        (11, "EDI.é"),
        (12, "ASPOC.NSD"),
        (14, "EDI.NSD" + " " * 1024),
        (16, "/SINCE=2020Z MASTER.CAT"),
        (17, "FGM.NSD"),
        (20, "/AMOUNT=1 /AMOUNT=1 EDI.NSD"),
        (21, "/AMOUNT=-5 EDI.NSD"),
        (22, "/SC=5 EDI.NSD"),
        (23, ""),
        (27, "/AMOUNT=2000000000 EDI.NSD"),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_bad_line_gets_its_error_for_each_spacecraft_and_the_others_run(cluster, ask, number, words):
    cluster.ingest(record("EDI.NSD", 1, "2001-01-01"))
    got = ask(f'REQUEST /SC=2 /SC=4 {words} "ENO:bad"', 'REQUEST /SC=1 EDI.NSD "ENO:good"')
    assert (list(got), number_in(got["bad02"]), number_in(got["bad04"])) == (
        ["bad02", "bad04", "good01"],
        number,
        number,
    )
    assert got["good01"].data == record("EDI.NSD", 1, "2001-01-01")


def test_a_line_with_no_usable_target_is_answered_at_the_default_one(ask):
    targets = ['"elsewhere:x"', '"ENO:../x"', '"sub:/out/x"', "ENO::[DIR]X.DAT;1", f'"ENO:{"x" * 80}"', "eno:x"]
    got = ask("! comment", "FETCH it", "REQUEST EDI.NSD", *(f"REQUEST /ZIP EDI.NSD {target}" for target in targets))
    assert {name: number_in(response) for name, response in got.items()} == {"REQUEST.ERR2": 1, "REQUEST.ERR3": 24} | {
        f"REQUEST.ERR{line}": 2 for line in range(4, 10)
    }


def test_a_node_is_a_targets_name_or_host_and_the_path_lies_in_its_folder(ask):
    targets = ['"sub:/in/a"', '"SUB:deep/b"', '"127.0.0.1:c"', "eno::disk$1:[one.two]d.dat"]
    assert list(ask(*(f"REQUEST /SC=1 EDI.NSD {target}" for target in targets))) == [
        "ONE/TWO/D.DAT01",
        "c01",
        "in/a01",
        "in/deep/b01",
    ]


@pytest.mark.parametrize(
    ("number", "settings"),
    [
        (13, {"accounts": {"ALICE": {"daily_quota": 20}}}),
        (19, {"server": {"maintenance": True}}),
        (28, {"accounts": {"ALICE": {"sources": ["FGM", "EDI.HKD"]}}}),
        (29, {"accounts": {"ALICE": {"enabled": False}}}),
    ],
)
def test_the_configuration_can_refuse(cluster, ask, number, settings):
    cluster.ingest(record("EDI.NSD", 1, "2001-01-01"))
    cluster.configure(**settings)
    assert number_in(ask('REQUEST /SC=1 EDI.NSD "ENO:x"')["x01"]) == number


@pytest.mark.slow
def test_time_out_length_and_damage(cluster, ask):
    cluster.ingest([record("EDI.NSD", 1, f"2001-01-01T0{hour}", bytes(12_500_000)) for hour in range(8)])
    cluster.drop('REQUEST /SC=1 EDI.NSD "ENO:late"', name="REQUEST.DDS")
    cluster.clock.advance(7201)
    got = ask('REQUEST /SC=1 EDI.NSD "ENO:long"')
    assert (number_in(got["late01"]), number_in(got["long01"])) == (18, 25)
    for path in cluster.data.glob("segments/*/*"):
        path.unlink()
    assert number_in(ask('REQUEST /SC=1 /AMOUNT=1 EDI.NSD "ENO:x"')["x01"]) == 26


@pytest.mark.slow
def test_a_command_that_would_pass_twelve_files_is_refused_whole(ask):
    fleets = ["/SC=ALL", "", "/SC=1 /SC=2 /SC=3", "/SC=1 /SC=2", "/SC=4"]
    got = ask(*(f'REQUEST {fleet} EDI.NSD "ENO:{index}_"' for index, fleet in enumerate(fleets)))
    assert [name for name, response in got.items() if number_in(response) == 15] == ["3_01", "3_02"]
    assert len(got) == 14
    assert [
        number_in(response) for response in ask(*(f'REQUEST /SC=1 X.Y "ENO:{n:02d}"' for n in range(13))).values()
    ] == [10] * 12 + [15]


ORBIT_TIMES = ["17T15", "17T18", "17T22", "18T06", "18T11", "18T17", "18T23", "19T04", "19T10"]
ORBITS = [record(3, 1, f"1996-04-{time}") for time in ORBIT_TIMES]


def test_the_example_of_e_9(cluster, ask):
    events = [record(4, 1, f"1996-04-{time}") for time in ORBIT_TIMES]
    cluster.ingest(ORBITS + events)
    day = "/SC=1 /SINCE=1996-04-18Z /BEFORE=1996-04-19Z"
    got = ask(
        f'REQUEST {day} STOF.AUX "ENO:span"',
        f'REQUEST {day} STEF.AUX "ENO:point"',
        'REQUEST /SC=1 /SINCE=1996-04-19T04Z STOF.AUX "ENO:on"',
    )
    assert (got["span01"].data, got["point01"].data, got["on01"].data) == tuple(
        map(b"".join, (ORBITS[2:7], events[3:7], ORBITS[7:]))
    )


def test_the_master_catalogue_zipped_and_every_stream_of_appendix_a(cluster, receiver):
    numbers = [*range(1, 9), *range(208, 216), *range(70, 76), *range(77, 83), *range(84, 92)]
    assert (
        cluster.ingest([record(number, 2, "2001-01-01") for number in numbers] + [b"rubbish"], status=3)["stored"] == 36
    )
    cluster.drop('REQUEST /SC=2 /ZIP MASTER.CAT "ENO:cat"', name="REQUEST.DDS")
    cluster.work()
    member, data = wire.unzip(receiver.wait("cat02Z"))
    entries = strictly(Sfdu(data).data).getall("CATALOGUE_ENTRY")
    adids = {f"{entry['DATA_SOURCE']}.{entry['DATA_TYPE']}": entry["ADID"] for entry in entries}
    assert (member, Sfdu(data).labels[2], len(set(adids.values()))) == ("cat02", "ECLU3IA0D007", 36)
    assert [kind for kind, _ in groupby(entry["DATA_TYPE"] for entry in entries)] == ["NSD", "BSD", "HKD", "AUX", "HPD"]
    assert adids["COVM.AUX"] == "ECLUA008"
    assert [adids[name] for name in ("TCAL.AUX", "SC.HPD", "CIS.NSD", "WEC.BSD", "ASPOC.HKD")] == [
        "ECLUA006",
        "ECLUP208",
        "ECLUN203",
        "ECLUB206",
        "ECLUH207",
    ]
    assert strictly(Sfdu(data).catalogue)["CATALOGUE_ENTRY"]["EARLIEST_PACKET"] == ""


def test_headers_that_other_data_imitates_by_chance_are_not_records(site):
    site.configure(server={"mission": "cluster"})
    imitation = bytes.fromhex("3d00 00000100 0000 1e 000020 10 00 00")
    packets = [wire.packet(820, count, wire.DAY_START, data=imitation + b"\xee" * 60) for count in range(50)]
    assert "bare packets" in site.dds("ingest", site.file("packets", packets), "--format", "cluster", status=1).err
    pair = wire.packet(820, 50, wire.DAY_START, data=(imitation + bytes(32)) * 2)
    assert "bare packets" in site.dds("ingest", site.file("packets", [*packets, pair]), status=1).err
