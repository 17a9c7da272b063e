"""Putting what a link has decoded into its journal, and counting it."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dds_server.errors import explain
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.columns import Integers, as_octets, slices, unsigned
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.framing.peeking import good_crcs
from dds_server.links.plan import Plan
from dds_server.links.writing import JournalWriter

DAMAGE_KEPT = 1 << 20
"""Octets in a second. More than that is only counted."""

_COST_OF_A_NOTE = 5000
_BLOCK_PACKETS = 20_000
_LOGGED_EVERY = 10

log = logging.getLogger(__name__)


@dataclass
class Figures:
    """Since the link started."""

    state: str = "starting"
    address: str = ""
    fault: str | None = None
    """Why it cannot listen, connect or write at present."""
    connections: int = 0
    packets: int = 0
    octets: int = 0
    last_packet: int | None = None
    idle: int = 0
    rejected: int = 0
    rejected_bytes: int = 0
    last_rejected: str | None = None
    lost_frames: int = 0
    dropped_packets: int = 0
    """Those whose start came, and that are not stored: for a lost frame, a wrong length or a wrong CRC."""
    refused: int = 0
    """Connections and datagrams from addresses that are not allowed, and connections beyond the limit."""
    kernel_drops: int | None = None


class Recorder:
    def __init__(self, plan: Plan, figures: Figures) -> None:
        self._plan = plan
        self._figures = figures
        self.writer = JournalWriter(plan.folder, plan.name, plan.station, plan.silence, plan.reserve)
        self._unwritten: deque[Callable[[], None]] = deque()
        self._damage_room, self._room_renewed = 0, 0.0
        self._next_logged = 0.0
        self.fault: str | None = None

    def change(self, plan: Plan) -> None:
        self._plan = plan
        self.writer.change(plan.station, plan.silence, plan.reserve)

    def accept(self, packets: Slices, received: Integers, channels: Integers | None, checked: bool = False) -> None:
        plan, figures = self._plan, self._figures
        good = good_crcs(packets, () if checked else plan.with_crc)
        for octets in slices(packets.data, packets.starts[~good], packets.lengths[~good]):
            self.reject(octets, "a wrong CRC")
            figures.dropped_packets += 1
        if not plan.keep_idle:
            idle = good & (unsigned(as_octets(packets.data), packets.starts, 2) & 0x7FF == IDLE_APID)
            figures.idle += int(idle.sum())
            good &= ~idle
        channels = np.full(len(good), plan.channel) if channels is None else channels
        chosen = np.flatnonzero(good)
        for first in range(0, len(chosen), _BLOCK_PACKETS):
            some = chosen[first : first + _BLOCK_PACKETS]
            part = Slices(packets.data, packets.starts[some], packets.lengths[some])
            self._unwritten.append(partial(self._write, part, received[some], channels[some]))

    def _write(self, packets: Slices, received: Integers, channels: Integers) -> None:
        self.writer.add_packets(packets, received, channels)
        self._figures.packets += len(received)
        self._figures.octets += int(packets.lengths.sum())
        self._figures.last_packet = time.time_ns() // 1000

    def reject(self, octets: bytes, cause: str) -> None:
        figures, now = self._figures, time.monotonic()
        figures.rejected, figures.rejected_bytes = figures.rejected + 1, figures.rejected_bytes + len(octets)
        figures.last_rejected = cause
        if now > self._next_logged:
            self._next_logged = now + _LOGGED_EVERY
            log.warning("rejected %d octets: %s", len(octets), cause)
        if now > self._room_renewed + 1:
            self._damage_room, self._room_renewed = DAMAGE_KEPT, now
        if self._damage_room > 0 and octets:
            self._unwritten.append(partial(self.writer.add_damage, octets[: self._damage_room], cause))
            self._damage_room -= max(len(octets), _COST_OF_A_NOTE)

    def lose_frames(self, count: int) -> None:
        self._figures.lost_frames += count

    def flush(self) -> bool:
        """Whether all is written. What the disk refuses is kept for the next try."""
        try:
            while self._unwritten:
                self._unwritten[0]()
                self._unwritten.popleft()
        except OSError as error:
            if not self.fault:
                log.error("cannot write its journal, and reads no more until it can: %s", explain(error))
            self.fault = f"cannot write its journal: {explain(error)}"
            return False
        if self.fault:
            log.info("can write again")
        self.fault = None
        self.writer.end_if_silent()
        return True
