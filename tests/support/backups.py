"""The two kinds of place for `[backup]`, as fixtures, and the steps of a test with them."""

from functools import lru_cache
from pathlib import Path

import pytest

from dds_server.service.backups import routine
from dds_server.service.backups.record import Alarm
from tests.support.site import dds
from tests.support.wire import DAY_START, bodies, series

DAY = 86400


class InFolder:
    def __init__(self, folder):
        self.folder, self.address, self.keys = folder, str(folder), {"to": str(folder)}

    def backups(self):
        return sorted(str(path.parent) for path in self.folder.glob("*/manifest.json"))

    def write(self, address, content):
        Path(address).write_bytes(content)

    def delete_the_files(self):
        for path in self.folder.rglob("*.seg"):
            path.unlink()

    def octets(self):
        return sum({path.stat().st_ino: path.stat().st_size for path in self.folder.rglob("*.seg")}.values())


class InBucket:
    def __init__(self, bucket, monkeypatch):
        self.bucket, self.keys = bucket, bucket.target("admin", "site één")
        self.address = self.keys["to"] = self.keys.pop("url")
        for name, key in (("ACCESS_KEY_ID", "access_key_id"), ("SECRET_ACCESS_KEY", "password")):
            monkeypatch.setenv(f"AWS_{name}", self.keys[key])
        monkeypatch.setenv("AWS_ENDPOINT_URL", self.keys["endpoint"])

    def backups(self):
        names = [name for name in self.bucket.names() if name.endswith("Z/manifest.json")]
        return [f"s3://{self.bucket.name}/{name.removesuffix('/manifest.json')}" for name in names]

    def write(self, address, content):
        self.bucket.write(address.split("/", 3)[3], content)

    def delete_the_files(self):
        for name in self.objects():
            self.bucket.delete(name)

    def objects(self):
        return {name: self.bucket.read(name) for name in self.bucket.names() if "/objects/" in name}


@pytest.fixture
def in_bucket(site, bucket, monkeypatch):
    place = InBucket(bucket, monkeypatch)
    site.configure(backup=place.keys | {"keep": 2})
    return place


@pytest.fixture
def in_folder(site, tmp_path):
    place = InFolder(tmp_path / "backups")
    site.configure(backup=place.keys | {"keep": 2})
    return place


@pytest.fixture(params=["in_folder", pytest.param("in_bucket", marks=pytest.mark.slow)])
def place(request):
    return request.getfixturevalue(request.param)


def add_packets(site, day):
    packets = series(820 + day, 50, DAY_START + day * DAY)
    site.ingest(packets)
    return packets


alarm_of = lru_cache(maxsize=2)(Alarm)


def tick(service):
    routine.tick(service, alarm_of(service))


def night(site, seconds=DAY):
    tick(site.service)
    site.clock.advance(seconds)
    tick(site.service)


def restored(address, folder, status=0):
    dds("--config", folder / "dds.toml", "restore", address, status=status)
    dds("--config", folder / "dds.toml", "export", "820-830", "--out", folder / "out")
    return bodies((folder / "out").read_bytes())


def damage_a_segment(site):
    path = min(site.data.glob("segments/*/*.seg"))
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.unlink()
    path.write_bytes(content)
