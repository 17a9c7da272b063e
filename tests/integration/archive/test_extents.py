"""Windows, totals and timelines over segments of every span agree with counting the packets."""

import random
from unittest import mock

import numpy as np
import pytest

from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.model.filters import window
from tests.support.wire import DAY_START, packet

pytestmark = pytest.mark.both_engines


def add(site, times, apid=820):
    path = site.file("pass", [packet(apid, n, DAY_START + time) for n, time in enumerate(times)])
    with mock.patch("os.fsync"):
        assert ingest(site.service.store, site.service.config(), Input.of(path), Options(force=True)).stored == len(
            times
        )
    return times


def micros(seconds):
    return (DAY_START + seconds) * 10**6


def test_any_window_finds_what_it_holds(site):
    noise, times = random.Random(1), []
    for span in [1, 600, 601, 10_000, 10_001, 200_000, 200_001, 5_000_000, 5_000_001, 90_000_000] * 2:
        start = noise.randrange(-span, 1000)
        times += add(site, [start, start + noise.randrange(span), start + span], noise.choice([820, 821]))
    with snapshot(site.service.store) as view:
        add(site, [5, 6])
        for _ in range(60):
            since, before = sorted(noise.choice(times) + noise.choice([-1, 0, 1]) for _ in range(2))
            inside = sorted(micros(time) for time in times if since <= time < before)
            selection = Selection((820, 821), window(micros(since), micros(before)))
            assert [time for rows in view.scan(selection).rows() for time in rows["time"]] == inside
            found = view.totals(selection)
            assert (found.count, found.first, found.last) == (
                len(inside),
                min(inside, default=None),
                max(inside, default=None),
            )
            assert view.before((820, 821), micros(since)) == max((micros(t) for t in times if t < since), default=None)
            assert view.after((820, 821), micros(since)) == min((micros(t) for t in times if t > since), default=None)
        assert view.streams() == [820, 821]


def test_a_timeline_of_many_segments_counts_each_packet_once(site):
    times = [time for start in range(0, 100_000, 2500) for time in add(site, [start + 10, start + 20, start + 400])]
    times += add(site, [-5, 7, 60_000, 99_999, 100_000]) + add(site, [24_000, 51_000])
    with snapshot(site.service.store) as view:
        counts = view.counts((820,), micros(0), micros(100_000), 4)
    assert counts.tolist() == np.bincount([time // 25_000 for time in times if 0 <= time < 100_000]).tolist()
