"""What proves itself in packets: a CRC, a service header (ECSS-E-70-41 and ECSS-E-ST-70-41C), separate counters."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.formats.ccsds.spacepacket import COUNTS, crc
from dds_server.formats.columns import Mask
from dds_server.model.sequences import SEVERAL_COUNTERS, why_silent

_REPORTS = {
    1: range(1, 11),
    3: (10, 12, 25, 26),
    5: range(1, 5),
    6: (4, 6, 8, 10),
    9: (2, 3),
    13: range(1, 4),
    17: (2, 4),
}
"""The subtypes of the commonest standard reports, by type."""
_MOST_SERVICES = 200
_LONGEST_PAUSE = 3600
"""Seconds between two packets of a recording, as a rule."""
_VERSIONS = {1: "pus-a", 2: "pus-c"}
TIME_OFFSETS = {"pus-a": (10, 9, 11), "pus-c": (13,)}
"""Where the time follows the service header."""


def good_crcs(packets: Specimens) -> Mask:
    data = packets.data.data
    places = zip(packets.starts.tolist(), packets.sizes.tolist(), strict=True)
    return np.array([not crc(data[start : start + size]) for start, size in places], bool)


@dataclass(frozen=True)
class Crcs:
    good: int
    checked: int
    shares: dict[int, float]
    """Of each APID's packets, those with a good one."""

    @property
    def apids(self) -> frozenset[int]:
        """Those that have one."""
        return frozenset(apid for apid, share in self.shares.items() if share >= 0.9)

    @property
    def is_usual(self) -> bool:
        return 2 * len(self.apids) > len(self.shares)


def find_crcs(packets: Specimens) -> Crcs:
    good = good_crcs(packets)
    return Crcs(int(good.sum()), len(packets), packets.share_by_apid(good) if len(packets) else {})


def standard_reports(packets: Specimens, offset: int) -> int:
    """How many of them would be, with their type at this offset."""
    pairs = Counter(packets.field(offset, 2)[packets.sizes >= offset + 2].tolist())
    return sum(count for pair, count in pairs.items() if pair & 0xFF in _REPORTS.get(pair >> 8, ()))


def pus_version(packets: Specimens) -> str | None:
    """The built-in profile whose service header they start with, if they have one."""
    version, count = Counter((packets.field(6, 1) >> 4).tolist()).most_common(1)[0]
    if version not in _VERSIONS or 10 * count < 9 * len(packets) or not _names_services(packets):
        return None
    has_spare_bits_clear = _is_usual(packets.field(6, 1) == version << 4)
    reports = standard_reports(packets, 7)
    is_one_report = reports == len(packets) and np.ptp(packets.field(7, 2)) == 0
    if is_one_report and has_spare_bits_clear:  # housekeeping alone, where a counter in the header may tick
        return _VERSIONS[version]
    if version == 2 and _counts_messages(packets):
        return _VERSIONS[version]
    if _starts_with_seconds(packets):
        return None
    has_private_services = version == 1 and has_spare_bits_clear and len(packets) > 1
    return _VERSIONS[version] if reports > 1 or has_private_services else None


def _is_usual(holds: Mask) -> bool:
    return 10 * int(holds.sum()) >= 9 * len(holds)


def _names_services(packets: Specimens) -> bool:
    """Whether the octets of type and subtype could be that: neither is 0, and a mission has only so many."""
    are_named = (packets.field(7, 1) > 0) & (packets.field(8, 1) > 0)
    return _is_usual(are_named) and len(np.unique(packets.field(7, 2))) < _MOST_SERVICES


def _counts_messages(packets: Specimens) -> bool:
    """Whether PUS-C's message type counter goes with the packets. It shows a header that has only private services."""
    return len(packets) >= 8 and packets.are_counted_by(packets.field(9, 2), 1 << 16)


def _starts_with_seconds(packets: Specimens) -> bool:
    """Whether the first four octets run on as a clock does. For years on end, seconds start as a PUS header does."""
    values = packets.field(6, 4)
    earlier, later = packets.neighbours
    steps = values[later] - values[earlier]
    moves = steps[steps != 0]
    last_octet_moves = bool((moves % 256).any())
    # A counter in a true header goes forward too, but it never carries into the subtype.
    carries = bool((values[later] >> 8 != values[earlier] >> 8).any())
    if not carries and (values >> 24 == 0x10).all() and packets.are_counted_by(values, 256):
        return False
    is_one_clock = _is_usual(np.abs(np.diff(values)) < _LONGEST_PAUSE)
    return last_octet_moves and _is_usual(moves > 0) and is_one_clock


def service_offset(packets: Specimens, after: int) -> int | None:
    """Of the type, in packets that have their time first."""
    counts = {offset: standard_reports(packets, offset) for offset in range(after, after + 4)}
    best = max(counts, key=lambda offset: counts[offset])
    is_housekeeping = (packets.field(best, 2) == 3 << 8 | 25).sum() > 1
    return best if is_housekeeping and 4 * counts[best] >= len(packets) else None


@dataclass(frozen=True)
class Counters:
    offset: int
    bits: int
    values: int


def has_several_counters(packets: Specimens) -> bool:
    """They are of one APID, in time order."""
    return why_silent(packets.counts) == SEVERAL_COUNTERS


def find_counters(packets: Specimens, customary: int | None) -> Counters | None:
    """The field with few values within each of which the count only goes forward."""
    for offset, octets in [(customary, 2)] * bool(customary) + [(at, n) for n in (2, 1) for at in range(6, 24)]:
        values = packets.field(offset or 0, octets)
        if offset != customary and octets == 2 and np.ptp(values & 0xFF) == 0:
            continue  # its low octet is of something else
        series = [packets.counts[values == value] for value in np.unique(values)[:17].tolist()]
        if 2 <= len(series) <= min(16, len(packets) // 4):
            steps = np.concatenate([np.diff(counts) % COUNTS for counts in series])
            if not any(map(why_silent, series)) and 100 * int((steps > COUNTS // 2).sum()) <= len(steps):
                return Counters(offset or 0, 8 * octets, len(series))
    return None
