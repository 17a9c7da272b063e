"""Reading every stored octet against its checksum."""

import logging
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection, delete, func, select, update

from dds_server.archive.ingest.folding import unfolded
from dds_server.archive.storage.commands import stated_by
from dds_server.archive.storage.comparing import against_the_ledger
from dds_server.archive.storage.journal import missing_journals, name_card
from dds_server.archive.storage.lists import AUXILIARY, COMMANDS, TABLES, Listed, folder_of, is_listed, listed_files
from dds_server.archive.storage.lookups import INFO, live_segments
from dds_server.archive.storage.losses import ANY_APID, Loss, current_losses, damaged_journal, missing_journal
from dds_server.archive.storage.sectors import BadSectorError
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.store import READING, Store
from dds_server.archive.storage.troubles import DAMAGE, JOURNALS, set_trouble
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep import crosschecks
from dds_server.archive.upkeep.compaction import purge
from dds_server.db.tables import command_files, ingests, losses, repeats, segments
from dds_server.errors import ArchiveMovedOnError, DamagedArchiveError, explain
from dds_server.files import make_folder

ACCEPT = "`dds archive verify --set-aside` accepts the loss"

LEDGER_BEHIND = "the ledger cannot be written, so the last changes would not outlast a loss of the database"

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """What `verify` has checked, and what it found wrong."""

    segments: int = 0
    files: int = 0
    faults: list[str] = field(default_factory=list)
    damaged: list[Listed] = field(default_factory=list)
    """The files that can be set aside."""
    doubts_the_database: bool = False
    """If so, a file may only seem damaged, and nothing should be set aside."""
    doubts: list[Loss] = field(default_factory=list)
    """The faults of the tables, which a copy of them would have too, with nothing left to show it."""


def _check(store: Store, file: Listed) -> DamagedArchiveError | OSError | None:
    """Read a file, and return its fault if it has one. That is kept for the operator until it proves sound again."""
    try:
        file.check(store.data_dir)
    except (DamagedArchiveError, OSError) as error:
        with store.database.read() as connection:
            if not is_listed(connection, file.path):  # replaced, after a restart of PostgreSQL took the readers' lock
                raise ArchiveMovedOnError("the archive was reorganised while it was being read; try again") from None
        set_trouble(store.database, DAMAGE, file.path, explain(error), store.clock())
        return error
    set_trouble(store.database, DAMAGE, file.path, None, store.clock())
    return None


def journal_faults(store: Store) -> list[str]:
    """List what is wrong with the journals that are not yet folded. Damage is kept for the operator too."""
    found = []
    for journal, offset in unfolded(store).items():
        unreadable, _ = journal.survey(offset)
        if unreadable:
            found.append(damaged_journal(journal, unreadable))
    set_trouble(store.database, JOURNALS, "", found[0].detail if found else None, store.clock())
    found += [missing_journal(path.name) for path in missing_journals(store.journal_dir)]
    return [loss.detail for loss in found]


def _faults_of_sqlite(connection: Connection) -> Iterator[str]:
    if connection.dialect.name == "sqlite":
        yield from (line for line in connection.exec_driver_sql("PRAGMA integrity_check(5)").scalars() if line != "ok")


def verify(store: Store, progress: Callable[[int], None] = lambda octets: None) -> Findings:
    """Check the archive's files, the journals and the ledger, and the tables against all these."""
    found = Findings()
    done = 0
    with store.database.lock(READING, shared=True):
        with store.database.snapshot() as connection:
            files = list(listed_files(connection))
            lost = current_losses(connection)
            infos = {info.path: info for info in live_segments(connection)}
            of_database = list(_faults_of_sqlite(connection))
            unreadable, differing = against_the_ledger(connection, store.ledger)
            of_database += [*differing, *crosschecks.against_the_commands(connection, store)]
        for file in files:
            if error := _check(store, file):
                found.faults.append(file.with_content(explain(error)))
                is_for_good = isinstance(error, DamagedArchiveError) and not isinstance(error, BadSectorError)
                if is_for_good and folder_of(file.name) != AUXILIARY:
                    found.damaged.append(file)
            elif file.name in infos:
                of_database += store.rows_unlike_their_segments([infos[file.name]])
            if file.name in infos:
                done += infos[file.name].size
            progress(done)
    found.segments = len(infos)
    found.files = sum(folder_of(file.name) == AUXILIARY for file in files)
    found.doubts_the_database = bool(of_database)
    if of_database:
        found.doubts.append(Loss("database", f"the database was damaged, so a row may be wrong: {of_database[0]}"))
    found.faults += [f"the database: {fault}; `dds archive rebuild` mends that" for fault in of_database]
    found.faults += [f"{loss.detail}; {ACCEPT}" for loss in lost]
    found.faults += journal_faults(store)
    if store.is_ledger_behind:
        found.faults.append(LEDGER_BEHIND)
    if unreadable:
        advice = "`dds archive verify --set-aside` writes it afresh"
        found.faults.append(f"{unreadable} lines of {store.ledger.path} are damaged; {advice}")
    if unlisted := store.note_unlisted():
        found.faults.append(f"{unlisted}; `dds archive rebuild` takes them in")
        found.doubts.append(Loss("unlisted", f"{unlisted}; they are not in the backup", ANY_APID))
    return found


def set_aside(store: Store, damaged: Sequence[Listed]) -> None:
    """Go on without what is damaged or lost, so that it can be ingested again.

    Damaged files go to quarantine, and losses are forgotten. The ledger and files of commands are written afresh from
    the tables.
    """
    with store.turn() as turn:
        names = [file.name for file in damaged]
        _write_command_files_afresh(turn, [name for name in names if folder_of(name) == COMMANDS])
        for file in damaged:
            with suppress(FileNotFoundError):
                (store.data_dir / file.path).rename(make_folder(store.quarantine_dir) / file.name.replace("/", "-"))
        turn.discarded.update(names)
        with turn.publish(revises=True) as connection:
            for name in names:
                with_lost_list = ingests.c.arrival.in_(select(repeats.c.arrival).where(repeats.c.path == name))
                connection.execute(update(ingests).where(with_lost_list).values(repeats_noted=None))
                table = TABLES[folder_of(name)]
                connection.execute(delete(table).where(table.c.path == name))  # else a sound copy there would be purged
            connection.execute(delete(losses))
    for path in missing_journals(store.journal_dir):
        name_card(path).unlink(missing_ok=True)
    journal_faults(store)
    purge(store)


def _write_command_files_afresh(turn: Turn, names: list[str]) -> None:
    """Write a new file from the tables for each of these files of commands."""
    numbers = select(command_files.c.arrival).where(command_files.c.path.in_(names), ~command_files.c.retired)
    with turn.store.database.read() as connection:
        for ingest in connection.execute(select(ingests).where(ingests.c.arrival.in_(numbers))).all():
            turn.write_statements(ingest._asdict(), stated_by(connection, ingest.arrival))


class Patrol:
    """Reads the segments a few at a time, so that damage is found while a backup still has the sound file."""

    OCTETS = 16 << 20
    """About so much is read in one step. A small segment counts as a hundredth of it."""
    ROUND = 24 * 3600
    """Seconds from the start of one round to the start of the next, at least."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._first = ""
        """The path at which this round started, or nothing between rounds."""
        self._last = ""
        """The path to which it has come."""
        self._has_wrapped = False
        self._next_round = 0.0

    def step(self) -> None:
        """Check the next few segments, if a round is under way or due."""
        if not self._first and time.monotonic() >= self._next_round:
            self._start_a_round()
        read = 0
        while self._first and read < self.OCTETS:
            with self._store.database.lock(READING, shared=True):
                info = self._next()
                if info is None:
                    continue
                read += max(info.size, self.OCTETS // 100)
                if error := _check(self._store, Listed.of_row(vars(info))):
                    log.error("%s; run `dds archive verify`", explain(error))

    def _start_a_round(self) -> None:
        """Start at a random segment, so that a server that is often restarted still comes to every one."""
        with self._store.database.read() as connection:
            count = connection.scalar(select(func.count()).select_from(segments)) or 1
            in_order = select(segments.c.path).order_by(segments.c.path)
            path = connection.scalar(in_order.offset(random.randrange(count)).limit(1))
        self._first = path or ""
        self._last = self._first
        self._has_wrapped = False
        self._next_round = time.monotonic() + self.ROUND

    def _next(self) -> SegmentInfo | None:
        """Move on to the next segment by path. At the end of the list or of the round, return None."""
        path = segments.c.path
        query = select(*INFO).where(path > self._last, ~segments.c.retired).order_by(path).limit(1)
        if self._has_wrapped:
            query = query.where(path <= self._first)
        with self._store.database.read() as connection:
            row = connection.execute(query).first()
        if row:
            self._last = row.path
            return SegmentInfo(*row)
        if self._has_wrapped:
            self._first = ""  # the round is over
        self._last = ""
        self._has_wrapped = True
        return None
