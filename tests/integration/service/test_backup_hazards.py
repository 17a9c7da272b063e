"""What could make `keep` delete too much, or a backup pass for good: copies, clocks, neighbours and lost places."""

import shutil
from datetime import timedelta
from pathlib import Path
from unittest import mock

import httpx
import pytest

from dds_server.config.loading import load
from dds_server.db import dump
from dds_server.delivery.s3 import Bucket
from dds_server.service.backups import buckets, routine
from dds_server.service.backups import series as folders
from dds_server.service.backups.making import marked_unfinished
from dds_server.service.backups.record import backup_state
from dds_server.service.core import Service
from tests.support.backups import DAY, add_packets, night, restored, tick
from tests.support.machine import eventually
from tests.support.site import dds


def back_up(site):
    return site.dds("backup", "--json").json["backup"]


def test_a_plain_copy_deletes_no_backup_of_its_original(site, place, tmp_path):
    sent = add_packets(site, 0)
    before = back_up(site)
    shutil.copytree(site.folder, tmp_path / "copy")
    sent += add_packets(site, 1)
    after = back_up(site)
    copy = "--config", tmp_path / "copy/dds.toml"
    dds(*copy, "ingests", "undo", 1)
    for _ in range(3):
        dds(*copy, "backup")
    assert len(place.backups()) == 4 and {before, after} <= set(place.backups())
    assert after in dds("--config", tmp_path / "new/dds.toml", "restore", place.address, status=2).err
    assert restored(after, tmp_path / "new") == sent


def test_a_return_to_a_snapshot_keeps_the_backups_that_were_made_since(site, in_folder, tmp_path):
    sent = add_packets(site, 0)
    back_up(site)
    shutil.copytree(site.folder, tmp_path / "snapshot")
    sent += add_packets(site, 1)
    later = back_up(site)
    shutil.rmtree(site.folder)
    (tmp_path / "snapshot").rename(site.folder)
    site.configure(backup={"keep": 1})
    last = [back_up(site) for _ in range(3)][-1]
    assert set(in_folder.backups()) == {later, last}
    assert restored(later, tmp_path / "new") == sent


def test_the_last_made_is_the_newest_though_the_archive_is_idle_and_the_clock_was_ahead(site, in_folder):
    add_packets(site, 0)
    for seconds in (100 * DAY, DAY, -101 * DAY, DAY, DAY):
        night(site, seconds)
    assert [Path(one).name[:8] for one in in_folder.backups()] == ["20231115", "20231116"]
    assert backup_state(site.service).last_whole in site.dds("backup", "--verify").out


def test_a_series_goes_on_after_a_lost_database(site, in_folder):
    add_packets(site, 0)
    first = back_up(site)
    (site.data / "dds.sqlite").unlink()
    site.dds("restore", in_folder.address)
    site.configure(backup={"keep": 1})
    assert [back_up(site)] == in_folder.backups() != [first]


def test_a_neighbour_that_starts_in_the_same_second_costs_no_backup(site, in_folder):
    with marked_unfinished(in_folder.folder / "20231115T221320Z"):
        night(site)
    assert Path(backup_state(site.service).last_whole).name == "20231115T221321Z"


def test_a_backup_that_is_finished_just_as_it_is_to_be_cleared_away_stays(site, in_folder, monkeypatch):
    mark = Path(back_up(site), "unfinished")
    mark.touch()
    take_lock = folders.take_lock

    def after_its_writer(file):
        mark.unlink()
        return take_lock(file)

    monkeypatch.setattr(folders, "take_lock", after_its_writer)
    back_up(site)
    site.dds("backup", "--verify", mark.parent)


def before_the_manifest(monkeypatch, step):
    """Take a step once, when a backup has uploaded its objects and is about to upload its manifest."""
    put = Bucket.put

    def after_the_step(bucket, path, *arguments):
        if path[-1] == "manifest.json":
            monkeypatch.setattr(Bucket, "put", put)
            step()
        put(bucket, path, *arguments)

    monkeypatch.setattr(Bucket, "put", after_the_step)


@pytest.mark.slow
def test_a_copy_that_backs_up_meanwhile_deletes_no_object_of_a_backup_under_way(site, in_bucket, tmp_path, monkeypatch):
    sent = add_packets(site, 0)
    shutil.copytree(site.folder, tmp_path / "copy")
    sent += add_packets(site, 1)

    def by_the_copy():
        uploaded = in_bucket.objects().keys()
        dds("--config", tmp_path / "copy/dds.toml", "backup")
        assert uploaded <= in_bucket.objects().keys()

    before_the_manifest(monkeypatch, by_the_copy)
    assert restored(back_up(site), tmp_path / "new") == sent


@pytest.mark.slow
def test_objects_that_go_while_a_backup_is_made_are_uploaded_again(site, in_bucket, tmp_path, monkeypatch):
    sent = add_packets(site, 0)
    back_up(site)
    before_the_manifest(monkeypatch, lambda: [in_bucket.bucket.delete(name) for name in in_bucket.objects()])
    assert restored(back_up(site), tmp_path / "new") == sent


@pytest.mark.slow
def test_what_is_foreign_in_a_bucket_stays_and_what_a_failed_backup_left_goes_in_time(site, in_bucket, monkeypatch):
    own = back_up(site).split("/", 3)[3]
    folder = own.rpartition("/")[0]
    foreign = {"site één/objects/photo.jpg", f"{folder}/objects/README", f"{own}/notes.txt"}
    left = f"{folder}/objects/{'0' * 64}"
    for name in (*foreign, left):
        in_bucket.bucket.write(name, b"x")
    back_up(site)
    assert left in in_bucket.bucket.names()
    monkeypatch.setattr(buckets, "ORPHANS_STAY", timedelta(0))
    last = back_up(site)
    assert set(in_bucket.bucket.names()) & {*foreign, left} == foreign
    assert len(in_bucket.backups()) == 2 and last in site.dds("backup", "--verify").out


def test_an_older_backup_does_not_pass_for_a_newest_that_cannot_be_read(site, place, tmp_path):
    sent = add_packets(site, 0)
    older = back_up(site)
    add_packets(site, 1)
    newest = back_up(site)
    for name in ("manifest.json", "spare/manifest.json"):
        place.write(f"{newest}/{name}", b"damaged")
    for command in (["backup", "--verify"], ["restore"]):
        refusal = dds("--config", tmp_path / "new/dds.toml", *command, place.address, status=1).err
        assert f"{newest} has no sound manifest" in refusal and f"such as {older}" in refusal
    assert restored(older, tmp_path / "new") == sent


@pytest.mark.parametrize("behind", [600, 3 * DAY])
def test_nodes_whose_clocks_differ_do_not_back_up_until_the_older_backups_are_gone(site, in_folder, behind):
    site.configure(backup={"cron": "0 23 * * *", "keep": 50})
    with Service(load(site.path), lambda: site.clock() - behind * 1_000_000) as slow:
        night(site, 2800)  # from 22:13:20
        for _ in range(5):
            tick(slow)
            night(site, 2)
    assert [Path(one).name for one in in_folder.backups()] == ["20231114T230000Z"]


def test_a_backup_from_the_future_has_no_age_until_the_next_is_made(site, in_folder):
    night(site, 100 * DAY)
    night(site, -90 * DAY)
    state = backup_state(site.service)
    assert (state.age_seconds, state.next_at) == (None, "2023-11-25T02:30:00Z")
    assert "a clock is or was wrong" in state.in_words()[0]
    night(site)
    state = backup_state(site.service)
    assert (state.age_seconds, state.in_words()) == (0, [])


def test_a_backup_that_has_lost_files_stops_counting(site, place):
    add_packets(site, 0)
    night(site)
    routine.look_after(site.service)
    assert backup_state(site.service).age_seconds == 0
    place.delete_the_files()
    routine.look_after(site.service)
    state = backup_state(site.service)
    assert (state.last_whole, state.age_seconds) == (None, None) and "files are missing" in state.fault
    night(site)
    assert backup_state(site.service).in_words() == []


def test_the_server_notices_that_the_backups_are_gone(site, in_folder):
    back_up(site)
    shutil.rmtree(in_folder.folder)
    server = site.serve()
    eventually(lambda: "it is gone" in site.attention())
    metrics = httpx.get(f"{server.url}/metrics").text
    assert "dds_backup_age_seconds +Inf" in metrics and "dds_backup_failing 1.0" in metrics


def test_no_backup_goes_into_a_bare_mount_point_unless_it_is_asked_for(site, in_folder, tmp_path):
    night(site)
    disk = in_folder.folder.rename(tmp_path / "disk")
    in_folder.folder.mkdir()
    night(site)
    assert not in_folder.backups() and "is it mounted?" in site.attention()
    disk.replace(in_folder.folder)
    night(site, 1800)
    assert len(in_folder.backups()) == 2 and backup_state(site.service).in_words() == []
    shutil.rmtree(in_folder.folder)
    assert [back_up(site)] == in_folder.backups()


def test_a_backup_that_fails_its_check_stops_counting_until_it_passes(site, in_folder):
    add_packets(site, 0)
    (segment,) = Path(back_up(site)).rglob("*.seg")
    sound = segment.read_bytes()
    segment.write_bytes(sound[::-1])
    site.dds("backup", "--verify", status=1)
    routine.look_after(site.service)
    assert "is no longer whole" in site.attention() and backup_state(site.service).age_seconds is None
    segment.write_bytes(sound)
    site.dds("backup", "--verify")
    assert site.attention() == ""


def test_a_backup_by_hand_is_good_though_the_database_cannot_record_it(site, tmp_path):
    sent = add_packets(site, 0)
    with site.service.database.write() as connection:
        connection.exec_driver_sql(
            "CREATE TRIGGER full BEFORE INSERT ON backups BEGIN SELECT RAISE(ABORT, 'full'); END"
        )
    assert "is not on record" in site.dds("backup", tmp_path / "rescue").out
    assert restored(tmp_path / "rescue", tmp_path / "new") == sent


@pytest.mark.slow
def test_an_interrupted_restore_from_a_bucket_is_repeated_by_the_same_command(site, in_bucket, tmp_path, monkeypatch):
    site.configure(backup={"password": None, "password_env": "BUCKET_WORD"})
    sent = add_packets(site, 0)
    with monkeypatch.context() as on_the_lost_machine:
        on_the_lost_machine.setenv("BUCKET_WORD", "admin-secret")
        back_up(site)
    config = tmp_path / "new/dds.toml"
    with mock.patch.object(dump, "load", side_effect=OSError("interrupted")):
        dds("--config", config, "restore", in_bucket.address, status=1)
    assert config.exists()
    assert restored(in_bucket.address, config.parent) == sent
    refusal = dds("--config", config, "restore", in_bucket.address, status=2).err
    assert str(*config.parent.glob("downloaded-*")) in refusal


def test_a_restored_installation_checks_its_own_newest_backup(site, place):
    add_packets(site, 0)
    back_up(site)
    shutil.rmtree(site.data)
    site.dds("backup", "--verify")
    site.dds("restore", place.address)
    assert "no backup of this installation" in site.dds("backup", "--verify", status=1).err
    own = back_up(site)
    assert f"The newest backup is {own}." in site.dds("backup", "--verify").out
