import shutil
import time
from types import SimpleNamespace

import pytest

from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.upkeep import compaction
from dds_server.archive.upkeep.compaction import compact, purge
from dds_server.archive.upkeep.integrity import Patrol
from dds_server.service.upkeep import expiry
from dds_server.service.upkeep.timers import Expiring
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


@pytest.mark.slow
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


@pytest.mark.parametrize(("period", "kept", "gone"), [("6 months", 184, 187), ("1y", 365, 367), ("2 Weeks", 13, 15)])
def test_retention_in_months_and_years_deletes_nothing_early(site, period, kept, gone):
    site.configure(retention={"telemetry": period})
    site.ingest(PACKETS)
    for days, removed in ((kept, 0), (gone, 100)):
        site.clock.now = int(time.time() + days * 86400) * 10**6
        assert expiry.prune(site.service)["telemetry"] == removed


def test_a_retention_that_may_be_a_slip_is_refused_or_warned_of(site):
    for period in ("1M", "1 M", "1y6M"):
        site.configure(retention={"telemetry": period})
        assert "retention.telemetry: in" in site.dds("check", status=2).err
    site.configure(retention={"telemetry": "6m", "responses": "1h"})
    assert site.dds("check").err.count("deletes data only 6m after") == 1
    assert "retention.telemetry" in site.attention()


def test_retention_rests_after_the_clock_leaps_ahead(site):
    site.configure(retention={"telemetry": "20d"})
    site.ingest(PACKETS)
    site.clock.now, elapsed = int(time.time()) * 10**6, [0]
    expiring = Expiring(site.service, lambda: elapsed[0])
    site.clock.advance(30 * 86400)
    expiring()
    assert len(segment_files(site)) == 1
    site.clock.advance(86400)
    elapsed[0] += 86400
    expiring()
    assert segment_files(site) == []


@pytest.fixture
def disk(site, monkeypatch):
    """A disk of which only the segments take room."""
    size = SimpleNamespace(total=10**9)

    def usage(path):
        return SimpleNamespace(
            total=size.total, free=size.total - sum(file.stat().st_size for file in segment_files(site))
        )

    site.configure(limits={"min_free_space": 1000})
    monkeypatch.setattr(shutil, "disk_usage", usage)
    return size


@pytest.mark.slow
def test_compaction_frees_room_as_it_goes_and_says_when_it_has_none(site, disk, monkeypatch):
    monkeypatch.setattr(compaction, "TARGET_COUNT", 200)
    for start in range(0, 800, 50):
        site.ingest(series(820, 50, DAY_START + start, first=start))
    before, used = site.export(820), disk.total - shutil.disk_usage(site.data).free
    disk.total = used + 1500
    assert "no room" in site.dds("archive", "compact", status=1).err
    assert (len(segment_files(site)), site.export(820)) == (16, before)
    assert "Compaction is failing" in site.attention()
    assert "The disk is low" in site.attention()
    disk.total = used * 3 // 2
    assert site.dds("archive", "compact", "--json").json == {"merged": 16, "made": 4}
    assert (len(segment_files(site)), site.export(820), site.attention()) == (4, before, "")


def test_damage_that_anyone_meets_is_shown_until_it_is_mended(site):
    site.ingest(PACKETS)
    site.ingest(series(821, 5))
    first, second = segment_files(site)
    sound = first.read_bytes()
    for path in (first, second):
        path.write_bytes(b"?" + path.read_bytes()[1:])
    site.dds("export", 820, "--out", site.folder / "x", status=1)
    assert (first.name in site.attention(), second.name in site.attention()) == (True, False)
    Patrol(site.service.store).step()
    assert second.name in site.attention()
    first.write_bytes(sound)
    site.dds("archive", "verify", "--set-aside", status=1)
    assert "Damage" not in site.attention()


def test_a_damaged_list_of_duplicates_is_found_and_undo_then_names_the_ingest(site):
    site.ingest(PACKETS)
    site.ingest(PACKETS[:9])
    (path,) = site.data.glob("repeats/*")
    path.write_bytes(path.read_bytes()[:-1])
    assert "is damaged" in site.dds("ingests", "undo", 1, status=1).err
    assert "list of duplicates" in site.dds("archive", "verify", "--set-aside", status=1).err
    assert site.undo(1)["ingests"][0]["repeat"][0]["arrival"] == 2
