"""From on-board time to UTC.

The index keeps each packet's clock, by which duplicates are found. It is the on-board microseconds, unless that would
not say which run of the clock they belong to; it then carries one of the marks below.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from math import ceil, lcm
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.dating.clocks import OnBoardTimes
from dds_server.config.profile import Packets
from dds_server.formats.ccsds.timecodes import GPS_BEHIND_TAI
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.times import MINUTE, SECOND
from dds_server.model.records import NO_CLOCK

DATED = 1 << 61
"""The rest is UTC: of a calendar time, or of a clock with an epoch of its own."""
LATER_RUN = 1 << 62
"""The rest is the on-board time plus the validity start of the correlation with which the clock restarted."""

_TOLERANCE = MINUTE
"""A correlation may be off by so much."""


def in_utc(layout: Packets, scale: str, micros: Integers) -> Integers:
    """Convert microseconds since 1970 on a time scale to UTC."""
    if scale == "utc":
        return micros
    if scale == "gps":
        return layout.leaps.to_utc(micros + GPS_BEHIND_TAI)
    return layout.leaps.to_utc(micros)


def dated(utc: Integers) -> Integers:
    """Turn times in UTC into clocks with the mark DATED. A time that cannot be stored stays unusable."""
    return DATED + np.where((utc >= 0) & (utc < END_OF_TIME), utc, END_OF_TIME)


class Dates(NamedTuple):
    """The times of some packets in UTC, and which of them can be used."""

    utc: Integers
    usable: Mask
    undatable: Mask
    """These have an on-board time, but neither a correlation nor an epoch says what it means."""


class Calendar:
    """Dates on-board times: by the correlation that is valid for each, else by the profile's epoch.

    None for `correlations` means that they cannot be read. The mission's own clock is then not dated at all.
    """

    def __init__(self, layout: Packets, correlations: Sequence[Correlation] | None) -> None:
        self.layout = layout
        self.correlations = correlations
        self._runs = _runs(correlations or ())
        self._restarts = np.array([run[0].valid_from for run in self._runs[1:]], np.int64)

    @property
    def has_restarts(self) -> bool:
        return len(self._runs) > 1

    def run_at(self, time: int | Integers) -> Integers:
        """Return the number of the last run of the clock that had begun by then."""
        if not self.has_restarts:
            return np.zeros((), np.int64)
        return np.asarray(np.searchsorted(self._restarts, time, "right"), np.int64)

    def run_before(self, times: OnBoardTimes, ingested: int | Integers) -> Integers:
        """Return the run of the clock for each packet whose reception is not known.

        It is the last that had begun by its ingest. If that puts the packet after its ingest, it is the last earlier
        one that lasted long enough to hold it.
        """
        runs = self.run_at(ingested)
        if not runs.any():
            return runs
        dates = self.date(times, runs)
        too_late = dates.usable & (dates.utc > ingested + _TOLERANCE)
        for run, end in reversed(list(enumerate(self._restarts.tolist()))):
            if not too_late.any():
                break
            earlier = self.date(times, run)
            fits = too_late & (run < runs) & earlier.usable & (earlier.utc <= end + _TOLERANCE)
            runs = np.where(fits, run, runs)
            too_late &= ~fits
        return runs

    def date(self, times: OnBoardTimes, runs: int | Integers) -> Dates:
        """Convert on-board times to UTC. `runs` says which run of the clock each is from."""
        micros = times.micros
        on_board = times.valid & (micros < DATED)
        utc = np.where((micros >= DATED) & (micros < LATER_RUN), micros - DATED, -1)
        undatable = np.zeros(len(micros), bool)
        for run in np.unique(runs).tolist():
            for correlation, chosen in self._in_force(run, micros, on_board & (runs == run)):
                if correlation:
                    utc[chosen] = _correlated(correlation, times, chosen)
                elif self.layout.time.epoch is None or self.correlations is None:
                    undatable |= chosen
                else:
                    utc[chosen] = in_utc(self.layout, self.layout.time.scale, micros[chosen] + self.layout.time.epoch)
        return Dates(utc, (utc >= 0) & (utc < END_OF_TIME), undatable)

    def _in_force(self, run: int, micros: Integers, chosen: Mask) -> Iterator[tuple[Correlation | None, Mask]]:
        """Yield each correlation with the chosen times that it is valid for. None has those before the first."""
        correlations = sorted(self._runs[run], key=_first_clock)
        firsts = np.array([_first_clock(entry) for entry in correlations], np.int64)
        started = np.searchsorted(firsts, micros, "right")
        if run > 0:  # a later run's first correlation also dates what comes before it
            started = np.maximum(started, 1)
        for count in np.flatnonzero(np.bincount(started[chosen])).tolist():
            correlation = correlations[count - 1] if count else None
            yield correlation, chosen & (started == count)

    def clocks_in_run(self, clocks: Integers, runs: Integers) -> Integers:
        """Return the clocks as the index keeps them, so that equal octets from two runs are two packets."""
        if not self.has_restarts:
            return clocks
        marks = np.append(0, LATER_RUN + self._restarts)[runs]
        return np.where((clocks != NO_CLOCK) & (clocks < DATED), clocks + marks, clocks)

    def of_clocks(self, clocks: Integers) -> Dates:
        """Date clocks as the index keeps them. One of a later run cannot be read back."""
        return self.date(OnBoardTimes.of_micros(clocks), 0)


def why_undatable(clock: int) -> str:
    """Explain that nothing dates this clock, and what to do about it."""
    return (
        f"nothing dates the on-board time {clock // SECOND} s: set packets.time.epoch in a profile that extends this"
        " one, or add a time correlation that is valid by then (`dds correlation add`)"
    )


def _runs(correlations: Sequence[Correlation]) -> list[list[Correlation]]:
    """Divide the correlations into runs of the clock. There is always a first run, though it may be empty."""
    runs: list[list[Correlation]] = [[]]
    for correlation in sorted(correlations, key=lambda entry: entry.valid_from):
        if runs[-1] and _is_restart(runs[-1][-1], correlation):
            runs.append([])
        runs[-1].append(correlation)
    return runs


def _is_restart(earlier: Correlation, later: Correlation) -> bool:
    """Say whether the clock restarted between two correlations.

    A refinement moves the clock a little. A restart takes it back to where it has been, or halfway to zero.
    """
    expected = _clock_at(earlier, later.valid_from)
    actual = _first_clock(later)
    return expected - actual > MINUTE and (actual <= _first_clock(earlier) or 2 * actual < expected)


def _clock_at(correlation: Correlation, time: int) -> int:
    """Return what the clock reads at this time, according to a correlation."""
    gradient, offset = correlation.exact()
    return ceil((time - offset * SECOND) / gradient)


def _first_clock(correlation: Correlation) -> int:
    return _clock_at(correlation, correlation.valid_from)


def _correlated(correlation: Correlation, times: OnBoardTimes, chosen: Mask) -> Integers:
    """Convert the chosen times to UTC, in Python's own integers: a double would lose the last microsecond."""
    gradient, offset = correlation.exact()
    seconds = times.seconds[chosen]
    ticks = times.ticks[chosen]
    rates = np.broadcast_to(times.per_second, chosen.shape)[chosen]
    utc = np.empty(len(rates), np.int64)
    for rate in np.unique(rates).tolist():
        alike = rates == rate
        per_tick = gradient * Fraction(SECOND, rate)
        shift = offset * SECOND
        scale = lcm(per_tick.denominator, shift.denominator)
        total = seconds[alike].astype(object) * rate + ticks[alike].astype(object)
        utc[alike] = (total * int(per_tick * scale) + int(shift * scale)) // scale
    return utc
