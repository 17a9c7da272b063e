"""Finding the transfer frames in a file, and getting back in step after a slip."""

import re
from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds import headfields, spacepacket
from dds_server.formats.ccsds.framelimits import SHORTEST
from dds_server.formats.ccsds.packetchains import FILL
from dds_server.formats.ccsds.reassembly import Reassembler
from dds_server.formats.ccsds.transferframes import (
    MARKER,
    NOWHERE,
    SYMBOL_BLOCK,
    USLP_HEADER_SIZE,
    Headers,
    Kind,
    Layout,
    Randomiser,
    channels_and_counts,
    identities,
    is_aos,
    kind_of,
    passes_fecf,
    pseudo_random,
    read_headers,
    spacecraft,
    stated_lengths,
)
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, copy_ranges, table, unsigned
from dds_server.formats.framing.chance import are_usual
from dds_server.formats.framing.chunks import (
    CUT_OFF,
    MAX_RUN,
    PADDING,
    Framer,
    HeadedFramer,
    Reject,
    Step,
    is_padding,
    widening_windows,
)

_IDENTITY_BITS = {Kind.TM: (32, 0xFFF0), Kind.AOS: (32, 0xFFC0), Kind.USLP: (24, 0xFFFFF0)}
"""The shift and the mask that take the identity from a frame's first six octets."""
_RANDOMISERS = {Randomiser.NONE: "", Randomiser.SHORT: ", randomised", Randomiser.LONG: ", randomised with 17 bits"}
_FIRST_WINDOW = 64
"""So many units are tried in one step. The number doubles while they stay in step."""
_TO_LOCK = 8
"""So many frames are looked at to believe that one starts at a place."""
_NEAR_COUNT = 8
_BLANK = 12
"""No frame starts with so many zeros, not even one of spacecraft 0."""
_LONG_SEGMENT = 32
"""A packet with none of the usual flags is believed from this length on."""
_MOST_PARTS = 8
"""The usual lengths are 223 octets, and up to so many times that."""
_LONGEST_USLP = 1 << 16


@dataclass(frozen=True)
class Recording:
    """How frames lie in one file. A unit is a frame with its sync marker, check symbols and a station's own octets."""

    layout: Layout
    stride: int
    """The octets from the start of one unit to the next."""
    marked: bool
    """Whether a sync marker stands before each frame."""
    randomised: int
    """A Randomiser."""
    identity: int
    """The frames' version and spacecraft, as `identities` gives them."""
    varies: bool = False
    """Whether these are USLP frames that each have the length which they state. The stride is then the longest seen."""

    @property
    def kind(self) -> Kind:
        return kind_of(self.identity)

    @property
    def aos(self) -> bool:
        return is_aos(self.identity)

    @property
    def marker(self) -> bytes:
        """The sync marker, or nothing if the frames have none."""
        return MARKER if self.marked else b""

    @property
    def lead(self) -> int:
        """The octets from the start of a unit to its frame."""
        return self.layout.prefix + len(self.marker)

    @property
    def opening(self) -> bytes:
        """What each unit has after its prefix: any marker, and the frame's first octet as it is recorded."""
        first_octet = self.identity >> (16 if self.kind == Kind.USLP else 8)
        return self.marker + bytes([first_octet ^ int(pseudo_random(1, self.randomised)[0])])

    def framer(self) -> Framer:
        if not self.varies:
            return TransferFramer(self)
        start = b".{%d}" % self.layout.prefix + re.escape(self.opening)
        return HeadedFramer("USLP frame", start, _LONGEST_USLP + self.lead, self.measure, confirm=not self.layout.fecf)

    def reassembler(self, reject: Reject) -> Reassembler:
        return Reassembler(self.layout, self.kind, reject, self.varies)

    def measure(self, data: bytes, at: int) -> int:
        """Return the length of the unit that begins here, or 0 if none does."""
        first = at + self.lead
        head = int.from_bytes(data[first : first + 6].ljust(6)) ^ int.from_bytes(pseudo_random(6, self.randomised).data)
        shift, mask = _IDENTITY_BITS[self.kind]
        if head >> shift & mask != self.identity or not data.startswith(self.marker, at + self.layout.prefix):
            return 0
        if not self.varies:
            is_blank = not self.marked and not any(data[first : first + _BLANK])
            return 0 if is_blank else self.stride
        length = (head & 0xFFFF) + 1
        if first + USLP_HEADER_SIZE > len(data) or length <= USLP_HEADER_SIZE:
            return 0
        return self.lead + length + self.layout.suffix

    def frames(self, data: Octets, units: Integers, length: int | None = None) -> Octets:
        """Return these units' frames, one in each row and no longer randomised; or only `length` octets of each."""
        if self.varies and not length:
            lengths = stated_lengths(self.frames(data, units, USLP_HEADER_SIZE))
            found = np.zeros((len(units), int(lengths.max(initial=_BLANK))), np.uint8)
            copy_ranges(found.reshape(-1), np.arange(len(units)) * found.shape[1], data, units + self.lead, lengths)
        else:
            found = table(data, units + self.lead, length or self.layout.length)
        if self.randomised:
            found ^= pseudo_random(found.shape[1], self.randomised)
        return found

    def headers(self, frames: Octets) -> Headers:
        return read_headers(frames, self.layout, self.kind, stated_lengths(frames) if self.varies else None)

    def identities(self, data: Octets, units: Integers) -> Integers:
        """Read the identity of the frame in each of these units."""
        heads = unsigned(data, units + self.lead, 3) ^ int.from_bytes(pseudo_random(3, self.randomised).data)
        return identities(heads >> 8, heads & 0xFF)

    def begin(self, data: bytes, units: Integers) -> Mask:
        """Say at which of these places a unit of this spacecraft seems to begin."""
        octets = as_octets(data)
        first = units + self.lead
        begun = (first + _BLANK <= len(data)) & (self.identities(octets, units) == self.identity)
        if self.marked:
            has_marker = unsigned(octets, first - len(MARKER), len(MARKER)) == int.from_bytes(MARKER)
            return np.asarray(begun & has_marker)
        is_blank = unsigned(octets, first, 6) | unsigned(octets, first + 6, 6) == 0
        return np.asarray(begun & ~is_blank)

    def __str__(self) -> str:
        size = f"up to {self.layout.length:,}" if self.varies else f"{self.layout.length:,}"
        text = f"{self.kind.name} frames of {size} octets from spacecraft {spacecraft(self.identity)}"
        text += _RANDOMISERS[Randomiser(self.randomised)]
        if self.marked:
            text += ", with sync markers"
        return text


def pointers_at_packets(frames: Octets, headers: Headers) -> tuple[Mask, Mask]:
    """Say which frames point at something else than fill, and which of those at a usual packet header."""
    at = headers.first + headers.pointers
    head = unsigned(frames.reshape(-1), np.arange(len(frames)) * frames.shape[1] + at, spacepacket.HEADER_SIZE)
    points_at_fill = headfields.first_octet(head) == FILL
    has_pointer = ~(headers.idle | headers.private) & (headers.pointers != NOWHERE) & ~points_at_fill
    is_packet = (headfields.version(head) == 0) & (headfields.identity(head) > 0)
    is_long_segment = is_packet & (headfields.length_field(head) >= _LONG_SEGMENT)
    return has_pointer, has_pointer & (at < frames.shape[1]) & (are_usual(head) | is_long_segment)


def _shorter_strides(stride: int) -> list[int]:
    """List the strides of shorter frames that would stay in step with those of this stride."""
    strides = [stride // parts for parts in range(2, _MOST_PARTS + 1) if stride % parts == 0]
    return [shorter for shorter in strides if shorter >= SHORTEST]


class TransferFramer:
    """Gives the units of one spacecraft.

    Octets that were lost or gained show only in the next unit, which is then out of step. So the unit before a slip
    counts as damaged, unless its FECF proves it.
    """

    def __init__(self, recording: Recording) -> None:
        self.margin = (_TO_LOCK + 2) * recording.stride
        self._recording = recording
        self._stride = recording.stride
        self._window = _FIRST_WINDOW
        self._lost = True
        self._is_guarded = recording.marked or recording.layout.fecf
        self._shorter = [] if self._is_guarded else _shorter_strides(self._stride)

    def step(self, data: bytes, position: int, limit: int) -> Step:
        if self._lost:
            found = self._search(data, position, limit, in_step_with=position)
            if found != position:
                return self._damage(data, np.empty(0, np.int64), position, found, limit)
        self._lost = False
        stride = self._stride
        units = np.arange(position, min(limit, position + self._window * stride) + stride, stride)
        begun = self._begin(data, units)
        if begun.all():
            self._window = min(2 * self._window, MAX_RUN)
            return Step(units[:-1], int(units[-1]), int(units[-1]))
        self._window = _FIRST_WINDOW
        in_step = begun.argmin()
        end = int(units[in_step])
        units = units[:in_step]
        if end > len(data) and self._ends_after_its_frame(len(data) - int(units[-1])):
            end = len(data)
        if end > len(data):
            cause = f"{CUT_OFF}: the frame needs {stride} octets, {len(data) - units[-1]} remain"
            return Step(units[:-1], int(units[-1]), len(data), cause)
        if end == len(data):
            return Step(units, end, end)
        last = int(units[-1])
        found = self._search(data, last + 1, max(limit, end + 1), in_step_with=last)
        if not self._is_whole(data, last, found):
            units = units[:-1]
            end = last
        return self._damage(data, units, end, found, max(limit, last + stride))

    def _begin(self, data: bytes, units: Integers) -> Mask:
        """Say where units begin, less those that are several shorter ones. A mission may change its frames' length."""
        recording = self._recording
        begun = recording.begin(data, units)
        for length in self._shorter:
            has_inner_header = recording.identities(as_octets(data), units + length) == recording.identity
            suspects = np.flatnonzero(begun & has_inner_header)
            if len(suspects):
                begun[suspects[self._are_several(data, units[suspects], length)]] = False
        return begun

    def _are_several(self, data: bytes, units: Integers, length: int) -> Mask:
        """Say which units have their channel's next frame inside them, at this length, and not in a later unit."""
        recording = self._recording
        first = int(units[0])
        beyond = int(units[-1]) + (_TO_LOCK + 1) * self._stride
        data = data[first:beyond].ljust(beyond - first, b"\0")
        units = units - first
        are_several = recording.begin(data, units + length) & self._count_on(data, units, units + length)
        if are_several.any():
            inner = recording.frames(as_octets(data), units + length)
            outer = recording.frames(as_octets(data), units)
            are_several &= recording.headers(inner).tidy | ~recording.headers(outer).tidy
            for later in range(1, _TO_LOCK + 1):
                places = units + later * self._stride
                are_several &= ~(recording.begin(data, places) & self._count_on(data, units, places))
        return are_several

    def _count_on(self, data: bytes, earlier: Integers, later: Integers) -> Mask:
        """Say which of the later headers have the channel of the earlier ones, and the next count."""
        channels, counts = self._channels_and_counts(data, earlier)
        later_channels, later_counts = self._channels_and_counts(data, later)
        return np.asarray((later_channels == channels) & ((later_counts - counts) % 256 == 1))

    def _channels_and_counts(self, data: bytes, units: Integers) -> tuple[Integers, Integers]:
        heads = self._recording.frames(as_octets(data), units, SHORTEST)
        return channels_and_counts(heads, self._recording.kind)

    def _ends_after_its_frame(self, size: int) -> bool:
        """Say whether a last unit of only this size lacks just what stands before the next frame.

        A recording that starts in mid-frame does not show which of the octets between two frames belong to which.
        """
        beyond = size - self._recording.lead - self._recording.layout.length
        return beyond >= 0 and (self._recording.layout.fecf or beyond % SYMBOL_BLOCK == 0)

    def _damage(self, data: bytes, units: Integers, end: int, found: int | None, limit: int) -> Step:
        """End a step with the damage from `end` up to the unit that was `found`, or else up to the limit."""
        self._lost = found is None
        resume = min(limit, len(data)) if found is None else found
        if is_padding(data, end, resume):
            cause = PADDING
        elif (resume - end) % self._stride == 0:
            cause = f"no frame of spacecraft {spacecraft(self._recording.identity)}, though in step with those"
        else:
            cause = "octets that are no whole frame"
        return Step(units, end, resume, cause)

    def _is_whole(self, data: bytes, unit: int, next_unit: int | None) -> bool:
        """Say whether the last unit before a break is whole."""
        end = unit + self._stride
        resume = len(data) if next_unit is None else next_unit
        if resume < end:
            return False
        if self._recording.layout.fecf:
            return True  # it is for the FECF to say
        if self._recording.begin(data, np.array([end]))[0]:
            return True  # a frame of another length follows
        is_tail = next_unit is None and (resume - end < _BLANK or is_padding(data, end, resume))
        if is_tail and self._may_begin(data[end : end + _BLANK]):
            return True
        return (resume - end) % self._stride == 0 and not self._may_be_longer(data, unit, next_unit)

    def _may_be_longer(self, data: bytes, unit: int, next_unit: int | None) -> bool:
        """Say whether the octets up to the next unit may be part of this one: they are no frame, and none is lost."""
        recording = self._recording
        if next_unit is None or next_unit + self._stride > len(data):
            return False
        if is_padding(data, unit + self._stride, next_unit) or self._is_lone_break(data, unit, next_unit):
            return False
        frames = recording.frames(as_octets(data), np.array([unit, unit + self._stride, next_unit]))
        headers = recording.headers(frames)
        has_pointer, points_well = pointers_at_packets(frames, headers)
        versions = frames[:, 0] >> 6
        is_a_frame = versions[1] == versions[0] and headers.tidy[1] and has_pointer[1] == points_well[1]
        if headers.master_counts is not None:
            step = (headers.master_counts[2] - headers.master_counts[0]) % 256
        elif headers.channels[2] == headers.channels[0]:
            step = (headers.counts[2] - headers.counts[0]) % headers.count_ranges[0]
        else:
            step = 0
        return bool(step <= 1 and not is_a_frame)

    def _is_lone_break(self, data: bytes, unit: int, next_unit: int) -> bool:
        """Say whether units lie end to end on both sides of a break, as round noise that was taken for a frame.

        Longer frames would each make a break.
        """
        neighbours = np.array([unit - self._stride, next_unit + self._stride])
        return bool(self._recording.begin(data, neighbours[neighbours >= 0]).all())

    def _may_begin(self, tail: bytes) -> bool:
        """Say whether the last few octets of a file are zeros, or as much of a unit as there is room for."""
        opening = self._recording.opening
        after_prefix = tail[self._recording.layout.prefix :]
        return not any(tail) or opening.startswith(after_prefix[: len(opening)])

    def _search(self, data: bytes, start: int, stop: int, in_step_with: int) -> int | None:
        """Find the next unit. One that is in step with an earlier place, and near it, needs no more proof."""
        for window in widening_windows(start, stop, 4 * self._stride):
            places = window[self._begin(data, window)]
            in_step = (places - in_step_with) % self._stride == 0
            if not self._is_guarded:
                is_likely = in_step | self._recording.begin(data, places + self._stride)
                places = places[is_likely]
                in_step = in_step[is_likely]
            for place, is_in_step in zip(places.tolist(), in_step.tolist(), strict=True):
                is_near = place - in_step_with <= 2 * self._stride
                if (is_in_step and is_near) or self.locks(data, place):
                    return int(place)
        return None

    def locks(self, data: bytes, place: int) -> bool:
        """Say whether frames really start at this place.

        Ten bits of identity are met by chance, and in the data of every frame alike; a count that goes on is not.
        """
        recording = self._recording
        if recording.marked:
            return True
        units = np.arange(place, min(place + _TO_LOCK * self._stride, len(data) - self._stride + 1), self._stride)
        units = units[np.logical_and.accumulate(self._recording.begin(data, units))]
        frames = recording.frames(as_octets(data), units)
        if recording.layout.fecf and passes_fecf(frames[:1]).any():
            return True
        if len(frames) < 2:
            return False
        headers = recording.headers(frames)
        order = np.argsort(headers.channels, kind="stable")
        is_same_channel = np.diff(headers.channels[order]) == 0
        ahead = (np.diff(headers.counts[order]) % headers.count_ranges[order][1:])[is_same_channel]
        if ahead.any():
            return bool(((ahead >= 1) & (ahead <= _NEAR_COUNT)).any())
        has_pointer, points_well = pointers_at_packets(frames, headers)  # for counts that stand still
        return bool(headers.tidy.all() and points_well.any() and points_well[has_pointer].all())
