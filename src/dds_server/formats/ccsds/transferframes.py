"""TM, AOS and USLP transfer frames (CCSDS 132.0-B, 732.0-B and 732.1-B), and their coding on the link (131.0-B)."""

from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from dds_server.formats.ccsds.framelimits import CHANNELS
from dds_server.formats.columns import Integers, Mask, Octets, unsigned

MARKER = bytes.fromhex("1ACFFC1D")
LONGEST = 2048
SYMBOL_BLOCK = 16
"""Check symbols come in multiples of this."""
MAX_CHECK_SYMBOLS = 8 * 32

HEADER_SIZE = 6
USLP_HEADER_SIZE = 7
"""It does not include the frame count, whose size the header states."""
POINTER_SIZE = 2
FECF_SIZE = 2
OCF_SIZE = 4
ONLY_IDLE = 2046
NO_START = 2047
"""These two first header pointers of TM and AOS point nowhere."""
NOWHERE = -1
"""Stands for any such pointer in `Headers`."""

_BEYOND_CHANCE = 3
"""So many different frames with a right FECF, among a few hundred, show that frames have one."""
_IDLE_CHANNEL = 63

# In the data field status of TM. AOS has only the pointer.
_SYNC_FLAG = 0x4000
_POINTER_BITS = 0x7FF
_FIXED_BITS = 0x7800
_FIXED_FOR_PACKETS = 0x1800
"""Both the sync flag and the packet order flag are clear, and the segment length ID is 3."""

# The construction rules of USLP. Those from the first segment on have no pointer, and those between no packets.
_SPANNING = 0
_FIRST_SEGMENT = 4
_WHOLE = 7

# The protocols of USLP.
_PACKETS = 0
_IDLE_DATA = 31

_USLP_VERSION = 0xC
_USLP_NO_START = 0xFFFF
_USLP_SPARE_BITS = 0x30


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
    """The part of a layout in which one virtual channel may differ from the others."""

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
    """The true size of the secondary header in TM frames, if their own length field is wrong."""
    channels: tuple[OfChannel, ...] = ()
    """The channels that differ from the rest."""

    @property
    def fecf_size(self) -> int:
        return FECF_SIZE if self.fecf else 0

    def as_toml(self) -> str:
        """Write the layout as the table of a mission's profile.

        >>> Layout(892, insert_zone=8).as_toml().splitlines()
        ['[frames]', 'length = 892', 'fecf = false', 'insert_zone = 8']
        """
        lines = ["[frames]", f"length = {self.length}", f"fecf = {str(self.fecf).lower()}"]
        for key in ("insert_zone", "trailer", "prefix", "suffix", "secondary_header"):
            if size := getattr(self, key):
                lines.append(f"{key} = {size}")
        for own in self.channels:
            lines.append(f"[frames.channels.{own.channel}]")
            if own.insert_zone != self.insert_zone:
                lines.append(f"insert_zone = {own.insert_zone}")
            if own.trailer != self.trailer:
                lines.append(f"trailer = {own.trailer}")
        return "\n".join(lines)

    def by_channel(self, key: str) -> Integers:
        """Return the size of the "insert_zone" or the "trailer" in each channel."""
        sizes = np.full(CHANNELS, getattr(self, key))
        for own in self.channels:
            sizes[own.channel] = getattr(own, key)
        return sizes


def pseudo_random(length: int, randomiser: int = Randomiser.SHORT) -> Octets:
    """Return the sequence with which a randomised frame is XORed.

    >>> [pseudo_random(5, randomiser).tobytes().hex() for randomiser in Randomiser]
    ['0000000000', 'ff480ec09a', '1c71b91ba9']
    """
    power_of_two = 1 << max(length - 1, 63).bit_length()  # so that few sequences are cached
    return _sequence(power_of_two, randomiser)[:length]


@cache
def _sequence(length: int, randomiser: int) -> Octets:
    if randomiser == Randomiser.NONE:
        return np.zeros(length, np.uint8)
    if randomiser == Randomiser.SHORT:
        bits = [1] * 8
        while len(bits) < 8 * length:
            bits.append(bits[-1] ^ bits[-3] ^ bits[-5] ^ bits[-8])
    else:
        bits = [int(bit) for bit in "00011100011100011"]
        while len(bits) < 8 * length:
            bits.append(bits[-3] ^ bits[-17])
    return np.packbits(bits)[:length]


def identities(first_words: Integers, third_octets: Integers | int = 0) -> Integers:
    """Return each frame's identity, or -1 if it has no known version.

    An identity is a frame's first two octets, or three in USLP, with all but the version and the spacecraft cleared.
    """
    of_uslp = np.where(first_words >> 12 == _USLP_VERSION, first_words << 8 | third_octets & 0xF0, -1)
    version = first_words >> 14
    of_aos_or_uslp = np.where(version == 1, first_words & 0xFFC0, of_uslp)
    return np.where(version == 0, first_words & 0xFFF0, of_aos_or_uslp)


def kind_of(identity: int) -> Kind:
    return Kind.USLP if identity >> 16 else Kind(identity >> 14)


def is_aos(identity: int) -> bool:
    return kind_of(identity) == Kind.AOS


def spacecraft(identity: int) -> int:
    return identity >> 6 & 0xFF if is_aos(identity) else identity >> 4 & 0xFFFF


def count_range(kind: int) -> int:
    """Return after how many frames a channel's count comes round. In USLP it is the most that is read of it."""
    return 1 << 8 if kind == Kind.TM else 1 << 24


def _field(frames: Octets, at: int | Integers, width: int) -> Integers:
    """Read the number of `width` octets at a place in each frame."""
    return unsigned(frames.reshape(-1), np.arange(len(frames)) * frames.shape[1] + at, width)


def _uslp_count_sizes(frames: Octets) -> Integers:
    return frames[:, HEADER_SIZE].astype(np.int64) & 7


def channels_and_counts(frames: Octets, kind: int) -> tuple[Integers, Integers]:
    """Read each frame's virtual channel, and its count in that channel. `frames` has one in each row."""
    if kind == Kind.TM:
        channels = frames[:, 1].astype(np.int64) >> 1 & 7
        counts = frames[:, 3].astype(np.int64)
    elif kind == Kind.AOS:
        channels = frames[:, 1].astype(np.int64) & 0x3F
        counts = _field(frames, 2, 3)
    else:
        channels = _field(frames, 2, 2) >> 5 & 0x3F
        sizes = _uslp_count_sizes(frames)
        last_three_octets = _field(frames, USLP_HEADER_SIZE + sizes - 3, 3)
        counts = last_three_octets % (1 << 8 * sizes)
    return channels, counts


def announce_an_ocf(frames: Octets, kind: int) -> Mask:
    """Say which TM or USLP frames announce an OCF. AOS has no such flag."""
    if kind == Kind.TM:
        return frames[:, 1] & 1 > 0
    return frames[:, HEADER_SIZE] >> 3 & 1 > 0


def stated_lengths(frames: Octets) -> Integers:
    """Read the length that each USLP frame states."""
    return _field(frames, 4, 2) + 1


def passes_fecf(frames: Octets, lengths: Integers | None = None) -> Mask:
    """Say which frames have a right FECF. `lengths` are for frames that do not fill their rows."""
    data = np.ascontiguousarray(frames).reshape(-1).data
    width = frames.shape[1]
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
    """What the headers of many frames say. The packet zone of each is from `first` up to `beyond`."""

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
    """The count of the frames of all channels, which only TM has."""


def read_headers(frames: Octets, layout: Layout, kind: int, lengths: Integers | None = None) -> Headers:
    """Read the headers of frames, one in each row. `lengths` are for USLP frames that differ in length."""
    frames = np.ascontiguousarray(frames)
    channels, counts = channels_and_counts(frames, kind)
    if lengths is None:
        lengths = np.full(len(frames), layout.length)
    insert_zones = layout.by_channel("insert_zone")[channels]
    trailers = layout.by_channel("trailer")[channels]
    if kind != Kind.AOS:
        trailers = np.maximum(trailers, np.where(announce_an_ocf(frames, kind), OCF_SIZE, 0))
    beyond = lengths - layout.fecf_size - trailers
    if kind == Kind.USLP:
        return _of_uslp(frames, channels, counts, insert_zones, beyond)
    if kind == Kind.AOS:
        status = _field(frames, HEADER_SIZE + insert_zones, POINTER_SIZE)
        first = HEADER_SIZE + insert_zones + POINTER_SIZE
        private = np.zeros(len(frames), bool)
        tidy = status <= _POINTER_BITS  # the bits above the pointer are spare
        master_counts = None
    else:
        status = _field(frames, 4, 2)
        has_secondary_header = status >> 15
        stated_sizes = (frames[:, HEADER_SIZE] & 0x3F) + 1
        first = HEADER_SIZE + has_secondary_header * (layout.secondary_header or stated_sizes)
        private = status & _SYNC_FLAG > 0
        tidy = status & _FIXED_BITS == _FIXED_FOR_PACKETS
        master_counts = frames[:, 2].astype(np.int64)
    pointers = status & _POINTER_BITS
    return Headers(
        channels=channels,
        counts=counts,
        count_ranges=np.full(len(frames), count_range(kind)),
        pointers=np.where(pointers >= ONLY_IDLE, NOWHERE, pointers),
        first=first,
        beyond=beyond,
        idle=((pointers == ONLY_IDLE) & ~private) | (channels == _IDLE_CHANNEL),
        private=private,
        tidy=tidy,
        lanes=np.zeros(len(frames), np.int64),
        master_counts=master_counts,
    )


def _of_uslp(frames: Octets, channels: Integers, counts: Integers, insert_zones: Integers, beyond: Integers) -> Headers:
    """Read the rest of the headers of USLP frames, with that of each one's data field."""
    count_sizes = _uslp_count_sizes(frames)
    data_field = USLP_HEADER_SIZE + count_sizes + insert_zones
    rules, protocols = np.divmod(_field(frames, data_field, 1), 32)
    stated = _field(frames, data_field + 1, POINTER_SIZE)
    pointers = np.where(np.isin(rules, (_FIRST_SEGMENT, _WHOLE)), 0, NOWHERE)
    pointers = np.where((rules == _SPANNING) & (stated != _USLP_NO_START), stated, pointers)
    first = data_field + 1 + POINTER_SIZE * (rules == _SPANNING)
    is_truncated = frames[:, 3] & 1 > 0
    has_packets = (protocols == _PACKETS) & ((rules == _SPANNING) | (rules >= _FIRST_SEGMENT)) & ~is_truncated
    idle = (channels == _IDLE_CHANNEL) | (protocols == _IDLE_DATA)
    tidy = (frames[:, HEADER_SIZE] & _USLP_SPARE_BITS == 0) & (has_packets | idle)
    private = ~has_packets & ~idle
    ranges = 1 << 8 * np.minimum(count_sizes, 3)
    lanes = frames[:, 3].astype(np.int64) >> 1 & 15
    return Headers(channels, counts, ranges, pointers, first, beyond, idle, private, tidy, lanes)
