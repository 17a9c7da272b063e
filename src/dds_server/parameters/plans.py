"""Which rows the packets of one layout give, and which sample goes into each cell."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dds_server.formats.columns import Integers, Mask
from dds_server.parameters.database import ParameterDatabase, fields_of
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Field, Group, Layout, Parameter
from dds_server.parameters.samples import delay_of


class Cell(NamedTuple):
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
        return self if wanted.all() else replace(self, places=self.places[wanted], ranks=self.ranks[wanted])


@dataclass
class _Rows:
    """Those of a packet, or of each repeat of one group."""

    fixed: dict[tuple[int, int], list[Cell]] = field(default_factory=dict)
    """By delay, and by the place among a parameter's samples with that delay."""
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
                self.fixed.setdefault((delay, taken[delay]), []).append(Cell(column, one, sample))
                taken[delay] += 1

    def __len__(self) -> int:
        return len(self.fixed) + sum(map(len, self.uneven.values()))

    def parts(self, scope: Scope) -> Iterator[Part]:
        decoder, places = scope.decoder, np.arange(len(scope.packets))
        for (delay, rank), cells in self.fixed.items():
            part = Part(scope, cells, delay, places, np.broadcast_to(rank, places.shape))
            yield part.only(_may_have(decoder, [cell.field for cell in cells]))
        for column, fields in self.uneven.items():
            ranks = np.zeros(len(places), np.int64)
            for one in fields:
                yield Part(scope, [Cell(column, one)], 0, places, ranks).only(_may_have(decoder, [one]))
                ranks = ranks + (decoder.is_true(one.present, keep=False) if one.present else 1)


def _may_have(decoder: Decoder, fields: Sequence[Field]) -> Mask:
    """Say which places have any of these fields, or are too short to tell."""
    conditions = [one.present for one in fields if one.present]
    found = np.full(len(decoder.packets), not fields or len(conditions) < len(fields))
    for condition in conditions:
        if not found.all():
            truth = decoder.truth(condition, keep=False)
            found |= truth.data | ~truth.known
    return found


class Plan:
    """`wanted` has each column's parameter in the layout's database, or None."""

    def __init__(self, database: ParameterDatabase, layout: Layout, wanted: Sequence[Parameter | None]) -> None:
        self.database = database
        self.layout = layout
        self.fields = fields_of(layout)
        self._rows: dict[Group | None, _Rows] = {} if wanted else {None: _Rows({(0, 0): []})}
        for column, parameter in enumerate(wanted):
            fields = self.fields.get(parameter, []) if parameter else []
            for group in dict.fromkeys(one.group for one in fields):
                self._rows.setdefault(group, _Rows()).add(column, [one for one in fields if one.group is group])

    @property
    def depth(self) -> int:
        """How many numbers the longest index has."""
        return max((len(group.lineage) for group in self._rows if group), default=0)

    @property
    def delays(self) -> set[int]:
        of_uneven = {0 for rows in self._rows.values() if rows.uneven}
        return of_uneven | {delay for rows in self._rows.values() for delay, _ in rows.fixed}

    @property
    def most_rows(self) -> int:
        """Of a packet whose groups each have one repeat."""
        return sum(map(len, self._rows.values()))

    def parts(self, decoder: Decoder, packets: Integers) -> Iterator[Part]:
        """Give the rows of these packets. Raises TooManyRepeatsError."""
        scopes: dict[Group | None, Scope] = {None: Scope(decoder, packets)}
        for group, rows in self._rows.items():
            for one in group.lineage if group else ():
                if one not in scopes:
                    scopes[one] = scopes[one.parent].repeats_of(one)
            for number, part in enumerate(rows.parts(scopes[group])):
                if group and number:  # a name that a repeat has twice
                    decoder.budget.spend(len(part.places))
                yield part
