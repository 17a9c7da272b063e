"""The API from another origin's page in a real browser, and the example plug-in in the real Open MCT."""

import base64
import functools
import json
import os
import re
import shutil
import signal
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import expect

from dds_server.service.access import tokens
from tests.support import wire
from tests.support.browser import DESK, sign_in
from tests.support.databases import packets, pcf, rows, write_mib
from tests.support.machine import ROOT, eventually, free_port, is_listening, program
from tests.support.manual import blocks, text
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, iso

SAMPLES = 80_000
SPIKE_AT = 40_020
DIP_AT = 60_001
VALUES = "/api/v1/parameters/values?name=DET_TEMP"

FETCH = """async ([url, options]) => {
    try {
        const reply = await fetch(url, { ...options, signal: AbortSignal.timeout(30000) });
        return { status: reply.status, headers: Object.fromEntries(reply.headers), text: await reply.text() };
    } catch (error) {
        return error.name;
    }
}"""
BLOCKED = "TypeError"

REQUEST = """async ([name, ...requests]) => {
    const object = await openmct.objects.get(`dds:parameter.${name}`);
    const answers = [];
    for (const options of requests) {
        answers.push(await openmct.telemetry.request(object, options));
    }
    return answers;
}"""


def housekeeping(count, second, temperature, is_on=True):
    return wire.packet(820, count % 16384, second, p1=1, data=struct.pack(">?f", is_on, temperature))


def millis(second):
    return (DAY_START + second) * 1000


@pytest.fixture
def token(site):
    """Of an account with DET_TEMP, which is valid while ON is 1, in APID 820, and the state MODE in APID 821."""
    write_mib(
        site,
        pcf=[pcf("ON"), pcf("DET_TEMP", 5, 1, unit="degC", valid="ON"), pcf("MODE", category="S", curve="MODES")],
        plf=[["ON", 1, 18, 0], ["DET_TEMP", 1, 19, 0], ["MODE", 3, 18, 0]],
        txf=[["MODES", "", "U"]],
        txp=[["MODES", 0, 0, "IDLE"], ["MODES", 1, 1, '-5V, "on"']],
    )
    return tokens.issue(site.service, "ALICE", tokens.API)


@pytest.fixture
def origins(site, tmp_path):
    """Two sites with an empty page each. Only the first is allowed."""
    (tmp_path / "empty").mkdir()
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "empty")
    urls = []
    with ExitStack() as stack:
        for _ in range(2):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
            threading.Thread(target=server.serve_forever, args=[0.02]).start()
            stack.callback(server.shutdown)
            urls.append(f"http://127.0.0.1:{server.server_port}")
        site.configure(web={"allowed_origins": urls[:1]})
        yield urls


@pytest.fixture
def url(site, token):
    site.ingest([housekeeping(0, DAY_START, 20.5), housekeeping(5, DAY_START + 5, 21.5)])
    return site.serve().url


def fetch(page, url, token=None, headers=None, **options):
    """As the page's own script would. No test here intercepts requests: Playwright would answer preflights itself."""
    headers = dict(headers or {})
    if token:
        headers["authorization"] = f"Bearer {token}"
    return page.evaluate(FETCH, [url, {"headers": headers} | options])


def test_an_allowed_page_reads_values_and_their_headers(origins, url, token, page):
    page.goto(origins[0])
    reply = fetch(page, url + VALUES, token)
    assert [row["DET_TEMP"] for row in rows(reply["text"])] == ["20.5", "21.5"]
    assert "gap" in reply["headers"]["x-dds-notes"]
    sent = httpx.get(url + VALUES, auth=("ALICE", PASSWORD)).headers
    assert {name for name in sent if name.startswith(("x-dds-", "content-"))} <= set(reply["headers"])

    as_json = {"content-type": "application/json"}
    posted = fetch(page, f"{url}/api/v1/parameters/values", token, as_json, method="POST", body='{"name": "DET_TEMP"}')
    assert posted["text"] == reply["text"]


def test_an_allowed_page_can_queue_a_request_and_resume_its_download(site, origins, url, token, page):
    page.goto(origins[0])
    as_json = {"content-type": "application/json"}
    body = json.dumps({"data_type": "PAR", "source": "DET_TEMP", "sfdu": False})
    queued = fetch(page, f"{url}/api/v1/requests", token, as_json, method="POST", body=body)
    site.settled(1)
    response = f"{url}{queued['headers']['location']}/response"
    whole = fetch(page, response, token)
    rest = fetch(page, response, token, {"range": "bytes=-5", "if-range": whole["headers"]["etag"]})
    assert (rest["status"], rest["text"]) == (206, "21.5\n")


def test_an_allowed_page_reads_errors(origins, url, token, page):
    page.goto(origins[0])
    replies = [
        fetch(page, url + VALUES, "not-a-token"),
        fetch(page, f"{url}{VALUES}&since=2020-01-01", token),
        fetch(page, f"{url}{VALUES}&every=soon", token),
        fetch(page, f"{url}/api/v1/requests/999", token, method="DELETE"),
        fetch(page, f"{url}/api/v1/requests", token, method="POST", body="x" * (2**20 + 1)),
    ]
    assert BLOCKED not in replies
    assert [reply["status"] for reply in replies] == [401, 404, 422, 404, 413]
    errors = [json.loads(reply["text"])["error"] for reply in replies]
    assert errors[0]["message"] == "The token is not valid."
    assert errors[1]["number"] == 52


def test_another_origin_cannot_use_a_token_until_it_is_allowed(site, origins, url, token, page):
    page.goto(origins[1])
    assert fetch(page, url + VALUES, token) == BLOCKED
    assert site.requests() == []
    site.configure(web={"allowed_origins": origins})
    assert eventually(lambda: fetch(page, url + VALUES, token) != BLOCKED)


def test_no_other_origin_can_read_with_a_session_or_a_password(site, origins, url, page):
    sign_in(page, url)
    for origin in origins:
        page.goto(origin)
        assert fetch(page, url + VALUES, credentials="include") == BLOCKED
    password = {"authorization": "Basic " + base64.b64encode(f"ALICE:{PASSWORD}".encode()).decode()}
    assert fetch(page, url + VALUES, headers=password) == BLOCKED
    page.goto(origins[0])
    assert fetch(page, url + VALUES, headers=password)["status"] == 403
    assert site.requests() == []

    for origin in origins:
        page.goto(origin)
        assert fetch(page, f"{url}/parameters/table.csv?name=DET_TEMP", credentials="include") == BLOCKED
    assert site.requests()  # so the browser did send the cookie, since another port is the same site


def test_the_address_in_the_grafana_recipe_gives_its_columns(url, token):
    address = re.search(r"https://dds\.example(\S+)", text("docs/dashboards.md"))[1]

    def table(since, before):
        filled = address.replace("${__from:date:iso}", since).replace("${__to:date:iso}", before)
        filled = filled.replace("${__interval_ms}", "60000")
        return rows(httpx.get(url + filled, headers={"authorization": f"Bearer {token}"}).raise_for_status().text)

    (row,) = table(iso(DAY_START), "2020-01-01T00:00:00.000Z")
    assert (row["DET_TEMP_min"], row["DET_TEMP_max"]) == ("20.5", "21.5")
    assert table("2020-01-01T00:00:00.000Z", "2020-01-02T00:00:00.000Z") == []


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The origin of a copy of the example, installed and served by the manual's commands."""
    program("npm")
    program("chromium")
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("node_modules"))
    port = free_port()
    commands = blocks("docs/dashboards.md", "sh")[0].replace("8081", str(port))
    quiet = {f"npm_config_{key}": "false" for key in ("audit", "fund", "update_notifier")}
    log = folder / "log"
    with log.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", commands],
            cwd=folder,
            env=os.environ | quiet,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        eventually(lambda: is_listening(port) or shell.poll() is not None, "npm", patience=600)
        if shell.poll() is not None:
            give_up = pytest.fail if os.environ.get("DDS_REQUIRE_PROGRAMS") else pytest.skip
            give_up(f"Open MCT could not be installed: {log.read_text()}")
        yield f"http://127.0.0.1:{port}"
    finally:
        if shell.poll() is None:
            os.killpg(shell.pid, signal.SIGTERM)
        shell.wait()


@pytest.fixture
def dashboard(site, example, token, page):
    """A page whose requests to other hosts go to a closed port, and fail the test. So does a token in an address."""
    site.configure(web={"allowed_origins": [example]})
    addresses = []
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = {"server": f"http://127.0.0.1:{closed.getsockname()[1]}", "bypass": "127.0.0.1"}
        context = page.context.browser.new_context(proxy=proxy, viewport={"width": DESK, "height": 760})
        context.on("request", lambda request: addresses.append(request.url))
        dashboard = context.new_page()
        yield dashboard
        assert token not in json.dumps([addresses, dashboard.url, context.storage_state()])
        assert token not in dashboard.evaluate("JSON.stringify(sessionStorage)")
        context.close()
    assert {urlsplit(one).hostname for one in addresses if not one.startswith(("data:", "blob:"))} == {"127.0.0.1"}


def connect(dashboard, example, url, token):
    dashboard.goto(example, timeout=120_000)  # Open MCT is large, and a busy machine takes long to load it
    dashboard.get_by_label("Server").fill(url)
    dashboard.get_by_label("API token").fill(token)
    dashboard.get_by_role("button", name="Connect").click()


def show_span(dashboard, first, last):
    dashboard.get_by_role("treeitem", name="DDS folder").wait_for()
    dashboard.evaluate("bounds => openmct.time.setMode('fixed', bounds)", {"start": millis(first), "end": millis(last)})


def open_in_tree(dashboard, apid, name):
    dashboard.get_by_label("Expand DDS folder").click()
    dashboard.get_by_label(f"Expand APID {apid} folder").click()
    dashboard.get_by_role("treeitem", name=name).get_by_text(name).click()


def switch_to_table(dashboard):
    dashboard.get_by_label("Open the View Switcher Menu").click()
    dashboard.get_by_role("menuitem", name="Telemetry Table").click()


def table_values(dashboard):
    """The cells of a table's column Value, with the latest first."""
    return dashboard.locator(".c-telemetry-table__body").get_by_label(re.compile("^value table cell"))


def open_plot(dashboard):
    open_in_tree(dashboard, 820, "DET_TEMP")
    dashboard.locator(".c-plot-legend__view-control").click()


def expect_extremes(dashboard, lowest, highest):
    """Wait until the plot's legend has them. Open MCT renews it only when the pointer moves over the plot."""

    def shown():
        for x in (600, 700):
            dashboard.mouse.move(x, 400)
        return dashboard.locator(".plot-wrapper-expanded-legend tbody td").all_inner_texts()[-3:]

    eventually(lambda: shown() == ["degC", lowest, highest], f"a plot from {lowest} to {highest}")


def notifications(dashboard):
    return "\n".join(dashboard.evaluate("openmct.notifications.notifications.map(one => one.model.message)"))


def picture(dashboard, name):
    if folder := os.environ.get("DDS_SCREENSHOTS"):
        dashboard.wait_for_timeout(900)
        dashboard.screenshot(path=f"{folder}/{name}.png")


@pytest.fixture
def day(site, token):
    """Far more samples than a plot has pixels, between 20 and 30 but for one spike and one dip."""
    temperatures = [20 + second // 1000 % 11 for second in range(SAMPLES)]
    temperatures[SPIKE_AT] = 97.5
    temperatures[DIP_AT] = -12.25
    site.ingest([housekeeping(second, DAY_START + second, one) for second, one in enumerate(temperatures)])
    return temperatures


@pytest.mark.slow
def test_open_mct_plots_a_day_and_keeps_its_spike(site, example, token, day, dashboard):
    faults = []
    dashboard.on("pageerror", lambda error: faults.append(error))
    connect(dashboard, example, site.serve().url, token)
    show_span(dashboard, 0, SAMPLES)
    open_plot(dashboard)
    expect_extremes(dashboard, "-12.25", "97.5")
    picture(dashboard, "openmct-day")
    assert 500 < max(request["count"] or 0 for request in site.requests()) < 3000
    show_span(dashboard, SPIKE_AT - 60, SPIKE_AT + 60)
    picture(dashboard, "openmct-spike")

    whole = {"strategy": "minmax", "size": 1000, "start": millis(0), "end": millis(SAMPLES)}
    close = whole | {"start": millis(SPIKE_AT - 60), "end": millis(SPIKE_AT + 60)}
    (alone,) = dashboard.evaluate(REQUEST, ["DET_TEMP", whole])
    (coarse,) = [point["utc"] for point in alone if point["value"] == 97.5]
    assert 1000 < abs(coarse - millis(SPIKE_AT)) <= SAMPLES  # a pixel of the whole span, in milliseconds
    before, after = dashboard.evaluate(REQUEST, ["DET_TEMP", whole, close])
    (fine,) = {point["utc"] for point in before + after if point["value"] == 97.5}  # a plot that zooms keeps both
    assert abs(fine - millis(SPIKE_AT)) <= 120

    show_span(dashboard, SPIKE_AT - 1, SPIKE_AT + 1)
    switch_to_table(dashboard)
    cells = table_values(dashboard)
    expect(cells).to_have_text([str(one) for one in reversed(day[SPIKE_AT - 1 : SPIKE_AT + 2])])
    assert (notifications(dashboard), faults) == ("", [])

    show_span(dashboard, 0, SAMPLES)
    eventually(lambda: "DET_TEMP: There are too many samples" in notifications(dashboard), "the refusal")


@pytest.mark.slow
def test_open_mct_gets_latest_values_states_and_notes(site, example, token, dashboard):
    temperatures = [housekeeping(0, DAY_START, 20.5), housekeeping(5, DAY_START + 5, 21.5, is_on=False)]
    site.ingest(temperatures + packets([0], [1], apid=821))
    connect(dashboard, example, site.serve().url, token)
    show_span(dashboard, 0, 10)
    latest = [{"strategy": "latest", "start": millis(end - 1), "end": millis(end)} for end in (-1, 4, 5)]
    assert dashboard.evaluate(REQUEST, ["DET_TEMP", *latest]) == [
        [],
        [{"utc": millis(0), "value": 20.5}],
        [{"utc": millis(5), "value": "(no value)"}],
    ]
    empty = {"strategy": "minmax", "size": 1000, "start": millis(-20), "end": millis(-10)}
    assert dashboard.evaluate(REQUEST, ["DET_TEMP", empty]) == [[]]
    assert notifications(dashboard) == ""

    (samples,) = dashboard.evaluate(REQUEST, ["DET_TEMP", {}])
    assert [point["value"] for point in samples] == [20.5, "(no value)"]
    assert "gap in" in notifications(dashboard)
    open_in_tree(dashboard, 821, "MODE")
    cells = table_values(dashboard)
    expect(cells).to_have_text(['-5V, "on"', "IDLE"])


@pytest.mark.slow
def test_open_mct_follows_live_values_and_catches_up_after_an_outage(site, example, token, dashboard):
    site.configure(web={"listen": f"127.0.0.1:{free_port()}"})
    start = int(time.time()) - 120

    def arrive(first, *temperatures):
        site.ingest([housekeeping(number, start + 10 * number, one) for number, one in enumerate(temperatures, first)])

    arrive(0, 20.5, 21.5)
    server = site.serve()
    connect(dashboard, example, server.url, token)
    open_plot(dashboard)
    expect_extremes(dashboard, "20.5", "21.5")
    arrive(2, 22, 97.5, 23)
    expect_extremes(dashboard, "20.5", "97.5")

    server.stop()
    expect(dashboard.get_by_text("DDS is not updating")).to_be_attached()
    expect(dashboard.get_by_text("Live values: No whole answer")).to_be_visible()
    picture(dashboard, "openmct-outage")
    arrive(5, -12.25, 24)
    site.serve()
    expect_extremes(dashboard, "-12.25", "97.5")
    expect(dashboard.get_by_text("DDS is connected")).to_be_attached()
    picture(dashboard, "openmct-live")

    switch_to_table(dashboard)
    cells = table_values(dashboard)
    expect(cells).to_have_count(7)
    arrive(7, 25, 26)
    expect(cells).to_have_text(["26", "25", "24", "-12.25", "23", "97.5", "22", "21.5", "20.5"])


@pytest.mark.slow
def test_open_mct_gives_each_view_its_own_values_when_two_show_one_parameter(site, example, token, dashboard):
    """A plot subscribes to batches, and a display of the latest value subscribes apart from it."""
    subscribe = """async views => {
        window.got = views.map(() => []);
        for (const [place, [name, strategy]] of views.entries()) {
            const object = await openmct.objects.get(`dds:parameter.${name}`);
            const take = points => got[place].push(...[points].flat().map(point => point.value));
            openmct.telemetry.subscribe(object, take, { strategy });
            await openmct.telemetry.request(object, { strategy: "latest" });
        }
    }"""
    start = int(time.time()) - 120
    site.ingest([housekeeping(0, start, 20.5)])
    connect(dashboard, example, site.serve().url, token)
    show_span(dashboard, 0, 10)
    dashboard.evaluate(subscribe, [["DET_TEMP", "batch"], ["ON", "batch"], ["DET_TEMP", "latest"]])
    site.ingest([housekeeping(1, start + 1, 22), housekeeping(2, start + 2, 23)])
    eventually(lambda: all(dashboard.evaluate("got")), "the values")
    assert dashboard.evaluate("got") == [[22, 23], [1, 1], [23]]


@pytest.mark.slow
def test_open_mct_plots_a_huge_value_and_says_that_it_cannot_plot_an_infinite_one(site, example, token, dashboard):
    temperatures = [20.5, 2.0**70, float("inf"), 21.5]
    site.ingest([housekeeping(second, DAY_START + second, one) for second, one in enumerate(temperatures)])
    connect(dashboard, example, site.serve().url, token)
    show_span(dashboard, 0, 10)
    open_plot(dashboard)
    expect_extremes(dashboard, "20.5", str(2**70))
    assert "DET_TEMP has infinite values" in notifications(dashboard)


@pytest.mark.slow
def test_open_mct_shows_why_it_has_no_values(site, example, token, dashboard, url):
    connect(dashboard, example, url, "not-a-token")
    expect(dashboard.get_by_role("alert")).to_have_text("The token is not valid.")
    picture(dashboard, "openmct-connect")

    connect(dashboard, example, url, token)
    show_span(dashboard, 0, 10)
    site.alice(sources=["821"])
    eventually(lambda: httpx.get(url + VALUES, auth=("ALICE", PASSWORD)).is_error, "the grant to end")
    refusal = httpx.get(url + VALUES, auth=("ALICE", PASSWORD)).json()["error"]
    open_in_tree(dashboard, 820, "DET_TEMP")
    eventually(lambda: f"DET_TEMP: {refusal['message']} {refusal['detail']}" in notifications(dashboard), "the error")
    expect(dashboard.get_by_text("DDS is not updating")).to_be_attached()
    picture(dashboard, "openmct-refused")

    site.configure(web={"allowed_origins": []})
    eventually(lambda: f"is {example} in its web.allowed_origins?" in notifications(dashboard), "the advice")
