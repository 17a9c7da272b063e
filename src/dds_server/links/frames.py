"""A link's transfer frames: finding them in datagrams, putting them in order, and taking their packets out."""

import math
from collections.abc import Callable

import numpy as np

from dds_server.formats.ccsds.framelimits import SHORTEST
from dds_server.formats.ccsds.reassembly import Carried, Reassembler
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.columns import Integers, as_octets, starts_of
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.framing.datagrams import Traffic, units_in
from dds_server.formats.framing.pacing import Pace
from dds_server.formats.framing.reordering import Copies, Reorderer
from dds_server.formats.framing.streams import is_wholly
from dds_server.formats.framing.transferframes import Recording
from dds_server.links.sink import Sink

PROOF_WITHIN = 2.0
"""Seconds for which a whole packet of a new APID may wait for the next frame."""

_TO_SWITCH = 4
"""So many datagrams in a row of another spacecraft or coding show that it is the one that is meant."""
_MOST_STRAYS = 32
_STRAYS_KEPT_FOR = 60.0
"""Seconds. A stray is a datagram in which no frames are found yet. Later ones may show how they lie in it."""

Piece = tuple[bytes, int]
"""Octets, and when they were received."""


class FrameSink:
    """Takes a link's frames in their order, and gives their packets to its sink."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._reassembler: Reassembler | None = None
        self._reading: object = None
        """How the present reassembler reads frames. Another way needs a new one."""
        self._taken = 0
        self._lost = self._dropped = 0
        """The reassembler's counts when they were last read."""
        self._untold = 0
        """Dropped packets that `take_dropped` has not yet told of."""
        self._last_received = 0
        self._last_taken = math.inf

    def take(self, recording: Recording, units: Slices, received: Integers, now: float) -> None:
        reading = recording.identity, recording.varies, recording.layout.trailer
        if not self._reassembler or reading != self._reading:
            self.rest(now, closed=True)
            self._reassembler = recording.reassembler(
                lambda offset, octets, cause: self._sink.reject(bytes(octets), cause)
            )
            self._reading = reading
            self._lost = self._dropped = 0
        numbers = self._taken + np.arange(len(units.starts))
        carried = self._reassembler.take(recording.frames(as_octets(units.data), units.starts), numbers)
        # A packet that an earlier batch completed has waited for its proof.
        times = np.append(self._last_received, received)
        completing = np.maximum(carried.completed_at - self._taken + 1, 0)
        self._give(carried, times[completing])
        self._taken += len(numbers)
        self._last_received = int(received[-1])
        self._last_taken = now

    def rest(self, now: float, closed: bool) -> None:
        """When no frame has come for a while, give the packets that wait for one. With `closed`, none will come."""
        if self._reassembler and (closed or now >= self._last_taken + PROOF_WITHIN):
            carried = self._reassembler.release()
            if closed:
                self._reassembler.finish()
            self._give(carried, np.full(len(carried.channels), self._last_received))
            self._last_taken = math.inf

    def _give(self, carried: Carried, received: Integers) -> None:
        assert self._reassembler
        lost = self._reassembler.lost
        dropped = self._reassembler.dropped
        self._sink.lose_frames(lost - self._lost)
        self._untold += dropped - self._dropped
        self._lost = lost
        self._dropped = dropped
        self._sink.accept(carried.packets, received, carried.channels)

    def take_dropped(self) -> int:
        """Count the packets that have been dropped since the last call."""
        untold = self._untold
        self._untold = 0
        return untold


class FrameDatagrams:
    """Finds the frames in datagrams, each of which is one unit or more. How they lie is found as for a capture."""

    def __init__(self, layout: Layout, reject: Callable[[bytes, str], None], frames: FrameSink, pace: Pace) -> None:
        self._layout = layout
        self._pace = pace
        self._are_strays_searched = True
        self._reject = reject
        self._frames = frames
        self._recording: Recording | None = None
        self._order = Reorderer[Piece]()
        self._copies = Copies()
        self._strays: list[Piece] = []
        self._last_stray = 0.0

    def take(self, pieces: list[Piece], now: float, closed: bool) -> None:
        self._sort(pieces, now)
        if found := self._find(bool(pieces), closed):
            self._give(self._order.overdue(math.inf), now)
            self._recording = found
            self._order = Reorderer()
            strays = self._strays
            self._strays = []
            self._sort(strays, now)
        self._give(self._order.overdue(math.inf if closed else now), now)
        is_over = closed or now > self._last_stray + _STRAYS_KEPT_FOR
        self._reject_strays(keeping=0 if is_over else _MOST_STRAYS)

    def _find(self, has_news: bool, closed: bool) -> Recording | None:
        """Find how frames lie in the strays, if there are enough to tell."""
        needed = _TO_SWITCH if self._recording else 1
        if self._are_strays_searched or len(self._strays) < needed:
            return None
        may_search = closed or self._pace.allows()
        self._are_strays_searched = may_search
        if not (may_search or has_news):
            return None
        payloads = [data for data, _ in self._strays[-_MOST_STRAYS:]]
        found = Traffic(payloads).frames_under(self._layout, may_search)
        if not found:
            return None
        fitting = [data for data in payloads if units_in(data, found.recording)]
        if len(fitting) < needed:
            return None
        if found.is_proven or is_wholly(found, b"".join(fitting)):
            return found.recording
        return None

    def _sort(self, pieces: list[Piece], now: float) -> None:
        """Pass on the datagrams that are made of the known units, and keep the others."""
        units: list[Piece] = []
        for data, received in pieces:
            if self._recording and (places := units_in(data, self._recording)):
                self._reject_strays(keeping=0)
                units += [(data[at : at + size], received) for at, size in places]
            elif len(data) < SHORTEST:
                self._reject(data, f"{len(data)} octets that are no whole frames")
            else:
                self._strays.append((data, received))
                self._last_stray = now
                self._are_strays_searched = False
        if units and self._recording:
            self._give(self._in_order(self._recording, units, now), now)

    def _in_order(self, recording: Recording, units: list[Piece], now: float) -> list[Piece]:
        """Return the units that wait for no other, each once."""
        joined = _joined(units)
        frames = recording.frames(as_octets(joined.data), joined.starts)
        headers = recording.headers(frames)
        columns = (column.tolist() for column in (headers.channels, headers.counts, headers.count_ranges))
        ready = []
        for unit, frame, channel, count, count_range in zip(units, frames, *columns, strict=True):
            content = unit[0] if recording.varies else frame.tobytes()  # less a station's own header
            if not self._copies.has_come(content, channel, count, now):
                ready += self._order.take(unit, channel, count, count_range, now)
        return ready

    def _give(self, units: list[Piece], now: float) -> None:
        if units and self._recording:
            self._frames.take(self._recording, _joined(units), np.array([received for _, received in units]), now)

    def _reject_strays(self, keeping: int) -> None:
        while len(self._strays) > keeping:
            data, _ = self._strays.pop(0)
            self._reject(data, f"{len(data)} octets that are no whole frames of this link's spacecraft")


def _joined(units: list[Piece]) -> Slices:
    lengths = np.array([len(data) for data, _ in units], np.int64)
    return Slices(b"".join(data for data, _ in units), starts_of(lengths), lengths)
