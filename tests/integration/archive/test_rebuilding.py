"""A lost database is noticed, and the archive comes back from its folder."""

import shutil
import subprocess
import sys
from unittest import mock

import pytest
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.snapshot import snapshot
from dds_server.service.backups import restoring
from tests.acceptance.test_corrections import DIE_AT_A_SYNC
from tests.integration.archive.test_commands import command, record
from tests.support.wire import DAY_START, bodies, request_xml, series

PACKETS = series(820, 30)


@pytest.fixture
def database(site):
    site.configure(server={"database": None})
    site.ingest(PACKETS[:20], "--station", 1)
    site.ingest(PACKETS[10:], "--station", 2)
    site.dds(
        "aux",
        "add",
        site.file("ORHR_A_00007.ROS", "orbit"),
        "--valid-from",
        "2014-01-01",
        "--valid-until",
        "2015-01-01",
    )
    site.dds("correlation", "add", "--valid-from", "2015-01-01", "--offset", 1e9)
    return site.data / "dds.sqlite"


def state(site):
    return site.dds("catalogue", "--json").json, site.export(820), site.export("ORHR")


@pytest.mark.parametrize(
    "harm",
    [lambda path: path.unlink(), lambda path: path.write_bytes(b""), lambda path: path.write_bytes(b"rubbish" * 999)],
    ids=["deleted", "empty", "overwritten"],
)
def test_nothing_is_served_until_the_tables_are_rebuilt(site, database, harm):
    site.ingest(record(command(1), DAY_START, DAY_START))
    before = state(site)
    site.file("data/responses/1", "another account's download")
    harm(database)
    for arguments in (
        ["catalogue"],
        ["status"],
        ["serve"],
        ["ingest", site.folder / "input.bin"],
        ["archive", "compact"],
    ):
        assert "dds archive rebuild" in site.dds(*arguments, status=1).err
    assert site.dds("archive", "rebuild", "--dry-run", "--json").json["records"] == 31
    site.dds("catalogue", status=1)
    told = site.dds("archive", "rebuild")
    assert "Only a backup can bring back: the request log" in told.out
    assert (state(site), list(site.data.glob("responses/*"))) == (before, [])
    assert site.ingest(PACKETS)["stored"] == 0
    assert (site.undo(1, 7)["kept"], bodies(site.export(820))) == (10, PACKETS[10:])


def test_a_new_postgresql_database_is_noticed_too(site, database, postgresql):
    before = state(site)
    site.configure(server={"database": postgresql.create(template="migrated")})
    assert "The database is empty" in site.dds("catalogue", status=1).err
    site.dds("archive", "rebuild")
    assert state(site) == before
    site.dds("aux", "add", site.file("ORHR_A_00008.ROS", "the next"))


def test_files_that_were_replaced_or_undone_but_not_yet_removed_stay_out(site, database):
    site.ingest(series(821, 5))
    with snapshot(site.service.store):  # a reader keeps them on the disk
        site.dds("archive", "compact")
        site.undo(5)
        site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }')
        site.redate()
        site.ingest(series(820, 2, DAY_START + 99, first=99))
        site.dds("archive", "compact")
        before = state(site)
    site.service.database.close()
    database.unlink()
    site.dds("archive", "rebuild")
    assert (state(site), len(list(site.data.glob("segments/*/*")))) == (before, 2)


@pytest.mark.parametrize("since", ["ingest", "undo", "redate", "undo commands", "lose a segment"])
def test_a_backup_and_the_folder_together_bring_back_everything(site, database, tmp_path, since):
    site.ingest(record(command(1), DAY_START, DAY_START))
    site.dds("backup", tmp_path / "backup")
    if since == "ingest":
        site.ingest(series(820, 5, DAY_START + 50, first=50))
        site.dds("archive", "compact")
    elif since == "redate":
        site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }')
        site.redate()
    elif since.startswith("undo"):
        site.undo(*([5] if "commands" in since else [1]))
    before = state(site)
    if since == "lose a segment":
        next(site.data.glob("segments/820/*")).unlink()
    database.unlink()
    assert "all of it is taken in" in site.dds("restore", tmp_path / "backup").out
    assert state(site) == before
    site.dds("archive", "verify")


def test_a_restore_keeps_corrections_that_left_no_segment(site, database, tmp_path):
    site.dds("backup", tmp_path / "backup")
    site.undo(*(row["arrival"] for row in site.dds("ingests", "list", "--json").json if row["format"] != "aux"))
    assert not list(site.data.glob("segments/*/*"))
    before = site.dds("catalogue", "--json").json
    database.unlink()
    site.dds("restore", tmp_path / "backup")
    assert site.dds("catalogue", "--json").json == before


def test_a_folder_that_lost_every_segment_gets_the_backup_s(site, database, tmp_path):
    site.dds("backup", tmp_path / "backup")
    site.ingest(series(820, 5, DAY_START + 50, first=50))
    site.dds("archive", "compact")
    shutil.rmtree(site.data / "segments")
    database.unlink()
    assert "without ingest 5" in site.dds("restore", tmp_path / "backup", status=3).err
    assert bodies(site.export(820)) == PACKETS
    site.dds("archive", "verify", "--set-aside", status=1)
    site.dds("archive", "verify")


def test_a_restore_that_was_interrupted_serves_nothing_and_goes_on(site, database, tmp_path):
    site.dds("backup", tmp_path / "backup")
    site.undo(1)
    before = state(site)
    database.unlink()
    with mock.patch.object(restoring, "Rebuild", side_effect=SystemExit(9)):
        site.dds("restore", tmp_path / "backup", status=9)
    assert "restore was interrupted" in site.dds("catalogue", status=1).err
    site.dds("restore", tmp_path / "backup")
    assert state(site) == before


def test_a_missing_segment_is_named(site, database):
    victim = next(site.data.glob("segments/820/*"))
    for path in (victim, database):
        path.unlink()
    assert f"{victim.name} is missing" in site.dds("archive", "rebuild", status=3).err


@pytest.mark.slow
@pytest.mark.parametrize("lost", [False, True])
def test_what_a_killed_command_had_written_stays_out(site, database, lost):
    before = state(site)
    path = site.file("more", series(820, 5, DAY_START + 50, first=50))
    subprocess.run([sys.executable, "-c", DIE_AT_A_SYNC, "0", "ingest", path, "--dry-run", "--config", site.path])
    assert len(list(site.data.glob("segments/820/*"))) == 3
    if lost:
        for part in site.data.glob("dds.sqlite*"):
            part.unlink()
    assert "unfinished change" in site.dds("archive", "rebuild").err
    assert state(site) == before


def test_segments_of_a_database_that_was_replaced_unnoticed_are_shown_and_get_numbers_of_their_own(site, database):
    before = site.export(820)
    site.data.rename(site.folder / "first")
    site.ingest(series(821, 3))
    shutil.copytree(site.folder / "first/segments/820", site.data / "segments/820")
    (site.data / "ledger.jsonl").unlink()
    assert "does not know 2 of the segments" in site.attention()
    site.dds("archive", "verify", status=1)
    assert "are now ingest 2-3" in site.dds("archive", "rebuild").err
    assert (site.undo(1)["removed"], site.export(820), site.attention()) == (3, before, "")


def test_an_older_copy_of_the_database_is_noticed(site, database):
    shutil.copy(database, site.folder / "copy")
    site.ingest(series(821, 1))
    shutil.copy(site.folder / "copy", database)
    assert "holds ingests up to 5" in site.dds("catalogue", status=1).err


def test_a_damaged_segment_is_named_and_the_rest_comes_back(site, database):
    victim = sorted(site.data.glob("segments/820/*"))[1]
    victim.write_bytes(victim.read_bytes()[:-5])
    database.unlink()
    assert victim.name in site.dds("archive", "rebuild", status=3).err
    assert (bodies(site.export(820)), len(list(site.data.glob("quarantine/*.seg")))) == (PACKETS[:20], 1)


def test_a_running_service_does_not_go_on_with_a_deleted_database(site, database):
    site.drop(request_xml())
    database.unlink()
    with pytest.raises(DBAPIError, match="removed or replaced"):
        site.work()
    assert not database.exists()
