"""Packets that come in transfer frames."""

import io
import random
import tomllib
from dataclasses import replace

import pytest

from dds_server.formats.ccsds.reassembly import Reassembler
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.columns import as_octets, slices
from dds_server.formats.framing.chunks import ignore, read_slices
from dds_server.formats.framing.framelayout import find_frames
from dds_server.formats.framing.transferframes import TransferFramer
from tests.support.link import PSEUDO_RANDOM, Link
from tests.support.machine import seeds
from tests.support.wire import DAY_START, bodies, packet, records, series

SEEDS = seeds(30, 60)


def assorted(apid, number, generator, longest=300):
    sizes = [generator.randint(0, longest) for _ in range(number)]
    return [packet(apid, count, DAY_START + count, data=generator.randbytes(size)) for count, size in enumerate(sizes)]


def random_link(generator):
    marked = generator.random() < 0.5
    either = {name: generator.random() < 0.5 for name in ("aos", "fecf", "ocf", "randomised")}
    return Link(
        generator.choice([223, 892, 1115, generator.randint(64, 2048)]),
        extra=generator.choice([0, 0, generator.randint(2, 20)]),
        marked=marked,
        symbols=32 * generator.randint(0, 8) * marked,
        spacecraft=generator.randrange(256),
        **either,
    )


def test_the_test_s_own_randomiser_is_the_standard_s():
    assert PSEUDO_RANDOM[:5].hex() == "ff480ec09a"  # CCSDS 131.0-B, 10.4


@pytest.mark.parametrize("seed", SEEDS)
def test_any_layout_is_found_and_gives_exactly_the_whole_packets(seed):
    generator = random.Random(seed)
    link, longest = random_link(generator), generator.choice([0, 40, 300, 3000])
    number = max(60 * link.room // (18 + longest // 2), 60)
    sent = {channel: assorted(800 + channel, number, generator, longest) for channel in range(generator.randint(1, 3))}
    queues = {channel: link.frames(sent[channel], channel, generator.randrange(2**24)) for channel in sent}
    turns = [channel for channel, queue in queues.items() for _ in queue]
    generator.shuffle(turns)
    data, broken, loss = bytearray(), set(), generator.choice([0, 0.02, 0.2])
    for frame in (queues[channel].pop(0) for channel in turns):
        octets = bytearray(frame.octets)
        if generator.random() < loss:
            broken |= {(frame.channel, number) for number in frame.packets}
            octets[generator.randrange(16, link.length)] ^= 0x10
            data += octets if link.fecf and generator.random() < 0.3 else b""
        else:
            data += octets
    data = bytes(data)

    found = find_frames(data)
    assert found.is_certain
    assert found.recording.layout == Layout(**tomllib.loads(link.table)["frames"])
    recording, got = found.recording, {channel: [] for channel in sent}
    reassembler, step = Reassembler(recording.layout, recording.aos, ignore), generator.choice([1, 7, 10_000])
    for units in read_slices(io.BytesIO(data).read, TransferFramer(recording), ignore):
        for starts in (units.starts[at : at + step] for at in range(0, len(units.starts), step)):
            carried = reassembler.take(recording.frames(as_octets(units.data), starts), starts)
            octets = slices(carried.packets.data, carried.packets.starts, carried.packets.lengths)
            for channel, one in zip(carried.channels.tolist(), octets, strict=True):
                got[channel] += [one] if one[:2] != b"\x07\xff" else []
    assert got == {
        channel: [one for number, one in enumerate(packets) if (channel, number) not in broken]
        for channel, packets in sent.items()
    }


def test_packets_get_their_frame_s_channel_and_losses_are_reported_by_channel(site):
    link, generator = Link(fecf=True), random.Random(1)
    live, stored = assorted(820, 100, generator, 50), assorted(821, 100, generator, 50)
    first, second = link.frames(live, channel=0), link.frames(stored, channel=3, first=250)
    units = [frame.octets for frame in first + second]
    units[len(first) + 8] = units[len(first) + 8][:-1] + b"?"
    del units[4:6]
    report = site.ingest(units, "--vc", 9, status=3)["files"][0]
    assert report["format"] == "frames"
    assert [(row["channel"], row["lost"], row["bad"]) for row in report["channels"]] == [(0, 2, 0), (3, 1, 1)]
    assert [warning.split(";")[0] for warning in report["warnings"]] == [
        f"channel 0: {len(first) - 2} good frames, at least 2 lost",
        f"channel 3: {len(second) - 1} good frames, at least 1 lost, 1 bad",
    ]
    assert [damage["cause"] for damage in report["damage"]] == ["a frame of channel 3 with a wrong FECF"]
    gone = {*first[4].packets, *first[5].packets}
    assert bodies(site.export(820)) == [one for number, one in enumerate(live) if number not in gone]
    assert {header[4] for header, _ in records(site.export(821))} == {3}


@pytest.mark.parametrize("link", [Link(), Link(aos=True), Link(marked=True, randomised=True, symbols=32)], ids=str)
@pytest.mark.parametrize("slip", [-100, -1, 1, 5000])
def test_a_slip_costs_only_the_frame_that_it_is_in(site, link, slip):
    generator = random.Random(2)
    sent = assorted(820, 300, generator, 80)
    found = link.frames(sent)
    units = [frame.octets for frame in found]
    units[20] = units[20][:110] + generator.randbytes(max(slip, 0)) + units[20][110 - min(slip, 0) :]
    site.ingest([units[0][37:], *units[1:-1], units[-1][:50]], status=3)
    gone = {*found[0].packets, *found[20].packets, *found[-1].packets}
    assert bodies(site.export(820)) == [one for number, one in enumerate(sent) if number not in gone]


def test_stray_idle_and_repeated_frames_give_no_packets_and_cost_none(site):
    link, sent = Link(aos=True), series(820, 200)
    units = [frame.octets for frame in link.frames(sent)]
    stray = replace(link, spacecraft=7).frames(series(999, 20))[0].octets
    units[10:10] = [stray, link.frame(63, 0, 2046, b"\x55" * link.room), units[9], bytes(link.length)]
    report = site.ingest(units, status=3)
    assert (report["stored"], report["duplicates"], report["warnings"]) == (200, 0, [])
    assert bodies(site.export(820)) == sent


@pytest.mark.slow
def test_a_layout_that_is_not_certain_is_refused_with_the_table_to_add(site):
    link, sent = Link(aos=True, extra=3, marked=True), series(820, 10)
    path = site.file("short.cadu", link.file(sent))
    assert "profile:\n[frames]\nlength = " in site.dds("ingest", path, status=1).err
    site.profile('extends = "rosetta"\n' + link.table)
    assert site.ingest(link.file(sent))["stored"] == 10
    assert site.ingest(replace(link, marked=False).file(sent))["duplicates"] == 10
    assert site.ingest(sent)["files"][0]["format"] == "raw"


def test_a_table_that_the_packets_contradict_is_refused(site):
    site.profile('extends = "rosetta"\n' + Link(aos=True).table)
    refusal = site.dds("ingest", site.file("pass", Link(aos=True, ocf=True).file(series(820, 300))), status=1).err
    assert "does not describe" in refusal
    assert "\ntrailer = 4" in refusal


@pytest.mark.slow
def test_frames_are_never_read_as_damaged_packets(site):
    link, generator = Link(), random.Random(3)
    fault = site.ingest(link.file(series(820, 300)), "--format", "raw", status=1)["files"][0]["fault"]
    assert "TM frames of 223 octets" in fault
    encrypted = [link.frame(0, count, 0, generator.randbytes(link.room)) for count in range(200)]
    assert "layout is not certain" in site.ingest(encrypted, status=1)["files"][0]["fault"]
    site.profile('extends = "rosetta"\n' + link.table)
    idle = [link.frame(7, count, 2046, b"\x55" * link.room) for count in range(50)]
    assert site.ingest(idle, status=1)["files"][0]["fault"] == "its frames hold no whole packet (50 idle)"


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 10, 205, 1097])
def test_packets_of_one_size_are_not_frames_even_when_damaged(site, size):
    sent = series(820, 400, data=bytes(size))
    assert site.ingest([b"\xff" * 9, *sent], status=3)["stored"] == 400


@pytest.mark.slow
def test_a_packet_s_own_crc_is_checked_inside_frames(site):
    site.profile('extends = "rosetta"\n[packets]\ncrc = true')
    sent = series(820, 100, crc=True)
    sent[50] = sent[50][:-3] + b"???"
    report = site.ingest(Link().file(sent), status=3)
    assert (report["stored"], report["files"][0]["damage"][0]["cause"]) == (99, "a wrong CRC")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [slice(2), slice(3), slice(0, None, 2)], ids=["two", "three", "every other"])
def test_frames_whose_counts_prove_nothing_are_never_read_as_packets(site, chosen):
    sent = series(820, 400)
    recording = [frame.octets for frame in Link().frames(sent)[chosen]]
    assert "length = 223" in site.ingest(recording, status=1)["files"][0]["fault"]
    site.profile('extends = "rosetta"\n' + Link().table)
    report = site.ingest(recording)
    assert set(sent) >= set(bodies(site.export("0-2046")))
    assert report["stored"] > 10
    assert any("channel 0" in warning for warning in report["warnings"])
