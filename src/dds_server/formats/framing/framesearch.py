"""Where in a sample transfer frames may lie. Each search gives candidates, which their packets then have to prove."""

from binascii import crc_hqx
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.framelimits import SHORTEST
from dds_server.formats.ccsds.transferframes import (
    LONGEST,
    MARKER,
    MAX_CHECK_SYMBOLS,
    USLP_HEADER_SIZE,
    Kind,
    Layout,
    Randomiser,
    identities,
    passes_fecf,
    pseudo_random,
)
from dds_server.formats.columns import Integers, Octets, as_octets, unsigned
from dds_server.formats.framing.peeking import LEAST_UNSEGMENTED
from dds_server.formats.framing.transferframes import Recording

LONGEST_SURROUNDINGS = MAX_CHECK_SYMBOLS + 128
"""Octets of check symbols and of a station's own, beside each frame."""
STRIDES = range(SHORTEST, LONGEST + LONGEST_SURROUNDINGS + 1)
FRAMES_READ = 2000

_ROWS = 24
"""So many frames are compared to try a stride."""
_LAGS = 4
"""A frame's count is compared with so many that follow, since those of other channels may come between."""
_NEAR_COUNT = 8
_CANDIDATES = 24
_WORDS_TRIED = 24
_PLACES_TRIED = 6
_WINDOW = 1 << 16
_TO_RECUR = 3
"""A header, or a length with a right FECF, must be seen so often."""


@dataclass(frozen=True)
class Candidate:
    """Where frames may lie. All of a unit that follows its marker is taken for the frame, until more is known."""

    recording: Recording
    units: Integers
    """Where the units of its spacecraft start."""


class _Column(NamedTuple):
    """A place in the rows of one stride that reads as the headers of frames."""

    score: int
    start: int
    stride: int
    randomised: Randomiser


def _bare(stride: int, randomised: int, identity: int = 0) -> Recording:
    """Make the recording of frames that lie end to end, with nothing between them."""
    return Recording(Layout(stride), stride, False, randomised, identity)


def _commonest(values: Iterable[int]) -> tuple[int, int]:
    """Return the value that comes most often, and how often. With no values, both are 0."""
    counted = Counter(values).most_common(1)
    return counted[0] if counted else (0, 0)


def at_these_places(recording: Recording, data: Octets, units: Integers) -> Iterator[Candidate]:
    """Give the candidate with the spacecraft that most of these units name, if that is a frame's at all."""
    units = units[units + recording.lead + recording.layout.length <= len(data)][:FRAMES_READ]
    found = recording.identities(data, units)
    identity, _ = _commonest(found[:_ROWS].tolist())
    if len(found) and identity >= 0:
        yield Candidate(replace(recording, identity=identity), units[found == identity])


def by_markers(sample: bytes) -> Iterator[Candidate]:
    """Give the candidates at the usual distance between sync markers, if that explains half of what those span."""
    places: list[int] = []
    at = sample.find(MARKER)
    while at >= 0 and len(places) < FRAMES_READ:
        places.append(at)
        at = sample.find(MARKER, at + 1)
    distances = np.diff(places)
    stride, often = _commonest(distances[distances >= SHORTEST + len(MARKER)].tolist())
    if not often:
        return
    units = np.array(places)[np.append(distances == stride, True)]
    if 2 * len(units) * stride >= places[-1] - places[0] and stride <= _WINDOW:
        for randomised in Randomiser:
            recording = Recording(Layout(stride - len(MARKER)), stride, marked=True, randomised=randomised, identity=0)
            yield from at_these_places(recording, as_octets(sample), units)


def by_headers(data: Octets, anchor: int, strides: Iterable[int] = STRIDES) -> Iterator[Candidate]:
    """Give the candidates whose headers repeat from `anchor` on, the best first.

    Cut into rows of their stride, frames have a column in which the spacecraft stays and a count goes on.
    """
    strides = list(strides)
    window = data[anchor : anchor + _ROWS * max(strides)]
    fitting = [stride for stride in strides if 2 * stride <= len(window)]
    columns: list[_Column] = []
    for randomised in Randomiser:
        headers = _AsIfHeaders(window, randomised)
        for stride in fitting:
            columns += [_Column(score, start, stride, randomised) for score, start in headers.counting_columns(stride)]
    columns.sort(key=lambda column: (-column.score, column.stride, column.start))
    first_in_file = [column for column in columns[_CANDIDATES:] if anchor + column.start == 0]
    for column in columns[:_CANDIDATES] + first_in_file[:_CANDIDATES]:
        units = np.arange(anchor + column.start, len(data), column.stride)
        yield from at_these_places(_bare(column.stride, column.randomised), data, units)


def from_the_start(data: Octets, strides: Iterable[int] = STRIDES) -> Iterator[Candidate]:
    """Give the candidates at whose stride the first header recurs.

    The case is a few frames, or ones whose counts stand still or skip.
    """
    places = np.array([stride for stride in strides if 2 * stride <= len(data)], np.int64)
    for randomised in Randomiser:
        probe = _bare(SHORTEST, randomised)
        identity = int(probe.identities(data, np.zeros(1, np.int64))[0])
        if identity < 0:
            continue
        recurring = places[probe.identities(data, places) == identity]
        for stride in recurring[:_CANDIDATES].tolist():
            units = np.arange(0, len(data) - stride + 1, stride)[:FRAMES_READ]
            ours = units[probe.identities(data, units) == identity]
            if 2 * len(ours) > len(units):
                yield Candidate(_bare(stride, randomised, identity), ours)


def by_recurring_words(sample: bytes) -> Iterator[Candidate]:
    """Give the candidates whose frames start with one of the commonest words of two octets.

    The case is frames with other octets between some of them.
    """
    data = as_octets(sample)
    triples = unsigned(data, np.arange(min(len(data), _WINDOW)), 3)
    words = triples >> 8
    follows_itself = words == triples & 0xFFFF  # as in fill
    counts = np.bincount(words[~follows_itself], minlength=1)
    # Frames are far apart, so a word that comes more often than they could is of something else.
    counts[counts * SHORTEST > len(words)] = 0
    for word in np.argsort(-counts, kind="stable")[:_WORDS_TRIED].tolist():
        if counts[word] < _TO_RECUR:
            continue
        places = np.flatnonzero(words == word)
        for randomised in Randomiser:
            if candidate := _starting_at(sample, places, randomised, searched=len(words)):
                yield candidate


def _starting_at(sample: bytes, places: Integers, randomised: int, searched: int) -> Candidate | None:
    """Take the word at these places for the start of frames, as long as their FECF or their usual distance shows."""
    data = as_octets(sample)
    probe = _bare(SHORTEST, randomised)
    identity = int(probe.identities(data, places[:1])[0])
    if identity < 0:
        return None
    ours = np.flatnonzero(probe.identities(data, np.arange(searched)) == identity)
    if length := _length_by_fecf(sample, places, randomised):
        recording = Recording(Layout(length, fecf=True), length, False, randomised, identity)
        ours = ours[ours + length <= len(data)]
        return Candidate(recording, ours[passes_fecf(recording.frames(data, ours))])
    stride, often = _commonest(np.diff(places).tolist())
    if stride in STRIDES and 3 * often * stride >= searched:
        return Candidate(_bare(stride, randomised, identity), ours[np.isin(ours + stride, ours)])
    return None


def _length_by_fecf(sample: bytes, places: Integers, randomised: int) -> int | None:
    """Find the length at which three different frames at the first places have a right FECF."""
    reach = min(LONGEST, 8 * int(np.median(np.diff(places))))
    if reach < SHORTEST:
        return None
    checked = set[bytes]()
    for at in places[:_PLACES_TRIED].tolist():
        piece = as_octets(sample[at : at + reach])
        octets = (piece ^ pseudo_random(len(piece), randomised)).tobytes()
        check = 0xFFFF
        for end in range(1, len(octets) + 1):
            check = crc_hqx(octets[end - 1 : end], check)
            if not check and end >= SHORTEST:
                checked.add(octets[:end])
                break
    length, often = _commonest(map(len, checked))
    return length if often >= _TO_RECUR else None


def by_stated_lengths(sample: bytes, layout: Layout | None = None) -> Iterator[Candidate]:
    """Give the candidates of USLP frames from the start, of which each has the length that it states."""
    layout = layout or Layout(SHORTEST)
    marked = sample.startswith(MARKER, layout.prefix)
    for randomised in Randomiser:
        recording = Recording(layout, 0, marked, randomised, 0, varies=True)
        identity = int(recording.identities(as_octets(sample), np.zeros(1, np.int64))[0])
        recording = replace(recording, identity=identity)
        if identity < 0 or recording.kind != Kind.USLP:
            continue
        places = [0]
        while len(places) <= FRAMES_READ:
            size = recording.measure(sample, places[-1])
            if not size or places[-1] + size > len(sample):
                break
            places.append(places[-1] + size)
        if len(places) > 1:
            longest = int(np.diff(places).max())
            length = max(longest - recording.lead - layout.suffix, layout.length)
            recording = replace(recording, layout=replace(layout, length=length), stride=longest)
            yield Candidate(recording, np.array(places[:-1]))


class _AsIfHeaders:
    """What each place in a window would say if a frame started there."""

    def __init__(self, window: Octets, randomised: int) -> None:
        size = USLP_HEADER_SIZE + 7  # with the longest count
        padded = np.append(window, np.zeros(size, np.uint8))
        mask = pseudo_random(size, randomised)
        octet = [padded[index : index + len(window)] ^ mask[index] for index in range(size)]
        word = octet[0].astype(np.int32) << 8 | octet[1]
        version = octet[0] >> 6
        is_tm = version == 0
        is_uslp = version == 3

        found = identities(word, octet[2])
        is_frame = (found >= 0) & (np.bitwise_or.reduce(octet[:6]) > 0)
        unlike_any = -2 - np.arange(len(window))
        self._identities = np.where(is_frame, found, unlike_any).astype(np.int32)
        self._channels = np.where(is_uslp, (octet[2].astype(np.int32) << 8 | octet[3]) >> 5, word)

        # Only the last octet of each count is read.
        uslp_count_size = octet[6] & 7
        of_uslp = np.choose(uslp_count_size, octet[6:])
        self._counts = np.where(is_tm, octet[3], np.where(is_uslp, of_uslp, octet[4]))
        has_tidy_status = octet[4] & 0x78 == 0x18
        self._master_counts = np.where(is_tm & has_tidy_status, octet[2], 0).astype(np.uint8)
        # A packet header passes for a TM frame's, but its third octet stays where the master channel's count goes on.
        self._packet_flags = np.where(is_tm & (octet[2] >= LEAST_UNSEGMENTED), octet[2], 0)

    def counting_columns(self, stride: int) -> list[tuple[int, int]]:
        """List the score and start of each column with much the same spacecraft in all rows, and a count going on."""
        rows = min(_ROWS, len(self._counts) // stride)
        same = self._identities[: rows * stride].reshape(rows, stride)
        steady = (same[1:] == same[:-1]).sum(axis=0, dtype=np.uint8)
        columns = np.flatnonzero(steady > (rows - 1) // 2)
        if not len(columns):
            return []
        all_counts = self._counts[: rows * stride].reshape(rows, stride)
        all_masters = self._master_counts[: rows * stride].reshape(rows, stride)
        moves = ((all_counts[1:] != all_counts[0]) | (all_masters[1:] != all_masters[0])).any(axis=0)
        columns = columns[moves[columns]]
        if not len(columns):  # as in fill
            return []
        places = np.arange(rows)[:, None] * stride + columns
        exactly, nearly = self._steps(places)
        flags = self._packet_flags[places]
        are_packets = 2 * ((flags[1:] == flags[:-1]) & (flags[1:] > 0)).sum(axis=0) >= rows
        chosen = (exactly > 0) & (nearly >= rows // 4) & ~are_packets
        score = 2 * steady[columns].astype(np.int64) + np.minimum(exactly, rows - 1)
        return list(zip((score[chosen] * _ROWS // rows).tolist(), columns[chosen].tolist(), strict=True))

    def _steps(self, places: Integers) -> tuple[Integers, Integers]:
        """Count in each column of places how often a count goes on by one, and how often by a few."""
        rows, columns = places.shape
        channels = self._channels[places]
        counts = self._counts[places]
        exactly = np.zeros(columns, np.int64)
        nearly = np.zeros(columns, np.int64)
        for lag in range(1, min(_LAGS + 1, rows)):
            is_same_channel = channels[lag:] == channels[:-lag]
            ahead = (counts[lag:] - counts[:-lag]) * is_same_channel
            exactly += (ahead == 1).sum(axis=0)
            nearly += ((ahead >= 1) & (ahead <= _NEAR_COUNT)).sum(axis=0)
        by_master = (np.diff(self._master_counts[places], axis=0) == 1).sum(axis=0)
        return np.maximum(exactly, by_master), np.maximum(nearly, by_master)
