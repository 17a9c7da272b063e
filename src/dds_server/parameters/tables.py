"""From packets in time order to the rows of a table."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.formats.text import format_numbers
from dds_server.formats.times import EARLIEST, LATEST, format_time
from dds_server.model.records import Rows, by_stream
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.blocks import MAX_CELLS, OWN_COLUMNS, Assembler
from dds_server.parameters.blocks import Block as Block
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.kinds import Kind, common_kind, engineering_kind, raw_kind
from dds_server.parameters.model import Layout, Parameter
from dds_server.parameters.packets import CRC_SIZE, Packets, Surroundings
from dds_server.parameters.periods import NO_PERIOD, Periods, Versions, decoded
from dds_server.parameters.plans import Part, Plan
from dds_server.parameters.raw import is_too_wide_for_a_float
from dds_server.parameters.repeats import Budget, TooManyRepeatsError

MAX_WAITING = 10_000_000
"""The most cells that may wait for the samples of later packets."""

_SIZES_NAMED = 3
"""Notes name at most so many wrong sizes for each layout in a batch."""
_OF_ANY_PARAMETER = {"presence": bool, "limit": np.int64, "excess": np.float64}
"""The forms whose type does not depend on the parameter."""

Choice = Callable[[Rows], Mask]
"""Says which samples are wanted, by their packets' index rows with the samples' own times."""


@dataclass(frozen=True)
class Column:
    """One name in a table, and which form of its values is shown."""

    title: str
    versions: Versions
    form: str = "engineering"
    """One of `blocks.FORMS`."""

    @property
    def parameter(self) -> Parameter:
        """The parameter as the latest database has it."""
        return next(reversed(self.versions.values()))

    @property
    def is_decimal(self) -> bool:
        """Whether its values are numbers that are kept as objects, so as to have all their digits."""
        if self.form != "exact_raw":
            return False
        versions = decoded(self.versions).items()
        return any(is_too_wide_for_a_float(one.encoding, database.width(one)) for database, one in versions)

    def kind_in(self, database: ParameterDatabase) -> tuple[Kind, int]:
        """Return the type and the width of its values by one database."""
        parameter = self.versions[database]
        width = database.width(parameter)
        if self.form in _OF_ANY_PARAMETER:
            return np.dtype(_OF_ANY_PARAMETER[self.form]), width
        if self.form == "exact_raw" and is_too_wide_for_a_float(parameter.encoding, width):
            return np.dtype(object), width
        if self.form == "engineering":
            return engineering_kind(parameter, width), width
        return raw_kind(parameter, width), width


class Table:
    """Finds the packets that hold some columns, and reads their rows. It is for the samples of one span of time."""

    def __init__(
        self,
        periods: Periods,
        columns: Sequence[Column],
        span: tuple[int, int] = (EARLIEST, LATEST),
        dataset: str | None = None,
    ) -> None:
        self.periods = periods
        self.columns = list(columns)
        plans = [plan for database in periods.databases for plan in self._plans_in(database, dataset)]
        delays = {delay for plan in plans for delay in plan.delays}
        self.earliest = min(delays, default=0)
        """The fewest microseconds from a packet's time to that of one of its samples."""
        self.latest = max(delays, default=0)
        """The most."""
        since, until = span
        self._in_span = periods.between(since - self.latest, until - self.earliest)
        self._plans = [plan for plan in plans if plan.database in self._in_span]
        self._by_apid: dict[tuple[ParameterDatabase, int], list[Plan]] = {}
        self.kinds = [_kind(column, self._in_span) for column in columns]
        self.depth = max((plan.depth for plan in plans), default=0)
        """How many numbers the longest index has. Without repeats it is 0, and the table has no index."""
        widest = sum(_text_width(column) for column in columns) if self.depth else 0
        self._assembler = Assembler([column.form for column in columns], self.kinds, self.depth, widest)
        rows_of_a_packet = max((plan.most_rows for plan in self._plans), default=1)
        cells_of_a_packet = rows_of_a_packet * (len(columns) + OWN_COLUMNS)
        self.packets_at_once = max(1, MAX_CELLS // max(cells_of_a_packet, 1))
        self._packets_that_fit = self.packets_at_once
        """How many are decoded at once now. That is fewer where packets have proved to have many repeats."""

    def unit_of(self, column: Column) -> str:
        """Name a column's unit. A raw value has none, and neither has a column whose unit changes within the span."""
        units = {one.unit for database, one in decoded(column.versions).items() if database in self._in_span}
        if column.form != "engineering" or len(units) != 1:
            return ""
        return units.pop()

    def _plans_in(self, database: ParameterDatabase, dataset: str | None) -> list[Plan]:
        wanted = [decoded(column.versions).get(database) for column in self.columns]
        if dataset:
            return [Plan(database, layout, wanted) for layout in database.layouts if layout.id == dataset]
        holding = {layout for parameter in wanted if parameter for layout in database.places[parameter]}
        return [Plan(database, layout, wanted) for layout in database.layouts if layout in holding]

    def _plans_of(self, database: ParameterDatabase, apid: int) -> list[Plan]:
        if (database, apid) not in self._by_apid:
            own = (plan for plan in self._plans if plan.database is database)
            self._by_apid[database, apid] = [plan for plan in own if apid in plan.layout.apids]
        return self._by_apid[database, apid]

    def may_hold(self, rows: Rows) -> Mask:
        """Say by the index alone which packets may hold a column. One that was archived with no service may be any."""
        if not all(plan.layout.services for plan in self._plans):
            return np.ones(len(rows), bool)
        wanted = [0]
        for plan in self._plans:
            wanted += [(kind << 8) | subtype for kind, subtype in plan.layout.services]
        services = (rows["type"].astype(np.int64) << 8) | rows["subtype"]
        return np.isin(services, wanted)

    def _by_database(self, rows: Rows) -> Iterator[tuple[ParameterDatabase, Integers]]:
        """Give the numbers of the rows that share a period and an APID, with that period's database."""
        periods = self.periods.numbers_at(rows["time"])
        for of_stream in by_stream(rows):
            borders = np.flatnonzero(np.diff(periods[of_stream])) + 1
            for own in np.split(of_stream, borders):
                period = periods[own[0]]
                if period != NO_PERIOD:
                    yield self.periods.in_force[period], own

    def matching(self, rows: Rows, packets: Packets) -> Iterator[tuple[Plan, Integers]]:
        """Give each layout's plan, with the packets that fit it and fit no layout that is derived from it."""
        for database, numbers in self._by_database(rows):
            decoder = Decoder(packets[numbers])
            apid = int(rows["stream"][numbers[0]])
            claimed_by_derived: dict[Layout, Mask] = {}
            for plan in self._plans_of(database, apid):
                layout = plan.layout
                matches = decoder.is_true(layout.criteria)
                if layout.base:
                    claimed_by_derived[layout.base] = claimed_by_derived.get(layout.base, False) | matches
                if layout in claimed_by_derived:
                    matches = matches & ~claimed_by_derived[layout]
                chosen = numbers[matches]
                if len(chosen):
                    yield plan, chosen

    def blocks(
        self,
        batches: Iterable[tuple[Rows, Packets]],
        surroundings: Surroundings,
        choice: Choice | None = None,
        sample_rate: int = 1,
    ) -> Iterator[Block]:
        """Give the rows in time order. A sample rate takes the first and every Nth packet of each layout."""
        seen = Counter[Layout]()
        waiting: Block | None = None
        for rows, packets in batches:
            matches = list(self.matching(rows, packets))
            if sample_rate > 1:
                matches = [(plan, _sampled(plan, own, rows, choice, sample_rate, seen)) for plan, own in matches]
            for plan, chosen in matches:
                _check_sizes(plan.layout, packets, chosen, surroundings)
            for parts, last_time in self._in_portions(matches, packets, surroundings):
                wanted = [_chosen(part, rows, choice) for part in parts]
                for block in self._assembler.blocks(wanted, packets.times):
                    if self.earliest < self.latest:  # a later packet may have samples from before this one's
                        complete_until = min(last_time + self.earliest, int(block.times[-1]))
                        block, waiting = _ready(waiting, block, complete_until)
                    if len(block):
                        yield block
        if waiting:
            yield waiting

    def _in_portions(
        self, matches: list[tuple[Plan, Integers]], packets: Packets, surroundings: Surroundings
    ) -> Iterator[tuple[list[Part], int]]:
        """Take as many packets at a time as memory allows. Give their parts, and the time of the last one."""
        first = 0
        while first < len(packets):
            stop = min(first + self._packets_that_fit, len(packets))
            some = [(plan, own[own.searchsorted(first) : own.searchsorted(stop)]) for plan, own in matches]
            budget = Budget()
            try:
                parts = _parts(some, packets, surroundings, budget)
            except TooManyRepeatsError as error:
                if stop - first > 1:
                    self._packets_that_fit = max((stop - first) // 4, 1)
                    continue
                surroundings.remark(f"the packet of {format_time(int(packets.times[first]))} is left out: {error}")
                parts = []
            if budget.is_mostly_left:
                self._packets_that_fit = min(2 * self._packets_that_fit, self.packets_at_once)
            yield parts, int(packets.times[stop - 1])
            first = stop


def _kind(column: Column, in_span: list[ParameterDatabase]) -> Kind:
    """Return a type for a column's values by the databases in the span, or by all if none of those decodes it."""
    databases = list(decoded(column.versions))
    relevant = [database for database in databases if database in in_span] or databases
    return common_kind(map(column.kind_in, relevant))


def _text_width(column: Column) -> int:
    """Return the most bits that a cell of a column of texts comes from, or 0 for another column."""
    kinds = map(column.kind_in, decoded(column.versions))
    return max((width for kind, width in kinds if kind.kind == "O"), default=0)


def _parts(
    matches: list[tuple[Plan, Integers]], packets: Packets, surroundings: Surroundings, budget: Budget
) -> list[Part]:
    parts: list[Part] = []
    for plan, chosen in matches:
        if len(chosen):
            parts += plan.parts(Decoder(packets[chosen], plan.fields, surroundings, budget), chosen)
    return parts


def _sampled(
    plan: Plan, chosen: Integers, rows: Rows, choice: Choice | None, rate: int, seen: Counter[Layout]
) -> Integers:
    """Keep every Nth of a layout's chosen packets. `seen` carries the count from one batch to the next."""
    if choice:
        chosen = chosen[choice(rows.take(chosen))]
    before = seen[plan.layout]
    seen[plan.layout] += len(chosen)
    first = -before % rate
    return chosen[first::rate]


def _check_sizes(layout: Layout, packets: Packets, chosen: Integers, surroundings: Surroundings) -> None:
    """Remark on packets that lack their layout's size, both with their CRC and without it."""
    if layout.size is None:
        return
    sizes = packets.sizes[chosen]
    sizes_without_crc = sizes - CRC_SIZE * packets.has_crc[chosen]
    are_right = (sizes == layout.size) | (sizes_without_crc == layout.size)
    for size in np.unique(sizes[~are_right])[:_SIZES_NAMED].tolist():
        surroundings.remark(
            f"some values may be wrong, since {layout.id} describes {layout.size} octets,"
            f" and some packets of APID {format_numbers(layout.apids)} have {size}"
        )


def _chosen(part: Part, rows: Rows, choice: Choice | None) -> Part:
    """Keep the rows of a part that the choice wants, judged by their samples' own times."""
    if choice is None:
        return part
    samples = rows.take(part.packets)
    samples["time"] += part.delay
    return part.only(choice(samples))


def _ready(waiting: Block | None, block: Block, until: int) -> tuple[Block, Block]:
    """Merge a block with the rows that wait, and divide them into those up to a time and the rest."""
    if waiting:
        block = waiting + block
    block = block[np.argsort(block.times, kind="stable")]
    ready = int(np.searchsorted(block.times, until, "right"))
    if (len(block) - ready) * len(block.columns) > MAX_WAITING:
        raise Refusal(Reason.BAD_AMOUNT, "too many samples lie between those of one packet; ask for fewer names")
    return block[:ready], block[ready:]
