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
