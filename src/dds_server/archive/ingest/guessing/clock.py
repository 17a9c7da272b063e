"""Finding the time in packets: a field that rises slowly with the count, and agrees between the APIDs.

A counter of seconds reads just as smoothly one octet earlier or later, only 256 times slower or faster. So custom
ranks the fields that pass: where a time usually stands, how often packets usually come, and the usual epochs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.dating.clocks import OnBoardTimes, read_times
from dds_server.archive.ingest.guessing.codes import Keys, candidates, seconds_at
from dds_server.archive.ingest.guessing.epochs import LONGEST_UPTIME, usual_epoch
from dds_server.archive.ingest.guessing.readings import Reading, is_text
from dds_server.archive.ingest.guessing.references import Reference
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.config.timecode import TimeCode
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import DAY, SECOND
from dds_server.model.source import APIDS
from dds_server.moved import former_names

__getattr__ = former_names(__name__)

_STEADY = DAY
"""A steady clock seldom moves further between neighbours."""
_TOGETHER = 30 * DAY
"""The times of one sample lie so near to their middle."""
_TO_SHOW_A_CONSTANT = 8
"""So many steps without a move show that a field stands still."""


@dataclass(frozen=True)
class Clock:
    """A time code, and the times that it reads in the sample."""

    keys: Keys
    """The keys of packets.time, but for the epoch."""
    micros: Integers
    agrees: Mask
    """Which packets have a time that goes with the others'."""

    @classmethod
    def of(cls, reading: Reading) -> "Clock":
        return cls(reading.keys, reading.micros, reading.agrees)

    @property
    def middle(self) -> int:
        return int(np.median(self.micros[self.agrees]))


def ranked_readings(packets: Specimens, reference: Reference, customary: Sequence[int]) -> list[Reading]:
    """List each field that behaves as a time, the likeliest first. None starts before the first customary offset."""
    readings = []
    for keys in candidates(packets, min(customary)):
        times = _read(packets, keys)
        reading = Reading(packets, keys, times.micros, _agreeing(packets, times), reference, customary)
        if reading.is_clock_like():
            readings.append(reading)
    readings.sort(key=lambda reading: -reading.score)
    by_custom = _by_custom_alone(packets, reference, customary)
    if not by_custom:
        return readings
    others = [reading for reading in readings if reading.keys != by_custom.keys]
    if readings and _is_its_upper_part(readings[0], by_custom):
        return [by_custom, *others[1:]]
    is_not_among_them = len(others) == len(readings)
    if is_not_among_them and _cannot_be_steady(by_custom):
        return [*readings, by_custom]
    return readings


def find_clock(packets: Specimens, reference: Reference, customary: Sequence[int]) -> Clock | None:
    """Find the likeliest clock, before any trial."""
    for reading in ranked_readings(packets, reference, customary):
        if not reading.doubt():
            return Clock.of(reading)
    return None


def _read(packets: Specimens, keys: Keys) -> OnBoardTimes:
    code = TimeCode(**keys)
    return read_times(code, packets.data, packets.starts + code.offset, packets.sizes >= code.end)


def _agreeing(packets: Specimens, times: OnBoardTimes) -> Mask:
    """Mark the packets near the middle time, in the APIDs whose time goes steadily forward."""
    earlier, later = packets.neighbours
    micros = times.micros
    steps = micros[later] - micros[earlier]
    both = times.valid[earlier] & times.valid[later]

    def tally(chosen: Mask) -> Integers:
        return np.bincount(packets.apids[later][both & chosen], minlength=len(APIDS))

    seldom_jumps = 4 * tally(np.abs(steps) > _STEADY) <= tally(both)
    goes_forward = tally(steps < 0) <= np.maximum(tally(steps > 0) // 2, 1)
    # Some missions stamp a packet when its data was taken, so its time may go back a little.
    goes_back_little = tally(steps < -600 * SECOND) == 0
    is_steady = seldom_jumps & (goes_forward | goes_back_little)
    agrees = _near_the_middle(micros, times.valid & is_steady[packets.apids], _TOGETHER)
    stands_still = (tally(both) >= _TO_SHOW_A_CONSTANT) & (tally(steps != 0) == 0)
    return _without_constants(micros, agrees, stands_still[packets.apids])


def _without_constants(micros: Integers, agrees: Mask, stands_still: Mask) -> Mask:
    """Leave out the packets whose field stands still, far from the times of the APIDs whose clock moves.

    The packets of one image may all have one time too, but that is near the others'.
    """
    moving = micros[agrees & ~stands_still]
    if not len(moving):
        return agrees
    first = int(moving.min()) - _STEADY
    last = int(moving.max()) + _STEADY
    return agrees & (micros > first) & (micros < last)


def _near_the_middle(micros: Integers, among: Mask, reach: int) -> Mask:
    if not among.any():
        return among
    return among & (np.abs(micros - np.median(micros[among])) < reach)


def _by_custom_alone(packets: Specimens, reference: Reference, customary: Sequence[int]) -> Reading | None:
    """Read seconds in the usual place, for packets that are in no order, or were picked from months of data."""
    keys = seconds_at(customary[0])
    times = _read(packets, keys)
    if is_text(packets, customary[0]):
        return None
    for reach in (DAY, LONGEST_UPTIME):
        agrees = _near_the_middle(times.micros, times.valid & packets.flagged, reach)
        reading = Reading(packets, keys, times.micros, agrees, reference, customary)
        is_most = 3 * int(agrees.sum()) >= 2 * len(packets) and len(np.unique(times.micros[agrees])) > 2
        if is_most and (reach == DAY or usual_epoch(reading.middle, reference) is not None):
            return reading
    return None


def _cannot_be_steady(reading: Reading) -> bool:
    """Say whether the packets are in no order, or are days apart."""
    has_few_neighbours = 2 * len(reading.steps) < reading.agrees.sum()
    return bool(has_few_neighbours or np.abs(reading.steps).mean() > _STEADY)


def _is_its_upper_part(best: Reading, unordered: Reading) -> bool:
    """Say whether the best reading is only the customary one, read an octet too early.

    A time that was picked from months of data seems the steadier that way.
    """
    hardly_moves = len(best.steps) > 0 and np.median(best.steps) == 0
    return best.code.offset + 1 == unordered.code.offset and bool(hardly_moves) and unordered.date is not None
