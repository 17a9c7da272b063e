"""The client as a notebook uses it, and the API as its OpenAPI document describes it."""

import os
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta, timezone

import ccsdspy.utils
import httpx
import numpy as np
import pandas
import pytest
from astropy.time import Time
from astropy.utils import iers

from dds_server.client import Client, DdsError, Response, build_request, read_packets
from tests.support import wire
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, series

HOUSEKEEPING, EVENTS = series(820, 100), series(821, 10, step=10, kind=5, subtype=2)


@pytest.fixture
def server(site):
    site.ingest([*HOUSEKEEPING[:70], *HOUSEKEEPING[72:], *EVENTS])
    return site.serve()


@pytest.fixture
def client(server, monkeypatch):
    for name, value in (("URL", server.url), ("ACCOUNT", "ALICE"), ("PASSWORD", PASSWORD)):
        monkeypatch.setenv(f"DDS_{name}", value)
    with Client() as client:
        yield client


@pytest.mark.parametrize("sfdu", [False, True])
def test_a_list_of_a_windows_packets_reads_them_once(client, monkeypatch, sfdu):
    response, readings = client.packets(821, sfdu=sfdu), []
    chunks = response.chunks
    monkeypatch.setattr(response, "chunks", lambda: readings.append(1) or chunks())
    assert [packet.data for packet in list(response)] == EVENTS
    assert (len(response), len(readings)) == (len(EVENTS), 1)


def test_lists_filters_tables_and_notes(client, server, tmp_path, monkeypatch):
    response = client.packets([820, 821])
    table, theirs = response.table(), ccsdspy.utils.read_primary_headers(response.bare())
    assert np.array_equal([table["apid"], table["count"]], [theirs["CCSDS_APID"], theirs["CCSDS_SEQUENCE_COUNT"]])
    assert table[1].tolist() == (datetime(2014, 11, 12), 821, 0, 5, 2, 26)  # noqa: DTZ001
    assert (len(response), len(pandas.DataFrame(table)), len(response.notes)) == (108, 108, 1)
    assert "2 missing between count 69" in response.notes[0]
    assert repr(response) == (
        "<Response: 108 packets, 4.8 kB, APID 820-821, 2014-11-12T00:00:00Z to 2014-11-12T00:01:39Z, with notes>"
    )
    packet = list(client.packets(range(820, 822), type=5, sample_rate=3))[1]
    assert (packet.count, packet.type, packet.subtype, packet.data) == (3, 5, 2, EVENTS[3])
    assert repr(packet) == "<Packet time=2014-11-12T00:00:30Z apid=821 count=3 service=5,2 26 octets>"
    tree = ["or", ["subtype", "=", 2], ["time", "<", np.datetime64("2014-11-12T00:00:03")]]
    assert len(client.packets([820, 821], filter=tree)) == client.estimate([820, 821], filter=tree)["count"] == 13
    assert client.fetch(build_request([820], sfdu=False)).notes == response.notes
    assert client.fetch(build_request(821, bare=True)).read() == b"".join(EVENTS)
    assert PASSWORD not in repr(client)
    monkeypatch.setenv("DDS_TOKEN", "another's")
    assert Client(server.url, "ALICE", PASSWORD).quota()["used"]

    response.save(tmp_path / "data")
    client.packets(821, sfdu=True).save(tmp_path / "sfdu", "whole")
    assert (next(read_packets(tmp_path / "data")).type, Response(tmp_path / "data").table()["type"][0]) == (None, -1)
    assert next(read_packets(tmp_path / "data", service=(13, 14))).type == 3
    assert next(read_packets(tmp_path / "sfdu")).type == 5


def test_a_table_of_bare_packets_of_nothing_and_of_a_file_that_is_cut(monkeypatch):
    monkeypatch.setattr("dds_server.client.responses.BLOCK", 37)
    table = Response(b"".join(HOUSEKEEPING)).table()
    assert table["count"].tolist() == list(range(100)) and np.isnat(table["time"]).all()
    assert (len(Response(b"")), bool(Response(b""))) == (0, True)
    with pytest.raises(DdsError, match="offset 4356: the data ends in the middle"):
        Response(b"".join(wire.dds_record(one, DAY_START) for one in HOUSEKEEPING)[:-1]).table()


def test_one_instant_selects_the_same_packets_whatever_its_type(client):
    with iers.conf.set_temp("auto_download", False):
        instant = Time("2014-11-12T00:00:40", scale="utc")
        others = [instant.tai, instant.tt, Time(instant.gps, format="gps")]
    others += [np.datetime64("2014-11-12T00:00:40"), pandas.Timestamp("2014-11-12T09:00:40", tz="Asia/Tokyo")]
    others += [datetime(2014, 11, 12, 0, 0, 40, tzinfo=UTC).astimezone(timezone(timedelta(hours=-5)))]
    for since in (instant, *others):
        assert client.packets(820, since).table()["count"][0] == 40
        assert build_request(820, since=since) == build_request(820, since="2014-11-12T00:00:40Z")
    assert len(client.packets(820, date(2014, 11, 12), np.datetime64("2014-12"))) == 98
    for wrong in (1415750440.0, timedelta(1), pandas.NaT, np.datetime64("NaT", "s"), Time([instant, instant])):
        with pytest.raises(DdsError, match=r"^since: "):
            client.packets(820, wrong)


def test_repeated_sources_are_joined_and_other_arguments_must_agree(server):
    with httpx.Client(base_url=f"{server.url}/api/v1", auth=("ALICE", PASSWORD)) as api:
        both = "source=820&source=821"
        assert api.get(f"/packets?{both}&type=5&type=5").headers["x-dds-count"] == "10"
        assert api.get(f"/estimate?{both}").json()["count"] == api.get(f"/gaps?{both}").json()["packets"] == 108
        assert sum(entry["count"] for entry in api.get(f"/catalogue?{both}").json()) == 108
        for path in (
            f"/packets?{both}&type=3&type=5",
            "/catalogue?since=2014-001&since=2015-001",
            "/requests?limit=1&limit=2",
        ):
            assert "is given as" in api.get(path).json()["error"]["detail"]
        assert api.post("/requests", content=b'{"source": 820, "source": 821}').status_code == 422


@pytest.mark.slow
def test_schemathesis_finds_the_api_as_it_is_described(server, tmp_path):
    hooks = "import schemathesis\n@schemathesis.hook\ndef before_call(context, case, kwargs):\n"
    (tmp_path / "hooks.py").write_text(hooks + "    (case.query or {}).pop('follow', None)  # it would never end\n")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", f"--checks={checks}"]
    options = [f"--auth=ALICE:{PASSWORD}", "--seed=1", "--max-examples=30", "--phases=examples,fuzzing", "--no-color"]
    environment = os.environ | {"SCHEMATHESIS_HOOKS": "hooks", "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command + options, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    document = httpx.get(f"{server.url}/openapi.json").json()
    fields = document["paths"]["/api/v1/requests"]["post"]["requestBody"]["content"]["application/json"]["schema"]
    assert all("type" in field or "anyOf" in field for field in fields["properties"].values())
    assert "HTTPValidationError" not in document["components"]["schemas"]


def test_notes_count_all_gaps_and_an_estimate_has_the_size_of_the_xml(site):
    site.ingest([one for number, one in enumerate(series(820, 900)) if number % 3 != 1])
    with Client(site.serve().url, "ALICE", PASSWORD) as dds, dds.packets([820.0]) as response:
        *named, rest = response.notes
        assert rest == f"and {300 - len(named)} more gaps"
        assert dds.estimate(820, format="edds")["size"] == len(site.export(820, "--format", "edds"))
