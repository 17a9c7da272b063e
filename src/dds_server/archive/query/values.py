"""Decoding parameters from the archive's packets, on demand."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.clocks import OnBoardTimes
from dds_server.archive.ingest.dating.correlations import in_force
from dds_server.archive.ingest.dating.layouts import IndexedOtherwise
from dds_server.archive.query.question import Query
from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Packets as PacketLayout
from dds_server.formats.columns import Integers, Mask, as_octets, starts_of
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.times import DAY, EARLIEST, LATEST, MINUTE, SECOND
from dds_server.model import filters
from dds_server.model.filters import Compare, Field
from dds_server.model.records import NO_CLOCK, Records, Rows, by_stream
from dds_server.model.source import PARAMETERS, Kind, Source
from dds_server.parameters.calibrations import Instant
from dds_server.parameters.kinds import engineering_kind, raw_kind
from dds_server.parameters.model import Parameter, Reference
from dds_server.parameters.packets import Packets, Surroundings
from dds_server.parameters.periods import Periods, apids_of, decoded
from dds_server.parameters.raw import PADDING
from dds_server.parameters.tables import Block, Choice, Column, Table
from dds_server.parameters.values import Values

HOLDS_FOR = DAY
"""How long the last value of a parameter counts for others that depend on it."""
MAX_HELD = 200_000
"""The samples of one such parameter that are kept for later questions."""


class Clock(Surroundings):
    """It dates a time in a packet as ingest dates the packet."""

    def __init__(self, layout: PacketLayout, correlations: Callable[[], Sequence[Correlation]]) -> None:
        self.layout = layout
        self._correlations = correlations
        self.remarks: dict[str, None] = {}

    def remark(self, text: str) -> None:
        self.remarks[text] = None

    @cached_property
    def _calendar(self) -> Calendar:
        return Calendar(self.layout, self._correlations())

    def utc(self, micros: Values, clock: str, received: Integers) -> Values:
        if clock == Instant.TAI:
            return Values(self.layout.leaps.to_utc(micros.data), micros.known)
        calendar = self._calendar if clock == Instant.CORRELATED else Calendar(self.layout, ())
        if (code := self.layout.time).unsynchronised_bit and code.code == "cuc":
            micros = micros.only(micros.data < SECOND << 8 * code.coarse - 1)
        if not len(received):
            return micros
        times = OnBoardTimes.of_micros(np.where(micros.known, micros.data, NO_CLOCK))
        dates = calendar.date(times, calendar.run_at(received))
        if dates.undatable.any():
            self.remark("some times are empty, since no epoch or time correlation dates the on-board clock")
        return Values(dates.utc, dates.usable)


def selection_for(table: Table, query: Query) -> Selection:
    """Select a table's packets in time order, widely enough for samples that are earlier or later than their packet."""
    since, until = filters.bounds(query.filter, Field.TIME)
    tree = query.filter
    if table.earliest or table.latest:
        others = [part for part in filters.conjuncts(tree) if Field.TIME not in filters.fields(part)]
        tree = filters.all_of(filters.window(since - table.latest, until - table.earliest + 1), *others)
    if Field.RECEIVED in filters.fields(tree):
        tree = filters.all_of(tree, Compare(Field.TIME, ">=", EARLIEST))
    return Selection(query.source.streams, tree, query.arrivals)


def _choice(table: Table, query: Query) -> Choice | None:
    """Where samples have times of their own, the filter applies to those."""
    is_shifted = (table.earliest or table.latest) and query.filter
    return Selection((), query.filter).passing if is_shifted else None


class Reader(Clock):
    """Reads tables from one view of the archive, and finds there what their packets do not hold."""

    def __init__(self, view: Snapshot, layout: PacketLayout, periods: Periods) -> None:
        super().__init__(layout, lambda: in_force(view.store))
        self._view = view
        self._periods = periods
        self._with_crc = np.array(sorted(layout.with_crc), np.int64)
        self._tables: dict[tuple[Parameter, bool], Table | None] = {}
        self._found: dict[tuple[Parameter, bool], tuple[int, int, Block]] = {}
        """By parameter, the span that was last looked at and the samples that count in it."""
        self._in_hand = LATEST, EARLIEST
        """The span of the packets that are being decoded. Each kind among them would else search for itself."""
        self.packets_read = 0
        self.periods_met: dict[Table, set[int]] = defaultdict(set)
        """For each table, the numbers of the periods whose packets were read."""

    @cached_property
    def _indexed_otherwise(self) -> IndexedOtherwise:
        with self._view.store.database.read() as connection:
            return IndexedOtherwise(connection, self.layout)

    def _may_hold(self, table: Table, rows: Rows) -> Mask:
        """Judge by the index, but for the packets whose types in it may have been read under another profile."""
        found = table.may_hold(rows)
        for own in () if found.all() else by_stream(rows):
            arrivals = rows["arrival"][own]
            stale = self._indexed_otherwise.between(int(rows["stream"][own[0]]), arrivals.min(), arrivals.max())
            found[own] |= np.isin(arrivals, stale)
        return found

    def scan(self, table: Table, query: Query) -> Scan:
        return self._view.scan(selection_for(table, query))

    def blocks(self, table: Table, query: Query) -> Iterator[Block]:
        batches = self.batches(table, self.scan(table, query))
        return table.blocks(batches, self, _choice(table, query), query.sample_rate)

    def blocks_in(self, records: Records, table: Table, query: Query) -> Iterator[Block]:
        """Decode records that are in hand, in whatever order they came."""
        rows, packets = self._packets_in(records)
        order = np.argsort(rows["time"], kind="stable")
        parts = [order[first : first + table.packets_at_once] for first in range(0, len(order), table.packets_at_once)]
        self._note_periods(table, rows.take(order))
        return table.blocks(((rows.take(part), packets[part]) for part in parts), self, _choice(table, query))

    def _note_periods(self, table: Table, rows: Rows) -> None:
        """Note which periods these packets lie in."""
        numbers = self._periods.numbers_at(rows["time"])
        self.periods_met[table].update(numbers[np.flatnonzero(np.diff(numbers, prepend=-2))].tolist())

    def batches(self, table: Table, scan: Scan) -> Iterator[tuple[Rows, Packets]]:
        """Read the packets that may hold a table's columns."""

        def candidates() -> Iterator[Rows]:
            for rows in scan.rows():
                self._note_periods(table, rows)
                for first in range(0, len(rows), table.packets_at_once):
                    some = rows[first : first + table.packets_at_once]
                    self.packets_read += len(some)
                    if (wanted := self._may_hold(table, some)).any():
                        yield some if wanted.all() else some.compress(wanted)

        for records in scan.records(candidates()):
            if len(records.rows):
                yield self._packets_in(records)

    def _packets_in(self, records: Records) -> tuple[Rows, Packets]:
        rows = records.rows
        lengths = rows["length"].astype(np.int64)
        starts = starts_of(lengths) + records.header_size
        sizes = lengths - records.header_size
        has_crc = np.isin(rows["stream"], self._with_crc)
        self._in_hand = int(rows["time"].min()), int(rows["time"].max())
        return rows, Packets(as_octets(records.data + PADDING), starts, sizes, rows["time"], rows["received"], has_crc)

    def last(self, reference: Reference, times: Integers, otherwise: Values | None = None) -> Values:
        parameter, key = reference.parameter, (reference.parameter, reference.calibrated)
        if not len(times) or not self._table(key):
            return super().last(reference, times, otherwise)
        since, until = int(times.min()), int(times.max())
        if key not in self._found or not self._found[key][0] <= since <= until <= self._found[key][1]:
            since, until = min(since, self._in_hand[0]), max(until, self._in_hand[1])
            self._found[key] = self._changes(key, since, until, times)
        samples = self._found[key][2]
        if not len(samples):
            latest, is_fresh = super().last(reference, times), np.zeros(len(times), bool)
        else:
            places = np.searchsorted(samples.times, times, "right") - 1
            latest, is_fresh = samples.columns[0][places], (places >= 0) & (times - samples.times[places] <= HOLDS_FOR)
        if otherwise:
            return Values(
                np.where(is_fresh, latest.data, otherwise.data), np.where(is_fresh, latest.known, otherwise.known)
            )
        if not is_fresh.all():
            self.remark(f"some values are empty, since they depend on {parameter.name}, which had not come for a day")
        return latest.only(is_fresh)

    def _table(self, key: tuple[Parameter, bool]) -> Table | None:
        """Make the table of one value. It may come from another period, if its unit and type are the same there."""
        if key not in self._tables:
            parameter, form = key[0], "engineering" if key[1] else "valid_raw"
            column = Column("", decoded(self._periods.counterparts(parameter)), form)
            kind = (engineering_kind if key[1] else raw_kind)(parameter, 0)
            alike = {
                database: other
                for database, other in column.versions.items()
                if other is parameter or (other.unit, column.kind_in(database)[0]) == (parameter.unit, kind)
            }
            self._tables[key] = Table(self._periods, [Column("", alike, form)]) if alike else None
        return self._tables[key]

    def _changes(self, key: tuple[Parameter, bool], since: int, until: int, times: Integers) -> tuple[int, int, Block]:
        """Find its samples in a span, after the last one before it, and return them with the span that they serve.

        If they are too many, only those that count at `times` are kept, and they serve no other question.
        """
        table, reach = self._table(key), MINUTE
        assert table
        found = Block(np.zeros(0, np.int64), [Values.missing(0, table.kinds[0])])
        while not len(found) and reach < 16 * HOLDS_FOR:
            for block in self._thinned(table, since - min(reach, HOLDS_FOR), since):
                found = block[-1:]
            reach *= 16
        served = since, until
        for block in self._thinned(table, since + 1, until):
            if len(found) > MAX_HELD:
                places = np.searchsorted(found.times, np.append(times, LATEST), "right") - 1
                found = found[np.unique(places[places >= 0])]
                served = LATEST, EARLIEST
            found += block
        return *served, found

    def _thinned(self, table: Table, since: int, until: int) -> Iterator[Block]:
        """Give the last sample of each time in a span. Most of those that only repeat a value are left out."""
        streams = tuple(apids_of(table.columns[0].versions))
        query = Query(
            Source(PARAMETERS, "", Kind.PARAMETERS, "", streams=streams), filters.window(since, min(until + 1, LATEST))
        )
        before = self.packets_read, self._in_hand
        for whole in self.blocks(table, query):
            block = whole[np.flatnonzero(np.diff(whole.times, append=LATEST + 1))]
            (values,) = block.columns
            changes = (values.data[1:] != values.data[:-1]) | (values.known[1:] != values.known[:-1])
            changes |= np.diff(block.times // (HOLDS_FOR // 2)) > 0
            yield block[np.flatnonzero(np.append(True, changes) | np.append(changes, True))]
        self.packets_read, self._in_hand = before
