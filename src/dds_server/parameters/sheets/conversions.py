"""A row's way from a raw value to an engineering value, and its limits."""

import re

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.calibrations import Polynomial, States
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.formulas.program import Formula
from dds_server.parameters.formulas.tokens import LONGEST
from dds_server.parameters.model import Limit, Limits
from dds_server.parameters.sheets.headings import COEFFICIENTS
from dds_server.parameters.sheets.keys import in_any_case
from dds_server.parameters.sheets.sheet import NUMBER, Row, Sheet, is_blank
from dds_server.parameters.sheets.states import parse_states

Conversion = Polynomial | States | Formula

NUMERIC_COLUMNS = ("scale", "value_offset", *COEFFICIENTS, "soft_low", "soft_high", "hard_low", "hard_high")

_DISPLAYS = {"hex", "dec", "decimal", "bin", "raw", "no", "x", "identity"}
"""Words that only say how a raw value is shown."""
_KINDS_OF_STATES = {"enum", "state", "states"}
_KINDS = {*_KINDS_OF_STATES, "analog", "linear", "poly", "polynomial"}
"""Words that name a kind of conversion, which another column must then give."""
_NAME_OF_A_SET = re.compile(r"[^\W\d]\w*")
_STARTS_WITH_A_STATE = re.compile(r"[{\[]?[0-9]+ ?[=:](?!=)")
_LEFT_SIDE = re.compile(r"^[yY]? ?=(?!=)")
"""A formula may start with = or y =."""
_IDENTITY = Polynomial(((1, 1),))
_MOST_COEFFICIENTS = 20


def converts_nothing(cell: str) -> bool:
    """Say whether a cell under a heading such as Conversion only says how to show the raw value."""
    return cell.lower() in _DISPLAYS


def conversion_of(row: Row) -> Conversion | None:
    """Read a row's conversion, from whichever columns give it. Raises FormatError, as when two disagree."""
    ways = {
        "states": _states(row),
        "scale": _line(row),
        "c0": _of_columns(row),
        "polynomial": _listed(row, "polynomial") if row.text("polynomial") else None,
        "formula": _formula(row),
    }
    found = {column: one for column, one in ways.items() if one and one != _IDENTITY}
    if len(set(found.values())) > 1:
        first, second, *_ = found
        raise row.fault(second, f"the row has another conversion under {quote(row.sheet.heading(first))}; keep one")
    if any(ways.values()):
        _check_doubtful(row, harmless=_KINDS)
    else:
        _check_named_kind(row)
        _check_doubtful(row, harmless=_KINDS_OF_STATES)
    return next(iter(found.values()), None)


def _check_named_kind(row: Row) -> None:
    """Check a row that gives no conversion. If it names a kind, that is a fault, but only a remark for states."""
    named_kind = row.text("formula").lower()
    if named_kind in _KINDS_OF_STATES:
        row.sheet.remark_on(row.name, "values stay numbers where the row does not list its states")
    elif named_kind in _KINDS:
        raise row.fault("formula", f"{quote(row.text('formula'))} names a conversion that the row does not give")


def _check_doubtful(row: Row, harmless: set[str]) -> None:
    """Raise FormatError if the row has something in a column that is not used and looks like a conversion."""
    sheet = row.sheet
    for place in sheet.doubtful:
        cell = row.cell(place)
        if not is_blank(cell) and not converts_nothing(cell) and cell.lower() not in harmless:
            raise FormatError(
                f"{sheet.file}: the column {quote(sheet.headings[place])} could change values, and is not used;"
                " name it in the profile's columns, or in ignore"
            )


def _polynomial(terms: dict[int, float]) -> Polynomial:
    return Polynomial(tuple((power, one) for power, one in sorted(terms.items()) if one))


def _states(row: Row) -> States | None:
    """Read the states that a row lists, or those of the set in the profile that it names."""
    text = row.text("states")
    text = in_any_case(row.sheet.keys.states, text) or text
    if _NAME_OF_A_SET.fullmatch(text):
        row.sheet.remark_on(text, "values stay numbers where neither the table nor the profile lists these states")
        return None
    if not text:
        return None
    try:
        return parse_states(text)
    except FormatError as error:
        raise row.fault("states", error) from None


def _line(row: Row) -> Polynomial | None:
    """Read a scale and an offset, of which one may be missing."""
    found = row.numbers(("scale", "value_offset"))
    if not found:
        return None
    if found.get("scale") == 0:
        raise row.fault("scale", "a scale of 0 makes all values alike; leave the cell empty for none")
    return _polynomial({0: found.get("value_offset", 0), 1: found.get("scale", 1)})


def _of_columns(row: Row) -> Polynomial | None:
    """Read a polynomial that has a column for each coefficient."""
    found = row.numbers(COEFFICIENTS)
    if not found:
        return None
    if "c0" not in row.sheet.places:
        raise row.fault(min(found), "no column is c0, so the powers are not clear; name them in the profile's columns")
    return _varying(row, min(found), {COEFFICIENTS.index(column): one for column, one in found.items()})


def _varying(row: Row, column: str, terms: dict[int, float]) -> Polynomial:
    """Make a polynomial from its coefficients by power. Raises FormatError if it is a constant."""
    if not any(one for power, one in terms.items() if power):
        raise row.fault(column, "the polynomial does not depend on the raw value")
    return _polynomial(terms)


def _items(text: str) -> list[str]:
    """Split a list of numbers. A comma between digits is a decimal comma if something else parts the numbers."""
    text = text.strip("[](){} ").replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    items = re.split(r"[,;|]?\s+|[;|]", text)
    commas_cannot_be_decimal = "." in text or text.count(",") > 1
    if len(items) == 1 and commas_cannot_be_decimal:
        return text.split(",")
    return items


def _listed(row: Row, column: str) -> Polynomial:
    """Read a polynomial whose coefficients are listed in one cell."""
    sheet = row.sheet
    try:
        numbers = [sheet.number(item) for item in _items(row.text(column)[:LONGEST])]
    except FormatError as error:
        raise row.fault(column, error) from None
    if not 2 <= len(numbers) <= _MOST_COEFFICIENTS:
        raise row.fault(column, f"a polynomial has 2 to {_MOST_COEFFICIENTS} coefficients; a factor alone is a scale")
    if sheet.keys.coefficients == "falling":
        numbers.reverse()
    elif not sheet.keys.coefficients:
        sheet.remark_on(row.name, 'coefficients are taken to start with the constant (coefficients = "rising")')
    return _varying(row, column, dict(enumerate(numbers)))


def _formula(row: Row) -> Conversion | None:
    """Read the column of formulas, which may also hold a list of coefficients or of states."""
    text = row.text("formula").replace("\N{EN DASH}", "-")
    if not text or converts_nothing(text) or text.lower() in _KINDS:
        return None
    if len(text) > LONGEST:
        raise row.fault("formula", f"it has more than {LONGEST} characters")
    if all(len(item) < 100 and re.fullmatch(NUMBER, item) for item in _items(text)):
        return _listed(row, "formula")
    try:
        if _STARTS_WITH_A_STATE.match(text):
            return parse_states(text)
        return parse(_with_decimal_points(row.sheet, _LEFT_SIDE.sub("", text)))
    except FormatError as error:
        raise row.fault("formula", error) from None


def _with_decimal_points(sheet: Sheet, formula: str) -> str:
    """Replace decimal commas, unless a function's commas could be meant."""
    if re.search(r"(iif|min|max|pow|power) ?\(|[\"'{]", formula, re.I):
        return formula
    return re.sub(r"(?<![\w.])[0-9]+,[0-9]+", lambda found: _with_a_point(sheet, found[0]), formula)


def _with_a_point(sheet: Sheet, number: str) -> str:
    sheet.number(number)  # refuses what could be thousands
    return number.replace(",", ".")


def limits_of(row: Row) -> Limits | None:
    """Read the limits of the engineering value. Raises FormatError."""
    found = []
    for level in ("soft", "hard"):
        low = row.number(f"{level}_low")
        high = row.number(f"{level}_high")
        if low is not None and high is not None and low > high:
            raise row.fault(f"{level}_low", f"the low limit {low} is above the high one, {high}")
        if low is not None or high is not None:
            found.append(Limit(level == "hard", low, high))
    return Limits(tuple(found)) if found else None
