"""Exploring the archive in a real browser: the timelines and the packet list."""

import re

import httpx
from playwright.sync_api import expect

from tests.support import wire
from tests.support.browser import PHONE, look, sign_in
from tests.support.databases import pcf, write_mib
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
