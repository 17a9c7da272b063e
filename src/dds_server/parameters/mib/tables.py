"""A MIB's folder while it is being loaded. A faulty row costs only what it describes."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row, rows
from dds_server.parameters.database import Findings


class Tables:
    def __init__(self, paths: Mapping[str, Path], formulas: Mapping[str, Path]) -> None:
        self.paths = paths
        self.formulas = formulas
        self.findings = Findings()

    def rows(self, table: str) -> Iterator[Row]:
        return rows(self.paths.get(table), table, self.remark)

    def remark(self, text: str) -> None:
        self.findings.remarks[text] = None

    def note(self, error: FormatError) -> str:
        self.findings.faults[str(error)] = None
        return str(error)

    def version(self) -> str:
        """The last row of vdf is the one in force."""
        name = "MIB"
        for row in self.rows("vdf"):
            release = ".".join(filter(None, (row.text("RELEASE"), row.text("ISSUE"))))
            name = " ".join(filter(None, (row.text("NAME"), row.text("COMMENT"), release)))
        return name
