"""The part of a mission profile that names its parameter database."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from dds_server.config.values import Location, Table, as_list


class Parameters(Table):
    mib: Location | None = None
    xtce: Annotated[tuple[Location, ...], BeforeValidator(as_list)] = ()
    constants: dict[str, int | float] = {}

    @model_validator(mode="after")
    def _names_one_database(self) -> Self:
        if bool(self.mib) == bool(self.xtce):
            raise ValueError("give either mib, a folder, or xtce, a list of files")
        return self

    def files(self) -> list[Path]:
        """For a backup, so the tables of a MIB that we do not read are among them."""
        return [*self.xtce, *(self.mib.glob("*.[dD][aA][tT]") if self.mib else ())]
