"""The measures of parameters: a million packets with JPSS-1's 27 fields, and Rosetta's MIB."""

import csv
import gzip
import json
import shutil
import sys

import httpx
import numpy as np

from benchmarks import rig, yamcs
from benchmarks.growth import SAMPLES, GrowthBench
from benchmarks.measures import at_most, faster, in_turn
from benchmarks.rig import require
from dds_server.client import Client

COUNT = 1_000_000
MONTH = 30 * 86400
VARIABLE = 2000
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
    started = time.perf_counter()
    source = config.sources.of_parameters(",".join(sys.argv[2:] or database.databases[0].parameters))
    blocks = Reader(view, config.profile.packets, database).blocks(table_of(database, source, False), Query(source))
    cells = sum(int(column.known.sum()) for block in blocks for column in block.columns)
print(time.perf_counter() - started, cells)"""
_THEIR_DECODE = """import sys, time, space_packet_parser as parser
definition, started = parser.load_xtce(sys.argv[1]), time.perf_counter()
with open(sys.argv[2], "rb") as file:
    cells = sum(len(definition.parse_bytes(packet)) for packet in parser.ccsds_generator(file))
print(time.perf_counter() - started, cells)"""
_PLAIN_READER = """import sys, time, pathlib
folder, tpsd, start = pathlib.Path(sys.argv[1]), sys.argv[3], 8 * int(sys.argv[4])
table = lambda name: [line.split("\\t") for line in (folder / name).read_text("latin-1").splitlines()]
def width(ptc, pfc):
    return {1: 1, 2: pfc, 9: 48}.get(ptc) or (pfc + 4 if pfc < 13 else 8 * pfc - 80)
widths = {row[0]: width(int(row[4]), int(row[5])) for row in table("pcf.dat")}
own = sorted((row for row in table("vpd.dat") if row[0] == tpsd), key=lambda row: int(row[1]))
rows = [(widths[row[2]], int(row[3] or 0), int(row[13] or 0)) for row in own]
def read(packet, place, stop, at, found):
    while place < stop:
        size, members, offset = rows[place]
        at += offset + size
        found.append(value := int.from_bytes(packet[(at - size) // 8 : (at + 7) // 8]) >> -at % 8 & (1 << size) - 1)
        for _ in range(value if members else 0):
            at = read(packet, place + 1, place + 1 + members, at, found)
        place += 1 + members
    return at
started, cells = time.perf_counter(), 0
with open(sys.argv[2], "rb") as file:
    while head := file.read(6):
        read(head + file.read(int.from_bytes(head[4:]) + 1), 0, len(rows), start, found := [])
        cells += len(found)
print(time.perf_counter() - started, cells)"""
_LOAD = """import sys, time, pathlib
from dds_server.config.loading import load
from dds_server.config.parametersources import database_of
profile, started = load(pathlib.Path(sys.argv[1])).profile, time.perf_counter()
count = len(database_of(profile).parameters)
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

    def month(self):
        """A packed month of JPSS-1's packets, through the client."""
        if not SAMPLES.is_dir():
            yield "A month of values", "not run: the real samples are missing", "", None
            return
        site = self._site_with(SAMPLES / "jpss/mission.toml", f"xtce = '{SAMPLES / 'jpss/xtce.xml'}'")
        _jpss_packets(MONTH).tofile(self.out)
        site.ingest(self.out, stored=MONTH)
        site.run("archive", "pack")
        listed = json.loads(site.run("parameters", "list", "--json")[1])
        names = [one["name"] for one in listed if one["name"].startswith("AD")][:17]
        require(len(names) == 17, names)
        with site.serving() as server, Client(f"http://127.0.0.1:{site.ports['web']}", "A0", rig.PASSWORD) as client:

            def download():
                with client.packets(listed[0]["apids"]) as response:
                    return sum(map(len, response.chunks()))

            def table():
                return len(client.parameters(names)["time"])

            def statistics():
                return int(client.parameters("ADGPSPOSX", every="1h")["ADGPSPOSX_count"].sum())

            packets, fields, hourly = in_turn(
                self.rounds,
                lambda n: rig.seconds_for(download, giving=MONTH * (18 + 71)),
                lambda n: rig.seconds_for(table, giving=MONTH),
                lambda n: rig.seconds_for(statistics, giving=MONTH),
            )
            peak = rig.peak_of(server)
        yield at_most("A packed month: 17 fields in the client", fields, packets, "its packets", 3)
        yield at_most("A packed month: hourly statistics of one field", hourly, packets, "its packets", 1.5)
        yield "A packed month: the server's memory", f"{peak / 1e6:.0f} MB", "under 300 MB", peak < 300e6
        shutil.rmtree(site.folder)

    def variable_packets(self):
        """STIX's science packet with groups three deep, again and again with counts and times that go on."""
        if not SAMPLES.is_dir():
            yield "Variable packets", "not run: the real samples are missing", "", None
            return
        folder, count = SAMPLES / "solar-orbiter", VARIABLE
        with gzip.open(folder / "expected/variable.csv.gz", "rt") as file:
            names = [row["name"] for row in csv.DictReader(file) if row["file"] == "21_6_20_nstr_2.hex"]
        real = bytes.fromhex((folder / "hex/21_6_20_nstr_2.hex").read_text())
        sent = [
            real[:2] + (0xC000 + n).to_bytes(2) + real[4:10] + (6 * 10**8 + n).to_bytes(4) + real[14:]
            for n in range(count)
        ]
        few = self.folder / "few"
        self.out.write_bytes(b"".join(sent))
        few.write_bytes(b"".join(sent[: count // 10]))
        site = self._site_with(folder / "mission.toml", f"mib = '{folder / 'mib'}'")
        site.ingest(self.out, stored=count)
        pid = (line.split("\t") for line in (folder / "mib/pid.dat").read_text().splitlines())
        structure = next(row[8:10] for row in pid if (row[0], row[1], row[3]) == ("21", "6", "20"))
        cells = len(names) * count
        ours, theirs = in_turn(
            self.rounds,
            lambda n: _script(_DECODE, site.config, *dict.fromkeys(names), giving=cells),
            lambda n: 10 * _script(_PLAIN_READER, folder / "mib", few, *structure, giving=cells // 10, ours=False),
        )
        title = f"Variable packets of {len(names):,} values, decoded from the archive"
        yield faster(title, count, ours, theirs, 1, "a plain reader in Python")
        shutil.rmtree(site.folder)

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
