"""How the packets of one table are told from others of their APID."""

from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.text import quote, suggest
from dds_server.parameters.model import (
    INTEGERS,
    AllOf,
    Coding,
    Comparison,
    Encoding,
    Field,
    Parameter,
    Reference,
    ServiceOffsets,
    bits,
)
from dds_server.parameters.sheets.entries import Described


class Spot(NamedTuple):
    """Some bits at a fixed place in a packet, and how they are read."""

    start: int
    width: int
    encoding: Encoding = Encoding(Coding.UNSIGNED)


Marks = dict[Spot, int]
"""The raw values that a kind of packet has."""

_SECONDARY_HEADER_FLAG = Spot(4, 1)


def marks_of(table: Described, service: ServiceOffsets) -> Marks:
    """Find the values that the profile gives a table's packets. Raises FormatError if `match` names no usable field."""
    keys = table.sheet.keys
    found: Marks = {}
    for octet, value in zip(service(keys.apid), (keys.type, keys.subtype), strict=True):
        if value is not None:
            found[_SECONDARY_HEADER_FLAG] = 1
            found[Spot(8 * octet, 8)] = value
    for name, value in keys.match.items():
        found[_spot(table, name, value)] = value
    return found


def _spot(table: Described, name: str, value: int) -> Spot:
    """Find the field that the profile's `match` names, and check that it can hold a value."""
    subject = f"{table.sheet.file}: the profile's match names {quote(name)}"
    names = [entry.parameter.name for entry in table.entries]
    alike = [entry for entry in table.entries if entry.parameter.name.lower() == name.lower()]
    if len(alike) != 1:
        raise FormatError(f"{subject}, which is not one field of the table{suggest(name[:100], names)}")
    field = alike[0].field
    if not field or field.group or field.start.varying or field.parameter.encoding.coding not in INTEGERS:
        raise FormatError(f"{subject}, which is no whole number that is decoded at a fixed position")
    if value.bit_length() > field.size.fixed:
        raise FormatError(f"{subject}, whose {field.size.fixed} bits cannot hold {value}")
    return Spot(field.start.fixed, field.size.fixed, field.parameter.encoding)


def exclude_each_other(one: Marks, other: Marks) -> bool:
    """Say whether no packet can have both sets of marks, since they want other values at one spot."""
    return any(spot in other and other[spot] != value for spot, value in one.items())


def condition(marks: Marks) -> AllOf:
    """Make the condition that a packet has all these marks."""
    parts = []
    for spot, value in marks.items():
        field = Field(Parameter("", encoding=spot.encoding), bits(spot.start), bits(spot.width))
        parts.append(Comparison(Reference(field.parameter, fields=(field,)), "==", value))
    return AllOf(tuple(parts))
