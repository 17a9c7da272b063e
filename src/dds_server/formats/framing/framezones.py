"""Letting the packets show where the packet zone lies in each channel's frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
    have_an_fecf,
    stated_lengths,
)
from dds_server.formats.columns import Integers, Octets
from dds_server.formats.framing.chunks import ignore
from dds_server.formats.framing.transferframes import Recording, pointers_at_packets

ENOUGH_LINKS = 3

_LONGEST_HEAD = {Kind.TM: 64, Kind.AOS: 128, Kind.USLP: 128}
_FRAMES_FOR_HEADS, _FRAMES_OF_A_CHANNEL, _FECFS_TRIED = 200, 120, 200
_CHANNELS_TRIED, _HEADS_TRIED, _TAILS_TRIED = 12, 3, 3
_USUAL_TAILS = (0, FECF_SIZE, OCF_SIZE, OCF_SIZE + FECF_SIZE)


class _Zone(NamedTuple):
    head: int
    """The insert zone; or in TM the secondary header's size, with 0 for what the frames state."""
    tail: int
    """All that follows the packets in a unit."""


class _Trial(NamedTuple):
    """The better of two is the greater. A zone that is short by a whole packet agrees too, but gives fewer packets."""

    holds: bool
    packets: int
    agreeing: int
    is_proven: bool


def _under(recording: Recording, zone: _Zone) -> Recording:
    head = {"secondary_header" if recording.kind == Kind.TM else "insert_zone": zone.head}
    return replace(recording, layout=replace(recording.layout, fecf=False, trailer=zone.tail, **head))  # type: ignore[arg-type]


def _try(recording: Recording, zone: _Zone, frames: Octets) -> _Trial:
    reassembler = _under(recording, zone).reassembler(ignore)
    packets = len(reassembler.take(frames, np.arange(len(frames))).channels)
    proof = reassembler.proof
    holds = 2 * proof.agreeing >= proof.links > 0
    return _Trial(holds, packets, proof.agreeing, holds and proof.agreeing >= ENOUGH_LINKS)


def _heads(recording: Recording, frames: Octets, channels: Integers) -> dict[int, list[int]]:
    """For each channel, the heads under which most of its pointers lead to a packet header."""
    has_secondary_header = bool((frames[:, 4] >> 7).any())
    most = min(_LONGEST_HEAD[recording.kind], frames.shape[1] // 2)
    found: dict[int, list[tuple[int, int]]] = {}
    for head in range(most + 1 if recording.kind != Kind.TM or has_secondary_header else 1):
        has_pointer, points_well = pointers_at_packets(frames, _under(recording, _Zone(head, 0)).headers(frames))
        pointers, good = (np.bincount(channels[mask], minlength=64) for mask in (has_pointer, points_well))
        for channel in np.flatnonzero(2 * good > pointers).tolist():
            found.setdefault(channel, []).append((-int(good[channel]), head))
    return {channel: sorted(head for _, head in sorted(heads)[:_HEADS_TRIED]) for channel, heads in found.items()}


def _tails(frames: Octets, headers: Headers) -> Iterator[int]:
    """Of one channel: the tails with which, most often, a packet of one zone would end just at the next pointer."""
    breaks = np.cumsum(np.diff(headers.counts, prepend=0) % headers.count_ranges > 1)
    chosen = np.flatnonzero(~(headers.idle | headers.private) & (headers.lanes == np.bincount(headers.lanes).argmax()))
    first, beyond, pointers = headers.first[chosen], headers.beyond[chosen], headers.pointers[chosen]
    opening = np.flatnonzero((pointers != NOWHERE) & (first + pointers < beyond))
    is_link = breaks[chosen[opening[1:]]] == breaks[chosen[opening[:-1]]]
    starting, ending = opening[:-1][is_link], opening[1:][is_link]
    zone_starts = chosen[starting] * frames.shape[1] + first[starting]
    sizes, before = beyond - first, np.cumsum(beyond - first) - (beyond - first)
    chains = follow_lengths(frames.reshape(-1), zone_starts + pointers[starting], zone_starts + sizes[starting])
    link = chains.owners
    start = chains.starts - zone_starts[link]
    room = (before[ending] - before[starting] + pointers[ending])[link]
    tails, rests = np.divmod(room - start - chains.sizes, (ending - starting)[link])
    zone_end = sizes[starting][link] - tails
    fits = (chains.sizes > 0) & (rests == 0) & (tails >= 0) & (start < zone_end) & (zone_end <= start + chains.sizes)
    votes = Counter(tails[fits].tolist())
    yield from sorted(tail for tail, count in votes.items() if 4 * count >= max(votes.values()))[:_TAILS_TRIED]


def _best_zone(recording: Recording, frames: Octets, heads: list[int]) -> tuple[_Zone, _Trial] | None:
    best = None
    for head in heads:
        headers = _under(recording, _Zone(head, 0)).headers(frames)
        flagged = OCF_SIZE * (recording.kind != Kind.AOS) * _have_an_ocf(recording, frames)
        for tail in sorted({*_tails(frames, headers), *_USUAL_TAILS}):
            # A shorter zone is a matter of chance, or the stride is a multiple of the true one.
            is_roomy = recording.marked or recording.varies or 2 * (head + tail) < recording.layout.length
            zone = _Zone(head, tail + flagged)
            if is_roomy and (trial := _try(recording, zone, frames)).agreeing and (not best or trial > best[1]):
                best = zone, trial
    return best


def _have_an_ocf(recording: Recording, frames: Octets) -> bool:
    """Whether most of these TM or USLP frames say so."""
    flags = frames[:, 1] & 1 if recording.kind == Kind.TM else frames[:, 6] >> 3 & 1
    return recording.kind != Kind.AOS and 2 * int(flags.sum()) > len(frames)


def find_layout(recording: Recording, frames: Octets, start: int) -> Layout | None:
    """The layout under which these frames give most packets. `start` is where the first of them lies in its file."""
    channels = recording.headers(frames).channels
    heads = _heads(recording, frames[:_FRAMES_FOR_HEADS], channels[:_FRAMES_FOR_HEADS])
    numbers = [number for number, _ in Counter(channels.tolist()).most_common(_CHANNELS_TRIED)]
    of_channels = {number: frames[channels == number][:_FRAMES_OF_A_CHANNEL] for number in numbers}
    usual_heads = [head for number in numbers for head in heads.get(number, ())][:1]
    best = {number: _best_zone(recording, own, heads.get(number, usual_heads)) for number, own in of_channels.items()}
    found = {number: pair for number, pair in best.items() if pair}
    if not found:
        return None
    main = max(found, key=lambda number: (found[number][1].holds, found[number][1].agreeing))
    zones = {main: found[main][0]}
    for number, (zone, trial) in found.items():
        like_the_rest = _like(zones[main], recording, of_channels[main], of_channels[number])
        if number != main and trial.is_proven and trial > _try(recording, like_the_rest, of_channels[number]):
            zones[number] = zone
    ocfs = {number: OCF_SIZE * _have_an_ocf(recording, own) for number, own in of_channels.items()}
    for number in ocfs.keys() - zones.keys():
        zones[number] = _like(zones[main], recording, of_channels[main], of_channels[number])
    return _account_for(recording, frames, zones, ocfs, main, start)


def _like(zone: _Zone, recording: Recording, of_zone: Octets, others: Octets) -> _Zone:
    """A channel's zone as it would be in another, whose frames may announce an OCF where its own do not."""
    return _Zone(zone.head, zone.tail + OCF_SIZE * (_have_an_ocf(recording, others) - _have_an_ocf(recording, of_zone)))


def _account_for(
    recording: Recording, frames: Octets, zones: dict[int, _Zone], ocfs: dict[int, int], main: int, start: int
) -> Layout:
    """Divide what follows the packets into trailers, the FECF, check symbols and a station's own octets."""
    spare = min(zone.tail - ocfs[number] for number, zone in zones.items())
    beside = _beside_checked_frames(recording, frames, spare)
    has_fecf = beside is not None
    prefix = start % recording.stride if start % recording.stride <= (spare if beside is None else beside) else 0
    if beside is None:
        rest = (spare - prefix) % SYMBOL_BLOCK
        beside = spare - rest if rest <= OCF_SIZE + FECF_SIZE or recording.varies else spare
    beside = 0 if recording.varies else beside
    are_symbols = recording.marked and (beside - prefix) % SYMBOL_BLOCK == 0

    def of_channel(number: int) -> OfChannel:
        trailer = zones[number].tail - beside - FECF_SIZE * has_fecf
        return OfChannel(number, zones[number].head * (recording.kind != Kind.TM), trailer * (trailer > ocfs[number]))

    usual = of_channel(main)
    others = (of_channel(number) for number in sorted(zones))
    return Layout(
        length=recording.layout.length - beside,
        fecf=has_fecf,
        insert_zone=usual.insert_zone,
        trailer=usual.trailer,
        prefix=prefix,
        suffix=0 if are_symbols else beside - prefix,
        secondary_header=max(zone.head for zone in zones.values()) * (recording.kind == Kind.TM),
        channels=tuple(own for own in others if own[1:] != usual[1:]),
    )


def _beside_checked_frames(recording: Recording, frames: Octets, spare: int) -> int | None:
    """How many of the spare octets follow the FECF, if these frames have one."""
    some = frames[:: -(-len(frames) // _FECFS_TRIED)]  # from all over, since a pass starts with a weak signal
    if recording.varies:
        return 0 if spare >= FECF_SIZE and have_an_fecf(some, stated_lengths(some)) else None
    for beside in range(spare - FECF_SIZE, max(spare - SYMBOL_BLOCK, 0) - 1, -1):
        if have_an_fecf(some[:, : some.shape[1] - beside]):
            return beside
    return None
