"""Whether the times that a profile reads in a file can be true."""

import numpy as np

from dds_server.archive.ingest.dating.calendars import LATER_RUN, Dates, why_undatable
from dds_server.config.profile import Packets
from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.text import format_numbers
from dds_server.formats.times import DAY, HOUR, SECOND, format_time
from dds_server.model.records import NO_CLOCK, Rows
from dds_server.model.source import APIDS

WILD = 30 * DAY
"""Packets of one APID with neighbouring counts are not further apart than this."""
CONFIRM_THE_GUESS = (
    "the profile's time code is a guess. Check it against a time that you know, then remove each `assumed = true`"
)

_APART = 180 * DAY
"""An APID whose times are so far from the busiest one's may have another clock."""
_SLOW = 12 * HOUR
_NEIGHBOURING = 128
"""Two packets of one APID are neighbours if the count goes up by no more than this."""
_PLAIN_TO_SEE = 50_000
"""After so many wild steps, a file may be refused before its end."""
_APIDS_NAMED = 8
_CODE_NAMES = {"cuc": "CUC", "cds": "CDS"}


def with_assumed_time(layout: Packets) -> list[int]:
    """List the APIDs whose time code is still marked as a guess."""
    marked = (variant for variant in layout.variants if variant.time.assumed and variant.time.code != "none")
    return [apid for variant in marked for apid in layout.variants[variant]]


class TimeWatch:
    """Looks at the on-board times of one file's packets, in their order."""

    def __init__(self, layout: Packets) -> None:
        self._layout = layout
        self._last_clock = np.full(len(APIDS), NO_CLOCK)
        self._last_time = np.full(len(APIDS), -1)
        self._last_count = np.zeros(len(APIDS), np.int64)
        self._steps = np.zeros(len(APIDS), np.int64)
        """By APID, how many steps between neighbours there were."""
        self._wild = np.zeros(len(APIDS), np.int64)
        """By APID, how many of those were longer than WILD."""
        self._slow = 0
        self._example = ""
        self._unusable = 0
        self._packets = 0
        self._timed = 0
        self._after_reception = 0
        self._restarts = 0
        self.undatable = 0
        self._undatable_clock = 0
        self._over_range = np.zeros(len(APIDS), np.int64)

    def see(self, rows: Rows, dates: Dates, after_reception: Mask, over_range: Mask | None = None) -> None:
        """Look at the next packets. Their rows have their own clocks, and no borrowed ones yet."""
        has_clock = (rows["clock"] != NO_CLOCK) & (rows["stream"] != IDLE_APID)
        usable = dates.usable
        self._unusable += int((has_clock & ~usable & ~dates.undatable).sum())
        if dates.undatable.any():
            self.undatable += int(dates.undatable.sum())
            self._undatable_clock = int(rows["clock"][dates.undatable][0])
        self._timed += int(has_clock.sum())
        self._packets += int((rows["stream"] != IDLE_APID).sum())
        self._after_reception += int(after_reception.sum())
        if over_range is not None and over_range.any():
            self._over_range += np.bincount(rows["stream"][over_range], minlength=len(APIDS))
        if not has_clock.any():
            return
        apids = rows["stream"][has_clock].astype(np.int64)
        counts = rows["count"][has_clock].astype(np.int64)
        clocks = rows["clock"][has_clock].astype(np.int64)
        self._last_time[rows["stream"][usable]] = rows["time"][usable]
        self._restarts += _restarts(counts, clocks)
        present = np.bincount(apids, minlength=len(APIDS))
        known = np.flatnonzero((present > 0) & (self._last_clock != NO_CLOCK))
        with_last = np.concatenate([self._last_clock[known], clocks])
        if np.ptp(with_last) <= WILD:  # the usual case, which needs no sorting
            is_first_seen = self._last_clock == NO_CLOCK  # an APID's very first packet makes no step
            self._steps += np.maximum(present - is_first_seen, 0)
        else:
            self._compare(np.concatenate([known, apids]), np.concatenate([self._last_count[known], counts]), with_last)
        self._last_clock[apids] = clocks
        self._last_count[apids] = counts

    def _compare(self, apids: Integers, counts: Integers, clocks: Integers) -> None:
        """Count the steps between neighbours, and the wild and the slow ones among them."""
        order = np.argsort(apids.astype(np.uint16), kind="stable")
        apids = apids[order]
        counts = counts[order]
        clocks = clocks[order]
        neighbours = (apids[1:] == apids[:-1]) & (np.diff(counts) % COUNTS <= _NEIGHBOURING)
        neighbours &= np.diff(clocks >= LATER_RUN) == 0
        distance = np.abs(np.diff(clocks))
        wild = neighbours & (distance > WILD)
        self._steps += np.bincount(apids[1:][neighbours], minlength=len(APIDS))
        self._wild += np.bincount(apids[1:][wild], minlength=len(APIDS))
        self._slow += int((neighbours & (distance > _SLOW)).sum())
        if wild.any() and not self._example:
            at = int(wild.argmax())
            days = int(distance[at]) // DAY
            self._example = f"counts {counts[at]} and {counts[at + 1]} of APID {apids[at]} are {days} days apart"

    @property
    def scatters(self) -> bool:
        """Say whether too many steps are wild. One stray time makes two wild steps, so it takes more than that."""
        wild = int(self._wild.sum())
        steps = int(self._steps.sum())
        is_most_of_one_apid = ((self._wild >= 20) & (4 * self._wild >= 3 * self._steps)).any()
        is_a_third_of_all = wild >= 8 and 3 * wild >= steps
        is_most_of_a_short_file = wild >= 3 and 4 * wild >= 3 * steps
        return bool(is_most_of_one_apid) or is_a_third_of_all or is_most_of_a_short_file

    @property
    def plainly_scatters(self) -> bool:
        """Say whether the times scatter so plainly that the rest of a large file need not be read."""
        wild = int(self._wild.sum())
        return wild >= _PLAIN_TO_SEE and 10 * wild >= 9 * int(self._steps.sum())

    def complaint(self) -> str:
        """Explain that the times scatter, and what is the likely cause."""
        code = self._layout.time
        return (
            f"its times scatter: {self._wild.sum()} of {self._steps.sum()} steps between neighbouring packets are"
            f" over {WILD // DAY} days ({self._example}). Most likely packets.time in the profile is wrong, and these"
            f" packets have no {_CODE_NAMES.get(code.code, 'such')} time at octet {code.offset};"
            " `dds inspect` shows their octets"
        )

    def _far_from_the_rest(self) -> list[int]:
        """List the APIDs whose last time is far from that of the busiest one."""
        apids = np.flatnonzero(self._last_time >= 0)
        if len(apids) < 2:
            return []
        busiest = self._last_time[apids[self._steps[apids].argmax()]]
        return apids[np.abs(self._last_time[apids] - busiest) > _APART].tolist()  # type: ignore[no-any-return]

    def _of_steps(self) -> str | None:
        """Return the gravest warning about the steps between neighbours, if there is one."""
        if self.scatters:
            return self.complaint()
        apids = np.flatnonzero(self._wild)
        if len(apids):
            named = apids[:_APIDS_NAMED]
            jumps = ", ".join(f"APID {apid}: {self._wild[apid]} of {self._steps[apid]}" for apid in named)
            if len(apids) > _APIDS_NAMED:
                jumps += ", and others"
            return f"some times are stray: steps of over {WILD // DAY} days ({jumps}); {self._example}"
        if self._slow >= 20 and 10 * self._slow >= 9 * self._steps.sum():
            return f"neighbouring packets are mostly over {_SLOW // HOUR} hours apart; is packets.time right?"
        return None

    def warnings(self) -> list[str]:
        """List all that is doubtful about the times seen."""
        found = []
        if warning := self._of_steps():
            found.append(warning)
        if self._layout.is_timed and 2 * self._timed < self._packets:
            found.append(f"only {self._timed} of {self._packets} packets have a time where packets.time looks for it")
        apids = np.flatnonzero(self._over_range)
        if len(apids):
            found.append(
                f"{self._over_range.sum()} packets (APID {format_numbers(apids.tolist())}) have a fraction or another"
                " part of their time above its own range; is packets.time right?"
            )
        apart = self._far_from_the_rest()
        if apart and not self.scatters:
            found.append(
                f"the times of APID {format_numbers(apart)} are over {_APART // DAY} days from the others';"
                " does it have another clock (packets.by_apid)?"
            )
        if self._restarts:
            found.append("the clock seems to restart within this file; split it there, and give each part its --epoch")
        if self._unusable:
            found.append(
                f"{self._unusable} packets have a time outside 1970 to 2106, and borrow one; is the epoch right?"
            )
        if self.undatable:
            found.append(
                f"{self.undatable} packets are kept under their time of reception, with time quality 2, since"
                f" {why_undatable(self._undatable_clock)}; then run `dds archive redate`"
            )
        if any(self._last_clock[with_assumed_time(self._layout)] != NO_CLOCK):
            found.append(f"its times are assumed: {CONFIRM_THE_GUESS}")
        if self._after_reception:
            found.append(f"{self._after_reception} packets have a time after their reception, and get time quality 2")
        return found


def _restarts(counts: Integers, clocks: Integers) -> int:
    """Count the places where the clock falls by over half and stays down, and is near zero or has a fresh count."""
    fell = np.flatnonzero(clocks[1:-2] < clocks[:-3] // 2)
    before = clocks[fell]
    after = clocks[fell + 1]
    stays_down = np.maximum(clocks[fell + 2], clocks[fell + 3]) < before // 2
    has_fresh_count = counts[fell + 1] <= 1
    rises_from_zero = (after < 60 * SECOND) & (after < clocks[fell + 3])
    fell_far = before - after > 10 * SECOND
    return int((stays_down & (has_fresh_count | rises_from_zero) & fell_far).sum())


def calendar_warnings(layout: Packets, last: int | None, now: int, dated_here: bool) -> list[str]:
    """Warn if a file's `last` time is after today, or after the list of leap seconds ends.

    Times in the future are normal on a test bench.
    """
    found = []
    if last is not None and last > now + DAY:
        found.append(f"its times run to {format_time(last)}, which is after today")
    expires = layout.leaps.expires if dated_here and layout.time.scale != "utc" else None
    if last is not None and expires is not None and last > expires:
        found.append(f"the list of leap seconds ends at {format_time(expires)}, so later times may be a second off")
    return found
