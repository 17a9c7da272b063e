"""Reading a whole backup, to know that it would restore."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Table

from dds_server.archive.storage.balance import Balance, Tallies
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.lists import SEGMENTS, Listed, folder_of
from dds_server.archive.storage.lists import TABLES as LISTS
from dds_server.archive.storage.losses import damaged_journal, missing_journal
from dds_server.db.dump import Row, rows_in
from dds_server.db.tables import ingests, losses
from dds_server.errors import DamagedArchiveError
from dds_server.service.backups.manifest import DATA, SPARE, TABLES, Backup, digest_of


@dataclass
class Contents:
    """What a backup's tables say that it holds."""

    files: dict[str, Listed] = field(default_factory=dict)
    """The archive's files, by path."""
    folded: dict[str, int] = field(default_factory=dict)
    """By journal, the offset up to which the segments have it."""
    ingests: dict[int, Row] = field(default_factory=dict)
    """By number, the columns that tell one history from another."""
    losses: list[str] = field(default_factory=list)
    unreadable: int = 0
    """How many lines of the tables are damaged."""

    @classmethod
    def of(cls, tables: Path | None) -> "Contents":
        """Read a backup's file of tables. Without one, the contents are empty."""
        found = cls()
        if tables is None:
            return found
        with tables.open("rb") as lines:
            for entry in rows_in(lines):
                if entry is None:
                    found.unreadable += 1
                else:
                    found._enter(*entry)
        return found

    def _enter(self, table: Table, row: Row) -> None:
        if table in LISTS.values():
            file = Listed.of_row(row)
            self.files[file.path] = file
        elif table is ingests:
            self.ingests[row["arrival"]] = {name: row.get(name) for name in ("at", "name", "undone_at")}
            if name := row.get("journal"):
                self.folded[name] = max(self.folded.get(name, 0), row["journal_end"])
        elif table is losses:
            self.losses.append(str(row["detail"]))


@dataclass
class BackupCheck:
    """What the reading of a whole backup has found."""

    files: int = 0
    records: int = 0
    """How many records the sound segments hold."""
    faults: list[str] = field(default_factory=list)


def count_files(data_dir: Path, files: list[Listed], sound: Tallies, progress: Callable[[int], None]) -> dict[str, str]:
    """Read each file, and enter the sound ones in a balance. Returns the faults of the others, by path."""
    faults = {}
    for number, file in enumerate(files, 1):
        try:
            file.check(data_dir)
        except DamagedArchiveError as error:
            faults[file.path] = file.with_content(str(error))
        else:
            sound.add(file.stream, file.tally)
        progress(number)
    return faults


def check_backup(folder: Path, progress: Callable[[int], None] = lambda files: None) -> BackupCheck:
    """Check each file against the manifest, and each of the archive's against the tables and its own checksums."""
    backup = Backup(folder)
    contents = Contents.of(backup.sound_copy(TABLES))
    of_archive = count_files(backup.data_dir, list(contents.files.values()), Balance().after, progress)
    faults = [*backup.faults, *of_archive.values()]
    faults += _faults_by_digest(backup, of_archive)
    if contents.unreadable:
        faults.append(f"{contents.unreadable} lines of {TABLES} are damaged")
    faults += _faults_of_journals(backup, contents)
    lost_before = [*contents.losses, *(missing_journal(name).detail for name in backup.manifest.missing_journals)]
    faults += [f"before the backup was made, {detail}" for detail in lost_before]
    faults += [doubt.detail for doubt in backup.doubts]
    sound = [file for path, file in contents.files.items() if path not in of_archive]
    records = sum(file.count for file in sound if folder_of(file.name) == SEGMENTS)
    return BackupCheck(len(backup.manifest.files), records, faults)


def _faults_by_digest(backup: Backup, already_named: Collection[str]) -> Iterator[str]:
    """Name the files that lack the manifest's digest, but for these paths of the data folder."""
    for name, digest in backup.manifest.files.items():
        if not digest or name.removeprefix(f"{DATA}/") in already_named:
            continue
        if digest_of(backup.folder / name) == digest:
            continue
        if name.startswith(f"{SPARE}/") or backup.sound_copy(name):
            yield f"{backup.fault_of(name)}; a restore does without it"
        else:
            yield backup.fault_of(name)


def _faults_of_journals(backup: Backup, contents: Contents) -> Iterator[str]:
    """Name the journals that are damaged in a part that is not yet folded."""
    for journal in journals(backup.data_dir / "journal"):
        if digest_of(journal.path) is None:  # it cannot be read, and is named already
            continue
        damaged_octets = journal.survey(contents.folded.get(journal.name, 0))[0]
        if damaged_octets:
            yield damaged_journal(journal, damaged_octets).detail
