"""Offering standing ingests to the archive a second time, in their order, as undoing and redating do.

Each is judged against those before it alone, so the outcome is that of ingesting their files afresh.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeping.duplicates import Judge, Verdict
from dds_server.archive.ingest.keeping.keeper import Keeper
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.live import LinkState
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.originals import Originals
from dds_server.db.tables import ingests, repeats
from dds_server.model.records import origins

_ROWS_AT_ONCE = 200
_COLUMNS = [column for column in ingests.c if column.name != "report"]


class Replay:
    """Judges ingests again within one turn. What grows with their number is kept in the scratch database."""

    def __init__(self, turn: Turn, scratch: sqlite3.Connection) -> None:
        self._turn = turn
        self._scratch = scratch
        self.originals = Originals(turn.store, scratch)
        self.keeper = Keeper(turn)
        scratch.execute("CREATE TABLE changes (arrival INTEGER, columns TEXT)")

    def rows(self, *conditions: ColumnElement[bool], after: int = 0) -> Iterator[Any]:
        """Give the rows of the log of ingests after this number, in order."""
        query = select(*_COLUMNS).where(*conditions).order_by(ingests.c.arrival).limit(_ROWS_AT_ONCE)
        while True:
            with self._turn.store.database.read() as connection:
                rows = connection.execute(query.where(ingests.c.arrival > after)).all()
            if not rows:
                return
            yield from rows
            after = rows[-1].arrival

    def verdicts(self, row: Any, judge: Judge, batches: Iterable[Batch]) -> Iterator[Verdict]:
        """Judge one ingest's records again. Its lists of repeats are retired, so the caller has to note them anew."""
        shelf = self.keeper.shelf
        for batch in batches:
            shelf.hidden.from_origin = int(origins(batch.rows[:1])[0])
            yield judge.judge(batch)
        if last := judge.finish():
            yield last
        if shelf.provenances.unlisted.get(row.arrival) == Provenance.of_row(row):
            del shelf.provenances.unlisted[row.arrival]
        with self._turn.store.database.read() as connection:
            self._turn.retired |= {info.path for info in live_repeats(connection, repeats.c.arrival == row.arrival)}

    def change(self, row: Any, **columns: Any) -> None:
        """Note new values for an ingest's row."""
        changed = {name: value for name, value in columns.items() if getattr(row, name) != value}
        if changed:
            self._scratch.execute("INSERT INTO changes VALUES (?, ?)", (row.arrival, json.dumps(changed)))

    def pass_fold(self, row: Any, state: LinkState) -> None:
        """Bring a link's state to the end of this fold, and note it for the row."""
        saved = LinkState.of_fold(row)
        state.count = saved.count
        if saved.received is not None:
            state.received = saved.received
        self.change(row, link_state=state.as_json(), open_groups=state.dating.groups.as_json())

    def write_changes(self, connection: Connection) -> None:
        """Write the values that `change` has noted into the log of ingests."""
        statement = update(ingests).where(ingests.c.arrival == bindparam("number"))
        found = self._scratch.execute("SELECT arrival, columns FROM changes")
        while some := found.fetchmany(_ROWS_AT_ONCE):
            by_names: dict[tuple[str, ...], list[dict[str, Any]]] = {}
            for number, text in some:
                columns = json.loads(text)
                by_names.setdefault(tuple(columns), []).append(columns | {"number": number})
            for alike in by_names.values():
                connection.execute(statement, alike)
