"""Letting the packets show where the packet zone lies in each channel's frames."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.framelimits import CHANNELS
from dds_server.formats.ccsds.packetchains import follow_lengths
from dds_server.formats.ccsds.transferframes import (
    FECF_SIZE,
    NOWHERE,
    OCF_SIZE,
    SYMBOL_BLOCK,
    Headers,
    Kind,
    Layout,
    OfChannel,
    announce_an_ocf,
    have_an_fecf,
    stated_lengths,
)
from dds_server.formats.columns import Integers, Octets, starts_of
from dds_server.formats.framing.chunks import ignore
from dds_server.formats.framing.transferframes import Recording, pointers_at_packets

ENOUGH_LINKS = 3
"""So many links must agree to prove a reading."""

_LONGEST_HEAD = {Kind.TM: 64, Kind.AOS: 128, Kind.USLP: 128}
_FRAMES_FOR_HEADS = 200
_FRAMES_OF_A_CHANNEL = 120
_FECFS_TRIED = 200
_CHANNELS_TRIED = 12
_HEADS_TRIED = 3
_TAILS_TRIED = 3
_USUAL_TAILS = (0, FECF_SIZE, OCF_SIZE, OCF_SIZE + FECF_SIZE)


class _Zone(NamedTuple):
    """Where the packet zone lies, by the octets before and after it."""

    head: int
    """The insert zone; or in TM the secondary header's size, with 0 for what the frames state."""
    tail: int
    """All that follows the packets in a unit."""


class _Trial(NamedTuple):
    """What some frames gave under one zone. The better of two is the greater.

    A zone that is short by a whole packet agrees too, but gives fewer packets.
    """

    holds: bool
    packets: int
    agreeing: int
    is_proven: bool


def _under(recording: Recording, zone: _Zone) -> Recording:
    """Return the recording as it would be with this zone."""
    layout = replace(recording.layout, fecf=False, trailer=zone.tail)
    if recording.kind == Kind.TM:
        layout = replace(layout, secondary_header=zone.head)
    else:
        layout = replace(layout, insert_zone=zone.head)
    return replace(recording, layout=layout)


def _try(recording: Recording, zone: _Zone, frames: Octets) -> _Trial:
    """Take the packets out of some frames under this zone, and say how well that went."""
    reassembler = _under(recording, zone).reassembler(ignore)
    packets = len(reassembler.take(frames, np.arange(len(frames))).channels)
    proof = reassembler.proof
    holds = 2 * proof.agreeing >= proof.links > 0
    return _Trial(holds, packets, proof.agreeing, holds and proof.agreeing >= ENOUGH_LINKS)


def _heads(recording: Recording, frames: Octets, channels: Integers) -> dict[int, list[int]]:
    """Find for each channel the heads under which most of its pointers lead to a packet header."""
    most = min(_LONGEST_HEAD[recording.kind], frames.shape[1] // 2)
    has_secondary_header = bool((frames[:, 4] >> 7).any())
    if recording.kind == Kind.TM and not has_secondary_header:
        most = 0
    scores: dict[int, Counter[int]] = defaultdict(Counter)
    for head in range(most + 1):
        headers = _under(recording, _Zone(head, 0)).headers(frames)
        has_pointer, points_well = pointers_at_packets(frames, headers)
        pointers = np.bincount(channels[has_pointer], minlength=CHANNELS)
        good = np.bincount(channels[points_well], minlength=CHANNELS)
        for channel in np.flatnonzero(2 * good > pointers).tolist():
            scores[channel][head] = int(good[channel])
    # Of heads that are as good, the shorter came first and is preferred.
    return {channel: sorted(head for head, _ in own.most_common(_HEADS_TRIED)) for channel, own in scores.items()}


def _tails(frames: Octets, headers: Headers) -> list[int]:
    """Find the tails with which, most often, a packet of one zone would end just at the next pointer.

    The frames are of one channel, and the headers were read as if they had no tail.
    """
    breaks = np.cumsum(np.diff(headers.counts, prepend=0) % headers.count_ranges > 1)
    is_of_main_lane = headers.lanes == np.bincount(headers.lanes).argmax()
    chosen = np.flatnonzero(~(headers.idle | headers.private) & is_of_main_lane)
    first = headers.first[chosen]
    sizes = headers.beyond[chosen] - first
    pointers = headers.pointers[chosen]

    # A link starts in one frame that has a pointer and ends in the next, with no frame lost between.
    opening = np.flatnonzero((pointers != NOWHERE) & (pointers < sizes))
    is_link = breaks[chosen[opening[1:]]] == breaks[chosen[opening[:-1]]]
    starting = opening[:-1][is_link]
    ending = opening[1:][is_link]
    zone_starts = chosen[starting] * frames.shape[1] + first[starting]
    chains = follow_lengths(frames.reshape(-1), zone_starts + pointers[starting], zone_starts + sizes[starting])

    # If a packet is its link's last, what it leaves before the next pointer is one tail for each frame that it left.
    link = chains.owners
    start = chains.starts - zone_starts[link]
    before = starts_of(sizes)
    room = (before[ending] - before[starting] + pointers[ending])[link]
    tails, rests = np.divmod(room - start - chains.sizes, (ending - starting)[link])
    zone_end = sizes[starting][link] - tails
    is_last = (start < zone_end) & (zone_end <= start + chains.sizes)
    fits = (chains.sizes > 0) & (rests == 0) & (tails >= 0) & is_last
    votes = Counter(tails[fits].tolist())
    most_votes = max(votes.values(), default=0)
    return sorted(tail for tail, count in votes.items() if 4 * count >= most_votes)[:_TAILS_TRIED]


def _best_zone(recording: Recording, frames: Octets, heads: list[int]) -> tuple[_Zone, _Trial] | None:
    """Try each of these heads with each likely tail on one channel's frames. Return the best, if any link agrees."""
    best = None
    ocf = _ocf_size(recording, frames)
    for head in heads:
        headers = _under(recording, _Zone(head, 0)).headers(frames)
        for tail in sorted({*_tails(frames, headers), *_USUAL_TAILS}):
            # A shorter zone is a matter of chance, or the stride is a multiple of the true one.
            is_roomy = recording.marked or recording.varies or 2 * (head + tail) < recording.layout.length
            if not is_roomy:
                continue
            zone = _Zone(head, tail + ocf)
            trial = _try(recording, zone, frames)
            if trial.agreeing and (not best or trial > best[1]):
                best = zone, trial
    return best


def _ocf_size(recording: Recording, frames: Octets) -> int:
    """Return the size of an OCF if most of these frames announce one, and else 0."""
    if recording.kind == Kind.AOS:
        return 0
    announcing = int(announce_an_ocf(frames, recording.kind).sum())
    return OCF_SIZE if 2 * announcing > len(frames) else 0


def find_layout(recording: Recording, frames: Octets, start: int) -> Layout | None:
    """Find the layout under which these frames give most packets. `start` is where the first lies in its file."""
    channels = recording.headers(frames).channels
    heads = _heads(recording, frames[:_FRAMES_FOR_HEADS], channels[:_FRAMES_FOR_HEADS])
    numbers = [number for number, _ in Counter(channels.tolist()).most_common(_CHANNELS_TRIED)]
    of_channels = {number: frames[channels == number][:_FRAMES_OF_A_CHANNEL] for number in numbers}
    usual_heads = next((heads[number][:1] for number in numbers if number in heads), [])
    own_zones: dict[int, _Zone] = {}
    trials: dict[int, _Trial] = {}
    for number, own in of_channels.items():
        if best := _best_zone(recording, own, heads.get(number, usual_heads)):
            own_zones[number], trials[number] = best
    if not trials:
        return None

    # A channel is taken to be like the main one, but for its OCF, unless its own zone is proven and better.
    main = max(trials, key=lambda number: (trials[number].holds, trials[number].agreeing))
    ocfs = {number: _ocf_size(recording, own) for number, own in of_channels.items()}
    zones = {}
    for number, own in of_channels.items():
        like_the_main = _Zone(own_zones[main].head, own_zones[main].tail - ocfs[main] + ocfs[number])
        may_differ = number != main and number in trials and trials[number].is_proven
        if may_differ and trials[number] > _try(recording, like_the_main, own):
            zones[number] = own_zones[number]
        else:
            zones[number] = like_the_main
    return _account_for(recording, frames, zones, ocfs, main, start)


def _account_for(
    recording: Recording, frames: Octets, zones: dict[int, _Zone], ocfs: dict[int, int], main: int, start: int
) -> Layout:
    """Divide what follows the packets into trailers, the FECF, check symbols and a station's own octets."""
    spare = min(zone.tail - ocfs[number] for number, zone in zones.items())
    beside = _beside_checked_frames(recording, frames, spare)
    has_fecf = beside is not None
    fecf_size = FECF_SIZE if has_fecf else 0
    # What stands before the first frame belongs before each, if there is room for that between them.
    prefix = start % recording.stride
    room = spare if beside is None else beside
    if prefix > room:
        prefix = 0
    if recording.varies:
        beside = 0
    elif beside is None:
        # What is left over from whole blocks of check symbols is a trailer, if it is as short as the usual ones.
        rest = (spare - prefix) % SYMBOL_BLOCK
        beside = spare - rest if rest <= max(_USUAL_TAILS) else spare
    is_tm = recording.kind == Kind.TM
    are_symbols = recording.marked and (beside - prefix) % SYMBOL_BLOCK == 0

    def of_channel(number: int) -> OfChannel:
        trailer = zones[number].tail - beside - fecf_size
        if trailer <= ocfs[number]:
            trailer = 0  # the frames announce it themselves
        insert_zone = 0 if is_tm else zones[number].head
        return OfChannel(number, insert_zone, trailer)

    usual = of_channel(main)
    others = (of_channel(number) for number in sorted(zones))
    return Layout(
        length=recording.layout.length - beside,
        fecf=has_fecf,
        insert_zone=usual.insert_zone,
        trailer=usual.trailer,
        prefix=prefix,
        suffix=0 if are_symbols else beside - prefix,
        secondary_header=max(zone.head for zone in zones.values()) if is_tm else 0,
        channels=tuple(own for own in others if (own.insert_zone, own.trailer) != (usual.insert_zone, usual.trailer)),
    )


def _beside_checked_frames(recording: Recording, frames: Octets, spare: int) -> int | None:
    """Return how many of the spare octets follow the FECF, or None if these frames have none."""
    some = frames[:: math.ceil(len(frames) / _FECFS_TRIED)]  # from all over, since a pass starts with a weak signal
    if recording.varies:
        return 0 if spare >= FECF_SIZE and have_an_fecf(some, stated_lengths(some)) else None
    for beside in range(spare - FECF_SIZE, max(spare - SYMBOL_BLOCK, 0) - 1, -1):
        if have_an_fecf(some[:, : some.shape[1] - beside]):
            return beside
    return None
