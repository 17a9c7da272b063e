"""Loading a database when it is first needed, and again when its files have changed."""

import hashlib
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.esa.mib import find_tables
from dds_server.formats.text import format_size, printable
from dds_server.formats.xmltree import Node, parse_tree
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.mib import packets
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.xtce import containers

MAX_SIZE = 50_000_000
"""Of all the files that are read."""


@dataclass(frozen=True)
class Description:
    """All that decides what is loaded."""

    mib: Path | None
    xtce: tuple[Path, ...]
    constants: Mapping[str, float]
    """By name in lower case."""
    service: Mapping[int, tuple[int, int]]
    """By APID, the octets of the type and the subtype."""

    def files(self) -> list[Path]:
        return list(find_tables(self.mib).values()) if self.mib else list(self.xtce)


def _trees(paths: tuple[Path, ...]) -> Iterator[Node]:
    return (parse_tree(path.read_bytes(), path.name) for path in paths)


def _load(description: Description, files: list[Path]) -> ParameterDatabase:
    if sum(path.stat().st_size for path in files) > MAX_SIZE:
        raise FormatError(f"its files are larger than the limit of {format_size(MAX_SIZE)}")
    digest = hashlib.sha256()
    for path in sorted(files, key=lambda path: path.name.lower()):
        digest.update(path.read_bytes())
    if description.mib:
        tables = Tables(find_tables(description.mib))
        database = packets.load(tables, description.service.__getitem__, description.constants)
    else:
        database = containers.load(_trees(description.xtce), description.constants)
    given = {parameter.name.lower() for parameter in database.parameters.values() if parameter.constant is not None}
    for name in description.constants.keys() - given - set(map(str.lower, database.full_names)):
        database.findings.faults[f"parameters.constants: there is no parameter {name}"] = None
    # People edit a database without changing its version.
    database.version = f"{printable(database.version)[:200]} [{digest.hexdigest()[:8]}]"
    return database


class _Latest:
    """A process serves one mission, so one database is kept. So is the fault of one that cannot be loaded."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._key: object = None
        self._outcome: ParameterDatabase | str = ""

    def __call__(self, description: Description) -> ParameterDatabase:
        with self._lock:
            try:
                files = description.files()
                key = description, [(path, (at := path.stat()).st_ino, at.st_size, at.st_mtime_ns) for path in files]
                if key != self._key:
                    self._key, self._outcome = None, ""
                    self._outcome = self._attempt(description, files)
                    self._key = key
            except (OSError, FormatError) as error:
                raise ConfigError(f"the parameter database cannot be read: {explain(error)}") from None
            if isinstance(self._outcome, str):
                raise ConfigError(self._outcome)
            return self._outcome

    @staticmethod
    def _attempt(description: Description, files: list[Path]) -> ParameterDatabase | str:
        try:
            return _load(description, files)
        except (FormatError, OverflowError) as error:
            return f"the parameter database {description.mib or ''}".strip() + f" cannot be loaded: {error}"


load = _Latest()
