"""What a dialect decides about an off-line volume: its names."""

from dataclasses import dataclass
from typing import Protocol

from dds_server.config.profile import Profile
from dds_server.formats.times import to_datetime
from dds_server.model.source import Source


@dataclass(frozen=True)
class Volume:
    """One disc of one issue of a period."""

    period: int
    version: str
    number: int
    total: int
    since: int
    before: int

    def date(self, pattern: str = "%y%m%d") -> str:
        return to_datetime(self.period).strftime(pattern)

    @property
    def id(self) -> str:
        return f"{self.date()}{self.number}{self.version}"


class Layout(Protocol):
    """A dialect's names for a volume and its files."""

    DELIMITATION: str
    FILENAME_PARAMETER: str
    SYSTEM_FOLDER: str
    LONG_NAMES: bool
    """Whether the names are beyond ISO 9660 level 1."""

    def label(self, volume: Volume) -> str: ...

    def paths(self, profile: Profile, source: Source, volume: Volume, number: int) -> tuple[str, str]:
        """Return the paths of a source's data and its description. `number` counts the volume's data files from 1."""
