"""How a mission profile names a table of fields."""

from typing import Annotated

from pydantic import Field

from dds_server.config.values import Integer, Location, Table


class FieldTable(Table):
    file: Location
    apid: Annotated[Integer, Field(ge=0, le=2047)]
    columns: dict[str, str] = {}
    """By our name for a column, the table's own heading."""
