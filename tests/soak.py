"""Kills a busy server again and again, and then checks that nothing acknowledged is lost, doubled or charged twice.

`make soak KILLS=n` runs it, half on SQLite and half on PostgreSQL.
"""

import argparse
import ftplib
import json
import logging
import os
import random
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

from tests.support.machine import eventually, free_port
from tests.support.postgresql import Postgresql
from tests.support.receivers import Receiver
from tests.support.site import DDS, Site
from tests.support.wire import DAY_START, bodies, request_xml, series

ASKED, LINKED, INGESTED, MISTAKEN = 820, 821, 822, 823
STANDING = series(ASKED, 500, data=bytes(range(100)))


class Soak:
    def __init__(self, folder, database, seed):
        self.noise, self.receiver = random.Random(seed), Receiver(folder / "team")
        self.site, self.link = Site(folder / "site", self.receiver.target, database), free_port()
        self.site.ingest(STANDING)
        self.site.file("new.xml", request_xml(f"{LINKED},{INGESTED}", "new", sfdu=False))
        self.site.configure(
            limits={"queue": 100_000, "daily_quota": "100 GB"},
            archive={"pack_after": "1s"},
            links={"bench": {"listen": f"tcp://127.0.0.1:{self.link}"}},
            schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1s", "window": "new"}},
        )
        self.names, self.tried, self.acknowledged = count(), set(), set()
        self.sent, self.on_disk, self.files, self.ingested, self.undone = [], set(), [], set(), set()
        self.commands, self.stop, self.killed = [], threading.Event(), Counter()

    def ask(self, server):
        with suppress(OSError, EOFError, ftplib.Error):
            while not self.stop.wait(0.15):
                self.tried.add(name := f"answer-{next(self.names)}")
                server.send(request_xml(ASKED, name, sfdu=False))
                self.acknowledged.add(name)

    def stream(self):
        """What was sent more than a second before the kill must be there."""
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.link), 10) as connection:
            while not self.stop.wait(0.01):
                packets = series(LINKED, 5, DAY_START + len(self.sent), first=len(self.sent))
                self.sent += [[one, None] for one in packets]
                connection.sendall(b"".join(packets))
                for entry in self.sent[-5:]:
                    entry[1] = time.monotonic()

    def start_commands(self):
        first = 40 * len(self.files)
        self.files.append(series(INGESTED, 60, DAY_START + first, first=first))  # it overlaps the one before
        self.run(("ingest", len(self.files) - 1), "ingest", self.site.file(f"pass-{first}", self.files[-1]))
        choice = self.noise.choice(["undo", "undo", "compact", "pack"])
        if choice == "undo":
            report = self.site.ingest(series(MISTAKEN, 20, DAY_START + first, first=first))
            self.run(("undo", report["files"][0]["arrival"]), "ingests", "undo", report["files"][0]["arrival"])
        else:
            self.run((choice, None), "archive", choice)

    def run(self, what, *arguments):
        command = [*DDS, "--config", self.site.path, *map(str, arguments)]
        self.commands.append((what, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)))

    def one_life(self):
        server, first = self.site.serve("--role", "ftp,worker,scheduler,link"), len(self.sent)
        self.stop.clear()
        threads = [threading.Thread(target=self.ask, args=[server]), threading.Thread(target=self.stream)]
        for thread in threads:
            thread.start()
        self.start_commands()
        time.sleep(self.noise.uniform(0.6, 3.2))
        tasks = Path(f"/proc/{server.process.pid}/task")
        children = [int(pid) for path in tasks.glob("*/children") for pid in _text(path).split()]
        moment = time.monotonic()
        for pid in [server.process.pid, *children]:
            os.kill(pid, signal.SIGKILL)
        for (kind, number), process in self.commands:
            process.kill()
            _, complaint = process.communicate()
            assert process.returncode in (0, -signal.SIGKILL), complaint.decode()
            self.killed[kind] += process.returncode != 0
            if not process.returncode:
                {"ingest": self.ingested, "undo": self.undone}.get(kind, set()).add(number)
        self.commands.clear()
        self.stop.set()
        for thread in threads:
            thread.join()
        server.kill()
        self.on_disk |= {packet for packet, at in self.sent[first:] if at and at < moment - 1}

    def check(self):
        site = self.site
        site.serve()
        linked, filed = (bodies(site.export(apid)) for apid in (LINKED, INGESTED))
        assert self.on_disk <= set(linked) <= {packet for packet, _ in self.sent}, "a link's packets"
        assert {packet for number in self.ingested for packet in self.files[number]} <= set(filed), "ingested packets"
        assert (len(linked), len(filed)) == (len(set(linked)), len(set(filed))), "doubled packets"
        ingests = site.dds("ingests", "list", "--json", "--limit", 10**6).json
        assert self.undone <= {row["arrival"] for row in ingests if row["state"] == "undone"}, "undoing"
        standing = sum(row["stored"] for row in ingests if row["state"] == "standing")
        assert len(bodies(site.export("820-823"))) == standing, "whole ingests"

        def scheduled():
            names = [name for name in self.receiver.names() if name.startswith("new_")]
            return Counter(packet for name in names for packet in bodies(self.receiver.wait(name)))

        def log():
            return site.dds("requests", "list", "--json", "--limit", 10**6).json

        eventually(lambda: not any(site.data.glob("intake/*")), "the intake")
        eventually(
            lambda: {row["state"] for row in log()} == {"delivered"} and scheduled().total() >= len(linked + filed),
            "all",
            300,
        )
        assert scheduled() == Counter(linked + filed), "what the schedule sent"
        asked = Counter(row["filename"] for row in log() if row["filename"].startswith("answer-"))
        assert self.acknowledged <= set(asked) <= self.tried, "requests"
        assert set(asked.values()) == {1}, "doubled requests"
        assert all(bodies(self.receiver.wait(name)) == STANDING for name in asked), "answers"
        delivered = sum(len(self.receiver.wait(name)) for name in self.receiver.names() if not name.endswith(".TMP"))
        assert site.dds("status", "--json").json["used"] == delivered, "the quota"
        site.dds("archive", "verify")
        return {"requests": len(asked), "link packets": len(linked), "ingests": len(ingests), "killed": +self.killed}


def _text(path):
    with suppress(OSError):  # a thread that has just ended
        return path.read_text()
    return ""


def soak(engine, kills, seed):
    server = Postgresql() if engine == "postgresql" else None
    with tempfile.TemporaryDirectory(prefix="dds-soak-") as folder:
        run = Soak(Path(folder), server and server.create(), seed)
        try:
            for _ in range(kills):
                run.one_life()
            print(f"{engine}: {kills} kills, and all is there: {json.dumps(run.check())}", flush=True)
        finally:
            run.site.close()
            run.receiver.stop()
            if server:
                server.close()


def main():
    parser = argparse.ArgumentParser("python -m tests.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=["sqlite", "postgresql"], default=["sqlite", "postgresql"])
    options = parser.parse_args()
    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    for engine in options.only:
        soak(engine, -(-options.kills // len(options.only)), options.seed)


if __name__ == "__main__":
    main()
