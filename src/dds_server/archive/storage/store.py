"""The archive's folders and index, and the one way in which anything is added to them."""

import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Connection, func, insert, select
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.segment import SegmentInfo, build_segment, write_segment
from dds_server.db.database import Database, Transaction
from dds_server.db.tables import ingests, segments
from dds_server.files import make_folder, sync
from dds_server.formats.columns import Octets
from dds_server.model.records import Rows

WRITING = "archive"
"""The lock held by whoever adds, replaces or removes stored files."""
READING = "readers"
"""The lock shared by all who may still open a replaced file."""

Clock = Callable[[], int]

_UNWRITTEN = 16 << 20
_INFO = [segments.c[column.name] for column in fields(SegmentInfo)]


def system_clock() -> int:
    return time.time_ns() // 1000


def last_arrival(connection: Connection) -> int:
    return connection.scalar(select(func.max(ingests.c.arrival))) or 0


def live_segments(connection: Connection, *conditions: ColumnElement[bool]) -> list[SegmentInfo]:
    rows = connection.execute(select(*_INFO).where(~segments.c.retired, *conditions))
    return [SegmentInfo(*row) for row in rows]


@dataclass
class Arrival:
    """One turn at changing the archive. All of it becomes visible at once, or none of it."""

    number: int
    at: int
    transaction: Transaction
    root: Path
    marker: Path
    """Exists until the turn is over. Its name starts the name of every file written meanwhile."""
    writer: ThreadPoolExecutor
    """Waits for the disk while the next records are prepared."""
    writes: list[tuple[Future[None], int]] = field(default_factory=list)
    segments: list[SegmentInfo] = field(default_factory=list)
    """Written, and not yet published."""
    written: int = 0

    def write(self, rows: Rows, data: Octets, header_size: int) -> None:
        self.written += 1
        stem = f"{self.marker.name}-{self.written}"
        info, parts = build_segment(stem, rows, data, header_size)
        self.settle(_UNWRITTEN)
        self.segments.append(info)
        self.writes.append((self.writer.submit(write_segment, self.root / info.path, parts), info.size))

    def settle(self, leaving: int = -1) -> None:
        """Wait until no more than so many octets are still to be written. Raises what the writing raised."""
        while self.writes and sum(size for _, size in self.writes) > leaving:
            self.writes.pop(0)[0].result()

    def abandon(self) -> None:
        self.settle()
        while self.segments:
            (self.root / self.segments.pop().path).unlink()

    @contextmanager
    def publish(self) -> Iterator[Connection]:
        self.settle()
        for folder in {(self.root / info.path).parent for info in self.segments}:
            sync(folder)
        with self.transaction() as connection:
            if self.segments:
                connection.execute(insert(segments), [asdict(info) for info in self.segments])
            yield connection
        self.segments = []

    def log(self, connection: Connection, name: str, format: str, **columns: Any) -> None:
        """Enter this turn as an ingest, which is what uses up its number."""
        row = {"arrival": self.number, "at": self.at, "name": name, "format": format}
        connection.execute(insert(ingests), row | {"stored": 0, "duplicates": 0, "rejected_bytes": 0} | columns)


class Store:
    def __init__(self, data_dir: Path, database: Database, clock: Clock = system_clock) -> None:
        self.database = database
        self.clock = clock
        self.data_dir = data_dir
        self.segment_dir = make_folder(data_dir / "segments")
        self.auxiliary_dir = make_folder(data_dir / "auxiliary")
        self.quarantine_dir = data_dir / "quarantine"
        self._pending_dir = make_folder(data_dir / "pending")

    @contextmanager
    def arrival(self, wait: bool = True) -> Iterator[Arrival]:
        """Take the archive's lock, so that arrival numbers rise in the order of their commits."""
        with self.database.lock(WRITING, wait=wait) as transaction:
            for marker in list(self._pending_dir.iterdir()):
                self._sweep(marker)
            with self.database.read() as connection:
                number = last_arrival(connection) + 1
            marker = self._pending_dir / f"{number:08d}-{secrets.token_hex(6)}"
            marker.touch()
            try:
                with ThreadPoolExecutor(2) as writer:
                    yield Arrival(number, self.clock(), transaction, self.segment_dir, marker, writer)
            except BaseException:
                with suppress(OSError, DBAPIError):  # else the next turn does it
                    self._sweep(marker)
                raise
            marker.unlink(missing_ok=True)

    def _sweep(self, marker: Path) -> None:
        """Remove what an interrupted turn wrote and did not commit. No other file is ever taken for an orphan."""
        with self.database.write() as connection:  # waits for a commit that was under way when its connection broke
            listed = set(connection.scalars(select(segments.c.path).where(segments.c.path.contains(marker.name))))
        for path in self.segment_dir.glob(f"*/{marker.name}-*.seg"):
            if f"{path.parent.name}/{path.name}" not in listed:
                path.unlink(missing_ok=True)
        (self.auxiliary_dir / marker.name).unlink(missing_ok=True)
        marker.unlink(missing_ok=True)
