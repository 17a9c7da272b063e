"""Backups by the calendar, to a folder and to a bucket."""

import shutil
from pathlib import Path

import pytest

from dds_server.service.backups.record import backup_state
from tests.support.backups import DAY, add_packets, damage_a_segment, night, restored
from tests.support.site import dds


def test_the_newest_are_kept_and_each_restores_after_the_others_are_deleted(site, place, tmp_path):
    sent = []
    for day in range(4):
        sent.append(add_packets(site, day))
        night(site)
    third, fourth = place.backups()
    assert backup_state(site.service).last_whole == fourth
    assert site.dds("backup", "--verify", "--json").json["records"] == 200
    shutil.rmtree(site.folder)
    assert restored(third, tmp_path / "third") == [*sent[0], *sent[1], *sent[2]]
    assert restored(place.address, tmp_path / "newest") == [packet for packets in sent for packet in packets]
    assert not list((tmp_path / "newest").glob("downloaded*"))


def test_one_backup_is_made_for_each_time_and_one_for_all_that_were_missed(site, in_folder):
    site.configure(backup={"cron": "0 6 * * *", "timezone": "Europe/Berlin", "keep": 9})
    for seconds in (0, 24399, 1, 1, 5 * DAY):  # from 2023-11-14T22:13:20Z
        night(site, seconds)
    assert [Path(one).name for one in in_folder.backups()] == ["20231115T050000Z", "20231120T050001Z"]


def test_the_newest_whole_backup_outlasts_those_of_a_damaged_archive(site, place, tmp_path):
    sent = add_packets(site, 0)
    night(site)
    (whole,) = place.backups()
    damage_a_segment(site)
    for _ in range(4):
        night(site)
    assert len(place.backups()) == 3 and place.backups()[0] == whole
    state = backup_state(site.service)
    assert (state.last_whole, state.age_seconds) == (whole, 4 * DAY)
    assert "is not whole" in site.attention()
    assert restored(whole, tmp_path / "new") == sent


def test_an_empty_installation_deletes_no_backup_of_another(site, place, tmp_path):
    sent = add_packets(site, 0)
    night(site)
    (precious,) = place.backups()
    site.forget_service()
    shutil.rmtree(site.data)
    for _ in range(4):
        night(site)
    assert len(place.backups()) == 3
    refused = dds("--config", tmp_path / "new/dds.toml", "restore", place.address, status=2)
    assert "several installations" in refused.err and precious in refused.err
    assert restored(precious, tmp_path / "new") == sent


def test_a_clock_that_was_ahead_does_not_cost_the_newest_backups(site, in_folder, tmp_path):
    sent = add_packets(site, 0)
    for seconds in (100 * DAY, DAY, -101 * DAY):
        night(site, seconds)
    for day in (1, 2):
        sent += add_packets(site, day)
        night(site)
    assert [Path(one).name[:6] for one in in_folder.backups()] == ["202311"] * 2
    assert restored(in_folder.address, tmp_path / "new") == sent


def test_a_folder_shares_files_and_leaves_what_is_not_its_own(site, in_folder):
    add_packets(site, 0)
    site.dds("backup", in_folder.folder / "before-upgrade")
    unfinished = in_folder.folder / "20200101T000000Z"
    (unfinished / "data").mkdir(parents=True)
    (unfinished / "unfinished").touch()
    for _ in range(3):
        site.dds("backup")
    assert len(in_folder.backups()) == 3 and not unfinished.exists()
    assert in_folder.octets() == sum(path.stat().st_size for path in site.data.glob("segments/*/*.seg"))
    site.dds("backup", "--verify", in_folder.folder / "before-upgrade")


def test_a_failure_shows_and_is_tried_again(site, tmp_path):
    site.configure(backup={"to": str(tmp_path / "disk/backups")})
    assert "no whole backup" in site.attention()
    night(site)
    assert "is it mounted?" in site.attention()
    (tmp_path / "disk").mkdir()
    night(site, 1799)
    assert not backup_state(site.service).last_whole
    night(site, 1)
    assert backup_state(site.service).in_words() == []
    site.clock.advance(2 * DAY)
    assert "has not been made" in backup_state(site.service).in_words()[0]


def test_a_backup_does_not_fill_the_disk(site, in_folder):
    add_packets(site, 0)
    site.dds("backup")
    site.configure(limits={"min_free_space": "900 TB"})
    assert "no room" in site.dds("backup", status=1).err
    assert len(list(in_folder.folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"to": "data/backups"}, "lies in the data folder"),
        ({"to": "ftp://127.0.0.1/x"}, "a folder, or s3://"),
        ({"to": "s3:/bucket/x"}, "a folder, or s3://"),
        ({"to": "ops@nas:/backups"}, "a folder, or s3://"),
        ({"to": " "}, "a folder, or s3://"),
        ({"to": "s3://bucket/x", "endpoint": "http://127.0.0.1:9"}, "backup: an s3 url needs access_key_id"),
        ({"to": "s3://bucket/x", "endpoint": "http://127.0.0.1:9", "region": "a b"}, "backup.region: must be a name"),
        ({"to": "backups", "region": "x"}, "only for s3://"),
        ({"to": "backups", "keep": 0}, "backup.keep"),
        ({"to": "backups", "cron": "61 * * * *"}, "minute"),
    ],
)
def test_a_bad_table_is_refused(site, keys, fault):
    site.configure(backup=keys)
    assert fault in site.dds("check", status=2).err


def test_a_bucket_needs_a_key(tmp_path):
    assert "AWS_ACCESS_KEY_ID" in dds("--config", tmp_path / "dds.toml", "restore", "s3://bucket/x", status=2).err


def test_a_bad_key_from_the_environment_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:9")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "a b")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    said = dds("--config", tmp_path / "dds.toml", "restore", "s3://bucket/x", status=2).err
    assert said == "access_key_id: must be the name of a key, with no spaces\n"


@pytest.mark.slow
def test_a_bucket_is_sent_only_what_is_new_and_keeps_only_what_is_needed(site, in_bucket):
    add_packets(site, 0)
    site.dds("backup")
    (mistake,) = (path.read_bytes() for path in site.data.glob("segments/*/*.seg"))
    assert mistake in in_bucket.objects().values()
    assert "Uploaded 0 objects" in site.dds("backup").out
    site.undo(1)
    site.dds("backup")
    assert mistake in in_bucket.objects().values()
    site.dds("backup")
    assert mistake not in in_bucket.objects().values()
    site.dds("backup", "--verify")
    assert not (site.data / "backup-stage").exists()


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["damaged", "missing"])
def test_harm_in_a_bucket_is_named_and_the_next_backup_mends_it(site, in_bucket, tmp_path, harm):
    first, second = add_packets(site, 0), add_packets(site, 1)
    site.dds("backup")
    segment = min(site.data.glob("segments/*/*.seg")).read_bytes()
    (name,) = (name for name, content in in_bucket.objects().items() if content == segment)
    if harm == "damaged":
        in_bucket.bucket.write(name, segment[::-1])
    else:
        in_bucket.bucket.delete(name)
    assert f"is {harm}" in site.dds("backup", "--verify", status=1).err
    assert restored(in_bucket.address, tmp_path / "partly", status=3) == second
    site.dds("backup")
    for number, backup in enumerate(in_bucket.backups()):
        assert restored(backup, tmp_path / str(number)) == first + second


@pytest.mark.slow
def test_a_key_that_may_only_upload_is_named(site, in_bucket):
    site.configure(backup={"access_key_id": "uploader", "password": "uploader-secret"})
    assert "AccessDenied" in site.dds("backup", status=1).err
    assert "AccessDenied" in site.dds("check", "--targets", status=1).out
