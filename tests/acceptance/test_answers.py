"""Statistics, latest values, limit reports and events, by each way of asking."""

import io
import json
import random
import struct

import duckdb
import httpx
import numpy as np
import pandas as pd
import polars
import pyarrow.parquet
import pytest

from dds_server.client import Client, RequestError, build_request, request_xml
from dds_server.dialects.form import write_plain_form
from tests.acceptance.test_parameters import with_database
from tests.acceptance.test_real_databases import expected, stix_packet
from tests.support import wire
from tests.support.databases import column, exported, packets, pcf, rows, write_mib
from tests.support.machine import sample
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

TEMPERATURES = [20, 31, 35, 20, 60, 9, 20]


def at(second):
    return iso(DAY_START + second).removesuffix("Z") + "Z"


def seconds(times):
    return [int(pd.Timestamp(time).timestamp()) - DAY_START for time in times]


def with_limits(site, in_a_row=1):
    """DET_TEMP is soft outside 10 to 30, and hard outside 5 to 50. DET_VOLT is in the other APID."""
    write_mib(
        site,
        pcf=[pcf("DET_TEMP", unit="degC"), pcf("DET_VOLT")],
        plf=[["DET_TEMP", 1, 18, 0], ["DET_VOLT", 3, 18, 0]],
        ocf=[["DET_TEMP", in_a_row, 2, "U", "I"]],
        ocp=[["DET_TEMP", 1, "S", 10, 30], ["DET_TEMP", 2, "H", 5, 50]],
    )


def with_readings(site):
    with_limits(site)
    site.ingest(packets(*([value] for value in TEMPERATURES)) + packets([1], [1], [2], apid=821, start=DAY_START + 2))


@pytest.fixture
def bench(site):
    with_readings(site)


def spans(found):
    return [
        (*seconds([one["first"], one["last"]]), int(one["samples"]), one["level"], int(one["worst"])) for one in found
    ]


@pytest.mark.parametrize("seed", range(3))
def test_statistics_equal_those_of_pandas(site, seed):
    chance = random.Random(seed)
    fields = [pcf("ON"), pcf("X", 5, 2, valid="ON"), pcf("N", 4, 14)]
    write_mib(site, pcf=fields, plf=[["ON", 1, 18, 0], ["X", 1, 19, 0], ["N", 1, 27, 0]])
    times = np.cumsum([chance.choice([1, 1, 1, 2, 500]) for _ in range(3000)]) + DAY_START
    sent = [(chance.random() < 0.7, chance.gauss(0, 1e3), chance.randrange(-(2**31), 2**31)) for _ in times]
    site.ingest(
        [
            wire.packet(820, number, int(time), p1=1, data=struct.pack(">?di", *values))
            for number, (time, values) in enumerate(zip(times, sent, strict=True))
        ]
    )
    frame = pd.DataFrame({"X": [x if on else np.nan for on, x, _ in sent], "N": [n for *_, n in sent]})
    every = chance.choice([2, 70, 3600])
    figures = ["count", "min", "max", "mean", "first", "last"]
    theirs = frame.groupby(times // every * every).agg(figures)
    site.dds("parameters", "export", "X", "N", "--every", f"{every}s", "--out", site.folder / "out.csv")
    ours = pd.read_csv(site.folder / "out.csv", dtype=str).set_index("time").astype(float).reset_index()
    assert list(ours) == ["time", *(f"{name}_{figure}" for name in "XN" for figure in figures)]
    assert seconds(ours["time"]) == list(theirs.index - DAY_START)
    for name, figure in theirs:
        np.testing.assert_allclose(ours[f"{name}_{figure}"], theirs[name, figure], rtol=1e-9 * (figure == "mean"))


def test_patterns_filling_and_changes(site, bench):
    assert list(exported(site, "det_*")[0]) == ["time", "DET_TEMP", "DET_VOLT"]
    assert column(exported(site, "DET_VOLT", "--changes"), "DET_VOLT") == ["1", "2"]
    filled = exported(site, "DET_*", "--fill")
    assert (filled[0]["DET_VOLT"], filled[-1]["DET_VOLT"]) == ("", "2")
    assert all(column(filled, "DET_TEMP"))
    assert "NOTHING*" in site.dds("parameters", "export", "NOTHING*", "--out", "-", status=2).err


@pytest.mark.parametrize("every", ["0s", "-1h", "P1M", "soon", "P99999999D", "-PT1H"])
def test_a_bad_interval_is_refused(site, bench, every):
    assert "--every" in site.dds("parameters", "export", "DET_TEMP", f"--every={every}", "--out", "-", status=2).err


def test_a_window_may_be_counted_from_now(site, bench):
    assert len(exported(site, "DET_TEMP", "--since", "-P50Y", "--before", "-PT1H")) == len(TEMPERATURES)
    site.dds("export", "820", "--since", "-P50Y", "--out", site.folder / "out")


def test_three_readers_take_our_parquet(site, bench):
    path = site.folder / "out.parquet"
    site.dds("parameters", "export", "DET_*", "--out", path)
    table = exported(site, "DET_*")
    volts = [int(cell) if cell else None for cell in column(table, "DET_VOLT")]
    assert None in volts
    assert polars.read_parquet(path)["DET_VOLT"].to_list() == volts
    assert duckdb.execute("select DET_VOLT from read_parquet(?)", [str(path)]).fetchall() == [(one,) for one in volts]
    assert pd.read_parquet(path)["time"].tolist() == [pd.Timestamp(time) for time in column(table, "time")]
    metadata = pyarrow.parquet.read_metadata(path).metadata
    assert json.loads(metadata[b"units"]) == {"DET_TEMP": "degC"}
    assert b"TEST_7" in metadata[b"database"]


def test_the_limit_report(site, bench):
    found = site.dds("limits", "--json").json
    assert spans(found) == [(1, 2, 2, "soft-high", 35), (4, 4, 1, "hard-high", 60), (5, 5, 1, "soft-low", 9)]
    assert "hard-high" in site.dds("limits").out
    assert "no valid sample" in site.dds("limits", "--since", at(100)).err


def test_the_profile_can_set_limits(site):
    limits = "[parameters.limits]\nDET_TEMP = { soft = [-10, 30], hard = [-20, 50] }"
    write_mib(site, limits, pcf=[pcf("DET_TEMP")], plf=[["DET_TEMP", 1, 18, 0]])
    site.ingest(packets([30], [50], [51]))
    assert spans(site.dds("limits", "--json").json) == [(1, 1, 1, "soft-high", 50), (2, 2, 1, "hard-high", 51)]


def test_samples_before_the_window_count_towards_a_run(site):
    with_limits(site, in_a_row=3)
    site.ingest(packets([40], [40], [20], [40], [41], [42], [43], step=1000))
    whole = [(5000, 6000, 2, "soft-high", 43)]
    assert spans(site.dds("limits", "--json").json) == whole
    assert spans(site.dds("limits", "--since", at(4500), "--json").json) == whole
    states = [
        site.dds("parameters", "latest", "DET_TEMP", "--before", at(time), "--json").json for time in (4000, 5000)
    ]
    assert [one["limit"] for (one,) in states] == ["unconfirmed", "soft-high"]


def test_the_latest_value_is_at_or_before_the_time(site, bench):
    temperature, volts = site.dds("parameters", "latest", "DET_*", "--before", at(1), "--json").json
    assert (temperature["value"], temperature["unit"], temperature["limit"]) == (31, "degC", "soft-high")
    assert (volts["time"], volts["value"]) == (None, None)
    assert column(site.dds("parameters", "latest", "DET_*", "--json").json, "value") == [20, 2]


def test_a_queued_request_for_the_latest_value_includes_its_time_as_the_route_does(site, bench):
    request = build_request("DET_TEMP", data_type="LAT", before=at(1), sfdu=False)
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        assert column(client.latest("DET_TEMP", at(1)), "value") == [31]
        assert pd.read_csv(io.BytesIO(client.fetch(request).read()))["value"].tolist() == [31]


@pytest.mark.parametrize(("operator", "field"), [("<=", "before"), ("<", "filter")])
def test_a_form_for_latest_values_shows_only_an_inclusive_end_as_before(operator, field):
    request = build_request("DET_TEMP", data_type="LAT", filter=["time", operator, at(1)])
    shown = write_plain_form(request)
    assert [name for name in ("before", "filter") if shown.get(name)] == [field]
    assert build_request(**shown) == request


def test_the_client_gets_what_the_commands_give(site, bench):
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        assert client.limits() == site.dds("limits", "--json").json
        assert (
            client.latest("DET_*", at(1)) == site.dds("parameters", "latest", "DET_*", "--before", at(1), "--json").json
        )
        frame = client.parameters("DET_TEMP", every="1d").to_pandas()
        assert frame.iloc[0].tolist() == [7, 9, 60, np.mean(TEMPERATURES), 20, 20]
        assert frame.attrs["units"]["DET_TEMP_max"] == "degC"
        assert client.parameters(["DET_TEMP"] * 4000)["DET_TEMP"].tolist() == TEMPERATURES


def test_a_dashboard_can_have_an_empty_table_and_parquet(site, bench):
    url = site.serve().url

    def get(**query):
        return httpx.get(
            f"{url}/api/v1/parameters/values", params={"name": "DET_TEMP"} | query, auth=("ALICE", PASSWORD)
        )

    assert not get(since=at(100)).is_success
    assert get(since=at(100), empty="ok").text == "time,DET_TEMP\n"
    assert pd.read_parquet(io.BytesIO(get(format="parquet").content))["DET_TEMP"].tolist() == TEMPERATURES


def test_hapi_writes_nan_as_its_fill(site):
    write_mib(site, pcf=[pcf("X", 5, 1)], plf=[["X", 1, 18, 0]])
    site.ingest(packets("7fc00000", "3fc00000"))
    site.configure(web={"hapi_account": "ALICE"})
    table = httpx.get(f"{site.serve().url}/hapi/data?dataset=1&start=2014&stop=2015").text
    assert [line.split(",")[1] for line in table.splitlines()] == ["NaN", "1.5"]


def test_reports_and_statistics_come_through_the_drop_box(site, bench, receiver):
    server = site.serve()
    server.send(wire.request_xml("*", data_type="OOL"))
    assert spans(rows(wire.Sfdu(receiver.wait("out.dat")).data)) == spans(site.dds("limits", "--json").json)
    wanted = build_request("DET_TEMP.PAR", every="4s", parquet=True, raw=True, filename="table", target="home")
    xml = request_xml(wanted, "ALICE", "request-secret")
    assert b"<Interval>PT4S</Interval>" in xml
    server.send(xml)
    table = pd.read_parquet(io.BytesIO(wire.Sfdu(receiver.wait("table")).data))
    assert table["DET_TEMP_max"].tolist() == table["DET_TEMP_raw_max"].tolist() == [35, 60]


def test_answers_keep_to_the_grants(site, bench):
    site.dds("account", "set", "ALICE", "--sources", "821")
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        assert column(client.latest("DET_*"), "name") == ["DET_VOLT"]
        assert list(client.parameters("*")) == ["time", "DET_VOLT"]
        for ask in (client.latest, client.limits, client.parameters):
            with pytest.raises(RequestError) as refused:
                ask("DET_TEMP")
            assert refused.value.number == 4
        with pytest.raises(RequestError) as refused:
            client.events(820)
        assert refused.value.number == 4


def test_stixs_events(site):
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib')}'")
    values = expected("solar-orbiter/expected/events.csv")
    files = list(dict.fromkeys(column(values, "file")))
    site.ingest([stix_packet(file, second) for second, file in enumerate([*files, "3_25_1.hex"])])
    found = dict(zip(files, site.dds("events", "--json").json, strict=True))
    for value in values:
        event = found[value["file"]]
        assert (str(event["severity"]), str(event["number"])) == (value["subtype"], value["event_id"])
        assert event["text"] == value["description"]
        assert str(event["values"][value["name"]]) == value["engineering"]
    assert column(site.dds("events", "--severity", 3, "--json").json, "severity") == [3, 4]
    assert column(site.dds("events", "--search", "lut FAILED", "--json").json, "number") == [21548]


def test_events_with_no_database(site, receiver):
    kinds = [(5, 1), (3, 25), (5, 4), (5, 8)]
    site.ingest([wire.packet(820, n, DAY_START + n, *kind, p1=n) for n, kind in enumerate(kinds)])
    found = site.dds("events", "--json").json
    assert column(found, "severity") == [1, 4]
    server = site.serve()
    server.send(wire.request_xml("820", data_type="EVT"))
    assert column(rows(wire.Sfdu(receiver.wait("out.dat")).data), "severity") == ["1", "4"]
    with Client(server.url, "ALICE", PASSWORD) as client:
        assert client.events() == found


@pytest.mark.parametrize("file", ["stix.pkts", "expected/near-limits.pkts", "3_25_1.hex", "3_25_2.hex"])
def test_stixs_limit_checks(site, file):
    """A state is unknown, and not inside, where it is not known whether a soft limit applies."""
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib')}'")
    is_hex = file.endswith(".hex")
    real = [stix_packet(file, 0)] if is_hex else wire.split(sample(f"solar-orbiter/{file}").read_bytes())
    checks = [one for one in expected("solar-orbiter/expected/limits.csv") if file.endswith(one["file"])]
    assert checks
    start = struct.unpack(">I", stix_packet("3_25_1.hex", 0)[10:14])[0]
    site.ingest([one[:10] + struct.pack(">IH", start + second, 0) + one[16:] for second, one in enumerate(real)])
    for second in dict.fromkeys(column(checks, "packet")):
        own = [one for one in checks if one["packet"] == second]
        found = site.dds("parameters", "latest", *column(own, "name"), "--before", at(int(second)), "--json").json
        words = {"in": "inside", "in (soft limit unknown)": "unknown"}
        states = [words.get(text) or text.partition(" (")[0].replace(" ", "-") for text in column(own, "own_reading")]
        assert [(str(one["raw"]), one["limit"]) for one in found] == list(zip(column(own, "raw"), states, strict=True))
