"""Time codes of any layout, clocks that restart, and segments that have no time."""

import struct
from datetime import UTC, datetime

import pytest

from tests.support import wire
from tests.support.wire import DAY_START, bodies, iso, packet, records, series, space_packet

Y2K = 946684800
SINCE_2000 = DAY_START - Y2K
PROFILE = 'extends = "ccsds"\n[packets]\n'


def bits(*fields):
    text = "".join(f"{value:0{width}b}" for value, width in fields)
    return int(text.ljust(-(-len(text) // 8) * 8, "0"), 2).to_bytes(-(-len(text) // 8))


def times(site, source=5):
    return [header[0] * 10**6 + header[1] for header, _ in records(site.export(source))]


def at(*date):
    return round(datetime(*date, tzinfo=UTC).timestamp() * 10**6)


def fields(*names, **keys):
    return f'code = "fields", fields = {list(names)}' + "".join(f", {key} = {value}" for key, value in keys.items())


EPOCH = "2000-01-01T00:00:00"
DATE = fields("skip:22", "year:12", "day_of_year:9", "hour:5", "minute:6", "second:6", "microsecond:20")
CODES = {
    "seconds and microseconds": (
        fields("seconds:32", "microsecond:20", epoch=EPOCH),
        bits((SINCE_2000, 32), (999_999, 20)),
        at(2014, 11, 12, 0, 0, 0, 999_999),
    ),
    "day of the year": (
        DATE,
        bits((1, 22), (2024, 12), (366, 9), (21, 5), (43, 6), (34, 6), (371_181, 20)),
        at(2024, 12, 31, 21, 43, 34, 371_181),
    ),
    "a leap second": (
        DATE,
        bits((1, 22), (2016, 12), (366, 9), (23, 5), (59, 6), (60, 6), (5, 20)),
        at(2016, 12, 31, 23, 59, 59, 999_999),
    ),
    "month, day, and milliseconds of it": (
        fields("year:16", "month:8", "day:8", "millisecond:32", "microsecond:16"),
        struct.pack(">HBBIH", 2024, 2, 29, 3_600_001, 7),
        at(2024, 2, 29, 1, 0, 0, 1007),
    ),
    "64 bits of nanoseconds": (
        fields("skip:4", "nanosecond:64", epoch="1970-01-01"),
        bits((15, 4), (DAY_START * 10**9 + 123_456_789, 64)),
        at(2014, 11, 12, 0, 0, 0, 123_456),
    ),
    "little-endian fields": (
        fields("microsecond:64", epoch="1970-01-01", byte_order="'little'"),
        struct.pack("<Q", DAY_START * 10**6 + 5),
        at(2014, 11, 12, 0, 0, 0, 5),
    ),
    "GPS": (fields("seconds:32", epoch="1980-01-06", scale="'gps'"), (1099785616).to_bytes(4), at(2014, 11, 12)),
    "tenths": (
        "code = 'cuc', fine = 0, tick = 0.1, epoch = 2014-11-12",
        (1234).to_bytes(4),
        at(2014, 11, 12, 0, 2, 3, 400_000),
    ),
    "a tick and its fraction": (
        "code = 'cuc', fine = 1, tick = '1/8', epoch = 2014-11-12",
        (9).to_bytes(4) + b"\x80",
        at(2014, 11, 12, 0, 0, 1, 187_500),
    ),
    "little-endian CUC": (
        f"code = 'cuc', byte_order = 'little', epoch = {EPOCH}",
        struct.pack("<IH", SINCE_2000, 0x4000),
        at(2014, 11, 12, 0, 0, 0, 250_000),
    ),
    "little-endian CDS": (
        f"code = 'cds', byte_order = 'little', epoch = {EPOCH}",
        struct.pack("<HIH", SINCE_2000 // 86400, 1001, 2),
        at(2014, 11, 12, 0, 0, 1, 1002),
    ),
}


@pytest.mark.parametrize("name", CODES)
def test_a_time_code_is_read_to_the_microsecond(site, name):
    code, octets, expected = CODES[name]
    site.profile(f"{PROFILE}time = {{ {code} }}")
    assert site.ingest(space_packet(5, 0, octets + b"data"))["warnings"] == []
    assert times(site) == [expected]


def test_a_part_above_its_range_is_a_warning_and_an_impossible_date_is_no_time(site):
    site.profile(f"{PROFILE}time = {{ {DATE} }}")
    days = [(2023, 365, 1_000_001), (2023, 366, 0)]
    sent = [
        space_packet(5, n, bits((0, 22), (y, 12), (day, 9), (0, 17), (us, 20))) for n, (y, day, us) in enumerate(days)
    ]
    report = site.ingest(sent)
    assert (
        "2 packets (APID 5) have a fraction or another part of their time above its own range" in report["warnings"][0]
    )
    assert (report["borrowed_times"], times(site)) == (1, [at(2023, 12, 31, 0, 0, 1, 1)] * 2)


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        (fields("secnods:32"), "seconds"),
        (fields("seconds"), "needs a width"),
        (fields("year:12", "hour:5"), "a date is year and day_of_year"),
        (fields("year:12", "day_of_year:9", epoch=EPOCH), "a date needs no epoch"),
        (fields("seconds:20", byte_order="'little'"), "whole octets"),
        ("code = 'fields'", "go together"),
        ("code = 'cds', tick = 0.1", "tick is the unit"),
        ("code = 'cuc', tick = 0", "seconds in one unit"),
    ],
)
def test_a_time_code_that_makes_no_sense_is_refused(site, code, fault):
    site.profile(f"{PROFILE}time = {{ {code} }}")
    refusal = site.dds("check", status=None)
    assert refusal.status
    assert fault in refusal.err + refusal.out


def test_some_apids_may_have_another_layout(site):
    site.profile(
        'extends = "rosetta"\n[packets.by_apid.4-7]\ncrc = true\nservice = false\n'
        f"time = {{ code = 'cuc', fine = 0, epoch = {EPOCH} }}\n"
        "[packets.by_apid.6]\ncrc = false\ntime = { code = 'cuc', fine = 0, ignore_flag = true, epoch = 1970-01-01 }"
    )
    checked = [space_packet(5, n, (SINCE_2000 + n).to_bytes(4) + bytes(range(9)), crc=True) for n in range(9)]
    unflagged = [space_packet(6, n, (DAY_START + n).to_bytes(4), secondary=False) for n in range(9)]
    checked[4] = checked[4][:-2] + b"??"
    sent = [one for three in zip(series(820, 9), checked, unflagged, strict=True) for one in three]
    assert site.ingest(sent, status=3)["stored"] == 26
    expected = [(DAY_START + n) * 10**6 for n in range(9)]
    assert times(site, 820) == times(site, 6) == expected
    assert times(site, 5) == expected[:4] + expected[5:]
    assert site.redate()["new_times"] == 0


def run(number):
    texts = [b"start-up"] * 10 + [b"run %4d" % number] * 40
    return [space_packet(5, count, struct.pack(">IH", count, 0) + text) for count, text in enumerate(texts)]


@pytest.fixture
def bench(site):
    site.profile(PROFILE + "time = { code = 'cuc', epoch = 2020-01-01 }")
    return site


def test_each_run_of_a_clock_has_its_epoch_and_its_own_packets(bench):
    for number in (1, 2, 1):
        report = bench.ingest(run(number), "--epoch", iso(DAY_START + 3600 * number))
        assert report["warnings"] == []
    assert report["duplicates"] == 50
    expected = bench.export(5)
    assert bodies(expected) == run(1) + run(2)
    assert times(bench)[50] == (DAY_START + 7200) * 10**6
    bench.redate()
    assert bench.export(5) == expected
    bench.undo(2)
    bench.dds("ingest", next((bench.data / "undone").glob("*")))
    assert bench.export(5) == expected


def test_a_restart_that_nothing_names_is_warned_of(bench):
    assert "seems to restart within this file" in bench.ingest(run(1) + run(2), "--dry-run")["warnings"][0]
    assert bench.ingest(run(1))["warnings"] == []
    assert "the clock seems to have restarted" in bench.ingest(run(2))["warnings"][0]


def test_correlations_name_the_runs_and_a_refinement_makes_no_new_one(bench):
    def correlate(start, zero):
        bench.dds("correlation", "add", "--gradient", 1, "--offset", zero, "--valid-from", iso(start))

    for start in (DAY_START, DAY_START + 7200):
        correlate(start, start)
    for number, start in enumerate((DAY_START, DAY_START + 7200), 1):
        assert bench.ingest(run(number), "--received", iso(start + 100))["stored"] == 50
    assert times(bench) == [(DAY_START + start + n) * 10**6 for start in (0, 7200) for n in range(50)]
    correlate(DAY_START + 7220, DAY_START + 7201)
    assert bench.ingest(run(2), "--received", iso(DAY_START + 7300))["duplicates"] == 50
    assert "its latest run counts" in bench.ingest(run(2))["warnings"][0]
    assert bench.redate()["new_times"] == 31
    assert bodies(bench.export(5)) == run(1) + run(2)


def flagged(one, grouping):
    return one[:2] + bytes([one[2] & 0x3F | grouping << 6]) + one[3:]


def group(number):
    first = flagged(packet(100, 4 * number, DAY_START + 1000 + number), 1)
    rest = [space_packet(100, 4 * number + n, b"more", secondary=False) for n in (1, 2, 3)]
    return [first, *(flagged(one, grouping) for one, grouping in zip(rest, (0, 0, 2), strict=True))]


@pytest.mark.parametrize("cut", [0, 1, 21, 22])
def test_a_segment_takes_the_time_of_its_own_group_even_from_an_earlier_file(site, cut):
    segments = [one for number in range(10) for one in group(number)]
    sent = [one for pair in zip(segments, series(300, 40), strict=True) for one in pair]
    for part in (sent[: 2 * cut], sent[2 * cut :])[not cut :]:
        site.ingest(part)
    exported = site.export(100)
    assert bodies(exported) == segments
    assert times(site, 100) == [(DAY_START + 1000 + count // 4) * 10**6 for count in range(40)]
    assert site.dds("gaps", 100, "--json").json["completeness"] == 100
    assert (site.ingest(sent)["stored"], site.redate()["new_times"], site.export(100)) == (0, 0, exported)


def test_a_segment_that_comes_late_takes_its_place_by_count(site):
    first, second, third, last = group(0)
    site.ingest([first, third, last])
    site.ingest([first, second])
    assert bodies(site.export(100)) == [first, second, third, last]


def test_segments_do_not_join_an_old_group_across_its_lost_end(site):
    def segment(count, flags, made=None):
        made = made or wire.space_packet(820, count, b"goes on", secondary=False)
        return made[:2] + bytes([made[2] & 0x3F | flags << 6]) + made[3:]

    first = segment(0, 1, wire.packet(820, 0, wire.DAY_START))
    hour_later = wire.series(821, 20, wire.DAY_START + 3600, step=0)
    site.ingest([first, segment(1, 0), *hour_later, segment(4, 0), segment(5, 2)])
    assert [header[0] - wire.DAY_START for header, _ in wire.records(site.export(820))] == [0, 0, 3600, 3600]


def test_an_apid_whose_times_lie_far_from_the_rest_is_named(site):
    report = site.ingest(wire.series(820, 20) + wire.series(821, 3, wire.DAY_START - 200 * 86400))
    assert "the times of APID 821 are over 180 days from" in report["warnings"][0]
