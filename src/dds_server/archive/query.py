"""What a request asks of the archive, free of any dialect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

from dds_server.formats.times import LATEST
from dds_server.model.filters import Filter
from dds_server.model.source import Source


@dataclass(frozen=True)
class Query:
    source: Source
    filter: Filter | None = None
    """Anchored."""
    arrivals: tuple[int, int] = (0, LATEST)
    sample_rate: int = 1
    volume: int | None = None
    """The item that reaches this many octets is the last..."""
    ceiling: int | None = None
    """...unless it passes this many."""


Scratch = Callable[[int], IO[bytes]]
"""Gives a temporary file with room for so many octets, which lasts as long as the snapshot."""
