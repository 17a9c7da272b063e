"""Undoing the ingests of auxiliary files. Other versions keep their issue numbers, which teams have seen."""

import os
from typing import Any

from sqlalchemy import select, update

from dds_server.archive.ingest.auxiliary import content
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import auxiliary, ingests
from dds_server.formats.times import format_time


def undo_files(undoing: Undoing) -> None:
    numbers, column = list(undoing.rows), ingests.c
    with undoing.turn.store.database.read() as connection:
        for file in connection.execute(
            select(auxiliary).where(auxiliary.c.arrival.in_(numbers), ~auxiliary.c.retired)
        ).all():
            others = (
                (column.same_as == file.id)
                & (column.arrival > file.arrival)
                & column.undone_at.is_(None)
                & column.arrival.not_in(numbers)
            )
            heir = connection.execute(select(ingests).where(others).order_by(column.arrival).limit(1)).first()
            changes = {"arrival": heir.arrival, "created": heir.fallback_time} if heir else {"retired": True}
            undoing.statements.append(update(auxiliary).where(auxiliary.c.id == file.id).values(changes))
            outcome = undoing.outcomes[file.arrival]
            outcome.kept, outcome.removed = (1, 0) if heir else (0, 1)
            if undoing.folder and not heir:
                _save(undoing, file)


def _save(undoing: Undoing, file: Any) -> None:
    """Under its own name and date, which say what it is."""
    outcome = undoing.outcomes[file.arrival]
    with undoing.saving(file.arrival, f"{file.arrival:08d}/{file.name}", file.size) as copy:
        copy.writelines(content(undoing.turn.store, file.name, file.digest))
        copy.flush()
        os.utime(copy.fileno(), ns=(file.created * 1000, file.created * 1000))
    facts = ["--source", file.source, "--valid-from", format_time(file.valid_from)]
    facts += ["--valid-until", format_time(file.valid_until)] if file.valid_until else []
    outcome.restore = [
        "dds",
        "aux",
        "add",
        str(outcome.saved),
        *facts,
        "--release",
        file.release,
        "--issue",
        file.issue,
    ]
