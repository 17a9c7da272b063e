"""What a query would deliver, summed up from the tables and the index."""

from collections.abc import Callable
from dataclasses import replace

from dds_server.archive.query import auxiliary, commands
from dds_server.archive.query.question import Query
from dds_server.archive.storage.contacts import ingests_of
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.formats.times import EARLIEST
from dds_server.model import filters
from dds_server.model.filters import WINDOW_FIELDS, Compare, Field, Filter, Join
from dds_server.model.result import Entry
from dds_server.model.source import FILTERS, MAIN_TIME, Kind, Source


def selection_of(view: Snapshot, query: Query) -> Selection:
    """Work out which records a query for timed records selects."""
    tree = query.filter
    if query.source.span_valid:
        tree = _with_record_in_force(view, query)
    only = None
    if query.contact is not None:
        with view.store.database.read() as connection:
            only = ingests_of(connection, query.contact)
    return Selection(query.source.streams, tree, query.arrivals, query.sample_rate, query.volume, query.ceiling, only)


def _with_record_in_force(view: Snapshot, query: Query) -> Filter | None:
    """Widen the filter by the record in force at its start, which holds until the next (ESA CL-ESC-ID-2001, E.9)."""
    since, until = filters.bounds(query.filter, Field.TIME)
    if query.filter is None or not EARLIEST < since <= until:
        return query.filter
    time = view.before(query.source.streams, since + 1)
    if time is None or time == since:
        return query.filter
    return Join("or", query.filter, Compare(Field.TIME, "=", time))


def _record_entries(view: Snapshot, query: Query) -> list[Entry]:
    """Sum up the query's records in one entry, or in none if it has none."""
    selection = selection_of(view, query)
    found = view.totals(selection)
    if not found.count:
        return []
    return [Entry(query.source, found.count, found.size, found.first, found.last, selection.by_reception)]


_ENTRIES: dict[Kind, Callable[[Snapshot, Query], list[Entry]]] = {
    Kind.RECORDS: _record_entries,
    Kind.COMMANDS: commands.entries,
    Kind.FILES: auxiliary.entries,
}


def entries(view: Snapshot, query: Query) -> list[Entry]:
    """Sum up what a query would deliver, from the index alone. It is not for parameters."""
    return _ENTRIES[query.source.kind](view, query)


def expected(view: Snapshot, query: Query, config: Config) -> list[Entry]:
    """Sum up what a query would deliver, also if it is for parameters, which need more than the index."""
    if query.source.kind != Kind.PARAMETERS:
        return entries(view, query)
    from dds_server.archive.query import parameters

    return parameters.entries(view, query, config)


def catalogue(view: Snapshot, query: Query, config: Config) -> list[Entry]:
    """List what each source of a query holds.

    A filter on any time selects by each source's own time. Any other filter leaves out the sources that lack its field.
    """
    if query.source.kind == Kind.PARAMETERS:
        return expected(view, query, config)
    found = []
    with_files = auxiliary.held_sources(view)
    for source in config.sources.members(query.source, view.streams()):
        if source.kind == Kind.FILES and source.name not in with_files:
            continue
        tree = _in_own_time(query.filter, source.kind)
        if filters.fields(tree) <= FILTERS[source.kind]:
            listed = entries(view, replace(query, source=source, filter=tree, volume=None))
            found += [replace(entry, sample_rate=query.sample_rate) for entry in listed]
    return found


def _in_own_time(tree: Filter | None, kind: Kind) -> Filter | None:
    """Rewrite a filter, so that a time which this kind of source lacks means its main time."""

    def change(leaf: Compare) -> Compare:
        if leaf.field in WINDOW_FIELDS - FILTERS[kind]:
            return replace(leaf, field=MAIN_TIME[kind])
        return leaf

    return filters.rewrite(tree, change)


def moments(view: Snapshot, source: Source, since: int, before: int) -> list[int]:
    """List the time of each command or file in a span."""
    query = Query(source, filters.window(since, before, MAIN_TIME[source.kind]))
    if source.kind == Kind.COMMANDS:
        return [row.execution for row in commands.matching(view, query)]
    return [row.valid_from for row in auxiliary.chosen(view, query)]
