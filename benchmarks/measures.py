"""The measures. Each checks what came back, and gives rows of: measure, figures, target, whether it is met."""

import io
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median, quantiles

from benchmarks import rig, workloads, yamcs
from benchmarks.rig import Installation, require, wait_for
from benchmarks.workloads import RATE, START
from dds_server.client import Response, build_request, request_xml
from dds_server.formats.times import format_time

ALL = "100-109"
_SPLIT = """import sys, ccsdspy.utils
print(sum(len(part.getbuffer()) for part in ccsdspy.utils.split_by_apid(sys.argv[1]).values()))"""


def in_turn(rounds, *contenders):
    """Each one's median. Every other round runs them in reverse."""
    seconds = [[] for _ in contenders]
    for number in range(rounds):
        for index in range(len(contenders))[:: -1 if number % 2 else 1]:
            seconds[index].append(contenders[index](number))
    return [median(values) for values in seconds]


def at_most(measure, ours, theirs, name, limit):
    unit, scale = ("s", 1) if max(ours, theirs) >= 1 else ("ms", 1000)
    figures = f"{ours * scale:.3g} {unit}; {name} {theirs * scale:.3g} {unit}: {ours / theirs:.2f} times"
    return measure, figures, f"at most {limit:g} times", ours <= limit * theirs


def faster(measure, count, ours, theirs, factor, name="Yamcs"):
    figures = f"{count / ours:,.0f} packets/s; {name} {count / theirs:,.0f}: {theirs / ours:.1f} times"
    return measure, figures, f"at least {factor} times", theirs >= factor * ours


def moment(second):
    return format_time((START + second) * 10**6)


class Bench:
    def __init__(self, folder, port, count, rounds):
        self.folder, self.port, self.rounds, self.out, self.made = folder, port, rounds, folder / "out", 0
        self.uniform = workloads.uniform(folder / "uniform", count)
        self.mixed = workloads.mixed(folder / "mixed", 2 * count)
        self.rows = workloads.uniform_rows(self.uniform)
        self.site = self.new_site()
        self.site.ingest(self.uniform.path, stored=count)

    def new_site(self, accounts=1, **tables):
        self.made += 1
        os.sync()  # so that one measure does not pay for the last one's writing
        return Installation(self.folder / f"site{self.made}", self.port, accounts, **tables)

    def minute(self, number):
        """A window of its own for each round, and its packets."""
        second = (number * 211 + 97) % (self.uniform.count // RATE - 60)
        return moment(second), moment(second + 60), self.rows[second * RATE : (second + 60) * RATE]

    def ingest_time(self, workload, again=False, check=False):
        site = self.new_site()
        seconds = site.ingest(workload.path, stored=workload.count)
        seconds = site.ingest(workload.path, stored=0) if again else seconds
        if check:
            site.run("export", ALL, "--format", "raw", "--out", self.out)
            require(workloads.digest_of(self.out) == workload.digest, f"the packets of {workload.path.name}")
        shutil.rmtree(site.folder)
        return seconds

    def ingest(self):
        def split(workload):
            seconds, _, output = rig.timed([sys.executable, "-c", _SPLIT, workload.path])
            require(output.split()[-1] == str(workload.path.stat().st_size), "ccsdspy's split")
            return seconds

        ours, theirs = in_turn(
            self.rounds, lambda n: self.ingest_time(self.uniform, check=not n), lambda n: split(self.uniform)
        )
        yield at_most("Ingest, uniform", ours, theirs, "ccsdspy", 1.5)
        ours, theirs, again = in_turn(
            self.rounds,
            lambda n: self.ingest_time(self.mixed, check=not n),
            lambda n: split(self.mixed),
            lambda n: self.ingest_time(self.mixed, again=True),
        )
        yield at_most("Ingest, mixed", ours, theirs, "ccsdspy", 1)
        yield at_most("Ingest, the mixed file again", again, theirs, "ccsdspy", 1.2)
        framed = workloads.framed(self.folder / "framed", self.uniform)
        ours, bare = in_turn(
            self.rounds, lambda n: self.ingest_time(framed, check=not n), lambda n: self.ingest_time(self.uniform)
        )
        yield at_most("Ingest, uniform, in TM frames", ours, bare, "bare", 2)
        ratio = sum(path.stat().st_size for path in self.site.segments()) / self.uniform.path.stat().st_size
        yield "Archive size", f"{ratio:.2f} times the uniform packets", "at most 1.25 times", ratio <= 1.25

    def everything(self, site, workload=None):
        seconds = site.get(f"source={ALL}", self.out)
        require(workloads.digest_of(self.out) == (workload or self.uniform).digest, "the merged packets")
        return seconds

    def window(self, site, number):
        since, before, expected = self.minute(number)
        seconds = site.get(f"source={ALL}&since={since}&before={before}", self.out)
        require(self.out.read_bytes() == expected.tobytes(), "a window's packets")
        return seconds

    def delivered(self, ftp, source, expected, **options):
        path = self.folder / "team" / "response"
        path.unlink(missing_ok=True)
        started = rig.drop(ftp, "A0", source, filename=path.name, **options)
        wait_for(path.exists, "a delivery")
        seconds = time.perf_counter() - started
        with Response(path) as response:
            require(b"".join(packet.data for packet in response) == expected.tobytes(), "the delivered packets")
        return seconds

    def client_table(self):
        self.site.run("export", ALL, "--out", self.out)

        def rows():
            with Response(self.out, service=(7, 8)) as response:
                return len(response.table())

        (seconds,) = in_turn(self.rounds, lambda n: rig.seconds_for(rows, giving=self.uniform.count))
        yield "The client's table of the uniform packets", f"{seconds:.2f} s", "under 1 s", seconds < 1

    def against_bare_ftp(self, ftp, expected):
        """Our seconds for all of APID 100, and those for the same file alone."""
        self.delivered(ftp, 100, expected)
        shutil.copy(self.folder / "team/response", self.out)

        def bare(number):
            (self.folder / "team/bare").unlink(missing_ok=True)
            return rig.bare_ftp(self.port, self.out)

        return in_turn(5 * self.rounds, lambda n: self.delivered(ftp, 100, expected), bare)

    def large_delivery(self):
        one, site = workloads.uniform(self.folder / "one", self.uniform.count // 2, apids=1), self.new_site()
        site.ingest(one.path, stored=one.count)
        with site.serving(), site.login() as ftp:
            times = self.against_bare_ftp(ftp, workloads.uniform_rows(one))
        size = self.out.stat().st_size
        yield at_most(f"One APID of {size / 1e6:.0f} MB, from the rename to the file", *times, "bare FTP", 1.4)
        one.path.unlink()
        shutil.rmtree(site.folder)

    def start_up(self):
        def catalogue(number):
            seconds, output = self.site.run("catalogue")
            require(output.count(f" {self.uniform.count // 10} ") == 10, output)
            return seconds

        bare = [sys.executable, "-c", "import numpy, sqlalchemy, pydantic"]
        times = in_turn(7 * self.rounds, catalogue, lambda n: rig.timed(bare)[0])
        yield at_most("`dds catalogue`, with start-up", *times, "importing NumPy, SQLAlchemy and pydantic", 1.3)

    def ftp(self):
        with self.site.serving(), self.site.login() as ftp:
            times = self.against_bare_ftp(ftp, self.rows[::10])
            yield at_most("One APID, from the rename to the file", *times, "bare FTP", 2)

            def one_minute(number):
                since, before, expected = self.minute(number)
                return self.delivered(ftp, ALL, expected, since=since, before=before)

            (ours,) = in_turn(10 * self.rounds, one_minute)
            yield "One minute, from the rename to the file", f"{ours * 1000:.0f} ms", "at most 200 ms", ours <= 0.2

    def against_yamcs(self):
        if not yamcs.jars():
            yield "Against Yamcs", "not run: Java or its jars are missing", "", None
            return
        peer, count = yamcs.Yamcs(self.folder / "yamcs"), self.uniform.count
        packed = self.new_site()
        packed.ingest(self.uniform.path, stored=count)
        packed.run("archive", "pack")
        with peer.serving(), self.site.serving(), packed.serving():
            theirs = peer.ingest(self.uniform, moment(count // RATE - 1)[:-1] + ".990")
            time.sleep(10)  # lets its database finish writing
            (ours,) = in_turn(self.rounds, lambda n: self.ingest_time(self.uniform))
            yield faster(f"Ingest, uniform, against Yamcs {yamcs.version()}", count, ours, theirs, 10)

            def their_everything(number):
                seconds = peer.get("", self.out)
                require(workloads.digest_of(self.out) == self.uniform.digest, "Yamcs's packets")
                return seconds

            def their_window(number):
                since, before, expected = self.minute(number)
                seconds = peer.get(f"start={since}&stop={before}", self.out)
                require(self.out.read_bytes() == expected.tobytes(), "Yamcs's window")
                return seconds

            ours = (lambda n, site=site: self.everything(site) for site in (self.site, packed))
            plain, of_packed, theirs = in_turn(self.rounds + 2, *ours, their_everything)
            yield faster("Ten APIDs merged, over HTTP", count, plain, theirs, 6)
            yield faster("Ten APIDs merged, over HTTP, packed", count, of_packed, theirs, 1)
            ours = (lambda n, site=site: self.window(site, n) for site in (self.site, packed))
            plain, of_packed, theirs = in_turn(20 * self.rounds, *ours, their_window)
            yield at_most("One minute, over HTTP", plain, theirs, "Yamcs", 1)
            yield at_most("One minute, over HTTP, packed", of_packed, theirs, "Yamcs", 1)
        shutil.rmtree(packed.folder)

    def queries(self, title, site, workload, export_limit, window_limit=1.5):
        with self.site.serving(), site.serving():
            times = in_turn(
                self.rounds, lambda n: self.everything(site, workload), lambda n: self.everything(self.site)
            )
            yield at_most(f"{title}: export", *times, "plain", export_limit)
            times = in_turn(20 * self.rounds, lambda n: self.window(site, n), lambda n: self.window(self.site, n))
            yield at_most(f"{title}: one minute", *times, "plain", window_limit)

    def tenfold(self):
        for name, small in (("mixed", self.mixed), ("uniform", self.uniform)):
            large, site = getattr(workloads, name)(self.folder / "large", 10 * small.count), self.new_site()
            seconds = site.ingest(large.path, stored=large.count)
            size = large.path.stat().st_size
            large.path.unlink()
            (plain,) = in_turn(self.rounds, lambda n, small=small: self.ingest_time(small))
            yield at_most(f"Ten times the data: ingest, {name} ({size / 1e9:.1f} GB)", seconds, plain, "plain", 12)
            if name == "uniform":
                yield from self.queries("Ten times the data", site, large, 12)
                seconds = site.run("catalogue")[0]
                yield "Ten times the data: `dds catalogue`, with start-up", f"{seconds:.2f} s", "under 1 s", seconds < 1
            else:
                site.run("export", ALL, "--format", "raw", "--out", self.out)
                require(workloads.digest_of(self.out) == large.digest, "the large file's packets")
            self.out.unlink()
            shutil.rmtree(site.folder)

    def trickle(self):
        site, files = self.new_site(), workloads.pieces(self.uniform, self.folder / "pieces", 2000)
        each = self.uniform.count // len(files)
        with site.serving():
            first = median(site.ingest(path, stored=each) for path in files[:7])
            site.ingest(*files[7:-7], stored=each * (len(files) - 14))
            wait_for(lambda: len(site.segments()) < 200, "compaction", pause=1)
            last = median(site.ingest(path, stored=each) for path in files[-7:])
        yield at_most("Trickle: the last small ingest", last, first, "the first", 1.25)
        yield from self.queries("Trickle", site, self.uniform, 1.5)

    def crowd(self):
        site, sent, seen = self.new_site(50), {}, {}
        site.ingest(self.uniform.path, stored=self.uniform.count)
        later = self.folder / "later"
        with later.open("wb") as file:  # the same packets under other APIDs, so that no answer changes
            for shift in (1, 2, 3):
                rows = self.rows.copy()
                rows[:, 0] += shift
                file.write(rows)

        def team(number):
            with site.login(f"A{number}") as ftp:
                for index in range(number * 12, number * 12 + 12):
                    since, before, _ = self.minute(index)
                    sent[index] = rig.drop(
                        ftp, f"A{number}", 100, since=since, before=before, filename=f"crowd-{index}"
                    )

        def all_there():
            for name in os.listdir(self.folder / "team"):  # noqa: PTH208
                if name.startswith("crowd-"):
                    seen.setdefault(int(name[6:]), time.perf_counter())
            return len(seen) == 600

        with site.serving(), ThreadPoolExecutor(51) as pool:
            with ExitStack() as logins:  # spares the login hash; each request password is still hashed once
                list(pool.map(lambda number: logins.enter_context(site.login(f"A{number}")), range(50)))
            jobs = [
                pool.submit(site.ingest, later, stored=3 * self.uniform.count),
                *(pool.submit(team, n) for n in range(50)),
            ]
            wait_for(all_there, "600 deliveries", pause=0.02)
            for job in jobs:
                job.result()
        for index in range(600):
            with Response(self.folder / "team" / f"crowd-{index}") as response:
                require(
                    b"".join(packet.data for packet in response) == self.minute(index)[2][::10].tobytes(),
                    f"answer {index}",
                )
        delays = quantiles([seen[index] - sent[index] for index in range(600)], n=100)
        figures = f"600 correct; median {delays[49]:.1f} s, 99th percentile {delays[98]:.1f} s"
        yield "50 accounts, 12 requests each at once, during an ingest", figures, "all correct", True

    def burst(self):
        """25 accounts drop 12 requests each, against the same uploads and renames with no server between."""
        site, team = self.new_site(25), self.folder / "team"
        site.ingest(self.uniform.path, stored=self.uniform.count)
        texts = {}
        for index in range(300):
            since, before, _ = self.minute(index)
            request = build_request(100, target="home", since=since, before=before, filename=f"burst-{index}")
            texts[index] = request_xml(request, f"A{index // 12}", rig.PASSWORD)

        def put(ftp, data, name):
            ftp.storbinary(f"STOR {name}.TMP", io.BytesIO(data))
            ftp.rename(f"{name}.TMP", name)

        def run(work):
            for path in team.glob("burst-*"):
                path.unlink()
            started = time.perf_counter()
            with ThreadPoolExecutor(25) as pool:
                list(pool.map(work, range(25)))
            wait_for(lambda: sum(not path.suffix for path in team.glob("burst-*")) == 300, "300 files", pause=0.02)
            return time.perf_counter() - started

        def ours(number):
            with site.login(f"A{number}") as ftp:
                for index in range(number * 12, number * 12 + 12):
                    put(ftp, texts[index], "request.XML")

        def bare(number):
            with rig.anonymous(self.port) as ftp:
                for index in range(number * 12, number * 12 + 12):
                    put(ftp, texts[index], f"request-{number}")
            for index in range(number * 12, number * 12 + 12):
                with rig.anonymous(self.port) as ftp:
                    put(ftp, answers[index], f"burst-{index}")

        def checked(number):
            seconds = run(ours)
            for index in range(300):
                with Response(team / f"burst-{index}") as response:
                    require(response.bare().read() == self.minute(index)[2][::10].tobytes(), f"answer {index}")
            return seconds

        with site.serving():
            run(ours)  # proves the passwords
            answers = [(team / f"burst-{index}").read_bytes() for index in range(300)]
            times = in_turn(self.rounds + 2, checked, lambda n: run(bare))
        yield at_most("A burst of 300 small requests", *times, "the bare transfers", 3)
