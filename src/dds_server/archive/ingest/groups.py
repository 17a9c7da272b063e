"""Groups of segments (CCSDS 133.0-B, 4.1.3.4.2). Usually only the first has a time, and the others take that."""

import json
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import MINUTE
from dds_server.model.records import Rows, by_stream

INGESTS_SEARCHED = 50
"""A file may go on with a group that one of so many ingests before it left open."""

_LONG_AFTER = 10 * MINUTE
_CONTINUATION, _FIRST, _LAST = 0, 1, 2


class _Open(NamedTuple):
    count: int  # type: ignore[assignment]
    """Of the latest segment."""
    time: int
    clock: int


class Groups:
    """Follows one file. `left_open` gives what `as_json` gave for earlier files, the newest first."""

    def __init__(self, left_open: Callable[[], Iterable[str | None]]) -> None:
        self._left_open = left_open
        self._open: dict[int, _Open | None] = {}

    def as_json(self) -> str | None:
        found = {apid: group for apid, group in sorted(self._open.items()) if group}
        return json.dumps(found) if found else None

    @cached_property
    def _earlier(self) -> dict[tuple[int, int], _Open]:
        """By APID and the count that must come next."""
        found: dict[tuple[int, int], _Open] = {}
        for text in [text for text in self._left_open() if text][:INGESTS_SEARCHED]:
            for apid, (count, time, clock) in json.loads(text).items():
                found.setdefault((int(apid), (count + 1) % COUNTS), _Open(count, time, clock))
        return found

    def date(self, rows: Rows, timed: Mask, grouping: Integers) -> Mask:
        """Give their group's time and clock to the segments that have none, and say which those are."""
        joined = np.zeros(len(rows), bool)
        if (grouping == 3).all() and not any(self._open.values()):
            return joined
        last_timed = np.maximum.accumulate(np.where(timed, np.arange(len(rows)), -1))
        present = np.where(last_timed < 0, 0, rows["time"][last_timed])
        for chosen in by_stream(rows):
            flags, has_time, counts = grouping[chosen], timed[chosen], rows["count"][chosen].astype(np.int64)
            apid, goes_on = int(rows["stream"][chosen[0]]), (flags == _CONTINUATION) | (flags == _LAST)
            if apid not in self._open and goes_on[0] and not has_time[0]:
                self._open[apid] = self._earlier.get((apid, int(counts[0])))
            # The open group stands in front, as if its first segment were here.
            before = self._open.get(apid)
            opens = np.append(before is not None, (flags == _FIRST) & has_time)
            first_counts, times, clocks = (
                np.append(value, rows[name][chosen])
                for name, value in zip(_Open._fields, before or (0, 0, 0), strict=True)
            )
            bounds = np.maximum.accumulate(np.where(np.append(True, flags != _CONTINUATION), np.arange(len(opens)), 0))
            heads = bounds[:-1]
            ahead = (counts - first_counts[heads]) % COUNTS
            inside = goes_on & opens[heads] & (ahead > 0) & (ahead < COUNTS // 2)
            # A hole of two may hide the group's end and the next one's start. That is likely once time has moved on.
            lacking = ahead - (np.arange(len(flags)) + 1 - heads)
            inside &= (lacking < 2) | (present[chosen] - times[heads] < _LONG_AFTER)
            takers = inside & ~has_time
            rows["time"][chosen[takers]], rows["clock"][chosen[takers]] = times[heads[takers]], clocks[heads[takers]]
            joined[chosen[takers]] = True
            last = int(bounds[-1])
            stays_open = opens[last] and (last == len(flags) or inside[-1])
            self._open[apid] = _Open(int(counts[-1]), int(times[last]), int(clocks[last])) if stays_open else None
        return joined
