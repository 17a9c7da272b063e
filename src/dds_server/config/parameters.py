"""The part of a mission profile that names its parameter databases."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dds_server.config.fieldtables import FieldTable
from dds_server.config.values import Location, Table, Text, Time, as_list, shaped

MAX_PERIODS = 64


def _lower_keys(values: dict[str, Any]) -> dict[str, Any]:
    return {name.strip().lower(): value for name, value in values.items()}


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] <= ends[1]:
        raise ValueError("write the lower limit first; -inf and inf stand for none")
    return ends


ByName = AfterValidator(_lower_keys)
Range = Annotated[tuple[int | float, int | float], AfterValidator(_rising)]


class Derived(Table):
    formula: Text
    unit: Text = ""
    description: Text = ""


class Limits(Table):
    soft: Range | None = None
    hard: Range | None = None


class Files(Table):
    """The files of one database."""

    mib: Location | None = None
    xtce: Annotated[tuple[Location, ...], BeforeValidator(as_list)] = ()
    tables: tuple[FieldTable, ...] = ()
    constants: Annotated[dict[str, int | float], ByName] = {}
    sizes: Annotated[dict[str, int | str], ByName] = {}

    @property
    def names_any(self) -> bool:
        return bool(self.mib or self.xtce or self.tables)

    def _require_files(self) -> None:
        if (self.mib and self.xtce) or not self.names_any:
            raise ValueError("give either mib, a folder, or xtce, a list of files; or tables, alone or with those")

    def files(self) -> list[Path]:
        """List the files for a backup, so the tables of a MIB that we do not read are among them."""
        found = [*self.xtce, *(table.file for table in self.tables)]
        if not self.mib or not self.mib.is_dir():
            return found
        for path in self.mib.iterdir():
            if path.suffix.lower() == ".dat":
                found.append(path)
            elif path.name.lower() == "synthetic" and path.is_dir():
                found += path.iterdir()
        return found


class Period(Files):
    """A database that holds from a time on."""

    since: Time

    @model_validator(mode="after")
    def _names_a_database(self) -> Self:
        self._require_files()
        return self


class Parameters(Files):
    """The database that holds from the start, those of later periods, and what the operator adds to all."""

    periods: Annotated[tuple[Period, ...], Field(max_length=MAX_PERIODS)] = ()
    derived: dict[Annotated[str, shaped(r"[A-Za-z_]\w*", "a name of letters, digits and _")], Derived] = {}
    limits: Annotated[dict[str, Limits], ByName] = {}

    @model_validator(mode="after")
    def _names_a_database(self) -> Self:
        if self.names_any or not self.periods:
            self._require_files()
        if len({period.since for period in self.periods}) < len(self.periods):
            raise ValueError("two periods start at the same time")
        return self

    def files(self) -> list[Path]:
        return [*super().files(), *(path for period in self.periods for path in period.files())]
