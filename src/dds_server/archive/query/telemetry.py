"""Answering a query for timed records."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

from dds_server.archive.query.gaps import judge_counts
from dds_server.archive.query.question import Query
from dds_server.archive.query.summing import selection_of
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot, totals
from dds_server.config.profile import Parameter
from dds_server.errors import DamagedArchiveError
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.times import EARLIEST, LATEST, format_time
from dds_server.model import filters
from dds_server.model.filters import Compare, Field
from dds_server.model.notes import Note
from dds_server.model.records import Rows, join
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Gap, Index, Payload, Result
from dds_server.moved import former_names

__getattr__ = former_names(__name__)

MAX_GAPS_TOLD = 20


def scan_of(view: Snapshot, query: Query) -> Scan:
    return view.scan(selection_of(view, query))


def _entry(query: Query, scan: Scan) -> Entry:
    found = totals(scan, "received" if scan.selection.by_reception else "time")
    return Entry(query.source, found.count, found.size, found.first, found.last, scan.selection.by_reception)


def result(view: Snapshot, query: Query) -> Result:
    """Find the query's records, or raise a Refusal that says why there are none."""
    scan = scan_of(view, query)
    entry = _entry(query, scan)
    if not entry.count and query.ceiling is not None:  # one record may be too large; the quota says so, with its size
        scan = scan_of(view, replace(query, ceiling=None))
        entry = _entry(query, scan)
    if not entry.count:
        raise Refusal(Reason.NO_DATA, why_nothing(view, query))
    header = ClusterHeader if query.source.spacecraft else TelemetryHeader
    whole = Payload(entry.size, scan.chunks)
    bare = Payload(entry.size - entry.count * header.SIZE, scan.bare)
    return Result(query.source, (entry,), whole, index=_index(view, scan), bare=bare)


def _index(view: Snapshot, scan: Scan) -> Index:
    """Offer a scan's rows and records to the formats that repack them."""

    def before(stream: int, time: int) -> Rows:
        last = view.before((stream,), time)
        if last is None:
            return join([])
        tied = view.scan(Selection((stream,), Compare(Field.TIME, "=", last)))
        return join(list(tied.rows()))[-1:]

    def of_stream(stream: int) -> Index:
        own = Scan(scan.root, [info for info in scan.infos if info.stream == stream], scan.selection, scan.kinds)
        return Index(own.rows_as_they_came, lambda: own.records(own.rows_as_they_came()), before)

    def as_they_came() -> dict[int, Index]:
        return {stream: of_stream(stream) for stream in sorted({info.stream for info in scan.infos})}

    return Index(scan.rows, scan.records, before, as_they_came)


def gap_notes(
    view: Snapshot, query: Query, entry: Entry, counters: Mapping[int, Parameter] | None = None
) -> tuple[str, ...]:
    """Tell of the gaps in the query's window. If it goes by reception or by ingest, the data found is the window."""
    try:
        return _gap_notes(view, query, entry, counters or {})
    except DamagedArchiveError as error:  # it may lie outside the window; if not, reading the data meets it too
        return (f"gaps could not be judged: {error}",)


def _gap_notes(view: Snapshot, query: Query, entry: Entry, counters: Mapping[int, Parameter]) -> tuple[str, ...]:
    since, until = filters.bounds(query.filter, Field.TIME)
    if query.volume is not None and entry.size >= query.volume and not entry.by_reception:
        until = entry.last or until
    if entry.by_reception or query.arrivals[0]:
        found = totals(view.scan(Selection(query.source.streams, query.filter, query.arrivals)), "time")
        since = found.first or since
        until = found.last or until
    gaps = judge_counts(view, query.source.streams, since, until, counters)
    notes = [Note.of_gap(gap) if isinstance(gap, Gap) else str(gap) for gap in islice(gaps, MAX_GAPS_TOLD)]
    more = sum(1 for _ in gaps)
    if more:
        notes.append(Note.of_the_rest(more, are_gaps=True))
    return tuple(notes)


def nearest(view: Snapshot, query: Query) -> tuple[int | None, int | None]:
    """Find the times of the records just before and just after the query's window."""
    since, until = filters.bounds(query.filter, Field.TIME)
    streams = query.source.streams
    before = view.before(streams, since) if since > EARLIEST else None
    after = view.after(streams, until) if until < LATEST else None
    return before, after


def why_nothing(view: Snapshot, query: Query) -> str:
    """Say, for a query that matches nothing, where its source does have data."""
    label = query.source.label
    whole = view.totals(Selection(query.source.streams))
    if whole.first is None or whole.last is None:
        return f"the archive holds nothing for {label}"
    text = f"nothing matches; {label} has data from {format_time(whole.first)} to {format_time(whole.last)}"
    sides = zip(("before", "after"), nearest(view, query), strict=True)
    near = [f"{format_time(time)} {side} the window" for side, time in sides if time is not None]
    if near:
        text += f", the nearest at {' and '.join(near)}"
    return f"{text} (all times are UTC)"
