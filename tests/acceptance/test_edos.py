"""Data sets against NASA's own files, and their delivery against the EDOS-EGS ICD."""

import io
import re
import shutil
import struct

import pytest

from dds_server.formats.nasa.construction import ConstructionRecord
from dds_server.service.schedules import firing, progress
from dds_server.service.upkeep.status import status
from tests.support import wire
from tests.support.machine import eventually, sample
from tests.support.site import account
from tests.support.wire import DAY_START, series


@pytest.fixture
def jpss(site):
    site.configure(server={"mission": str(sample("jpss/mission.toml"))})
    return sorted(sample("jpss").glob("*.PDS"))


def export(site, source, *options):
    shutil.rmtree(site.folder / "set", ignore_errors=True)
    site.dds("export", source, "--format", "pds", "--out", site.folder / "set", *options)
    paths = sorted((site.folder / "set").iterdir())
    return paths, ConstructionRecord.unpack(paths[0].read_bytes())


def test_the_real_sets_come_back_as_nasa_made_them(site, jpss):
    report = site.dds("ingest", "--format", "pds", *jpss, "--json").json
    assert (report["stored"], report["duplicates"]) == (21600, 0)
    for index, hour in enumerate((0, 2, 4)):
        (record, data), _ = export(
            site, 11, "--since", f"2021-04-09T0{hour}:00", "--before", f"2021-04-09T0{hour + 2}:00"
        )
        assert re.fullmatch(r"P1590011A{14}\d{12}01\.PDS", data.name)
        assert data.read_bytes() == jpss[2 * index + 1].read_bytes()
        ours, theirs = record.read_bytes(), jpss[2 * index].read_bytes()
        assert ConstructionRecord.unpack(theirs).pack() == theirs
        # Counted from the end, past the contacts: totals, the APID's block, and the data file's times.
        for field in (slice(-316, -288), slice(-272, -252), slice(-237, -184), slice(-168, -140), slice(-28, None)):
            assert ours[field] == theirs[field]
        assert len(ours) == 384
    assert "packets: 7200" in site.dds("inspect", jpss[0]).out


def test_withheld_packets_are_in_the_gap_list_with_their_offsets(site, jpss):
    packets = wire.split(jpss[1].read_bytes())
    site.ingest(packets[:100] + packets[103:3599] + packets[3601:7000] + packets[7001:])
    paths, _ = export(site, 11, "--before", "2021-04-09T01:00")
    first = struct.unpack_from(">IIQI8s8s", paths[0].read_bytes(), 168)
    assert first == (1, int.from_bytes(packets[100][2:4]) % 16384, 7100, 3, packets[99][6:14], packets[103][6:14])
    paths, record = export(site, 11, "--since", "2021-04-09T01:00", "--file-size", "100 kB")
    assert [(gap.offset, gap.missing) for gap in record.apids[0].gaps] == [(0, 2), (3399 * 71, 1)]
    assert [path.stat().st_size for path in paths[1:]] == [99968, 99968, 3598 * 71 - 2 * 99968]


def test_a_missing_file_and_a_wrong_count_are_named_and_good_packets_kept(site, jpss):
    record = site.file(jpss[0].name, jpss[0].read_bytes())
    assert f"{jpss[1].name} is missing" in site.dds("ingest", record, status=1).err
    site.file(jpss[1].name, jpss[1].read_bytes()[: 71 * 7000])
    outcome = site.dds("ingest", record, "--json", status=3)
    assert "APID 11 has 7000 packets of 497000 octets; its record says 7200 of 511200" in outcome.err
    assert outcome.json["stored"] == 7000


def test_three_apids_with_pb5_times_keep_equal_times_in_one_file(site):
    site.profile('extends = "rosetta"\nspacecraft_id = 42\n[edos]\nfile_size = 200\nground_time = "pb5"')
    packets = [wire.packet(apid, count, DAY_START + count) for count in range(5) for apid in (289, 291, 293)]
    site.ingest(packets[:9], "--received", "2023-02-24T23:59:59.001002")
    site.ingest(packets[9:], "--received", "2023-02-25T00:00:01", "--vc", "5")
    paths, record = export(site, "289,291,293")
    assert paths[0].name.startswith("P042028904202910420293")
    assert [path.read_bytes() for path in paths[1:]] == [b"".join(packets[start : start + 6]) for start in (0, 6, 12)]
    assert (
        paths[0].read_bytes()[52:68].hex()
        == f"{1 << 55 | 9999 << 41 | 86399 << 24 | 1 << 14 | 2 << 4:016x}0080000001000000"
    )
    assert [(found.offset, found.channels) for found in record.apids] == [(0, (0, 5)), (26, (0, 5)), (52, (0, 5))]
    assert site.dds("ingest", paths[0], "--json").json["duplicates"] == 15
    paths, record = export(site, 291, "--expedited")
    assert (paths[1].name[0], paths[1].suffix, record.kind, paths[1].read_bytes()) == (
        "E",
        ".EDS",
        2,
        packets[10] + packets[13],
    )
    assert "1 to 3" in site.dds("export", "1-4", "--format", "pds", "--out", site.folder, status=2).err


def acceptance(notice, dispositions=(0, 0), widths=(216, 40)):
    sequence, names = int(re.search(rb"DAN_SEQ_NO = (\d+)", notice)[1]), re.findall(rb"FILE_ID = (\S+);", notice)
    files = b"".join(
        b"/".ljust(widths[0]) + name.ljust(widths[1], b"\0") + bytes([code])
        for name, code in zip(names, dispositions, strict=True)
    )
    body = b"\x0c" + (16 + len(files)).to_bytes(3) + struct.pack(">II", 0, sequence) + b"%04d" % len(names) + files
    return bytes([12, 0, 6, 1, 0]) + bytes(7) + struct.pack(">4H4x", 0, 1, 0, 24 + len(body)) + body


def test_a_push_and_its_acceptance_over_ftp(site, receiver):
    site.configure(schedules={"sets": {"account": "ALICE", "data_set": [820], "every": "1s", "window": "new"}})
    server = site.serve()
    site.ingest(series(820, 10))
    eventually(lambda: any(name.endswith(".PDR.XFR") for name in receiver.names()))
    order = [name for command, name in receiver.commands if command == "RNTO"]
    assert [name[34:] for name in order] == ["00.PDS", "00.PDS.XFR", "01.PDS", "01.PDS.XFR", ".PDR", ".PDR.XFR"]
    record, signal, data, _, notice, _ = map(receiver.wait, order)
    assert (signal.decode(), data, order[4][0]) == (order[0], b"".join(series(820, 10)), "X")
    assert (notice[0], int.from_bytes(notice[18:20])) == (9, len(notice))
    assert notice[24:64] == b"00000Z000001%8d000000000000%8d" % (len(notice) - 44, len(notice) - 64)
    assert b"AGGREGATE_LENGTH = %d;" % (len(record) + len(data)) in notice
    assert "FILE_TYPE = METADATA" in site.dds("inspect", receiver.folder / order[4]).out
    assert "0 successful" in site.dds("inspect", site.file("a.PAN", acceptance(notice))).out
    with server.ftp() as ftp:
        ftp.storbinary("STOR I26354000000.PAN", io.BytesIO(acceptance(notice)))
        ftp.storbinary("STOR I26354000000.PAN.XFR", io.BytesIO(b"I26354000000.PAN"))
    eventually(lambda: site.requests()[0]["receipt"] == "accepted")


def test_an_overdue_or_refused_set_is_shown_and_can_be_sent_again(site, receiver):
    site.ingest(series(820, 100))
    schedule = {"account": "ALICE", "data_set": ["820"], "every": "1h", "window": ["-1h", "0s"]}
    site.configure(schedules={"sets": schedule}, accounts={"BOB": account(receiver.target)})
    site.clock.now = DAY_START * 10**6
    progress.register(site.service)
    site.clock.advance(3600)
    firing.tick(site.service)
    site.work()
    sent = {name: receiver.wait(name) for name in receiver.names()}
    name, notice = min(sent)[:36], sent[max(sent)[:-4]]
    site.clock.advance(899)
    assert status(site.service)["attention"] == []
    site.clock.advance(2)
    assert "overdue" in status(site.service)["attention"][0]
    site.drop(acceptance(notice), acceptance(notice)[:-1], login="BOB", name="I1.PAN")
    assert [(ticket.state, ticket.receipt) for ticket in site.work()] == [
        ("delivered", "awaited"),
        *[("rejected", None)] * 2,
    ]
    site.drop(acceptance(notice, (0, 8), (256, 256)), name="I2.PAN")
    assert f"{name[:-1]}1.PDS: file unreadable" in site.dds("status").out
    site.ingest(series(820, 5, DAY_START + 200))
    for path in receiver.folder.iterdir():
        path.unlink()
    site.dds("requests", "resend", name)
    site.clock.now = site.work()[-1].due_at
    site.work()
    assert [receiver.wait(file) for file in sent if file[0] == "P"] == [
        data for file, data in sent.items() if file[0] == "P"
    ]
    assert status(site.service)["attention"] == []


def test_schedules_for_the_same_apids_never_share_a_name(site, receiver):
    site.ingest(series(820, 600))
    windows = {f"s{n}": {"window": [f"-{60 - n}m", f"-{59 - n}m"]} for n in range(11)}
    every = {name: keys | {"account": "ALICE", "data_set": [820], "every": "1h"} for name, keys in windows.items()}
    site.configure(schedules=every)
    assert "ten schedules" in site.dds("check", status=2).err
    site.configure(schedules={"s10": None})
    site.clock.now = DAY_START * 10**6
    progress.register(site.service)
    site.clock.advance(3600)
    firing.tick(site.service)
    site.work()
    sent = b"".join(receiver.wait(name) for name in receiver.names() if name.endswith("01.PDS"))
    assert sent == b"".join(series(820, 600))
