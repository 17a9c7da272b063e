import shutil

import pytest

from tests.stored.make import PORT, answers
from tests.support.machine import ROOT

STORED = pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").glob("[0-9]*")), ids=lambda path: path.name)


def check(site, receiver, stored):
    site.dds("archive", "verify")
    assert [request["state"] for request in site.requests()] == ["error", "queued"]
    assert answers(site, receiver) == {path.name: path.read_bytes() for path in (stored / "responses").iterdir()}


@STORED
def test_a_stored_installation_gives_the_same_responses(site, receiver, stored):
    shutil.copytree(stored / "site", site.folder, dirs_exist_ok=True)
    site.path.write_text(site.path.read_text().replace(f":{PORT}/", f":{receiver.port}/"))
    check(site, receiver, stored)


@STORED
@pytest.mark.both_engines
def test_a_stored_backup_gives_the_same_responses(site, receiver, stored):
    shutil.copy(stored / "backup/config/new.xml", site.folder)
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1h", "window": "new"}})
    site.dds("restore", stored / "backup")
    check(site, receiver, stored)
