"""Telling real packets from the headers that any file holds by chance.

One position in eight of arbitrary octets reads as a packet header, so a program or a table of numbers yields
"packets". Real ones have more to show: a good CRC, a sequence count that goes on from the last of their APID, or a
chain of lengths that explains the file.
"""

import numpy as np

from dds_server.formats.ccsds import headfields
from dds_server.formats.ccsds.spacepacket import (
    APID_BITS,
    COUNTS,
    FIRST_SEGMENT,
    HEADER_SIZE,
    IDLE_APID,
    LAST_SEGMENT,
    UNSEGMENTED,
)
from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing.chunks import Slices

_LONGEST_STRIDE = 16
"""A count that is no further ahead than this goes on from the last."""
_BEYOND_DOUBT = 16
"""So many packets with a right CRC, or a steady count, need nothing more."""
_TABLE_ROW = 16
"""A "packet" of no more octets than this may be the row of a table of numbers."""
_LONG_CHAIN = 24
_NO_CHANCE = 6
"""So many usual packets do not lie end to end by chance."""


class Evidence:
    """Is shown what a framer found in one file, and says whether that is real packets.

    A framer that is searching prefers the usual flags, so those count only in the chain that opens the file.
    """

    def __init__(self, crc: bool) -> None:
        self._crc = crc
        self._packets = 0
        self._octets = 0
        self._table_like = 0
        """Packets whose identity is the same number as their length field."""
        self._chained = 0
        """Packets that follow straight on another."""
        self._opening = 0
        """Packets with the usual flags that lie end to end from the first octet."""
        self._proven = 0
        """Packets that their CRC proves."""
        self._followers = 0
        """Believable packets of an APID that came before."""
        self._counting = 0
        """Followers whose count goes on."""
        self._in_step = 0
        """Followers whose count goes on by as much as it last did."""
        self._any_counting = 0
        """Packets whose count is the next, whatever their flags."""
        self._longest_chain = 0
        """The most packets that lie end to end anywhere, and are longer than a row of a table."""

    def add(self, packets: Slices) -> None:
        """Weigh the next packets of the file."""
        self._octets += int(packets.lengths.sum())
        if max(self._in_step, self._proven) >= _BEYOND_DOUBT:
            return
        heads = unsigned(as_octets(packets.data), packets.starts, HEADER_SIZE)
        identity = headfields.identity(heads)
        # In a table of 32-bit numbers, "identity" and "length" are the high halves of two neighbours.
        is_table_like = identity == headfields.length_field(heads)
        believable = _is_well_grouped(identity, headfields.grouping(heads)) & ~is_table_like
        self._table_like += int(is_table_like.sum())
        if self._crc:
            have_a_crc = headfields.has_secondary_header(heads) & (identity & APID_BITS != IDLE_APID)
            self._proven += int(have_a_crc.sum())
        self._add_chains(packets, believable)
        self._add_counts(identity, headfields.count(heads), believable)
        self._packets += len(heads)

    def _add_chains(self, packets: Slices, believable: Mask) -> None:
        """Note how far the packets lie end to end."""
        ends_before = np.append(-packets.offset, packets.starts + packets.lengths)[:-1]
        chained = packets.starts == ends_before
        if not self._packets:
            self._opening = int(np.logical_and.accumulate(chained & believable).sum())
        self._chained += int(chained.sum()) - 1
        is_link = chained & believable & (packets.lengths > _TABLE_ROW)
        breaks = np.flatnonzero(np.concatenate([[True], ~is_link, [True]]))
        self._longest_chain = max(self._longest_chain, int(np.diff(breaks).max()) - 1)

    def _add_counts(self, identity: Integers, count: Integers, believable: Mask) -> None:
        """Note how each packet's count goes on from the last of its APID."""
        order = np.argsort(identity, kind="stable")
        is_same_apid = np.diff(identity[order]) == 0
        follows = is_same_apid & believable[order][1:]
        stride = np.diff(count[order]) % COUNTS
        counting = follows & (stride >= 1) & (stride <= _LONGEST_STRIDE)
        self._any_counting += int((is_same_apid & (stride == 1)).sum())
        self._followers += int(follows.sum())
        self._counting += int(counting.sum())
        self._in_step += int((counting[1:] & counting[:-1] & (stride[1:] == stride[:-1])).sum())

    def are_real(self, rejected: int, ends_plainly: bool, is_filled: bool = False) -> bool:
        """Say whether the packets are real, given that `rejected` octets of the file are in none of them.

        The file `ends_plainly` if those are padding or a cut-off tail, and `is_filled` if most are zeros or ones.
        """
        if self._proven >= min(2, self._packets):  # by their CRC
            return True
        is_mostly_rubbish = rejected > self._octets and not (ends_plainly or is_filled)
        mostly_lie_alone = 2 * self._chained < self._packets
        if is_mostly_rubbish and mostly_lie_alone:
            return False  # they are the remains of a structure, however well they count
        has_a_steady_count = self._in_step >= _BEYOND_DOUBT  # the usual case
        mostly_count_on = (  # for a short file, or one with many gaps
            self._counting >= 3 and 3 * self._counting >= 2 * self._followers and 2 * self._counting >= self._packets
        )
        opens_with_packets = self._opening >= 3  # for counts that stand still or are shared
        has_a_long_chain = self._longest_chain >= _LONG_CHAIN  # for the same, after damage at the start
        if has_a_steady_count or mostly_count_on or opens_with_packets or has_a_long_chain:
            return True
        # The weaker signs count only if the packets explain the whole file.
        is_a_few_packets = self._opening == self._packets or (not rejected and self._packets <= 3)
        counts_with_odd_flags = self._any_counting >= max(_BEYOND_DOUBT, self._packets // 2) and not self._table_like
        return ends_plainly and (is_a_few_packets or counts_with_odd_flags)


def _is_well_grouped(identity: Integers, grouping: Integers) -> Mask:
    """Say which packets are unsegmented, or of an APID that has both a first and a last segment.

    Small numbers read as middle segments and count up nicely, but a real group has two ends.
    """
    with_ends = np.intersect1d(identity[grouping == FIRST_SEGMENT], identity[grouping == LAST_SEGMENT])
    return np.asarray((grouping == UNSEGMENTED) | np.isin(identity, with_ends))


def are_usual(headers: Integers) -> Mask:
    """Say which six octets are the header of a packet that has a secondary header, or is no middle segment."""
    return np.asarray((headfields.version(headers) == 0) & headfields.has_usual_flags(headers))


def has_chain(sample: bytes, start: int, longest: int, span: int = 0) -> bool:
    """Say whether several packets of up to `longest` octets lie end to end over `span`, from near `start` on."""
    data = as_octets(sample)[start:]
    first = np.arange(min(2 * longest, len(data)))
    at = first
    packets = 0
    while len(at):
        if packets >= _NO_CHANCE and (at - first >= span).any():
            return True
        header = unsigned(data, at, HEADER_SIZE)
        size = headfields.size(header)
        going = are_usual(header) & (size <= longest) & (at + size <= len(data))
        first = first[going]
        at = (at + size)[going]
        packets += 1
    return False
