import re
import shutil
from datetime import datetime

import pytest
from sqlalchemy import update

from dds_server import __version__
from dds_server.db.tables import ingests
from tests.stored.make import PORT, answers
from tests.support.machine import ROOT
from tests.support.wire import Sfdu, iso, lvos, series

STORED = pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").glob("[0-9]*")), ids=lambda path: path.name)
SOFTWARE = re.compile(rb"dds-server \d\.\d\.\d")
"""An acknowledgement names the version that wrote it."""


def in_whole_seconds(xml):
    """One correction since 0001: the standard's times have no fraction, and a span is rounded outwards."""

    def rounded(match):
        is_end = b"End" in match[2] or b"latest" in match[2]
        seconds = datetime.fromisoformat(match[3].decode() + "Z").timestamp() + is_end
        return match[1] + iso(seconds).encode()

    return re.sub(rb"(<(\w+)>\s*(?:<a_dateTime>)?)([\d:T-]+)\.\d+Z", rounded, xml)


def xml_parts(xml):
    """The other: an entry's title, which is a comment, has moved from its start to its end."""
    return re.sub(rb"\s*<!--.*?-->", b"", xml), re.findall(rb"<!--.*?-->", xml)


def parts(data, read_xml):
    if not data.startswith(b"CCSD"):
        return data
    ((_, envelope),) = lvos(data)
    payload = lvos(envelope)[-1][1]
    volume = b"<actualVolume>%d<" % len(payload)  # an XML catalogue's size changes with its times
    found = [(label, value.replace(volume, b"<actualVolume>right<")) for label, value in lvos(envelope)]
    return [(label, read_xml(value) if value.startswith(b"<?xml") else value) for label, value in found]


def check(site, receiver, stored):
    site.dds("archive", "verify")
    assert [request["state"] for request in site.requests()] == ["error", "queued"]
    given, kept = answers(site, receiver), {path.name: path.read_bytes() for path in (stored / "responses").iterdir()}
    kept = {name: SOFTWARE.sub(b"dds-server " + __version__.encode(), data) for name, data in kept.items()}
    if stored.name == "0001":
        given = {name: parts(data, xml_parts) for name, data in given.items()}
        kept = {name: parts(data, lambda text: xml_parts(in_whole_seconds(text))) for name, data in kept.items()}
    assert given == kept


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


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").glob("[0-9]*"))[2:], ids=lambda path: path.name)
def test_a_stored_folder_is_rebuilt_with_its_commands_and_files(site, stored):
    """From 0003 on, the folder has all that the catalogue shows."""
    site.configure(server={"database": None})
    shutil.copytree(stored / "site/data", site.data)
    before = site.dds("catalogue", "--json").json
    assert {"CMDH", "EVTR", "1476"} <= {entry["source"] for entry in before}
    (site.data / "dds.sqlite").unlink()
    site.dds("archive", "rebuild")
    assert site.dds("catalogue", "--json").json == before
    assert site.ingest((site.data / "undone/00000008-mistake.bin.undone").read_bytes())["stored"] == 3


def test_a_stored_ingest_takes_over_the_packets_that_it_had_repeated(site):
    site.configure(server={"database": None})
    shutil.copytree(ROOT / "tests/stored/0002/site/data", site.data)
    assert site.undo(2)["kept"] == 6
    assert site.ingest((site.data / "undone/00000008-mistake.bin.undone").read_bytes())["stored"] == 3


@pytest.fixture(params=["sqlite", "backup on postgresql"])
def first_release(request, site):
    """It has no record of its profile, nor of what its ingests had in common."""
    stored = ROOT / "tests/stored/0001"
    if request.param == "sqlite":
        site.configure(server={"database": None})
        shutil.copytree(stored / "site/data", site.data)
    else:
        site.configure(server={"database": request.getfixturevalue("postgresql").create(template="migrated")})
        site.dds("restore", stored / "backup")


def test_redating_an_old_archive_under_its_own_profile_changes_nothing(site, first_release):
    before = site.export("-4")
    assert "all are as they should be" in site.dds("archive", "redate").out
    assert (site.export("-4"), site.ingest(series(1476, 20))["warnings"]) == (before, [])


def test_an_old_archive_stores_nothing_twice_under_another_profile(site, first_release):
    site.profile('extends = "rosetta"\n[packets]\ntime = { offset = 5 }')
    report = site.ingest(series(1476, 21))
    assert (report["stored"], report["duplicates"]) == (1, 20)
    assert "another profile dated ingest 2-3" in report["warnings"][0]


def test_undoing_an_old_ingest_names_the_ones_to_repeat(site, first_release):
    with site.service.database.write() as connection:  # as if the second file had overlapped the first
        connection.execute(update(ingests).where(ingests.c.arrival == 3).values(duplicates=4))
    site.service.store.update_ledger()
    packets, commands, file = site.undo(2, 4, 6)["ingests"]
    assert (packets["removed"], packets["repeat"]) == (26, [{"arrival": 3, "name": "second.bin"}])
    assert (commands["removed"], commands["repeat"], file["removed"]) == (3, [], 1)
    assert [(entry["source"], entry["count"]) for entry in site.dds("catalogue", "--json").json] == [
        ("1476", 10),
        ("1966", 1),
        ("EVTR", 1),
    ]


def test_an_old_folder_is_rebuilt_but_for_its_files_names(site):
    site.configure(server={"database": None})
    shutil.copytree(ROOT / "tests/stored/0001/site/data", site.data)
    (site.data / "dds.sqlite").unlink()
    assert "dds archive rebuild" in site.dds("catalogue", status=1).err
    assert "nothing says what 2 files" in site.dds("archive", "rebuild", status=3).err
    assert site.export("-4") == Sfdu((ROOT / "tests/stored/0001/responses/merged").read_bytes()).data
    assert len(list(site.data.glob("auxiliary/*"))) == 2


def test_once_opened_an_old_folder_keeps_its_files_names_too(site):
    site.configure(server={"database": None})
    shutil.copytree(ROOT / "tests/stored/0001/site/data", site.data)
    before = site.dds("catalogue", "EVTR", "--json").json
    (site.data / "dds.sqlite").unlink()
    site.dds("archive", "rebuild")
    assert site.dds("catalogue", "EVTR", "--json").json == before
