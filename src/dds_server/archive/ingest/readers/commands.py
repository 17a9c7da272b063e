"""Command histories: records with the 46-octet header, or a table."""

import hashlib
import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from sqlalchemy import Connection, bindparam, exists, insert, select, update

from dds_server.archive.ingest.inputs import digest, reading
from dds_server.archive.ingest.job import Job
from dds_server.archive.storage.commands import command_of
from dds_server.db.tables import commands, ingests
from dds_server.errors import FormatError
from dds_server.formats import table
from dds_server.formats.columns import slices
from dds_server.formats.esa.command import Command
from dds_server.formats.esa.commandtable import read_commands
from dds_server.formats.framing.records import command_framer

MAX_COMMANDS = 100_000
"""In one file. They are stored in one transaction, during which other writers wait."""

_CHANGE = update(commands).where(commands.c.id == bindparam("old"))


@dataclass
class _Held:
    command: Command
    id: int | None
    changed: bool = False


def read_dds_tc(job: Job) -> None:
    found = job.frames(command_framer())
    _stage(job, (Command.unpack(record) for part in found for record in slices(part.data, part.starts, part.lengths)))


def read_tc_csv(job: Job) -> None:
    with reading(job.source, job.progress) as reader:
        data = reader.read(table.MAX_SIZE + 1)
        if reader.fault:
            raise FormatError(reader.fault)
    _stage(job, read_commands(data, job.quarantine.reject_text))


def _digest(packet: bytes) -> str:
    return hashlib.sha256(packet).hexdigest()


def _stored(job: Job, staged: list[Command]) -> dict[bytes, list[_Held]]:
    """The commands that have the same octets and are near in time, in order of uplink."""
    row, held, reach = commands.c, defaultdict(list), job.config.profile.commands.tolerance
    near = row.uplink.between(min(one.uplink for one in staged) - reach, max(one.uplink for one in staged) + reach)
    digests = list({_digest(command.packet) for command in staged})
    with job.store.database.read() as connection:
        for start in range(0, len(digests), 500):
            query = select(commands).where(row.digest.in_(digests[start : start + 500]), near).order_by(row.uplink)
            for found in connection.execute(query):
                held[found.packet].append(_Held(command_of(found), found.id))
    return held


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


def _stage(job: Job, found: Iterable[Command]) -> None:
    """Matching needs no transaction, since commands change only under the archive's lock, which the job holds."""
    staged = list(islice(found, MAX_COMMANDS + 1))
    if len(staged) > MAX_COMMANDS:
        raise FormatError(f"a file may hold {MAX_COMMANDS} commands at most; split it")
    job.log["digest"] = digest(job.source)
    with job.store.database.read() as connection:  # a file that comes again must not undo a later one's news
        repeated = connection.scalar(select(exists().where(ingests.c.digest == job.log["digest"])))
    held, tolerance = _stored(job, staged) if staged else {}, job.config.profile.commands.tolerance
    fresh: list[_Held] = []
    for command in staged:
        same = held[command.packet]
        at = bisect_left(same, command.uplink, key=lambda one: one.command.uplink)
        nearest = min(
            same[max(at - 1, 0) : at + 1], key=lambda one: abs(one.command.uplink - command.uplink), default=None
        )
        if nearest is None or abs(nearest.command.uplink - command.uplink) > tolerance:
            fresh.append(_Held(command, None))
            same.insert(at, fresh[-1])
        elif not repeated and (updated := _updated(nearest.command, command)) != nearest.command:
            nearest.command, nearest.changed = updated, True
    job.report.stored, job.report.duplicates = len(fresh), len(staged) - len(fresh)
    inserts = [_row(job, one.command) for one in fresh]
    changes = [
        _row(job, one.command) | {"old": one.id} for same in held.values() for one in same if one.id and one.changed
    ]

    def write(connection: Connection) -> None:
        for statement, rows in ((insert(commands), inserts), (_CHANGE, changes)):
            for start in range(0, len(rows), 5000):
                connection.execute(statement, rows[start : start + 5000])

    job.at_commit.append(write)


def _row(job: Job, command: Command) -> dict[str, Any]:
    plain = {
        name: getattr(command, name) for name in ("name", "description", "sequence", "uplink", "execution", "packet")
    }
    lists = {"stages": json.dumps(command.stages), "parameters": json.dumps(command.parameters)}
    return plain | lists | {"digest": _digest(command.packet), "arrival": job.arrival.number}
