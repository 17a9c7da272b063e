"""The rows of a table, and the numbers in their cells."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from dds_server.errors import FormatError
from dds_server.formats.text import parse_integer, printable, quote
from dds_server.parameters.database import Findings, some_of
from dds_server.parameters.model import LONGEST_PACKET
from dds_server.parameters.sheets.keys import Keys

NUMBER = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"

_BLANK = {"-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/a", "none", "null"}
_PERHAPS_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")


def is_blank(cell: str) -> bool:
    """Say whether a cell is empty, or has only a dash, N/A or the like."""
    return not cell or cell.lower() in _BLANK or cell == "NA"  # nA is a unit


def one_line(cell: str) -> str:
    """Make a cell's text printable, with single spaces between its words."""
    return printable(" ".join(cell.split()))


def decimal_signs(cell: str) -> set[str]:
    """Find the signs in a cell's numbers that cannot be separators of thousands."""
    numbers = re.findall(r"(?<![\w.,])[0-9]+[.,][0-9]+(?![0-9.,])", cell)
    return {"," if "," in one else "." for one in numbers if not _PERHAPS_THOUSANDS.fullmatch(one)}


def _whole(text: str) -> int:
    """Read a whole number, also as a spreadsheet formats it: 16.00, or 1.024E+03."""
    if re.fullmatch(r"[0-9]{1,9}([.,]0{1,2}|([.,][0-9]{1,9})?[eE]\+?0?[0-9])", text):
        number = Decimal(text.replace(",", "."))
        if number == int(number):
            return int(number)
    return parse_integer(text)


@dataclass(eq=False)
class Sheet:
    """One table: its headings, the rows of its packet, and what is remarked on it."""

    keys: Keys
    findings: Findings
    headings: Sequence[str]
    places: dict[str, int]
    """The place of each known column among the headings."""
    rows: "list[Row]" = field(default_factory=list)
    decimal: str | None = "."
    """Its decimal sign, if that is known."""
    doubtful: list[int] = field(default_factory=list)
    """The places of columns that are not used, and that look like conversions."""
    _named: dict[str, list[str]] = field(default_factory=dict)
    """By the text of a remark, the names that it holds for."""

    @property
    def file(self) -> str:
        return printable(self.keys.file.name)

    def heading(self, column: str) -> str:
        """Return what the table calls a column, or our name for it if the table lacks it."""
        if column not in self.places:
            return column
        return self.headings[self.places[column]]

    def note(self, error: FormatError) -> str:
        """Keep a fault for `dds check`, and return its text."""
        return self.findings.fault(error)

    def remark(self, text: str) -> None:
        self.findings.remark(f"{self.file}: {text}")

    def remark_on(self, name: str, text: str) -> None:
        """Keep a remark that may hold for many fields, which then share a line."""
        self._named.setdefault(text, []).append(name)

    def finish(self) -> None:
        """Make the remarks that `remark_on` has kept."""
        for text, names in self._named.items():
            self.remark(f"{text}: {some_of(dict.fromkeys(names))}")

    def number(self, text: str) -> int | float:
        """Read a number with a decimal point or a decimal comma. Raises FormatError if it could be either."""
        word = text.strip().replace("\N{MINUS SIGN}", "-")
        if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}|[-+]?[0-9]{1,20}", word):
            return parse_integer(word)
        with_a_point = word.replace(",", ".")
        if len(word) > 100 or not re.fullmatch(NUMBER, word) or math.isinf(float(with_a_point)):
            raise FormatError(f"{quote(text)} is not a number")
        grouped = _PERHAPS_THOUSANDS.fullmatch(word)
        if grouped and grouped[1] != self.decimal:
            raise FormatError(
                f"{quote(text)} may have a decimal sign or a separator of thousands;"
                f' leave a separator out, or give the table decimal = "{grouped[1]}"'
            )
        return float(with_a_point)


@dataclass(eq=False)
class Row:
    """One row of a table. Its cells are read by our names for the columns."""

    sheet: Sheet
    line: int
    cells: Sequence[str]
    damage: str | None = None
    """Why its cells cannot be trusted."""

    @property
    def name(self) -> str:
        return one_line(self.written("name"))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def written(self, column: str) -> str:
        """Give a cell as it is written, or nothing if the table lacks the column."""
        if column not in self.sheet.places:
            return ""
        return self.cell(self.sheet.places[column])

    def text(self, column: str) -> str:
        """Give a cell, or nothing for a dash, N/A and the like."""
        cell = self.written(column)
        return "" if is_blank(cell) else cell

    def place(self, column: str | None = None) -> str:
        line = f"{self.sheet.file}, line {self.line}"
        if not column:
            return line
        return f"{line}, column {quote(self.sheet.heading(column))}"

    def fault(self, column: str | None, what: object) -> FormatError:
        return FormatError(f"{self.place(column)}: {what}")

    def count(self, column: str) -> int | None:
        """Read a size or a position."""
        text = self.text(column)
        if not text:
            return None
        try:
            value = _whole(text)
        except FormatError as error:
            raise self.fault(column, error) from None
        if not 0 <= value <= LONGEST_PACKET:
            raise self.fault(column, f"{value} does not lie within the longest packet")
        return value

    def number(self, column: str) -> int | float | None:
        text = self.text(column)
        if not text:
            return None
        try:
            return self.sheet.number(text)
        except FormatError as error:
            raise self.fault(column, error) from None

    def numbers(self, columns: Sequence[str]) -> dict[str, int | float]:
        """Read those of these cells that are not blank."""
        values = {column: self.number(column) for column in columns}
        return {column: value for column, value in values.items() if value is not None}
