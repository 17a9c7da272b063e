"""The tables of calibrations: caf and cap, mcf, lgf and txp."""

import re
from collections import defaultdict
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
    """Whether the parameter says what happens outside the curve."""


class Calibrations:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._numerical: dict[str, _Numerical | str] = {}
        self._textual: dict[str, Found] = {}
        points = self._grouped("cap")
        for table in ("caf", "mcf", "lgf"):
            for row in tables.rows(table):
                self._add_numerical(table, row, points)
        for name in sorted(points.keys() - self._numerical.keys()):
            tables.remark(f"{points[name][0].place('NUMBR')}: caf has no curve {name}, so these points are not used")
        texts = self._grouped("txp")
        self._compare_with_txf(texts)
        for name, rows in texts.items():
            try:
                self._textual[name] = States(tuple(map(_state, rows)))
            except FormatError as error:
                self._textual[name] = tables.note(error)

    def _compare_with_txf(self, texts: dict[str, list[Row]]) -> None:
        """A mistyped name in txp makes a calibration of its own, and leaves the right one short of a state."""
        declared = self._grouped("txf")
        for name in sorted(texts.keys() - declared.keys()) if declared else ():
            row = texts[name][0]
            self._tables.note(row.fault("NUMBR", f"txf has no calibration {name}{suggest(name, list(declared))}"))
        for name, (row, *_) in declared.items():
            stated, count = row.text("NALIAS"), len(texts.get(name, ()))
            if stated.isdecimal() and len(stated) < 10 and int(stated) > count:
                self._tables.remark(f"{row.place('NALIAS')}: it should have {stated} states, and txp has {count}")

    def _grouped(self, table: str) -> dict[str, list[Row]]:
        groups = defaultdict(list)
        for row in self._tables.rows(table):
            groups[row.key("NUMBR")].append(row)
        return groups

    def _add_numerical(self, table: str, row: Row, points: dict[str, list[Row]]) -> None:
        column = "NUMBR" if table == "caf" else "IDENT"
        name = row.key(column)
        found: _Numerical | str
        try:
            if table == "caf":
                found = _curve(row, points.get(name, []))
                self._count_points(row, len(points.get(name, [])))
                self._doubt_thousands(points.get(name, []), "XVALS", is_whole=row.text("RAWFMT").upper() in ("U", "I"))
                self._doubt_thousands(points.get(name, []), "YVALS", is_whole=row.text("ENGFMT").upper() in ("U", "I"))
            else:
                found = _Numerical(Logarithmic(_polynomial(row)) if table == "lgf" else _polynomial(row))
        except FormatError as error:
            found = self._tables.note(error)
        if self._numerical.setdefault(name, found) != found:
            self._numerical[name] = f"{row.place(column)}: another calibration is called {name} too"

    def _count_points(self, row: Row, count: int) -> None:
        """Real databases let this number go stale, so it stops nothing."""
        if (stated := row.text("NCURVE")).isdecimal() and len(stated) < 10 and int(stated) > count:
            self._tables.remark(f"{row.place('NCURVE')}: the curve should have {stated} points, and cap has {count}")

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
        name = row.key(column)
        if is_textual:
            return self._textual.get(name) or f"{row.place(column)}: txp has no texts for {name}"
        found = self._numerical.get(name) or f"{row.place(column)}: caf, mcf and lgf have no calibration {name}"
        if isinstance(found, str):
            return found
        if isinstance(found.calibration, Curve) and found.by_parameter and extrapolates:
            return replace(found.calibration, extrapolates=True)
        return found.calibration


def _state(row: Row) -> tuple[int | float, int | float, str]:
    low = row.number("FROM")
    return low, row.number("TO") if row.text("TO") else low, row.text("ALTXT")


def _polynomial(row: Row) -> Polynomial:
    terms = ((power, float(row.number(f"POL{power + 1}", 0 if power else None))) for power in range(5))
    return Polynomial(tuple(terms))


def _is_monotonic(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


def _curve(row: Row, points: list[Row]) -> _Numerical | str:
    radix = _RADIX[row.letter("RADIX", "DHO", "D")] if row.text("RAWFMT").upper() == "U" else 10
    values: dict[float, float] = {}
    for point in points:
        x, y = float(point.number("XVALS", radix=radix)), float(point.number("YVALS"))
        if values.setdefault(x, y) != y:
            return f"{point.place('XVALS')}: the curve {row.key('NUMBR')} has two values for {x:g}"
    if len(values) < 2:
        return f"{row.place('NUMBR')}: cap has fewer than two points for {row.key('NUMBR')}"
    curve = Curve(tuple(sorted(values.items())), row.letter("INTER", "PF", "F") == "P")
    return _Numerical(curve, by_parameter=not row.text("INTER"))
