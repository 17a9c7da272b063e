"""What a browser gets: plots of awkward numbers or of the present, event marks, and the API from another site."""

import json
import re
import signal
import struct
import time

import httpx
import pytest
from playwright.sync_api import expect

from dds_server.service.access import tokens
from dds_server.service.exploring import browsing, eventmarks, sliding
from dds_server.service.queue.quota import allowance
from tests.acceptance.test_answers import with_limits
from tests.acceptance.test_live import UDP, send_datagrams
from tests.support import wire
from tests.support.browser import MARKUP, drag, look, sign_in
from tests.support.databases import container, entry, integer_type, packets, pcf, space_system, write_mib
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

AWKWARD = {
    "TINY": [1e-11, 3e-11, 2e-11],
    "CLOSE": [1522420333.25, 1522420333.31, 1522420333.28],
    "HUGE": [1.0, 1.7e308, -1.7e308],
    "FLAT": [0.0, 0.0, 0.0],
    "NEIGHBOURS": [1e18, 1e18 + 128, 1e18],
}
MARKS = """async ([low, high]) => {
    const scale = new (await import("/static/scale.js")).Scale(low, high);
    return { ...scale.marks(6), ends: [scale.part(low), scale.part(high)] };
}"""


@pytest.fixture
def awkward(site):
    places = [[name, 1, 18 + 8 * number, 0] for number, name in enumerate(AWKWARD)]
    write_mib(site, pcf=[pcf(name, 5, 2) for name in AWKWARD], plf=places)
    site.ingest(packets(*(struct.pack(">5d", *row) for row in zip(*AWKWARD.values(), strict=True))))


def test_any_numbers_get_an_axis_that_tells_them_apart(site, awkward, page):
    sign_in(page, f"{site.serve().url}/parameters?" + "&".join(f"name={name}" for name in AWKWARD))
    expect(page.locator(".panel").nth(0)).to_contain_text("from 1e-11 to 3e-11")
    expect(page.locator(".panel").nth(1)).to_contain_text("from 1522420333.25 to 1522420333.31")
    expect(page.locator("#part")).to_be_hidden()
    look(page, "awkward")
    for name, values in AWKWARD.items():
        low, high = min(values), max(values)
        marks = page.evaluate(MARKS, [low, high])
        assert len(set(marks["labels"])) == len(marks["labels"]) >= 2, name
        read = [float(marks["base"] or 0) + float(label) for label in marks["labels"]]
        assert read == pytest.approx(marks["values"], rel=0, abs=high / 100 - low / 100 or 1e-9), name
        bottom, top = marks["ends"]
        assert 0 <= bottom <= top <= 1 and (top - bottom > 0.8 or low == high), name


def test_a_first_span_says_if_it_is_a_part_and_the_whole_can_be_had(site, awkward, monkeypatch):
    monkeypatch.setattr(browsing, "FIRST_PLOTTED", 1)
    part, whole = (browsing.first_span(site.service, "ALICE", "TINY", whole) for whole in (False, True))
    assert (part["is_whole"], whole["is_whole"], whole["since"]) == (False, True, iso(DAY_START - 1))


@pytest.mark.parametrize(
    ("terms", "condition", "bands"),
    [
        ([100, -2, 0], "", [{"level": "soft", "low": 40, "high": 80}]),
        ([0, 0, 1], "", [{"level": "soft", "low": 100, "high": 900}]),
        ([400, -40, 1], "", []),
        ([0, 1, 0], "A", []),
    ],
    ids=["falling", "rising", "turning", "conditional"],
)
def test_raw_limits_are_calibrated_for_a_plot_or_else_named(site, terms, condition, bands):
    limits = {"ocf": [["A", 1, 1, "U", "I"]], "ocp": [["A", 1, "S", 10, 30, condition]]}
    write_mib(site, pcf=[pcf("A", curve="C")], plf=[["A", 1, 18, 0]], mcf=[["C", "", *terms]], **limits)
    site.ingest(packets([20]))
    found = json.loads(browsing.plot(site.service, "ALICE", "A", DAY_START * 10**6, (DAY_START + 1) * 10**6, 10))
    assert found["bands"] == bands
    assert any("limits can be drawn" in note for note in found["notes"]) == (not bands)


@pytest.fixture
def bench(site):
    with_limits(site)
    site.configure(links={"bench": UDP})
    return site.serve()


def send(bench, *values, ago=0):
    """Send temperatures to the link, a second apart. The last is so many seconds old."""
    start = int(time.time()) - ago - len(values) + 1
    send_datagrams(bench.ports["bench"], *packets(*([value] for value in values), start=start))


def asked_by(page):
    """A list that grows by the path of each request."""
    paths = []
    page.on("request", lambda request: paths.append(httpx.URL(request.url).path))
    return paths


@pytest.mark.slow
def test_a_plot_follows_a_link_by_the_servers_clock_until_it_is_zoomed(site, bench, page):
    page.add_init_script("Date.now = () => 86400000")
    sign_in(page, f"{bench.url}/parameters?name=DET_TEMP&last=300&stale=60")
    panel, control = page.locator(".panel"), page.get_by_label("Follow")
    expect(control).to_have_value("300")
    expect(panel).to_contain_text("Waiting for its first packet")
    look(page, "waiting")
    send(bench, *range(10, 40), ago=120)
    expect(panel).to_contain_text("30 samples, from 10 degC to 39 degC")
    expect(panel).to_contain_text("The last sample is 2 min old, stale")
    look(page, "stale")
    send(bench, 55, 60)
    expect(panel).to_contain_text(re.compile(r"32 samples.*The last sample is \d+ s old\.", re.S))
    send(bench, 5, ago=200)
    expect(panel).to_contain_text("33 samples, from 5 degC to 60 degC")
    control.select_option(label="Follow the last 1 min")
    expect(page).to_have_url(re.compile("last=60"))
    expect(panel).to_contain_text("2 samples, from 55")
    before = page.get_by_label("Before (UTC)")
    expect(before).not_to_have_value(before.input_value())
    drag(page, panel.locator(".over"), 0.1, 0.3)
    expect(control).to_have_value("")
    expect(panel).to_contain_text("No samples")
    expect(panel.locator(".age")).to_be_hidden()
    assert "since=" in page.url and "last=" not in page.url
    paths = asked_by(page)
    page.wait_for_timeout(2000)
    assert "/parameters/clock.json" not in paths
    page.mouse.move(0, 0)
    page.go_back()
    expect(panel).to_contain_text("2 samples, from 55")
    page.get_by_role("button", name="Earlier").click()
    expect(control).to_have_value("")
    assert site.requests() == []


@pytest.mark.slow
def test_following_rests_in_a_hidden_tab_and_waits_for_a_server_that_does_not_answer(bench, page):
    send(bench, 20)
    sign_in(page, f"{bench.url}/parameters?name=DET_TEMP&last=90")
    panel = page.locator(".panel")
    expect(page.get_by_label("Follow").locator(":checked")).to_have_text("Follow the last 90 s")
    expect(panel).to_contain_text("1 samples")
    hide = """hidden => {
        Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    page.evaluate(hide, True)
    paths = asked_by(page)
    page.wait_for_timeout(2500)
    assert "/parameters/clock.json" not in paths
    page.evaluate(hide, False)
    send(bench, 21, ago=30)
    expect(panel).to_contain_text("2 samples")
    bench.process.send_signal(signal.SIGSTOP)
    paths.clear()
    expect(panel).to_contain_text("Not up to date: the server has not answered yet")
    assert len(paths) <= 2
    bench.process.send_signal(signal.SIGCONT)
    expect(panel).not_to_contain_text("Not up to date")
    bench.kill()
    expect(panel).to_contain_text("Not up to date: the server did not answer. The last sample is")
    expect(panel.locator("canvas")).to_be_visible()


@pytest.mark.slow
@pytest.mark.parametrize(("ago", "words"), [(400 * 86400, "400 d behind"), (-3 * 3600 - 600, "3 h ahead of")])
def test_a_following_plot_says_where_the_packets_of_a_wrong_clock_are(bench, page, ago, words):
    sign_in(page, f"{bench.url}/parameters?name=DET_TEMP&last=300")
    send(bench, 20, 25, ago=ago)
    panel = page.locator(".panel")
    expect(panel).to_contain_text(re.compile(f"have arrived, but the newest is dated .*, {words} the server's clock"))
    look(page, "wrong-clock")
    page.get_by_role("link", name="Show that time").click()
    expect(panel).to_contain_text("2 samples, from 20 degC to 25 degC")
    page.goto(f"{bench.url}/parameters?name=DET_TEMP&last=soon")
    expect(page.get_by_role("alert")).to_contain_text('"last" must be a number of seconds')


@pytest.mark.parametrize("name", ["LEVEL", "MODE"])
def test_a_sliding_plot_equals_a_fixed_one_and_is_charged_only_for_its_news(site, name):
    states = {"txf": [["T", "", "U", 2]], "txp": [["T", 0, 0, "ON"], ["T", 1, 1, "OFF"]]}
    fields = [pcf("LEVEL"), pcf("MODE", category="S", curve="T")]
    write_mib(site, pcf=fields, plf=[["LEVEL", 1, 18, 0], ["MODE", 1, 19, 0]], **states)
    site.ingest(packets(*([second % 200, second % 2] for second in range(305))))

    def used():
        with site.service.database.read() as connection:
            return allowance(connection, site.service.config(), "ALICE", site.clock()).used

    def span(first):
        return (DAY_START + first) * 10**6, (DAY_START + first + 300) * 10**6

    first = sliding.plot(site.service, "ALICE", name, *span(0), 780, [])
    whole = used()
    assert sliding.plot(site.service, "ALICE", name, *span(0), 780, first["order"])["fresh"] == {}
    assert used() == whole
    later = sliding.plot(site.service, "ALICE", name, *span(5), 780, first["order"])
    assert len(later["fresh"]) == 1 and 0 < used() - whole < whole / 50
    legend, *steps = ((first["fresh"] | later["fresh"])[digest] for digest in later["order"])
    pixels = [pixel for step in steps for pixel in step]
    columns = dict(zip(later["columns"], map(list, zip(*pixels, strict=True)), strict=True))
    fixed = json.loads(browsing.plot(site.service, "ALICE", name, *span(5), 780))
    assert {key: (later | legend | columns)[key] for key in fixed} == fixed
    if name == "MODE":
        assert [fixed["states"][number] for number in fixed["closing"][:2]] == ["OFF", "ON"]
        assert fixed["seen"][:2] == [[number] for number in fixed["closing"][:2]]


def event(second, severity):
    return wire.packet(821, second, DAY_START + second, 5, severity, p1=severity)


@pytest.fixture
def eventful(site):
    kinds = [[3, 25, 820, 1, 0, 1, "First"], [5, 1, 821, 1, 0, 2, "All is well"], [5, 4, 821, 4, 0, 3, MARKUP]]
    places = [[3, 25, 17, 8, -1, 0], *([5, subtype, 16, 16, -1, 0] for subtype in (1, 4))]
    write_mib(site, pcf=[pcf("A")], plf=[["A", 1, 18, 0]], pid=kinds, pic=places)
    events = [event(100, 1), event(300, 2), event(500, 3), *(event(700 + n, 4 if n == 4 else 1) for n in range(5))]
    site.ingest(packets(*([second % 250] for second in range(1000))) + events)
    return f"/parameters?name=A&since={iso(DAY_START)}&before={iso(DAY_START + 1000)}"


@pytest.mark.slow
def test_event_marks_tell_their_text_and_lead_to_the_list(site, eventful, page):
    sign_in(page, site.serve().url + eventful)
    marks, text = page.locator("#marks a"), page.locator("#mark-text")
    expect(marks).to_have_text(["1", "2", "3", "4"])
    plot, third = page.locator(".over").bounding_box(), marks.nth(2).bounding_box()
    assert third["x"] + third["width"] / 2 == pytest.approx(plot["x"] + plot["width"] / 2, abs=1)
    marks.nth(1).focus()
    expect(text).to_have_text("2014-11-12 00:05:00 low: Event 2 of APID 821")
    marks.last.hover()
    expect(text).to_contain_text(f"2014-11-12 00:11:44 high: {MARKUP}")
    expect(text).to_contain_text("and 2 more")
    look(page, "marks")
    marks.first.click()
    expect(page.locator("tbody tr")).to_have_text([re.compile("00:01:40.*All is well", re.S)])


@pytest.mark.slow
def test_marks_that_could_not_be_had_are_not_taken_for_none(site, eventful, page):
    site.alice(sources=["820"])
    url = site.serve().url + eventful
    with page.expect_response(re.compile("marks.json")) as reply:
        sign_in(page, url)
    assert reply.value.json()["order"] == []
    expect(page.locator(".panel")).to_contain_text("samples")
    expect(page.locator("#events")).to_be_hidden()
    expect(page.locator("#marks-note")).to_be_hidden()
    site.alice(sources=["*"])
    for segment in (site.data / "segments").glob("*/*.seg"):
        if event(100, 1) in segment.read_bytes():
            segment.unlink()
    page.reload()
    expect(page.locator("#marks-note")).to_contain_text("Events could not be had")
    expect(page.locator(".panel")).to_contain_text("samples")


@pytest.mark.slow
def test_a_mission_with_no_services_has_plots_with_no_marks(site, page):
    site.file("0.xml", space_system([integer_type("A")], [container("Only", [entry("A")])]))
    site.profile('extends = "ccsds"\n[parameters]\nxtce = ["0.xml"]')
    site.configure(links={"bench": UDP})
    server = site.serve()
    sign_in(page, f"{server.url}/parameters?name=A&last=60")
    send_datagrams(server.ports["bench"], wire.space_packet(820, 0, bytes(12) + b"\x07", secondary=False))
    expect(page.locator(".panel")).to_contain_text("1 samples, from 7 to 7")
    expect(page.locator("#events, #marks-note")).to_have_count(0)
    expect(page.locator("#marks-key")).to_be_hidden()


def test_of_too_many_events_the_most_severe_are_marked(site, eventful, monkeypatch):
    def marks(most_read):
        monkeypatch.setattr(eventmarks, "MAX_READ", most_read)
        found = eventmarks.marks(site.service, "ALICE", DAY_START * 10**6, (DAY_START + 1000) * 10**6, 10, [])
        return [mark["named"][0]["severity"] for mark in found["fresh"].values()], found["note"]

    assert marks(10_000) == ([1, 2, 3, 4], "")
    assert marks(500) == ([2, 3, 4], "There are too many events to mark: those below the severity low are left out")
    site.ingest([event(900, 4)], name="more")
    severities, note = marks(1)
    assert severities == [4] and note.endswith(f"severity high are left out, and all after {iso(DAY_START + 704)}")


def test_an_allowed_origin_may_use_a_token_and_nothing_else(site):
    site.configure(web={"allowed_origins": ["HTTPS://Dashboards.example:443/"]})
    url, token = site.serve().url, tokens.issue(site.service, "ALICE", tokens.API)
    friend, stranger = ({"origin": f"https://{name}.example"} for name in ("dashboards", "other"))
    asking = {"access-control-request-method": "GET", "access-control-request-headers": "authorization"}
    bearer, allowed = {"authorization": f"Bearer {token}"}, "access-control-allow-origin"
    for reply in (
        httpx.options(f"{url}/api/v1/quota", headers=friend | asking),
        httpx.get(f"{url}/api/v1/quota", headers=friend | bearer),
    ):
        assert (reply.status_code, reply.headers[allowed]) == (200, friend["origin"])
        assert "access-control-allow-credentials" not in reply.headers
    assert httpx.get(f"{url}/api/v1/quota", headers=friend, auth=("ALICE", PASSWORD)).status_code == 403
    assert allowed not in httpx.get(f"{url}/api/v1/quota", headers=stranger | bearer).headers
    assert allowed not in httpx.get(f"{url}/login", headers=friend).headers
