"""A stored installation that had been running goes on where it was, and so does each of its backups."""

import json
import shutil

import pytest

from dds_server.service.schedules import firing
from tests.stored.make import PORT
from tests.stored.running import MIDNIGHT, NOT_YET_SENT, SCHEDULES, SENT
from tests.support.backups import DAY, InBucket
from tests.support.machine import ROOT
from tests.support.wire import bodies

pytestmark = pytest.mark.parametrize(
    "stored", sorted((ROOT / "tests/stored").glob("[0-9]*/running")), ids=lambda path: path.parent.name
)


def check(site, receiver):
    site.path.write_text(site.path.read_text().replace(f":{PORT}/", f":{receiver.port}/"))
    assert bodies(site.export("1476")) == [*SENT, *NOT_YET_SENT]
    assert [(entry["state"], entry["polls"]) for entry in site.requests()] == [("delivered", 3), ("delivered", None)]
    assert [one["name"] for one in site.dds("parameters", "list", "--json").json] == ["FIRST"]

    site.clock.advance(MIDNIGHT + DAY - site.clock() // 10**6)
    firing.tick(site.service)
    site.work()
    assert receiver.names() == ["daily_20231116T000000"]
    assert bodies(receiver.wait("daily_20231116T000000")) == NOT_YET_SENT


def test_it_goes_on_where_it_was_and_knows_of_its_loss(site, receiver, stored):
    shutil.copytree(stored / "site", site.folder, dirs_exist_ok=True)
    shutil.copytree(stored / "elsewhere", site.folder.parent / "elsewhere")
    backups = sorted((site.folder / "backups").iterdir())
    assert [site.dds("backup", "--verify", backup, "--json").json["records"] for backup in backups] == [20, 20]
    assert "it held 50 records" in site.dds("archive", "verify", status=1).err
    assert "has lost data" in site.dds("export", "820", "--out", site.folder / "lost", status=1).err
    check(site, receiver)


def test_its_ledger_alone_knows_of_its_loss(site, stored):
    shutil.copytree(stored / "site", site.folder, dirs_exist_ok=True)
    shutil.copytree(stored / "elsewhere", site.folder.parent / "elsewhere")
    (site.data / "dds.sqlite").unlink()
    site.dds("archive", "rebuild", status=None)
    assert bodies(site.export("1476")) == [*SENT, *NOT_YET_SENT]
    assert "it held 50 records" in site.dds("archive", "verify", status=1).err


def test_it_remembers_which_backups_it_has_made(site, stored):
    shutil.copytree(stored / "site", site.folder, dirs_exist_ok=True)
    shutil.copytree(stored / "elsewhere", site.folder.parent / "elsewhere")
    before = json.loads((site.data / "backups.json").read_text())
    site.dds("backup", status=None)
    assert json.loads((site.data / "backups.json").read_text())[:-1] == before


@pytest.mark.both_engines
def test_the_newest_of_its_backups_goes_on_where_it_was(site, receiver, stored):
    shutil.copy(stored / "site/daily.xml", site.folder)
    site.configure(server={"mission": str(stored / "elsewhere/mission.toml")}, schedules=SCHEDULES)
    site.dds("restore", stored / "site/backups")
    site.dds("archive", "verify")
    check(site, receiver)


@pytest.mark.slow
def test_its_bucket_restores_an_empty_machine(site, receiver, stored, bucket, monkeypatch):
    InBucket(bucket, monkeypatch)  # puts the key into the environment
    for path in (stored / "bucket").rglob("*"):
        if path.is_file():
            bucket.write(path.relative_to(stored / "bucket").as_posix(), path.read_bytes())
    site.path.unlink()
    site.dds("restore", f"s3://{bucket.name}/site")
    site.dds("archive", "verify")
    check(site, receiver)
