"""Packets that each have a fixed number of other octets before or after them, as many recorders write."""

import io
from collections import Counter
from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, MAX_SIZE
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.chance import has_chain
from dds_server.formats.framing.chunks import (
    CUT_OFF,
    CUT_SHORT,
    MAX_RUN,
    PADDING,
    Slices,
    Step,
    is_padding,
    read_slices,
)
from dds_server.formats.framing.peeking import is_ordinary
from dds_server.formats.framing.wholeness import NOT_PROVEN, Witnesses

LONGEST_GUESSED = 128
"""Octets between two packets that `find_wrapping` looks for."""

_ENOUGH_PACKETS = 300
_SEARCHED, _FOR_EACH_BREAK = 1 << 16, 8
_TO_VOUCH = 3
"""So many records in a row speak for a packet of an APID that has not been seen."""


@dataclass(frozen=True)
class Wrapping:
    prefix: int = 0
    suffix: int = 0

    def __bool__(self) -> bool:
        return self.size > 0

    @property
    def size(self) -> int:
        return self.prefix + self.suffix

    def __str__(self) -> str:
        return " and ".join(f"{key} = {size}" for key, size in vars(self).items() if size)

    def unwrap(self, records: Slices) -> Slices:
        return Slices(records.data, records.starts + self.prefix, records.lengths - self.size, records.offset)

    def measure(self, data: bytes, at: int) -> int:
        """The length of the record that starts here; 0 if it has no packet header."""
        header = data[at + self.prefix : at + self.prefix + HEADER_SIZE]
        if len(header) < HEADER_SIZE or header[0] > 0x1F or not any(header):
            return 0
        return self.size + (header[4] << 8 | header[5]) + 7


def _chain(sample: bytes, wrapping: Wrapping, is_whole: bool) -> list[int]:
    """Where the packets start, if their lengths lead to the end of the sample or a long way into it."""
    starts, at = list[int](), 0
    while len(starts) < _ENOUGH_PACKETS and (length := wrapping.measure(sample, at)) and at + length <= len(sample):
        starts.append(at + wrapping.prefix)
        at += length
    runs_out = at + wrapping.prefix + HEADER_SIZE > len(sample) or wrapping.measure(sample, at) > 0
    if len(starts) == _ENOUGH_PACKETS or at == len(sample) or (runs_out and not is_whole):
        return starts
    return _past_damage(sample, wrapping) if len(starts) >= _TO_VOUCH and _are_believable(sample, starts) else []


def _past_damage(sample: bytes, wrapping: Wrapping) -> list[int]:
    """Where the packets start, if most of the sample's first part is such records, and few of them are damaged."""
    part, breaks = sample[:_SEARCHED], []
    found = list(read_slices(io.BytesIO(part).read, PrefixedFramer(wrapping), lambda *damage: breaks.append(damage)))
    starts = [start + wrapping.prefix for records in found for start in records.starts.tolist()]
    is_most = 4 * sum(int(records.lengths.sum()) for records in found) >= 3 * len(part)
    return starts[:_ENOUGH_PACKETS] if is_most and _FOR_EACH_BREAK * max(len(breaks), 1) <= len(starts) else []


def _are_believable(sample: bytes, starts: list[int]) -> bool:
    """They count, or at least have the flags of ordinary telemetry. Rows of a table of small numbers do neither."""
    heads = [int.from_bytes(sample[at : at + 4]) for at in starts]
    unsegmented = sum(head >> 14 & 3 == 3 for head in heads)
    last: dict[int, int] = {}
    steps = Counter[int]()
    for head in heads:
        steps[(head - last.get(head >> 16, head)) % COUNTS] += 1
        last[head >> 16] = head
    with_secondary_header = sum(head >> 27 & 1 for head in heads)
    if unsegmented == len(heads) >= 2:
        return len(heads) >= 3 or with_secondary_header == 2
    ends_of_groups = sum(head >> 14 & 3 > 0 for head in heads)
    return ends_of_groups >= 2 and steps[1] >= 3 and 2 * steps[1] >= len(heads) - len(last)


def explains(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """`is_whole` says that the sample is all of its file."""
    starts = _chain(sample, wrapping, is_whole)
    return bool(starts) and _are_believable(sample, starts)


def _is_fill(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """Zeros between packets need no word in the profile."""
    later = _chain(sample, wrapping, is_whole)[1:]
    return not any(any(sample[start - wrapping.size : start]) for start in later)


def _starts_with_packets(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """Whether what passes for a prefix is the real header, as in records that are filled up to one size."""
    starts = [start - wrapping.prefix for start in _chain(sample, wrapping, is_whole)]
    heads = {int.from_bytes(sample[at : at + 4]) for at in starts if is_ordinary(sample, at) and sample[at] & 8}
    return bool(starts) and 2 * sum(head + 1 in heads for head in heads) > len(starts)


def find_wrapping(sample: bytes, is_whole: bool) -> Wrapping | None:
    """The smallest with which the chain of lengths holds."""
    prefixes = [prefix for prefix in range(LONGEST_GUESSED + 1) if Wrapping(prefix).measure(sample, 0)]
    for size in range(1, LONGEST_GUESSED + 1):
        for wrapping in (Wrapping(prefix, size - prefix) for prefix in prefixes if prefix <= size):
            if wrapping.prefix and _starts_with_packets(sample, wrapping, is_whole):
                continue
            if explains(sample, wrapping, is_whole):  # so may the data of packets that all have one size
                record = wrapping.measure(sample, 0)
                are_bare = has_chain(sample, 0, record, min(6 * record, len(sample) // 5))
                return None if are_bare or _is_fill(sample, wrapping, is_whole) else wrapping
    return None


class PrefixedFramer:
    """Gives whole records. After damage it resumes at a packet of a known APID with another record after it."""

    def __init__(self, wrapping: Wrapping) -> None:
        self.margin = (_TO_VOUCH + 1) * (MAX_SIZE + wrapping.size)
        self._wrapping = wrapping
        self._known = np.zeros(1 << 16, bool)
        self.witnesses = Witnesses(wrapping.measure, wrapping.prefix, wrapping.suffix)

    def _identity(self, data: bytes, at: int) -> int:
        return int.from_bytes(data[at + self._wrapping.prefix : at + self._wrapping.prefix + 2])

    def _is_vouched_for(self, data: bytes, at: int, records: int) -> bool:
        """Whether so many records lie end to end from here, or fewer that lead to a known packet or the end."""
        for _ in range(records):
            if not (length := self._wrapping.measure(data, at)):
                return False
            at += length
            if at == len(data) or (self._wrapping.measure(data, at) and self._known[self._identity(data, at)]):
                return True
            if at > len(data):
                return False
        return self._wrapping.measure(data, at) > 0

    def step(self, data: bytes, position: int, limit: int) -> Step:
        starts: list[int] = []
        while position < len(data):
            length, identity = self._wrapping.measure(data, position), self._identity(data, position)
            is_believed = length and (self._known[identity] or self._is_vouched_for(data, position, _TO_VOUCH))
            if not is_believed or position + length > len(data):
                return self._recover(data, starts, position, limit)
            if position >= limit or len(starts) >= MAX_RUN:
                break
            self._known[identity] = True
            starts.append(position)
            position += length
        self._see(data, starts)
        return Step(np.array(starts, np.int64), position, position)

    def _see(self, data: bytes, starts: list[int]) -> None:
        self.witnesses.see(unsigned(as_octets(data), np.array(starts, np.int64) + self._wrapping.prefix, 4))

    def _recover(self, data: bytes, starts: list[int], end: int, limit: int) -> Step:
        found = self._search(data, starts[-1] + 1 if starts else end + 1, max(limit, end))
        self._see(data, starts)
        if found is not None and found < end:
            return Step(np.array(starts[:-1], np.int64), starts[-1], found, CUT_SHORT)
        resume = found or max(limit, end)
        is_one_record = bool(starts) and resume - end == end - starts[-1]
        if starts and not is_one_record and not self.witnesses.may_keep(data, starts[-64:], end, found):
            return Step(np.array(starts[:-1], np.int64), starts[-1], resume, NOT_PROVEN)
        if is_padding(data, end, resume):
            cause = PADDING
        elif resume == len(data) and end + (self._wrapping.measure(data, end) or self._wrapping.size + 7) > resume:
            cause = f"{CUT_OFF}: too short for its packet"
        else:
            cause = f"octets that are no packet with {self._wrapping}"
        return Step(np.array(starts, np.int64), end, resume, cause)

    def _search(self, data: bytes, start: int, stop: int) -> int | None:
        width, anything_known = 4096, self._known.any()
        while start < stop:
            places = np.arange(start, min(start + width, stop))
            heads = unsigned(as_octets(data), places + self._wrapping.prefix, 3)
            likely = self._known[heads >> 8] & (heads > 0) if anything_known else heads & 0xF000C0 == 0xC0
            for place in places[likely].tolist():
                if self._is_vouched_for(data, place, 1 if anything_known else _TO_VOUCH):
                    return int(place)
            start, width = start + width, min(4 * width, 1 << 18)
        return None
