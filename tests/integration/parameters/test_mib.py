"""SCOS-2000 databases. Expected values are worked by hand from ESA EGOS-MCS-S2K-ICD-0001 and MIL-STD-1750A."""

import math
import struct

import pytest

from tests.integration.test_saved_text import SAVED
from tests.support import wire
from tests.support.databases import column, exported, packets, pcf, write_mib
from tests.support.wire import DAY_START, iso

TYPES = {
    "boolean": (1, 0, "80", "1"),
    "enumerated": (2, 3, "a0", "5"),
    "24 bits": (3, 13, "fffffe", "16777214"),
    "64 bits": (3, 16, "ffffffffffffffff", "18446744073709551615"),
    "signed 5 bits": (4, 1, "80", "-16"),
    "signed 64 bits": (4, 16, "8000000000000001", "-9223372036854775807"),
    "single": (5, 1, "3dcccccd", repr(struct.unpack(">f", bytes.fromhex("3dcccccd"))[0])),
    "whole double": (5, 2, struct.pack(">d", 3e17).hex(), "300000000000000000"),
    "not a number": (5, 1, "7fc00000", "nan"),
    "infinite": (5, 1, "ff800000", "-inf"),
    "1750A": (5, 3, "50000004", "10"),
    "1750A negative": (5, 3, "9fffff04", "-12.000001907348633"),
    "1750A extended": (5, 4, "a00000ff0000", "-0.375"),
    "bit string": (6, 12, "abcd", "2748"),
    "octets": (7, 3, "001e10", "0x001e10"),
    "text": (8, 6, b'a,"\n\0\0'.hex(), 'a,"\\n'),
    "formula": (8, 4, b"=1+1".hex(), "'=1+1"),
    "CUC": (9, 17, "0000003c8000", "2003-01-01T00:01:00.500000Z"),
    "CDS": (9, 2, "0001000003e90007", "2003-01-02T00:00:01.001007Z"),
    "CDS out of range": (9, 1, "0001ffffffff", ""),
    "Unix": (9, 30, "7fffffff000f423f", "2038-01-19T03:14:07.999999Z"),
    "relative": (10, 16, "fffffffe40", "-1.75"),
}


def test_every_type(site):
    names, places = [f"P{number}" for number in range(len(TYPES))], []
    data = b""
    for name, (*_, octets, _) in zip(names, TYPES.values(), strict=True):
        places.append([name, 1, f"{18 + len(data):05d}", 0])
        data += bytes.fromhex(octets)
    write_mib(site, pcf=[pcf(name, *kind[:2]) for name, kind in zip(names, TYPES.values(), strict=True)], plf=places)
    site.ingest(packets(data))
    (row,) = exported(site, *names)
    assert dict(zip(TYPES, map(row.get, names), strict=True)) == {name: kind[3] for name, kind in TYPES.items()}
    assert row["time"] == "2014-11-12T00:00:00.000000Z"


def test_calibrations(site):
    kinds = {"FAILS": ("C", "F"), "BY_PCF": ("C", "P"), "BY_CAF": ("CP", "F"), "NOT_BY_PCF": ("CF", "P")}
    kinds |= {"HEX": ("H", ""), "POLY": ("007", ""), "LOG": ("L", "")}
    write_mib(
        site,
        pcf=[pcf(name, curve=curve, inter=inter) for name, (curve, inter) in kinds.items()]
        + [pcf("STATE", category="S", curve="C"), pcf("LITTLE", pfc=12, endian="L")],
        plf=[[name, 1, 18, 0] for name in (*kinds, "STATE", "LITTLE")],
        caf=[["C", "", "R", "U", "D"], ["H", "", "R", "U", "H"]]
        + [[f"C{i}", "", "R", "U", "D", "", 9, i] for i in "PF"],
        cap=[[name, x, y] for name in ("C", "CP", "CF") for x, y in ((100, 50), (9, -41), (20, "-.3e2"))]
        + [["H", "0", 0], ["H", "C8", 100]],
        mcf=[["7", "", 1, ".5", 0, "", "1E-8"]],
        lgf=[["L", "", 1, 2]],
        txp=[["C", 0, 0, "-5V"], ["C", 1, 20, "LOW, steady"], ["C", 100, 100, "HIGH"]],
    )
    site.ingest(packets("0001", "1401", "6401", "c801"))
    table = exported(site, *kinds, "STATE", "LITTLE", "--raw")
    assert column(table, "FAILS") == column(table, "NOT_BY_PCF") == ["", "-30", "50", ""]
    assert column(table, "BY_PCF") == column(table, "BY_CAF") == ["-50", "-30", "50", "150"]
    assert column(table, "FAILS_raw") == ["0", "20", "100", "200"]
    assert column(table, "HEX") == ["0", "10", "50", "100"]
    assert list(map(float, column(table, "POLY"))) == pytest.approx([1, 11.0016, 52, 117], rel=1e-14)
    assert table[0]["LOG"] == "" and float(table[1]["LOG"]) == pytest.approx(1 / (1 + 2 * math.log(20)), rel=1e-14)
    assert column(table, "STATE") == ["'-5V", "LOW, steady", "HIGH", ""]
    assert column(table, "LITTLE") == ["256", "276", "356", "456"]


def test_validity_and_the_choice_of_a_calibration_in_one_packet(site):
    write_mib(
        site,
        pcf=[pcf("POWER"), pcf("RANGE", valid="power"), pcf("VOLTS"), pcf("AMPS", valid="RANGE", valpar=2)],
        plf=[["POWER", 1, 18, 0], ["RANGE", 1, 19, 0], ["VOLTS", 1, 20, 0], ["AMPS", 1, 20, 0]],
        mcf=[["TEN", "", 0, 10], ["HUNDRED", "", 0, 100]],
        cur=[["VOLTS", 10, "RANGE", 2, "TEN"], ["VOLTS", 9, "RANGE", 2, "HUNDRED"], ["VOLTS", 11, "RANGE", 1, "TEN"]],
    )
    site.ingest(packets("010103", "010203", "010303", "000203"))
    table = exported(site, "VOLTS", "AMPS")
    assert (column(table, "VOLTS"), column(table, "AMPS")) == (["30", "300", "", ""], ["", "3", "", ""])


def test_validity_by_the_last_value_from_another_packet_is_the_same_in_any_window(site):
    write_mib(site, pcf=[pcf("POWER"), pcf("VOLTS", valid="POWER")], plf=[["POWER", 3, 18, 0], ["VOLTS", 1, 18, 0]])
    hours = [0, 1, 5, 6, 7, 9, 32, 33]
    site.ingest([wire.packet(820, n, DAY_START + 3600 * hour, data=bytes([hour])) for n, hour in enumerate(hours)])
    site.ingest(
        [
            wire.packet(821, n, DAY_START + 3600 * hour, data=bytes([on]))
            for n, (hour, on) in enumerate([(1, 1), (6, 0), (8, 1)])
        ]
    )
    expected = ["", "1", "5", "", "", "9", "32", ""]
    assert column(exported(site, "VOLTS"), "VOLTS") == expected
    for place, hour in enumerate(hours):
        assert column(exported(site, "VOLTS", "--since", iso(DAY_START + 3600 * hour)), "VOLTS") == expected[place:]
    assert "depend on POWER" in site.dds("parameters", "export", "VOLTS", "--out", site.folder / "out").err


def test_repeated_samples_have_their_own_times_and_rows(site):
    write_mib(
        site,
        pcf=[pcf("FAST"), pcf("AT_ONCE", pfc=0), pcf("SLOW")],
        plf=[["FAST", 1, 18, 0, 3, 8, -500, 800], ["AT_ONCE", 1, 21, 0, 2, 4, "", ""], ["SLOW", 1, 22, 0]],
    )
    site.ingest(packets("010203ab07", "040506cd08"))
    table = exported(site, "FAST", "AT_ONCE", "SLOW")
    assert [(row["time"][17:23], *list(row.values())[1:]) for row in table] == [
        ("59.500", "1", "", ""),
        ("00.000", "", "10", "7"),
        ("00.000", "", "11", ""),
        ("00.300", "2", "", ""),
        ("00.500", "4", "", ""),
        ("01.000", "", "12", "8"),
        ("01.000", "", "13", ""),
        ("01.100", "3", "", ""),
        ("01.300", "5", "", ""),
        ("02.100", "6", "", ""),
    ]
    window = ["--since", iso(DAY_START + 0.5), "--before", iso(DAY_START + 1.3)]
    assert column(exported(site, "FAST", *window), "FAST") == ["4", "3"]


def test_rows_are_in_time_order_however_the_work_is_divided(site, monkeypatch):
    write_mib(
        site, pcf=[pcf("A"), pcf("B")], plf=[["A", 1, 18, 0, 4, 8, -2500, 1700], ["B", 3, 18, 0], ["B", 2, 19, 0]]
    )
    site.ingest(
        [*packets(*(range(n, n + 4) for n in range(40))), *packets(*([n] for n in range(20)), apid=821, step=2)]
    )
    whole = exported(site, "A", "B")
    monkeypatch.setattr("dds_server.parameters.tables.MAX_CELLS", 50)
    monkeypatch.setattr("dds_server.parameters.blocks.MAX_CELLS", 50)
    assert exported(site, "A", "B") == whole
    assert (len(whole), column(whole, "time")) == (180, sorted(column(whole, "time")))


def test_packets_that_were_archived_before_their_identifiers_were_known_are_told_apart(site):
    site.profile('extends = "rosetta"\n[packets]\nidentifiers = []')
    site.ingest([wire.packet(820, n, DAY_START + n, p1=1 + n % 2, data=bytes([n])) for n in range(12)])
    site.ingest([wire.packet(820, 12, DAY_START + 12, kind=5, subtype=1)])
    write_mib(site, pcf=[pcf("EVEN"), pcf("ODD")], plf=[["EVEN", 1, 18, 0], ["ODD", 2, 18, 0]])
    assert column(exported(site, "ODD"), "ODD") == ["1", "3", "5", "7", "9", "11"]
    sampled = exported(site, "EVEN", "ODD", "--sample-rate", 4)
    assert [(row["EVEN"], row["ODD"]) for row in sampled] == [("0", ""), ("", "1"), ("8", ""), ("", "9")]


def test_a_short_packet_gives_empty_cells_and_its_crc_is_no_value(site):
    names = ["FIRST", "CRC_ERRORS", "PEC"]
    write_mib(
        site,
        "[packets]\ncrc = true",
        pcf=[pcf(one, pfc=12) for one in names],
        plf=[[one, 1, 18 + 2 * n, 0] for n, one in enumerate(names)],
    )
    whole, short = (wire.packet(820, n, DAY_START + n, data=bytes([0, 1, 0, 2][: 4 - 2 * n]), crc=True) for n in (0, 1))
    site.ingest([whole, short])
    table = exported(site, *names)
    assert [list(row.values())[1:] for row in table] == [["1", "2", str(int.from_bytes(whole[-2:]))], ["1", "", ""]]


def test_what_is_not_decoded_is_listed_and_refused_by_name_and_the_rest_is_served(site):
    parameters = [
        pcf("GOOD"),
        pcf("DERIVED", nature="D"),
        pcf("GROUPED"),
        pcf("DEDUCED", 11, 0),
        pcf("LOST", curve="X"),
    ]
    write_mib(
        site,
        pid=[[3, 25, 820, 1, 0, 1], [3, 25, 820, 2, 0, 2, "", "", 77]],
        pcf=[*parameters, pcf("IF_DERIVED", valid="DERIVED")],
        plf=[[name, 1, 18, 0] for name in ("GOOD", "DEDUCED", "LOST", "IF_DERIVED", "STRANGER")],
        vpd=[[77, 1, "GOOD", 0, 0, "Y"], [77, 2, "GROUPED"]],
    )
    site.ingest(packets("07"))
    listed = site.dds("check").out
    causes = {
        "DERIVED": "synthetic",
        "GROUPED": "a choice of structures",
        "DEDUCED": "PTC 11",
        "LOST": "no calibration X",
    }
    for name, cause in (causes | {"IF_DERIVED": "depends on DERIVED"}).items():
        refusal = site.dds("parameters", "export", "GOOD", name, "--out", site.folder / "out", status=2).err
        assert refusal.startswith(name) and cause in refusal
        assert any(f" {name}" in line and cause in line for line in listed.splitlines())
    assert "plf.dat, line 5, column 1 (NAME): pcf has no parameter STRANGER" in listed
    assert "some samples of GOOD are not" in site.dds("parameters", "export", "GOOD", "--out", site.folder / "out").err
    assert list(exported(site, "IF_DERIVED", "--raw")[0].values())[1:] == ["", "7"]
    site.profile('extends = "rosetta"\n[parameters]\nmib = "mib"\nconstants = { DERIVED = 1 }')
    assert column(exported(site, "IF_DERIVED"), "IF_DERIVED") == ["7"]
    assert "did you mean GOOD?" in site.dds("parameters", "export", "GOD", "--out", site.folder / "out", status=2).err


def test_parameters_that_depend_on_each_other_are_refused(site):
    write_mib(
        site,
        pcf=[pcf("A", valid="B"), pcf("B", valid="A"), pcf("C", valid="C")],
        plf=[[one, 1, 18, 0] for one in "ABC"],
    )
    site.ingest(packets("01", "02"))
    assert "depends on itself" in site.dds("parameters", "export", "A", "--out", site.folder / "out", status=2).err
    assert [list(row.values())[1:] for row in exported(site, "A", "C", "--raw")] == [
        ["", "1", "1", "1"],
        ["", "2", "", "2"],
    ]


@pytest.mark.parametrize(
    ("table", "row", "place"),
    [
        ("plf", ["BAD", 1, "1x", 0], "plf.dat, line 2, column 3 (OFFBY): '1x' is not a whole number"),
        ("plf", ["BAD", 1, 18, 0, 4], "plf.dat, line 2, column 6 (LGOCC)"),
        ("pcf", ["BAD", "cut off"], "pcf.dat, line 2, column 5 (PTC)"),
        ("mcf", ["M", "", "0,5"], "mcf.dat, line 2, column 3 (POL1): '0,5' is not a number; write a decimal point"),
        ("pid", [3, 25, "#N/A", 2, 0, 2], "pid.dat, line 2, column 3 (APID)"),
    ],
)
def test_a_fault_is_named_by_file_line_and_column_and_costs_only_its_parameter(site, table, row, place):
    tables = {
        "pid": [[3, 25, 820, 1, 0, 1], [3, 25, 820, 2, 0, 2]],
        "pcf": [pcf("GOOD", curve="G"), pcf("BAD", curve="M")],
        "plf": [["GOOD", 1, 18, 0], ["BAD", 2, 18, 0]],
        "mcf": [["G", "", 0, 2], ["M", "", 1]],
    }
    tables[table][1] = row
    write_mib(site, **tables)
    site.ingest(packets("04"))
    assert place in site.dds("check", status=2).err
    assert place in site.dds("parameters", "list", status=3).err
    assert place in site.dds("parameters", "export", "BAD", "--out", site.folder / "out", status=2).err
    assert column(exported(site, "GOOD"), "GOOD") == ["8"]


SPREADSHEETS = {
    "semicolons": lambda text: text.replace("\t", ";").encode(),
    "quoted": lambda text: "".join('"' + line.replace("\t", '"\t"') + '"\t\t\n' for line in text.splitlines()).encode(),
    "comments": lambda text: f"# exported\n{text}\t\t\n".encode(),
}


@pytest.mark.parametrize("save", (SAVED | SPREADSHEETS).values(), ids=list(SAVED | SPREADSHEETS))
def test_tables_load_alike_however_they_were_saved(site, save):
    write_mib(
        site,
        pcf=[pcf("T", description="Température", unit="°C", category="S", curve="S")],
        plf=[["T", 1, 18, 0]],
        txp=[["S", 4, 4, "Kühl"]],
    )
    for path in list((site.folder / "mib").iterdir()):
        path.with_name(path.name.upper()).write_bytes(save(path.read_text()))
        path.unlink()
    site.ingest(packets("04"))
    (found,) = site.dds("parameters", "list", "temp*", "--json").json
    assert (found["description"], found["unit"], found["apids"]) == ("Température", "°C", [820])
    assert column(exported(site, "t"), "t") == ["Kühl"]


def test_a_database_that_cannot_be_loaded_stops_only_what_needs_it(site):
    write_mib(site, pcf=[pcf("A")])
    site.ingest(packets("04"))
    assert "no table plf.dat" in site.dds("check", status=2).err
    assert wire.bodies(site.export(820)) == packets("04")
    site.file("mib/plf.dat", "A\t1\t18\t0")
    assert column(exported(site, "A"), "A") == ["4"]
    site.dds("backup", site.folder / "saved")
    assert (site.folder / "saved/config/mib/plf.dat").read_text() == "A\t1\t18\t0"


def test_a_repeated_condition_goes_by_the_time_of_its_samples(site):
    write_mib(
        site,
        pcf=[pcf("ON"), pcf("V", valid="ON")],
        plf=[["ON", 1, 18, 0, 2, 8, 0, 2000], ["V", 1, 20, 0, 4, 8, 0, 1000]],
    )
    site.ingest(packets("0001 05060708"))
    assert column(exported(site, "V"), "V") == ["", "", "7", "8"]


def test_packets_that_pic_cannot_tell_apart_are_not_guessed(site):
    write_mib(
        site,
        pic=[[5, 1, 16, 16, -1, 0]],
        pid=[[3, 25, 820, 0, 0, 1], [3, 25, 820, 5, 0, 2]],
        pcf=[pcf("V")],
        plf=[["V", 1, 18, 0]],
    )
    assert "pic does not say" in site.dds("parameters", "export", "V", "--out", site.folder / "out", status=2).err


def test_a_condition_that_is_in_the_packet_and_not_decoded_is_not_taken_from_another(site):
    pid = [[3, 25, 820, 1, 0, 1, "", "", 7], [3, 25, 821, 1, 0, 3]]
    write_mib(
        site,
        pid=pid,
        pcf=[pcf("ON"), pcf("V", valid="ON")],
        plf=[["V", 1, 18, 0], ["ON", 3, 18, 0]],
        vpd=[[7, 1, "ON"]],
    )
    site.ingest([*packets("01", apid=821), *packets("0500", start=DAY_START + 5)])
    assert column(exported(site, "V"), "V") == [""]


def test_a_constant_gives_way_to_what_packets_say(site):
    tables = {"pcf": [pcf("ON"), pcf("V", valid="ON")], "plf": [["V", 1, 18, 0], ["ON", 3, 18, 0]]}
    write_mib(site, "constants = { on = 1 }", **tables)
    site.ingest([*packets("05", "06", step=10), *packets("00", apid=821, start=DAY_START + 5)])
    assert column(exported(site, "V"), "V") == ["5", ""]


def test_an_unsynchronised_time_is_no_time(site):
    write_mib(site, pcf=[pcf("T", 9, 15)], plf=[["T", 1, 18, 0]])
    site.ingest(packets("00000001", "80000001"))
    assert column(exported(site, "T"), "T") == ["2003-01-01T00:00:01.000000Z", ""]


def test_packets_whose_service_was_misread_at_ingest_are_still_found(site):
    site.profile('extends = "rosetta"\n[packets]\nservice = { type = 17, subtype = 18 }')
    site.ingest(packets("07"))
    write_mib(site, pcf=[pcf("V")], plf=[["V", 1, 18, 0]])
    assert column(exported(site, "V"), "V") == ["7"]


def test_a_lost_point_of_a_curve_and_a_guessed_encoding_are_named(site):
    curve = {"caf": [["C", "", "R", "U", "D", "", 3]], "cap": [["C", 0, 0], ["C.", 5, 1], ["C", 10, 100]]}
    write_mib(site, pcf=[pcf("T", curve="C")], plf=[["T", 1, 18, 0]], **curve)
    site.file("mib/vdf.dat", "Kühl".encode("cp1252"))
    said = site.dds("check").out
    assert "caf.dat, line 1, column 7 (NCURVE): the curve should have 3 points, and cap has 2" in said
    assert "cap.dat, line 2, column 1 (NUMBR): caf has no curve C." in said
    assert "vdf.dat: the text is not UTF-8, and was read as Windows-1252" in said
