"""A simulated instrument, in Rosetta's packet layout, and a MIB that describes its housekeeping."""

import math
import random
import struct
from collections.abc import Iterator
from pathlib import Path

from dds_server.formats.ccsds.spacepacket import COUNTS, PrimaryHeader
from dds_server.formats.times import SECOND, parse_time

APID = 1476
EPOCH, START = parse_time("2003-01-01"), parse_time("2014-11-12")
DAY = 24 * 3600
KINDS = {  # APID: type, subtype, seconds between packets, octets of data
    APID: (3, 25, 8, 40),
    1479: (5, 1, 900, 8),
    1484: (20, 3, 30, 500),
    1076: (3, 25, 16, 64),
}

_OUTAGE = range(15 * 3600, 15 * 3600 + 2400)
_LATCH_UP = 5 * 3600 + 1200
_ORBIT = 6 * 3600
_STANDBY, _WARM_UP, _OBSERVING, _SAFE = range(4)
_MIB = {
    "vdf": ["DEMO_1"],
    "pic": ["3|25|17|8|-1|0"],
    "pid": [f"3|25|{APID}|1|0|1|Spectrograph housekeeping"],
    "pcf": [
        "MODE|Instrument mode|||2|8||||S|R|MODES",
        "HV_ON|High voltage switch|||1|0||||S|R|SWITCH",
        "DET_TEMP|Detector temperature||degC|3|12||||N|R|THERMISTOR",
        "CURRENT|Supply current||mA|3|12||||N|R|AMMETER",
        "HV|High voltage||V|3|12||HV_ON||N|R|VOLTMETER",
        "COUNTS|Photon count rate||1/s|3|12||||N|R",
    ],
    "plf": [
        "MODE|1|18|0",
        "HV_ON|1|19|7",
        "DET_TEMP|1|20|0",
        "CURRENT|1|22|0",
        "HV|1|24|0",
        "COUNTS|1|26|0|4|16|0|2000",
    ],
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
    """Each orbit has an observation. One ends early, with a spike in the current."""
    if _LATCH_UP < second < _ORBIT:
        return _SAFE
    phase = second % _ORBIT / _ORBIT
    return _STANDBY if phase < 0.2 else _WARM_UP if phase < 0.3 else _OBSERVING


def _housekeeping(second: int, noise: random.Random) -> bytes:
    mode, angle = _mode(second), 2 * math.pi * second / _ORBIT
    is_on = mode == _OBSERVING
    thermistor = 2100 + 450 * math.cos(angle - 0.8) + 120 * math.sin(angle / 4) + noise.gauss(0, 6)
    current = 3600 if second == _LATCH_UP else (480, 1100, 860, 200)[mode] + noise.gauss(0, 12)
    star = 5200 * math.exp(-(((second % _ORBIT / _ORBIT - 0.6) * 14) ** 2))
    counts = [max(0, noise.gauss(900 + star, 40 + star / 30)) * is_on for _ in range(4)]
    words = (thermistor, current, (3200 + noise.gauss(0, 2)) * is_on, *counts)
    return struct.pack(">BB7H", mode, is_on, *map(round, words))


def packet(apid: int, count: int, second: int, noise: random.Random) -> bytes:
    kind, subtype, _, size = KINDS[apid]
    content = _housekeeping(second, noise).ljust(size, b"\0") if apid == APID else noise.randbytes(size)
    data = struct.pack(">IH4BH", (START - EPOCH) // SECOND + second, 0, 0, kind, subtype, 0, 1) + content
    return PrimaryHeader(apid, count % COUNTS, 6 + len(data)).pack() + data


def simulate() -> Iterator[tuple[int, int, bytes]]:
    """A day of packets, with one outage: time, APID and octets."""
    noise = random.Random(67)
    for second in range(DAY):
        for apid, (_, _, period, _) in KINDS.items():
            if second % period == 0 and second not in _OUTAGE:
                yield START + second * SECOND, apid, packet(apid, second // period, second, noise)
