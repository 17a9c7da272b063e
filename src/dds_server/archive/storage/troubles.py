"""Faults of the archive that some process has met, kept until they are mended so that the operator sees them."""

from contextlib import suppress

from sqlalchemy import Connection, delete, insert, select
from sqlalchemy.exc import DBAPIError

from dds_server.archive.storage.lists import is_listed
from dds_server.db.database import Database
from dds_server.db.tables import troubles
from dds_server.errors import DamagedArchiveError

# The kinds of trouble.
DAMAGE = "damage"
COMPACTION = "compaction"
UNLISTED = "unlisted"
JOURNALS = "journals"


def set_trouble(database: Database, kind: str, subject: str, detail: str | None, now: int) -> None:
    """Note a trouble, or with no detail end it. One that is noted already keeps its detail and its time.

    If the database cannot take the note, that is passed over, so that it does not hide the fault itself.
    """
    this = (troubles.c.kind == kind) & (troubles.c.subject == subject)
    with suppress(DBAPIError):
        with database.read() as connection:
            is_noted = connection.scalar(select(troubles.c.detail).where(this)) is not None
        if is_noted == (detail is not None):
            return
        with database.write() as connection:
            connection.execute(delete(troubles).where(this))
            if detail is not None:
                connection.execute(insert(troubles), {"kind": kind, "subject": subject, "detail": detail, "since": now})


def note_damage(database: Database, error: DamagedArchiveError, now: int) -> None:
    """Note a damaged file as a trouble, if the error names one."""
    if error.path:
        set_trouble(database, DAMAGE, error.path, str(error), now)


def current(connection: Connection, kind: str) -> dict[str, str]:
    """Return the detail of each trouble of this kind, by subject. Damage ends when its file leaves the archive."""
    query = select(troubles.c.subject, troubles.c.detail).where(troubles.c.kind == kind).order_by(troubles.c.since)
    found = connection.execute(query).all()
    return {subject: detail for subject, detail in found if kind != DAMAGE or is_listed(connection, subject)}
