"""The tables of calibrations: caf and cap, mcf, lgf and txp."""

import re
from dataclasses import dataclass, replace

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.formats.text import suggest
from dds_server.parameters.calibrations import Calibration, Curve, Logarithmic, Polynomial, States
from dds_server.parameters.mib.tables import Tables

_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_WHOLE = re.compile("[+-]?[0-9]{1,20}")
_RADIX = {"D": 10, "H": 16, "O": 8}

Found = Calibration | str
"""A calibration, or why it cannot be used."""


@dataclass(frozen=True)
class _Numerical:
    calibration: Calibration
    by_parameter: bool = False
    """Whether the parameter says what happens outside the curve, since the curve does not."""


class Calibrations:
    """The calibrations of a MIB by name, or for each why it cannot be used."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._numerical: dict[str, _Numerical | str] = {}
        self._textual: dict[str, Found] = {}
        self._read_numerical()
        self._read_textual()

    def _read_numerical(self) -> None:
        tables = self._tables
        points = tables.grouped("cap", "NUMBR")
        for table in ("caf", "mcf", "lgf"):
            for row in tables.rows(table):
                self._add_numerical(table, row, points)
        for name in sorted(points.keys() - self._numerical.keys()):
            tables.remark(f"{points[name][0].place('NUMBR')}: caf has no curve {name}, so these points are not used")

    def _read_textual(self) -> None:
        texts = self._tables.grouped("txp", "NUMBR")
        self._compare_with_txf(texts)
        for name, rows in texts.items():
            try:
                self._textual[name] = States(tuple(map(_state, rows)))
            except FormatError as error:
                self._textual[name] = self._tables.note(error)

    def _compare_with_txf(self, texts: dict[str, list[Row]]) -> None:
        """Check the texts of txp against what txf declares.

        A mistyped name in txp makes a calibration of its own, and leaves the right one short of a state.
        """
        declared = self._tables.grouped("txf", "NUMBR")
        if not declared:
            return
        for name in sorted(texts.keys() - declared.keys()):
            row = texts[name][0]
            self._tables.note(row.fault("NUMBR", f"txf has no calibration {name}{suggest(name, list(declared))}"))
        for name, (row, *_) in declared.items():
            stated = row.text("NALIAS")
            count = len(texts.get(name, ()))
            if _states_more(stated, count):
                self._tables.remark(f"{row.place('NALIAS')}: it should have {stated} states, and txp has {count}")

    def _add_numerical(self, table: str, row: Row, points: dict[str, list[Row]]) -> None:
        column = "NUMBR" if table == "caf" else "IDENT"
        name = row.key(column)
        found: _Numerical | str
        try:
            if table == "caf":
                found = self._checked_curve(row, points.get(name, []))
            elif table == "lgf":
                found = _Numerical(Logarithmic(_polynomial(row)))
            else:
                found = _Numerical(_polynomial(row))
        except FormatError as error:
            found = self._tables.note(error)
        if self._numerical.setdefault(name, found) != found:
            self._numerical[name] = f"{row.place(column)}: another calibration is called {name} too"

    def _checked_curve(self, row: Row, points: list[Row]) -> _Numerical | str:
        found = _curve(row, points)
        stated = row.text("NCURVE")
        if _states_more(stated, len(points)):  # real databases let this number go stale, so it stops nothing
            self._tables.remark(
                f"{row.place('NCURVE')}: the curve should have {stated} points, and cap has {len(points)}"
            )
        self._doubt_thousands(points, "XVALS", is_whole=row.text("RAWFMT").upper() in ("U", "I"))
        self._doubt_thousands(points, "YVALS", is_whole=row.text("ENGFMT").upper() in ("U", "I"))
        return found

    def _doubt_thousands(self, points: list[Row], column: str, is_whole: bool) -> None:
        """Name a 1.500 among whole numbers, as some spreadsheets write thousands. It is a fault if that fits best."""
        texts = [point.text(column) for point in points]
        others = [text for text in texts if not _THOUSANDS.fullmatch(text)]
        if len(others) in (0, len(texts)) or not all(map(_WHOLE.fullmatch, others)):
            return
        point = next(point for point in points if _THOUSANDS.fullmatch(point.text(column)))
        text = point.text(column)
        advice = f"write {text.replace('.', '')}, or {text}0 if it is a fraction"
        doubt = point.fault(column, f"{text} stands among whole numbers, and may be thousands; {advice}")
        fits_as_fraction = _is_monotonic([float(text) for text in texts])
        fits_as_thousands = _is_monotonic([float(text.replace(".", "")) for text in texts])
        if is_whole or (fits_as_thousands and not fits_as_fraction):
            raise doubt
        if fits_as_thousands or not fits_as_fraction:
            self._tables.remark(str(doubt))

    def find(self, row: Row, column: str, is_textual: bool, extrapolates: bool) -> Found:
        """Find the calibration that a column names. `extrapolates` is what the parameter says about curves."""
        name = row.key(column)
        if is_textual:
            return self._textual.get(name) or f"{row.place(column)}: txp has no texts for {name}"
        found = self._numerical.get(name) or f"{row.place(column)}: caf, mcf and lgf have no calibration {name}"
        if isinstance(found, str):
            return found
        if isinstance(found.calibration, Curve) and found.by_parameter and extrapolates:
            return replace(found.calibration, extrapolates=True)
        return found.calibration


def _states_more(stated: str, count: int) -> bool:
    """Say whether a cell holds a whole number that is above a count."""
    return stated.isdecimal() and len(stated) < 10 and int(stated) > count


def _state(row: Row) -> tuple[int | float, int | float, str]:
    low = row.number("FROM")
    high = row.number("TO") if row.text("TO") else low
    return low, high, row.text("ALTXT")


def _polynomial(row: Row) -> Polynomial:
    """Read the columns POL1 to POL5. Only the first, the constant, must be filled in."""
    terms = [(0, float(row.number("POL1")))]
    for power in range(1, 5):
        terms.append((power, float(row.number(f"POL{power + 1}", 0))))
    return Polynomial(tuple(terms))


def _is_monotonic(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


def _curve(row: Row, points: list[Row]) -> _Numerical | str:
    """Read a row of caf with its points, or say why they make no curve."""
    radix = 10
    if row.text("RAWFMT").upper() == "U":
        radix = _RADIX[row.letter("RADIX", "DHO", "D")]
    values: dict[float, float] = {}
    for point in points:
        x = float(point.number("XVALS", radix=radix))
        y = float(point.number("YVALS"))
        if values.setdefault(x, y) != y:
            return f"{point.place('XVALS')}: the curve {row.key('NUMBR')} has two values for {x:g}"
    if len(values) < 2:
        return f"{row.place('NUMBR')}: cap has fewer than two points for {row.key('NUMBR')}"
    curve = Curve(tuple(sorted(values.items())), extrapolates=row.letter("INTER", "PF", "F") == "P")
    return _Numerical(curve, by_parameter=not row.text("INTER"))
