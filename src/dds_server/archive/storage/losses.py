"""What the archive had and has no more. A loss is shown, and noted in answers, until the operator accepts it."""

from collections.abc import Iterable
from dataclasses import dataclass

from sqlalchemy import Connection, delete, insert, select

from dds_server.archive.storage.journal import Journal
from dds_server.archive.storage.lists import Listed
from dds_server.db.tables import losses

ANY_APID = "packets"

_ALL = select(losses).order_by(losses.c.subject)


@dataclass(frozen=True)
class Loss:
    """Describes one thing that is lost, as a row of `losses` does."""

    subject: str
    """As a rule, the path of a file within the data folder."""
    detail: str
    source: str | None = None
    """What it concerns, if that is known: a stream's number, ANY_APID, an auxiliary source, or "commands"."""
    first_time: int | None = None
    last_time: int | None = None

    @classmethod
    def of_file(cls, file: Listed, fault: str) -> "Loss":
        return cls(file.path, file.with_content(fault), str(file.stream), file.first_time, file.last_time)

    def is_within(self, since: int, until: int) -> bool:
        """Say whether it may concern this window. One whose times are not known concerns any."""
        if self.first_time is None or self.last_time is None:
            return True
        return self.first_time <= until and self.last_time >= since


def damaged_journal(journal: Journal, octets: int) -> Loss:
    detail = f"{octets} octets of the journal {journal.name} fail their checksum or are cut off; they may be packets"
    return Loss(f"journal/{journal.name}", detail, ANY_APID)


def missing_journal(name: str) -> Loss:
    detail = f"the journal {name} is missing; it may have had packets that were not yet folded"
    return Loss(f"journal/{name}", detail, ANY_APID)


def current_losses(connection: Connection) -> list[Loss]:
    return [Loss(*row) for row in connection.execute(_ALL)]


def note_losses(connection: Connection, found: Iterable[Loss]) -> None:
    """Enter losses in their table. Call it within a turn that `revises`, so that the ledger has them too."""
    for loss in found:
        connection.execute(delete(losses).where(losses.c.subject == loss.subject))
        connection.execute(insert(losses), vars(loss))
