"""The forms in which a table is sent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dds_server.formats import columnstream
from dds_server.parameters import csvtable, hapi
from dds_server.parameters.blocks import Block
from dds_server.parameters.values import Values


@dataclass(frozen=True)
class Heading:
    """The columns after the time and the index."""

    titles: Sequence[str]
    kinds: str
    """A letter for each: i, u and f for numbers, O for text, M for times, as in NumPy."""
    units: Sequence[str]
    has_index: bool

    def whole(self) -> "Heading":
        """Return a heading in which the time and the index are columns like the others."""
        own = {"time": "M"}
        if self.has_index:
            own["index"] = "O"
        titles = columnstream.distinct([*own, *self.titles])
        kinds = "".join(own.values()) + self.kinds
        units = [""] * len(own) + list(self.units)
        return Heading(titles, kinds, units, has_index=False)


class Writer:
    """Writes CSV, and is the base of the other forms. Each method returns the next octets of the table."""

    def __init__(self, heading: Heading) -> None:
        self.heading = heading

    def opening(self) -> bytes:
        return csvtable.heading(self.heading.titles, self.heading.has_index)

    def rows(self, block: Block) -> bytes:
        return csvtable.lines(block)

    def notes(self, notes: Sequence[str]) -> bytes:
        """Write notes between rows, if the form has room for them."""
        return b""

    def ending(self, database: str, notes: Sequence[str]) -> bytes:
        return b""


class HapiWriter(Writer):
    """Writes HAPI's CSV or its binary records. Neither has a heading."""

    def __init__(self, heading: Heading, forms: list[hapi.Form], is_binary: bool) -> None:
        super().__init__(heading)
        self._forms = forms
        self._is_binary = is_binary

    def opening(self) -> bytes:
        return b""

    def rows(self, block: Block) -> bytes:
        if self._is_binary:
            return hapi.records(block, self._forms)
        block = Block(block.times, [values.without_nan() for values in block.columns])  # NaN is written as the fill
        return csvtable.lines(block, [form.fill.encode() for form in self._forms])


class ColumnWriter(Writer):
    """Writes the binary columns of `formats.columnstream`."""

    def opening(self) -> bytes:
        whole = self.heading.whole()
        return columnstream.opening(whole.titles, whole.kinds, whole.units)

    def rows(self, block: Block) -> bytes:
        return columnstream.block([(values.data, values.known) for values in typed_columns(block, self.heading)])

    def notes(self, notes: Sequence[str]) -> bytes:
        return columnstream.notes(notes)

    def ending(self, database: str, notes: Sequence[str]) -> bytes:
        return columnstream.ENDING


def typed_columns(block: Block, heading: Heading) -> list[Values]:
    """List a block's columns with its time and its index. Each has just the type that the heading states."""
    found = [Values(block.times.view("datetime64[us]"), np.ones(len(block), bool))]
    if block.index is not None:
        texts = np.array([cell[1:].decode() for cell in csvtable.index_cells(block.index)], object)
        found.append(Values(texts, texts != ""))
    for values, kind in zip(block.columns, heading.kinds, strict=True):
        found.append(_plain(values, kind))
    return found


def _plain(values: Values, kind: str) -> Values:
    """Turn a column of objects into floats or texts alone.

    The objects are decimal numbers, or else texts; among those may be the numbers of another period.
    """
    if values.data.dtype.kind != "O":
        return values
    if kind == "f":
        return values.as_floats()
    texts = [one if isinstance(one, str) else csvtable.number(one).decode() for one in values.data.tolist()]
    return Values(np.array(texts, object), values.known)
