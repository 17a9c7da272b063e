"""Parameters as teams get them: from real telemetry, and by every way out."""

import csv
import json
import re
import struct
import warnings

import hapiclient
import httpx
import jsonschema
import numpy as np
import pandas
import pytest
import referencing.jsonschema
import space_packet_parser
from playwright.sync_api import expect

from benchmarks import yamcs
from dds_server.client import Client, RequestError, build_request
from dds_server.config.loading import load
from dds_server.service.core import Service
from dds_server.service.schedules.progress import register
from tests.support import wire
from tests.support.browser import MARKUP, downloaded, drag, look, sign_in
from tests.support.databases import column, exported, packets, pcf, rows, write_mib
from tests.support.machine import eventually, program, sample
from tests.support.site import PASSWORD, account
from tests.support.wire import DAY_START, iso, request_xml

NAMES = ["TEMP", "MODE", "WHEN", "BIG"]
WINDOW = {"since": iso(DAY_START + 10), "before": iso(DAY_START + 20)}


def with_database(site, folder, table):
    site.profile(f"extends = '{sample(f'{folder}/mission.toml')}'\n[parameters]\n{table}")


def test_all_819_stix_values(site):
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib')}'")
    site.dds("ingest", sample("solar-orbiter/stix.pkts"))
    with sample("solar-orbiter/hk-values.csv").open() as file:
        expected = list(csv.DictReader(file))
    table = exported(site, *dict.fromkeys(column(expected, "name")), "--raw")
    sent = wire.split(sample("solar-orbiter/stix.pkts").read_bytes())
    in_time = sorted({int(value["packet"]) for value in expected}, key=lambda number: sent[number][10:16])
    for value in expected:
        row, name = table[in_time.index(int(value["packet"]))], value["name"]
        assert row[f"{name}_raw"] == value["raw"]
        if row[name] != value["engineering"]:
            assert float(row[name]) == pytest.approx(float(value["engineering"]), rel=1e-12), name
    assert (len(expected), len(table)) == (819, len(in_time))
    shown = site.dds("inspect", sample("solar-orbiter/stix.pkts"), "--json").json["values"][2]
    assert {"name": "NIXD0023", "value": "CONFIGURATION", "raw": 4}.items() <= shown["parameters"][4].items()


@pytest.fixture
def jpss(site):
    with_database(site, "jpss", f"xtce = ['{sample('jpss/xtce.xml')}']")
    path = sorted(sample("jpss").glob("*01.PDS"))[0]
    site.dds("ingest", path)
    return path, exported(site, *column(site.dds("parameters", "list", "--json").json, "name"))


def test_every_jpss_field_equals_space_packet_parsers(jpss):
    path, table = jpss
    definition = space_packet_parser.load_xtce(sample("jpss/xtce.xml"))
    for row, packet in zip(table, wire.split(path.read_bytes()), strict=True):
        assert {name: float(cell) for name, cell in list(row.items())[1:]} == dict(definition.parse_bytes(packet))
    assert (len(table), len(table[0])) == (7200, 28)


@pytest.mark.slow
def test_a_window_of_jpss_equals_yamcss(jpss, tmp_path):
    program("java")
    if not yamcs.jars():
        pytest.skip("Yamcs's jars are not installed; `make test` gets them")
    path, table = jpss
    (tmp_path / "window").write_bytes(b"".join(wire.split(path.read_bytes())[600:900]))
    peer, names = yamcs.Yamcs.for_jpss(tmp_path / "yamcs", sample("jpss/xtce.xml")), list(table[0])[1:]
    with peer.serving():
        peer.take(tmp_path / "window")
        peer.export_values(names, tmp_path / "theirs.csv")
    theirs = [line.split("\t")[1:] for line in (tmp_path / "theirs.csv").read_text().splitlines()[1:]]
    # It prints single-precision floats with only the digits that those need, and gives MSEC as one.
    ours = np.array([list(row.values())[1:] for row in table[600:900]], float)
    assert np.array_equal(ours.astype(np.float32), np.array(theirs, np.float32))


@pytest.mark.slow
def test_rosettas_whole_mib_loads(site):
    site.profile(f"extends = 'rosetta'\n[parameters]\nmib = '{sample('rosetta/mib')}'")
    report = site.dds("check", "--json").json["parameters"]
    assert (report["parameters"], report["faults"], "SY000001" in report["not_decoded"]) == (33181, [], False)
    assert report["decoded"] + len(report["not_decoded"]) == 33181


@pytest.fixture
def server(site, receiver):
    """A thousand packets with a hole, a spike at second 333, and one invalid temperature."""
    write_mib(
        site,
        pcf=[
            pcf("TEMP", pfc=12, description=f"Tank {MARKUP}", unit="degC", curve="T"),
            pcf("MODE", description="Mode", category="S", curve="M"),
            pcf("WHEN", 9, 15),
            pcf("BIG", 3, 14),
            pcf("SECRET"),
            pcf("SHARED"),
        ],
        plf=[["TEMP", 1, 18, 0], ["MODE", 1, 20, 0], ["WHEN", 1, 6, 0], ["BIG", 1, 21, 0], ["SECRET", 3, 18, 0]]
        + [["SHARED", spid, 20, 0] for spid in (1, 3)],
        caf=[["T", "", "R", "U", "D"]],
        cap=[["T", 0, 0], ["T", 4000, 1000]],
        txp=[["M", 0, 0, "=OFF()"], ["M", 1, 1, MARKUP]],
    )
    raw = {333: 4000, 12: 5000}
    sent = packets(*(struct.pack(">HBI", raw.get(n, n), n // 15 % 2, 2**32 - 1 - n) for n in range(1000)))
    site.ingest([*sent[:600], *sent[700:], *packets("070809", apid=821)])
    site.configure(accounts={"BOB": account(receiver.target, sources=["820"])}, web={"hapi_account": "bob"})
    return site.serve()


def get(server, path, user="ALICE", **params):
    return httpx.get(f"{server.url}{path}", params=params, auth=(user, PASSWORD), timeout=60)


@pytest.mark.both_engines
def test_one_table_by_every_way_out(site, server, receiver):
    site.dds(
        "parameters",
        "export",
        *NAMES,
        "--raw",
        *(f"--{key}={value}" for key, value in WINDOW.items()),
        "--out",
        site.folder / "out",
    )
    table = (site.folder / "out").read_bytes()
    assert table.splitlines()[:2] == [
        b"time,TEMP,TEMP_raw,MODE,MODE_raw,WHEN,WHEN_raw,BIG,BIG_raw",
        b"2014-11-12T00:00:10.000000Z,2.5,10,'=OFF(),0,2014-11-12T00:00:10.000000Z,374371210,4294967285,4294967285",
    ]
    reply = get(server, "/api/v1/parameters/values", name=NAMES, raw=True, **WINDOW)
    assert (reply.content, reply.headers["content-type"]) == (table, "text/csv; charset=utf-8")
    assert reply.headers["x-dds-database"].startswith("TEST_7 [")
    assert get(server, "/api/v1/quota").json()["used"] == len(table)
    xml = request_xml(",".join(NAMES), data_type="PAR", filter=wire.between(*WINDOW.values()), compression="ZIP")
    server.send(xml.replace(b"</SFDUrequired>", b"</SFDUrequired><missionFormat>RAW</missionFormat>"))
    sfdu = wire.Sfdu(wire.unzip(receiver.wait("out.datZ"))[1])
    assert (sfdu.data, sfdu.message, sfdu.field("ackItem/actualVolume")) == (table, "NO ERROR", str(len(table)))
    assert b"TEST_7" in sfdu.ack and wire.entries(sfdu.catalogue)[0]["SampleSize"] == "10"
    with Client(server.url, "ALICE", PASSWORD) as client:
        assert client.fetch(build_request(",".join(NAMES), data_type="PAR", raw=True, **WINDOW)).read() == table
        values = client.parameters(NAMES, **WINDOW)
    frame = pandas.DataFrame(values)
    assert values.database == reply.headers["x-dds-database"]
    assert (list(frame.MODE[4:6]), frame.TEMP.isna().tolist().index(True)) == (["=OFF()", MARKUP], 2)
    assert (frame.BIG.dtype, frame.WHEN.tolist()) == (np.int64, frame.time.tolist())
    assert get(server, "/api/v1/estimate", source="TEMP", data_type="PAR").json()["count"] == 900


def test_a_volume_and_a_schedule(site, server, receiver):
    server.send(request_xml("TEMP", "short", data_type="PAR", sfdu=False, VolumeSize=70))
    assert column(rows(receiver.wait("short")), "TEMP") == ["0", "0.25"]
    site.file("new.xml", request_xml("TEMP", "new", data_type="PAR", sfdu=False, SampleRate=2))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1s", "window": "new"}})
    with Service(load(site.path)) as service:
        register(service)
    site.ingest(packets("0004", "0008", "000c", start=DAY_START + 5000))
    name = eventually(lambda: [name for name in receiver.names() if name.startswith("new_")])[0]
    assert column(rows(receiver.wait(name)), "TEMP") == ["1", "3"]


def test_grants_quota_and_refusals(site, server):
    listed = get(server, "/api/v1/parameters", "BOB", search="e").json()
    assert [(found["name"], found["apids"]) for found in listed] == [
        (name, [820]) for name in ("TEMP", "MODE", "WHEN", "SHARED")
    ]
    with Client(server.url, "BOB", PASSWORD) as client:
        with pytest.warns(UserWarning, match="also in APID 821, which the account is not granted"):
            assert 9 not in client.parameters("SHARED")["SHARED"]
        for names, more, number in (("TEMP,SECRET", {}, 4), ("TEMPS", {}, 1), ("TEMP", {"since": "2020-01-01"}, 52)):
            with pytest.raises(RequestError) as refused:
                client.parameters(names, **more)
            assert refused.value.number == number
        used = client.quota()["used"]
        site.configure(accounts={"BOB": {"daily_quota": used + 1000}})
        with pytest.raises(RequestError, match=r"ERROR-57.*at least"):
            client.parameters("TEMP")
        assert client.quota()["used"] == used
        site.file("mib/cap.dat", "T\t0\t0\nT\t4000\t4000\n")
        assert client.parameters("TEMP", **WINDOW)["TEMP"][0] == 10


@pytest.mark.parametrize("format", ["csv", "binary"])
def test_hapiclient_reads_the_same_values(server, tmp_path, format):
    options = {"format": format, "cache": False, "usecache": False, "cachedir": str(tmp_path), "logging": False}
    with warnings.catch_warnings(action="ignore"):
        data, _ = hapiclient.hapi(f"{server.url}/hapi", "1", "", *WINDOW.values(), **options)
        alone, _ = hapiclient.hapi(f"{server.url}/hapi", "1", "SHARED", *WINDOW.values(), **options)
    assert np.array_equal(data["TEMP"], [2.5, 2.75, np.nan, *np.arange(13, 20) / 4], equal_nan=True)
    assert (data["Time"][0], data["WHEN"][9]) == (b"2014-11-12T00:00:10.000000Z", b"2014-11-12T00:00:19.000000Z")
    assert (data["MODE"][4], data["BIG"][0], alone["SHARED"].tolist()) == ("=OFF()", 2**32 - 11, [0] * 5 + [1] * 5)


def test_hapi_follows_its_specification(site, server):
    span = {"dataset": "1", "start": "2014-316", "stop": "2014-11-12T00:00:02.000000001Z"}
    assert [one["id"] for one in get(server, "/hapi/catalog").json()["catalog"]] == ["1"]
    text = get(server, "/hapi/data", **span, parameters="Time,TEMP", include="header").text
    header = json.loads("".join(line[1:] for line in text.splitlines() if line[0] == "#"))
    assert (header["format"], text.splitlines()[-1]) == ("csv", "2014-11-12T00:00:02.000000Z,0.5")
    former = {"id": "1", "time.min": "2014-11", "time.max": "2014-11-11T24:00Z", "include": "header"}
    assert '"code": 1201' in get(server, "/hapi/data", **former).text
    assert get(server, "/hapi/data", **span, parameters="Time").text.splitlines()[0] == "2014-11-12T00:00:00.000000Z"
    faults = {
        1401: {"colour": "red"},
        1402: {"start": "12 Nov"},
        1403: {"stop": "2014-13"},
        1404: {"stop": "2014"},
        1406: {"dataset": "3"},
        1407: {"parameters": "SECRET"},
        1409: {"format": "xls"},
        1410: {"include": "all"},
        1411: {"parameters": "MODE,TEMP"},
        1412: {"resolve_references": "perhaps"},
    }
    for code, change in faults.items():
        reply = get(server, "/hapi/data", **span | change)
        assert (reply.json()["status"]["code"], reply.status_code) == (code, 404 if code in (1406, 1407) else 400)
    site.configure(accounts={"BOB": {"daily_quota": 1}})
    assert get(server, "/hapi/data", **span).json()["status"]["code"] == 1408
    site.configure(web={"hapi_account": None})
    assert get(server, "/hapi/about").status_code == 404


def test_hapis_documents_fit_its_schema(server):
    schema = json.loads(sample("hapi/HAPI-data-access-schema-3.3.json").read_text())
    parts = [
        (f"/{name}", referencing.jsonschema.DRAFT7.create_resource(part))
        for name, part in schema.items()
        if name != "$schema"
    ]
    for name, params in (("about", {}), ("capabilities", {}), ("catalog", {}), ("info", {"dataset": "1"})):
        validator = jsonschema.Draft7Validator(schema[name], registry=referencing.Registry().with_resources(parts))
        validator.validate(get(server, f"/hapi/{name}", **params).json())


@pytest.mark.quick
def test_the_page_finds_plots_zooms_and_downloads(site, server, page):
    sign_in(page, f"{server.url}/parameters", "BOB")
    page.get_by_label("Find by name or description").fill("tank")
    expect(page.locator("#found li")).to_have_count(1)
    page.get_by_role("checkbox").check()
    temperature = page.locator(".panel").first
    expect(temperature).to_contain_text("899 samples, from 0 degC to 1000 degC; 1 more are invalid")
    expect(temperature).to_contain_text(MARKUP)
    page.get_by_label("Find by name or description").fill("mode")
    page.get_by_role("checkbox", name="MODE").check()
    expect(page.locator(".panel canvas")).to_have_count(2)
    look(page, "parameters")
    whole = page.url
    reduced = page.request.get(
        f"{server.url}/parameters/plot.json?name=TEMP&since={iso(DAY_START)}&before={iso(DAY_START + 1000)}&pixels=10"
    ).json()
    assert (reduced["max"][3], reduced["break"]) == (1000, [0, 0, 0, 0, 0, 0, 1, 0, 0])
    expect(page.locator("[aria-busy]")).to_have_count(0)
    page.wait_for_timeout(500)  # the plots are drawn anew for the last width
    drag(page, temperature.locator(".over"), 0.1, 0.2)
    expect(page).not_to_have_url(whole)
    expect(page.locator("[aria-busy]")).to_have_count(0)
    temperature.locator(".over").hover()
    expect(temperature.locator(".readout")).to_contain_text("2014-11-12 00:02:")
    expect(page.locator(".panel .readout").last).to_contain_text(re.compile("=OFF|<img"))
    since = page.get_by_label("From (UTC)").input_value()
    table = rows(downloaded(page, "link", "Download table"))
    assert 95 < len(table) < 110 and table[0]["time"][:19] >= since[:19] and list(table[0]) == ["time", "TEMP", "MODE"]
    page.reload()
    expect(page.get_by_label("From (UTC)")).to_have_value(since)
    page.go_back()
    expect(page).to_have_url(whole)
    page.goto(f"{server.url}/parameters?name=SECRET&since=2014-11-12&before=2014-11-13")
    expect(page.locator(".panel")).to_contain_text("not granted")
    assert get(server, "/api/v1/quota", "BOB").json()["used"] > 10_000
