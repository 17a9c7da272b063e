"""A kind of packet as a HAPI dataset: its parameters' types, and their values in binary."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dds_server.parameters.calibrations import States
from dds_server.parameters.csvtable import TIME_LENGTH, time_texts
from dds_server.parameters.kinds import engineering_kind
from dds_server.parameters.model import Coding, Field, Layout, Parameter
from dds_server.parameters.tables import Block
from dds_server.parameters.values import TIME, Values

TIME_NAME = "Time"

_NO_INTEGER = -(1 << 31)
_NO_TIME = "0001-01-01T00:00:00.000000Z"
_LONGEST_ESCAPE = 4
"""The characters that one octet of text can become, as in \\x00."""


@dataclass(frozen=True)
class Form:
    """How HAPI has a parameter."""

    type: str
    fill: str
    length: int | None = None
    name: str = ""

    def fits(self, other: "Form") -> bool:
        """Whether values of this form can be sent as the other."""
        is_held = self.type == other.type or (self.type, other.type) == ("integer", "double")
        return is_held and (self.length or 0) <= (other.length or 0)

    @property
    def binary(self) -> str:
        return {"integer": "<i4", "double": "<f8"}.get(self.type, f"S{self.length}")


def form_of(field: Field) -> Form | None:
    """None for one that may be too long to state its length."""
    parameter, width = field.parameter, field.size.fixed
    kind, coding = engineering_kind(parameter, width), parameter.encoding.coding
    if kind == TIME:
        return Form("isotime", _NO_TIME, TIME_LENGTH)
    if kind.kind == "f" or (kind.kind in "iu" and 32 <= width <= 53):
        return Form("double", "NaN")
    if kind.kind in "iu":
        return Form("integer", str(_NO_INTEGER)) if width < 32 else Form("string", "", len(str(-1 << 64)))
    texts = [text for _, one in parameter.calibrations if isinstance(one, States) for *_, text in one.ranges]
    if texts:
        return Form("string", "", max(1, *(len(text.encode()) for text in texts)))
    if field.size.varying:
        return None
    octets = -(-width // 8)
    return Form("string", "", max(1, 2 + 2 * octets if coding == Coding.OCTETS else _LONGEST_ESCAPE * octets))


def forms_of(layout: Layout) -> dict[Parameter, Form]:
    """The parameters that its dataset has, in their order."""
    found, names = dict[Parameter, Form](), {TIME_NAME.lower()}
    repeated = {field.parameter for field in layout.fields if field.group}
    for field in layout.fields:
        parameter, name = field.parameter, field.parameter.name.replace(",", "_")
        if parameter in found or parameter in repeated or parameter.calibration_fault or parameter.stands_for:
            continue
        if form := form_of(field):
            while name.lower() in names:  # names must differ in more than their letter case
                name += "_"
            names.add(name.lower())
            found[parameter] = replace(form, name=name)
    return found


def _cells(column: Values, form: Form) -> Any:
    if form.type == "isotime":
        return np.where(column.known, time_texts(column.data.view(np.int64)), form.fill.encode())
    if form.type != "string":
        return np.where(column.known, column.data, float(form.fill))
    pairs = zip(column.data.tolist(), column.known.tolist(), strict=True)
    return [str(value).encode(errors="replace") if known else b"" for value, known in pairs]


def records(block: Block, forms: list[Form]) -> bytes:
    found = np.empty(len(block), [("", f"S{TIME_LENGTH}"), *(("", form.binary) for form in forms)])
    time, *names = found.dtype.names or ()
    found[time] = time_texts(block.times)
    for name, column, form in zip(names, block.columns, forms, strict=True):
        found[name] = _cells(column, form)
    return found.tobytes()
