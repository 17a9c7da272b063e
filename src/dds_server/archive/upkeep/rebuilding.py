"""Making the archive's tables again from the data folder: its files and its ledger."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection, Table, delete, func, insert, select, update

from dds_server.archive.ingest.dating import layouts
from dds_server.archive.ingest.history import Adder, insert_rows
from dds_server.archive.storage.commands import CommandFileInfo, read_statements, stated_by
from dds_server.archive.storage.ledger import Entries, Stamp, entries_of_tables, stamp_of
from dds_server.archive.storage.lists import COMMANDS, PATTERNS, TABLES, Listed
from dds_server.archive.storage.losses import Loss, note_losses
from dds_server.archive.storage.presence import Standing, mismatch, new_identity, require_no_restore, standing
from dds_server.archive.storage.repeats import RepeatsInfo
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.troubles import DAMAGE, set_trouble
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.compaction import purge
from dds_server.archive.upkeep.integrity import journal_faults
from dds_server.archive.upkeep.stocktaking import Stock
from dds_server.archive.upkeep.undo.commands import COMMAND_FORMATS
from dds_server.config.loading import Config
from dds_server.db import tables
from dds_server.db.database import WRITING, in_batches
from dds_server.db.dump import Row, reset_serial
from dds_server.db.tables import archive, command_files, commands, ingests, losses, statements
from dds_server.files import make_folder
from dds_server.formats.text import format_numbers

NOT_KNOWN = "(not known)"
"""The name of an ingest whose row was lost."""

_NAMING_INGESTS = (
    tables.schedules.c.arrival,
    tables.schedules.c.pending_arrival,
    tables.volumes.c.arrival,
    tables.requests.c.seen_arrival,
    ingests.c.arrival,
)


@dataclass
class Rebuilding:
    """What the tables have after a rebuild, or would have."""

    segments: int = 0
    records: int = 0
    files: int = 0
    commands: int = 0
    """As the ingests stated them, so one that two files report counts twice."""
    ingests: int = 0
    faults: list[str] = field(default_factory=list)
    """What was in the archive, and is not back."""
    warnings: list[str] = field(default_factory=list)


class Rebuild:
    """One turn that makes the tables agree with the folder. Nothing is removed that is not known to be replaced.

    `known` says what the folder should hold. `lost` and `causes` are what the caller knows of missing files already.
    """

    def __init__(
        self, turn: Turn, known: Entries, lost: Sequence[Loss] = (), causes: Mapping[str, str] | None = None
    ) -> None:
        self._turn = turn
        self._store = turn.store
        self._known = known
        self._stock = Stock(turn, known, causes or {})
        self._stock.losses.update({loss.subject: loss for loss in lost})
        self._rows = {number: dict(row) for number, row in known.ingests.items()}
        self._warnings = self._stock.warnings

    def survey(self, progress: Callable[[int], None]) -> Rebuilding:
        """Work out the new tables, and say what they will have."""
        stock = self._stock
        stock.take(progress)
        stock.require_balance()
        self._enter_unknown_ingests()
        with self._store.database.read() as connection:
            self._take_from_the_tables(connection)
        self._name_lost_commands()
        segments = list(filter(stock.is_standing, [*stock.segments, *self._turn.segments]))
        return Rebuilding(
            segments=len(segments),
            records=sum(info.count for info in segments),
            files=sum(not row["retired"] for row in stock.files),
            commands=sum(info.count for info in self._command_files()),
            ingests=len(self._rows),
            faults=[*(loss.detail for loss in self._losses()), *stock.damage.values()],
            warnings=self._warnings,
        )

    def _command_files(self) -> list[CommandFileInfo]:
        found = filter(self._stock.is_standing, [*self._stock.command_files, *self._turn.command_files])
        return sorted(found, key=lambda info: info.arrival)

    def _losses(self) -> list[Loss]:
        """List the new losses, and the earlier ones that are not yet accepted and whose file is not back."""
        stock = self._stock
        back = {f"segments/{info.path}" for info in stock.segments}
        back |= {f"{COMMANDS}/{info.path}" for info in stock.command_files}
        earlier = {subject: Loss(**row) for subject, row in self._known.losses.items() if subject not in back}
        return list((earlier | stock.losses).values())

    def _enter_unknown_ingests(self) -> None:
        """Give each ingest that has records a standing row. Redating and undoing go by the rows."""
        stock = self._stock
        stand_in = {"at": self._turn.at, "name": NOT_KNOWN, "duplicates": 0, "rejected_bytes": 0, "stored": 0}
        of_packets = {"format": "rebuilt", "clock_layout": layouts.UNKNOWN, "reception_stated": False}
        with_repeats = {info.arrival for info in stock.repeats if stock.is_standing(info)}
        unknown = sorted((stock.held.keys() | with_repeats) - self._rows.keys())
        for number in unknown:
            self._rows[number] = stand_in | of_packets | {"arrival": number, "stored": stock.held[number]}
        for number, ingest in stock.of_commands.items():
            row = self._rows.setdefault(number, stand_in | ingest)
            row["tolerance"] = ingest["tolerance"]
        if unknown and self._known.ingests:
            self._warnings.append(
                f"{sum(stock.held[number] for number in unknown)} records that the log of ingests did not have are now"
                f" ingest {format_numbers(unknown)}; `dds archive redate` merges any doubles among them"
            )
        undone = [number for number in stock.held if self._rows[number].get("undone_at")]
        if undone:
            for number in undone:
                self._rows[number]["undone_at"] = None
            self._warnings.append(f"ingest {format_numbers(undone)} was undone, but still has records; undo it again")

    def _take_from_the_tables(self, connection: Connection) -> None:
        """Keep the ingests' reports, and the statements of which the folder has no sound file."""
        unsaved = set(connection.scalars(select(statements.c.arrival).distinct())) - self._stock.of_commands.keys()
        has_lost_a_file = any(loss.source == COMMANDS for loss in self._stock.losses.values())
        if self._known.is_complete and not has_lost_a_file and stamp_of(connection) != self._known.stamp:
            unsaved.clear()  # retention has removed them since these tables were current
        for old in connection.execute(select(ingests.c.arrival, ingests.c.at, ingests.c.report)).all():
            row = self._rows.get(old.arrival)
            if not row or row["at"] != old.at:
                continue
            row["report"] = old.report
            if old.arrival in unsaved and _is_standing_with_commands(row):
                self._turn.write_statements(row, stated_by(connection, old.arrival))
                files = select(command_files.c.path).where(command_files.c.arrival == old.arrival)
                for path in connection.scalars(files):
                    self._stock.losses.pop(f"{COMMANDS}/{path}", None)

    def _name_lost_commands(self) -> None:
        """Forget the digests of standing ingests whose commands have no file, and note those that are lost."""
        with_file = {info.arrival for info in self._command_files()}
        rows = [row for row in self._rows.values() if _is_standing_with_commands(row)]
        rows = [row for row in rows if row["arrival"] not in with_file and row["stored"] + row["duplicates"]]
        for row in rows:
            row["digest"] = None  # so that the file counts in full when it comes again
        # Before they were paired, folders had no such files. Retention takes the oldest, so these are none of its.
        later = [row["arrival"] for row in rows if row["arrival"] > max(with_file, default=0)]
        if later and not self._known.stamp.identity:
            detail = f"the commands of ingest {format_numbers(later)} are not in the folder; ingest those files again"
            self._stock.losses[COMMANDS] = Loss(COMMANDS, detail, COMMANDS)

    def commit(self, config: Config, identity: str) -> None:
        """Replace the tables by what `survey` worked out, and put what does not belong in quarantine."""
        turn = self._turn
        stock = self._stock
        store = self._store
        _quarantine(store, stock.uncommitted)
        listed: dict[Table, Sequence[SegmentInfo | RepeatsInfo | CommandFileInfo]] = {
            tables.segments: [*stock.segments, *turn.segments],
            tables.repeats: stock.repeats,
            command_files: [*stock.command_files, *turn.command_files],
        }
        gone = turn.retired | turn.discarded
        stated = self._command_files()
        recorded = store.ledger.stamp() or Stamp()
        turn.number = max(_highest_number(store), recorded.arrival, *self._rows, 0) + 1
        with turn.publish(revises=True) as connection:
            for table, infos in listed.items():
                _replace(connection, table, [vars(info) | {"retired": info.path in gone} for info in infos])
            _replace(connection, tables.auxiliary, stock.files)
            _replace(connection, ingests, list(self._rows.values()))
            _load_commands(connection, store.commands_dir, stated, config.profile.commands.tolerance)
            connection.execute(delete(losses))
            note_losses(connection, self._losses())
            turn.log(connection, "dds archive rebuild", "rebuild")
            change = max(recorded.change, self._known.stamp.change, stamp_of(connection).change)
            connection.execute(update(archive).values(identity=identity, changes=change))
        _quarantine(store, stock.unreadable)
        if stock.losses:  # what a lost file had replaced may be all that is left of it
            replaced = [store.data_dir / Listed(name, 0).path for name in self._known.retired & gone]
            _quarantine(store, [path for path in replaced if path.exists()])
        for path, fault in stock.damage.items():
            set_trouble(store.database, DAMAGE, path, fault, turn.at)


def _is_standing_with_commands(ingest: Row) -> bool:
    return ingest["format"] in COMMAND_FORMATS and not ingest.get("undone_at")


def _quarantine(store: Store, paths: list[Path]) -> None:
    for path in paths:
        path.rename(make_folder(store.quarantine_dir) / f"{path.parent.name}-{path.name}")


def _highest_number(store: Store) -> int:
    """Find the last ingest that a table or a file's name refers to.

    No number may be used twice, even if its row is lost.
    """
    with store.database.read() as connection:
        numbers = [connection.scalar(select(func.max(column))) or 0 for column in _NAMING_INGESTS]
    for folder in (store.undone_dir, store.quarantine_dir):
        numbers += [int(path.name[:8]) for path in folder.glob("[0-9]" * 8 + "*")]
    return max(numbers)


def _replace(connection: Connection, table: Table, rows: list[Row]) -> None:
    """Replace all rows of a table by these."""
    connection.execute(delete(table))
    for some in in_batches(rows, 2000):
        connection.execute(insert(table), [{column.name: row.get(column.name) for column in table.c} for row in some])
    reset_serial(connection, table)


def _load_commands(connection: Connection, root: Path, files: list[CommandFileInfo], tolerance: int) -> None:
    """Replace the statements by those of these files, and add the commands up again."""
    connection.execute(delete(commands))
    connection.execute(delete(statements))
    used: set[int] = set()
    for info in files:
        own = {row["id"] for row in read_statements(root, info)}
        shift = 0 if used.isdisjoint(own) else max(used)  # for a file of a database that was lost before
        insert_rows(connection, statements, (row | {"id": row["id"] + shift} for row in read_statements(root, info)))
        used.update(number + shift for number in own)
    for _, history in Adder(connection, tolerance).all_histories():
        history.write(connection)


def from_the_ledger(store: Store, ledger: Entries, older: Entries) -> tuple[Entries, list[Loss]]:
    """Return what a ledger says, and what is wrong with it. Older tables stand in for its damaged lines."""
    lost = []
    if store.is_ledger_behind:
        ledger.is_outdated = True
        lost.append(Loss("ledger", "the last changes could not be written to the ledger, so they may be lacking"))
    if ledger.unreadable:
        ledger.ingests = older.ingests | ledger.ingests
        undone = {number for number, row in ledger.ingests.items() if row.get("undone_at")}
        ledger.files = {key: row for key, row in older.files.items() if row["arrival"] not in undone} | ledger.files
        detail = f"{ledger.unreadable} lines of the ledger are damaged, so the log of ingests may lack something"
        lost.append(Loss("ledger lines", detail))
    return ledger, lost


def _retired_files(connection: Connection) -> set[str]:
    lists = (TABLES[folder] for folder in PATTERNS)
    return {path for table in lists for path in connection.scalars(select(table.c.path).where(table.c.retired))}


def _best_account(store: Store) -> tuple[Entries, list[Loss]]:
    """Find what the folder should hold, and what is wrong with that account.

    It is the ledger's if that knows more than the tables, or as much and with checksums. Else it is the tables'.
    """
    found = standing(store)
    ledger = store.ledger.read()
    with store.database.snapshot() as connection:
        if found == Standing.FOREIGN or (found == Standing.FOLDER_EMPTY and stamp_of(connection).arrival):
            raise mismatch(store, found)
        if found == Standing.MATCHED and not ledger.unreadable:  # a damaged row is not even read
            ledger.retired &= _retired_files(connection)  # any other was removed, so the operator has put it back
            return ledger, []
        of_tables = entries_of_tables(connection)
    is_behind = found in (Standing.DATABASE_EMPTY, Standing.DATABASE_BEHIND)
    if is_behind and store.ledger.path.exists():
        return from_the_ledger(store, ledger, of_tables)
    of_tables.is_outdated = is_behind
    return of_tables, []


def finish(store: Store) -> None:
    """Clear up after the turn of a rebuild or a restore."""
    store.recover()
    store.note_unlisted()
    purge(store)


def rebuild(
    store: Store, config: Config, dry_run: bool = False, progress: Callable[[int], None] = lambda octets: None
) -> Rebuilding:
    """Make the archive's tables again. The other tables stay as they are."""
    with store.database.lock(WRITING) as transaction:
        require_no_restore(store.data_dir)
        known, lost = _best_account(store)
        with store.turn_within(transaction, config.settings.limits.min_free_space) as turn:
            work = Rebuild(turn, known, lost)
            outcome = work.survey(progress)
            if known.unchecked:
                outcome.warnings.append("the ledger is of a version with no checksums, so damage to it may be unseen")
            if known.is_outdated and not store.ledger.path.exists():
                outcome.warnings.append("the folder has no ledger, so it is not known whether any file is missing")
            if dry_run:
                turn.abandon()
                return outcome
            work.commit(config, known.stamp.identity or new_identity())
    finish(store)
    outcome.faults += journal_faults(store)
    return outcome
