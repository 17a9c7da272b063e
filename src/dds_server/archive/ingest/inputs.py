"""A file that is being ingested: plain or gzip, never changed, with a place for what is wrong in it."""

import gzip
import hashlib
import io
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from dds_server.errors import explain
from dds_server.files import BLOCK, make_folder, sync
from dds_server.formats.text import printable
from dds_server.model.request import safe_filename

MAX_REPORTED = 100


@dataclass(frozen=True)
class Input:
    name: str
    size: int
    modified: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None

    @classmethod
    def of(cls, path: Path) -> "Input":
        status = path.stat()
        return cls(printable(str(path)), status.st_size, status.st_mtime_ns // 1000, lambda: path.open("rb"), path)


@dataclass
class Damage:
    offset: int
    length: int
    cause: str

    def __str__(self) -> str:
        return f"offset {self.offset}, {self.length} octets: {self.cause}" if self.offset >= 0 else self.cause


@dataclass
class Report:
    """What one file's ingest did."""

    name: str
    format: str = ""
    arrival: int | None = None
    stored: int = 0
    duplicates: int = 0
    rejected_bytes: int = 0
    borrowed_times: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    damage: list[Damage] = field(default_factory=list)
    """The first MAX_REPORTED; the listing in quarantine has them all."""
    quarantine: str | None = None
    fault: str | None = None
    """Why nothing at all was stored."""

    @property
    def readable(self) -> int:
        return self.stored + self.duplicates + self.skipped.total()

    def summary(self) -> str:
        extras = {"rejected octets": self.rejected_bytes, "with no time of their own": self.borrowed_times}
        extras |= {f"{kind} skipped": count for kind, count in self.skipped.items()}
        more = "".join(f", {count} {what}" for what, count in extras.items() if count)
        return f"{self.stored} stored, {self.duplicates} duplicates{more}"


class Reader:
    """Reads an input to its end, and keeps what a broken gzip stream gave before it broke."""

    def __init__(self, file: IO[bytes], progress: Callable[[int], None]) -> None:
        self._file = file
        self._progress = progress
        compressed = file.read(3) == b"\x1f\x8b\x08"
        file.seek(0)
        self._gzip = gzip.GzipFile(fileobj=file) if compressed else None
        self.fault: str | None = None

    def read(self, size: int) -> bytes:
        data = self._inflate(self._gzip, size) if self._gzip else self._file.read(size)
        self._progress(self._file.tell())
        return data

    def _inflate(self, source: gzip.GzipFile, size: int) -> bytes:
        data = io.BytesIO()
        try:
            while not self.fault and data.tell() < size and (piece := source.read1(min(size - data.tell(), BLOCK))):
                data.write(piece)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self.fault = f"the gzip stream is damaged near offset {self._file.tell()}: {explain(error)}"
        return data.getvalue()


@contextmanager
def reading(source: Input, progress: Callable[[int], None] = lambda position: None) -> Iterator[Reader]:
    with source.open() as file:
        yield Reader(file, progress)


def digest(source: Input) -> str:
    hasher = hashlib.sha256()
    with reading(source) as reader:
        while block := reader.read(BLOCK):
            hasher.update(block)
    return hasher.hexdigest()


class Quarantine:
    """Keeps rejected octets end to end in one file, and says in another where each range came from."""

    def __init__(self, folder: Path, arrival: int, report: Report) -> None:
        self._stem = folder / f"{arrival:08d}-{safe_filename(Path(report.name).name)}"
        self._paths = Path(f"{self._stem}.rejected"), Path(f"{self._stem}.txt")
        self._report = report
        self._files = ExitStack()
        self._open: list[IO[bytes]] = []
        self._last: Damage | None = None

    def reject(self, offset: int, octets: bytes | memoryview, cause: str) -> None:
        if not self._open:
            make_folder(self._stem.parent)
            self._open = [self._files.enter_context(path.open("wb")) for path in self._paths]
            self._open[1].write(f"{self._report.name}\n".encode())
            self._report.quarantine = str(self._paths[0])
        self._open[0].write(octets)
        self._report.rejected_bytes += len(octets)
        last = self._last
        if last and offset > 0 and (last.offset + last.length, last.cause) == (offset, cause):
            last.length += len(octets)
            return
        self._list()
        self._last = Damage(offset, len(octets), cause)
        if len(self._report.damage) < MAX_REPORTED:
            self._report.damage.append(self._last)

    def reject_text(self, text: str, cause: str) -> None:
        """A row of a table, whose place is in the cause."""
        self.reject(-1, text.encode(errors="replace") + b"\n", cause)

    def note(self, cause: str) -> None:
        """Damage that has no octets of its own."""
        self.reject(-1, b"", cause)

    def _list(self) -> None:
        if self._last:
            self._open[1].write(f"{self._last}\n".encode())

    def keep(self) -> None:
        with self._files:
            self._list()
            for file in self._open:
                file.flush()
                os.fsync(file.fileno())
        if self._open:
            sync(self._stem.parent)

    def discard(self) -> None:
        """For a file of which nothing is stored: it is itself the evidence."""
        self._report.quarantine = None
        for path in self._paths:
            path.unlink(missing_ok=True)
        try:
            self._files.close()
        except OSError:  # a full disk cannot take the rest of the buffer, which is not wanted anyway
            return
