"""Catalogues, gaps and super-APIDs."""

import random

import pytest

from tests.integration.archive.test_commands import command, record
from tests.integration.service.test_requests import assert_valid
from tests.support import wire
from tests.support.machine import sample
from tests.support.wire import DAY_START, Sfdu, between, packet, request_xml, series

pytestmark = pytest.mark.both_engines


def test_catalogues_and_super_apids_over_ftp(site, receiver):
    alice = [packet(apid, second, DAY_START + second) for second in range(10) for apid in (1476, 1484)]
    site.ingest(alice + series(820, 100))
    site.ingest(record(command(1), DAY_START + 50, DAY_START + 50))
    site.dds("aux", "add", site.file("EVTR_FDLRMA_DA_141112000003_00001.ROS", "events"))
    site.alice(sources=["-4"])
    window = between(DAY_START + 2, DAY_START + 5)
    asked = {
        "master": request_xml("*", "master", data_type="*"),
        "cat": request_xml("*", "cat", data_type="CAT", filter=window),
        "partial": request_xml("*", "partial", data_type="AUX"),
        "one": request_xml(820, "one", catalogue=True, filter=window),
        "none": request_xml("*", "none", data_type="TLM", filter=between(0, 1)),
        "super": request_xml(-4, "super"),
    }
    site.serve().send(*asked.values())
    got = {name: Sfdu(receiver.wait(name)) for name in asked}

    def listed(name):
        assert_valid(got[name].data, "Catalogue")
        assert_valid(got[name].catalogue, "Catalogue")
        return got[name].labels[2][-4:], {
            row["dataSource"]: int(row["SampleSize"]) for row in wire.entries(got[name].data)
        }

    assert listed("master") == (
        "D007",
        {"820": 100, "1476": 10, "1484": 10, "CMDH": 1, "CMDPF": 1, "CMDPB": 1, "EVTR": 1},
    )
    assert listed("cat") == ("D007", {"820": 3, "1476": 3, "1484": 3, "EVTR": 1})
    assert (listed("partial"), listed("one")) == (("D008", {"EVTR": 1}), ("D008", {"820": 3}))
    assert wire.entries(got["one"].data)[0]["SourcePktsGenEndTime"] == "2014-11-12T00:00:04Z"
    assert got["none"].message == "ROSETTA DDS ERROR-51: No catalogue data within time requested."
    assert (got["super"].labels[2], wire.bodies(got["super"].data)) == ("EROS3IB0TALI", alice)
    assert {row["source"]: row["count"] for row in site.dds("catalogue", "--json").json} == listed("master")[1]


def holes(site, source, *options):
    report = site.dds("gaps", source, "--json", *options).json
    return [(gap["before_count"], gap["after_count"], gap["missing"]) for gap in report["gaps"]]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([16382, 16383, 0, 1], []),
        ([16382, 1], [(16382, 1, 2)]),
        ([0, 8192], [(0, 8192, 8191)]),
        ([0, 8193], [(0, 8193, None)]),
        ([683, 27, 28], [(683, 27, None)]),
        ([5, 6, 5, 6], [(6, 5, None)]),
        ([1, 2, 5, 3, 6], [(3, 5, 1)]),
        ([7, 7, 7], []),
    ],
)
def test_gaps_are_judged_by_sequence_count(site, counts, expected):
    site.ingest([packet(820, count, DAY_START + index) for index, count in enumerate(counts)])
    assert holes(site, 820) == expected


def test_a_packet_from_the_counts_next_time_round_fills_no_old_hole(site):
    numbers = [*range(100), *range(110, 200), *range(16384 + 105, 16384 + 110), *range(16384 + 300, 16384 + 400)]
    site.ingest([packet(820, number % 16384, DAY_START + number) for number in numbers])
    assert holes(site, 820) == [(99, 110, 10), (199, 105, None), (109, 300, 190)]


def test_a_request_is_told_of_the_gaps_inside_its_window_only(site, receiver):
    packets = series(820, 100)
    site.ingest(packets[:20] + packets[25:60] + packets[70:])
    spans = {"both": (0, 100), "between": (25, 60), "edge": (65, 100)}
    site.drop(*(request_xml(820, name, filter=between(DAY_START + a, DAY_START + b)) for name, (a, b) in spans.items()))
    assert [len(ticket.notes) for ticket in site.work()] == [2, 0, 1]
    ack = Sfdu(receiver.wait("edge")).ack
    assert b"<!-- gap in APID 820: 10 missing between count 59 at 2014-11-12T00:00:59Z and count 70" in ack
    assert_valid(ack, "Acknowledgement")
    assert "85 packets, 15 missing, 0 discontinuities: 85% complete" in site.dds("gaps", 820).out


def test_jpss_shows_exactly_the_withheld_packets_until_they_arrive(site):
    site.configure(server={"mission": str(sample("jpss/mission.toml"))})
    packets = wire.split(b"".join(path.read_bytes() for path in sorted(sample("jpss").glob("*01.PDS"))))
    counts = [int.from_bytes(packet[2:4]) % 16384 for packet in packets]
    wrap = counts.index(0)
    spans = sorted([(100, 101), (7190, 7230), (wrap - 2, wrap + 3)])
    late = {index for start, stop in spans for index in range(start, stop)}
    site.ingest([packet for index, packet in enumerate(packets) if index not in late])
    assert holes(site, 11) == [(counts[start - 1], counts[stop], stop - start) for start, stop in spans]
    site.ingest([packets[index] for index in late])
    report = site.dds("gaps", 11, "--json").json
    assert (report["gaps"], report["packets"], report["completeness"]) == ([], 21600, 100)


def test_hera_has_a_counter_for_each_destination(site):
    site.profile(f'extends = "{sample("hera/mission.toml")}"')
    site.dds("ingest", sample("hera/hera.pkts"))
    report = site.dds("gaps", 257, "--json").json
    assert (report["completeness"], report["gaps"], "packets.counter" in report["notes"][0]) == (None, [], True)
    site.profile(
        f'extends = "{sample("hera/mission.toml")}"\n[packets.by_apid.257]\ncounter = {{ offset = 11, bits = 16 }}'
    )
    assert site.dds("gaps", 257, "--json").json["missing"] == 220
    assert site.ingest(sample("hera/hera.pkts").read_bytes())["warnings"] == []


def test_a_count_is_missing_only_if_no_packet_has_it(site):
    site.ingest([packet(820, n, DAY_START + n + 1000 * (n % 2)) for n in range(100) if n != 40])
    assert holes(site, 820) == [(39, 41, 1)]
    assert holes(site, 820, "--before", wire.iso(DAY_START + 30)) == []


def test_counters_that_interleave_give_a_figure_only_with_their_field(site, receiver):
    site.ingest([packet(820, n // 2 + 5000 * (n % 2), DAY_START + n, p1=n % 2) for n in range(300) if n != 7])
    assert "several counts seem to run side by side" in site.dds("gaps", 820).out
    site.drop(request_xml())
    assert "several counts" in site.work()[0].notes[0]
    site.profile('extends = "rosetta"\n[packets]\ncounter = { offset = 16, bits = 16 }')
    assert holes(site, 820) == [(5002, 5004, 1)]


@pytest.mark.parametrize(
    ("counts", "pause", "words"),
    [
        ([7] * 100, 0, "its count stands still"),
        (range(0, 1000, 10), 0, "goes up by 10 at a time"),
        ([*range(50), *range(900, 950)], 86400, "1 discontinuities"),
        ([*range(50), *range(55, 105)], 86400, "1 discontinuities"),
        ([*range(12000, 12050), *range(50)], 30, "1 discontinuities"),
    ],
    ids=["constant", "a stride", "a long pause", "a long pause and a short step", "a reset"],
)
def test_counts_that_say_nothing_give_no_figure(site, counts, pause, words):
    site.ingest([packet(820, count, DAY_START + n + pause * (n >= 50)) for n, count in enumerate(counts)])
    report = site.dds("gaps", 820, "--json").json
    assert (report["completeness"], report["missing"]) == (None, 0)
    assert words in site.dds("gaps", 820).out


@pytest.mark.parametrize("seed", range(5))
def test_random_losses_in_a_shuffled_series_are_counted_exactly(site, seed):
    generator = random.Random(seed)
    lost = {n + more for n in generator.sample(range(100, 39_000), 60) for more in range(generator.randint(1, 90))}
    site.ingest([packet(820, n, DAY_START + n + generator.randint(0, 20)) for n in range(40_000) if n not in lost])
    report = site.dds("gaps", 820, "--json").json
    assert (report["missing"], report["discontinuities"], report["notes"]) == (len(lost), 0, [])


@pytest.mark.parametrize(
    ("apids_and_counts", "note"),
    [
        ([(820, n * 5 // 2) for n in range(60)], "so losses cannot be told"),
        ([(820, n * 300 + n * n % 23) for n in range(60)], "hardly ever goes up by 1"),
        ([(820 + (n % 7 == 3), n) for n in range(60)], "shares its count"),
        ([(820, n if n < 40 else 20 + n // 2) for n in range(60)], "come twice"),
    ],
)
def test_counts_that_are_no_apids_own_give_no_figure(site, apids_and_counts, note):
    site.ingest([packet(apid, count, DAY_START + n) for n, (apid, count) in enumerate(apids_and_counts)])
    found = site.dds("gaps", 820, "--json").json
    assert (found["completeness"], found["missing"], note in found["notes"][0]) == (None, 0, True)


def test_apids_that_count_in_step_do_not_fill_each_others_holes(site):
    site.ingest([one for n, one in enumerate(series(820, 60)) if n % 7 != 3] + series(821, 60))
    assert site.dds("gaps", 820, "--json").json["missing"] == 8


def test_one_damaged_count_makes_no_large_gap(site):
    site.ingest([packet(820, n ^ 4096 * (n == 30), DAY_START + n) for n in range(60)])
    found = site.dds("gaps", 820, "--json").json
    assert (found["missing"], found["completeness"]) == (1, None)
