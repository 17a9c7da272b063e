"""The measures of parameters: a million packets with JPSS-1's 27 fields, and Rosetta's MIB."""

import json
import shutil
import sys

import httpx
import numpy as np

from benchmarks import rig, yamcs
from benchmarks.growth import SAMPLES, GrowthBench
from benchmarks.measures import faster, in_turn
from benchmarks.rig import require

COUNT = 1_000_000
FOR_PEERS = 50_000
"""They are timed on fewer, at their steady rate."""

_DECODE = """import sys, time, pathlib
from dds_server.archive.query.question import Query
from dds_server.archive.query.values import Reader
from dds_server.archive.storage.snapshot import snapshot
from dds_server.config.loading import load
from dds_server.config.parametersources import periods_of, table_of
from dds_server.service.core import Service
config = load(pathlib.Path(sys.argv[1]))
database = periods_of(config.profile)
with Service(config) as service, snapshot(service.store) as view:
    started, source = time.perf_counter(), config.sources.of_parameters(",".join(database.parameters))
    blocks = Reader(view, config.profile.packets, database).blocks(table_of(database, source, False), Query(source))
    cells = sum(int(column.known.sum()) for block in blocks for column in block.columns)
print(time.perf_counter() - started, cells)"""
_THEIR_DECODE = """import sys, time, space_packet_parser as parser
definition, started = parser.load_xtce(sys.argv[1]), time.perf_counter()
with open(sys.argv[2], "rb") as file:
    cells = sum(len(definition.parse_bytes(packet)) for packet in parser.ccsds_generator(file))
print(time.perf_counter() - started, cells)"""
_LOAD = """import sys, time, pathlib
from dds_server.config.loading import load
from dds_server.config.parametersources import periods_of
profile, started = load(pathlib.Path(sys.argv[1])).profile, time.perf_counter()
count = len(periods_of(profile).databases[0].parameters)
print(time.perf_counter() - started, count)"""


def _script(script, *arguments, giving, ours=True):
    """The seconds that it says that its work took."""
    _, peak, output = rig.timed([sys.executable, "-c", script, *arguments])
    require(int(output.split()[-1]) == giving, output)
    if ours:
        rig.note_peak("parameters", peak)
    return float(output.split()[-2])


def _jpss_packets(count):
    """The real ones again and again, with counts and times that go on at one a second."""
    real = np.frombuffer(b"".join(path.read_bytes() for path in sorted(SAMPLES.glob("jpss/*01.PDS"))), np.uint8)
    index = np.arange(count)
    rows = real.reshape(-1, 71)[index % (len(real) // 71)]
    for offset, width, values in (
        (2, 2, 0xC000 + index % 16384),
        (6, 2, 23109 + index // 86400),
        (8, 4, index % 86400 * 1000),
    ):
        rows[:, offset : offset + width] = values.astype(">u8").view(np.uint8).reshape(-1, 8)[:, 8 - width :]
    return rows


class ParameterBench(GrowthBench):
    def _site_with(self, extends, database):
        path = self.folder / f"profile{self.made}.toml"
        path.write_text(f"extends = '{extends}'\n[parameters]\n{database}\n")
        return self.new_site(server={"mission": str(path)})

    def parameters(self):
        if not SAMPLES.is_dir():
            yield "Parameters", "not run: the real samples are missing", "", None
            return
        xtce, packets, few = SAMPLES / "jpss/xtce.xml", _jpss_packets(COUNT), self.folder / "few"
        site = self._site_with(SAMPLES / "jpss/mission.toml", f"xtce = '{xtce}'")
        packets.tofile(self.out)
        packets[:FOR_PEERS].tofile(few)
        site.ingest(self.out, stored=COUNT)
        ours, theirs = in_turn(
            self.rounds,
            lambda n: _script(_DECODE, site.config, giving=27 * COUNT),
            lambda n: _script(_THEIR_DECODE, xtce, few, giving=27 * FOR_PEERS, ours=False) * COUNT / FOR_PEERS,
        )
        yield faster("27 fields decoded from the archive", COUNT, ours, theirs, 50, "space_packet_parser")
        names = [one["name"] for one in json.loads(site.run("parameters", "list", "--json")[1])]
        with site.serving():
            yield from self._table(site, names, xtce, few)
            yield self._plot(site)
        site.run("parameters", "export", *names, "--out", self.out)
        shutil.rmtree(site.folder)
        site = self._site_with("rosetta", f"mib = '{SAMPLES / 'rosetta/mib'}'")
        (seconds,) = in_turn(self.rounds, lambda n: _script(_LOAD, site.config, giving=33181))
        yield "Loading Rosetta's MIB of 33,181 parameters", f"{seconds:.2f} s", "under 2 s", seconds < 2

    def _lines(self):
        with self.out.open("rb") as file:
            return sum(1 for _ in file)

    def _table(self, site, names, xtce, few):
        def ours(number):
            seconds = rig.download(
                site.ports["web"], f"/api/v1/parameters/values?name={','.join(names)}", self.out, "A0"
            )
            require(self._lines() == COUNT + 1, "the table's rows")
            return seconds

        def theirs(number):
            seconds = peer.export_values(names, self.out)
            require(self._lines() == FOR_PEERS + 1, f"Yamcs's rows: {self._lines()}")
            return seconds * COUNT / FOR_PEERS

        if not yamcs.jars():
            yield "A table against Yamcs", "not run: Java or its jars are missing", "", None
            return
        peer = yamcs.Yamcs.for_jpss(self.folder / "yamcs-values", xtce)
        with peer.serving():
            peer.take(few)
            theirs(0)  # so that Java has compiled it
            yield faster("A table of 27 fields, over HTTP", COUNT, *in_turn(self.rounds, ours, theirs), 5)

    def _plot(self, site):
        query = {"name": "ADGPSPOSX", "since": "2021-04-09", "before": "2021-04-21", "pixels": 1200}
        with httpx.Client(base_url=f"http://127.0.0.1:{site.ports['web']}", timeout=60) as web:
            rig.sign_in(web, "A0")

            def samples():
                return web.get("/parameters/plot.json", params=query).json()["samples"]

            (seconds,) = in_turn(self.rounds, lambda n: rig.seconds_for(samples, giving=COUNT))
        return "A plot of a million samples", f"{seconds:.2f} s", "under 1 s", seconds < 1
