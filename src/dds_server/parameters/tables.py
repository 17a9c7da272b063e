"""From packets in time order to the rows of a table."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import Rows, by_stream
from dds_server.parameters import raw
from dds_server.parameters.database import ParameterDatabase, fields_of
from dds_server.parameters.decoder import Decoder, Packets, Surroundings, engineering_kind
from dds_server.parameters.model import Field, Layout, Parameter
from dds_server.parameters.samples import delay_of
from dds_server.parameters.values import Values, joined

MAX_CELLS = 400_000
"""About so many are worked on at once."""

Choice = Callable[[Rows], Mask]
"""Says which samples are wanted, by their packets' index rows with the samples' own times."""


@dataclass(frozen=True)
class Column:
    title: str
    parameter: Parameter
    form: str = "engineering"
    """Or raw; or valid_raw, which is missing while the parameter is invalid. These are the decoder's methods."""


@dataclass(frozen=True)
class Block:
    """Consecutive rows."""

    times: Integers
    columns: list[Values]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Integers | slice) -> "Block":
        return Block(self.times[which], [column[which] for column in self.columns])

    def __add__(self, other: "Block") -> "Block":
        columns = [joined([own, more]) for own, more in zip(self.columns, other.columns, strict=True)]
        return Block(np.concatenate([self.times, other.times]), columns)


Moment = tuple[int, int]
"""What tells a packet's rows apart: a delay, and the place among a parameter's samples with that delay."""


class _Plan:
    """The rows that a packet of one layout gives, and the sample in each of their cells."""

    def __init__(self, layout: Layout, columns: Sequence[Column]) -> None:
        self.layout, self.fields = layout, fields_of(layout)
        self.rows: dict[Moment, list[tuple[int, Field, int]]] = {} if columns else {(0, 0): []}
        self.uneven: dict[int, list[Field]] = {}
        """The columns with several fields, of which a packet may lack some. Their rows differ from packet to packet."""
        for number, column in enumerate(columns):
            fields, taken = self.fields.get(column.parameter, []), Counter[int]()
            if len(fields) > 1 and any(field.present for field in fields):
                self.uneven[number] = fields
                continue
            for field in fields:
                for sample in range(field.samples.count):
                    delay = delay_of((field, sample))
                    self.rows.setdefault((delay, taken[delay]), []).append((number, field, sample))
                    taken[delay] += 1

    @property
    def most_rows(self) -> int:
        return len(self.rows) + sum(map(len, self.uneven.values()))


@dataclass(frozen=True)
class _Part:
    """One row of each of some packets."""

    packets: Integers
    delay: int
    ranks: Integers
    cells: dict[int, Values]

    def only(self, wanted: Mask) -> "_Part":
        if wanted.all():
            return self
        cells = {number: values[wanted] for number, values in self.cells.items()}
        return _Part(self.packets[wanted], self.delay, self.ranks[wanted], cells)


def _may_have(decoder: Decoder, fields: Sequence[Field]) -> Mask:
    """Which packets have any of these fields, or are too short to tell."""
    if not fields or not all(field.present for field in fields):
        return np.ones(len(decoder.packets), bool)
    truths = [decoder.truth(field.present) for field in fields if field.present]
    return np.asarray(np.logical_or.reduce([truth.data | ~truth.known for truth in truths]))


def _chosen(part: _Part, rows: Rows, choice: Choice | None) -> _Part:
    if choice is None:
        return part
    samples = rows.take(part.packets)
    samples["time"] += part.delay
    return part.only(choice(samples))


class Table:
    """Which packets hold some columns, and how to read them."""

    def __init__(
        self, database: ParameterDatabase, columns: Sequence[Column], layouts: Sequence[Layout] | None = None
    ) -> None:
        self.database, self.columns = database, list(columns)
        if layouts is None:
            holding = {layout for column in columns for layout in database.places[column.parameter]}
            layouts = [layout for layout in database.layouts if layout in holding]
        self._plans = [_Plan(layout, columns) for layout in layouts]
        self._by_apid: dict[int, list[_Plan]] = {}
        self.kinds = [self._kind(column) for column in columns]
        delays = [delay for plan in self._plans for delay, _ in plan.rows] + [0] * any(
            plan.uneven for plan in self._plans
        )
        self.earliest, self.latest = min(delays, default=0), max(delays, default=0)
        """The range of the samples' times, from their packet's."""
        cells = max((plan.most_rows for plan in self._plans), default=1) * (len(columns) + 2)
        self.packets_at_once = max(1, MAX_CELLS // cells)

    def _kind(self, column: Column) -> np.dtype[Any]:
        parameter, width = column.parameter, self.database.width(column.parameter)
        is_raw = column.form != "engineering"
        return raw.kind_of(parameter.encoding, width) if is_raw else engineering_kind(parameter, width)

    def _plans_of(self, apid: int) -> list[_Plan]:
        if apid not in self._by_apid:
            self._by_apid[apid] = [plan for plan in self._plans if apid in plan.layout.apids]
        return self._by_apid[apid]

    def may_hold(self, rows: Rows) -> Mask:
        """By the index alone. A packet that was archived with no service may be any."""
        if not all(plan.layout.services for plan in self._plans):
            return np.ones(len(rows), bool)
        wanted = [0, *(kind << 8 | subtype for plan in self._plans for kind, subtype in plan.layout.services)]
        return np.isin(rows["type"].astype(np.int64) << 8 | rows["subtype"], wanted)

    def matching(self, rows: Rows, packets: Packets) -> Iterator[tuple[_Plan, Integers]]:
        """Each layout, with the packets that have it and none that is derived from it."""
        for group in by_stream(rows):
            judge, claimed = Decoder(packets[group]), dict[Layout, Mask]()
            for plan in self._plans_of(int(rows["stream"][group[0]])):
                matches = judge.is_true(plan.layout.criteria)
                if plan.layout.base:
                    claimed[plan.layout.base] = claimed.get(plan.layout.base, False) | matches
                chosen = group[matches & ~claimed[plan.layout] if plan.layout in claimed else matches]
                if len(chosen):
                    yield plan, chosen

    def blocks(
        self,
        batches: Iterable[tuple[Rows, Packets]],
        surroundings: Surroundings,
        choice: Choice | None = None,
        sample_rate: int = 1,
    ) -> Iterator[Block]:
        """A sample rate takes the first and every Nth packet of each layout."""
        seen, waiting = Counter[Layout](), None
        for rows, packets in batches:
            parts: list[_Part] = []
            for plan, chosen in self.matching(rows, packets):
                if sample_rate > 1:
                    chosen = chosen[choice(rows.take(chosen))] if choice else chosen
                    before, seen[plan.layout] = seen[plan.layout], seen[plan.layout] + len(chosen)
                    chosen = chosen[(np.arange(len(chosen)) + before) % sample_rate == 0]
                decoder = Decoder(packets[chosen], plan.fields, surroundings)
                parts += (_chosen(part, rows, choice) for part in self._parts(plan, decoder, chosen))
            block = self._merged(parts, packets.times)
            if self.earliest < self.latest:  # a later packet may have samples from before this one's
                block = waiting + block if waiting else block
                block = block[np.argsort(block.times, kind="stable")]
                ready = int(np.searchsorted(block.times, packets.times[-1] + self.earliest))
                block, waiting = block[:ready], block[ready:]
            if len(block):
                yield block
        if waiting:
            yield waiting

    def _parts(self, plan: _Plan, decoder: Decoder, packets: Integers) -> Iterator[_Part]:
        def read(number: int, field: Field, sample: int) -> Values:
            values: Values = getattr(decoder, self.columns[number].form)(field, sample)
            return values

        for (delay, rank), cells in plan.rows.items():
            part = _Part(packets, delay, np.full(len(packets), rank), {cell[0]: read(*cell) for cell in cells})
            yield part.only(_may_have(decoder, [field for _, field, _ in cells]))
        for number, fields in plan.uneven.items():
            ranks = np.zeros(len(packets), np.int64)
            for field in fields:
                is_there = decoder.is_true(field.present) if field.present else np.ones(len(packets), bool)
                yield _Part(packets, 0, ranks, {number: read(number, field, 0)}).only(_may_have(decoder, [field]))
                ranks = ranks + is_there

    def _merged(self, parts: list[_Part], times: Integers) -> Block:
        if len(parts) == 1 and len(parts[0].cells) == len(self.columns):
            (part,) = parts
            return Block(times[part.packets] + part.delay, list(part.cells.values()))
        counts = [len(part.packets) for part in parts]
        nothing = [np.zeros(0, np.int64)]
        packets = np.concatenate([part.packets for part in parts] or nothing)
        ranks = np.concatenate([part.ranks for part in parts] or nothing)
        delays = np.repeat(np.array([part.delay for part in parts], np.int64), counts)
        keys = np.stack([ranks, packets, times[packets] + delays])
        order = np.lexsort(keys)
        is_first = np.append(True, np.diff(keys[:, order]).any(axis=0))[: len(order)]
        row_of = np.empty(len(order), np.int64)
        row_of[order] = np.cumsum(is_first) - 1
        block = Block(keys[2, order[is_first]], [Values.missing(int(is_first.sum()), kind) for kind in self.kinds])
        for part, places in zip(parts, np.split(row_of, np.cumsum(counts)[:-1]), strict=False):
            for number, values in part.cells.items():
                block.columns[number].put(places, values)
        return block
