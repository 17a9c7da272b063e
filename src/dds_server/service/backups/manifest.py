"""A backup is a folder: the tables at one instant, the files that they list, and a manifest of checksums.

What a restore cannot do without is there twice. docs/storage.md gives the layout.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from dds_server.archive.storage.losses import Loss
from dds_server.archive.storage.sectors import BadSectorError, naming_bad_sectors
from dds_server.db.tables import REVISION
from dds_server.errors import DdsError
from dds_server.files import blocks, make_folder, replacing

VERSION = 2

MANIFEST = "manifest.json"
TABLES = "tables.jsonl"
UNFINISHED = "unfinished"
"""The file that marks a backup while it is being written or deleted."""
DATA = "data"
CONFIG = "config"
OUTSIDE = "outside"
"""The folder for the files that the configuration names outside its own folder."""
SPARE = "spare"
"""The folder for second copies."""
SETTINGS = f"{CONFIG}/dds.toml"


def write_file(path: Path, chunks: Iterable[bytes]) -> str:
    """Write a private file whole, and return its digest."""
    hasher = hashlib.sha256()
    make_folder(path.parent)
    with replacing(path, 0o600) as file:
        for chunk in chunks:
            hasher.update(chunk)
            file.write(chunk)
    return hasher.hexdigest()


def digest_of(path: Path) -> str | None:
    """Return a file's SHA-256, or None if there is no such file or the disk cannot read it."""
    hasher = hashlib.sha256()
    try:
        with naming_bad_sectors(str(path)):
            for block in blocks(path):
                hasher.update(block)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, BadSectorError):
        return None
    return hasher.hexdigest()


@dataclass(frozen=True)
class Succession:
    """A backup's place in a series."""

    token: str
    follows: list[str]
    """The tokens of the installation's earlier backups that were there when it was made."""


@dataclass(frozen=True)
class Manifest:
    """A backup's list of its files, with the state of the installation when it was made."""

    files: dict[str, str | None]
    """The SHA-256 of each file, by its name. It is None where the manifest itself is lost."""
    schema: str = REVISION
    version: int = VERSION
    software: str = ""
    at: str = ""
    identity: str | None = None
    change: int = 0
    """`identity` and `change` are the archive's stamp."""
    home: str | None = None
    """The folder of the installation's dds.toml."""
    was_serving: bool = False
    """Whether a server was running."""
    missing_journals: list[str] = field(default_factory=list)
    """The journals that the installation had lost already."""
    doubts: list[dict[str, Any]] = field(default_factory=list)
    """The installation's faults that the copy took over, and that nothing in it would show. Each is a Loss."""
    faults: list[str] = field(default_factory=list)
    """All that was wrong when it was made. Without any, the backup was whole."""
    token: str | None = None
    follows: list[str] = field(default_factory=list)
    """`token` and `follows` are its Succession, if it is of a series."""

    def pack(self) -> bytes:
        return json.dumps(vars(self) | {"checksum": _checksum(vars(self))}, indent=1).encode()


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def _parse(path: Path) -> Manifest | None:
    """Read a manifest's file. Returns None if it is missing or damaged."""
    try:
        if not digest_of(path):
            return None
        return unpack_manifest(path.read_bytes(), str(path.parent))
    except FileNotFoundError:
        return None


def unpack_manifest(content: bytes, backup: str) -> Manifest | None:
    """Read the manifest of the backup with this address. Returns None if it is damaged."""
    try:
        fields = json.loads(content)
        checksum = fields.pop("checksum", None)
        is_first_version = (fields["version"], checksum) == (1, None) and fields["schema"] in ("0001", "0002")
        if not is_first_version and checksum != _checksum(fields):
            return None
        if fields["version"] > VERSION or fields["schema"] > REVISION:
            raise DdsError(f"{backup} is from a newer dds-server ({fields['software']}); upgrade this one")
        manifest = Manifest(**fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    leads_outside = any(name.startswith("/") or ".." in PurePosixPath(name).parts for name in manifest.files)
    if leads_outside or TABLES not in manifest.files:
        return None
    return manifest


class Backup:
    """A backup's folder, to read from. `faults` has what is wrong with its manifest."""

    def __init__(self, folder: Path, manifest: Manifest | None = None) -> None:
        self.folder = folder
        self.data_dir = folder / DATA
        self.faults: list[str] = []
        self.has_manifest = True
        self.manifest = manifest or self._read_manifest()

    def _read_manifest(self) -> Manifest:
        first = _parse(self.folder / MANIFEST)
        spare = _parse(self.folder / SPARE / MANIFEST)
        if first:
            if not spare and first.version > 1:
                self.faults.append(f"{SPARE}/{MANIFEST} is damaged or missing")
            return first
        is_unfinished = (self.folder / UNFINISHED).exists()
        if is_unfinished or not (spare or (self.folder / TABLES).is_file()):
            raise DdsError(f"{self.folder} has no {MANIFEST}: it is no backup, or one that did not finish")
        self.faults.append(f"{MANIFEST} is damaged or missing")
        return spare or self._from_its_files()

    def _from_its_files(self) -> Manifest:
        """Make a manifest that stands in for a lost one. The archive's files have checksums of their own."""
        self.has_manifest = False
        names = [path.relative_to(self.folder).as_posix() for path in self.folder.rglob("*") if path.is_file()]
        with (self.folder / TABLES).open("rb") as lines:
            is_first_schema = any(line.startswith(b'["ingests"') and b'"clock_layout"' not in line for line in lines)
        return Manifest(dict.fromkeys(names), "0001" if is_first_schema else REVISION)

    @property
    def fingerprint(self) -> str:
        """A digest that tells this backup from every other, wherever it lies."""
        return _checksum(vars(self.manifest))

    @property
    def doubts(self) -> list[Loss]:
        return [Loss(**doubt) for doubt in self.manifest.doubts]

    def copies_of(self, name: str) -> tuple[Path, Path]:
        return self.folder / name, self.folder / SPARE / name

    def sound_copy(self, name: str) -> Path | None:
        """Find the file or its spare, whichever has the manifest's digest."""
        expected = self.manifest.files.get(name)
        for path in self.copies_of(name):
            found = digest_of(path)
            if found and expected in (found, None):
                return path
        return None

    def fault_of(self, name: str) -> str:
        """Say what is wrong with a file that is known not to be sound."""
        state = "damaged" if (self.folder / name).exists() else "missing"
        return f"{name} is {state}"

    def names_in(self, *folders: str) -> list[str]:
        """List the manifest's files below these folders."""
        prefixes = tuple(f"{folder}/" for folder in folders)
        return [name for name in self.manifest.files if name.startswith(prefixes)]
