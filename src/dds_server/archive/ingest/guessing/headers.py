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
_VERSIONS = {1: "pus-a", 2: "pus-c"}
TIME_OFFSETS = {"pus-a": (10, 9, 11), "pus-c": (13,)}
"""Where the time follows the service header."""


def good_crcs(packets: Specimens) -> Mask:
    data = packets.data.data
    places = zip(packets.starts.tolist(), packets.sizes.tolist(), strict=True)
    return np.array([not crc(data[start : start + size]) for start, size in places], bool)


def standard_reports(packets: Specimens, offset: int) -> int:
    """How many of them would be, with their type at this offset."""
    pairs = Counter(packets.field(offset, 2)[packets.sizes >= offset + 2].tolist())
    return sum(count for pair, count in pairs.items() if pair & 0xFF in _REPORTS.get(pair >> 8, ()))


def pus_version(packets: Specimens) -> str | None:
    """The built-in profile whose service header they start with. A time can start so too, but has no such types."""
    versions, kinds = packets.field(6, 1) >> 4, packets.field(7, 2)
    version, count = Counter(versions.tolist()).most_common(1)[0]
    if version not in _VERSIONS or 10 * count < 9 * len(packets):
        return None
    names_types = 10 * int(((kinds >> 8 > 0) & (kinds & 0xFF > 0)).sum()) >= 9 * len(packets)
    has_spare_zero = version == 2 or 10 * int((packets.field(6, 1) == 0x10).sum()) >= 9 * len(packets)
    is_known = standard_reports(packets, 7) > 0 or (version == 1 and has_spare_zero)
    return _VERSIONS[version] if names_types and is_known and len(set(kinds.tolist())) < 200 else None


def service_offset(packets: Specimens, after: int) -> int | None:
    """Of the type, in packets that have their time first."""
    counts = {offset: standard_reports(packets, offset) for offset in range(after, after + 4)}
    best = max(counts, key=lambda offset: counts[offset])
    is_housekeeping = (packets.field(best, 2) == 3 << 8 | 25).any()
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
