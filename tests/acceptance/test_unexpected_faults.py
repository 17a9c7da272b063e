"""What a caller gets when the server itself has a bug."""

import httpx
import pytest

from dds_server.service.access import tokens
from dds_server.service.exploring import datasets, parameters
from dds_server.web.app import listening
from tests.support.databases import pcf, write_mib
from tests.support.machine import eventually

ORIGIN = "https://dashboards.example"


@pytest.fixture
def url(site, monkeypatch):
    def broken(*arguments):
        raise ZeroDivisionError("the inner cause")

    monkeypatch.setattr(parameters, "search", broken)
    monkeypatch.setattr(datasets, "catalog", broken)
    write_mib(site, pcf=[pcf("X")], plf=[["X", 1, 18, 0]])
    site.configure(web={"allowed_origins": [ORIGIN], "hapi_account": "ALICE"})
    with listening(site.service) as (host, port):
        yield f"http://{host}:{port}"


def test_an_allowed_page_can_read_the_error_and_the_log_has_its_cause(site, url, caplog):
    headers = {"origin": ORIGIN, "authorization": f"Bearer {tokens.issue(site.service, 'ALICE', tokens.API)}"}
    reply = httpx.get(f"{url}/api/v1/parameters", headers=headers)
    assert (reply.status_code, reply.json()["error"]["reason"]) == (500, "system_error")
    assert reply.headers["access-control-allow-origin"] == ORIGIN
    assert reply.headers["x-content-type-options"] == "nosniff"
    assert "the inner cause" not in reply.text
    eventually(lambda: "the inner cause" in caplog.text, "the log")


def test_hapi_gives_it_as_its_own_error(url, caplog):
    reply = httpx.get(f"{url}/hapi/catalog")
    assert (reply.status_code, reply.json()["status"]["code"]) == (500, 1500)
    assert reply.headers["access-control-allow-origin"] == "*"
    assert "the inner cause" not in reply.text
    assert "the inner cause" in caplog.text
