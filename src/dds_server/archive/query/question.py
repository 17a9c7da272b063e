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
    """Says which items of a source are wanted, how many, and in what shape."""

    source: Source
    filter: Filter | None = None
    """Its times are absolute: none is still relative to the present."""
    arrivals: tuple[int, int] = (0, LATEST)
    """It is for the ingests after the first of these numbers, up to and with the second."""
    sample_rate: int = 1
    volume: int | None = None
    """The item that reaches this many octets is the last."""
    ceiling: int | None = None
    """With a volume, an item that would pass this many octets is left out."""
    contact: int | None = None
    """Of `arrivals`, only the ingests of this contact."""
    raw: bool = False
    dataset: str | None = None
    binary: bool = False
    shape: Shape = PLAIN
    """These four mean what they do in a Request."""

    def admits(self, so_far: int, size: int) -> bool:
        """Say whether an item of this size may follow so many octets."""
        if self.volume is None:
            return True
        return so_far < self.volume and so_far + size <= (self.ceiling or LATEST)


class OverCeilingError(DdsError):
    """A result whose size shows only as it is made has grown to `size`, and was given up."""

    def __init__(self, size: int) -> None:
        super().__init__(f"more than {size} octets are needed")
        self.size = size


Scratch = Callable[[int], IO[bytes]]
"""Gives a temporary file with room for so many octets, which lasts as long as the snapshot."""


def spooled(file: IO[bytes]) -> Payload:
    """Make a payload of what has been written to a scratch file."""
    file.flush()
    size = file.tell()

    def chunks() -> Iterator[bytes]:
        for offset in range(0, size, BLOCK):
            yield os.pread(file.fileno(), BLOCK, offset)

    return Payload(size, chunks)


@contextmanager
def scratch_files(folder: Path, reserve: int) -> Iterator[Scratch]:
    """Offer temporary files in a folder, which leave `reserve` octets free there and are deleted at the end."""
    with ExitStack() as files:

        def scratch(size: int) -> IO[bytes]:
            require_space(folder, size, reserve)
            return files.enter_context(tempfile.TemporaryFile(dir=folder))

        yield scratch
