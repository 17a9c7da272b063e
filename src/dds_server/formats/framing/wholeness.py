"""Whether the last packet before damage is whole. Its length says where it should end, not that it did.

Without a CRC, that is a matter of what the damage is: octets that were put in between two packets, or the remains of
packets that were cut or overwritten.
"""

import re
from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from dds_server.formats.ccsds.spacepacket import APID_BITS, COUNTS, HEADER_SIZE, IDLE_APID, UNSEGMENTED, stated_size
from dds_server.formats.columns import Integers, as_octets, unsigned

NOT_PROVEN = "a packet that runs into damage, and may not be whole"
RECENT = 64
"""So many records before the damage are enough to judge the last of them by."""

_LOOKED_AHEAD = 512
"""Packets after the damage, whose counts show whether any are missing."""
_LONGEST_DAMAGE = 1 << 16
"""No more octets of the damage are looked at."""
_TAIL = 8
"""So many last octets of two packets are compared."""
_CLEARLY_MORE = 3
"""One end is more like the usual than another if so many more of its octets agree."""
_LAST_OCTETS = 2
_RECURRING = 5
"""Where other octets turn up so often and nothing shows that it is between packets, it may be anywhere."""
_PACKETS_TO_A_RECORD = 30
"""If they also turn up once in so many packets, they are no accident."""
_TEXT = bytes(range(32, 127)) + b"\t\r\n"
_TEXT_RUN = re.compile(b"[ -~\t\r\n]+")


class Witnesses:
    """Remembers the last good packet of each APID, and judges by them whether one before damage is whole.

    `measure` gives the length of a record, with its prefix and suffix.
    """

    def __init__(self, measure: Callable[[bytes, int], int], prefix: int = 0, suffix: int = 0) -> None:
        self._measure = measure
        self._prefix = prefix
        self._suffix = suffix
        self._counts = np.full(1 << 16, -1)
        self._steps = np.zeros(1 << 16, np.int64)
        """These two are by the first two octets of a header: the last count, and how far it had gone on."""
        self.in_doubt = 0
        """How many packets were kept although nothing showed whether they are whole."""
        self.interruptions = 0
        """How often other octets than fill have turned up with no packet missing, and may lie inside one."""
        self.keeps_doubtful: Callable[[], bool] = lambda: True
        """Is asked whether to keep a packet before such octets, if nothing shows whether they lie inside it."""

    @property
    def is_often_interrupted(self) -> bool:
        return self.interruptions >= _RECURRING

    def structure(self, packets: int) -> str | None:
        """Say what shows that the interruptions among so many packets are no accident, if anything does."""
        if not self.is_often_interrupted or _PACKETS_TO_A_RECORD * self.interruptions < packets:
            return None
        return f"other octets interrupt its packets {self.interruptions:,} times, though none is missing"

    def see(self, heads: Integers) -> None:
        """Note good packets, by the first four octets of each."""
        heads = heads[np.argsort((heads >> 16).astype(np.uint16), kind="stable")]
        words = heads >> 16
        counts = heads % COUNTS
        before = np.where(np.diff(words, prepend=-1) == 0, np.roll(counts, 1), self._counts[words])
        self._steps[words] = np.where(before >= 0, (counts - before) % COUNTS, 0)
        self._counts[words] = counts

    def _head(self, data: bytes, record: int) -> int:
        return int.from_bytes(data[record + self._prefix : record + self._prefix + 4].ljust(4, b"\0"))

    def _word(self, data: bytes, record: int) -> int:
        """Read the first two octets of a record's packet, which have its APID."""
        return self._head(data, record) >> 16

    def may_keep(self, data: bytes, starts: list[int], end: int, resume: int | None) -> bool:
        """Say whether to keep the last of some records that lie end to end up to the damage at `end`.

        `resume` is None if no packet follows. The signs are tried in order, and the first that speaks decides.
        """
        damage_end = len(data) if resume is None else resume
        damage = data[end : min(damage_end, end + _LONGEST_DAMAGE)]
        if not damage:
            return True
        if resume is not None and self._usual_length(data, starts) == resume - starts[-1]:
            return False  # its length field is damaged, and the rest of it is left over
        if self._holds_a_next_header(data, starts[-1], end):
            return False
        if self._starts_a_packet(data, end, resume):
            return True
        is_fill = _is_fill(damage)
        is_plain = is_fill or _is_text(damage)
        if is_plain and not self._may_have_begun_inside(data, starts, end, damage):
            return True
        if resume is not None and self._skips_a_count(data, resume):
            return False
        if not is_plain and self._ends_later(data, starts, end, damage_end):
            self.interruptions += 1
            return False
        if not is_plain and _holds_a_line(data[starts[-1] : end], len(damage)):
            return False
        if not is_fill:
            if self._ends_well(data, starts, end, damage_end):
                return True
            self.interruptions += 1
            if not self.keeps_doubtful():
                return False
        leads_to_a_stranger = resume is not None and self._counts[self._word(data, resume)] < 0
        # Octets that were put into a packet leave no count missing either.
        if not is_fill or leads_to_a_stranger:
            self.in_doubt += 1
        return True

    def _holds_a_next_header(self, data: bytes, start: int, end: int) -> bool:
        """Say whether a header with its APID's next count starts inside this record, which was then cut short.

        The case is a recorder with slots of one size, which cuts long packets and pads short ones.
        """
        places = np.arange(start + self._prefix + HEADER_SIZE + 1, end)
        heads = unsigned(as_octets(data), places, 4)
        last_counts = self._counts[heads >> 16]
        is_unsegmented = heads >> 14 & 3 == UNSEGMENTED
        return bool((is_unsegmented & (last_counts >= 0) & ((heads - last_counts) % COUNTS == 1)).any())

    def _starts_a_packet(self, data: bytes, end: int, resume: int | None) -> bool:
        """Say whether the damage is of the next packet: it has a known start, or a length that leads to the next."""
        if resume == end + 1 and not self._prefix:
            with_this_first_octet = self._counts[data[end] << 8 : (data[end] + 1) << 8]
            return bool((with_this_first_octet >= 0).any())
        word = self._word(data, end)
        is_known = word > 0 and self._counts[word] >= 0
        stated_end = end + self._prefix + stated_size(data, end + self._prefix) + self._suffix
        return bool(is_known or stated_end == resume)

    @staticmethod
    def _may_have_begun_inside(data: bytes, starts: list[int], end: int, damage: bytes) -> bool:
        """Say whether damage that is fill or text may have begun inside the last packet.

        It has not if the packet ends otherwise, or has the same fill before it, as padded records do.
        """
        tail = data[end - 2 : end]
        if _is_fill(damage):
            follows_fill = len(starts) == 1 and data[max(starts[0] - 1, 0) : starts[0]] == damage[:1]
            return tail == damage[:1] * 2 and not follows_fill
        return _is_text(tail)

    def _skips_a_count(self, data: bytes, at: int) -> bool:
        """Say whether a count that is otherwise regular skips across the damage."""
        later: dict[int, list[int]] = defaultdict(list)
        for _ in range(_LOOKED_AHEAD):
            length = self._measure(data, at)
            if not length:
                break
            word, count = divmod(self._head(data, at), 1 << 16)
            if self._counts[word] >= 0 and word & APID_BITS != IDLE_APID:
                later[word].append(count)
            at += length
        for word, counts in later.items():
            across, *after = (np.diff([self._counts[word], *counts[:3]]) % COUNTS).tolist()
            if 1 < across < COUNTS // 2 and (self._steps[word] == 1 or after == [1, 1]):
                return True
        return False

    def _ends_later(self, data: bytes, starts: list[int], end: int, resume: int) -> bool:
        """Say whether the damage ends more like the APID's last packet than this one does, and so was put into it."""
        usual = self._usual_end(data, starts, end)
        return _likeness(usual, data, resume) >= _likeness(usual, data, end) + min(_CLEARLY_MORE, resume - end + 1)

    def _usual_length(self, data: bytes, starts: list[int]) -> int | None:
        """Return the length of the earlier records with the last one's APID, if there are several and all agree."""
        word = self._word(data, starts[-1])
        lengths = [beyond - start for start, beyond in pairwise(starts) if self._word(data, start) == word]
        return lengths[0] if len(lengths) > 1 and len(set(lengths)) == 1 else None

    def _ends_well(self, data: bytes, starts: list[int], end: int, resume: int) -> bool:
        """Say whether a record ends with a right CRC, or as its APID's last one does while the damage does not."""
        if not crc_hqx(data[starts[-1] + self._prefix : end - self._suffix], 0xFFFF):
            return True
        usual = self._usual_end(data, starts, end)
        own = _likeness(usual, data, end)
        is_alike = 2 * own > _TAIL and usual.endswith(data[end - _LAST_OCTETS : end])
        return is_alike and own > _likeness(usual, data, resume)

    def _usual_end(self, data: bytes, starts: list[int], end: int) -> bytes:
        """Return the last octets of the latest earlier record with this one's APID and length, if there is one."""
        word = self._word(data, starts[-1])
        for start, beyond in reversed(list(pairwise(starts))):
            if self._word(data, start) == word and beyond - start == end - starts[-1]:
                return data[beyond - _TAIL : beyond]
        return b""


def _likeness(usual: bytes, data: bytes, end: int) -> int:
    """Count how many of the last octets before `end` are the usual ones."""
    return sum(map(int.__eq__, usual, data[end - _TAIL : end]))


def _holds_a_line(record: bytes, size: int) -> bool:
    """Say whether a record holds `size` octets of text, with a line's end.

    Damage of that size is then the record's own end, which the line has pushed out.
    """
    runs = (run for run in _TEXT_RUN.findall(record) if b"\n" in run)
    return size >= _TAIL and any(len(run) >= size for run in runs)


def _is_text(octets: bytes) -> bool:
    return not octets.translate(None, _TEXT)


def _is_fill(octets: bytes) -> bool:
    return octets[0] in (0, 0xFF) and octets.count(octets[0]) == len(octets)
