"""From on-board time to UTC.

The index keeps each packet's clock, by which duplicates are found. It is the on-board microseconds, unless that would
not say which run of the clock they belong to; it then carries one of the marks below.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import ceil, lcm

import numpy as np

from dds_server.archive.ingest.clocks import OnBoardTimes
from dds_server.config.profile import Packets
from dds_server.errors import UsageError
from dds_server.formats.ccsds.timecodes import GPS_BEHIND_TAI
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.times import LATEST, MINUTE, SECOND
from dds_server.model.records import NO_CLOCK

DATED = 1 << 61
"""The rest is UTC: of a calendar time, or of a clock with an epoch of its own."""
LATER_RUN = 1 << 62
"""The rest is the on-board time plus the validity start of the correlation with which the clock restarted."""


def in_utc(layout: Packets, scale: str, micros: Integers) -> Integers:
    """From microseconds since 1970 on a time scale."""
    return micros if scale == "utc" else layout.leaps.to_utc(micros + (GPS_BEHIND_TAI if scale == "gps" else 0))


def dated(utc: Integers) -> Integers:
    """As clocks. A time that cannot be stored stays one."""
    return DATED + np.where((utc >= 0) & (utc < END_OF_TIME), utc, END_OF_TIME)


class Calendar:
    """By the correlation that is valid for a time, else by the profile's epoch."""

    def __init__(self, layout: Packets, correlations: Sequence[Correlation]) -> None:
        self._layout = layout
        self._runs = _runs(correlations)
        self._restarts = np.array([run[0].valid_from for run in self._runs[1:]], np.int64)

    @property
    def has_restarts(self) -> bool:
        return len(self._runs) > 1

    def to_utc(self, times: OnBoardTimes, received: int | Integers = LATEST) -> tuple[Integers, Mask]:
        """The times, and which of them are usable. If the clock has restarted, the reception says in which run."""
        micros = times.micros
        on_board = times.valid & (micros < DATED)
        utc = np.where((micros >= DATED) & (micros < LATER_RUN), micros - DATED, -1)
        runs = np.searchsorted(self._restarts, received, "right")
        for run in np.unique(runs).tolist():
            correlations = sorted(self._runs[run], key=_first_clock)
            firsts = np.array([_first_clock(entry) for entry in correlations], np.int64)
            which = np.maximum(np.searchsorted(firsts, micros, "right") - 1, 0 if run else -1)
            which = np.where(on_board & (runs == run), which, -2)
            for number in (np.flatnonzero(np.bincount(which + 2)) - 2).tolist():
                chosen = which == number
                if number == -1:
                    utc[chosen] = self._by_epoch(micros[chosen])
                elif number >= 0:
                    utc[chosen] = _correlated(correlations[number], times, chosen)
        return utc, (utc >= 0) & (utc < END_OF_TIME)

    def clocks_in_run(self, clocks: Integers, received: int | Integers) -> Integers:
        """So that equal octets from two runs are two packets."""
        if not self.has_restarts:
            return clocks
        marks = np.append(0, LATER_RUN + self._restarts)[np.searchsorted(self._restarts, received, "right")]
        return np.where((clocks != NO_CLOCK) & (clocks < DATED), clocks + marks, clocks)

    def of_clocks(self, clocks: Integers) -> tuple[Integers, Mask]:
        """The same for clocks as the index keeps them. One of a later run cannot be read back."""
        return self.to_utc(OnBoardTimes.of_micros(clocks), 0)

    def _by_epoch(self, micros: Integers) -> Integers:
        code = self._layout.time
        if code.epoch is None:
            raise UsageError(
                f"nothing dates the on-board time {micros.min() // SECOND} s: set packets.time.epoch in a"
                " profile that extends this one, or add a time correlation that is valid by then"
                " (`dds correlation add`), or say with --epoch when this file's clock read zero"
            )
        return in_utc(self._layout, code.scale, micros + code.epoch)


def _runs(correlations: Sequence[Correlation]) -> list[list[Correlation]]:
    runs: list[list[Correlation]] = [[]]
    for correlation in sorted(correlations, key=lambda entry: entry.valid_from):
        if runs[-1] and _is_restart(runs[-1][-1], correlation):
            runs.append([])
        runs[-1].append(correlation)
    return runs


def _is_restart(earlier: Correlation, later: Correlation) -> bool:
    """A refinement moves the clock a little. A restart takes it back to where it has been, or halfway to zero."""
    expected = _clock_at(earlier, later.valid_from)
    actual = _first_clock(later)
    return expected - actual > MINUTE and (actual <= _first_clock(earlier) or 2 * actual < expected)


def _clock_at(correlation: Correlation, time: int) -> int:
    gradient, offset = correlation.exact()
    return ceil((time - offset * SECOND) / gradient)


def _first_clock(correlation: Correlation) -> int:
    return _clock_at(correlation, correlation.valid_from)


def _correlated(correlation: Correlation, times: OnBoardTimes, chosen: Mask) -> Integers:
    """In Python's own integers: a double would lose the last microsecond."""
    gradient, offset = correlation.exact()
    per_tick, shift = gradient * Fraction(SECOND, times.per_second), offset * SECOND
    scale = lcm(per_tick.denominator, shift.denominator)
    ticks = times.seconds[chosen].astype(object) * times.per_second + times.ticks[chosen].astype(object)
    return np.asarray((ticks * int(per_tick * scale) + int(shift * scale)) // scale, np.int64)
