"""All that a link's own process needs to know. It is spared the configuration, which is slow to load."""

from dataclasses import dataclass
from pathlib import Path

from dds_server.formats.addresses import Endpoint, Network
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.framing.prefixed import Wrapping


@dataclass(frozen=True)
class Plan:
    name: str
    endpoint: Endpoint
    connects: bool
    allow: tuple[Network, ...]
    interface: str | None
    format: str
    station: int
    channel: int
    silence: int
    """Seconds."""
    folder: Path
    reserve: int
    with_crc: frozenset[int]
    time_offset: int | None
    wrapping: Wrapping
    frames: Layout | None
    keep_idle: bool

    @property
    def place(self) -> tuple[object, ...]:
        """What its sockets and journals depend on. A running link takes any other change without closing them."""
        return self.endpoint, self.connects, self.interface, self.folder

    @property
    def coding(self) -> tuple[object, ...]:
        """What its decoders depend on. They are made anew when this changes."""
        return self.format, self.with_crc, self.time_offset, self.wrapping, self.frames
