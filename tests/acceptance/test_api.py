import io
import socket
import ssl
from datetime import UTC, datetime

import ccsdspy
import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dds_server.client import Client, DropBox, RequestError, build_request, read_packets
from dds_server.service.access import tokens
from tests.support import wire
from tests.support.certificates import self_signed
from tests.support.machine import eventually
from tests.support.site import PASSWORD, account, dds
from tests.support.wire import DAY_START, bodies, iso, request_xml, series

PACKETS = series(820, 100)
WINDOW = {"source": 820, "since": iso(DAY_START + 10), "before": iso(DAY_START + 20)}


@pytest.fixture
def server(site, receiver):
    site.configure(accounts={"BOB": account(receiver.target, sources=["821"]), "ALICE": {"daily_quota": "100 MB"}})
    site.ingest(PACKETS)
    return site.serve()


@pytest.fixture
def api(server):
    with httpx.Client(base_url=f"{server.url}/api/v1", auth=("ALICE", PASSWORD), timeout=60) as client:
        yield client


def error_of(reply):
    return reply.status_code, reply.json()["error"]["number"]


def test_a_stream_has_the_three_formats_and_is_charged_and_logged(api):
    got = {format: api.get("/packets", params=WINDOW | {"format": format}).content for format in ("dds", "raw", "sfdu")}
    assert (bodies(got["dds"]), got["raw"], wire.Sfdu(got["sfdu"]).data) == (
        PACKETS[10:20],
        b"".join(PACKETS[10:20]),
        got["dds"],
    )
    assert api.get("/estimate", params=WINDOW).json().items() >= {"count": 10, "size": 440}.items()
    assert api.get("/estimate", params={"source": 820, "since": "2020-01-01"}).json()["nearest_before"] == iso(
        DAY_START + 99
    )
    assert api.get("/catalogue", params=WINDOW).json()[0]["count"] == 10
    assert api.get("/gaps", params={"source": 820}).json()["completeness"] == 100
    assert api.get("/quota").json()["used"] == 3 * 440
    assert [request["state"] for request in api.get("/requests").json()] == ["delivered"] * 3


def test_xml_and_json_requests_are_queued_downloaded_in_ranges_and_cancelled(site, api, receiver):
    online = request_xml(sfdu=False, password="").replace(b"<FTP>", b"<Online/><!--").replace(b"</FTP>", b"-->")
    tree = ["and", ["type", "=", 3], ["not", ["time", ">=", iso(DAY_START + 2)]]]
    replies = [
        api.post("/requests", content=online),
        api.post("/requests", json={"source": 820, "filter": tree, "target": "home", "filename": "x", "sfdu": False}),
        api.post("/requests", json={"source": 820, "earliest_start": "2100-01-01"}),
    ]
    assert [(reply.status_code, reply.json()["id"]) for reply in replies] == [(202, 1), (202, 2), (202, 3)]
    assert api.get("/requests/3/response").status_code == 409
    assert api.delete("/requests/3").json()["state"] == "cancelled"
    site.settled(3)
    whole, part = api.get("/requests/1/response"), api.get("/requests/1/response", headers={"range": "bytes=44-87"})
    assert (bodies(whole.content), part.status_code, bodies(part.content)) == (PACKETS, 206, PACKETS[1:2])
    assert (bodies(receiver.wait("x")), api.delete("/requests/1").status_code) == (PACKETS[:2], 409)


def test_errors_have_their_number_and_status_and_accounts_see_only_their_own(site, server, api):
    bob = {"auth": ("BOB", PASSWORD)}
    number = api.post("/requests", json={"source": 820}).json()["id"]
    for method, path in (("GET", ""), ("GET", "/response"), ("DELETE", "")):
        assert api.request(method, f"/requests/{number}{path}", **bob).status_code == 404
    assert api.get("/requests", **bob).json() == []
    assert (
        error_of(api.get("/quota", auth=("ALICE", "wrong-secret")))
        == error_of(api.get("/quota", auth=None))
        == (401, None)
    )
    assert error_of(api.get("/packets", params=WINDOW, **bob)) == (403, 4)
    assert error_of(api.post("/requests", content=request_xml(), **bob)) == (403, None)
    assert error_of(api.post("/requests", json={"source": 820}, headers={"origin": "http://elsewhere.invalid"})) == (
        403,
        None,
    )
    assert error_of(api.get("/packets", params=WINDOW | {"since": "03/04/2014"})) == (422, 6)
    assert error_of(api.get("/packets", params={"source": 821})) == (404, 52)
    assert error_of(api.post("/requests", json={"source": "x"})) == (422, 1)
    for body in (b"<a", b"{", b"[" * 100_000, b'{"source": 820, "sinse": 1}', b'{"source": 820, "filter": [1]}'):
        assert error_of(api.post("/requests", content=body)) == (422, 11)
    assert api.post("/requests", content=bytes(2**20 + 1)).status_code == 413
    with socket.create_connection(("127.0.0.1", server.ports["web"])) as raw:
        raw.sendall(b"POST /api/v1/requests HTTP/1.1\r\nHost: x\r\nContent-Length: 9999999999\r\n\r\n")
        assert raw.recv(12) == b"HTTP/1.1 413"
    site.alice(daily_quota=1)
    assert error_of(api.get("/packets", params=WINDOW)) == (429, 57)
    later = [api.post("/requests", json={"source": 821, "earliest_start": "2100-01-01"}, **bob) for _ in range(13)]
    assert error_of(later[-1]) == (429, 50)


def test_a_token_stops_with_its_account_or_password(site, api):
    bearer = {"auth": None, "headers": {"authorization": f"Bearer {tokens.issue(site.service, 'ALICE', tokens.API)}"}}
    assert api.get("/quota", **bearer).status_code == 200
    site.alice(enabled=False)
    assert error_of(api.get("/quota", **bearer)) == error_of(api.get("/quota")) == (403, 59)
    site.alice(enabled=True)
    site.dds("account", "passwd", "ALICE", stdin=b"another")
    assert api.get("/quota", **bearer).status_code == 401


@pytest.mark.slow
def test_a_slow_download_blocks_nobody_and_pays_for_what_it_took(site, api):
    site.ingest(series(823, 1000, data=bytes(60_000)))
    with api.stream("GET", "/packets", params={"source": 823}) as slow:
        chunks = slow.iter_raw()
        next(chunks)
        assert bodies(api.get("/packets", params=WINDOW).content) == PACKETS[10:20]
    eventually(lambda: api.get("/requests/1").json()["state"] == "cancelled")
    assert 440 < api.get("/quota").json()["used"] < 60_000_000


def test_a_damaged_segment_never_ends_a_stream_cleanly(site, api):
    site.ingest(series(823, 400, data=bytes(60_000)))
    for apid in (820, 823):
        with next(site.data.glob(f"segments/{apid}/*")).open("r+b") as file:
            file.seek(4000 if apid == 820 else 23_000_000)
            file.write(b"\xff")
    assert error_of(api.get("/packets", params={"source": 820})) == (500, 56)
    with pytest.raises(httpx.RemoteProtocolError):
        api.get("/packets", params={"source": 823})
    assert api.get("/quota").json()["used"] == 0


def test_health_metrics_and_the_openapi_document(site, server, api):
    api.get("/packets", params=WINDOW)
    families = text_string_to_metric_families(httpx.get(f"{server.url}/metrics").text)
    values = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert (
        values["dds_requests", "delivered"],
        values["dds_delivered_bytes",],
        values["dds_ingest_records_total",],
    ) == (1, 440, 100)
    assert (values["dds_queue_depth",], values["dds_request_delay_seconds_bucket", "+Inf"]) == (0, 1)
    assert "/api/v1/packets" in httpx.get(f"{server.url}/openapi.json").json()["paths"]
    assert httpx.get(f"{server.url}/healthz").status_code == 200
    (site.data / "segments").rename(site.data / "away")
    assert httpx.get(f"{server.url}/healthz").status_code == 503


@pytest.mark.slow
def test_the_client_over_http_and_the_drop_box(server, receiver):
    since = datetime(2014, 11, 12, 0, 0, 10, tzinfo=UTC)
    box = DropBox(
        f"ftp://roreq@127.0.0.1:{server.ports['ftp']}", "ALICE", PASSWORD, "request-secret", arrivals=receiver.folder
    )
    with Client(server.url, "ALICE", PASSWORD) as client:
        for way in (client, box):
            for sfdu, zipped in ((True, True), (False, False), (False, False)):
                with way.fetch(build_request(820, since=since, type=3, sfdu=sfdu, zip=zipped), 60) as response:
                    packets = list(response)
                assert ([packet.data for packet in packets], packets[0].time, packets[0].apid) == (
                    PACKETS[10:],
                    since,
                    820,
                )
                with pytest.raises(RequestError, match="ERROR-52") as raised:
                    way.fetch(build_request(820, type=4, sfdu=sfdu, zip=zipped), 60)
                assert raised.value.number == 52
        with client.packets(**WINDOW) as response:
            fields = ccsdspy.FixedLength([ccsdspy.PacketField("coarse", "uint", 32)]).load(response.bare())
    assert list(fields["coarse"] + wire.ROSETTA_EPOCH) == list(range(DAY_START + 10, DAY_START + 20))
    assert [packet.data for packet in read_packets(io.BytesIO(b"".join(PACKETS)))] == PACKETS


def test_fetch_works_with_no_configuration_also_over_tls(site, receiver, tmp_path, monkeypatch):
    site.ingest(PACKETS)
    certificate, out = self_signed(tmp_path / "web.pem"), tmp_path / "out"
    site.configure(web={"certificate": certificate})
    server = site.serve()
    monkeypatch.setenv("DDS_PASSWORD", PASSWORD)
    monkeypatch.setenv("DDS_REQUEST_PASSWORD", "request-secret")
    url = server.url.replace("http", "https")
    fetch = ["fetch", 820, "--account", "ALICE", "--out", out, "--url"]
    assert "certificate verify failed" in dds(*fetch, url, status=1).err
    dds(*fetch, url, "--ca-file", certificate, "--format", "raw", "--since", iso(DAY_START + 90))
    assert out.read_bytes() == b"".join(PACKETS[90:])
    dds(*fetch, url, "--ca-file", certificate, "--format", "sfdu", "--sample-rate", 2)
    assert bodies(wire.Sfdu(out.read_bytes()).data) == PACKETS[::2]
    dds(*fetch, f"ftp://127.0.0.1:{server.ports['ftp']}", "--arrivals", receiver.folder)
    assert bodies(out.read_bytes()) == PACKETS
    assert "ERROR-52" in dds(*fetch, url, "--ca-file", certificate, "--type", 9, status=1).err
    cookie = httpx.get(f"{url}/login", verify=ssl.create_default_context(cafile=certificate)).headers["set-cookie"]
    assert all(flag in cookie for flag in ("HttpOnly", "Secure", "SameSite=lax"))
