"""TM, AOS and USLP transfer frames (CCSDS 132.0-B, 732.0-B and 732.1-B), and their coding on the link (131.0-B)."""

from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from dds_server.formats.columns import Integers, Mask, Octets, unsigned

MARKER = bytes.fromhex("1ACFFC1D")
SHORTEST, LONGEST = 16, 2048
SYMBOL_BLOCK = 16
"""Check symbols come in multiples of this."""
MAX_CHECK_SYMBOLS = 8 * 32
CHANNELS = 64

HEADER_SIZE = 6
USLP_HEADER_SIZE = 7
"""Without the frame count, whose size it states."""
POINTER_SIZE = FECF_SIZE = 2
OCF_SIZE = 4
ONLY_IDLE, NO_START = 2046, 2047
"""First header pointers of TM and AOS that point nowhere."""
NOWHERE = -1
"""Stands for any such pointer in `Headers`."""

_BEYOND_CHANCE = 3
"""Different frames with a right FECF, among a few hundred."""
_IDLE_CHANNEL = 63
_SPANNING, _FIRST_SEGMENT, _WHOLE = 0, 4, 7
"""Construction rules of USLP. Those from the first segment on have no pointer, and those before it no packets."""
_PACKETS, _IDLE_DATA = 0, 31
"""Protocols of USLP."""


class Kind(IntEnum):
    TM = 0
    AOS = 1
    USLP = 2


class Randomiser(IntEnum):
    NONE = 0
    SHORT = 1
    """x^8 + x^7 + x^5 + x^3 + 1."""
    LONG = 2
    """x^17 + x^14 + 1."""


class OfChannel(NamedTuple):
    channel: int
    insert_zone: int
    trailer: int


@dataclass(frozen=True)
class Layout:
    """What a mission fixes, and a frame does not say."""

    length: int
    fecf: bool = False
    insert_zone: int = 0
    trailer: int = 0
    """All between the packets and the FECF. It includes the OCF, even where the header announces that."""
    prefix: int = 0
    suffix: int = 0
    """What a station puts before and after each frame."""
    secondary_header: int = 0
    """Its true size in TM frames, if their own length field is wrong."""
    channels: tuple[OfChannel, ...] = ()
    """Those that differ from the rest."""

    def as_toml(self) -> str:
        """
        >>> Layout(892, insert_zone=8).as_toml().splitlines()
        ['[frames]', 'length = 892', 'fecf = false', 'insert_zone = 8']
        """
        lines = ["[frames]", f"length = {self.length}", f"fecf = {str(self.fecf).lower()}"]
        for key in ("insert_zone", "trailer", "prefix", "suffix", "secondary_header"):
            if size := getattr(self, key):
                lines.append(f"{key} = {size}")
        for own in self.channels:
            lines.append(f"[frames.channels.{own.channel}]")
            lines += [f"{key} = {size}" for key, size in own._asdict().items() if size != getattr(self, key, size)]
        return "\n".join(lines)

    def by_channel(self, key: str) -> Integers:
        """The insert zone or the trailer of each channel."""
        sizes = np.full(CHANNELS, getattr(self, key))
        for own in self.channels:
            sizes[own.channel] = getattr(own, key)
        return sizes


def pseudo_random(length: int, randomiser: int = Randomiser.SHORT) -> Octets:
    """The sequence with which a randomised frame is XORed.

    >>> [pseudo_random(5, randomiser).tobytes().hex() for randomiser in Randomiser]
    ['0000000000', 'ff480ec09a', '1c71b91ba9']
    """
    return _sequence(1 << max(length - 1, 63).bit_length(), randomiser)[:length]


@cache
def _sequence(length: int, randomiser: int) -> Octets:
    if randomiser == Randomiser.NONE:
        return np.zeros(length, np.uint8)
    is_short = randomiser == Randomiser.SHORT
    bits = [1] * 8 if is_short else [int(bit) for bit in "00011100011100011"]
    while len(bits) < 8 * length:
        bits.append(bits[-1] ^ bits[-3] ^ bits[-5] ^ bits[-8] if is_short else bits[-3] ^ bits[-17])
    return np.packbits(bits)[:length]


def identities(first_words: Integers, third_octets: Integers | int = 0) -> Integers:
    """A frame's first octets with only its version and spacecraft; -1 if it has no known version."""
    of_uslp = np.where(first_words >> 12 == 0xC, first_words << 8 | third_octets & 0xF0, -1)
    version = first_words >> 14
    return np.where(version == 0, first_words & 0xFFF0, np.where(version == 1, first_words & 0xFFC0, of_uslp))


def kind_of(identity: int) -> Kind:
    return Kind.USLP if identity >> 16 else Kind(identity >> 14)


def is_aos(identity: int) -> bool:
    return kind_of(identity) == Kind.AOS


def spacecraft(identity: int) -> int:
    return identity >> 6 & 0xFF if is_aos(identity) else identity >> 4 & 0xFFFF


def count_range(kind: int) -> int:
    """Of a channel's frame count. In USLP it is the most that is read of it."""
    return 1 << 8 if kind == Kind.TM else 1 << 24


def _field(frames: Octets, at: int | Integers, width: int) -> Integers:
    return unsigned(frames.reshape(-1), np.arange(len(frames)) * frames.shape[1] + at, width)


def _uslp_count_sizes(frames: Octets) -> Integers:
    return frames[:, HEADER_SIZE].astype(np.int64) & 7


def channels_and_counts(frames: Octets, kind: int) -> tuple[Integers, Integers]:
    """`frames` has one in each row."""
    if kind == Kind.TM:
        return frames[:, 1].astype(np.int64) >> 1 & 7, frames[:, 3].astype(np.int64)
    if kind == Kind.AOS:
        return frames[:, 1].astype(np.int64) & 0x3F, _field(frames, 2, 3)
    sizes = _uslp_count_sizes(frames)
    return _field(frames, 2, 2) >> 5 & 0x3F, _field(frames, USLP_HEADER_SIZE + sizes - 3, 3) % (1 << 8 * sizes)


def stated_lengths(frames: Octets) -> Integers:
    """Of USLP frames."""
    return _field(frames, 4, 2) + 1


def passes_fecf(frames: Octets, lengths: Integers | None = None) -> Mask:
    data, width = np.ascontiguousarray(frames).reshape(-1).data, frames.shape[1]
    sizes = [width] * len(frames) if lengths is None else lengths.tolist()
    places = zip(range(0, len(data), width), sizes, strict=True)
    return np.array([not crc_hqx(data[at : at + size], 0xFFFF) for at, size in places], bool)


def have_an_fecf(frames: Octets, lengths: Integers | None = None) -> bool:
    """Tell whether frames end with an FECF. A few right ones prove it, however many the noise has spoilt."""
    is_right = passes_fecf(frames, lengths)
    different = {frame.tobytes() for frame in frames[is_right]}
    return 2 * int(is_right.sum()) > len(frames) or len(different) >= _BEYOND_CHANCE


@dataclass(frozen=True)
class Headers:
    """Of many frames. The packet zone of each is from `first` up to `beyond`."""

    channels: Integers
    counts: Integers
    count_ranges: Integers
    pointers: Integers
    first: Integers
    beyond: Integers
    idle: Mask
    private: Mask
    """The frame says that it holds something else than packets."""
    tidy: Mask
    """Its spare and fixed bits are as the standards have them."""
    lanes: Integers
    """The MAP of USLP. A packet goes on in the next frame of its channel and lane."""
    master_counts: Integers | None = None
    """TM counts the frames of all channels too."""


def read_headers(frames: Octets, layout: Layout, kind: int, lengths: Integers | None = None) -> Headers:
    """`lengths` are for USLP frames that are not all of the layout's length."""
    frames = np.ascontiguousarray(frames)
    channels, counts = channels_and_counts(frames, kind)
    end = (np.full(len(frames), layout.length) if lengths is None else lengths) - FECF_SIZE * layout.fecf
    insert_zones, trailers = layout.by_channel("insert_zone")[channels], layout.by_channel("trailer")[channels]
    if kind == Kind.USLP:
        has_ocf = frames[:, HEADER_SIZE] >> 3 & 1
        return _of_uslp(frames, channels, counts, insert_zones, end - np.maximum(trailers, OCF_SIZE * has_ocf))
    if kind == Kind.AOS:
        status = _field(frames, HEADER_SIZE + insert_zones, POINTER_SIZE)
        first, beyond = HEADER_SIZE + insert_zones + POINTER_SIZE, end - trailers
        private, tidy, master_counts = np.zeros(len(frames), bool), status >> 11 == 0, None
    else:
        status = _field(frames, 4, 2)
        stated_sizes = (status >> 15) * ((frames[:, HEADER_SIZE] & 0x3F) + 1)
        first = HEADER_SIZE + ((status >> 15) * layout.secondary_header if layout.secondary_header else stated_sizes)
        beyond = end - np.maximum(trailers, OCF_SIZE * (frames[:, 1] & 1))
        private, tidy, master_counts = status & 0x4000 > 0, status >> 11 & 15 == 3, frames[:, 2].astype(np.int64)
    pointers = status & 0x7FF
    idle = ((pointers == ONLY_IDLE) & ~private) | (channels == _IDLE_CHANNEL)
    pointers = np.where(pointers >= ONLY_IDLE, NOWHERE, pointers)
    ranges, lanes = np.full(len(frames), count_range(kind)), np.zeros(len(frames), np.int64)
    return Headers(channels, counts, ranges, pointers, first, beyond, idle, private, tidy, lanes, master_counts)


def _of_uslp(frames: Octets, channels: Integers, counts: Integers, insert_zones: Integers, beyond: Integers) -> Headers:
    count_sizes = _uslp_count_sizes(frames)
    data_field = USLP_HEADER_SIZE + count_sizes + insert_zones
    rules, protocols = np.divmod(_field(frames, data_field, 1), 32)
    stated = _field(frames, data_field + 1, POINTER_SIZE)
    pointers = np.where(np.isin(rules, (_FIRST_SEGMENT, _WHOLE)), 0, NOWHERE)
    pointers = np.where((rules == _SPANNING) & (stated != 0xFFFF), stated, pointers)
    first = data_field + 1 + POINTER_SIZE * (rules == _SPANNING)
    is_truncated = frames[:, 3] & 1 > 0
    has_packets = (protocols == _PACKETS) & ((rules == _SPANNING) | (rules >= _FIRST_SEGMENT)) & ~is_truncated
    idle = (channels == _IDLE_CHANNEL) | (protocols == _IDLE_DATA)
    tidy = (frames[:, HEADER_SIZE] & 0x30 == 0) & (has_packets | idle)
    ranges, lanes = 1 << 8 * np.minimum(count_sizes, 3), frames[:, 3].astype(np.int64) >> 1 & 15
    return Headers(channels, counts, ranges, pointers, first, beyond, idle, ~has_packets & ~idle, tidy, lanes)
