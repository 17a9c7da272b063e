"""Comparing the commands' tables with their files. SQLite keeps no checksums, so only this shows a changed row."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path

from sqlalchemy import Connection, select

from dds_server.archive.ingest.history import Adder, rows_of
from dds_server.archive.storage.commands import describe_statements, packet_digest, read_statements, stated_by
from dds_server.archive.storage.store import Store, damaged_database
from dds_server.db.dump import Row
from dds_server.db.tables import command_files, commands, ingests, statements
from dds_server.errors import DamagedArchiveError


def against_the_commands(connection: Connection, store: Store) -> Iterator[str]:
    """Name the statements that differ from their files, and count the commands that differ from their statements."""
    try:
        for row in connection.execute(select(command_files).where(~command_files.c.retired)).all():
            with suppress(DamagedArchiveError):  # a fault of the file, which is reported as that
                if not _are_as_saved(connection, store.commands_dir, row.path, row.arrival):
                    yield f"the commands of ingest {row.arrival} are not as their file has them"
        if wrong := _wrong_commands(connection):
            yield f"{wrong} commands are not what their ingests stated"
    except (ValueError, TypeError, DamagedArchiveError) as error:
        yield f"a command's row cannot be read ({error})"


def require_commands_as_saved(store: Store) -> None:
    """Raise if SQLite has changed a command. Once its file is rewritten or gone, nothing would show that."""
    if store.database.is_sqlite:
        with store.database.snapshot() as connection:
            faults = list(against_the_commands(connection, store))
        if faults:
            raise damaged_database(faults[0])


def _are_as_saved(connection: Connection, root: Path, path: str, arrival: int) -> bool:
    """Say whether an ingest's statements are those of its file, apart from their IDs."""
    info, _ = describe_statements(root, path)
    pairs = zip_longest(read_statements(root, info), stated_by(connection, arrival), fillvalue=Row())
    without_id = {"id": 0}
    differing = sum(saved | without_id != stated | without_id for saved, stated in pairs)
    return differing == 0


def _wrong_commands(connection: Connection) -> int:
    """Count the commands whose packet fails its digest, or that are not what their statements add up to.

    Those are passed over that cannot be added up again, since a tolerance was not recorded or statements have expired.
    """
    before_tolerances = select(ingests.c.arrival).where(ingests.c.tolerance.is_(None))
    unsure = set(connection.scalars(select(statements.c.digest).where(statements.c.arrival.in_(before_tolerances))))
    rows = connection.execute(select(commands.c.digest, commands.c.packet).execution_options(yield_per=100))
    wrong = sum(packet_digest(packet) != digest for digest, packet in rows)
    for digests, history in Adder(connection, 0).all_histories():
        found = connection.execute(select(commands).where(commands.c.digest.in_(digests)))
        stored = {row.id: row._asdict() for row in found}
        added_up = list(rows_of(history.entries()))
        unsure |= {row["digest"] for row in added_up if row["id"] not in stored}  # retention has thinned them
        for row in added_up:
            if row["digest"] in unsure:
                continue
            is_as_stated = stored[row["id"]].items() <= row.items()
            if not is_as_stated:
                wrong += 1
    return wrong
