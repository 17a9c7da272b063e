"""Undoing the ingests of auxiliary files. Other versions keep their issue numbers, which teams have seen."""

import os
from typing import Any

from sqlalchemy import Connection, select, update

from dds_server.archive.ingest.auxiliary import content
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import auxiliary, ingests
from dds_server.formats.times import format_time


def undo_files(undoing: Undoing) -> None:
    """Retire each file of the undone ingests, or hand it to the next standing ingest that brought it too."""
    numbers = list(undoing.rows)
    of_undone = select(auxiliary).where(auxiliary.c.arrival.in_(numbers), ~auxiliary.c.retired)
    with undoing.turn.store.database.read() as connection:
        for file in connection.execute(of_undone).all():
            heir = _find_heir(connection, file, numbers)
            change = update(auxiliary).where(auxiliary.c.id == file.id)
            outcome = undoing.outcomes[file.arrival]
            if heir:
                undoing.statements.append(change.values(arrival=heir.arrival, created=heir.fallback_time))
                outcome.kept = 1
                outcome.removed = 0
            else:
                undoing.statements.append(change.values(retired=True))
                outcome.kept = 0
                outcome.removed = 1
                if undoing.folder:
                    _save(undoing, file)


def _find_heir(connection: Connection, file: Any, undone: list[int]) -> Any:
    """Find the row of the first later ingest that brought the same file and stays, or None."""
    column = ingests.c
    brought_it_again = (column.same_as == file.id) & (column.arrival > file.arrival)
    stays = column.undone_at.is_(None) & column.arrival.not_in(undone)
    return connection.execute(select(ingests).where(brought_it_again & stays).order_by(column.arrival).limit(1)).first()


def _save(undoing: Undoing, file: Any) -> None:
    """Save a file under its own name and date, which say what it is, and note the command that brings it back."""
    outcome = undoing.outcomes[file.arrival]
    with undoing.saving(file.arrival, f"{file.arrival:08d}/{file.name}", file.size) as copy:
        copy.writelines(content(undoing.turn.store, file.name, file.digest))
        copy.flush()
        os.utime(copy.fileno(), ns=(file.created * 1000, file.created * 1000))
    facts = ["--source", file.source, "--valid-from", format_time(file.valid_from)]
    if file.valid_until:
        facts += ["--valid-until", format_time(file.valid_until)]
    facts += ["--release", file.release, "--issue", file.issue]
    outcome.restore = ["dds", "aux", "add", str(outcome.saved), *facts]
