"""Loading databases when they are first needed, and again when their files have changed."""

import gc
import hashlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.esa.mib import find_formulas, find_tables
from dds_server.formats.text import format_size, printable
from dds_server.formats.xmltree import Node, parse_tree
from dds_server.parameters import additions, dependencies
from dds_server.parameters.database import ParameterDatabase, combined
from dds_server.parameters.mib import packets
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import Limit
from dds_server.parameters.periods import Periods
from dds_server.parameters.sheets import reading
from dds_server.parameters.xtce import containers

MAX_SIZE = 50_000_000
"""The most octets in all the files of one database."""

_LONGEST_VERSION = 200


@dataclass(frozen=True)
class Description:
    """All that decides what is loaded. Names are in lower case, but for those of derived values."""

    mib: Path | None
    xtce: tuple[Path, ...]
    constants: Mapping[str, float]
    service: Mapping[int, tuple[int, int]]
    """By APID, the octets of the type and the subtype."""
    tables: tuple[Mapping[str, Any], ...] = ()
    """The profile's keys for each table of fields."""
    sizes: Mapping[str, int | str] = field(default_factory=dict)
    derived: Mapping[str, additions.Derived] = field(default_factory=dict)
    limits: Mapping[str, tuple[Limit, ...]] = field(default_factory=dict)

    def files(self) -> list[Path]:
        """List the files that the database is loaded from."""
        found: list[Path] = []
        if self.mib:
            found += find_tables(self.mib).values()
            found += find_formulas(self.mib).values()
        found += self.xtce
        found += (table["file"] for table in self.tables)
        return found


def _trees(paths: tuple[Path, ...]) -> Iterator[Node]:
    return (parse_tree(path.read_bytes(), path.name) for path in paths)


def _parts(description: Description) -> Iterator[ParameterDatabase]:
    """Load a database for each format that the description names."""
    if description.mib:
        tables = Tables(find_tables(description.mib), find_formulas(description.mib))
        yield packets.load(tables, description.service.__getitem__)
    if description.xtce:
        yield containers.load(_trees(description.xtce), description.constants, description.sizes)
    if description.tables:
        yield reading.load(description.tables, description.service.__getitem__)


def _digest(description: Description, files: list[Path]) -> str:
    """Return a short digest of the files, and of the profile's keys that change values too."""
    digest = hashlib.sha256()
    for path in sorted(files, key=lambda path: path.name.lower()):
        digest.update(path.read_bytes())
    if description.derived or description.sizes or description.tables:
        keys = [{key: value for key, value in table.items() if key != "file"} for table in description.tables]
        digest.update(repr((description.derived, description.sizes, keys)).encode())
    return digest.hexdigest()[:8]


def _load(description: Description, files: list[Path]) -> ParameterDatabase:
    if sum(path.stat().st_size for path in files) > MAX_SIZE:
        raise FormatError(f"its files are larger than the limit of {format_size(MAX_SIZE)}")
    digest = _digest(description, files)
    database = combined(list(_parts(description)))
    additions.add_derived(database, description.derived)
    additions.add_constants(database, description.constants)
    additions.add_limits(database, description.limits)
    dependencies.resolve(database)
    # People edit a database without changing its version.
    database.version = f"{printable(database.version)[:_LONGEST_VERSION]} [{digest}]"
    return database


class _Stamp(NamedTuple):
    """What shows that a file has changed."""

    path: Path
    inode: int
    size: int
    modified: int


def _stamp(path: Path) -> _Stamp:
    status = path.stat()
    return _Stamp(path, status.st_ino, status.st_size, status.st_mtime_ns)


@dataclass(frozen=True)
class _Loaded:
    description: Description
    stamps: list[_Stamp]
    outcome: ParameterDatabase | str
    """The database, or why it cannot be loaded."""


class _Latest:
    """Loads databases, and keeps those that were last asked for, or their faults. A process serves one mission."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: list[_Loaded] = []
        self._periods = Periods([], [])

    def __call__(self, periods: Sequence[tuple[int, Description]]) -> Periods:
        """Load the databases of these periods, each given with its start. Raises ConfigError."""
        with self._lock:
            wanted = [description for _, description in periods]
            self._kept = [one for one in self._kept if one.description in wanted]
            try:
                databases = [self._database(description) for description in wanted]
            except (OSError, FormatError) as error:
                raise ConfigError(f"the parameter database cannot be read: {explain(error)}") from None
            starts = [since for since, _ in periods]
            if (starts, databases) != (self._periods.starts, self._periods.in_force):
                self._periods = Periods(starts, databases)
            return self._periods

    def _database(self, description: Description) -> ParameterDatabase:
        files = description.files()
        stamps = [_stamp(path) for path in files]
        loaded = next((one for one in self._kept if one.description == description and one.stamps == stamps), None)
        if loaded is None:
            self._kept = [one for one in self._kept if one.description != description]
            self._periods = Periods([], [])  # so that the old database is freed first
            loaded = _Loaded(description, stamps, _attempt(description, files))
            self._kept.append(loaded)
        if isinstance(loaded.outcome, str):
            raise ConfigError(loaded.outcome)
        return loaded.outcome


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector. It would search a growing database again and again, and find nothing to free."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _attempt(description: Description, files: list[Path]) -> ParameterDatabase | str:
    """Load a database, or say why it cannot be loaded."""
    try:
        with _collector_paused():
            return _load(description, files)
    except (FormatError, OverflowError) as error:
        subject = f"the parameter database {description.mib or ''}".strip()
        return f"{subject} cannot be loaded: {error}"


load_periods = _Latest()
