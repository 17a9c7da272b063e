"""The parameters that rows become, with their conversions and limits."""

from dataclasses import dataclass, field

from dds_server.errors import FormatError
from dds_server.parameters.calibrations import States
from dds_server.parameters.formulas.program import Formula
from dds_server.parameters.model import ALWAYS, STRINGS, Field, Parameter
from dds_server.parameters.sheets.conversions import conversion_of, limits_of
from dds_server.parameters.sheets.sheet import Row, Sheet, one_line

OF_A_FIELD = ("data_type", "bit_length", "byte_length", "bit_offset", "byte_offset")
"""A row with none of these columns takes no room in the packet."""
OWN_VALUE = ("x", "raw")
"""What a row's formula calls the raw value of its own field."""


@dataclass(eq=False)
class Entry:
    """One parameter of a table. Its formula's names are looked up once all tables are read."""

    row: Row
    parameter: Parameter
    field: Field | None = None
    formula: Formula | None = None


@dataclass
class Described:
    """All that one table describes."""

    sheet: Sheet
    entries: list[Entry] = field(default_factory=list)
    size: int | None = None
    """The octets of its packets, if that is fixed and known."""


def is_worked_out(row: Row) -> bool:
    """Say whether a row has only a formula, and so takes no room in the packet."""
    has_a_place = row.sheet.keys.data_type or any(map(row.text, OF_A_FIELD))
    if row.damage or has_a_place or not row.text("formula"):
        return False
    try:
        formula = conversion_of(row)
    except FormatError:
        return False
    return isinstance(formula, Formula) and not any(one.name.lower() in OWN_VALUE for one in formula.inputs)


def parameter_of(row: Row, name: str) -> Parameter:
    """Make a parameter with a row's description and unit."""
    return Parameter(name, one_line(row.text("description")), one_line(row.text("unit")))


def convert(entry: Entry) -> None:
    """Give an entry its row's conversion and limits. A fault in those leaves the raw value."""
    row = entry.row
    parameter = entry.parameter
    try:
        conversion = conversion_of(row)
        if conversion and parameter.encoding.coding in STRINGS:
            raise row.fault("data_type", "a text, or a run of octets, cannot have a conversion")
        if isinstance(conversion, Formula):
            entry.formula = conversion
        elif conversion:
            parameter.calibrations = ((ALWAYS, conversion),)
    except FormatError as error:
        parameter.calibration_fault = row.sheet.note(error)
    try:
        limits = limits_of(row)
        has_states = any(isinstance(one, States) for _, one in parameter.calibrations)
        if limits and (has_states or parameter.encoding.coding in STRINGS):
            raise row.fault(None, "a state or a text cannot have numbers as its limits")
        parameter.limits = limits
    except FormatError as error:
        parameter.limits_fault = row.sheet.note(error)
