"""What a team is told when it asks for parameters: the gaps in a table, its own columns, and where to ask."""

import io
import json

import httpx
import pytest

from dds_server.client import Client, RequestError
from dds_server.client.values import read_values
from dds_server.config import parametersources
from dds_server.dialects.form import read_form
from tests.support import wire
from tests.support.databases import packets, pcf, write_mib
from tests.support.site import PASSWORD, dds
from tests.support.wire import request_xml


@pytest.fixture
def with_a_gap(site):
    write_mib(site, pcf=[pcf("DET_TEMP")], plf=[["DET_TEMP", 1, 18, 0]])
    sent = packets(*([number] for number in range(10)))
    site.ingest(sent[:4] + sent[6:])


@pytest.mark.slow
def test_a_table_names_its_gaps_as_packets_do(site, with_a_gap):
    server = site.serve()

    def notes(**more):
        query = {"name": "DET_TEMP"} | more
        reply = httpx.get(f"{server.url}/api/v1/parameters/values", params=query, auth=("ALICE", PASSWORD))
        return json.loads(reply.headers["x-dds-notes"])

    with Client(server.url, "ALICE", PASSWORD) as client, client.packets(820) as response:
        (gap,) = response.notes
        with pytest.warns(UserWarning, match="gap in"):
            assert client.parameters("DET_TEMP").notes == [gap]
    (database,) = notes(notes=False)
    assert notes() == notes(notes=True) == [database, gap]


@pytest.mark.slow
def test_the_client_reads_the_index_of_a_variable_packet(site):
    structure = [[9, 1, "N", 2], [9, 2, "index"], [9, 3, "time"]]
    pid = [[3, 25, 820, 1, 0, 1, "", "", 9, 18]]
    write_mib(site, pcf=[pcf("N"), pcf("index"), pcf("time")], pid=pid, vpd=structure)
    site.ingest(packets([2, 10, 11, 20, 21]))
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        values = client.parameters(["index", "time"])
    assert list(values) == ["time", "index", "index_value", "time_value"]
    assert [values[name].tolist() for name in list(values)[1:]] == [["0", "1"], [10, 20], [11, 21]]


@pytest.mark.parametrize(
    ("heading", "kinds", "keys"),
    [
        ("time,index", "i", ["time", "index"]),
        ("time,index,index,index_value", "Oii", ["time", "index", "index_value_value", "index_value"]),
        ("time,time_value,time", "ii", ["time", "time_value", "time_value_value"]),
    ],
)
def test_no_column_hides_another(heading, kinds, keys):
    assert list(read_values(io.BytesIO(heading.encode()), kinds)) == keys


def test_an_index_stays_text():
    table = b"time,index,A\n" + b"".join(b"2014-11-12T00:00:00.000000Z,%s,1\n" % cell for cell in (b"", b"1.10"))
    assert read_values(io.BytesIO(table), "Oi")["index"].tolist() == [None, "1.10"]


@pytest.mark.slow
def test_a_parameter_given_as_a_source_gets_advice_for_its_way_in(site, with_a_gap, receiver, monkeypatch):
    out = site.folder / "out"
    assert "`dds parameters export det_temp`" in site.dds("export", "det_temp", "--out", out, status=2).err
    assert "auxiliary" in site.dds("export", "NO_SUCH_THING", "--out", out, status=2).err
    server = site.serve()
    with Client(server.url, "ALICE", PASSWORD) as client:
        for ask in (client.packets, client.estimate, client.gaps, client.catalogue):
            with pytest.raises(RequestError, match=r"is a parameter.*/parameters/values\?name=DET_TEMP") as refused:
                ask("DET_TEMP")
            assert refused.value.number == 1
    monkeypatch.setenv("DDS_PASSWORD", PASSWORD)
    options = "--url", server.url, "--account", "ALICE", "--out", out
    assert "the source DET_TEMP.PAR" in dds("fetch", "DET_TEMP", *options, status=None).err
    dds("fetch", "DET_TEMP.PAR", *options)
    assert out.read_text().startswith("time,DET_TEMP\n")
    server.send(request_xml("DET_TEMP"))
    assert (
        b"is a parameter, not a source of packets; ask for it with the dataType PAR"
        in wire.Sfdu(receiver.wait("out.dat")).ack
    )


def test_a_parameter_given_as_a_grant_is_named(site, with_a_gap):
    site.alice(sources=["DET_TEMP"])
    assert "name an APID that holds it" in site.dds("check", status=2).err


def test_a_known_source_loads_no_database(site, with_a_gap, monkeypatch):
    monkeypatch.setattr(parametersources, "periods_of", None)
    assert len(wire.bodies(site.export(820, "--p1", 1))) == 8


def test_only_the_source_may_be_as_long_as_a_list_of_names(site):
    long = ",".join(["820"] * 3000)
    _, faults = read_form({"source": long, "comment": long}, "gdds", site.service.config().sources.find)
    assert [(fault.field, "10000 characters" in fault.detail) for fault in faults] == [("comment", True)]
