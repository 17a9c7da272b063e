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
from dds_server.links.traffic import Traffic
from dds_server.links.writing import JournalWriter

DAMAGE_KEPT = 1 << 20
"""Octets in a second. More than that is only counted."""

_APID_BITS = 0x7FF
_COST_OF_A_NOTE = 5000
"""The least that one rejected piece takes from DAMAGE_KEPT."""
_BLOCK_PACKETS = 20_000
_LOGGED_EVERY = 10

log = logging.getLogger(__name__)


@dataclass
class Figures(Traffic):
    """What a link has done since it started."""

    idle: int = 0
    rejected: int = 0
    rejected_bytes: int = 0
    last_rejected: str | None = None
    lost_frames: int = 0
    dropped_packets: int = 0
    """Packets whose start came, and that are not stored: for a lost frame, a wrong length or a wrong CRC."""
    refused: int = 0
    """Connections and datagrams from addresses that are not allowed, and connections beyond the limit."""
    kernel_drops: int | None = None


class Recorder:
    """A link's sink. It queues packets and damage for the journal, and `flush` writes them."""

    def __init__(self, plan: Plan, figures: Figures) -> None:
        self._plan = plan
        self._figures = figures
        self.writer = JournalWriter(plan.folder, plan.name, plan.station, plan.silence, plan.reserve)
        self._unwritten: deque[Callable[[], None]] = deque()
        self._damage_room = 0
        self._room_renewed = 0.0
        self._next_logged = 0.0
        self.fault: str | None = None

    def change(self, plan: Plan) -> None:
        self._plan = plan
        self.writer.change(plan.station, plan.silence, plan.reserve)

    def accept(self, packets: Slices, received: Integers, channels: Integers | None, checked: bool = False) -> None:
        """Queue the packets for writing, less those with a wrong CRC and idle ones that are not to be kept."""
        plan = self._plan
        figures = self._figures
        good = good_crcs(packets, () if checked else plan.with_crc)
        for octets in slices(packets.data, packets.starts[~good], packets.lengths[~good]):
            self.reject(octets, "a wrong CRC")
            figures.dropped_packets += 1
        if not plan.keep_idle:
            apids = unsigned(as_octets(packets.data), packets.starts, 2) & _APID_BITS
            idle = good & (apids == IDLE_APID)
            figures.idle += int(idle.sum())
            good &= ~idle
        if channels is None:
            channels = np.full(len(good), plan.channel)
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
        """Count rejected octets, and queue as many for writing as this second has room for."""
        figures = self._figures
        now = time.monotonic()
        figures.rejected += 1
        figures.rejected_bytes += len(octets)
        figures.last_rejected = cause
        if now > self._next_logged:
            self._next_logged = now + _LOGGED_EVERY
            log.warning("rejected %d octets: %s", len(octets), cause)
        if now > self._room_renewed + 1:
            self._damage_room = DAMAGE_KEPT
            self._room_renewed = now
        if self._damage_room > 0 and octets:
            self._unwritten.append(partial(self.writer.add_damage, octets[: self._damage_room], cause))
            self._damage_room -= max(len(octets), _COST_OF_A_NOTE)

    def lose_frames(self, count: int) -> None:
        self._figures.lost_frames += count

    def flush(self) -> bool:
        """Write what is queued, and say whether all of it is written.

        What the disk refuses is kept for the next try.
        """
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
