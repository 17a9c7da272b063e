"""Adding up what ingests state about commands. The same octets at about the same time are the same command."""

import pickle
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

from sqlalchemy import Connection, Table, delete, func, insert, select

from dds_server.archive.storage.commands import command_of, packet_digest, row_of
from dds_server.db.database import in_batches
from dds_server.db.dump import Row
from dds_server.db.tables import commands, ingests, statements
from dds_server.formats.esa.command import Command

_UPLINK = attrgetter("uplink")
_WORTH_DEFLATING = 400
"""Octets of a pickled command."""
_CUT_TO = 8
"""A record with the 46-octet header has only so many characters of a command's name and of its sequence's."""
_ROWS_AT_ONCE = 2000
_OCTETS_AT_ONCE = 4 << 20


def _pack(command: Command) -> bytes:
    packed = pickle.dumps(tuple(vars(command).values()))
    return zlib.compress(packed, 1) if len(packed) > _WORTH_DEFLATING else packed


@dataclass(slots=True)
class Entry:
    """A command with its row's keys. It is kept packed, since as objects it can take many times its size."""

    number: int
    arrival: int
    uplink: int
    digest: str
    packed: bytes
    changed: bool = True

    @classmethod
    def of(cls, command: Command, number: int, arrival: int) -> "Entry":
        return cls(number, arrival, command.uplink, packet_digest(command.packet), _pack(command))

    @property
    def command(self) -> Command:
        pickled = self.packed
        if not pickled.startswith(pickle.PROTO):
            pickled = zlib.decompress(pickled)
        return Command(*pickle.loads(pickled))


def _updated(old: Command, new: Command) -> Command:
    """Return the command with the new record's times, and with whatever else that record states."""
    has_same_name = old.name[:_CUT_TO] == new.name
    has_same_sequence = new.sequence in ("", old.sequence[:_CUT_TO])
    takes_new_execution = new.execution_stated or old.execution == old.uplink
    return replace(
        new,
        name=old.name if has_same_name else new.name,
        description=new.description or old.description,
        sequence=old.sequence if has_same_sequence else new.sequence,
        execution=new.execution if takes_new_execution else old.execution,
        stages=tuple(was if now is None else now for was, now in zip(old.stages, new.stages, strict=True)),
        parameters=new.parameters or old.parameters,
    )


class History:
    """Some of the commands, as the statements so far leave them."""

    def __init__(self, tolerance: int) -> None:
        self.tolerance = tolerance
        self._held: dict[str, list[Entry]] = defaultdict(list)
        self._numbers: set[int] = set()

    @property
    def last_number(self) -> int:
        return max(self._numbers, default=0)

    def hold(self, entry: Entry) -> None:
        """Take a command as one by itself, unless it is known already."""
        if entry.number not in self._numbers:
            self._numbers.add(entry.number)
            same = self._held[entry.digest]
            same.insert(bisect_left(same, entry.uplink, key=_UPLINK), entry)

    def nearest(self, digest: str, uplink: int) -> Entry | None:
        """Find the command that one with these octets and this time of uplink would be taken for."""
        same = self._held.get(digest, [])
        at = bisect_left(same, uplink, key=_UPLINK)
        neighbours = same[max(at - 1, 0) : at + 1]
        found = min(neighbours, key=lambda one: abs(one.uplink - uplink), default=None)
        if found and abs(found.uplink - uplink) <= self.tolerance:
            return found
        return None

    def state(self, statement: Entry, may_update: bool) -> bool:
        """Add a statement to the history, and say whether it is of a new command."""
        held = self.nearest(statement.digest, statement.uplink)
        if held is None:
            self.hold(replace(statement))
            return True
        if may_update:
            old = held.command
            updated = _updated(old, statement.command)
            if updated != old:
                held.arrival = statement.arrival
                held.uplink = updated.uplink
                held.packed = _pack(updated)
                held.changed = True
        return False

    def entries(self) -> Iterator[Entry]:
        return (entry for same in self._held.values() for entry in same)

    def write(self, connection: Connection) -> None:
        """Store the commands that are new or have changed."""
        changed = [entry for entry in self.entries() if entry.changed]
        for some in in_batches(changed, 500):
            connection.execute(delete(commands).where(commands.c.id.in_([entry.number for entry in some])))
        insert_entries(connection, commands, changed)


@dataclass(frozen=True)
class Stated:
    """What one ingest says of commands, and the history with that added up."""

    entries: list[Entry]
    history: History

    def write(self, connection: Connection) -> None:
        self.history.write(connection)
        insert_entries(connection, statements, self.entries)


class Adder:
    """Adds commands up again from the stored statements of the standing ingests, but for those in `without`.

    Each ingest's statements are matched under the tolerance of its day; `tolerance` stands in where that is unknown.
    """

    def __init__(self, connection: Connection, tolerance: int, without: Collection[int] = ()) -> None:
        self._connection = connection
        self._tolerance = tolerance
        self._standing = ingests.c.undone_at.is_(None) & ingests.c.arrival.not_in(without)
        first_comings = select(func.min(ingests.c.arrival)).where(self._standing, ingests.c.digest.is_not(None))
        self._may_update = set(connection.scalars(first_comings.group_by(ingests.c.digest)))

    def add_up(self, digests: list[str], history: History) -> None:
        """Put the commands that have these octets into the history."""
        query = select(statements, ingests.c.repeats_noted, ingests.c.tolerance)
        query = query.join(ingests, ingests.c.arrival == statements.c.arrival)
        query = query.where(statements.c.digest.in_(digests), self._standing)
        query = query.order_by(statements.c.arrival, statements.c.id)
        for row in self._connection.execute(query.execution_options(yield_per=100)):
            entry = Entry.of(command_of(row), row.id, row.arrival)
            history.tolerance = self._tolerance if row.tolerance is None else row.tolerance
            if row.repeats_noted:
                history.state(entry, row.arrival in self._may_update)
            else:  # from before statements were kept: it is a whole command
                history.hold(entry)
        history.tolerance = self._tolerance

    def all_histories(self) -> Iterator[tuple[list[str], History]]:
        """Add up every command, and yield some hundred digests at a time with their history."""
        some = select(statements.c.digest).distinct().order_by(statements.c.digest).limit(500)
        last = ""
        while digests := list(self._connection.scalars(some.where(statements.c.digest > last))):
            history = History(self._tolerance)
            self.add_up(digests, history)
            yield digests, history
            last = digests[-1]


def rows_of(entries: Iterable[Entry]) -> Iterator[Row]:
    """Yield each entry as a row that fits both `commands` and `statements`."""
    for entry in entries:
        command = entry.command
        yield row_of(command, entry.number, entry.arrival) | {"execution_stated": command.execution_stated}


def insert_entries(connection: Connection, table: Table, entries: Iterable[Entry]) -> None:
    """Put entries into `commands` or `statements`."""
    insert_rows(connection, table, rows_of(entries))


def insert_rows(connection: Connection, table: Table, rows: Iterable[Row]) -> None:
    """Put rows into `commands` or `statements`, a bounded number of octets at a time."""
    names = table.c.keys()
    batch = []
    size = 0
    for row in rows:
        batch.append({name: row[name] for name in names})
        size += sum(len(value) for value in row.values() if isinstance(value, str | bytes))
        if len(batch) == _ROWS_AT_ONCE or size > _OCTETS_AT_ONCE:
            connection.execute(insert(table), batch)
            batch = []
            size = 0
    if batch:
        connection.execute(insert(table), batch)
