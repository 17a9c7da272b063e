"""A copy, in the data folder, of what the files themselves do not say: the ingests, and the auxiliary files' names.

It follows each commit, so it is never ahead of a sound database. That tells a lost or outdated database from an empty
archive, and `dds archive rebuild` starts from it. Each line is JSON, and the last line is always the newest ingest.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select

from dds_server.db.tables import auxiliary, ingests, repeats, segments
from dds_server.files import replacing

FILE = "ledger.jsonl"

_TAIL = 1 << 16
_INGEST = [column for column in ingests.c if column.name != "report"]


@dataclass
class Entries:
    ingests: dict[int, dict[str, Any]] = field(default_factory=dict)
    files: dict[int, dict[str, Any]] = field(default_factory=dict)
    retired: set[str] = field(default_factory=set)
    """Segments and lists of repeats that no longer count, but may not have been removed yet."""
    unreadable: int = 0


def _line(kind: str, value: Any) -> bytes:
    return json.dumps([kind, value]).encode() + b"\n"


def _lines(connection: Connection, after: int) -> Iterator[bytes]:
    for kind, query in (
        ("file", select(auxiliary).where(auxiliary.c.arrival > after)),
        ("ingest", select(*_INGEST).where(ingests.c.arrival > after).order_by(ingests.c.arrival)),
    ):
        for row in connection.execute(query.execution_options(yield_per=1000)):
            yield _line(kind, {name: value for name, value in row._asdict().items() if value is not None})


class Ledger:
    """It is written only under the archive's lock."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE
        self.draft = data_dir / f".{FILE}.TMP"

    def append(self, connection: Connection, arrival: int) -> None:
        if self.last_arrival() != arrival - 1 or arrival == 1:
            self.rewrite(connection)
            return
        with self.path.open("ab") as file:
            file.writelines(_lines(connection, arrival - 1))
            file.flush()
            os.fsync(file.fileno())

    def rewrite(self, connection: Connection) -> None:
        self.draft.unlink(missing_ok=True)
        with replacing(self.path, temporary=self.draft) as file:
            for table in (segments, repeats):
                paths = connection.scalars(select(table.c.path).where(table.c.retired))
                file.writelines(_line("retired", path) for path in paths)
            file.writelines(_lines(connection, 0))

    def last_arrival(self) -> int:
        """0 if there is no ledger, or its end is torn."""
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError), self.path.open("rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL))
            *_, last, rest = file.read().split(b"\n")
            return 0 if rest else int(json.loads(last)[1]["arrival"])
        return 0

    def read(self) -> Entries:
        found = Entries()
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for line in file:
                try:
                    kind, value = json.loads(line)
                    if kind == "retired":
                        found.retired.add(value)
                    elif kind == "file":
                        found.files[value["id"]] = value
                    else:
                        found.ingests[value["arrival"]] = value
                except (ValueError, LookupError, TypeError):
                    found.unreadable += 1
        return found
