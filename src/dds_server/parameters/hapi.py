"""A kind of packet as a HAPI dataset: its parameters' types, and their values in binary."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dds_server.parameters.csvtable import TIME_LENGTH, time_texts
from dds_server.parameters.dependencies import state_names
from dds_server.parameters.kinds import engineering_kind
from dds_server.parameters.model import Coding, Field, Layout, Parameter
from dds_server.parameters.tables import Block
from dds_server.parameters.values import TIME, Values

TIME_NAME = "Time"

_NO_INTEGER = -(1 << 31)
_NO_TIME = "0001-01-01T00:00:00.000000Z"
_LONGEST_ESCAPE = 4
"""The characters that one octet of text can become, as in \\x00."""
_INTEGER_BITS = 31
"""The widest field that is sent as HAPI's integer, which has 32 bits, a sign and a fill value."""
_DOUBLE_BITS = 53
"""The widest field of whole numbers that a double holds exactly."""
_LONGEST_NUMBER = len(str(-1 << 64))


@dataclass(frozen=True)
class Form:
    """Describes a parameter in HAPI's terms."""

    type: str
    fill: str
    length: int | None = None
    name: str = ""

    def fits(self, other: "Form") -> bool:
        """Say whether values of this form can be sent as the other."""
        is_held = self.type == other.type or (self.type, other.type) == ("integer", "double")
        return is_held and (self.length or 0) <= (other.length or 0)

    @property
    def binary(self) -> str:
        """The NumPy type of a value in HAPI's binary format."""
        return {"integer": "<i4", "double": "<f8"}.get(self.type, f"S{self.length}")


def form_of(field: Field) -> Form | None:
    """Choose a field's form. Return None for a string whose greatest length cannot be stated."""
    parameter = field.parameter
    width = field.size.fixed
    kind = engineering_kind(parameter, width)
    if kind == TIME:
        return Form("isotime", _NO_TIME, TIME_LENGTH)
    if kind.kind == "f":
        return Form("double", "NaN")
    if kind.kind in "iu":
        return _form_of_whole_numbers(width)
    if states := state_names(parameter):
        return _string(max(len(name.encode()) for name in states))
    if field.size.varying:
        return None
    octets = (width + 7) // 8
    if parameter.encoding.coding == Coding.OCTETS:
        return _string(len("0x") + 2 * octets)
    return _string(_LONGEST_ESCAPE * octets)


def _form_of_whole_numbers(width: int) -> Form:
    if width <= _INTEGER_BITS:
        return Form("integer", str(_NO_INTEGER))
    if width <= _DOUBLE_BITS:
        return Form("double", "NaN")
    return _string(_LONGEST_NUMBER)


def _string(length: int) -> Form:
    return Form("string", "", max(length, 1))


def forms_of(layout: Layout) -> dict[Parameter, Form]:
    """Give the form of each parameter that a layout's dataset has, in their order."""
    found: dict[Parameter, Form] = {}
    names = {TIME_NAME.lower()}
    repeated = {field.parameter for field in layout.fields if field.group}
    for field in layout.fields:
        parameter = field.parameter
        if parameter in found or parameter in repeated or parameter.calibration_fault or parameter.stands_for:
            continue
        form = form_of(field)
        if form is None:
            continue
        name = parameter.name.replace(",", "_")
        while name.lower() in names:  # names must differ in more than their letter case
            name += "_"
        names.add(name.lower())
        found[parameter] = replace(form, name=name)
    return found


def _cells(column: Values, form: Form) -> Any:
    """Return a column's values, with the form's fill value where one is missing."""
    if form.type == "isotime":
        return np.where(column.known, time_texts(column.data.view(np.int64)), form.fill.encode())
    if form.type != "string":
        return np.where(column.known, column.data, float(form.fill))
    pairs = zip(column.data.tolist(), column.known.tolist(), strict=True)
    return [str(value).encode(errors="replace") if known else b"" for value, known in pairs]


def records(block: Block, forms: list[Form]) -> bytes:
    """Write rows in HAPI's binary format."""
    types = [f"S{TIME_LENGTH}", *(form.binary for form in forms)]
    found = np.empty(len(block), [("", kind) for kind in types])
    time, *names = found.dtype.names or ()
    found[time] = time_texts(block.times)
    for name, column, form in zip(names, block.columns, forms, strict=True):
        found[name] = _cells(column, form)
    return found.tobytes()
