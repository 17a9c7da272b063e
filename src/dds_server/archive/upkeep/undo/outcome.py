"""What undoing does to one ingest, and the state that its steps share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from sqlalchemy import Executable

from dds_server.archive.storage.turn import Turn
from dds_server.config.loading import Config
from dds_server.files import make_folder, replacing, require_space
from dds_server.model.request import safe_filename


@dataclass
class Undone:
    """What undoing did to one ingest, or would do."""

    arrival: int
    name: str
    format: str
    removed: int = 0
    kept: int = 0
    """So much of what it had stored stays, because another standing ingest brought it too."""
    reverted: int = 0
    """Commands that lose what it said of them."""
    saved: str | None = None
    restore: list[str] = field(default_factory=list)
    """The command that brings it back."""
    repeat: list[dict[str, Any]] = field(default_factory=list)
    """Ingests that may have brought the same, at a time when that was not recorded."""
    warnings: list[str] = field(default_factory=list)


@dataclass
class Undoing:
    """One turn that undoes some ingests."""

    turn: Turn
    config: Config
    rows: dict[int, Any]
    outcomes: dict[int, Undone]
    folder: Path | None
    """Where their data is saved; None in a dry run."""
    statements: list[Executable] = field(default_factory=list)
    """To be run in the one transaction that makes it all happen."""

    def file_name(self, number: int, ending: str) -> str:
        return f"{number:08d}-{safe_filename(Path(self.rows[number].name).name)}{ending}"

    @contextmanager
    def saving(self, number: int, name: str, size: int) -> Iterator[IO[bytes]]:
        """Open a file for an ingest's data. It is whole and on the disk before anything is removed."""
        assert self.folder
        path = self.folder.absolute() / name
        require_space(make_folder(path.parent), size, self.turn.reserve)
        with replacing(path, temporary=self.folder / self.turn.marker.name) as file:
            yield file
        self.outcomes[number].saved = str(path)
        self.outcomes[number].restore = ["dds", "ingest", str(path)]
