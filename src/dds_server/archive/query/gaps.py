"""Holes in the sequence counts of the merged archive."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model.filters import window
from dds_server.model.records import Rows
from dds_server.model.result import Gap
from dds_server.model.source import APIDS

_OUT_OF_TURN = 32
"""A packet stamped up to this many counts after its successors still fills its hole."""


def find_gaps(view: Snapshot, streams: Iterable[int], since: int = EARLIEST, until: int = LATEST) -> Iterator[Gap]:
    """APID by APID. A hole across an edge counts if evenly spaced missing packets would fall inside."""
    apids = tuple(stream for stream in streams if stream in APIDS and stream != IDLE_APID)
    infos = sorted(view.scan(Selection(apids, window(since, until + 1))).infos, key=lambda info: info.first_time)
    held = apids if len(apids) < 16 else sorted(set(apids) & set(view.streams()))
    for stream in held:
        if _plainly_whole(view, [info for info in infos if info.stream == stream], since, until):
            continue
        first = None if since <= EARLIEST else view.before((stream,), since)
        last = None if until >= LATEST else view.after((stream,), until)
        selection = Selection((stream,), window(since if first is None else first, (last or until) + 1))
        for gap in _holes(stream, view.scan(selection).rows()):
            step = (gap.after_time - gap.before_time) // ((gap.missing or 1) + 1)
            if gap.before_time + step <= until and gap.after_time - step >= since:
                yield gap


def _plainly_whole(view: Snapshot, infos: list[SegmentInfo], since: int, until: int) -> bool:
    """Whether SQL alone shows that there is no gap: each segment is one run, and goes on from the last."""
    if not infos or any(info.first_count is None for info in infos):
        return False
    for one, other in pairwise(infos):
        if one.last_time >= other.first_time or ((other.first_count or 0) - (one.last_count or 0)) % COUNTS > 1:
            return False
    stream = (infos[0].stream,)
    starts = infos[0].first_time <= since or since <= EARLIEST or view.before(stream, since) is None
    return starts and (infos[-1].last_time >= until or until >= LATEST or view.after(stream, until) is None)


def _runs(batches: Iterable[Rows]) -> Iterator[tuple[int, int, int, int]]:
    """The first count and time, and the last, of each run of consecutive counts."""
    for rows in batches:
        counts = rows["count"].astype(np.int64)
        lasts = np.append(np.flatnonzero((counts[1:] - counts[:-1]) % COUNTS > 1), len(rows) - 1)
        firsts = np.append(0, lasts[:-1] + 1)
        columns = (rows[name][index].tolist() for index in (firsts, lasts) for name in ("count", "time"))
        yield from zip(*columns, strict=True)


def _holes(apid: int, batches: Iterable[Rows]) -> Iterator[Gap]:
    recent: list[Gap] = []
    reached: tuple[int, int] | None = None
    for run in _runs(batches):
        if reached:
            ahead = (run[0] - reached[0]) % COUNTS
            if COUNTS - ahead <= _OUT_OF_TURN and _fill(recent, *run):
                continue
            if ahead > 1:
                missing = ahead - 1 if ahead <= COUNTS // 2 else None
                recent.append(Gap(apid, reached[1], run[1], reached[0], run[0], missing))
        reached = run[2:]
        while len(recent) > _OUT_OF_TURN:
            yield recent.pop(0)
    yield from recent


def _fill(recent: list[Gap], first: int, first_time: int, last: int, last_time: int) -> bool:
    """Put a run that came out of turn into the hole that it belongs in, if there is one."""
    for index, gap in reversed(list(enumerate(recent))):
        if gap.missing is None:
            break
        below, above = (first - gap.before_count - 1) % COUNTS, (gap.after_count - last - 1) % COUNTS
        if below + above < gap.missing:
            lower = replace(gap, after_count=first, after_time=first_time, missing=below)
            upper = replace(gap, before_count=last, before_time=last_time, missing=above)
            recent[index : index + 1] = [part for part in (lower, upper) if part.missing]
            return True
    return False
