"""Answering a query for parameters, with a table or a plot."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from dds_server.archive.query import telemetry
from dds_server.archive.query.question import OverCeilingError, Query, Scratch, spooled
from dds_server.archive.query.values import Reader
from dds_server.archive.storage.snapshot import Snapshot, totals
from dds_server.config.loading import Config
from dds_server.config.parametersources import dataset_forms, periods_of, table_of
from dds_server.files import require_space
from dds_server.formats.text import format_numbers
from dds_server.formats.times import format_time
from dds_server.model.filters import Field, bounds, window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Result, TableFacts
from dds_server.model.source import Source
from dds_server.parameters import csvtable, hapi
from dds_server.parameters.notes import databases_used, notes_on
from dds_server.parameters.periods import versions_of
from dds_server.parameters.plots import Series
from dds_server.parameters.tables import Block

MAX_NOTES = 20
EXACT_UP_TO = 2_000_000
"""The octets of a table that an estimate works out. The rest is taken to be alike."""


class _Making:
    """A table as it is being written."""

    def __init__(self, view: Snapshot, query: Query, config: Config) -> None:
        periods, span = periods_of(config.profile), bounds(query.filter, Field.TIME)
        self.query = query
        self.table = table_of(periods, query.source, query.raw, query.dataset, span)
        self.reader = Reader(view, config.profile.packets, periods)
        self.entry = Entry(query.source, 0, 0)

    def _writer(self) -> Callable[[Block], bytes]:
        if not self.query.dataset:
            return csvtable.lines
        offered = dataset_forms(self.table.periods, self.query.dataset)
        forms = [offered[column.parameter] for column in self.table.columns]
        if self.query.binary:
            return partial(hapi.records, forms=forms)
        return partial(csvtable.lines, fills=[form.fill.encode() for form in forms])

    def chunks(self) -> Iterator[bytes]:
        """The row that reaches the query's volume is the last."""
        write, volume = self._writer(), self.query.volume
        titles = [column.title for column in self.table.columns]
        heading = b"" if self.query.dataset else csvtable.heading(titles, with_index=bool(self.table.depth))
        for block in self.reader.blocks(self.table, self.query):
            data, entry = heading + write(block), self.entry
            if volume is not None and entry.size + len(data) >= volume:
                data = data[: data.index(b"\n", max(volume - entry.size - 1, len(heading))) + 1]
                block = block[: data.count(b"\n", len(heading))]
            first = int(block.times[0]) if entry.first is None else entry.first
            self.entry = Entry(
                entry.source, entry.count + len(block), entry.size + len(data), first, int(block.times[-1])
            )
            heading = b""
            yield data
            if volume is not None and self.entry.size >= volume:
                return

    def facts(self) -> TableFacts:
        used = databases_used(self.table, self.reader.periods_met[self.table])
        letters = (
            "f" if column.is_decimal else kind.kind
            for column, kind in zip(self.table.columns, self.table.kinds, strict=True)
        )
        return TableFacts(versions_of(used), "O" * bool(self.table.depth) + "".join(letters))

    def notes(self) -> list[str]:
        found = list(self.reader.remarks)
        if not self.query.dataset:
            found += notes_on(self.table, self.reader.periods_met[self.table], self.query.source.streams)
        return found[:MAX_NOTES] + [f"and {len(found) - MAX_NOTES} more notes"] * (len(found) > MAX_NOTES)


def entries(view: Snapshot, query: Query, config: Config) -> list[Entry]:
    making = _Making(view, query, config)
    for _ in making.chunks():
        if making.entry.size > EXACT_UP_TO and query.volume is None:
            whole = totals(making.reader.scan(making.table, query))
            entry, times = making.entry, whole.count / making.reader.packets_read
            more = {"count": round(entry.count * times), "size": round(entry.size * times), "last": whole.last}
            return [replace(entry, **more, is_estimate=True)]  # type: ignore[arg-type]
    return [making.entry] * bool(making.entry.count)


def result(view: Snapshot, query: Query, config: Config, scratch: Scratch, with_gaps: bool) -> Result:
    """Its size must be known before it leaves, so it is made in a scratch file."""
    making, file = _Making(view, query, config), scratch(0)
    for chunk in making.chunks():
        if query.ceiling is not None and making.entry.size > query.ceiling:
            raise OverCeilingError(making.entry.size)
        require_space(view.store.data_dir, len(chunk), config.settings.limits.min_free_space)
        file.write(chunk)
    if not making.entry.count and not query.dataset:  # for HAPI, no data is no error
        raise Refusal(Reason.NO_DATA, _why_nothing(view, query, making))
    facts = making.facts()
    notes = [f"parameter database: {facts.database}", *making.notes()]
    if with_gaps and making.entry.count:
        notes += telemetry.gap_notes(view, query, making.entry, config.profile.packets.counters)
    return Result(query.source, (making.entry,), spooled(file), tuple(notes), table=facts)


def _why_nothing(view: Snapshot, query: Query, making: _Making) -> str:
    label = f"APID {format_numbers(query.source.streams)}"
    if making.reader.packets_read:
        nothing = f"none of the {making.reader.packets_read} packets of {label} in this span holds these parameters"
        return "; ".join([nothing, *making.notes()[:3]])
    return telemetry.why_nothing(view, replace(query, source=replace(query.source, name=label)))


def plot(view: Snapshot, config: Config, source: Source, since: int, before: int, pixels: int) -> dict[str, Any]:
    """Of one parameter."""
    making, series = _Making(view, Query(source, window(since, before)), config), Series(since, before, pixels)
    table = making.table
    for block in making.reader.blocks(table, making.query):
        series.add(block.times, block.columns[0])
    used = databases_used(table, making.reader.periods_met[table])
    parameter = table.columns[0].versions.get(used[-1], table.columns[0].parameter)
    about = {"name": source.name, "description": parameter.description, "unit": parameter.unit}
    span = {"since": format_time(since), "before": format_time(before), "database": versions_of(used)}
    notes = {"notes": making.notes(), "is_time": table.kinds[0].kind == "M"}
    return about | span | notes | series.summary()
