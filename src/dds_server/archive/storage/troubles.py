"""Faults of the archive that some process has met, kept until they are mended so that the operator sees them."""

from contextlib import suppress

from sqlalchemy import Connection, delete, insert, select
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.lists import is_listed
from dds_server.db.database import Database
from dds_server.db.tables import troubles
from dds_server.errors import DamagedArchiveError

DAMAGE, COMPACTION, UNLISTED, JOURNALS = "damage", "compaction", "unlisted", "journals"


def set_trouble(database: Database, kind: str, subject: str, detail: str | None, now: int) -> None:
    """No detail means that it is over. A database that cannot take the note must not hide the fault itself."""
    this = (troubles.c.kind == kind) & (troubles.c.subject == subject)
    with suppress(DBAPIError):
        with database.read() as connection:
            if (connection.scalar(select(troubles.c.detail).where(this)) is None) == (detail is None):
                return
        with database.write() as connection:
            connection.execute(delete(troubles).where(this))
            if detail is not None:
                connection.execute(insert(troubles), {"kind": kind, "subject": subject, "detail": detail, "since": now})


def note_damage(database: Database, error: DamagedArchiveError, now: int) -> None:
    if error.path:
        set_trouble(database, DAMAGE, error.path, str(error), now)


def current(connection: Connection, kind: str) -> dict[str, str]:
    """Each subject with its detail. Damage ends when its file leaves the archive."""
    query = select(troubles.c.subject, troubles.c.detail).where(troubles.c.kind == kind).order_by(troubles.c.since)
    found = connection.execute(query).all()
    return {subject: detail for subject, detail in found if kind != DAMAGE or is_listed(connection, subject)}
