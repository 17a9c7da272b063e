"""Groups of segments (CCSDS 133.0-B, 4.1.3.4.2). Usually only the first has a time, and the others take that."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.primaryheader import CONTINUATION, FIRST, LAST, WHOLE
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import MINUTE
from dds_server.model.records import Rows, by_stream

INGESTS_SEARCHED = 50
"""A file may go on with a group that one of so many files or contacts before it left open."""

_LONG_AFTER = 10 * MINUTE


class OpenGroup(NamedTuple):
    """A group whose last segment has not come, with the time and clock of its first."""

    last_count: int
    time: int
    clock: int
    ahead: int = 0
    """How far the last count is beyond that of the first segment."""
    seen: int = 0
    """How many segments have come after the first."""


@dataclass
class Groups:
    """The groups that one file or link is in the middle of, by APID."""

    open: dict[int, OpenGroup] = field(default_factory=dict)
    inherited: dict[int, list[OpenGroup]] = field(default_factory=dict)
    """Those that earlier inputs ended in, the newest first. Only an APID's first packet can go on with one."""

    @classmethod
    def after(cls, left_open: Iterable[str]) -> "Groups":
        """Inherit the groups that `as_json` gave for earlier inputs, the newest first."""
        groups = cls()
        for text in left_open:
            for apid, (last_count, time, clock) in json.loads(text).items():
                groups.inherited.setdefault(int(apid), []).append(OpenGroup(last_count, time, clock))
        return groups

    def as_json(self) -> str | None:
        found = {apid: (group.last_count, group.time, group.clock) for apid, group in sorted(self.open.items())}
        return json.dumps(found) if found else None

    def date(self, rows: Rows, timed: Mask, grouping: Integers, time_before: int) -> Mask:
        """Give their group's time and clock to the segments that have none, and say which those are.

        `time_before` is that of the last timed packet before these rows.
        """
        takers = np.zeros(len(rows), bool)
        if not self.open and not self.inherited and (grouping == WHOLE).all():
            return takers
        last_timed = np.maximum.accumulate(np.where(timed, np.arange(len(rows)), -1))
        present = np.where(last_timed < 0, time_before, rows["time"][last_timed])
        for chosen in by_stream(rows):
            apid = int(rows["stream"][chosen[0]])
            self._inherit(apid, int(rows["count"][chosen[0]]))
            if (grouping[chosen] == WHOLE).all():
                self.open.pop(apid, None)
                continue
            inside, times, clocks = self._follow(
                apid, rows.take(chosen), timed[chosen], grouping[chosen], present[chosen]
            )
            takes = inside & ~timed[chosen]
            rows["time"][chosen[takes]] = times[takes]
            rows["clock"][chosen[takes]] = clocks[takes]
            takers[chosen[takes]] = True
        return takers

    def _inherit(self, apid: int, first_count: int) -> None:
        """Open the newest inherited group that the APID's first packet goes on with, and drop the others."""
        for group in self.inherited.pop(apid, ()):
            if (group.last_count + 1) % COUNTS == first_count:
                self.open.setdefault(apid, group)

    def _follow(
        self, apid: int, rows: Rows, timed: Mask, flags: Integers, present: Integers
    ) -> tuple[Mask, Integers, Integers]:
        """Return which of one APID's rows go on with a group, and the time and clock of each one's group."""
        # The open group stands in front, as if its first segment were there. So an index here is a row's number + 1.
        before = self.open.pop(apid, None)
        front = before or OpenGroup(0, 0, 0)
        opens = np.append(before is not None, (flags == FIRST) & timed)
        is_bound = np.append(True, flags != CONTINUATION)
        bounds = np.maximum.accumulate(np.where(is_bound, np.arange(len(opens)), 0))
        heads = bounds[:-1]
        times = np.append(front.time, rows["time"])
        clocks = np.append(front.clock, rows["clock"])

        counts = rows["count"].astype(np.int64)
        half = COUNTS // 2
        steps = (np.diff(counts, prepend=front.last_count) + half) % COUNTS - half  # a count may also go back
        travelled = np.append(-front.ahead, np.cumsum(steps))
        came = np.append(-front.seen, np.arange(1, len(rows) + 1))
        ahead = travelled[1:] - travelled[heads]
        seen = came[1:] - came[heads]

        # A hole of two may hide the group's end and the next one's start. That is likely once time has moved on.
        may_hide_an_end = (ahead - seen >= 2) & (present - times[heads] >= _LONG_AFTER)
        has_wrapped = ahead >= COUNTS - 1  # its count would no longer tell a segment from an earlier one
        breaks = np.append(0, np.cumsum((ahead <= 0) | may_hide_an_end | has_wrapped))
        goes_on = (flags == CONTINUATION) | (flags == LAST)
        inside = goes_on & opens[heads] & (breaks[1:] == breaks[heads])

        head = int(bounds[-1])
        if opens[-1]:
            self.open[apid] = OpenGroup(int(counts[-1]), int(times[head]), int(clocks[head]))
        elif inside[-1] and flags[-1] == CONTINUATION:
            self.open[apid] = OpenGroup(
                int(counts[-1]), int(times[head]), int(clocks[head]), ahead=int(ahead[-1]), seen=int(seen[-1])
            )
        return inside, times[heads], clocks[heads]
