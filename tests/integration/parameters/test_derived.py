"""Values that are worked out from others, the periods of a mission, and what a database says of limits and events."""

import json

import httpx
import pytest

from dds_server.config.loading import load
from dds_server.config.parametersources import database_of
from dds_server.parameters.model import Limit
from tests.integration.parameters.test_variable import PID, cells, notes, vpd
from tests.support.databases import column, exported, packets, pcf, write_mib
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

POWER = 'derived = { Power = { formula = "VOLTAGE * CURRENT", unit = "W" } }'


def two_packets(site, profile=POWER, more=(), **tables):
    """VOLTAGE comes on APID 820 at seconds 0, 2 and 4; CURRENT on 821 at 1 and 3."""
    parameters = [pcf("VOLTAGE", valid="ON"), pcf("ON"), pcf("CURRENT"), *more]
    plf = [["VOLTAGE", 1, 18, 0], ["ON", 1, 19, 0], ["CURRENT", 3, 18, 0], *tables.pop("plf", ())]
    write_mib(site, profile, pcf=parameters, plf=plf, **tables)
    site.ingest(packets([10, 1], [20, 1], [30, 0], step=2) + packets([2], [3], apid=821, start=DAY_START + 1, step=2))


def refusal(site, name):
    return site.dds("parameters", "export", name, "--out", site.folder / "out", status=2).err


def test_a_formula_is_worked_out_at_each_sample_of_any_input(site):
    two_packets(site)
    assert column(exported(site, "power"), "power") == ["", "20", "40", "60", ""]
    assert column(exported(site, "power", "--since", iso(DAY_START + 3)), "power") == ["60", ""]
    assert {"name": "Power", "unit": "W", "apids": [820, 821]}.items() <= site.dds(
        "parameters", "list", "power", "--json"
    ).json[0].items()


SUMS = 'derived = { AB = { formula = "A + B" }, BA = { formula = "B + A" }, TWICE = { formula = "AB + A + B" } }'


def test_inputs_that_a_packet_has_twice_are_taken_in_their_pairs(site):
    write_mib(site, SUMS, pid=PID, pcf=[pcf("A"), pcf("B")], vpd=vpd("A", "B", "A", "B"))
    site.ingest(packets([1, 10, 2, 20]))
    assert cells(exported(site, "AB", "BA", "TWICE")) == [("11", "11", "22"), ("22", "22", "44")]


def test_inputs_at_different_rates_give_one_result_for_each_time(site):
    plf = [["A", 1, 18, 0, 2, 8, 0, 1000], ["B", 1, 20, 0, 2, 8, 0, 500]]
    write_mib(site, SUMS, pcf=[pcf("A"), pcf("B")], plf=plf)
    site.ingest(packets([1, 2, 10, 20]))
    assert cells(exported(site, "AB", "BA", "TWICE")) == [("11", "11", "22"), ("21", "21", "42"), ("22", "22", "44")]


def test_a_formula_takes_no_sample_from_after_its_own_time(site):
    write_mib(site, SUMS, pcf=[pcf("A"), pcf("B")], plf=[["A", 1, 18, 0], ["B", 1, 19, 0, 1, 0, 500]])
    site.ingest(packets([1, 10], [2, 20]))
    assert cells(exported(site, "AB", "TWICE")) == [("", ""), ("11", "22"), ("12", "24"), ("22", "44")]


def test_an_input_from_before_a_group_serves_each_repeat(site):
    rows = vpd("A", ("N", {"group": 1}), "B")
    write_mib(site, SUMS, pid=PID, pcf=[pcf("A"), pcf("N"), pcf("B")], vpd=rows)
    site.ingest(packets([1, 2, 10, 20]))
    assert cells(exported(site, "AB", "TWICE")) == [("0", "11", "22"), ("1", "21", "42")]
    assert notes(site, "AB") == []


def test_last_values_are_right_where_there_are_too_many_to_keep(site, monkeypatch):
    monkeypatch.setattr("dds_server.archive.query.values.MAX_HELD", 3)
    monkeypatch.setattr("dds_server.parameters.tables.MAX_CELLS", 12)
    parameters = [pcf("ON"), pcf("X", valid="ON")]
    write_mib(site, pcf=parameters, plf=[["ON", 1, 18, 0], ["X", 2, 18, 0], ["X", 3, 18, 0]])
    sent = packets(*([second % 2] for second in range(100)))
    sent += packets(*([second] for second in range(0, 100, 25)), apid=821, step=25)
    site.ingest(sent + packets([10], [41], sid=2, start=DAY_START + 10, step=31))
    assert column(exported(site, "X"), "X") == ["", "", "25", "41", "", "75"]


def test_a_difference_or_remainder_of_64_bit_counts_has_its_last_digits(site):
    derived = 'derived = { D = { formula = "B - A" }, R = { formula = "A % 10" }, Z = { formula = "A % 0" } }'
    write_mib(site, derived, pcf=[pcf("A", 3, 16), pcf("B", 3, 16)], plf=[["A", 1, 18, 0], ["B", 1, 26, 0]])
    site.ingest(packets((10**18 + 7).to_bytes(8) + (10**18 + 4).to_bytes(8)))
    assert cells(exported(site, "D", "R", "Z")) == [("-3", "7", "")]


def test_an_account_needs_grants_for_all_inputs(site):
    two_packets(site)
    site.alice(sources=["820"])
    with httpx.Client(base_url=site.serve().url + "/api/v1/parameters", auth=("ALICE", PASSWORD)) as web:
        assert "CURRENT, an input of Power, is in APID 821" in web.get("/values", params={"name": "Power"}).text
        assert [one["name"] for one in web.get(str(web.base_url).rstrip("/")).json()] == ["VOLTAGE", "ON"]


def test_an_input_that_is_also_in_an_apid_without_a_grant_is_withheld(site):
    two_packets(site, plf=[["CURRENT", 2, 18, 0]])
    site.alice(sources=["820"])
    reply = httpx.get(f"{site.serve().url}/api/v1/parameters/values?name=Power", auth=("ALICE", PASSWORD))
    assert "CURRENT, an input of Power, is in APID 821" in reply.text


@pytest.mark.slow
def test_hapi_withholds_a_value_whose_calibration_uses_an_apid_without_a_grant(site):
    site.file("a.csv", "name,data_type,bit_length,formula\nPLAIN,uint,8,\nX,uint,8,x * B\n")
    site.file("b.csv", "name,data_type,bit_length\nB,uint,8\n")
    tables = 'tables = [{ file = "a.csv", apid = 820 }, { file = "b.csv", apid = 821 }]'
    site.profile(f'extends = "rosetta"\n[parameters]\n{tables}')
    site.ingest(packets([1], apid=821) + packets([1], start=DAY_START + 1))
    site.configure(web={"hapi_account": "ALICE"}, accounts={"ALICE": {"sources": ["820"]}})
    with httpx.Client(base_url=f"{site.serve().url}/hapi") as web:
        (dataset,) = web.get("/catalog").json()["catalog"]
        span = {"dataset": dataset["id"], "start": "2014", "stop": "2015"}
        assert web.get("/data", params=span | {"parameters": "PLAIN"}).is_success
        assert web.get("/data", params=span | {"parameters": "X"}).json()["status"]["code"] == 1407
        offered = web.get("/info", params={"dataset": dataset["id"]}).json()["parameters"]
        assert column(offered, "name") == ["Time", "PLAIN"]
        assert web.get("/data", params=span).text == web.get("/data", params=span | {"parameters": "PLAIN"}).text


def test_a_synthetic_parameter_decides_validity_and_is_calibrated(site):
    site.file("mib/synthetic/HIGH", "VOLTAGE.raw > 15;")
    site.file("mib/synthetic/third", "HIGH * CURRENT / 2")
    copy = pcf("COPY", nature="S", curve="TEN")
    copy[8] = "CURRENT"
    more = [pcf("HIGH", 1, 0, nature="D"), pcf("THIRD", nature="D"), pcf("IF_HIGH", valid="HIGH"), copy]
    two_packets(site, "", more, plf=[["IF_HIGH", 3, 18, 0]], mcf=[["TEN", "", 0, 10]])
    assert column(exported(site, "IF_HIGH"), "IF_HIGH") == ["", "3"]
    assert column(exported(site, "THIRD"), "THIRD") == ["", "0", "1", "1", ""]
    assert cells(exported(site, "COPY", "--raw")) == [("20", "2"), ("30", "3")]
    site.file("mib/synthetic/HIGH", "VOLTAGE.raw > 5;")
    assert column(exported(site, "IF_HIGH"), "IF_HIGH") == ["2", "3"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("B + 1", "it depends on itself"),
        ("VOLTAGE *", "character 10: it ends where a value should"),
        ("VOLTGE", "did you mean VOLTAGE?"),
        ('VOLTAGE == "ON"', "compares a text with a number"),
        ("1 + 1", "has no input from a packet"),
    ],
)
def test_a_formula_that_cannot_be_worked_out_is_refused_and_listed(site, formula, cause):
    two_packets(site, f'[parameters.derived]\nA.formula = {json.dumps(formula)}\nB.formula = "A + VOLTAGE"')
    checked = site.dds("check", status=None)
    assert cause in refusal(site, "A") and cause in checked.out + checked.err
    assert "is not decoded" in refusal(site, "B")
    assert column(exported(site, "CURRENT"), "CURRENT") == ["2", "3"]


def test_a_chain_that_is_too_long_costs_only_its_far_end(site):
    links = "".join(f'D{number}.formula = "D{number - 1} + 1"\n' for number in range(40, 0, -1))
    two_packets(site, f'[parameters.derived]\n{links}D0.formula = "CURRENT"')
    assert column(exported(site, "D25"), "D25") == ["27", "28"]
    assert "more than 30 others in a row" in refusal(site, "D35")


@pytest.fixture
def periods(site):
    """The first database holds again from second 4. In the second, X has moved and has a curve, and OLD is gone."""
    write_mib(site, pcf=[pcf("X", unit="mV", curve="C"), pcf("NEW", valid="ON"), pcf("ON")], mcf=[["C", "", 0, 0.5]])
    site.file("mib/plf.dat", "X\t1\t19\t0\nNEW\t1\t18\t0\nON\t3\t18\t0\n")
    site.file("mib/vdf.dat", "SECOND\n")
    (site.folder / "mib").rename(site.folder / "mib-2")
    later = "".join(
        f'[[parameters.periods]]\nsince = {iso(DAY_START + second)}\nmib = "{folder}"\n'
        for second, folder in ((4, "mib"), (2, "mib-2"))
    )
    plf = [["X", 1, 18, 0], ["OLD", 1, 19, 0], ["ON", 3, 19, 0]]
    write_mib(site, later, pcf=[pcf("X", unit="V"), pcf("OLD"), pcf("ON")], plf=plf)
    site.ingest(packets(*[[second, 11] for second in range(5)]) + packets([0, 1], apid=821))
    return site


def test_each_packet_is_decoded_by_the_database_of_its_time(periods):
    assert cells(exported(periods, "X", "OLD", "NEW")) == [
        ("0", "11", ""),
        ("1", "11", ""),
        ("5.5", "", "2"),
        ("5.5", "", "3"),
        ("4", "11", ""),
    ]
    said = " | ".join(notes(periods, "X", "OLD"))
    assert "the unit or type of X changes" in said and "integer in V" in said and "float in mV" in said
    assert "there is no OLD" in said


def test_a_response_names_only_the_databases_that_it_used(periods):
    def named(*window):
        report = periods.dds("parameters", "export", "X", *window, "--out", periods.folder / "out", "--json").json
        return [version.split()[0] for version in report["database"].split("; ")], report["notes"]

    assert named()[0] == ["TEST_7", "SECOND"]
    assert named("--since", iso(DAY_START + 2), "--before", iso(DAY_START + 4)) == (["SECOND"], [])
    assert "Packets from 2014-11-12T00:00:02" in periods.dds("check").out


def test_hapi_keeps_the_whole_numbers_of_an_earlier_period_where_a_later_has_floats(periods):
    periods.file("mib/pcf.dat", "\t".join(map(str, pcf("X", unit="mV", curve="C"))))
    periods.file("mib/mcf.dat", "C\t\t0\t0.5\n")
    periods.file("mib-2/pcf.dat", "\t".join(map(str, pcf("X", unit="mV"))))
    periods.configure(web={"hapi_account": "ALICE"})
    asked = {"dataset": "1", "start": iso(DAY_START), "stop": iso(DAY_START + 5)}
    with httpx.Client(base_url=periods.serve().url) as web:
        lines = web.get("/hapi/data", params=asked).text.split()
    assert [line.partition(",")[2] for line in lines] == ["0", "0.5", "11", "11", "2"]


def test_a_backup_has_the_files_of_all_periods_and_the_formulas(periods, tmp_path):
    periods.file("mib-2/synthetic/S", "X")
    periods.dds("backup", tmp_path / "backup")
    kept = {"/".join(path.parts[-2:]) for path in (tmp_path / "backup").rglob("*")}
    assert {"mib/pcf.dat", "mib-2/pcf.dat", "synthetic/S"} <= kept


def test_limits_and_events_are_loaded_and_what_is_not_checked_is_named(site):
    ocp = [["VOLTAGE", 2, "H", 0, 50], ["VOLTAGE", 1, "S", 5, 25], ["VOLTAGE", 3, "D", 0, 2]]
    ocp += [["ON", 1, "S", "A"], ["ON", 2, "S", "B"], ["CURRENT", 1, "S", 1, 2], ["CURRENT", 2, "H", 0, 3]]
    pid = [[3, 25, 820, 1, 0, 1], [3, 25, 821, 1, 0, 3], [5, 3, 820, 0, 0, 9, "Too hot"], [5, 8, 820, 0, 0, 10]]
    ocf = [["VOLTAGE", 3, 3, "U", "I"], ["ON", 1, 2, "C", "A"], ["CURRENT", 1, 2, "U", "I"]]
    two_packets(site, "limits = { current = { hard = [-1, 9.5] } }", ocf=ocf, ocp=ocp, pid=pid)
    database = database_of(load(site.path).profile)
    voltage, on, current = (database.named(name).limits for name in ("VOLTAGE", "ON", "CURRENT"))
    assert voltage.rows == (Limit(False, 5, 25, calibrated=False), Limit(True, 0, 50, calibrated=False))
    assert (voltage.samples, on.rows) == (3, (Limit(False, allowed=frozenset("AB")),))
    assert current.rows == (Limit(True, -1, 9.5), Limit(False, 1, 2, calibrated=False))
    events = [[(one.number, one.severity, one.text) for one in layout.events] for layout in database.layouts]
    assert events == [[], [], [(0, 3, "Too hot")], []]
    assert "Limits not used: VOLTAGE: a check of type D" in site.dds("check").out


def test_a_state_with_no_label_has_a_note(site):
    two_packets(site, "", [pcf("MODE", category="S", curve="M")], plf=[["MODE", 3, 18, 0]], txp=[["M", 2, 2, "TWO"]])
    assert notes(site, "MODE") == ["some values of MODE are empty, since no state has their raw value"]


@pytest.mark.parametrize(
    ("tables", "fault"),
    [
        ({"txf": [["MODES"]], "txp": [["MODES", 0, 0, "A"], ["MODE5", 1, 1, "B"]]}, "txf has no calibration MODE5"),
        (
            {"caf": [["C", "", "R", "R"]], "cap": [["C", 0, 0], ["C", 700, 1], ["C", "1.500", 2], ["C", 4095, 3]]},
            "cap.dat, line 3, column 2 (XVALS): 1.500 stands among whole numbers",
        ),
    ],
)
def test_a_likely_slip_in_a_calibration_fails_the_check(site, tables, fault):
    two_packets(site, "", **tables)
    assert fault in site.dds("check", status=2).err


def test_a_fraction_among_whole_numbers_that_fits_only_as_one_is_no_slip(site):
    two_packets(site, "", caf=[["C", "", "R", "U"]], cap=[["C", 0, 0], ["C", 1, "1.125"], ["C", 2, 5]])
    assert "1.125" not in site.dds("check").out


def test_a_text_ends_at_its_nul_and_a_fine_time_keeps_its_digits(site):
    write_mib(site, pcf=[pcf("TEXT", 8, 6), pcf("WHEN", 9, 18), pcf("FINE", 9, 18)])
    site.ingest(packets(b"ok\0old" + bytes.fromhex("40000000ffffff 40000000000011")))
    site.file("mib/plf.dat", "TEXT\t1\t18\t0\nWHEN\t1\t24\t0\nFINE\t1\t31\t0\n")
    (row,) = exported(site, "TEXT", "WHEN", "FINE", "--raw")
    assert (row["TEXT"], row["WHEN"], row["FINE"]) == (
        "ok",
        "2037-01-09T13:37:04.999999Z",
        "2037-01-09T13:37:04.000001Z",
    )
    assert row["WHEN_raw"] == "1073741824.999999940395355224609375"
