"""What a browser gets: plots of awkward numbers, and the API from another site's page."""

import json
import struct

import httpx
import pytest
from playwright.sync_api import expect

from dds_server.service.access import tokens
from dds_server.service.requests import browsing
from tests.support.browser import look, sign_in
from tests.support.databases import packets, pcf, write_mib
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
