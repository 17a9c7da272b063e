"""Answers that could pass for good though they are not, and reports from schedules."""

import io
import json
import struct
import warnings

import httpx
import numpy as np
import pyarrow.parquet
import pytest

from dds_server.client import Client
from dds_server.client.values import read_values
from dds_server.service.schedules import progress
from tests.acceptance.test_answers import at, spans, with_limits
from tests.integration.parameters.test_xtce_meanings import math_type, overlaid, ranges
from tests.integration.service.test_schedules import DAY, HOUR, later
from tests.support import wire
from tests.support.databases import (
    column,
    comparison,
    container,
    entry,
    integer_type,
    nested,
    packets,
    pcf,
    rows,
    space_system,
    write_mib,
    write_xtce,
)
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START


def scheduled(site, source, data_type, window, **keywords):
    site.file("daily.xml", wire.request_xml(source, "report", data_type=data_type, sfdu=False, **keywords))
    keys = {"account": "ALICE", "request": "daily.xml", "start": "2002-01-01T00:00:00Z", "every": "24h"}
    site.configure(schedules={"daily": keys | {"window": window}})
    site.clock.now = (DAY_START + HOUR) * 10**6
    progress.register(site.service)


def delivered(receiver):
    return [rows(receiver.wait(name)) for name in receiver.names()]


def event(second, number=1, data=b"", subtype=1, apid=820):
    return wire.packet(apid, second, DAY_START + second, 5, subtype, p1=number, data=data)


@pytest.mark.parametrize("window", [["-24h", "0s"], "since-last", "new"])
def test_a_schedule_delivers_the_limit_report(site, receiver, window):
    with_limits(site)
    scheduled(site, "*", "OOL", window)
    site.ingest(packets([20], [40], [20]))
    later(site, DAY)
    assert [spans(report) for report in delivered(receiver)] == [[(1, 1, 1, "soft-high", 40)]]


@pytest.mark.parametrize("window", [["-24h", "0s"], "since-last", "new"])
def test_a_schedule_delivers_events(site, receiver, window):
    scheduled(site, "*", "EVT", window, Severity=2)
    site.ingest([event(0), event(1, subtype=3)])
    later(site, DAY)
    assert [column(report, "severity") for report in delivered(receiver)] == [["3"]]


def test_a_run_outside_the_limits_goes_on_from_one_ingest_to_the_next(site, receiver):
    with_limits(site, in_a_row=3)
    scheduled(site, "*", "OOL", "new")
    site.ingest(packets([20], [40], [41]))
    later(site, DAY)
    site.ingest(packets([42], [20], start=DAY_START + 3))
    later(site, DAY)
    assert [spans(report) for report in delivered(receiver)] == [[(3, 3, 1, "soft-high", 42)]]


def test_latest_values_are_pushed_only_after_new_packets(site, receiver):
    with_limits(site)
    scheduled(site, "DET_TEMP", "LAT", "new")
    site.ingest(packets([20]))
    later(site, DAY)
    site.ingest(packets([1], apid=821))
    later(site, DAY)
    assert [column(report, "value") for report in delivered(receiver)] == [["20"]]


def test_each_period_has_its_own_run_length_and_unit(site):
    with_limits(site)
    for path in (site.folder / "mib").iterdir():
        site.file(f"later/{path.name}", path.read_text().replace("degC", "K"))
    site.file("later/ocf.dat", "DET_TEMP\t3\t2\tU\tI\n")
    period = f"[[parameters.periods]]\nsince = {at(5)}\nmib = 'later'"
    site.profile(f'extends = "rosetta"\n[parameters]\nmib = "mib"\n{period}')
    site.ingest(packets([40], [20], [20], [31], [32], [33], [20], [40], [20]))
    found = site.dds("limits", "--json").json
    assert spans(found) == [(0, 0, 1, "soft-high", 40), (3, 5, 3, "soft-high", 33)]
    assert column(found, "unit") == ["degC", "K"]
    latest = [site.dds("parameters", "latest", "DET_TEMP", "--before", at(time), "--json").json for time in (0, 7)]
    assert [one["limit"] for (one,) in latest] == ["soft-high", "unconfirmed"]


def test_the_report_names_what_it_could_not_judge(site):
    names = ["SEEN", "ABSENT", "FREE", "STEPPED"]
    write_mib(
        site,
        pcf=map(pcf, names),
        plf=[[name, 2 if name == "ABSENT" else 1, 18, 0] for name in names],
        ocf=[[name, 1, 1, "U", "I"] for name in names],
        ocp=[
            *([name, 1, "S", 0, 50] for name in ("SEEN", "ABSENT", "STEPPED")),
            ["FREE", 1, "S", 0, 5, "SEEN", 1],
            ["STEPPED", 2, "D", 0, 1],
        ],
    )
    site.ingest(packets([20], [30]))
    report = site.dds("limits", "--json")
    assert report.json == []
    assert "no valid sample to judge of ABSENT\n" in report.err
    assert "no limit applies to any sample of FREE\n" in report.err
    assert "some limits of STEPPED are not checked" in report.err
    assert "some limits of STEPPED are not checked" in site.dds("parameters", "latest", "STEPPED").err


def test_many_notes_do_not_hide_that_samples_are_unknown(site):
    names = [f"MODE{number}" for number in range(30)]
    write_mib(
        site,
        pcf=[pcf(name, category="S", curve="T") for name in names],
        txf=[["T", "", "U", 1]],
        txp=[["T", 0, 0, "OFF"]],
        plf=[[name, 1, 18, 0] for name in names],
        ocf=[[name, 1, 1, "C", "A"] for name in names],
        ocp=[[name, 1, "H", "OFF"] for name in names],
    )
    site.ingest(packets([7]))
    assert "it is not known whether 30 samples are inside" in site.dds("limits").err


def test_a_short_float_at_its_limit_is_inside(site):
    limits = "[parameters.limits]\nX = { soft = [-0.1, 0.1] }"
    write_mib(site, limits, pcf=[pcf("X", 5, 1)], plf=[["X", 1, 18, 0]])
    beyond = np.nextafter(np.float32(0.1), np.float32(1))
    site.ingest(packets(*(struct.pack(">f", value) for value in (0.1, -0.1, beyond))))
    assert spans(site.dds("limits", "--json").json) == [(2, 2, 1, "soft-high", 0)]


def test_a_short_float_at_an_exclusive_limit_is_outside(site):
    alarm = nested("DefaultAlarm", ranges(Warning='maxExclusive="10"'))
    overlaid(site, [nested("FloatParameterType", f"<FloatDataEncoding/>{alarm}", 'name="X_T"')], struct.pack(">f", 10))
    assert spans(site.dds("limits", "--json").json) == [(0, 0, 1, "soft-high", 10)]


def test_a_state_is_inside_where_its_context_has_no_hard_limit(site):
    def alarm(level):
        return nested("EnumerationAlarmList/EnumerationAlarm", more=f'enumerationLabel="HOT" alarmLevel="{level}"')

    states = nested("EnumerationList", '<Enumeration value="0" label="OK"/><Enumeration value="1" label="HOT"/>')
    context = alarm("warning") + nested("ContextMatch", comparison("SID", 1))
    alarms = nested("DefaultAlarm", alarm("critical")) + nested("ContextAlarmList/ContextAlarm", context)
    overlaid(site, [integer_type("X", tag="EnumeratedParameterType", after=states + alarms)], [0])
    assert column(site.dds("parameters", "latest", "X", "--json").json, "limit") == ["inside"]


def event_mib(site, pid, **tables):
    write_mib(site, pic=[[5, 1, 16, 16, -1, 0]], pid=pid, **tables)


def test_an_event_never_gives_a_raw_number_as_a_calibrated_one(site):
    event_mib(
        site,
        [[5, 1, 820, 1, 0, 1, "Too hot"]],
        pcf=[pcf("TEMP", curve="C", inter="F"), pcf("MODE", category="S", curve="T")],
        caf=[["C", "", "R", "U", "D", "", 2, "F"]],
        cap=[["C", 0, 0], ["C", 100, 1000]],
        txf=[["T", "", "U", 1]],
        txp=[["T", 10, 10, "ON"]],
        plf=[["TEMP", 1, 18, 0], ["MODE", 1, 18, 0]],
    )
    site.ingest([event(0, data=b"\x0a"), event(1, data=b"\xc8")])
    found = site.dds("events", "--json")
    assert column(found.json, "values") == [{"TEMP": 100, "MODE": "ON"}, {"TEMP": None, "MODE": 200}]
    assert "some values of TEMP are empty" in found.err
    assert site.dds("events", "--search", "none", "--json").json == []


def test_events_that_share_a_layout_have_its_values_and_their_own_texts(site):
    pid = [[5, 1, 820, 1, 0, 1, "Heater on"], [5, 1, 820, 2, 0, 1, "Heater off"]]
    event_mib(site, pid, pcf=[pcf("HEATER")], plf=[["HEATER", 1, 18, 0]])
    site.ingest([event(0, 2, b"\x07"), event(1, 1, b"\x08")])
    found = [(one["number"], one["text"], one["values"]) for one in site.dds("events", "--json").json]
    assert found == [(2, "Heater off", {"HEATER": 7}), (1, "Heater on", {"HEATER": 8})]
    assert column(site.dds("events", "--search", "off", "--json").json, "number") == [2]


def test_one_event_of_two_apids_has_each_ones_text(site):
    event_mib(site, [[5, 1, 820, 1, 0, 1, "Main unit on"], [5, 1, 821, 1, 0, 1, "Spare unit on"]], pcf=[], plf=[])
    site.ingest([wire.packet(apid, 0, DAY_START + apid, 5, 1, p1=1) for apid in (820, 821)])
    assert column(site.dds("events", "--json").json, "text") == ["Main unit on", "Spare unit on"]


def test_a_table_of_fields_describes_an_event(site):
    site.file("alarm.csv", "name,data_type,bit_length,bit_offset\nLEVEL,uint,8,144\n")
    table = '{ file = "alarm.csv", apid = 820, type = 5, subtype = 1 }'
    site.profile(f'extends = "rosetta"\n[parameters]\ntables = [{table}]')
    site.ingest([event(0, data=b"\x07")])
    assert column(site.dds("events", "--json").json, "values") == [{"LEVEL": 7}]


def test_the_list_of_events_names_the_apids_that_it_cannot_read(site):
    site.profile('extends = "rosetta"\n[packets.by_apid.821]\nservice = false')
    site.ingest([event(0), event(1, apid=821)])
    found = site.dds("events", "--json")
    assert column(found.json, "apid") == [820]
    assert "APID 821 is left out" in found.err


def test_long_events_are_all_listed_in_order(site):
    site.ingest([event(second, second, bytes(3000)) for second in range(100)])
    assert column(site.dds("events", "--json").json, "time") == [at(second) for second in range(100)]


def test_an_event_shows_nothing_of_packets_that_are_not_granted(site):
    other = container("Other", [entry("SECRET")], criteria=comparison("APID", 821))
    types = [integer_type("SECRET"), math_type("SUM", "x SECRET +")]
    write_xtce(site, space_system(types, [container("Report", [entry("SUM")]), other]))
    site.ingest([*packets([77], apid=821), event(1, data=b"\x00")])
    assert site.dds("events", "820", "--json").json[0]["values"]["SUM"] == 77
    site.dds("account", "set", "ALICE", "--sources", "820")
    with Client(site.serve().url, "ALICE", PASSWORD) as client, pytest.warns(UserWarning, match="SUM is left out"):
        assert "SUM" not in client.events()[0]["values"]


def test_parquet_notes_name_the_gaps(site):
    with_limits(site)
    sent = packets([20], [21], [22], [23])
    site.ingest(sent[:1] + sent[2:])
    site.dds("parameters", "export", "DET_TEMP", "--out", site.folder / "out.parquet")
    (note,) = json.loads(pyarrow.parquet.read_metadata(site.folder / "out.parquet").metadata[b"notes"])
    assert note.startswith("gap in")


@pytest.mark.parametrize("words", ["RAW", "RAW PARQUET"])
def test_a_table_format_is_refused_for_a_report(site, words):
    with_limits(site)
    site.ingest(packets([40]))
    xml = wire.request_xml("*", data_type="OOL").decode()
    site.drop(xml.replace("</formatInfo>", f"<missionFormat>{words}</missionFormat></formatInfo>"))
    (ticket,) = site.work()
    assert "raw is for the data type PAR" in ticket.refusal.detail


@pytest.mark.slow
def test_binary_columns_give_the_arrays_that_csv_gives(site):
    kinds = {"U": (3, 16), "I": (4, 16), "N": (4, 14), "F": (5, 2), "S": (5, 1), "TEXT": (8, 8), "OCTETS": (7, 3)}
    kinds |= {"WHEN": (9, 17), "WIDE": (9, 18)}
    fields = [pcf(name, *kind) for name, kind in kinds.items()]
    fields += [pcf(f"{name}_IF", *kind, valid="ON") for name, kind in kinds.items()]
    fields += [pcf("ON"), pcf("time"), pcf("NEVER", valid="ON", valpar=9)]
    write_mib(site, pcf=fields, plf=[[name, 1, 18 if name == "ON" else 19, 0] for name, *_ in fields])
    texts = [b"", b"=1+1", b"'quoted", b" a, b ", b'"\n\t', b"\xff" * 8, b"\x80", b"\x7f\xf0", b"\x16\x50abcdef"]
    contents = [bytes([number % 2]) + text.ljust(8, b"\0") for text in texts for number in range(2)]
    site.ingest(packets(*contents * 1000))
    url = site.serve().url
    names = ",".join(name for name, *_ in fields)
    for before in (at(4), None):
        query = {"name": names, "raw": "true", "notes": "false"} | ({"before": before} if before else {})
        reply = httpx.get(f"{url}/api/v1/parameters/values", params=query, auth=("ALICE", PASSWORD), timeout=60)
        theirs = read_values(io.BytesIO(reply.content), reply.headers["x-dds-types"])
        with Client(url, "ALICE", PASSWORD) as client, warnings.catch_warnings(action="ignore"):
            ours = client.parameters(names, before=before, raw=True)
        assert list(ours) == list(theirs)
        for title, values in ours.items():
            assert values.dtype == theirs[title].dtype, title
            assert list(map(type, values[:20])) == list(map(type, theirs[title][:20])), title
            np.testing.assert_array_equal(values, theirs[title], title)
