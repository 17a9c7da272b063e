"""Restoring a backup: all of it that is sound, into an empty installation or over one that has lost its database."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path

import tomlkit
from sqlalchemy import func, select

from dds_server.archive.storage.balance import Balance
from dds_server.archive.storage.ledger import Entries, Stamp, entries_of_tables
from dds_server.archive.storage.lists import COMMANDS, SEGMENTS, folder_of, listed_files
from dds_server.archive.storage.losses import ANY_APID, Loss, current_losses, missing_journal
from dds_server.archive.storage.presence import RESTORING, ancestry, holds_data, new_identity
from dds_server.archive.storage.store import WRITING, Arrival, Store
from dds_server.archive.upkeep.integrity import journal_faults
from dds_server.archive.upkeep.rebuilding import Rebuild, Rebuilding, finish, from_the_ledger
from dds_server.archive.upkeep.undo.commands import COMMAND_FORMATS
from dds_server.config.loading import Config, load
from dds_server.db import dump
from dds_server.db.tables import ingests, requests
from dds_server.errors import ConfigError, DamagedArchiveError, UsageError
from dds_server.files import sync
from dds_server.formats.text import decode, format_numbers
from dds_server.service.backups.checking import Contents, count_files
from dds_server.service.backups.configuration import RestoredConfiguration
from dds_server.service.backups.fetching import Fetcher
from dds_server.service.backups.manifest import SETTINGS, TABLES, Backup, write_file
from dds_server.service.backups.recovery import set_aside_if_unusable, skip_request_numbers
from dds_server.service.core import Service

_NOT_YET_LOADING = b"starting\n"
"""The mark holds this until the tables are known to be empty. After that, all in them is a restore's."""
_OVER_AN_ARCHIVE = b"over an archive\n"
"""It then holds this if the folder had an archive of its own, and else nothing."""


@dataclass
class Restoring:
    files: int
    faults: list[str] = field(default_factory=list)
    """What is not back."""
    warnings: list[str] = field(default_factory=list)
    rebuilt: Rebuilding | None = None
    """If the tables had to be made to agree with the folder."""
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
    with _marked_if_new(config.data_dir):
        if aside := set_aside_if_unusable(config):
            outcome.warnings.append(f"what was left of the database is kept as {aside}")
        with Service(config, mending=True) as service:
            store = service.store
            with service.database.lock(WRITING) as transaction:
                ledger = store.ledger.read()
                _require_room_for(backup, store, ledger)
                if not _is_resumed(store):
                    write_file(store.restoring, [_OVER_AN_ARCHIVE] if holds_data(store.data_dir) else [])
                if settings is not None:
                    write_file(config_path, [settings])
                with store.turn(transaction) as arrival:
                    _Restore(service, backup, arrival, ledger, outcome).run()
                store.restoring.unlink()
                sync(store.data_dir)
            finish(store)
            outcome.faults += [fault for fault in journal_faults(store) if fault not in outcome.faults]
    return outcome


def _configuration(backup: Backup, path: Path, outcome: Restoring) -> tuple[Config, bytes | None]:
    """The configuration to restore under, and what is to be written as dds.toml, if anything."""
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
        tables = {name.lower(): table for name, table in tomlkit.parse(decode(settings)).unwrap().items()}
        server = {key.lower(): value for key, value in tables.get("server", {}).items()}
        config = load(path, tomlkit.dumps({"server": server | {"mission": "ccsds"}}))
    return config, None if path.exists() and path.read_bytes() == settings else settings


@contextmanager
def _marked_if_new(data_dir: Path) -> Iterator[None]:
    """Mark a folder with no archive before a database is started in it. A refusal takes the mark away again."""
    mark = data_dir / RESTORING
    if not mark.exists() and not holds_data(data_dir):
        write_file(mark, [_NOT_YET_LOADING])
    try:
        yield
    except UsageError:
        if mark.exists() and mark.read_bytes() == _NOT_YET_LOADING:
            mark.unlink()
        raise


def _is_resumed(store: Store) -> bool:
    return store.restoring.exists() and store.restoring.read_bytes() != _NOT_YET_LOADING


def _require_room_for(backup: Backup, store: Store, ledger: Entries) -> None:
    with store.database.read() as connection:
        is_loaded = any(connection.scalar(select(func.count()).select_from(table)) for table in (ingests, requests))
    if is_loaded and not _is_resumed(store):
        raise UsageError(
            f"the database of the installation at {store.data_dir} holds data; restore into an empty one. If it is"
            " only older than its folder, see `dds archive rebuild`"
        )
    if ledger.ingests:
        _is_folder_older(backup, ledger)


class _Restore:
    """The turn that brings back the tables and the data folder."""

    def __init__(self, service: Service, backup: Backup, arrival: Arrival, ledger: Entries, outcome: Restoring) -> None:
        self._service = service
        self._store = service.store
        self._backup = backup
        self._arrival = arrival
        self._ledger = ledger
        self._outcome = outcome
        self._fetcher = Fetcher(backup, service.store)
        self._lost = self._fetcher.losses
        self._lost += map(missing_journal, backup.manifest.missing_journals)
        if not backup.has_manifest:
            self._lost.append(Loss("manifest", "the backup has lost its manifest, so only its archive was checked"))

    def run(self) -> None:
        store, outcome = self._store, self._outcome
        outcome.kept_the_folder = store.restoring.read_bytes() == _OVER_AN_ARCHIVE
        contents = self._load_tables()
        with store.database.snapshot() as connection:
            saved = entries_of_tables(connection)
        saved.stamp = Stamp(saved.stamp.arrival, self._backup.manifest.identity, self._backup.manifest.change)
        saved.unreadable = contents.unreadable
        saved.is_outdated = outcome.kept_the_folder and not self._ledger.ingests
        known = self._best_account(saved)
        self._fetcher.fetch(known, takes_all=known is saved and bool(saved.unreadable))
        if saved.is_outdated and self._fetcher.has_brought_files:
            detail = (
                "the data folder had no ledger, so what was undone or redated since the backup may be back as it was"
            )
            self._lost.append(Loss("ledger", detail))
        identity = self._ledger.stamp.identity if self._ledger.ingests else None
        identity = identity or new_identity(self._backup.manifest.identity)
        if outcome.kept_the_folder or self._ledger.ingests or self._lost or self._fetcher.causes or store.unlisted():
            work = Rebuild(self._arrival, known, self._lost, self._fetcher.causes)
            outcome.rebuilt = work.survey(lambda octets: None)
            work.commit(self._service.config(), identity)
            outcome.faults += outcome.rebuilt.faults
            outcome.warnings += outcome.rebuilt.warnings
        else:
            _require_balance(store, contents)
            self._arrival.pair(identity)
            with store.database.read() as connection:
                outcome.faults += [f"before the backup was made, {loss.detail}" for loss in current_losses(connection)]
        outcome.warnings += self._fetcher.warnings

    def _load_tables(self) -> Contents:
        backup = self._backup
        sound = backup.sound_copy(TABLES)
        tables = sound or next((path for path in backup.copies_of(TABLES) if path.is_file()), None)
        contents = Contents.of(tables)
        if not sound or contents.unreadable:
            contents.unreadable = max(contents.unreadable, 1)
            self._lost.append(Loss(TABLES, _fault_of_tables(backup, tables)))
        with (
            self._arrival.publish(revises=True, in_ledger=False) as connection,
            tables.open("rb") if tables else BytesIO() as lines,
        ):
            dump.load(connection, lines, backup.manifest.schema)
            if self._outcome.kept_the_folder or backup.manifest.was_serving:
                skip_request_numbers(connection, self._service.response_dir)
        return contents

    def _best_account(self, saved: Entries) -> Entries:
        """What the folder should hold: what its own ledger says, unless the backup knows more."""
        ledger = self._ledger
        if not ledger.ingests:
            return saved
        if _is_folder_older(self._backup, ledger):
            saved.retired = (ledger.live.keys() | ledger.retired) - saved.live.keys()
            return saved
        segments = {name for name in ledger.live if folder_of(name) == SEGMENTS}
        has_lost_all = segments and not any((self._store.segment_dir / name).exists() for name in segments)
        known, lost = from_the_ledger(self._store, ledger, saved)
        self._lost += lost
        if has_lost_all and not segments <= saved.live.keys():
            return self._with_the_backups_packets(known, saved)
        return known

    def _with_the_backups_packets(self, ledger: Entries, saved: Entries) -> Entries:
        """For a folder that has lost every segment. Its commands and auxiliary files stay as they are."""
        shutil.copy(self._store.ledger.path, f"{self._store.ledger.path}.before-restore")
        staying = {number: row for number, row in ledger.ingests.items() if row["format"] in (*COMMAND_FORMATS, "aux")}
        later = [number for number, row in ledger.ingests.items() if number > saved.stamp.arrival and row["stored"]]
        later = [number for number in later if number not in staying and not ledger.ingests[number].get("undone_at")]
        detail = "the data folder had lost every segment, so the packets are as in the backup, with no later correction"
        if later:
            detail += f", and without ingest {format_numbers(later)}"
        self._lost.append(Loss(SEGMENTS, detail, ANY_APID))
        ledger.ingests = saved.ingests | staying
        ledger.live = {name: file for name, file in ledger.live.items() if folder_of(name) == COMMANDS}
        ledger.live |= {name: file for name, file in saved.live.items() if folder_of(name) != COMMANDS}
        ledger.retired -= ledger.live.keys()
        return ledger


def _is_folder_older(backup: Backup, ledger: Entries) -> bool:
    """Whether the backup knows more than the folder's ledger. Raises if each knows what the other does not."""
    manifest, saved = backup.manifest, Contents.of(backup.sound_copy(TABLES))
    if ledger.stamp.identity and ledger.stamp.identity == manifest.identity:
        return ledger.stamp.change < manifest.change
    ours = {number: (row["at"], bool(row.get("undone_at"))) for number, row in ledger.ingests.items()}

    def is_ahead(one: dict[int, tuple[int, bool]], other: dict[int, tuple[int, bool]], is_damaged: bool) -> bool:
        """`is_damaged` says that the other may have lost some rows."""
        last = max(other, default=0)
        lacking = (number for number in one.keys() - other.keys() if number > last or not is_damaged)
        changed = (n for n in one.keys() & other.keys() if one[n][0] != other[n][0] or one[n][1] > other[n][1])
        return any(lacking) or any(changed)

    is_backup_ahead = is_ahead(saved.ingests, ours, bool(ledger.unreadable))
    ancestries = {ancestry(identity) for identity in (ledger.stamp.identity, manifest.identity) if identity}
    if len(ancestries) > 1 or (is_backup_ahead and is_ahead(ours, saved.ingests, bool(saved.unreadable))):
        raise UsageError(
            f"{backup.folder} is a backup of another archive than that in the data folder, or of a copy that has gone"
            " its own way. Nothing is changed; restore it into an empty folder"
        )
    return is_backup_ahead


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
