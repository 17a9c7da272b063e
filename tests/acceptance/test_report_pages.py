"""The pages of events and of latest values, in a browser."""

import time

import pytest
from playwright.sync_api import expect

from dds_server.client import Client, build_request
from tests.acceptance.test_answers import with_limits
from tests.support import wire
from tests.support.browser import MARKUP, look, sign_in
from tests.support.databases import packets, pcf, write_mib
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START


def test_the_live_page_follows_a_value_and_shows_when_it_is_stale(site, page):
    with_limits(site)
    site.ingest(packets([20]))
    server = site.serve()
    sign_in(page, f"{server.url}/live?name=DET_*&stale=3600")
    temperature, volts = (page.locator("tr", has_text=name) for name in ("DET_TEMP", "DET_VOLT"))
    expect(temperature).to_contain_text("20 degC")
    expect(temperature).to_contain_text(" d, stale")
    expect(volts).to_contain_text("no sample")
    site.ingest(packets([60], start=int(time.time())), name="now.bin")
    expect(temperature).to_contain_text("hard-high")
    expect(temperature).not_to_contain_text("stale")
    look(page, "live")
    assert site.requests() == []
    expect(temperature.get_by_role("link")).to_have_attribute("href", "/parameters?name=DET_TEMP&last=300&stale=3600")
    page.get_by_role("link", name="Plot the last 5 min").click()
    plots = page.locator(".panel")
    expect(plots).to_contain_text(["from 60 degC to 60 degC", "Waiting for its first packet"])
    page.get_by_role("button", name="Show all").click()
    expect(plots.first).to_contain_text("from 20 degC to 60 degC")
    look(page, "limits")
    page.go_back()
    page.go_back()
    expect(temperature).to_contain_text("hard-high")
    server.kill()
    expect(page.get_by_role("alert")).to_have_text("the server did not answer")


@pytest.mark.quick
def test_the_page_of_events_searches_and_goes_on_where_it_stopped(site, page):
    kinds = [[5, 1, 820, 1, 0, 1, "All is well"], [5, 4, 820, 2, 0, 2, f"Too hot {MARKUP}"]]
    places = [[5, subtype, 16, 16, -1, 0] for subtype in (1, 4)]
    write_mib(site, pcf=[pcf("DET_TEMP")], plf=[["DET_TEMP", 2, 18, 0]], pid=kinds, pic=places)
    usual = wire.series(820, 1000, kind=5, subtype=1)
    site.ingest([*usual, wire.packet(820, 1000, DAY_START + 1000, 5, 4, p1=2, data=b"\x3c")])
    sign_in(page, f"{site.serve().url}/events")
    expect(page.locator("tbody")).not_to_contain_text("Too hot")
    page.get_by_role("link", name="Go on from").click()
    expect(page.locator("tbody tr").last).to_contain_text(f"Too hot {MARKUP}")
    page.get_by_label("Words").fill("hot")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody")).to_contain_text("DET_TEMP: 60")
    look(page, "events")


def test_repeating_a_request_keeps_the_options_of_its_table(site, page):
    with_limits(site)
    site.ingest(packets([20]))
    url = site.serve().url
    with Client(url, "ALICE", PASSWORD) as client:
        client.fetch(build_request("DET_TEMP.PAR", every="1h", parquet=True)).close()
    sign_in(page, f"{url}/requests/1")
    page.get_by_role("link", name="Repeat").click()
    expect(page.get_by_label("Statistics for each")).to_have_value("PT3600S")
    expect(page.locator("[name=parquet]")).to_have_value("true")
    look(page, "table-options")
