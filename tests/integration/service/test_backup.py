import errno
import shutil
from unittest import mock

import pytest

from dds_server.service.backups import making
from tests.support.site import Site, dds
from tests.support.wire import series

pytestmark = pytest.mark.both_engines

PACKETS = series(820, 100)


def test_restore_refuses_an_installation_in_use(site, tmp_path):
    site.configure(server={"database": None})
    site.profile('extends = "rosetta"')
    site.ingest(PACKETS)
    site.dds("backup", tmp_path / "backup")
    assert "not empty" in site.dds("backup", tmp_path / "backup", status=2).err
    assert "holds data" in site.dds("restore", tmp_path / "backup", status=2).err
    new = tmp_path / "new" / "dds.toml"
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
    with mock.patch.object(making, "blocks", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert "is not whole: No space left" in site.dds("backup", tmp_path / "backup", status=1).err
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    assert "did not finish" in other.dds("restore", tmp_path / "backup", status=1).err
    site.dds("backup", tmp_path / "backup")
    other.dds("restore", tmp_path / "backup")
    assert other.export(820) == site.export(820)
    assert "not empty" in site.dds("backup", site.folder, status=2).err
