"""What a request asks of the archive, free of any dialect."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from dds_server.errors import DdsError
from dds_server.files import BLOCK, require_space
from dds_server.formats.times import LATEST
from dds_server.model.filters import Filter
from dds_server.model.request import PLAIN, Shape
from dds_server.model.result import Payload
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
    contact: int | None = None
    """Of `arrivals`, only the ingests of this contact."""
    raw: bool = False
    dataset: str | None = None
    binary: bool = False
    shape: Shape = PLAIN
    """These four are a Request's."""

    def admits(self, so_far: int, size: int) -> bool:
        return self.volume is None or (so_far < self.volume and so_far + size <= (self.ceiling or LATEST))


class OverCeilingError(DdsError):
    """A result whose size shows only as it is made has grown to `size`, and was given up."""

    def __init__(self, size: int) -> None:
        super().__init__(f"more than {size} octets are needed")
        self.size = size


Scratch = Callable[[int], IO[bytes]]
"""Gives a temporary file with room for so many octets, which lasts as long as the snapshot."""


def spooled(file: IO[bytes]) -> Payload:
    """What has been written to a scratch file."""
    file.flush()
    size = file.tell()

    def chunks() -> Iterator[bytes]:
        for offset in range(0, size, BLOCK):
            yield os.pread(file.fileno(), BLOCK, offset)

    return Payload(size, chunks)


@contextmanager
def scratch_files(folder: Path, reserve: int) -> Iterator[Scratch]:
    with ExitStack() as files:

        def scratch(size: int) -> IO[bytes]:
            require_space(folder, size, reserve)
            return files.enter_context(tempfile.TemporaryFile(dir=folder))

        yield scratch
