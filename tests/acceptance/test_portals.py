"""The client behind a portal or a proxy."""

import json
import os
import select
import socket
import socketserver
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from dds_server.client import Client, DdsError, RequestError, build_request
from dds_server.client.proxies import proxy_for
from tests.acceptance.test_answers import with_limits, with_readings
from tests.acceptance.test_downloads import nginx
from tests.support.certificates import self_signed
from tests.support.machine import free_port
from tests.support.site import PASSWORD, dds
from tests.support.wire import series

CALLS = [
    lambda client: client.packets(820),
    lambda client: client.parameters("A"),
    lambda client: client.latest("A"),
    lambda client: client.limits(),
    lambda client: client.events(),
    lambda client: client.find_parameters(),
    lambda client: next(client.follow(820)),
    lambda client: next(client.follow(820, reconnect=True)),
    lambda client: next(client.follow_parameters("A")),
    lambda client: client.submit(build_request(820)),
    lambda client: client.status(1),
    lambda client: client.wait(1),
    lambda client: client.download(1),
    lambda client: client.fetch(build_request(820)),
    lambda client: client.cancel(1),
    lambda client: client.estimate(820),
    lambda client: client.catalogue(),
    lambda client: client.gaps(820),
    lambda client: client.quota(),
]
HTML, JSON = {"content-type": "text/html; charset=utf-8"}, {"content-type": "application/json"}
PAGE = b"<!doctype html><title>Sign in</title>"
PORTALS = {
    "page": (200, HTML, PAGE, "text/html and not from a DDS server"),
    "page with our headers": (200, HTML | {"x-dds-api": "1"}, PAGE, "text/html and not from a DDS server"),
    "object": (200, JSON, b'{"id": 1, "login": "needed"}', "application/json and not from a DDS server"),
    "list": (200, JSON | {"x-content-type-options": "nosniff"}, b"[]", "not from a DDS server"),
    "nothing": (200, {}, b"", "not from a DDS server"),
    "refusal": (511, HTML, PAGE, "HTTP 511 .* sign-in page"),
    "gateway": (502, HTML, PAGE, "HTTP 502 .* a proxy cannot reach the DDS server"),
    "redirect": (302, {"location": "//me:secret@sso.invalid/in?ticket=secret"}, b"", "redirects to //sso.invalid/in;"),
}


@pytest.fixture(autouse=True)
def _no_ambient_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@contextmanager
def answering(answer):
    """A web server on loopback. `answer` makes the status, headers and body from a request."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in (headers | {"content-length": len(body)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_DELETE = do_GET

        def log_message(self, *arguments):
            return

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def passed_on(url, request, keeps=lambda name: True):
    headers = {"authorization": request.headers["authorization"]}
    reply = httpx.get(url, headers=headers, trust_env=False)
    kept = {name: value for name, value in reply.headers.items() if keeps(name) and name != "transfer-encoding"}
    return reply.status_code, kept, reply.content


@pytest.mark.parametrize("portal", PORTALS)
def test_no_call_takes_a_portals_reply_for_the_servers(portal, tmp_path, monkeypatch):
    *reply, cause = PORTALS[portal]
    monkeypatch.setenv("DDS_TOKEN", "dds_token")
    with answering(lambda request: reply) as address, Client(f"http://{address}") as client:
        for call in CALLS:
            with pytest.raises(DdsError, match=cause):
                call(client)
        for more in ([], ["--format", "edds"], ["--follow"], ["--follow", "--reconnect"]):
            done = dds("fetch", 820, "--url", f"http://{address}", "--out", tmp_path / "out", *more, status=1)
            assert ("127.0.0.1" in done.err, "secret" in done.err, list(tmp_path.iterdir())) == (True, False, [])


@pytest.mark.parametrize(
    "keeps",
    [lambda name: not name.startswith("x-dds-"), lambda name: name.startswith("x-dds-")],
    ids=["as earlier releases send them", "with only our own"],
)
def test_replies_are_known_by_their_headers(site, keeps):
    site.ingest(series(820, 3))
    url = site.serve().url
    with (
        answering(lambda request: passed_on(url + request.path, request, keeps)) as address,
        Client(f"http://{address}", "ALICE", PASSWORD) as client,
    ):
        assert (client.quota()["used"], len(client.packets(820))) == (0, 3)
        with pytest.raises(RequestError, match="ERROR-52"):
            client.packets(821)


def test_packets_come_from_a_server_that_knows_no_notes(site):
    site.ingest(series(820, 3))
    url = site.serve().url

    def first_release(request):
        if "notes=" not in request.path:
            return passed_on(url + request.path, request)
        error = {"number": 11, "reason": "malformed", "message": "", "detail": "'notes' is no field of a request"}
        return 422, JSON | {"x-dds-api": "1"}, json.dumps({"error": error}).encode()

    with answering(first_release) as address, Client(f"http://{address}", "ALICE", PASSWORD) as client:
        assert len(client.packets(iter([820]))) == 3


def test_a_server_that_cannot_take_a_flow_up_again_is_not_followed_with_reconnect():
    reply = 200, {"x-dds-request": 1, "content-type": "application/octet-stream"}, b""
    with (
        answering(lambda request: reply) as address,
        Client(f"http://{address}") as client,
        pytest.raises(DdsError, match="too old to go on after a cut"),
    ):
        next(client.follow(820, reconnect=True))


def test_an_exempt_host_is_reached_whatever_else_the_environment_says(site, monkeypatch):
    url = site.serve().url
    monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{free_port()}")
    for exempt in ("::1/128,127.0.0.1", "[::1], 127.0.0.0/8", "::1,*"):
        monkeypatch.setenv("NO_PROXY", exempt)
        with Client(url, "ALICE", PASSWORD) as client:
            assert client.quota()["used"] == 0


@pytest.mark.parametrize(
    ("entry", "exempt", "not_exempt"),
    [
        ("::1/128", "::1", "::2"),
        ("[::1]", "::1", "127.0.0.1"),
        ("[::1]:80", "::1", "::2"),
        ("10.0.0.0/8", "10.2.3.4", "11.0.0.1"),
        ("lab.invalid", "dds.lab.invalid", "biolab.invalid"),
        (".LAB.invalid", "dds.lab.invalid", "lab.invalid.invalid"),
        ("*.lab.invalid", "dds.lab.invalid", "other.invalid"),
        ("a.invalid:80,b.invalid:81", "a.invalid", "b.invalid"),
        ("http://a.invalid:80/,http://b.invalid:81/", "a.invalid", "b.invalid"),
        ("http://a.invalid,https://b.invalid", "a.invalid", "b.invalid"),
    ],
)
def test_what_no_proxy_exempts(monkeypatch, entry, exempt, not_exempt):
    monkeypatch.setenv("HTTP_PROXY", "127.0.0.1:3128")
    monkeypatch.setenv("NO_PROXY", entry)
    assert proxy_for("http", exempt, None) is None
    assert proxy_for("http", not_exempt, None).url == "http://127.0.0.1:3128"


@pytest.mark.parametrize(("entry", "is_exempt"), [("http://", True), ("all://", True), ("https://", False)])
def test_no_proxy_may_exempt_a_whole_scheme(monkeypatch, entry, is_exempt):
    monkeypatch.setenv("HTTP_PROXY", "127.0.0.1:3128")
    monkeypatch.setenv("NO_PROXY", entry)
    assert (proxy_for("http", "a.invalid", None) is None) == is_exempt


def test_a_proxy_is_used_with_its_password_and_is_watched(site, monkeypatch):
    url, logins, options = site.serve().url, [], []
    setsockopt = socket.socket.setsockopt

    def forward(request):
        logins.append(request.headers["proxy-authorization"])
        return passed_on(request.path, request)

    def noting(self, *option):
        setsockopt(self, *option)
        options.append(option)

    with answering(forward) as address:
        monkeypatch.setenv("HTTP_PROXY", f"http://Aladdin:open%20sesame@{address}")
        with Client(url, "ALICE", PASSWORD) as client:
            monkeypatch.setattr(socket.socket, "setsockopt", noting)
            assert client.quota()["used"] == 0
    assert logins == ["Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="]  # the example of RFC 7617
    assert (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1) in options


def test_tls_goes_through_a_tunnel_and_trusts_the_environments_authority(site, monkeypatch, tmp_path):
    site.configure(web={"certificate": self_signed(tmp_path / "web.pem")})
    site.ingest(series(820, 3))
    port, asked = site.serve().ports["web"], []

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self):
            asked.append(self.request.recv(65536).split()[:2])
            with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
                self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                other = {self.request: far, far: self.request}
                while (ready := select.select(other, [], [], 30)[0]) and (data := ready[0].recv(65536)):
                    other[ready[0]].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("HTTPS_PROXY", f"127.0.0.1:{proxy.server_address[1]}")
        login = f"https://127.0.0.1:{port}", "ALICE", PASSWORD
        try:
            with Client(*login) as client, pytest.raises(DdsError, match="CERTIFICATE_VERIFY_FAILED"):
                client.quota()
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "web.pem"))
            with Client(*login) as client, closing(client.follow(820, reconnect=True)) as flow:
                assert next(flow).count == 0
        finally:
            proxy.shutdown()
    assert asked == [[b"CONNECT", f"127.0.0.1:{port}".encode()]] * 2


@pytest.mark.parametrize(
    ("proxy", "cause"),
    [
        ("http://me:secret@", "the proxy cannot be reached"),
        ("me:secret@", "the proxy cannot be reached"),
        ("http://me:secret/secret@", "cannot be used"),
        ("socks4://me:secret@", "cannot be used"),
        ("socks5://me:secret@", "the proxy"),  # whether it can speak SOCKS depends on what is installed
    ],
)
def test_a_proxy_that_fails_is_named_without_its_password(monkeypatch, tmp_path, proxy, cause):
    address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("ALL_PROXY", proxy + address)
    monkeypatch.setenv("DDS_TOKEN", "dds_token")
    done = dds("fetch", 820, "--url", f"http://127.0.0.1:{free_port()}", "--out", tmp_path / "out", status=None)
    assert done.status != 0
    assert (f"the proxy {address} ($ALL_PROXY)" in done.err, cause in done.err, "secret" in done.err) == (
        True,
        True,
        False,
    )


@pytest.mark.slow
def test_a_list_of_names_may_be_too_long_for_an_address(site):
    with_readings(site)
    with_limits(site)
    many = ["DET_TEMP"] * 6500
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        assert client.latest(many) == client.latest("DET_TEMP") != []
        assert client.limits(many) == client.limits("DET_TEMP") != []
        with pytest.raises(RequestError, match="up to 60000 characters"):
            client.latest(many * 2)


@pytest.mark.slow
def test_a_list_of_names_may_be_too_long_for_nginx(site, tmp_path):
    with_readings(site)
    many = ["DET_TEMP"] * 800
    with nginx(tmp_path, site.serve().url) as port, Client(f"http://127.0.0.1:{port}", "ALICE", PASSWORD) as client:
        assert client.latest(many) == client.latest("DET_TEMP") != []
        assert client.parameters(many)["time"].tolist() == client.parameters("DET_TEMP")["time"].tolist()


@pytest.mark.slow
def test_a_long_list_goes_into_the_address_for_a_server_that_takes_no_post(site):
    with_readings(site)
    url = site.serve().url

    def earlier_release(request):
        if request.command == "GET":
            return passed_on(url + request.path, request)
        error = {"number": None, "reason": None, "message": "Method Not Allowed", "detail": ""}
        return 405, JSON | {"x-dds-api": "1"}, json.dumps({"error": error}).encode()

    with answering(earlier_release) as address, Client(f"http://{address}", "ALICE", PASSWORD) as client:
        many = client.parameters(["DET_TEMP"] * 2500)
        assert many["time"].tolist() == client.parameters("DET_TEMP")["time"].tolist()
