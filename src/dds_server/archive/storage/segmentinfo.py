"""What is known of a segment without reading it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class SegmentInfo:
    """What SQL knows of a segment."""

    path: str
    stream: int
    count: int
    size: int
    checksum: int
    first_time: int
    last_time: int
    first_clock: int
    last_clock: int
    first_received: int
    last_received: int
    first_arrival: int
    last_arrival: int
    first_count: int | None
    last_count: int | None
    """The sequence counts at its ends, if there is no gap between them."""
    packed: bool | None = None
    undated: int | None = None
    """How many of its packets nothing could date, if any."""


@dataclass(frozen=True)
class InMemory(SegmentInfo):
    """A segment that is no file: packets that only a journal has so far."""

    content: bytes = field(compare=False, repr=False, kw_only=True)
