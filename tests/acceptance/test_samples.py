"""Real telemetry, through a real FTP request and a real FTP delivery."""

import hashlib
import json
import math
from datetime import datetime

import pytest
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
