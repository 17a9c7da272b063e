import io
import random
from importlib.resources import files

import pytest
from ccsdspy.utils import split_packet_bytes

from dds_server.formats.framing import chunks
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.records import telemetry_framer
from tests.support import wire
from tests.support.machine import sample


def cut(data, framer=None, crc=False):
    damage = []
    found = chunks.read_slices(
        io.BytesIO(data).read,
        framer or PacketFramer(crc, 6),
        lambda offset, octets, cause: damage.append((offset, len(octets), cause)),
    )
    packets = [part.data[a : a + n] for part in found for a, n in zip(part.starts, part.lengths, strict=True)]
    assert sum(map(len, packets)) + sum(length for _, length, _ in damage) == len(data)
    return packets, damage


def traffic(noise, number=300, crc=False, fixed=False):
    counts = dict.fromkeys([820, 823, 1076], 16300)
    packets = []
    for index in range(number):
        apid = noise.choice(list(counts))
        counts[apid] += 1
        size = 48 if fixed else noise.randrange(1, 300)
        data = noise.choice([noise.randbytes(size), bytes(size)])
        packets.append(wire.packet(apid, counts[apid], wire.DAY_START + index, data=data, crc=crc))
    return packets


RUBBISH = {
    "random": lambda noise: noise.randbytes(noise.randrange(1, 3000)),
    "zeros": lambda noise: bytes(noise.randrange(1, 40)),
    "ones": lambda noise: b"\xff" * noise.randrange(1, 40),
    "text": lambda noise: b"\nlink dropped\n",
    "header": lambda noise: bytes([noise.randrange(16), noise.randrange(256), 0xC0, 1]) + noise.randbytes(2),
}


@pytest.mark.parametrize("crc", [False, True])
@pytest.mark.parametrize("kind", RUBBISH)
def test_rubbish_anywhere_loses_no_packet_and_invents_none(kind, crc):
    for seed in range(60):
        noise = random.Random(seed)
        packets = traffic(noise, crc=crc, fixed=seed % 2)
        parts = list(packets)
        for place in sorted([*noise.sample(range(301), 3), noise.choice([0, 1, 299, 300])], reverse=True):
            parts.insert(place, RUBBISH[kind](noise))
        assert cut(b"".join(parts), crc=crc)[0] == packets, seed


@pytest.mark.parametrize("crc", [False, True])
def test_a_packet_cut_short_in_the_middle_costs_only_itself(crc):
    for seed in range(60):
        noise = random.Random(seed)
        packets = traffic(noise, crc=crc, fixed=True)
        index = noise.randrange(2, 295)
        stump = packets[index][: noise.randrange(1, 60)]
        found, damage = cut(b"".join([*packets[:index], stump, *packets[index + 1 :]]), crc=crc)
        assert found == packets[:index] + packets[index + 1 :], seed
        assert damage[0][:2] == (sum(map(len, packets[:index])), len(stump))


def test_a_length_that_swallows_exactly_the_next_packet_is_noticed():
    packets = wire.series(820, 50, data=bytes(238))
    broken = packets[20][:4] + b"\x01" + packets[20][5:]
    assert cut(b"".join([*packets[:20], broken, *packets[21:]]))[0] == packets[:20] + packets[21:]


@pytest.mark.parametrize("number", [1, 2, 30])
@pytest.mark.parametrize(("tail", "cause"), [(slice(3), "cut-off"), (slice(-1), "cut-off"), (None, "zero padding")])
def test_a_damaged_tail_is_named(number, tail, cause):
    *packets, last = wire.series(820, number + 1)
    extra = last[tail] if tail else bytes(100)
    found, ((offset, length, said),) = cut(b"".join(packets) + extra)
    assert (found, offset, length) == (packets, 26 * number, len(extra))
    assert cause in said


def test_a_wrong_crc_is_named():
    packets = wire.series(820, 9, crc=True)
    broken = packets[4][:-1] + bytes([packets[4][-1] ^ 1])
    found, damage = cut(b"".join([*packets[:4], broken, *packets[5:]]), crc=True)
    assert (found, damage) == (packets[:4] + packets[5:], [(4 * 28, 28, "a wrong CRC")])


def test_clean_files_are_never_reinterpreted():
    for seed in range(200):
        noise = random.Random(seed)
        packets = []
        for _ in range(noise.randrange(1, 40)):
            nested = b"".join(noise.sample(packets, min(len(packets), 2)))[:2000]
            data = noise.choice([noise.randbytes(noise.randrange(1, 200)), bytes(9), b"x" + nested])
            apid, flags = noise.choice([1, 820, noise.randrange(2048)]), noise.choice([0xFF, 0xFF, 0x3F, 0x7F])
            made = wire.space_packet(apid, noise.randrange(1, 16384), data, noise.random() < 0.8, noise.random() < 0.1)
            packets.append(made[:2] + bytes([made[2] & flags]) + made[3:])
        assert cut(b"".join(packets)) == (packets, []), seed


def test_random_octets_hold_no_packets():
    for seed in range(30):
        assert cut(random.Random(seed).randbytes(200_000))[0] == [], seed


def test_damage_across_a_chunk_boundary(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 50_000)
    packets = traffic(random.Random(1), 12_000)
    data = b"".join([*packets[:300], b"\xee" * 130_000, *packets[300:]])
    assert cut(data)[0] == packets


TIME_OFFSETS = {"hera/hera.pkts": 13, "solar-orbiter/stix.pkts": 10, "jpss/P1590011AAAAAAAAAAAAAT21099051420501.PDS": 6}


@pytest.mark.parametrize("name", TIME_OFFSETS)
def test_real_packets_survive_rubbish(name):
    packets = wire.split(sample(name).read_bytes())[:1500]
    for seed in range(20):
        noise = random.Random(seed)
        place = noise.randrange(len(packets) + 1)
        parts = [*packets[:place], RUBBISH[noise.choice(list(RUBBISH))](noise), *packets[place:]]
        assert cut(b"".join(parts), PacketFramer(name.startswith("hera"), TIME_OFFSETS[name]))[0] == packets, seed


def test_other_missions_split_as_ccsdspy_splits_them():
    data = files("ccsdspy") / "tests" / "data"
    for path in [*(data / "europa_clipper").glob("*.tlm"), *(data / "split").glob("CYGNSS*.tlm")]:
        assert cut(path.read_bytes()) == (split_packet_bytes(str(path)), [])


def test_headed_records_are_found_again_after_any_damage():
    for seed in range(100):
        noise = random.Random(seed)
        records = [wire.dds_record(packet, wire.DAY_START, 5) for packet in traffic(noise, 40, fixed=True)]
        index = noise.randrange(39)
        damage = noise.choice([records[index][: noise.randrange(1, 80)], *(make(noise) for make in RUBBISH.values())])
        data = b"".join([*records[:index], damage, *records[index + 1 :]])
        assert cut(data, telemetry_framer())[0] == records[:index] + records[index + 1 :], seed


def test_a_cut_packet_does_not_swallow_the_files_last():
    *packets, cut_one, last = wire.split(sample("solar-orbiter/stix.pkts").read_bytes())
    assert cut(b"".join([*packets, cut_one[:46], last]), PacketFramer(False, 10))[0] == [*packets, last]


@pytest.mark.parametrize("zeros", [2, 3, 5, 8, 40])
def test_a_packet_between_runs_of_zeros_is_good_whatever_its_apid(zeros):
    for seed in range(10):
        noise = random.Random(seed)
        apids = [noise.choice([100, 101, 5, 1200 + count]) for count in range(100)]
        packets = [wire.space_packet(apid, n, noise.randbytes(30), secondary=seed % 2) for n, apid in enumerate(apids)]
        assert cut(b"".join(one + bytes(zeros) for one in packets))[0] == packets, seed


@pytest.mark.parametrize(("seed", "secondary"), [(1, True), (15, True), (18, False)])
@pytest.mark.slow
def test_heavy_damage_does_not_cascade(seed, secondary):
    noise = random.Random(seed)
    packets = [wire.space_packet(8, count % 16384, noise.randbytes(100), secondary) for count in range(50_000)]
    data = b"".join(
        one + (noise.randbytes(noise.randint(1, 49)) if n % 5 == 4 else b"") for n, one in enumerate(packets)
    )
    assert len(set(cut(data, PacketFramer(False, 6 if seed == 1 else None))[0]) ^ set(packets)) <= 5
