"""The tables of a SCOS-2000 mission database (ESA EGOS-MCS-S2K-ICD-0001), as people save them."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dds_server.errors import FormatError
from dds_server.formats.text import COMMENT, choose_reading, lines_of, parse_integer, quote

LONGEST_LINE = 10_000

_POLYNOMIAL = "IDENT DESCR POL1 POL2 POL3 POL4 POL5"
COLUMNS = {
    table: {name: place for place, name in enumerate(names.split())}
    for table, names in {
        "vdf": "NAME COMMENT DOMAINID RELEASE ISSUE",
        "pid": "TYPE STYPE APID PI1_VAL PI2_VAL SPID DESCR UNIT TPSD DFHSIZE TIME INTER VALID",
        "pic": "TYPE STYPE PI1_OFF PI1_WID PI2_OFF PI2_WID APID",
        "tpcf": "SPID NAME",
        "plf": "NAME SPID OFFBY OFFBI NBOCC LGOCC TIME TDOCC",
        "vpd": "TPSD POS NAME GRPSIZE FIXREP CHOICE PIDREF DISDESC WIDTH JUSTIFY NEWLINE DCHAR FORM OFFSET",
        "pcf": "NAME DESCR PID UNIT PTC PFC WIDTH VALID RELATED CATEG NATUR CURTX INTER USCON DECIM PARVAL SUBSYS"
        " VALPAR SPTYPE CORR OBTID DARC ENDIAN",
        "caf": "NUMBR DESCR ENGFMT RAWFMT RADIX UNIT NCURVE INTER",
        "cap": "NUMBR XVALS YVALS",
        "mcf": _POLYNOMIAL,
        "lgf": _POLYNOMIAL,
        "txf": "NUMBR DESCR RAWFMT NALIAS",
        "txp": "NUMBR FROM TO ALTXT",
        "cur": "PNAME POS RLCHK VALPAR SELECT",
        "ocf": "NAME NBCHCK NBOOL INTER CODIN",
        "ocp": "NAME POS TYPE LVALU HVALU RLCHK VALPAR",
    }.items()
}
"""The place of each column in the tables that are read, up to the last column that is."""

_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")


@dataclass(slots=True)
class Row:
    """One line of a table. Its methods read a cell by the name of its column, and a fault names that place."""

    path: Path
    line: int
    columns: dict[str, int]
    cells: list[str]

    def place(self, column: str) -> str:
        return f"{self.path.name}, line {self.line}, column {self.columns[column] + 1} ({column})"

    def fault(self, column: str, what: str) -> FormatError:
        return FormatError(f"{self.place(column)}: {what}")

    def text(self, column: str) -> str:
        place = self.columns[column]
        return self.cells[place].strip() if place < len(self.cells) else ""

    def key(self, column: str) -> str:
        """Read a name, which counts in any letter case. A spreadsheet drops the zeros before one that is a number."""
        text = self.text(column).upper()
        if text.isdecimal():
            return text.lstrip("0") or "0"
        return text

    def letter(self, column: str, among: str, default: str) -> str:
        text = self.text(column).upper() or default
        if len(text) != 1 or text not in among:
            raise self.fault(column, f"{quote(text)} is none of {', '.join(among)}")
        return text

    def integer(self, column: str, default: int | None = None, low: int = 0, high: int = 1 << 64) -> int:
        text = self.text(column)
        if not text:
            if default is None:
                raise self.fault(column, "a whole number is needed here")
            return default
        is_plain = text.isascii() and text.isdecimal() and len(text) < 20
        try:
            value = int(text) if is_plain else parse_integer(text)
        except FormatError as error:
            raise self.fault(column, str(error)) from None
        if not low <= value <= high:
            raise self.fault(column, f"{value} is not within {low} to {high}")
        return value

    def number(self, column: str, default: int | None = None, radix: int = 10) -> int | float:
        """Read a whole or a real number. A real one may have Fortran's D for its exponent."""
        text = self.text(column).replace("\N{MINUS SIGN}", "-")
        if radix != 10:
            try:
                return int(text, radix)
            except ValueError:
                raise self.fault(column, f"{quote(text)} is not a number in base {radix}") from None
        if not text and default is None:
            raise self.fault(column, "a number is needed here")
        if not text or re.fullmatch("[+-]?[0-9]{1,20}|0[xX].*", text):
            return self.integer(column, default, -1 << 64)
        value = float(text.lower().replace("d", "e")) if _REAL.fullmatch(text) else math.inf
        if not math.isfinite(value):
            advice = "; write a decimal point" if "," in text else ""
            raise self.fault(column, f"{quote(text)} is not a number{advice}")
        return value


def find_tables(folder: Path) -> dict[str, Path]:
    """Find the file of each table, whatever the letter case of its name."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        table, _, suffix = path.name.lower().partition(".")
        if table not in COLUMNS or suffix != "dat":
            continue
        if table in found:
            raise FormatError(f"{folder} has both {found[table].name} and {path.name}; remove one")
        found[table] = path
    return found


def find_formulas(folder: Path) -> dict[str, Path]:
    """Find the files of the synthetic parameters, by their names in upper case."""
    folders = (path for path in folder.iterdir() if path.name.lower() == "synthetic" and path.is_dir())
    return {path.name.upper(): path for one in folders for path in sorted(one.iterdir()) if path.is_file()}


def _unquoted(cell: str) -> str:
    """Undo a spreadsheet's quoting of a cell that holds a quote, a comma or a semicolon. Some quote all text."""
    inner = cell.strip()[1:-1]
    is_in_quotes = cell.strip() == f'"{inner}"'
    has_lone_quote = '"' in inner.replace('""', "")
    if is_in_quotes and not has_lone_quote:
        return inner.replace('""', '"')
    return cell


def _split(line: str, separator: str) -> list[str]:
    if separator != "\t":
        return next(csv.reader([line], delimiter=separator))
    cells = line.split("\t")
    if '"' in line:
        return list(map(_unquoted, cells))
    return cells


def _is_heading(cells: list[str], table: str) -> bool:
    names = [cell.strip().upper().removeprefix(f"{table.upper()}_") for cell in cells[:2]]
    return names == list(COLUMNS[table])[:2]


def rows(path: Path | None, table: str, warn: Callable[[str], None] = lambda warning: None) -> Iterator[Row]:
    """Give the rows of a table. Tabs divide its cells, or semicolons or commas if its first row has no tab."""
    if path is None:
        return
    with path.open("rb") as file:
        try:
            reading = choose_reading(file)
        except FormatError as error:
            raise FormatError(f"{path.name}: {error}") from None
        if reading.guess:
            warn(f"{path.name}: {reading.guess}")
        separator = ""
        is_first = True
        for number, line in enumerate(lines_of(file, reading, LONGEST_LINE), 1):
            if line is None or "\0" in line:
                raise FormatError(f"{path.name}, line {number}, column 1: this is no line of a table")
            if not line.strip(" \t;,\xa0") or (line[0] == "#" and COMMENT.match(line)):
                continue
            if is_first:
                separator = next((one for one in "\t;," if one in line), "\t")
            cells = _split(line, separator)
            if not (is_first and _is_heading(cells, table)):
                yield Row(path, number, COLUMNS[table], cells)
            is_first = False
