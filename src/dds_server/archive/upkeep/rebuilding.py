"""Making the archive's tables again from the data folder: its segments, its lists of repeats and its ledger."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import Connection, Table, delete, func, insert, select

from dds_server.archive.ingest import layouts
from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.repeats import RepeatsInfo, describe_repeats, read_repeats
from dds_server.archive.storage.segment import SegmentInfo, recover_info
from dds_server.archive.storage.store import Arrival, Store, last_arrival, turn_of
from dds_server.archive.upkeep.compaction import purge
from dds_server.archive.upkeep.strays import Strays
from dds_server.archive.upkeep.undo.commands import COMMAND_FORMATS, CommandUndoing
from dds_server.archive.upkeep.undo.outcome import Undoing, Undone
from dds_server.config.loading import Config
from dds_server.db.database import in_batches
from dds_server.db.dump import reset_serial
from dds_server.db.tables import auxiliary, ingests, repeats, segments, statements
from dds_server.errors import DamagedArchiveError
from dds_server.files import make_folder
from dds_server.formats.text import format_numbers

T = TypeVar("T")


@dataclass
class Rebuilding:
    segments: int = 0
    records: int = 0
    files: int = 0
    ingests: int = 0
    faults: list[str] = field(default_factory=list)
    """What was in the archive, and is not back."""
    warnings: list[str] = field(default_factory=list)


class _Rebuild:
    def __init__(self, arrival: Arrival, known: Entries) -> None:
        self._arrival = arrival
        self._store = store = arrival.store
        self._known = known
        self._unfinished = {marker.name for marker in store.pending_dir.iterdir()} - {arrival.marker.name}
        self._strays = Strays(arrival, shift=max(known.ingests, default=0))
        self.segments: list[SegmentInfo] = []
        self.repeats: list[RepeatsInfo] = []
        self.for_quarantine: list[Path] = []
        self.outcome = Rebuilding()
        if known.unreadable:
            self.outcome.faults.append(f"{known.unreadable} lines of {store.ledger.path} cannot be read")

    def _read(self, root: Path, name: str, describe: Callable[[], T]) -> list[T]:
        """Its description; or none, if it cannot be read or was never committed."""
        known = self._known
        if name in known.retired:
            self._arrival.retired.add(name)
        elif known.ingests and name not in known.live and turn_of(name) in self._unfinished:
            self.for_quarantine.append(root / name)
            warning = f"the files of an unfinished change, {turn_of(name)}, go to quarantine; make that change again"
            self.outcome.warnings += [warning] * (warning not in self.outcome.warnings)
            return []
        try:
            return [describe()]
        except DamagedArchiveError as error:
            self.for_quarantine.append(root / name)
            self.outcome.faults += [f"{error}; it goes to quarantine"] * (name not in known.retired)
            return []

    def find_segments(self, progress: Callable[[int], None]) -> None:
        root, known, read = self._store.segment_dir, self._known, 0
        for folder in sorted(path for path in root.iterdir() if path.is_dir()):
            infos = []
            for path in sorted(folder.glob("*.seg")):
                name = f"{folder.name}/{path.name}"
                infos += self._read(root, name, partial(recover_info, root, name))
                progress(read := read + path.stat().st_size)
            self.segments += infos
            strays = [info for info in infos if info.path not in known.live and info.path not in known.retired]
            strays.sort(key=lambda info: (turn_of(info.path) in self._unfinished, -info.count))
            self._strays.take(strays, [info for info in infos if info.path in known.live])
            for info in strays:
                if turn_of(info.path) in self._unfinished and info.path not in self._arrival.retired:
                    self.outcome.warnings.append(
                        f"{info.path} may be from an interrupted ingest; ingest that file again"
                    )

    def find_repeats(self) -> None:
        root = self._store.repeats_dir

        def describe(name: str) -> RepeatsInfo:
            return describe_repeats(name, read_repeats(root, name))

        for path in sorted(root.glob("*.rep")):
            self.repeats += self._read(root, path.name, partial(describe, path.name))
            if self._known.ingests and path.name not in self._known.live:
                self._arrival.retired.add(path.name)

    def name_the_missing(self) -> None:
        for name, count in self._known.live.items():
            is_segment = name.endswith(".seg")
            if not (self._store.segment_dir if is_segment else self._store.repeats_dir).joinpath(name).exists():
                what = "segment" if is_segment else "list of duplicates"
                self.outcome.faults.append(f"the {what} {name} is missing; it held {count} records")

    def file_rows(self) -> list[dict[str, Any]]:
        present = {path.name for path in self._store.auxiliary_dir.iterdir()} - self._unfinished
        rows = [row for row in self._known.files.values() if row["digest"] in present]
        for row in self._known.files.values():
            if row["digest"] not in present and not row["retired"]:
                self.outcome.faults.append(f"the auxiliary file {row['name']} is missing")
        if nameless := present - {row["digest"] for row in rows}:
            self.outcome.faults.append(
                f"nothing says what {len(nameless)} files in {self._store.auxiliary_dir} are; they stay there, and"
                " `dds aux add` takes each again under its right name"
            )
        self.outcome.files = sum(not row["retired"] for row in rows)
        return rows

    def ingest_rows(self) -> list[dict[str, Any]]:
        rows = dict(self._known.ingests)
        unknown = {
            "at": self._arrival.at,
            "name": "(not known)",
            "format": "rebuilt",
            "duplicates": 0,
            "rejected_bytes": 0,
        }
        unknown |= {"clock_layout": layouts.UNKNOWN, "reception_stated": False}
        rows |= {number: unknown | {"arrival": number, "stored": count} for number, count in self._strays.held.items()}
        if self._strays.held and self._known.ingests:
            self.outcome.warnings.append(
                f"{self._strays.held.total()} records that nothing listed are now ingest"
                f" {format_numbers(self._strays.held)}; `dds archive redate` merges any doubles among them"
            )
        with self._store.database.read() as connection:
            last_stated = connection.scalar(select(func.max(statements.c.arrival))) or 0
        lost = [row for row in rows.values() if row["format"] in COMMAND_FORMATS and row["arrival"] > last_stated]
        for row in lost:
            row["digest"] = None  # so that the file counts in full when it comes again
        if numbers := [row["arrival"] for row in lost if row["stored"] and not row.get("undone_at")]:
            self.outcome.warnings.append(f"the commands of ingest {format_numbers(numbers)} are not in the folder")
        self.outcome.ingests = len(rows)
        return list(rows.values())


def _known_of(store: Store, ledger_is_newer: bool) -> Entries:
    """From the tables if they are sound. Else from the ledger, with the reports that the tables still have."""
    tables = Entries()
    with store.database.snapshot() as connection:
        tables.ingests = {row.arrival: row._asdict() for row in connection.execute(select(ingests))}
        tables.files = {row.id: row._asdict() for row in connection.execute(select(auxiliary))}
        for table in (segments, repeats):
            for path, count, retired in connection.execute(select(table.c.path, table.c["count"], table.c.retired)):
                tables.enter(*(("retired", path) if retired else ("live", (path, count))))
    if not ledger_is_newer or not (ledger := store.ledger.read()).ingests:
        return tables
    for number, row in ledger.ingests.items():
        row["report"] = tables.ingests.get(number, {}).get("report")
    return ledger


def _is_ledger_newer(store: Store) -> bool:
    """The tables are ahead of it only while the mark of a turn that they have committed is still there."""
    with store.database.read() as connection:
        last = last_arrival(connection)
        has_committed = any(
            connection.scalar(select(segments.c.path).where(segments.c.path.contains(marker.name)).limit(1))
            for marker in store.pending_dir.iterdir()
        )
    recorded = store.ledger.last_arrival()
    return not last or recorded > last or (recorded == last and not has_committed)


def _replace(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    connection.execute(delete(table))
    for some in in_batches(rows, 2000):
        connection.execute(insert(table), [{column.name: row.get(column.name) for column in table.c} for row in some])
    reset_serial(connection, table)


def _undone_commands(arrival: Arrival, config: Config, rows: list[dict[str, Any]]) -> CommandUndoing:
    """Tables from a backup may still have the commands of ingests that were undone since."""
    numbers = [row["arrival"] for row in rows if row.get("undone_at") and row["format"] in COMMAND_FORMATS]
    outcomes = {number: Undone(number, "", "") for number in numbers}
    return CommandUndoing(Undoing(arrival, config, dict.fromkeys(numbers), outcomes, None))


def rebuild(
    store: Store, config: Config, dry_run: bool = False, progress: Callable[[int], None] = lambda octets: None
) -> Rebuilding:
    """The other tables stay as they are. Nothing is removed that is not known to be replaced."""
    with store.arrival(reserve=config.settings.limits.min_free_space, sweep=False) as arrival:
        work = _Rebuild(arrival, _known_of(store, _is_ledger_newer(store)))
        work.find_segments(progress)
        work.find_repeats()
        work.name_the_missing()
        files, rows, outcome = work.file_rows(), work.ingest_rows(), work.outcome
        standing = [info for info in (*work.segments, *arrival.segments) if info.path not in arrival.retired]
        outcome.segments, outcome.records = len(standing), sum(info.count for info in standing)
        if dry_run:
            arrival.abandon()
            return outcome
        for path in work.for_quarantine:
            path.rename(make_folder(store.quarantine_dir) / f"{path.parent.name}-{path.name}")
        listed = {
            table: [vars(info) | {"retired": info.path in arrival.retired} for info in infos]
            for table, infos in ((segments, [*work.segments, *arrival.segments]), (repeats, work.repeats))
        }
        commands = _undone_commands(arrival, config, rows)
        arrival.number = max((row["arrival"] for row in rows), default=0) + 1
        with arrival.publish(revises=True) as connection:
            for table, table_rows in (listed | {auxiliary: files, ingests: rows}).items():
                _replace(connection, table, table_rows)
            commands.write(connection)
            arrival.log(connection, "dds archive rebuild", "rebuild")
    store.restoring.unlink(missing_ok=True)
    store.recover()
    store.note_unlisted()
    purge(store)
    return outcome
