"""Loading databases when they are first needed, and again when their files have changed."""

import hashlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
"""Of all the files of one database."""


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
        of_mib = [*find_tables(self.mib).values(), *find_formulas(self.mib).values()] if self.mib else []
        return [*of_mib, *self.xtce, *(table["file"] for table in self.tables)]


def _trees(paths: tuple[Path, ...]) -> Iterator[Node]:
    return (parse_tree(path.read_bytes(), path.name) for path in paths)


def _parts(description: Description) -> Iterator[ParameterDatabase]:
    if description.mib:
        tables = Tables(find_tables(description.mib), find_formulas(description.mib))
        yield packets.load(tables, description.service.__getitem__)
    if description.xtce:
        yield containers.load(_trees(description.xtce), description.constants, description.sizes)
    if description.tables:
        yield reading.load(description.tables, description.service.__getitem__)


def _load(description: Description, files: list[Path]) -> ParameterDatabase:
    if sum(path.stat().st_size for path in files) > MAX_SIZE:
        raise FormatError(f"its files are larger than the limit of {format_size(MAX_SIZE)}")
    digest = hashlib.sha256()
    for path in sorted(files, key=lambda path: path.name.lower()):
        digest.update(path.read_bytes())
    if description.derived or description.sizes or description.tables:  # these change values too
        keys = [{key: value for key, value in table.items() if key != "file"} for table in description.tables]
        digest.update(repr((description.derived, description.sizes, keys)).encode())
    database = combined(list(_parts(description)))
    additions.add_derived(database, description.derived)
    additions.add_constants(database, description.constants)
    additions.add_limits(database, description.limits)
    dependencies.resolve(database)
    # People edit a database without changing its version.
    database.version = f"{printable(database.version)[:200]} [{digest.hexdigest()[:8]}]"
    return database


@dataclass(frozen=True)
class _Loaded:
    description: Description
    stamps: list[tuple[Path, int, int, int]]
    outcome: ParameterDatabase | str
    """A text is why it cannot be loaded."""


class _Latest:
    """A process serves one mission, so only the databases that were last asked for are kept, or their faults."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: list[_Loaded] = []

    def __call__(self, periods: Sequence[tuple[int, Description]]) -> Periods:
        """Load the databases of these periods, each given with its start. Raises ConfigError."""
        with self._lock:
            wanted = [description for _, description in periods]
            self._kept = [one for one in self._kept if one.description in wanted]
            try:
                databases = [self._database(description) for description in wanted]
            except (OSError, FormatError) as error:
                raise ConfigError(f"the parameter database cannot be read: {explain(error)}") from None
        return Periods([since for since, _ in periods], databases)

    def _database(self, description: Description) -> ParameterDatabase:
        files = description.files()
        stamps = [(path, (at := path.stat()).st_ino, at.st_size, at.st_mtime_ns) for path in files]
        loaded = next((one for one in self._kept if (one.description, one.stamps) == (description, stamps)), None)
        if loaded is None:
            self._kept = [one for one in self._kept if one.description != description]
            loaded = _Loaded(description, stamps, _attempt(description, files))
            self._kept.append(loaded)
        if isinstance(loaded.outcome, str):
            raise ConfigError(loaded.outcome)
        return loaded.outcome


def _attempt(description: Description, files: list[Path]) -> ParameterDatabase | str:
    try:
        return _load(description, files)
    except (FormatError, OverflowError) as error:
        return f"the parameter database {description.mib or ''}".strip() + f" cannot be loaded: {error}"


load_periods = _Latest()
