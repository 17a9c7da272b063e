"""Noticing a database that is gone, empty or outdated, before it passes for an archive with no data."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy.exc import DatabaseError

from dds_server.archive.storage.ledger import Ledger
from dds_server.archive.storage.store import Store, last_arrival, turn_of
from dds_server.db.database import SQLITE_FILE
from dds_server.errors import LostDatabaseError, explain

_ADVICE = (
    "Nothing is served, since teams would be told that there is no data. Put the database back, or `dds restore` a"
    " backup, or let `dds archive rebuild` make its tables again from the folder."
)


def holds_data(data_dir: Path) -> bool:
    """The files of a turn that is not over do not count."""
    for pattern in ("segments/*/*.seg", "auxiliary/*"):
        for path in data_dir.glob(pattern):
            if not (data_dir / "pending" / turn_of(path.name)).exists() and path.exists():
                return True
    return Ledger(data_dir).last_arrival() > 0


def require_sqlite_file(data_dir: Path) -> None:
    """Before the database is opened, which would put an empty one in its place."""
    path = data_dir / SQLITE_FILE

    def is_absent() -> bool:
        return not path.exists() or not path.stat().st_size

    if is_absent() and holds_data(data_dir) and is_absent():  # another process may have started one meanwhile
        state = "empty" if path.exists() else "missing"
        raise LostDatabaseError(f"{path} is {state}, but its folder holds an archive. {_ADVICE}")


@contextmanager
def naming_damage(data_dir: Path) -> Iterator[None]:
    """Round the opening of the database."""
    try:
        yield
    except DatabaseError as error:
        if type(error.orig) is not sqlite3.DatabaseError:  # its subclasses are for locks, permissions and the like
            raise
        raise LostDatabaseError(f"{data_dir / SQLITE_FILE} is damaged: {explain(error)}. {_ADVICE}") from None


def require_current_database(store: Store) -> None:
    """The folder is looked at first, since whatever is committed there is in the database already."""

    def known() -> int:
        with store.database.read() as connection:
            return last_arrival(connection)

    if store.restoring.exists():
        raise LostDatabaseError("A restore was interrupted, and the tables are out of date. Run `dds restore` again.")
    recorded = store.ledger.last_arrival()
    if (last := known()) == 0 and holds_data(store.data_dir) and known() == 0:
        raise LostDatabaseError(f"The database is empty, but {store.data_dir} holds an archive. {_ADVICE}")
    if last < recorded:
        raise LostDatabaseError(
            f"The database ends at ingest {last}, but {store.data_dir} holds ingests up to {recorded}. {_ADVICE}"
        )
