"""Packets that each have a fixed number of other octets before or after them, as many recorders write."""

import io
from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds.spacepacket import (
    COUNTS,
    HEADER_SIZE,
    MAX_FIRST_OCTET,
    MAX_SIZE,
    MIDDLE_SEGMENT,
    MIN_SIZE,
    SECONDARY_HEADER_BIT,
    UNSEGMENTED,
)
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
    widening_windows,
)
from dds_server.formats.framing.peeking import are_ordinary, count_at, is_ordinary
from dds_server.formats.framing.wholeness import NOT_PROVEN, RECENT, Witnesses

LONGEST_GUESSED = 128
"""Octets between two packets that `find_wrapping` looks for."""

_ENOUGH_PACKETS = 300
_SEARCHED = 1 << 16
"""The octets of a damaged sample that are framed, to try a wrapping."""
_FOR_EACH_BREAK = 8
"""So many packets must be found in them for each place of damage."""
_TO_VOUCH = 3
"""So many records in a row speak for a packet of an APID that has not been seen."""


@dataclass(frozen=True)
class Wrapping:
    """How many other octets stand before and after each packet. With its packet, they make a record."""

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
        """Return the length of the record that starts here, or 0 if it has no packet header."""
        header = data[at + self.prefix : at + self.prefix + HEADER_SIZE]
        if len(header) < HEADER_SIZE or header[0] > MAX_FIRST_OCTET or not any(header):
            return 0
        return self.size + (header[4] << 8 | header[5]) + MIN_SIZE


def _chain(sample: bytes, wrapping: Wrapping, is_whole: bool) -> list[int]:
    """List where the packets start, if their lengths lead to the end of the sample or a long way into it."""
    starts: list[int] = []
    at = 0
    while len(starts) < _ENOUGH_PACKETS:
        length = wrapping.measure(sample, at)
        if not length or at + length > len(sample):
            break
        starts.append(at + wrapping.prefix)
        at += length
    runs_out = at + wrapping.prefix + HEADER_SIZE > len(sample) or wrapping.measure(sample, at) > 0
    if len(starts) == _ENOUGH_PACKETS or at == len(sample) or (runs_out and not is_whole):
        return starts
    if len(starts) >= _TO_VOUCH and _are_believable(sample, starts):
        return _past_damage(sample, wrapping)
    return []


def _past_damage(sample: bytes, wrapping: Wrapping) -> list[int]:
    """List where the packets start, if most of the sample's first part is such records, and few are damaged."""
    part = sample[:_SEARCHED]
    breaks = []
    found = list(read_slices(io.BytesIO(part).read, PrefixedFramer(wrapping), lambda *damage: breaks.append(damage)))
    starts = [start + wrapping.prefix for records in found for start in records.starts.tolist()]
    is_most = 4 * sum(int(records.lengths.sum()) for records in found) >= 3 * len(part)
    has_few_breaks = _FOR_EACH_BREAK * max(len(breaks), 1) <= len(starts)
    return starts[:_ENOUGH_PACKETS] if is_most and has_few_breaks else []


def _are_believable(sample: bytes, starts: list[int]) -> bool:
    """Say whether packets count on, or at least are all unsegmented. Rows of a table of small numbers do neither."""
    groupings = [sample[at + 2] >> 6 for at in starts]
    if len(starts) >= 2 and all(grouping == UNSEGMENTED for grouping in groupings):
        return len(starts) >= 3 or all(sample[at] & SECONDARY_HEADER_BIT for at in starts)
    last_counts: dict[bytes, int] = {}
    counting = 0
    for at in starts:
        identity = sample[at : at + 2]
        count = count_at(sample, at)
        if (count - last_counts.get(identity, count)) % COUNTS == 1:
            counting += 1
        last_counts[identity] = count
    followers = len(starts) - len(last_counts)
    ends_of_groups = sum(grouping != MIDDLE_SEGMENT for grouping in groupings)
    return ends_of_groups >= 2 and counting >= 3 and 2 * counting >= followers


def explains(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """Say whether a sample is believable packets with this wrapping. It `is_whole` if it is all of its file."""
    starts = _chain(sample, wrapping, is_whole)
    return bool(starts) and _are_believable(sample, starts)


def _is_fill(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """Say whether only zeros lie between the packets. Those need no word in the profile."""
    later = _chain(sample, wrapping, is_whole)[1:]
    return not any(any(sample[start - wrapping.size : start]) for start in later)


def _starts_with_packets(sample: bytes, wrapping: Wrapping, is_whole: bool) -> bool:
    """Say whether what passes for a prefix is the real header, as in records that are filled up to one size."""
    starts = [start - wrapping.prefix for start in _chain(sample, wrapping, is_whole)]
    usual = (at for at in starts if is_ordinary(sample, at) and sample[at] & SECONDARY_HEADER_BIT)
    heads = {int.from_bytes(sample[at : at + 4]) for at in usual}
    counting = sum(head + 1 in heads for head in heads)
    return 2 * counting > len(starts)


def find_wrapping(sample: bytes, is_whole: bool) -> Wrapping | None:
    """Find the smallest wrapping with which the chain of lengths holds. Bare packets have none."""
    prefixes = [prefix for prefix in range(LONGEST_GUESSED + 1) if Wrapping(prefix).measure(sample, 0)]
    for size in range(1, LONGEST_GUESSED + 1):
        for wrapping in (Wrapping(prefix, size - prefix) for prefix in prefixes if prefix <= size):
            if wrapping.prefix and _starts_with_packets(sample, wrapping, is_whole):
                continue
            if not explains(sample, wrapping, is_whole):
                continue
            if _are_bare(sample, wrapping) or _is_fill(sample, wrapping, is_whole):
                return None
            return wrapping
    return None


def _are_bare(sample: bytes, wrapping: Wrapping) -> bool:
    """Say whether packets also lie end to end. If they all have one size, their data may pass for wrapped packets."""
    record = wrapping.measure(sample, 0)
    return has_chain(sample, 0, longest=record, span=min(6 * record, len(sample) // 5))


class PrefixedFramer:
    """Gives whole records. After damage it resumes at a packet of a known APID with another record after it."""

    def __init__(self, wrapping: Wrapping) -> None:
        self.margin = (_TO_VOUCH + 1) * (MAX_SIZE + wrapping.size)
        self._wrapping = wrapping
        self._known = np.zeros(1 << 16, bool)
        """The identities that good packets have had. An identity is the first two octets of a header."""
        self.witnesses = Witnesses(wrapping.measure, wrapping.prefix, wrapping.suffix)

    def _identity(self, data: bytes, at: int) -> int:
        return int.from_bytes(data[at + self._wrapping.prefix : at + self._wrapping.prefix + 2])

    def _is_vouched_for(self, data: bytes, at: int, records: int) -> bool:
        """Say whether so many records lie end to end from here, or fewer that lead to a known packet or the end."""
        for _ in range(records):
            length = self._wrapping.measure(data, at)
            if not length:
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
            length = self._wrapping.measure(data, position)
            identity = self._identity(data, position)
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
        """End a step at the damage that starts at `end`, or a record earlier if that may not be whole."""
        last = starts[-1] if starts else end
        found = self._search(data, last + 1, max(limit, end))
        self._see(data, starts)
        if found is not None and found < end:
            return Step(np.array(starts[:-1], np.int64), last, found, CUT_SHORT)
        resume = found or max(limit, end)
        is_one_record = resume - end == end - last
        if starts and not is_one_record and not self.witnesses.may_keep(data, starts[-RECENT:], end, found):
            return Step(np.array(starts[:-1], np.int64), last, resume, NOT_PROVEN)
        needed = self._wrapping.measure(data, end) or self._wrapping.size + MIN_SIZE
        if is_padding(data, end, resume):
            cause = PADDING
        elif resume == len(data) and end + needed > resume:
            cause = f"{CUT_OFF}: too short for its packet"
        else:
            cause = f"octets that are no packet with {self._wrapping}"
        return Step(np.array(starts, np.int64), end, resume, cause)

    def _search(self, data: bytes, start: int, stop: int) -> int | None:
        """Find the first record that others vouch for. It must be of a known APID, or ordinary if none is known."""
        anything_known = self._known.any()
        needed = 1 if anything_known else _TO_VOUCH
        for places in widening_windows(start, stop, 4096):
            heads = unsigned(as_octets(data), places + self._wrapping.prefix, 3)
            likely = self._known[heads >> 8] & (heads > 0) if anything_known else are_ordinary(heads)
            for place in places[likely].tolist():
                if self._is_vouched_for(data, place, needed):
                    return int(place)
        return None
