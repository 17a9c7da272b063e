"""What goes wrong around a recovery: the wrong backup, a failing disk, an edited ledger, a database that had rotted."""

import os
import shutil
import time
from unittest import mock

import pytest

from dds_server.archive.storage import ledger
from dds_server.service.backups import making, restoring
from tests.integration.archive.test_commands import FAILED, PASSED, command, record
from tests.integration.archive.test_pairing import in_sqlite
from tests.integration.service.test_damaged_backups import (  # noqa: F401 - some are fixtures
    PACKETS,
    backup,
    filled,
    lose,
    other,
    second_segment,
    state,
)
from tests.support.damage import bad_sector, flip, lose_database
from tests.support.journal import Traffic
from tests.support.site import Site, dds
from tests.support.wire import DAY_START, bodies, request_xml, series

# ruff: noqa: F811 - the imported fixtures are arguments


def move_a_validity(site):
    in_sqlite(site, "UPDATE auxiliary SET valid_from = valid_from + (1 << 46)")


def validities(site):
    return [(row["name"], row["valid_from"]) for row in site.dds("aux", "list", "--json").json]


def interrupt_a_restore(site, folder):
    """Stop it when all files have come."""
    fetch = restoring.Fetcher.fetch

    def stopping(*arguments, **options):
        fetch(*arguments, **options)
        raise SystemExit(9)

    with mock.patch.object(restoring.Fetcher, "fetch", stopping):
        site.dds("restore", folder, status=9)


def test_a_backup_of_a_rotten_database_never_passes_for_a_sound_one(filled, other, tmp_path):
    move_a_validity(filled)
    filled.dds("backup", folder := tmp_path / "backup", status=3)
    assert "is not as the ledger has it" in dds("backup", "--verify", folder, status=1).err
    assert "is not as the ledger has it" in other.dds("restore", folder, status=3).err
    assert "a row may be wrong" in other.attention()


def test_a_backup_of_a_rotten_database_does_no_harm_to_its_sound_folder(filled, tmp_path):
    before = validities(filled)
    move_a_validity(filled)
    filled.dds("backup", tmp_path / "backup", status=3)
    lose_database(filled)
    filled.dds("restore", tmp_path / "backup")
    assert validities(filled) == before


def test_a_backup_that_lacks_unknown_segments_says_so_for_good(filled, other, tmp_path):
    stranger = Site(tmp_path / "stranger", {"url": tmp_path.as_uri()})
    stranger.ingest(series(821, 3))
    shutil.copytree(stranger.data / "segments/821", filled.data / "segments/821")
    filled.dds("backup", folder := tmp_path / "backup", status=3)
    assert "does not know 1 of the segments" in dds("backup", "--verify", folder, status=1).err
    other.dds("restore", folder, status=3)
    assert "has lost data" in other.dds("export", 821, "--out", tmp_path / "none", status=1).err


@pytest.mark.parametrize("name", ["CAST(name AS BLOB)", "CAST(x'ff' AS TEXT)"])
def test_a_row_that_cannot_even_be_read_is_reported_and_mended(filled, tmp_path, name):
    before = validities(filled)
    in_sqlite(filled, f"UPDATE auxiliary SET name = {name}")
    assert "the database" in filled.dds("archive", "verify", status=1).err
    filled.dds("backup", tmp_path / "backup", status=1)
    filled.dds("archive", "rebuild")
    assert validities(filled) == before


def test_a_command_that_trips_over_a_rotten_row_says_how_to_mend_it(filled):
    in_sqlite(filled, "UPDATE commands SET stages = '[4 4'")
    assert "dds archive rebuild" in filled.dds("export", "CMDH", "--out", filled.folder / "out", status=1).err
    in_sqlite(filled, "UPDATE ingests SET name = CAST(name AS BLOB)")
    assert "dds archive rebuild" in filled.dds("ingests", "undo", 2, status=1).err


def test_a_backup_names_the_rows_that_it_leaves_out(filled, tmp_path):
    filled.drop(request_xml())
    in_sqlite(filled, "UPDATE requests SET origin = CAST(origin AS BLOB)")
    assert "1 rows of the database are damaged" in filled.dds("backup", tmp_path / "backup", status=3).err


def test_a_correction_does_not_copy_a_rotten_row_into_the_ledger(filled):
    before = validities(filled)
    move_a_validity(filled)
    assert "dds archive rebuild" in filled.dds("ingests", "undo", 2, status=1).err
    filled.dds("archive", "rebuild")
    filled.undo(2)
    assert validities(filled) == before


def test_a_ledger_that_has_grown_is_not_written_afresh_from_a_rotten_row(filled):
    before = validities(filled)
    move_a_validity(filled)
    with mock.patch.object(ledger, "_SMALL", 0):
        filled.ingest(series(821, 3))
    filled.dds("archive", "verify", status=1)
    filled.dds("archive", "rebuild")
    assert validities(filled) == before


@pytest.mark.both_engines
def test_a_ledger_that_has_grown_is_written_afresh_from_sound_rows(filled):
    with mock.patch.object(ledger, "_SMALL", 0):
        filled.ingest(series(821, 3))
    assert (filled.data / "ledger.jsonl").read_bytes().count(b'["end"') == 1
    filled.dds("archive", "verify")


@pytest.mark.slow
@pytest.mark.both_engines
def test_nothing_stays_of_a_wrong_backup_whose_restore_was_stopped(filled, backup, other, lose, tmp_path):
    before = state(filled)
    other.ingest(series(821, 3))
    Traffic(other).send(series(822, 3)).end()
    other.file("data/responses/1", "another team's")
    other.dds("backup", tmp_path / "wrong")
    lose()
    shutil.rmtree(filled.data)
    interrupt_a_restore(filled, tmp_path / "wrong")
    assert "another backup" in filled.dds("restore", backup).err
    assert state(filled) == before
    assert not (filled.data / "responses/1").exists()
    assert len(list(filled.data.glob("abandoned-restore-*/segments/821/*"))) == 1
    filled.dds("archive", "verify")


def test_a_change_of_backup_keeps_the_journals_that_the_folder_had(filled, backup, other, tmp_path):
    filled.ingest(series(821, 3))
    filled.dds("backup", tmp_path / "later")
    Traffic(other).send(series(822, 3)).end()
    interrupt_a_restore(other, tmp_path / "later")
    other.dds("restore", backup)
    assert bodies(other.export("821-822")) == series(822, 3)


def test_a_restore_that_is_run_again_spares_a_database_that_was_put_back(filled, backup, tmp_path):
    filled.drop(request_xml())
    filled.forget_service()
    shutil.copy(filled.data / "dds.sqlite", tmp_path / "found")
    lose_database(filled)
    interrupt_a_restore(filled, backup)
    shutil.copy(tmp_path / "found", filled.data / "dds.sqlite")
    assert "holds data" in filled.dds("restore", backup, status=2).err
    (filled.data / "restoring").unlink()
    assert len(filled.requests()) == 1


@pytest.mark.parametrize("ingests_of_the_copy", [1, 3])
@pytest.mark.parametrize("ingests_here", [1, 2])
def test_a_backup_of_a_plain_copy_that_went_its_own_way_is_refused(filled, tmp_path, ingests_here, ingests_of_the_copy):
    shutil.copytree(filled.folder, tmp_path / "copy")
    copy = Site(tmp_path / "copy", {"url": tmp_path.as_uri()})
    for number in range(ingests_of_the_copy):
        copy.ingest(series(830 + number, 3))
    copy.dds("backup", tmp_path / "backup")
    for number in range(ingests_here):
        filled.ingest(series(821 + number, 3))
    lose_database(filled)
    assert "gone its own way" in filled.dds("restore", tmp_path / "backup", status=2).err
    filled.dds("archive", "rebuild")
    assert bodies(filled.export(821)) == series(821, 3)


def age_by_idle_changes(site):
    """Raise the number of changes with no ingest, as a server's upkeep does."""
    for _ in range(3):
        with site.service.store.turn() as turn:
            turn.commit()


@pytest.mark.parametrize("is_undo", [False, True])
def test_a_snapshot_that_has_gone_on_does_not_pass_for_newer_than_a_later_backup(filled, tmp_path, is_undo):
    shutil.copytree(filled.folder, tmp_path / "snapshot")
    snapshot = Site(tmp_path / "snapshot", {"url": tmp_path.as_uri()})
    filled.undo(2) if is_undo else filled.ingest(series(821, 3))
    filled.dds("backup", tmp_path / "backup")
    age_by_idle_changes(snapshot)
    lose_database(snapshot)
    assert "gone its own way" in snapshot.dds("restore", tmp_path / "backup", status=2).err


def test_a_snapshots_database_that_has_gone_on_does_not_pass_for_current(filled, tmp_path):
    shutil.copytree(filled.folder, tmp_path / "snapshot")
    snapshot = Site(tmp_path / "snapshot", {"url": tmp_path.as_uri()})
    age_by_idle_changes(snapshot)
    filled.dds("aux", "add", filled.file("ORHR_B_00008.ROS", "later"), "--valid-from", "2015-01-01")
    before = validities(filled)
    snapshot.forget_service()
    lose_database(filled)
    shutil.copy(snapshot.data / "dds.sqlite", filled.data)
    assert "older than its data folder" in filled.dds("aux", "list", status=1).err
    filled.dds("archive", "rebuild")
    assert validities(filled) == before


@pytest.mark.parametrize("has_ended", [False, True])
def test_an_emptied_journal_is_a_loss_unless_the_backup_has_its_end(filled, tmp_path, has_ended):
    packets = series(821, 10)
    traffic = Traffic(filled).send(packets[:5])
    if has_ended:
        traffic.end()
    filled.dds("backup", tmp_path / "backup")
    if not has_ended:
        traffic.send(packets[5:]).end()
    (journal,) = filled.data.glob("journal/*")
    journal.write_bytes(b"")
    lose_database(filled)
    told = filled.dds("restore", tmp_path / "backup", status=0 if has_ended else 3).err
    assert (journal.name in told) != has_ended
    assert bodies(filled.export(821)) == packets[:5]


@pytest.mark.parametrize(
    "rot",
    [
        "UPDATE ingests SET at = at - (1 << 50) WHERE arrival = 6",
        "UPDATE segments SET first_arrival = 2, last_arrival = 2 WHERE stream = 821",
    ],
)
def test_retention_removes_nothing_on_the_word_of_a_rotten_row(filled, rot):
    filled.configure(retention={"telemetry": "30d"})
    forty_days_on = time.time_ns() + 40 * 86_400 * 10**9
    with mock.patch.object(time, "time_ns", lambda: forty_days_on):
        filled.ingest(series(821, 3))
        in_sqlite(filled, rot)
        assert "dds archive rebuild" in filled.dds("archive", "prune", status=1).err
        filled.dds("archive", "rebuild")
        assert filled.dds("archive", "prune", "--json").json["telemetry"] == len(PACKETS)
    assert bodies(filled.export(821)) == series(821, 3)


def test_compaction_mixes_no_streams_on_the_word_of_a_rotten_row(filled):
    filled.ingest(series(821, 3))
    before = state(filled)
    in_sqlite(filled, "UPDATE segments SET stream = 820 WHERE stream = 821")
    assert "dds archive rebuild" in filled.dds("archive", "compact", status=1).err
    filled.dds("archive", "rebuild")
    assert state(filled) == before


@pytest.mark.parametrize(
    "rot",
    [
        "UPDATE statements SET name = 'ZAC00009' WHERE arrival = 6",
        "UPDATE commands SET arrival = 2 WHERE arrival = 7",
    ],
)
def test_retention_neither_saves_nor_removes_a_rotten_command(filled, rot):
    filled.undo(5)
    filled.ingest(record(command(1), DAY_START, DAY_START) + record(command(2), DAY_START, DAY_START))
    filled.ingest(record(command(1), DAY_START, DAY_START, (PASSED, FAILED, 0, 0, 0)))
    before = filled.export("CMDH")
    in_sqlite(filled, rot)
    with mock.patch("dds_server.archive.upkeep.retention.last_older_than", side_effect=[0, 6, 0]):
        assert "dds archive rebuild" in filled.dds("archive", "prune", status=1).err
    filled.dds("archive", "rebuild")
    assert filled.export("CMDH") == before


def test_an_undo_takes_no_repeated_packet_on_the_word_of_a_rotten_row(filled):
    filled.ingest(PACKETS[50:100], name="again.bin")
    in_sqlite(filled, "UPDATE repeats SET arrival = 2")
    assert "dds archive rebuild" in filled.dds("ingests", "undo", 2, status=1).err
    filled.dds("archive", "verify", status=1)
    filled.dds("archive", "rebuild")
    filled.undo(2)
    assert bodies(filled.export(820)) == PACKETS


def test_a_rebuild_gives_a_rotten_statement_to_no_other_ingest(filled):
    in_sqlite(filled, "UPDATE statements SET arrival = 1")
    assert filled.dds("archive", "rebuild", "--json").json["commands"] == 1
    filled.undo(5)
    assert in_sqlite(filled, "SELECT * FROM commands") == []


@pytest.mark.parametrize("harm", [os.unlink, lambda path: path.write_bytes(b"")], ids=["deleted", "emptied"])
def test_a_restore_that_is_run_again_still_reports_the_journal_that_it_replaced(filled, tmp_path, harm):
    traffic = Traffic(filled).send(series(821, 5))
    filled.dds("backup", tmp_path / "backup")
    traffic.send(series(822, 5)).end()
    (journal,) = filled.data.glob("journal/*")
    harm(journal)
    lose_database(filled)
    interrupt_a_restore(filled, tmp_path / "backup")
    assert journal.name in filled.dds("restore", tmp_path / "backup", status=3).err


def test_a_restore_that_is_run_again_still_reports_what_may_have_been_undone(filled, backup):
    filled.undo(2)
    (filled.data / "ledger.jsonl").unlink()
    lose_database(filled)
    interrupt_a_restore(filled, backup)
    assert "undone or redated since the backup may be back" in filled.dds("restore", backup, status=3).err


def test_a_restore_that_is_run_again_still_gives_the_backups_packets_for_lost_segments(filled, backup):
    filled.undo(2)
    filled.ingest(series(821, 3))
    shutil.rmtree(filled.data / "segments")
    lose_database(filled)
    interrupt_a_restore(filled, backup)
    assert "had lost every segment" in filled.dds("restore", backup, status=3).err
    assert bodies(filled.export(820)) == PACKETS


def test_a_backup_that_was_restored_over_an_older_folder_fits_it_again(filled, tmp_path):
    shutil.copytree(filled.folder, tmp_path / "snapshot")
    snapshot = Site(tmp_path / "snapshot", {"url": tmp_path.as_uri()})
    age_by_idle_changes(filled)
    filled.ingest(series(821, 3))
    filled.dds("backup", tmp_path / "backup")
    for _ in range(2):
        lose_database(snapshot)
        snapshot.dds("restore", tmp_path / "backup")
    assert state(snapshot) == state(filled)


def test_no_auxiliary_file_is_deleted_on_the_word_of_a_rotten_row(filled):
    before = state(filled)
    in_sqlite(filled, "UPDATE auxiliary SET retired = 1")
    assert "dds archive rebuild" in filled.dds("archive", "compact", status=1).err
    filled.dds("archive", "rebuild")
    assert state(filled) == before


def test_a_backup_still_fits_a_folder_whose_log_was_rebuilt_with_a_gap(filled, backup):
    flip(filled.data / "ledger.jsonl", b'{"arrival": 2, "at"')
    lose_database(filled)
    filled.dds("archive", "rebuild", status=3)
    filled.dds("archive", "verify", "--set-aside", status=1)
    lose_database(filled)
    filled.dds("restore", backup)
    assert bodies(filled.export(820)) == PACKETS


def test_a_bad_sector_in_a_backup_costs_only_its_file(backup, other):
    with bad_sector(victim := second_segment(backup)):
        assert victim.name in dds("backup", "--verify", backup, status=1).err
        assert victim.name in other.dds("restore", backup, status=3).err
    assert bodies(other.export(820)) == PACKETS[:50] + PACKETS[100:]


@pytest.mark.parametrize("name", ["manifest.json", "tables.jsonl", "config/dds.toml"])
def test_a_bad_sector_under_a_file_with_a_spare_costs_nothing(filled, backup, tmp_path, name):
    with bad_sector(backup / name):
        assert name in dds("backup", "--verify", backup, status=1).err
        dds("restore", backup, "--config", new := tmp_path / "new/dds.toml")
    assert dds("catalogue", "--config", new).out == filled.dds("catalogue").out


@pytest.mark.parametrize("pattern", ["auxiliary/*", "commands/*", "journal/*", "undone/*"])
def test_a_bad_sector_under_any_other_file_of_a_backup_is_named(filled, other, tmp_path, pattern):
    filled.ingest(series(821, 3))
    filled.undo(6)
    Traffic(filled).send(series(822, 3)).end()
    filled.dds("backup", folder := tmp_path / "backup")
    with bad_sector(victim := next((folder / "data").glob(pattern))):
        assert victim.name in dds("backup", "--verify", folder, status=1).err
        other.dds("restore", folder, status=None)
    assert bodies(other.export(820)) == PACKETS
    assert other.dds("archive", "verify", status=None).status == (pattern != "commands/*")  # the tables have those


@pytest.mark.parametrize("pattern", ["segments/820/00000002-*", "undone/*"])
def test_a_failing_disk_is_backed_up_as_far_as_it_can_be_read(filled, other, tmp_path, pattern):
    filled.ingest(series(821, 3))
    filled.undo(6)
    with bad_sector(victim := next(filled.data.glob(pattern))):
        assert victim.name in filled.dds("backup", tmp_path / "backup", status=3).err
    assert victim.name in dds("backup", "--verify", tmp_path / "backup", status=1).err
    assert victim.name in other.dds("restore", tmp_path / "backup", status=3).err
    assert set(bodies(other.export(820))) >= {*PACKETS[:50], *PACKETS[100:]}


def test_a_bad_sector_in_the_folder_is_mended_by_a_restore(filled, backup):
    lose_database(filled)
    with bad_sector(second_segment(filled.folder)):
        filled.dds("restore", backup)
    assert bodies(filled.export(820)) == PACKETS


def test_a_bad_sector_in_the_folder_does_not_stop_a_rebuild(filled):
    lose_database(filled)
    with bad_sector(victim := second_segment(filled.folder)):
        assert victim.name in filled.dds("archive", "rebuild", status=3).err
    assert bodies(filled.export(820)) == PACKETS[:50] + PACKETS[100:]


@pytest.mark.parametrize("is_database_lost", [False, True])
def test_a_bad_sector_under_the_ledger_costs_no_packet(filled, is_database_lost):
    if is_database_lost:
        lose_database(filled)
    with (ledger_file := filled.data / "ledger.jsonl").open("rb"), bad_sector(ledger_file):
        filled.dds("archive", "rebuild", status=3 * is_database_lost)
        assert bodies(filled.export(820)) == PACKETS


def test_a_second_backup_into_a_folder_does_not_wipe_the_one_being_made(filled, tmp_path):
    folder, verify, second = tmp_path / "backup", making.verify, []

    def overlapping(store):
        with mock.patch.object(making._Copy, "run", side_effect=SystemExit(9)):
            second.append(filled.dds("backup", folder, status=None))
        return verify(store)

    with mock.patch.object(making, "verify", overlapping):
        filled.dds("backup", folder)
    dds("backup", "--verify", folder)
    assert "another backup is being written" in second[0].err


def without_lines(site, is_dropped):
    path = site.data / "ledger.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(line for line in lines if not is_dropped(line)))


LOST_LINES = {
    "one line": lambda line: line.startswith(b'["file"'),
    "one change": lambda line: b'"arrival": 4,' in line or b'"arrival": 4}' in line,
}


@pytest.mark.parametrize("lines", LOST_LINES)
def test_a_ledger_that_lacks_whole_lines_is_not_preferred_to_a_sound_database(filled, lines):
    before = validities(filled)
    without_lines(filled, LOST_LINES[lines])
    told = filled.dds("archive", "verify", status=1).err
    filled.dds("archive", "rebuild")
    assert validities(filled) == before
    assert "ledger.jsonl are damaged" in told


@pytest.mark.parametrize("lines", LOST_LINES)
def test_a_rebuild_from_a_ledger_that_lacks_whole_lines_reports_the_loss(filled, lines):
    without_lines(filled, LOST_LINES[lines])
    lose_database(filled)
    assert "nothing says what 1 files" in filled.dds("archive", "rebuild", status=3).err


def test_a_rebuild_with_no_ledger_says_that_it_cannot_know_what_is_missing(site):
    site.ingest(PACKETS)
    (site.data / "ledger.jsonl").unlink()
    lose_database(site)
    assert "not known whether any file is missing" in site.dds("archive", "rebuild").err


def test_a_damaged_line_of_the_ledger_brings_back_no_undone_file(filled, backup):
    filled.undo(4)
    filled.undo(2)  # so that the ledger is written without the file's row
    flip(filled.data / "ledger.jsonl", b'{"arrival": 1, "at"')
    lose_database(filled)
    filled.dds("restore", backup, status=3)
    assert validities(filled) == []


@pytest.mark.both_engines
def test_a_requests_number_is_not_given_again_after_a_backup_with_no_server(filled, backup, lose):
    filled.drop(request_xml())
    (forgotten,) = filled.requests()
    lose()
    shutil.rmtree(filled.data)
    filled.dds("restore", backup)
    filled.drop(request_xml())
    assert filled.requests()[0]["id"] > forgotten["id"]


def test_a_restore_says_so_if_it_keeps_another_profile_than_the_backups(site, tmp_path):
    site.configure(server={"database": None})
    site.profile('extends = "rosetta"')
    site.dds("backup", tmp_path / "backup")
    (tmp_path / "new").mkdir()
    (tmp_path / "new/mission.toml").write_text('extends = "ccsds"')
    told = dds("restore", tmp_path / "backup", "--config", tmp_path / "new/dds.toml").err
    assert "mission.toml is kept, but is not as in the backup" in told
