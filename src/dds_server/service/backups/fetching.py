"""Copying a backup's files into a data folder. A sound file there is never overwritten, nor a damaged one taken."""

from pathlib import Path

from dds_server.archive.storage.journal import MARKS, Journal, journals, name_card
from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.lists import AUXILIARY, PATTERNS, TABLES, Listed, examine
from dds_server.archive.storage.losses import ANY_APID, Loss, missing_journal
from dds_server.archive.storage.sectors import salvaged
from dds_server.archive.storage.store import Store
from dds_server.errors import DamagedArchiveError
from dds_server.files import blocks, make_folder
from dds_server.service.backups.manifest import DATA, Backup, write_file
from dds_server.service.backups.marks import Mark

_REPLACED_SINCE = "it is newer than the backup; restored into an empty folder, that gives any records that are older"
_NO_LEDGER = Loss(
    "ledger", "the data folder had no ledger, so what was undone or redated since the backup may be back as it was"
)


class Fetcher:
    """Brings a backup's files into a data folder, and keeps account of those that it cannot have."""

    def __init__(self, backup: Backup, store: Store, mark: Mark, has_lost_its_ledger: bool) -> None:
        self._backup = backup
        self._store = store
        self._mark = mark
        self._has_lost_its_ledger = has_lost_its_ledger
        self.causes: dict[str, str] = {}
        """By path, why a file of the archive could not be had."""
        self.losses: list[Loss] = []
        """What is lost of the other files. The mark has the losses whose traces the fetching itself covers."""
        self.warnings: list[str] = []

    def fetch(self, known: Entries, takes_all: bool) -> None:
        """Bring what the folder should hold and lacks. With `takes_all`, also the archive files that nothing lists."""
        wanted = dict(known.live)
        wanted |= {row["digest"]: Listed.of_row(row) for row in known.files.values() if not row["retired"]}
        for file in wanted.values():
            self._fetch_listed(file)
        for folder, pattern in (PATTERNS | {AUXILIARY: "[0-9a-f]*"}).items():
            root = self._backup.data_dir / folder
            for name in sorted(path.relative_to(root).as_posix() for path in root.glob(pattern)):
                if name not in wanted and (takes_all or f"{folder}/{name}" in known.losses):
                    self._fetch_unlisted(name)
        for name in self._backup.names_in(DATA):
            folder = name.split("/")[1]
            if folder == "journal":
                self._fetch_journal(name)
            elif folder not in TABLES:
                self._fetch_other(name)

    def _place_of(self, name: str) -> Path:
        return self._store.data_dir / name.removeprefix(f"{DATA}/")

    def _fetch_listed(self, file: Listed) -> None:
        place = self._store.data_dir / file.path
        if not _fault_in(self._store.data_dir, file):
            return
        if fault := _fault_in(self._backup.data_dir, file):
            if f"{DATA}/{file.path}" in self._backup.manifest.files:
                self.causes[file.path] = f"in the backup, {fault}"
            else:
                self.causes[file.path] = _REPLACED_SINCE
            self._keep_in_quarantine(f"{DATA}/{file.path}")
            return
        if place.exists():
            self.warnings.append(f"{file.path} was damaged in the data folder, and is now the backup's")
        elif self._has_lost_its_ledger:
            self._mark.remember(self._store, _NO_LEDGER)
        write_file(place, blocks(self._backup.data_dir / file.path))

    def _fetch_unlisted(self, name: str) -> None:
        try:
            file = examine(self._backup.data_dir, name)
        except DamagedArchiveError as error:
            self.losses.append(Loss.of_file(Listed(name, 0), f"in the backup, {error}"))
            self._keep_in_quarantine(f"{DATA}/{Listed(name, 0).path}")
        else:
            self._fetch_listed(file)

    def _keep_in_quarantine(self, name: str) -> None:
        """Put what can be read of a damaged file into quarantine. Most of it can still be used by hand."""
        path = self._backup.folder / name
        if path.is_file():
            write_file(self._store.quarantine_dir / f"backup-{path.parent.name}-{path.name}", salvaged(path))

    def _fetch_other(self, name: str) -> None:
        """Bring a file that is neither a journal nor listed by the archive, unless the folder has one."""
        if self._place_of(name).exists():
            return
        if copy := self._backup.sound_copy(name):
            write_file(self._place_of(name), blocks(copy))
        else:
            self.losses.append(Loss(name.removeprefix(f"{DATA}/"), f"in the backup, {self._backup.fault_of(name)}"))
            self._keep_in_quarantine(name)

    def _fetch_journal(self, name: str) -> None:
        """Bring a journal that the folder lacks.

        A journal only grows, so one in the folder has more than the backup's, which can only mend its beginning.
        """
        place = self._place_of(name)
        copy = self._backup.sound_copy(name)
        if place.exists():
            ours = next((journal for journal in journals(place.parent) if journal.path == place), None)
            if copy and ours:
                self._mend_journal(ours, copy)
            return
        if not copy:
            fault = f"in the backup, {self._backup.fault_of(name)}; it had packets that were not yet folded"
            self._mark.remember(self._store, Loss(f"journal/{place.name}", fault, ANY_APID))
        elif name_card(place).exists() and _may_have_grown(copy):
            self._mark.remember(self._store, missing_journal(place.name))
        if (self._backup.folder / name).is_file():  # each of its blocks has a checksum
            write_file(place, salvaged(self._backup.folder / name))
            make_folder(name_card(place).parent)
            name_card(place).touch()

    def _mend_journal(self, ours: Journal, copy: Path) -> None:
        """Put the backup's copy in place of a journal's beginning, if the journal is cut short or damaged."""
        size = copy.stat().st_size
        if ours.size < size and _may_have_grown(copy):
            fault = f"the journal {ours.name} was cut short; it may have had packets that came after the backup"
            self._mark.remember(self._store, Loss(f"journal/{ours.name}", fault, ANY_APID))
        if ours.size < size or ours.survey(0)[0]:
            write_file(ours.path, [copy.read_bytes(), ours.path.read_bytes()[size:]])


def _may_have_grown(journal: Path) -> bool:
    """Say whether a backup's journal was still open when it was copied."""
    return not journal.read_bytes().endswith(tuple(MARKS.values()))


def _fault_in(data_dir: Path, file: Listed) -> str | None:
    try:
        file.check(data_dir)
    except DamagedArchiveError as error:
        return str(error)
    return None
