"""Links, feeds and followers, with a real server and real sockets."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import threading
import time
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import httpx
import pytest
import tomlkit

from benchmarks import workloads, yamcs
from dds_server.client import Client, RequestError
from dds_server.links import feeds, receiver
from tests.support import wire
from tests.support.link import data_unit, in_pieces
from tests.support.machine import eventually, free_port, program, sample
from tests.support.site import DDS, PASSWORD
from tests.support.wire import DAY_START, bodies, records, series

UDP, TCP = {"listen": "udp://127.0.0.1:0"}, {"listen": "tcp://127.0.0.1:0"}
SENT = series(820, 300)


def connect(port):
    return socket.create_connection(("127.0.0.1", port), 30)


def send_datagrams(port, *payloads, source="127.0.0.1"):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((source, 0))
        for payload in payloads:
            sender.sendto(payload, ("127.0.0.1", port))


def take(connection, size):
    data = bytearray()
    while len(data) < size and (piece := connection.recv(size - len(data))):
        data += piece
    return bytes(data)


def counted(site, name, **figures):
    eventually(lambda: figures.items() <= site.live(name).items(), f"{figures} on {name}")


def own_children(server):
    tasks = f"/proc/{server.process.pid}/task"
    return [int(pid) for path in Path(tasks).glob("*/children") for pid in path.read_text().split()]


def test_packets_come_by_udp_and_tcp_and_bad_input_is_counted(site):
    site.configure(links={"one": UDP | {"station": 23, "channel": 2}, "two": TCP})
    site.alice(operator=True)
    server = site.serve()
    send_datagrams(server.ports["one"], *SENT[:50], b"rubbish", SENT[50][:-1], b"".join(SENT[50:100]))
    with connect(server.ports["two"]) as connection:
        connection.sendall(b"".join(SENT[100:200]) + b"\xff" * 9 + b"".join(SENT[200:]) + SENT[0][:11])
    counted(site, "one", packets=100, rejected=2, rejected_bytes=32, kernel_drops=0, state="listening")
    counted(site, "two", packets=200, rejected_bytes=20, connections=0)
    assert bodies(site.export(820)) == SENT
    assert records(site.export(820))[0][0][3:5] == (23, 2)
    assert "Link two: 20 octets were rejected" in site.attention()
    assert f"udp://127.0.0.1:{server.ports['one']}" in site.dds("status").out
    metrics = httpx.get(f"{server.url}/metrics").text
    assert re.search(r'dds_link_packets_total{link="two",.*} 200.0', metrics)
    assert re.search(r'dds_link_last_packet_timestamp_seconds{link="one",.*} 1\.\d+e\+09', metrics)
    eventually(lambda: len(list(site.data.glob("quarantine/*.rejected"))) == 2, "the folds")
    assert server.stop() == 0
    assert site.live("one")["state"] == "stopped"


def test_heras_frames_in_odd_pieces_give_its_packets(site):
    (case,) = (one for one in json.loads(sample("frames/expected.json").read_text()) if one["file"] == "hera.frames")
    site.profile(sample("hera/mission.toml").read_text() + tomlkit.dumps({"frames": case["frames"]}))
    site.configure(links={"bench": TCP | {"format": "frames"}})
    server = site.serve("--role", "link")
    with connect(server.ports["bench"]) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in in_pieces(sample("frames/hera.frames").read_bytes(), random.Random(1), (1, 7, 333, 1115, 9001)):
            connection.sendall(piece)
    expected = [one for one in wire.split(sample("hera/hera.pkts").read_bytes()) if one[:2] != b"\x07\xff"]
    counted(site, "bench", packets=len(expected), connections=0)
    assert sorted(bodies(site.export("0-2046"))) == sorted(expected)


@pytest.mark.slow
def test_a_link_connects_again_and_an_edit_adds_and_removes_one(site):
    server, port = site.serve(), free_port()
    site.configure(links={"out": {"connect": f"tcp://127.0.0.1:{port}"}})
    eventually(lambda: "Link out: cannot connect" in site.attention())
    with socket.create_server(("127.0.0.1", port)) as station:
        station.settimeout(30)
        with station.accept()[0] as first:
            first.sendall(b"".join(SENT[:100]))
        with station.accept()[0] as second:
            second.sendall(b"".join(SENT[100:]))
            counted(site, "out", packets=300, state="connected")
            site.configure(links=None)
            second.settimeout(30)
            assert second.recv(1) == b""
    assert bodies(site.export(820)) == SENT
    eventually(lambda: not own_children(server), "the link's process to end")


def test_strangers_and_too_many_connections_are_refused(site):
    site.configure(links={"one": UDP | {"allow": ["127.0.0.2"]}, "two": TCP})
    server = site.serve("--role", "link")
    send_datagrams(server.ports["one"], SENT[0])
    send_datagrams(server.ports["one"], SENT[1], source="127.0.0.2")
    counted(site, "one", packets=1, refused=1)
    connections = [connect(server.ports["two"]) for _ in range(receiver.MAX_CONNECTIONS + 1)]
    assert connections[-1].recv(1) == b""
    connections[0].sendall(SENT[2])
    counted(site, "two", packets=1, refused=1)
    assert bodies(site.export(820)) == SENT[1:3]
    for connection in connections:
        connection.close()


@pytest.mark.parametrize(
    ("tables", "fault"),
    [
        ({"links": {"x": {"listen": "udp://0.0.0.0:10015"}}}, "allow is required"),
        ({"links": {"x": {"listen": "10015"}}}, "udp://127.0.0.1:10015"),
        ({"links": {"x": {"connect": "udp://127.0.0.1:9"}}}, "tcp://host:port"),
        ({"links": {"x": UDP | {"format": "frames"}}}, "[frames]"),
        ({"links": {"x": UDP | {"allow": ["the lab"]}}}, "no address or network"),
        ({"links": {name: {"listen": "udp://:7"} for name in "xy"}}, "links.x listens there already"),
        ({"feeds": {"x": TCP | {"account": "ALICF", "sources": [1]}}}, "ALICE"),
        ({"feeds": {"x": TCP | {"account": "ALICE", "sources": ["CMDH"]}}}, "holds no space packets"),
        (
            {
                "links": {"x": {"listen": "udp://:7"}},
                "feeds": {"x": {"account": "ALICE", "sources": 1, "send": "udp://:7"}},
            },
            "round",
        ),
    ],
)
def test_a_wrong_table_is_refused_by_name(site, tables, fault):
    site.configure(**tables)
    assert fault in site.dds("check", status=2).err


@pytest.mark.slow
def test_what_the_kernel_drops_is_counted_and_a_dead_process_is_replaced(site):
    site.configure(links={"one": {"listen": f"udp://:{(port := free_port())}"}})
    server = site.serve("--role", "link")
    (child,) = own_children(server)
    os.kill(child, signal.SIGSTOP)
    flood = series(820, 1000, data=bytes(60_000))
    send_datagrams(port, *flood)
    os.kill(child, signal.SIGCONT)
    eventually(lambda: (row := site.live("one"))["packets"] + row["kernel_drops"] == 1000, "all to be counted")
    assert "the kernel dropped" in site.attention()
    os.kill(child, signal.SIGKILL)
    counted(site, "one", packets=0, state="listening")
    assert "its process has ended" in server.log


@pytest.mark.slow
@pytest.mark.both_engines
def test_kills_lose_nothing_that_was_counted_and_double_nothing(site):
    site.configure(links={"bench": TCP})
    noise, sent, sure = random.Random(1), [], []
    for _ in range(3):
        server, stop = site.serve("--role", "link"), threading.Event()
        first = len(sent)

        def stream(port=server.ports["bench"], stop=stop):
            with suppress(OSError), connect(port) as connection:
                while not stop.wait(0.002):
                    sent.extend(series(820, 20, DAY_START + len(sent), first=len(sent)))
                    connection.sendall(b"".join(sent[-20:]))

        (sender := threading.Thread(target=stream)).start()
        count = eventually(lambda: site.live("bench")["packets"] > 2000 and site.live("bench")["packets"])
        sure += sent[first : first + count]
        time.sleep(noise.random() * 4)  # so that some kills meet a fold
        for child in own_children(server):
            os.kill(child, signal.SIGKILL)
        server.kill()
        stop.set()
        sender.join()
        for path in site.data.glob("links/*"):
            path.unlink()
    before = bodies(site.export(820))
    assert set(sure) <= set(before) <= set(sent)
    assert sum(row["stored"] + row["duplicates"] for row in site.dds("ingests", "list", "--json").json) == len(before)
    assert (bodies(site.export(820)), site.dds("archive", "verify").status) == (before, 0)


@pytest.mark.parametrize("engine", ["postgresql"])
def test_a_link_and_a_feed_go_on_while_the_database_is_down(site, postgresql):
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": [820]}})
    server = site.serve()
    with connect(server.ports["bench"]) as link, connect(server.ports["out"]) as feed:
        counted(site, "out", connections=1)
        postgresql.stop()
        try:
            eventually(lambda: "feeds: " in server.log, "the outage to be noticed")
            link.sendall(b"".join(SENT))
            assert take(feed, 26 * 300) == b"".join(SENT)
        finally:
            postgresql.start()
        assert bodies(site.export(820)) == SENT
        eventually(lambda: site.dds("status", "--json").json["used"] == 44 * 300, "the charge")


@pytest.mark.both_engines
def test_one_node_holds_an_outgoing_link_and_a_feed_and_another_takes_over(site):
    with socket.create_server(("127.0.0.1", 0)) as station, socket.socket(type=socket.SOCK_DGRAM) as console:
        console.bind(("127.0.0.1", 0))
        station.settimeout(30), console.settimeout(30)
        feed = {"account": "ALICE", "sources": [820], "send": f"udp://127.0.0.1:{console.getsockname()[1]}"}
        site.configure(links={"in": {"connect": f"tcp://127.0.0.1:{station.getsockname()[1]}"}}, feeds={"out": feed})
        nodes = [site.serve("--role", "link") for _ in range(2)]
        for node, part in zip(nodes, (SENT[:20], SENT[20:40]), strict=True):
            with station.accept()[0] as connection:
                eventually(lambda node=node: "feed out: sends to" in node.log)
                connection.sendall(b"".join(part))
                assert [console.recv(100) for _ in part] == part
                assert node is nodes[1] or " in: " not in nodes[1].log
                node.kill()
                connection.settimeout(30)
                assert connection.recv(1) == b""  # if we closed first, its link might connect again as it ends
    assert bodies(site.export(820)) == SENT[:40]


def test_feeds_send_each_format_and_end_with_the_accounts_right(site):
    site.profile('extends = "rosetta"\nspacecraft_id = 42')
    group, mine = "239.255.77.1", {"account": "ALICE", "sources": ["819-820"]}
    with socket.socket(type=socket.SOCK_DGRAM) as console:
        console.bind((group, 0))
        console.setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + socket.inet_aton("127.0.0.1")
        )
        console.settimeout(30)
        units = {
            "format": "edu",
            "send": f"udp://{group}:{console.getsockname()[1]}",
            "interface": "127.0.0.1",
            "ttl": 0,
        }
        site.configure(
            links={"bench": UDP | {"format": "edu"}},
            feeds={"units": mine | units, "dds": mine | TCP | {"format": "dds"}},
        )
        server, received = site.serve(), (DAY_START + 500) * 10**6 + 123_456
        with connect(server.ports["dds"]) as reader:
            counted(site, "dds", connections=1)
            sent = [SENT[0], series(821, 1)[0], SENT[2]]
            send_datagrams(server.ports["bench"], *(data_unit(one, received, 7, 1) for one in sent))
            expected = [data_unit(SENT[0], received, 42, 1, 0x40), data_unit(SENT[2], received, 42, 1, 0x44)]
            assert [console.recv(100), console.recv(100)] == expected
            assert take(reader, 88) == site.export(820)
            site.alice(sources=["821"])
            assert reader.recv(1) == b""
    eventually(lambda: "Feed units: ALICE: the account is granted 821" in site.attention())


@pytest.mark.slow
def test_a_feed_stops_at_the_quota(site):
    site.alice(daily_quota=44 * 100 + 10)
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": "*"}})
    server = site.serve()
    with connect(server.ports["bench"]) as link, connect(server.ports["out"]) as feed:
        counted(site, "out", connections=1)
        link.sendall(b"".join(SENT))
        assert take(feed, 10**6) == b"".join(SENT[:100])
    eventually(lambda: "Feed out: today's quota of ALICE is used up" in site.attention())


@pytest.mark.slow
def test_a_slow_reader_is_disconnected_and_delays_nobody(site):
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": [820]}})
    server, data = site.serve("--role", "link"), b"".join(series(820, 600, data=bytes(50_000)))
    with connect(server.ports["out"]), connect(server.ports["out"]) as quick, connect(server.ports["bench"]) as link:
        counted(site, "out", connections=2)
        link.sendall(data)
        assert take(quick, len(data)) == data
        counted(site, "out", connections=1, too_slow=1)
    assert f"is too slow, and is disconnected: it took nothing for {feeds.STALL} s" in server.log


@pytest.mark.slow
@pytest.mark.both_engines
def test_a_follower_on_another_node_gets_the_archive_and_then_each_packet(site):
    site.configure(links={"bench": TCP})
    site.ingest(SENT[:100])
    linked, web = site.serve("--role", "link"), site.serve("--role", "web")
    with Client(web.url, "ALICE", PASSWORD) as client, connect(linked.ports["bench"]) as link:
        link.sendall(b"".join(SENT[90:150]))
        with closing(client.follow(820, wire.iso(DAY_START + 50))) as flow:
            assert [packet.data for packet in islice(flow, 100)] == SENT[50:150]
            for one in SENT[150:160]:
                link.sendall(SENT[0] + SENT[149] + series(821, 1)[0] + one)
                assert next(flow).data == one
            site.ingest(SENT[140:170])
            assert [packet.data for packet in islice(flow, 10)] == SENT[160:170]
        (request,) = site.settled(1)
        assert (request["state"], request["count"], client.quota()["used"]) == ("delivered", 120, 120 * 44)


def test_following_ends_with_the_quota_or_the_grant(site):
    site.ingest(SENT)
    site.alice(daily_quota=44 * 100 + 10)
    server, got = site.serve("--role", "web"), []
    with Client(server.url, "ALICE", PASSWORD) as client:
        with pytest.raises(RequestError, match="10 of the account's 4410 are left"):
            got.extend(packet.data for packet in client.follow(820))
        assert (got, client.quota()["used"]) == (SENT[:100], 4400)
        site.alice(daily_quota="1 MB")
        flow = client.follow(820, wire.iso(DAY_START + 299))
        assert next(flow).data == SENT[299]
        site.alice(sources=["821"])
        for attempt in (flow, client.follow(820)):
            with pytest.raises(RequestError, match="granted 821"):
                next(attempt)
        with pytest.raises(RequestError, match="only space packets"):
            next(client.follow("CMDH"))


@pytest.mark.slow
def test_fetch_follows_until_it_is_stopped(site):
    site.configure(links={"bench": UDP})
    site.ingest(SENT[:10])
    server, out = site.serve(), site.folder / "live"
    command = [*DDS, "fetch", "820", "--follow", "--url", server.url, "--account", "ALICE", "--format", "raw", "--out"]
    options = {"env": os.environ | {"DDS_PASSWORD": PASSWORD}, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, out], **options) as to_file, subprocess.Popen([*command, "-"], **options) as piped:
        try:
            assert piped.stdout.read(260) == b"".join(SENT[:10])
            send_datagrams(server.ports["bench"], *SENT[10:20])
            assert piped.stdout.read(260) == b"".join(SENT[10:20])
            eventually(lambda: out.exists() and out.read_bytes() == b"".join(SENT[:20]))
        finally:
            to_file.terminate(), piped.terminate()
        assert (to_file.wait(30), to_file.stdout.read()) == (0, f"Wrote 520 B to {out}.\n".encode())
        assert (piped.wait(30), piped.stdout.read()) == (0, b"")


@pytest.mark.slow
def test_yamcs_reads_a_feed_and_returns_the_same_octets(site, tmp_path):
    program("java")
    if not yamcs.jars():
        (pytest.fail if os.environ.get("DDS_REQUIRE_PROGRAMS") else pytest.skip)("`make .venv-yamcs` fetches Yamcs")
    site.configure(links={"bench": TCP}, feeds={"out": TCP | {"account": "ALICE", "sources": ["100-109"]}})
    server, data = site.serve("--role", "link"), workloads.uniform(tmp_path / "packets", 2000).path.read_bytes()
    peer = yamcs.Yamcs(tmp_path / "yamcs", server.ports["out"])
    with peer.serving(), connect(server.ports["bench"]) as link:
        counted(site, "out", connections=1)
        link.sendall(data)
        eventually(lambda: peer.get("", tmp_path / "theirs") and (tmp_path / "theirs").read_bytes() == data, "Yamcs")


def test_an_edit_leaves_a_links_connections_alone(site):
    site.configure(links={"bench": TCP})
    server = site.serve("--role", "link")
    with connect(server.ports["bench"]) as link:
        site.configure(links={"bench": {"station": 9}}, limits={"min_free_space": "51 MB"})
        for count, one in enumerate(SENT, 1):
            link.sendall(one)
            counted(site, "bench", packets=count)
            if records(site.export(820))[-1][0][3] == 9:
                break
        assert (records(site.export(820))[-1][0][3], server.log.count("connected with")) == (9, 1)


@pytest.mark.slow
def test_what_was_taken_stays_charged_and_what_was_not_sent_is_free(site):
    feed = {"account": "ALICE", "sources": [820], "send": f"udp://127.0.0.1:{free_port()}"}
    site.configure(accounts={"BOB": site.settings["accounts"]["ALICE"]}, links={"bench": TCP}, feeds={"out": feed})
    server = site.serve()

    def used():
        return [row["used"] for row in site.dds("status", "--json").json["accounts"]]

    with connect(server.ports["bench"]) as link, Client(server.url, "BOB", PASSWORD) as client:
        link.sendall(b"".join(SENT[:10] + series(820, 1, DAY_START - 1, data=bytes(65_520))))
        counted(site, "out", packets=10, unsent=1)
        site.configure(feeds={"out": {"account": "BOB"}})
        eventually(lambda: server.log.count("sends to") == 2)
        link.sendall(SENT[10])
        eventually(lambda: used() == [440, 44])
        with closing(client.follow(820, wire.iso(DAY_START))) as flow:
            assert len(list(islice(flow, 11))) == 11
            eventually(lambda: used() == [440, 44 + 484])
            server.kill()
    server = site.serve()
    assert (site.settled(1)[0]["state"], used()) == ("cancelled", [440, 44 + 484])
    with Client(server.url, "BOB", PASSWORD) as client, closing(client.follow(820)) as flow:
        next(flow)
        assert (server.stop(), "ERROR" in server.log) == (0, False)
