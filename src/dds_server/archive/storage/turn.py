"""A turn: one holder of the archive's lock making one change. Nothing else adds to the archive."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, bindparam, insert, update

from dds_server.archive.storage.balance import Balance, Tallies
from dds_server.archive.storage.commands import CommandFileInfo, ingests_with_no_file, stated_by, write_statements
from dds_server.archive.storage.lists import COMMANDS, REPEATS, SEGMENTS, TABLES, Listed, folder_of
from dds_server.archive.storage.lookups import live_segments
from dds_server.archive.storage.repeats import Repeats, RepeatsInfo, describe_repeats, pack_repeats
from dds_server.archive.storage.segment import build_segment, write_segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.db.database import Transaction, in_batches
from dds_server.db.dump import Row
from dds_server.db.tables import archive, ingests, segments
from dds_server.errors import DamagedArchiveError, UnbalancedError
from dds_server.files import create, make_folder, require_space, sync
from dds_server.formats.columns import Octets
from dds_server.model.records import Rows

if TYPE_CHECKING:
    from dds_server.archive.storage.store import Store

_UNWRITTEN = 16 << 20
"""With more octets than this still to be written, the next file waits."""
_COUNT_CHANGE = update(archive).values(
    changes=archive.c.changes + 1,
    revisions=archive.c.revisions + bindparam("revised"),
    rewrites=archive.c.rewrites + bindparam("rewritten"),
)


@dataclass
class Turn:
    """Collects one change to the archive. All of it becomes visible at once, or none of it."""

    store: "Store"
    number: int
    """The number that it has as an ingest, if it is logged as one."""
    at: int
    transaction: Transaction
    marker: Path
    """Exists until the turn is over. Its name starts the name of every file written meanwhile."""
    writer: ThreadPoolExecutor
    """Waits for the disk while the next records are prepared."""
    reserve: int = 0
    """Octets of the disk that its writes leave free."""
    writes: list[tuple[Future[None], int]] = field(default_factory=list)
    """The writes that nobody has waited for yet, each with its size."""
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
    """How many files it has named."""
    ledger_behind: bool = False
    """Whether the tables may have a change that the ledger lacks."""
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
        require_space(self.store.data_dir, size + self._unwritten(), self.reserve)
        write = self.writer.submit(lambda: write_segment(path, parts()))
        self.writes.append((write, size))

    def _unwritten(self) -> int:
        return sum(size for _, size in self.writes)

    def write(self, rows: Rows, data: Octets, header_size: int, packed: bool = False) -> None:
        """Start writing a segment of these records, which are of one stream and in delivery order."""
        info, parts = build_segment(self._next_stem(), rows, data, header_size, packed)
        self._submit(self.store.segment_dir / info.path, lambda: parts, sum(part.nbytes for part in parts))
        self.segments.append(info)

    def write_repeats(self, found: Repeats) -> None:
        """Start writing a file of these repeats, if there are any."""
        if len(found):
            info = describe_repeats(f"{self._next_stem()}.rep", found)
            self._submit(self.store.repeats_dir / info.path, lambda: pack_repeats(found), found.nbytes)
            self.repeats.append(info)

    def write_statements(self, ingest: Row, rows: Iterable[Row]) -> None:
        """Write the file with what this ingest stated of commands."""
        name = f"{self._next_stem()}.gz"
        with create(make_folder(self.store.commands_dir) / name) as file:
            tolerance = ingest.get("tolerance")
            if tolerance is None:
                tolerance = self.store.tolerance
            count = write_statements(file, ingest | {"tolerance": tolerance}, rows)
            file.flush()
            os.fsync(file.fileno())
        self.command_files.append(CommandFileInfo(name, ingest["arrival"], count))

    def wait_for_writes(self, leaving: int = -1) -> None:
        """Wait until no more than so many octets are still to be written. Raises what the writing raised."""
        while self.writes and self._unwritten() > leaving:
            write, _ = self.writes.pop(0)
            write.result()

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
        retired = self.retired | self.discarded
        self._sync_folders(added)
        removes = bool(self.discarded) or any(tally.records for tally in self.balance.removed.streams.values())
        rewrites = revises and not expires and bool(retired or self.retired_streams)

        was_behind = self.ledger_behind
        self.ledger_behind = True
        with self.transaction() as connection:
            self._list_files(connection, added, retired)
            yield connection
            connection.execute(_COUNT_CHANGE, {"revised": int(revises or removes), "rewritten": int(rewrites)})

        new_files = [Listed.of_row(vars(info)) for infos in added.values() for info in infos]
        self.segments = []
        self.repeats = []
        self.command_files = []
        self._forget_changes()
        if not in_ledger:
            self.ledger_behind = False
        elif revises or was_behind:
            self.ledger_behind = not self.store.update_ledger()
        else:
            self.ledger_behind = not self.store.update_ledger((new_files, retired))

    def _sync_folders(self, added: dict[str, list[Any]]) -> None:
        """Put the names of the new files on the disk. Their content is there already."""
        paths = (self.store.data_dir / folder / info.path for folder, infos in added.items() for info in infos)
        for parent in {path.parent for path in paths}:
            sync(parent)

    def _list_files(self, connection: Connection, added: dict[str, list[Any]], retired: set[str]) -> None:
        """Mark the replaced files as retired in the tables, and enter the new ones, which are given by folder."""
        for streams in in_batches(self.retired_streams, 500):
            connection.execute(update(segments).where(segments.c.stream.in_(streams)).values(retired=True))
        for folder, infos in added.items():
            table = TABLES[folder]
            retired_here = (path for path in retired if folder_of(path) == folder)
            for paths in in_batches(retired_here, 500):
                connection.execute(update(table).where(table.c.path.in_(paths)).values(retired=True))
            for some in in_batches(infos, 1000):
                connection.execute(insert(table), [vars(info) for info in some])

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
        counts = {"stored": 0, "duplicates": 0, "rejected_bytes": 0}
        connection.execute(insert(ingests), row | counts | columns)
