"""What follows the whole seconds of a clock: how many octets of fraction, and in which unit."""

import numpy as np

from dds_server.archive.ingest.guessing.clock import Clock
from dds_server.archive.ingest.guessing.codes import Keys
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.config.timecode import TimeCode
from dds_server.formats.columns import Integers

_ROUND_UNITS = tuple(digit * 10**power for power in range(2, 10) for digit in (1, 2, 5) if digit * 10**power < 1 << 32)
_DECIMAL_FRACTIONS = ((2, (100, 1000, 10_000)), (4, _ROUND_UNITS), (2, _ROUND_UNITS))
"""Their octets and their possible units, the likeliest first."""
_FRACTIONS_OF_A_DATE = (
    ("microsecond", 20, 10**6),
    ("microsecond", 32, 10**6),
    ("millisecond", 16, 1000),
    ("millisecond", 10, 1000),
)
"""The name, bits and parts of a second of each field that may follow a date, the likeliest first."""
_TO_SHOW_A_PERIOD = 16
"""So many equal steps show that an APID comes like clockwork."""


def with_fraction(packets: Specimens, clock: Clock, with_crc: frozenset[int] = frozenset()) -> tuple[Keys, str]:
    """Return the clock's keys with what follows its whole seconds, and the evidence for that.

    The fraction fits in the shortest packet that has the seconds. `with_crc` are the APIDs that end with a CRC.
    """
    code = TimeCode(**clock.keys)
    packets = packets.only(clock.agrees)
    whole = clock.micros[clock.agrees]
    ends = packets.sizes - 2 * np.isin(packets.apids, list(with_crc))
    room = int(ends[ends >= code.end].min(initial=code.end + 8))
    if code.code == "cds":
        more, evidence = _of_cds(packets, code, room)
    elif code.is_calendar:
        more, evidence = _of_date(packets, code, room, whole)
    elif code.code == "cuc":
        more, evidence = _of_cuc(packets, code, room, whole)
    else:
        return dict(clock.keys), ""
    return clock.keys | more, evidence


def _of_cds(packets: Specimens, code: TimeCode, room: int) -> tuple[Keys, str]:
    values = packets.field(code.end, 2)
    if values.max() < 1000 and code.end + 2 <= room and (values.any() or len(values) < 8):
        return {"fine": 2}, f"the next two octets go up to {values.max()}: microseconds"
    return {}, "the next two octets are no microseconds"


def _of_date(packets: Specimens, code: TimeCode, room: int, whole: Integers) -> tuple[Keys, str]:
    used = sum(bits for _, bits in code.fields)
    for name, bits, unit in _FRACTIONS_OF_A_DATE:
        values = packets.bits(8 * code.offset + used, bits)
        fits = 8 * code.offset + used + bits <= 8 * room
        if fits and unit // 8 < values.max() < unit and _is_fraction(packets, whole, values, unit):
            fields = [f"{name}:{bits}" for name, bits in (*code.fields, (name, bits))]
            return {"fields": fields}, f"{bits} more bits go up to {values.max()}"
    return {}, "no fraction of a second was found"


def _of_cuc(packets: Specimens, code: TimeCode, room: int, whole: Integers) -> tuple[Keys, str]:
    for octets, units in _DECIMAL_FRACTIONS:
        if code.end + octets > room:
            continue
        values = _after_seconds(packets, code, octets)
        unit = _round_unit(packets, values, 256**octets)
        if unit and unit in units and _is_fraction(packets, whole, values, unit):
            evidence = f"its fraction goes up to {values[values < unit].max()}, so {unit} is assumed to be a second"
            return {"fine": octets, "fine_per_second": unit}, evidence
    for octets in _binary_widths(packets, code):
        if code.end + octets > room:
            continue
        if _is_fraction(packets, whole, _after_seconds(packets, code, octets), 256**octets):
            return {"fine": octets}, f"{octets} more octets may be a fraction; one too many or few would hardly show"
    return {}, "what follows is no fraction of a second"


def _after_seconds(packets: Specimens, code: TimeCode, octets: int) -> Integers:
    """Read so many octets after the whole seconds, in the code's byte order."""
    values = packets.field(code.end, octets)
    if code.byte_order == "little":
        return values.astype(f">u{octets}").view(f"<u{octets}").astype(np.int64)
    return values


def _round_unit(packets: Specimens, values: Integers, binary: int) -> int | None:
    """Find the round number that the values stay below, if they stay far below `binary`, their field's range.

    Such a fraction counts something else than halves.
    """
    shares = packets.share_by_apid(values < binary // 4)
    low_apids = [apid for apid, share in shares.items() if share == 1]
    low = np.unique(values[np.isin(packets.apids, low_apids)])
    others = sum(share < 1 for share in shares.values())  # they may have whole seconds only
    if len(low) < 5 or 2 * others >= len(shares) or (others and low.max() > binary // 64):
        return None
    unit = next(unit for unit in _ROUND_UNITS if unit > low.max())
    suits_its_field = binary <= 1 << 16 or unit >= 10**6
    spreads = np.ptp(low) > unit // 5
    return unit if suits_its_field and spreads else None


def _is_fraction(packets: Specimens, whole: Integers, values: Integers, unit: int) -> bool:
    return _keeps_order(packets, whole, values) and not _spoils_a_period(packets, whole, values, unit)


def _keeps_order(packets: Specimens, whole: Integers, fractions: Integers) -> bool:
    """Say whether, within one second, a later count seldom has an earlier fraction."""
    earlier, later = packets.neighbours
    if 10 * int((whole[later] < whole[earlier]).sum()) > len(later):  # its whole seconds keep none either
        return True
    same = whole[earlier] == whole[later]
    return 10 * int((fractions[later] < fractions[earlier])[same].sum()) <= int(same.sum())


def _spoils_a_period(packets: Specimens, whole: Integers, fractions: Integers, unit: int) -> bool:
    """Say whether the fractions are really data after whole seconds.

    Packets whose seconds come like clockwork have much the same fraction each time.
    """
    earlier, later = packets.neighbours
    steps = whole[later] - whole[earlier]
    jitter = np.abs(fractions[later] - fractions[earlier])
    verdicts = []
    for apid in np.unique(packets.apids[later]).tolist():
        own = packets.apids[later] == apid
        if own.sum() >= _TO_SHOW_A_PERIOD and steps[own][0] > 0 and np.ptp(steps[own]) == 0:
            verdicts.append(np.median(jitter[own]) > unit / 8)
    return 2 * sum(verdicts) > len(verdicts)


def _binary_widths(packets: Specimens, code: TimeCode) -> tuple[int, ...]:
    """Return the octets that a binary fraction may have, the likeliest first.

    Two is the custom. The octets of a fraction vary in every APID, where an identifier or a spare does not.
    """
    if code.byte_order == "little":
        return (2,) if packets.field(code.end, 2).any() else ()
    first, second, third, fourth = (_share_varying(packets, code.end + at) for at in range(4))
    if third > 0.9 and second > 0.5 and fourth < 0.9:
        return 3, 2, 1
    if second == 0 and first > 0.5 and packets.field(code.end + 1, 1).any():
        return (1,)
    return 2, 1


def _share_varying(packets: Specimens, offset: int) -> float:
    """Return the share of APIDs in which this octet varies, of those with packets enough. With none, it is a half."""
    busy = np.flatnonzero(np.bincount(packets.apids) >= 8).tolist()
    if not busy:
        return 0.5
    values = packets.field(offset, 1)
    return float(np.mean([len(np.unique(values[packets.apids == apid])) > 4 for apid in busy]))
