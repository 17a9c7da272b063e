"""From tables of fields to a database."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dds_server.errors import FormatError
from dds_server.parameters.database import ParameterDatabase


def load(tables: Sequence[Mapping[str, Any]], service: Callable[[int], tuple[int, int]]) -> ParameterDatabase:
    raise FormatError("tables of fields cannot be read yet")
