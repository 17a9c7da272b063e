"""The archive against a naive model."""

import operator
import random
import tempfile
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.keeping import timed
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage import interleaving, scan, segment
from dds_server.archive.storage.snapshot import snapshot
from dds_server.model.filters import Compare, Field, Join
from tests.support import wire
from tests.support.site import Site
from tests.support.wire import DAY_START

OPERATIONS = {"LT": operator.lt, "LTE": operator.le, "EQ": operator.eq, "GTE": operator.ge, "GT": operator.gt}
VALUES = {
    "SourcePktsGenTime": st.integers(DAY_START - 1, DAY_START + 9),
    "S2KpktsGenTime": st.integers(DAY_START + 100, DAY_START + 103),
    "Type": st.sampled_from([3, 5]),
    "SubType": st.sampled_from([1, 25]),
    "P1Val": st.integers(0, 2),
    "P2Val": st.integers(0, 1),
}
leaves = st.one_of(*(st.tuples(st.just(name), st.sampled_from(list(OPERATIONS)), VALUES[name]) for name in VALUES))
trees = st.recursive(
    leaves,
    lambda part: st.tuples(st.just("NOT"), part) | st.tuples(st.sampled_from(["AND", "OR"]), part, part),
    max_leaves=6,
)
descriptions = st.tuples(
    st.integers(0, 8),
    st.sampled_from([1472, 1476, 1479]),
    st.integers(16380, 16388),
    st.sampled_from([(3, 25), (5, 1), (5, 25)]),
    st.integers(0, 2),
    st.binary(max_size=30),
    st.sets(st.integers(0, 3), min_size=1),
)


def as_xml(tree):
    if tree[0] == "NOT":
        return wire.negated(as_xml(tree[1]))
    return wire.leaf(*tree) if tree[0] in VALUES else wire.both(*map(as_xml, tree[1:]), operation=tree[0])


def holds(tree, values):
    if tree[0] in VALUES:
        return OPERATIONS[tree[1]](values[tree[0]], tree[2])
    return {"NOT": lambda parts: not next(parts), "AND": all, "OR": any}[tree[0]](
        holds(part, values) for part in tree[1:]
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(descriptions, min_size=12, max_size=60, unique_by=lambda made: made[:3]),
    st.lists(st.tuples(trees, st.sampled_from([1, 1, 3])), min_size=3, max_size=3),
)
def test_any_packets_in_any_files_come_back_as_a_naive_sort_and_filter_says(made, queries):
    files, model = [[], [], [], []], []
    for second, apid, count, (kind, subtype), p1, data, places in made:
        packet = wire.packet(apid, count, DAY_START + second, kind, subtype, p1, data=data)
        for place in places:
            files[place].append(packet)
        p1 = 0 if (kind, subtype) == (5, 25) else p1
        values = dict(
            zip(VALUES, (DAY_START + second, DAY_START + 100 + min(places), kind, subtype, p1, 0), strict=True)
        )
        model.append(((second, apid, count), values, packet))
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(scan, PAGE=3, BATCH_ROWS=2, BATCH_OCTETS=250),
        mock.patch.multiple(segment, PAGE=3, BLOCK=64),
    ):
        out = Path(folder, "out")
        site = Site(Path(folder), {"url": out.as_uri()})
        for place, packets in enumerate(files):
            options = Options(received=(DAY_START + 100 + place) * 10**6)
            ingest(site.service.store, site.service.config(), Input.of(site.file("in", packets)), options)
        for number, (tree, rate) in enumerate(queries):
            site.drop(wire.request_xml(-4, number, filter=as_xml(tree), sfdu=False, SampleRate=rate))
            ticket = site.work()[-1]
            by_reception = "S2Kpkts" in str(tree) and "SourcePkts" not in str(tree)
            expected, seen = [], []
            for key, values, packet in sorted(model, key=lambda row: (by_reception * row[1]["S2KpktsGenTime"], row[0])):
                kind = key[1], values["Type"], values["SubType"], values["P1Val"]
                if holds(tree, values):
                    expected += [packet] * (seen.count(kind) % rate == 0)
                    seen.append(kind)
            if expected:
                assert wire.bodies((out / str(number)).read_bytes()) == expected
                assert (ticket.count, ticket.size) == (len(expected), sum(len(packet) + 18 for packet in expected))
            else:
                assert ticket.error_number in (8, 52)
        site.close()


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(descriptions, min_size=1, max_size=80, unique_by=lambda made: made[:3]),
    st.sets(st.integers(1, 8)),
    st.tuples(st.integers(-1, 9), st.integers(0, 10)),
    st.booleans(),
)
def test_a_plain_window_is_interleaved_as_a_naive_sort_says(made, cuts, window, of_one_length):
    """Each file has a stretch of time to itself, so a stream's segments follow one another."""
    packets = {
        (second, apid, count): wire.packet(apid, count, DAY_START + second, data=b"" if of_one_length else data)
        for second, apid, count, _, _, data, _ in made
    }
    since, before = window[0], sum(window)
    expected = [packets[key] for key in sorted(packets) if since <= key[0] < before]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(scan, PAGE=3, BATCH_OCTETS=35),
        mock.patch.multiple(segment, PAGE=3, BLOCK=64),
        mock.patch.multiple(interleaving, PAGES_AT_ONCE=1),
    ):
        site = Site(Path(folder), {"url": Path(folder, "out").as_uri()})
        store = site.service.store
        for first, stop in pairwise([0, *sorted(cuts), 9]):
            if some := [packet for key, packet in packets.items() if first <= key[0] < stop]:
                assert ingest(store, site.service.config(), Input.of(site.file("in", some))).stored == len(some)
        bounds = (
            Compare(Field.TIME, ">=", (DAY_START + since) * 10**6),
            Compare(Field.TIME, "<", (DAY_START + before) * 10**6),
        )
        with snapshot(store) as view, mock.patch.object(scan.Scan, "rows", side_effect=AssertionError):
            found = view.scan(scan.Selection((1479, 1472, 1476), Join("and", *bounds)))
            assert b"".join(found.bare()) == b"".join(expected)
            assert wire.bodies(b"".join(found.chunks())) == expected
        site.close()


def test_a_plain_window_opens_few_small_segments_ahead(site):
    sent = [wire.packet(1479, count, DAY_START + count) for count in range(12)]
    store = site.service.store
    for one in sent:
        ingest(store, site.service.config(), Input.of(site.file("in", one)))
    with (
        snapshot(store) as view,
        mock.patch.object(interleaving, "RUNS_AHEAD", 3),
        mock.patch.object(scan, "Segment", wraps=segment.Segment) as opened,
    ):
        chunks = view.scan(scan.Selection((1479,))).bare()
        first = next(chunks)
        assert opened.call_count == 3
        assert b"".join([first, *chunks]) == b"".join(sent)


@pytest.mark.parametrize("seed", range(3))
def test_among_packets_with_one_clock_and_count_only_equal_octets_are_duplicates(site, seed):
    noise = random.Random(seed)
    pool = [
        wire.packet(820, number % 3, DAY_START, data=noise.randbytes(noise.choice([4, 40]))) for number in range(60)
    ]
    store = site.service.store
    held = set()
    with mock.patch.object(timed, "_COMPARED_AT_ONCE", 7):
        for _ in range(4):
            sent = noise.choices(pool, k=30)
            report = ingest(store, site.service.config(), Input.of(site.file("in", sent)))
            new = set(sent) - held
            assert (report.stored, report.duplicates) == (len(new), 30 - len(new))
            held |= new
    with snapshot(store) as view:
        stored = b"".join(view.scan(scan.Selection((820,))).bare())
    assert len(stored) == sum(map(len, held))
    assert all(packet in stored for packet in held)
