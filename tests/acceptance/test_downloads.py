"""A download is whole or known to be cut, and ends with the right to it."""

import http.server
import subprocess
import threading
import time

import httpx
import pytest

from dds_server.client import Client, RequestError, build_request
from dds_server.errors import DdsError
from dds_server.service.access import tokens
from tests.integration.archive.test_commands import command, record
from tests.support import receivers
from tests.support.machine import free_port, program
from tests.support.site import PASSWORD, cheap_hash
from tests.support.wire import DAY_START, series

LOGIN = "ALICE", PASSWORD


@pytest.fixture
def server(site):
    site.ingest(series(820, 800, data=bytes(range(250)) * 200))
    return site.serve("--role", "web,worker")


def nginx(folder, url):
    """With its defaults, so that it speaks HTTP/1.0 to us."""
    port = free_port()
    temporaries = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ access_log off; {temporaries}
          server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {url}; proxy_max_temp_file_size 0; }} }} }}""")
    return receivers.running([program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "nginx.log"], port)


@pytest.mark.slow
def test_behind_nginx_a_stream_that_is_cut_does_not_pass_for_whole(site, server, tmp_path):
    site.ingest(record(command(1), DAY_START, DAY_START))
    with nginx(tmp_path, server.url) as port, Client(url := f"http://127.0.0.1:{port}", *LOGIN) as client:
        for query in (f"source={source}&format={form}" for source in (820, "CMDH") for form in ("dds", "raw", "sfdu")):
            reply = httpx.get(f"{url}/api/v1/packets?{query}", auth=LOGIN)
            assert (reply.status_code, int(reply.headers["content-length"])) == (200, len(reply.content))
        assert {request["state"] for request in site.requests()} == {"delivered"}
        with max(site.data.glob("segments/820/*")).open("r+b") as segment:
            segment.seek(5_000_000)
            segment.write(b"damage")
        curl = [program("curl"), "-s", "--noproxy", "*", "-u", ":".join(LOGIN), "-o", tmp_path / "out"]
        assert subprocess.run([*curl, f"{url}/api/v1/packets?source=820&format=raw"]).returncode == 18
        for sfdu in (False, True):
            with pytest.raises(DdsError):
                client.packets(820, sfdu=sfdu)


def test_the_client_does_not_rely_on_a_proxy_to_pass_the_length_on(site, server):
    sent = [0]

    class Cutting(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply = httpx.get(server.url + self.path, auth=LOGIN)
            self.send_response(200)
            for name in ("x-dds-length", "x-dds-volume")[sent[0] :]:
                self.send_header(name, reply.headers[name])
            self.end_headers()
            self.wfile.write(reply.content[: len(reply.content) // 2])
            sent[0] += 1

    with http.server.HTTPServer(("127.0.0.1", 0), Cutting) as proxy:
        for _ in range(2):
            threading.Thread(target=proxy.handle_request, daemon=True).start()
            with Client(f"http://127.0.0.1:{proxy.server_port}") as client, pytest.raises(DdsError, match="was cut"):
                client.packets(820, before="2014-11-12T00:00:10")


def test_a_waiting_download_ends_with_its_grant(site, server):
    with Client(server.url, *LOGIN) as client:
        number = client.wait(client.submit(build_request(820, before="2014-11-12T00:00:02")))["id"]
        site.alice(sources=["821"])
        with pytest.raises(RequestError, match="ERROR-04"):
            client.download(number)
        site.alice(sources=["820"])
        assert len(list(client.download(number))) == 2


@pytest.mark.slow
def test_a_stream_or_a_download_ends_when_the_right_does(site, server):
    alice, secret = site.settings["accounts"]["ALICE"], tokens.issue(site.service, "ALICE", tokens.API)
    with Client(server.url, *LOGIN) as client:
        download = f"requests/{client.wait(client.submit(build_request(820)))['id']}/response"

    def revoke():
        tokens.revoke(site.service, "ALICE", 1)
        time.sleep(0.3)

    ends = [
        ("packets?source=820", lambda: site.alice(enabled=False)),
        ("packets?source=820&format=raw", lambda: site.alice(sources=[])),
        ("packets?source=820", lambda: site.configure(accounts={"ALICE": None})),
        ("packets?source=820", lambda: site.alice(password=cheap_hash("another"))),
        (download, lambda: site.alice(sources=[])),
        ("packets?source=820", revoke),
    ]
    for path, end in ends:
        site.configure(accounts={"ALICE": alice | {"enabled": True}})
        login = {"headers": {"authorization": f"Bearer {secret}"}} if end is revoke else {"auth": LOGIN}
        with httpx.stream("GET", f"{server.url}/api/v1/{path}", **login) as reply:
            pieces = reply.iter_raw()
            assert (reply.status_code, bool(next(pieces))) == (200, True)
            end()
            with pytest.raises(httpx.RemoteProtocolError):
                sum(map(len, pieces))


def test_a_password_from_a_null_origin_is_foreign(site):
    url = site.serve("--role", "web").url
    replies = (httpx.get(f"{url}/api/v1/quota", auth=LOGIN, headers={"origin": origin}) for origin in ("null", "", url))
    assert [reply.status_code for reply in replies] == [403, 403, 200]
