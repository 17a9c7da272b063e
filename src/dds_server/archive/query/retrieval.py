"""Answering a query, by handing it to the module for its kind of source."""

from dataclasses import replace

from dds_server.archive.query import auxiliary, commands, telemetry
from dds_server.archive.query.question import Query, Scratch
from dds_server.archive.storage.lists import AUXILIARY, COMMANDS
from dds_server.archive.storage.losses import ANY_APID, current_losses
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.errors import DamagedArchiveError
from dds_server.model import filters
from dds_server.model.filters import Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Result
from dds_server.model.source import Kind
from dds_server.moved import former_names

__getattr__ = former_names(__name__)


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
