"""Adding up what ingests state about commands. The same octets at about the same time are the same command."""

import pickle
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection, Table, delete, insert

from dds_server.archive.storage.commands import packet_digest, row_of
from dds_server.db.database import in_batches
from dds_server.db.tables import commands
from dds_server.formats.esa.command import Command

_UPLINK = attrgetter("uplink")
_WORTH_DEFLATING = 400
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
        return Command(
            *pickle.loads(self.packed if self.packed.startswith(pickle.PROTO) else zlib.decompress(self.packed))
        )


def _updated(old: Command, new: Command) -> Command:
    """The new times, and whatever else the new record states."""
    return replace(
        new,
        name=old.name if old.name[:8] == new.name else new.name,
        description=new.description or old.description,
        sequence=old.sequence if new.sequence in ("", old.sequence[:8]) else new.sequence,
        execution=new.execution if new.execution_stated or old.execution == old.uplink else old.execution,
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
        """The command that one with these octets and this time of uplink would be taken for."""
        same = self._held.get(digest, [])
        at = bisect_left(same, uplink, key=_UPLINK)
        found = min(same[max(at - 1, 0) : at + 1], key=lambda one: abs(one.uplink - uplink), default=None)
        return found if found and abs(found.uplink - uplink) <= self.tolerance else None

    def state(self, statement: Entry, may_update: bool) -> bool:
        """Whether it is a new command."""
        held = self.nearest(statement.digest, statement.uplink)
        if held is None:
            self.hold(replace(statement))
        elif may_update and (updated := _updated(old := held.command, statement.command)) != old:
            held.arrival, held.uplink, held.packed, held.changed = (
                statement.arrival,
                updated.uplink,
                _pack(updated),
                True,
            )
        return held is None

    def write(self, connection: Connection) -> None:
        """The commands that are new or have changed."""
        changed = [entry for same in self._held.values() for entry in same if entry.changed]
        for some in in_batches(changed, 500):
            connection.execute(delete(commands).where(commands.c.id.in_([entry.number for entry in some])))
        insert_entries(connection, commands, changed)


def insert_entries(connection: Connection, table: Table, entries: Iterable[Entry]) -> None:
    """Into `commands` or `statements`."""
    for rows in _row_batches(entries):
        connection.execute(insert(table), [{name: row[name] for name in table.c.keys()} for row in rows])  # noqa: SIM118


def _row_batches(entries: Iterable[Entry]) -> Iterator[list[dict[str, Any]]]:
    rows, size = [], 0
    for entry in entries:
        command = entry.command
        rows.append(row_of(command, entry.number, entry.arrival) | {"execution_stated": command.execution_stated})
        size += sum(len(value) for value in rows[-1].values() if isinstance(value, str | bytes))
        if len(rows) == _ROWS_AT_ONCE or size > _OCTETS_AT_ONCE:
            yield rows
            rows, size = [], 0
    if rows:
        yield rows
