"""The tables pcf and cur: what each parameter is."""

from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.calibrations import Calibration, Instant
from dds_server.parameters.mib.calibrations import Calibrations
from dds_server.parameters.mib.synthetic import read_formulas
from dds_server.parameters.mib.tables import LEAST_INTEGER, Tables
from dds_server.parameters.mib.types import Ptc, type_of
from dds_server.parameters.model import ALWAYS, STRINGS, Coding, Comparison, Condition, Parameter, Reference

_ABSOLUTE = (Coding.CUC, Coding.CDS, Coding.UNIX)
_NATURES = {
    "P": "it is synthetic, and its formula is in a language that is not supported",
    "H": "it is synthetic, and its formula is compiled into the control system",
    "C": "it is a constant, which no packet holds",
}
"""By NATUR, why such a parameter is not decoded."""


class _Mention(NamedTuple):
    """A reference by name, which is resolved once all of pcf is read."""

    asker: Parameter
    reference: Reference
    name: str
    place: str


class Parameters:
    """The parameters of a MIB, by their names in upper case."""

    def __init__(self, tables: Tables) -> None:
        self.by_key: dict[str, Parameter] = {}
        self.widths: dict[Parameter, int] = {}
        """The bits of each that a packet can hold, and whose type is not deduced."""
        self.related: dict[Parameter, Parameter | None] = {}
        """For a deduced parameter, the one whose value says what it is."""
        self._by_id: dict[int, tuple[Parameter, int]] = {}
        self._shared_ids: set[int] = set()
        self._tables = tables
        self._calibrations = Calibrations(tables)
        self._choices = tables.grouped("cur", "PNAME")
        self._mentions: list[_Mention] = []
        self._deduced: dict[Parameter, Row] = {}
        self._synthetic: dict[Parameter, Row] = {}
        for row in tables.rows("pcf"):
            self._add(row)
        self._link_deduced()
        read_formulas(tables, self._synthetic, self.by_key)
        self._resolve_mentions()

    def _link_deduced(self) -> None:
        """Let each deduced parameter stand for all those that have an ID of their own."""
        for number in self._shared_ids:
            del self._by_id[number]
        for parameter, row in self._deduced.items():
            self.related[parameter] = self.by_key.get(row.key("RELATED"))
            if self._by_id:
                parameter.stands_for = self._by_id
            elif not parameter.fault:
                parameter.fault = "its type is deduced (PTC 11), and pcf gives no PID"

    def _resolve_mentions(self) -> None:
        for asker, reference, name, place in self._mentions:
            if other := self.by_key.get(name):
                reference.parameter = other
            else:
                asker.calibration_fault = f"{place}: pcf has no parameter {name}"

    def _add(self, row: Row) -> None:
        parameter = Parameter(row.text("NAME"), row.text("DESCR"), row.text("UNIT"))
        try:
            if not parameter.name:
                raise row.fault("NAME", "a name is needed here")
            earlier = self.by_key.setdefault(row.key("NAME"), parameter)
            if earlier is not parameter:
                earlier.fault = self._tables.note(row.fault("NAME", f"{parameter.name} is described twice"))
            parameter.fault = self._read_type(parameter, row)
        except FormatError as error:
            parameter.fault = self._tables.note(error)
        try:
            if not parameter.fault:
                self._read_id(parameter, row)
                self._read_meaning(parameter, row)
        except FormatError as error:
            parameter.calibration_fault = self._tables.note(error)

    def _read_type(self, parameter: Parameter, row: Row) -> str | None:
        """Set a parameter's encoding and width. Return the reason if it is not decoded."""
        ptc = row.integer("PTC")
        pfc = row.integer("PFC")
        nature = row.letter("NATUR", "RDPHSC", "R")
        is_in_packets = nature == "R"
        is_a_number = ptc <= Ptc.BIT_STRING
        if nature == "C" and is_a_number and row.text("PARVAL"):
            parameter.constant = row.number("PARVAL")
        if nature in _NATURES:
            return _NATURES[nature]
        if is_in_packets and ptc == Ptc.DEDUCED:
            self._deduced[parameter] = row
            return None
        found = type_of(ptc, pfc, row.letter("ENDIAN", "BL", "B") == "L")
        if found is None:
            return f"its type, PTC {ptc} with PFC {pfc}, has no fixed width"
        parameter.encoding, width = found
        if not is_in_packets:
            self._synthetic[parameter] = row
            return "it is synthetic, and no number" if parameter.encoding.coding in STRINGS else None
        self.widths[parameter] = width
        if parameter.encoding.little_endian and (width % 8 or ptc >= Ptc.ABSOLUTE_TIME):
            return "it is little-endian, and no number of whole octets"
        return None

    def _read_id(self, parameter: Parameter, row: Row) -> None:
        """Note the number by which a packet can name it. One that two parameters have names neither."""
        text = row.text("PID")
        if text.isdecimal() and len(text) < 20 and parameter in self.widths:
            own = parameter, self.widths[parameter]
            if self._by_id.setdefault(int(text), own) != own:
                self._shared_ids.add(int(text))

    def _equals(self, parameter: Parameter, row: Row, column: str, default: int | None) -> Condition:
        """Make the condition that the parameter which a column names has the raw value in VALPAR."""
        reference = Reference(parameter)  # until the mention is resolved
        self._mentions.append(_Mention(parameter, reference, row.key(column), row.place(column)))
        return Comparison(reference, "==", row.integer("VALPAR", default, LEAST_INTEGER))

    def _read_meaning(self, parameter: Parameter, row: Row) -> None:
        """Set a parameter's validity and calibrations."""
        coding = parameter.encoding.coding
        if row.text("VALID"):
            parameter.validity = self._equals(parameter, row, "VALID", 1)
        if coding in _ABSOLUTE:
            clock = Instant.CORRELATED if row.letter("CORR", "YN", "Y") == "Y" else Instant.UNCORRELATED
            if coding == Coding.UNIX:
                clock = Instant.UNIX
            instant = Instant(clock, is_decimal=coding != Coding.CUC)
            parameter.calibrations = ((ALWAYS, instant),)
            if row.integer("OBTID", 0):
                parameter.calibration_fault = "its time is of another clock than the packets' (OBTID)"
        elif coding not in STRINGS and parameter not in self._deduced:
            self._read_calibrations(parameter, row)

    def _read_calibrations(self, parameter: Parameter, row: Row) -> None:
        """Set the calibrations that cur chooses among, and last the one that pcf itself names."""
        choices = sorted(self._choices.get(row.key("NAME"), ()), key=lambda choice: choice.integer("POS"))
        named: list[tuple[Condition, Row, str]] = [
            (self._equals(parameter, choice, "RLCHK", None), choice, "SELECT") for choice in choices
        ]
        if row.text("CURTX"):
            named.append((ALWAYS, row, "CURTX"))
        if not named:
            return
        is_textual = row.letter("CATEG", "NST", "N") != "N"
        extrapolates = row.letter("INTER", "PF", "F") == "P"
        found: list[tuple[Condition, Calibration]] = []
        for condition, naming, column in named:
            calibration = self._calibrations.find(naming, column, is_textual, extrapolates)
            if isinstance(calibration, str):
                parameter.calibration_fault = calibration
            else:
                found.append((condition, calibration))
        parameter.calibrations = tuple(found)
