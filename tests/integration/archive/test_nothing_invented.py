"""Random packets through random layouts, known and unknown: whatever is stored was sent."""

import random
from dataclasses import replace

import pytest

from dds_server.formats.ccsds.transferframes import Layout
from tests.support.link import in_pieces
from tests.support.machine import seeds
from tests.support.stations import Station, random_station
from tests.support.wire import DAY_START, bodies, packet, series
from tests.unit.test_streams import TCP, UDP, Bench

BASE = 'extends = "rosetta"\n'


def telemetry(noise, apid, octets):
    """Of one size or of many, with data that is random, constant or zero."""
    longest, is_uniform = noise.choice([10, 60, 300, 1500]), noise.random() < 0.4
    data = noise.choice([noise.randbytes, noise.randbytes, bytes, lambda size: (b"housekeeping" * size)[:size]])
    sent = []
    while sum(map(len, sent)) < octets or len(sent) < 30:
        size = longest if is_uniform else noise.randint(0, longest)
        sent.append(packet(apid, len(sent), DAY_START + len(sent), data=data(size)))
    return sent


def recording(noise, loss=0.0):
    """The station, its units, all that it sent, and what of that came whole."""
    channels = range(noise.randint(1, 3))
    station = random_station(noise, channels)
    by_channel = {channel: telemetry(noise, 800 + channel, 40 * station.length) for channel in channels}
    units, broken = [], set()
    for unit, packets in station.units(by_channel, noise):
        if noise.random() < loss:
            broken |= packets
        else:
            units.append(unit)
    sent = {one for packets in by_channel.values() for one in packets}
    return station, units, sent, sent - broken


def stored(site, content):
    """The packets in the archive after an ingest; or None, if that refused the file."""
    report = site.ingest(content, status=None)
    return None if report["files"][0]["fault"] else set(bodies(site.export("0-2046")))


def each_seed(quick, slow):
    return pytest.mark.parametrize(
        "seed", [*seeds(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1000, 1000 + slow))]
    )


@each_seed(8, 40)
@pytest.mark.parametrize("profile", ["none", "right", "guessed"])
def test_a_known_layout_gives_exactly_the_packets_that_came_whole(site, seed, profile):
    noise = random.Random(seed)
    station, units, sent, whole = recording(noise, noise.choice([0, 0, 0.05]))
    if profile == "right":
        site.profile(BASE + station.table)
    elif profile == "guessed":
        guess = site.dds("profile", "guess", site.file("pass", units)).out
        site.profile(BASE + guess[guess.index("[frames]") :].partition("\n[packets")[0])
    found = stored(site, units)
    assert found is not None, station
    assert (found - sent, whole - found) == (set(), set()), station


@pytest.mark.slow
@each_seed(8, 40)
def test_a_wrong_table_is_refused_or_invents_nothing(site, seed):
    noise = random.Random(seed)
    station, units, sent, _ = recording(noise)
    shorter = max(station.length - len(min(sent)), 50)
    mistakes = [
        {"length": shorter},
        {"length": station.length + noise.choice([-4, -2, 2, 4])},
        {"fecf": not station.fecf},
        {"ocfs": station.ocfs ^ {0}},
        {"heads": {0: station.heads[0] + 2}},
    ]
    site.profile(BASE + replace(station, **noise.choice(mistakes)).table)
    assert (stored(site, units) or set()) <= sent, station


@pytest.mark.slow
@each_seed(10, 60)
@pytest.mark.parametrize("has_a_table", [False, True])
def test_an_unknown_layout_is_refused_or_invents_nothing(site, seed, has_a_table):
    noise = random.Random(seed)
    sent = telemetry(noise, 820, 30_000)
    stream, period, size = b"".join(sent), noise.choice([100, 249, 1000, 4000]), noise.choice([1, 2, 4, 9, 30])
    constant = noise.randbytes(size)
    header = noise.choice(
        [lambda n: noise.randbytes(size), lambda n: constant, lambda n: (n % 256**size).to_bytes(size)]
    )
    pieces = [header(at // period) + stream[at : at + period] for at in range(0, len(stream), period)]
    site.profile(BASE + f"[frames]\nlength = {period + size}" * has_a_table)
    assert (stored(site, pieces) or set()) <= set(sent), (period, size)


def is_a_perfect_chain(data):
    """A hole can leave one. Without a CRC, that looks just like a gap in the counts."""
    at = 0
    while at + 6 < len(data) and data[at : at + 2] == data[:2]:
        at += int.from_bytes(data[at + 4 : at + 6]) + 7
    return at == len(data)


@each_seed(10, 40)
def test_octets_that_are_lost_or_overwritten_in_a_file_of_packets_splice_none(site, seed):
    noise = random.Random(seed)
    sent = telemetry(noise, 820, 60_000)
    data = bytearray(b"".join(sent))
    at, size = noise.randrange(len(data) // 4, len(data) // 2), noise.randrange(1600, 5000)
    data[at : at + size] = noise.choice([b"", bytes(size), noise.randbytes(size)])
    found = stored(site, bytes(data))
    assert found <= set(sent) or is_a_perfect_chain(data)
    assert len(b"".join(found)) >= len(b"".join(sent)) - size - 3 * max(map(len, sent))


@each_seed(8, 40)
@pytest.mark.parametrize("plan", [TCP, UDP], ids=["tcp", "udp"])
@pytest.mark.parametrize("states_the_prefix", [False, True])
def test_a_link_reads_what_a_file_does(site, seed, plan, states_the_prefix):
    noise = random.Random(seed)
    station, units, sent, _ = recording(noise)
    site.profile(BASE + replace(station, prefix=station.prefix * states_the_prefix).table)
    layout = site.service.config().profile.frames.layout
    bench = Bench(replace(plan, format="frames", frames=layout))
    pieces = units if plan is UDP else in_pieces(b"".join(units), noise, (300, 3000))
    bench.send(*pieces, pause=noise.choice([0.001, 0.05])).wait(0.3).wait(0, closed=True)
    assert sorted(bench.packets) == sorted(sent), station


@pytest.mark.parametrize("fecf", [False, True])
@pytest.mark.parametrize("marked", [False, True])
def test_a_link_that_joins_in_mid_frame_keeps_the_last_frame_with_its_check_symbols(fecf, marked):
    noise = random.Random(0)
    station = Station(length=223, fecf=fecf, marked=marked, symbols=32, prefix=19)
    sent = series(820, 400)
    (first, in_the_first), *rest = station.units({0: sent}, noise)
    bench = Bench(replace(TCP, format="frames", frames=Layout(223, fecf)))
    stream = first[100:] + b"".join(unit for unit, _ in rest)
    bench.send(*in_pieces(stream, noise, (300, 3000))).wait(0.3).wait(0, closed=True)
    assert bench.packets == [one for one in sent if one not in in_the_first]
