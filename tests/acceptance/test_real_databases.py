"""Real MIBs, against the values that other decoders give."""

import csv
import gzip
import re
import shutil
import struct
from collections import defaultdict

import pytest

from tests.acceptance.test_parameters import with_database
from tests.support import wire
from tests.support.databases import column, exported
from tests.support.machine import sample
from tests.support.wire import DAY_START, iso

pytestmark = pytest.mark.slow

STIX_EPOCH = 946_684_800


def expected(name):
    with (gzip.open if name.endswith(".gz") else open)(sample(name), "rt") as file:
        return list(csv.DictReader(file))


def stix_packet(file, second):
    """A real packet, but for its time."""
    real = bytes.fromhex(re.sub(r"\s|0x", "", sample(f"solar-orbiter/hex/{file}").read_text()))
    return real[:10] + struct.pack(">IH", DAY_START + second - STIX_EPOCH, 0) + real[16:]


def of_second(site, second, *names):
    return exported(site, *names, "--raw", "--since", iso(DAY_START + second), "--before", iso(DAY_START + second + 1))


def test_all_61467_values_of_stixs_variable_packets(site):
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib')}'")
    by_file = defaultdict(lambda: defaultdict(list))
    for value in expected("solar-orbiter/expected/variable.csv.gz"):
        by_file[value["file"]][value["name"]].append((value["index"], value["raw"]))
    site.ingest([stix_packet(file, second) for second, file in enumerate(by_file)])
    times = {one["name"] for one in site.dds("parameters", "list", "--json").json if one["type"] == "time"}
    compared = 0
    for second, (file, values) in enumerate(by_file.items()):
        table = of_second(site, second, *values)
        for name, own in values.items():
            found = [(row.get("index", ""), row[f"{name}_raw"]) for row in table if row[f"{name}_raw"]]
            if name in times:  # the other decoder gives ticks, and we give seconds
                found = [(index, str(int(float(seconds) * 65536))) for index, seconds in found]
            assert found == own, (file, name)
            compared += len(found)
    assert compared == 61467


def test_each_of_stixs_databases_decodes_the_packets_of_its_period(site):
    periods = f"[[parameters.periods]]\nsince = {iso(DAY_START + 100)}\nmib = '{sample('solar-orbiter/mib')}'"
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib-older')}'\n{periods}")
    values = expected("solar-orbiter/expected/versions.csv")
    files = list(dict.fromkeys(column(values, "file")))
    site.ingest([stix_packet(file, start + second) for start in (0, 100) for second, file in enumerate(files)])
    for value in values:
        name, second = value["name"], files.index(value["file"])
        for start, raw, engineering in ((0, "older_raw", "older_engineering"), (100, *list(value)[4:])):
            last = of_second(site, start + second, name)[-1]
            assert last[f"{name}_raw"] == value[raw]
            assert float(last[name]) == pytest.approx(float(value[engineering]), rel=1e-6)
    both = site.dds("parameters", "export", "NIX00405", "--out", site.folder / "out", "--json").json
    assert both["database"].count("[") == 2
    assert any(note.startswith("the unit or type of NIX00405 changes") for note in both["notes"])


def test_all_919_results_of_rosettas_synthetic_parameters(site):
    """Each result gets a kind of packet that holds its inputs. A synthetic input is replaced by a twin in a packet."""
    results = expected("rosetta/synthetic-values.csv")
    mib = shutil.copytree(sample("rosetta/mib"), site.folder / "mib", copy_function=shutil.copyfile)
    inputs = [dict(pair.split("=") for pair in result["inputs"].split()) for result in results]
    given = {name for own in inputs for name in own}
    pcf = [line.split("\t") for line in (mib / "pcf.dat").read_text("latin-1").splitlines()]
    twins = {row[0]: f"{row[0]}_IN" for row in pcf if row[0] in given and row[10] != "R"}
    pcf += [[twins[row[0]], *row[1:10], "R", *row[11:]] for row in pcf if row[0] in twins]
    constants = {result["name"] for result in results if not result["inputs"]}
    pcf.append(["BEAT", "", "", "", 5, 2, "", "", "", "N", "R"])
    inputs = [{twins.get(name, name): value for name, value in own.items()} or {"BEAT": 0} for own in inputs]
    for path in (mib / "synthetic").iterdir():
        path.write_text(re.sub(r"\w+", lambda word: twins.get(word[0], word[0]), path.read_text("latin-1")))
    for row in pcf:
        row[7] = ""
        if row[0].removesuffix("_IN") in given and row[10] == "R":
            row[4:6] = "5", "2"
    tables = {
        "pcf": pcf,
        "pic": [[3, 25, 16, 16, -1, 0]],
        "pid": [[3, 25, 820, spid, 0, spid] for spid in range(1, len(results) + 1)],
        "plf": [[name, spid, 18 + 8 * n, 0] for spid, own in enumerate(inputs, 1) for n, name in enumerate(own)],
        "vpd": [],
    }
    for name, rows in tables.items():
        (mib / f"{name}.dat").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    derived = "".join(f'{name}_AT.formula = "{name}.raw + BEAT"\n' for name in constants)  # a constant has no samples
    site.profile(f'extends = "rosetta"\n[parameters]\nmib = "mib"\n[parameters.derived]\n{derived}')
    results = [result | {"name": result["name"] + "_AT" * (result["name"] in constants)} for result in results]
    contents = [struct.pack(f">{len(own)}d", *map(float, own.values())) for own in inputs]
    site.ingest([wire.packet(820, n, DAY_START + n, p1=n + 1, data=data) for n, data in enumerate(contents)])
    table = {row["time"]: row for row in exported(site, *dict.fromkeys(column(results, "name")), "--raw")}
    wrong = []
    for second, result in enumerate(results):
        found = table.get(iso(DAY_START + second)[:19] + ".000000Z", {}).get(f"{result['name']}_raw")
        if float(found or "nan") != pytest.approx(float(result["result"]), rel=1e-6, abs=1e-9, nan_ok=True):
            wrong.append((result, found))
    assert (wrong, len(results)) == ([], 919)


def test_a_report_of_three_hot_pixels_has_three_rows(site):
    site.profile(f"extends = 'rosetta'\n[parameters]\nmib = '{sample('rosetta/mib')}'")
    pixels = [(1, 2, 10), (4, 5, 1), (7, 8, -1)]
    in_1750a = {10: 0x50000004, 1: 0x40000001, -1: 0x80000000}
    data = struct.pack(">H", 3) + b"".join(struct.pack(">HHI", x, y, in_1750a[signal]) for x, y, signal in pixels)
    site.ingest([wire.packet(422, 0, DAY_START, 143, 6, p1=0, data=data)])
    table = exported(site, "NACP1303", "NACP1304", "NACP1326", "--raw")
    assert column(table, "index") == ["0", "1", "2"]
    assert [tuple(int(cell) for title, cell in row.items() if title.endswith("_raw")) for row in table] == pixels
