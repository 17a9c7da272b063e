"""A telecommand as the history keeps it (ESA RO-ESC-IF-5003, 7.7)."""

from dataclasses import dataclass, field
from enum import IntEnum

from dds_server.formats.esa.ddsheader import CommandHeader

STAGES = ("uplink", "acceptance", "completion", "playback_acceptance", "playback_completion")


class Status(IntEnum):
    """The verification flags of 7.7.2.2."""

    NOT_APPLICABLE = 0
    IDLE = 1
    PENDING = 2
    PASSED = 4
    FAILED = 8
    UNVERIFIED = 16
    UNKNOWN = 32
    TIMED_OUT = 64
    SCC_ONLY = 128
    ASSUMED = 256


@dataclass(frozen=True)
class Command:
    """A telecommand, with the times of its uplink and execution and how each stage of it went."""

    name: str
    description: str
    sequence: str
    uplink: int
    execution: int
    packet: bytes
    stages: tuple[int | None, ...] = (None,) * len(STAGES)
    """The Status of each of STAGES; None where the control system said nothing."""
    parameters: tuple[tuple[str, str], ...] = ()
    execution_stated: bool = field(default=True, compare=False)

    @property
    def flags(self) -> tuple[int, ...]:
        return tuple(Status.UNKNOWN if stage is None else stage for stage in self.stages)

    def pack(self) -> bytes:
        header = CommandHeader(self.uplink, self.execution, self.flags, len(self.packet), self.name, self.sequence)
        return header.pack() + self.packet

    @classmethod
    def unpack(cls, record: bytes) -> "Command":
        header = CommandHeader.unpack(record)
        packet = record[CommandHeader.SIZE :]
        return cls(header.name, "", header.sequence, header.uplink, header.time, packet, header.stages)
