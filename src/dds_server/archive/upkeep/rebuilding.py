"""Making the archive's tables again from the data folder: its segments, its lists of repeats and its ledger."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Connection, Table, delete, insert, select

from dds_server.archive.ingest import layouts
from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.repeats import RepeatsInfo, describe_repeats, read_repeats
from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.segment import Segment, SegmentInfo, recover_info
from dds_server.archive.storage.store import Arrival, Store, live_segments
from dds_server.archive.upkeep.compaction import purge, rewrite
from dds_server.db.database import in_batches
from dds_server.db.dump import reset_serial
from dds_server.db.tables import auxiliary, commands, ingests, repeats, segments
from dds_server.errors import DamagedArchiveError
from dds_server.files import make_folder
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.text import format_numbers
from dds_server.model.records import Rows, origins


@dataclass
class Rebuilding:
    segments: int = 0
    records: int = 0
    files: int = 0
    ingests: int = 0
    faults: list[str] = field(default_factory=list)
    """What was in the archive, and is not back."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Found:
    info: SegmentInfo
    first_origin: int
    last_origin: int


class _Rebuild:
    def __init__(self, arrival: Arrival, progress: Callable[[int], None]) -> None:
        self._arrival = arrival
        self._store = store = arrival.store
        self._progress = progress
        self._known = _with_database(store, store.ledger.read())
        self._undone = [number for number, row in self._known.ingests.items() if row.get("undone_at") is not None]
        self._unfinished = {marker.name for marker in store.pending_dir.iterdir()} - {arrival.marker.name}
        self._held: Counter[int] = Counter()
        self.segments: list[SegmentInfo] = []
        self.repeats: list[RepeatsInfo] = []
        self.unreadable: list[Path] = []
        self.outcome = Rebuilding()

    def _rank(self, info: SegmentInfo) -> tuple[bool, str, str, int]:
        """Of two copies of a record, the one from the later turn counts, if that turn was finished."""
        number, _, rest = Path(info.path).name.partition("-")
        token = rest.partition("-")[0]
        moment = token[:14] if len(token) > 12 else ""  # the first release's tokens are random
        return f"{number}-{token}" not in self._unfinished, number, moment, info.count

    def find_segments(self) -> None:
        root, read = self._store.segment_dir, 0
        for folder in sorted(path for path in root.iterdir() if path.is_dir()):
            infos = []
            for path in sorted(folder.glob("*.seg")):
                if f"{folder.name}/{path.name}" in self._known.retired:
                    self._arrival.retired.add(f"{folder.name}/{path.name}")
                try:
                    infos.append(recover_info(root, f"{folder.name}/{path.name}"))
                except DamagedArchiveError as error:
                    self._give_up(path, error, f"{folder.name}/{path.name}")
                self._progress(read := read + path.stat().st_size)
            self.segments += infos
            kept: list[_Found] = []
            for info in sorted(infos, key=self._rank, reverse=True):
                if info.path not in self._arrival.retired:
                    try:
                        kept.append(self._sift(info, kept))
                    except DamagedArchiveError as error:  # it stays listed, so that requests for it fail openly
                        self.outcome.faults.append(f"{error}; run `dds archive verify`")

    def _give_up(self, path: Path, error: DamagedArchiveError, name: str) -> None:
        self.unreadable.append(path)
        if name not in self._known.retired:
            self.outcome.faults.append(f"{error}; it goes to quarantine")

    def _sift(self, info: SegmentInfo, better: list[_Found]) -> _Found:
        """Leave out the records that were undone, and those of which a better copy is known."""
        rows = Segment(self._store.segment_dir, info).rows()
        places = origins(rows)
        found, unwanted = _Found(info, int(places.min()), int(places.max())), np.isin(rows["arrival"], self._undone)
        for other in better:
            if other.first_origin <= found.last_origin and found.first_origin <= other.last_origin:
                unwanted |= self._copies(info, rows, other.info)
        arrivals, counts = np.unique(rows["arrival"][~unwanted], return_counts=True)
        self._held.update(dict(zip(arrivals.tolist(), counts.tolist(), strict=True)))
        if unwanted.any():
            gone = rows["offset"][unwanted]
            rewrite(self._store, self._arrival, [info], lambda rows: ~np.isin(rows["offset"], gone))
        if not self._rank(info)[0] and not unwanted.all():
            self.outcome.warnings.append(f"{info.path} is from an interrupted ingest; ingest that file again")
        return found

    def _copies(self, info: SegmentInfo, rows: Rows, other: SegmentInfo) -> Mask:
        """Which rows are in the other segment too: the same ingest and place in its file, and the same octets."""
        scan = Scan(self._store.segment_dir, [info, other], Selection(()))
        theirs = scan.segment(1).rows()
        theirs["segment"] = 1
        mine: Integers
        _, mine, matching = np.intersect1d(origins(rows), origins(theirs), return_indices=True)
        alike = rows["length"][mine] == theirs["length"][matching]
        mine, matching, copies = mine[alike], matching[alike], np.zeros(len(rows), bool)
        if len(mine):
            octets = (np.frombuffer(scan.octets(some, bare=True), np.uint8) for some in (rows[mine], theirs[matching]))
            lengths = rows["length"][mine].astype(np.int64) - scan.segment(0).header_size
            differing = np.searchsorted(np.cumsum(lengths), np.flatnonzero(np.not_equal(*octets)), "right")
            copies[np.delete(mine, differing)] = True
        return copies

    def find_repeats(self) -> None:
        for path in sorted(self._store.repeats_dir.glob("*.rep")):
            try:
                info = describe_repeats(path.name, read_repeats(self._store.repeats_dir, path.name))
            except DamagedArchiveError as error:
                self._give_up(path, error, path.name)
                continue
            self.repeats.append(info)
            of_no_ingest = info.arrival not in self._known.ingests and info.arrival not in self._held
            if path.name in self._known.retired or info.arrival in self._undone or of_no_ingest:
                self._arrival.retired.add(path.name)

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
        for info in self.segments:
            if info.path not in self._arrival.retired:
                self._held.update({info.first_arrival: 0, info.last_arrival: 0})
        unknown = {
            "at": self._arrival.at,
            "name": "(not known)",
            "format": "rebuilt",
            "duplicates": 0,
            "rejected_bytes": 0,
        }
        for number in self._held.keys() - rows.keys():
            dating = {"clock_layout": layouts.UNKNOWN, "reception_stated": False}
            rows[number] = unknown | dating | {"arrival": number, "stored": self._held[number]}
        with self._store.database.read() as connection:
            last_command = connection.scalar(select(commands.c.arrival).order_by(commands.c.arrival.desc()).limit(1))
        lost = [
            row
            for number, row in rows.items()
            if row["format"] in ("dds-tc", "tc-csv") and row["stored"] and number > (last_command or 0)
        ]
        for row in rows.values():
            if row["format"] in ("dds-tc", "tc-csv") and row["arrival"] > (last_command or 0):
                row["digest"] = None  # so that the file counts in full when it comes again
        if numbers := [row["arrival"] for row in lost if row["arrival"] not in self._undone]:
            self.outcome.warnings.append(f"the commands of ingest {format_numbers(numbers)} are not in the folder")
        self.outcome.ingests, self.outcome.records = len(rows), self._held.total()
        return list(rows.values())


def _with_database(store: Store, ledger: Entries) -> Entries:
    """What the tables still have, and over it the ledger, which is never the older of the two by more than a turn."""
    known = Entries(retired=set(ledger.retired), unreadable=ledger.unreadable)
    with store.database.snapshot() as connection:
        known.ingests = {row.arrival: row._asdict() for row in connection.execute(select(ingests))}
        known.files = {row.id: row._asdict() for row in connection.execute(select(auxiliary))}
        for table in (segments, repeats):
            known.retired.update(connection.scalars(select(table.c.path).where(table.c.retired)))
    for number, row in ledger.ingests.items():
        kept = known.ingests.get(number, {})
        known.ingests[number] = kept if kept.get("undone_at") else {"report": kept.get("report")} | row
    known.files |= {
        number: row for number, row in ledger.files.items() if not known.files.get(number, {}).get("retired")
    }
    return known


def _replace(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    connection.execute(delete(table))
    for some in in_batches(rows, 2000):
        connection.execute(insert(table), [{column.name: row.get(column.name) for column in table.c} for row in some])
    reset_serial(connection, table)


def rebuild(store: Store, dry_run: bool = False, progress: Callable[[int], None] = lambda octets: None) -> Rebuilding:
    """The other tables stay as they are. Nothing is removed that is not known to be replaced or undone."""
    with store.arrival(sweep=False) as arrival:
        work = _Rebuild(arrival, progress)
        work.find_segments()
        work.find_repeats()
        files, rows, outcome = work.file_rows(), work.ingest_rows(), work.outcome
        present = {info.path for info in work.segments}
        with store.database.read() as connection:
            gone = [info for info in live_segments(connection) if not (store.segment_dir / info.path).exists()]
        outcome.faults += [f"the segment {info.path} is missing; it held {info.count} records" for info in gone]
        outcome.segments = len(present - arrival.retired) + len(arrival.segments)
        if dry_run:
            arrival.abandon()
            return outcome
        for path in work.unreadable:
            path.rename(make_folder(store.quarantine_dir) / f"{path.parent.name}-{path.name}")
        listed = {
            table: [vars(info) | {"retired": info.path in arrival.retired} for info in (*old, *new)]
            for table, old, new in (
                (segments, work.segments, arrival.segments),
                (repeats, work.repeats, arrival.repeats),
            )
        }
        arrival.number = max((row["arrival"] for row in rows), default=0) + 1
        with arrival.publish(revises=True) as connection:
            for table, table_rows in (listed | {auxiliary: files, ingests: rows}).items():
                _replace(connection, table, table_rows)
            arrival.log(connection, "dds archive rebuild", "rebuild")
    store.recover()
    purge(store)
    return outcome
