"""A link's decoders, given streams in any pieces and with any pauses."""

import random
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

from dds_server.formats.addresses import parse_endpoint
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.links import decoding
from dds_server.links.plan import Plan
from tests.support import wire
from tests.support.link import Link, data_unit, in_pieces, kiss
from tests.support.machine import sample
from tests.unit.test_framing import RUBBISH, traffic

NOW = (wire.DAY_START + 5000) * 10**6
TCP = Plan(
    "x", parse_endpoint("tcp://1"), False, (), None, "raw", 0, 0, 60, Path(), 0, frozenset(), 6, Wrapping(), None, False
)
UDP = replace(TCP, endpoint=parse_endpoint("udp://1"))
LINKS = {
    "tm": Link(),
    "aos": Link(aos=True, extra=3, ocf=True, fecf=True),
    "cadu": Link(marked=True, randomised=True, extra=2, symbols=32),
}


def for_frames(plan, link):
    layout = Layout(link.length, link.fecf, link.extra * link.aos, 4 * link.ocf * link.aos)
    return replace(plan, format="frames", frames=layout)


class Bench:
    """A decoder, on a clock that only `wait` moves."""

    def __init__(self, plan):
        self.packets, self.received, self.channels, self.rejected, self.lost, self.now = [], [], [], [], 0, 0.0
        self.clock = mock.patch.object(decoding, "time", mock.Mock(monotonic=lambda: self.now))
        with self.clock:
            self.decoder = decoding.new_decoder(plan, self)

    def accept(self, packets, received, channels, checked=False):
        for n, (at, size) in enumerate(zip(packets.starts, packets.lengths, strict=True)):
            if packets.data[at : at + 2] != b"\x07\xff":
                self.packets.append(packets.data[at : at + size])
                self.received.append(received[n])
                self.channels.append(None if channels is None else channels[n])

    def reject(self, octets, cause):
        self.rejected.append(octets)

    def lose_frames(self, count):
        self.lost += count

    def wait(self, seconds, closed=False):
        self.now += seconds
        with self.clock:
            self.decoder.work(closed)
        return self

    def send(self, *pieces, pause=0.001):
        for number, piece in enumerate(pieces):
            self.decoder.feed(piece, NOW + number)
            self.wait(pause)
        return self


STREAMS = {
    "raw": (TCP, b"".join),
    "prefixed": (replace(TCP, wrapping=Wrapping(4, 1)), lambda sent: b"".join(b"head" + one + b"!" for one in sent)),
    "edu": (replace(TCP, format="edu"), lambda sent: b"".join(data_unit(one, NOW) for one in sent)),
    "kiss": (replace(TCP, format="kiss"), lambda sent: b"".join(map(kiss, sent))),
} | {name: (for_frames(TCP, link), link.file) for name, link in LINKS.items()}


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("pause", [0.001, 0.3, 3])
def test_a_clean_stream_gives_its_packets_however_it_is_cut(kind, pause):
    plan, write = STREAMS[kind]
    for seed in range(4):
        noise = random.Random(seed)
        sent = traffic(noise, 40)
        bench = Bench(plan).send(*in_pieces(write(sent), noise), pause=pause).wait(0.3).wait(0.3)
        assert (bench.packets, bench.rejected) == (sent, []), seed


@pytest.mark.slow
@pytest.mark.parametrize("size", [1113, 9001, 60_000])
def test_heras_frames_give_all_its_packets_wherever_the_stream_is_cut(size):
    """One of them is followed by the first segment of a new APID, which runs into a lost frame."""
    data = sample("frames/hera.frames").read_bytes()
    bench = Bench(replace(TCP, format="frames", frames=Layout(1113)))
    bench.send(*(data[at : at + size] for at in range(0, len(data), size))).wait(0, closed=True)
    sent = [one for one in wire.split(sample("hera/hera.pkts").read_bytes()) if one[:2] != b"\x07\xff"]
    assert (sorted(bench.packets), bench.rejected) == (sorted(sent), [])


@pytest.mark.slow
def test_odd_packets_of_kinds_never_seen_before_come_through_a_slow_stream():
    for seed in range(30):
        noise, sent = random.Random(seed), []
        for count in range(1, 12):
            made = wire.space_packet(noise.randrange(2040), count, noise.randbytes(40) + b"".join(sent[-1:]), seed % 2)
            sent.append(made[:2] + bytes([made[2] & noise.choice([0xFF, 0x3F, 0x7F])]) + made[3:])
        bench = Bench(TCP).send(*in_pieces(b"".join(sent), noise, (3, 30, 90)), pause=0.3).wait(0, closed=True)
        assert (bench.packets, bench.rejected) == (sent, []), seed


@pytest.mark.parametrize("kind", ["raw", "prefixed", "edu", "kiss"])
def test_whole_records_are_given_at_once_with_the_time_of_their_last_octet(kind):
    plan, write = STREAMS[kind]
    first, second = wire.series(820, 2)
    bench = Bench(plan).send(write([first]), write([second])[:9], write([second])[9:])
    assert bench.packets == [first, second]
    assert bench.received == ([NOW, NOW] if kind == "edu" else [NOW, NOW + 2])


@pytest.mark.parametrize("kind", ["raw", "edu", "kiss"])
@pytest.mark.parametrize("rubbish", RUBBISH)
def test_rubbish_in_a_stream_costs_only_itself(kind, rubbish):
    plan, write = STREAMS[kind]
    for seed in range(15):
        noise = random.Random(seed)
        sent, junk, place = traffic(noise, 60), RUBBISH[rubbish](noise), noise.choice([0, 20, 59, 60])
        pieces = [write([one]) for one in sent[:place]] + [junk] + [write([one]) for one in sent[place:]]
        bench = Bench(plan).send(*pieces, pause=noise.choice([0.001, 0.1, 1])).wait(0.3).wait(0.3)
        assert bench.packets == sent, seed
        assert bench.wait(0, closed=True).packets == sent
        assert bench.rejected if kind == "kiss" else b"".join(bench.rejected) == junk, seed


@pytest.mark.parametrize("kind", STREAMS)
def test_a_cut_connection_costs_only_its_last_record(kind):
    plan, write = STREAMS[kind]
    sent = wire.series(820, 60, data=bytes(range(200)))
    bench = Bench(plan).send(write(sent)[:-150]).wait(0, closed=True)
    assert bench.packets == sent[: len(bench.packets)]
    assert 58 <= len(bench.packets) <= 59 + (kind in LINKS)
    assert bench.rejected


def test_endless_rubbish_is_not_kept():
    bench, junk = Bench(TCP), random.Random(1).randbytes(100_000)
    bench.send(*[junk] * 20)
    assert (bench.packets, sum(map(len, bench.rejected)) > 1_600_000) == ([], True)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_frames_are_found_in_a_stream_that_is_joined_anywhere_and_after_a_slip(name):
    link = LINKS[name]
    for seed in range(8):
        noise = random.Random(seed)
        sent = traffic(noise, 120)
        frames = link.frames(sent, channel=3)
        octets = [frame.octets for frame in frames]
        octets[0], octets[40] = octets[0][noise.randrange(1, 200) :], octets[40][:-17]
        bench = Bench(for_frames(TCP, link)).send(*in_pieces(b"".join(octets), noise, (50, 700)), pause=0.05)
        bench.wait(0, closed=True)
        lost = {*frames[0].packets, *frames[40].packets}
        assert bench.packets == [one for n, one in enumerate(sent) if n not in lost], seed
        assert (set(bench.channels), bench.lost) == ({3}, 1)


@pytest.mark.parametrize("name", LINKS)
def test_a_datagram_of_the_wrong_size_or_spacecraft_costs_only_itself(name):
    link, sent = LINKS[name], wire.series(820, 80)
    frames = [frame.octets for frame in link.frames(sent)]
    strays = [frames[3][:-1], replace(link, spacecraft=7).frames(wire.series(1, 3))[0].octets, b"", frames[4] + b"x"]
    bench = Bench(for_frames(UDP, link)).send(*frames[:5], *strays, *frames[5:])
    assert (bench.packets, sorted(bench.rejected)) == (sent, sorted(strays))


def test_a_datagram_holds_any_number_of_whole_packets_or_units():
    a, b, c = wire.series(820, 3)
    bench = Bench(UDP).send(a + b, c[:-1], c + b"\0", c)
    assert (bench.packets, bench.received, bench.rejected) == ([a, b, c], [NOW, NOW, NOW + 3], [c[:-1], c + b"\0"])
    units = [data_unit(one, NOW - 7, channel=11, flags=flags) for one, flags in ((a, 0), (b, 1), (c, 0x44))]
    bench = Bench(replace(UDP, format="edu")).send(b"".join(units), a)
    assert (bench.packets, bench.received, bench.channels) == ([a, c], [NOW - 7] * 2, [11, 11])
    assert sorted(bench.rejected) == sorted([units[1], a])


def test_kiss_has_time_stamps_and_may_carry_frames():
    a, b = wire.series(820, 2, data=b"\xc0\xdb\xdc")
    bench = Bench(replace(TCP, format="kiss")).send(kiss((12345).to_bytes(8), 9) + kiss(a) + kiss(b, 0x10))
    assert (bench.packets, bench.received) == ([a, b], [12_345_000, NOW])
    plan = replace(for_frames(TCP, Link()), format="kiss")
    assert Bench(plan).send(*(kiss(frame.octets) for frame in Link().frames([a, b] * 9))).packets == [a, b] * 9


def test_a_pause_never_makes_a_reading_of_what_is_inside_a_prefixed_packet():
    plan, write = STREAMS["prefixed"]
    for seed in range(20):
        noise = random.Random(seed)
        small = [b"".join(noise.randrange(9).to_bytes(2) for _ in range(80)) for _ in range(30)]
        sent = [wire.space_packet(noise.choice([0, 3, 260]), n, data, n % 2) for n, data in enumerate(small)]
        bench = Bench(plan).send(*in_pieces(write(sent), noise, (40, 90)), pause=0.4)
        assert (bench.packets, bench.rejected) == (sent, []), seed


def test_the_check_symbols_of_marked_frames_are_found_whatever_the_first_pause():
    link, sent = replace(LINKS["cadu"], length=892, symbols=128), wire.series(820, 200)
    for pause_at in (900, 1100, 1500, 2100):
        bench = Bench(for_frames(TCP, link)).send(link.file(sent)[:pause_at]).wait(0.3).wait(0.3)
        assert bench.send(link.file(sent)[pause_at:]).wait(0.3).packets == sent


def test_packets_after_a_false_header_do_not_wait_for_its_length_whatever_their_counts():
    first, later = wire.series(820, 5), wire.series(820, 5, wire.DAY_START + 70, first=70)
    assert Bench(TCP).send(*first, b"\r\n", *later).wait(0.3).wait(0.3).packets == first + later


def test_a_header_that_ends_with_the_noise_so_far_is_no_packet():
    chance = wire.space_packet(1234, 77, b"\xee" * 500, secondary=False)
    assert Bench(TCP).send(b"\xee" * 99 + chance, b"\xee" * 99, pause=0.3).wait(0.3).wait(0, closed=True).packets == []
