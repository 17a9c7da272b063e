"""A simulated instrument, in Rosetta's packet layout, and a MIB that describes its housekeeping and events."""

import itertools
import math
import random
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dds_server.formats.ccsds.spacepacket import COUNTS, PrimaryHeader
from dds_server.formats.times import SECOND, parse_time

APID = 1476
EVENT_APID = 1479
EPOCH = parse_time("2003-01-01")
START = parse_time("2014-11-12")
DAY = 24 * 3600


class Kind(NamedTuple):
    """The packets of one APID."""

    type: int
    subtype: int
    period: int
    """The seconds between packets."""
    size: int
    """The octets of data."""


KINDS = {
    APID: Kind(3, 25, 8, 40),
    EVENT_APID: Kind(5, 1, 900, 8),
    1484: Kind(20, 3, 30, 500),
    1076: Kind(3, 25, 16, 64),
}

_OUTAGE = range(15 * 3600, 15 * 3600 + 2400)
_LATCH_UP = 5 * 3600 + 1800
_ORBIT = 6 * 3600
_STANDBY, _WARM_UP, _OBSERVING, _SAFE = range(4)
_CURRENTS = (480, 1100, 860, 200)
"""The raw value of the current in each mode."""
_SPIKE = 3600
_LIVE_CYCLE = 40
"""Seconds in which the live detector gets too hot and cools again."""
_HOT = 1225
"""The thermistor's raw value at the soft limit of 30 degC. It falls as the temperature rises."""


class Event(NamedTuple):
    severity: int
    number: int
    text: str


_SELF_TEST = Event(1, 1, "Self-test passed")
_OVER_CURRENT = Event(4, 2, "Over-current, going to safe mode")
_TOO_HOT = Event(3, 3, "Detector too hot")
_COOLED = Event(1, 4, "Detector has cooled")
_EVENTS = _SELF_TEST, _OVER_CURRENT, _TOO_HOT, _COOLED
_MIB = {
    "vdf": ["DEMO_1"],
    "pic": ["3|25|17|8|-1|0", *(f"5|{severity}|16|16|-1|0" for severity in range(1, 5))],
    "pid": [
        f"3|25|{APID}|1|0|1|Spectrograph housekeeping",
        *(f"5|{one.severity}|{EVENT_APID}|{one.number}|0|{100 + one.number}|{one.text}" for one in _EVENTS),
    ],
    "pcf": [
        "MODE|Instrument mode|||2|8||||S|R|MODES",
        "HV_ON|High voltage switch|||1|0||||S|R|SWITCH",
        "DET_TEMP|Detector temperature||degC|3|12||||N|R|THERMISTOR",
        "CURRENT|Supply current||mA|3|12||||N|R|AMMETER",
        "HV|High voltage||V|3|12||HV_ON||N|R|VOLTMETER",
        "COUNTS|Photon count rate||1/s|3|12||||N|R",
        "TRIP_CURRENT|Current at the trip||mA|3|12||||N|R|AMMETER",
        "ALARM_TEMP|Temperature at the alarm||degC|3|12||||N|R|THERMISTOR",
    ],
    "plf": [
        "MODE|1|18|0",
        "HV_ON|1|19|7",
        "DET_TEMP|1|20|0",
        "CURRENT|1|22|0",
        "HV|1|24|0",
        "COUNTS|1|26|0|4|16|0|2000",
        "TRIP_CURRENT|102|18|0",
        "ALARM_TEMP|103|18|0",
    ],
    "ocf": ["DET_TEMP|1|2|C|R", "CURRENT|1|2|C|R"],
    "ocp": ["DET_TEMP|1|S|-20|30", "DET_TEMP|2|H|-30|45", "CURRENT|1|S|20|400", "CURRENT|2|H|0|600"],
    "caf": ["THERMISTOR|Thermistor|R|U|D|degC"],
    "cap": ["THERMISTOR|400|60", "THERMISTOR|1500|20", "THERMISTOR|2600|-5", "THERMISTOR|3700|-40"],
    "mcf": ["AMMETER|Ammeter|0|0.25", "VOLTMETER|Voltmeter|0|-1.25"],
    "txp": [
        "MODES|0|0|STANDBY",
        "MODES|1|1|WARM-UP",
        "MODES|2|2|OBSERVING",
        "MODES|3|3|SAFE",
        "SWITCH|0|0|OFF",
        "SWITCH|1|1|ON",
    ],
}


def write_mib(folder: Path) -> None:
    folder.mkdir()
    for table, rows in _MIB.items():
        (folder / f"{table}.dat").write_text("".join(row.replace("|", "\t") + "\n" for row in rows))


def _mode(second: int) -> int:
    """Return the mode at a second of the day. Each orbit has an observation, and one ends early with a latch-up."""
    if _LATCH_UP < second < _ORBIT:
        return _SAFE
    phase = second % _ORBIT / _ORBIT
    if phase < 0.2:
        return _STANDBY
    if phase < 0.3:
        return _WARM_UP
    return _OBSERVING


def _housekeeping(mode: int, thermistor: float, current: float, star: float, noise: random.Random) -> bytes:
    is_on = mode == _OBSERVING
    counts = [max(0, noise.gauss(900 + star, 40 + star / 30)) for _ in range(4)]
    voltage = 3200 + noise.gauss(0, 2)
    if not is_on:
        counts = [0, 0, 0, 0]
        voltage = 0
    words = (thermistor, current, voltage, *counts)
    return struct.pack(">BB7H", mode, is_on, *map(round, words))


def _days_housekeeping(second: int, noise: random.Random) -> bytes:
    mode = _mode(second)
    angle = 2 * math.pi * second / _ORBIT
    thermistor = 2100 + 450 * math.cos(angle - 0.8) + 120 * math.sin(angle / 4) + noise.gauss(0, 6)
    current = _SPIKE if second == _LATCH_UP else _CURRENTS[mode] + noise.gauss(0, 12)
    phase = second % _ORBIT / _ORBIT
    off_the_star = (phase - 0.6) * 14
    star = 5200 * math.exp(-(off_the_star**2))
    return _housekeeping(mode, thermistor, current, star, noise)


def _packed(apid: int, count: int, second: int, content: bytes, event: Event | None = None) -> bytes:
    kind = KINDS[apid]
    subtype = kind.subtype
    identifier = 1
    if event:
        subtype = event.severity
        identifier = event.number
    on_board_time = (START - EPOCH) // SECOND + second
    header = struct.pack(">IH4BH", on_board_time, 0, 0, kind.type, subtype, 0, identifier)
    data = header + content.ljust(kind.size, b"\0")
    return PrimaryHeader(apid, count % COUNTS, 6 + len(data)).pack() + data


def packet(apid: int, count: int, second: int, noise: random.Random) -> bytes:
    """Make a packet of the simulated day."""
    if apid == APID:
        return _packed(apid, count, second, _days_housekeeping(second, noise))
    if apid == EVENT_APID and second == _LATCH_UP:
        return _packed(apid, count, second, _SPIKE.to_bytes(2), _OVER_CURRENT)
    return _packed(apid, count, second, noise.randbytes(KINDS[apid].size))


def simulate() -> Iterator[tuple[int, int, bytes]]:
    """Yield the time, APID and octets of each packet of a day that has one outage."""
    noise = random.Random(67)
    for second in range(DAY):
        for apid, kind in KINDS.items():
            if second % kind.period == 0 and second not in _OUTAGE:
                yield START + second * SECOND, apid, packet(apid, second // kind.period, second, noise)


def live(start: int) -> Iterator[list[bytes]]:
    """Give the packets of each second from a time on. The detector gets too hot again and again, and reports it."""
    noise = random.Random(68)
    counts = {apid: itertools.count(DAY // kind.period) for apid, kind in KINDS.items()}
    was_hot = False
    for step in itertools.count():
        second = (start - START) // SECOND + step
        thermistor = round(1150 + 500 * math.cos(2 * math.pi * (step / _LIVE_CYCLE + 0.1)) + noise.gauss(0, 6))
        content = _housekeeping(_OBSERVING, thermistor, _CURRENTS[_OBSERVING] + noise.gauss(0, 12), 0, noise)
        packets = [_packed(APID, next(counts[APID]), second, content)]
        is_hot = thermistor < _HOT
        if is_hot != was_hot:
            event = _TOO_HOT if is_hot else _COOLED
            packets.append(_packed(EVENT_APID, next(counts[EVENT_APID]), second, thermistor.to_bytes(2), event))
        was_hot = is_hot
        yield packets
