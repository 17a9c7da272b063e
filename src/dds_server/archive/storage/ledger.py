"""A copy, in the data folder, of what the files themselves do not say: which of them count, the ingests, and the
auxiliary files' names.

It follows each commit, so it is never ahead of a sound database. That tells a lost or outdated database from an empty
archive, and `dds archive rebuild` starts from it. docs/formats.md gives the layout.
"""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from sqlalchemy import Connection, func, select

from dds_server.db.tables import auxiliary, ingests, repeats, segments
from dds_server.files import replacing

FILE = "ledger.jsonl"

_TAIL = 200
_SMALL = 1 << 20
_INGEST = [column for column in ingests.c if column.name != "report"]


@dataclass
class Entries:
    ingests: dict[int, dict[str, Any]] = field(default_factory=dict)
    files: dict[int, dict[str, Any]] = field(default_factory=dict)
    live: dict[str, int] = field(default_factory=dict)
    """The segments and lists of repeats that make up the archive, each with its number of records."""
    retired: set[str] = field(default_factory=set)
    """Those that no longer count, but may not have been removed yet."""
    unreadable: int = 0

    def enter(self, kind: str, value: Any) -> None:
        if kind == "live":
            self.live[value[0]] = value[1]
        elif kind == "retired":
            self.live.pop(value, None)
            self.retired.add(value)
        elif kind == "file":
            self.files[value["id"]] = value
        elif kind == "ingest":
            self.ingests[value["arrival"]] = value


def _line(kind: str, value: Any) -> bytes:
    return json.dumps([kind, value]).encode() + b"\n"


def _rows(connection: Connection, after: int) -> Iterator[bytes]:
    for kind, query in (
        ("file", select(auxiliary).where(auxiliary.c.arrival > after)),
        ("ingest", select(*_INGEST).where(ingests.c.arrival > after).order_by(ingests.c.arrival)),
    ):
        for row in connection.execute(query.execution_options(yield_per=1000)):
            yield _line(kind, {name: value for name, value in row._asdict().items() if value is not None})


def _write_end(file: IO[bytes], connection: Connection, whole_size: int) -> None:
    arrival = connection.scalar(select(func.max(ingests.c.arrival))) or 0
    file.write(_line("end", {"arrival": arrival, "whole_size": whole_size}))


class Ledger:
    """It is written only under the archive's lock."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE
        self._draft = data_dir / f".{FILE}.TMP"

    def append(self, connection: Connection, added: Mapping[str, int], retired: Iterable[str]) -> None:
        """What a turn has committed. When it has doubled in size, it is written afresh instead."""
        end = self._end()
        if not end or self.path.stat().st_size > 2 * end["whole_size"] + _SMALL:
            self.rewrite(connection)
            return
        with self.path.open("ab") as file:
            file.writelines(_line("live", entry) for entry in added.items())
            file.writelines(_line("retired", path) for path in retired)
            file.writelines(_rows(connection, end["arrival"]))
            _write_end(file, connection, end["whole_size"])
            file.flush()
            os.fsync(file.fileno())

    def rewrite(self, connection: Connection) -> None:
        self._draft.unlink(missing_ok=True)
        with replacing(self.path, temporary=self._draft) as file:
            for table in (segments, repeats):
                query = select(table.c.path, table.c["count"], table.c.retired).execution_options(yield_per=1000)
                for path, count, retired in connection.execute(query):
                    file.write(_line("retired", path) if retired else _line("live", [path, count]))
            file.writelines(_rows(connection, 0))
            _write_end(file, connection, file.tell())

    def _end(self) -> dict[str, int] | None:
        """None if there is no ledger, or its end is torn."""
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError), self.path.open("rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL))
            *_, last, rest = file.read().split(b"\n")
            kind, end = json.loads(last)
            if kind == "end" and not rest:
                return {name: int(end[name]) for name in ("arrival", "whole_size")}
        return None

    def last_arrival(self) -> int:
        return (self._end() or {}).get("arrival", 0)

    def read(self) -> Entries:
        """The lines of a turn count once its end is written."""
        found, turn = Entries(), []
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for line in file:
                try:
                    kind, value = json.loads(line)
                    turn.append((kind, value))
                    if kind == "end":
                        entries, turn = turn, []
                        for entry in entries:
                            found.enter(*entry)
                except (ValueError, LookupError, TypeError):
                    found.unreadable += 1
        return found
