"""The tables pcf and cur: what each parameter is."""

from functools import cache

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.calibrations import Calibration, Instant
from dds_server.parameters.mib.calibrations import Calibrations
from dds_server.parameters.mib.synthetic import read_formulas
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import ALWAYS, STRINGS, Coding, Comparison, Condition, Encoding, Parameter, Reference

_INTEGER_WIDTHS = [*range(4, 17), 24, 32, 48, 64]
_REALS = {1: (Coding.IEEE_754, 32), 2: (Coding.IEEE_754, 64), 3: (Coding.MIL_1750A, 32), 4: (Coding.MIL_1750A, 48)}
_TIMES = {1: (Coding.CDS, 48), 2: (Coding.CDS, 64), 30: (Coding.UNIX, 64)}
_ABSOLUTE = (Coding.CUC, Coding.CDS, Coding.UNIX)
_NATURES = {
    "P": "it is synthetic, and its formula is in a language that is not supported",
    "H": "it is synthetic, and its formula is compiled into the control system",
    "C": "it is a constant, which no packet holds",
}
_DEDUCED = 11
_ANY_INTEGER = -1 << 63


@cache
def _type(ptc: int, pfc: int, little_endian: bool) -> tuple[Encoding, int] | None:
    """The encoding and the width in bits (appendix A). None for a type of no fixed width, or none that is known."""
    fraction = 0
    if ptc == 1:
        coding, width = Coding.UNSIGNED, 1
    elif ptc in (2, 6) and 1 <= pfc <= 64:
        coding, width = Coding.UNSIGNED, pfc
    elif ptc in (3, 4) and pfc < len(_INTEGER_WIDTHS):
        coding, width = Coding.UNSIGNED if ptc == 3 else Coding.TWOS_COMPLEMENT, _INTEGER_WIDTHS[pfc]
    elif ptc == 5 and pfc in _REALS:
        coding, width = _REALS[pfc]
    elif ptc in (6, 7, 8) and pfc:
        coding, width = Coding.TEXT if ptc == 8 else Coding.OCTETS, pfc if ptc == 6 else 8 * pfc
    elif ptc == 9 and pfc in _TIMES:
        coding, width = _TIMES[pfc]
    elif ptc in (9, 10) and 3 <= pfc <= 18:
        coarse, fine = divmod(pfc + 1, 4)
        coding, width, fraction = Coding.CUC if ptc == 9 else Coding.SIGNED_CUC, 8 * (coarse + fine), 8 * fine
    else:
        return None
    return Encoding(coding, little_endian and width > 8 and coding not in STRINGS, fraction), width


class Parameters:
    def __init__(self, tables: Tables) -> None:
        self.by_key: dict[str, Parameter] = {}
        self.widths: dict[Parameter, int] = {}
        self.related: dict[Parameter, Parameter | None] = {}
        """For a deduced parameter, the one whose value says what it is."""
        self._by_id: dict[int, tuple[Parameter, int]] = {}
        self._shared_ids: set[int] = set()
        self._tables = tables
        self._calibrations = Calibrations(tables)
        self._choices: dict[str, list[Row]] = {}
        self._referred_to: list[tuple[Parameter, Reference, str, str]] = []
        """Who refers, by what, to which name, and where that is written."""
        for row in tables.rows("cur"):
            self._choices.setdefault(row.key("PNAME"), []).append(row)
        self._deduced: dict[Parameter, Row] = {}
        self._synthetic: dict[Parameter, Row] = {}
        for row in tables.rows("pcf"):
            self._add(row)
        for number in self._shared_ids:
            del self._by_id[number]
        for parameter, row in self._deduced.items():
            self.related[parameter] = self.by_key.get(row.key("RELATED"))
            parameter.stands_for = self._by_id or None
            parameter.fault = parameter.fault or (
                None if self._by_id else "its type is deduced (PTC 11), and pcf gives no PID"
            )
        read_formulas(tables, self._synthetic, self.by_key)
        for parameter, reference, name, place in self._referred_to:
            if other := self.by_key.get(name):
                reference.parameter = other
            else:
                parameter.calibration_fault = f"{place}: pcf has no parameter {name}"

    def _add(self, row: Row) -> None:
        parameter = Parameter(row.text("NAME"), row.text("DESCR"), row.text("UNIT"))
        try:
            if not parameter.name:
                raise row.fault("NAME", "a name is needed here")
            if (earlier := self.by_key.setdefault(row.key("NAME"), parameter)) is not parameter:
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
        """Gives the reason if it is not decoded."""
        ptc, pfc, nature = row.integer("PTC"), row.integer("PFC"), row.letter("NATUR", "RDPHSC", "R")
        if nature == "C" and ptc <= 6 and row.text("PARVAL"):
            parameter.constant = row.number("PARVAL")
        if nature in _NATURES:
            return _NATURES[nature]
        if nature == "R" and ptc == _DEDUCED:
            self._deduced[parameter] = row
            return None
        found = _type(ptc, pfc, row.letter("ENDIAN", "BL", "B") == "L")
        if found is None:
            return f"its type, PTC {ptc} with PFC {pfc}, has no fixed width"
        parameter.encoding = found[0]
        if nature != "R":
            self._synthetic[parameter] = row
            return "it is synthetic, and no number" if parameter.encoding.coding in STRINGS else None
        self.widths[parameter] = found[1]
        if parameter.encoding.little_endian and (found[1] % 8 or ptc >= 9):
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
        reference = Reference(parameter)
        self._referred_to.append((parameter, reference, row.key(column), row.place(column)))
        return Comparison(reference, "==", row.integer("VALPAR", default, _ANY_INTEGER))

    def _read_meaning(self, parameter: Parameter, row: Row) -> None:
        coding = parameter.encoding.coding
        if row.text("VALID"):
            parameter.validity = self._equals(parameter, row, "VALID", 1)
        if coding in _ABSOLUTE:
            clock = Instant.CORRELATED if row.letter("CORR", "YN", "Y") == "Y" else Instant.UNCORRELATED
            instant = Instant(Instant.UNIX if coding == Coding.UNIX else clock, is_decimal=coding != Coding.CUC)
            parameter.calibrations = ((ALWAYS, instant),)
            if row.integer("OBTID", 0):
                parameter.calibration_fault = "its time is of another clock than the packets' (OBTID)"
        elif coding not in STRINGS and parameter not in self._deduced:
            self._read_calibrations(parameter, row)

    def _read_calibrations(self, parameter: Parameter, row: Row) -> None:
        choices = sorted(self._choices.get(row.key("NAME"), ()), key=lambda choice: choice.integer("POS"))
        named: list[tuple[Condition, Row, str]] = [
            (self._equals(parameter, choice, "RLCHK", None), choice, "SELECT") for choice in choices
        ]
        if row.text("CURTX"):
            named.append((ALWAYS, row, "CURTX"))
        if not named:
            return
        is_textual, extrapolates = row.letter("CATEG", "NST", "N") != "N", row.letter("INTER", "PF", "F") == "P"
        found: list[tuple[Condition, Calibration]] = []
        for condition, naming, column in named:
            calibration = self._calibrations.find(naming, column, is_textual, extrapolates)
            if isinstance(calibration, str):
                parameter.calibration_fault = calibration
            else:
                found.append((condition, calibration))
        parameter.calibrations = tuple(found)
