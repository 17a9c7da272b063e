"""Holes in the sequence counts of the merged archive."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, pairwise

import numpy as np

from dds_server.archive.ingest.dating.describing import read_parameter
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Parameter
from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.columns import Integers, as_octets
from dds_server.formats.times import EARLIEST, HOUR, LATEST
from dds_server.model.filters import window
from dds_server.model.result import Doubt, Gap
from dds_server.model.sequences import HALF, Sequence, why_silent
from dds_server.model.source import APIDS

MAX_COUNTERS = 256
"""The most sequences of counts that one APID may have."""
MARGIN = HOUR
"""A packet so far outside a window still fills its hole inside."""

_TO_SHOW_SHARING = 4
"""An APID shares its count if other APIDs fill so many of its first gaps."""
_MOST_SHARED = 256
"""A gap of more packets than this is no sign of a shared count."""
_OCTETS_NEAR = 1 << 20
"""So much of other APIDs' packets is searched for the counts that a gap lacks."""
_MANY_APIDS = 16
"""From so many on, it is quicker to ask first which of them the archive holds."""
_DIAGNOSED = 20_000
"""Whether an APID's counts say anything is judged by so many packets from the start of the window."""


def find_gaps(view: Snapshot, streams: Iterable[int], since: int = EARLIEST, until: int = LATEST) -> Iterator[Gap]:
    """Find gaps without the doubts of `judge_counts`. So the lack of any does not show that nothing is missing."""
    return (found for found in judge_counts(view, streams, since, until, {}) if isinstance(found, Gap))


def judge_counts(
    view: Snapshot, streams: Iterable[int], since: int, until: int, counters: Mapping[int, Parameter]
) -> Iterator[Gap | Doubt]:
    """Give the gaps in a window, and the reasons why counts say nothing, APID by APID."""
    apids = tuple(stream for stream in streams if stream in APIDS and stream != IDLE_APID)
    infos = sorted(view.scan(Selection(apids, window(since, until + 1))).infos, key=lambda info: info.first_time)
    if len(apids) >= _MANY_APIDS:
        apids = tuple(sorted(set(apids) & set(view.streams())))
    for apid in apids:
        segments = [info for info in infos if info.stream == apid]
        if apid in counters or not _plainly_whole(view, segments, since, until):
            yield from _judge_window(view, apid, segments, since, until, counters.get(apid))


def _judge_window(
    view: Snapshot, apid: int, segments: list[SegmentInfo], since: int, until: int, counter: Parameter | None
) -> Iterator[Gap | Doubt]:
    """Judge one APID from its last packet before a window to its first after it. `segments` are those in the window.

    If anything is found, it is judged again with a margin, since a packet out of order there may fill a hole.
    """
    first = since
    last = until
    if since > EARLIEST:
        first = view.before((apid,), since) or since
    if until < LATEST:
        last = view.after((apid,), until) or until
    margin = 0
    if since > EARLIEST or until < LATEST:
        if next(_judge(view, apid, first, last, counter), None) is None:
            return
        margin = _margin(segments)
    first = max(min(first, since - margin), EARLIEST)
    last = min(max(last, until + margin), LATEST)
    for found in _unless_shared(view, apid, _judge(view, apid, first, last, counter)):
        if isinstance(found, Gap):
            if _is_inside(found, since, until):
                yield found
        elif segments:
            yield found


def _unless_shared(view: Snapshot, apid: int, findings: Iterator[Gap | Doubt]) -> Iterator[Gap | Doubt]:
    """Pass findings on, or give one doubt in their place if the sender has one count for all its APIDs."""
    first = list(islice(findings, _TO_SHOW_SHARING))
    if _show_sharing(view, apid, first):
        yield Doubt(apid, "it shares its count with other APIDs, so losses cannot be told")
    else:
        yield from chain(first, findings)


def _show_sharing(view: Snapshot, apid: int, findings: list[Gap | Doubt]) -> bool:
    """Say whether an APID's first findings are all short gaps that other APIDs fill."""
    gaps = [gap for gap in findings if isinstance(gap, Gap) and 0 < (gap.missing or 0) <= _MOST_SHARED]
    if len(gaps) < _TO_SHOW_SHARING:
        return False
    others = tuple(one for one in view.streams() if one in APIDS and one != apid)
    return bool(others) and all(_is_filled_by(view, others, gap) for gap in gaps)


def _is_filled_by(view: Snapshot, others: tuple[int, ...], gap: Gap) -> bool:
    """Say whether other APIDs have, near a gap's time, all the counts that it lacks and neither of those beside it."""
    first, last = sorted((gap.before_time, gap.after_time))
    length = last - first
    near = view.scan(Selection(others, window(first - length, last + length + 1), volume=_OCTETS_NEAR))
    counts = {count for rows in near.rows() for count in rows["count"].tolist()}
    lacking = {(gap.before_count + step + 1) % COUNTS for step in range(gap.missing or 0)}
    return lacking <= counts and counts.isdisjoint({gap.before_count, gap.after_count})


def _margin(infos: list[SegmentInfo]) -> int:
    """Return MARGIN, or the time in which the count goes half round at these segments' fastest pace if that is less."""
    half_rounds = [(info.last_time - info.first_time) * HALF // info.count for info in infos if info.count > 1]
    return max(min([MARGIN, *half_rounds]), 1)


def _is_inside(gap: Gap, since: int, until: int) -> bool:
    """Say whether a gap is in a window. One across an edge is, if evenly spaced missing packets would fall inside."""
    first, last = sorted((gap.before_time, gap.after_time))
    step = (last - first) // ((gap.missing or 1) + 1)
    return first + step <= until and last - step >= since


def _plainly_whole(view: Snapshot, infos: list[SegmentInfo], since: int, until: int) -> bool:
    """Say whether SQL alone shows that a window has no gap: its segments are one run, with no hole across an edge."""
    if not infos or not all(map(_is_one_run, infos)):
        return False
    if not all(_goes_on(earlier, later) for earlier, later in pairwise(infos)):
        return False
    stream = (infos[0].stream,)
    starts_late = infos[0].first_time > since > EARLIEST
    if starts_late and view.before(stream, since) is not None:
        return False
    ends_early = infos[-1].last_time < until < LATEST
    return not ends_early or view.after(stream, until) is None


def _is_one_run(info: SegmentInfo) -> bool:
    return info.first_count is not None and (info.first_count + info.count - 1) % COUNTS == info.last_count


def _goes_on(earlier: SegmentInfo, later: SegmentInfo) -> bool:
    """Say whether one segment starts after another's end, with the next count."""
    step = ((later.first_count or 0) - (earlier.last_count or 0)) % COUNTS
    return earlier.last_time < later.first_time and step == 1


def _columns(scan: Scan, counter: Parameter | None) -> Iterator[Integers]:
    """Give batches of three rows, which have each packet's count, time and counter."""
    if counter is None:
        for rows in scan.rows():
            yield np.stack([rows["count"], rows["time"], np.zeros(len(rows), np.int64)])
        return
    for records in scan.records():
        bodies = records.bodies
        values = read_parameter(counter, as_octets(records.data), bodies.starts, bodies.lengths)
        yield np.stack([records.rows["count"], records.rows["time"], values])


def _with_long_first(batches: Iterator[Integers]) -> Iterator[Integers]:
    """Give these batches, with the first ones joined until they have enough packets to diagnose."""
    opening = np.empty((3, 0), np.int64)
    for batch in batches:
        opening = np.hstack([opening, batch])
        if opening.shape[1] >= _DIAGNOSED:
            break
    yield opening
    yield from batches


def _judge(view: Snapshot, apid: int, first: int, last: int, counter: Parameter | None) -> Iterator[Gap | Doubt]:
    """Judge the counts of an APID's packets between two times. Each value of the counter has its own sequence."""
    batches = _columns(view.scan(Selection((apid,), window(first, last + 1))), counter)
    sequences: dict[int, Sequence | None] = {}  # None where the counts say nothing
    for counts, times, values in _with_long_first(batches):
        for value in np.unique(values).tolist():
            chosen = values == value
            if value not in sequences:
                if len(sequences) == MAX_COUNTERS:
                    yield Doubt(apid, f"packets.counter has over {MAX_COUNTERS} values in it; is that the right field?")
                    return
                if reason := why_silent(counts[chosen]):
                    sequences[value] = None
                    yield Doubt(apid, f"with counter {value}, {reason}" if counter else reason)
                else:
                    sequences[value] = Sequence(apid, value if counter else None)
            if sequence := sequences[value]:
                yield from sequence.take(counts[chosen], times[chosen])
    for sequence in filter(None, sequences.values()):
        yield from sequence.finish()
