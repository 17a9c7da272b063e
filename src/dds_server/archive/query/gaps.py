"""Holes in the sequence counts of the merged archive."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, pairwise, takewhile

import numpy as np

from dds_server.archive.ingest.dating.describing import read_parameter
from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Parameter
from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.columns import Integers, as_octets, starts_of
from dds_server.formats.times import EARLIEST, HOUR, LATEST
from dds_server.model.filters import window
from dds_server.model.result import Doubt, Gap
from dds_server.model.sequences import HALF, Sequence, why_silent
from dds_server.model.source import APIDS

MAX_COUNTERS = 256
"""Of one APID."""
MARGIN = HOUR
"""A packet so far outside a window still fills its hole inside."""

_TO_SHOW_SHARING, _MOST_SHARED = 4, 256
_DIAGNOSED = 20_000
"""Whether an APID's counts say anything is judged by so many packets from the start of the window."""


def find_gaps(view: Snapshot, streams: Iterable[int], since: int = EARLIEST, until: int = LATEST) -> Iterator[Gap]:
    """Without the doubts of `judge_counts`, so the lack of any does not show that nothing is missing."""
    return (found for found in judge_counts(view, streams, since, until, {}) if isinstance(found, Gap))


def judge_counts(
    view: Snapshot, streams: Iterable[int], since: int, until: int, counters: Mapping[int, Parameter]
) -> Iterator[Gap | Doubt]:
    """APID by APID. A hole across an edge counts if evenly spaced missing packets would fall inside."""
    apids = tuple(stream for stream in streams if stream in APIDS and stream != IDLE_APID)
    infos = sorted(view.scan(Selection(apids, window(since, until + 1))).infos, key=lambda info: info.first_time)
    held = apids if len(apids) < 16 else sorted(set(apids) & set(view.streams()))
    for stream in held:
        own = [info for info in infos if info.stream == stream]
        if stream not in counters and _plainly_whole(view, own, since, until):
            continue
        first = since if since <= EARLIEST else view.before((stream,), since) or since
        last = until if until >= LATEST else view.after((stream,), until) or until
        margin = _margin(own) * (since > EARLIEST or until < LATEST)
        if margin and next(_judge(view, stream, first, last, counters.get(stream)), None) is None:
            continue
        wider = max(min(first, since - margin), EARLIEST), min(max(last, until + margin), LATEST)
        for found in _unless_shared(view, stream, _judge(view, stream, *wider, counters.get(stream))):
            if _is_inside(found, since, until) if isinstance(found, Gap) else own:
                yield found


def _unless_shared(view: Snapshot, apid: int, findings: Iterator[Gap | Doubt]) -> Iterator[Gap | Doubt]:
    """Some senders have one count for all their APIDs. Then others have just the counts that this one lacks."""
    first = list(islice(findings, _TO_SHOW_SHARING))
    gaps = [gap for gap in first if isinstance(gap, Gap) and 0 < (gap.missing or 0) <= _MOST_SHARED]
    others = (
        tuple(one for one in view.streams() if one in APIDS and one != apid) if len(gaps) == _TO_SHOW_SHARING else ()
    )
    if others and sum(takewhile(bool, (_is_filled_by(view, others, gap) for gap in gaps))) == len(gaps):
        yield Doubt(apid, "it shares its count with other APIDs, so losses cannot be told")
    else:
        yield from chain(first, findings)


def _is_filled_by(view: Snapshot, others: tuple[int, ...], gap: Gap) -> bool:
    first, last = sorted((gap.before_time, gap.after_time))
    near = view.scan(Selection(others, window(2 * first - last, 2 * last - first + 1), volume=1 << 20))
    counts = {count for rows in near.rows() for count in rows["count"].tolist()}
    lacking = {(gap.before_count + step + 1) % COUNTS for step in range(gap.missing or 0)}
    return lacking <= counts and not counts & {gap.before_count, gap.after_count}


def _margin(infos: list[SegmentInfo]) -> int:
    """No more than it takes the count to go half round."""
    pace = min(
        ((info.last_time - info.first_time) * HALF // info.count for info in infos if info.count > 1), default=MARGIN
    )
    return max(min(pace, MARGIN), 1)


def _is_inside(gap: Gap, since: int, until: int) -> bool:
    first, last = sorted((gap.before_time, gap.after_time))
    step = (last - first) // ((gap.missing or 1) + 1)
    return first + step <= until and last - step >= since


def _plainly_whole(view: Snapshot, infos: list[SegmentInfo], since: int, until: int) -> bool:
    """Whether SQL alone shows that there is no gap: each segment is one run, and goes on from the last."""
    for info in infos:
        if info.first_count is None or (info.first_count + info.count - 1) % COUNTS != info.last_count:
            return False
    for one, other in pairwise(infos):
        if one.last_time >= other.first_time or ((other.first_count or 0) - (one.last_count or 0)) % COUNTS != 1:
            return False
    if not infos:
        return False
    stream = (infos[0].stream,)
    starts = infos[0].first_time <= since or since <= EARLIEST or view.before(stream, since) is None
    return starts and (infos[-1].last_time >= until or until >= LATEST or view.after(stream, until) is None)


def _columns(scan: Scan, counter: Parameter | None) -> Iterator[Integers]:
    """Each packet's count, time and counter, as three rows."""
    if counter is None:
        for rows in scan.rows():
            yield np.stack([rows["count"], rows["time"], np.zeros(len(rows), np.int64)])
        return
    for records in scan.records():
        rows, skip = records.rows, records.header_size
        lengths = rows["length"].astype(np.int64)
        values = read_parameter(counter, as_octets(records.data), starts_of(lengths) + skip, lengths - skip)
        yield np.stack([rows["count"], rows["time"], values])


def _judge(view: Snapshot, apid: int, first: int, last: int, counter: Parameter | None) -> Iterator[Gap | Doubt]:
    batches = _columns(view.scan(Selection((apid,), window(first, last + 1))), counter)
    opening = np.empty((3, 0), np.int64)
    while opening.shape[1] < _DIAGNOSED and (batch := next(batches, None)) is not None:
        opening = np.hstack([opening, batch])
    sequences: dict[int, Sequence | None] = {}
    for counts, times, values in chain([opening], batches):
        for value in np.unique(values).tolist():
            chosen = values == value
            if value not in sequences:
                if len(sequences) == MAX_COUNTERS:
                    yield Doubt(apid, f"packets.counter has over {MAX_COUNTERS} values in it; is that the right field?")
                    return
                reason = why_silent(counts[chosen])
                sequences[value] = None if reason else Sequence(apid, value if counter else None)
                if reason:
                    yield Doubt(apid, f"with counter {value}, {reason}" if counter else reason)
            if sequence := sequences[value]:
                yield from sequence.take(counts[chosen], times[chosen])
    for sequence in filter(None, sequences.values()):
        yield from sequence.finish()
