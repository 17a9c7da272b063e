"""Command histories: records with the 46-octet header, or a table."""

import tempfile
from collections.abc import Iterable
from itertools import islice

from sqlalchemy import exists, func, select

from dds_server.archive.ingest.history import Entry, History, Stated
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.sources.inputs import digest, reading
from dds_server.archive.storage.commands import command_of
from dds_server.db.database import in_batches
from dds_server.db.tables import commands, ingests, statements
from dds_server.errors import FormatError
from dds_server.files import BLOCK
from dds_server.formats import table
from dds_server.formats.columns import slices
from dds_server.formats.esa.command import Command
from dds_server.formats.esa.commandtable import read_commands
from dds_server.formats.framing.records import command_framer

MAX_COMMANDS = 100_000
"""One file may hold so many. They are stored in one transaction, during which other writers wait."""


def read_dds_tc(job: Job) -> None:
    """Ingest commands that each have the 46-octet DDS header."""
    found = job.slices(command_framer())
    stage(job, (Command.unpack(record) for part in found for record in slices(part.data, part.starts, part.lengths)))


def read_tc_csv(job: Job) -> None:
    """Ingest a table of commands."""
    with tempfile.SpooledTemporaryFile(BLOCK, dir=str(job.store.data_dir)) as text:
        with reading(job.source, job.progress) as reader:
            if reader.faults:
                raise FormatError(reader.faults[0])
            while text.tell() <= table.MAX_SIZE and (block := reader.read(BLOCK)):
                text.write(block)
        stage(job, read_commands(text, job.quarantine.reject_text, job.report.warn, job.options.encoding))


def _load_rivals(job: Job, history: History, staged: list[Entry]) -> None:
    """Put into the history the stored commands that have the same octets and are near in time."""
    row = commands.c
    uplinks = [one.uplink for one in staged]
    near = row.uplink.between(min(uplinks) - history.tolerance, max(uplinks) + history.tolerance)
    with job.store.database.read() as connection:
        for digests in in_batches({one.digest for one in staged}, 500):
            query = select(commands).where(row.digest.in_(digests), near).execution_options(yield_per=100)
            for found in connection.execute(query):
                entry = Entry.of(command_of(found), found.id, found.arrival)
                entry.changed = False
                history.hold(entry)


def stage(job: Job, found: Iterable[Command]) -> None:
    """Match a file's commands with the stored ones, and leave the result in the job for its commit.

    Matching needs no transaction, since commands change only under the archive's lock, which the job holds.
    """
    with job.store.database.read() as connection:
        last = max(connection.scalar(select(func.max(rows.c.id))) or 0 for rows in (commands, statements))
    rehearsal = job.options.rehearsal
    history = rehearsal.commands if rehearsal else History(job.config.profile.commands.tolerance)
    last = max(last, history.last_number)
    staged = []
    for number, command in enumerate(islice(found, MAX_COMMANDS + 1), last + 1):
        staged.append(Entry.of(command, number, job.turn.number))
        job.report.saw(command.execution, command.execution)
    if len(staged) > MAX_COMMANDS:
        raise FormatError(f"a file may hold {MAX_COMMANDS} commands at most; split it")
    if not staged:
        return
    job.facts.digest = digest(job.source)
    if job.options.encoding:
        job.facts.digest += f" as {job.options.encoding}"
    with job.store.database.read() as connection:  # a file that comes again must not undo a later one's news
        same_file = (ingests.c.digest == job.facts.digest) & ingests.c.undone_at.is_(None)
        repeated = connection.scalar(select(exists().where(same_file)))
    _load_rivals(job, history, staged)
    are_new = [history.state(statement, may_update=not repeated) for statement in staged]
    job.report.stored = sum(are_new)
    job.report.duplicates = len(staged) - job.report.stored
    job.commands = Stated(staged, history)
