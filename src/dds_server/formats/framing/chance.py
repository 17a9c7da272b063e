"""Telling real packets from the headers that any file holds by chance.

One position in eight of arbitrary octets reads as a packet header, so a program or a table of numbers yields
"packets". Real ones have more to show: a good CRC, a sequence count that goes on from the last of their APID, or a
chain of lengths that explains the file.
"""

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID
from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing.chunks import Slices

_FIRST, _LAST, _UNSEGMENTED = 1, 2, 3
_LONGEST_STRIDE = 16
_BEYOND_DOUBT = 16
_TABLE_ROW = 16
_LONG_CHAIN = 24
_NO_CHANCE = 6


class Evidence:
    """Is shown what a framer found in one file.

    A framer that is searching prefers the usual flags, so those count only in the chain that opens the file.
    """

    def __init__(self, crc: bool) -> None:
        self._crc = crc
        self._packets = self._table_like = 0
        self._octets = self._chained = 0
        """Of all packets; and how many follow straight on another."""
        self._opening = 0
        """Packets with the usual flags that lie end to end from the first octet."""
        self._proven = 0
        """By their CRC."""
        self._followers = self._counting = self._in_step = 0
        """Packets of an APID that came before; those whose count goes on; those where it does so as it last did."""
        self._any_counting = 0
        """Packets whose count is the next, whatever their flags."""
        self._longest_chain = 0
        """Of packets that lie end to end anywhere, and are longer than a row of a table."""

    def add(self, packets: Slices) -> None:
        self._octets += int(packets.lengths.sum())
        if max(self._in_step, self._proven) >= _BEYOND_DOUBT:
            return
        head = unsigned(as_octets(packets.data), packets.starts, 6)
        identity, grouping, count = head >> 32, head >> 30 & 3, (head >> 16) % COUNTS
        has_secondary_header = (identity & 0x800 > 0) & (identity & 0x7FF != IDLE_APID)
        # In a table of 32-bit numbers, "identity" and "length" are the high halves of two neighbours.
        unlike_a_table = identity != head & 0xFFFF
        believable = _is_well_grouped(identity, grouping) & unlike_a_table
        self._table_like += int((~unlike_a_table).sum())
        chained = packets.starts == np.append(-packets.offset, packets.starts + packets.lengths)[:-1]
        if not self._packets:
            self._opening = int(np.logical_and.accumulate(chained & believable).sum())
        self._packets += len(head)
        self._chained += int(chained.sum()) - 1
        self._proven += int(has_secondary_header.sum()) if self._crc else 0
        order = np.argsort(identity, kind="stable")
        follows = (np.diff(identity[order]) == 0) & believable[order][1:]
        stride = np.diff(count[order]) % COUNTS
        counting = follows & (stride >= 1) & (stride <= _LONGEST_STRIDE)
        self._any_counting += int(((np.diff(identity[order]) == 0) & (stride == 1)).sum())
        self._followers += int(follows.sum())
        self._counting += int(counting.sum())
        self._in_step += int((counting[1:] & counting[:-1] & (stride[1:] == stride[:-1])).sum())
        breaks = np.flatnonzero(
            np.concatenate([[True], ~(chained & believable & (packets.lengths > _TABLE_ROW)), [True]])
        )
        self._longest_chain = max(self._longest_chain, int(np.diff(breaks).max()) - 1)

    def are_real(self, rejected: int, ends_plainly: bool, is_filled: bool = False) -> bool:
        """`rejected` octets of the file are in no packet. It `ends_plainly` if those are padding or a cut-off tail.

        It `is_filled` if most of them are runs of zeros or ones.
        """
        if self._proven >= min(2, self._packets):  # by their CRC
            return True
        if not (ends_plainly or is_filled) and rejected > self._octets and 2 * self._chained < self._packets:
            return False  # lone packets amid rubbish are the remains of a structure, however well they count
        has_a_steady_count = self._in_step >= _BEYOND_DOUBT
        mostly_count_on = self._counting >= 3 and 3 * self._counting >= 2 * self._followers
        opens_with_packets = self._opening >= 3  # for counts that stand still or are shared
        has_a_long_chain = self._longest_chain >= _LONG_CHAIN  # for the same, after damage at the start
        is_a_few_packets = self._opening == self._packets or (not rejected and self._packets <= 3)
        counts_with_odd_flags = self._any_counting >= max(_BEYOND_DOUBT, self._packets // 2) and not self._table_like
        return (
            has_a_steady_count
            or (mostly_count_on and 2 * self._counting >= self._packets)
            or opens_with_packets
            or has_a_long_chain
            or (ends_plainly and (is_a_few_packets or counts_with_odd_flags))
        )


def _is_well_grouped(identity: Integers, grouping: Integers) -> Mask:
    """Small numbers read as middle segments and count up nicely, but a real group has two ends."""
    with_ends = np.intersect1d(identity[grouping == _FIRST], identity[grouping == _LAST])
    return np.asarray((grouping == _UNSEGMENTED) | np.isin(identity, with_ends))


def are_usual(headers: Integers) -> Mask:
    """Which six octets are a packet's with a secondary header, or not in the middle of a group."""
    return np.asarray((headers >> 45 == 0) & ((headers >> 43 & 1 > 0) | (headers >> 30 & 3 > 0)))


def has_chain(sample: bytes, start: int, longest: int, span: int = 0) -> bool:
    """Whether several packets of up to `longest` octets lie end to end over `span`, from near `start` on."""
    data = as_octets(sample)[start:]
    first = at = np.arange(min(2 * longest, len(data)))
    packets = 0
    while len(at):
        if packets >= _NO_CHANCE and (at - first >= span).any():
            return True
        header = unsigned(data, at, HEADER_SIZE)
        size = (header & 0xFFFF) + 7
        going = are_usual(header) & (size <= longest) & (at + size <= len(data))
        first, at, packets = first[going], (at + size)[going], packets + 1
    return False
