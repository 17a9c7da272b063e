"""The store: the archive's folders and tables. It gives out turns, and clears up after interrupted ones."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, select
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.commands import ingests_with_no_file
from dds_server.archive.storage.comparing import against_the_ledger
from dds_server.archive.storage.ledger import Ledger, stamp_of
from dds_server.archive.storage.lists import PATTERNS, SEGMENTS, TABLES, Listed, turn_of, unlisted_files
from dds_server.archive.storage.lookups import INFO, edition, last_arrival, live_segments
from dds_server.archive.storage.presence import RESTORING, Standing, new_identity, require_current_database
from dds_server.archive.storage.sectors import naming_bad_sectors
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.troubles import UNLISTED, note_damage, set_trouble
from dds_server.db.database import WRITING, BusyError, Database, Transaction, in_batches
from dds_server.db.tables import segments
from dds_server.errors import DamagedArchiveError, DdsError, LostDatabaseError, explain
from dds_server.files import make_folder
from dds_server.moved import former_names

if TYPE_CHECKING:
    from dds_server.archive.storage.turn import Turn

__all__ = [
    "INFO",
    "READING",
    "WRITING",
    "Clock",
    "Store",
    "damaged_database",
    "edition",
    "last_arrival",
    "live_segments",
    "system_clock",
    "turn_of",
]

READING = "readers"
"""The lock shared by all who may still open a replaced file."""

Clock = Callable[[], int]

_COMMITTED = ".committed"
"""Ends the name of a turn's marker if its change is in the tables, but not in the ledger."""

log = logging.getLogger(__name__)
__getattr__ = former_names(__name__)


def system_clock() -> int:
    """Return the time in microseconds since 1970."""
    return time.time_ns() // 1000


def damaged_database(fault: str) -> LostDatabaseError:
    """Make the error that refuses a change because of this fault in the tables."""
    return LostDatabaseError(f"The database is damaged: {fault}. Nothing is changed; `dds archive rebuild` mends it.")


class Store:
    """One archive: its data folder and its database.

    It touches nothing until `recover` or a turn has made sure that the folder is the right one.
    """

    def __init__(
        self, data_dir: Path, database: Database, clock: Clock = system_clock, tolerance: int | None = None
    ) -> None:
        self.tolerance = tolerance
        """The profile's tolerance, for the commands of earlier ingests that did not record their own."""
        self.database = database
        self.clock = clock
        self.data_dir = data_dir
        self.segment_dir = data_dir / "segments"
        self.auxiliary_dir = data_dir / "auxiliary"
        self.pending_dir = data_dir / "pending"
        self.repeats_dir = data_dir / "repeats"
        self.commands_dir = data_dir / "commands"
        self.quarantine_dir = data_dir / "quarantine"
        self.journal_dir = data_dir / "journal"
        self.undone_dir = data_dir / "undone"
        self.ledger = Ledger(data_dir)
        self.restoring = data_dir / RESTORING
        self._connections_checked: int | None = None
        """How many connections the database had made when it was last compared with the folder."""

    @contextmanager
    def turn(self, wait: bool = True, reserve: int = 0, sweep: bool = True) -> Iterator["Turn"]:
        """Take the archive's lock for a turn, so that ingest numbers rise in the order of their commits.

        Sweeping trusts the database, so whoever is about to mend the database does without.
        """
        with self.database.lock(WRITING, wait=wait) as transaction:
            if sweep:
                self._clear_up(transaction)
            with self.turn_within(transaction, reserve) as turn:
                turn.trusts_tables = sweep
                try:
                    yield turn
                except (TypeError, ValueError, LookupError, AttributeError) as error:
                    if not isinstance(error, DdsError):  # a rotten row is the likeliest cause
                        self.require_tables_as_recorded()
                    raise

    @contextmanager
    def turn_within(self, transaction: Transaction, reserve: int = 0) -> Iterator["Turn"]:
        """Start a turn for one who holds the archive's lock already. If it fails, its files are swept up."""
        from dds_server.archive.storage.turn import Turn  # a command that only reads is spared all that writes

        self._make_folders()
        with self.database.read() as connection:
            number = last_arrival(connection) + 1
        marker = self.pending_dir / f"{number:08d}-{secrets.token_hex(6)}"
        marker.touch()
        turn = Turn(self, number, self.clock(), transaction, marker, ThreadPoolExecutor(2), reserve)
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
        if turn.ledger_behind:
            with suppress(OSError):  # it needs no room, which is what is likely to be lacking
                marker.rename(f"{marker}{_COMMITTED}")
        else:
            marker.unlink(missing_ok=True)

    @property
    def is_ledger_behind(self) -> bool:
        """Whether a change was committed and acknowledged, but the ledger could not take it."""
        return any(self.pending_dir.glob(f"*{_COMMITTED}"))

    def _make_folders(self) -> None:
        for folder in (self.segment_dir, self.auxiliary_dir, self.pending_dir):
            make_folder(folder)

    def recover(self) -> None:
        """Refuse a folder and a database that do not match. Then clear up after killed processes, if none is busy."""
        standing = require_current_database(self)
        self._connections_checked = self.database.connections_made
        self._make_folders()
        if standing == Standing.UNRECORDED or any(self.pending_dir.iterdir()):
            # Reading must work on a full disk too.
            with suppress(BusyError, OSError), self.database.lock(WRITING, wait=False) as transaction:
                self._clear_up(transaction)

    def require_same_database(self) -> None:
        """Raise LostDatabaseError if PostgreSQL has gone back in time since `recover`, as after a failover."""
        made = self.database.connections_made
        if not self.database.is_sqlite and self._connections_checked not in (None, made):
            require_current_database(self)
            self._connections_checked = made

    def unlisted(self) -> list[str]:
        """List the segments in the folder that the database does not know."""
        with self.database.read() as connection:
            return unlisted_files(self.data_dir, connection, SEGMENTS)

    def note_unlisted(self) -> str | None:
        """Note for the operator whether the folder has segments that the database lacks, and return that fault."""
        count = len(self.unlisted())
        fault = None
        if count:
            fault = f"the database does not know {count} of the segments in the data folder"
        set_trouble(self.database, UNLISTED, "", fault, self.clock())
        return fault

    def _rows_unlike_the_ledger(self, connection: Connection) -> list[str]:
        """Name the rows that differ from the ledger. This is for SQLite alone, whose file has no checksums.

        If the ledger were written from a rotten row, nothing would show that row again.
        """
        if not self.database.is_sqlite:
            return []
        _, faults = against_the_ledger(connection, self.ledger)
        return faults

    def require_tables_as_recorded(self) -> None:
        """Raise LostDatabaseError if SQLite's tables differ from the ledger."""
        with self.database.snapshot() as connection:
            faults = self._rows_unlike_the_ledger(connection)
        if faults:
            raise damaged_database(faults[0])

    def rows_unlike_their_segments(self, infos: Iterable[SegmentInfo]) -> Iterator[str]:
        """Compare rows with their files. A damaged file proves nothing, and is passed over."""
        from dds_server.archive.storage.segment import recover_info

        for info in infos:
            with suppress(DamagedArchiveError), naming_bad_sectors(info.path):
                if recover_info(self.segment_dir, info.path) != info:
                    yield f"the row of {info.path} is not as the segment has it"

    def require_rows_as_stored(self, paths: Iterable[str]) -> None:
        """Raise if SQLite has changed a row of these segments, which are about to go on the strength of those rows."""
        if not self.database.is_sqlite:
            return
        for some in in_batches(paths, 500):
            with self.database.read() as connection:
                infos = live_segments(connection, segments.c.path.in_(some))
            if fault := next(self.rows_unlike_their_segments(infos), None):
                raise damaged_database(fault)

    def update_ledger(self, change: tuple[list[Listed], set[str]] | None = None) -> bool:
        """Append the files that a turn added and retired to the ledger, or write it whole if none are given.

        Return whether that worked. A fault leaves the work to the next turn.
        """
        try:
            with self.database.snapshot() as connection:
                if change is None:
                    self.ledger.rewrite(connection)
                else:
                    self.ledger.append(connection, *change)
                    if self.ledger.has_doubled() and not self._rows_unlike_the_ledger(connection):
                        self.ledger.rewrite(connection)
        except (OSError, DBAPIError) as error:
            log.warning("%s is not up to date: %s", self.ledger.path, explain(error))
            return False
        return True

    def _clear_up(self, transaction: Transaction) -> None:
        """Remove what interrupted turns have left, and bring the ledger up to date."""
        is_recorded = require_current_database(self) == Standing.MATCHED
        interrupted = list(self.data_dir.glob("pending/*"))
        for marker in interrupted:
            self._sweep(marker)
            self._sweep_quarantine()
        if not is_recorded:
            is_recorded = self._record_afresh(transaction)
        if is_recorded:
            for marker in interrupted:
                marker.unlink(missing_ok=True)

    def _sweep_quarantine(self) -> None:
        """Remove what an ingest that was never committed put in quarantine. The next one gets its number."""
        with self.database.read() as connection:
            unused_number = last_arrival(connection) + 1
        for ending in ("rejected", "txt"):
            for path in self.quarantine_dir.glob(f"{unused_number:08d}-*.{ending}"):
                path.unlink()

    def _record_afresh(self, transaction: Transaction) -> bool:
        """Write the ledger, and pair the folder with the database if need be. Say whether the disk took that."""
        with self.database.read() as connection:
            identity = stamp_of(connection).identity
            unsaved = ingests_with_no_file(connection)
        if identity and not unsaved:
            is_recorded = self.update_ledger()
        else:
            try:
                with self.turn_within(transaction) as turn:
                    turn.pair(identity or new_identity())
                is_recorded = not turn.ledger_behind
            except OSError as error:  # retention must still be able to make room
                log.warning("%s is not up to date: %s", self.ledger.path, explain(error))
                return False
        self.note_unlisted()
        return is_recorded

    def _sweep(self, marker: Path) -> None:
        """Remove what a turn wrote and did not commit. No other file is ever taken for an orphan."""
        listed: set[str] = set()
        with self.database.write() as connection:  # waits for a commit that was under way when its connection broke
            for folder in PATTERNS:
                column = TABLES[folder].c.path
                listed.update(connection.scalars(select(column).where(column.contains(marker.name))))
        for folder, pattern in PATTERNS.items():
            root = self.data_dir / folder
            for path in root.glob(pattern.replace("*.", f"{marker.name}-*.")):
                if path.relative_to(root).as_posix() not in listed:
                    path.unlink(missing_ok=True)
        for path in (
            self.auxiliary_dir / marker.name,
            self.data_dir / f".{marker.name}.TMP",
            self.undone_dir / marker.name,
        ):
            path.unlink(missing_ok=True)
