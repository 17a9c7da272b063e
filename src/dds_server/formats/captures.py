"""The UDP datagrams in a capture of network traffic, as pcap or pcapng.

dpkt knows the headers. Its own readers are not used: they take every interface for the first, trust any length, and
give a packet that is cut off as if it were whole.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import dpkt

from dds_server.errors import FormatError
from dds_server.formats.times import SECOND

LONGEST_BLOCK = 1 << 24
MAX_UNFINISHED = 256
"""Datagrams whose fragments have not all come."""

Read = Callable[[int], bytes]
Note = Callable[[str], None]

_SECTION = b"\n\r\r\n"
_NANO = (dpkt.pcap.TCPDUMP_MAGIC_NANO, dpkt.pcap.PMUDPCT_MAGIC_NANO)
_LITTLE = (dpkt.pcap.PMUDPCT_MAGIC, dpkt.pcap.PMUDPCT_MAGIC_NANO, dpkt.pcap.PACPDOM_MAGIC)
_UNREADABLE = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, RecursionError)
_ETHERNET, _COOKED, _COOKED_2 = 1, 113, 276
_BEFORE_IP = {0: 4, 12: 0, 14: 0, 101: 0, 108: 4, 228: 0, 229: 0}
"""By link type: BSD loopback, and raw IP under its several numbers."""
_UDP, _UDP_HEADER = 17, 8
_MAX_INTERFACES = 1000
_MAX_FRAGMENTS = 256
_REASSEMBLY_TIME = 30 * SECOND


def is_capture(head: bytes) -> bool:
    is_pcapng = head.startswith(_SECTION) and head[8:12] in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
    return is_pcapng or (len(head) >= 24 and int.from_bytes(head[:4]) in dpkt.pcap.MAGIC_TO_PKT_HDR)


@dataclass(frozen=True)
class Datagram:
    time: int
    port: int
    """To which it was sent."""
    payload: bytes
    offset: int
    """Of its last record in the capture."""


@dataclass(frozen=True)
class _Captured:
    time: int
    link_type: int
    octets: bytes
    offset: int


class _Source:
    def __init__(self, read: Read) -> None:
        self._read = read
        self.offset = 0

    def take(self, size: int, may_end: bool = False) -> bytes:
        if not 0 <= size <= LONGEST_BLOCK:
            raise ValueError(f"a length of {size} octets")
        data = self._read(size)
        self.offset += len(data)
        if len(data) < size and (data or not may_end):
            raise EOFError
        return data


def _pcap(source: _Source, magic: bytes) -> Iterator[_Captured]:
    number = int.from_bytes(magic)
    header = (dpkt.pcap.LEFileHdr if number in _LITTLE else dpkt.pcap.FileHdr)(magic + source.take(20))
    record_header, per_micro = dpkt.pcap.MAGIC_TO_PKT_HDR[number], 1000 if number in _NANO else 1
    while octets := source.take(record_header.__hdr_len__, may_end=True):
        record, offset = record_header(octets), source.offset - len(octets)
        if record.tv_usec > SECOND * per_micro or not record.caplen:
            raise ValueError("a record that is none")
        time = record.tv_sec * SECOND + record.tv_usec // per_micro
        yield _Captured(time, header.linktype & 0xFFFF, source.take(record.caplen), offset)


@dataclass(frozen=True)
class _Interface:
    link_type: int
    micros_per_tick: Fraction
    epoch: int

    @classmethod
    def of(cls, block: Any, order: str) -> "_Interface":
        options = {option.code: option.data for option in block.opts}
        power = options.get(dpkt.pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6")[0]
        (seconds,) = struct.unpack(f"{order}q", options.get(dpkt.pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
        return cls(block.linktype, Fraction(SECOND, (2 if power & 0x80 else 10) ** (power & 0x7F)), seconds * SECOND)


def _pcapng(source: _Source, first: bytes, skipped: Counter[str]) -> Iterator[_Captured]:
    interfaces, order = list[_Interface](), ">"
    classes = {
        dpkt.pcapng.PCAPNG_BT_IDB: (dpkt.pcapng.InterfaceDescriptionBlock, dpkt.pcapng.InterfaceDescriptionBlockLE),
        dpkt.pcapng.PCAPNG_BT_EPB: (dpkt.pcapng.EnhancedPacketBlock, dpkt.pcapng.EnhancedPacketBlockLE),
        dpkt.pcapng.PCAPNG_BT_PB: (dpkt.pcapng.PacketBlock, dpkt.pcapng.PacketBlockLE),
    }
    while first:
        offset, head = source.offset - len(first), first + source.take(8)
        if first == _SECTION:
            interfaces, order = [], ">" if head[8] == 0x1A else "<"
        kind, length = struct.unpack_from(f"{order}II", head)
        octets = head + source.take(length - len(head))
        if octets[-4:] != head[4:8]:
            raise ValueError("a block whose two lengths differ")
        block: Any = classes[kind][order == "<"](octets) if kind in classes else None
        if kind == dpkt.pcapng.PCAPNG_BT_IDB and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_Interface.of(block, order))
        elif kind == dpkt.pcapng.PCAPNG_BT_SPB:
            skipped["records with no capture time"] += 1
        elif block is not None:
            interface = interfaces[block.iface_id]
            time = interface.epoch + int((block.ts_high << 32 | block.ts_low) * interface.micros_per_tick)
            yield _Captured(time, interface.link_type, block.pkt_data, offset)
        first = source.take(4, may_end=True)


def _ip_packet(captured: _Captured) -> Any:
    """dpkt's object for it, which may be of another protocol."""
    octets, link_type = captured.octets, captured.link_type
    if link_type in _BEFORE_IP:
        octets = octets[_BEFORE_IP[link_type] :]
        return dpkt.ip6.IP6(octets) if octets[0] >> 4 == 6 else dpkt.ip.IP(octets)
    links = {_ETHERNET: dpkt.ethernet.Ethernet, _COOKED: dpkt.sll.SLL, _COOKED_2: dpkt.sll2.SLL2}
    return links[link_type](octets).data if link_type in links else None


@dataclass
class _Unfinished:
    since: int
    pieces: dict[int, bytes] = field(default_factory=dict)
    length: int | None = None

    def whole(self) -> bytes | None:
        if self.length is None or sum(map(len, self.pieces.values())) != self.length:
            return None
        joined = b""
        for offset in sorted(self.pieces):
            if offset != len(joined):
                return None
            joined += self.pieces[offset]
        return joined


class _Fragments:
    """A datagram that is longer than the link allows comes in pieces, in any order."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[bytes, bytes, int], _Unfinished] = {}
        self._given_up = 0

    @property
    def incomplete(self) -> int:
        return self._given_up + len(self._unfinished)

    def segment(self, ip: Any, time: int) -> bytes | None:
        """The UDP header and payload that this packet is, or completes."""
        if isinstance(ip, dpkt.ip.IP):
            number, offset, more = ip.id, ip.offset * 8, ip.mf
        elif (header := ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)) is not None:
            number, offset, more = header.id, header.frag_off * 8, header.m_flag
        else:
            number = offset = more = 0
        octets = bytes(ip.data)
        if not offset and not more:
            return octets
        key = ip.src, ip.dst, number
        if (found := self._unfinished.get(key)) and abs(time - found.since) > _REASSEMBLY_TIME:
            self._give_up(key)  # the number has come round again
        found = self._unfinished.setdefault(key, _Unfinished(time))
        found.pieces[offset] = octets
        found.length = found.length if more else offset + len(octets)
        if (whole := found.whole()) is not None:
            del self._unfinished[key]
        elif len(found.pieces) > _MAX_FRAGMENTS or sum(map(len, found.pieces.values())) > 1 << 16:
            self._give_up(key)
        elif len(self._unfinished) > MAX_UNFINISHED:
            self._give_up(next(iter(self._unfinished)))
        return whole

    def _give_up(self, key: tuple[bytes, bytes, int]) -> None:
        del self._unfinished[key]
        self._given_up += 1


def _records(read: Read, skipped: Counter[str], note: Note) -> Iterator[_Captured]:
    source = _Source(read)
    try:
        magic = source.take(4)
        if magic != _SECTION and int.from_bytes(magic) not in dpkt.pcap.MAGIC_TO_PKT_HDR:
            raise FormatError("it starts neither as pcap nor as pcapng")
        yield from _pcapng(source, magic, skipped) if magic == _SECTION else _pcap(source, magic)
    except EOFError:
        note(f"the capture is cut short at offset {source.offset}")
    except FormatError:
        raise
    except _UNREADABLE:
        note(f"the capture is damaged before offset {source.offset}, and the rest of it is not read")


def datagrams(read: Read, skipped: Counter[str], note: Note) -> Iterator[Datagram]:
    """Whole ones only. Checksums are not tested, since a sender's own capture has them unfilled."""
    fragments, cut = _Fragments(), 0
    for captured in _records(read, skipped, note):
        try:
            ip = _ip_packet(captured)
            is_udp = isinstance(ip, dpkt.ip.IP | dpkt.ip6.IP6) and getattr(ip, "p", None) == _UDP
            segment = fragments.segment(ip, captured.time) if is_udp else None
        except _UNREADABLE:
            is_udp, segment = False, None
        if not is_udp:
            skipped["records that are not UDP"] += 1
        elif segment is not None and _UDP_HEADER <= (length := int.from_bytes(segment[4:6])) <= len(segment):
            yield Datagram(captured.time, int.from_bytes(segment[2:4]), segment[_UDP_HEADER:length], captured.offset)
        elif segment is not None:
            cut += 1
    if cut:
        note(f"{cut} datagrams were captured only in part; capture with no limit on the length (tcpdump -s 0)")
    if fragments.incomplete:
        note(f"{fragments.incomplete} datagrams lack some of their fragments; a filter by port drops those")
