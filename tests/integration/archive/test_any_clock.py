"""Random missions: the guess gives their times, up to the epoch, or no time. It never gives a wrong clock."""

import math
import os
import random
import struct
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pytest

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.archive.ingest.guessing.writing import guess_profile
from dds_server.config.profile import load_profile
from tests.support.machine import seeds
from tests.support.wire import space_packet

DAY = 86400
YEAR = 365 * DAY
EPOCHS = (-378691200, 0, 315964800, 946684800, 946728000, 1262304000)


def calendar(time):
    moment = datetime.fromtimestamp(time, UTC)
    return struct.pack(">H5BH", *moment.timetuple()[:6], moment.microsecond // 1000)


def cuc(fine, order="big", per_second=None):
    def spell(time):
        fraction = int(time % 1 * (per_second or 256**fine))
        return int(time).to_bytes(4, order) + fraction.to_bytes(fine, order)

    return spell


COUNTS_OF_SECONDS = (
    *(cuc(fine) for fine in (0, 1, 2, 2, 3)),
    *(cuc(fine, "little") for fine in (0, 2)),
    cuc(2, per_second=1000),
    cuc(4, per_second=10**6),
    cuc(4, "little", 10**6),
)


def cds(time):
    return struct.pack(">HIH", int(time // DAY), int(time % DAY * 1000), int(time % 1 * 10**6) % 1000)


def a_clock(chance, start):
    """What spells a time, given in seconds since 1970."""
    kind = chance.choice(["seconds"] * 5 + ["uptime", "uptime", "cds", "calendar", "microseconds"])
    if kind == "calendar":
        return calendar
    if kind == "microseconds":
        return lambda time: int(time * 10**6).to_bytes(8)
    epoch = start - chance.randrange(YEAR) if kind == "uptime" else chance.choice(EPOCHS)
    spell = cds if kind == "cds" else chance.choice(COUNTS_OF_SECONDS)
    return lambda time: spell(time - epoch)


def an_imitation(chance):
    """What spells four octets that look somewhat like seconds, given a packet's number within its APID."""
    level = chance.randrange(1 << 27, 1 << 31)
    period = chance.uniform(20, 60)
    order = chance.choice(["big", "little"])
    value = chance.choice(
        [
            lambda number: level,
            lambda number: level + chance.randrange(50),
            lambda number: level + int(300 * math.sin(number * math.tau / period)),
            lambda number: level // 256 * 256 + number % 16,
            lambda number: level - 3 * number,
            lambda number: int.from_bytes(b"%04d" % number),
            lambda number: chance.getrandbits(32),
        ]
    )
    return lambda number: value(number).to_bytes(4, order)


def some_data(chance):
    """Fields that imitate a clock, each with noise after it. A count of packets is never first, where no one could
    tell it from seconds."""
    fields = [an_imitation(chance) for _ in range(2)]
    first_count = chance.choice([0, chance.randrange(1 << 20)])
    fields.insert(chance.randint(1, 2), lambda number: (first_count + number).to_bytes(4))
    return lambda number: b"".join(field(number) + chance.randbytes(3) for field in fields)


def a_header(chance):
    """What spells the octets before the time, given the APID and the count."""
    identifier = chance.randbytes(chance.choice([1, 2, 4, 6]))
    service = {apid: chance.choice([b"\x03\x19", b"\x03\x19", b"\x05\x01", b"\x15\x06"]) for apid in range(8)}
    return chance.choice(
        [
            *[lambda apid, count: b""] * 3,
            lambda apid, count: identifier,
            lambda apid, count: identifier + bytes([apid % 8]),
            lambda apid, count: b"\x10" + service[apid % 8] + b"\0",
            lambda apid, count: b"\x10" + service[apid % 8] + bytes([count % 256]),
            lambda apid, count: b"\x20" + service[apid % 8] + (count % 65536).to_bytes(2) + b"\0\0",
        ]
    )


def a_schedule(chance, start):
    """The time and the APID of each packet, in order. Packets come every few seconds, regularly or not."""
    schedule = []
    for apid in chance.sample(range(1, 2000), chance.choice([1, 1, 2, 3, 6])):
        period = chance.choice([1, 2, 4, 10, 30, chance.uniform(0.3, 10)])
        jitter = chance.choice([0, 0.002, period / 2 if period < 10 else 0])
        phase = chance.uniform(0.1, 0.9)
        numbers = range(chance.randrange(70, 200))
        schedule += [(start + phase + period * number + chance.uniform(0, jitter), apid) for number in numbers]
    return sorted(schedule)


@dataclass
class Mission:
    packets: list[bytes]
    times: list[float] | None
    around: int | None
    modified: int


def a_mission(seed):
    chance = random.Random(seed)
    start = chance.randrange(44 * YEAR, 56 * YEAR)
    clock = a_clock(chance, start) if chance.random() < 0.75 else None
    header, schedule = a_header(chance), a_schedule(chance, start)
    apids = sorted({apid for _, apid in schedule})
    common_data = chance.choice([some_data(chance), None])
    data = {apid: common_data or some_data(chance) for apid in apids}
    counts = {apid: chance.choice([0, chance.randrange(16384)]) for apid in apids}
    stride = chance.choice([None, None, None, 1, 300])  # of a count that all APIDs share, some of them unrecorded
    has_flag, has_crc, losses = chance.random() < 0.85, chance.random() < 0.3, chance.choice([0, 0, 0.03])
    numbers, shared, packets, times = dict.fromkeys(apids, 0), 0, [], []
    for time, apid in schedule:
        numbers[apid] += 1
        shared += 1 + chance.randrange(stride or 1) // len(apids)
        count = shared if stride else counts[apid] + numbers[apid]
        body = header(apid, count) + (clock(time) if clock else b"") + data[apid](numbers[apid])
        if chance.random() >= losses:
            packets.append(space_packet(apid, count, body, secondary=has_flag, crc=has_crc))
            times.append(time)
    around = chance.choice([None, None, start // DAY * DAY * 10**6])
    return Mission(packets, times if clock else None, around, start + chance.randrange(DAY, 3 * YEAR))


def guessed_times(mission, folder):
    """In seconds, and which packets have one."""
    path = folder / "pass.bin"
    path.write_bytes(b"".join(mission.packets))
    os.utime(path, (mission.modified, mission.modified))
    (folder / "guess.toml").write_text(guess_profile([path], mission.around))
    layout = load_profile(folder / "guess.toml").packets
    packets = Specimens.of(mission.packets)
    dates = Calendar(layout, []).date(describe(layout, packets.data, packets.starts, packets.sizes)[1], 0)
    return dates.utc / 10**6, dates.usable


def is_dated_rightly(mission, folder):
    """False for no time. Wrong times fail. A fraction that is misread costs less than a second either way."""
    times, timed = guessed_times(mission, folder)
    if timed.any():
        assert mission.times, (folder / "guess.toml").read_text()
        assert np.ptp((times - mission.times)[timed]) < 2, (folder / "guess.toml").read_text()
    return timed.all()


@pytest.mark.parametrize("seed", seeds(4))
def test_a_guess_gives_the_true_times_or_none(tmp_path, seed):
    missions = [a_mission(number) for number in range(20 * seed, 20 * seed + 20)]
    found = sum(is_dated_rightly(mission, tmp_path) for mission in missions)
    assert 2 * found > sum(bool(mission.times) for mission in missions), "no time is safe, but of no use"


@pytest.mark.parametrize(
    "number", [7, 83, 151, 255, 277, 402, 546, 650, 661, 747, 976, 1582, 1608, 1804, 1927, 1937, 2393, 2907, 4100]
)
def test_missions_that_are_hard_to_tell_get_no_wrong_clock(tmp_path, number):
    is_dated_rightly(a_mission(number), tmp_path)
