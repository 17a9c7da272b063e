"""Undoing the ingests of commands: those that they spoke of are added up again from the other statements."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, delete, select

from dds_server.archive.ingest.history import Adder, Entry, History
from dds_server.archive.storage.commands import command_of
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.database import in_batches
from dds_server.db.tables import command_files, commands, statements
from dds_server.formats.esa.command import Command
from dds_server.formats.esa.commandtable import write_commands

COMMAND_FORMATS = ("dds-tc", "tc-csv", "edds-tc")


class CommandUndoing:
    """Saves the undone ingests' commands and works out what remains, as soon as it is made. `write` applies that."""

    def __init__(self, undoing: Undoing) -> None:
        self._undoing = undoing
        self._numbers = list(undoing.rows)
        self._history = History(undoing.config.profile.commands.tolerance)
        with undoing.turn.store.database.read() as connection:
            spoken_of = select(statements.c.digest).where(statements.c.arrival.in_(self._numbers)).distinct()
            self._digests = list(connection.scalars(spoken_of))
            files = select(command_files.c.path).where(command_files.c.arrival.in_(self._numbers))
            undoing.turn.retired.update(connection.scalars(files))
            if self._digests:
                for number in self._numbers:
                    self._save(connection, number)
                self._add_up(connection)

    def _stated(self, connection: Connection, number: int) -> Iterator[Command]:
        query = select(statements).where(statements.c.arrival == number).order_by(statements.c.id)
        return map(command_of, connection.execute(query.execution_options(yield_per=100)))

    def _save(self, connection: Connection, number: int) -> None:
        """Save what an ingest stated: as records if it came as such and has no texts, and else as a table."""
        undoing = self._undoing
        if undoing.folder is None or next(self._stated(connection, number), None) is None:
            return
        has_text = any(command.description or command.parameters for command in self._stated(connection, number))
        if has_text or undoing.rows[number].format != "dds-tc":
            with undoing.saving(number, undoing.file_name(number, ".csv"), 0) as file:
                write_commands(file, self._stated(connection, number))
        else:
            with undoing.saving(number, undoing.file_name(number, ".tc"), 0) as file:
                file.writelines(command.pack() for command in self._stated(connection, number))

    def _add_up(self, connection: Connection) -> None:
        adder = Adder(connection, self._history.tolerance, without=self._numbers)
        for digests in in_batches(self._digests, 500):
            adder.add_up(digests, self._history)
            self._count(connection, digests)

    def _count(self, connection: Connection, digests: list[str]) -> None:
        """Enter the commands with these digests in the outcomes."""
        query = select(commands, statements.c.arrival.label("brought_by")).where(commands.c.digest.in_(digests))
        query = query.outerjoin(statements, statements.c.id == commands.c.id)
        for row in connection.execute(query.execution_options(yield_per=100)):
            self._count_one(row, self._history.nearest(row.digest, row.uplink))

    def _count_one(self, row: Any, now: Entry | None) -> None:
        """Count a command for the ingest that brought it, or else for the one that changed it last."""
        outcomes = self._undoing.outcomes
        if row.brought_by in outcomes:
            if now is None:
                outcomes[row.brought_by].removed += 1
            else:
                outcomes[row.brought_by].kept += 1
        elif now is None or now.command != command_of(row):
            number = row.arrival if row.arrival in outcomes else self._numbers[0]
            outcomes[number].reverted += 1

    def write(self, connection: Connection) -> None:
        """Remove the undone statements, and replace the commands that they spoke of."""
        for digests in in_batches(self._digests, 500):
            connection.execute(delete(commands).where(commands.c.digest.in_(digests)))
        connection.execute(delete(statements).where(statements.c.arrival.in_(self._numbers)))
        self._history.write(connection)
