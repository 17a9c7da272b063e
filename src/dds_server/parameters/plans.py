"""Which rows the packets of one layout give, and which sample goes into each cell."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters.database import ParameterDatabase, fields_of
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Field, Group, Layout, Parameter, lineage_of
from dds_server.parameters.samples import delay_of


class Cell(NamedTuple):
    """The sample of a field that goes into one column of a row."""

    column: int
    field: Field
    sample: int = 0


@dataclass(frozen=True)
class Scope:
    """Some packets, or all the repeats of one group in them. The decoder has a place for each."""

    decoder: Decoder
    packets: Integers
    """The number of each place's packet in its batch."""
    groups: tuple[Group, ...] = ()
    path: tuple[Integers, ...] = ()
    """For each of these groups, the number of the repeat."""

    def repeats_of(self, group: Group) -> "Scope":
        """Make the scope of a group that lies directly in this one. Raises TooManyRepeatsError."""
        found = self.decoder.repeats(group)
        decoder = self.decoder.inside(group, found.owners, found.origins)
        path = (*(numbers[found.owners] for numbers in self.path), found.numbers)
        return Scope(decoder, self.packets[found.owners], (*self.groups, group), path)


@dataclass(frozen=True)
class Part:
    """One row at each of some places of a scope. Its cells are not read yet."""

    scope: Scope
    cells: Sequence[Cell]
    delay: int
    places: Integers
    ranks: Integers
    """Rows of one place and one delay are told apart by these."""

    @property
    def packets(self) -> Integers:
        return self.scope.packets[self.places]

    def only(self, wanted: Mask) -> "Part":
        """Keep the rows that a mask wants."""
        if wanted.all():
            return self
        return replace(self, places=self.places[wanted], ranks=self.ranks[wanted])


@dataclass
class _Rows:
    """The rows that a packet gives, or that each repeat of one group gives."""

    fixed: dict[tuple[int, int], list[Cell]] = field(default_factory=dict)
    """Each row's cells: by delay, and by the rank among a parameter's samples with that delay."""
    uneven: dict[int, list[Field]] = field(default_factory=dict)
    """The columns with several fields, of which a packet may lack some. Their rows differ from packet to packet."""

    def add(self, column: int, fields: list[Field]) -> None:
        if len(fields) > 1 and any(one.present for one in fields):
            self.uneven[column] = fields
            return
        taken = Counter[int]()
        for one in fields:
            for sample in range(one.samples.count):
                delay = delay_of((one, sample))
                rank = taken[delay]
                self.fixed.setdefault((delay, rank), []).append(Cell(column, one, sample))
                taken[delay] += 1

    def __len__(self) -> int:
        return len(self.fixed) + sum(map(len, self.uneven.values()))

    def parts(self, scope: Scope) -> Iterator[Part]:
        decoder = scope.decoder
        places = np.arange(len(scope.packets))
        for (delay, rank), cells in self.fixed.items():
            part = Part(scope, cells, delay, places, np.broadcast_to(rank, places.shape))
            yield part.only(_may_have(decoder, [cell.field for cell in cells]))
        for column, fields in self.uneven.items():
            ranks = np.zeros(len(places), np.int64)
            for one in fields:
                yield Part(scope, [Cell(column, one)], 0, places, ranks).only(_may_have(decoder, [one]))
                took_a_row = decoder.is_true(one.present, keep=False) if one.present else True
                ranks = ranks + took_a_row


def _may_have(decoder: Decoder, fields: Sequence[Field]) -> Mask:
    """Say which places have any of these fields, or are too short to tell."""
    conditions = [one.present for one in fields if one.present]
    is_always_there = not fields or len(conditions) < len(fields)
    found = np.full(len(decoder.packets), is_always_there)
    for condition in conditions:
        if found.all():
            break
        truth = decoder.truth(condition, keep=False)
        found |= truth.data | ~truth.known
    return found


class Plan:
    """The rows that the packets of one layout give to a table.

    `wanted` has each column's parameter in the layout's database, or None.
    """

    def __init__(self, database: ParameterDatabase, layout: Layout, wanted: Sequence[Parameter | None]) -> None:
        self.database = database
        self.layout = layout
        self.fields = fields_of(layout)
        self._rows: dict[Group | None, _Rows] = {}
        if not wanted:  # each packet then gives one row, with its time alone
            self._rows[None] = _Rows({(0, 0): []})
        for column, parameter in enumerate(wanted):
            if parameter is None:
                continue
            fields = self.fields.get(parameter, [])
            for group in dict.fromkeys(one.group for one in fields):
                in_group = [one for one in fields if one.group is group]
                self._rows.setdefault(group, _Rows()).add(column, in_group)

    @property
    def depth(self) -> int:
        """How many numbers the longest index has."""
        return max((len(group.lineage) for group in self._rows if group), default=0)

    @property
    def delays(self) -> set[int]:
        """The microseconds from a packet's time to those of its rows."""
        found: set[int] = set()
        for rows in self._rows.values():
            if rows.uneven:
                found.add(0)
            found.update(delay for delay, _ in rows.fixed)
        return found

    @property
    def most_rows(self) -> int:
        """The most rows that a packet gives if each of its groups has one repeat."""
        return sum(map(len, self._rows.values()))

    def parts(self, decoder: Decoder, packets: Integers) -> Iterator[Part]:
        """Give the rows of these packets. Raises TooManyRepeatsError."""
        scopes: dict[Group | None, Scope] = {None: Scope(decoder, packets)}
        for group, rows in self._rows.items():
            for one in lineage_of(group):
                if one not in scopes:
                    scopes[one] = scopes[one.parent].repeats_of(one)
            for number, part in enumerate(rows.parts(scopes[group])):
                if group and number:  # a name that a repeat has twice
                    decoder.budget.spend(len(part.places))
                yield part
