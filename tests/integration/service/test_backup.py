import pytest

from tests.support.site import dds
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
