"""Tables that ccsdspy reads too, and CYGNSS's sheets and packets, which are installed with it."""

import csv
import io
import math
import random
import struct
from pathlib import Path

import ccsdspy
import numpy as np
import pytest

from dds_server.parameters.sheets import reading
from tests.integration.parameters.test_sheets import decode_all, use
from tests.support import wire
from tests.support.databases import column, exported, packets

SPLIT = Path(ccsdspy.__file__).parent / "tests/data/split"
CYGNSS = {"ENG_LZ": 384, "ENG_HI": 386, "ENG_ADCS": 392, "ENG_ADCSIO": 393, "ENG_PVT": 394}


def load(path, **keys):
    database = reading.load([{"file": path, "apid": 820, **keys}], lambda apid: (7, 8))
    assert not database.findings.faults
    return database


def random_fields(generator):
    """Give each field's type, its width and all its bits. Floats and texts start at an octet, as ccsdspy needs."""
    fields, end = [], 0
    for _ in range(12):
        kind = generator.choice(["uint", "int", "fill", *(["float", "float", "str"] if end % 8 == 0 else [])])
        width = generator.choice({"float": [32, 64], "str": [8, 32]}.get(kind, [1, 3, 8, 12, 16, 24, 31]))
        shape = () if kind in ("str", "fill") else generator.choice([(), (), (3,), (2, 3)])
        size = width * math.prod(shape)
        fields.append((f"{kind}({', '.join(map(str, shape))})" if shape else kind, width, size))
        end += size
    return [*fields, ("uint", 8 - end % 8, 8 - end % 8)]


@pytest.mark.parametrize("has_offsets", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_fixed_packets_have_ccsdspys_values(tmp_path, seed, has_offsets):
    generator = random.Random(seed)
    lines, end = ["name, data_type, bit_length" + ", bit_offset" * has_offsets], 48
    for number, (kind, width, size) in enumerate(random_fields(generator)):
        lines.append(f'F{number}, "{kind}", {width}' + f", {end}" * has_offsets)
        end += size
    path = tmp_path / "table.csv"
    path.write_text("\n".join(lines))
    sent = [wire.space_packet(820, number, generator.randbytes(end // 8 - 6)) for number in range(8)]
    (layout,) = load(path).layouts
    ours = decode_all(layout, sent)
    assert layout.size == len(sent[0])
    for name, theirs in ccsdspy.FixedLength.from_file(path).load(io.BytesIO(b"".join(sent))).items():
        for index in np.ndindex(theirs.shape[1:]) if theirs.dtype.kind != "S" else ():
            own = ours[name + "".join(f"[{one}]" for one in index)]
            np.testing.assert_array_equal(own, theirs[:, *index])


def test_varying_packets_have_ccsdspys_values(site):
    text = "name,data_type,bit_length\nHEAD,uint(12),8\nN,uint,8\nA,uint(N),16\nB,uint(expand),32\nEND,int,16\n"
    use(site, text, keys="")
    generator = random.Random(0)
    sent = packets(*(bytes([n]) + generator.randbytes(2 * n + 4 * m + 2) for n, m in [(2, 1), (0, 3), (3, 0), (1, 5)]))
    site.ingest(sent)
    theirs = ccsdspy.VariableLength.from_file(site.folder / "hk.csv").load(io.BytesIO(b"".join(sent)))
    for name in "AB":
        table = exported(site, name)
        assert column(table, name) == [str(value) for one in theirs[name] for value in one]
        assert column(table, "index") == [str(index) for one in theirs[name] for index in range(len(one))]
    assert column(exported(site, "END"), "END") == list(map(str, theirs["END"]))


def split(data):
    while data:
        size = int.from_bytes(data[4:6]) + 7
        yield data[:size]
        data = data[size:]


def by_hand(row, packet):
    """Read a raw value as CYGNSS's conventions say."""
    start, size = 8 * int(row["Start Byte"]) + int(row["Start Bit"]), int(row["Data Size"])
    number = int.from_bytes(packet) >> 8 * len(packet) - start - size & (1 << size) - 1
    if row["Type"][1] != "1":
        number = int.from_bytes(number.to_bytes(size // 8), "little")
    if row["Type"][0] == "F":
        return struct.unpack(">f" if size == 32 else ">d", number.to_bytes(size // 8))[0]
    return number - (1 << size) if row["Type"][0] == "I" and number >> size - 1 else number


def converted(formula, x):
    """Work out a formula with Python's own parser."""
    if "x" not in formula.lower():
        return sum(float(one) * x**power for power, one in enumerate(formula.split())) if formula else x
    text = formula.lower().replace("^", "**").replace(".gt.", ">").replace(".lt.", "<").replace(".and.", "and")
    names = {"x": np.float64(x), "ln": np.log, "iif": lambda holds, then, otherwise: then if holds else otherwise}
    with np.errstate(all="ignore"):
        return eval(text, names)


@pytest.mark.parametrize("sheet", CYGNSS)
def test_cygnss_sheets_decode_as_they_are(sheet):
    path = SPLIT / f"defs/{sheet}.csv"
    sent = list(split((SPLIT / f"apid{CYGNSS[sheet]:05}.tlm").read_bytes()))
    (layout,) = load(path).layouts
    assert {layout.size} == set(map(len, sent))
    ours = decode_all(layout, sent)
    for row in csv.DictReader(io.StringIO(path.read_text())):
        row = {heading.strip(): cell.strip() for heading, cell in row.items()}
        expected = [converted(row["Conversion Formula"], by_hand(row, packet)) for packet in sent]
        assert ours[row["Mnemonic"]] == pytest.approx(expected, rel=1e-9), row["Mnemonic"]


def test_cygnss_is_in_its_orbit(site):
    tables = "".join(
        f'[[parameters.tables]]\nfile = "{SPLIT}/defs/{sheet}.csv"\napid = {apid}\n' for sheet, apid in CYGNSS.items()
    )
    fields = ["skip:6", "year:12", "day_of_year:9", "hour:5", "minute:6", "second:6", "microsecond:20"]
    time = f'{{ code = "fields", offset = 8, fields = {fields} }}'
    site.profile(f'extends = "ccsds"\n[packets]\ntime = {time}\n{tables}')
    site.ingest((SPLIT / "apid00394.tlm").read_bytes())
    site.dds("check")
    table = exported(site, *(f"DDMI_PVT_SCPOS_{axis}" for axis in "XYZ"))
    assert table
    for row in table:
        assert math.hypot(*map(float, list(row.values())[1:])) == pytest.approx(6_908_000, abs=3000)
