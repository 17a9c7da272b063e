"""The UDP datagrams in a capture of network traffic, as pcap or pcapng.

Each step has a module: `capturefiles` reads the records, `ippackets` their headers, `ipcopies` finds what was captured
twice, and `ipfragments` joins what was sent in pieces.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from dds_server.formats.wrappers.capturefiles import Note, Read, Record, is_capture, records
from dds_server.formats.wrappers.ipcopies import Copies
from dds_server.formats.wrappers.ipfragments import MAX_DISTANCE, Fragments
from dds_server.formats.wrappers.ippackets import (
    UDP_HEADER_SIZE,
    Checksum,
    IpPacket,
    judge_checksum,
    stated_length,
    udp_packet,
)

__all__ = ["Datagram", "Note", "Read", "datagrams", "is_capture"]

_JUDGED_FIRST = 200
"""Datagrams that are read ahead, to learn whose checksums are filled in."""
_MAX_SENDERS = 100_000


@dataclass(frozen=True)
class Datagram:
    """The payload of one message, with when and where it came."""

    time: int
    port: int
    """The port to which it was sent."""
    payload: bytes
    offset: int
    """The offset of its last record in the capture."""


@dataclass(frozen=True)
class _Received:
    datagram: Datagram
    addresses: bytes
    checksum: Checksum
    was_joined: bool


def _packets(found: Iterable[Record], skipped: Counter[str]) -> Iterator[IpPacket]:
    """Give each packet of UDP once."""
    copies = Copies()
    for record in found:
        packet = udp_packet(record)
        if not record.octets:
            skipped["empty records"] += 1
        elif packet is None:
            skipped["records that are not UDP"] += 1
        elif copies.is_copy(record, packet):
            skipped["copies from another interface"] += 1
        else:
            yield packet


def _with_upcoming(packets: Iterator[IpPacket]) -> Iterator[tuple[IpPacket, Iterable[IpPacket]]]:
    """Give each packet with the few that follow it."""
    upcoming = deque(islice(packets, MAX_DISTANCE))
    while upcoming:
        upcoming.extend(islice(packets, 1))
        yield upcoming.popleft(), upcoming


def _whole(packets: Iterator[IpPacket], note: Note) -> Iterator[_Received]:
    """Join fragments, and give the datagrams that were captured whole. Note how many were not."""
    fragments = Fragments()
    cut = 0
    for packet, upcoming in _with_upcoming(packets):
        segment = fragments.segment(packet, upcoming)
        if segment is None:
            continue
        length = stated_length(segment)
        has_excess = packet.is_fragment and length < len(segment)
        if has_excess or not UDP_HEADER_SIZE <= length <= len(segment):
            cut += 1
            continue
        port = int.from_bytes(segment[2:4])
        datagram = Datagram(packet.time, port, segment[UDP_HEADER_SIZE:length], packet.offset)
        checksum = judge_checksum(packet.addresses, segment[:length])
        yield _Received(datagram, packet.addresses, checksum, packet.is_fragment)
    if cut:
        note(f"{cut} datagrams were captured only in part; capture with no limit on the length (tcpdump -s 0)")
    if fragments.incomplete:
        note(f"{fragments.incomplete} datagrams lack some of their fragments; a filter by port drops those")


def _undamaged(found: Iterator[_Received], note: Note) -> Iterator[Datagram]:
    """Leave out the datagrams that have a wrong checksum.

    A sender's own capture may have anything in that field, so it counts only between hosts where one has been right.
    In fragments it always counts: no network card fills it in for those.
    """

    def shows_filling(one: _Received) -> bool:
        return one.checksum is Checksum.RIGHT and not one.was_joined

    opening = list(islice(found, _JUDGED_FIRST))
    filling = {one.addresses for one in opening if shows_filling(one)}
    wrong = 0
    for one in chain(opening, found):
        if shows_filling(one) and len(filling) < _MAX_SENDERS:
            filling.add(one.addresses)
        if one.checksum is Checksum.WRONG and (one.was_joined or one.addresses in filling):
            wrong += 1
        else:
            yield one.datagram
    if wrong:
        note(f"{wrong} datagrams have a wrong UDP checksum, and are left out")


def datagrams(read: Read, skipped: Counter[str], note: Note) -> Iterator[Datagram]:
    """Give the datagrams that are whole and undamaged, each as often as it was sent."""
    packets = _packets(records(read, skipped, note), skipped)
    return _undamaged(_whole(packets, note), note)
