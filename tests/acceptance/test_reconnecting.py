"""Following across cut connections, restarts, and a server that has lost its power."""

import os
import random
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import dropwhile, islice

import httpx
import pytest

from dds_server.client import Client, DdsError, RequestError, build_request, following
from dds_server.formats import resumable
from tests.acceptance.test_answers import with_readings
from tests.acceptance.test_live import TCP, connect
from tests.support.journal import Traffic
from tests.support.machine import eventually, free_port, seeds
from tests.support.namespaces import FAR, two_machines, vanish
from tests.support.site import DDS, PASSWORD
from tests.support.wire import DAY_START, packet, series

SENT = series(820, 60)


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(following, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(following, "LONGEST_PAUSE", 0.2)


@pytest.fixture
def server(site):
    """It has the first ten packets, and comes back at the same address."""
    site.configure(web={"listen": f"127.0.0.1:{free_port()}"}, links={"bench": TCP})
    site.ingest(SENT[:10])
    return site.serve()


@contextmanager
def followed(url, source=820, *arguments, **filters):
    with (
        Client(url, "ALICE", PASSWORD) as client,
        closing(client.follow(source, *arguments, reconnect=True, **filters)) as flow,
    ):
        yield flow


def take(flow, count):
    return [one.data for one in islice(flow, count)]


@contextmanager
def relay(port, lengths, change=lambda request: request):
    """It passes on so many octets of each reply, and then cuts the connection."""

    def run():
        with suppress(OSError):  # the test is over
            for length in lengths:
                with listener.accept()[0] as near, connect(port) as far:
                    far.sendall(change(near.recv(65536)))
                    while length and (data := far.recv(length)):
                        near.sendall(data)
                        length -= len(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=run, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2))
def test_connections_that_are_cut_at_any_octet_leave_no_hole_and_no_repeat(site, seed, caplog):
    noise, link = random.Random(seed), Traffic(site)
    site.ingest(SENT[:4])
    lengths = [1400, *(noise.randrange(1, 1900) for _ in range(1000))]
    with relay(site.serve("--role", "web").ports["web"], lengths) as url, followed(url, iter([820])) as flow:
        got = take(flow, 4)
        for end in range(8, 61, 4):
            noise.choice([link.send, link.send, site.ingest])(SENT[end - 6 : end])
            if noise.random() < 0.3:
                link.fold()
            got += take(flow, 4)
    assert got == SENT
    assert caplog.text.count("reconnecting") > 5


@pytest.mark.slow
@pytest.mark.both_engines
def test_it_goes_on_after_a_restart_and_a_kill_and_a_relative_start_stays_where_it_was(site, server):
    probes = iter(series(820, 4000, DAY_START + 1000, first=1000))
    with followed(server.url, 820, "PT0S", time_field="received") as flow:
        reader = threading.Thread(target=next, args=[flow], daemon=True)
        reader.start()
        with connect(server.ports["bench"]) as link:
            eventually(lambda: link.sendall(next(probes)) or not reader.is_alive(), "the flow to begin")
            link.sendall(b"".join(SENT[10:20]))
            assert take(dropwhile(lambda one: one.count >= 1000, flow), 10) == SENT[10:20]
        for start, end in ((20, server.stop), (30, lambda: site.servers[-1].kill())):
            end()
            with connect(site.serve().ports["bench"]) as link:
                link.sendall(b"".join(SENT[start - 5 : start + 10]))
                eventually(lambda start=start: SENT[start + 9] in site.export(820))
            assert take(flow, 10) == SENT[start : start + 10]


def test_a_quota_that_ends_is_not_retried_and_what_it_paid_for_is_given(site, server):
    site.alice(daily_quota=44 * 7 + 10)
    got = []
    with followed(server.url) as flow, pytest.raises(RequestError, match="10 of the account's 318 are left"):
        got.extend(one.data for one in flow)
    assert (got, len(site.requests())) == (SENT[:7], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda site: site.alice(sources=["821"]), "granted 821"),
        (lambda site: site.alice(enabled=False), "disabled"),
        (lambda site: site.undo(1), "an ingest was undone"),
    ],
)
def test_what_has_changed_during_the_cut_is_raised(site, server, change, cause):
    with followed(server.url) as flow:
        take(flow, 10)
        server.kill()
        change(site)
        site.serve()
        with pytest.raises(RequestError, match=cause):
            next(flow)


@pytest.mark.slow
def test_it_waits_while_the_accounts_queue_is_full(site, monkeypatch):
    site.configure(web={"listen": f"127.0.0.1:{free_port()}"}, limits={"queue": 1})
    site.ingest(SENT[:10])
    server = site.serve()

    def make_room(message, error, pause):
        if "responses outstanding" in str(error):
            client.cancel(postponed)

    monkeypatch.setattr(following.log, "warning", make_room)
    with followed(server.url) as flow, Client(server.url, "ALICE", PASSWORD) as client:
        take(flow, 10)
        server.stop()
        site.ingest(SENT[10:20])
        site.serve()
        postponed = client.submit(build_request(820, earliest_start=datetime.now(UTC) + timedelta(hours=1)))
        assert take(flow, 10) == SENT[10:20]


@pytest.mark.slow
def test_a_follower_that_is_cancelled_does_not_come_back(site, server):
    with followed(server.url) as flow:
        take(flow, 10)
        site.dds("requests", "cancel", 1)
        with pytest.raises(RequestError, match="Request 1 was cancelled"):
            next(flow)


def test_a_cursor_serves_only_its_own_request(site, server):
    def opened(source, cursor):
        headers = {"accept": resumable.CONTENT_TYPE, resumable.CURSOR_HEADER: cursor}
        url = f"{server.url}/api/v1/packets?source={source}&follow=true"
        return httpx.stream("GET", url, headers=headers, auth=("ALICE", PASSWORD))

    with opened(820, "") as reply:
        _, cursor = next(resumable.read_pieces(following.as_file(reply)))
    for source, text, cause in ((821, cursor, b"selects other APIDs"), (820, cursor[:-9], b"cursor is damaged")):
        with opened(source, text) as reply:
            assert (reply.status_code, cause in reply.read()) == (422, True)


def test_a_proxy_that_drops_the_cursor_causes_no_repeat(site, server):
    def without_cursor(request):
        return request.replace(resumable.CURSOR_HEADER.encode(), b"x-other")

    got = []
    with (
        relay(server.ports["web"], [1200, 5000], without_cursor) as url,
        followed(url) as flow,
        pytest.raises(DdsError, match="does not start where it was"),
    ):
        got.extend(one.data for one in flow)
    assert got == SENT[: len(got)]


def test_a_server_that_was_never_reached_is_not_waited_for():
    with followed(f"http://127.0.0.1:{free_port()}") as flow, pytest.raises(DdsError, match="refused"):
        next(flow)


def test_fetch_reconnects(site, server):
    out = site.folder / "live"
    command = [
        "fetch",
        "820",
        "--url",
        server.url,
        "--account",
        "ALICE",
        "--format",
        "raw",
        "--out",
        out,
        "--reconnect",
    ]
    assert "--reconnect needs --follow" in site.dds(*command, status=2).err
    environment = os.environ | {"DDS_PASSWORD": PASSWORD}
    with subprocess.Popen([*DDS, *command, "--follow"], env=environment, stderr=subprocess.PIPE) as fetching:
        try:
            eventually(lambda: out.exists() and out.read_bytes() == b"".join(SENT[:10]))
            server.kill()
            site.ingest(SENT[5:20])
            site.serve()
            eventually(lambda: out.read_bytes() == b"".join(SENT[:20]))
        finally:
            fetching.terminate()
        assert (fetching.wait(30), b"reconnecting in" in fetching.stderr.read()) == (0, True)


FOLLOWER = """
import sys
from dds_server.client import Client, DdsError

client = Client(sys.argv[1], "ALICE", sys.argv[2], timeout=4)
try:
    for item in eval(sys.argv[3]):
        print(getattr(item, "count", "row"), flush=True)
except DdsError as error:
    print(error)
"""


@contextmanager
def running(machine, *command, log):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with (
        log.open("w") as file,
        subprocess.Popen([*machine.prefix, *command], stdout=file, stderr=file, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_server_that_loses_its_power_is_noticed(site, tmp_path):
    with_readings(site)
    site.ingest(series(830, 2))
    site.configure(web={"listen": f"{FAR}:8080"})
    serve = [*DDS, "serve", "--role", "web", "--config", site.path]
    calls = ["client.follow(830)", "client.follow_parameters('DET_TEMP')", "client.follow(830, reconnect=True)"]
    *plain, reconnecting = logs = [tmp_path / f"follower-{number}" for number in range(len(calls))]
    with two_machines() as (near, far), ExitStack() as stack:
        server = stack.enter_context(running(far, *serve, log=tmp_path / "first"))
        eventually(lambda: "ready: " in (tmp_path / "first").read_text())
        for call, log in zip(calls, logs, strict=True):
            command = [sys.executable, "-c", FOLLOWER, f"http://{FAR}:8080", PASSWORD, call]
            stack.enter_context(running(near, *command, log=log))
        eventually(lambda: all(log.read_text().count("\n") >= 2 for log in logs))
        vanish(far)
        server.kill()
        eventually(lambda: all(f"{FAR}: it does not answer" in log.read_text() for log in logs))
        site.ingest([packet(830, 2, DAY_START + 2)])
        far.ip(f"address add {FAR}/24 dev cable")
        stack.enter_context(running(far, *serve, log=tmp_path / "second"))
        eventually(lambda: reconnecting.read_text().endswith("\n2\n"))
    assert [line for line in reconnecting.read_text().splitlines() if line.isdecimal()] == ["0", "1", "2"]
    assert not any("Traceback" in log.read_text() for log in plain)
