"""A series of backups that is interrupted at each of its steps, or shared by two nodes."""

import os
import sys
from contextlib import suppress
from itertools import count

import pytest

from dds_server.config.loading import load
from dds_server.delivery.s3 import Bucket
from dds_server.errors import DdsError, DeliveryError
from dds_server.service.backups import routine
from dds_server.service.backups.record import backup_state
from dds_server.service.core import Service
from tests.support.backups import add_packets, restored, tick

pytestmark = pytest.mark.slow

KILLED = 9


def back_up(service, tell=lambda note: None):
    settings = service.config().settings.backup
    return routine.add_by_hand(service, routine.configured_series(service.config()), settings.to, settings.keep, tell)


def is_killed_at(step, site):
    """Back up in a process that dies before its so-manyth change to a file."""
    site.forget_service()
    if process := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
        assert status in (0, KILLED)
        return status == KILLED
    steps = count()

    def die(event, arguments):
        if event in ("os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir") and next(steps) == step:
            os._exit(KILLED)

    try:
        service = site.service
        sys.addaudithook(die)
        back_up(service)
        os._exit(0)
    finally:
        os._exit(1)


def assert_the_newest_is_whole(site, place):
    found = site.dds("backup", "--verify", place.address, "--json", status=None).json
    assert found["records"] == 50
    assert found["faults"] in ([], ["manifest.json is damaged or missing"])  # a bucket gets the spare first
    routine.look_after(site.service)
    assert backup_state(site.service).last_whole


def test_a_kill_at_any_step_leaves_a_whole_backup_in_a_folder(site, in_folder, tmp_path):
    site.configure(backup={"keep": 1})
    sent = add_packets(site, 0)
    for step in count():
        assert [back_up(site.service).address] == in_folder.backups()
        site.clock.advance(1)
        if not is_killed_at(step, site):
            break
        assert_the_newest_is_whole(site, in_folder)
        site.clock.advance(1)
    assert step > 20 and restored(in_folder.address, tmp_path / "new") == sent


def test_a_bucket_that_fails_at_any_step_has_a_whole_backup(site, in_bucket, tmp_path, monkeypatch):
    site.configure(backup={"keep": 1})
    sent = add_packets(site, 0)
    left = [0]

    def failing(change):
        def change_or_fail(*arguments):
            left[0] -= 1
            if left[0] < 0:
                raise DeliveryError("gone")
            change(*arguments)

        return change_or_fail

    back_up(site.service)
    for name in ("put", "delete"):
        monkeypatch.setattr(Bucket, name, failing(getattr(Bucket, name)))
    for step in count():
        site.configure(limits={"queue": step + 1})  # so that there is an object to add, and one to delete
        site.clock.advance(1)
        left[0] = step
        with suppress(DdsError):
            back_up(site.service)
            break
        assert "gone" in backup_state(site.service).fault
        assert_the_newest_is_whole(site, in_bucket)
    assert step > 4 and len(in_bucket.backups()) == 1
    assert restored(in_bucket.address, tmp_path / "new") == sent


@pytest.mark.parametrize("engine", ["postgresql"])
def test_a_node_that_has_lost_its_lock_and_one_that_takes_over_leave_a_whole_backup(site, place, postgresql):
    site.configure(backup={"keep": 1})
    add_packets(site, 0)
    back_up(site.service)
    site.clock.advance(86400)

    def take_over(note):
        with Service(load(site.path), site.clock) as other:
            with pytest.raises(DdsError, match="another backup is being made"):
                back_up(other)
            postgresql.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory'")
            tick(other)

    with pytest.raises(DdsError):
        back_up(site.service, take_over)
    assert [backup_state(site.service).last_whole] == place.backups()
    assert_the_newest_is_whole(site, place)
    site.clock.advance(9)
    assert [back_up(site.service).address] == place.backups()
