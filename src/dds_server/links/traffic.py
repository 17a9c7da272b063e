"""The figures that links and feeds have in common."""

from dataclasses import dataclass


@dataclass
class Traffic:
    """The state of a link or a feed, and what it has carried since it started."""

    state: str = "starting"
    address: str = ""
    fault: str | None = None
    """Why it cannot listen, connect or write at present."""
    connections: int = 0
    packets: int = 0
    octets: int = 0
    last_packet: int | None = None
