import errno
import shutil
from unittest import mock

import pytest

from dds_server.service.upkeep import backup
from tests.support.site import Site, dds
from tests.support.wire import series

pytestmark = pytest.mark.both_engines

PACKETS = series(820, 100)


def test_restore_refuses_a_damaged_backup_and_an_installation_in_use(site, tmp_path):
    site.configure(server={"database": None})
    site.profile('extends = "rosetta"')
    site.ingest(PACKETS)
    site.dds("backup", tmp_path / "backup")
    assert "not empty" in site.dds("backup", tmp_path / "backup", status=2).err
    assert "holds data" in site.dds("restore", tmp_path / "backup", status=2).err
    (copy,) = (tmp_path / "backup").glob("data/segments/*/*")
    sound, new = copy.read_bytes(), tmp_path / "new" / "dds.toml"
    copy.write_bytes(sound[:-1])
    assert "damaged" in dds("restore", tmp_path / "backup", "--config", new, status=1).err
    copy.write_bytes(sound)
    dds("restore", tmp_path / "backup", "--config", new)
    assert dds("catalogue", "--config", new).out == site.dds("catalogue").out


def test_a_backup_beside_an_earlier_one_copies_only_what_is_new_or_was_damaged(site, tmp_path):
    site.ingest(PACKETS + series(821, 9))
    site.dds("backup", monday := tmp_path / "backups/monday")
    (rotten,) = monday.glob("data/segments/821/*")
    rotten.write_bytes(b"\xff" + rotten.read_bytes()[1:])
    site.ingest(series(822, 9))
    tuesday = tmp_path / "backups/tuesday"
    assert "1 files have not changed" in site.dds("backup", tuesday).out
    assert [path.stat().st_nlink for path in sorted(tuesday.glob("data/segments/*/*"))] == [2, 1, 1]
    shutil.rmtree(monday)
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    other.dds("restore", tuesday)
    assert other.export("820-822") == site.export("820-822")


def test_a_failed_backup_says_why_and_can_be_run_again(site, tmp_path):
    site.ingest(PACKETS)
    with mock.patch.object(backup, "blocks", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert "is not whole: No space left" in site.dds("backup", tmp_path / "backup", status=1).err
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    assert "did not finish" in other.dds("restore", tmp_path / "backup", status=1).err
    site.dds("backup", tmp_path / "backup")
    other.dds("restore", tmp_path / "backup")
    assert other.export(820) == site.export(820)
    assert "not empty" in site.dds("backup", site.folder, status=2).err
