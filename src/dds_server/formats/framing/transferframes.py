"""Finding the transfer frames in a file, and getting back in step after a slip."""

from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds.transferframes import (
    MARKER,
    Layout,
    channels_and_counts,
    count_range,
    identities,
    is_aos,
    passes_fecf,
    pseudo_random,
    spacecraft,
)
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, table, unsigned
from dds_server.formats.framing.chunks import CUT_OFF, MAX_RUN, PADDING, Step, is_padding

_FIRST_WINDOW = 64
_TO_LOCK = 8
"""So many frames are looked at to believe that one starts at a place."""
_NEAR_COUNT = 8
_BLANK = 12
"""No frame starts with so many zeros, not even one of spacecraft 0."""


@dataclass(frozen=True)
class Recording:
    """How frames lie in one file. A unit is a frame, with its sync marker and check symbols if it has them."""

    layout: Layout
    stride: int
    """From one unit to the next."""
    marked: bool
    randomised: bool
    identity: int

    @property
    def aos(self) -> bool:
        return is_aos(self.identity)

    def frames(self, data: Octets, units: Integers, length: int | None = None) -> Octets:
        """One in each row, as it was before any randomising; or only its first `length` octets."""
        found = table(data, units + len(MARKER) * self.marked, length or self.layout.length)
        if self.randomised:
            found ^= pseudo_random(found.shape[1])
        return found

    def begin(self, data: bytes, units: Integers) -> Mask:
        """At which of these places a unit of this spacecraft seems to begin."""
        octets, first = as_octets(data), units + len(MARKER) * self.marked
        words = unsigned(octets, first, 2) ^ (int.from_bytes(pseudo_random(2).tobytes()) * self.randomised)
        begun = (first + _BLANK <= len(data)) & (identities(words) == self.identity)
        if self.marked:
            return np.asarray(begun & (unsigned(octets, units, len(MARKER)) == int.from_bytes(MARKER)))
        return np.asarray(begun & (unsigned(octets, first, 6) | unsigned(octets, first + 6, 6) > 0))

    def __str__(self) -> str:
        kind = f"{'AOS' if self.aos else 'TM'} frames of {self.layout.length} octets"
        coding = ", randomised" * self.randomised + ", with sync markers" * self.marked
        return f"{kind} from spacecraft {spacecraft(self.identity)}{coding}"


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

    def step(self, data: bytes, position: int, limit: int) -> Step:
        if self._lost and (found := self._search(data, position, limit, in_step_with=position)) != position:
            return self._damage(data, np.empty(0, np.int64), position, found, limit)
        self._lost, stride = False, self._stride
        units = np.arange(position, min(limit, position + self._window * stride) + stride, stride)
        begun = self._recording.begin(data, units)
        if begun.all():
            self._window = min(2 * self._window, MAX_RUN)
            return Step(units[:-1], int(units[-1]), int(units[-1]))
        self._window = _FIRST_WINDOW
        units, end = units[: begun.argmin()], int(units[begun.argmin()])
        if not self._recording.marked and end - len(data) == stride - self._recording.layout.length:
            end = len(data)  # what lies between the frames comes before each, so none follows the last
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
        is_tail = next_unit is None and (resume - end < _BLANK or is_padding(data, end, resume))
        return (resume - end) % self._stride == 0 or (is_tail and self._may_begin(data[end : end + _BLANK]))

    def _may_begin(self, tail: bytes) -> bool:
        """Whether the last few octets of a file are zeros, or as much of a unit as there is room for."""
        recording = self._recording
        first = (recording.identity >> 8) ^ (int(pseudo_random(1)[0]) if recording.randomised else 0)
        start = (MARKER if recording.marked else b"") + bytes([first])
        return not any(tail) or start.startswith(tail[: len(start)])

    def _search(self, data: bytes, start: int, stop: int, in_step_with: int) -> int | None:
        width = 4 * self._stride
        while start < stop:
            places = np.arange(start, min(start + width, stop))
            places = places[self._recording.begin(data, places)]
            in_step = (places - in_step_with) % self._stride == 0
            if not self._recording.marked:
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
        channels, counts = channels_and_counts(frames, recording.aos)
        order = np.argsort(channels, kind="stable")
        ahead = np.diff(counts[order]) % count_range(recording.aos)
        return bool(((np.diff(channels[order]) == 0) & (ahead >= 1) & (ahead <= _NEAR_COUNT)).any())
