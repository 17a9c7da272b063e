"""The measures of links and followers."""

import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from statistics import quantiles

from benchmarks import rig, workloads, yamcs
from benchmarks.measures import ALL, Bench, faster, in_turn, moment
from benchmarks.rig import require, wait_for
from benchmarks.workloads import RATE
from dds_server.client import Client

FOLLOWED, PACE = 30_000, 1000


class LiveBench(Bench):
    def linked_site(self):
        port = rig.free_port()
        site = self.new_site(links={"bench": {"listen": f"tcp://127.0.0.1:{port}"}})
        return site, port, Client(f"http://127.0.0.1:{site.ports['web']}", "A0", rig.PASSWORD)

    def pour(self, connection):
        with self.uniform.path.open("rb") as file:
            connection.sendfile(file)

    def link(self):
        count, peaks = self.uniform.count, []
        last = moment(count // RATE - 1)[:-1] + ".990"

        def ours(number):
            site, port, client = self.linked_site()
            with site.serving() as server, client, socket.create_connection(("127.0.0.1", port)) as connection:
                client.quota()  # spares the login hash
                started = time.perf_counter()
                self.pour(connection)
                wait_for(lambda: client.estimate(109, last)["count"], "the last packet", pause=0.05)
                seconds = time.perf_counter() - started
                self.everything(site)
                peaks.append(rig.peak_of(server))
            shutil.rmtree(site.folder)
            return seconds

        (seconds,) = in_turn(self.rounds, ours)
        yield "A TCP link at full speed: memory", f"{max(peaks) / 1e6:.0f} MB", "under 300 MB", max(peaks) < 300e6
        if not yamcs.jars():
            yield "A TCP link at full speed", f"{count / seconds:,.0f} packets/s; Yamcs not run", "", None
            return
        with socket.create_server(("127.0.0.1", 0)) as station:
            station.settimeout(120)
            peer = yamcs.Yamcs(self.folder / "yamcs-link", station.getsockname()[1])
            with peer.serving(), station.accept()[0] as connection:
                started = time.perf_counter()
                self.pour(connection)
                peer.wait_until_listed(last)
                theirs = time.perf_counter() - started
                peer.get("", self.out)
                require(workloads.digest_of(self.out) == self.uniform.digest, "the packets of Yamcs's link")
        yield faster("A TCP link at full speed, nothing lost", count, seconds, theirs, 5)

    def follower(self):
        (site, port, client), packets, sent = self.linked_site(), [row.tobytes() for row in self.rows[:FOLLOWED]], []

        def send(connection):
            started = time.perf_counter()
            for number, packet in enumerate(packets[1:]):
                time.sleep(max(started + number / PACE - time.perf_counter(), 0))
                sent.append(time.perf_counter())
                connection.sendall(packet)

        with (
            site.serving() as server,
            client,
            socket.create_connection(("127.0.0.1", port)) as connection,
            closing(client.follow(ALL)) as flow,
            ThreadPoolExecutor(1) as pool,
        ):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(packets[0])
            next(flow)
            pool.submit(send, connection)
            got = [(packet.data, time.perf_counter()) for packet in islice(flow, FOLLOWED - 1)]
            peak = rig.peak_of(server)
        require([data for data, _ in got] == packets[1:], "the followed packets")
        delays = quantiles([1000 * (came - went) for (_, came), went in zip(got, sent, strict=True)], n=100)
        figures = f"median {delays[49]:.0f} ms, 99th percentile {delays[98]:.0f} ms, in {peak / 1e6:.0f} MB"
        met = delays[98] < 100 and peak < 300e6
        yield f"From link to follower, {PACE:,} packets/s", figures, "under 100 ms and 300 MB", met
