import pytest

from dds_server.dropbox import inbox
from dds_server.service.upkeep.status import report_node, status
from tests.integration.archive.test_upkeep import segment_files
from tests.support.wire import series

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
