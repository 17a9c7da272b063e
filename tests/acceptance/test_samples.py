"""Real telemetry, through a real FTP request and a real FTP delivery."""

import hashlib
import json
import math
from datetime import datetime

import pytest
import tomlkit
from scospus.dds import DDSReader

from tests.support import wire
from tests.support.machine import sample
from tests.support.wire import both, leaf

FILES = {"hera": "*.pkts", "jpss": "*01.PDS", "solar-orbiter": "*.pkts"}


def options_for(select):
    words = select.replace(",", "").split()
    if select == "everything":
        return {}
    if words[0] == "SampleRate":
        return {"SampleRate": words[1]}
    if words[0] == "SourcePktsGenTime":
        return {"filter": wire.between(words[2], words[5])}
    tests = [(index, leaf(words[index - 1], "EQ", words[index + 1])) for index, word in enumerate(words) if word == "="]
    return {"filter": both(*(wire.negated(test) if words[index - 2] == "not" else test for index, test in tests))}


@pytest.mark.parametrize("name", FILES)
def test_every_expected_case(site, receiver, tmp_path, name):
    site.configure(server={"mission": str(sample(f"{name}/mission.toml"))})
    server = site.serve()
    site.dds("ingest", *sorted(sample(name).glob(FILES[name])))
    cases = [case for case in json.loads(sample("expected.json").read_text()) if case["sample"] == name]
    assert cases
    for number, case in enumerate(cases):
        server.send(wire.request_xml(case["apid"], number, **options_for(case["select"])))
        response = wire.Sfdu(receiver.wait(str(number)))
        (entry,) = wire.entries(response.catalogue)
        assert hashlib.sha256(b"".join(wire.bodies(response.data))).hexdigest() == case["sha256"]
        assert int(response.field("ackItem/actualVolume")) == len(response.data) == case["actual_volume"]
        found = int(entry["SampleSize"]), entry["SourcePktsGenStartTime"], entry["SourcePktsGenEndTime"]
        first, last = (datetime.fromisoformat(case[end]).timestamp() for end in ("first", "last"))
        assert found == (case["packets"], wire.iso(math.floor(first)), wire.iso(math.ceil(last)))


def test_scospus_reads_our_headers(site, tmp_path):
    packets = wire.series(820, 5, fine=0x8000)
    site.ingest(packets, "--station", 0x17, "--vc", 1, "--sle", 2)
    (tmp_path / "data").write_bytes(site.export(820))
    with DDSReader(tmp_path / "data") as reader:
        read = list(iter(reader.read_next, None))
    assert [bytes(found.payload) for found in read] == packets
    assert [found.timestamp.timestamp() for found in read] == [wire.DAY_START + index + 0.5 for index in range(5)]
    assert {(found.groundstation.id, found.virtual_channel, found.SLE, found.time_quality.value) for found in read} == {
        (0x17, 1, 2, 0)
    }


def everything(site):
    return wire.records(site.export("0-2046"))


def use_a_guess(site, path):
    site.profile(site.dds("profile", "guess", path).out)


@pytest.mark.parametrize("profile", ["given", "guessed", "none"])
@pytest.mark.parametrize("number", range(7))
def test_real_frames_give_the_packets_that_two_other_readers_agree_on(site, number, profile):
    case = json.loads(sample("frames/expected.json").read_text())[number]
    path = sample(f"frames/{case['file']}")
    site.profile(tomlkit.dumps({"extends": "ccsds"} | ({"frames": case["frames"]} if profile == "given" else {})))
    if profile == "guessed":
        use_a_guess(site, path)
    assert site.dds("ingest", path, status=None).status in (0, 3)
    distinct = sorted({body for _, body in everything(site)})
    assert (len(distinct), hashlib.sha256(b"".join(distinct)).hexdigest()) == (case["distinct_packets"], case["sha256"])
    if (case["file"], profile) == ("europa-clipper.frames", "guessed"):
        assert site.dds("gaps", 8, "--json").json["missing"] == 183


@pytest.mark.parametrize(
    ("name", "count", "apid", "first"),
    [
        ("cygnss.pkts", 101, 394, "2022-03-25T21:43:34.371181"),
        ("padre.pkts", 12, 160, "2024-09-16T12:29:06.307574"),
        ("suda.spl", 13, 1425, "2022-05-10T17:38:50"),
    ],
)
def test_real_clocks_are_guessed(site, name, count, apid, first):
    use_a_guess(site, sample(f"time-codes/{name}"))
    assert site.dds("ingest", sample(f"time-codes/{name}"), "--json").json["stored"] == count
    assert site.dds("catalogue", apid, "--json").json[0]["first"].startswith(first)


@pytest.mark.slow
def test_real_edds_packets_survive_a_round_trip_and_real_hex_is_read(site):
    site.configure(server={"mission": str(sample("solar-orbiter/mission.toml"))})
    report = site.dds("ingest", *sorted(sample("solar-orbiter/edds").glob("*.xml")), "--json").json
    assert [file["stored"] for file in report["files"]] == [2, 12]
    assert "3 packets have a header that is not theirs" in report["warnings"][0]
    before = everything(site)
    assert sorted(body for _, body in before) == sorted(wire.split(sample("solar-orbiter/stix.pkts").read_bytes()))
    xml = site.export("0-2046", "--format", "edds")
    site.undo(2)
    assert site.ingest(xml)["warnings"] == []
    assert everything(site) == before
    paths = sorted(sample("solar-orbiter/hex").glob("*.hex"))
    site.dds("ingest", *paths)
    assert {bytes.fromhex(path.read_text().replace("0x", "")) for path in paths} <= {
        body for _, body in everything(site)
    }
