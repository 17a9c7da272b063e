"""What a profile can read in many packets at once: identity, service, identifiers and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import ceil, lcm

import numpy as np

from dds_server.config.profile import Identifier, Packets, Parameter
from dds_server.errors import UsageError
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.ccsds.timecodes import GPS_BEHIND_TAI
from dds_server.formats.columns import Integers, Mask, Octets, unsigned
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.times import DAY, SECOND
from dds_server.model.records import NO_CLOCK, ROW, Rows

_MAX_SECONDS = 1 << 40


@dataclass(frozen=True)
class OnBoardTimes:
    seconds: Integers
    ticks: Integers
    per_second: int
    valid: Mask

    @property
    def micros(self) -> Integers:
        return np.where(self.valid, self.seconds * SECOND + self.ticks * SECOND // self.per_second, NO_CLOCK)


def describe(layout: Packets, data: Octets, starts: Integers, sizes: Integers) -> tuple[Rows, OnBoardTimes]:
    """Index rows with all that the packets themselves say, and their on-board times."""
    rows = np.zeros(len(starts), ROW)
    head = unsigned(data, starts, 4)
    apids = head >> 16 & 0x7FF
    rows["stream"], rows["count"] = apids, head % COUNTS
    # How far fields may reach: nowhere without a secondary header, and not into the CRC.
    room = np.where(head >> 27 & 1, sizes - 2 * layout.crc, 0)
    if service := layout.service:
        fits = room > max(service.type, service.subtype)
        rows["type"] = unsigned(data, starts + service.type, 1) * fits
        rows["subtype"] = unsigned(data, starts + service.subtype, 1) * fits
        _identify(layout.identifiers, rows, data, starts, room)
    times = _on_board_times(layout, data, starts, sizes, room, apids)
    rows["clock"] = times.micros
    return rows, times


def _identify(identifiers: Sequence[Identifier], rows: Rows, data: Octets, starts: Integers, room: Integers) -> None:
    types = np.ascontiguousarray(rows["type"])
    present = np.bincount(types, minlength=256)
    # The more specific entry comes later, and so overrides.
    for identifier in sorted(identifiers, key=lambda entry: (entry.apid is not None, entry.subtype is not None)):
        if present[identifier.type]:
            chosen = np.flatnonzero(types == identifier.type)
            for column, value in (("subtype", identifier.subtype), ("stream", identifier.apid)):
                chosen = chosen if value is None else chosen[rows[column][chosen] == value]
            for name, parameter in (("p1", identifier.p1), ("p2", identifier.p2)):
                rows[name][chosen] = _parameter(parameter, data, starts[chosen], room[chosen]) if parameter else 0


def _parameter(parameter: Parameter, data: Octets, starts: Integers, room: Integers) -> Integers:
    width = -(-parameter.bits // 8)
    value = unsigned(data, starts + parameter.offset, width) >> (8 * width - parameter.bits)
    return np.where(room >= parameter.offset + width, value, 0)


def _on_board_times(
    layout: Packets, data: Octets, starts: Integers, sizes: Integers, room: Integers, apids: Integers
) -> OnBoardTimes:
    code = layout.time
    if code.code == "none":
        nothing = np.zeros(len(starts), np.int64)
        return OnBoardTimes(nothing, nothing, 1, nothing > 0)
    at, valid = starts + code.offset, room >= code.end
    if special := layout.time_packet:
        chosen = (apids == special.apid) & (room == 0)
        at = np.where(chosen, starts + special.offset, at)
        valid |= chosen & (sizes >= special.offset + code.end - code.offset)
    if code.unsynchronised_bit:
        valid &= unsigned(data, at, 1) < 0x80
    if code.code == "cuc":
        per_second = code.fine_per_second or 256**code.fine
        seconds, ticks = unsigned(data, at, code.coarse), unsigned(data, at + code.coarse, code.fine)
        valid &= seconds < _MAX_SECONDS
        return OnBoardTimes(seconds * valid, ticks, per_second, valid)
    millis = unsigned(data, at + code.day, 4)
    part = unsigned(data, at + code.day + 4, code.fine) // (SECOND if code.fine == 4 else 1)
    valid &= millis < DAY // 1000 + 1000
    seconds, ticks = np.divmod(unsigned(data, at, code.day) * DAY + np.minimum(millis * 1000 + part, DAY - 1), SECOND)
    return OnBoardTimes(seconds, ticks, SECOND, valid)


class Calendar:
    """On-board time to UTC: by the correlation that is valid for it, else by the profile's epoch."""

    def __init__(self, layout: Packets, correlations: Sequence[Correlation]) -> None:
        self._layout = layout
        self._correlations = sorted(correlations, key=_first_clock)
        self._firsts = np.array([_first_clock(entry) for entry in self._correlations], np.int64)

    def to_utc(self, times: OnBoardTimes) -> tuple[Integers, Mask]:
        """The times, and which of them are usable."""
        micros = times.micros
        which = np.where(times.valid, np.searchsorted(self._firsts, micros, "right") - 1, -2)
        utc = np.full(len(micros), -1, np.int64)
        for number in (np.flatnonzero(np.bincount(which + 2)) - 2).tolist():
            chosen = which == number
            if number == -1:
                utc[chosen] = self._by_epoch(micros[chosen])
            elif number >= 0:
                utc[chosen] = _correlated(self._correlations[number], times, chosen)
        return utc, (utc >= 0) & (utc < END_OF_TIME)

    def of_clocks(self, clocks: Integers) -> tuple[Integers, Mask]:
        """The same for on-board microseconds, as the index keeps them."""
        return self.to_utc(OnBoardTimes(clocks // SECOND, clocks % SECOND, SECOND, clocks != NO_CLOCK))

    def _by_epoch(self, micros: Integers) -> Integers:
        code = self._layout.time
        if code.epoch is None:
            raise UsageError(
                f"nothing dates the on-board time {micros.min() // SECOND} s: set packets.time.epoch in a"
                " profile that extends this one, or add a time correlation that is valid by then"
                " (`dds correlation add`)"
            )
        if code.scale == "utc":
            return micros + code.epoch
        return self._layout.leaps.to_utc(micros + code.epoch + (GPS_BEHIND_TAI if code.scale == "gps" else 0))


def _first_clock(correlation: Correlation) -> int:
    gradient, offset = correlation.exact()
    return ceil((correlation.valid_from - offset * SECOND) / gradient)


def _correlated(correlation: Correlation, times: OnBoardTimes, chosen: Mask) -> Integers:
    """In Python's own integers: a double would lose the last microsecond."""
    gradient, offset = correlation.exact()
    per_tick, shift = gradient * Fraction(SECOND, times.per_second), offset * SECOND
    scale = lcm(per_tick.denominator, shift.denominator)
    ticks = times.seconds[chosen].astype(object) * times.per_second + times.ticks[chosen].astype(object)
    return np.asarray((ticks * int(per_tick * scale) + int(shift * scale)) // scale, np.int64)
