"""The table vpd: the fields of variable packets, one after another, in groups that are repeated."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.mib.parameters import Parameters
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import (
    INTEGERS,
    LONGEST_PACKET,
    MAX_GROUP_DEPTH,
    Bits,
    Field,
    Group,
    Lookup,
    Parameter,
    Reference,
    Scaled,
    bits,
    lineage_of,
)

MAX_VARYING = 60
"""The most groups and deduced fields that decide where a later field lies."""


class _UnknownLayoutError(Exception):
    """From this row on, it is not known where the fields lie."""


@dataclass
class Structure:
    """What the rows of one TPSD describe."""

    fields: list[Field] = field(default_factory=list)
    skipped: dict[Parameter, str] = field(default_factory=dict)
    """The parameters that it holds and that are not decoded, each with the reason."""


def structure_of(rows: list[Row], start: int, tables: Tables, parameters: Parameters) -> Structure:
    """Lay out the rows of one TPSD from this bit on. A faulty row costs those after it, and its groups whole."""
    found = Structure()
    try:
        rows = _in_order(rows)
        _Walk(found, parameters).lay_out(rows, bits(start), None)
    except (FormatError, _UnknownLayoutError) as error:
        reason = tables.note(error) if isinstance(error, FormatError) else str(error)
        laid_out = {one.order for one in found.fields}
        for order, row in enumerate(rows):
            parameter = parameters.by_key.get(row.key("NAME"))
            if parameter and order not in laid_out:
                found.skipped[parameter] = reason
    return found


def _in_order(rows: list[Row]) -> list[Row]:
    """Sort rows by POS. A row that is there twice counts once."""
    by_place: dict[int, Row] = {}
    for row in rows:
        if by_place.setdefault(row.integer("POS"), row).cells != row.cells:
            raise row.fault("POS", "another row of this TPSD has the same position")
    return [by_place[place] for place in sorted(by_place)]


class _Walk:
    """Goes through the rows of a structure, and adds their fields to it."""

    def __init__(self, found: Structure, parameters: Parameters) -> None:
        self._found = found
        self._parameters = parameters
        self._order = -1
        """The place of the current row among all."""
        self._identifiers: list[Field] = []
        """The fields so far whose value is the ID of a parameter."""

    def lay_out(self, rows: list[Row], at: Bits, group: Group | None) -> Bits:
        """Lay out rows from a position on, and return where they end."""
        for row, members in _with_members(rows):
            self._order += 1
            at += bits(row.integer("OFFSET", 0, -LONGEST_PACKET, LONGEST_PACKET))
            if row.letter("CHOICE", "YN", "N") == "Y":
                raise _UnknownLayoutError(f"{row.place('CHOICE')}: a choice of structures is not supported")
            if len(at.varying) > MAX_VARYING:
                raise _UnknownLayoutError(f"{row.place('POS')}: more than {MAX_VARYING} parts before it vary")
            times = row.integer("FIXREP", 0, -1, LONGEST_PACKET)
            if times < 0:
                raise _UnknownLayoutError(f"{row.place('FIXREP')}: a fixed repeat of -1 is not supported")
            count = bits(times)
            if not times:  # a row with a fixed repeat has no bits of its own
                own = self._field(row, at, group)
                at += own.size
                if members:
                    count = self._count(row, own)
            if members:
                inner = Group(row.text("NAME"), group, at, count, order=self._order)
                at += self._group(row, members, inner)
        return at

    def _field(self, row: Row, at: Bits, group: Group | None) -> Field:
        parameter = self._parameters.by_key.get(row.key("NAME"))
        if parameter is None:
            raise row.fault("NAME", f"pcf has no parameter {row.text('NAME')}")
        found = Field(parameter, at, bits(0), order=self._order, group=group)
        if parameter.stands_for:
            found.selector = self._selector(row, parameter, group)
            widths = {number: bits(width) for number, (_, width) in parameter.stands_for.items()}
            found.size = Bits.of(Lookup(found.selector, widths))
        elif parameter in self._parameters.widths:
            found.size = bits(self._parameters.widths[parameter])
        else:
            raise _UnknownLayoutError(
                f"the size of {parameter.name} is not known ({parameter.fault or 'it is synthetic'})"
            )
        if row.letter("PIDREF", "YN", "N") == "Y":
            self._identifiers.append(found)
        if not parameter.fault:
            self._found.fields.append(found)
        return found

    def _selector(self, row: Row, parameter: Parameter, group: Group | None) -> Reference:
        """Find the last identifier before a deduced field, among those that its RELATED names."""
        related = self._parameters.related.get(parameter)
        around = (None, *lineage_of(group))
        for one in reversed(self._identifiers):
            if one.parameter is related and one.group in around and _is_a_whole_number(one.parameter):
                return Reference(one.parameter, fields=(one,))
        raise row.fault("NAME", f"no row before it has PIDREF Y and is the RELATED of {parameter.name}")

    @staticmethod
    def _count(row: Row, own: Field) -> Bits:
        if not _is_a_whole_number(own.parameter):
            raise _UnknownLayoutError(f"{row.place('GRPSIZE')}: the count {own.parameter.name} is no whole number")
        return Bits.of(Scaled(Reference(own.parameter, fields=(own,))))

    def _group(self, row: Row, members: list[Row], group: Group) -> Bits:
        """Lay out a group, and return its size."""
        if len(group.lineage) > MAX_GROUP_DEPTH:
            raise _UnknownLayoutError(f"{row.place('GRPSIZE')}: groups are nested more than {MAX_GROUP_DEPTH} deep")
        first = len(self._found.fields)
        try:
            group.size = self.lay_out(members, bits(0), group)
            if not group.size.varying and group.size.fixed < 1:
                raise _UnknownLayoutError(f"{row.place('GRPSIZE')}: a repeat of this group takes no bits")
        except (FormatError, _UnknownLayoutError):
            del self._found.fields[first:]
            raise
        return group.span


def _is_a_whole_number(parameter: Parameter) -> bool:
    return parameter.encoding.coding in INTEGERS and not (parameter.fault or parameter.stands_for)


def _with_members(rows: list[Row]) -> Iterator[tuple[Row, list[Row]]]:
    """Give each row that is in no group of these, with the rows of the group that it leads."""
    place = 0
    while place < len(rows):
        row = rows[place]
        size = row.integer("GRPSIZE", 0)
        if place + size >= len(rows):
            raise row.fault("GRPSIZE", f"only {len(rows) - place - 1} rows follow it in its group or structure")
        yield row, rows[place + 1 : place + 1 + size]
        place += 1 + size
