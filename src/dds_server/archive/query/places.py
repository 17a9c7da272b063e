"""Where a follower is, and whether the archive still lets it go on from there with no hole and no repeat."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from sqlalchemy import Connection, select

from dds_server.archive.storage.contacts import Folded
from dds_server.archive.storage.journal import LARGEST_BLOCK, Journal, JournalName, journals
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.store import Store, last_arrival
from dds_server.db.tables import archive, ingests
from dds_server.model import filters
from dds_server.model.filters import Compare, Field
from dds_server.model.records import Rows, origins
from dds_server.model.refusal import Reason, Refusal


class LostPlaceError(Refusal):
    """A follower cannot go on exactly where it was."""

    def __init__(self, cause: str) -> None:
        super().__init__(Reason.WRONG_COMBINATION, f"the flow cannot go on where it was, since {cause}; follow afresh")


@dataclass(frozen=True)
class Version:
    """Which archive it is, and how often its stored records have changed. These are columns of the table `archive`."""

    identity: str | None
    revisions: int
    rewrites: int


@dataclass(frozen=True)
class Partway:
    """How far a scan in delivery order has come: past all records before an instant, and some of that instant."""

    instant: int
    count: int = 0
    checksum: int = 0
    """The CRC of the origins of that instant's records so far, in their order."""

    def past(self, rows: Rows) -> "Partway":
        """Go past some more records of the same instant."""
        checksum = zlib.crc32(origins(rows).astype("<i8").tobytes(), self.checksum)
        return Partway(self.instant, self.count + len(rows), checksum)


@dataclass(frozen=True)
class Place:
    """All that a new follower needs in order to go on where another was."""

    version: Version
    arrival: int
    """The last ingest that it has given whole, or that its scan of the archive sees."""
    arrived_at: int
    """The time of that ingest. A machine that is put back to an earlier day gives its number to another."""
    is_in_archive: bool
    """Whether it is still giving what the archive had at its start."""
    partway: Partway | None
    """How far it has come within the archive, or else within the next ingest if that is a file's."""
    ahead: dict[str, int]
    """By journal, the number after the last packet of its streams that it has passed, if those ingests lack it."""


def version_of(connection: Connection) -> Version:
    return Version(*connection.execute(select(archive.c.identity, archive.c.revisions, archive.c.rewrites)).one())


def time_of_ingest(connection: Connection, arrival: int) -> int:
    """Return when an ingest took place, or 0 if there is no such ingest."""
    return connection.scalar(select(ingests.c.at).where(ingests.c.arrival == arrival)) or 0


def _ordering_field(selection: Selection) -> Field:
    return Field.RECEIVED if selection.by_reception else Field.TIME


def advanced(partway: Partway | None, rows: Rows, selection: Selection) -> Partway:
    """Say how far a scan has come after these rows of it."""
    instants = rows[_ordering_field(selection).value]
    last = int(instants[-1])
    if partway is None or partway.instant != last:
        partway = Partway(last)
    return partway.past(rows.compress(instants == last))


def from_instant(partway: Partway | None, selection: Selection) -> Selection:
    """Narrow a selection to the records from the instant at which its scan stopped."""
    if partway is None:
        return selection
    start = Compare(_ordering_field(selection), ">=", partway.instant)
    return replace(selection, filter=filters.all_of(selection.filter, start))


def not_yet_given(partway: Partway | None, batches: Iterable[Rows]) -> Iterator[Rows]:
    """Leave out the rows at the start of a narrowed scan that were given already. They must be the very same."""
    remaining = iter(batches)
    if partway is not None:
        found = Partway(partway.instant)
        for rows in remaining:
            missing = partway.count - found.count
            found = found.past(rows[:missing])
            if found.count == partway.count:
                break
        if found != partway:
            raise LostPlaceError("the packets at that place are not those that were sent")
        if len(rows) > missing:
            yield rows[missing:]
    yield from remaining


def require_reachable(store: Store, place: Place) -> None:
    """Raise LostPlaceError if the archive or a journal has changed so that going on would not be exact."""
    with store.database.snapshot() as connection:
        _require_same_archive(connection, place)
        folds = {name: _unbroken_folds(connection, name, place.arrival) for name in place.ahead}
    listed = {journal.name: journal for journal in journals(store.journal_dir)}
    for name, passed in place.ahead.items():
        if not _has_packets_before(passed, folds[name], listed.get(name)):
            link = JournalName.parse(name).link
            raise LostPlaceError(f"the server has lost packets of the link {link} that it had sent")


def _require_same_archive(connection: Connection, place: Place) -> None:
    version = version_of(connection)
    has_ingest = place.arrival <= last_arrival(connection)
    is_same_ingest = has_ingest and time_of_ingest(connection, place.arrival) == place.arrived_at
    if version.identity != place.version.identity or not is_same_ingest:
        raise LostPlaceError("the archive was restored, or is another one")
    rebuilds = select(ingests.c.arrival).where(ingests.c.arrival > place.arrival, ingests.c.format == "rebuild")
    if connection.scalar(rebuilds.limit(1)):
        raise LostPlaceError("the archive was rebuilt")
    if version.rewrites != place.version.rewrites:
        raise LostPlaceError("the archive was redated, or an ingest was undone, or damaged data was given up")
    if version.revisions != place.version.revisions:
        require_unexpired(connection, after=0 if place.is_in_archive else place.arrival)


def require_unexpired(connection: Connection, after: int) -> None:
    """Raise LostPlaceError if retention has removed packets of an ingest after this one."""
    if connection.execute(select(archive.c.expired_to)).scalar_one() > after:
        raise LostPlaceError("retention has removed packets that may not have been sent yet")


def _unbroken_folds(connection: Connection, journal: str, arrival: int) -> Folded:
    """Find how far a journal is folded, up to the first packet that the ingests after `arrival` lack."""
    column = ingests.c
    query = select(column.arrival, column.journal_end, column.journal_count, column.stored, column.duplicates)
    done = Folded()
    for fold in connection.execute(query.where(column.journal == journal).order_by(column.arrival)):
        first = fold.journal_count - fold.stored - fold.duplicates
        if fold.arrival > arrival and first > done.count:
            break
        done = Folded(fold.journal_end, fold.journal_count)
    return done


def _has_packets_before(number: int, done: Folded, journal: Journal | None) -> bool:
    """Say whether each of a journal's packets before this one is in its folds, or can be read after them."""
    count = done.count
    offset = done.end
    while journal and count < number:
        taken = journal.read(offset, LARGEST_BLOCK)
        if taken.end == offset or (taken.count and taken.first != count):
            break
        count += taken.count
        offset = taken.end
    return count >= number
