"""The measures of packing, and of what grows over a mission's years."""

import json
import os
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np

from benchmarks import rig, workloads, yamcs
from benchmarks.live import LiveBench
from benchmarks.measures import ALL, at_most, in_turn, moment
from benchmarks.rig import require
from benchmarks.workloads import APIDS, RATE, START
from dds_server.config.loading import load
from dds_server.model.request import Destination, Request, Submission
from dds_server.service.core import Service
from dds_server.service.requests.admission import Sender, admit
from dds_server.service.requests.worker import serve

SAMPLES = Path(os.environ.get("DDS_SAMPLES", Path(__file__).parents[2] / "shared" / "samples")).resolve()
REAL = {"Hera": ("hera", "*.pkts"), "JPSS-1": ("jpss", "*01.PDS")}
SIMULATED = 10**10


def size_of(paths):
    return sum(path.stat().st_size for path in paths if path.is_file())


class GrowthBench(LiveBench):
    def packed_site(self):
        site = self.new_site()
        site.ingest(self.uniform.path, stored=self.uniform.count)
        site.run("archive", "pack")
        return site

    def packing(self):
        site = self.packed_site()
        ratio = size_of(site.segments()) / self.uniform.path.stat().st_size
        yield "Archive size, packed: uniform", f"{ratio:.2f} times the packets", "at most 1.05", ratio <= 1.05
        yield from self.queries("Packed", site, self.uniform, 2, 2)
        shutil.rmtree(site.folder)
        for name, (folder, pattern) in REAL.items() if SAMPLES.is_dir() else ():
            files = sorted((SAMPLES / folder).glob(pattern))
            site = self.new_site(server={"mission": str(SAMPLES / folder / "mission.toml")})
            site.run("ingest", *files)
            plain = size_of(site.segments()) / size_of(files)
            site.run("archive", "pack")
            ratio = size_of(site.segments()) / size_of(files)
            figures = f"{ratio:.2f} times the packets; {plain:.2f} before packing"
            if yamcs.jars():
                site.run("export", "0-2046", "--format", "raw", "--out", self.out)
                figures += f"; Yamcs {yamcs.size_for(self.folder / f'yamcs-{folder}', self.out) / size_of(files):.2f}"
            yield f"Archive size, packed: {name}", figures, "at most 0.35", ratio <= 0.35

    def ten_billion(self):
        """The real million packets lie amid the rows of segments like theirs, which have no files."""
        site = self.new_site()
        site.ingest(self.uniform.path, stored=self.uniform.count)
        copies, span = SIMULATED // self.uniform.count, self.uniform.count // RATE * 10**6
        with closing(sqlite3.connect(site.folder / "data/dds.sqlite")) as database, database:
            names = [row[1] for row in database.execute("PRAGMA table_info(segments)")]
            moved = [f"{name} + shift * {span}" if name.endswith(("_time", "_clock")) else name for name in names]
            moved[names.index("path")], moved[names.index("size")] = "path || shift", "max(size, 2100000)"
            database.execute(
                f"WITH RECURSIVE shifts (shift) AS (SELECT {-copies // 2} UNION ALL SELECT shift + 1 FROM shifts"
                f" WHERE shift < {copies // 2 - 1}) INSERT INTO segments SELECT {', '.join(moved)}"
                " FROM shifts, segments WHERE shift <> 0"
            )
        url = f"http://127.0.0.1:{site.ports['web']}"
        with (
            self.site.serving(),
            site.serving("ftp,web,worker"),
            httpx.Client(base_url=url, auth=("A0", rig.PASSWORD)) as web,
        ):
            times = in_turn(20 * self.rounds, lambda n: self.window(site, n), lambda n: self.window(self.site, n))
            yield at_most("Ten billion packets: one minute", *times, "plain", 1.5)
            rig.sign_in(web, "A0")
            entries = web.get("/api/v1/catalogue").json()

            def catalogue(number):
                return sum(entry["count"] for entry in web.get("/api/v1/catalogue").json())

            def timeline(number):
                span = {"since": entries[0]["first"], "before": moment((copies + 2) // 2 * 10_000)}
                rows = (web.get("/archive/coverage.json", params=span | {"source": apid}) for apid in APIDS)
                return sum(sum(row.raise_for_status().json()["counts"]) for row in rows)

            for name, count in (("the catalogue", catalogue), ("the timelines of all ten APIDs", timeline)):
                (seconds,) = in_turn(self.rounds, lambda n, count=count: rig.seconds_for(count, n, giving=SIMULATED))
                yield f"Ten billion packets: {name}", f"{seconds:.2f} s", "under 0.5 s", seconds < 0.5
        shutil.rmtree(site.folder)

    def _with_headers(self, name, count, /, **fields):
        """The first uniform packets, with other values at some offsets."""
        rows = self.rows[:count].copy()
        for offset, width, values in fields.values():
            rows[:, offset : offset + width] = values.astype(">u8").view(np.uint8).reshape(-1, 8)[:, 8 - width :]
        (self.folder / name).write_bytes(rows)
        return workloads.Workload(self.folder / name, count, "")

    def many_apids(self):
        index = np.arange(self.uniform.count)
        spread = self._with_headers(
            "spread", len(index), apid=(0, 2, 0x800 + index % 2000), count=(2, 2, 0xC000 + index // 2000)
        )
        times = in_turn(self.rounds, lambda n: self.ingest_time(spread), lambda n: self.ingest_time(self.uniform))
        yield at_most("Ingest, the uniform packets on 2,000 APIDs", *times, "on 10", 5)

    def many_exports(self):
        """The server's memory, while 16 callers each take the uniform packets from 32 APIDs."""
        workload = workloads.uniform(self.folder / "wide", self.uniform.count, apids=32)
        site = self.new_site(limits={"daily_quota": "1 TB", "queue": 20})
        site.ingest(workload.path, stored=workload.count)

        def export(number):
            out = self.folder / f"export{number}"
            site.get("source=100-131", out)
            require(workloads.digest_of(out) == workload.digest, "the merged packets")
            out.unlink()

        with site.serving() as server:
            export(0)  # proves the password
            with ThreadPoolExecutor(16) as pool:
                list(pool.map(export, range(16)))
            peak = rig.peak_of(server)
        yield "16 exports of 32 APIDs at once: memory", f"{peak / 1e6:.0f} MB", "at most 300 MB", peak <= 300e6
        workload.path.unlink()
        shutil.rmtree(site.folder)

    def one_instant(self):
        def both_ways(count):
            index = np.arange(count)
            fields = {"apid": (0, 2, index * 0 + 0x864), "count": (2, 2, 0xC000 + index % 16384)}
            workload = self._with_headers(
                "instant", count, **fields, time=(6, 6, index * 0 + (START - workloads.EPOCH << 16))
            )
            site = self.new_site()
            seconds = site.ingest(workload.path, stored=count)
            with site.serving():
                site.get(f"source={ALL}", self.out)
                exporting = site.get(f"source={ALL}", self.out)
            require(self.out.stat().st_size == workload.path.stat().st_size, "the packets of one instant")
            shutil.rmtree(site.folder)
            return seconds, exporting

        (large, small) = (
            np.median([both_ways(count) for _ in range(self.rounds)], axis=0) for count in (200_000, 20_000)
        )
        yield at_most("200,000 packets at one instant: ingest", large[0], small[0], "20,000", 12)
        yield at_most("200,000 packets at one instant: export", large[1], small[1], "20,000", 12)

    def many_ingests(self):
        def redating(count):
            site = self.new_site()
            paths = [site.folder / f"{number}.bin" for number in range(count)]
            for number, path in enumerate(paths):
                path.write_bytes(self.rows[20 * number : 20 * number + 20])
            for first in range(0, count, 1000):
                site.ingest(*paths[first : first + 1000], stored=20_000)
                site.run("archive", "compact")
            site.run(
                "correlation", "add", "--valid-from", "2014-01-01", "--gradient", 1, "--offset", workloads.EPOCH + 1
            )
            _, peak, output = rig.timed([*rig.DDS, "archive", "redate", "--json", "--config", site.config])
            require(json.loads(output)["new_times"] == 20 * count, "the redated packets")
            shutil.rmtree(site.folder)
            return peak / 1e6

        large, small = redating(20_000), redating(2000)
        figures = f"{large:.0f} MB; 2,000 ingests {small:.0f} MB"
        yield "Redating 20,000 small ingests: memory", figures, "at most 1.1 times", large <= 1.1 * small

    def auxiliary(self):
        def add(count):
            site = self.new_site()
            names = (
                f"ATNR_FDLRMA_DAP{moment(60 * n)[2:19]}_{n + 1:05d}.ROS".translate({45: "", 58: ""})
                for n in range(count)
            )
            paths = [site.folder / name.replace("12T", "12") for name in names]
            for path in paths:
                path.write_text(path.name * 100)
            seconds, output = site.run("aux", "add", *paths, "--json")
            require(json.loads(output)["stored"] == count, "the auxiliary files")
            with site.serving():
                site.get("source=ATNR", self.out)
                return seconds, site.get("source=ATNR", self.out)

        large, small = add(1000), add(100)
        yield at_most("1,000 auxiliary files: adding", large[0], small[0], "100", 12)
        yield at_most("1,000 auxiliary files: all in one response", large[1], small[1], "100", 12)

    def full_queues(self):
        def cost(accounts):
            site = self.new_site(accounts)
            site.ingest(workloads.uniform(self.folder / "few", 1000).path, stored=1000)
            with Service(load(site.config)) as service:
                for number in range(accounts):
                    requests = (Request("gdds", "TLM", "100", destination=Destination(f"q{n}")) for n in range(12))
                    admit(service, list(map(Submission, requests)), Sender("http", f"A{number}", True))
                started = time.perf_counter()
                for _ in range(300):
                    serve(service, service.queue.claim())
                seconds = time.perf_counter() - started
            require(
                site.run("requests", "list", "--state", "delivered", "--limit", "999", "--json")[1].count('"id"')
                == 300,
                "300",
            )
            return seconds / 300

        times = in_turn(self.rounds, lambda n: cost(1000), lambda n: cost(100))
        yield at_most("A delivery, with 1,000 accounts' queues full", *times, "with 100", 1.3)
