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
from dds_server.config.parametersources import database_of, dataset_named, notes_on, table_of
from dds_server.files import require_space
from dds_server.formats.text import format_numbers
from dds_server.formats.times import format_time
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Result, TableFacts
from dds_server.model.source import Source
from dds_server.parameters import csvtable, hapi
from dds_server.parameters.plots import Series
from dds_server.parameters.tables import Block, Table

MAX_NOTES = 20
EXACT_UP_TO = 2_000_000
"""The octets of a table that an estimate works out. The rest is taken to be alike."""


class _Making:
    """A table as it is being written."""

    def __init__(self, view: Snapshot, query: Query, config: Config) -> None:
        database = database_of(config.profile)
        self.query, self.table = query, table_of(database, query.source, query.raw, query.dataset)
        self.reader = Reader(view, config.profile.packets, database)
        self.entry = Entry(query.source, 0, 0)

    def _writer(self) -> Callable[[Block], bytes]:
        if not self.query.dataset:
            return csvtable.lines
        offered = hapi.forms_of(dataset_named(self.table.database, self.query.dataset))
        forms = [offered[column.parameter] for column in self.table.columns]
        if self.query.binary:
            return partial(hapi.records, forms=forms)
        return partial(csvtable.lines, fills=[form.fill.encode() for form in forms])

    def chunks(self) -> Iterator[bytes]:
        """The row that reaches the query's volume is the last."""
        write, volume = self._writer(), self.query.volume
        heading = b"" if self.query.dataset else csvtable.heading(column.title for column in self.table.columns)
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

    def notes(self) -> list[str]:
        found = [*self.reader.remarks, *([] if self.query.dataset else notes_on(self.table, self.query.source))]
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
    version, notes = making.table.database.version, making.notes()
    if with_gaps and making.entry.count:
        notes += telemetry.gap_notes(view, query, making.entry, config.profile.packets.counters)
    facts = TableFacts(version, "".join(kind.kind for kind in making.table.kinds))
    return Result(query.source, (making.entry,), spooled(file), (f"parameter database: {version}", *notes), table=facts)


def _why_nothing(view: Snapshot, query: Query, making: _Making) -> str:
    label = f"APID {format_numbers(query.source.streams)}"
    if making.reader.packets_read:
        return f"none of the {making.reader.packets_read} packets of {label} in this span holds these parameters"
    return telemetry.why_nothing(view, replace(query, source=replace(query.source, name=label)))


def plot(view: Snapshot, config: Config, source: Source, since: int, before: int, pixels: int) -> dict[str, Any]:
    """Of one parameter."""
    database = database_of(config.profile)
    table: Table = table_of(database, source, raw=False)
    reader, series = Reader(view, config.profile.packets, database), Series(since, before, pixels)
    for block in reader.blocks(table, Query(source, window(since, before))):
        series.add(block.times, block.columns[0])
    parameter = table.columns[0].parameter
    about = {"name": source.name, "description": parameter.description, "unit": parameter.unit}
    span = {"since": format_time(since), "before": format_time(before), "database": database.version}
    notes = {"notes": [*reader.remarks, *notes_on(table, source)], "is_time": table.kinds[0].kind == "M"}
    return about | span | notes | series.summary()
