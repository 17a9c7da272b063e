"""Taking the packets out of transfer frames, channel by channel (CCSDS 132.0-B and 732.0-B, 4.3.2).

The packet zones of a channel are laid end to end. Each first header pointer starts a chain of lengths, which must lead
to the next pointer. So a fault costs only the packet that it touches.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.ccsds.transferframes import NO_START, Headers, Layout, count_range, passes_fecf, read_headers
from dds_server.formats.columns import Integers, Mask, Octets, gather, starts_of, unsigned
from dds_server.formats.framing.chunks import CHUNK, MAX_RECORDS, Frames, Reject


@dataclass
class Tally:
    """What came on one virtual channel."""

    frames: int = 0
    """Good ones, with the idle."""
    idle: int = 0
    lost: int = 0
    """The fewest that explain the counts; bad frames are among them. A count that wrapped unseen hides more."""
    jumps: int = 0
    """Places where the count stood still or went back, which say nothing of how many frames are lost."""
    bad: int = 0
    repeated: int = 0
    private: int = 0
    """Frames that say that they hold no packets."""
    partial_packets: int = 0
    """Those whose start came, and whose end did not."""


@dataclass
class _Channel:
    tally: Tally = field(default_factory=Tally)
    last_count: int | None = None
    last_frame: Octets | None = None
    begun: Octets = field(default_factory=lambda: np.empty(0, np.uint8))
    """The start of a packet that the next frame is to go on with."""
    begun_at: int = 0


@dataclass(frozen=True)
class _Zones:
    """One channel's packet zones, end to end. The first is what earlier frames left unfinished."""

    data: Octets
    starts: Integers
    ends: Integers
    pointers: Integers
    """Within `data`; -1 where no packet starts."""
    follows: Mask
    """Whether no frame is missing before it."""
    offsets: Integers
    """Of each one's frame in its file."""


@dataclass(frozen=True)
class _Chains:
    """Where the lengths lead from each pointer: to the last packet that starts in its zone, or to what is no packet."""

    starts: Integers
    sizes: Integers
    """Of the packets before those."""
    last: Integers
    last_size: Integers
    """0 if what is there is no packet header."""


def _follow_lengths(data: Octets, pointers: Integers, ends: Integers) -> _Chains:
    """In all zones at once."""
    last, last_size = pointers.copy(), np.zeros(len(pointers), np.int64)
    starts, sizes = [pointers[:0]], [pointers[:0]]
    going = np.arange(len(pointers))
    while len(going):
        at = last[going]
        header = unsigned(data, at, HEADER_SIZE)
        size = np.where((header >> 45 == 0) & (header > 0), (header & 0xFFFF) + 7, 0)
        last_size[going] = size
        inside = (size > 0) & (at + size < ends[going])
        starts.append(at[inside])
        sizes.append(size[inside])
        going = going[inside]
        last[going] += sizes[-1]
    return _Chains(np.concatenate(starts), np.concatenate(sizes), last, last_size)


@dataclass(frozen=True)
class Carried:
    """Packets in the order in which frames completed them."""

    packets: Frames
    channels: Integers
    completed_at: Integers
    """The offset of the frame that held each one's last octet."""


class Reassembler:
    """Takes one spacecraft's frames in their order."""

    def __init__(self, layout: Layout, aos: bool, reject: Reject) -> None:
        self._layout = layout
        self._aos = aos
        self._reject = reject
        self._channels: dict[int, _Channel] = defaultdict(_Channel)

    @property
    def lost(self) -> int:
        """Frames, so far."""
        return sum(channel.tally.lost for channel in self._channels.values())

    def finish(self) -> dict[int, Tally]:
        """By channel."""
        for channel in self._channels.values():
            channel.tally.partial_packets += bool(channel.begun.any())
            channel.begun = channel.begun[:0]
        return {number: self._channels[number].tally for number in sorted(self._channels)}

    def take(self, frames: Octets, offsets: Integers) -> Carried:
        """`frames` has one in each row, and `offsets` says where each is in its file."""
        headers = read_headers(frames, self._layout, self._aos)
        good = self._good(frames, headers, offsets)
        pieces, found, size = [], [np.empty((4, 0), np.int64)], 0
        for number in np.unique(headers.channels[good]).tolist():
            channel = self._channels[number]
            chosen = _without_repeats(channel, frames, headers, np.flatnonzero(good & (headers.channels == number)))
            zones = self._zones(channel, frames, headers, offsets, chosen)
            starts, sizes = self._packets(number, zones)
            completed_at = zones.offsets[np.searchsorted(zones.ends, starts + sizes)]
            found.append(np.stack([starts + size, sizes, completed_at, np.full(len(starts), number)]))
            pieces.append(zones.data.data)
            size += len(zones.data)
        starts, sizes, completed_at, channels = np.concatenate(found, axis=1)
        order = np.argsort(completed_at, kind="stable") if len(pieces) > 1 else slice(None)
        return Carried(Frames(b"".join(pieces), starts[order], sizes[order]), channels[order], completed_at[order])

    def _good(self, frames: Octets, headers: Headers, offsets: Integers) -> Mask:
        room = headers.beyond - headers.first
        has_packets = ~(headers.idle | headers.private)
        astray = has_packets & ((room <= 0) | ((headers.pointers != NO_START) & (headers.pointers >= room)))
        corrupt = ~passes_fecf(frames) if self._layout.fecf else np.zeros(len(frames), bool)
        for index in np.flatnonzero(corrupt | astray).tolist():
            number = int(headers.channels[index])
            self._channels[number].tally.bad += 1
            fault = "a wrong FECF" if corrupt[index] else "a first header pointer beyond its data"
            self._reject(int(offsets[index]), frames[index].data, f"a frame of channel {number} with {fault}")
        return np.asarray(~(corrupt | astray))

    def _zones(
        self, channel: _Channel, frames: Octets, headers: Headers, offsets: Integers, chosen: Integers
    ) -> _Zones:
        idle, private = headers.idle[chosen], headers.private[chosen]
        follows = self._follow_counts(channel, headers.counts[chosen], idle) & ~private
        channel.tally.frames += len(chosen)
        channel.tally.idle += int(idle.sum())
        channel.tally.private += int(private.sum())
        has_packets = ~(idle | private)
        first, pointers = headers.first[chosen], headers.pointers[chosen]
        sizes = np.where(has_packets, headers.beyond[chosen] - first, 0)
        data = gather(frames.reshape(-1), (chosen * frames.shape[1] + first)[has_packets], sizes[has_packets])
        sizes = np.append(len(channel.begun), sizes)
        pointers = np.append(0 if len(channel.begun) else NO_START, np.where(has_packets, pointers, NO_START))
        starts = starts_of(sizes)
        return _Zones(
            np.concatenate([channel.begun, data]),
            starts,
            starts + sizes,
            np.where(pointers == NO_START, -1, starts + pointers),
            np.append(False, follows),
            np.append(channel.begun_at, offsets[chosen]),
        )

    def _follow_counts(self, channel: _Channel, counts: Integers, idle: Mask) -> Mask:
        """Which frames come straight after the one before."""
        if not len(counts):
            return np.zeros(0, bool)
        whole = count_range(self._aos)
        steps = np.diff(counts, prepend=counts[0] - 1 if channel.last_count is None else channel.last_count) % whole
        forward = (steps > 0) & (steps <= whole // 2)
        channel.tally.lost += int((steps[forward] - 1).sum())
        channel.tally.jumps += int((~forward & ~idle).sum())  # idle frames need not be counted
        channel.last_count = int(counts[-1])
        return np.asarray(steps == 1)

    def _packets(self, number: int, zones: _Zones) -> tuple[Integers, Integers]:
        channel = self._channels[number]
        opening = np.flatnonzero(zones.pointers >= 0)
        chains = _follow_lengths(zones.data, zones.pointers[opening], zones.ends[opening])
        # A chain reaches as far as the next zone with a pointer, or else a lost frame, or else the end.
        stops = np.append(np.flatnonzero((zones.pointers >= 0) | ~zones.follows), len(zones.starts))
        stop = stops[np.searchsorted(stops, opening, "right")]
        reach = np.append(zones.starts, len(zones.data))[stop]
        is_continued = np.append(zones.follows, False)[stop]
        goal = np.where(is_continued, np.append(zones.pointers, 0)[stop], reach)
        end = chains.last + chains.last_size
        whole = (chains.last_size > 0) & ((end == goal) | (end == reach))
        unfinished = ~is_continued & ~whole & ((end > reach) | (chains.last + HEADER_SIZE > reach))
        waits = unfinished & (stop == len(zones.starts))
        channel.tally.partial_packets += int((unfinished & ~waits).sum())
        channel.begun = zones.data[chains.last[-1] :].copy() if waits.any() else zones.data[:0].copy()
        channel.begun_at = int(zones.offsets[opening[-1]]) if waits.any() else 0
        for index in np.flatnonzero(~whole & ~unfinished).tolist():
            octets = zones.data[chains.last[index] : goal[index]]
            if octets.any():  # some senders fill a frame with zeros instead of an idle packet
                fault = "a packet whose length disagrees with the next first header pointer"
                cause = f"in a frame of channel {number}, {fault if chains.last_size[index] else 'no space packet'}"
                self._reject(int(zones.offsets[opening[index]]), octets.data, cause)
        starts = np.concatenate([chains.starts, chains.last[whole]])
        order = np.argsort(starts, kind="stable")
        return starts[order], np.concatenate([chains.sizes, chains.last_size[whole]])[order]


def in_batches(parts: Iterable[Carried]) -> Iterator[Carried]:
    """Joined and cut to the size in which a file of bare packets is read."""
    waiting: list[Carried] = []
    for part in chain(parts, [None]):
        waiting += [part] if part and len(part.channels) else []
        sizes = np.array([len(one.packets.data) for one in waiting], np.int64)
        count = sum(len(one.channels) for one in waiting)
        if waiting and (part is None or sizes.sum() >= CHUNK // 2 or count >= MAX_RECORDS // 2):
            starts = [one.packets.starts + base for one, base in zip(waiting, starts_of(sizes), strict=True)]
            others = [(one.packets.lengths, one.channels, one.completed_at) for one in waiting]
            columns = np.vstack([np.concatenate(starts), np.concatenate(others, axis=1)])
            data, waiting = b"".join(one.packets.data for one in waiting), []
            for some in np.array_split(columns, -(-count // MAX_RECORDS), axis=1):
                yield Carried(Frames(data, some[0], some[1]), some[2], some[3])


def _without_repeats(channel: _Channel, frames: Octets, headers: Headers, chosen: Integers) -> Integers:
    """A frame that was recorded twice running counts once."""
    repeats = np.zeros(len(chosen), bool)
    suspects = np.flatnonzero(np.diff(headers.counts[chosen]) == 0) + 1
    repeats[suspects] = (frames[chosen[suspects]] == frames[chosen[suspects - 1]]).all(axis=1)
    repeats[0] = channel.last_frame is not None and np.array_equal(frames[chosen[0]], channel.last_frame)
    repeats &= ~headers.idle[chosen]
    channel.last_frame = frames[chosen[-1]].copy()
    channel.tally.repeated += int(repeats.sum())
    return chosen[~repeats]
