"""Finding the transfer frames in a file, and getting back in step after a slip."""

import re
from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds import spacepacket
from dds_server.formats.ccsds.packetchains import FILL
from dds_server.formats.ccsds.reassembly import Reassembler
from dds_server.formats.ccsds.transferframes import (
    MARKER,
    NOWHERE,
    SHORTEST,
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
from dds_server.formats.framing.chunks import CUT_OFF, MAX_RUN, PADDING, Framer, HeadedFramer, Reject, Step, is_padding

_FIRST_WINDOW = 64
_TO_LOCK = 8
"""So many frames are looked at to believe that one starts at a place."""
_NEAR_COUNT = 8
_BLANK = 12
"""No frame starts with so many zeros, not even one of spacecraft 0."""
_LONG_SEGMENT = 32
_MOST_PARTS = 8
"""The usual lengths are 223 octets, and up to so many times that."""
_LONGEST_USLP = 1 << 16


@dataclass(frozen=True)
class Recording:
    """How frames lie in one file. A unit is a frame with its sync marker, check symbols and a station's own octets."""

    layout: Layout
    stride: int
    """From one unit to the next."""
    marked: bool
    randomised: int
    """A Randomiser."""
    identity: int
    varies: bool = False
    """Whether these are USLP frames that each have the length which they state. The stride is then the longest seen."""

    @property
    def kind(self) -> Kind:
        return kind_of(self.identity)

    @property
    def aos(self) -> bool:
        return is_aos(self.identity)

    @property
    def lead(self) -> int:
        """From the start of a unit to its frame."""
        return self.layout.prefix + len(MARKER) * self.marked

    def framer(self) -> Framer:
        if not self.varies:
            return TransferFramer(self)
        first_octet = (self.identity >> 16) ^ int(pseudo_random(1, self.randomised)[0])
        start = b".{%d}" % self.layout.prefix + re.escape(MARKER * self.marked + bytes([first_octet]))
        return HeadedFramer("USLP frame", start, _LONGEST_USLP + self.lead, self.measure, confirm=not self.layout.fecf)

    def reassembler(self, reject: Reject) -> Reassembler:
        return Reassembler(self.layout, self.kind, reject, self.varies)

    def measure(self, data: bytes, at: int) -> int:
        """The length of the unit that begins here, or 0 if none does."""
        first = at + self.lead
        head = int.from_bytes(data[first : first + 6].ljust(6)) ^ int.from_bytes(pseudo_random(6, self.randomised).data)
        identity = {Kind.TM: head >> 32 & 0xFFF0, Kind.AOS: head >> 32 & 0xFFC0, Kind.USLP: head >> 24 & 0xFFFFF0}
        is_ours = identity[self.kind] == self.identity and data.startswith(
            MARKER * self.marked, at + self.layout.prefix
        )
        if not self.varies:
            return self.stride * (is_ours and (self.marked or any(data[first : first + _BLANK])))
        length = (head & 0xFFFF) + 1
        is_there = is_ours and first + USLP_HEADER_SIZE <= len(data) and length > USLP_HEADER_SIZE
        return self.lead + length + self.layout.suffix if is_there else 0

    def frames(self, data: Octets, units: Integers, length: int | None = None) -> Octets:
        """One in each row, as it was before any randomising; or only its first `length` octets."""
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
        heads = unsigned(data, units + self.lead, 3) ^ int.from_bytes(pseudo_random(3, self.randomised).data)
        return identities(heads >> 8, heads & 0xFF)

    def begin(self, data: bytes, units: Integers) -> Mask:
        """At which of these places a unit of this spacecraft seems to begin."""
        octets, first = as_octets(data), units + self.lead
        begun = (first + _BLANK <= len(data)) & (self.identities(octets, units) == self.identity)
        if self.marked:
            return np.asarray(begun & (unsigned(octets, first - len(MARKER), len(MARKER)) == int.from_bytes(MARKER)))
        return np.asarray(begun & (unsigned(octets, first, 6) | unsigned(octets, first + 6, 6) > 0))

    def __str__(self) -> str:
        size = f"up to {self.layout.length:,}" if self.varies else f"{self.layout.length:,}"
        coding = {Randomiser.NONE: "", Randomiser.SHORT: ", randomised", Randomiser.LONG: ", randomised with 17 bits"}
        marks = ", with sync markers" * self.marked
        whose = f"from spacecraft {spacecraft(self.identity)}"
        return f"{self.kind.name} frames of {size} octets {whose}{coding[Randomiser(self.randomised)]}{marks}"


def pointers_at_packets(frames: Octets, headers: Headers) -> tuple[Mask, Mask]:
    """Which frames have a pointer to something else than fill, and which of those point at a usual packet header."""
    at = headers.first + headers.pointers
    head = unsigned(frames.reshape(-1), np.arange(len(frames)) * frames.shape[1] + at, spacepacket.HEADER_SIZE)
    has_pointer = ~(headers.idle | headers.private) & (headers.pointers != NOWHERE) & (head >> 40 != FILL)
    is_long_segment = (head >> 45 == 0) & (head >> 32 > 0) & (head & 0xFFFF >= _LONG_SEGMENT)
    return has_pointer, has_pointer & (at < frames.shape[1]) & (are_usual(head) | is_long_segment)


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
        is_unguarded = not (recording.marked or recording.layout.fecf)
        parts = [number for number in range(2, _MOST_PARTS + 1) if is_unguarded and self._stride % number == 0]
        self._shorter = [self._stride // number for number in parts if self._stride // number >= SHORTEST]
        """The strides of shorter frames that would stay in step with these."""

    def step(self, data: bytes, position: int, limit: int) -> Step:
        if self._lost and (found := self._search(data, position, limit, in_step_with=position)) != position:
            return self._damage(data, np.empty(0, np.int64), position, found, limit)
        self._lost, stride = False, self._stride
        units = np.arange(position, min(limit, position + self._window * stride) + stride, stride)
        begun = self._begin(data, units)
        if begun.all():
            self._window = min(2 * self._window, MAX_RUN)
            return Step(units[:-1], int(units[-1]), int(units[-1]))
        self._window = _FIRST_WINDOW
        units, end = units[: begun.argmin()], int(units[begun.argmin()])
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
            units, end = units[:-1], last
        return self._damage(data, units, end, found, max(limit, last + stride))

    def _begin(self, data: bytes, units: Integers) -> Mask:
        """Say where units begin, less those that are several shorter ones. A mission may change its frames' length."""
        recording = self._recording
        begun = recording.begin(data, units)
        for length in self._shorter:
            suspects = np.flatnonzero(
                begun & (recording.identities(as_octets(data), units + length) == recording.identity)
            )
            if len(suspects):
                begun[suspects[self._are_several(data, units[suspects], length)]] = False
        return begun

    def _are_several(self, data: bytes, units: Integers, length: int) -> Mask:
        """Say which units have their channel's next frame inside them, at this length, and not in a later unit."""
        recording = self._recording
        first, beyond = int(units[0]), int(units[-1]) + (_TO_LOCK + 1) * self._stride
        data = data[first:beyond].ljust(beyond - first, b"\0")
        units = units - first
        are_several = recording.begin(data, units + length) & self._count_on(data, units, units + length)
        if are_several.any():
            inner, outer = (recording.frames(as_octets(data), places) for places in (units + length, units))
            are_several &= recording.headers(inner).tidy | ~recording.headers(outer).tidy
            for later in range(1, _TO_LOCK + 1):
                places = units + later * self._stride
                are_several &= ~(recording.begin(data, places) & self._count_on(data, units, places))
        return are_several

    def _count_on(self, data: bytes, earlier: Integers, later: Integers) -> Mask:
        """Say which of the later headers have the channel of the earlier ones, and the next count."""
        heads = (self._recording.frames(as_octets(data), places, SHORTEST) for places in (earlier, later))
        (channels, counts), (later_channels, later_counts) = (
            channels_and_counts(one, self._recording.kind) for one in heads
        )
        return np.asarray((later_channels == channels) & ((later_counts - counts) % 256 == 1))

    def _ends_after_its_frame(self, size: int) -> bool:
        """Whether a last unit of only this size lacks just what stands before the next frame.

        A recording that starts in mid-frame does not show which of the octets between two frames belong to which.
        """
        beyond = size - self._recording.lead - self._recording.layout.length
        return beyond >= 0 and (self._recording.layout.fecf or beyond % SYMBOL_BLOCK == 0)

    def _damage(self, data: bytes, units: Integers, end: int, found: int | None, limit: int) -> Step:
        resume, self._lost = min(limit, len(data)) if found is None else found, found is None
        if is_padding(data, end, resume):
            cause = PADDING
        elif (resume - end) % self._stride == 0:
            cause = f"no frame of spacecraft {spacecraft(self._recording.identity)}, though in step with those"
        else:
            cause = "octets that are no whole frame"
        return Step(units, end, resume, cause)

    def _is_whole(self, data: bytes, unit: int, next_unit: int | None) -> bool:
        """For the last unit before a break."""
        end, resume = unit + self._stride, len(data) if next_unit is None else next_unit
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
        """Whether the octets up to the next unit may belong to this one: they are no frame, and none is missing."""
        recording = self._recording
        if next_unit is None or next_unit + self._stride > len(data):
            return False
        if is_padding(data, unit + self._stride, next_unit) or self._is_lone_break(data, unit, next_unit):
            return False
        frames = recording.frames(as_octets(data), np.array([unit, unit + self._stride, next_unit]))
        headers = recording.headers(frames)
        has_pointer, points_well = pointers_at_packets(frames, headers)
        is_a_frame = frames[1, 0] >> 6 == frames[0, 0] >> 6 and headers.tidy[1] and has_pointer[1] == points_well[1]
        if headers.master_counts is not None:
            step = (headers.master_counts[2] - headers.master_counts[0]) % 256
        elif headers.channels[2] == headers.channels[0]:
            step = (headers.counts[2] - headers.counts[0]) % headers.count_ranges[0]
        else:
            step = 0
        return bool(step <= 1 and not is_a_frame)

    def _is_lone_break(self, data: bytes, unit: int, next_unit: int) -> bool:
        """Whether units lie end to end on both sides of a break, as round noise that a receiver took for a frame.

        Longer frames would each make a break.
        """
        neighbours = np.array([unit - self._stride, next_unit + self._stride])
        return bool(self._recording.begin(data, neighbours[neighbours >= 0]).all())

    def _may_begin(self, tail: bytes) -> bool:
        """Whether the last few octets of a file are zeros, or as much of a unit as there is room for."""
        recording = self._recording
        first = recording.identity >> (16 if recording.kind == Kind.USLP else 8)
        start = MARKER * recording.marked + bytes([first ^ int(pseudo_random(1, recording.randomised)[0])])
        return not any(tail) or start.startswith(tail[recording.layout.prefix :][: len(start)])

    def _search(self, data: bytes, start: int, stop: int, in_step_with: int) -> int | None:
        width = 4 * self._stride
        while start < stop:
            places = np.arange(start, min(start + width, stop))
            places = places[self._begin(data, places)]
            in_step = (places - in_step_with) % self._stride == 0
            if not (self._recording.marked or self._recording.layout.fecf):
                followed = self._recording.begin(data, places + self._stride)
                places, in_step = places[followed | in_step], in_step[followed | in_step]
            for place, is_in_step in zip(places.tolist(), in_step.tolist(), strict=True):
                if (is_in_step and place - in_step_with <= 2 * self._stride) or self.locks(data, place):
                    return int(place)
            start, width = start + width, min(4 * width, 1 << 18)
        return None

    def locks(self, data: bytes, place: int) -> bool:
        """Ten bits of identity are met by chance, and in the data of every frame alike; a count that goes on is not."""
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
