"""Rows of a table, and how they are put in order and read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dds_server.formats.columns import Integers
from dds_server.parameters import limits
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.kinds import Kind
from dds_server.parameters.model import Field
from dds_server.parameters.plans import Part
from dds_server.parameters.values import Values, joined

MAX_CELLS = 400_000
"""About so many cells are worked on at once."""
OWN_COLUMNS = 2
"""A row's time and its index count as cells too."""
NO_REPEAT = -1

FORMS: dict[str, Callable[[Decoder, Field, int], Values]] = {
    "engineering": Decoder.engineering,
    "raw": Decoder.raw,
    "exact_raw": Decoder.exact_raw,
    "valid_raw": Decoder.valid_raw,
    "presence": Decoder.presence,
    "limit": limits.states,
    "excess": limits.excess,
}
"""What a column can show of a sample."""
_BITS_TO_A_CELL = 128
"""So many bits of text count as one more cell."""


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a table."""

    times: Integers
    columns: list[Values]
    index: Integers | None = None
    """In a table with repeats: for each row, the number of the repeat at each level, and then NO_REPEAT."""

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Integers | slice) -> "Block":
        index = None if self.index is None else self.index[which]
        return Block(self.times[which], [column[which] for column in self.columns], index)

    def __add__(self, other: "Block") -> "Block":
        columns = [joined([own, more]) for own, more in zip(self.columns, other.columns, strict=True)]
        index = None
        if self.index is not None and other.index is not None:
            index = np.concatenate([self.index, other.index])
        return Block(np.concatenate([self.times, other.times]), columns, index)


@dataclass(frozen=True)
class Assembler:
    """Makes blocks from parts. It reads their cells a block at a time, so that many repeats need little memory."""

    forms: Sequence[str]
    """For each column, one of the FORMS."""
    kinds: Sequence[Kind]
    depth: int
    widest: int = 0
    """The bits that the cells of one row can come from. Long texts may overlap, and so outgrow their packets."""

    @property
    def _rows_at_once(self) -> int:
        cells_of_a_row = len(self.kinds) + OWN_COLUMNS + self.widest // _BITS_TO_A_CELL
        return max(MAX_CELLS // cells_of_a_row, 1)

    def blocks(self, parts: list[Part], times: Integers) -> Iterator[Block]:
        """Give the rows by time, then by packet, then as they lie in the packet. `times` are those of the packets."""
        parts = [part for part in parts if len(part.places)]
        if len(parts) == 1 and len(parts[0].cells) == len(self.kinds) and not self.depth:
            yield from self._of_one(parts[0], times)
        elif parts:
            yield from self._merged(parts, times)

    def _of_one(self, part: Part, times: Integers) -> Iterator[Block]:
        """Give the rows of one part that has every column. They are in order already."""
        for first in range(0, len(part.places), self._rows_at_once):
            places = part.places[first : first + self._rows_at_once]
            cells = [values for _, values in self._read(part, places)]
            yield Block(times[part.scope.packets[places]] + part.delay, cells)

    def _merged(self, parts: list[Part], times: Integers) -> Iterator[Block]:
        """Give the rows of several parts. Those with one time, packet, repeat and rank share a row."""
        row_times, rows_of_parts = self._in_order(parts, times)
        for first in range(0, len(row_times), self._rows_at_once):
            own_times = row_times[first : first + self._rows_at_once]
            columns = [Values.missing(len(own_times), kind) for kind in self.kinds]
            index = np.full((len(own_times), self.depth), NO_REPEAT)
            for part, rows in zip(parts, rows_of_parts, strict=True):
                chosen = np.flatnonzero((rows >= first) & (rows < first + len(own_times)))
                if not len(chosen):
                    continue
                places = part.places[chosen]
                into = rows[chosen] - first
                for level, numbers in enumerate(part.scope.path):
                    index[into, level] = numbers[places]
                for column, values in self._read(part, places):
                    columns[column].put(into, values)
            yield Block(own_times, columns, index if self.depth else None)

    def _in_order(self, parts: list[Part], times: Integers) -> tuple[Integers, list[Integers]]:
        """Return the time of each row, and for each part the rows of its places."""
        counts = [len(part.places) for part in parts]
        packets = np.concatenate([part.packets for part in parts])
        sample_times = times[packets] + np.repeat([part.delay for part in parts], counts)
        keys = [sample_times, packets]
        for level in range(self.depth):
            keys.append(np.concatenate([_place_at(part, level) for part in parts]))
        keys.append(np.concatenate([part.ranks for part in parts]))
        order = np.lexsort(keys[::-1])
        starts_a_row = np.zeros(len(order), bool)
        starts_a_row[0] = True
        for key in keys:
            starts_a_row[1:] |= np.diff(key[order]) != 0
        row_of = np.empty(len(order), np.int64)
        row_of[order] = np.cumsum(starts_a_row) - 1
        return sample_times[order[starts_a_row]], np.split(row_of, np.cumsum(counts)[:-1])

    def _read(self, part: Part, places: Integers) -> Iterator[tuple[int, Values]]:
        """Read a part's cells at some places. A decoder that is small enough shares its work among its parts."""
        decoder = part.scope.decoder
        if len(decoder.packets) > self._rows_at_once:
            decoder = decoder.part(places)
        for column, field, sample in part.cells:
            values = FORMS[self.forms[column]](decoder, field, sample)
            if len(values.data) != len(places):
                values = values[places]
            yield column, values.as_kind(self.kinds[column])


def _place_at(part: Part, level: int) -> Integers:
    """Number the group and the repeat that each row of a part lies in at one level. Those that lie in none go first."""
    scope = part.scope
    if level >= len(scope.groups):
        return np.full(len(part.places), NO_REPEAT)
    repeats = scope.path[level][part.places]
    return (scope.groups[level].order << 32) | repeats
