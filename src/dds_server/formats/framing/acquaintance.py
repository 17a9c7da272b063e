"""What a file's good packets have taught, and how well other places in it agree with that.

Evidence is counted in bits: 10 bits would come about by chance in one place of a thousand.
"""

from binascii import crc_hqx
from collections.abc import Collection, Iterator

import numpy as np

from dds_server.formats.ccsds import headfields
from dds_server.formats.ccsds.spacepacket import (
    APID_BITS,
    COUNTS,
    HEADER_SIZE,
    IDLE_APID,
    MAX_FIRST_OCTET,
    MIN_SIZE,
    UNSEGMENTED,
)
from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing.peeking import (
    are_ordinary,
    count_at,
    crc_expected,
    is_ordinary,
    kind_at,
    kinds_at,
    size_at,
)

# What one packet's features are worth.
ORDINARY = 6
AKIN = 8
FAMILIAR = 16
NEXT_COUNT = 14
NEAR_COUNT = 8
SAME_SIZE = 8
GOOD_CRC = 16
AT_END = 16

# What a chain of packets must add up to.
ENOUGH = 17
"""What the first candidate needs, to resume after damage. Each doubling of their number adds a bit."""
TO_OVERRULE = 30
"""What is needed against a packet that the walk had accepted."""
CERTAIN = 80

WEIGHED = 8
"""So many packets of a chain give its evidence."""

_NEARBY = 4096
_WIDEST_SEARCH = 1 << 20
_NEAR = 64
"""A count that is less far ahead than this is near."""

# The parts of a kind, as `kind_at` gives it.
_GROUPING = 3
_FIRST_OCTET = 0x400
"""The lowest bit that comes from the header's first octet."""
_SECONDARY_HEADER = 0x2000
_COMMAND = 0x4000
"""All kinds below this are telemetry."""
_LAST_SMALL_KIND = 2
"""The kinds up to this one are what small numbers look like."""


def _have_a_secondary_header(kinds: Integers) -> Mask:
    return kinds & _SECONDARY_HEADER > 0


class Acquaintance:
    """Learns the kinds of packet in a file, and weighs places in it by them.

    A packet is *familiar* if its kind was seen, *akin* if its secondary header starts like the last good one's,
    and *checked* if it must have a CRC. One that is none of these is a *stranger*.
    """

    def __init__(self, crc: bool | Collection[int], time_offset: int | None) -> None:
        self.has_crcs = bool(crc)
        self._has_crc = crc_expected(crc)
        checked = range(IDLE_APID) if crc is True else crc or ()
        self._checked_apids = np.isin(np.arange(IDLE_APID + 1), list(checked))
        self._telling_offsets = {HEADER_SIZE, time_offset or HEADER_SIZE}
        self._style: dict[int, int] = {}
        """The last good packet's octets at the telling offsets: the PUS version, the top of the time."""
        self._familiar = np.zeros(1 << 18, bool)
        self._last_count = np.full(1 << 15, -COUNTS, np.int64)
        self._last_size = np.zeros(1 << 15, np.int64)
        """These three are indexed by kind."""

    @property
    def kinds_known(self) -> int:
        return int(np.count_nonzero(self._familiar))

    def kinds(self) -> Mask:
        """Return a copy of which kinds are familiar at this moment."""
        return self._familiar.copy()

    def forget(self, data: bytes, at: int) -> None:
        """Take the kind of this packet for unfamiliar again."""
        self._familiar[kind_at(data, at)] = False

    def is_familiar(self, data: bytes, at: int) -> bool:
        return bool(self._familiar[kind_at(data, at)])

    def is_akin(self, data: bytes, at: int) -> bool:
        alike = any(
            value and data[at + offset : at + offset + 1] == bytes([value]) for offset, value in self._style.items()
        )
        is_telemetry_with_header = data[at] >> 3 == 1
        return is_telemetry_with_header and alike

    def is_checked(self, data: bytes, at: int) -> bool:
        return self.has_crcs and self._has_crc(data, at)

    def is_stranger(self, data: bytes, at: int) -> bool:
        return not (self.is_familiar(data, at) or self.is_akin(data, at) or self.is_checked(data, at))

    def has_lost_its_start(self, data: bytes, at: int) -> bool:
        """Say whether zeros have overwritten the first octet of a familiar header, or the first two of any.

        A real packet of APID 0 that follows padding has padding after it too.
        """
        if data[at - 1 : at + 1] != b"\0\0" or self.is_familiar(data, at):
            return False
        end = at + size_at(data, at)
        is_unpadded = data[at + 1] == 0 and any(data[end : end + 1])
        with_any_first_octet = self._familiar[kind_at(data, at) :: _FIRST_OCTET]
        return is_unpadded or bool(with_any_first_octet.any())

    def fails_its_crc(self, data: bytes, at: int) -> bool:
        return self.is_checked(data, at) and crc_hqx(data[at : at + size_at(data, at)], 0xFFFF) != 0

    def count_goes_on(self, data: bytes, at: int, within: int = WEIGHED) -> bool:
        """Say whether this packet's count is ahead of the last of its kind, by no more than `within`."""
        ahead = (count_at(data, at) - self._last_count[kind_at(data, at)]) % COUNTS
        return bool(0 < ahead <= within)

    def learn_kinds(self, data: bytes, starts: Integers) -> Mask:
        """Learn from a chain that may end in rubbish, and say which of its packets are of a familiar kind now.

        A kind proves itself by its CRC, by coming twice unsegmented, or by counting on.
        """
        head = unsigned(as_octets(data), starts, 4)
        kinds = head >> 14
        counts = head % COUNTS
        order = np.argsort(kinds.astype(np.uint16), kind="stable")
        later = kinds[order][1:]
        again = later == kinds[order][:-1]
        counting = (np.diff(counts[order]) == 1) & (later > _LAST_SMALL_KIND)
        is_unsegmented = later & _GROUPING == UNSEGMENTED
        self._familiar[later[again & (counting | is_unsegmented)]] = True
        if self.has_crcs:
            apids = kinds >> 2 & APID_BITS
            checked = _have_a_secondary_header(kinds) & (apids != IDLE_APID) & self._checked_apids[apids]
            self._familiar[kinds[checked]] = True
        return np.asarray(self._familiar[kinds])

    def accept(self, data: bytes, starts: Integers) -> None:
        """Note that these packets are good, so that the next ones should go on from them."""
        head = unsigned(as_octets(data), starts, HEADER_SIZE)
        kinds = head >> 30
        self._familiar[kinds] = True
        self._last_count[kinds] = headfields.count(head)
        self._last_size[kinds] = headfields.size(head)
        with_header = starts[_have_a_secondary_header(kinds)]
        if len(with_header):
            self._take_style(data, int(with_header[-1]))

    def take_first_style(self, data: bytes, at: int) -> None:
        """Judge by this packet which others are akin, unless a good one has been seen."""
        if not self._style:
            self._take_style(data, at)

    def _take_style(self, data: bytes, at: int) -> None:
        self._style = {offset: data[at + offset] for offset in self._telling_offsets if at + offset < len(data)}

    def candidates(self, data: bytes, start: int, stop: int) -> Iterator[int]:
        """Give the places that are worth weighing. Far from `start`, a stranger must be followed by another header."""
        octets = as_octets(data)
        width = _NEARBY
        stop = min(stop, len(data) - HEADER_SIZE)
        while start < stop:
            end = min(start + width, stop)
            first, second, third = (octets[start + index : end + index] for index in range(3))
            at = np.flatnonzero((first <= MAX_FIRST_OCTET) & (first | second | third > 0)) + start
            kinds = kinds_at(octets, at)
            is_telemetry = kinds < _COMMAND
            likely = is_telemetry & (kinds & _GROUPING == UNSEGMENTED)
            if width > _NEARBY:
                after = at + unsigned(octets, at + 4, 2) + MIN_SIZE
                likely &= (after == len(data)) | are_ordinary(unsigned(octets, after, 3))
            may_be_akin = is_telemetry & _have_a_secondary_header(kinds)
            for offset, value in self._style.items():
                if value:
                    likely |= may_be_akin & (unsigned(octets, at + offset, 1) == value)
            yield from at[likely | self._familiar[kinds]].tolist()
            start = end
            width = min(width * 8, _WIDEST_SEARCH)

    def evidence(self, data: bytes, at: int) -> int:
        """Add up the bits of evidence that a chain of packets starts here."""
        bits = 0
        in_chain: dict[int, tuple[int, int]] = {}  # by kind, the last count and size
        for index in range(WEIGHED):
            size = size_at(data, at)
            if not size or at + size > len(data):
                if index and at == len(data):
                    bits += AT_END
                return bits
            if self.fails_its_crc(data, at):
                return bits
            kind = kind_at(data, at)
            count = count_at(data, at)
            if self._familiar[kind] or (kind in in_chain and kind > _LAST_SMALL_KIND):
                bits += FAMILIAR
                last_count, last_size = in_chain.get(kind) or (self._last_count[kind], self._last_size[kind])
                ahead = (count - last_count) % COUNTS if last_count >= 0 else 0
                if ahead == 1:
                    bits += NEXT_COUNT
                elif 1 < ahead < _NEAR:
                    bits += NEAR_COUNT
                if size == last_size:
                    bits += SAME_SIZE
            elif is_ordinary(data, at) or not self.is_stranger(data, at):
                bits += ORDINARY
            else:
                return bits
            if self.is_checked(data, at):
                bits += GOOD_CRC
            if self.is_akin(data, at):
                bits += AKIN
            in_chain[kind] = count, size
            at += size
        return bits
