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


def no_progress(position: int) -> None:
    """Stand in for a `Progress` where nobody watches."""


class _View(io.RawIOBase):
    """Reads a file that has no name, at a position of its own."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(base + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._descriptor, [buffer], min(self._position, self._size))
        self._position += count
        return count


@dataclass(frozen=True)
class Input:
    """A file to be ingested, which can be opened any number of times."""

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
        """Find which of its members are sound, if it is a gzip file."""
        with self.open() as file:
            if file.read(len(gzipmembers.MAGIC)) != gzipmembers.MAGIC:
                return None
            return gzipmembers.survey(file)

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
        self._pieces: Iterator[bytes] | None = None
        self._left_over = b""
        self.faults: list[str] = []
        if survey:
            self._pieces = gzipmembers.inflate(file, self._stretches.pop(0))
            self.faults = list(survey.faults)
        self.has_holes = bool(self._stretches)
        self.position = 0

    def read(self, size: int) -> bytes:
        """Read `size` octets. There are fewer only at the end of a stretch."""
        data = self._inflate(self._pieces, size) if self._pieces else self._file.read(size)
        self._progress(self._file.tell())
        self.position += len(data)
        return data

    def next_stretch(self) -> bool:
        """Go on to the next stretch, and say whether there is one."""
        if not self._stretches:
            return False
        self._pieces = gzipmembers.inflate(self._file, self._stretches.pop(0))
        return True

    def _inflate(self, pieces: Iterator[bytes], size: int) -> bytes:
        data = io.BytesIO()
        while data.tell() < size:
            piece = self._left_over or _next_piece(pieces)
            if piece is None:
                break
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
def reading(source: Input, progress: Progress = no_progress) -> Iterator[Reader]:
    """Open an input's content, inflated if it is gzip, and after its file header if it has one."""
    if source.gzip and not source.gzip.sound:
        raise FormatError(source.gzip.faults[0])
    with source.open() as file:
        reader = Reader(file, source.gzip, progress)
        reader.faults += source.faults
        if source.start:
            reader.read(source.start)
        yield reader


def framed(reader: Reader, framer: Framer, reject: Reject) -> Iterator[Slices]:
    """Cut the content into records, each stretch by itself, so that none has octets from both sides of a hole."""
    more = True
    while more:
        yield from read_slices(reader.read, framer, reject, reader.position)
        more = reader.next_stretch()


def digest(source: Input) -> str:
    """Return the SHA-256 of an input's content."""
    hasher = hashlib.sha256()
    more = True
    with reading(source) as reader:
        while more:
            while block := reader.read(BLOCK):
                hasher.update(block)
            more = reader.next_stretch()
    return hasher.hexdigest()
