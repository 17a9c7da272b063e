"""Restoring a backup: all of it that is sound, into an empty installation or over one that has lost its database."""

import shutil
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path

import tomlkit
from sqlalchemy import func, select

from dds_server.archive.storage.balance import Balance
from dds_server.archive.storage.ledger import Entries, Stamp, entries_of_tables
from dds_server.archive.storage.lists import COMMANDS, SEGMENTS, folder_of, listed_files
from dds_server.archive.storage.losses import ANY_APID, Loss, current_losses, missing_journal
from dds_server.archive.storage.presence import new_identity
from dds_server.archive.storage.store import WRITING, Store
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.integrity import journal_faults
from dds_server.archive.upkeep.rebuilding import Rebuild, Rebuilding, finish, from_the_ledger
from dds_server.archive.upkeep.undo.commands import COMMAND_FORMATS
from dds_server.config.loading import Config, load
from dds_server.db import dump
from dds_server.db.tables import ingests, requests
from dds_server.errors import ConfigError, DamagedArchiveError, UsageError
from dds_server.formats.text import decode, format_numbers
from dds_server.service.backups.checking import Contents, count_files
from dds_server.service.backups.configuration import RestoredConfiguration
from dds_server.service.backups.fetching import Fetcher
from dds_server.service.backups.lineage import is_folder_older
from dds_server.service.backups.manifest import SETTINGS, TABLES, Backup, digest_of, write_file
from dds_server.service.backups.marks import Mark, marked_if_new, remove_mark
from dds_server.service.backups.recovery import set_aside_if_unusable, skip_request_numbers
from dds_server.service.core import Service


@dataclass
class Restoring:
    """The outcome of a restore."""

    files: int
    faults: list[str] = field(default_factory=list)
    """What is not back."""
    warnings: list[str] = field(default_factory=list)
    rebuilt: Rebuilding | None = None
    """The outcome of the rebuild, if the tables had to be made to agree with the folder."""
    kept_the_folder: bool = False
    """Whether the data folder held an archive."""


def restore(folder: Path, config_path: Path) -> int:
    """Restore a backup, and return its number of files. Raises DamagedArchiveError if some of it is not back."""
    done = restore_backup(folder, config_path)
    if done.faults:
        raise DamagedArchiveError("\n".join(done.faults))
    return done.files


def bring_back(folder: Path, config_path: Path) -> tuple[int, Rebuilding | None]:
    """Restore a backup. Returns its number of files, and a rebuilding unless it came back whole and by itself."""
    done = restore_backup(folder, config_path)
    if done.faults:
        done.rebuilt = done.rebuilt or Rebuilding()
        done.rebuilt.faults = done.faults
    return done.files, done.rebuilt


def restore_backup(folder: Path, config_path: Path) -> Restoring:
    """Restore into an installation with empty tables. If its configuration is missing, that comes back too.

    A data folder that has lost only its database knows more than the backup. Its archive then stays as it is, and the
    backup gives the other tables, and any of the archive's files that are missing or damaged there.
    """
    backup = Backup(folder)
    outcome = Restoring(len(backup.manifest.files), warnings=[f"in the backup, {fault}" for fault in backup.faults])
    config, settings = _configuration(backup, config_path, outcome)
    with marked_if_new(config.data_dir):
        if aside := set_aside_if_unusable(config):
            outcome.warnings.append(f"what was left of the database is kept as {aside}")
        with Service(config, mending=True) as service:
            store = service.store
            with service.database.lock(WRITING) as transaction:
                _require_empty_tables(store)
                mark, ledger = _begin(backup, store, outcome)
                if settings is not None:
                    write_file(config_path, [settings])
                with store.turn_within(transaction) as turn:
                    _Restore(service, backup, turn, mark, ledger, outcome).run()
                remove_mark(store)
            finish(store)
            outcome.faults += [fault for fault in journal_faults(store) if fault not in outcome.faults]
    return outcome


def _configuration(backup: Backup, path: Path, outcome: Restoring) -> tuple[Config, bytes | None]:
    """Bring back the configuration if it is missing, all but dds.toml.

    Returns the configuration to restore under, and what is to be written as dds.toml, if anything.
    """
    restored = RestoredConfiguration(backup, path)
    if not restored.is_wanted():
        return load(path), None
    copy = path if path.exists() else backup.sound_copy(SETTINGS)
    if not copy:
        advice = f"write {path} yourself, with that file as a guide, and run this again"
        raise DamagedArchiveError(f"in {backup.folder}, {backup.fault_of(SETTINGS)}; {advice}")
    restored.bring_the_others()
    settings = restored.redirected(SETTINGS, copy)
    outcome.faults += restored.faults
    outcome.warnings += restored.notes
    try:
        config = load(path, decode(settings))
    except ConfigError as error:  # the data can come back all the same
        outcome.faults += [f"the configuration needs mending: {fault}" for fault in error.faults]
        config = load(path, _only_the_server(decode(settings)))
    if path.exists() and path.read_bytes() == settings:
        return config, None
    return config, settings


def _only_the_server(settings: str) -> str:
    """Cut a dds.toml down to `[server]` with a built-in mission, which is enough to find the folder and database."""
    tables = {name.lower(): table for name, table in tomlkit.parse(settings).unwrap().items()}
    server = {key.lower(): value for key, value in tables.get("server", {}).items()}
    return tomlkit.dumps({"server": server | {"mission": "ccsds"}})


def _require_empty_tables(store: Store) -> None:
    """Raise if the tables hold anything but what an interrupted restore has loaded."""
    mark = Mark.read(store)
    with store.database.read() as connection:
        is_loaded = any(connection.scalar(select(func.count()).select_from(table)) for table in (ingests, requests))
        if not is_loaded or (mark and mark.owns_tables(connection)):
            return
    advice = "If it is only older than its folder, see `dds archive rebuild`"
    if mark:
        advice = f"If it is this folder's own, no restore is needed: delete {store.restoring}"
    raise UsageError(
        f"the database of the installation at {store.data_dir} holds data; restore into an empty one. {advice}"
    )


def _begin(backup: Backup, store: Store, outcome: Restoring) -> tuple[Mark, Entries]:
    """Mark the folder as this backup's, if the two fit. Returns the mark and the folder's ledger."""
    mark = Mark.read(store)
    if mark and mark.has_left_files_of_another(backup.fingerprint):
        aside = mark.move_its_files_away(store)
        outcome.warnings.append(f"what an interrupted restore had brought from another backup is now in {aside}")
        outcome.warnings.append("if the configuration came from that backup too, check it")
    ledger = store.ledger.read()
    if ledger.ingests:
        is_folder_older(backup, ledger)  # it raises if the two are not of one history
    mark = replace(mark, backup=backup.fingerprint) if mark else Mark.new(store, backup.fingerprint)
    mark.write(store)
    return mark, ledger


class _Restore:
    """The turn that brings back the tables and the data folder."""

    def __init__(
        self, service: Service, backup: Backup, turn: Turn, mark: Mark, ledger: Entries, outcome: Restoring
    ) -> None:
        self._service = service
        self._store = service.store
        self._backup = backup
        self._turn = turn
        self._mark = mark
        self._ledger = ledger
        self._has_lost_its_ledger = mark.is_over_an_archive and not ledger.ingests
        self._outcome = outcome
        self._fetcher = Fetcher(backup, service.store, mark, self._has_lost_its_ledger)
        self._lost = self._fetcher.losses  # one list, to which both add
        self._lost += map(missing_journal, backup.manifest.missing_journals)
        if not backup.has_manifest:
            self._lost.append(Loss("manifest", "the backup has lost its manifest, so only its archive was checked"))

    def run(self) -> None:
        store = self._store
        outcome = self._outcome
        outcome.kept_the_folder = self._mark.is_over_an_archive
        contents = self._load_tables()
        with store.database.snapshot() as connection:
            saved = entries_of_tables(connection)
        saved.stamp = Stamp(saved.stamp.arrival, self._backup.manifest.identity, self._backup.manifest.change)
        saved.unreadable = contents.unreadable
        saved.is_outdated = self._has_lost_its_ledger
        known = self._best_account(saved)
        if known is saved:  # else the folder knows better than the backup's tables
            self._lost += self._backup.doubts
        self._fetcher.fetch(known, takes_all=known is saved and bool(saved.unreadable))
        self._lost += self._mark.recalled()
        identity = self._identity()
        if self._needs_a_rebuild():
            work = Rebuild(self._turn, known, self._lost, self._fetcher.causes)
            outcome.rebuilt = work.survey(lambda octets: None)
            work.commit(self._service.config(), identity)
            outcome.faults += outcome.rebuilt.faults
            outcome.warnings += outcome.rebuilt.warnings
        else:
            _require_balance(store, contents)
            self._turn.pair(identity)
            with store.database.read() as connection:
                outcome.faults += [f"before the backup was made, {loss.detail}" for loss in current_losses(connection)]
        outcome.warnings += self._fetcher.warnings

    def _identity(self) -> str:
        """Return the identity of the folder's own archive, or else make one that descends from the backup's."""
        if self._ledger.ingests and self._ledger.stamp.identity:
            return self._ledger.stamp.identity
        return new_identity(self._backup.manifest.identity)

    def _needs_a_rebuild(self) -> bool:
        """Say whether the folder may now differ from what the backup's tables list."""
        had_an_archive = self._mark.is_over_an_archive or bool(self._ledger.ingests)
        lacks_something = bool(self._lost or self._fetcher.causes)
        return had_an_archive or lacks_something or bool(self._store.unlisted())

    def _load_tables(self) -> Contents:
        """Load the backup's tables into the database: from a sound copy, or else as far as one can be read."""
        backup = self._backup
        sound = backup.sound_copy(TABLES)
        tables = sound or next((path for path in backup.copies_of(TABLES) if digest_of(path)), None)
        contents = Contents.of(tables)
        if not sound or contents.unreadable:
            contents.unreadable = max(contents.unreadable, 1)
            self._lost.append(Loss(TABLES, _fault_of_tables(backup, tables)))
        with (
            self._turn.publish(revises=True, in_ledger=False) as connection,
            tables.open("rb") if tables else BytesIO() as lines,
        ):
            dump.load(connection, lines, backup.manifest.schema)
            self._mark.claim_tables(connection, self._turn.at)
            skip_request_numbers(connection, self._service.response_dir)
        return contents

    def _best_account(self, saved: Entries) -> Entries:
        """Decide what the folder should hold: what its own ledger says, unless the backup knows more."""
        ledger = self._ledger
        if not ledger.ingests:
            return saved
        if is_folder_older(self._backup, ledger):
            saved.retired = (ledger.live.keys() | ledger.retired) - saved.live.keys()
            return saved
        segments = {name for name in ledger.live if folder_of(name) == SEGMENTS}
        has_lost_all = self._has_lost_all(segments)
        known, lost = from_the_ledger(self._store, ledger, saved)
        self._lost += lost
        if has_lost_all and not segments <= saved.live.keys():
            return self._with_the_backups_packets(known, saved)
        return known

    def _has_lost_all(self, segments: set[str]) -> bool:
        """Say whether the folder has none of these segments, or had none before an interrupted restore."""
        if segments and not any((self._store.segment_dir / name).exists() for name in segments):
            return True
        return any(loss.subject == SEGMENTS for loss in self._mark.recalled())

    def _with_the_backups_packets(self, ledger: Entries, saved: Entries) -> Entries:
        """Give the backup's packets to a folder that has lost every segment.

        Its commands and auxiliary files stay as they are.
        """
        shutil.copy(self._store.ledger.path, f"{self._store.ledger.path}.before-restore")
        staying = {number: row for number, row in ledger.ingests.items() if row["format"] in (*COMMAND_FORMATS, "aux")}
        later = []
        for number, row in ledger.ingests.items():
            is_after_the_backup = number > saved.stamp.arrival
            if is_after_the_backup and row["stored"] and number not in staying and not row.get("undone_at"):
                later.append(number)
        detail = "the data folder had lost every segment, so the packets are as in the backup, with no later correction"
        if later:
            detail += f", and without ingest {format_numbers(later)}"
        self._mark.remember(self._store, Loss(SEGMENTS, detail, ANY_APID))
        ledger.ingests = saved.ingests | staying
        ledger.live = {name: file for name, file in ledger.live.items() if folder_of(name) == COMMANDS}
        ledger.live |= {name: file for name, file in saved.live.items() if folder_of(name) != COMMANDS}
        ledger.retired -= ledger.live.keys()
        return ledger


def _fault_of_tables(backup: Backup, tables: Path | None) -> str:
    if not tables:
        return f"the backup has lost its {TABLES}, so only what its files hold is back"
    if backup.manifest.version == 1:
        return f"the backup's {TABLES} is damaged and its lines have no checksums: a row is lost, or has a wrong value"
    return f"the backup's {TABLES} is damaged, so some of its rows are lost"


def _require_balance(store: Store, contents: Contents) -> None:
    """Read the restored files back: by the restored tables, they must have all that the backup's tables count."""
    balance = Balance()
    for file in contents.files.values():
        balance.before.add(file.stream, file.tally)
    with store.database.read() as connection:
        files = list(listed_files(connection))
    count_files(store.data_dir, files, balance.after, lambda done: None)
    balance.require("the restore is not whole, and nothing is served")
