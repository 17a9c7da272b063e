"""Working out from a sample whether a file holds transfer frames, and their layout.

Headers repeat at the stride of the frames, with a count that goes on. Packets of one size do that too, so a layout
counts as certain only when the packets' lengths lead from one frame's first header pointer to the next one's.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from dds_server.formats.ccsds import spacepacket
from dds_server.formats.ccsds.transferframes import (
    FECF_SIZE,
    HEADER_SIZE,
    LONGEST,
    MARKER,
    MAX_CHECK_SYMBOLS,
    NO_START,
    OCF_SIZE,
    POINTER_SIZE,
    SHORTEST,
    Headers,
    Layout,
    channels_and_counts,
    count_range,
    identities,
    passes_fecf,
    pseudo_random,
    read_headers,
)
from dds_server.formats.columns import Integers, Octets, as_octets, unsigned
from dds_server.formats.framing.chance import are_usual, has_chain
from dds_server.formats.framing.transferframes import Recording

SAMPLE = 1 << 21
"""Octets from the start of a file that are enough to judge it by."""

_LONGEST_UNIT = LONGEST + MAX_CHECK_SYMBOLS
_LONGEST_INSERT_ZONE = 128
_SYMBOL_BLOCK = 16
"""Check symbols come in multiples of this."""
_ROWS, _LAGS, _NEAR_COUNT = 24, 4, 8
_CANDIDATES = 24
_FRAMES_READ, _LINKS_TRIED, _TAILS_TRIED = 2000, 100, 3
_FECFS_TRIED = 30
_ENOUGH_LINKS = 3
_UNBROKEN = 6
_LONG_SEGMENT = 32


@dataclass(frozen=True)
class Finding:
    recording: Recording
    start: int
    """Where in the sample a unit starts."""
    agreeing: int = 0
    links: int = 0
    """Pairs of pointers with no frame lost between. In `agreeing` of them the lengths lead from one to the other."""
    usual: bool = False
    """Whether the standards account for all the octets after the packet zone."""

    is_regular: bool = False
    """Whether there are many frames, and nearly all count on from the last of their channel."""

    is_tidy: bool = False
    """Whether the five bits before the pointer are as the standards have them for packets."""

    has_pointers: bool = False
    """Whether it was found by tidy headers that point at packets, because the counts show nothing."""

    @property
    def is_proven(self) -> bool:
        """That these are frames."""
        return self.agreeing >= _ENOUGH_LINKS and 2 * self.agreeing >= self.links

    @property
    def is_certain(self) -> bool:
        return self.is_proven and self.usual and 5 * self.agreeing >= 4 * self.links


def find_frames(sample: bytes) -> Finding | None:
    """The best reading as frames. One that is not proven has only the rhythm of its headers to show."""
    data, unproven = as_octets(sample), None
    for search in (_by_markers(sample), _by_headers(data, 0), _by_headers(data, len(data) // 2)):
        findings = [_examine(data, finding) for finding in search if not _is_amid_packets(sample, finding)]
        if proven := [finding for finding in findings if finding.is_proven]:
            return max(proven, key=_merit)
        plain = (one for one in findings if one.recording.marked or one.start == 0)
        unproven = unproven or max(plain, key=lambda one: (one.agreeing, one.is_regular), default=None)
    return _by_pointers(sample, unproven) or unproven


def _by_pointers(sample: bytes, unproven: Finding | None) -> Finding | None:
    """For a few frames, or frames whose counts stand still or skip. The first must be at the start."""
    data = as_octets(sample)
    if unproven and unproven.agreeing:
        return replace(unproven, has_pointers=unproven.is_tidy)
    if unproven and unproven.recording.marked:
        recordings = [finding.recording for finding in _by_markers(sample)]
    else:
        strides = np.arange(SHORTEST, min(LONGEST, len(data) // 2) + 1)
        identity = int(identities(unsigned(data, np.zeros(1, np.int64), 2))[0])
        strides = strides[(identities(unsigned(data, strides, 2)) == identity) & (identity >= 0)]
        recordings = [replace(_bare(stride, False, False), identity=identity) for stride in strides.tolist()]
    for recording in recordings:
        frames, room = _in_step(data, recording, 0), min(len(data) // recording.stride, _FRAMES_READ)
        headers = read_headers(frames, recording.layout, recording.aos)
        is_tidy = frames[:, HEADER_SIZE] >> 3 == 0 if recording.aos else frames[:, 4] >> 3 & 15 == 3
        fills = room >= _ROWS or len(data) % recording.stride == 0
        if fills and 10 * int(is_tidy.sum()) >= 9 * room and _points_at_packets(frames, headers):
            layout, _ = _account_for(FECF_SIZE, frames, 0, recording.aos)
            finding = Finding(replace(recording, layout=layout) if layout.fecf else recording, 0, has_pointers=True)
            return None if _is_amid_packets(sample, finding) else finding
    return None


def _merit(finding: Finding) -> tuple[bool, bool, int, bool, int]:
    """What stands before each frame can pass for an AOS header, with the real one in its insert zone."""
    is_convincing = 5 * finding.agreeing >= 4 * finding.links
    return is_convincing, finding.is_tidy, -finding.recording.layout.insert_zone, finding.usual, finding.agreeing


def recording_under(layout: Layout, sample: bytes, found: Finding | None) -> Recording | None:
    """How the frames of a stated layout lie in a file, which may be too short for `find_frames` to be sure."""
    if found and (found.is_proven or found.recording.marked):
        fits = found.recording.stride >= layout.length + len(MARKER) * found.recording.marked
        return replace(found.recording, layout=layout) if fits else None
    marked, data = sample.startswith(MARKER), as_octets(sample)
    strides = range(layout.length + len(MARKER) * marked, layout.length + _LONGEST_UNIT - LONGEST + 5, _SYMBOL_BLOCK)
    for stride in strides if marked else strides[:1]:
        units = np.arange(0, len(data) - stride + 1, stride)
        for randomised in (False, True) if len(units) else ():
            recording = _with_identity(Recording(layout, stride, marked, randomised, 0), data, units)
            if recording and 2 * len(_in_step(data, recording, 0)) > min(len(units), _FRAMES_READ):
                return recording
    return None


def _is_amid_packets(sample: bytes, finding: Finding) -> bool:
    """Whether a chain of packets runs on through several of these frames. Real frames' headers would break it."""
    stride = finding.recording.stride
    return not finding.recording.marked and has_chain(sample, finding.start, stride, _UNBROKEN * stride)


def _with_identity(recording: Recording, data: Octets, units: Integers) -> Recording | None:
    """That of most of these units."""
    words = recording.frames(data, units, 2).astype(np.int64)
    identity = Counter(identities(words[:, 0] << 8 | words[:, 1]).tolist()).most_common(1)[0][0]
    return replace(recording, identity=identity) if identity >= 0 else None


def _bare(stride: int, marked: bool, randomised: bool) -> Recording:
    """All that follows the marker is taken for the frame, until more is known."""
    return Recording(Layout(stride - len(MARKER) * marked), stride, marked, randomised, 0)


def _by_markers(sample: bytes) -> Iterator[Finding]:
    places: list[int] = []
    while len(places) < _FRAMES_READ and (at := sample.find(MARKER, places[-1] + 1 if places else 0)) >= 0:
        places.append(at)
    strides = Counter(b - a for a, b in pairwise(places) if SHORTEST <= b - a - len(MARKER) <= _LONGEST_UNIT)
    for stride, _ in strides.most_common(1):
        units = np.array([a for a, b in pairwise(places) if b - a == stride])
        for randomised in (False, True) if 2 * len(units) * stride >= places[-1] - places[0] else ():
            if recording := _with_identity(_bare(stride, True, randomised), as_octets(sample), units):
                yield Finding(recording, int(units[0]))


def _by_headers(data: Octets, anchor: int) -> Iterator[Finding]:
    """Cut into rows of a stride, frames have a column in which the spacecraft stays and the count goes on."""
    window = data[anchor : anchor + _ROWS * _LONGEST_UNIT]
    scored: list[tuple[int, int, int, bool]] = []
    for randomised in (False, True):
        headers = _AsIfHeaders(window, randomised)
        for stride in range(SHORTEST, min(_LONGEST_UNIT, len(window) // 2) + 1):
            scored += [(score, column, stride, randomised) for score, column in headers.counting_columns(stride)]
    scored.sort(key=lambda one: (-one[0], one[2], one[1]))
    first_in_file = [one for one in scored[_CANDIDATES:] if one[1] == 0 == anchor]
    for _, column, stride, randomised in scored[:_CANDIDATES] + first_in_file[:_CANDIDATES]:
        units = np.arange(anchor + column, len(data) - stride + 1, stride)[:_ROWS]
        if len(units) and (recording := _with_identity(_bare(stride, False, randomised), data, units)):
            yield Finding(recording, anchor + column)


class _AsIfHeaders:
    """What each place in a window would say if a frame started there."""

    def __init__(self, window: Octets, randomised: bool) -> None:
        padded, mask = np.append(window, np.zeros(HEADER_SIZE, np.uint8)), pseudo_random(HEADER_SIZE) * randomised
        octet = [padded[index : index + len(window)] ^ mask[index] for index in range(HEADER_SIZE)]
        word, aos = octet[0].astype(np.int32) << 8 | octet[1], octet[0] >> 6 == 1
        blank = np.bitwise_or.reduce(octet) == 0
        unlike_any = -1 - np.arange(len(window))
        self._identities = np.where((octet[0] < 0x80) & ~blank, identities(word), unlike_any).astype(np.int32)
        self._channels = word
        self._counts = np.where(aos, octet[4], octet[3])
        # A packet header passes for a TM frame's, but its third octet stays where the master channel's count goes on.
        self._packet_flags = np.where(~aos & (octet[2] >= 0xC0), octet[2], 0)

    def counting_columns(self, stride: int) -> list[tuple[int, int]]:
        """A score and the column, for each that has much the same spacecraft in all rows and a count that goes on."""
        rows = min(_ROWS, len(self._counts) // stride)
        same = self._identities[: rows * stride].reshape(rows, stride)
        steady = (same[1:] == same[:-1]).sum(axis=0, dtype=np.uint8)
        if not len(columns := np.flatnonzero(steady > (rows - 1) // 2)):
            return []
        all_counts = self._counts[: rows * stride].reshape(rows, stride)
        if not len(columns := columns[(all_counts[1:] != all_counts[0]).any(axis=0)[columns]]):  # as in fill
            return []
        places = np.arange(rows)[:, None] * stride + columns
        channels, counts, flags = self._channels[places], self._counts[places], self._packet_flags[places]
        exactly, nearly = np.zeros((2, len(columns)), np.int64)
        for lag in range(1, min(_LAGS + 1, rows)):
            ahead = (counts[lag:] - counts[:-lag]) * (channels[lag:] == channels[:-lag])
            exactly += (ahead == 1).sum(axis=0)
            nearly += ((ahead >= 1) & (ahead <= _NEAR_COUNT)).sum(axis=0)
        are_packets = 2 * ((flags[1:] == flags[:-1]) & (flags[1:] > 0)).sum(axis=0) >= rows
        chosen = (exactly > 0) & (nearly >= rows // 4) & ~are_packets
        score = 2 * steady[columns].astype(np.int64) + np.minimum(exactly, rows - 1)
        return list(zip((score[chosen] * _ROWS // rows).tolist(), columns[chosen].tolist(), strict=True))


def _in_step(data: Octets, recording: Recording, start: int) -> Octets:
    """The frames of this spacecraft that lie in step with the one at `start`."""
    units = np.arange(start, len(data) - recording.stride + 1, recording.stride)[:_FRAMES_READ]
    if recording.marked:
        units = np.flatnonzero(data[: len(data) - recording.stride + 1] == MARKER[0])
        units = units[unsigned(data, units, len(MARKER)) == int.from_bytes(MARKER)][:_FRAMES_READ]
    frames = recording.frames(data, units)
    return frames.compress(identities(frames[:, 0].astype(np.int64) << 8 | frames[:, 1]) == recording.identity, 0)


def _examine(data: Octets, finding: Finding) -> Finding:
    """Try each insert zone, and let the packets say where their zone ends."""
    recording = finding.recording
    frames, body = _in_step(data, recording, finding.start), recording.layout.length
    best = replace(finding, is_regular=_is_regular(frames, recording.aos, len(data) // recording.stride))
    most = min(_LONGEST_INSERT_ZONE, body - HEADER_SIZE - POINTER_SIZE - 1) if recording.aos else 0
    for insert_zone in range(most + 1):
        headers = read_headers(frames, Layout(body, insert_zone=insert_zone), recording.aos)
        if not _points_at_packets(frames, headers):
            continue
        tail, agreeing, links = _best_tail(frames, headers, recording.aos)
        is_roomy = recording.marked or 2 * (body - insert_zone - tail) > body
        if agreeing > best.agreeing and is_roomy:
            flags = frames[:, HEADER_SIZE + insert_zone] >> 3 == 0 if recording.aos else frames[:, 4] >> 3 & 15 == 3
            is_tidy = 2 * int(flags.sum()) > len(flags)
            layout, usual = _account_for(tail, frames, insert_zone, recording.aos)
            best = Finding(replace(recording, layout=layout), finding.start, agreeing, links, usual, is_tidy=is_tidy)
    return best


def _is_regular(frames: Octets, aos: bool, room: int) -> bool:
    channels, counts = channels_and_counts(frames, aos)
    order = np.argsort(channels, kind="stable")
    counting = int((np.diff(counts[order]) % count_range(aos) == 1).sum())
    has_status = aos or bool((frames[:, 4] & 0x58 >= 0x18).all())  # segment length 11, or the synchronisation flag
    return has_status and counting >= _ROWS // 2 and 4 * counting >= 3 * min(room, _FRAMES_READ)


def _points_at_packets(frames: Octets, headers: Headers) -> bool:
    opening = np.flatnonzero(~headers.idle & (headers.pointers != NO_START))
    at = (headers.first + headers.pointers)[opening]
    header = unsigned(frames.reshape(-1), opening * frames.shape[1] + at, spacepacket.HEADER_SIZE)
    is_long_segment = (header >> 45 == 0) & (header >> 32 > 0) & (header & 0xFFFF >= _LONG_SEGMENT)
    return bool(2 * ((at < frames.shape[1]) & (are_usual(header) | is_long_segment)).sum() > len(opening))


def _links(headers: Headers, aos: bool) -> Iterator[list[int]]:
    """The frames of a channel from one with a pointer to the next, where none is lost between them."""
    since: dict[int, list[int]] = {}
    last_count: dict[int, int] = {}
    columns = headers.channels.tolist(), headers.counts.tolist(), headers.pointers.tolist(), headers.idle.tolist()
    for index, (channel, count, pointer, idle) in enumerate(zip(*columns, strict=True)):
        if (count - last_count.get(channel, count)) % count_range(aos) != 1:
            since[channel] = []
        last_count[channel] = count
        if idle:
            continue
        if pointer != NO_START and since[channel]:
            yield [*since[channel], index]
        if pointer != NO_START:
            since[channel] = [index]
        elif since[channel]:
            since[channel].append(index)


def _chain(zone: bytes, at: int) -> Iterator[tuple[int, int]]:
    """The start and end of each packet whose header is in the zone."""
    while len(header := zone[at : at + spacepacket.HEADER_SIZE]) == spacepacket.HEADER_SIZE:
        if header[0] > 0x1F or not any(header):
            return
        start, at = at, at + int.from_bytes(header[4:]) + 7
        yield start, at


@dataclass(frozen=True)
class _Link:
    """Each zone has its frame's tail still on it: the octets that follow the packets, of unknown number."""

    zones: list[bytes]
    first_pointer: int
    last_pointer: int

    def tails(self) -> Iterator[int]:
        """The sizes of tail with which one of the first zone's packets would end at the last pointer."""
        *between, _ = self.zones
        room = sum(map(len, between)) + self.last_pointer
        for start, end in _chain(between[0], self.first_pointer):
            tail, rest = divmod(room - end, len(between))
            if not rest and tail >= 0 and start < len(between[0]) - tail <= end:
                yield tail

    def agrees(self, tail: int) -> bool:
        *between, last = (zone[: len(zone) - tail] for zone in self.zones)
        joined = b"".join(between) + last[: self.last_pointer]
        return any(end == len(joined) for _, end in _chain(joined, self.first_pointer))


def _best_tail(frames: Octets, headers: Headers, aos: bool) -> tuple[int, int, int]:
    """How many octets follow the packet zone, how many links agree with that, and how many were tried."""
    links = [
        _Link(
            [frames[index, headers.first[index] : headers.beyond[index]].tobytes() for index in link],
            int(headers.pointers[link[0]]),
            int(headers.pointers[link[-1]]),
        )
        for link in islice(_links(headers, aos), _LINKS_TRIED)
    ]
    votes = Counter(tail for link in links for tail in link.tails())
    # Where packets have one size, a zone that is shorter by a packet agrees as well. So the longest comes first.
    likely = sorted(tail for tail, count in votes.items() if 4 * count >= max(votes.values()))[:_TAILS_TRIED]
    agreeing = {tail: sum(link.agrees(tail) for link in links) for tail in likely}
    best = next((tail for tail in likely if 10 * agreeing[tail] >= 9 * max(agreeing.values())), 0)
    return best, agreeing.get(best, 0), len(links)


def _account_for(tail: int, frames: Octets, insert_zone: int, aos: bool) -> tuple[Layout, bool]:
    """Divide what follows the packet zone into trailer, FECF and check symbols; and say if that is as usual."""
    sample, zone_end = frames[:_FECFS_TRIED], frames.shape[1] - tail
    for length in range(zone_end + FECF_SIZE, min(zone_end + _SYMBOL_BLOCK, frames.shape[1]) + 1):
        if 2 * int(passes_fecf(sample[:, :length]).sum()) > len(sample):
            return Layout(length, True, insert_zone, (length - zone_end - FECF_SIZE) * aos), True
    rest = tail % _SYMBOL_BLOCK
    usual = tail - rest <= MAX_CHECK_SYMBOLS and zone_end <= LONGEST and rest in (0, OCF_SIZE * aos)
    return Layout(zone_end + rest * aos, False, insert_zone, rest * aos), usual
