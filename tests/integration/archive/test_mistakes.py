"""A mistake shows when the file is ingested."""

import gzip
import io
import random
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dds_server.archive.ingest import quarantine
from dds_server.archive.ingest.keeping import duplicates
from dds_server.formats.wrappers import gzipmembers
from tests.support import wire
from tests.support.site import DDS
from tests.support.wire import DAY_START, bodies, iso, packet, records, series

COMMAND = "2014-11-12T08:00:00Z,1DCCC001000511110100ABCD"


def files_of(site):
    return {path: path.stat().st_size for path in site.data.rglob("*") if path.is_file() and "sqlite" not in path.name}


def noisy(number):
    noise = random.Random(1)
    return [packet(820, count, DAY_START + count, data=noise.randbytes(20)) for count in range(number)]


def test_the_report_has_the_first_and_last_time_that_was_read(site):
    site.ingest(series(820, 5))
    report = site.ingest([*series(821, 3, DAY_START + 50), *series(820, 5)])
    assert (report["first"], report["last"], report["warnings"]) == (iso(DAY_START), iso(DAY_START + 52), [])
    assert (
        f"from {iso(DAY_START)} to {iso(DAY_START + 52)}; ingest 3" in site.dds("ingest", site.folder / "input.bin").out
    )
    assert site.dds("ingests", "list", "--json").json[0]["last"] == iso(DAY_START + 52)


def test_a_dry_run_gives_the_report_of_the_real_one_and_stores_nothing(site):
    packets, table = series(820, 30), f"name,uplink_time,packet\nZ1,{COMMAND}\n"
    site.ingest(packets[:5])
    contents = [packets[:20], [*packets[10:], b"\xde\xad"], table, table, b"\xff" * 9]
    paths = [site.file(f"{number}.in", content) for number, content in enumerate(contents)]
    site.dds("catalogue")
    before = files_of(site)
    dry = site.dds("ingest", *paths, "--dry-run", "--json", status=3).json
    assert (files_of(site), len(site.dds("ingests", "list", "--json").json)) == (before, 1)
    assert [file["stored"] for file in dry["files"]] == [15, 10, 1, 0, 0]
    real = site.dds("ingest", *paths, "--json", status=3).json
    for file in real["files"]:
        file.update(arrival=None, quarantine=None)
    assert dry == real | {"dry_run": True}


def test_inspect_shows_the_times_and_octets_of_bare_packets(site):
    packets = series(820, 3)
    path = site.file("pass", packets)

    def first(*arguments):
        return site.dds("inspect", path, "--json", *arguments).json["first_packets"][1]

    assert (first()["time"], bytes.fromhex(first()["octets"])) == (iso(DAY_START + 1), packets[1])
    other = site.file("other.toml", 'extends = "rosetta"\n[packets]\ntime = { epoch = 2003-01-02T00:00:00 }')
    assert first("--mission", other)["time"] == iso(DAY_START + 86401)
    assert first("--mission", "mex")["time"] == "374371201.000000 s on board"
    site.dds("correlation", "add", "--valid-from", "2014-01-01", "--offset", wire.ROSETTA_EPOCH + 7)
    assert first()["time"] == iso(DAY_START + 8)


@pytest.mark.parametrize("number", [12, 400])
def test_times_that_scatter_are_refused_unless_forced(site, number):
    site.profile('extends = "rosetta"\n[packets]\ntime = { offset = 20, unsynchronised_bit = false }')
    fault = site.ingest(noisy(number), status=1)["files"][0]["fault"]
    assert all(words in fault for words in ("scatter", "packets.time", "octet 20", "--force"))
    assert not list(site.data.glob("segments/*/*"))
    forced = site.ingest(noisy(number), "--force")
    assert (forced["stored"], "scatter" in forced["warnings"][0]) == (number, True)
    site.dds(*site.undo(2)["ingests"][0]["restore"][1:])


def test_a_few_stray_times_are_kept_and_warned_of(site):
    packets = series(820, 12)
    packets[5] = packet(820, 5, wire.ROSETTA_EPOCH)
    report = site.ingest(packets)
    assert report["stored"] == 12
    assert "counts 4 and 5 of APID 820 are 4333 days apart" in report["warnings"][0]


def test_passes_that_lie_years_apart_are_no_scatter(site):
    years = [packet(820, 1000 * year, DAY_START - year * 365 * 86400) for year in range(9)]
    assert site.ingest(years)["warnings"] == []


def test_times_after_today_only_warn_but_are_flagged_against_a_stated_reception(site):
    future = 3_000_000_000
    assert "after today" in site.ingest(series(820, 2, future))["warnings"][0]
    report = site.ingest(series(821, 5), "--received", iso(DAY_START))
    assert "2 packets have a time after their reception" in report["warnings"][0]
    assert [header[6] for header, _ in records(site.export(820))] == [0, 0]
    assert [(header[0] - DAY_START, header[6]) for header, _ in records(site.export(821))] == [
        (0, 0),
        (1, 0),
        (2, 0),
        (3, 2),
        (4, 2),
    ]


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.arange(100_000, dtype="<i4").tobytes(),
        lambda: (np.arange(60_000) * 7 + 1000).astype(">i4").tobytes(),
        lambda: np.random.default_rng(1).integers(0, 100, 60_000).astype("<f4").tobytes(),
        lambda: Path("/bin/ls").read_bytes(),
    ],
    ids=["counting", "strides", "floats", "a program"],
)
@pytest.mark.slow
def test_a_file_whose_packets_are_chance_is_refused_whole(site, make):
    assert site.ingest(make(), "--format", "raw", status=1)["stored"] == 0
    assert not [*site.data.glob("segments/*/*"), *site.data.glob("quarantine/*")]


@pytest.mark.parametrize("fill", [b"\0", b"\x55", None], ids=["zeros", "pattern", "noise"])
@pytest.mark.parametrize("stride", [0, 1, 10])
@pytest.mark.slow
def test_real_packets_amid_fill_or_damage_are_kept(site, fill, stride):
    noise = random.Random(5)
    packets = [packet(820, count * stride, DAY_START + count) for count in range(40)]
    before, after = (fill * size if fill else noise.randbytes(size) for size in (3001, 90_000))
    site.ingest([before, *packets, after], "--format", "raw", status=3)
    assert bodies(site.export(820)) == packets


def spoiled(member):
    return member[:-8] + struct.pack("<I", struct.unpack("<I", member[-8:-4])[0] ^ 1) + member[-4:]


def test_a_gzip_member_with_a_wrong_crc_stores_nothing(site):
    packets = noisy(90)
    whole = b"".join(packets)
    assert "wrong CRC" in site.ingest(spoiled(gzip.compress(whole)), status=1)["files"][0]["fault"]
    assert not list(site.data.glob("segments/*/*"))
    # The lost member has a whole number of packets' octets, so the halves on its two sides would make a packet.
    size = len(packets[0])
    first, second, third = (
        gzip.compress(part)
        for part in (whole[: 30 * size + 25], whole[30 * size + 25 : 60 * size + 25], whole[60 * size + 25 :])
    )
    report = site.ingest([first, spoiled(second), third, bytes(700)], status=3)
    assert f"member at offset {len(first)} has a wrong CRC" in report["files"][0]["damage"][-1]["cause"]
    assert bodies(site.export(820)) == packets[:30] + packets[61:]


def test_a_gzip_stream_that_is_damaged_inside_stores_nothing(site):
    data = bytearray(gzip.compress(b"".join(series(820, 5000))))
    data[len(data) // 2] ^= 0x10
    assert site.ingest(bytes(data), status=1)["stored"] == 0


@pytest.mark.both_engines
@pytest.mark.parametrize("change", ["fine = 1", "offset = 5", "epoch = 2000-01-01T00:00:00", 'code = "none"'])
def test_a_corrected_profile_stores_nothing_twice_and_names_redate(site, change):
    packets = [*series(820, 9, fine=0x1234), wire.space_packet(0, 1, b"no time", secondary=False)]
    site.profile(f'extends = "rosetta"\n[packets]\ntime = {{ {change} }}')
    site.ingest(packets[3:])
    site.profile('extends = "rosetta"')
    report = site.ingest(packets)
    assert (report["stored"], report["duplicates"]) == (3, 7)
    assert "dds archive redate" in report["warnings"][0]
    assert "dds archive redate" in site.attention()
    site.redate()
    assert (site.ingest(packets)["warnings"], site.attention()) == ([], "")


@pytest.mark.parametrize("change", ["fine = 1", "epoch = 2000-01-01T00:00:00"])
def test_records_with_a_header_do_not_double_packets_that_another_profile_dated(site, change):
    packets = series(820, 5, fine=0x8080)
    headed = b"".join(wire.dds_record(made, DAY_START + n, 501953) for n, made in enumerate(packets))
    site.profile(f'extends = "rosetta"\n[packets]\ntime = {{ {change} }}')
    site.ingest(packets)
    site.profile('extends = "rosetta"')
    assert site.ingest(headed)["stored"] == 0
    site.redate()
    assert site.export(820) == headed


def test_one_apid_that_scatters_among_sound_ones_is_refused(site):
    noise = random.Random(3)
    wild = [packet(821, 20 * count, DAY_START - noise.randrange(3 * 10**8)) for count in range(30)]
    assert "of APID 821" in site.ingest([*series(820, 500), *wild], status=1)["files"][0]["fault"]


@pytest.mark.parametrize("flags", [0, 1])
def test_sound_packets_with_unusual_sequence_flags_are_no_chance(site, flags):
    packets = [made[:2] + bytes([flags << 6]) + made[3:] for made in series(820, 40)]
    assert site.ingest(packets)["stored"] == 40


def test_no_flipped_bit_makes_a_gzip_member_pass_for_one_that_is_cut_short():
    data = gzip.compress(b"".join(noisy(60)))
    for bit in range(8 * (len(data) - 200), 8 * len(data)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        for members in gzipmembers.survey(file := io.BytesIO(damaged)).sound:
            assert b"".join(gzipmembers.inflate(file, members)) == gzip.decompress(data)


def test_too_many_packets_of_another_profile_stop_the_ingest(site, monkeypatch):
    monkeypatch.setattr(duplicates, "MAX_STALE", 8)
    site.ingest(series(820, 9))
    site.profile('extends = "rosetta"\n[packets]\ntime = { fine = 1 }')
    assert "dds archive redate" in site.ingest(series(820, 12), status=1)["files"][0]["fault"]
    assert site.ingest(series(820, 12), "--force")["stored"] == 3


def test_skipped_columns_are_named_with_the_nearest_known_ones(site):
    table = f"name,uplink_time,packet,exec_time,completed,\nZ1,{COMMAND},2014-11-13,failed,stray\n"
    (warning,) = site.ingest(table)["warnings"]
    assert warning.endswith(
        "'exec_time' (did you mean execution_time?), 'completed' (did you mean completion?),"
        " column 6, which has no title"
    )


def test_a_guessed_encoding_is_named_and_can_be_corrected(site):
    table = f"name,uplink_time,packet,description\nZ1,{COMMAND},Проверка связи\n".encode("cp1251")
    (warning,) = site.ingest(table)["warnings"]
    assert "read as Windows-1252" in warning
    assert "--encoding" in warning
    assert site.ingest(table, "--encoding", "CP1251")["warnings"] == []
    assert "Проверка связи".encode("unicode_escape") in site.export("CMDPF")
    assert "no text encoding" in site.dds("ingest", site.folder / "input.bin", "--encoding", "zip", status=2).err


def pairs(errors, fraction=0.25):
    rows = (
        f"{3.7e8 + 86400 * day},{iso(DAY_START + 86400.03 * day + fraction + error)}"
        for day, error in enumerate(errors)
    )
    return "obt,utc,note\n" + "\n".join(rows)


@pytest.mark.parametrize(
    ("errors", "said"),
    [
        ([0, 0.001, 600, 0], ["line 4 is +599.99"]),
        ([-0.5, 0.001, 0, 0, -0.002, 0, 3600, 0], ["line 2 is -0.50", "line 8 is +3600.0"]),
        ([0, 600, 0], ["cannot be told which"]),
    ],
)
def test_an_outlier_in_a_correlation_fit_is_refused_unless_forced(site, errors, said):
    fit = "correlation", "fit", site.file("pairs.csv", pairs(errors)), "--valid-from", "2014-01-01"
    complaint = site.dds(*fit, status=1).err
    assert all(words in complaint for words in [*said, "'note'"])
    assert complaint.count(" s off ") == len(said)
    assert site.dds("correlation", "list", "--json").json == []
    assert said[0] in site.dds(*fit, "--force").err


def test_ordinary_scatter_is_no_outlier(site):
    noise = random.Random(2)
    site.dds(
        "correlation",
        "fit",
        site.file("pairs.csv", pairs(noise.gauss(0, 0.2) for _ in range(300))),
        "--valid-from",
        "2014-01-01",
    )


def quarantined(site):
    return sum(path.stat().st_size for path in site.data.glob("quarantine/*"))


@pytest.mark.slow
def test_quarantine_notes_zeros_instead_of_keeping_them(site):
    report = site.ingest(gzip.compress(b"".join([*series(820, 9), b"\xff" * 9, bytes(30_000_000)]), 1), status=3)
    kept = Path(report["files"][0]["quarantine"])
    assert (report["rejected_bytes"], kept.read_bytes()) == (30_000_009, b"\xff" * 9)
    assert "left out in runs of zeros" in kept.with_suffix(".txt").read_text()


@pytest.mark.slow
def test_quarantine_is_capped_for_each_file_and_in_all(site, monkeypatch):
    monkeypatch.setattr(quarantine, "MAX_KEPT", 5000)
    site.configure(limits={"quarantine_size": 8000})
    for apid, said in ((820, "one file may leave"), (821, "quarantine_size"), (822, "quarantine_size")):
        report = site.ingest([*series(apid, 9), b"\xff" * 100_000], status=3)
        assert (report["stored"], report["rejected_bytes"], said in report["warnings"][0]) == (9, 100_000, True)
    assert 8000 <= quarantined(site) < 9000
    assert "It is full" in site.attention()


@pytest.mark.slow
def test_quarantine_leaves_the_disks_reserve_alone(site, monkeypatch):
    monkeypatch.setattr(quarantine, "spare_room", lambda folder, reserve: 1000)
    report = site.ingest([*series(820, 9), b"\xff" * 100_000], status=3)
    assert (report["stored"], quarantined(site), "min_free_space" in report["warnings"][0]) == (9, 0, True)


PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@pytest.mark.parametrize(
    ("body", "said"),
    [(lambda: b"," * 60_000_000, "longer than"), (lambda: b"\n" * 60_000_000, "lines at most")],
    ids=["commas", "lines"],
)
@pytest.mark.slow
def test_a_table_within_the_limit_takes_bounded_memory(site, body, said):
    path = site.file("big.csv.gz", gzip.compress("name,uplink_time,packet\n😀".encode() + body(), 1))
    done = subprocess.run(
        [sys.executable, "-c", PEAK, *DDS, "ingest", path, "--config", site.path], capture_output=True, text=True
    )
    assert said in done.stderr
    assert int(done.stdout.split()[-1]) < 200_000
