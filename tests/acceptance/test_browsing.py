"""Exploring the archive in a real browser: the timelines and the packet list."""

import re

import httpx
import pytest
from playwright.sync_api import expect

from dds_server.service.exploring.packetlist import packet_list
from tests.acceptance.test_answers import with_limits
from tests.acceptance.test_parameters import with_database
from tests.acceptance.test_real_databases import expected, stix_packet
from tests.support import wire
from tests.support.browser import PHONE, look, sign_in
from tests.support.databases import packets, pcf, write_mib
from tests.support.machine import sample
from tests.support.site import PASSWORD, account
from tests.support.wire import DAY_START, iso, series

YEAR = 365 * 86400


def remark(page, source):
    return page.locator(".row", has=page.get_by_label(f"Timeline of {source}", exact=True)).locator(".remark")


def test_the_view_follows_the_wheel_the_url_and_the_archive(site, page):
    sent = series(820, 1000)
    site.ingest([*sent[:500], *sent[600:], *series(821, 100, step=10)])
    server = site.serve()
    sign_in(page, f"{server.url}/archive")
    expect(remark(page, 820)).to_have_text("900 in view · 90% complete")
    timeline = page.get_by_label("Timeline of 820")
    box = timeline.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.55, box["y"] + 10)
    expect(page.locator("#tip")).to_contain_text(
        re.compile(r"2014-11-12 00:09:\d\d to .*0 here, about \d+ missing", re.S)
    )
    page.mouse.wheel(0, -400)
    expect(page).to_have_url(re.compile(r"since=2014-11-12T00:04:\d\dZ&before=2014-11-12T00:1\d"))
    zoomed = remark(page, 820)
    expect(zoomed).to_contain_text("80.")
    page.reload()
    expect(zoomed).to_contain_text("80.")
    page.go_back()
    expect(zoomed).to_contain_text("90% complete")
    page.goto(f"{server.url}/archive?since={iso(DAY_START + 550)}&before={iso(DAY_START + 650)}")
    expect(zoomed).to_have_text("50 in view · about 50% complete")
    site.ingest([*sent[550:600], *series(822, 5, DAY_START + 600)], name="late")
    expect(zoomed).to_have_text("100 in view · 100% complete")
    expect(remark(page, 822)).to_contain_text("5 in view")
    page.goto(f"{server.url}/archive")
    expect(remark(page, 821)).to_contain_text("100 in view")
    site.ingest(series(821, 50, DAY_START + 1000, step=10, first=100), name="live")
    expect(remark(page, 821)).to_contain_text("150 in view")
    page.goto(f"{server.url}/archive?since={iso(DAY_START - 4 * YEAR)}&before={iso(DAY_START + 2 * YEAR)}")
    expect(page.locator("#axis span")).to_have_text([str(year) for year in range(2011, 2017)])


def test_two_hundred_apids_are_grouped_found_and_chosen_together(site, page):
    clock = '[packets]\ntime = { code = "cuc", epoch = 2003-01-01T00:00:00 }'
    site.profile(f'extends = "pus-a"\n{clock}\n[apids]\n150 = "Star tracker"')
    site.ingest([one for apid in range(100, 300) for one in series(apid, 20)])
    sign_in(page, f"{site.serve().url}/archive")
    expect(page.locator(".lane:visible .timeline")).to_have_count(7)
    expect(page.locator(".head .remark").nth(1)).to_have_text("640 in view · 100% complete")
    look(page, "many")
    page.get_by_label("Find rows").fill("star")
    expect(page.locator(".row:visible")).to_have_text([re.compile("APID 150")])
    page.get_by_label("Find rows").fill("")
    page.get_by_role("button", name="APIDs 96 to 127").click()
    page.set_viewport_size({"width": PHONE, "height": 900})
    first, last = (page.get_by_label(f"Timeline of {apid}").bounding_box() for apid in (100, 102))
    page.mouse.move(first["x"] + first["width"] * 0.3, first["y"] + 10)
    page.mouse.down()
    page.mouse.move(last["x"] + last["width"] * 0.6, last["y"] + 10, steps=3)
    page.mouse.up()
    assert page.get_by_label("Timeline of 100").bounding_box() == first
    page.get_by_label("Choose APID 101").uncheck()
    page.get_by_label("Choose APID 103").check()
    since = page.get_by_label("From (UTC)").input_value()
    look(page, "chosen")
    page.reload()
    expect(page.get_by_label("Source", exact=True)).to_have_value("100,102-103")
    expect(page.get_by_label("From (UTC)")).to_have_value(since)
    page.get_by_role("button", name="List packets").click()
    expect(page.get_by_role("region", name="Packets").locator("tbody tr")).to_have_count(21)


def test_the_packet_list_pages_shows_one_in_full_and_obeys_grants_and_quota(site, receiver, page):
    write_mib(site, pcf=[pcf("LEVEL", unit="V", curve="M")], plf=[["LEVEL", 1, 18, 0]], mcf=[["M", "", 0, 0.5]])
    sent = [wire.packet(820, n, DAY_START + n, data=bytes([n, 0xAB]), synchronised=n != 51) for n in range(120)]
    site.ingest([*sent, *series(821, 3)])
    site.configure(accounts={"BOB": account(receiver.target, sources=["820"], daily_quota=3000)})
    server = site.serve()
    sign_in(page, f"{server.url}/archive/packets?source=820", "BOB")
    page.get_by_role("link", name="Next").click()
    expect(page.get_by_label("Pages")).to_contain_text("51 to 100 of 120")
    cells = page.locator("tbody tr").first.locator("td")
    expect(cells).to_have_text(["2014-11-12T00:00:50Z", "820", "50", re.compile("3,25"), "1", "0", "good", "20"])
    expect(page.locator("tbody tr").nth(1)).to_contain_text("inaccurate")
    page.get_by_role("link", name="2014-11-12T00:00:53Z").click()
    expect(page.get_by_label("Octets")).to_contain_text("16  00 01 35 ab")
    expect(page.get_by_label("Values").locator("td")).to_have_text(["LEVEL", "26.5 V", "53", ""])
    look(page, "packets")
    assert httpx.get(f"{server.url}/api/v1/quota", auth=("BOB", PASSWORD)).json()["used"] == 3 * 50 * 18 + 20
    assert page.reload().status == 429
    assert page.goto(f"{server.url}/archive/packets?source=820&source=821").status == 403


def marks_in(site, count, name):
    """The marks of a name's samples, in the first so many packets of APID 820."""
    lists = (packet_list(site.service, "ALICE", "820", (None, None), 1, number + 1) for number in range(count))
    lines = (line for found in lists for line in found["shown"]["decoded"]["parameters"])
    return [line.get("limit") for line in lines if line["name"] == name]


def reported(site):
    """The level of each sample that the limit report has."""
    return [span["level"] for span in site.dds("limits", "--json").json for _ in range(span["samples"])]


def test_a_sample_is_marked_outside_once_enough_in_a_row_are(site):
    with_limits(site, in_a_row=3)
    site.ingest(packets([40], [40], [20], [40], [41], [60], [43], [30], step=1000))
    early = ["unconfirmed"] * 2
    assert marks_in(site, 8, "DET_TEMP") == [*early, "inside", *early, "hard-high", "soft-high", "inside"]
    assert reported(site) == ["hard-high", "soft-high"]


def test_the_latest_value_has_the_mark_of_its_packet(site):
    limits = {"ocf": [["RUN", 2, 1, "U", "I"], ["STEPPED", 1, 2, "U", "I"]]}
    limits["ocp"] = [["RUN", 1, "S", 10, 30], ["STEPPED", 1, "S", 10, 30], ["STEPPED", 2, "D", 0, 1]]
    write_mib(site, pcf=[pcf("RUN"), pcf("STEPPED")], plf=[["RUN", 1, 18, 0], ["STEPPED", 1, 18, 0]], **limits)
    site.ingest(packets([20], [40], [40]))
    marks = {"RUN": ["inside", "unconfirmed", "soft-high"], "STEPPED": ["unknown", "soft-high", "soft-high"]}
    with httpx.Client(base_url=f"{site.serve().url}/api/v1", auth=("ALICE", PASSWORD)) as web:
        for name, wanted in marks.items():
            asked = [{"name": name, "before": iso(DAY_START + second)} for second in range(3)]
            latest = [web.get("/parameters/latest", params=one).json()[0]["limit"] for one in asked]
            assert latest == marks_in(site, 3, name) == wanted


@pytest.mark.parametrize("period", [0, 100])
def test_the_samples_of_one_packet_count_towards_a_run(site, period):
    limits = {"ocf": [["A", 3, 1, "U", "I"]], "ocp": [["A", 1, "S", 10, 30]]}
    write_mib(site, pcf=[pcf("A")], plf=[["A", 1, 18, 0, 3, 8, 0, period]], **limits)
    site.ingest(packets([20, 20, 40], [40, 40, 40]))
    assert marks_in(site, 2, "A") == ["inside", "inside", "unconfirmed", "unconfirmed", "soft-high", "soft-high"]
    assert reported(site) == ["soft-high"] * 2


def test_twin_packets_of_which_one_counts_are_not_marked_inside(site):
    with_limits(site, in_a_row=2)
    site.ingest(packets([40], [40], step=0))
    assert marks_in(site, 2, "DET_TEMP") == ["unknown", "unknown"]


def test_a_condition_from_another_packet_decides_a_mark_or_leaves_it_unknown(site):
    fields = [pcf("A"), pcf("MODE"), pcf("STEPPED"), pcf("INVALID", valid="A")]
    places = [["A", 1, 18, 0], ["MODE", 3, 18, 0], ["STEPPED", 1, 18, 0], ["INVALID", 1, 18, 0]]
    checked = [[name, 1, 1, "U", "I"] for name in ("A", "STEPPED", "INVALID")]
    pairs = [["A", 1, "S", 10, 30, "MODE", 1], ["INVALID", 1, "S", 10, 30]]
    pairs += [["STEPPED", 1, "S", 0, 99], ["STEPPED", 2, "D", 0, 1]]
    write_mib(site, pcf=fields, plf=places, ocf=checked, ocp=pairs)
    modes = packets([1], [0], apid=821, start=DAY_START + 5, step=20)
    site.ingest(packets([20], [20], [40], [40], step=10) + modes)
    assert marks_in(site, 4, "A") == ["unknown", "inside", "soft-high", None]
    assert marks_in(site, 1, "STEPPED") == ["unknown"]
    assert marks_in(site, 1, "INVALID") == [None]
    assert reported(site) == ["soft-high"]


@pytest.mark.parametrize("file", ["3_25_1.hex", "3_25_2.hex"])
def test_the_marks_of_stixs_packets_are_its_limit_checks(site, file):
    with_database(site, "solar-orbiter", f"mib = '{sample('solar-orbiter/mib')}'")
    packet = stix_packet(file, 0)
    site.ingest([packet])
    shown = packet_list(site.service, "ALICE", str(int.from_bytes(packet[:2]) & 2047), (None, None), 1, 1)["shown"]
    marks = {line["name"]: line.get("limit") for line in shown["decoded"]["parameters"]}
    readings = {
        one["name"]: one["own_reading"] for one in expected("solar-orbiter/expected/limits.csv") if file in one["file"]
    }
    words = {"in": "inside", "in (soft limit unknown)": "unknown"}
    assert readings
    for name, text in readings.items():
        assert marks[name] == (words.get(text) or text.partition(" (")[0].replace(" ", "-")), name


@pytest.mark.slow
def test_the_packet_view_names_each_limit_state(site, page):
    names = ["CALM", "EARLY", "FREE", "HOT"]
    checked = [["CALM", 1, 1, "U", "I"], ["EARLY", 2, 1, "U", "I"], ["HOT", 1, 1, "U", "I"]]
    pairs = [["CALM", 1, "S", 10, 30], ["EARLY", 1, "S", 10, 30], ["HOT", 1, "H", 10, 30]]
    places = [[name, 1, 18 + place, 0] for place, name in enumerate(names)]
    fields = [pcf(name, description="A temperature of the detector", unit="degC") for name in names]
    write_mib(site, pcf=fields, plf=places, ocf=checked, ocp=pairs)
    site.ingest(packets([20, 5, 0, 60]))
    sign_in(page, f"{site.serve().url}/archive/packets?source=820&show=1")
    early = "unconfirmed soft-low by itself, and 2 samples in a row must be outside"
    expect(page.locator("td[data-label=Limit]")).to_have_text(["inside", early, "", "hard-high"])
    expect(page.locator("#limits")).to_have_text("Limits: 1 hard-high, 1 inside, 1 unconfirmed")
    look(page, "packet-limits")
