"""Answering a query about parameters: with a table, a list or a plot."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dds_server.archive.query import telemetry
from dds_server.archive.query.answers import Answer
from dds_server.archive.query.events import EventList
from dds_server.archive.query.latest import Latest
from dds_server.archive.query.limits import LimitReport
from dds_server.archive.query.question import OverCeilingError, Query, Scratch, spooled
from dds_server.archive.query.tables import ValueTable
from dds_server.archive.storage.snapshot import Snapshot, totals
from dds_server.config.loading import Config
from dds_server.config.parametersources import named_by, periods_of
from dds_server.files import require_space
from dds_server.formats.text import format_numbers
from dds_server.formats.times import format_time
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Result
from dds_server.model.source import APIDS, EVENTS, LATEST_VALUES, LIMITS, PARAMETERS, Source
from dds_server.parameters.bands import bands_of
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.periods import decoded, versions_of
from dds_server.parameters.plots import Series
from dds_server.parameters.tables import Column, Table

EXACT_UP_TO = 2_000_000
"""The octets of a table that an estimate works out. The rest is taken to be alike."""

_NOTES_IN_A_REFUSAL = 3
_ANSWERS: dict[str, Callable[[Snapshot, Query, Config], Answer]] = {
    PARAMETERS: ValueTable,
    LIMITS: LimitReport,
    EVENTS: EventList,
    LATEST_VALUES: Latest,
}


def entries(view: Snapshot, query: Query, config: Config) -> list[Entry]:
    """Count what a query would deliver, by making its answer. A long table is estimated from its start."""
    answer = _ANSWERS[query.source.data_type](view, query, config)
    for _ in answer.chunks():
        if isinstance(answer, ValueTable) and answer.entry.size > EXACT_UP_TO and query.volume is None:
            return [_estimate(answer)]
    if not answer.entry.count:
        return []
    return [answer.entry]


def _estimate(answer: ValueTable) -> Entry:
    """Scale what a table has so far from the packets that it has read to all its packets."""
    whole = totals(answer.reader.scan(answer.table, answer.query))
    factor = whole.count / answer.reader.packets_read
    so_far = answer.entry
    count = round(so_far.count * factor)
    size = round(so_far.size * factor)
    return replace(so_far, count=count, size=size, last=whole.last, is_estimate=True)


def result(view: Snapshot, query: Query, config: Config, scratch: Scratch, with_gaps: bool) -> Result:
    """Answer a query. The size must be known before the answer leaves, so it is made in a scratch file."""
    answer = _ANSWERS[query.source.data_type](view, query, config)
    file = scratch(0)
    answer.with_gaps = with_gaps
    for chunk in answer.chunks():
        if query.ceiling is not None and answer.entry.size > query.ceiling:
            raise OverCeilingError(answer.entry.size)
        require_space(view.store.data_dir, len(chunk), config.settings.limits.min_free_space)
        file.write(chunk)
    if not answer.entry.count and not answer.may_be_empty:
        raise Refusal(Reason.NO_DATA, _why_nothing(answer))
    facts = answer.facts()
    notes = [f"parameter database: {facts.database}", *answer.notes(), *answer.gap_notes()]
    return Result(query.source, (answer.entry,), spooled(file), tuple(notes), table=facts)


def _why_nothing(answer: Answer) -> str:
    query = answer.query
    read = answer.reader.packets_read
    label = "any APID" if len(query.source.streams) == len(APIDS) else f"APID {format_numbers(query.source.streams)}"
    if read:
        nothing = f"none of the {read} packets of {label} in this span holds these parameters"
        return "; ".join([nothing, *answer.notes()[:_NOTES_IN_A_REFUSAL]])
    return telemetry.why_nothing(answer.view, replace(query, source=replace(query.source, name=label)))


def delays(config: Config, source: Source) -> tuple[int, int]:
    """Give the range of the samples' times, counted from their packet's."""
    periods = periods_of(config.profile)
    table = Table(periods, [Column(name, own, "presence") for name, own in named_by(periods, source).items()])
    return table.earliest, table.latest


def plot(view: Snapshot, config: Config, source: Source, since: int, before: int, pixels: int) -> dict[str, Any]:
    """Reduce one parameter's samples to so many pixels."""
    answer = ValueTable(view, Query(source, window(since, before)), config)
    series = Series(since, before, pixels)
    if len(answer.table.columns) > 1:
        raise Refusal(Reason.MALFORMED, "a plot is of one parameter, and the pattern matches more")
    for block in answer.blocks():
        series.add(block.times, block.columns[0])
    used = answer.databases()
    column = answer.table.columns[0]
    parameter = column.versions.get(used[-1], column.parameter)
    bands, are_all_drawn = _common_bands(column, used)
    notes = answer.notes() + series.notes()
    if not are_all_drawn:
        notes.append("not all of its limits can be drawn as bands; the limit report has them")
    return {
        "name": source.name,
        "description": parameter.description,
        "unit": answer.table.unit_of(column),
        "since": format_time(since),
        "before": format_time(before),
        "database": versions_of(used),
        "notes": notes,
        "bands": bands,
        "is_time": answer.table.kinds[0].kind == "M",
        **series.summary(),
    }


def _common_bands(column: Column, used: list[ParameterDatabase]) -> tuple[list[dict[str, Any]], bool]:
    """List a column's bands, and say whether they are all its limits. Where the databases differ, it has no bands."""
    versions = decoded(column.versions).items()
    each = [bands_of(parameter, database.width(parameter)) for database, parameter in versions if database in used]
    if not each:
        return [], True
    if any(own != each[0] for own in each):
        return [], False
    return each[0]
