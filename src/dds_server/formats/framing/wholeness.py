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

from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE, IDLE_APID
from dds_server.formats.columns import Integers, as_octets, unsigned

NOT_PROVEN = "a packet that runs into damage, and may not be whole"

_LOOKED_AHEAD = 512
"""Packets after the damage, whose counts show whether any are missing."""
_TAIL = 8
_CLEARLY_MORE = 3
_LAST_OCTETS = 2
_RECURRING = 5
"""Where other octets turn up so often and nothing shows that it is between packets, it may be anywhere."""
_PACKETS_TO_A_RECORD = 30
"""If they also turn up once in so many packets, they are no accident."""
_TEXT = bytes(range(32, 127)) + b"\t\r\n"
_TEXT_RUN = re.compile(b"[ -~\t\r\n]+")


class Witnesses:
    """The last good packet of each APID. `measure` gives the length of a record, with its prefix and suffix."""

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
        """Is asked whether to keep such a packet, if nothing shows that they do."""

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
        words, counts = heads >> 16, heads % COUNTS
        before = np.where(np.diff(words, prepend=-1) == 0, np.roll(counts, 1), self._counts[words])
        self._steps[words] = np.where(before >= 0, (counts - before) % COUNTS, 0)
        self._counts[words] = counts

    def _head(self, data: bytes, record: int) -> int:
        return int.from_bytes(data[record + self._prefix : record + self._prefix + 4].ljust(4, b"\0"))

    def may_keep(self, data: bytes, starts: list[int], end: int, resume: int | None) -> bool:
        """For the last of some records that lie end to end up to `end`. `resume` is None if no packet follows."""
        damage = data[end : min(len(data) if resume is None else resume, end + (1 << 16))]
        if not damage:
            return True
        if resume is not None and self._usual_length(data, starts) == resume - starts[-1]:
            return False  # its length field is damaged, and the rest of it is left over
        if self._holds_a_next_header(data, starts[-1], end):
            return False
        if self._starts_a_packet(data, end, resume):
            return True
        is_plain = _is_fill(damage) or not damage.translate(None, _TEXT)
        if is_plain and not self._may_have_begun_inside(data, starts, end, damage):
            return True
        if resume is not None and self._skips_a_count(data, resume):
            return False
        if not is_plain and self._ends_later(data, starts, end, resume or len(data)):
            self.interruptions += 1
            return False
        if not is_plain and _holds_a_line(data[starts[-1] : end], len(damage)):
            return False
        if not _is_fill(damage):
            if self._ends_well(data, starts, end, resume or len(data)):
                return True
            self.interruptions += 1
            if not self.keeps_doubtful():
                return False
        leads_to_a_stranger = resume is not None and self._counts[self._head(data, resume) >> 16] < 0
        # Octets that were put into a packet leave no count missing either.
        self.in_doubt += bool(not _is_fill(damage) or leads_to_a_stranger)
        return True

    def _holds_a_next_header(self, data: bytes, start: int, end: int) -> bool:
        """Whether a header starts inside this record that has its APID's next count. The record was then cut short.

        The case is a recorder with slots of one size, which cuts long packets and pads short ones.
        """
        places = np.arange(start + self._prefix + HEADER_SIZE + 1, end)
        heads = unsigned(as_octets(data), places, 4)
        last_counts = self._counts[heads >> 16]
        is_unsegmented = heads >> 14 & 3 == 3
        return bool((is_unsegmented & (last_counts >= 0) & ((heads - last_counts) % COUNTS == 1)).any())

    def _starts_a_packet(self, data: bytes, end: int, resume: int | None) -> bool:
        """Whether the damage is of the next packet: it has a known start, or a length that leads to the one after."""
        if resume == end + 1 and not self._prefix:
            return bool((self._counts[data[end] << 8 : (data[end] + 1) << 8] >= 0).any())
        is_known = self._counts[self._head(data, end) >> 16] >= 0 and self._head(data, end) >> 16 > 0
        stated = int.from_bytes(data[end + self._prefix + 4 : end + self._prefix + HEADER_SIZE])
        return bool(is_known or end + self._prefix + stated + 7 + self._suffix == resume)

    @staticmethod
    def _may_have_begun_inside(data: bytes, starts: list[int], end: int, damage: bytes) -> bool:
        """For fill or text. Not if the packet ends otherwise, or has the same fill before it, as padded records do."""
        tail = data[end - 2 : end]
        if _is_fill(damage):
            follows_fill = len(starts) == 1 and data[max(starts[0] - 1, 0) : starts[0]] == damage[:1]
            return tail == damage[:1] * 2 and not follows_fill
        return not tail.translate(None, _TEXT)

    def _skips_a_count(self, data: bytes, at: int) -> bool:
        """Whether a count that is otherwise regular skips across the damage."""
        later: dict[int, list[int]] = defaultdict(list)
        for _ in range(_LOOKED_AHEAD):
            if not (length := self._measure(data, at)):
                break
            word, count = divmod(self._head(data, at), 1 << 16)
            if self._counts[word] >= 0 and word & IDLE_APID != IDLE_APID:
                later[word].append(count)
            at += length
        for word, counts in later.items():
            across, *after = (np.diff([self._counts[word], *counts[:3]]) % COUNTS).tolist()
            if 1 < across < COUNTS // 2 and (self._steps[word] == 1 or after == [1, 1]):
                return True
        return False

    def _ends_later(self, data: bytes, starts: list[int], end: int, resume: int) -> bool:
        """Whether the damage ends more like the APID's last packet than this one does, and so was put into it."""
        usual = self._usual_end(data, starts, end)
        return _likeness(usual, data, resume) >= _likeness(usual, data, end) + min(_CLEARLY_MORE, resume - end + 1)

    def _usual_length(self, data: bytes, starts: list[int]) -> int | None:
        """Return the length of the earlier records with the last one's APID, if there are several and all agree."""
        word = self._head(data, starts[-1]) >> 16
        lengths = [beyond - start for start, beyond in pairwise(starts) if self._head(data, start) >> 16 == word]
        return lengths[0] if len(lengths) > 1 and len(set(lengths)) == 1 else None

    def _ends_well(self, data: bytes, starts: list[int], end: int, resume: int) -> bool:
        """Whether it ends with a right CRC, or as the APID's last packet does while the damage does not."""
        if not crc_hqx(data[starts[-1] + self._prefix : end - self._suffix], 0xFFFF):
            return True
        usual = self._usual_end(data, starts, end)
        own = _likeness(usual, data, end)
        is_alike = 2 * own > _TAIL and usual.endswith(data[end - _LAST_OCTETS : end])
        return is_alike and own > _likeness(usual, data, resume)

    def _usual_end(self, data: bytes, starts: list[int], end: int) -> bytes:
        """Return the last octets of the latest earlier record with this one's APID and length, if there is one."""
        word = self._head(data, starts[-1]) >> 16
        for start, beyond in zip(starts[-2::-1], starts[:0:-1], strict=True):
            if self._head(data, start) >> 16 == word and beyond - start == end - starts[-1]:
                return data[beyond - _TAIL : beyond]
        return b""


def _likeness(usual: bytes, data: bytes, end: int) -> int:
    return sum(map(int.__eq__, usual, data[end - _TAIL : end]))


def _holds_a_line(record: bytes, size: int) -> bool:
    """Whether so much text lies in it, with a line's end. Then the damage is its own end, which that has pushed out."""
    runs = (run for run in _TEXT_RUN.findall(record) if b"\n" in run)
    return size >= _TAIL and any(len(run) >= size for run in runs)


def _is_fill(octets: bytes) -> bool:
    return octets[0] in (0, 0xFF) and octets.count(octets[0]) == len(octets)
