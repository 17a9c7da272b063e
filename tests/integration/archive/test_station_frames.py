"""The liberties that stations take with frames, one at a time, from a file and on a link."""

import io
import random
from binascii import crc_hqx
from dataclasses import replace
from functools import partial

import pytest

from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.framing.pacing import Pace
from tests.integration.archive.test_nothing_invented import BASE, stored
from tests.support.link import MARKER, in_pieces, kiss
from tests.support.stations import Station, uslp_header
from tests.support.wire import DAY_START, bodies, packet, series
from tests.unit.test_streams import TCP, UDP, Bench

NOISE = random.Random(1)
SENT = [packet(820, count, DAY_START + count, data=NOISE.randbytes(NOISE.randint(0, 150))) for count in range(200)]
OTHERS = [packet(821, count, DAY_START + count, data=NOISE.randbytes(70)) for count in range(200)]
AX25 = bytes.fromhex("86a24040404060 9c6086829898e1 03 f0")


def units_of(station):
    return [unit for unit, _ in station.units({0: SENT}, random.Random(2))]


def link_for(site, plan, table, format="frames"):
    site.profile(BASE + table)
    return Bench(replace(plan, format=format, frames=site.service.config().profile.frames.layout))


def refusal(site, content, *arguments):
    (file,) = site.ingest(content, *arguments, status=None)["files"]
    assert not site.dds("catalogue", "--json").json
    return file["fault"]


def with_console_text(station):
    return [unit + b"link up, 9600 baud\r\n" * (n % 3 == 2) for n, unit in enumerate(units_of(station))]


@pytest.mark.slow
@pytest.mark.parametrize("has_a_table", [False, True])
def test_console_text_between_frames_with_a_good_fecf_costs_no_packet(site, has_a_table):
    station = Station(length=208, fecf=True)
    site.profile(BASE + station.table * has_a_table)
    assert stored(site, with_console_text(station)) == set(SENT)


@pytest.mark.parametrize("pause", [0.001, 0.3])
def test_a_link_reads_past_console_text_too(site, pause):
    station = Station(length=208, fecf=True)
    pieces = in_pieces(b"".join(with_console_text(station)), random.Random(3), (50, 700))
    bench = link_for(site, TCP, station.table).send(*pieces, pause=pause).wait(0, closed=True)
    assert bench.packets == SENT
    assert set(b"".join(bench.rejected).split(b"\r\n")) == {b"link up, 9600 baud", b""}


def varying_uslp(count, rule, content, lane=0):
    """CCSDS 732.1-B, 4.1.4.2: the rules from 4 on have no pointer."""
    frame = uslp_header(7, 1, count, 9 + 1 + len(content) + 2, lane) + bytes([rule << 5]) + content
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def segments(packets):
    for one in packets:
        yield from [(7, one)] if len(one) < 90 else [(4, one[:40]), (5, one[40:70]), (6, one[70:])]


@pytest.mark.parametrize("marker", [b"", MARKER])
def test_uslp_frames_of_varying_length_carry_whole_packets_and_segments_on_several_maps(site, marker):
    lanes, noise = [list(segments(SENT)), list(segments(OTHERS))], random.Random(4)
    turns = [lane for lane, queue in enumerate(lanes) for _ in queue]
    noise.shuffle(turns)
    frames = [marker + varying_uslp(count, *lanes[lane].pop(0), lane) for count, lane in enumerate(turns)]
    assert stored(site, frames) == {*SENT, *OTHERS}


def test_encapsulation_packets_are_stepped_over_and_named(site):
    """CCSDS 133.1-B, 4.1.2: an idle one with a length of one octet, and IP with a length of two."""
    idle, datagram = b"\xe1\x09" + bytes(7), b"\xea\x00\x00\x2c" + SENT[0].ljust(40, b"\0")[:40]
    mixed = [piece for n, one in enumerate(SENT) for piece in (one, [idle, datagram, b"\xe0"][n % 3])]
    units = [unit for unit, _ in Station("aos").units({0: mixed}, NOISE)]
    (file,) = site.ingest(units, status=None)["files"]
    assert bodies(site.export(820)) == SENT
    assert file["rejected_bytes"] == 0
    assert "67 encapsulation packets" in str(file["warnings"])


def test_datagrams_that_come_a_few_places_late_are_put_back_in_order(site):
    station = Station()
    units = units_of(station)
    for late in range(10, len(units) - 10, 9):
        units.insert(late + 1 + late % 5, units.pop(late))
    bench = link_for(site, UDP, station.table).send(*units).wait(0, closed=True)
    assert (bench.packets, bench.lost, bench.decoder.take_dropped()) == (SENT, 0, 0)


def test_a_datagram_that_never_comes_holds_the_others_up_for_a_quarter_of_a_second(site):
    station = Station()
    units = station.units({0: SENT}, NOISE)
    _, broken = units.pop(20)
    bench = link_for(site, UDP, station.table).send(*(unit for unit, _ in units[:24]))
    before = len(bench.packets)
    assert len(bench.wait(0.2).packets) == before < len(bench.wait(0.06).packets)
    bench.send(*(unit for unit, _ in units[24:])).wait(0, closed=True)
    assert bench.packets == [one for one in SENT if one not in broken]
    assert (bench.lost, bench.decoder.take_dropped()) == (1, 1)


@pytest.mark.parametrize("of_frames", [False, True])
def test_a_kiss_link_removes_ax25_headers(site, of_frames):
    station = Station(length=200)
    bench = link_for(site, TCP, station.table, "kiss")
    bench.send(*(kiss(AX25 + one) for one in (units_of(station) if of_frames else SENT))).wait(0, closed=True)
    assert (bench.packets, bench.rejected) == (SENT, [])


@pytest.mark.parametrize("arguments", [(), ("--force",)])
def test_a_packet_that_carries_others_is_stored_as_it_is(site, arguments):
    own = series(820, 20)
    sent = [*own[:10], packet(830, 0, DAY_START + 10, data=b"".join(series(820, 10, first=500))), *own[10:]]
    site.ingest(sent, *arguments)
    assert sorted(bodies(site.export("0-2046"))) == sorted(sent)


@pytest.mark.slow
def test_a_few_damaged_records_among_prefixed_packets_cost_only_themselves(site):
    records = [b"\xaa\x55" + len(one).to_bytes(2) + one for one in SENT]
    for index in (12, 90):
        records[index] = records[index][:4] + b"\xff\xff" + records[index][6:]
    assert "prefix = 4" in refusal(site, records)
    site.profile(BASE + "[packets]\nprefix = 4")
    assert stored(site, records) == set(SENT) - {SENT[12], SENT[90]}


@pytest.mark.parametrize(("head", "kind"), [(b"\x89HDF\r\n\x1a\n", "HDF5"), (b"SQLite format 3\0", "SQLite")])
def test_packets_inside_a_file_of_a_known_other_kind_are_not_read_as_damaged_ones(site, head, kind):
    assert kind in refusal(site, [head.ljust(512, b"\0"), *SENT])


def test_a_refusal_says_which_frames_it_saw(site):
    station = Station(length=1115)
    frames = [station.frame(0, n, n, NOISE.randrange(1000), NOISE.randbytes(1109)) for n in range(60)]
    assert "TM frames of 1,115 octets from spacecraft 42 whose contents are not packets" in refusal(site, frames)


@pytest.mark.slow
def test_a_file_that_breaks_at_a_regular_period_is_refused(site):
    stream = b"".join(SENT + OTHERS)
    pieces = [b"\xfe\xed\xfa\xce\xf0" + stream[at : at + 2000] for at in range(0, len(stream), 2000)]
    assert "frames or records of a kind that is not known" in refusal(site, pieces)


@pytest.mark.parametrize(("periods", "head"), [([1000] * 3, 2), ([300, 1900, 700, 1200, 450, 2100], 8)])
def test_so_is_one_whose_records_are_few_or_of_varying_length(site, periods, head):
    stream = io.BytesIO(b"".join(SENT))
    records = [b"\xeb\x90" + bytes(head - 2) + stream.read(size) for size in periods]
    assert f"{head} other octets stand before its first packet" in refusal(site, records)


@pytest.mark.slow
def test_a_line_of_text_inside_a_packet_costs_that_packet(site):
    spoilt = OTHERS[100][:30] + b"\r\nINFO: lock lost, retrying\r\n" + OTHERS[100][30:]
    assert stored(site, [*OTHERS[:100], spoilt, *OTHERS[101:]]) == set(OTHERS) - {OTHERS[100]}


@pytest.mark.slow
def test_a_header_whose_first_octet_is_zeroed_makes_no_new_apid(site):
    assert stored(site, [*SENT[:100], bytes(300), SENT[100][1:], *SENT[101:]]) <= set(SENT)


def test_packets_and_then_zeros_are_read_under_a_table_for_frames(site):
    site.profile(BASE + Station().table)
    assert stored(site, [*SENT, bytes(300)]) == set(SENT)


@pytest.mark.slow
@pytest.mark.parametrize("plan", [TCP, UDP], ids=["tcp", "udp"])
@pytest.mark.parametrize("station", [Station(fecf=True), Station("aos", ocfs=frozenset({0}))], ids=["fecf", "ocf"])
def test_a_link_whose_table_lacks_a_trailer_invents_nothing(site, plan, station):
    sent = [packet(820, n, DAY_START + n, data=bytes(random.Random(n).randint(5, 60))) for n in range(1500)]
    units = [unit for unit, _ in station.units({0: sent}, NOISE)]
    bench = link_for(site, plan, Station().table).send(*units, pause=0.1).wait(3).wait(0, closed=True)
    assert set(bench.packets) < set(sent)
    assert len(bench.rejected) > len(units) // 2


@pytest.mark.parametrize("fill", [b"\0", b"\xff", b"\x55"])
def test_frames_that_are_filled_with_any_one_octet_give_all_their_packets(site, fill):
    station, zones = Station(), [b""]
    sent = [packet(820, n, DAY_START + n, data=bytes([n % 256]) * (n * 7 % 37)) for n in range(600)]
    for one in sent:
        zones += [b""] * (len(zones[-1] + one) > station.room(0))
        zones[-1] += one
    site.profile(BASE + station.table)
    site.ingest([station.frame(0, n, n, 0, zone.ljust(station.room(0), fill)) for n, zone in enumerate(zones)])
    assert bodies(site.export(820)) == sent


@pytest.mark.slow
def test_equal_frames_are_no_repeats_where_the_count_stands_still(site):
    station = Station("aos", 223, standing_count=True)
    sent = [packet(820, n, DAY_START + n, data=bytes(700 + n)) for n in range(30)]
    site.profile(BASE + station.table)
    assert stored(site, [unit for unit, _ in station.units({0: sent}, NOISE)]) == set(sent)


@pytest.mark.slow
def test_fill_does_not_make_up_for_frames_that_are_lost_unseen(site):
    station = Station("aos", 223, standing_count=True, fill="E0")
    sent = [packet(820 + n % 2, n // 2, DAY_START + n, data=bytes([n]) * (350 - 50 * (n % 2))) for n in range(40)]
    units = [unit for unit, _ in station.units({0: sent}, NOISE)]
    del units[21:23]
    site.profile(BASE + station.table)
    assert stored(site, units) == set(sent) - set(sent[10:12])


def idle_frames(station, number, noise):
    frames = (station.frame(63, n, n, 2046, b"")[:6] + noise.randbytes(station.length - 6) for n in range(number))
    return [station.unit(frame, noise) for frame in frames]


def test_a_pass_may_start_with_many_idle_frames(site):
    station = Station("aos", 1115)
    assert stored(site, idle_frames(station, 600, random.Random(1)) + units_of(station)) == set(SENT)


@pytest.mark.parametrize("plan", [TCP, UDP], ids=["tcp", "udp"])
def test_one_idle_frame_does_not_lock_a_link_on_the_wrong_randomiser(site, plan):
    """Under another, about one in thirty has a header with nothing wrong in it, as these do."""
    station = Station("aos", 892, marked=True, randomiser="long")
    units, plan = units_of(station), replace(plan, format="frames", frames=Layout(892))
    for seed in (2, 45, 61, 65):
        bench = Bench(plan).send(*idle_frames(station, 1, random.Random(seed)), pause=0.3).wait(0.3)
        assert bench.send(*units[:6], pause=0.1).wait(0, closed=True).packets[:20] == SENT[:20], seed


def test_a_link_searches_noise_eight_times_and_then_every_two_seconds():
    moments = [tick / 20 for tick in range(-1, 140)]
    pace = Pace(partial(next, iter(moments)))
    allowed = [moment for moment in moments[1:] if pace.allows()]
    assert allowed[7:] == pytest.approx([0.35, 2, 4, 6], abs=0.06)
