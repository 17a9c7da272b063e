import errno
import fcntl
import sys
from contextlib import suppress

import pytest

from dds_server.dropbox import inbox, settling
from dds_server.service.upkeep.status import report_node, status
from tests.integration.archive.test_upkeep import segment_files
from tests.support.wire import bodies, series

pytestmark = pytest.mark.both_engines

PACKETS = series(820, 100)


def test_an_inbox_file_that_must_wait_holds_up_no_other_and_is_reported(site, monkeypatch):
    monkeypatch.setattr(inbox, "SETTLE", 0)
    site.ingest(PACKETS)
    segment_files(site)[0].unlink()
    for name, content in {"a": PACKETS, "é" * 126: b"\xff", "c": series(821, 2)}.items():
        site.file(f"data/inbox/{name}", content)
    watcher = inbox.Inbox(site.service)
    watcher.poll()
    watcher.poll()
    assert {path.name for path in watcher.folder.iterdir()} == {"a", "done", "failed"}
    report_node(site.service, ["scheduler"])
    assert "--set-aside" in status(site.service)["attention"][0]


class Killed(BaseException):
    """Stands for the end of the process."""


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (MemoryError(), "not enough memory"),
        (OSError(errno.EIO, "Input/output error"), "Input/output error"),
        (KeyError("a bug"), "unexpected fault"),
        (Killed(), "stopped 3 times"),
    ],
)
def test_a_file_that_always_fails_is_put_aside_and_holds_up_no_other(site, monkeypatch, fault, reason):
    def ingest(store, config, file):
        if file.name.endswith("poison"):
            raise fault
        return real(store, config, file)

    real = inbox.ingest_all
    monkeypatch.setattr(inbox, "ingest_all", ingest)
    monkeypatch.setattr(inbox, "SETTLE", 0)
    for name in ("poison", "sound"):
        site.file(f"data/inbox/{name}", PACKETS)
    for restart in range(4):
        watcher = inbox.Inbox(site.service)
        with suppress(Killed):
            watcher.poll()
            watcher.poll()
        assert restart == 0 or (watcher.folder / "done/sound").exists()
    assert reason in (watcher.folder / "failed/poison.reason.txt").read_text()
    assert (watcher.folder / "failed/poison").read_bytes() == b"".join(PACKETS)
    assert "Failed inbox files: 1" in site.attention()


def test_a_full_disk_is_not_held_against_the_file(site, monkeypatch):
    monkeypatch.setattr(inbox, "SETTLE", 0)
    monkeypatch.setattr(inbox, "RETRY", 0)
    site.configure(limits={"min_free_space": "900 TB"})
    site.file("data/inbox/pass", PACKETS)
    watcher = inbox.Inbox(site.service)
    for _ in range(6):
        watcher.poll()
    site.configure(limits={"min_free_space": 0})
    watcher.poll()
    assert (watcher.folder / "done/pass").exists()


@pytest.fixture
def as_a_stranger(monkeypatch):
    """Linux answers a lease on another user's file so."""

    def refuse(descriptor, command, *arguments):
        if command == fcntl.F_SETLEASE:
            raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(fcntl, "fcntl", refuse)
    monkeypatch.setattr(inbox, "SETTLE", 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who is writing")
def test_a_file_that_another_user_still_has_open_is_left_alone(site, as_a_stranger, monkeypatch):
    def taken():
        for _ in range(3):
            watcher.poll()
        return sorted(path.name for path in watcher.folder.glob("done/*"))

    site.file("data/inbox/from-before", series(821, 2))
    watcher = inbox.Inbox(site.service)
    assert taken() == []
    with (watcher.folder / "open").open("wb", buffering=0) as file:
        file.write(b"".join(PACKETS[:50]))
        site.file("data/inbox/renamed.tmp", series(823, 2)).rename(watcher.folder / "renamed")
        assert taken() == ["renamed"]
        monkeypatch.setattr(settling, "IN_DOUBT", 0)
        assert taken() == ["from-before", "renamed"]
        file.write(b"".join(PACKETS[50:]))
    assert "open" in taken()
    assert bodies(site.export(820)) == PACKETS
