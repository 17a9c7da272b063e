"""Taking the packets out of transfer frames, channel by channel (CCSDS 132.0-B, 732.0-B and 732.1-B).

A fault costs only the packets that it touches.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dds_server.formats.ccsds.framecounts import ChannelCount, MasterCount
from dds_server.formats.ccsds.framecounts import Tally as Tally
from dds_server.formats.ccsds.transferframes import NOWHERE, Headers, Layout, passes_fecf, read_headers, stated_lengths
from dds_server.formats.ccsds.zones import Proof, Unpacker, Zones
from dds_server.formats.columns import Integers, Mask, Octets, gather, starts_of
from dds_server.formats.framing.chunks import CHUNK, MAX_RECORDS, Reject, Slices


@dataclass
class _Lane:
    """The state of a sequence of frames through which packets run on: a channel, or in USLP one of its MAPs."""

    begun: Octets = field(default_factory=lambda: np.empty(0, np.uint8))
    """The octets that the next frame is to go on with, or to prove."""
    begun_at: int = 0
    """The offset of the frame in which they start."""
    is_doubtful: bool = False
    """Whether a frame may be missing within them."""
    totals: Integers = field(default_factory=lambda: np.full((1, 2), -1))
    """The running totals of its channel's count, at its last frame."""


class _Channel:
    """The state of one virtual channel."""

    def __init__(self) -> None:
        self.tally = Tally()
        self.proof = Proof()
        self.count = ChannelCount(self.tally)
        self.last_frame: Octets | None = None
        self.last_count = -1
        self.count_stands = False
        """Whether two different frames in a row have had the same count."""
        self.lanes: dict[int, _Lane] = defaultdict(_Lane)


@dataclass(frozen=True)
class Carried:
    """Packets in the order in which frames completed them."""

    packets: Slices
    channels: Integers
    completed_at: Integers
    """The offset of the frame that held each one's last octet."""


class _Gathering:
    """Collects the packets of several lanes."""

    def __init__(self) -> None:
        self._pieces: list[Octets] = []
        self._columns = [np.empty((4, 0), np.int64)]

    def add(self, data: Octets, starts: Integers, sizes: Integers, completed_at: Integers, channel: int) -> None:
        base = sum(map(len, self._pieces))
        self._columns.append(np.stack([starts + base, sizes, completed_at, np.full(len(starts), channel)]))
        self._pieces.append(data)

    def carried(self) -> Carried:
        """Return all that was added, in one buffer and in the order of completion."""
        starts, sizes, completed_at, channels = np.concatenate(self._columns, axis=1)
        order = np.argsort(completed_at, kind="stable") if len(self._pieces) > 1 else slice(None)
        data = b"".join(piece.data for piece in self._pieces)
        return Carried(Slices(data, starts[order], sizes[order]), channels[order], completed_at[order])


class Reassembler:
    """Takes the packets out of one spacecraft's frames, which must come in their order.

    USLP frames that `vary` in length each state their own.
    """

    def __init__(self, layout: Layout, kind: int, reject: Reject, vary: bool = False) -> None:
        self._layout = layout
        self._kind = kind
        self._reject = reject
        self._vary = vary
        self._channels: dict[int, _Channel] = defaultdict(_Channel)
        self._master = MasterCount()
        self._unpacker = Unpacker(layout.fecf)

    @property
    def lost(self) -> int:
        """How many frames have been lost so far."""
        return sum(channel.tally.lost for channel in self._channels.values())

    @property
    def dropped(self) -> int:
        """How many packets have been left out so far, although their start came."""
        return sum(one.tally.partial_packets + one.tally.unproven_packets for one in self._channels.values())

    @property
    def proof(self) -> Proof:
        return self._unpacker.proof

    def take(self, frames: Octets, offsets: Integers) -> Carried:
        """Return the packets that these frames complete.

        `frames` has one in each row, and `offsets` says where each is in its file.
        """
        lengths = stated_lengths(frames) if self._vary else None
        headers = read_headers(frames, self._layout, self._kind, lengths)
        good = np.flatnonzero(self._good(frames, headers, offsets, lengths))
        master = None
        if headers.master_counts is not None and len(good):
            master = np.zeros((len(frames), 2), np.int64)
            master[good] = self._master.follow(headers.master_counts[good])
        found = _Gathering()
        for number in np.unique(headers.channels[good]).tolist():
            channel = self._channels[number]
            of_channel = good[headers.channels[good] == number]
            chosen = _without_repeats(channel, frames, headers, of_channel)
            if not len(chosen):
                continue
            totals = _count(channel, headers, chosen, master)
            for lane in np.unique(headers.lanes[chosen]).tolist():
                is_own = headers.lanes[chosen] == lane
                zones = _zones(channel.lanes[lane], frames, headers, chosen[is_own], totals[is_own])
                self._unpack(number, channel.lanes[lane], zones, offsets[chosen[is_own]], found, can_wait=True)
        return found.carried()

    def release(self) -> Carried:
        """Give the whole packets that wait for the next frame's proof, since that is not coming soon."""
        found = _Gathering()
        for number, channel in self._channels.items():
            for lane in channel.lanes.values():
                if len(lane.begun):
                    no_offsets = np.empty(0, np.int64)
                    self._unpack(number, lane, _lone_zone(lane.begun), no_offsets, found, can_wait=False)
        return found.carried()

    def finish(self) -> dict[int, Tally]:
        """Give up what is unfinished, and say what came on each channel."""
        for channel in self._channels.values():
            channel.tally.partial_packets += sum(bool(lane.begun.any()) for lane in channel.lanes.values())
            channel.lanes.clear()
        return {number: self._channels[number].tally for number in sorted(self._channels)}

    def _good(self, frames: Octets, headers: Headers, offsets: Integers, lengths: Integers | None) -> Mask:
        """Say which frames can be used. Count and reject the others."""
        room = headers.beyond - headers.first
        has_packets = ~(headers.idle | headers.private)
        astray = has_packets & ((room <= 0) | (headers.pointers >= room))
        corrupt = ~passes_fecf(frames, lengths) if self._layout.fecf else np.zeros(len(frames), bool)
        for index in np.flatnonzero(corrupt | astray).tolist():
            number = int(headers.channels[index])
            self._channels[number].tally.bad += 1
            if corrupt[index]:
                fault = "a wrong FECF"
            else:
                fault = "a first header pointer beyond its data"
                self._channels[number].proof.links += 1  # it is a link that does not agree
            octets = frames[index] if lengths is None else frames[index, : lengths[index]]
            self._reject(int(offsets[index]), octets.data, f"a frame of channel {number} with {fault}")
        return np.asarray(~(corrupt | astray))

    def _unpack(
        self, number: int, lane: _Lane, zones: Zones, offsets: Integers, found: _Gathering, can_wait: bool
    ) -> None:
        """Add the proven packets of a lane's zones to `found`, and keep in the lane what is unfinished."""
        offsets = np.append(lane.begun_at, offsets)
        channel = self._channels[number]
        taken = self._unpacker.unpack(zones, channel.tally, channel.proof, can_wait)
        for zone, octets, cause in taken.faults:
            self._reject(int(offsets[zone]), octets.data, f"in a frame of channel {number}, {cause}")
        completed_at = offsets[np.searchsorted(zones.ends, taken.starts + taken.sizes)]
        found.add(zones.data, taken.starts, taken.sizes, completed_at, number)
        lane.begun = zones.data[taken.rest :].copy()
        lane.begun_at = int(offsets[taken.rest_zone])
        was_doubtful = lane.is_doubtful and taken.rest_zone == 0
        has_new_doubt = bool(zones.is_doubtful[taken.rest_zone + 1 :].any())
        lane.is_doubtful = len(lane.begun) > 0 and (was_doubtful or has_new_doubt)


def _count(channel: _Channel, headers: Headers, chosen: Integers, master: Integers | None) -> Integers:
    """Enter the chosen frames in their channel's tally, and return the running totals of its count."""
    idle = headers.idle[chosen]
    channel.tally.frames += len(chosen)
    channel.tally.idle += int(idle.sum())
    channel.tally.private += int(headers.private[chosen].sum())
    of_master = None if master is None else master[chosen]
    return channel.count.follow(headers.counts[chosen], headers.count_ranges[chosen], idle, of_master)


def _zones(lane: _Lane, frames: Octets, headers: Headers, chosen: Integers, totals: Integers) -> Zones:
    """Lay the packet zones of the chosen frames end to end, after what the lane has begun."""
    breaks, doubts = np.diff(totals, axis=0, prepend=lane.totals).T
    lane.totals = totals[-1:]
    doubts[0] += lane.is_doubtful
    has_packets = ~(headers.idle | headers.private)[chosen]
    first = headers.first[chosen]
    sizes = np.where(has_packets, headers.beyond[chosen] - first, 0)
    data = gather(frames.reshape(-1), (chosen * frames.shape[1] + first)[has_packets], sizes[has_packets])
    sizes = np.append(len(lane.begun), sizes)
    first_pointer = 0 if len(lane.begun) else NOWHERE
    pointers = np.append(first_pointer, np.where(has_packets, headers.pointers[chosen], NOWHERE))
    starts = starts_of(sizes)
    return Zones(
        data=np.concatenate([lane.begun, data]),
        starts=starts,
        ends=starts + sizes,
        pointers=np.where(pointers == NOWHERE, -1, starts + pointers),
        follows=np.append(False, (breaks == 0) & ~headers.private[chosen]),
        is_doubtful=np.append(False, doubts > 0),
        count_range=int(headers.count_ranges[chosen].min()),
    )


def _lone_zone(data: Octets) -> Zones:
    """Make one zone of octets that start with a packet."""
    zero = np.zeros(1, np.int64)
    no = np.zeros(1, bool)
    return Zones(data, starts=zero, ends=zero + len(data), pointers=zero, follows=no, is_doubtful=no)


def in_batches(parts: Iterable[Carried]) -> Iterator[Carried]:
    """Join and cut parts to the size in which a file of bare packets is read."""
    waiting: list[Carried] = []
    for part in parts:
        if len(part.channels):
            waiting.append(part)
        size = sum(len(one.packets.data) for one in waiting)
        count = sum(len(one.channels) for one in waiting)
        if waiting and (size >= CHUNK // 2 or count >= MAX_RECORDS // 2):
            batches = _batches(waiting)
            waiting = []
            yield from batches
    if waiting:
        yield from _batches(waiting)


def _batches(parts: list[Carried]) -> list[Carried]:
    """Join parts into one buffer, and divide their packets evenly into batches of up to MAX_RECORDS."""
    data = b"".join(part.packets.data for part in parts)
    bases = starts_of(np.array([len(part.packets.data) for part in parts], np.int64))
    of_parts = [
        (part.packets.starts + base, part.packets.lengths, part.channels, part.completed_at)
        for part, base in zip(parts, bases, strict=True)
    ]
    columns = np.concatenate(of_parts, axis=1)
    batch_count = math.ceil(columns.shape[1] / MAX_RECORDS)
    return [
        Carried(Slices(data, starts, lengths), channels, completed_at)
        for starts, lengths, channels, completed_at in np.array_split(columns, batch_count, axis=1)
    ]


def _without_repeats(channel: _Channel, frames: Octets, headers: Headers, chosen: Integers) -> Integers:
    """Leave out of the chosen frames each that was recorded twice running.

    Where the count stands still, two frames from the middle of a packet may well be equal, and the lengths decide.
    """
    repeats = np.zeros(len(chosen), bool)
    has_same_count = np.diff(headers.counts[chosen], prepend=channel.last_count) == 0
    suspects = np.flatnonzero(has_same_count[1:]) + 1
    repeats[suspects] = (frames[chosen[suspects]] == frames[chosen[suspects - 1]]).all(axis=1)
    repeats[0] = channel.last_frame is not None and np.array_equal(frames[chosen[0]], channel.last_frame)
    channel.count_stands |= bool((has_same_count & ~repeats & ~headers.idle[chosen]).any())
    repeats &= ~headers.idle[chosen]
    if channel.count_stands:
        repeats &= headers.pointers[chosen] != NOWHERE
    channel.last_count = int(headers.counts[chosen[-1]])
    channel.last_frame = frames[chosen[-1]].copy()
    channel.tally.repeated += int(repeats.sum())
    return chosen[~repeats]
