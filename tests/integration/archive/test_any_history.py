"""Whatever was done to an archive, it ends equal to a clean ingest of the files that still stand."""

import random
from collections import Counter
from unittest import mock

import pytest

from dds_server.archive.ingest.correlations import add_correlation
from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.upkeep import originals
from dds_server.archive.upkeep.compaction import compact
from dds_server.archive.upkeep.packing import pack
from dds_server.archive.upkeep.rebuilding import rebuild
from dds_server.archive.upkeep.redating import redate
from dds_server.archive.upkeep.undo.whole import undo
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.framing import chunks
from tests.support import wire
from tests.support.machine import seeds
from tests.support.site import Site
from tests.support.wire import DAY_START, ROSETTA_EPOCH

APIDS = (820, 821, 823)
PROFILES = [
    "",
    "time = { epoch = 2005-01-01T00:00:00 }",
    "time = { fine = 1 }",
    "time = { unsynchronised_bit = false }",
    "time = { offset = 5 }",
    'time = { code = "none" }',
    "service = { type = 14, subtype = 13 }",
]
SEEDS = seeds(12)


@pytest.fixture(autouse=True)
def _small_pieces():
    """So that a file of thirty packets spans several batches and blocks. Waiting for the disk proves nothing here."""
    with (
        mock.patch.multiple(originals, BLOCK_BITS=3, BATCH_OCTETS=200),
        mock.patch.multiple(chunks, MAX_RECORDS=11),
        mock.patch("dds_server.formats.framing.walking.MAX_RUN", 11),
        mock.patch("os.fsync"),
    ):
        yield


def make_files(noise):
    """Overlapping passes over one day's packets, of which some have no time; each with how it was received."""
    counts, day = Counter(), []
    for number in range(60):
        apid, seconds = noise.choice(APIDS), DAY_START + number // 2 * 20
        counts[apid] += 1
        keys = {"fine": noise.randrange(65536), "p1": noise.randrange(3), "synchronised": noise.random() > 0.2}
        untimed = wire.space_packet(apid, counts[apid], noise.randbytes(12), secondary=False)
        day.append((seconds, untimed if noise.random() < 0.15 else wire.packet(apid, counts[apid], seconds, **keys)))
    files = []
    for number in range(6):
        start = noise.randrange(50)
        chosen = [entry for entry in day[start : start + noise.randrange(5, 30)] if noise.random() > 0.1]
        chosen += chosen[:1] * noise.randrange(2)
        if noise.random() < 0.2:
            parts = [wire.dds_record(packet, seconds, quality=noise.randrange(2)) for seconds, packet in chosen]
        else:
            parts = [packet for _, packet in chosen]
        received = noise.choice([DAY_START + 300, DAY_START + 9 * 86400 + number]) * 10**6
        files.append(
            (b"".join(parts), Options(station=number, channel=noise.randrange(2), received=received, force=True))
        )
    return files


class Archive:
    def __init__(self, folder, profile=""):
        self.site = Site(folder, {"url": folder.as_uri()})
        self.use(profile)
        self.store = self.site.service.store

    def use(self, profile):
        self.site.profile(f'extends = "rosetta"\n[packets]\n{profile}')

    @property
    def config(self):
        return self.site.service.config()

    def ingest(self, file):
        report = ingest(self.store, self.config, Input.of(self.site.file("pass", file[0])), file[1])
        assert report.fault is None
        return report.arrival

    def content(self):
        """Every record in delivery order, with what its index says of it."""
        with snapshot(self.store) as view:
            parts = list(view.scan(Selection(APIDS)).records())
        columns = ["time", "received", "clock", "type", "subtype", "p1", "p2", "channel", "timing"]
        return [entry for part in parts for entry in zip(part.each(), part.rows[columns].tolist(), strict=True)]


def clean_ingest(folder, profile, correlations, files):
    archive = Archive(folder, profile)
    for correlation in correlations:
        add_correlation(archive.store, correlation)
    for file in files:
        archive.ingest(file)
    content = archive.content()
    archive.site.close()
    return content


def play(archive, noise, files, steps):
    """The files that stand at the end, the profile and the correlations."""
    standing, profile, correlations = {}, "", []
    for step in noise.choices(steps, k=14):
        if step == "ingest" or not standing:
            file = noise.choice(files)
            standing[archive.ingest(file)] = file
        elif step == "undo":
            numbers = noise.sample(sorted(standing), min(len(standing), noise.choice([1, 1, 2])))
            undo(archive.store, archive.config, numbers)
            standing = {number: file for number, file in standing.items() if number not in numbers}
        elif step == "compact":
            compact(archive.store, least=2)
        elif step == "pack":
            pack(archive.store, up_to=1000)
        elif step == "rebuild":
            assert not rebuild(archive.store, archive.config).faults
        elif step == "redate":
            redate(archive.store, archive.config, noise.choice([None, APIDS[:1]]), force=True)
        elif step == "profile":
            archive.use(profile := noise.choice(PROFILES))
        elif step == "correlate":
            start = (DAY_START + noise.randrange(600)) * 10**6
            correlations.append(Correlation(start, 1.0, ROSETTA_EPOCH + noise.randrange(-50, 50) + 0.5))
            add_correlation(archive.store, correlations[-1])
    return list(standing.values()), profile, correlations


@pytest.mark.parametrize("seed", SEEDS)
def test_under_one_profile_undoing_alone_gives_a_clean_ingest(tmp_path, seed):
    noise, archive = random.Random(seed), Archive(tmp_path / "used")
    steps = ["ingest"] * 4 + ["undo", "undo", "compact", "redate", "rebuild", "pack"]
    files, *_ = play(archive, noise, make_files(noise), steps)
    assert archive.content() == clean_ingest(tmp_path / "clean", "", [], files)
    archive.site.close()


@pytest.mark.parametrize("seed", SEEDS)
def test_after_any_changes_redating_gives_a_clean_ingest(tmp_path, seed):
    noise, archive = random.Random(seed), Archive(tmp_path / "used")
    steps = ["ingest"] * 5 + ["undo", "undo", "compact", "redate", "rebuild", "profile", "profile", "correlate", "pack"]
    files, profile, correlations = play(archive, noise, make_files(noise), steps)
    redate(archive.store, archive.config, force=True)
    assert archive.content() == clean_ingest(tmp_path / "clean", profile, correlations, files)
    assert archive.site.dds("archive", "verify").status == 0
    archive.site.close()


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_no_change_of_profile_stores_a_packet_with_a_time_twice(tmp_path, seed):
    noise, archive = random.Random(seed), Archive(tmp_path / "used")
    packets = [wire.packet(APIDS[n % 3], n, DAY_START + n, fine=noise.randrange(65536)) for n in range(40)]
    files = [(b"".join(packets[at : at + 20]), Options(force=True)) for at in (0, 10, 20)]
    steps = ["ingest"] * 3 + ["undo", "compact", "profile", "profile"]
    timed = [profile for profile in PROFILES if "none" not in profile]
    with mock.patch(f"{__name__}.PROFILES", timed), mock.patch.object(originals, "BATCH_OCTETS", 100):
        standing, *_ = play(archive, noise, files, steps)
    expected = {packet for content, _ in standing for packet in wire.split(content)}
    assert sorted(record[18:] for record, _ in archive.content()) == sorted(expected)
    archive.site.close()
