"""What one login can reach and leave in the drop-box."""

import ftplib
import io
from contextlib import closing

import pytest

from dds_server.client.connections import log_in
from dds_server.dropbox import desk, ftp
from dds_server.dropbox.intake import Intake
from tests.support.site import PASSWORD
from tests.support.wire import request_xml


@pytest.fixture
def intake(site):
    return Intake(site.service)


@pytest.fixture
def client(intake):
    with ftp.listening(intake) as address, closing(log_in(address, "ALICE", PASSWORD, 30, None)) as connection:
        yield connection


def test_requests_that_wait_in_the_spool_count_towards_the_limit(site, intake, client, monkeypatch):
    def send():
        client.storbinary("STOR request.XML", io.BytesIO(request_xml()))

    monkeypatch.setattr(desk, "MAX_FILES", 3)
    for _ in range(3):
        send()
    with pytest.raises(ftplib.error_perm, match="The drop-box is full"):
        send()
    intake.drain()
    assert intake.waiting("ALICE") == 0
    send()
    assert intake.waiting("ALICE") == 1


@pytest.mark.parametrize("name", ["file", "folder/kept", "folder/../folder/kept"])
def test_a_link_leads_nobody_out_of_the_drop_box(site, client, name):
    kept = site.file("outside/kept", "as it was")
    (root,) = (site.data / "uploads").iterdir()
    (root / "file").symlink_to(kept)
    (root / "folder").symlink_to(kept.parent)
    with pytest.raises(ftplib.error_perm, match="outside the user's root"):
        client.storbinary(f"STOR {name}", io.BytesIO(b"changed"))
    assert kept.read_text() == "as it was"
