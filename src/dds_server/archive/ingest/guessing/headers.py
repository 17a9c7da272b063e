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
_VERSION_AT = 6
_TYPE_AT = 7
_SUBTYPE_AT = 8
_MESSAGE_COUNTER_AT = 9
"""Octets of a packet with a service header. Only PUS-C has the message type counter."""
_HOUSEKEEPING = (3 << 8) | 25
"""The type and subtype of its report, as two octets."""
_MOST_COUNTERS = 16
_COUNTER_FIELDS = [(offset, octets) for octets in (2, 1) for offset in range(6, 24)]
"""The fields that are tried for telling counters apart, in this order."""
TIME_OFFSETS = {"pus-a": (10, 9, 11), "pus-c": (13,)}
"""Where the time follows the service header."""


def good_crcs(packets: Specimens) -> Mask:
    """Say which packets end with a good CRC."""
    data = packets.data.data
    places = zip(packets.starts.tolist(), packets.sizes.tolist(), strict=True)
    return np.array([not crc(data[start : start + size]) for start, size in places], bool)


@dataclass(frozen=True)
class Crcs:
    """How many of the packets end with a good CRC."""

    good: int
    checked: int
    shares: dict[int, float]
    """By APID, the share of its packets that have a good one."""

    @property
    def apids(self) -> frozenset[int]:
        """Return the APIDs that have a CRC."""
        return frozenset(apid for apid, share in self.shares.items() if share >= 0.9)

    @property
    def is_usual(self) -> bool:
        """Say whether most APIDs have a CRC."""
        return 2 * len(self.apids) > len(self.shares)


def find_crcs(packets: Specimens) -> Crcs:
    good = good_crcs(packets)
    return Crcs(int(good.sum()), len(packets), packets.share_by_apid(good) if len(packets) else {})


def standard_reports(packets: Specimens, offset: int) -> int:
    """Count the packets that would be standard reports, if their type were at this offset."""
    pairs = Counter(packets.field(offset, 2)[packets.sizes >= offset + 2].tolist())
    found = 0
    for pair, count in pairs.items():
        service, subtype = divmod(pair, 256)
        if subtype in _REPORTS.get(service, ()):
            found += count
    return found


def pus_version(packets: Specimens) -> str | None:
    """Name the built-in profile whose service header the packets start with, if they have one."""
    version, count = Counter((packets.field(_VERSION_AT, 1) >> 4).tolist()).most_common(1)[0]
    if version not in _VERSIONS or 10 * count < 9 * len(packets) or not _names_services(packets):
        return None
    has_spare_bits_clear = _is_usual(packets.field(_VERSION_AT, 1) == version << 4)
    reports = standard_reports(packets, _TYPE_AT)
    is_one_report = reports == len(packets) and np.ptp(packets.field(_TYPE_AT, 2)) == 0
    if is_one_report and has_spare_bits_clear:  # housekeeping alone, where a counter in the header may tick
        return _VERSIONS[version]
    if version == 2 and _counts_messages(packets):
        return _VERSIONS[version]
    if _starts_with_seconds(packets):
        return None
    has_private_services = version == 1 and has_spare_bits_clear and len(packets) > 1
    return _VERSIONS[version] if reports > 1 or has_private_services else None


def _is_usual(holds: Mask) -> bool:
    """Say whether something holds for nine in ten."""
    return 10 * int(holds.sum()) >= 9 * len(holds)


def _names_services(packets: Specimens) -> bool:
    """Say whether the octets of type and subtype could be that: neither is 0, and a mission has only so many."""
    are_named = (packets.field(_TYPE_AT, 1) > 0) & (packets.field(_SUBTYPE_AT, 1) > 0)
    return _is_usual(are_named) and len(np.unique(packets.field(_TYPE_AT, 2))) < _MOST_SERVICES


def _counts_messages(packets: Specimens) -> bool:
    """Say whether PUS-C's message type counter goes with the packets.

    It shows a header that has only private services.
    """
    return len(packets) >= 8 and packets.are_counted_by(packets.field(_MESSAGE_COUNTER_AT, 2), 1 << 16)


def _starts_with_seconds(packets: Specimens) -> bool:
    """Say whether the first four octets run on as a clock does.

    For years on end, seconds start as a PUS header does.
    """
    values = packets.field(_VERSION_AT, 4)
    earlier, later = packets.neighbours
    steps = values[later] - values[earlier]
    moves = steps[steps != 0]
    last_octet_moves = bool((moves % 256).any())
    # A counter in a true header goes forward too, but it never carries into the subtype.
    carries = bool((values[later] >> 8 != values[earlier] >> 8).any())
    starts_as_pus_a = (values >> 24 == 0x10).all()
    if not carries and starts_as_pus_a and packets.are_counted_by(values, 256):
        return False
    is_one_clock = _is_usual(np.abs(np.diff(values)) < _LONGEST_PAUSE)
    return last_octet_moves and _is_usual(moves > 0) and is_one_clock


def service_offset(packets: Specimens, after: int) -> int | None:
    """Find the offset of the service type, in packets that have their time first."""
    counts = {offset: standard_reports(packets, offset) for offset in range(after, after + 4)}
    best = max(counts, key=lambda offset: counts[offset])
    is_housekeeping = (packets.field(best, 2) == _HOUSEKEEPING).sum() > 1
    return best if is_housekeeping and 4 * counts[best] >= len(packets) else None


@dataclass(frozen=True)
class Counters:
    """A field that tells an APID's separate counters apart, and how many values it has."""

    offset: int
    bits: int
    values: int


def has_several_counters(packets: Specimens) -> bool:
    """Say whether the count jumps as that of several counters does. The packets are of one APID, in time order."""
    return why_silent(packets.counts) == SEVERAL_COUNTERS


def find_counters(packets: Specimens, customary: int | None) -> Counters | None:
    """Find the field with few values within each of which the count only goes forward."""
    fields = [(customary, 2), *_COUNTER_FIELDS] if customary else _COUNTER_FIELDS
    for offset, octets in fields:
        values = packets.field(offset, octets)
        if offset != customary and octets == 2 and np.ptp(values & 0xFF) == 0:
            continue  # its low octet is of something else
        different = np.unique(values).tolist()
        if not 2 <= len(different) <= min(_MOST_COUNTERS, len(packets) // 4):
            continue
        series = [packets.counts[values == value] for value in different]
        steps = np.concatenate([np.diff(counts) % COUNTS for counts in series])
        seldom_goes_back = 100 * int((steps > COUNTS // 2).sum()) <= len(steps)
        if seldom_goes_back and not any(map(why_silent, series)):
            return Counters(offset, 8 * octets, len(series))
    return None
