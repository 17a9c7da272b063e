"""Recordings that are not all of one kind: noise, channels and ports of other data, and octets among the packets."""

import random
import struct

import pytest

from tests.integration.archive.test_nothing_invented import BASE, stored
from tests.integration.archive.test_station_frames import AX25, OTHERS, SENT, link_for, refusal, units_of
from tests.support.link import ethernet, ipv4, kiss, pcap, udp
from tests.support.stations import Station
from tests.support.wire import DAY_START, bodies, packet, space_packet
from tests.unit.test_streams import UDP


def small_numbers(noise, size):
    return b"".join(noise.randrange(40).to_bytes(2) for _ in range(size))[:size]


def flags_and_zeros(noise, size):
    return bytes(noise.choice([0, 0, 0, 0, 1, 2, 255, noise.randrange(256)]) for _ in range(size))


def of_one_size(noise, number, size):
    return [packet(820, count, DAY_START + count, data=noise.randbytes(size - 18)) for count in range(number)]


def with_a_flipped_bit(unit):
    return unit[:-9] + bytes([unit[-9] ^ 4]) + unit[-8:]


def guessed_table(site, content):
    guess = site.dds("profile", "guess", site.file("pass", content)).out
    return guess[guess.index("[frames]") :].partition("\n[packets")[0]


@pytest.mark.parametrize("profile", ["none", "right", "guessed"])
@pytest.mark.parametrize("is_spoilt", [lambda n: n < 25, lambda n: n % 8 < 5], ids=["at first", "mostly"])
def test_an_fecf_is_found_however_many_frames_fail_it(site, profile, is_spoilt):
    station = Station(length=300, fecf=True)
    units = station.units({0: SENT}, random.Random(0))
    content = [with_a_flipped_bit(unit) if is_spoilt(n) else unit for n, (unit, _) in enumerate(units)]
    broken = {one for n, (_, packets) in enumerate(units) if is_spoilt(n) for one in packets}
    site.profile(
        BASE + (guessed_table(site, content) if profile == "guessed" else station.table * (profile == "right"))
    )
    assert stored(site, content) == set(SENT) - broken


def test_a_table_that_calls_the_fecf_a_trailer_is_warned_of(site):
    site.profile(BASE + "[frames]\nlength = 256\ntrailer = 2")
    (file,) = site.ingest(units_of(Station(fecf=True)))["files"]
    assert "end with an FECF, but [frames] says fecf = false" in str(file["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("fecf", [False, True])
@pytest.mark.parametrize("data", [small_numbers, flags_and_zeros])
def test_a_channel_of_other_data_gives_no_packets(site, data, fecf):
    noise = random.Random(0)
    station = Station("aos", 892, fecf)
    sent = of_one_size(noise, 1500, 150)
    content = []
    for count, (unit, _) in enumerate(station.units({0: sent}, noise)):
        pointer = int.from_bytes(data(noise, 2))
        content += [unit, station.frame(5, count // 3, 0, pointer, data(noise, station.room(5))) * (count % 3 == 0)]
    assert stored(site, content) == set(sent)


def test_a_loss_that_brings_the_frame_count_round_splices_no_packet(site):
    sent = of_one_size(random.Random(0), 1000, 128)
    units = Station(length=223, fecf=True).units({0: sent}, random.Random(0))
    broken = {one for _, packets in units[101:357] for one in packets}
    (file,) = site.ingest([unit for unit, _ in units[:101] + units[357:]])["files"]
    assert bodies(site.export(820)) == [one for one in sent if one not in broken]
    assert "1 jumps of the count" in str(file["warnings"])


@pytest.mark.parametrize(("length", "later"), [(1115, 223), (1784, 892)])
def test_shorter_frames_that_stay_in_step_are_not_read_as_long_ones(site, length, later):
    noise = random.Random(0)
    first = Station(length=length)
    more = [packet(820, count, DAY_START + count, data=noise.randbytes(count % 150)) for count in range(200, 1500)]
    site.profile(BASE + first.table)
    short = [unit for unit, _ in Station(length=later).units({0: more}, noise)]
    assert stored(site, units_of(first) + short) == set(SENT)


def test_uslp_frames_of_one_length_may_be_longer_than_any_tm_frame(site):
    station = Station("uslp", 3000)
    frames = [station.frame(0, n, 0, pointer, zone) for n, (pointer, zone, _) in enumerate(station.zones(SENT, 0))]
    assert stored(site, frames) == set(SENT)
    assert "length = 3000" in guessed_table(site, frames)


@pytest.mark.parametrize("delay", [0, 1, 3, 10])
def test_datagrams_that_come_twice_cost_no_packet(site, delay):
    station = Station()
    units = units_of(station)
    units[30:32] = units[31], units[30]
    moments = sorted((n + late, unit) for n, unit in enumerate(units) for late in (0, delay + 0.5))
    twice = [unit for _, unit in moments]
    bench = link_for(site, UDP, station.table).send(*twice).wait(0, closed=True)
    assert (bench.packets, bench.lost, bench.decoder.take_dropped()) == (SENT, 0, 0)


def capture(*ports):
    """The payloads of each port, spread evenly."""
    turns = sorted((n / len(own), port, one) for port, own in enumerate(ports, 7000) for n, one in enumerate(own))
    return pcap([(DAY_START * 10**6 + n, ethernet(ipv4(udp(one, port)))) for n, (_, port, one) in enumerate(turns)])


def test_commands_in_a_capture_do_not_hide_its_frames(site):
    content = capture(units_of(Station()), [space_packet(100, n, b"do it", command=True) for n in range(10)])
    assert site.ingest(content)["files"][0]["skipped"]["other datagrams"] == 10
    assert bodies(site.export("0-2046")) == SENT
    assert "length = 256" in guessed_table(site, content)


FEW_FRAMES = [unit for unit, _ in Station("aos", 200).units({0: OTHERS[:40]}, random.Random(0))]
SECOND_PORTS = {
    "40 datagrams to port 7001 hold packets,": (units_of(Station()), OTHERS[:40]),
    "19 datagrams to port 7001 hold AOS frames of 200 octets from": (units_of(Station()), FEW_FRAMES),
    "19 datagrams to port 7001 hold AOS frames of 200 octets": (SENT, FEW_FRAMES),
    "40 datagrams to port 7001 hold packets with prefix = 4": (SENT, [b"head" + one for one in OTHERS[:40]]),
}


@pytest.mark.parametrize("cause", SECOND_PORTS)
def test_telemetry_of_a_second_form_in_a_capture_is_reported(site, cause):
    (file,) = site.ingest(capture(*SECOND_PORTS[cause]), status=3)["files"]
    assert [damage["cause"][: len(cause)] for damage in file["damage"]] == [cause]
    assert bodies(site.export("0-2046")) == SENT


def test_another_protocol_whose_count_passes_for_a_length_is_not_stored(site):
    others = [struct.pack(">HI", 0x0B34, count) + bytes(20) for count in range(100)]
    assert stored(site, capture(SENT, others)) == set(SENT)


def test_nor_is_one_in_a_kiss_file(site):
    beacons = [kiss(AX25 + struct.pack(">HI", 0x0B34, count) + bytes(20)) for count in range(100)]
    assert "no KISS frame of whole packets" in refusal(site, beacons)


@pytest.mark.parametrize("rest", [lambda data: bytes(len(data)), lambda data: data[1000:]], ids=["zeros", "a hole"])
def test_a_captured_record_that_runs_into_damage_is_not_stored(site, rest):
    content = capture(OTHERS)
    cut = content.index(OTHERS[100]) + 40
    assert stored(site, content[:cut] + rest(content[cut:])) == set(OTHERS[:100])


def test_rare_packets_on_a_port_are_stored_if_they_count_on(site):
    assert stored(site, capture(SENT, [*OTHERS[:3], *[b"all is well"] * 100])) == {*SENT, *OTHERS[:3]}


def interrupted(sent, inside, size):
    """With random octets in the middle of some packets."""
    noise = random.Random(0)
    return [one[:30] + noise.randbytes(size(n)) + one[30:] if n in inside else one for n, one in enumerate(sent)]


@pytest.mark.slow
def test_where_other_octets_keep_turning_up_a_packet_before_them_needs_evidence(site):
    sent = of_one_size(random.Random(0), 600, 80)
    inside = {20, 33, 160, 171, 400, 590}
    content = interrupted(sent, inside, lambda n: n % 7 + 2)
    assert stored(site, content) == {one for n, one in enumerate(sent) if n not in inside}


@pytest.mark.slow
def test_an_end_like_the_last_packets_is_such_evidence(site):
    sent = [packet(820, count, DAY_START + count, data=b"the usual end") for count in range(600)]
    noise = random.Random(0)
    content = [one + b"\xee" * (n in {20, 33, 160, 171, 400, 590}) * noise.randint(3, 9) for n, one in enumerate(sent)]
    (file,) = site.ingest(content, status=3)["files"]
    assert (bodies(site.export(820)), file["warnings"]) == (sent, [])


@pytest.mark.slow
def test_records_of_any_length_that_end_in_other_octets_are_refused(site):
    noise = random.Random(0)
    content = interrupted(of_one_size(noise, 300, 80), set(noise.sample(range(5, 300), 30)), lambda n: 3)
    assert "other octets interrupt its packets" in refusal(site, content)
    assert "other octets interrupt" in site.dds("profile", "guess", site.file("pass", content), status=1).err


@pytest.mark.slow
@pytest.mark.parametrize("period", [20_000, 100_000])
def test_three_breaks_of_one_size_at_a_regular_period_are_a_structure(site, period):
    stream = b"".join(of_one_size(random.Random(0), period // 25, 90))
    content = [stream[at : at + period] + b"\xaa\x55\xaa\x55" for at in range(0, 3 * period, period)]
    assert "break off about every" in refusal(site, [*content, stream[3 * period :]])


@pytest.mark.slow
def test_a_packet_whose_length_was_damaged_is_not_stored_short(site):
    sent = of_one_size(random.Random(0), 50, 80)
    short = sent[20][:5] + bytes([sent[20][5] - 8]) + sent[20][6:]
    assert stored(site, [*sent[:20], short, *sent[21:]]) == {*sent[:20], *sent[21:]}


@pytest.mark.slow
@pytest.mark.parametrize("word", [2, 4, 8])
def test_packets_that_are_filled_up_to_whole_words_are_all_read(site, word):
    noise = random.Random(word)
    apids = [noise.choice([33, 700, 1201]) for _ in range(300)]
    sent = [
        packet(apid, apids[:n].count(apid), DAY_START + n, data=small_numbers(noise, noise.randrange(400)))
        for n, apid in enumerate(apids)
    ]
    assert stored(site, [one + bytes(-len(one) % word) for one in sent]) == set(sent)


@pytest.mark.slow
def test_a_refusal_names_the_colour_codes_in_a_text(site):
    assert "control characters" in refusal(site, "".join(f"\x1b[32m{one.hex()}\x1b[0m\n" for one in SENT))


@pytest.mark.slow
@pytest.mark.parametrize("data", [small_numbers, flags_and_zeros, lambda noise, size: bytes(size)])
def test_data_of_spacecraft_0_does_not_pass_for_shorter_frames(site, data):
    noise = random.Random(0)
    station = Station(spacecraft=0)
    sent = [packet(820, count, DAY_START + count, data=data(noise, 300)) for count in range(1000)]
    site.profile(BASE + station.table)
    site.ingest([unit for unit, _ in station.units({0: sent}, noise)])
    assert bodies(site.export(820)) == sent


@pytest.mark.parametrize("spacecraft", [0, 42])
def test_a_file_may_end_where_a_shorter_frame_would_start(site, spacecraft):
    station = Station(spacecraft=spacecraft)
    sent = of_one_size(random.Random(0), 60, station.room(0))
    *whole, last = (unit for unit, _ in station.units({0: sent}, random.Random(0)))
    site.profile(BASE + station.table)
    assert stored(site, [*whole, last[:128] + last[:4]]) == set(sent[:-1])


@pytest.mark.parametrize("kind", ["tm", "aos"])
def test_one_place_that_spells_the_next_header_is_no_shorter_frame(site, kind):
    station = Station(kind)
    sent = of_one_size(random.Random(0), 60, station.room(0))
    units = [unit for unit, _ in station.units({0: sent}, random.Random(0))]
    units[30] = units[30][:128] + units[31][:8] + units[30][136:]
    assert stored(site, units) == {unit[-station.room(0) :] for unit in units}


@pytest.mark.parametrize("kind", ["aos", "uslp"])
def test_a_gap_on_board_costs_no_packet_where_the_frame_count_cannot_have_come_round(site, kind):
    station = Station(kind, 212, fecf=True)
    made = of_one_size(random.Random(0), 900, station.room(0) * 3 // 2)
    sent = made[:101] + made[101 + 512 :]
    (file,) = site.ingest([unit for unit, _ in station.units({0: sent}, random.Random(0))])["files"]
    assert (bodies(site.export(820)), "jumps" in str(file["warnings"])) == (sent, False)


@pytest.mark.parametrize("fecf", [False, True])
@pytest.mark.parametrize("data", [small_numbers, flags_and_zeros])
@pytest.mark.parametrize("seed", range(4))
def test_a_channel_of_other_data_gives_no_packets_on_a_link(site, data, fecf, seed):
    noise = random.Random(seed)
    station = Station("aos", 892, fecf)
    sent = of_one_size(noise, 600, 150)
    content = []
    for count, (unit, _) in enumerate(station.units({0: sent}, noise)):
        pointer = int.from_bytes(data(noise, 2))
        content += [unit, station.frame(5, count, 0, pointer, data(noise, station.room(5)))]
    assert link_for(site, UDP, station.table).send(*content).wait(0, closed=True).packets == sent


def test_a_hole_in_a_capture_splices_no_packet_whose_data_reads_as_a_record(site):
    sent = [packet(820, count, DAY_START + count, data=struct.pack("<I", count) * 50) for count in range(1, 100)]
    content = capture(sent)
    cut = content.index(sent[50]) + 100
    beyond = content.index(sent[53]) + 40
    assert stored(site, content[:cut] + content[beyond:]) == set(sent[:50])


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_that_brings_the_frame_count_round_splices_no_packet_of_several_apids(site, seed):
    noise = random.Random(seed)
    apids = [noise.choice([820, 821, 821, 822][: 2 + seed]) for _ in range(1000)]
    sent = [
        packet(apid, apids[:number].count(apid), DAY_START + number, data=noise.randbytes(110))
        for number, apid in enumerate(apids)
    ]
    units = Station(length=223, fecf=True).units({0: sent}, noise)
    first = 101 + seed
    broken = {one for _, packets in units[first : first + 256] for one in packets}
    content = [unit for unit, _ in units[:first] + units[first + 256 :]]
    assert stored(site, content) == set(sent) - broken


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["tm", "aos"])
def test_longer_frames_that_stay_in_step_are_not_read_as_short_ones(site, kind, seed):
    noise = random.Random(seed)
    first = Station(kind, 223)
    size = [31, 223, 20, 40][seed]
    more = [packet(820, count, DAY_START + count, data=noise.randbytes(size - 18)) for count in range(200, 1500)]
    site.profile(BASE + first.table)
    long = [unit for unit, _ in Station(kind, 446).units({0: more}, noise)]
    found = stored(site, units_of(first) * 8 + long[:60])
    assert set(SENT) <= found <= {*SENT, *more}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_packets_that_were_cut_to_fit_slots_are_not_completed_from_the_next_slot(site, seed):
    noise = random.Random(seed)
    longest = [120, 140, 200][seed % 3]
    sent = [
        packet(820 + seed // 3 * (count % 3), count, DAY_START + count, data=noise.randbytes(noise.randint(0, longest)))
        for count in range(300)
    ]
    found = stored(site, [one[:128].ljust(128, b"\0") for one in sent])
    assert found is None or found <= set(sent)


@pytest.mark.parametrize("kind", ["tm", "aos", "uslp"])
@pytest.mark.parametrize(("period", "is_blank"), [(20, False), (20, True), (1, True)])
def test_noise_or_a_blank_in_step_with_the_frames_costs_no_packet(site, kind, period, is_blank):
    noise = random.Random(0)
    station = Station(kind)
    site.profile(BASE + station.table)
    content = [unit for unit, _ in station.units({0: SENT, 1: OTHERS}, noise)]
    for number in range(100, 122, period):
        content[number] += bytes(station.length) if is_blank else noise.randbytes(station.length)
    assert stored(site, content) == {*SENT, *OTHERS}


def in_turn(apids, size, noise):
    """Packets of these APIDs, of which each counts its own."""
    return [
        packet(apid, 1000 + apids[:number].count(apid), DAY_START + number, data=noise.randbytes(size - 18))
        for number, apid in enumerate(apids)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("inside", [2, 3, 4])
def test_a_loss_that_brings_the_frame_count_round_splices_no_header(site, inside):
    noise = random.Random(0)
    station = Station(length=223, fecf=True)
    sent = in_turn([820, 821, 822, 823] * 250, 128, noise)
    units = station.units({0: sent}, noise)
    first = next(number for number in range(50, 200) if number * station.room(0) % 128 == inside)
    broken = {one for _, packets in units[first : first + 256] for one in packets}
    assert stored(site, [unit for unit, _ in units[:first] + units[first + 256 :]]) == set(sent) - broken


def test_a_slow_apids_gap_on_board_costs_no_packet_of_the_frames_that_it_spans(site):
    noise = random.Random(0)
    station = Station(length=264, fecf=True)
    busy = of_one_size(noise, 400, 96)
    slow = [packet(900, count, DAY_START + count, data=noise.randbytes(32 - 18)) for count in (0, 2049)]
    sent = [*busy[:3], slow[0], *busy[3:302], slow[1], *busy[302:]]
    assert stored(site, [unit for unit, _ in station.units({0: sent}, noise)]) == set(sent)


def test_a_count_that_all_apids_share_shows_no_loss_of_frames(site):
    noise = random.Random(0)
    kinds = noise.choices(range(6), [200, 100, 20, 10, 2, 1], k=20_000)
    sizes = [64, 128, 64, 256, 512, 128]
    sent = [
        packet(820 + kind, count, DAY_START + count, data=noise.randbytes(sizes[kind] - 18))
        for count, kind in enumerate(kinds)
    ]
    assert stored(site, [unit for unit, _ in Station(length=264, fecf=True).units({0: sent}, noise)]) == set(sent)


@pytest.mark.slow
@pytest.mark.parametrize("data", [random.Random.randbytes, lambda noise, size: (b"\xc1\x23\0\0" * size)[:size]])
def test_long_packets_that_go_on_in_the_next_block_are_not_taken_for_cut_ones(site, data):
    noise = random.Random(0)
    sizes = [noise.randint(120, 200) if noise.random() < 0.08 else noise.randint(4, 100) for _ in range(1900)]
    sent = [packet(820, count, DAY_START + count, data=data(noise, size)) for count, size in enumerate(sizes)]
    assert stored(site, [one + bytes(-len(one) % 128) for one in sent]) == set(sent)
