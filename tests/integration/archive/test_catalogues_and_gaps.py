"""Catalogues, gaps and super-APIDs."""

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


def test_heras_count_that_steps_back_is_a_discontinuity(site):
    site.configure(server={"mission": str(sample("hera/mission.toml"))})
    site.dds("ingest", sample("hera/hera.pkts"))
    assert [hole for hole in holes(site, 257) if hole[2] is None] == [(540, 39, None), (683, 13, None)]
