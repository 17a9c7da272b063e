"""Contacts: an ingested file, or a link's traffic between two silences. Each is known by the second of its start."""

from dataclasses import dataclass

from sqlalchemy import BigInteger, Connection, bindparam, func, select

from dds_server.archive.storage.journal import Journal
from dds_server.db.database import in_batches
from dds_server.db.tables import ingests
from dds_server.formats.times import LATEST, SECOND

_FOLDED = (
    select(ingests.c.journal, *map(func.max, (ingests.c.journal_end, ingests.c.journal_count, ingests.c.at)))
    .where(ingests.c.journal.in_(bindparam("names", expanding=True)))
    .where(ingests.c.arrival <= bindparam("up_to", type_=BigInteger))
    .group_by(ingests.c.journal)
)


def new_contact(connection: Connection, start: int) -> int:
    """Files are named for their contact, so one that starts in the same second as another takes the next free one."""
    start, column = start - start % SECOND, ingests.c.contact
    while True:
        later = select(column).where(column >= start).distinct().order_by(column).limit(1000)
        taken, first = set(connection.scalars(later)), start
        while start in taken:
            start += SECOND
        if start - first < 1000 * SECOND:
            return start


def contact_of(connection: Connection, journal: Journal) -> int:
    column = ingests.c
    same = (column.contact > journal.started - SECOND) & column.journal.startswith(journal.contact)
    known = connection.scalar(select(column.contact).where(same).limit(1))
    return new_contact(connection, journal.started) if known is None else int(known)


def ingests_of(connection: Connection, contact: int) -> tuple[int, ...]:
    return tuple(connection.scalars(select(ingests.c.arrival).where(ingests.c.contact == contact)))


@dataclass(frozen=True)
class Folded:
    """How much of a journal the archive has, and since when."""

    end: int = 0
    count: int = 0
    at: int = 0


def folded(connection: Connection, listed: list[Journal], up_to: int = LATEST) -> dict[str, Folded]:
    """By name. `up_to` is the last ingest that counts."""
    found = {journal.name: Folded() for journal in listed}
    for names in in_batches(list(found), 500):
        for name, *extent in connection.execute(_FOLDED, {"names": names, "up_to": up_to}):
            found[name] = Folded(*extent)
    return found
