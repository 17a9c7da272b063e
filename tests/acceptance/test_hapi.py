"""HAPI 3.3 as its clients meet it: the datasets and their dates, HEAD, gzip and the status texts."""

import gzip
import json
import random
import shutil
import socket
import threading
import warnings
import zlib

import hapiclient
import httpx
import jsonschema
import pytest
import referencing.jsonschema

from dds_server.model.refusal import Refusal
from dds_server.service.exploring import datasets
from tests.support import wire
from tests.support.damage import flip
from tests.support.databases import (
    column,
    comparison,
    container,
    entry,
    integer_type,
    packets,
    pcf,
    space_system,
    write_mib,
    write_xtce,
)
from tests.support.journal import Traffic
from tests.support.machine import eventually, sample
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

EVER = {"start": "2000", "stop": "2030"}
PLAIN = {"accept-encoding": "identity"}
GZIP = {"accept-encoding": "gzip"}


def describe(site, profile="", **tables):
    """SPIDs 1 and 2 share APID 820, and SPID 3 has APID 821. Each holds X."""
    usual = {"pcf": [pcf("X")], "plf": [["X", spid, 18, 0] for spid in (1, 2, 3)]}
    write_mib(site, profile, **usual | tables)


def sent(*seconds, sid=1, apid=820, **options):
    return [wire.packet(apid, one, DAY_START + one, p1=sid, data=bytes([one % 256]), **options) for one in seconds]


def at(*seconds):
    return [iso(DAY_START + one) for one in seconds]


@pytest.fixture
def serve(site):
    """Start the server, and give a client of its HAPI address."""
    with httpx.Client(timeout=60) as client:

        def start():
            site.configure(web={"hapi_account": "ALICE"})
            client.base_url = f"{site.serve().url}/hapi"
            return client

        yield start


def address(web):
    return str(web.base_url).rstrip("/")


def listed(web):
    return column(web.get("/catalog").json()["catalog"], "id")


def dates(web, dataset):
    info = web.get("/info", params={"dataset": dataset}).json()
    return [info["startDate"], info["stopDate"]]


def read(web, folder, dataset, start, stop):
    options = {"cache": False, "usecache": False, "cachedir": str(folder), "logging": False}
    with warnings.catch_warnings(action="ignore"):
        return hapiclient.hapi(address(web), dataset, "", start, stop, **options)[0]


def used(web):
    return httpx.get(web.base_url.join("/api/v1/quota"), auth=("ALICE", PASSWORD)).json()["used"]


def require_schema(name, document):
    schema = json.loads(sample("hapi/HAPI-data-access-schema-3.3.json").read_text())
    del schema["$schema"]
    parts = [(f"/{key}", referencing.jsonschema.DRAFT7.create_resource(part)) for key, part in schema.items()]
    jsonschema.Draft7Validator(schema[name], registry=referencing.Registry().with_resources(parts)).validate(document)


def test_each_kind_has_its_own_dates_and_hapiclient_gets_all_of_it_between_them(site, serve, tmp_path):
    describe(site)
    site.ingest(sent(*range(200)) + sent(50, 51, 52, sid=2, fine=0x8000))
    web = serve()
    assert column(hapiclient.hapi(address(web))["catalog"], "id") == ["1", "2"]
    assert (dates(web, "1"), dates(web, "2")) == (at(0, 200), at(50, 53))
    assert read(web, tmp_path, "1", *dates(web, "1"))["X"].tolist() == list(range(200))
    assert read(web, tmp_path, "2", *dates(web, "2"))["X"].tolist() == [50, 51, 52]
    require_schema("catalog", web.get("/catalog").json())
    require_schema("info", web.get("/info?dataset=2").json())


@pytest.mark.slow
def test_the_sample_dates_hold_the_last_few_packets(site, serve, tmp_path):
    describe(site)
    site.ingest(sent(*range(200)) + sent(0, 1, 9000, 9010, sid=2))
    web = serve()
    for dataset, expected in (("1", list(range(100, 200))), ("2", [9000 % 256, 9010 % 256])):
        info = web.get("/info", params={"dataset": dataset}).json()
        assert read(web, tmp_path, dataset, info["sampleStartDate"], info["sampleStopDate"])["X"].tolist() == expected


@pytest.mark.slow
@pytest.mark.both_engines
def test_the_catalogue_follows_ingests_undoing_compaction_and_links(site, serve):
    describe(site)
    site.ingest(sent(10, 20))
    web = serve()
    assert listed(web) == ["1"]
    assert web.get("/info?dataset=2").json()["status"]["code"] == 1406
    nothing = web.get("/data", params=EVER | {"dataset": "2"})
    assert (nothing.status_code, nothing.content) == (200, b"")
    site.ingest(sent(5, 15, sid=2) + sent(30), name="second")
    site.ingest(sent(2, 12), name="third")
    assert (listed(web), dates(web, "1"), dates(web, "2")) == (["1", "2"], at(2, 31), at(5, 16))
    site.dds("archive", "compact")
    assert (dates(web, "1"), dates(web, "2")) == (at(2, 31), at(5, 16))
    site.undo(2)
    assert (listed(web), dates(web, "1")) == (["1"], at(2, 21))
    link = Traffic(site)
    for second in (40, 41):
        link.send(sent(second, sid=2)).writer.sync()
        assert (listed(web), dates(web, "2")) == (["1", "2"], at(40, second + 1))
    link.end()


@pytest.mark.slow
def test_the_catalogue_follows_an_edit_of_the_database(site, serve):
    describe(site)
    site.ingest(sent(1, sid=7))
    web = serve()
    assert listed(web) == []
    site.file("mib/pid.dat", "3\t25\t820\t7\t0\t2\tSecond\n")
    assert listed(web) == ["2"]


@pytest.mark.slow
def test_dates_and_catalogue_keep_to_the_grants(site, serve):
    describe(site, pid=[[3, 25, 820, 1, 0, 1], [3, 25, 821, 1, 0, 1], [3, 25, 820, 2, 0, 2], [3, 25, 821, 2, 0, 2]])
    site.ingest(sent(10) + sent(0, 20, apid=821) + sent(5, apid=821, sid=2))
    web = serve()
    assert (listed(web), dates(web, "1")) == (["1", "2"], at(0, 21))
    site.alice(sources=["820"])
    assert (listed(web), dates(web, "1")) == (["1"], at(10, 11))
    assert web.get("/info?dataset=2").status_code == 404


@pytest.mark.slow
def test_each_packet_counts_by_the_database_of_its_time(site, serve, tmp_path):
    """From second 10, SPID 1 has another structure number, SPID 2 is in another APID, and SPID 3 has another unit."""
    pid = [[3, 25, 820, 5, 0, 1], [3, 25, 822, 2, 0, 2], [3, 25, 821, 1, 0, 3]]
    describe(site, pid=pid, pcf=[pcf("X"), pcf("Y", unit="V")], plf=[["X", 1, 18, 0], ["X", 2, 18, 0], ["Y", 3, 18, 0]])
    shutil.move(site.folder / "mib", site.folder / "later")
    period = f'[[parameters.periods]]\nsince = {iso(DAY_START + 10)}\nmib = "later"\n'
    describe(site, period, pcf=[pcf("X"), pcf("Y")], plf=[["X", 1, 18, 0], ["X", 2, 18, 0], ["Y", 3, 18, 0]])
    site.ingest(sent(2, 19) + sent(1, 12, sid=5) + sent(4, 14, sid=2) + sent(3, apid=821))
    web = serve()
    assert (listed(web), dates(web, "1"), dates(web, "2")) == (["1", "2"], at(2, 13), at(4, 5))
    assert read(web, tmp_path, "1", *at(0, 20))["X"].tolist() == [2, 12]
    assert web.get("/info?dataset=3").status_code == 404


@pytest.mark.slow
def test_the_dates_take_in_samples_from_before_and_after_their_packet(site, serve, tmp_path):
    describe(site, plf=[["X", 1, 18, 0, 3, 8, -2500, 3000]])
    site.ingest(packets([1, 2, 3], start=DAY_START + 10))
    web = serve()
    assert dates(web, "1") == at(7, 14)
    assert read(web, tmp_path, "1", *dates(web, "1"))["X"].tolist() == [1, 2, 3]


@pytest.mark.slow
def test_kinds_that_the_index_cannot_tell_apart(site, serve):
    kinds = [container(f"Mode{mode}", [], "Base", comparison("MODE", mode)) for mode in (1, 2, 3)]
    base = container("Base", [entry("MODE")], more='abstract="true"')
    write_xtce(site, space_system([integer_type("MODE")], [base, *kinds]))
    site.ingest(packets([1], [3], [3], [1]))
    web = serve()
    assert [name for name in listed(web) if name.startswith("Mode")] == ["Mode1", "Mode3"]
    assert dates(web, "Mode3") == at(1, 3)


@pytest.mark.slow
def test_types_that_another_profile_wrote_into_the_index_hide_no_kind(site, serve):
    site.profile('extends = "rosetta"\n[packets]\nservice = { type = 8, subtype = 7 }\n')
    site.ingest(sent(1))
    describe(site)
    assert listed(serve()) == ["1"]


def unreadable(web):
    return [one["id"] for one in web.get("/catalog").json()["catalog"] if "damaged" in one["title"]]


@pytest.mark.parametrize("harm", [lambda path: flip(path, 20), lambda path: path.unlink()], ids=["flipped", "missing"])
def test_a_damaged_segment_fails_only_the_datasets_that_it_may_hold(site, serve, harm):
    describe(site)
    site.ingest(sent(1, sid=2), name="first.bin")
    (segment,) = site.data.glob("segments/820/*")
    site.ingest(sent(10) + sent(11, apid=821), name="second.bin")
    sound = segment.read_bytes()
    harm(segment)
    web = serve()
    assert (listed(web), unreadable(web)) == (["1", "2", "3"], ["2"])
    assert segment.name in site.attention()
    assert dates(web, "3") == at(11, 12)
    assert web.get("/data", params=EVER | {"dataset": "3"}).text == "2014-11-12T00:00:11.000000Z,11\n"
    for dataset in ("1", "2"):
        for reply in (web.get(f"/info?dataset={dataset}"), web.get("/data", params=EVER | {"dataset": dataset})):
            assert (reply.status_code, reply.json()["status"]["code"]) == (500, 1500)
            assert "damaged or missing" in reply.text and segment.name not in reply.text
    segment.write_bytes(sound)
    assert (listed(web), unreadable(web), dates(web, "2")) == (["1", "2", "3"], [], at(1, 2))


def test_a_slow_search_gets_past_a_damaged_segment(site, monkeypatch):
    describe(site)
    site.ingest(sent(0), name="0.bin")
    flip(*site.data.glob("segments/820/*"), 20)
    for second in (1, 2, 3):
        site.ingest(sent(second * 10, sid=1 + second // 3), name=f"{second}.bin")
    monkeypatch.setattr(datasets, "PATIENCE", 0)
    account = site.service.config().account("ALICE")
    with pytest.raises(Refusal, match="still being searched"):
        datasets.catalog(site.service, account)
    eventually(lambda: "census" not in [thread.name for thread in threading.enumerate()])
    assert column(datasets.catalog(site.service, account), "id") == ["1", "2"]


@pytest.mark.slow
def test_only_the_segments_that_matter_are_read_and_each_only_once(site, serve):
    describe(site)
    segments = []
    for second in (0, 10, 20):
        site.ingest(sent(second), name=f"{second}.bin")
        segments += set(site.data.glob("segments/820/*")).difference(segments)
    web = serve()
    flip(segments[1], 20)
    assert dates(web, "1") == at(0, 21)
    assert unreadable(web) == ["2"]  # the damaged segment may hold it
    flip(segments[1], 20)
    assert listed(web) == ["1"]
    for segment in segments:
        flip(segment, 20)
    assert (listed(web), dates(web, "1")) == (["1"], at(0, 21))


def test_a_search_that_takes_too_long_is_refused_and_goes_on_by_itself(site, monkeypatch):
    describe(site)
    for second in range(5):
        site.ingest(sent(second, sid=1 + second // 4), name=f"{second}.bin")
    monkeypatch.setattr(datasets, "PATIENCE", 0)
    account = site.service.config().account("ALICE")
    with pytest.raises(Refusal, match="still being searched"):
        datasets.catalog(site.service, account)
    eventually(lambda: "census" not in [thread.name for thread in threading.enumerate()])
    assert column(datasets.catalog(site.service, account), "id") == ["1", "2"]


def test_head_answers_as_get_does_and_makes_no_request(site, serve):
    describe(site)
    site.ingest(sent(1, 2))
    web = serve()
    data = "/data?dataset=1&start=2014&stop=2015"
    documents = ["", "/about", "/capabilities", "/catalog", "/info?dataset=1", "/info?dataset=2", "/data?dataset=1"]
    tables = [data, f"{data}&format=binary", f"{data}&include=header"]
    heads = {path: web.head(address(web) + path) for path in documents + tables}
    assert (site.requests(), used(web)) == ([], 0)
    for path, head in heads.items():
        got = web.get(address(web) + path)
        same = ["content-type", "access-control-allow-origin"]
        if path in documents:
            same += ["content-length", "content-encoding"]
        assert [head.headers[name] for name in same] == [got.headers[name] for name in same], path
        assert (head.status_code, head.content) == (got.status_code, b""), path
    assert not any("content-length" in heads[path].headers for path in tables)


@pytest.mark.parametrize("more", [{}, {"format": "binary", "include": "header"}])
def test_gzip_holds_the_same_octets_and_the_quota_counts_the_records_unpacked(site, serve, more):
    describe(site)
    site.ingest(sent(*range(500)))
    web = serve()
    asked = EVER | {"dataset": "1"} | more
    with web.stream("GET", "/data", params=asked, headers=GZIP) as reply:
        packed = b"".join(reply.iter_raw())
    charged = used(web)
    plain = web.get("/data", params=asked, headers=PLAIN)
    assert (reply.headers["content-encoding"], reply.headers["vary"]) == ("gzip", "Accept-Encoding")
    assert gzip.decompress(packed) == plain.content and len(packed) < len(plain.content) / 2
    assert charged == len(plain.content[plain.content.rindex(b"2014-11-12T00:00:00.000000Z") :])
    assert int(reply.headers["x-dds-length"]) == int(plain.headers["content-length"])


def test_gzip_is_only_for_callers_that_accept_it_and_can_tell_a_cut(site, serve):
    describe(site)
    site.ingest(sent(1))
    web = serve()
    wishes = {"br, gzip;q=0.5": "gzip", "gzip; q=1.0": "gzip", "gzip;q=0": None, "gzip;q=0.000": None, "br": None}
    for wish, coding in wishes.items():
        assert web.get("/about", headers={"accept-encoding": wish}).headers.get("content-encoding") == coding, wish
    assert web.get("/data?dataset=1&start=2001&stop=2002", headers=GZIP).content == b""
    with socket.create_connection((web.base_url.host, web.base_url.port), 60) as connection:
        connection.sendall(b"GET /hapi/data?dataset=1&start=2014&stop=2015 HTTP/1.0\r\nAccept-Encoding: gzip\r\n\r\n")
        with connection.makefile("rb") as reply:
            head, _, body = reply.read().partition(b"\r\n\r\n")
    assert body == b"2014-11-12T00:00:01.000000Z,1\n" and b"content-length: 30\r\n" in head


@pytest.mark.slow
def test_a_gzipped_answer_that_is_cut_does_not_pass_for_whole(site, serve):
    describe(site, pcf=[pcf("X", 7, 20_000)])
    noise = random.Random(1)
    site.ingest(packets(*(noise.randbytes(20_000) for _ in range(1500))))
    web = serve()
    unpacking = zlib.decompressobj(16 + zlib.MAX_WBITS)
    with web.stream("GET", "/data", params=EVER | {"dataset": "1"}, headers=GZIP) as reply:
        pieces = reply.iter_raw()
        assert unpacking.decompress(next(pieces)).startswith(b"2014-11-12T00:00:00")
        site.alice(sources=["821"])
        with pytest.raises(httpx.RemoteProtocolError):
            for piece in pieces:
                unpacking.decompress(piece)
    assert not unpacking.eof


def test_errors_start_with_the_standards_text_and_name_their_code(site, serve):
    """The texts are those of HAPI 3.3.1, section 4.2."""
    describe(site)
    site.ingest(sent(1))
    web = serve()
    faults = {
        1400: ("user input error", {"id": "2"}),
        1401: ("unknown API parameter name", {"mine": "1"}),
        1402: ("syntax error in start time", {"start": "mine"}),
        1403: ("syntax error in stop time", {"stop": "mine"}),
        1404: ("start equal to or after stop", {"stop": "2000"}),
        1406: ("unknown dataset id", {"dataset": "mine"}),
        1407: ("unknown dataset parameter", {"parameters": "mine"}),
        1408: ("too much time or data requested", {}),
        1409: ("unsupported output format", {"format": "mine"}),
        1410: ("unsupported include value", {"include": "mine"}),
        1411: ("out-of-order or duplicate parameters", {"parameters": "X,X"}),
        1412: ("unsupported resolve_references value", {"resolve_references": "mine"}),
    }
    site.alice(daily_quota=1)
    replies = {code: web.get("/data", params=EVER | {"dataset": "1"} | change) for code, (_, change) in faults.items()}
    texts = {code: f"Bad request - {text}" for code, (text, _) in faults.items()}
    replies[1413] = web.get("/catalog?depth=mine")
    texts[1413] = "Bad request - unsupported depth value"
    site.configure(server={"maintenance": True})
    replies[1500] = web.get("/about")
    texts[1500] = "Internal server error"
    for code, reply in replies.items():
        if code != 1413:  # the standard has it, and its schema does not
            require_schema("error", reply.json())
        status = reply.json()["status"]
        text, _, ending = status["message"].rpartition(" (")
        assert (status["code"], text.partition(";")[0], ending) == (code, texts[code], f"HAPI error {code})")
        assert "mine" not in reply.text
    assert "maintenance" in replies[1500].text
