"""Where in a sample transfer frames may lie. Each search gives candidates, which their packets then have to prove."""

from binascii import crc_hqx
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dds_server.formats.ccsds.transferframes import (
    LONGEST,
    MARKER,
    MAX_CHECK_SYMBOLS,
    SHORTEST,
    USLP_HEADER_SIZE,
    Kind,
    Layout,
    Randomiser,
    identities,
    passes_fecf,
    pseudo_random,
)
from dds_server.formats.columns import Integers, Octets, as_octets, unsigned
from dds_server.formats.framing.transferframes import Recording

LONGEST_SURROUNDINGS = MAX_CHECK_SYMBOLS + 128
"""Octets of check symbols and of a station's own, beside each frame."""
STRIDES = range(SHORTEST, LONGEST + LONGEST_SURROUNDINGS + 1)
FRAMES_READ = 2000

_ROWS, _LAGS, _NEAR_COUNT = 24, 4, 8
_CANDIDATES = 24
_WORDS_TRIED, _PLACES_TRIED = 24, 6
_WINDOW = 1 << 16


@dataclass(frozen=True)
class Candidate:
    """All of a unit that follows its marker is taken for the frame, until more is known."""

    recording: Recording
    units: Integers
    """Where those of its spacecraft start."""


def _bare(stride: int, marked: bool, randomised: int) -> Recording:
    return Recording(Layout(stride - len(MARKER) * marked), stride, marked, randomised, 0)


def at_these_places(recording: Recording, data: Octets, units: Integers) -> Iterator[Candidate]:
    """The candidate with the spacecraft that most of these units name, if that is a frame's at all."""
    units = units[units + recording.lead + recording.layout.length <= len(data)][:FRAMES_READ]
    found = recording.identities(data, units)
    for identity, _ in Counter(found[:_ROWS].tolist()).most_common(1):
        if identity >= 0:
            yield Candidate(replace(recording, identity=identity), units[found == identity])


def _in_step(recording: Recording, data: Octets, start: int) -> Iterator[Candidate]:
    return at_these_places(recording, data, np.arange(start, len(data), recording.stride))


def by_markers(sample: bytes) -> Iterator[Candidate]:
    places: list[int] = []
    while len(places) < FRAMES_READ and (at := sample.find(MARKER, places[-1] + 1 if places else 0)) >= 0:
        places.append(at)
    distances = np.diff(places)
    for stride, _ in Counter(distances[distances >= SHORTEST + len(MARKER)].tolist()).most_common(1):
        units = np.array(places)[np.append(distances == stride, True)]
        if 2 * len(units) * stride >= places[-1] - places[0] and stride <= _WINDOW:
            for randomised in Randomiser:
                yield from at_these_places(_bare(stride, True, randomised), as_octets(sample), units)


def by_headers(data: Octets, anchor: int, strides: Iterable[int] = STRIDES) -> Iterator[Candidate]:
    """Cut into rows of a stride, frames have a column in which the spacecraft stays and a count goes on."""
    strides = list(strides)
    window = data[anchor : anchor + _ROWS * max(strides)]
    scored: list[tuple[int, int, int, Randomiser]] = []
    for randomised in Randomiser:
        headers = _AsIfHeaders(window, randomised)
        for stride in (stride for stride in strides if 2 * stride <= len(window)):
            scored += [(score, column, stride, randomised) for score, column in headers.counting_columns(stride)]
    scored.sort(key=lambda one: (-one[0], one[2], one[1]))
    first_in_file = [one for one in scored[_CANDIDATES:] if one[1] == 0 == anchor]
    for _, column, stride, randomised in scored[:_CANDIDATES] + first_in_file[:_CANDIDATES]:
        yield from _in_step(_bare(stride, False, randomised), data, anchor + column)


def from_the_start(data: Octets, strides: Iterable[int] = STRIDES) -> Iterator[Candidate]:
    """For a few frames, or ones whose counts stand still or skip: the strides at which the first header recurs."""
    places = np.array([stride for stride in strides if 2 * stride <= len(data)], np.int64)
    for randomised in Randomiser:
        probe = _bare(SHORTEST, False, randomised)
        first = probe.identities(data, np.zeros(1, np.int64))[0]
        for stride in places[(probe.identities(data, places) == first) & (first >= 0)][:_CANDIDATES].tolist():
            units = np.arange(0, len(data) - stride + 1, stride)[:FRAMES_READ]
            recording = replace(_bare(stride, False, randomised), identity=int(first))
            if 2 * len(ours := units[probe.identities(data, units) == first]) > len(units):
                yield Candidate(recording, ours)


def by_recurring_words(sample: bytes) -> Iterator[Candidate]:
    """For frames with other octets between some of them: by the usual distance between headers, or by their FECF."""
    data = as_octets(sample)
    words = unsigned(data, np.arange(min(len(data), _WINDOW)), 3)
    follows_itself = (words >> 16 == words >> 8 & 0xFF) & (words >> 16 == words & 0xFF)
    counts = np.bincount(words[~follows_itself] >> 8, minlength=1)
    # Frames are far apart, so a word that comes more often than they could is of something else.
    counts[counts * SHORTEST > len(words)] = 0
    for word in np.argsort(-counts, kind="stable")[:_WORDS_TRIED].tolist():
        places = np.flatnonzero(words >> 8 == word)
        for randomised in Randomiser if counts[word] >= 3 else ():
            probe = _bare(SHORTEST, False, randomised)
            if (identity := int(probe.identities(data, places[:1])[0])) < 0:
                continue
            ours = np.flatnonzero(probe.identities(data, np.arange(len(words))) == identity)
            if length := _length_by_fecf(sample, places, randomised):
                recording = Recording(Layout(length, fecf=True), length, False, randomised, identity)
                ours = ours[ours + length <= len(data)]
                yield Candidate(recording, ours[passes_fecf(recording.frames(data, ours))])
                continue
            ((stride, often),) = Counter(np.diff(places).tolist()).most_common(1)
            if stride in STRIDES and 3 * often * stride >= len(words):
                yield Candidate(
                    replace(_bare(stride, False, randomised), identity=identity), ours[np.isin(ours + stride, ours)]
                )


def _length_by_fecf(sample: bytes, places: Integers, randomised: int) -> int | None:
    """The length at which three different frames at the first places have a right FECF."""
    checked = set[bytes]()
    reach = min(LONGEST, 8 * int(np.median(np.diff(places))))
    for at in places[:_PLACES_TRIED].tolist() if reach >= SHORTEST else ():
        piece = as_octets(sample[at : at + reach])
        octets, check = (piece ^ pseudo_random(len(piece), randomised)).tobytes(), 0xFFFF
        for end in range(1, len(octets) + 1):
            check = crc_hqx(octets[end - 1 : end], check)
            if not check and end >= SHORTEST:
                checked.add(octets[:end])
                break
    return next((length for length, count in Counter(map(len, checked)).most_common(1) if count >= 3), None)


def by_stated_lengths(sample: bytes, layout: Layout | None = None) -> Iterator[Candidate]:
    """USLP frames from the start, of which each has the length that it states."""
    layout = layout or Layout(SHORTEST)
    marked = sample.startswith(MARKER, layout.prefix)
    for randomised in Randomiser:
        recording = Recording(layout, 0, marked, randomised, 0, varies=True)
        identity = int(recording.identities(as_octets(sample), np.zeros(1, np.int64))[0])
        recording = replace(recording, identity=identity)
        places = [0]
        while identity >= 0 and recording.kind == Kind.USLP and len(places) <= FRAMES_READ:
            size = recording.measure(sample, places[-1])
            if not size or places[-1] + size > len(sample):
                break
            places.append(places[-1] + size)
        if len(places) > 1:
            longest = int(np.diff(places).max())
            length = max(longest - recording.lead - layout.suffix, layout.length)
            yield Candidate(
                replace(recording, layout=replace(layout, length=length), stride=longest), np.array(places[:-1])
            )


class _AsIfHeaders:
    """What each place in a window would say if a frame started there."""

    def __init__(self, window: Octets, randomised: int) -> None:
        size = USLP_HEADER_SIZE + 7
        padded, mask = np.append(window, np.zeros(size, np.uint8)), pseudo_random(size, randomised)
        octet = [padded[index : index + len(window)] ^ mask[index] for index in range(size)]
        word = octet[0].astype(np.int32) << 8 | octet[1]
        is_tm, is_uslp = octet[0] < 0x40, octet[0] >= 0xC0
        found = identities(word, octet[2])
        is_frame = (found >= 0) & (np.bitwise_or.reduce(octet[:6]) > 0)
        unlike_any = -2 - np.arange(len(window))
        self._identities = np.where(is_frame, found, unlike_any).astype(np.int32)
        self._channels = np.where(is_uslp, (octet[2].astype(np.int32) << 8 | octet[3]) >> 5, word)
        of_uslp = np.choose(octet[6] & 7, octet[6:])
        self._counts = np.where(is_tm, octet[3], np.where(is_uslp, of_uslp, octet[4]))
        self._master_counts = np.where(is_tm & (octet[4] & 0x78 == 0x18), octet[2], 0).astype(np.uint8)
        # A packet header passes for a TM frame's, but its third octet stays where the master channel's count goes on.
        self._packet_flags = np.where(is_tm & (octet[2] >= 0xC0), octet[2], 0)

    def counting_columns(self, stride: int) -> list[tuple[int, int]]:
        """A score and the column, for each that has much the same spacecraft in all rows and a count that goes on."""
        rows = min(_ROWS, len(self._counts) // stride)
        same = self._identities[: rows * stride].reshape(rows, stride)
        steady = (same[1:] == same[:-1]).sum(axis=0, dtype=np.uint8)
        if not len(columns := np.flatnonzero(steady > (rows - 1) // 2)):
            return []
        all_counts, all_masters = (
            one[: rows * stride].reshape(rows, stride) for one in (self._counts, self._master_counts)
        )
        moves = ((all_counts[1:] != all_counts[0]) | (all_masters[1:] != all_masters[0])).any(axis=0)
        if not len(columns := columns[moves[columns]]):  # as in fill
            return []
        places = np.arange(rows)[:, None] * stride + columns
        channels, counts, flags = self._channels[places], self._counts[places], self._packet_flags[places]
        exactly, nearly = np.zeros((2, len(columns)), np.int64)
        for lag in range(1, min(_LAGS + 1, rows)):
            ahead = (counts[lag:] - counts[:-lag]) * (channels[lag:] == channels[:-lag])
            exactly += (ahead == 1).sum(axis=0)
            nearly += ((ahead >= 1) & (ahead <= _NEAR_COUNT)).sum(axis=0)
        by_master = (np.diff(self._master_counts[places], axis=0) == 1).sum(axis=0)
        exactly, nearly = np.maximum(exactly, by_master), np.maximum(nearly, by_master)
        are_packets = 2 * ((flags[1:] == flags[:-1]) & (flags[1:] > 0)).sum(axis=0) >= rows
        chosen = (exactly > 0) & (nearly >= rows // 4) & ~are_packets
        score = 2 * steady[columns].astype(np.int64) + np.minimum(exactly, rows - 1)
        return list(zip((score[chosen] * _ROWS // rows).tolist(), columns[chosen].tolist(), strict=True))
