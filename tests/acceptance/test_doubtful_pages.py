"""Cases in which a page could mislead, hide data, or give away what is not granted or paid for."""

import json
import math
import struct
import time

import pytest
from playwright.sync_api import expect

from dds_server.formats.times import parse_time
from dds_server.service.exploring import browsing, sliding
from dds_server.service.exploring.packetlist import packet_list
from dds_server.service.queue.quota import allowance
from tests.acceptance.test_answers import with_limits
from tests.support import wire
from tests.support.browser import MARKUP, look, sign_in
from tests.support.databases import packets, pcf, write_mib
from tests.support.wire import DAY_START, iso


def test_the_packet_view_withholds_a_value_that_is_worked_out_from_an_apid_without_a_grant(site):
    def values():
        shown = packet_list(site.service, "ALICE", "820", (None, None), 1, 1)["shown"]
        return shown["decoded"]["parameters"]

    site.file("a.csv", "name,data_type,bit_length,bit_offset,formula\nX,uint,8,144,x * B\nPLAIN,uint,8,152,\n")
    site.file("b.csv", "name,data_type,bit_length,bit_offset\nB,uint,8,144\n")
    tables = 'tables = [{ file = "a.csv", apid = 820 }, { file = "b.csv", apid = 821 }]'
    site.profile(f'extends = "rosetta"\n[parameters]\n{tables}\nlimits = {{ X = {{ hard = [0, 100] }} }}')
    site.ingest(packets([77], apid=821) + packets([2, 5], start=DAY_START + 1))
    assert [(line["value"], line["limit"]) for line in values()] == [(154, "hard-high"), (5, None)]
    site.alice(sources=["820"])
    site.forget_service()
    withheld, plain = values()
    assert (withheld["value"], withheld["raw"], withheld["limit"], plain["value"]) == (None, 2, "unknown", 5)
    assert "B, an input of X, is in APID 821" in withheld["remark"]


@pytest.mark.slow
def test_the_packet_view_says_that_samples_which_it_does_not_list_are_not_checked(site, page):
    limits = {"ocf": [["A", 1, 1, "U", "I"]], "ocp": [["A", 1, "H", 10, 30]]}
    write_mib(site, pcf=[pcf("A"), pcf("FREE")], plf=[[name, 1, 18, 0, 20, 8] for name in ("A", "FREE")], **limits)
    site.ingest(packets([20] * 19 + [99]))
    sign_in(page, f"{site.serve().url}/archive/packets?source=820&show=1")
    expect(page.locator("#limits")).to_contain_text("16 inside")
    expect(page.locator("#unchecked")).to_contain_text("4 more samples have limits", timeout=1000)


def plotted(site, name="A"):
    return json.loads(browsing.plot(site.service, "ALICE", name, DAY_START * 10**6, (DAY_START + 10) * 10**6, 10))


def test_a_plot_tells_infinite_samples_from_invalid_ones(site):
    write_mib(site, "limits = { A = { hard = [0, 30] } }", pcf=[pcf("A", 5, 2)], plf=[["A", 1, 18, 0]])
    site.ingest(packets(*(struct.pack(">d", one) for one in (20, math.inf, math.nan, -math.inf, 21))))
    assert [span["level"] for span in site.dds("limits", "--json").json] == ["hard-high", "hard-low"]
    found = plotted(site)
    assert (found["max"], found["invalid"]) == ([20, 21], 3)
    assert found["notes"] == ["2 samples are infinite, and so are not drawn but counted as invalid"]


@pytest.mark.parametrize(("first", "is_rounded"), [(2**53 - 2, False), (2**63, True), (-(2**62), True)])
def test_a_plot_says_if_it_rounds_whole_numbers(site, first, is_rounded):
    write_mib(site, pcf=[pcf("A", 4 if first < 0 else 3, 16)], plf=[["A", 1, 18, 0]])
    site.ingest(packets(*((first + step).to_bytes(8, signed=first < 0) for step in range(2))))
    found = plotted(site)
    assert (len(set(found["max"])) == 1) == is_rounded
    assert any("are rounded" in note for note in found["notes"]) == is_rounded


@pytest.mark.parametrize(("terms", "low", "high"), [([0, 600, -1], 10, 1000), ([0, 0, 1], -100, 200)])
def test_a_raw_limit_beyond_its_field_does_not_shade_what_is_inside(site, terms, low, high):
    """Each calibration rises from 0 to 255, and turns before it reaches the limit."""
    limits = {"ocf": [["A", 1, 1, "U", "I"]], "ocp": [["A", 1, "S", low, high]]}
    write_mib(site, pcf=[pcf("A", curve="C")], plf=[["A", 1, 18, 0]], mcf=[["C", "", *terms]], **limits)
    site.ingest(packets([20]))
    assert site.dds("limits", "--json").json == []
    found = plotted(site)
    assert found["bands"] == []
    assert any("limits can be drawn" in note for note in found["notes"])


@pytest.mark.slow
def test_asking_for_the_same_span_again_shows_late_packets_and_undone_ingests(site, page):
    with_limits(site)
    site.ingest(packets([20], [21], step=100))
    sign_in(page, f"{site.serve().url}/parameters?name=DET_TEMP")
    readout = page.locator(".readout")
    expect(readout).to_have_text("2 samples, from 20 degC to 21 degC.")
    site.ingest(packets([60], start=DAY_START + 50), name="late.bin")
    page.get_by_role("button", name="Show all").click()
    expect(readout).to_have_text("3 samples, from 20 degC to 60 degC.")
    site.undo(2)
    page.get_by_role("button", name="Show span").click()
    expect(readout).to_have_text("2 samples, from 20 degC to 21 degC.")


@pytest.mark.slow
def test_the_live_page_drops_a_name_that_it_no_longer_gets_and_says_so(site, page):
    with_limits(site)
    site.ingest(packets([20]) + packets([7], apid=821))
    sign_in(page, f"{site.serve().url}/live?name=DET_*&stale=1000000000")
    names = page.locator("#values a")
    expect(names).to_have_text(["DET_TEMP", "DET_VOLT"])
    site.alice(sources=["821"])
    expect(names).to_have_text(["DET_VOLT"])
    expect(page.locator("#gone")).to_contain_text("DET_TEMP")
    site.alice(sources=["*"])
    expect(names).to_have_text(["DET_TEMP", "DET_VOLT"])
    expect(page.locator("#gone")).to_be_hidden()
    expect(page.locator("#values .stale")).to_have_count(0)
    site.alice(sources=["822"])
    expect(page.get_by_role("alert")).to_contain_text("granted nothing")
    expect(page.locator("#values .stale")).to_have_count(2)


@pytest.mark.slow
def test_the_list_of_events_gets_past_a_time_that_has_more_than_fit(site, page):
    stuck = [wire.packet(820, count, DAY_START, 5, 1) for count in range(1200)]
    site.ingest([*stuck, wire.packet(820, 1200, DAY_START + 1, 5, 4)])
    sign_in(page, f"{site.serve().url}/events")
    expect(page.locator("p.fault")).to_contain_text("More events may have this same time")
    page.get_by_role("link", name="Go on").click()
    expect(page.locator("tbody .state")).to_have_text(["high"])


def test_a_sliding_plot_is_charged_for_the_texts_that_it_sends(site):
    def used():
        with site.service.database.read() as connection:
            return allowance(connection, site.service.config(), "ALICE", site.clock()).used

    write_mib(site, pcf=[pcf("TEXT", 8, 200)], plf=[["TEXT", 1, 18, 0]])
    texts = [letter * 200 for letter in "abcdefghij"]
    site.ingest(packets(*(text.encode() for text in texts)))
    sent = json.dumps(sliding.plot(site.service, "ALICE", "TEXT", DAY_START * 10**6, (DAY_START + 60) * 10**6, 60, []))
    assert all(text in sent for text in texts)
    assert 2000 < used() < len(sent)


@pytest.mark.slow
def test_the_page_of_plots_names_what_it_cannot_use_of_its_address(site, page):
    names = [f"P{number}" for number in range(14)]
    write_mib(site, pcf=[pcf(name) for name in names], plf=[[name, 1, 18, 0] for name in names])
    site.ingest(packets([20]))
    url = f"{site.serve().url}/parameters?"
    sign_in(page, url + "&".join(f"name={name}" for name in names))
    expect(page.locator(".readout")).to_contain_text(["1 samples"] * 12)
    expect(page.get_by_role("alert")).to_contain_text("P12, P13")
    page.goto(f"{url}name=P0&since=2014-11-31&before=2014-12-02")
    expect(page.locator(".readout")).to_contain_text("1 samples")
    expect(page.get_by_role("alert")).to_contain_text("The span in the address")


def test_the_whole_span_has_the_samples_that_are_earlier_or_later_than_their_packets(site):
    write_mib(site, pcf=[pcf("A")], plf=[["A", 1, 18, 0, 3, 8, -20_000, 20_000]])
    site.ingest(packets([99, 1, 2], [3, 4, 0], step=60))
    span = browsing.first_span(site.service, "ALICE", "A", whole=True)
    found = json.loads(
        browsing.plot(site.service, "ALICE", "A", parse_time(span["since"]), parse_time(span["before"]), 99)
    )
    assert found["max"] == [99, 1, 2, 3, 4, 0]


@pytest.mark.slow
def test_states_whose_labels_are_cut_are_named_in_full(site, page):
    names = ["CALIBRATION_A", "CALIBRATION_B", MARKUP]
    states = {"txf": [["T", "", "U", 3]], "txp": [["T", raw, raw, name] for raw, name in enumerate(names)]}
    write_mib(site, pcf=[pcf("MODE", category="S", curve="T", description=MARKUP)], plf=[["MODE", 1, 18, 0]], **states)
    site.ingest(packets([0], [1], [2]))
    sign_in(page, f"{site.serve().url}/parameters?name=MODE")
    expect(page.locator(".panel")).to_contain_text(f"From the top: {MARKUP} · CALIBRATION_A · CALIBRATION_B")
    look(page, "long-states")


def test_a_plot_names_no_unit_if_its_samples_have_two(site):
    write_mib(site, pcf=[pcf("A", unit="V")], plf=[["A", 1, 18, 0]])
    (site.folder / "mib").rename(site.folder / "older")
    write_mib(site, pcf=[pcf("A", unit="mV")], plf=[["A", 1, 18, 0]])
    period = f'[[parameters.periods]]\nsince = {iso(DAY_START + 1)}\nmib = "mib"'
    site.profile(f'extends = "rosetta"\n[parameters]\nmib = "older"\n{period}')
    site.ingest(packets([1], [2]))
    found = plotted(site)
    assert found["unit"] == ""
    assert any("mV" in note for note in found["notes"])


@pytest.mark.slow
def test_a_packet_dated_far_ahead_does_not_hide_the_present_value_on_the_live_page(site, page):
    now = int(time.time())
    with_limits(site)
    site.ingest(packets([20], start=now + 400 * 86400) + packets([21], start=now - 5) + packets([7], apid=821))
    sign_in(page, f"{site.serve().url}/live?name=DET_*")
    temperature, volts = (page.locator("tr", has_text=name) for name in ("DET_TEMP", "DET_VOLT"))
    expect(temperature).to_contain_text("399 d ahead, stale")
    site.ingest(packets([70], start=now - 1), name="now.bin")
    expect(temperature).to_contain_text(f"Up to the present: 70 degC, hard-high, at {iso(now - 1)}")
    expect(volts).not_to_contain_text("Up to the present")
    look(page, "live-ahead")
