"""A link whose disk fills while it connects, and a feed whose reader is cut off."""

import select
import socket
from contextlib import closing
from dataclasses import replace

from dds_server.links import feeds, receiver
from dds_server.links.running import plan_of
from dds_server.service.queue.quota import allowance
from tests.support.journal import Traffic
from tests.support.machine import eventually
from tests.support.wire import bodies, series


def test_a_connection_that_is_made_while_the_disk_is_full_is_kept(site, monkeypatch):
    """The system has acknowledged what the station sent on it, so nobody would send that again."""
    packets = series(820, 20)
    with socket.create_server(("127.0.0.1", 0)) as station:
        station.settimeout(30)
        site.configure(links={"in": {"connect": f"tcp://127.0.0.1:{station.getsockname()[1]}"}})
        config = site.service.config()
        plan = plan_of("in", config.settings.links["in"], config)
        with closing(receiver.Receiver(replace(plan, reserve=1 << 62))) as link:
            link.turn()
            with station.accept()[0] as connection:
                connection.sendall(packets[0][:9])  # it is written, as damage, when the connection has ended
            while not link.recorder.fault:
                link.turn()
            monkeypatch.setattr(receiver, "CONNECT_WITHIN", 0)
            while not select.select([station], [], [], 0)[0]:
                link.turn()
            with station.accept()[0] as connection:
                connection.sendall(b"".join(packets))
                link.turn()
                link.change(plan)
                for _ in range(5):
                    link.turn()
    assert bodies(site.export(820)) == packets


def test_a_reader_that_is_cut_off_is_charged_only_for_what_was_sent(site, monkeypatch):
    monkeypatch.setattr(feeds, "STALL", 0.3)
    packets = series(820, 10_000, data=bytes(1000))
    site.configure(feeds={"out": {"listen": "tcp://127.0.0.1:0", "account": "ALICE", "sources": [820]}})
    service = site.service
    feed = feeds.RunningFeed(service, "out", service.config().settings.feeds["out"], (820,))
    try:
        with socket.create_connection(("127.0.0.1", int(feed.figures["address"].rpartition(":")[2])), 30) as reader:
            eventually(lambda: feed.figures["connections"], "the reader")
            traffic = Traffic(site)
            for first in range(0, len(packets), 500):
                traffic.send(packets[first : first + 500])
            traffic.end()
            eventually(lambda: feed.figures["too_slow"], "the reader to be cut off")
            with reader.makefile("rb") as stream:
                whole = len(stream.read()) // len(packets[0])
    finally:
        feed.stop()
    feed.refresh()
    with service.database.read() as connection:
        used = allowance(connection, service.config(), "ALICE", service.clock()).used
    assert (used, feed.figures["packets"]) == (whole * (18 + len(packets[0])), whole)
