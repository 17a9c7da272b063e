"""Finding the time in packets: a field that rises slowly with the count, and agrees between the APIDs.

A counter of seconds reads just as smoothly one octet earlier or later, only 256 times slower or faster. So custom
decides among the fields that pass: where a time usually stands, how often packets usually come, and the usual epochs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dds_server.archive.ingest.clocks import OnBoardTimes, read_times
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.config.timecode import TimeCode
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import DAY, SECOND, parse_time

USUAL_EPOCHS = tuple(
    parse_time(date) for date in ("1958-01-01", "1970-01-01", "1980-01-06", "2000-01-01", "2010-01-01")
)
GPS_EPOCH = USUAL_EPOCHS[2]

_FIRST_MISSIONS = parse_time("1990-01-01")
_LONGEST_UPTIME = 3 * 365 * DAY
_OFFSETS = range(6, 33)
_STEADY, _TOGETHER = DAY, 30 * DAY
_P_FIELDS = {"cuc": (*range(0x1C, 0x20), *range(0x2C, 0x30)), "cds": (0x40, 0x41, 0x42, 0x48, 0x49, 0x4A)}
_DATES = (
    ("year:12", "day_of_year:9", "hour:5", "minute:6", "second:6"),
    ("year:16", "day_of_year:16", "hour:8", "minute:8", "second:8"),
    ("year:16", "month:8", "day:8", "hour:8", "minute:8", "second:8"),
)
_ROUND_UNITS = tuple(digit * 10**power for power in range(2, 10) for digit in (1, 2, 5) if digit * 10**power < 1 << 32)


@dataclass(frozen=True)
class Reference:
    """When the data is thought to be from."""

    time: int
    is_stated: bool
    """By the user or by the file's own records. Else it is the file's date, which may be years later."""
    source: str


@dataclass(frozen=True)
class Clock:
    keys: dict[str, Any]
    """Of packets.time, but for the epoch."""
    micros: Integers
    agrees: Mask
    """Which packets have a time that goes with the others'."""

    @property
    def middle(self) -> int:
        return int(np.median(self.micros[self.agrees]))


def usual_epoch(micros: int, reference: Reference) -> int | None:
    """The one that brings an on-board time nearest to the reference, if any brings it near enough."""
    if reference.is_stated:
        near = [epoch for epoch in USUAL_EPOCHS if abs(epoch + micros - reference.time) < 183 * DAY]
    else:
        near = [epoch for epoch in USUAL_EPOCHS if _FIRST_MISSIONS <= epoch + micros <= reference.time + DAY]
    return max(near) if near and micros > _LONGEST_UPTIME else None


def _candidates(packets: Specimens) -> Iterator[dict[str, Any]]:
    some = packets.only(np.linspace(0, len(packets) - 1, min(len(packets), 100)).astype(np.int64))
    for offset in _OFFSETS:
        yield {"code": "cuc", "offset": offset, "coarse": 4, "fine": 0}
        yield {"code": "cuc", "offset": offset, "coarse": 4, "fine": 0, "byte_order": "little"}
        yield {"code": "cds", "offset": offset, "fine": 0}
        for unit, leading_zeros in (("millisecond", 22), ("microsecond", 12), ("nanosecond", 2)):
            if np.median(some.field(offset, 4)) >= 1 << 29 - leading_zeros > np.median(some.field(offset, 4)) / 8:
                yield {"code": "fields", "offset": offset, "fields": [f"{unit}:64"]}
        for skip in range(8):
            for date in _DATES[: 1 if skip else None]:
                width = int(date[0].removeprefix("year:"))
                if 1990 <= np.median(some.field(offset, 3) >> 24 - skip - width & (1 << width) - 1) <= 2100:
                    yield {"code": "fields", "offset": offset, "fields": [f"skip:{skip}"] * bool(skip) + list(date)}


def _agreeing(packets: Specimens, micros: Integers, valid: Mask) -> Mask:
    """The packets near the middle time, in the APIDs whose time goes steadily forward."""
    earlier, later = packets.neighbours
    steps, apids = micros[later] - micros[earlier], packets.apids[later]
    both = valid[earlier] & valid[later]

    def tally(chosen: Mask) -> Integers:
        return np.bincount(apids[both & chosen], minlength=2048)

    is_steady = 4 * tally(np.abs(steps) > _STEADY) <= tally(both)
    # Some missions stamp a packet when its data was taken, so its time may go back a little.
    is_steady &= (tally(steps < 0) <= np.maximum(tally(steps > 0) // 2, 1)) | (tally(steps < -600 * SECOND) == 0)
    return _near_the_middle(micros, valid & is_steady[packets.apids], _TOGETHER)


def _is_text(packets: Specimens, offset: int) -> bool:
    """Whether six octets from here are printable in all of them. Digits that count up would pass for a clock."""
    octets = np.concatenate([packets.field(at, 1)[packets.sizes > at] for at in range(offset, offset + 6)])
    return len(packets) >= 8 and bool(((octets >= 0x20) & (octets < 0x7F)).all())


def _near_the_middle(micros: Integers, among: Mask, reach: int) -> Mask:
    return among & (np.abs(micros - np.median(micros[among])) < reach) if among.any() else among


@dataclass(frozen=True)
class _Reading:
    """What one time code makes of the packets."""

    packets: Specimens
    code: TimeCode
    micros: Integers
    agrees: Mask
    reference: Reference
    customary: Sequence[int]

    @cached_property
    def steps(self) -> tuple[Integers, Integers]:
        """Between neighbours, and the APID of each."""
        earlier, later = self.packets.neighbours
        both = self.agrees[earlier] & self.agrees[later]
        return (self.micros[later] - self.micros[earlier])[both], self.packets.apids[later][both]

    @property
    def moves(self) -> bool:
        return bool(self.steps[0].any())

    @cached_property
    def date(self) -> int | None:
        """Of the middle packet, if the code or a usual epoch gives one that can be."""
        middle = int(np.median(self.micros[self.agrees]))
        if self.code.is_calendar:
            return middle if middle < self.reference.time + (183 if self.reference.is_stated else 1) * DAY else None
        epoch = usual_epoch(middle, self.reference)
        return None if epoch is None else epoch + middle

    @property
    def is_near(self) -> bool:
        reach = (31 if self.reference.is_stated else 2) * DAY
        return self.date is not None and abs(self.date - self.reference.time) < reach

    @cached_property
    def apids_agreeing(self) -> tuple[int, int]:
        """And how many there are."""
        shares = self.packets.share_by_apid(self.agrees)
        return sum(share > 0.5 for share in shares.values()), len(shares)

    @property
    def place(self) -> float:
        """How much its offset speaks for it."""
        before = self.packets.field(self.code.offset - 1, 1)[self.agrees]
        after_p_field = (
            self.code.offset - 1 in self.customary and np.isin(before, _P_FIELDS.get(self.code.code, ())).all()
        )
        return (
            4
            if self.code.offset == self.customary[0]
            else 2.5 * bool(after_p_field or self.code.offset in self.customary)
        )

    def is_possible(self) -> bool:
        steps, is_flagged, together = self.steps[0], bool(self.packets.flagged.any()), self.apids_agreeing[0]
        if (steps < 0).sum() > max((steps > 0).sum() // 2, 1) or (self.date is None and self.code.code != "cuc"):
            return False
        if _is_text(self.packets, self.code.offset):
            return False
        if self.is_near:
            return True
        if self.code.is_calendar:  # text and small numbers read as dates too, but their seconds do not tick
            return len(np.unique(self.micros[self.agrees] // SECOND % 60)) >= 3
        if not self.moves:
            return is_flagged and self.place > 0 and (self.date is not None or len(steps) < 5)
        return (together >= 2 and self.date is not None) or (is_flagged and (self.place > 0 or together >= 3))

    def score(self) -> float:
        """The weights are a judgement. Agreement and the right date count most, then custom."""
        code, (together, apids), (steps, of_apid) = self.code, self.apids_agreeing, self.steps
        score = self.place + 8 * together / apids + 8 * self.is_near + 2 * (self.date is not None)
        score += 4.5 * code.is_calendar + 2 * (code.code == "cds")  # their ranges are rarely met by chance
        score -= 2 * (code.byte_order == "little") + 1.5 * (64 in code.widths.values()) + 0.02 * code.offset
        if self.date is not None:
            score += 2 * (64 in code.widths.values() and abs(self.date - self.reference.time) < 366 * DAY)
            score -= min(abs(self.date - self.reference.time) / (7 * 365 * DAY), 1)
        if not self.moves:
            return score - min(len(steps), 5)
        return score - 0.35 * max(abs(math.log2(_slowest_pace(of_apid, steps) / (2 * SECOND))) - 3, 0)


def _slowest_pace(apids: Integers, steps: Integers) -> float:
    """Housekeeping comes every few seconds, however fast the science does."""
    paces = [float(np.abs(steps[apids == apid]).mean()) for apid in np.unique(apids).tolist()]
    return max(float(np.percentile(paces, 75, method="higher")), 1)


def _read(packets: Specimens, keys: dict[str, Any]) -> tuple[TimeCode, OnBoardTimes]:
    code = TimeCode(**keys)
    return code, read_times(code, packets.data, packets.starts + code.offset, packets.sizes >= code.end)


def find_clock(packets: Specimens, reference: Reference, customary: Sequence[int]) -> Clock | None:
    """`customary` are the offsets at which a time usually stands in packets like these, the most usual first."""
    best, best_score = None, -math.inf
    for keys in _candidates(packets):
        code, times = _read(packets, keys)
        agrees = _agreeing(packets, times.micros, times.valid)
        reading = _Reading(packets, code, times.micros, agrees, reference, customary)
        if 2 * int(agrees.sum()) > len(packets) and reading.is_possible() and reading.score() > best_score:
            best, best_score = Clock(keys, times.micros, agrees), reading.score()
    fallback = _by_custom_alone(packets, reference, customary[0])
    if best and fallback and fallback.keys["offset"] == best.keys["offset"] + 1:
        # One octet too early, a time that was picked from months of data seems the steadier.
        earlier, later = packets.neighbours
        hardly_moves = len(later) and np.median(best.micros[later] - best.micros[earlier]) == 0
        return fallback if hardly_moves and usual_epoch(fallback.middle, reference) is not None else best
    return best or fallback


def _by_custom_alone(packets: Specimens, reference: Reference, offset: int) -> Clock | None:
    """For packets that are in no order, or were picked from months of data."""
    keys = {"code": "cuc", "offset": offset, "coarse": 4, "fine": 0}
    _, times = _read(packets, keys)
    for reach in (DAY, _LONGEST_UPTIME):
        clock = Clock(keys, times.micros, _near_the_middle(times.micros, times.valid & packets.flagged, reach))
        is_most = 3 * int(clock.agrees.sum()) >= 2 * len(packets) and len(np.unique(clock.micros[clock.agrees])) > 2
        if (
            is_most
            and not _is_text(packets, offset)
            and (reach == DAY or usual_epoch(clock.middle, reference) is not None)
        ):
            return clock
    return None


def with_fraction(packets: Specimens, clock: Clock) -> tuple[dict[str, Any], str]:
    """The clock's keys with what follows its whole seconds, and the evidence for that."""
    code, keys, packets = TimeCode(**clock.keys), dict(clock.keys), packets.only(clock.agrees)
    whole = clock.micros[clock.agrees]
    if code.code == "cds":
        values = packets.field(code.end, 2)
        if values.max() < 1000 and (packets.sizes >= code.end + 2).all() and (values.any() or len(values) < 8):
            return keys | {"fine": 2}, f"the next two octets go up to {values.max()}: microseconds"
        return keys, "the next two octets are no microseconds"
    if code.code == "fields":
        return _date_with_fraction(packets, keys, whole) if code.is_calendar else (keys, "")
    order = ">" if code.byte_order == "big" else "<"
    for octets, only in ((2, (100, 1000, 10_000)), (4, _ROUND_UNITS), (2, _ROUND_UNITS)):
        values = packets.field(code.end, octets)
        values = values if order == ">" else values.astype(f">u{octets}").view(f"<u{octets}").astype(np.int64)
        if (
            (unit := _round_unit(packets, values, 256**octets)) in only
            and unit
            and _keeps_order(packets, whole, values)
        ):
            highest = values[values < unit].max()
            return keys | {
                "fine": octets,
                "fine_per_second": unit,
            }, f"its fraction goes up to {highest}, so {unit} is assumed to be a second"
    fine = _binary_octets(packets, whole, code.end, order)
    return keys | {"fine": fine}, f"{fine} more octets vary as a fraction does; one too many or few would hardly show"


def _date_with_fraction(packets: Specimens, keys: dict[str, Any], whole: Integers) -> tuple[dict[str, Any], str]:
    used = sum(bits for _, bits in TimeCode(**keys).fields)
    for name, bits, unit in (
        ("microsecond", 20, 10**6),
        ("microsecond", 32, 10**6),
        ("millisecond", 16, 1000),
        ("millisecond", 10, 1000),
    ):
        values = packets.field(keys["offset"] + used // 8, 5) >> 40 - used % 8 - bits & (1 << bits) - 1
        if unit // 8 < values.max() < unit and _keeps_order(packets, whole, values):
            return keys | {"fields": [*keys["fields"], f"{name}:{bits}"]}, f"{bits} more bits go up to {values.max()}"
    return keys, "no fraction of a second was found"


def _round_unit(packets: Specimens, values: Integers, binary: int) -> int | None:
    """A fraction that spreads over a range far short of its field's counts something else than halves."""
    shares = packets.share_by_apid(values < binary // 4)
    low = np.unique(values[np.isin(packets.apids, [apid for apid, share in shares.items() if share == 1])])
    others = sum(share < 1 for share in shares.values())  # they may have whole seconds only
    if len(low) < 5 or 2 * others >= len(shares) or (others and low.max() > binary // 64):
        return None
    unit = next(unit for unit in _ROUND_UNITS if unit > low.max())
    return unit if (binary <= 1 << 16 or unit >= 10**6) and np.ptp(low) > unit // 5 else None


def _keeps_order(packets: Specimens, whole: Integers, fractions: Integers) -> bool:
    """Within one second, a later count must not have an earlier fraction."""
    earlier, later = packets.neighbours
    if 10 * int((whole[later] < whole[earlier]).sum()) > len(later):  # its whole seconds keep none either
        return True
    same = whole[earlier] == whole[later]
    return 10 * int((fractions[later] < fractions[earlier])[same].sum()) <= int(same.sum())


def _binary_octets(packets: Specimens, whole: Integers, start: int, order: str) -> int:
    """Two is the custom. The octets of a fraction vary in every APID, where an identifier or a spare does not."""
    if order == "<":
        return 2 * bool(packets.field(start, 2).any())
    busy = [apid for apid, count in enumerate(np.bincount(packets.apids).tolist()) if count >= 8]

    def varies(offset: int) -> float:
        values = packets.field(offset, 1)
        return float(np.mean([len(np.unique(values[packets.apids == apid])) > 4 for apid in busy])) if busy else 0.5

    def is_possible(octets: int) -> bool:
        fits = 10 * int((packets.sizes >= start + octets).sum()) >= 9 * len(packets)
        return fits and _keeps_order(packets, whole, packets.field(start, octets))

    if varies(start + 2) > 0.9 and varies(start + 1) > 0.5 and is_possible(3) and varies(start + 3) < 0.9:
        return 3
    second_is_other = varies(start + 1) == 0 and varies(start) > 0.5 and packets.field(start + 1, 1).any()
    return next((octets for octets in ((1,) if second_is_other else (2, 1)) if is_possible(octets)), 0)
