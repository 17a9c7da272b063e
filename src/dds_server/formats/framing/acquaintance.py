"""What a file's good packets have taught, and how well other places in it agree with that.

Evidence is counted in bits: 10 bits would come about by chance in one place of a thousand.
"""

from binascii import crc_hqx
from collections.abc import Collection, Iterator

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID
from dds_server.formats.columns import Integers, Mask, as_octets, unsigned
from dds_server.formats.framing.peeking import count_at, crc_expected, is_ordinary, kind_at, size_at

# What one packet's features are worth.
ORDINARY, AKIN, FAMILIAR = 6, 8, 16
NEXT_COUNT, NEAR_COUNT, SAME_SIZE = 14, 8, 8
GOOD_CRC, AT_END = 16, 16

# What a chain of packets must add up to.
ENOUGH = 17
"""To resume after damage, for the first candidate. Each doubling of their number adds a bit."""
TO_OVERRULE = 30
"""Against a packet that the walk had accepted."""
CERTAIN = 80

WEIGHED = 8
"""So many packets of a chain give its evidence."""

_NEARBY = 4096
_UNSEGMENTED = 3
_SECONDARY_HEADER = 0x2000
_FIRST_OCTET = 0x400
"""Their places in a kind."""


class Acquaintance:
    """A packet is *familiar* if its kind was seen, *akin* if its secondary header starts like the last good one's,
    and *checked* if it must have a CRC. One that is none of these is a *stranger*.
    """

    def __init__(self, crc: bool | Collection[int], time_offset: int | None) -> None:
        self.has_crcs = bool(crc)
        self._has_crc = crc_expected(crc)
        self._checked_apids = np.isin(np.arange(IDLE_APID + 1), list(range(IDLE_APID) if crc is True else crc or ()))
        self._telling_offsets = {HEADER_SIZE, time_offset or HEADER_SIZE}
        self._style: dict[int, int] = {}
        """The last good packet's octets at the telling offsets: the PUS version, the top of the time."""
        self._familiar = np.zeros(1 << 18, bool)
        self._last_count = np.full(1 << 15, -COUNTS, np.int64)
        self._last_size = np.zeros(1 << 15, np.int64)

    @property
    def kinds_known(self) -> int:
        return int(np.count_nonzero(self._familiar))

    def kinds(self) -> Mask:
        """Which are familiar at this moment."""
        return self._familiar.copy()

    def forget(self, data: bytes, at: int) -> None:
        self._familiar[kind_at(data, at)] = False

    def is_familiar(self, data: bytes, at: int) -> bool:
        return bool(self._familiar[kind_at(data, at)])

    def is_akin(self, data: bytes, at: int) -> bool:
        alike = any(
            value and data[at + offset : at + offset + 1] == bytes([value]) for offset, value in self._style.items()
        )
        return data[at] >> 3 == 1 and alike

    def is_checked(self, data: bytes, at: int) -> bool:
        return self.has_crcs and self._has_crc(data, at)

    def is_stranger(self, data: bytes, at: int) -> bool:
        return not (self.is_familiar(data, at) or self.is_akin(data, at) or self.is_checked(data, at))

    def has_lost_its_start(self, data: bytes, at: int) -> bool:
        """Whether a run of zeros has overwritten the first octet of a familiar header, or the first two of any.

        A real packet of APID 0 that follows padding has padding after it too.
        """
        if data[at - 1 : at + 1] != b"\0\0" or self.is_familiar(data, at):
            return False
        end = at + size_at(data, at)
        is_unpadded = data[at + 1] == 0 and any(data[end : end + 1])
        return is_unpadded or bool(self._familiar[kind_at(data, at) :: _FIRST_OCTET].any())

    def fails_its_crc(self, data: bytes, at: int) -> bool:
        return self.is_checked(data, at) and crc_hqx(data[at : at + size_at(data, at)], 0xFFFF) != 0

    def count_goes_on(self, data: bytes, at: int, within: int = WEIGHED) -> bool:
        return bool(0 < (count_at(data, at) - self._last_count[kind_at(data, at)]) % COUNTS <= within)

    def learn_kinds(self, data: bytes, starts: Integers) -> Mask:
        """From a chain that may end in rubbish. Says which of its packets are of a familiar kind now.

        A kind proves itself by its CRC, by coming twice unsegmented, or by counting on.
        """
        head = unsigned(as_octets(data), starts, 4)
        kinds, counts = head >> 14, head % COUNTS
        order = np.argsort(kinds.astype(np.uint16), kind="stable")
        later = kinds[order][1:]
        again = later == kinds[order][:-1]
        counting = (np.diff(counts[order]) == 1) & (later > 2)  # kinds 0 to 2 are what small numbers look like
        self._familiar[later[again & (counting | (later & 3 == _UNSEGMENTED))]] = True
        if self.has_crcs:
            apids = kinds >> 2 & 0x7FF
            checked = (kinds & _SECONDARY_HEADER > 0) & (apids != IDLE_APID) & self._checked_apids[apids]
            self._familiar[kinds[checked]] = True
        return np.asarray(self._familiar[kinds])

    def accept(self, data: bytes, starts: Integers) -> None:
        """These packets are good, and the next ones should go on from them."""
        head = unsigned(as_octets(data), starts, HEADER_SIZE)
        kinds = head >> 30
        self._familiar[kinds] = True
        self._last_count[kinds] = (head >> 16) % COUNTS
        self._last_size[kinds] = (head & 0xFFFF) + 7
        if len(with_header := starts[kinds & _SECONDARY_HEADER > 0]):
            self._take_style(data, int(with_header[-1]))

    def take_first_style(self, data: bytes, at: int) -> None:
        if not self._style:
            self._take_style(data, at)

    def _take_style(self, data: bytes, at: int) -> None:
        self._style = {offset: data[at + offset] for offset in self._telling_offsets if at + offset < len(data)}

    def candidates(self, data: bytes, start: int, stop: int) -> Iterator[int]:
        """Positions worth weighing. Far from `start`, a stranger must be followed by another header."""
        octets, width = as_octets(data), _NEARBY
        stop = min(stop, len(data) - HEADER_SIZE)
        while start < stop:
            end = min(start + width, stop)
            head = [octets[start + index : end + index] for index in range(3)]
            at = np.flatnonzero((head[0] < 0x20) & (head[0] | head[1] | head[2] > 0)) + start
            kinds = unsigned(octets, at, 3) >> 6
            likely = (kinds < 0x4000) & (kinds & 3 == _UNSEGMENTED)
            if width > _NEARBY:
                after = at + unsigned(octets, at + 4, 2) + 7
                likely &= (after == len(data)) | (unsigned(octets, after, 3) & 0xF000C0 == 0xC0)
            for offset, value in self._style.items():
                likely |= (kinds >> 13 == 1) & (unsigned(octets, at + offset, 1) == value) & (value > 0)
            yield from at[likely | self._familiar[kinds]].tolist()
            start, width = end, min(width * 8, 1 << 20)

    def evidence(self, data: bytes, at: int) -> int:
        """For a chain of packets that starts here."""
        bits = 0
        in_chain: dict[int, tuple[int, int]] = {}
        for index in range(WEIGHED):
            size = size_at(data, at)
            if not size or at + size > len(data):
                return bits + (AT_END if index and at == len(data) else 0)
            if self.fails_its_crc(data, at):
                return bits
            kind, count = kind_at(data, at), count_at(data, at)
            if self._familiar[kind] or (kind in in_chain and kind > 2):
                last_count, last_size = in_chain.get(kind) or (self._last_count[kind], self._last_size[kind])
                ahead = (count - last_count) % COUNTS if last_count >= 0 else 0
                bits += FAMILIAR + (NEXT_COUNT if ahead == 1 else NEAR_COUNT if 1 < ahead < 64 else 0)
                bits += SAME_SIZE if size == last_size else 0
            elif is_ordinary(data, at) or not self.is_stranger(data, at):
                bits += ORDINARY
            else:
                return bits
            bits += GOOD_CRC if self.is_checked(data, at) else 0
            bits += AKIN if self.is_akin(data, at) else 0
            in_chain[kind] = count, size
            at += size
        return bits
