"""From the rows of one table to its fields."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.model import (
    ALWAYS,
    INTEGERS,
    LONGEST_PACKET,
    Bits,
    Coding,
    Computed,
    Encoding,
    Field,
    Group,
    Parameter,
    Reference,
    Scaled,
    bits,
)
from dds_server.parameters.sheets import files, units
from dds_server.parameters.sheets.encodings import encoding_of
from dds_server.parameters.sheets.entries import OF_A_FIELD, Described, Entry, convert, is_worked_out, parameter_of
from dds_server.parameters.sheets.positions import Extent, Positions, check_coverage
from dds_server.parameters.sheets.sheet import Row, Sheet
from dds_server.parameters.sheets.types import Type, meaning_of_digits, stated_size, type_of

MAX_ELEMENTS = 4096
"""The most elements of an array whose elements each have a name. A longer one has a row for each."""
MAX_PARAMETERS = 100_000
"""In all tables together."""
MAX_VARYING = 20
"""The most arrays in one table whose length varies."""

_LONGEST_NAME = 200
_EXPAND = "expand"
_SPARE = re.compile(r"(?i)(.*_)?(spare|reserved|rsvd|unused|pad|padding|fill|filler)s?")
_SUM = re.compile(r"(?i)(total|sum)\b.*")
_LENGTH_FIELD = bits(32), bits(16)
"""The start and the size of the packet data length, which is 7 less than the packet's octets."""


def describe(sheet: Sheet, room: int = MAX_PARAMETERS) -> Described:
    """Lay out a table with at most so many parameters. If it cannot be used, each of its names has the reason."""
    try:
        return _Walk(sheet, room).run()
    except FormatError as error:
        fault = sheet.note(error)
        rows = {row.name[:_LONGEST_NAME]: row for row in sheet.rows[:room] if row.name}
        return Described(sheet, [Entry(row, Parameter(name, fault=fault)) for name, row in rows.items()])


class _Walk:
    """Goes through the rows of one table, and makes their entries."""

    def __init__(self, sheet: Sheet, room: int) -> None:
        self._sheet = sheet
        self._room = room
        self._digits = meaning_of_digits(sheet)
        units.decide_units(sheet, self._digits)
        files.check_unused(sheet)
        _drop_captions(sheet)
        self._positions = Positions(sheet, self._digits)
        self._uses = Counter(row.name for row in sheet.rows)
        self._stems = Counter(row.name.partition("[")[0] for row in sheet.rows)
        """How many rows have each name, if an index after it is left out."""
        self._entries: dict[str, Entry] = {}
        self._extents: list[Extent] = []
        self._next: Bits | str = bits(self._positions.origin)
        """Where a row with no position starts, or why that is not known."""
        self._arrays: list[tuple[Reference, int]] = []
        """The count and the width of each varying array so far."""
        self._has_expanded = False
        self._is_size_known = True

    def run(self) -> Described:
        for number, row in enumerate(self._sheet.rows):
            if is_worked_out(row):
                self._add_formula(row)
            else:
                self._read(row, number)
        if self._is_size_known:
            check_coverage(self._sheet, self._extents)
        return Described(self._sheet, list(self._entries.values()), self._size())

    def _size(self) -> int | None:
        """Return the octets of the table's packets: as the profile states them, or else as far as the fields reach."""
        stated = self._sheet.keys.size
        if not self._is_size_known or not self._extents:
            return stated
        end = max(one.start + one.size for one in self._extents)
        if end % 8 and not stated:
            self._sheet.remark(f"its fields end {end % 8} bits into an octet; is a size wrong, or a row missing?")
        return stated or (end + 7) // 8

    def _read(self, row: Row, number: int) -> None:
        """Add a row's parameters, or else its name with the fault."""
        follows = self._next
        self._next = f"it follows {row.place()}, whose size or position is not known"
        try:
            if row.damage:
                raise row.fault(None, row.damage)
            found = self._type(row, follows)
            start = self._start(row, found, follows)
            if isinstance(start, str):
                self._refuse(row, start, is_spare=not found.coding)
            else:
                self._place(row, number, found, start)
        except FormatError as error:
            self._refuse(row, self._sheet.note(error))
        if isinstance(self._next, str):
            self._is_size_known = False
            if isinstance(follows, str):
                self._next = follows

    def _type(self, row: Row, follows: Bits | str) -> Type:
        """Read a row's type. A spare needs none, and any row with a plain size can be stepped over."""
        size = stated_size(row)
        if size and not row.text("data_type") and _SPARE.fullmatch(row.name):
            return Type(None, size)
        try:
            found = type_of(row, self._digits)
        except FormatError:
            is_plain = not re.search(r"[(\[]", row.text("data_type")) and not row.text("elements")
            if size and is_plain:
                start = self._start(row, None, follows)
                if isinstance(start, Bits):
                    self._step(row, start, size)
            raise
        stem, bracket, _ = row.name.partition("[")
        if bracket and size is None and not found.shape and self._stems[stem] == 1:
            raise row.fault("name", "it could be an array or one element; write an array's length after its type")
        return found

    def _start(self, row: Row, found: Type | None, follows: Bits | str) -> Bits | str:
        """Return where a row starts in the packet, or why that is not known. Without a position, it `follows`."""
        stated = self._positions.start(row, found)
        if stated is None:
            is_bit_field = found and found.coding and found.size % 8
            if is_bit_field and self._sheet.keys.bit_numbering == "lsb":
                raise row.fault(None, 'with bit_numbering = "lsb", a bit field needs its position')
            return follows
        if self._arrays or self._has_expanded:
            raise row.fault(None, "it follows an array whose length varies, so it cannot have a fixed position")
        if self._positions.origin + stated < 0:
            raise row.fault(None, "it starts before the packet")
        return bits(self._positions.origin + stated)

    def _step(self, row: Row, start: Bits, size: int) -> None:
        """Move on past a field of a fixed size."""
        longest = 8 * self._sheet.keys.size if self._sheet.keys.size else LONGEST_PACKET
        if start.fixed + size > longest:
            raise row.fault(None, f"the field ends beyond the {longest // 8} octets that a packet can have")
        self._next = start + bits(size)
        self._extents.append(Extent(start.fixed, size, row.name or f"line {row.line}"))

    def _place(self, row: Row, number: int, found: Type, start: Bits) -> None:
        """Move on past a row, and add its entries: one for each element of a short array, and else one."""
        assert found.width
        group = None
        if found.counted_by:
            count = self._count(row, number, found, start)
            group = Group(row.name, None, start, count, bits(found.width), order=number)
            self._next = start + group.span
            self._is_size_known = False
        else:
            self._step(row, start, found.size)
            if found.size > MAX_ELEMENTS * found.width:
                group = Group(row.name, None, start, bits(found.size // found.width), bits(found.width), order=number)
        is_one_of_many_spares = _SPARE.fullmatch(row.name) and self._uses[row.name] > 1
        if not found.coding or is_one_of_many_spares:
            return
        encoding = encoding_of(row, found, start)
        model = Entry(row, parameter_of(row, row.name))
        model.parameter.encoding = encoding
        convert(model)
        elements = [("", bits(0))] if group else _elements(found, start)
        for suffix, own_start in elements:
            parameter = replace(model.parameter, name=row.name + suffix)
            own = Field(parameter, own_start, bits(found.width), order=number, group=group)
            self._keep(Entry(row, parameter, own, model.formula))

    def _count(self, row: Row, number: int, found: Type, start: Bits) -> Bits:
        """Give the number of elements of an array whose length varies."""
        assert found.width and found.counted_by
        if self._has_expanded or len(self._arrays) == MAX_VARYING:
            raise row.fault("data_type", f"at most {MAX_VARYING} arrays can vary, and none after one that expands")
        if found.counted_by == _EXPAND:
            self._has_expanded = True
            return Bits.of(Scaled(self._what_is_left(row, number, found.width, start)))
        counter = self._entries.get(found.counted_by)
        if not counter or not counter.field or counter.field.group or counter.parameter.encoding.coding not in INTEGERS:
            raise row.fault("data_type", f"{quote(found.counted_by)} is no whole number that is decoded before it")
        count = Reference(counter.parameter, fields=(counter.field,))
        self._arrays.append((count, found.width))
        return Bits.of(Scaled(count))

    def _what_is_left(self, row: Row, number: int, width: int, start: Bits) -> Reference:
        """Work out from the packet's length how many elements lie between the rows before and those after."""
        try:
            after = sum(map(self._fixed_size, self._sheet.rows[number + 1 :]))
        except FormatError as error:
            raise row.fault("data_type", f"its end is not known, because of {error}") from None
        taken = "".join(f" - {size} * n{place}" for place, (_, size) in enumerate(self._arrays))
        formula = parse(f"(8 * (length + 7) - {start.fixed + after}{taken}) / {width}")
        length = Parameter(row.name)
        references = Reference(length), *(count for count, _ in self._arrays)
        length.calibrations = ((ALWAYS, Computed(formula, references)),)
        return Reference(length, calibrated=True, fields=(Field(length, *_LENGTH_FIELD),))

    def _fixed_size(self, row: Row) -> int:
        if row.damage:
            raise row.fault(None, row.damage)
        if is_worked_out(row):
            return 0
        found = type_of(row, self._digits)
        if found.counted_by:
            raise row.fault("data_type", "its length varies too")
        return found.size

    def _add_formula(self, row: Row) -> None:
        """Add a row that has only a formula."""
        entry = Entry(row, replace(parameter_of(row, row.name), encoding=Encoding(Coding.IEEE_754)))
        convert(entry)
        try:
            self._keep(entry)
        except FormatError as error:
            self._sheet.note(error)

    def _refuse(self, row: Row, reason: str, is_spare: bool = False) -> None:
        """Add a row's name with the reason why it is not decoded, unless it is a spare."""
        if row.name and not is_spare and self._room > 0:
            self._room -= 1
            name = row.name[:_LONGEST_NAME]
            self._entries[name] = Entry(row, replace(parameter_of(row, name), fault=reason))

    def _keep(self, entry: Entry) -> None:
        """Add an entry. A second one of a name replaces the first, and has a fault."""
        row = entry.row
        name = entry.parameter.name
        if not row.name or len(row.name) > _LONGEST_NAME:
            raise row.fault("name", f"a field needs a name of at most {_LONGEST_NAME} characters")
        if self._room <= 0:
            raise FormatError(f"{self._sheet.file}: the tables have more than {MAX_PARAMETERS} parameters")
        self._room -= 1
        if earlier := self._entries.get(name):
            fault = row.fault("name", f"line {earlier.row.line} has the name {row.name} too")
            entry = Entry(row, replace(entry.parameter, fault=self._sheet.note(fault)))
        self._entries[name] = entry


def _drop_captions(sheet: Sheet) -> None:
    kept = []
    for row in sheet.rows:
        if _is_a_caption(row):
            sheet.remark_on(f"line {row.line}", "these rows are taken as captions, not as fields")
        else:
            kept.append(row)
    sheet.rows = kept


def _is_a_caption(row: Row) -> bool:
    """Say whether a row is a total, or a heading with a single cell."""
    if row.damage:
        return False
    if _SUM.fullmatch(row.name or row.cell(0)) and not row.text("data_type"):
        return True
    if row.sheet.keys.data_type and row.name:  # with the profile's type, a name alone is a field
        return False
    has_one_cell = sum(1 for cell in row.cells if cell) == 1
    return has_one_cell and not any(map(row.text, OF_A_FIELD))


def _elements(found: Type, start: Bits) -> Iterator[tuple[str, Bits]]:
    """Give the end of each element's name, and its start. The last index runs fastest."""
    for number, indices in enumerate(product(*map(range, found.shape))):
        suffix = "".join(f"[{index}]" for index in indices)
        yield suffix, start + bits(number * (found.width or 0))
