"""EDOS data units: a service header, then one packet (EDOS-EGS ICD, 5.1.3 and 5.3.2)."""

import re
from collections.abc import Collection

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, MAX_SIZE
from dds_server.formats.columns import Integers, Mask, as_octets, copy_ranges, starts_of, unsigned
from dds_server.formats.framing.chunks import HeadedFramer, Slices
from dds_server.formats.nasa import pb5
from dds_server.formats.times import DAY

HEADER_SIZE = 20

_PACKET = 1
_MIDDLE_OF_THE_PAST = (5000 - 366) * DAY
_PLAYBACK, _COUNT_BROKEN = 0x40, 0x04
_SPOILT = {0x08: "a CRC failure", 0x02: "a length error", 0x01: "fill in place of lost octets"}
_UNCORRECTABLE = 0x80
_HEADER = rb"\x01.{9}[\x00-\x3f].{3}\x00{4}..[\x00-\x1f]"
_STARTS = re.compile(_HEADER + rb"...(..)", re.DOTALL)


def measure_unit(data: bytes, at: int) -> int:
    found = _STARTS.match(data, at)
    return HEADER_SIZE + int.from_bytes(found[1]) + 7 if found else 0


def unit_fault(data: bytes, start: int, end: int) -> str:
    if data[start + 9] & sum(_SPOILT) == 0 and data[start + 18] < _UNCORRECTABLE:
        return ""
    causes = (cause for flag, cause in _SPOILT.items() if data[start + 9] & flag)
    return f"a data unit whose header reports {next(causes, 'an uncorrectable frame')}"


def unit_framer() -> HeadedFramer:
    return HeadedFramer("EDOS data unit", _HEADER, HEADER_SIZE + MAX_SIZE, measure_unit, unit_fault)


def unwrap(units: Slices, now: int) -> tuple[Slices, Integers, Integers]:
    """The packets, their times of receipt and their channels.

    A header's day is taken to lie in the 26 years before `now`, or the one after. One that has no time gets `now`.
    """
    data = as_octets(units.data)
    times = pb5.unpack_many(unsigned(data, units.starts + 1, pb5.SIZE), now - _MIDDLE_OF_THE_PAST)
    packets = Slices(units.data, units.starts + HEADER_SIZE, units.lengths - HEADER_SIZE, units.offset)
    return packets, np.where(times < 0, now, times), unsigned(data, units.starts + 11, 1) & 0x3F


class UnitWriter:
    """For one flow of packets, in which it flags each break of an APID's count."""

    def __init__(self, spacecraft: int, playback_channels: Collection[int]) -> None:
        self._spacecraft = spacecraft
        self._playback_channels = list(playback_channels)
        self._last_count = np.full(2048, -1, np.int64)

    def wrap(self, packets: Slices, received: Integers, channels: Integers) -> Slices:
        """The units, end to end."""
        source, count = as_octets(packets.data), len(packets.starts)
        headers = np.zeros((count, HEADER_SIZE), np.uint8)
        headers[:, :8] = (_PACKET << 56 | pb5.pack_many(received)).astype(">i8").view(np.uint8).reshape(count, 8)
        is_playback = np.isin(channels, self._playback_channels)
        headers[:, 9] = is_playback * _PLAYBACK | self._breaks(unsigned(source, packets.starts, 4)) * _COUNT_BROKEN
        headers[:, 10], headers[:, 11] = np.divmod(self._spacecraft << 6 | channels & 0x3F, 256)
        lengths = packets.lengths + HEADER_SIZE
        data, starts = np.empty(int(lengths.sum()), np.uint8), starts_of(lengths)
        copy_ranges(data, starts, headers.reshape(-1), np.arange(count) * HEADER_SIZE, np.full(count, HEADER_SIZE))
        copy_ranges(data, starts + HEADER_SIZE, source, packets.starts, packets.lengths)
        return Slices(data.tobytes(), starts, lengths)

    def _breaks(self, heads: Integers) -> Mask:
        order = np.argsort(heads >> 16 & 0x7FF, kind="stable")
        apids, counts = heads[order] >> 16 & 0x7FF, heads[order] % COUNTS
        before = np.where(np.diff(apids, prepend=-1) == 0, np.roll(counts, 1), self._last_count[apids])
        self._last_count[apids] = counts
        breaks = np.empty(len(heads), bool)
        breaks[order] = (before >= 0) & ((counts - before) % COUNTS != 1)
        return breaks
