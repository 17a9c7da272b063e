"""How a mission profile names a table of fields. docs/field-tables.md describes each key."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dds_server.config.values import LAST_OCTET, Apid, Integer, Location, Lower, Octet, Table, Text, Words

_ORIGINS = {"packet": 0, "data": 6}


def _origin(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word not in _ORIGINS:
        raise ValueError('must be "packet", "data", or the number of an octet')
    return _ORIGINS[word]


class FieldTable(Table):
    """A file that lists the fields of one kind of packet, and how to read it."""

    file: Location
    apid: Apid
    type: Octet | None = None
    subtype: Octet | None = None
    match: dict[str, Integer] = {}
    """By the name of a field, the raw value that it has in this kind of packet."""
    packet: Text = ""
    """Which rows count, in a table that describes several packets."""
    name: Text = ""
    prefix: Text = ""
    columns: dict[str, str] = {}
    """By our name for a column, the table's own heading."""
    ignore: Words = ()
    data_type: Text = ""
    """The type of the rows that state none."""
    types: dict[str, str] = {}
    """By the table's own word for a type, ours."""
    states: dict[str, str] = {}
    """By the name that the table gives a set of states, those states."""
    byte_order: Annotated[Literal["big", "little"], Lower] = "big"
    bit_numbering: Annotated[Literal["msb", "lsb"] | None, Lower] = None
    count_from: Annotated[Annotated[Integer, Field(ge=-1, le=LAST_OCTET)] | None, BeforeValidator(_origin)] = None
    """The octet of the packet that the table calls 0."""
    size: Annotated[Integer, Field(ge=7, le=LAST_OCTET + 1)] | None = None
    coefficients: Annotated[Literal["rising", "falling"] | None, Lower] = None
    decimal: Literal[".", ","] | None = None
