"""Where records came from. A link's folds are one source, so that it does not matter where they were cut."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import select

from dds_server.archive.storage.journal import JournalName
from dds_server.archive.storage.store import Store
from dds_server.db.database import in_batches
from dds_server.db.tables import ingests
from dds_server.formats.columns import Integers

_REMEMBERED = 2000


@dataclass(frozen=True, slots=True)
class Provenance:
    """Where the records of one ingest came from."""

    source: str
    """Names the file, or the link's traffic between two silences."""
    base: int = 0
    """A record's position plus this is its number within the source."""
    is_live: bool = False
    epoch: int | None = None
    link: str | None = None

    @classmethod
    def of_file(cls, number: int, epoch: int | None = None) -> "Provenance":
        """Return the provenance of the file that has this ingest number."""
        return cls(f"{number:010d}", epoch=epoch)

    @classmethod
    def of_row(cls, row: Any) -> "Provenance":
        """Return the provenance of a file or a fold, from its row in `ingests`."""
        if not row.journal:
            return cls.of_file(row.arrival, row.epoch)
        state = json.loads(row.link_state or "{}")
        link = JournalName.parse(row.journal).link
        return cls(state.get("source", row.journal), state.get("base", 0), is_live=True, link=link)


class Provenances:
    """Looks provenances up by their ingest number, and remembers them."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: dict[int, Provenance] = {}
        self.unlisted: dict[int, Provenance] = {}
        """By ingest number, the provenances that the database does not have, or has otherwise."""

    def of(self, of_records: Integers) -> tuple[list[Provenance], Integers]:
        """Given some records' ingest numbers, return the distinct provenances, and each record's index among them."""
        if len(of_records) and of_records.min() == of_records.max():
            numbers = of_records[:1]
            which = np.zeros(len(of_records), np.int64)
        else:
            numbers, which = np.unique(of_records, return_inverse=True)
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        self._load(number for number in numbers.tolist() if number not in self._known and number not in self.unlisted)
        return [self.unlisted.get(number) or self._known[number] for number in numbers.tolist()], which

    def _load(self, numbers: Iterable[int]) -> None:
        column = ingests.c
        query = select(column.arrival, column.journal, column.link_state, column.epoch)
        for some in in_batches(numbers, 500):
            self._known |= {number: Provenance.of_file(number) for number in some}  # a dry run's have no row
            with self._store.database.read() as connection:
                rows = connection.execute(query.where(column.arrival.in_(some)))
                self._known |= {row.arrival: Provenance.of_row(row) for row in rows}
