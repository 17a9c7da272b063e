"""What all answers about parameters share: how they are counted as they are made, and how a list is written."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from dds_server.archive.query import telemetry
from dds_server.archive.query.question import Query
from dds_server.archive.query.values import Reader
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.config.parametersources import passed_over, periods_or_none
from dds_server.formats.times import format_time
from dds_server.model.notes import Note
from dds_server.model.request import Form
from dds_server.model.result import Entry, TableFacts
from dds_server.model.source import PARAMETERS
from dds_server.parameters import csvtable
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.notes import databases_used, notes_on
from dds_server.parameters.periods import versions_of
from dds_server.parameters.tables import Table

MAX_NOTES = 20

Row = dict[str, Any]

_CHUNK_SIZE = 256 << 10


def note_on_undecoded(names: Sequence[str]) -> str:
    return f"{some_of(names)}: left out, since they are not decoded; `dds check` says why"


class Answer(ABC):
    """An answer that is made as its chunks are taken. Its entry, notes and facts are complete after the last."""

    def __init__(self, view: Snapshot, query: Query, config: Config) -> None:
        self.view = view
        self.query = query
        self.periods = periods_or_none(config.profile)
        self.reader = Reader(view, config.profile.packets, self.periods, query.source.granted)
        self.entry = Entry(query.source, 0, 0)
        self.tables: list[Table] = []
        """The tables that it is made from."""
        self.warnings: list[str] = []
        """The notes that come first, and so are never only counted."""
        self.with_gaps = False
        """Whether its notes are to name the gaps in its packets."""
        self._gaps: tuple[str, ...] | None = None

    @abstractmethod
    def chunks(self) -> Iterator[bytes]: ...

    def count(self, data: bytes, rows: int = 0, first: int | None = None, last: int | None = None) -> bytes:
        """Enter a chunk, with its number of rows and their times, and return it."""
        entry = self.entry
        first = min((time for time in (entry.first, first) if time is not None), default=None)
        last = max((time for time in (entry.last, last) if time is not None), default=None)
        self.entry = Entry(entry.source, entry.count + rows, entry.size + len(data), first, last)
        return data

    @property
    def is_full(self) -> bool:
        """Whether it has reached the query's volume."""
        return self.query.volume is not None and self.entry.size >= self.query.volume

    @property
    def may_be_empty(self) -> bool:
        """Whether having no rows is an answer, and no error."""
        return self.query.shape.empty_ok

    def databases(self) -> list[ParameterDatabase]:
        """List the databases that were used, in the order of their first packets; or else the latest."""
        used: set[ParameterDatabase] = set()
        periods_met: set[int] = set()
        for table in self.tables:
            used.update(databases_used(table, self.reader.periods_met[table]))
            periods_met.update(self.reader.periods_met[table])
        in_order = dict.fromkeys([*self.periods.databases_of(periods_met), *self.periods.databases])
        return [one for one in in_order if one in used] or self.periods.databases[-1:]

    def facts(self) -> TableFacts:
        return TableFacts(versions_of(self.databases()) or "none", "")

    def notes(self) -> list[str]:
        """List the warnings, and then each other note once. Those after the first MAX_NOTES are only counted."""
        found = [*self.reader.notes_on_grants, *self.reader.remarks]
        if self.tables and not self.query.dataset:
            found += self._notes_on_names()
        found = list(dict.fromkeys(found))
        if len(found) > MAX_NOTES:
            found = [*found[:MAX_NOTES], Note.of_the_rest(len(found) - MAX_NOTES)]
        return self.warnings + found

    def _notes_on_names(self) -> Iterator[str]:
        source = self.query.source
        for table in self.tables:
            yield from notes_on(table, self.reader.periods_met[table], source.streams)
        with_raw = self.query.raw or source.data_type != PARAMETERS
        if names := passed_over(self.periods, source, with_raw):
            yield note_on_undecoded(names)

    def gap_notes(self) -> tuple[str, ...]:
        """Name the gaps in its packets, if that is wanted. They are looked for only once."""
        if self._gaps is None:
            self._gaps = self._find_gaps()
        return self._gaps

    def _find_gaps(self) -> tuple[str, ...]:
        if not self.with_gaps or not self.reader.packets_read:
            return ()
        source = replace(self.query.source, streams=self.held_streams())
        query = replace(self.query, source=source)
        return telemetry.gap_notes(self.view, query, self.entry, self.reader.layout.counters)

    def held_streams(self) -> tuple[int, ...]:
        """List the source's APIDs that have packets in the archive."""
        return tuple(sorted(set(self.query.source.streams).intersection(self.view.streams())))


class Listing(Answer):
    """An answer that is a list of rows, as CSV or as JSON."""

    fields: Sequence[str]
    times: Sequence[str]
    """The fields that are times, and which `rows` gives as numbers."""

    @abstractmethod
    def rows(self) -> Iterator[Row]: ...

    def chunks(self) -> Iterator[bytes]:
        """Write the list. The row that reaches the query's volume is the last."""
        is_json = self.query.shape.form == Form.JSON
        if is_json:
            yield self.count(b"[")
        else:
            yield self.count(",".join(self.fields).encode() + b"\n")
        chunk = bytearray()
        for row in self.rows():
            if self.entry.count and self.is_full:
                break
            chunk += self._line(row, is_json)
            if len(chunk) >= _CHUNK_SIZE:
                yield bytes(chunk)
                chunk.clear()
        yield bytes(chunk)
        if is_json:
            yield self.count(b"]\n")

    def _line(self, row: Row, is_json: bool) -> bytes:
        """Write one row, and count it."""
        times = {name: row[name] for name in self.times if row[name] is not None}
        row = row | {name: format_time(time) for name, time in times.items()}
        if is_json:
            line = json.dumps({name: row[name] for name in self.fields}).encode()
            if self.entry.count:
                line = b",\n" + line
        else:
            line = b",".join(csvtable.cell(row[name]) for name in self.fields) + b"\n"
        return self.count(line, 1, min(times.values(), default=None), max(times.values(), default=None))
