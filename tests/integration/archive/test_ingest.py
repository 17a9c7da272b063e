import gzip
import os
import subprocess
from pathlib import Path

import pytest

from dds_server.archive.ingest.keeping import gathering
from dds_server.client import Response
from dds_server.formats.framing import chunks, walking
from tests.support import wire
from tests.support.site import DDS, Site, dds
from tests.support.wire import DAY_START, bodies, packet, records, series


def untimed(count, apid=820):
    return packet(apid, count, DAY_START, synchronised=False)


def test_the_header_has_the_time_rounded_down_and_the_options(site):
    made = packet(820, 1, DAY_START, fine=1)
    site.ingest(made, "--station", "23", "--vc", "1", "--sle", "8")
    assert site.export(820) == wire.dds_record(made, DAY_START, 15, 23, 1, 8, 0)


@pytest.mark.both_engines
def test_overlapping_files_store_each_packet_once(site):
    packets = series(820, 100)
    assert site.ingest(packets[:40] + packets[41:60])["stored"] == 59
    report = site.ingest(packets[30:50] + packets[51:] + packets[90:])
    assert (report["stored"], report["duplicates"]) == (41, 38)
    assert bodies(site.export(820)) == packets


def test_one_time_and_count_with_other_octets_keeps_both(site):
    twins = [packet(820, 5, DAY_START, data=word) for word in (b"one", b"two")]
    for twin in twins * 2:
        site.ingest(twin)
    assert bodies(site.export(820)) == twins


def test_equal_times_go_by_apid_then_count_across_the_wrap(site):
    expected = [packet(apid, count, DAY_START) for apid in (820, 823) for count in (16382, 16383, 0, 1)]
    site.ingest(expected[::-2])
    site.ingest(expected[::2])
    assert bodies(site.export("820,823")) == expected


def test_an_untimed_packet_borrows_from_the_one_before_else_the_one_after(site):
    packets = [untimed(9), untimed(3), packet(823, 0, DAY_START + 5), packet(823, 1, DAY_START + 9), untimed(1)]
    site.ingest(packets)
    found = records(site.export(820))
    assert [body for _, body in found] == [untimed(9), untimed(3), untimed(1)]
    assert [(header[0] - DAY_START, header[6]) for header, _ in found] == [(5, 1), (5, 1), (9, 1)]


def test_borrowing_reaches_across_chunks(site, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_RECORDS", 1)
    many = [untimed(7)] * 40_000
    site.ingest([*many, packet(823, 0, DAY_START + 5), *many], "--vc", "1")
    assert site.export(820) == wire.dds_record(untimed(7), DAY_START + 5, channel=1, quality=2) * 80_000


def test_a_file_with_no_times_takes_received_else_its_own_and_counts_once(site):
    site.ingest([untimed(1), untimed(1)], "--received", wire.iso(DAY_START + 1))
    path = site.file("old.bin", [untimed(2)])
    os.utime(path, (DAY_START + 7, DAY_START + 7))
    site.dds("ingest", path)
    assert site.ingest([untimed(2)])["stored"] == 0
    assert [header[0] - DAY_START for header, _ in records(site.export(820))] == [1, 1, 7]


def test_a_time_beyond_2106_is_borrowed(site):
    site.profile('extends = "rosetta"\n[packets]\ntime = { unsynchronised_bit = false }')
    site.ingest([packet(823, 0, DAY_START), packet(820, 0, wire.ROSETTA_EPOCH + 0xFFFFFFFF)])
    assert records(site.export(820))[0][0][::6] == (DAY_START, 1)


def test_idle_packets_are_counted_and_left_out_unless_kept(site):
    packets = [*series(820, 2), wire.space_packet(2047, 0, b"\x55" * 9, secondary=False)]
    report = site.ingest(packets)
    assert (report["stored"], report["idle"]) == (2, 1)
    site.profile('extends = "rosetta"\n[packets]\nkeep_idle = true')
    site.ingest(packets)
    assert bodies(site.export(2047)) == packets[2:]


def test_dds_records_are_detected_and_keep_their_header(site):
    made = packet(820, 1, DAY_START)
    data = b"".join(wire.dds_record(made, DAY_START + at, 7, 0x67, 1, 10, 2) for at in (50, 60))
    assert site.ingest(data)["files"][0]["format"] == "dds"
    assert site.ingest(data)["duplicates"] == 2
    assert site.ingest(made)["duplicates"] == 1
    assert site.export(820) == data


def test_damage_is_quarantined_and_the_input_left_alone(site):
    packets = series(820, 20)
    data = b"".join([*packets[:10], b"\xde\xad\xbe\xef", *packets[10:], packets[0][:9]])
    outcome = site.dds("ingest", site.file("pass.bin", data), "--json", status=3)
    assert "pass.bin: offset 260, 4 octets" in outcome.err
    assert outcome.json["rejected_bytes"] == 13
    assert Path(outcome.json["files"][0]["quarantine"]).read_bytes() == b"\xde\xad\xbe\xef" + packets[0][:9]
    assert (bodies(site.export(820)), (site.folder / "pass.bin").read_bytes()) == (packets, data)


def test_gzip_is_read_as_far_as_it_goes(site):
    packets = series(820, 5000)
    data = gzip.compress(b"".join(packets))
    assert 2000 < site.ingest(data[: len(data) // 2], status=3)["stored"] < 5000
    site.ingest(data)
    assert bodies(site.export(820)) == packets


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "empty"), (bytes(5000), "zeros"), (b"time,value\n1,2\n", "text"), (b"PK\3\4\xff", "ZIP")],
)
def test_an_unreadable_file_fails_with_its_likely_cause(site, content, cause):
    assert cause in site.dds("ingest", site.file("x", content), status=1).err


def test_one_bad_file_does_not_stop_the_next(site):
    outcome = site.dds("ingest", site.folder / "absent", site.file("good", series(820, 3)), "--json", status=3)
    assert outcome.json["stored"] == 3
    assert "absent: No such file" in outcome.err


def test_a_profile_that_wants_a_crc_says_so(site):
    site.profile('extends = "rosetta"\n[packets]\ncrc = true')
    assert "packets.crc" in site.dds("ingest", site.file("x", series(820, 30)), status=1).err


def test_a_mission_with_no_epoch_asks_for_one(site):
    site.configure(server={"mission": "mex"})
    assert "packets.time.epoch" in site.dds("ingest", site.file("x", series(820, 3)), status=None).err
    assert not list(site.data.glob("segments/*/*"))


@pytest.mark.slow
def test_processes_that_ingest_the_same_packets_at_once_store_them_once(site):
    packets = series(820, 3000)
    paths = [site.file(f"{index}.bin", packets[index * 500 :]) for index in range(3)]
    processes = [subprocess.Popen([*DDS, "ingest", path, "--config", site.path]) for path in paths]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert bodies(site.export(820)) == packets


def test_export_takes_since_inclusive_and_before_exclusive(site):
    packets = series(1476, 10)
    site.ingest(packets)
    span = "--since", wire.iso(DAY_START + 2), "--before", wire.iso(DAY_START + 5)
    assert site.export("-4", *span, "--format", "raw") == b"".join(packets[2:5])
    assert wire.Sfdu(site.export(1476, *span, "--format", "sfdu")).data == site.export(1476, *span)


def test_an_empty_export_names_the_times_that_have_data(site):
    site.ingest(series(820, 10))
    outcome = site.dds("export", 820, "--out", site.folder / "x", "--since", "2020-01-01", status=1)
    assert "2014-11-12T00:00:09Z" in outcome.err
    assert not (site.folder / "x").exists()


def test_a_borrowed_time_does_not_disturb_the_order_of_timed_packets(site):
    timed = [packet(820, count, DAY_START) for count in range(4)]
    site.ingest([timed[2], timed[3], untimed(4)])
    site.ingest(timed[:2])
    assert bodies(site.export(820)) == [*timed, untimed(4)]


@pytest.mark.slow
def test_export_writes_through_a_link_and_into_a_pipe_and_refuses_a_folder(site):
    site.ingest(series(820, 2))
    (site.folder / "link").symlink_to(site.file("real", ""))
    site.dds("export", 820, "--out", site.folder / "link")
    piped = subprocess.run([*DDS, "export", "820", "--out", "/dev/stdout", "--config", site.path], capture_output=True)
    assert piped.stdout == (site.folder / "real").read_bytes() == site.export(820)
    assert "Is a directory" in site.dds("export", 820, "--out", site.folder, status=1).err


def test_packet_data_that_imitates_a_long_dds_record_does_not_change_the_format(site):
    imitation = wire.dds_record(packet(820, 0, DAY_START, data=bytes(3000)), DAY_START)[:40]
    packets = [packet(820, n, DAY_START + n, data=imitation if n == 3 else b"\1" * 40) for n in range(70)]
    assert site.ingest(packets)["files"][0]["format"] == "raw"
    assert bodies(site.export(820)) == packets


@pytest.mark.parametrize("number", [1, 500])
def test_a_response_is_ingested_with_its_envelope(site, tmp_path, number):
    site.ingest(series(820, number))
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    assert other.ingest(site.export(820, "--format", "sfdu"))["stored"] == number
    assert other.export(820) == site.export(820)


def test_a_profile_with_no_time_code_is_pointed_out(site, tmp_path):
    assert "packets.time" in dds("init", tmp_path / "new", "--mission", "pus-c").err
    site.configure(server={"mission": "pus-c"})
    assert "packets.time" in site.dds("ingest", site.file("pass", series(820, 3))).err


def test_records_of_the_control_system_are_kept_under_its_apid(site):
    packets = series(820, 4)
    others = [b"\x1a\xcf\xfc\x1d" + bytes(range(200)), packets[0][:-3], b"\x07"]
    filed = [wire.dds_record(body, DAY_START + n) for n, body in enumerate(others)]
    good = [wire.dds_record(one, DAY_START + n) for n, one in enumerate(packets)]
    report = site.ingest([filed[0], good[0], good[1], filed[1], good[2], good[3], filed[2]])
    assert (report["stored"], report["rejected_bytes"]) == (7, 0)
    assert "3 records hold no space packet" in report["warnings"][0]
    assert (site.export(820), site.export(1966)) == (b"".join(good), b"".join(filed))
    assert site.ingest(filed)["duplicates"] == 3
    assert [packet.data for packet in Response(site.export(1966))] == others
    assert site.dds("inspect", site.file("theirs", filed), "--json").json["kinds"][0]["name"] == "Control system"
    assert [entry["count"] for entry in site.dds("catalogue", "--json").json if entry["source"] == "1966"] == [3]
    site.redate()
    site.undo("1")
    assert site.export(1966) == b"".join(filed)


def test_a_length_that_swallows_the_next_record_makes_none_of_the_control_system(site):
    good = [wire.dds_record(one, DAY_START + n) for n, one in enumerate(series(820, 6))]
    grown = good[2][:8] + (2 * len(good[2]) - 18).to_bytes(4) + good[2][12:]
    assert site.ingest([*good[:2], grown, *good[3:]], status=3)["stored"] == 5
    assert site.export(820) == b"".join(good[:2] + good[3:])


def test_the_small_pieces_of_many_apids_share_a_segment_each(site, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_RECORDS", 1)
    monkeypatch.setattr(walking, "MAX_RUN", 70)
    monkeypatch.setattr(gathering, "_IN_MEMORY", 5000)
    sent = [packet(n % 30, n // 30, DAY_START + n) for n in range(900)]
    assert site.ingest(sent)["stored"] == 900
    assert (len(list(site.data.glob("segments/*/*"))), bodies(site.export("0-29"))) == (30, sent)
    later = [packet(n % 30, n // 30, DAY_START + n) for n in range(900, 1200)]
    assert (site.ingest(later + sent[-40:] + later)["stored"], bodies(site.export("0-29"))) == (300, sent + later)
