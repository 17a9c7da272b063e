"""Contacts: an ingested file, or a link's traffic between two silences. Each is known by the second of its start."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sqlalchemy import BigInteger, Connection, bindparam, func, select

from dds_server.db.database import in_batches
from dds_server.db.tables import ingests
from dds_server.formats.times import LATEST, SECOND

if TYPE_CHECKING:
    from dds_server.archive.storage.journal import Journal

_CONTACTS_AT_ONCE = 1000
_FOLDED = (
    select(
        ingests.c.journal, func.max(ingests.c.journal_end), func.max(ingests.c.journal_count), func.max(ingests.c.at)
    )
    .where(ingests.c.journal.in_(bindparam("names", expanding=True)))
    .where(ingests.c.arrival <= bindparam("up_to", type_=BigInteger))
    .group_by(ingests.c.journal)
)


def new_contact(connection: Connection, start: int) -> int:
    """Find the first whole second from that of `start` on which no contact has, since files are named for theirs."""
    column = ingests.c.contact
    second = start - start % SECOND
    while True:
        later = select(column).where(column >= second).distinct().order_by(column).limit(_CONTACTS_AT_ONCE)
        taken = set(connection.scalars(later))
        first = second
        while second in taken:
            second += SECOND
        if second - first < _CONTACTS_AT_ONCE * SECOND:
            return second


def contact_of(connection: Connection, journal: "Journal") -> int:
    """Return a journal's contact: the one that earlier folds of its traffic have, or else a new one."""
    column = ingests.c
    same = (column.contact > journal.started - SECOND) & column.journal.startswith(journal.contact)
    known = connection.scalar(select(column.contact).where(same).limit(1))
    if known is None:
        return new_contact(connection, journal.started)
    return int(known)


def ingests_of(connection: Connection, contact: int) -> tuple[int, ...]:
    """Return the numbers of a contact's ingests."""
    return tuple(connection.scalars(select(ingests.c.arrival).where(ingests.c.contact == contact)))


@dataclass(frozen=True)
class Folded:
    """How much of a journal the archive has, and since when."""

    end: int = 0
    count: int = 0
    at: int = 0


def folded(connection: Connection, listed: list["Journal"], up_to: int = LATEST) -> dict[str, Folded]:
    """Say how far each journal is folded, by its name. `up_to` is the last ingest that counts."""
    found = {journal.name: Folded() for journal in listed}
    for names in in_batches(list(found), 500):
        for name, *extent in connection.execute(_FOLDED, {"names": names, "up_to": up_to}):
            found[name] = Folded(*extent)
    return found
