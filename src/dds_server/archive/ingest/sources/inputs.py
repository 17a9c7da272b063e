"""A file that is being ingested: plain or gzip, perhaps out of a container, and never changed."""

import hashlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from dds_server.archive.ingest.sources.sample import Sample
from dds_server.errors import FormatError
from dds_server.files import BLOCK
from dds_server.formats.framing.chunks import Framer, Reject, Slices, read_slices
from dds_server.formats.text import printable
from dds_server.formats.wrappers import gzipmembers

Progress = Callable[[int], None]


class _View(io.RawIOBase):
    """Reads a file that has no name, at a position of its own."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor, self._size, self._position = descriptor, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._descriptor, [buffer], min(self._position, self._size))
        self._position += count
        return count


@dataclass(frozen=True)
class Input:
    name: str
    size: int
    modified: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None
    faults: tuple[str, ...] = ()
    """What its container knows to be wrong with it."""
    start: int = 0
    """Octets of a file header, which are passed over when it is read."""

    @classmethod
    def of(cls, path: Path) -> "Input":
        status = path.stat()
        return cls(printable(str(path)), status.st_size, status.st_mtime_ns // 1000, lambda: path.open("rb"), path)

    @classmethod
    def of_open_file(cls, name: str, file: IO[bytes], modified: int, faults: tuple[str, ...] = ()) -> "Input":
        size = os.fstat(file.fileno()).st_size
        return cls(name, size, modified, lambda: io.BufferedReader(_View(file.fileno(), size)), None, faults)

    @cached_property
    def gzip(self) -> gzipmembers.Survey | None:
        """Which of its members are sound, if it is a gzip file."""
        with self.open() as file:
            return gzipmembers.survey(file) if file.read(len(gzipmembers.MAGIC)) == gzipmembers.MAGIC else None

    @cached_property
    def sample(self) -> Sample:
        return Sample(self._first)

    def _first(self, size: int) -> bytes:
        with reading(self) as reader:
            return reader.read(size)


class Reader:
    """Reads an input's content. Where a gzip member is left out, the content falls into several stretches."""

    def __init__(self, file: IO[bytes], survey: gzipmembers.Survey | None, progress: Progress) -> None:
        self._file = file
        self._progress = progress
        self._stretches = list(survey.sound) if survey else []
        self._pieces = gzipmembers.inflate(file, self._stretches.pop(0)) if survey else None
        self._left_over = b""
        self.faults = list(survey.faults) if survey else []
        self.has_holes = bool(self._stretches)
        self.position = 0

    def read(self, size: int) -> bytes:
        """Less than `size` only at the end of a stretch."""
        data = self._inflate(self._pieces, size) if self._pieces else self._file.read(size)
        self._progress(self._file.tell())
        self.position += len(data)
        return data

    def next_stretch(self) -> bool:
        if not self._stretches:
            return False
        self._pieces = gzipmembers.inflate(self._file, self._stretches.pop(0))
        return True

    def _inflate(self, pieces: Iterator[bytes], size: int) -> bytes:
        data = io.BytesIO()
        while data.tell() < size and (piece := self._left_over or _next_piece(pieces)) is not None:
            room = size - data.tell()
            data.write(piece[:room])
            self._left_over = piece[room:]
        return data.getvalue()


def _next_piece(pieces: Iterator[bytes]) -> bytes | None:
    try:
        return next(pieces, None)
    except gzipmembers.InflateError:  # these members were sound a moment ago
        raise FormatError("the file changed while it was being read") from None


@contextmanager
def reading(source: Input, progress: Progress = lambda position: None) -> Iterator[Reader]:
    if source.gzip and not source.gzip.sound:
        raise FormatError(source.gzip.faults[0])
    with source.open() as file:
        reader = Reader(file, source.gzip, progress)
        reader.faults += source.faults
        if source.start:
            reader.read(source.start)
        yield reader


def framed(reader: Reader, framer: Framer, reject: Reject) -> Iterator[Slices]:
    """Each stretch is cut up by itself, so that no record is made of the octets on both sides of a hole."""
    more = True
    while more:
        yield from read_slices(reader.read, framer, reject, reader.position)
        more = reader.next_stretch()


def digest(source: Input) -> str:
    hasher, more = hashlib.sha256(), True
    with reading(source) as reader:
        while more:
            while block := reader.read(BLOCK):
                hasher.update(block)
            more = reader.next_stretch()
    return hasher.hexdigest()
