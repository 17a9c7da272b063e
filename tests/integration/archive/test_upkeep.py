import time

import pytest

from dds_server.archive.ingest.inputs import Input
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.upkeep.compaction import compact, purge
from dds_server.service.upkeep import expiry
from tests.integration.archive.test_commands import command, record
from tests.support.wire import DAY_START, bodies, packet, request_xml, series

pytestmark = pytest.mark.both_engines

PACKETS = series(820, 100)


def segment_files(site):
    return sorted(site.data.glob("segments/*/*"))


def test_compaction_changes_no_response_and_spares_a_readers_files(site):
    untimed = [packet(820, count, DAY_START, synchronised=False) for count in (9, 3, 7)]
    for start in range(10):
        site.ingest([*PACKETS[start::10], *untimed[: start % 4]], "--vc", start % 2)
    before, store = site.export(820), site.service.store
    with snapshot(store) as view:
        scan = view.scan(Selection((820,)))
        assert compact(store) == (10, 1)
        site.ingest(series(820, 1, DAY_START + 500))
        assert b"".join(records.data for records in scan.records()) == before
        assert b"".join(records.data for records in view.scan(Selection((820,))).records()) == before
    purge(store)
    assert len(segment_files(site)) == 2
    assert site.export(820)[: len(before)] == before
    assert site.ingest(PACKETS)["stored"] == 0


def test_retention_counts_from_ingest_and_is_off_by_default(site):
    service = site.service
    site.clock.now = int(time.time() - 10 * 86400) * 10**6
    for content in (PACKETS[50:], record(command(1), DAY_START, DAY_START)):
        ingest(service.store, service.config(), Input.of(site.file("old", content)))
    site.dds("aux", "add", site.file("ORHR_A_00001.ROS", "new"))
    site.ingest(PACKETS[:50])
    site.dds("archive", "compact")
    assert not any(site.dds("archive", "prune", "--json").json.values())
    site.configure(retention={"telemetry": "9d", "commands": "11d", "auxiliary": "9d"})
    assert "Would remove 50 packets, 0 commands, 0 auxiliary" in site.dds("archive", "prune", "--dry-run").out
    assert bodies(site.export(820)) == PACKETS
    site.dds("archive", "prune")
    assert bodies(site.export(820)) == PACKETS[:50]
    site.drop(request_xml())
    site.work()
    site.service.response_path(1).write_text("a download")
    site.clock.advance(400 * 86400)
    assert expiry.prune(service) == {"telemetry": 50, "commands": 1, "auxiliary": 1, "responses": 1, "request_log": 1}
    assert (segment_files(site), list(site.data.glob("auxiliary/*")), site.requests()) == ([], [], [])


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "cut short"),
        (lambda path: path.write_bytes(b"?" + path.read_bytes()[1:]), "damaged near offset 0"),
    ],
)
def test_verify_finds_a_damaged_segment_and_it_can_be_ingested_again(site, harm, said):
    site.ingest(PACKETS)
    site.dds("archive", "verify")
    harm(segment_files(site)[0])
    assert said in site.dds("archive", "verify", status=1).err
    assert said in site.dds("export", 820, "--out", site.folder / "x", status=1).err
    site.dds("archive", "verify", "--set-aside", status=1)
    site.ingest(PACKETS)
    site.dds("archive", "verify")
    assert bodies(site.export(820)) == PACKETS


def test_a_new_database_never_takes_the_old_ones_segments_for_orphans(site):
    site.configure(server={"database": None})
    site.ingest(PACKETS)
    (old,) = segment_files(site)
    (site.data / "dds.sqlite").unlink()
    site.ingest(series(821, 1))
    site.dds("archive", "compact")
    assert old.exists()
