"""Variable packets of a MIB, against values worked by hand and a reader that takes one bit at a time."""

import random
import struct
import sys
from itertools import count

import pytest

from benchmarks import rig
from tests.integration.parameters.test_random_layouts import bits_of
from tests.support import wire
from tests.support.databases import DATA_START, column, exported, packets, pcf, write_mib
from tests.support.databases import rows as rows_of
from tests.support.machine import seeds
from tests.support.wire import DAY_START

PID = [[3, 25, 820, 1, 0, 1, "Report", "", 77, 18]]


def vpd(*rows):
    """Each is a name, and perhaps a dictionary of the other columns."""
    found = []
    for place, row in enumerate(rows, 1):
        name, more = (row, {}) if isinstance(row, str) else row
        flags = [more.get("group", ""), more.get("times", 0), more.get("choice", "N"), more.get("id", "N")]
        found.append([77, place, name, *flags, *[""] * 6, more.get("offset", 0)])
    return found


def cells(table):
    return [tuple(row.values())[1:] for row in table]


def notes(site, *names):
    return site.dds("parameters", "export", *names, "--out", site.folder / "out", "--json").json["notes"]


@pytest.fixture
def nested(site):
    rows = vpd("HEAD", ("N", {"group": 3}), "A", ("M", {"group": 1}), "B", "TAIL")
    write_mib(site, pid=PID, pcf=[pcf(row[2]) for row in rows], vpd=rows[::-1], plf=[["A", 1, 20, 0]])
    return site


def test_each_repeat_has_a_row_and_an_index(nested):
    nested.ingest(packets([9, 2, 10, 2, 100, 101, 11, 0, 99], [8, 0, 98]))
    assert cells(exported(nested, "HEAD", "A", "B", "TAIL")) == [
        ("", "9", "", "", "99"),
        ("0", "", "10", "", ""),
        ("0.0", "", "", "100", ""),
        ("0.1", "", "", "101", ""),
        ("1", "", "11", "", ""),
        ("", "8", "", "", "98"),
    ]
    assert list(exported(nested, "TAIL")[0]) == ["time", "TAIL"]
    assert notes(nested, "B") == []


def test_a_count_that_is_more_than_the_packet_holds_gives_what_is_there_and_a_note(nested):
    nested.ingest(packets([9, 200, 10, 1, 100, 11, 255, 101]))
    assert cells(exported(nested, "B", "TAIL")) == [("", "", ""), ("0.0", "100", ""), ("1.0", "101", "")]
    assert any("the repeats of M do not fit" in note for note in notes(nested, "B"))


def test_one_packet_is_shown_with_its_repeats(nested):
    (shown,) = nested.dds("inspect", nested.file("one", packets([9, 1, 10, 2, 100, 101, 99])), "--json").json["values"]
    lines = [(line["value"], line["remark"]) for line in shown["parameters"] if line["name"] == "B"]
    assert lines == [(100, "sample 1 of 2; index 0.0"), (101, "sample 2 of 2; index 0.1")]


def test_validity_and_formulas_take_the_values_of_their_own_repeat(site):
    rows = vpd("GAIN", ("N", {"group": 2}), "GOOD", "V")
    parameters = [pcf("GAIN"), pcf("N"), pcf("GOOD"), pcf("V", valid="GOOD")]
    write_mib(site, 'derived.P.formula = "V * GAIN"', pid=PID, pcf=parameters, vpd=rows)
    site.ingest(packets([3, 3, 1, 10, 0, 20, 1, 30]))
    assert cells(exported(site, "V", "P"))[-3:] == [("0", "10", "30"), ("1", "", ""), ("2", "30", "90")]


def test_a_deduced_field_has_the_type_and_calibration_of_the_parameter_that_it_names(site):
    parameters = [pcf("N"), pcf("ID"), pcf("VALUE", 11, 0), pcf("END"), pcf("HALF", 4, 12, curve="H"), pcf("F", 5, 1)]
    parameters[2][8], parameters[4][2], parameters[5][2] = "ID", 5, 6
    rows = vpd(("N", {"group": 2}), ("ID", {"id": "Y"}), "VALUE", "END")
    write_mib(site, pid=PID, pcf=parameters, vpd=rows, mcf=[["H", "", 0, 0.5]])
    site.ingest(packets(struct.pack(">BBhBfB", 2, 5, -7, 6, 1.5, 42), [2, 9, 0, 0, 5, 0, 0, 42]))
    assert cells(exported(site, "VALUE", "END", "--raw")) == [
        ("", "", "", "42", "42"),
        ("0", "-3.5", "-7", "", ""),
        ("1", "1.5", "1.5", "", ""),
        ("", "", "", "", ""),
        ("0", "", "", "", ""),
    ]
    assert "VALUE is empty where its ID is 9, which is not known" in notes(site, "VALUE")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("N", {"choice": "Y"}), "a choice of structures is not supported"),
        (("N", {"times": -1, "group": 1}), "a fixed repeat of -1 is not supported"),
        (("N", {"group": 2}), "only 1 rows follow it"),
        ("MISTYPED", "pcf has no parameter MISTYPED"),
    ],
)
def test_what_follows_a_row_that_cannot_be_used_is_refused_by_name(site, row, cause):
    write_mib(site, pid=PID, pcf=[pcf(name) for name in ("A", "N", "B")], vpd=vpd("A", row, "B"))
    site.ingest(packets([1, 1, 3]))
    assert column(exported(site, "A"), "A") == ["1"]
    assert cause in site.dds("parameters", "export", "B", "--out", site.folder / "out", status=2).err


def random_rows(noise, depth, names):
    """Each is a name, a width, an offset, a fixed number of repeats or 0, and the rows of its group."""
    rows = []
    for _ in range(noise.randint(1, 3)):
        members = random_rows(noise, depth + 1, names) if depth < 3 and noise.random() < 0.5 else []
        width = noise.randint(1, 2) if members else noise.randint(2, 20)
        offset = noise.choice([0, 0, 0, 3, -1 if width > 1 else 0])
        rows.append((f"F{next(names)}", width, offset, noise.choice([0, 0, 2]) * bool(members), members))
    return rows


def flat(rows):
    for name, width, offset, times, members in rows:
        yield name, width, {"offset": offset, "times": times, "group": len(list(flat(members)))}
        yield from flat(members)


def naive(rows, bits, at, index, found):
    """Return where the rows end. Raises EOFError at the packet's end."""
    for name, width, offset, times, members in rows:
        at += offset
        if not times:
            if at + width > len(bits):
                raise EOFError
            times = int(bits[at : at + width], 2)
            found.append((name, ".".join(map(str, index)), str(times)))
            at += width
        for number in range(times if members else 0):
            at = naive(members, bits, at, [*index, number], found)
    return at


@pytest.mark.parametrize("seed", seeds(12))
def test_random_nested_groups(site, seed, monkeypatch):
    noise = random.Random(seed)
    if seed % 2:
        monkeypatch.setattr("dds_server.parameters.blocks.MAX_CELLS", 2000)
        monkeypatch.setattr("dds_server.parameters.repeats.MAX_REPEATS", 500)
    rows = random_rows(noise, 0, count())
    listed = list(flat(rows))
    structure = vpd(*((name, more) for name, _, more in listed))
    write_mib(site, pid=PID, pcf=[pcf(name, 2, width) for name, width, _ in listed], vpd=structure)
    sent = packets(*(noise.randbytes(600) for _ in range(20)))
    site.ingest(sent)
    table = exported(site, *(name for name, _, more in listed if not more["times"]))
    expected = []
    for second, packet in enumerate(sent):
        found = []
        naive(rows, bits_of(packet), DATA_START, [], found)
        expected += [(second, *value) for value in found]
    decoded = [
        (int(row["time"][17:19]), name, row.get("index", ""), row[name])
        for row in table
        for name, *_ in listed
        if row.get(name)
    ]
    assert sorted(decoded) == sorted(expected)
    for name in {name for _, name, *_ in expected}:
        assert [one for one in decoded if one[1] == name] == [one for one in expected if one[1] == name]


@pytest.mark.slow
def test_no_count_takes_more_than_300_mb(site):
    """A repeat of one bit that has 200 names, in the longest packets. The last packet has too many even so."""
    names = [f"B{number}" for number in range(200)]
    rows = vpd(("N", {"group": 200}), names[0], *((name, {"offset": -1}) for name in names[1:]))
    write_mib(site, pid=PID, pcf=[pcf("N", 3, 14), *(pcf(name, 1, 0) for name in names)], vpd=rows)
    counts = [290_000, 290_000, 500_000]
    site.ingest(
        [wire.packet(820, n, DAY_START + n, data=one.to_bytes(4) + bytes(65000)) for n, one in enumerate(counts)]
    )
    command = ["parameters", "export", *names, "--out", site.folder / "out", "--json", "--config", site.path]
    _, peak, report = rig.timed([sys.executable, "-m", "dds_server", *command])
    assert (peak < 300e6, '"count": 580000' in report, "more than 300000 repeats" in report) == (True, True, True)


def peak_of(site, name):
    command = ["parameters", "export", name, "--out", site.folder / "out", "--config", site.path]
    return rig.timed([sys.executable, "-m", "dds_server", *command])[1]


@pytest.mark.slow
def test_depending_on_a_value_with_millions_of_repeats_needs_little_memory(site):
    parameters = [pcf("N", 3, 12), pcf("A"), pcf("X", valid="A")]
    pid = [*PID, [3, 25, 821, 1, 0, 3]]
    write_mib(site, pid=pid, pcf=parameters, vpd=vpd(("N", {"group": 1}), "A"), plf=[["X", 3, 18, 0]])
    site.ingest(packets(*[(60000).to_bytes(2) + b"\0\1" * 30000] * 150) + packets([1], [2], apid=821, step=150))
    assert peak_of(site, "X") < 300e6
    assert column(rows_of((site.folder / "out").read_bytes()), "X") == ["1", "2"]


@pytest.mark.slow
def test_long_texts_that_overlap_need_little_memory(site):
    rows = vpd(("N", {"group": 2}), "A", ("B", {"offset": -8 * 20000}))
    write_mib(site, pid=PID, pcf=[pcf("N", 3, 12), pcf("A", 7, 20000), pcf("B")], vpd=rows)
    site.ingest(packets((2000).to_bytes(2) + bytes(22000)))
    assert peak_of(site, "A") < 300e6
    assert (site.folder / "out").read_bytes().count(b",0x" + b"00" * 20000 + b"\n") == 2000
