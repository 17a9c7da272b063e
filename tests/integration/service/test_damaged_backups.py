"""Backups, restores and rebuilds with something damaged: all that is sound comes back, and the rest is named."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from dds_server.archive.storage.ledger import Ledger
from dds_server.cli.demo.simulation import write_mib
from dds_server.service.backups import making, restoring
from dds_server.service.schedules import firing, progress
from tests.integration.archive.test_commands import FAILED, PASSED, command, flags_of, record
from tests.support.damage import flip, lose_database
from tests.support.journal import Traffic
from tests.support.machine import ROOT
from tests.support.site import Site, dds
from tests.support.wire import DAY_START, Sfdu, bodies, iso, request_xml, series

PACKETS = series(820, 150)
VALID_FROM = 1388534400


@pytest.fixture
def filled(site):
    for first in (0, 50, 100):
        site.ingest(PACKETS[first : first + 50])
    site.dds("aux", "add", site.file("ORHR_A_00007.ROS", "orbit"), "--valid-from", iso(VALID_FROM))
    site.ingest(record(command(1), DAY_START, DAY_START, (PASSED, PASSED, 0, 0, 0)))
    return site


@pytest.fixture
def backup(filled, tmp_path):
    filled.dds("backup", tmp_path / "backups/monday")
    return tmp_path / "backups/monday"


@pytest.fixture
def other(tmp_path):
    return Site(tmp_path / "other", {"url": tmp_path.as_uri()})


@pytest.fixture
def lose(site, request, engine):
    return lambda: lose_database(site, request.getfixturevalue("postgresql") if engine == "postgresql" else None)


def state(site):
    return site.dds("catalogue", "--json").json, site.export(820), site.export("ORHR"), site.export("CMDH")


def second_segment(folder):
    return next(folder.glob("data/segments/820/00000002-*"))


@pytest.mark.parametrize("harm", [flip, os.unlink])
def test_all_that_is_sound_is_restored_and_the_loss_stays_in_sight(backup, other, harm):
    harm(victim := second_segment(backup))
    assert victim.name in dds("backup", "--verify", backup, status=1).err
    told = other.dds("restore", backup, status=3).err
    assert victim.name in told
    assert f"50 records from {iso(DAY_START + 50)} to {iso(DAY_START + 99)}" in told
    other.dds("archive", "rebuild", status=3)
    assert victim.name in other.attention()
    other.dds("archive", "verify", status=1)
    answer = Sfdu(other.export(820, "--format", "sfdu"))
    assert bodies(answer.data) == PACKETS[:50] + PACKETS[100:]
    assert b"has lost data" in answer.ack
    assert b"has lost data" not in other.export(820, "--format", "sfdu", "--before", iso(DAY_START + 50))
    window = ["--since", iso(DAY_START + 60), "--before", iso(DAY_START + 70), "--out", other.folder / "none"]
    assert "has lost data" in other.dds("export", 820, *window, status=1).err
    other.dds("archive", "verify", "--set-aside", status=1)
    assert other.ingest(PACKETS)["stored"] == 50
    other.dds("archive", "verify")


@pytest.mark.both_engines
def test_a_folder_and_a_backup_mend_each_other(filled, backup, lose):
    before = state(filled)
    flip(second_segment(backup))
    flip(next(filled.data.glob("segments/820/00000003-*")))
    next(filled.data.glob("auxiliary/*")).unlink()
    lose()
    filled.dds("restore", backup)
    assert state(filled) == before
    filled.dds("archive", "verify")


@pytest.mark.parametrize("name", ["manifest.json", "tables.jsonl", "config/dds.toml", "spare/tables.jsonl"])
@pytest.mark.parametrize("harm", [flip, os.unlink])
def test_what_a_restore_cannot_do_without_is_there_twice(filled, backup, tmp_path, name, harm):
    assert dds("backup", "--verify", backup, "--json").json["records"] == 150
    harm(backup / name)
    assert name in dds("backup", "--verify", backup, status=1).err
    dds("restore", backup, "--config", new := tmp_path / "new/dds.toml")
    assert dds("catalogue", "--config", new).out == filled.dds("catalogue").out


def test_a_line_that_is_damaged_in_both_copies_of_the_tables_costs_only_itself(filled, backup, other):
    for path in (backup / "tables.jsonl", backup / "spare/tables.jsonl"):
        flip(path, b"820/00000002")
    assert "some of its rows are lost" in other.dds("restore", backup, status=3).err
    assert state(other) == state(filled)


@pytest.mark.parametrize("release", ["0001", "0002"])
@pytest.mark.parametrize("name", ["manifest.json", "tables.jsonl"])
def test_a_released_backup_with_a_damaged_list_still_gives_its_packets(other, tmp_path, site, release, name):
    site.dds("restore", stored := ROOT / f"tests/stored/{release}/backup")
    dds("backup", "--verify", stored)
    flip(shutil.copytree(stored, tmp_path / "copy") / name, 0)
    other.dds("restore", tmp_path / "copy", status=3)
    assert other.export("-4") == site.export("-4")


@pytest.mark.slow
def test_a_new_backup_takes_the_earlier_ones_copy_of_a_file_that_has_been_damaged_since(filled, backup, other):
    before = state(filled)
    flip(second_segment(filled.folder))
    filled.dds("backup", tuesday := backup.with_name("tuesday"), status=3)
    other.dds("restore", tuesday)
    assert state(other) == before


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["postgresql"])
def test_a_backup_is_whole_after_a_restart_of_postgresql_and_a_pack(filled, postgresql, other, tmp_path):
    blocks, restarts = making.blocks, []

    def restarting(path):
        if not restarts:
            restarts.append(path)
            postgresql.stop()
            postgresql.start()
            filled.dds("archive", "pack")
            assert not path.exists()
        return blocks(path)

    with mock.patch.object(making, "blocks", restarting):
        filled.dds("backup", tmp_path / "backup")
    other.dds("restore", tmp_path / "backup")
    assert state(other) == state(filled)


@pytest.mark.both_engines
def test_a_damaged_line_of_the_ledger_costs_no_packet_in_a_rebuild_or_a_redate(filled, lose):
    flip(filled.data / "ledger.jsonl", b'{"arrival": 2, "at"')
    lose()
    assert "1 lines of the ledger are damaged" in filled.dds("archive", "rebuild", status=3).err
    filled.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }')
    assert filled.redate()["new_times"] == 150
    assert bodies(filled.export(820)) == PACKETS


@pytest.mark.both_engines
@pytest.mark.parametrize("mending", [["rebuild"], ["verify", "--set-aside"]], ids=lambda words: words[0])
def test_a_flipped_bit_in_the_ledger_is_found_and_changes_no_validity(filled, mending):
    before = state(filled)
    flip(filled.data / "ledger.jsonl", str(VALID_FROM)[1:].encode())
    assert "ledger.jsonl are damaged" in filled.dds("archive", "verify", status=1).err
    filled.dds("archive", *mending, status=None)
    filled.dds("archive", "verify")
    assert state(filled) == before


@pytest.mark.parametrize(
    "change",
    [
        "auxiliary SET valid_from = valid_from + 1",
        "segments SET last_time = first_time",
        "segments SET last_received = 5",
        "statements SET stages = '[4, 8, 0, 0, 0]'",
        "commands SET stages = '[4, 8, 0, 0, 0]'",
    ],
)
def test_a_changed_row_in_sqlite_is_found_and_mended(filled, change):
    before = state(filled)
    with closing(sqlite3.connect(filled.data / "dds.sqlite")) as database, database:
        database.execute(f"UPDATE {change}")
    assert "the database: " in filled.dds("archive", "verify", "--set-aside", status=1).err
    filled.dds("archive", "rebuild")
    filled.dds("archive", "verify")
    assert state(filled) == before


@pytest.mark.parametrize("harm", [flip, os.unlink])
@pytest.mark.parametrize("has_ended", [False, True])
def test_harm_to_a_journal_that_is_not_yet_folded_is_reported_by_all(site, other, tmp_path, harm, has_ended):
    traffic = Traffic(site).send(PACKETS[:5]).send(PACKETS[5:100])
    if has_ended:
        traffic.end()
    harm(journal := next(site.data.glob("journal/*")))
    assert journal.name in site.dds("archive", "verify", status=1).err
    assert journal.name in site.attention()
    assert journal.name in site.dds("backup", tmp_path / "backup", status=3).err
    assert journal.name in dds("backup", "--verify", tmp_path / "backup", status=1).err
    assert journal.name in other.dds("restore", tmp_path / "backup", status=3).err
    traffic.end().fold()
    assert journal.name in site.attention()
    site.dds("archive", "verify", "--set-aside", status=1)
    site.dds("archive", "verify")


@pytest.mark.both_engines
@pytest.mark.parametrize("way", ["restore", "rebuild"])
def test_a_command_that_has_failed_since_the_backup_stays_failed(filled, backup, lose, way):
    filled.ingest(record(command(1), DAY_START, DAY_START, (PASSED, FAILED, 0, 0, 0)))
    before = filled.export("CMDH")
    assert flags_of(before)[0][1] == FAILED
    lose()
    filled.dds(*(["restore", backup] if way == "restore" else ["archive", "rebuild"]))
    assert filled.export("CMDH") == before
    filled.undo(6)
    assert flags_of(filled.export("CMDH"))[0][1] == PASSED
    filled.dds("archive", "verify")


@pytest.mark.parametrize("release", ["0001", "0002"])
def test_once_opened_a_released_folder_keeps_its_commands_too(site, release):
    site.configure(server={"database": None})
    shutil.copytree(ROOT / f"tests/stored/{release}/site/data", site.data)
    before = site.export("CMDH")
    lose_database(site)
    site.dds("archive", "rebuild")
    assert site.export("CMDH") == before


@pytest.mark.slow
def test_a_rebuild_brings_back_no_command_that_retention_has_removed(filled):
    filled.ingest(record(command(2), DAY_START, DAY_START) + record(command(3), DAY_START, DAY_START))
    filled.ingest(record(command(3), DAY_START, DAY_START, (PASSED, FAILED, 0, 0, 0)))
    with mock.patch("dds_server.archive.upkeep.retention.last_older_than", side_effect=[0, 6, 0]):
        assert filled.dds("archive", "prune", "--json").json["commands"] == 2
    before = state(filled)
    filled.dds("archive", "verify")
    lose_database(filled)
    filled.dds("archive", "rebuild")
    assert state(filled) == before


@pytest.mark.parametrize("mending", [["rebuild"], ["verify", "--set-aside"]], ids=lambda words: words[0])
def test_a_damaged_file_of_commands_is_written_again_from_a_sound_database(filled, mending):
    before = state(filled)
    flip(next(filled.data.glob("commands/*")))
    assert "file of commands" in filled.dds("archive", "verify", status=1).err
    filled.dds("archive", *mending, status=None)
    lose_database(filled)
    filled.dds("archive", "rebuild")
    assert state(filled) == before


@pytest.mark.both_engines
def test_the_next_auxiliary_file_is_forwarded_after_an_undo_and_a_restore(site, receiver, tmp_path, lose):
    def add_and_forward(name):
        site.dds("aux", "add", site.file(name, name))
        firing.tick(site.service)
        site.work()

    site.configure(schedules={"aux": {"account": "ALICE", "forward": ["*"]}})
    progress.register(site.service)
    add_and_forward("ORHR_A_00001.ROS")
    site.undo(1)
    site.dds("backup", tmp_path / "backup")
    lose()
    site.dds("restore", tmp_path / "backup")
    add_and_forward("ORHR_A_00002.ROS")
    assert receiver.wait("ORHR_A_00002.ROS") == b"ORHR_A_00002.ROS"


@pytest.mark.both_engines
@pytest.mark.parametrize("way", ["restore", "rebuild"])
def test_a_requests_number_is_not_given_again_after_its_log_is_lost(filled, backup, lose, way):
    filled.drop(request_xml())
    (forgotten,) = filled.requests()
    lose()
    filled.dds(*(["restore", backup] if way == "restore" else ["archive", "rebuild"]))
    filled.drop(request_xml())
    assert filled.requests()[0]["id"] > forgotten["id"]


def test_a_restore_over_a_folder_with_no_ledger_says_what_it_cannot_know(filled, backup):
    filled.dds("aux", "add", filled.file("ORHR_A_00008.ROS", "the next"))
    filled.undo(2)
    (filled.data / "ledger.jsonl").unlink()
    lose_database(filled)
    told = filled.dds("restore", backup, status=3).err
    assert "nothing says what 1 files" in told
    assert "undone or redated since the backup may be back" in told


def test_an_ingests_number_is_not_given_again_so_its_saved_file_stays(filled):
    filled.ingest(series(821, 3))
    filled.undo(6)
    (filled.data / "ledger.jsonl").unlink()
    lose_database(filled)
    filled.dds("archive", "rebuild", status=3)
    assert filled.ingest(series(822, 3))["files"][0]["arrival"] == 8


def test_a_backup_of_another_archive_is_not_restored_over_a_folder(filled, other, tmp_path):
    other.ingest(series(821, 3))
    other.dds("backup", tmp_path / "foreign")
    lose_database(filled)
    assert "another archive" in filled.dds("restore", tmp_path / "foreign", status=2).err
    filled.dds("archive", "rebuild")
    assert bodies(filled.export(820)) == PACKETS


def test_a_rebuild_does_not_finish_an_interrupted_restore(backup, other):
    with mock.patch.object(restoring.Fetcher, "_fetch_listed", side_effect=SystemExit(9)):
        other.dds("restore", backup, status=9)
    for command_line in (["archive", "rebuild"], ["catalogue"]):
        assert "Run `dds restore` again" in other.dds(*command_line, status=1).err
    other.dds("restore", backup)
    assert bodies(other.export(820)) == PACKETS


def test_a_restore_that_is_killed_as_it_starts_its_database_does_not_pass_for_an_empty_archive(backup, other):
    with mock.patch.object(restoring, "_require_empty_tables", side_effect=SystemExit(9)):
        other.dds("restore", backup, status=9)
    assert "Run `dds restore` again" in other.dds("catalogue", status=1).err


def test_a_restore_goes_on_where_only_dds_toml_had_come(site, tmp_path):
    site.configure(server={"database": None})
    site.profile('extends = "rosetta"')
    site.ingest(PACKETS)
    site.dds("backup", tmp_path / "backup")
    (tmp_path / "new").mkdir()
    shutil.copy(site.path, new := tmp_path / "new/dds.toml")
    dds("restore", tmp_path / "backup", "--config", new)
    assert dds("catalogue", "--config", new).out == site.dds("catalogue").out


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("is_gone", [False, True])
def test_a_profile_and_a_parameter_database_from_elsewhere_come_back(site, tmp_path, is_absolute, is_gone):
    shared = tmp_path / "shared"
    shared.mkdir()
    write_mib(tmp_path / "mib")
    mib = tmp_path / "mib" if is_absolute else "../mib"
    (shared / "ours.toml").write_text(f'extends = "rosetta"\n[parameters]\nmib = "{mib}"\n')
    site.configure(
        server={"database": None, "mission": str(shared / "ours.toml") if is_absolute else "../shared/ours.toml"}
    )
    site.ingest(PACKETS)
    names = site.dds("parameters", "list").out
    assert "outside its own folder" in site.dds("backup", tmp_path / "backup").out
    if is_gone:
        shutil.rmtree(shared)
        shutil.rmtree(tmp_path / "mib")
    dds("restore", tmp_path / "backup", "--config", new := tmp_path / "deep/er/dds.toml")
    assert dds("parameters", "list", "--config", new).out == names
    assert shared.exists() != is_gone
    assert ("outside" in new.read_text()) == (is_gone or not is_absolute)


def flip_the_last_line(site):
    flip(site.data / "ledger.jsonl", -30)


@pytest.mark.slow
@pytest.mark.both_engines
def test_a_damaged_end_of_the_ledger_reverts_no_correction(filled, backup, lose):
    filled.undo(2)
    filled.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }')
    filled.redate()
    before = state(filled)
    flip_the_last_line(filled)
    lose()
    filled.dds("restore", backup, status=3)
    assert state(filled) == before


@pytest.mark.parametrize("harm", [flip_the_last_line, lambda site: (site.data / "ledger.jsonl").unlink()])
def test_a_database_from_before_an_ingest_of_commands_is_refused_even_if_the_ledger_is_harmed(filled, harm):
    shutil.copy(filled.data / "dds.sqlite", filled.folder / "copy")
    filled.ingest(record(command(1), DAY_START, DAY_START, (PASSED, FAILED, 0, 0, 0)))
    shutil.copy(filled.folder / "copy", filled.data / "dds.sqlite")
    harm(filled)
    assert "is older than" in filled.dds("catalogue", status=1).err
    filled.dds("archive", "rebuild", status=None)
    assert flags_of(filled.export("CMDH"))[0][1] == FAILED


def test_a_segment_that_is_copied_back_after_it_was_set_aside_is_taken_in(filled, backup):
    flip(place := second_segment(filled.folder))
    filled.dds("archive", "verify", "--set-aside", status=1)
    shutil.copy(second_segment(backup), place)
    filled.dds("archive", "rebuild")
    assert bodies(filled.export(820)) == PACKETS


@pytest.mark.parametrize("has_gone_on", [False, True])
def test_a_standbys_backup_over_the_first_folder_is_followed_or_refused(filled, backup, other, tmp_path, has_gone_on):
    other.dds("restore", backup)
    other.ingest(series(821, 5))
    other.undo(2)
    other.dds("backup", tmp_path / "standby")
    if has_gone_on:
        filled.ingest(series(822, 5))
    lose_database(filled)
    filled.dds("restore", tmp_path / "standby", status=2 * has_gone_on)
    if not has_gone_on:
        assert state(filled) == state(other)


@pytest.mark.slow
def test_a_newer_backup_over_an_older_folder_brings_back_nothing_that_was_undone(filled, tmp_path):
    filled.ingest(record(command(1), DAY_START, DAY_START, (PASSED, FAILED, 0, 0, 0)))
    shutil.copytree(filled.data, tmp_path / "older")
    filled.undo(2, 6)
    before = state(filled)
    filled.dds("backup", tmp_path / "backup")
    shutil.rmtree(filled.data)
    (tmp_path / "older").rename(filled.data)
    lose_database(filled)
    filled.dds("restore", tmp_path / "backup")
    assert state(filled) == before


def test_an_ingest_that_the_ledger_could_not_take_is_shown_and_outlasts_the_database(filled):
    full = OSError(errno.ENOSPC, "No space left on device")
    with mock.patch.object(Ledger, "append", side_effect=full), mock.patch.object(Ledger, "rewrite", side_effect=full):
        filled.ingest(series(821, 40))
        assert "ledger cannot be written" in filled.attention()
        filled.dds("archive", "verify", status=1)
    lose_database(filled)
    filled.dds("archive", "rebuild", status=3)
    assert bodies(filled.export(821)) == series(821, 40)


def test_commands_that_an_older_program_stored_after_the_migration_get_their_file(filled):
    before = state(filled)
    next(filled.data.glob("commands/*")).unlink()
    with closing(sqlite3.connect(filled.data / "dds.sqlite")) as database, database:
        database.execute("DELETE FROM command_files")
    (filled.data / "ledger.jsonl").unlink()
    filled.dds("archive", "verify")
    lose_database(filled)
    filled.dds("archive", "rebuild")
    assert state(filled) == before


@pytest.mark.both_engines
def test_an_expired_command_stays_away_though_a_younger_one_has_its_octets(filled):
    filled.ingest(record(command(1), DAY_START + 3600, DAY_START + 3600))
    with mock.patch("dds_server.archive.upkeep.retention.last_older_than", side_effect=[0, 5, 0]):
        assert filled.dds("archive", "prune", "--json").json["commands"] == 1
    before = state(filled)
    filled.dds("archive", "rebuild")
    assert state(filled) == before


def test_a_profile_whose_parameter_database_is_gone_gives_way_to_its_restored_copy(site, tmp_path):
    write_mib(tmp_path / "mib")
    (tmp_path / "ours.toml").write_text('extends = "rosetta"\n[parameters]\nmib = "mib"\n')
    site.configure(server={"database": None, "mission": str(tmp_path / "ours.toml")})
    names = site.dds("parameters", "list").out
    site.dds("backup", tmp_path / "backup")
    shutil.rmtree(tmp_path / "mib")
    dds("restore", tmp_path / "backup", "--config", new := tmp_path / "new/dds.toml")
    assert dds("parameters", "list", "--config", new).out == names
