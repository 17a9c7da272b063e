"""The tables of calibrations: caf and cap, mcf, lgf and txp."""

from collections import defaultdict
from dataclasses import dataclass, replace

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.calibrations import Calibration, Curve, Logarithmic, Polynomial, States
from dds_server.parameters.mib.tables import Tables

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
        for name, rows in self._grouped("txp").items():
            try:
                self._textual[name] = States(tuple(map(_state, rows)))
            except FormatError as error:
                self._textual[name] = tables.note(error)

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
