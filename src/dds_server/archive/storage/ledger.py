"""A copy, in the data folder, of what the files themselves do not say: which of them count, the ingests, the
auxiliary files' names, and the losses.

It follows each commit, so it is never ahead of a sound database. Its stamp tells a lost, outdated or foreign database
from the right one, and `dds archive rebuild` starts from it. docs/storage.md gives the layout.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

from sqlalchemy import Connection, func, select

from dds_server.archive.storage.lists import PATTERNS, TABLES, Listed
from dds_server.archive.storage.sectors import BadSectorError, naming_bad_sectors
from dds_server.db.dump import Row, from_text
from dds_server.db.lines import Line, read_line, write_line
from dds_server.db.tables import archive, auxiliary, ingests, losses
from dds_server.files import replacing

FILE = "ledger.jsonl"

_TAIL = 400
"""The last line of a change lies within so many octets of the end."""
_SMALL = 1 << 20
"""Growth by so many octets is never a reason to write it afresh."""
_INGEST = [column for column in ingests.c if column.name != "report"]
_STAMP = select(select(func.max(ingests.c.arrival)).scalar_subquery(), archive.c.identity, archive.c.changes)


class Stamp(NamedTuple):
    """Which archive this is, and how far it has come. The database and the ledger each have one."""

    arrival: int = 0
    """The last ingest."""
    identity: str | None = None
    """None until a database and a folder are paired, as in all of schema 0002."""
    change: int = 0

    @classmethod
    def of_end(cls, value: Row) -> "Stamp":
        """Read the stamp in the value of an "end" or "start" line."""
        return cls(int(value["arrival"]), value.get("identity"), int(value.get("change", 0)))


def stamp_of(connection: Connection) -> Stamp:
    """Read the database's stamp."""
    arrival, identity, change = connection.execute(_STAMP).one()
    return Stamp(arrival or 0, identity, change)


@dataclass
class Entries:
    """What a ledger says, or the same from the tables."""

    ingests: dict[int, Row] = field(default_factory=dict)
    files: dict[int, Row] = field(default_factory=dict)
    losses: dict[str, Row] = field(default_factory=dict)
    live: dict[str, Listed] = field(default_factory=dict)
    """The segments, lists of repeats and files of commands that make up the archive."""
    retired: set[str] = field(default_factory=set)
    """Those that no longer count, but may not have been removed yet."""
    stamp: Stamp = field(default_factory=Stamp)
    unreadable: int = 0
    unchecked: int = 0
    """These two count lines: the damaged ones, and those with no checksum."""
    is_outdated: bool = False
    """Whether the folder may have changed since, with nothing to say how."""

    @property
    def is_complete(self) -> bool:
        """Whether a file that it does not list was never committed, or no longer counts."""
        return bool(self.stamp.identity) and not self.unreadable and not self.is_outdated

    def enter(self, line: Line | None) -> None:
        """Take in one line. None stands for a damaged one."""
        if line is None:
            self.unreadable += 1
            return
        if not line.is_checked:
            self.unchecked += 1
        try:
            self._enter(line.kind, line.value)
        except (ValueError, LookupError, TypeError):  # damage to a line with no checksum
            self.unreadable += 1

    def _enter(self, kind: str, value: Any) -> None:
        if kind == "live":
            self.live[value[0]] = _listed(value)
        elif kind == "retired":
            self.live.pop(value, None)
            self.retired.add(value)
        elif kind == "file":
            self.files[value["id"]] = from_text(auxiliary, value)
        elif kind == "ingest":
            self.ingests[value["arrival"]] = from_text(ingests, value)
        elif kind == "loss":
            self.losses[value["subject"]] = value
        elif kind in ("start", "end"):
            self.stamp = Stamp.of_end(value)
        else:
            raise ValueError(kind)

    @classmethod
    def of(cls, lines: Iterable[Line | None]) -> "Entries":
        found = cls()
        for line in lines:
            found.enter(line)
        return found

    def _go_beyond_the_last_stamp(self, is_first_change: bool) -> None:
        """Work out the stamp of a ledger whose last end is lost. The first change has its stamp at its start too."""
        change = self.stamp.change
        if not is_first_change and self.stamp.identity is not None:
            change += 1
        last_ingest = max(self.stamp.arrival, *self.ingests, 0)
        self.stamp = Stamp(last_ingest, self.stamp.identity, change)

    @classmethod
    def of_ledger(cls, lines: Iterable[Line | None]) -> "Entries":
        """Take in a ledger's lines, of which the last may be lost."""
        found = cls()
        is_at_an_end = True
        has_an_end = False
        for line in lines:
            found.enter(line)
            is_at_an_end = _is_end(line)
            has_an_end |= is_at_an_end
        if not is_at_an_end:
            found._go_beyond_the_last_stamp(is_first_change=not has_an_end)
        return found


def _is_end(line: Line | None) -> bool:
    return line is not None and line.kind == "end"


def _live(file: Listed) -> Line:
    """Make the line that lists a file."""
    if file.checksum is None:
        return Line("live", [file.name, file.count, list(file.ingests)])
    return Line("live", [file.name, file.count, file.checksum, file.first_time, file.last_time, list(file.ingests)])


def _listed(value: list[Any]) -> Listed:
    """Read the value of a line that `_live` made. A line of version 0.1 names no ingests."""
    if isinstance(value[-1], list):
        return replace(Listed(*value[:-1]), ingests=tuple(value[-1]))
    return Listed(*value)


def _rows(connection: Connection, kind: str, query: Any) -> Iterator[Line]:
    for row in connection.execute(query.execution_options(yield_per=1000)):
        yield Line(kind, {name: value for name, value in row._asdict().items() if value is not None})


def _ingests_after(connection: Connection, arrival: int) -> Iterator[Line]:
    """Give the lines of the ingests after this one, and of their auxiliary files."""
    yield from _rows(connection, "file", select(auxiliary).where(auxiliary.c.arrival > arrival))
    later = select(*_INGEST).where(ingests.c.arrival > arrival).order_by(ingests.c.arrival)
    yield from _rows(connection, "ingest", later)


def _end(connection: Connection, whole_size: int, lines: int) -> Line:
    """Make the line that ends a change. `lines` is how many the change has before this one."""
    return Line("end", stamp_of(connection)._asdict() | {"whole_size": whole_size, "lines": lines})


def _showing_gaps(lines: Iterable[Line | None]) -> Iterator[Line | None]:
    """Put a None where whole lines are missing, as after an edit by hand. No line's checksum would show that."""
    count = 0
    is_damaged = False
    last_change = None
    for line in lines:
        if not line or line.kind != "end" or not line.is_checked:
            count += 1
            is_damaged |= line is None
            yield line
            continue
        is_next = last_change is None or line.value["change"] == last_change + 1
        has_all_lines = line.value.get("lines", count) == count
        if not is_damaged and not (is_next and has_all_lines):
            yield None
        yield line
        count = 0
        is_damaged = False
        last_change = line.value["change"]


def lines_of_tables(connection: Connection) -> Iterator[Line]:
    """Give all the lines that a ledger has for these tables, but for its start and end."""
    for folder in PATTERNS:
        for row in connection.execute(select(TABLES[folder]).execution_options(yield_per=1000)):
            if row.retired:
                yield Line("retired", row.path)
            else:
                yield _live(Listed.of_row(row._asdict()))
    yield from _ingests_after(connection, 0)
    yield from _rows(connection, "loss", select(losses))


def entries_of_tables(connection: Connection) -> Entries:
    """Return what a ledger of these tables would say."""
    found = Entries.of(lines_of_tables(connection))
    found.stamp = stamp_of(connection)
    return found


def _write(file: IO[bytes], lines: Iterable[Line]) -> int:
    """Write lines, and return how many they were."""
    count = 0
    for line in lines:
        file.write(write_line(line.kind, line.value))
        count += 1
    return count


class Ledger:
    """Reads and writes the ledger's file. It is written only under the archive's lock."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE
        self._draft = data_dir / f".{FILE}.TMP"

    def append(self, connection: Connection, added: Iterable[Listed], retired: Iterable[str]) -> None:
        """Add what a turn has committed. A ledger that does not end with the change before is written afresh."""
        end = self._last_line()
        is_one_behind = end and end.get("change") == stamp_of(connection).change - 1
        if not end or not is_one_behind:
            self.rewrite(connection)
            return
        with self.path.open("ab") as file:
            count = _write(file, map(_live, added))
            count += _write(file, (Line("retired", path) for path in retired))
            count += _write(file, _ingests_after(connection, end["arrival"]))
            _write(file, [_end(connection, end["whole_size"], count)])
            file.flush()
            os.fsync(file.fileno())

    def has_doubled(self) -> bool:
        """Say whether it has grown so much since it was written whole that that is worth doing again."""
        end = self._last_line()
        return end is not None and self.path.stat().st_size > 2 * end["whole_size"] + _SMALL

    def rewrite(self, connection: Connection) -> None:
        """Replace the file by one that is written whole from the tables."""
        self._draft.unlink(missing_ok=True)
        with replacing(self.path, temporary=self._draft) as file:
            count = _write(file, [Line("start", stamp_of(connection)._asdict())])
            count += _write(file, lines_of_tables(connection))
            _write(file, [_end(connection, file.tell(), count)])

    def _last_line(self) -> Row | None:
        """Return the value of the last line, if that is the sound end of a change."""
        with (
            suppress(FileNotFoundError, NotADirectoryError, ValueError, BadSectorError),
            naming_bad_sectors(FILE),
            self.path.open("rb") as file,
        ):
            file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL))
            *_, last, rest = file.read().split(b"\n")
            if rest:
                return None
            line = read_line(last)
            if line and line.kind == "end":
                return dict(line.value)
        return None

    def stamp(self) -> Stamp | None:
        """Return the stamp of its last change, or None if there is no ledger."""
        with suppress(LookupError, TypeError, ValueError):
            if end := self._last_line():
                return Stamp.of_end(end)
        found = self.read().stamp
        return None if found == Stamp() else found

    def ends_soundly(self) -> bool:
        """Say whether its last line is the sound end of a change."""
        return self._last_line() is not None

    def last_arrival(self) -> int:
        return (self.stamp() or Stamp()).arrival

    def lines(self) -> Iterator[Line | None]:
        """Give each line, or None for a damaged one. A change that a turn has not finished writing is left out."""
        try:
            with naming_bad_sectors(FILE):
                yield from _showing_gaps(self._lines())
        except BadSectorError:
            yield None  # for all the rest

    def _lines(self) -> Iterator[Line | None]:
        was_busy = self._has_unfinished_turn()
        with suppress(FileNotFoundError, NotADirectoryError), self.path.open("rb") as file:
            change: list[Line | None] = []
            is_first = True  # the first change is written whole or not at all, so it need not wait for its end
            is_damaged = False
            for text in file:
                line = read_line(text)
                change.append(line)
                if line is None and text.endswith(b"\n"):
                    is_damaged = True
                if is_first or _is_end(line):
                    yield from change
                    change.clear()
                    is_damaged = False
                if _is_end(line):
                    is_first = False
            has_grown = os.fstat(file.fileno()).st_size > file.tell()
            is_being_written = not is_damaged and (was_busy or self._has_unfinished_turn() or has_grown)
            if is_first or (change and not is_being_written):
                yield from change
                if not change or change[-1]:
                    yield None  # for its lost end

    def _has_unfinished_turn(self) -> bool:
        return any(self.path.parent.glob("pending/*"))

    def read(self) -> Entries:
        return Entries.of_ledger(self.lines())
