"""A MIB's folder while it is being loaded. A faulty row costs only what it describes."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row, rows
from dds_server.parameters.database import Findings

LEAST_INTEGER = -(1 << 63)
"""The lower bound for a column that may hold any whole number."""


class Tables:
    """The files of a MIB by table and by synthetic parameter, and what could not be used in them."""

    def __init__(self, paths: Mapping[str, Path], formulas: Mapping[str, Path]) -> None:
        self.paths = paths
        self.formulas = formulas
        self.findings = Findings()

    def rows(self, table: str) -> Iterator[Row]:
        return rows(self.paths.get(table), table, self.remark)

    def grouped(self, table: str, column: str) -> dict[str, list[Row]]:
        """Read a table's rows, grouped by their key in one column."""
        groups: dict[str, list[Row]] = {}
        for row in self.rows(table):
            groups.setdefault(row.key(column), []).append(row)
        return groups

    def remark(self, text: str) -> None:
        self.findings.remark(text)

    def note(self, error: FormatError) -> str:
        """Keep a fault, and return its text."""
        return self.findings.fault(error)

    def version(self) -> str:
        """Name the database by the last row of vdf, which is the one in force."""
        name = "MIB"
        for row in self.rows("vdf"):
            release = ".".join(filter(None, (row.text("RELEASE"), row.text("ISSUE"))))
            name = " ".join(filter(None, (row.text("NAME"), row.text("COMMENT"), release)))
        return name
