"""The archive's folders and index, and the one way in which anything is added to them."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Connection, func, insert, select, update
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.ledger import Ledger
from dds_server.archive.storage.repeats import Repeats, RepeatsInfo, describe_repeats, pack_repeats
from dds_server.archive.storage.segment import SegmentInfo, build_segment, write_segment
from dds_server.archive.storage.troubles import UNLISTED, note_damage, set_trouble
from dds_server.db.database import BusyError, Database, Transaction, in_batches
from dds_server.db.tables import ingests, repeats, segments
from dds_server.errors import DamagedArchiveError, LostDatabaseError, explain
from dds_server.files import make_folder, require_space, sync
from dds_server.formats.columns import Octets
from dds_server.model.records import Rows

WRITING = "archive"
"""The lock held by whoever adds, replaces or removes stored files."""
READING = "readers"
"""The lock shared by all who may still open a replaced file."""

Clock = Callable[[], int]

_UNWRITTEN = 16 << 20
_LAST_ARRIVAL = select(func.max(ingests.c.arrival))
INFO = [segments.c[column.name] for column in fields(SegmentInfo)]

log = logging.getLogger(__name__)


def system_clock() -> int:
    return time.time_ns() // 1000


def turn_of(path: str) -> str:
    """The name of the turn that wrote a file."""
    return "-".join(Path(path).name.split("-")[:2])


def last_arrival(connection: Connection) -> int:
    return connection.scalar(_LAST_ARRIVAL) or 0


def live_segments(connection: Connection, *conditions: ColumnElement[bool]) -> list[SegmentInfo]:
    rows = connection.execute(select(*INFO).where(~segments.c.retired, *conditions))
    return [SegmentInfo(*row) for row in rows]


@dataclass
class Arrival:
    """One turn at changing the archive. All of it becomes visible at once, or none of it."""

    store: "Store"
    number: int
    at: int
    transaction: Transaction
    marker: Path
    """Exists until the turn is over. Its name starts the name of every file written meanwhile."""
    writer: ThreadPoolExecutor
    """Waits for the disk while the next records are prepared."""
    reserve: int = 0
    """Octets of the disk that its writes leave free."""
    writes: list[tuple[Future[None], int]] = field(default_factory=list)
    segments: list[SegmentInfo] = field(default_factory=list)
    repeats: list[RepeatsInfo] = field(default_factory=list)
    """Like `segments`: written, and not yet published."""
    retired: set[str] = field(default_factory=set)
    """The paths of the segments and the lists of repeats that these replace."""
    written: int = 0
    ledger_behind: bool = False

    @property
    def scratch(self) -> Path:
        """A name for a working file, which is swept up if the turn is interrupted."""
        return self.store.data_dir / f".{self.marker.name}.TMP"

    def _next_stem(self) -> str:
        self.written += 1
        return f"{self.marker.name}-{self.written}"

    def _submit(self, path: Path, parts: list[memoryview]) -> None:
        size = sum(part.nbytes for part in parts)
        self.settle(_UNWRITTEN)
        require_space(self.store.data_dir, size + sum(size for _, size in self.writes), self.reserve)
        self.writes.append((self.writer.submit(write_segment, path, parts), size))

    def write(self, rows: Rows, data: Octets, header_size: int, packed: bool = False) -> None:
        info, parts = build_segment(self._next_stem(), rows, data, header_size, packed)
        self._submit(self.store.segment_dir / info.path, parts)
        self.segments.append(info)

    def write_repeats(self, found: Repeats) -> None:
        if len(found):
            info = describe_repeats(f"{self._next_stem()}.rep", found)
            self._submit(self.store.repeats_dir / info.path, pack_repeats(found))
            self.repeats.append(info)

    def settle(self, leaving: int = -1) -> None:
        """Wait until no more than so many octets are still to be written. Raises what the writing raised."""
        while self.writes and sum(size for _, size in self.writes) > leaving:
            self.writes.pop(0)[0].result()

    def abandon(self, since: int = 0) -> None:
        """Remove what is not yet published: all of it, or that of the ingests from `since` on."""
        self.settle()
        while self.segments and self.segments[-1].last_arrival >= since:
            (self.store.segment_dir / self.segments.pop().path).unlink()
        while self.repeats and self.repeats[-1].arrival >= since:
            (self.store.repeats_dir / self.repeats.pop().path).unlink()
        self.retired.clear()

    @contextmanager
    def publish(self, revises: bool = False, in_ledger: bool = True) -> Iterator[Connection]:
        """`revises` says that earlier ingests change, so that the whole ledger is written again.

        Only a restored backup is not `in_ledger`, if that knows more.
        """
        self.settle()
        folders = {(self.store.segment_dir / info.path).parent for info in self.segments}
        for folder in folders | ({self.store.repeats_dir} if self.repeats else set()):
            sync(folder)
        was_behind, self.ledger_behind = self.ledger_behind, True
        with self.transaction() as connection:
            for table, added in ((segments, self.segments), (repeats, self.repeats)):
                for some in in_batches(self.retired, 500):
                    connection.execute(update(table).where(table.c.path.in_(some)).values(retired=True))
                for infos in in_batches(added, 5000):
                    connection.execute(insert(table), [vars(info) for info in infos])
            yield connection
        change = {info.path: info.count for infos in (self.segments, self.repeats) for info in infos}, self.retired
        self.segments, self.repeats, self.retired = [], [], set()
        self.ledger_behind = in_ledger and not self.store.update_ledger(None if revises or was_behind else change)

    def commit(self) -> None:
        """Publish, with no other change to the tables."""
        with self.publish():
            return

    def log(self, connection: Connection, name: str, format: str, **columns: Any) -> None:
        """Enter this turn as an ingest, which is what uses up its number."""
        row = {"arrival": self.number, "at": self.at, "name": name, "format": format, "repeats_noted": True}
        connection.execute(insert(ingests), row | {"stored": 0, "duplicates": 0, "rejected_bytes": 0} | columns)


class Store:
    def __init__(self, data_dir: Path, database: Database, clock: Clock = system_clock) -> None:
        self.database = database
        self.clock = clock
        self.data_dir = data_dir
        self.segment_dir = make_folder(data_dir / "segments")
        self.auxiliary_dir = make_folder(data_dir / "auxiliary")
        self.pending_dir = make_folder(data_dir / "pending")
        self.repeats_dir = data_dir / "repeats"
        self.quarantine_dir = data_dir / "quarantine"
        self.journal_dir = data_dir / "journal"
        self.undone_dir = data_dir / "undone"
        self.ledger = Ledger(data_dir)
        self.restoring = data_dir / "restoring"
        """It exists during a restore, when the folder may know more than the tables."""

    @contextmanager
    def arrival(self, wait: bool = True, reserve: int = 0, sweep: bool = True) -> Iterator[Arrival]:
        """Take the archive's lock, so that arrival numbers rise in the order of their commits.

        Sweeping trusts the database, so whoever is about to mend the database does without.
        """
        with self.database.lock(WRITING, wait=wait) as transaction:
            if sweep:
                self._clear_up()
            with self.database.read() as connection:
                number = last_arrival(connection) + 1
            marker = self.pending_dir / f"{number:08d}-{secrets.token_hex(6)}"
            marker.touch()
            turn = Arrival(self, number, self.clock(), transaction, marker, ThreadPoolExecutor(2), reserve)
            try:
                with turn.writer:
                    yield turn
            except BaseException as error:
                if isinstance(error, DamagedArchiveError):
                    note_damage(self.database, error, self.clock())
                with suppress(OSError, DBAPIError):  # else the next turn does it
                    self._sweep(marker)
                    if not turn.ledger_behind:
                        marker.unlink()
                raise
            if not turn.ledger_behind:
                marker.unlink(missing_ok=True)

    def recover(self) -> None:
        """Clear up after a process that was killed, and start a ledger where there is none; unless someone is busy."""
        if any(self.pending_dir.iterdir()) or not self.ledger.path.exists():
            with suppress(BusyError, OSError), self.arrival(wait=False):  # reading must work on a full disk too
                if not self.ledger.path.exists():
                    self.update_ledger()
                    self.note_unlisted()

    def unlisted(self) -> list[str]:
        """The segments in the folder that the database does not know: a database before it was lost or replaced."""
        paths = {path.relative_to(self.segment_dir).as_posix() for path in self.segment_dir.glob("*/*.seg")}
        unfinished = {marker.name for marker in self.pending_dir.iterdir()}
        with self.database.read() as connection:
            paths -= set(connection.scalars(select(segments.c.path)))
        return [path for path in paths if turn_of(path) not in unfinished and (self.segment_dir / path).exists()]

    def note_unlisted(self) -> str | None:
        count = len(self.unlisted())
        fault = f"the database does not know {count} of the segments in the data folder" if count else None
        set_trouble(self.database, UNLISTED, "", fault, self.clock())
        return fault

    def update_ledger(self, change: tuple[dict[str, int], set[str]] | None = None) -> bool:
        """With the files that a turn added and retired, or else whole. A fault only leaves it for the next turn."""
        try:
            with self.database.read() as connection:
                if change:
                    self.ledger.append(connection, *change)
                elif self.ledger.last_arrival() <= last_arrival(connection):  # else it knows more than we do
                    self.ledger.rewrite(connection)
        except (OSError, DBAPIError) as error:
            log.warning("%s is not up to date: %s", self.ledger.path, explain(error))
            return False
        return True

    def _clear_up(self) -> None:
        """After the turns that were interrupted."""
        with self.database.read() as connection:
            if self.ledger.last_arrival() > last_arrival(connection):
                raise LostDatabaseError("the database is older than the data folder; see `dds archive rebuild`")
        for marker in list(self.pending_dir.iterdir()):
            self._sweep(marker)
            with self.database.read() as connection:
                unused_number = last_arrival(connection) + 1
            for ending in ("rejected", "txt"):
                for path in self.quarantine_dir.glob(f"{unused_number:08d}-*.{ending}"):
                    path.unlink()
            if self.update_ledger():
                marker.unlink(missing_ok=True)

    def _sweep(self, marker: Path) -> None:
        """Remove what a turn wrote and did not commit. No other file is ever taken for an orphan."""
        with self.database.write() as connection:  # waits for a commit that was under way when its connection broke
            listed = {
                path
                for table in (segments, repeats)
                for path in connection.scalars(select(table.c.path).where(table.c.path.contains(marker.name)))
            }
        for root, pattern in ((self.segment_dir, f"*/{marker.name}-*.seg"), (self.repeats_dir, f"{marker.name}-*.rep")):
            for path in root.glob(pattern):
                if path.relative_to(root).as_posix() not in listed:
                    path.unlink(missing_ok=True)
        for path in (
            self.auxiliary_dir / marker.name,
            self.data_dir / f".{marker.name}.TMP",
            self.undone_dir / marker.name,
        ):
            path.unlink(missing_ok=True)
