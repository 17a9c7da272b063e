"""The archive's folders and index, and the one way in which anything is added to them."""

import logging
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, insert, select, update
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.balance import Balance, Tallies
from dds_server.archive.storage.commands import CommandFileInfo, ingests_with_no_file, stated_by, write_statements
from dds_server.archive.storage.comparing import against_the_ledger
from dds_server.archive.storage.ledger import Ledger, stamp_of
from dds_server.archive.storage.lists import (
    COMMANDS,
    PATTERNS,
    REPEATS,
    SEGMENTS,
    TABLES,
    Listed,
    folder_of,
    unlisted_files,
)
from dds_server.archive.storage.lists import turn_of as turn_of
from dds_server.archive.storage.presence import RESTORING, Standing, new_identity, require_current_database
from dds_server.archive.storage.repeats import Repeats, RepeatsInfo, describe_repeats, pack_repeats
from dds_server.archive.storage.sectors import naming_bad_sectors
from dds_server.archive.storage.segment import SegmentInfo, build_segment, recover_info, write_segment
from dds_server.archive.storage.troubles import UNLISTED, note_damage, set_trouble
from dds_server.db.database import WRITING as WRITING
from dds_server.db.database import BusyError, Database, Transaction, in_batches
from dds_server.db.dump import Row
from dds_server.db.tables import archive, ingests, segments
from dds_server.errors import DamagedArchiveError, DdsError, LostDatabaseError, UnbalancedError, explain
from dds_server.files import create, make_folder, require_space, sync
from dds_server.formats.columns import Octets
from dds_server.model.records import Rows
from dds_server.moved import former_names

READING = "readers"
"""The lock shared by all who may still open a replaced file."""

Clock = Callable[[], int]

_UNWRITTEN = 16 << 20
_COMMITTED = ".committed"
_LAST_ARRIVAL = select(func.max(ingests.c.arrival))
_EDITION = select(_LAST_ARRIVAL.scalar_subquery(), archive.c.revisions)
_COUNT_CHANGE = update(archive).values(
    changes=archive.c.changes + 1,
    revisions=archive.c.revisions + bindparam("revised"),
    rewrites=archive.c.rewrites + bindparam("rewritten"),
)
INFO = [segments.c[column.name] for column in fields(SegmentInfo)]

log = logging.getLogger(__name__)
__getattr__ = former_names(__name__)


def system_clock() -> int:
    return time.time_ns() // 1000


def last_arrival(connection: Connection) -> int:
    return connection.scalar(_LAST_ARRIVAL) or 0


def edition(connection: Connection) -> tuple[int, int]:
    """The last ingest and the number of revisions. While these stay the same, so do the stored records."""
    last, revisions = connection.execute(_EDITION).one()
    return last or 0, revisions


def live_segments(connection: Connection, *conditions: ColumnElement[bool]) -> list[SegmentInfo]:
    rows = connection.execute(select(*INFO).where(~segments.c.retired, *conditions))
    return [SegmentInfo(*row) for row in rows]


def damaged_database(fault: str) -> LostDatabaseError:
    return LostDatabaseError(f"The database is damaged: {fault}. Nothing is changed; `dds archive rebuild` mends it.")


@dataclass
class Turn:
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
    command_files: list[CommandFileInfo] = field(default_factory=list)
    """These three are written, and not yet published."""
    retired: set[str] = field(default_factory=set)
    """The paths of the files that these replace. The balance has to account for each record of such a segment."""
    discarded: set[str] = field(default_factory=set)
    """The paths of the files that go whole and unread, on purpose."""
    retired_streams: set[int] = field(default_factory=set)
    """The streams of which these replace every segment."""
    balance: Balance = field(default_factory=Balance)
    """The turn enters what it brings, merges and removes. What was there before and after is read from the disk."""
    written: int = 0
    ledger_behind: bool = False
    trusts_tables: bool = False
    """Whether the turn builds on what the tables say. One that mends them does not."""

    @property
    def scratch(self) -> Path:
        """A name for a working file, which is swept up if the turn is interrupted."""
        return self.store.data_dir / f".{self.marker.name}.TMP"

    def _next_stem(self) -> str:
        self.written += 1
        return f"{self.marker.name}-{self.written}"

    def _submit(self, path: Path, parts: Callable[[], list[memoryview]], size: int) -> None:
        """Have the writer make the parts of a file, of up to `size` octets, and write them."""
        self.wait_for_writes(_UNWRITTEN)
        require_space(self.store.data_dir, size + sum(size for _, size in self.writes), self.reserve)
        self.writes.append((self.writer.submit(lambda: write_segment(path, parts())), size))

    def write(self, rows: Rows, data: Octets, header_size: int, packed: bool = False) -> None:
        info, parts = build_segment(self._next_stem(), rows, data, header_size, packed)
        self._submit(self.store.segment_dir / info.path, lambda: parts, sum(part.nbytes for part in parts))
        self.segments.append(info)

    def write_repeats(self, found: Repeats) -> None:
        if len(found):
            info = describe_repeats(f"{self._next_stem()}.rep", found)
            self._submit(self.store.repeats_dir / info.path, lambda: pack_repeats(found), found.nbytes)
            self.repeats.append(info)

    def write_statements(self, ingest: Row, rows: Iterable[Row]) -> None:
        """Write the file with what this ingest stated of commands."""
        name = f"{self._next_stem()}.gz"
        with create(make_folder(self.store.commands_dir) / name) as file:
            tolerance = self.store.tolerance if ingest.get("tolerance") is None else ingest["tolerance"]
            count = write_statements(file, ingest | {"tolerance": tolerance}, rows)
            file.flush()
            os.fsync(file.fileno())
        self.command_files.append(CommandFileInfo(name, ingest["arrival"], count))

    def wait_for_writes(self, leaving: int = -1) -> None:
        """Wait until no more than so many octets are still to be written. Raises what the writing raised."""
        while self.writes and sum(size for _, size in self.writes) > leaving:
            self.writes.pop(0)[0].result()

    def abandon(self, since: int = 0) -> None:
        """Remove what is not yet published: all of it, or that of the ingests from `since` on."""
        self.wait_for_writes()
        while self.segments and self.segments[-1].last_arrival >= since:
            (self.store.segment_dir / self.segments.pop().path).unlink()
        while self.repeats and self.repeats[-1].arrival >= since:
            (self.store.repeats_dir / self.repeats.pop().path).unlink()
        while self.command_files and self.command_files[-1].arrival >= since:
            (self.store.commands_dir / self.command_files.pop().path).unlink()
        self._forget_changes()

    def _forget_changes(self) -> None:
        self.retired = set()
        self.discarded = set()
        self.retired_streams = set()
        self.balance = Balance()

    def require_balance(self) -> None:
        """Raise UnbalancedError unless the written segments have all records of those that they replace.

        A file's ingest replaces nothing and enters nothing, so it has no balance.
        """
        balance = self.balance
        replaced = {path for path in self.retired - self.discarded if folder_of(path) == SEGMENTS}
        for streams in in_batches(self.retired_streams, 500):
            with self.store.database.read() as connection:
                replaced.update(info.path for info in live_segments(connection, segments.c.stream.in_(streams)))
        self.wait_for_writes()
        if not replaced and not balance.has_entries:
            return
        if self.trusts_tables:
            self.store.require_rows_as_stored(replaced)
        self._count_segments(replaced, balance.before)
        try:
            self._count_segments([info.path for info in self.segments], balance.after)
        except DamagedArchiveError as error:
            raise UnbalancedError(f"{error} as it is read back, so nothing is changed") from None
        balance.require()

    def _count_segments(self, paths: Iterable[str], term: Tallies) -> None:
        """Enter segments in a term of the balance. The writer's threads, which are idle by now, read them."""

        def count(path: str) -> Tallies:
            found = Tallies()
            found.add_segment(self.store.segment_dir, path, with_labels=not self.balance.dates_records)
            return found

        for some in in_batches(paths, 100):
            for found in self.writer.map(count, some):
                term.add_all(found)

    @contextmanager
    def publish(self, revises: bool = False, in_ledger: bool = True, expires: bool = False) -> Iterator[Connection]:
        """Commit the turn's files, and what the block does to the tables, if its balance adds up.

        `revises` says that earlier rows change, so that the whole ledger is written again. Only a restore leaves a step
        out of the ledger, since that may know more than the backup. `expires` says that the turn is retention's.
        """
        self.require_balance()
        if revises and self.trusts_tables:
            self.store.require_tables_as_recorded()
        added: dict[str, list[Any]] = {SEGMENTS: self.segments, REPEATS: self.repeats, COMMANDS: self.command_files}
        data_dir, retired = self.store.data_dir, self.retired | self.discarded
        for parent in {(data_dir / folder / info.path).parent for folder in added for info in added[folder]}:
            sync(parent)
        removes = bool(self.discarded) or any(tally.records for tally in self.balance.removed.streams.values())
        rewrites = revises and not expires and bool(retired or self.retired_streams)
        was_behind = self.ledger_behind
        self.ledger_behind = True
        with self.transaction() as connection:
            for streams in in_batches(self.retired_streams, 500):
                connection.execute(update(segments).where(segments.c.stream.in_(streams)).values(retired=True))
            for folder, infos in added.items():
                table = TABLES[folder]
                for paths in in_batches((path for path in retired if folder_of(path) == folder), 500):
                    connection.execute(update(table).where(table.c.path.in_(paths)).values(retired=True))
                for some in in_batches(infos, 1000):
                    connection.execute(insert(table), [vars(info) for info in some])
            yield connection
            connection.execute(_COUNT_CHANGE, {"revised": int(revises or removes), "rewritten": int(rewrites)})
        new_files = [Listed.of_row(vars(info)) for infos in added.values() for info in infos]
        self.segments = []
        self.repeats = []
        self.command_files = []
        self._forget_changes()
        change = None if revises or was_behind else (new_files, retired)
        self.ledger_behind = in_ledger and not self.store.update_ledger(change)

    def pair(self, identity: str) -> None:
        """Give the database and the folder this identity, and the folder its own copy of all that it can hold."""
        with self.store.database.read() as connection:
            for ingest in ingests_with_no_file(connection):
                self.write_statements(ingest, stated_by(connection, ingest["arrival"]))
        with self.publish(revises=True) as connection:
            connection.execute(update(archive).values(identity=identity))

    def commit(self) -> None:
        """Publish, with no other change to the tables."""
        with self.publish():
            return

    def log(self, connection: Connection, name: str, format: str, **columns: Any) -> None:
        """Enter this turn as an ingest, which is what uses up its number."""
        row = {"arrival": self.number, "at": self.at, "name": name, "format": format, "repeats_noted": True}
        connection.execute(insert(ingests), row | {"stored": 0, "duplicates": 0, "rejected_bytes": 0} | columns)


class Store:
    """It touches nothing until `recover` or a turn has made sure that the folder is the right one."""

    def __init__(
        self, data_dir: Path, database: Database, clock: Clock = system_clock, tolerance: int | None = None
    ) -> None:
        self.tolerance = tolerance
        """The profile's, for the commands of earlier ingests that did not record their own."""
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

    @contextmanager
    def turn(self, wait: bool = True, reserve: int = 0, sweep: bool = True) -> Iterator[Turn]:
        """Take the archive's lock, so that arrival numbers rise in the order of their commits.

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
    def turn_within(self, transaction: Transaction, reserve: int = 0) -> Iterator[Turn]:
        """A turn for one who holds the archive's lock already."""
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
        with self.database.read() as connection:
            return unlisted_files(self.data_dir, connection, SEGMENTS)

    def note_unlisted(self) -> str | None:
        count = len(self.unlisted())
        fault = f"the database does not know {count} of the segments in the data folder" if count else None
        set_trouble(self.database, UNLISTED, "", fault, self.clock())
        return fault

    def _rows_unlike_the_ledger(self, connection: Connection) -> list[str]:
        """SQLite's file has no checksums. If the ledger were written from a rotten row, nothing would show it again."""
        return against_the_ledger(connection, self.ledger)[1] if self.database.is_sqlite else []

    def require_tables_as_recorded(self) -> None:
        with self.database.snapshot() as connection:
            faults = self._rows_unlike_the_ledger(connection)
        if faults:
            raise damaged_database(faults[0])

    def rows_unlike_their_segments(self, infos: Iterable[SegmentInfo]) -> Iterator[str]:
        """Compare rows with their files. A damaged file proves nothing, and is passed over."""
        for info in infos:
            with suppress(DamagedArchiveError), naming_bad_sectors(info.path):
                if recover_info(self.segment_dir, info.path) != info:
                    yield f"the row of {info.path} is not as the segment has it"

    def require_rows_as_stored(self, paths: Iterable[str]) -> None:
        """Raise if SQLite has changed a row of these segments, which are about to go on the strength of those rows."""
        for some in in_batches(paths if self.database.is_sqlite else (), 500):
            with self.database.read() as connection:
                infos = live_segments(connection, segments.c.path.in_(some))
            if fault := next(self.rows_unlike_their_segments(infos), None):
                raise damaged_database(fault)

    def update_ledger(self, change: tuple[list[Listed], set[str]] | None = None) -> bool:
        """Add the files that a turn added and retired, or else write it whole. A fault leaves that to the next turn."""
        try:
            with self.database.snapshot() as connection:
                if change:
                    self.ledger.append(connection, *change)
                if not change or (self.ledger.has_doubled() and not self._rows_unlike_the_ledger(connection)):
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
            with self.database.read() as connection:
                unused_number = last_arrival(connection) + 1
            for ending in ("rejected", "txt"):
                for path in self.quarantine_dir.glob(f"{unused_number:08d}-*.{ending}"):
                    path.unlink()
        if is_recorded or self._record_afresh(transaction):
            for marker in interrupted:
                marker.unlink(missing_ok=True)

    def _record_afresh(self, transaction: Transaction) -> bool:
        """Write the ledger, and pair the folder with the database if it is not yet. Whether the disk has taken that."""
        with self.database.read() as connection:
            identity, has_unsaved = stamp_of(connection).identity, ingests_with_no_file(connection)
        if identity and not has_unsaved:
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
        with self.database.write() as connection:  # waits for a commit that was under way when its connection broke
            columns = [TABLES[folder].c.path for folder in PATTERNS]
            listed = {
                path for one in columns for path in connection.scalars(select(one).where(one.contains(marker.name)))
            }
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
