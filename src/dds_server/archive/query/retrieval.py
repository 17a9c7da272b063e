"""Answering a query, by handing it to the module for its kind of source."""

from collections.abc import Callable
from dataclasses import replace

from dds_server.archive.query import auxiliary, commands, telemetry
from dds_server.archive.query.question import Query, Scratch
from dds_server.archive.storage.lists import AUXILIARY, COMMANDS
from dds_server.archive.storage.losses import ANY_APID, current_losses
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.errors import DamagedArchiveError
from dds_server.model import filters
from dds_server.model.filters import WINDOW_FIELDS, Compare, Field, Filter
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Result
from dds_server.model.source import FILTERS, MAIN_TIME, Kind, Source

_ENTRIES: dict[Kind, Callable[[Snapshot, Query], list[Entry]]] = {
    Kind.RECORDS: telemetry.entries,
    Kind.COMMANDS: commands.entries,
    Kind.FILES: auxiliary.entries,
}


def result(view: Snapshot, query: Query, config: Config, scratch: Scratch, with_notes: bool = True) -> Result:
    """Answer a query. If the archive has lost data that might belong in it, its notes say so."""
    lost = _notes_of_losses(view, query)
    try:
        found = _result(view, query, config, scratch, with_notes)
    except Refusal as refusal:
        if lost and refusal.reason == Reason.NO_DATA:
            raise DamagedArchiveError(lost[0]) from None
        raise
    if lost:
        return replace(found, notes=(*found.notes, *lost))
    return found


def _notes_of_losses(view: Snapshot, query: Query) -> list[str]:
    """Return a note if the archive has lost data of the query's source and span, or else none."""
    with view.store.database.read() as connection:
        losses = current_losses(connection)
    if not losses:
        return []
    source = query.source
    if source.kind == Kind.COMMANDS:
        names = {COMMANDS}
    elif source.kind == Kind.FILES:
        names = {AUXILIARY, source.name}
    else:
        names = {ANY_APID, *map(str, source.streams)}
    since, until = filters.bounds(query.filter, Field.TIME)
    concerning = [loss for loss in losses if loss.source in names and loss.is_within(since, until)]
    if not concerning:
        return []
    return [f"the archive has lost data of {source.label} that may belong in this answer"]


def _result(view: Snapshot, query: Query, config: Config, scratch: Scratch, with_notes: bool) -> Result:
    if query.source.kind == Kind.COMMANDS:
        return commands.result(view, query, config.profile, scratch)
    if query.source.kind == Kind.FILES:
        return auxiliary.result(view, query, scratch)
    if query.source.kind == Kind.PARAMETERS:
        from dds_server.archive.query import parameters  # only what needs a database pays for its loaders

        return parameters.result(view, query, config, scratch, with_notes)
    found = telemetry.result(view, query)
    if not with_notes:
        return found
    return replace(found, notes=telemetry.gap_notes(view, query, found.entries[0], config.profile.packets.counters))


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
