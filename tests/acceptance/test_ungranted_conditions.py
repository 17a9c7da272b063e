"""Validity and limit conditions whose source is in an APID that the account is not granted."""

import json
from contextlib import closing

import httpx
import pytest
from playwright.sync_api import expect

from dds_server.client import Client, RequestError
from dds_server.service.exploring import browsing
from dds_server.service.exploring.packetlist import packet_list
from tests.support.browser import sign_in
from tests.support.databases import column, packets, pcf, rows, write_mib
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

NOTE = "some values or limits depend on MODE, and it is not read from APID 821, which the account is not granted"


def with_conditions(site, *more_places, profile=""):
    """GATED is valid, and CHECKED has its limit, while MODE is 1. They are in APID 820, and MODE in APID 821."""
    write_mib(
        site,
        profile,
        pcf=[pcf("MODE"), pcf("GATED", valid="MODE"), pcf("CHECKED")],
        plf=[["MODE", 3, 18, 0], ["GATED", 1, 18, 0], ["CHECKED", 1, 18, 0], *more_places],
        ocf=[["CHECKED", 1, 1, "U", "I"]],
        ocp=[["CHECKED", 1, "S", 10, 30, "MODE", 1]],
    )
    site.ingest(packets([40], start=DAY_START + 10))


def send_mode(site):
    site.ingest(packets([1], apid=821, start=DAY_START + 5), name="mode")


def api(site):
    return httpx.Client(base_url=f"{site.serve().url}/api/v1", auth=("ALICE", PASSWORD))


def answers(site, web):
    """What each kind of answer says of the two parameters, and the notes of each."""
    table = web.get("/parameters/values", params={"name": "GATED"})
    latest = web.get("/parameters/latest", params={"name": "GATED,CHECKED"})
    report = web.get("/limits")
    shown = packet_list(site.service, "ALICE", "820", (None, None), 1, 1)["shown"]["decoded"]
    plot = json.loads(browsing.plot(site.service, "ALICE", "GATED", DAY_START * 10**6, (DAY_START + 20) * 10**6, 10))
    found = {
        "table": column(rows(table.text), "GATED"),
        "latest": [(one["value"], one["limit"]) for one in latest.json()],
        "report": column(report.json(), "level"),
        "packet": {line["name"]: (line["value"], line.get("limit")) for line in shown["parameters"]},
        "plot": plot["max"],
    }
    headers = [reply.headers.get("X-DDS-Notes", "") for reply in (table, latest, report)]
    return found, [*headers, shown.get("notes"), plot["notes"]]


def test_a_source_that_is_not_granted_is_like_one_that_is_absent(site):
    with_conditions(site)
    with api(site) as web:
        absent, _ = answers(site, web)
        send_mode(site)
        granted, notes = answers(site, web)
        assert not any(NOTE in own for own in notes if own)
        site.alice(sources=["820"])
        withheld, notes = answers(site, web)
    assert granted["table"] == ["40"]
    assert granted["latest"] == [(40, None), (40, "soft-high")]
    assert withheld["table"] == [""]
    assert withheld["latest"] == [(None, None), (40, "unknown")]
    assert withheld == absent
    assert all(NOTE in own for own in notes)


def test_a_source_in_two_apids_is_read_from_the_granted_one(site):
    with_conditions(site, ["MODE", 2, 18, 0])
    site.ingest(packets([1], sid=2) + packets([0], apid=821, start=DAY_START + 5), name="modes")
    with api(site) as web:
        assert column(rows(web.get("/parameters/values?name=GATED").text), "GATED") == [""]
        site.alice(sources=["820"])
        reply = web.get("/parameters/values?name=GATED")
    assert column(rows(reply.text), "GATED") == ["40"]
    assert NOTE in reply.headers["X-DDS-Notes"]


def test_a_constant_does_not_stand_in_for_packets_that_are_only_withheld(site):
    with_conditions(site, profile="constants = { MODE = 1 }")
    site.alice(sources=["820"])
    with api(site) as web:
        assert answers(site, web)[0]["latest"] == [(40, None), (40, "soft-high")]
        site.ingest(packets([0], apid=821, start=DAY_START + 5), name="mode")
        withheld, _ = answers(site, web)
        site.alice(sources=["820", "821"])
        granted, _ = answers(site, web)
    assert granted["latest"] == [(None, None), (40, None)]
    assert withheld["latest"] == [(None, None), (40, "unknown")]
    assert withheld["table"] == granted["table"] == [""]


def test_what_a_condition_shaped_is_refused_once_its_grant_is_withdrawn(site):
    with_conditions(site)
    send_mode(site)
    asked = [("PAR", "GATED"), ("LAT", "CHECKED"), ("OOL", "CHECKED"), ("PAR", "CHECKED")]
    with api(site) as web:
        for data_type, source in asked:
            web.post("/requests", json={"data_type": data_type, "source": source}).raise_for_status()
        answered = site.settled(len(asked))
        site.alice(sources=["820"])
        assert [web.get(f"/requests/{one['id']}/response").status_code for one in answered] == [403, 403, 403, 200]


def test_a_followed_table_keeps_to_the_grants(site):
    with_conditions(site)
    send_mode(site)
    with Client(site.serve().url, "ALICE", PASSWORD) as client:
        flow = client.follow_parameters("GATED", iso(DAY_START))
        assert next(flow)["GATED"] == 40
        site.alice(sources=["820"])
        site.ingest(packets([41], start=DAY_START + 11), name="later")
        with pytest.raises(RequestError, match="no longer granted APID 821"):
            next(flow)
        with closing(client.follow_parameters("GATED", iso(DAY_START))) as flow, pytest.warns(UserWarning, match=NOTE):
            assert next(flow)["GATED"] is None


@pytest.mark.slow
def test_the_packet_view_shows_the_note(site, page):
    with_conditions(site)
    site.alice(sources=["820"])
    sign_in(page, f"{site.serve().url}/archive/packets?source=820&show=1")
    expect(page.get_by_text(NOTE)).to_be_visible()
