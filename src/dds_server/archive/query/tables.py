"""A table of values or of their statistics, as an answer."""

from collections.abc import Iterator
from dataclasses import replace

from dds_server.archive.query.answers import Answer
from dds_server.archive.query.question import Query
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.config.parametersources import dataset_forms, table_of
from dds_server.model.filters import Field, bounds
from dds_server.model.request import Form
from dds_server.model.result import TableFacts
from dds_server.parameters import statistics
from dds_server.parameters.blocks import Block
from dds_server.parameters.holding import Holder
from dds_server.parameters.tables import Table
from dds_server.parameters.writers import ColumnWriter, HapiWriter, Heading, Writer


class ValueTable(Answer):
    """Writes a table in the form that its query asks for."""

    def __init__(self, view: Snapshot, query: Query, config: Config) -> None:
        super().__init__(view, query, config)
        span = bounds(query.filter, Field.TIME)
        self.table = table_of(self.periods, query.source, query.raw, query.dataset, span)
        self.heading = self._heading()
        self.holder: Holder | None = None
        if query.shape.fill or query.shape.changes:
            self.holder = Holder(query.shape.fill, query.shape.changes)
            samples = [replace(column, form="presence") for column in self.table.columns]
            self.table = Table(self.periods, [*self.table.columns, *samples], span)
        self.tables = [self.table]

    def _heading(self) -> Heading:
        table = self.table
        titles = [column.title for column in table.columns]
        units = [table.unit_of(column) for column in table.columns]
        kinds = []
        for column, kind in zip(table.columns, table.kinds, strict=True):
            kinds.append("f" if column.is_decimal else kind.kind)
        if not self.query.shape.every:
            return Heading(titles, "".join(kinds), units, has_index=bool(table.depth))
        return Heading(
            [f"{title}_{figure}" for title in titles for figure in statistics.FIGURES],
            "".join(map(statistics.kinds_of, kinds)),
            ["" if figure == "count" else unit for unit in units for figure in statistics.FIGURES],
            has_index=False,
        )

    @property
    def may_be_empty(self) -> bool:
        return super().may_be_empty or bool(self.query.dataset)

    def writer(self) -> Writer:
        if self.query.dataset:
            offered = dataset_forms(self.periods, self.query.dataset)
            forms = [offered[column.parameter] for column in self.table.columns]
            return HapiWriter(self.heading, forms, self.query.binary)
        if self.query.shape.form == Form.PARQUET:
            from dds_server.parameters.parquet import ParquetWriter

            return ParquetWriter(self.heading)
        if self.query.shape.form == Form.COLUMNS:
            return ColumnWriter(self.heading)
        return Writer(self.heading)

    def blocks(self) -> Iterator[Block]:
        """Give the rows: filled, thinned to their changes or reduced to statistics, if the query asks for that."""
        shape = self.query.shape
        found = self.reader.blocks(self.table, self.query)
        if self.holder:
            found = self.holder.held(found)
        if shape.every:
            found = statistics.in_intervals((self._as_floats(block) for block in found), shape.every)
        return found

    def _as_floats(self, block: Block) -> Block:
        """Turn decimal numbers into those that statistics can be made of."""
        pairs = zip(self.table.columns, block.columns, strict=True)
        return Block(block.times, [values.as_floats() if column.is_decimal else values for column, values in pairs])

    def chunks(self) -> Iterator[bytes]:
        """Write the table. The row that reaches the query's volume is the last. Only CSV can have a volume."""
        writer = self.writer()
        volume = self.query.volume
        yield self.count(writer.opening())
        for block in self.blocks():
            data = writer.rows(block)
            if volume is not None and self.entry.size + len(data) >= volume:
                last_within = max(volume - self.entry.size - 1, 0)
                data = data[: data.index(b"\n", last_within) + 1]
                block = block[: data.count(b"\n")]
            yield self.count(data, len(block), int(block.times[0]), int(block.times[-1]))
            if self.is_full:
                break
        yield self.count(writer.ending(self.facts().database, [*self.notes(), *self.gap_notes()]))

    def facts(self) -> TableFacts:
        return replace(super().facts(), kinds=self.heading.whole().kinds[1:])
