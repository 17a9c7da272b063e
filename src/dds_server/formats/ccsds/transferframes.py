"""TM and AOS transfer frames (CCSDS 132.0-B and 732.0-B), and their coding on the link (CCSDS 131.0-B)."""

from binascii import crc_hqx
from dataclasses import dataclass
from functools import cache

import numpy as np

from dds_server.formats.columns import Integers, Mask, Octets

MARKER = bytes.fromhex("1ACFFC1D")
SHORTEST, LONGEST = 16, 2048
MAX_CHECK_SYMBOLS = 8 * 32

HEADER_SIZE = 6
POINTER_SIZE = FECF_SIZE = 2
OCF_SIZE = 4
ONLY_IDLE, NO_START = 2046, 2047
"""First header pointers that point nowhere."""

_IDLE_CHANNEL = 63


@dataclass(frozen=True)
class Layout:
    """What a mission fixes, and a frame does not say."""

    length: int
    fecf: bool = False
    insert_zone: int = 0
    trailer: int = 0

    def as_toml(self) -> str:
        """
        >>> Layout(892, insert_zone=8).as_toml().splitlines()
        ['[frames]', 'length = 892', 'fecf = false', 'insert_zone = 8']
        """
        lines = ["[frames]", f"length = {self.length}", f"fecf = {str(self.fecf).lower()}"]
        return "\n".join(lines + [f"{key} = {size}" for key in ("insert_zone", "trailer") if (size := vars(self)[key])])


@cache
def pseudo_random(length: int) -> Octets:
    """The sequence of x^8 + x^7 + x^5 + x^3 + 1, from all ones. A randomised frame is XORed with it.

    >>> pseudo_random(5).tobytes().hex()
    'ff480ec09a'
    """
    bits = [1] * 8
    while len(bits) < 8 * 255:
        bits.append(bits[-1] ^ bits[-3] ^ bits[-5] ^ bits[-8])
    return np.resize(np.packbits(bits), length)


def _words(frames: Octets, at: int) -> Integers:
    return frames[:, at].astype(np.int64) << 8 | frames[:, at + 1]


def is_aos(identity: int) -> bool:
    return identity >> 14 == 1


def identities(first_words: Integers) -> Integers:
    """A frame's first two octets with only its version and spacecraft; -1 if the version is neither TM nor AOS."""
    version = first_words >> 14
    return np.where(version == 0, first_words & 0xFFF0, np.where(version == 1, first_words & 0xFFC0, -1))


def spacecraft(identity: int) -> int:
    return identity >> 6 & 0xFF if is_aos(identity) else identity >> 4


def count_range(aos: bool) -> int:
    return 1 << 24 if aos else 1 << 8


def channels_and_counts(frames: Octets, aos: bool) -> tuple[Integers, Integers]:
    """`frames` has one in each row."""
    if aos:
        return frames[:, 1].astype(np.int64) & 0x3F, _words(frames, 2) << 8 | frames[:, 4]
    return frames[:, 1].astype(np.int64) >> 1 & 7, frames[:, 3].astype(np.int64)


def passes_fecf(frames: Octets) -> Mask:
    data, length = np.ascontiguousarray(frames).reshape(-1).data, frames.shape[1]
    return np.array([not crc_hqx(data[at : at + length], 0xFFFF) for at in range(0, len(data), length)], bool)


@dataclass(frozen=True)
class Headers:
    """Of many frames. The packet zone of each is from `first` up to `beyond`."""

    channels: Integers
    counts: Integers
    pointers: Integers
    first: Integers
    beyond: Integers
    idle: Mask
    private: Mask
    """The frame says that it holds something else than packets."""


def read_headers(frames: Octets, layout: Layout, aos: bool) -> Headers:
    channels, counts = channels_and_counts(frames, aos)
    end = np.full(len(frames), layout.length - FECF_SIZE * layout.fecf)
    if aos:
        pointers = _words(frames, HEADER_SIZE + layout.insert_zone) & 0x7FF
        first = np.full(len(frames), HEADER_SIZE + layout.insert_zone + POINTER_SIZE)
        idle = (pointers == ONLY_IDLE) | (channels == _IDLE_CHANNEL)
        return Headers(channels, counts, pointers, first, end - layout.trailer, idle, np.zeros(len(frames), bool))
    status = _words(frames, 4)
    first = HEADER_SIZE + (status >> 15) * ((frames[:, HEADER_SIZE] & 0x3F) + 1)
    pointers, private = status & 0x7FF, status & 0x4000 > 0
    beyond = end - OCF_SIZE * (frames[:, 1] & 1)
    return Headers(channels, counts, pointers, first, beyond, (pointers == ONLY_IDLE) & ~private, private)
