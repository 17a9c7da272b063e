"""Decoding parameters from the archive's packets, on demand."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.clocks import OnBoardTimes
from dds_server.archive.ingest.dating.correlations import in_force
from dds_server.archive.ingest.dating.layouts import IndexedOtherwise
from dds_server.archive.query.question import Query
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Packets as PacketLayout
from dds_server.formats.columns import Integers, Mask, as_octets
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.text import format_numbers
from dds_server.formats.times import DAY, EARLIEST, LATEST, MINUTE, SECOND
from dds_server.model import filters
from dds_server.model.filters import Compare, Field
from dds_server.model.records import NO_CLOCK, Records, Rows, by_stream
from dds_server.model.source import PARAMETERS, Kind, Source
from dds_server.parameters.calibrations import Instant
from dds_server.parameters.kinds import engineering_kind, raw_kind
from dds_server.parameters.model import Parameter, Reference
from dds_server.parameters.packets import Packets, Surroundings
from dds_server.parameters.periods import NO_PERIOD, Periods, apids_of, decoded
from dds_server.parameters.raw import PADDING
from dds_server.parameters.tables import Block, Choice, Column, Table
from dds_server.parameters.values import Values

HOLDS_FOR = DAY
"""How long the last value of a parameter counts for others that depend on it."""
MAX_HELD = 200_000
"""The samples of one such parameter that are kept for later questions."""


_REACH_GROWTH = 16
"""The search for a last value goes back a minute, and then each time so many times as far."""
_NO_SPAN = LATEST, EARLIEST


class _Input(NamedTuple):
    """A value that others depend on: a parameter's engineering value, or its valid raw one."""

    parameter: Parameter
    calibrated: bool


class _Changes(NamedTuple):
    """The samples of an input that count in a span."""

    since: int
    until: int
    samples: Block


def packets_in(records: Records, layout: PacketLayout) -> Packets:
    """Make records into packets as the decoder takes them."""
    rows = records.rows
    bodies = records.bodies
    has_crc = np.isin(rows["stream"], list(layout.with_crc))
    data = as_octets(records.data + PADDING)
    return Packets(data, bodies.starts, bodies.lengths, rows["time"], rows["received"], has_crc)


class Clock(Surroundings):
    """Dates a time in a packet as ingest dates the packet, and keeps the decoder's remarks."""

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
        code = self.layout.time
        if code.unsynchronised_bit and code.code == "cuc":
            top_bit = 1 << (8 * code.coarse - 1)  # of the seconds; it says that the clock is not synchronised
            micros = micros.only(micros.data < top_bit * SECOND)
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
    """Make the choice that applies a query's filter to samples, if those have times of their own."""
    has_own_times = table.earliest or table.latest
    if has_own_times and query.filter:
        return Selection((), query.filter).passing
    return None


class Reader(Clock):
    """Reads tables from one view of the archive, and finds there what their packets do not hold.

    It looks for that only in the `granted` APIDs, if any are named. What the others hold is unknown.
    """

    def __init__(
        self, view: Snapshot, layout: PacketLayout, periods: Periods, granted: Collection[int] | None = None
    ) -> None:
        super().__init__(layout, lambda: in_force(view.store))
        self._view = view
        self._periods = periods
        self._granted = granted
        self.notes_on_grants: dict[str, None] = {}
        """A note for each input that was not looked for in all its APIDs."""
        self._tables: dict[_Input, Table | None] = {}
        self._found: dict[_Input, _Changes] = {}
        """For each input, what was found in the span that was last looked at."""
        self._in_hand = _NO_SPAN
        """The span of the packets that are being decoded. Each kind among them would else search for itself."""
        self.packets_read = 0
        self.periods_met: dict[Table, set[int]] = defaultdict(set)
        """For each table, the numbers of the periods whose packets were read."""

    @cached_property
    def _indexed_otherwise(self) -> IndexedOtherwise:
        with self._view.store.database.read() as connection:
            return IndexedOtherwise(connection, self.layout)

    @cached_property
    def _held_streams(self) -> frozenset[int]:
        return frozenset(self._view.streams())

    def _may_hold(self, table: Table, rows: Rows) -> Mask:
        """Say by the index which packets may hold a table's columns. Any may that was indexed under another profile."""
        found = table.may_hold(rows)
        if found.all():
            return found
        for own in by_stream(rows):
            arrivals = rows["arrival"][own]
            stale = self._indexed_otherwise.between(int(rows["stream"][own[0]]), arrivals.min(), arrivals.max())
            found[own] |= np.isin(arrivals, stale)
        return found

    def scan(self, table: Table, query: Query) -> Scan:
        return self._view.scan(selection_for(table, query))

    def blocks(self, table: Table, query: Query) -> Iterator[Block]:
        """Read the rows of a table that a query selects, in time order."""
        batches = self.batches(table, self.scan(table, query))
        return table.blocks(batches, self, _choice(table, query), query.sample_rate)

    def blocks_in(self, records: Records, table: Table, query: Query) -> Iterator[Block]:
        """Decode records that are in hand, in whatever order they came."""
        rows, packets = self._take_in_hand(records)
        order = np.argsort(rows["time"], kind="stable")
        parts = [order[first : first + table.packets_at_once] for first in range(0, len(order), table.packets_at_once)]
        self._note_periods(table, rows.take(order))
        batches = ((rows.take(part), packets[part]) for part in parts)
        return table.blocks(batches, self, _choice(table, query))

    def _note_periods(self, table: Table, rows: Rows) -> None:
        """Note which periods these packets lie in."""
        numbers = self._periods.numbers_at(rows["time"])
        changes = np.flatnonzero(np.diff(numbers, prepend=NO_PERIOD - 1))
        self.periods_met[table].update(numbers[changes].tolist())

    def batches(self, table: Table, scan: Scan) -> Iterator[tuple[Rows, Packets]]:
        """Read the packets that may hold a table's columns."""

        def candidates() -> Iterator[Rows]:
            for rows in scan.rows():
                self._note_periods(table, rows)
                for first in range(0, len(rows), table.packets_at_once):
                    some = rows[first : first + table.packets_at_once]
                    self.packets_read += len(some)
                    wanted = self._may_hold(table, some)
                    if wanted.all():
                        yield some
                    elif wanted.any():
                        yield some.compress(wanted)

        for records in scan.records(candidates()):
            if len(records.rows):
                yield self._take_in_hand(records)

    def _take_in_hand(self, records: Records) -> tuple[Rows, Packets]:
        """Note the span of the records that are about to be decoded, and return their rows and packets."""
        times = records.rows["time"]
        self._in_hand = int(times.min()), int(times.max())
        return records.rows, packets_in(records, self.layout)

    def last(self, reference: Reference, times: Integers, otherwise: Values | None = None) -> Values:
        """Find a parameter's last value at each of these times; `otherwise` where it has none within HOLDS_FOR."""
        wanted = _Input(reference.parameter, reference.calibrated)
        table = self._table(wanted)
        if not len(times) or not table:
            return super().last(reference, times, otherwise)
        name = reference.parameter.name
        granted, withheld = self._apids(table)
        if withheld:
            place = f"APID {format_numbers(withheld)}, which the account is not granted"
            self.notes_on_grants[f"some values or limits depend on {name}, and it is not read from {place}"] = None
            if not self._held_streams.isdisjoint(withheld):  # the catalogue tells any account as much
                otherwise = None  # it would stand in for values that exist, and may differ
            if not granted:
                return super().last(reference, times, otherwise)
        samples = self._samples_for(wanted, times)
        if len(samples):
            places = np.searchsorted(samples.times, times, "right") - 1
            latest = samples.columns[0][places]
            is_fresh = (places >= 0) & (times - samples.times[places] <= HOLDS_FOR)
        else:
            latest = super().last(reference, times)
            is_fresh = np.zeros(len(times), bool)
        if otherwise:
            data = np.where(is_fresh, latest.data, otherwise.data)
            known = np.where(is_fresh, latest.known, otherwise.known)
            return Values(data, known)
        if not is_fresh.all():
            self.remark(f"some values are empty, since they depend on {name}, which had not come for a day")
        return latest.only(is_fresh)

    def _apids(self, table: Table) -> tuple[list[int], list[int]]:
        """Divide the APIDs that hold an input into those that are granted and the others."""
        apids = apids_of(table.columns[0].versions)
        if self._granted is None:
            return apids, []
        granted = [apid for apid in apids if apid in self._granted]
        withheld = [apid for apid in apids if apid not in self._granted]
        return granted, withheld

    def _samples_for(self, wanted: _Input, times: Integers) -> Block:
        """Return an input's samples that count at these times. The archive is read only if the last ones do not do."""
        since = int(times.min())
        until = int(times.max())
        found = self._found.get(wanted)
        if found is None or since < found.since or until > found.until:
            first_in_hand, last_in_hand = self._in_hand
            found = self._changes(wanted, min(since, first_in_hand), max(until, last_in_hand), times)
            self._found[wanted] = found
        return found.samples

    def _table(self, wanted: _Input) -> Table | None:
        if wanted not in self._tables:
            self._tables[wanted] = _table_of(self._periods, wanted)
        return self._tables[wanted]

    def _changes(self, wanted: _Input, since: int, until: int, times: Integers) -> _Changes:
        """Find an input's samples in a span, after its last one before that.

        If they are too many, only those that count at `times` are kept, and they serve no other question.
        """
        table = self._table(wanted)
        assert table
        found = self._last_sample(table, since)
        served = since, until
        for block in self._thinned(table, since + 1, until):
            if len(found) > MAX_HELD:
                places = np.searchsorted(found.times, np.append(times, LATEST), "right") - 1
                found = found[np.unique(places[places >= 0])]
                served = _NO_SPAN
            found += block
        return _Changes(*served, found)

    def _last_sample(self, table: Table, time: int) -> Block:
        """Find the last sample at or before a time. The block is empty if there is none within HOLDS_FOR."""
        found = Block(np.zeros(0, np.int64), [Values.missing(0, table.kinds[0])])
        reach = MINUTE
        while not len(found) and reach < _REACH_GROWTH * HOLDS_FOR:
            for block in self._thinned(table, time - min(reach, HOLDS_FOR), time):
                found = block[-1:]
            reach *= _REACH_GROWTH
        return found

    def _thinned(self, table: Table, since: int, until: int) -> Iterator[Block]:
        """Give an input's samples in a span, with few repeats. Its packets do not count as read, or as in hand."""
        granted, _ = self._apids(table)
        source = Source(PARAMETERS, "", Kind.PARAMETERS, "", streams=tuple(granted))
        packets_read = self.packets_read
        in_hand = self._in_hand
        for block in self.blocks(table, Query(source, filters.window(since, min(until + 1, LATEST)))):
            yield _without_repeats(block)
        self.packets_read = packets_read
        self._in_hand = in_hand


def _table_of(periods: Periods, wanted: _Input) -> Table | None:
    """Make the table of one input. It may come from another period, if its unit and type are the same there."""
    parameter = wanted.parameter
    if wanted.calibrated:
        form = "engineering"
        kind = engineering_kind(parameter, 0)
    else:
        form = "valid_raw"
        kind = raw_kind(parameter, 0)
    column = Column("", decoded(periods.counterparts(parameter)), form)
    alike = {}
    for database, other in column.versions.items():
        other_kind, _ = column.kind_in(database)
        if other is parameter or (other.unit == parameter.unit and other_kind == kind):
            alike[database] = other
    if not alike:
        return None
    return Table(periods, [Column("", alike, form)])


def _without_repeats(whole: Block) -> Block:
    """Keep the last sample of each time, and of those the first and last of each run of equal values.

    A run is cut every half of HOLDS_FOR, so that a value which keeps coming stays fresh.
    """
    is_last_of_its_time = np.diff(whole.times, append=LATEST + 1) != 0
    block = whole[np.flatnonzero(is_last_of_its_time)]
    (values,) = block.columns
    is_border = (values.data[1:] != values.data[:-1]) | (values.known[1:] != values.known[:-1])
    is_border |= np.diff(block.times // (HOLDS_FOR // 2)) > 0
    starts_a_run = np.append(True, is_border)
    ends_a_run = np.append(is_border, True)
    return block[np.flatnonzero(starts_a_run | ends_a_run)]
