"""Undoing ingests of any kind, all of them or none."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select, update

from dds_server.archive.storage.store import Store
from dds_server.archive.upkeep.compaction import purge
from dds_server.archive.upkeep.originals import scratch_database
from dds_server.archive.upkeep.replaying import Replay
from dds_server.archive.upkeep.undo.commands import COMMAND_FORMATS, CommandUndoing
from dds_server.archive.upkeep.undo.files import undo_files
from dds_server.archive.upkeep.undo.outcome import Undoing, Undone
from dds_server.archive.upkeep.undo.records import undo_records
from dds_server.config.loading import Config
from dds_server.db.tables import ingests
from dds_server.errors import DdsError, UsageError
from dds_server.formats.esa.auxname import family
from dds_server.formats.times import format_time

MAX_AT_ONCE = 10_000

_HIGHEST_NUMBER = (1 << 32) - 1
"""An index row has 32 bits for an ingest's number."""


class NoSuchIngestError(DdsError):
    """The log of ingests has no such number."""


def find_ingest(connection: Connection, number: int) -> Any:
    """Return an ingest's row, or raise NoSuchIngestError."""
    row = None
    if 0 < number <= _HIGHEST_NUMBER:
        row = connection.execute(select(ingests).where(ingests.c.arrival == number)).first()
    if row is None:
        raise NoSuchIngestError(f"there is no ingest {number}; `dds ingests list` shows them")
    return row


def standing(store: Store, numbers: Collection[int]) -> dict[int, Any]:
    """Return the rows of these ingests by number, in order. Raise if one cannot be undone."""
    if len(numbers) > MAX_AT_ONCE:
        raise UsageError(f"{MAX_AT_ONCE} ingests can be undone at once")
    with store.database.read() as connection:
        rows = {number: find_ingest(connection, number) for number in sorted(numbers)}
    for number, row in rows.items():
        if row.undone_at is not None:
            saved = f"; its data is in {row.saved}" if row.saved else ""
            raise DdsError(f"ingest {number} was undone at {format_time(row.undone_at)}{saved}. Nothing is changed")
    return rows


def _kind(row: Any) -> str:
    """Name what an ingest brought. Only ingests of one kind can have anything in common."""
    if row.format == "aux":
        return f"aux {family(Path(row.name).name)}"
    return "commands" if row.format in COMMAND_FORMATS else "records"


def _to_repeat(store: Store, row: Any, numbers: Collection[int], removed: int) -> list[dict[str, Any]]:
    """List the ingests that may have brought what this one takes with it, and so should be repeated.

    Schema 0001 kept no record of what ingests had in common. A command there has only its last change's number.
    """
    column = ingests.c
    unrecorded = column.repeats_noted.is_(None) & column.undone_at.is_(None) & column.arrival.not_in(numbers)
    has_inherited = removed > row.stored
    after = 0 if has_inherited else row.arrival
    overlapping = (column.arrival > after) & (column.duplicates > 0)
    if row.format in COMMAND_FORMATS and row.duplicates and not row.repeats_noted:
        overlapping |= (column.arrival < row.arrival) & (column.stored + column.duplicates > 0)
    query = select(column.arrival, column.name, column.format).where(unrecorded, overlapping).order_by(column.arrival)
    with store.database.read() as connection:
        return [
            {"arrival": other.arrival, "name": other.name}
            for other in connection.execute(query)
            if _kind(other) == _kind(row)
        ]


def undo(
    store: Store, config: Config, numbers: Collection[int], dry_run: bool = False, save_to: Path | None = None
) -> list[Undone]:
    """Undo these ingests in one turn. Their data is saved first, in `save_to` or else in the data folder."""
    reserve = 0 if save_to else config.settings.limits.min_free_space
    folder = None
    if not dry_run:
        folder = save_to or store.undone_dir
    with store.turn(reserve=reserve) as turn, scratch_database(turn) as scratch:
        replay = Replay(turn, scratch)
        rows = standing(store, numbers)
        outcomes = {number: Undone(number, row.name, row.format) for number, row in rows.items()}
        undoing = Undoing(turn, config, rows, outcomes, folder)
        try:
            undo_records(undoing, replay)
            undo_files(undoing)
            commands = CommandUndoing(undoing)
            turn.wait_for_writes()
        except BaseException:  # the data is still in the archive, and the disk may be full
            for outcome in outcomes.values():
                if outcome.saved:
                    Path(outcome.saved).unlink(missing_ok=True)
            raise
        for number, outcome in outcomes.items():
            if outcome.removed:
                outcome.repeat = _to_repeat(store, rows[number], numbers, outcome.removed)
            if outcome.saved and _was_forced(rows[number]):
                outcome.restore.append("--force")
        if dry_run:
            turn.require_balance()
            turn.abandon()
            return list(outcomes.values())
        with turn.publish(revises=True) as connection:
            commands.write(connection)
            replay.write_changes(connection)
            for statement in undoing.statements:
                connection.execute(statement)
            for number, outcome in outcomes.items():
                done = {"undone_at": turn.at, "saved": outcome.saved}
                connection.execute(update(ingests).where(ingests.c.arrival == number).values(done))
            _let_repeat(connection, outcomes.values())
    purge(store)
    return list(outcomes.values())


def _was_forced(row: Any) -> bool:
    report = json.loads(row.report or "{}")
    return bool(report.get("forced"))


def _let_repeat(connection: Connection, outcomes: Collection[Undone]) -> None:
    """Forget the digests of the command histories that are to be repeated. Else their coming again changes nothing."""
    for number in {other["arrival"] for outcome in outcomes for other in outcome.repeat}:
        is_history = (ingests.c.arrival == number) & ingests.c.format.in_(COMMAND_FORMATS)
        connection.execute(update(ingests).where(is_history).values(digest=None))
