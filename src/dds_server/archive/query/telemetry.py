"""Answering a query for timed records."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

from dds_server.archive.query.gaps import judge_counts
from dds_server.archive.query.question import Query
from dds_server.archive.storage.contacts import ingests_of
from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.snapshot import Snapshot, totals
from dds_server.config.profile import Parameter
from dds_server.errors import DamagedArchiveError
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.times import EARLIEST, LATEST, format_time
from dds_server.model import filters
from dds_server.model.filters import Compare, Field, Filter, Join
from dds_server.model.notes import Note
from dds_server.model.records import Rows, join
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Gap, Index, Payload, Result

MAX_GAPS_TOLD = 20


def scan_of(view: Snapshot, query: Query) -> Scan:
    return view.scan(_selection(view, query))


def _selection(view: Snapshot, query: Query) -> Selection:
    tree = _with_record_in_force(view, query) if query.source.span_valid else query.filter
    limits = query.sample_rate, query.volume, query.ceiling
    only = None
    if query.contact is not None:
        with view.store.database.read() as connection:
            only = ingests_of(connection, query.contact)
    return Selection(query.source.streams, tree, query.arrivals, *limits, only)


def _with_record_in_force(view: Snapshot, query: Query) -> Filter | None:
    """A span-valid record holds until the next one (ESA CL-ESC-ID-2001, E.9)."""
    since, until = filters.bounds(query.filter, Field.TIME)
    if query.filter is None or not EARLIEST < since <= until:
        return query.filter
    time = view.before(query.source.streams, since + 1)
    return query.filter if time in (None, since) else Join("or", query.filter, Compare(Field.TIME, "=", time or 0))


def _entry(query: Query, scan: Scan) -> Entry:
    found = totals(scan, "received" if scan.selection.by_reception else "time")
    return Entry(query.source, found.count, found.size, found.first, found.last, scan.selection.by_reception)


def entries(view: Snapshot, query: Query) -> list[Entry]:
    found = view.totals(selection := _selection(view, query))
    return [Entry(query.source, found.count, found.size, found.first, found.last, selection.by_reception)] * bool(
        found.count
    )


def result(view: Snapshot, query: Query) -> Result:
    scan = scan_of(view, query)
    entry = _entry(query, scan)
    if not entry.count and query.ceiling is not None:  # one record may be too large; the quota says so, with its size
        scan = scan_of(view, replace(query, ceiling=None))
        entry = _entry(query, scan)
    if not entry.count:
        raise Refusal(Reason.NO_DATA, why_nothing(view, query))
    payload = Payload(entry.size, scan.chunks)

    def before(stream: int, time: int) -> Rows:
        last = view.before((stream,), time)
        tied = [] if last is None else list(view.scan(Selection((stream,), Compare(Field.TIME, "=", last))).rows())
        return join(tied)[-1:]

    def of_stream(stream: int) -> Index:
        own = Scan(scan.root, [info for info in scan.infos if info.stream == stream], scan.selection, scan.kinds)
        return Index(own.rows_as_they_came, lambda: own.records(own.rows_as_they_came()), before)

    def as_they_came() -> dict[int, Index]:
        return {stream: of_stream(stream) for stream in sorted({info.stream for info in scan.infos})}

    header_size = (ClusterHeader if query.source.spacecraft else TelemetryHeader).SIZE
    index = Index(scan.rows, scan.records, before, as_they_came)
    return Result(
        query.source, (entry,), payload, index=index, bare=Payload(entry.size - entry.count * header_size, scan.bare)
    )


def gap_notes(
    view: Snapshot, query: Query, entry: Entry, counters: Mapping[int, Parameter] | None = None
) -> tuple[str, ...]:
    """The holes within the window asked for; within the data found, where that is all there is to go by."""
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
        since, until = found.first or since, found.last or until
    gaps = judge_counts(view, query.source.streams, since, until, counters)
    notes = [Note.of_gap(gap) if isinstance(gap, Gap) else str(gap) for gap in islice(gaps, MAX_GAPS_TOLD)]
    if more := sum(1 for _ in gaps):
        notes.append(Note.of_the_rest(more, are_gaps=True))
    return tuple(notes)


def nearest(view: Snapshot, query: Query) -> tuple[int | None, int | None]:
    """The times of the records just before and just after the query's window."""
    since, until = filters.bounds(query.filter, Field.TIME)
    streams = query.source.streams
    return (
        view.before(streams, since) if since > EARLIEST else None,
        view.after(streams, until) if until < LATEST else None,
    )


def why_nothing(view: Snapshot, query: Query) -> str:
    whole = view.totals(Selection(query.source.streams))
    if whole.first is None or whole.last is None:
        return f"the archive holds nothing for {query.source.label}"
    text = (
        f"nothing matches; {query.source.label} has data from {format_time(whole.first)} to {format_time(whole.last)}"
    )
    sides = zip(("before", "after"), nearest(view, query), strict=True)
    near = [f"{format_time(time)} {side} the window" for side, time in sides if time is not None]
    return text + (f", the nearest at {' and '.join(near)}" if near else "") + " (all times are UTC)"
