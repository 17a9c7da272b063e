"""Whether a database and a data folder belong together, so that neither passes for an archive with less data.

They share an identity, and a number that rises with every change. Where the ledger cannot show those, the files decide.
"""

import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

from sqlalchemy.exc import DatabaseError

from dds_server.archive.storage.ledger import Ledger, Stamp, stamp_of
from dds_server.archive.storage.lists import COMMANDS, SEGMENTS, is_listed, listed_files, turn_of, unlisted_files
from dds_server.db.database import SQLITE_FILE, Database
from dds_server.errors import LostDatabaseError, explain

RESTORING = "restoring"
"""This file exists in the data folder during a restore."""

_ADVICE = (
    "Nothing is served, since teams would be told that there is no data. Put the database back, or `dds restore` a"
    " backup, or let `dds archive rebuild` make its tables again from the folder."
)


class Standing(Enum):
    """Says how a database and a data folder stand to each other."""

    MATCHED = auto()
    UNRECORDED = auto()
    """They belong together, but the ledger is missing, of an earlier version or behind. It can be written afresh."""
    DATABASE_EMPTY = auto()
    DATABASE_BEHIND = auto()
    FOLDER_EMPTY = auto()
    FOLDER_BEHIND = auto()
    FOREIGN = auto()


_FAULTS = {
    Standing.DATABASE_EMPTY: "The database is empty, but {folder} holds an archive. " + _ADVICE,
    Standing.DATABASE_BEHIND: (
        "The database is older than its data folder: it ends at ingest {ours.arrival}, change {ours.change}, but"
        " {folder} holds ingests up to {recorded.arrival}, change {recorded.change}. " + _ADVICE
    ),
    Standing.FOLDER_EMPTY: (
        "{folder} is not this database's data folder: it has no ledger and none of the archive's files. Is it mounted?"
        " Nothing is served or stored. If the folder is lost, `dds restore` a backup into an empty database."
    ),
    Standing.FOLDER_BEHIND: (
        "{folder} is older than the database: it ends at change {recorded.change} of {ours.change}, and lacks files."
        " Nothing is served. Put the right folder back; or `dds archive rebuild` goes on with what this one has."
    ),
    Standing.FOREIGN: (
        "The database belongs to another archive than {folder} does. Nothing is served or changed. Check"
        " server.database and server.data_dir. If the right database is lost, move this one away or name an empty one,"
        " and see `dds archive rebuild`."
    ),
}


class Installation(Protocol):
    """The two parts of a store that are compared here."""

    data_dir: Path
    database: Database


def new_identity(restored_from: str | None = None) -> str:
    """Make an identity for a folder and its database. A restored copy's is new too, but shows where it came from."""
    shared_part = ancestry(restored_from) if restored_from else secrets.token_hex(8)
    return f"{shared_part}-{secrets.token_hex(4)}"


def ancestry(identity: str) -> str:
    """Return the part of an identity that an archive shares with its restored copies."""
    return identity.partition("-")[0]


def holds_data(data_dir: Path) -> bool:
    """Say whether a folder has an archive. The files of a turn that is not over do not count."""
    for pattern in ("segments/*/*.seg", "auxiliary/*", "commands/*"):
        for path in data_dir.glob(pattern):
            if not (data_dir / "pending" / turn_of(path.name)).exists() and path.exists():
                return True
    return Ledger(data_dir).last_arrival() > 0


def require_sqlite_file(data_dir: Path) -> None:
    """Raise if the database's file is gone. Opening it would put an empty one in its place."""
    path = data_dir / SQLITE_FILE

    def is_absent() -> bool:
        return not path.exists() or not path.stat().st_size

    if is_absent() and holds_data(data_dir) and is_absent():  # another process may have started one meanwhile
        state = "empty" if path.exists() else "missing"
        raise LostDatabaseError(f"{path} is {state}, but its folder holds an archive. {_ADVICE}")


@contextmanager
def naming_damage(data_dir: Path) -> Iterator[None]:
    """Say what to do if the database proves damaged while it is being opened."""
    try:
        yield
    except DatabaseError as error:
        if type(error.orig) is not sqlite3.DatabaseError:  # its subclasses are for locks, permissions and the like
            raise
        raise LostDatabaseError(f"{data_dir / SQLITE_FILE} is damaged: {explain(error)}. {_ADVICE}") from None


def require_no_restore(data_dir: Path) -> None:
    """Raise LostDatabaseError if a restore has begun in this folder, and has not ended."""
    if (data_dir / RESTORING).exists():
        raise LostDatabaseError(
            "A restore was interrupted or is under way, and the archive is not whole yet. Run `dds restore` again. If"
            f" that backup is gone, delete {data_dir / RESTORING} and run `dds archive rebuild`."
        )


def require_current_database(store: Installation) -> Standing:
    """Raise LostDatabaseError unless the database and the folder are of one archive at one moment."""
    require_no_restore(store.data_dir)
    found = standing(store)
    if found in _FAULTS:
        raise mismatch(store, found)
    return found


def mismatch(store: Installation, found: Standing) -> LostDatabaseError:
    """Make the error that explains a faulty standing, with what to do about it."""
    recorded = Ledger(store.data_dir).stamp() or Stamp()
    if found == Standing.DATABASE_BEHIND and not recorded.identity and recorded.arrival <= _stamp(store).arrival:
        return LostDatabaseError(
            f"The database is older than {store.data_dir}, which has replaced or added files since. {_ADVICE}"
        )
    return LostDatabaseError(_FAULTS[found].format(folder=store.data_dir, ours=_stamp(store), recorded=recorded))


def _stamp(store: Installation) -> Stamp:
    with store.database.read() as connection:
        return stamp_of(connection)


def standing(store: Installation) -> Standing:
    """Compare the database with the folder. The ledger is read first, since all that it has is committed already."""
    recorded = Ledger(store.data_dir).stamp() or Stamp()
    ours = _stamp(store)
    if recorded.identity and recorded.identity == ours.identity:
        return _by_change(store, recorded, ours)
    if not ours.arrival and holds_data(store.data_dir) and not _stamp(store).arrival:
        return Standing.DATABASE_EMPTY
    if recorded.identity and ours.identity:
        if ours.arrival:
            return Standing.FOREIGN
        return Standing.UNRECORDED  # two empty ones may as well be a pair
    if recorded.arrival > ours.arrival or (recorded.identity and recorded.arrival):
        return Standing.DATABASE_BEHIND
    if _is_unmounted(store, ours):
        return Standing.FOLDER_EMPTY
    if _has_the_files(store):
        return Standing.UNRECORDED
    return Standing.DATABASE_BEHIND


def _by_change(store: Installation, recorded: Stamp, ours: Stamp) -> Standing:
    """Compare a database and a folder that have the same identity, by how far each has come."""
    if recorded.change > ours.change or recorded.arrival > ours.arrival:  # upkeep alone raises a copy's changes
        return Standing.DATABASE_BEHIND
    if recorded.change == ours.change:
        if Ledger(store.data_dir).ends_soundly():
            return Standing.MATCHED
        return Standing.UNRECORDED
    is_being_recorded = any(store.data_dir.glob("pending/*"))
    latest = Ledger(store.data_dir).stamp() or recorded
    if latest.change >= ours.change:
        return Standing.MATCHED
    lacks_only_this_turn = is_being_recorded and latest.change == ours.change - 1
    if lacks_only_this_turn or _has_the_files(store):
        return Standing.UNRECORDED
    return Standing.FOLDER_BEHIND


def _is_unmounted(store: Installation, ours: Stamp) -> bool:
    """Say whether the database has had a folder, of which this one shows no trace. SQLite's file is such a trace."""
    folder = store.data_dir
    if store.database.is_sqlite or any(folder.glob("pending/*")) or Ledger(folder).path.exists() or holds_data(folder):
        return False
    with store.database.read() as connection:
        return bool(ours.identity or list(listed_files(connection)))


def _has_the_files(store: Installation) -> bool:
    """Say whether the folder has the files that the database lists, but for those that are plainly lost."""
    ledger = Ledger(store.data_dir).read()
    with store.database.read() as connection:
        listed = list(listed_files(connection))
        gone = [file for file in listed if file.name in ledger.retired or not (store.data_dir / file.path).exists()]
        gone = [file for file in gone if is_listed(connection, file.path)]  # else a turn has just replaced it
        if not ledger.ingests and unlisted_files(store.data_dir, connection, COMMANDS):
            return False
        if gone and not ledger.ingests:
            return not unlisted_files(store.data_dir, connection, SEGMENTS)
    expected = ledger.live.keys() | {row["digest"] for row in ledger.files.values() if not row["retired"]}
    return all(file.name in expected for file in gone)
