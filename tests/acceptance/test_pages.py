"""The pages in a real browser."""

import re
import subprocess

import httpx
import pytest
from playwright.sync_api import expect

from tests.support import wire
from tests.support.browser import MARKUP, downloaded, drag, look, sign_in
from tests.support.machine import sample
from tests.support.site import DDS, PASSWORD, account
from tests.support.wire import DAY_START, bodies, request_xml, series

PACKETS = series(820, 1000)


def test_a_span_of_hera_picked_on_the_timeline_is_what_ftp_delivers(site, receiver, page):
    site.configure(server={"mission": str(sample("hera/mission.toml"))})
    site.dds("ingest", sample("hera/hera.pkts"))
    server = site.serve()
    sign_in(page, f"{server.url}/archive")
    timeline = page.get_by_label("Timeline of 260")
    expect(timeline.locator(".gap[d^=M]").nth(1)).to_be_attached()  # its gaps have more than one shade
    drag(page, timeline, 0.8, 0.9)
    since, before = (page.get_by_label(label).input_value() for label in ("From (UTC)", "Before (UTC)"))
    assert "2024-10-07T16:00" < since < before < "2024-10-07T16:40"
    look(page, "archive")
    axis = page.locator("#axis").inner_text()
    page.get_by_role("button", name="Zoom to span").click()
    expect(page.locator("#axis")).not_to_have_text(axis, use_inner_text=True)
    page.get_by_role("button", name="Request this span").click()
    page.get_by_label("Format").select_option("dds")
    look(page, "form")
    estimate = page.locator("#estimate").inner_text()
    page.get_by_role("button", name="Submit request").click()
    data = downloaded(page, "link", "Download")
    look(page, "request")
    server.send(request_xml(260, filter=wire.between(since, before), sfdu=False))
    assert data == receiver.wait("out.dat")
    assert re.sub(r"\D", "", estimate.partition("packets")[0]) == str(len(bodies(data)))


@pytest.mark.quick
def test_the_keyboard_alone_gets_from_sign_in_to_a_download(site, page):
    site.ingest(PACKETS)
    page.goto(site.serve().url)
    look(page, "login")

    def tab_to(locator):
        locator.wait_for()
        for _ in range(40):
            if locator.evaluate("control => control === document.activeElement"):
                return
            page.keyboard.press("Tab")
        pytest.fail(f"{locator} cannot be reached")

    for text, key in (("alice", "Tab"), (PASSWORD, "Enter")):
        page.keyboard.type(text)
        page.keyboard.press(key)
    tab_to(page.get_by_role("link", name="Archive", exact=True))
    page.keyboard.press("Enter")
    page.wait_for_url("**/archive")
    tab_to(page.get_by_label("Timeline of 820"))
    for key in ["ArrowRight"] * 4 + ["Shift+ArrowRight"] * 4 + ["+", "Enter"]:
        page.keyboard.press(key)
    tab_to(page.get_by_role("button", name="Submit request"))
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("link", name="Download"))
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    packets = bodies(wire.Sfdu(download.value.path().read_bytes()).data)
    assert 95 < len(packets) < 110
    assert packets == PACKETS[PACKETS.index(packets[0]) :][: len(packets)]


def test_the_form_keeps_input_explains_and_matches_its_request_file(site, receiver, page):
    site.ingest(PACKETS)
    server = site.serve()
    sign_in(page, f"{server.url}/requests/new")
    page.get_by_label("Source").fill("820")
    page.get_by_label("From (UTC)").fill("2020-01-01")
    expect(page.locator("#estimate")).to_contain_text("The nearest data before is at 2014-11-12 00:16:39")
    page.get_by_label("From (UTC)").fill("03/04/2014")
    page.get_by_text("More options").click()
    page.get_by_label("Comment").fill(MARKUP)
    page.get_by_role("button", name="Submit request").click()
    expect(page.locator("#since-note")).to_contain_text("ambiguous")
    expect(page.get_by_label("Comment")).to_have_value(MARKUP)
    look(page, "mistake")
    page.get_by_label("From (UTC)").fill("2014-316 00:16")
    page.get_by_role("button", name="Show file").click()
    expect(page.locator("pre")).to_contain_text("<a_dateTime>2014-11-12T00:16:00Z")
    saved = downloaded(page, "button", "Save file")
    page.get_by_label("Request file").set_input_files(site.file("request.XML", saved))
    page.get_by_role("button", name="Send file").click()
    expect(page.get_by_role("status")).to_have_text("delivered")
    expect(page.locator("dl")).to_contain_text(MARKUP)
    expect(page.get_by_label("First packets")).to_contain_text("2014-11-12T00:16:00Z")
    assert bodies(wire.Sfdu(receiver.wait("820.sfdu")).data) == PACKETS[960:]
    page.get_by_role("link", name="Repeat").click()
    expect(page.get_by_label("From (UTC)")).to_have_value("2014-11-12T00:16:00Z")
    page.get_by_label("Format").select_option("raw")
    page.get_by_label("Compression").select_option("true")
    page.get_by_label("Deliver by").select_option("")
    page.get_by_label("File name").fill("bare")
    page.get_by_role("button", name="Submit request").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.suggested_filename == "bare.zip"
    assert wire.unzip(download.value.path().read_bytes()) == ("bare", b"".join(PACKETS[960:]))
    expect(page.get_by_role("heading", level=1)).to_contain_text("Request 2")
    server.send(request_xml(start="2100-01-01T00:00:00Z"), request_xml(821, MARKUP))
    page.goto(f"{server.url}/tokens")
    page.get_by_label("What the token is for").fill(MARKUP)
    page.get_by_role("button", name="Create token").click()
    bearer = {"authorization": f"Bearer {page.locator('#secret').inner_text()}"}
    look(page, "tokens")
    assert httpx.get(f"{server.url}/api/v1/quota", headers=bearer).status_code == 200
    page.get_by_role("button", name="Revoke").click()
    expect(page.get_by_text("You have no tokens")).to_be_visible()
    assert httpx.get(f"{server.url}/api/v1/quota", headers=bearer).status_code == 401
    page.goto(server.url)
    expect(page.get_by_label("Recent requests")).to_contain_text("from 2014-11-12 00:16:00")
    look(page, "home")
    page.get_by_label("In the queue").get_by_role("link", name="Request 3").click()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("status")).to_have_text("cancelled")


def test_the_operator_sees_faults_and_retries_and_others_see_nothing(site, receiver, page):
    site.file("daily.xml", request_xml())
    schedule = {
        "account": "ALICE",
        "request": "daily.xml",
        "every": "24h",
        "window": ["-25h", "-1h"],
        "start": "2100-01-01",
    }
    site.configure(
        delivery={"retries": 0},
        accounts={"OPS": account(receiver.target, operator=True)},
        schedules={"daily": schedule},
    )
    site.ingest([*PACKETS, b"\xff" * 9], status=3)
    receiver.stop()
    server = site.serve()
    server.send(request_xml(filter=wire.between(DAY_START, DAY_START + 5)))
    site.settled(1)
    receiver.start()
    site.configure(accounts={"BOB": account(receiver.target)})
    sign_in(page, server.url, "BOB")
    assert [page.goto(server.url + path).status for path in ("/requests/1", "/requests/1/download", "/operator")] == [
        404,
        404,
        403,
    ]
    look(page, "error")
    assert page.request.post(f"{server.url}/tokens", form={"label": "forged", "csrf": "guess"}).status == 403
    site.configure(accounts={"BOB": {"enabled": False}})
    assert page.goto(server.url).url.endswith("/login")
    site.configure(limits={"qeue": 1})
    sign_in(page, f"{server.url}/operator", "OPS")
    for text in ("did you mean queue?", "Connection refused", "2100-01-01 00:00:00", "input.bin.rejected"):
        expect(page.locator("main")).to_contain_text(text)
    look(page, "operator")
    page.get_by_label("Recent ingests").get_by_role("link", name="Ingest 1").click()
    expect(page.get_by_label("What the archive holds of it")).to_contain_text("1\u202f000")
    look(page, "ingest")
    page.goto(f"{server.url}/operator/ingests")
    look(page, "ingests")
    page.goto(f"{server.url}/operator")
    page.get_by_label("Accounts").get_by_role("link", name="ALICE").click()
    expect(page.get_by_role("region", name="Request log")).to_contain_text("Connection refused")
    look(page, "log")
    page.go_back()
    page.get_by_role("button", name="Retry").click()
    assert bodies(wire.Sfdu(receiver.wait("out.dat")).data) == PACKETS[:5]
    session = page.context.cookies()[0]["value"]
    page.get_by_role("button", name="Sign out").click()
    page.get_by_label("Password").wait_for()
    assert httpx.get(server.url, headers={"cookie": f"dds_session={session}"}).status_code == 303


def test_the_kept_demo_prints_a_url_and_login_that_work(page):
    with subprocess.Popen([*DDS, "demo", "--keep"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            said = "".join(iter(lambda: "" if (line := demo.stdout.readline()).startswith("Ctrl-C") else line, ""))
            url, name, password = (re.search(rf"^{key}: (\S+)", said, re.M)[1] for key in ("Web", "Login", "Password"))
            sign_in(page, f"{url}archive", name, password)
            expect(page.get_by_label("Timeline of 1476").locator(".gap[d^=M]").first).to_be_attached()
            look(page, "demo")
            page.goto(re.search(r"^To plot the simulated day: (\S+)", said, re.M)[1])
            expect(page.locator(".panel").nth(1)).to_contain_text("to 900 mA")
            look(page, "demo-plots")
            page.goto(re.search(r"\S+/live\?\S+", said)[0])
            temperature = page.locator("tr", has_text="DET_TEMP")
            expect(temperature).to_contain_text(re.compile("(soft|hard)-high"), timeout=60_000)
            expect(temperature).not_to_contain_text("stale")
            page.goto(f"{url}events?severity=3")
            expect(page.locator("tbody")).to_contain_text("Over-current")
            expect(page.locator("tbody")).to_contain_text("Detector too hot")
        finally:
            demo.terminate()
    assert demo.returncode == 0


def test_a_request_file_is_loaded_into_the_form_with_all_its_conditions(site, page):
    site.ingest(PACKETS)
    sign_in(page, f"{site.serve().url}/requests/new")
    unusual = wire.negated(wire.leaf("SourcePktsGenTime", "EQ", DAY_START + 3))
    text = request_xml(filter=wire.both(wire.between(DAY_START, DAY_START + 5), wire.leaf("Type", "EQ", 3), unusual))
    page.get_by_label("Request file").set_input_files(site.file("request.XML", "hello"))
    page.get_by_role("button", name="Load into the form").click()
    expect(page.locator("#file-note.fault")).to_be_in_viewport()
    page.get_by_label("Request file").set_input_files(site.file("request.XML", text))
    page.get_by_role("button", name="Load into the form").click()
    expect(page.get_by_label("Type", exact=True)).to_have_value("3")
    expect(page.get_by_label("Deliver by")).to_have_value("home")
    expect(page.locator("#estimate")).to_contain_text("4 packets")
    assert site.requests() == []
    page.get_by_label("Format").select_option("edds")
    page.get_by_label("Deliver by").select_option("")
    page.get_by_role("button", name="Submit request").click()
    assert downloaded(page, "link", "Download").count(b"<PktRawResponseElement") == 4
