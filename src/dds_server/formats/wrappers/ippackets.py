"""The IP packet in a captured record, if it carries UDP, and what a UDP checksum says. dpkt knows the headers."""

import struct
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import dpkt

from dds_server.formats.wrappers.capturefiles import Record

UDP_HEADER_SIZE = 8

_UDP = 17
_LONGEST_SEGMENT = 0xFFFF
_UNREADABLE = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, RecursionError)
_ETHERNET = 1
_COOKED = 113
_COOKED_2 = 276
"""The cooked link types are those of Linux's `any` interface."""
_BEFORE_IP = {0: 4, 12: 0, 14: 0, 101: 0, 108: 4, 228: 0, 229: 0}
"""By link type: BSD loopback, and raw IP under its several numbers."""
_COOKED_LAYOUTS = {_COOKED: (16, 14), _COOKED_2: (20, 0)}
"""The size of the header, and where it names the protocol."""
_COOKED_ADDRESS_AT = {_COOKED: 6, _COOKED_2: 12}
"""The address's length is in the octet before it."""
_ADDRESS_ROOM = 8
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_VERSIONS = (b"\x08\x00", b"\x86\xdd")


@dataclass(frozen=True)
class IpPacket:
    """An IP packet that carries a UDP datagram, or a fragment of one."""

    time: int
    offset: int
    """The offset of its record in the capture."""
    addresses: bytes
    """The source and then the destination."""
    number: int
    """The IP ID, or 0 if there is none."""
    start: int
    """Where `octets` start in the UDP segment, which is a header and a payload."""
    is_last: bool
    octets: bytes

    @property
    def end(self) -> int:
        return self.start + len(self.octets)

    @property
    def is_fragment(self) -> bool:
        return self.start > 0 or not self.is_last


def _link_header(record: Record) -> bytes:
    """Return the header that `any` puts before a packet, with its VLAN tags. Other link types give nothing."""
    if record.link_type not in _COOKED_LAYOUTS:
        return b""
    size, protocol_at = _COOKED_LAYOUTS[record.link_type]
    while record.octets[protocol_at : protocol_at + 2] in _VLAN_TAGS:
        protocol_at = size + 2
        size += 4
    is_ip = record.octets[protocol_at : protocol_at + 2] in _IP_VERSIONS
    return record.octets[:size] if is_ip else b""


def place_of(record: Record) -> tuple[int, bytes]:
    """Return what a record says of where it was captured: the interface, the direction, the neighbour and the VLAN."""
    header = _link_header(record)
    if not header:
        return record.interface, b""
    address_at = _COOKED_ADDRESS_AT[record.link_type]
    address_end = address_at + min(header[address_at - 1], _ADDRESS_ROOM)  # the rest of its room may hold anything
    return record.interface, header[:address_end] + header[address_at + _ADDRESS_ROOM :]


def names_its_interface(record: Record) -> bool:
    """Say whether records that look alike were captured on the same interface. The older `any` hides that."""
    return record.link_type != _COOKED


def _network_layer(record: Record) -> Any:
    """Return dpkt's object for what follows a record's link header. It may be of another protocol than IP."""
    if record.link_type == _ETHERNET:
        return dpkt.ethernet.Ethernet(record.octets).data
    if record.link_type in _BEFORE_IP:
        octets = record.octets[_BEFORE_IP[record.link_type] :]
    elif header := _link_header(record):
        octets = record.octets[len(header) :]
    else:
        return None
    return dpkt.ip6.IP6(octets) if octets[0] >> 4 == 6 else dpkt.ip.IP(octets)


def udp_packet(record: Record) -> IpPacket | None:
    """Return the packet in a record, if it is a UDP datagram or a fragment of one."""
    try:
        ip = _network_layer(record)
        if not isinstance(ip, dpkt.ip.IP | dpkt.ip6.IP6) or getattr(ip, "p", None) != _UDP:
            return None
        octets = bytes(ip.data)[:_LONGEST_SEGMENT]
    except _UNREADABLE:
        return None
    addresses = ip.src + ip.dst
    if isinstance(ip, dpkt.ip.IP):
        return IpPacket(record.time, record.offset, addresses, ip.id, ip.offset * 8, not ip.mf, octets)
    header = ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
    if header is not None:
        return IpPacket(
            record.time, record.offset, addresses, header.id, header.frag_off * 8, not header.m_flag, octets
        )
    return IpPacket(record.time, record.offset, addresses, 0, 0, True, octets)


class Checksum(Enum):
    RIGHT = auto()
    WRONG = auto()
    UNFILLED = auto()


def stated_length(segment: bytes) -> int:
    """Read the length in a UDP header, which includes that header."""
    return int.from_bytes(segment[4:6])


def _sum(octets: bytes) -> int:
    """Add 16-bit words in ones' complement (RFC 1071), in which FFFF is another 0."""
    return int.from_bytes(octets + bytes(len(octets) % 2)) % 0xFFFF


def judge_checksum(addresses: bytes, segment: bytes) -> Checksum:
    """Test the checksum of a whole segment (RFC 768).

    A sender that leaves the work to its network card is captured with 0 there, or with the sum of the pseudo-header.
    """
    stated = int.from_bytes(segment[6:8])
    if not stated:
        return Checksum.UNFILLED
    without_length = _sum(addresses) + _UDP
    pseudo_header = without_length + len(segment)
    if (pseudo_header + _sum(segment)) % 0xFFFF == 0:
        return Checksum.RIGHT
    partial_sums = (pseudo_header, -pseudo_header, without_length)
    if any((stated - partial) % 0xFFFF == 0 for partial in partial_sums):
        return Checksum.UNFILLED
    return Checksum.WRONG
