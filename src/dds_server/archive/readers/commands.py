"""Command histories: records with the 46-octet header, or a table."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace

from sqlalchemy import Connection, bindparam, func, insert, select, update

from dds_server.archive.commands import command_of
from dds_server.archive.inputs import reading
from dds_server.archive.job import Job
from dds_server.db.tables import commands
from dds_server.errors import FormatError
from dds_server.formats import table
from dds_server.formats.columns import slices
from dds_server.formats.command import Command
from dds_server.formats.commandtable import read_commands
from dds_server.formats.recordframing import command_framer

MAX_COMMANDS = 100_000
"""In one file. They are stored in one transaction, during which other writers wait."""

_DISTANCE = func.abs(commands.c.uplink - bindparam("time"))
_SAME = (
    select(commands)
    .where(commands.c.digest == bindparam("key"), commands.c.uplink.between(bindparam("low"), bindparam("high")))
    .order_by(_DISTANCE)
    .limit(1)
)
_CHANGE = update(commands).where(commands.c.id == bindparam("old"))


def read_dds_tc(job: Job) -> None:
    found = job.frames(command_framer())
    _stage(job, (Command.unpack(record) for part in found for record in slices(part.data, part.starts, part.lengths)))


def read_tc_csv(job: Job) -> None:
    with reading(job.source, job.progress) as reader:
        data = reader.read(table.MAX_SIZE + 1)
        if reader.fault:
            raise FormatError(reader.fault)
    _stage(job, read_commands(data, job.quarantine.reject_text))


def _stage(job: Job, found: Iterable[Command]) -> None:
    staged: list[Command] = []
    for command in found:
        if len(staged) == MAX_COMMANDS:
            raise FormatError(f"a file may hold {MAX_COMMANDS} commands at most; split it")
        staged.append(command)
    job.report.stored = len(staged)

    def write(connection: Connection) -> None:
        job.report.stored = sum(_merge(connection, job, command) for command in staged)
        job.report.duplicates = len(staged) - job.report.stored

    job.at_commit.append(write)


def _merge(connection: Connection, job: Job, command: Command) -> bool:
    """Whether it is a new command. A known one takes the new times, and whatever else the new record states."""
    digest, tolerance = hashlib.sha256(command.packet).hexdigest(), job.config.profile.commands.tolerance
    near = {
        "key": digest,
        "time": command.uplink,
        "low": command.uplink - tolerance,
        "high": command.uplink + tolerance,
    }
    row = connection.execute(_SAME, near).first()
    if row:
        old = command_of(row)
        command = replace(
            command,
            name=old.name if old.name[:8] == command.name else command.name,
            description=command.description or old.description,
            sequence=old.sequence if command.sequence in ("", old.sequence[:8]) else command.sequence,
            stages=tuple(was if now is None else now for was, now in zip(old.stages, command.stages, strict=True)),
            parameters=command.parameters or old.parameters,
        )
        if command == old:
            return False
    lists = {"stages": json.dumps(command.stages), "parameters": json.dumps(command.parameters)}
    values = vars(command) | lists | {"digest": digest, "arrival": job.arrival.number}
    connection.execute(*((_CHANGE, values | {"old": row.id}) if row else (insert(commands), values)))
    return row is None
