"""Peers of links, feeds and followers that vanish, pause, half close, or have several addresses."""

import base64
import errno
import http.client
import socket
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager

import pytest

from dds_server.client import Client, build_request
from dds_server.formats.addresses import parse_endpoint
from dds_server.links import feeds, sockets
from dds_server.sockets import vanishing_options, watch_peer
from tests.acceptance.test_live import SENT, TCP, connect, counted, take
from tests.support import namespaces
from tests.support.machine import eventually
from tests.support.namespaces import FAR, NEAR
from tests.support.site import DDS, PASSWORD
from tests.support.wire import bodies, series

LOGIN = {"Authorization": "Basic " + base64.b64encode(f"ALICE:{PASSWORD}".encode()).decode()}


@contextmanager
def serving_on(machine, site):
    """`dds serve` on that machine. It yields the path of the log."""
    log = site.folder / "serve.log"
    command = [*machine.prefix, *DDS, "serve", "--config", site.path]
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as server:
        try:
            eventually(lambda: "ready: " in log.read_text() or server.poll() is not None, "the server")
            assert server.poll() is None, log.read_text()
            yield log
        finally:
            server.terminate()
    assert "Traceback" not in log.read_text()


def get(connection, path):
    """The response, with its body unread."""
    web = http.client.HTTPConnection("localhost")
    web.sock = connection
    web.request("GET", path, headers=LOGIN)
    response = web.getresponse()
    assert response.status == 200, response.read()
    return response


def follow(connection, apid):
    return get(connection, f"/api/v1/packets?source={apid}&format=raw&follow=true")


def followers(site):
    return sum(request["state"] == "running" for request in site.requests())


@pytest.mark.slow
def test_peers_that_vanish_are_noticed_and_silent_ones_stay(site):
    """APID 820 has a packet after they vanish, which stops keepalive's probes. APID 821 has none."""
    allowed = {"allow": [NEAR, FAR]}
    site.configure(
        web={"listen": f"{NEAR}:8000"},
        links={"bench": allowed | {"listen": f"tcp://{NEAR}:8001"}, "station": {"connect": f"tcp://{FAR}:8004"}},
        feeds={
            "busy": allowed | {"listen": f"tcp://{NEAR}:8002", "account": "ALICE", "sources": [820]},
            "quiet": allowed | {"listen": f"tcp://{NEAR}:8003", "account": "ALICE", "sources": [821]},
        },
    )
    with namespaces.two_machines() as (near, far), serving_on(near, site) as log, ExitStack() as stack:

        def reach(origin, port):
            connection = stack.enter_context(origin.socket())
            connection.connect((NEAR, port))
            return connection

        station = stack.enter_context(far.socket())
        station.bind((FAR, 8004))
        station.listen()
        counted(site, "quiet", state="listening")
        counted(site, "busy", state="listening")
        for port in (8001, 8002, 8003):
            reach(far, port)
            reach(far, port).shutdown(socket.SHUT_WR)
        for apid in (820, 821):
            stack.enter_context(follow(reach(far, 8000), apid))
        link = reach(near, 8001)
        reader = reach(near, 8003)
        follower = follow(reach(near, 8000), 821)
        for name, connections in {"bench": 2, "station": 1, "busy": 2, "quiet": 3}.items():
            counted(site, name, connections=connections)
        assert followers(site) == 3

        namespaces.vanish(far)
        link.sendall(b"".join(SENT))
        for name, connections in {"bench": 1, "station": 0, "busy": 0, "quiet": 1}.items():
            counted(site, name, connections=connections)
        assert site.live("busy")["too_slow"] == 0
        eventually(lambda: followers(site) == 1, "the followers to be given up", patience=90)
        assert log.read_text().count("is disconnected") == 4

        awaited = b"".join(series(821, 3))
        link.sendall(awaited)
        assert take(reader, len(awaited)) == follower.read(len(awaited)) == awaited


@pytest.mark.slow
def test_callers_and_readers_may_pause_with_a_full_buffer(site):
    """The manual gives a feed's reader 10 s, and a caller 60 s, which is more than a vanished reader gets."""
    packets = series(820, 400, data=bytes(50_000))
    data = b"".join(packets)
    site.ingest(packets)
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": [820]}})
    server = site.serve()
    with Client(server.url, "ALICE", PASSWORD) as client:
        number = client.submit(build_request(820))
        client.wait(number)
    with ExitStack() as stack:
        web = [stack.enter_context(connect(server.ports["web"])) for _ in range(3)]
        follower = follow(web[0], 820)
        stream = get(web[1], "/api/v1/packets?source=820&format=raw")
        download = get(web[2], f"/api/v1/requests/{number}/response")
        time.sleep(45)
        assert follower.read(len(data)) == stream.read() == data
        assert packets[-1] in download.read()
    with connect(server.ports["out"]) as reader, connect(server.ports["bench"]) as link:
        counted(site, "out", connections=1)
        link.sendall(data)
        time.sleep(5)
        assert take(reader, len(data)) == data


@pytest.mark.slow
def test_a_reader_that_closes_only_its_sending_side_is_served(site):
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": [820]}})
    server = site.serve("--role", "link")
    with connect(server.ports["bench"]) as link:
        with connect(server.ports["out"]) as reader:
            reader.sendall(b"hello")
            reader.shutdown(socket.SHUT_WR)
            counted(site, "out", connections=1)
            link.sendall(b"".join(SENT[:100]))
            assert take(reader, 2600) == b"".join(SENT[:100])

            for _ in range(3 * feeds.MAX_READERS):  # as a monitor does; these look like that reader
                connect(server.ports["out"]).close()
                time.sleep(0.02)
            with connect(server.ports["out"]) as late:
                eventually(lambda: f":{late.getsockname()[1]} has connected" in server.log, "room for a new reader")
                link.sendall(b"".join(SENT[100:200]))
                assert take(reader, 2600) == take(late, 2600) == b"".join(SENT[100:200])
        link.sendall(b"".join(SENT[200:]))
        counted(site, "out", connections=0)
    assert "is disconnected" not in server.log


@pytest.mark.slow
def test_a_link_tries_each_address_of_a_name(site):
    """The first address is silent, the second has no route, and the third refuses."""
    hosts = [FAR, "198.51.100.1", "127.0.0.1", "::1"]
    site.configure(links={"in": {"connect": "tcp://station:8001"}, "shut": {"connect": "tcp://closed:8002"}})
    lines = [f"{host} station\n" for host in hosts] + [f"{host} closed\n" for host in hosts[1:]]
    with namespaces.two_machines() as (near, _):
        near.name_hosts(site.file("hosts", "".join(lines)))
        near.ip(f"neighbour add {FAR} lladdr 02:00:00:00:00:01 dev cable")
        with serving_on(near, site) as log, near.socket(socket.AF_INET6) as station:
            station.bind(("::1", 8001))
            station.listen()
            with station.accept()[0] as connection:
                connection.sendall(b"".join(SENT))
                counted(site, "in", packets=len(SENT), fault=None)
            causes = "127.0.0.1: Connection refused; 198.51.100.1: Network is unreachable; ::1: Connection refused"
            assert log.read_text().count(f"cannot connect to tcp://closed:8002: {causes}; it keeps trying") == 1
    assert bodies(site.export(820)) == SENT


@pytest.mark.parametrize("most", [0, 1 << 20])
def test_a_udp_link_listens_where_a_large_buffer_is_refused(monkeypatch, most):
    """macOS refuses what Linux caps."""
    granted = []

    class Strict(socket.socket):
        def setsockopt(self, level, option, value):
            if option != socket.SO_RCVBUF or value > most:
                raise OSError(errno.ENOBUFS, "No buffer space available")
            granted.append(value)

    monkeypatch.setattr(socket, "socket", Strict)
    with closing(sockets.listen(parse_endpoint("udp://127.0.0.1:0"))) as listener:
        listener.settimeout(30)
        listener.sendto(b"packet", listener.getsockname())
        assert listener.recv(100) == b"packet"
    assert sum(granted) == most


@pytest.mark.parametrize("lack", ["missing", "refused"])
def test_an_option_that_the_system_lacks_is_left_out(monkeypatch, lack):
    monkeypatch.setattr(socket, "TCP_USER_TIMEOUT", 9999, raising=False)
    if lack == "missing":
        monkeypatch.delattr(socket, "TCP_USER_TIMEOUT")
    options = vanishing_options(30)
    assert [value for _, _, value in options] == [1, 15, 5, 3]
    with socket.socket() as connection:
        watch_peer(connection, 30)
        assert all(connection.getsockopt(level, option) for level, option, _ in options)
