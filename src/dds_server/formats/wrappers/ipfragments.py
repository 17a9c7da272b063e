"""Joining the fragments of a UDP datagram, which come in any order.

They share only an IP ID of 16 bits, which comes round again. So a fragment whose fellows were lost may meet those of a
later datagram, and must not be joined to them.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from dds_server.formats.times import SECOND
from dds_server.formats.wrappers.ippackets import Checksum, IpPacket, judge_checksum, stated_length

MAX_UNFINISHED = 256
"""Datagrams whose fragments have not all come."""
MAX_DISTANCE = 64
"""Packets between the same hosts that may come between two fragments of a datagram, as in Linux's ipfrag_max_dist."""

_MAX_FRAGMENTS = 256
_LONGEST_SEGMENT = 1 << 16
_REASSEMBLY_TIME = 30 * SECOND

_Key = tuple[bytes, int]


@dataclass(frozen=True)
class _Fragment:
    start: int
    end: int
    is_last: bool
    octets: bytes
    time: int
    serial: int
    """Its place among the packets between its two hosts."""


class _Unfinished:
    """The fragments that have come under one IP ID, in the order of their coming."""

    def __init__(self) -> None:
        self.fragments: list[_Fragment] = []

    def add(self, new: _Fragment) -> None:
        """Add a fragment. It replaces an equal one that came before."""
        self.fragments = [old for old in self.fragments if (old.start, old.octets) != (new.start, new.octets)]
        self.fragments.append(new)

    def _by_start(self) -> list[_Fragment]:
        return sorted(self.fragments, key=lambda fragment: fragment.start)

    def is_stale_for(self, new: _Fragment) -> bool:
        """Say whether a new fragment comes too many packets, or too long, after these to belong with them."""
        is_far = new.serial - self.fragments[-1].serial > MAX_DISTANCE
        return is_far or abs(new.time - self.fragments[0].time) > _REASSEMBLY_TIME

    @property
    def is_too_large(self) -> bool:
        size = sum(len(fragment.octets) for fragment in self.fragments)
        return len(self.fragments) > _MAX_FRAGMENTS or size > _LONGEST_SEGMENT

    @property
    def overlaps(self) -> bool:
        return any(one.is_last or one.end > other.start for one, other in pairwise(self._by_start()))

    @property
    def came_in_a_row(self) -> bool:
        """Whether they came in their order, with nothing between them."""
        return all(other.serial == one.serial + 1 for one, other in pairwise(self._by_start()))

    def joined(self) -> bytes | None:
        """Return the fragments as one UDP segment, or None if some are missing."""
        ordered = self._by_start()
        has_holes = ordered[0].start > 0 or any(one.end != other.start for one, other in pairwise(ordered))
        if has_holes or not ordered[-1].is_last:
            return None
        return b"".join(fragment.octets for fragment in ordered)

    def is_contested_by(self, packet: IpPacket) -> bool:
        """Say whether a later fragment could take the place of one that came before the last."""
        return any(old.start == packet.start and old.octets != packet.octets for old in self.fragments[:-1])

    def drop_the_older(self) -> None:
        """Keep only what came after the longest pause, which is where one datagram gave way to another.

        Pauses are measured in packets. Of equal ones, it is the one after which the fragments start again.
        """
        pauses = [
            (other.serial - one.serial, other.start <= one.start, other.time - one.time, index)
            for index, (one, other) in enumerate(pairwise(self.fragments), 1)
        ]
        *_, first_kept = max(pauses)
        del self.fragments[:first_kept]


def _key(packet: IpPacket) -> _Key:
    return packet.addresses, packet.number


def _belong_together(unfinished: _Unfinished, segment: bytes, last: IpPacket, upcoming: Iterable[IpPacket]) -> bool:
    """Judge fragments that fit each other. With no checksum, a rival that is about to come speaks against them."""
    if unfinished.came_in_a_row:
        return True  # no other reading is left, so the length and the checksum are for the caller to test
    if stated_length(segment) != len(segment):
        return False
    checksum = judge_checksum(last.addresses, segment)
    if checksum is Checksum.UNFILLED:
        rivals = (packet for packet in upcoming if packet.is_fragment and _key(packet) == _key(last))
        return not any(map(unfinished.is_contested_by, rivals))
    return checksum is Checksum.RIGHT


class Fragments:
    """Joins fragments. It must be given every UDP packet of a capture, in order."""

    def __init__(self) -> None:
        self._unfinished: dict[_Key, _Unfinished] = {}
        self._serials = Counter[bytes]()
        self._given_up = 0

    @property
    def incomplete(self) -> int:
        """How many datagrams have been given up, or still lack a fragment."""
        return self._given_up + len(self._unfinished)

    def segment(self, packet: IpPacket, upcoming: Iterable[IpPacket]) -> bytes | None:
        """Return the UDP header and payload that this packet is, or completes. `upcoming` are the next few packets."""
        serial = self._count(packet.addresses)
        if not packet.is_fragment:
            return packet.octets
        key = _key(packet)
        fragment = _Fragment(packet.start, packet.end, packet.is_last, packet.octets, packet.time, serial)
        unfinished = self._add(key, fragment)
        segment = unfinished.joined()
        if segment is not None and _belong_together(unfinished, segment, packet, upcoming):
            del self._unfinished[key]
            return segment
        if segment is not None:
            unfinished.drop_the_older()
            self._given_up += 1
        if unfinished.is_too_large:
            self._give_up(key)
        elif len(self._unfinished) > MAX_UNFINISHED:
            self._give_up(next(iter(self._unfinished)))
        return None

    def _count(self, addresses: bytes) -> int:
        """Count a packet between two hosts, and return its serial number.

        Hosts with nothing unfinished may be forgotten.
        """
        if len(self._serials) > 4 * MAX_UNFINISHED:
            self._serials = Counter({waiting: self._serials[waiting] for waiting, _ in self._unfinished})
        self._serials[addresses] += 1
        return self._serials[addresses]

    def _add(self, key: _Key, fragment: _Fragment) -> _Unfinished:
        if key in self._unfinished and self._unfinished[key].is_stale_for(fragment):
            self._give_up(key)
        unfinished = self._unfinished.setdefault(key, _Unfinished())
        unfinished.add(fragment)
        while unfinished.overlaps:
            unfinished.drop_the_older()
            self._given_up += 1
        return unfinished

    def _give_up(self, key: _Key) -> None:
        del self._unfinished[key]
        self._given_up += 1
