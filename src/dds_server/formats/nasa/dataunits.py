"""EDOS data units: a service header, then one packet (EDOS-EGS ICD, 5.1.3 and 5.3.2)."""

import re
from collections.abc import Collection

import numpy as np

from dds_server.formats.ccsds.spacepacket import APID_BITS, COUNTS, MAX_SIZE, MIN_SIZE
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, copy_ranges, starts_of, unsigned
from dds_server.formats.framing.chunks import HeadedFramer, Slices
from dds_server.formats.nasa import pb5
from dds_server.formats.times import DAY

HEADER_SIZE = 20

# The places of the service header's fields.
_TIME_AT = 1
_FLAGS_AT = 9
_CHANNEL_AT = 11
_CORRECTION_AT = 18

_PACKET = 1
_CHANNEL_BITS = 0x3F
_MIDDLE_OF_THE_PAST = (5000 - 366) * DAY
"""A PB-5 time is taken to be within 5000 days of a given one. One so long ago leaves a year for the future."""
_PLAYBACK = 0x40
_COUNT_BROKEN = 0x04
_SPOILT = {0x08: "a CRC failure", 0x02: "a length error", 0x01: "fill in place of lost octets"}
_UNCORRECTABLE = 0x80
_HEADER = rb"\x01.{9}[\x00-\x3f].{3}\x00{4}..[\x00-\x1f]"
_STARTS = re.compile(_HEADER + rb"...(..)", re.DOTALL)


def measure_unit(data: bytes, at: int) -> int:
    """Return the length of the unit that starts here, or 0 if none does."""
    found = _STARTS.match(data, at)
    return HEADER_SIZE + int.from_bytes(found[1]) + MIN_SIZE if found else 0


def unit_fault(data: bytes, start: int, end: int) -> str:
    """Say what damage a unit's own header reports, or return nothing."""
    flags = data[start + _FLAGS_AT]
    if flags & sum(_SPOILT) == 0 and data[start + _CORRECTION_AT] < _UNCORRECTABLE:
        return ""
    causes = (cause for flag, cause in _SPOILT.items() if flags & flag)
    return f"a data unit whose header reports {next(causes, 'an uncorrectable frame')}"


def unit_framer() -> HeadedFramer:
    return HeadedFramer("EDOS data unit", _HEADER, HEADER_SIZE + MAX_SIZE, measure_unit, unit_fault)


def unwrap(units: Slices, now: int) -> tuple[Slices, Integers, Integers]:
    """Return the packets in some units, their times of receipt and their channels.

    A header's day is taken to lie in the 26 years before `now`, or the one after. One that has no time gets `now`.
    """
    data = as_octets(units.data)
    times = pb5.unpack_many(unsigned(data, units.starts + _TIME_AT, pb5.SIZE), now - _MIDDLE_OF_THE_PAST)
    packets = Slices(units.data, units.starts + HEADER_SIZE, units.lengths - HEADER_SIZE, units.offset)
    channels = unsigned(data, units.starts + _CHANNEL_AT, 1) & _CHANNEL_BITS
    return packets, np.where(times < 0, now, times), channels


class UnitWriter:
    """Makes data units of one flow of packets, and flags each break of an APID's count in it."""

    def __init__(self, spacecraft: int, playback_channels: Collection[int]) -> None:
        self._spacecraft = spacecraft
        self._playback_channels = list(playback_channels)
        self._last_count = np.full(2048, -1, np.int64)

    def wrap(self, packets: Slices, received: Integers, channels: Integers) -> Slices:
        """Put a service header before each packet, and return the units end to end."""
        source = as_octets(packets.data)
        count = len(packets.starts)
        headers = self._headers(unsigned(source, packets.starts, 4), received, channels)
        lengths = packets.lengths + HEADER_SIZE
        starts = starts_of(lengths)
        data = np.empty(int(lengths.sum()), np.uint8)
        copy_ranges(data, starts, headers.reshape(-1), np.arange(count) * HEADER_SIZE, np.full(count, HEADER_SIZE))
        copy_ranges(data, starts + HEADER_SIZE, source, packets.starts, packets.lengths)
        return Slices(data.tobytes(), starts, lengths)

    def _headers(self, heads: Integers, received: Integers, channels: Integers) -> Octets:
        """Make a service header for each packet, one in each row. `heads` are the packets' first four octets."""
        headers = np.zeros((len(heads), HEADER_SIZE), np.uint8)
        type_and_time = _PACKET << 56 | pb5.pack_many(received)
        headers[:, :8] = type_and_time.astype(">i8").view(np.uint8).reshape(len(heads), 8)
        is_playback = np.isin(channels, self._playback_channels)
        headers[:, _FLAGS_AT] = np.where(is_playback, _PLAYBACK, 0) | np.where(self._breaks(heads), _COUNT_BROKEN, 0)
        spacecraft_and_channel = self._spacecraft << 6 | channels & _CHANNEL_BITS
        headers[:, _CHANNEL_AT - 1] = spacecraft_and_channel >> 8
        headers[:, _CHANNEL_AT] = spacecraft_and_channel & 0xFF
        return headers

    def _breaks(self, heads: Integers) -> Mask:
        """Say which packets do not have the next count of their APID, and note each APID's last."""
        order = np.argsort(heads >> 16 & APID_BITS, kind="stable")
        apids = heads[order] >> 16 & APID_BITS
        counts = heads[order] % COUNTS
        before = np.where(np.diff(apids, prepend=-1) == 0, np.roll(counts, 1), self._last_count[apids])
        self._last_count[apids] = counts
        breaks = np.empty(len(heads), bool)
        breaks[order] = (before >= 0) & ((counts - before) % COUNTS != 1)
        return breaks
