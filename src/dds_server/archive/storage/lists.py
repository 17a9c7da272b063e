"""The files that make up the archive: which kinds there are, which of them the tables list, and how each is checked."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from sqlalchemy import Connection, Table, select

from dds_server.archive.storage.sectors import naming_bad_sectors
from dds_server.archive.storage.tally import Stream, Tally
from dds_server.db.tables import auxiliary, command_files, repeats, segments
from dds_server.errors import DamagedArchiveError
from dds_server.files import blocks
from dds_server.formats.times import format_time

SEGMENTS = "segments"
REPEATS = "repeats"
COMMANDS = "commands"
AUXILIARY = "auxiliary"
TABLES: dict[str, Table] = {SEGMENTS: segments, REPEATS: repeats, COMMANDS: command_files, AUXILIARY: auxiliary}
"""By folder, the table that lists its files."""
PATTERNS = {SEGMENTS: "*/*.seg", REPEATS: "*.rep", COMMANDS: "*.gz"}
"""The files that a turn writes under its own name. An auxiliary file is named by its digest instead."""

_FOLDERS = {".seg": SEGMENTS, ".rep": REPEATS, ".gz": COMMANDS}
_NAMING_INGESTS = ("arrival", "first_arrival", "last_arrival", "first_holder", "last_holder")


def turn_of(path: str) -> str:
    """Return the name of the turn that wrote a file."""
    return "-".join(Path(path).name.split("-")[:2])


def folder_of(name: str) -> str:
    """Return the folder in which a file belongs, by the name under which it is listed."""
    return _FOLDERS.get(PurePosixPath(name).suffix, AUXILIARY)


@dataclass(frozen=True, slots=True)
class Listed:
    """One file, as a table or the ledger describes it."""

    name: str
    """Its path within its folder."""
    count: int
    """How many records it has."""
    checksum: int | None = None
    """The checksum of a segment's footer, which has those of all its octets."""
    first_time: int | None = None
    last_time: int | None = None
    title: str | None = None
    """An auxiliary file's own name."""
    ingests: tuple[int, ...] = ()
    """The ingests' numbers in its row, by which an undo or a redate finds it."""

    @classmethod
    def of_row(cls, row: Mapping[str, Any]) -> "Listed":
        """Describe a file from its row in any of TABLES."""
        if "digest" in row:
            return cls(row["digest"], 1, title=row["name"])
        of_segment = row.get("checksum"), row.get("first_time"), row.get("last_time")
        ingests = tuple(row[column] for column in _NAMING_INGESTS if column in row)
        return cls(row["path"], row["count"], *of_segment, ingests=ingests)

    @property
    def path(self) -> str:
        """Its path within the data folder."""
        return f"{folder_of(self.name)}/{self.name}"

    @property
    def stream(self) -> Stream:
        """A segment's stream, or the folder of any other file."""
        number, slash, _ = self.name.partition("/")
        if slash and number.isdecimal():
            return int(number)
        return folder_of(self.name)

    @property
    def tally(self) -> Tally:
        return Tally(self.count, self.checksum or 0)

    def with_content(self, fault: str) -> str:
        """Add to the text of a fault what this file held, and so what the fault costs."""
        if self.title or not self.count:
            return fault
        if self.first_time is None or self.last_time is None:
            return f"{fault}; it held {self.count} records"
        span = f"{format_time(self.first_time)} to {format_time(self.last_time)}"
        return f"{fault}; it held {self.count} records from {span}"

    def describes(self, found: "Listed") -> bool:
        """Say whether the file that was found has the count and checksum of this one."""
        return found.count == self.count and self.checksum in (None, found.checksum)

    def check(self, data_dir: Path) -> None:
        """Read every octet of it. Raises DamagedArchiveError unless it is sound, and is the file that was listed."""
        if not self.describes(examine(data_dir, self.name, self.title)):
            raise DamagedArchiveError(f"{self.path} is not the file that was listed", self.path)


def examine(data_dir: Path, name: str, title: str | None = None) -> Listed:
    """Describe a file by reading all of it. Raises DamagedArchiveError unless it is sound."""
    folder = folder_of(name)
    with naming_bad_sectors(f"{folder}/{name}"):
        return _examine(data_dir / folder, name, title)


def _examine(root: Path, name: str, title: str | None) -> Listed:
    # Every command loads this module, and few read the files.
    from dds_server.archive.storage.commands import describe_statements
    from dds_server.archive.storage.repeats import read_repeats
    from dds_server.archive.storage.segment import Segment

    folder = folder_of(name)
    if folder == SEGMENTS:
        segment = Segment(root, name)
        segment.verify()
        return Listed(name, segment.count, segment.checksum)
    if folder == REPEATS:
        return Listed(name, len(read_repeats(root, name)))
    if folder == COMMANDS:
        info, _ = describe_statements(root, name)
        return Listed(name, info.count)
    for _ in auxiliary_content(root, title or "", name):
        continue
    return Listed(name, 1, title=title)


def auxiliary_content(root: Path, name: str, digest: str) -> Iterator[bytes]:
    """Read an auxiliary file. The last block is held back until the whole has proved sound."""
    hasher = hashlib.sha256()
    held = b""
    try:
        for block in blocks(root / digest):
            hasher.update(block)
            if held:
                yield held
            held = block
    except FileNotFoundError:
        raise DamagedArchiveError(f"the auxiliary file {name} ({digest}) is missing", f"auxiliary/{digest}") from None
    if hasher.hexdigest() != digest:
        raise DamagedArchiveError(f"the auxiliary file {name} ({digest}) is damaged", f"auxiliary/{digest}")
    yield held


def listed_files(connection: Connection) -> Iterator[Listed]:
    """Give each file of the archive once, though several auxiliary rows may share one."""
    digests = set()
    for table in TABLES.values():
        for row in connection.execute(select(table).where(~table.c.retired).execution_options(yield_per=1000)):
            file = Listed.of_row(row._asdict())
            if file.name not in digests:
                yield file
            if table is auxiliary:
                digests.add(file.name)


def is_listed(connection: Connection, path: str) -> bool:
    """Say whether this file of the data folder is still a part of the archive."""
    folder, _, name = path.partition("/")
    table = TABLES[folder]
    column = table.c.digest if table is auxiliary else table.c.path
    return connection.scalar(select(column).where(column == name, ~table.c.retired).limit(1)) is not None


def unlisted_files(data_dir: Path, connection: Connection, folder: str) -> list[str]:
    """List the files in this folder that the database does not know, as after it was lost or replaced."""
    root = data_dir / folder
    paths = {path.relative_to(root).as_posix() for path in root.glob(PATTERNS[folder])}
    unfinished = {marker.name for marker in data_dir.glob("pending/*")}
    paths -= set(connection.scalars(select(TABLES[folder].c.path)))
    return [path for path in paths if turn_of(path) not in unfinished and (root / path).exists()]
