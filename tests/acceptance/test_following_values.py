"""Values as they come, and questions that a dashboard asks again and again."""

import csv
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import islice
from time import time_ns

import httpx
import pytest

from dds_server.client import Client, RequestError
from dds_server.model.refusal import Refusal
from dds_server.model.request import Form
from dds_server.service.queue.quota import use_today
from dds_server.service.requests import direct
from dds_server.web.submitting import as_submission, shaped
from tests.acceptance.test_answers import TEMPERATURES, at, with_limits, with_readings
from tests.acceptance.test_live import TCP, connect
from tests.support.databases import (
    comparison,
    container,
    entry,
    integer_type,
    packets,
    pcf,
    space_system,
    write_mib,
    write_xtce,
)
from tests.support.journal import Traffic
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START


@pytest.fixture
def bench(site):
    with_readings(site)


def temperature(value, second):
    return packets([value], start=DAY_START + second)[0]


def volts(value, second):
    return packets([value], apid=821, start=DAY_START + second)[0]


def test_the_client_gets_the_archives_values_and_then_each_new_one(site, bench):
    site.configure(links={"bench": TCP})
    server = site.serve()
    with Client(server.url, "ALICE", PASSWORD) as client, connect(server.ports["bench"]) as link:
        with closing(client.follow_parameters("DET_*", at(5))) as flow:
            assert [row["DET_TEMP"] for row in islice(flow, 2)] == TEMPERATURES[5:]
            link.sendall(temperature(42, 100))
            time = datetime.fromtimestamp(DAY_START + 100, UTC)
            assert next(flow) == {"time": time, "DET_TEMP": 42, "DET_VOLT": None}
            link.sendall(temperature(42, 100) + temperature(1, 2) + volts(7, 101))
            assert next(flow)["DET_VOLT"] == 7
            site.ingest([temperature(43, 50)])
            assert next(flow)["DET_TEMP"] == 43
        (request,) = site.settled(1)
        assert (request["state"], request["count"], request["size"]) == ("delivered", 5, client.quota()["used"])


def test_followed_csv_is_the_table_itself(site, bench):
    url, query = f"{site.serve().url}/api/v1/parameters/values", {"name": "DET_*", "fill": "true", "raw": "true"}
    whole = httpx.get(url, params=query, auth=("ALICE", PASSWORD)).text.splitlines()
    with httpx.stream("GET", url, params=query | {"follow": "true"}, auth=("ALICE", PASSWORD)) as reply:
        lines = reply.iter_lines()
        assert reply.headers["content-type"].startswith("text/csv")
        assert list(islice(lines, len(whole))) == whole
        site.ingest([temperature(42, 100)])
        assert next(csv.reader(lines))[1:] == ["42", "42", "2", "2"]


def with_product(site):
    tables = {"pcf": [pcf("T"), pcf("V")], "plf": [["T", 1, 18, 0], ["V", 3, 18, 0]]}
    write_mib(site, '[parameters.derived]\nP = { formula = "T * V" }', **tables)


@pytest.mark.slow
def test_changes_and_derived_values_go_on_across_packets(site):
    with_product(site)
    site.configure(links={"bench": TCP})
    site.ingest([volts(2, 0), temperature(10, 1)])
    server = site.serve()
    with Client(server.url, "ALICE", PASSWORD) as client, connect(server.ports["bench"]) as link:
        flow = client.follow_parameters("P", at(1), changes=True)
        assert next(flow)["P"] == 20
        link.sendall(temperature(10, 2) + volts(3, 3))
        assert next(flow)["P"] == 30
        link.sendall(temperature(11, 4))
        assert next(flow)["P"] == 33


def test_a_follower_is_warned_of_what_comes_later(site):
    with_product(site)
    site.ingest([volts(2, 0), temperature(10, 1)])
    with Client(site.serve().url, "ALICE", PASSWORD) as client, closing(client.follow_parameters("P", at(1))) as flow:
        assert next(flow)["P"] == 20
        site.ingest([temperature(11, 200_000)])
        with pytest.warns(UserWarning, match="V, which had not come for a day"):
            assert next(flow)["P"] is None
        assert "V, which had not come for a day" in client.status(1)["notes"][1]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda site: site.alice(sources=["821"]), "granted"),
        (lambda site: site.alice(daily_quota=200), "of the account's 200 are left"),
        (lambda site: with_limits(site, in_a_row=2), "the parameter database has changed"),
    ],
)
def test_following_values_ends_with_the_reason(site, bench, change, reason):
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        flow = client.follow_parameters("DET_*", at(6))
        assert next(flow)["DET_TEMP"] == TEMPERATURES[6]
        change(site)
        site.ingest(packets(*([n] for n in range(100)), start=DAY_START + 100))
        with pytest.raises(RequestError, match=reason):
            next(flow)


@pytest.mark.parametrize("option", [{"every": "1h"}, {"before": at(9)}, {"format": "parquet"}, {"sample_rate": 2}])
def test_what_needs_an_end_cannot_be_followed(site, bench, option):
    query = {"name": "DET_TEMP", "follow": "true"} | option
    reply = httpx.get(f"{site.serve().url}/api/v1/parameters/values", params=query, auth=("ALICE", PASSWORD))
    assert reply.status_code == 422
    assert "follow" in reply.json()["error"]["detail"]


@pytest.mark.slow
def test_polling_has_one_entry_that_covers_all_and_is_charged_for_all(site, bench):
    server = site.serve()
    with httpx.Client(base_url=f"{server.url}/api/v1", auth=("ALICE", PASSWORD)) as web:

        def poll(second, name="DET_TEMP", **more):
            query = {"name": name, "since": at(second), "before": at(second + 2)} | more
            return web.get("/parameters/values", params=query)

        sizes = [len(poll(second, empty="ok").content) for second in range(10)]
        latest = [len(web.get("/parameters/latest?name=DET_TEMP").content) for _ in range(5)]
        assert [poll(0, "NO_SUCH", empty="ok").status_code for _ in range(5)] == [422] * 5
        plain = [len(poll(second).content) for second in range(2)]
        log = site.settled(5)
        assert [(one["polls"], one["size"]) for one in log] == [
            (10, sum(sizes)),
            (5, sum(latest)),
            (5, None),
            *((None, size) for size in plain),
        ]
        assert (log[0]["since"], log[0]["before"]) == (at(0), at(11))
        assert web.get("/quota").json()["used"] == sum(sizes + latest + plain)
    assert len(server.log.splitlines()) < 20


def a_poll(site, name="DET_TEMP"):
    asked = as_submission(site.service, {"data_type": "PAR", "source": name, "sfdu": False})
    return direct.stream(site.service, "ALICE", shaped(asked, Form.CSV, empty_ok=True), bare=False)


def test_polling_starts_a_new_entry_after_a_pause_and_at_midnight(site, bench):
    def poll_after(seconds):
        site.clock.advance(seconds)
        list(a_poll(site))

    to_midnight = 86400 - site.clock() // 10**6 % 86400
    for seconds in (0, 900, 901, 1, to_midnight - 1803, 1, 1):
        poll_after(seconds)
    assert [one["polls"] for one in site.requests()] == [2, 2, None, 2]


def test_a_slow_poll_from_before_midnight_takes_no_charge_off_the_new_day(site, bench):
    site.clock.advance(86399 - site.clock() // 10**6 % 86400)
    slow = a_poll(site)
    next(slow)
    site.clock.advance(2)
    started, *_ = a_poll(site)
    list(slow)
    with site.service.database.read() as connection:
        assert use_today(connection, site.clock()) == {"ALICE": started.size}


def had_the_last_ingest(site):
    number = max(one["arrival"] for one in site.dds("ingests", "list", "--json").json)
    (report,) = site.undo(number, "--dry-run")["ingests"]
    return [request for sent in report["sent"] for request in sent["requests"]]


@pytest.mark.slow
@pytest.mark.both_engines
def test_undoing_names_a_follower_however_it_ends(site, bench):
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        flow = client.follow_parameters("DET_TEMP", at(100))
        site.ingest([temperature(42, 100)])
        assert next(flow)["DET_TEMP"] == 42
        assert had_the_last_ingest(site) == [1]
        site.ingest([temperature(43, 101)])
        assert next(flow)["DET_TEMP"] == 43
        site.alice(sources=["821"])
        with pytest.raises(RequestError):
            next(flow)
        assert had_the_last_ingest(site) == [1]
        site.ingest([temperature(44, 102)])
        assert had_the_last_ingest(site) == []


def test_undoing_names_a_stream_that_was_cut_and_none_that_was_refused(site, bench):
    site.ingest([temperature(42, 100)])
    with closing(a_poll(site)) as chunks:
        assert b",42" in list(islice(chunks, 2))[1]
    site.alice(daily_quota=1)
    site.forget_service()
    with pytest.raises(Refusal):
        list(a_poll(site))
    assert [one["state"] for one in site.requests()] == ["cancelled", "error"]
    assert had_the_last_ingest(site) == [1]


@pytest.mark.slow
def test_undoing_a_fold_names_who_had_its_packets_before_it(site, bench):
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        client.latest("DET_TEMP")
    site.servers[0].stop()
    site.clock.now = time_ns() // 1000
    link = Traffic(site, received=site.clock())
    link.send([temperature(42, 100)]).writer.sync()
    site.clock.advance(1)
    assert b",42" in b"".join(list(a_poll(site))[1:])
    site.clock.advance(1)
    link.end().fold()
    assert had_the_last_ingest(site) == [2]


@pytest.mark.slow
def test_followers_of_a_large_table_share_the_quota(site):
    write_mib(site, pcf=[pcf("T")], plf=[["T", 1, 18, 0, 200, 8, 0, 1]])
    site.ingest(packets(*[bytes(200)] * 5000))
    site.alice(daily_quota=10_000_000)
    url = f"{site.serve().url}/api/v1/parameters/values?name=T&follow=true"

    def octets_taken(number):
        taken = 0
        with suppress(httpx.HTTPError), httpx.stream("GET", url, auth=("ALICE", PASSWORD), timeout=60) as reply:
            for chunk in reply.iter_bytes():
                taken += len(chunk)
        return taken

    with ThreadPoolExecutor(4) as pool:
        assert 0 < sum(pool.map(octets_taken, range(4))) <= 10_000_000


def test_following_a_pattern_ends_with_the_grant_of_an_input(site):
    operands = '<ThisParameterOperand/><ParameterInstanceRefOperand parameterRef="V"/><Operator>+</Operator>'
    plus_v = f"<DefaultCalibrator><MathOperationCalibrator>{operands}</MathOperationCalibrator></DefaultCalibrator>"
    types = [integer_type("X1", inside=plus_v, tag="FloatParameterType"), integer_type("X2"), integer_type("V")]
    other = container("B", [entry("V")], criteria=comparison("APID", 821))
    write_xtce(site, space_system(types, [container("A", [entry("X1"), entry("X2")]), other]))
    site.ingest([volts(7, 100), *packets([1, 1], start=DAY_START + 101)])
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        flow = client.follow_parameters("X*", at(101))
        assert next(flow)["X1"] == 8
        site.alice(sources=["820"])
        site.ingest([volts(50, 102), *packets([1, 1], start=DAY_START + 103)])
        with pytest.raises(RequestError, match="no longer granted APID 821"):
            next(flow)
