"""A real browser. With $DDS_SCREENSHOTS set, each page that is looked at is saved there."""

import os
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.support.machine import program
from tests.support.site import PASSWORD

MARKUP = '<img src=x onerror="alert(1)">'
PHONE, DESK = 390, 1280

_STICKING_OUT = """width => [...document.querySelectorAll("main a, main button, main input, main select, main td")]
    .filter(one => one.checkVisibility() && one.getBoundingClientRect().right > width).map(one => one.outerHTML)"""

expect.set_options(timeout=30_000)


@contextmanager
def open_page():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=quiet)
        page, faults = browser.new_page(viewport={"width": DESK, "height": 760}, timezone_id="Asia/Tokyo"), []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        yield page
        browser.close()
    assert faults == []


def look(page, name):
    """At both widths nothing is off to the right, and axe-core finds no fault."""
    for width in (PHONE, DESK):
        page.set_viewport_size({"width": width, "height": 760})
        if folder := os.environ.get("DDS_SCREENSHOTS"):
            page.wait_for_timeout(900)
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        assert page.evaluate(_STICKING_OUT, width) == [], name
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


def sign_in(page, url, name="ALICE", password=PASSWORD):
    page.goto(url)
    page.get_by_label("Account").fill(name)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Sign out").wait_for()


def downloaded(page, role, name):
    with page.expect_download() as download:
        page.get_by_role(role, name=name, exact=True).click()
    return download.value.path().read_bytes()


def drag(page, locator, start, end):
    """Across it, between two parts of its width."""
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    page.mouse.move(box["x"] + box["width"] * start, box["y"] + 10)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * end, box["y"] + 10, steps=3)
    page.mouse.up()
