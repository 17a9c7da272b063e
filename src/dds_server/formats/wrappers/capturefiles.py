"""The records of a pcap or pcapng file.

dpkt's own readers are not used: they take every interface for the first, trust any length, give a packet that is cut
off as if it were whole, and stop at a comment that is not UTF-8.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import dpkt

from dds_server.errors import FormatError
from dds_server.formats.times import DAY, SECOND

LONGEST_BLOCK = 1 << 24

Read = Callable[[int], bytes]
Note = Callable[[str], None]

_SECTION = b"\n\r\r\n"
_BYTE_ORDER_MARKS = (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
_PCAP_HEADER_SIZE = 24
_NANO = (dpkt.pcap.TCPDUMP_MAGIC_NANO, dpkt.pcap.PMUDPCT_MAGIC_NANO)
_LITTLE = (dpkt.pcap.PMUDPCT_MAGIC, dpkt.pcap.PMUDPCT_MAGIC_NANO, dpkt.pcap.PACPDOM_MAGIC)
_UNREADABLE = (dpkt.Error, struct.error, ValueError, IndexError)
_LONGEST_STEP_BACK = 365 * DAY
"""Small numbers in a packet pass for a record's header, but with a time near 1970."""
_MAX_INTERFACES = 1000
_PACKET_FIELDS = {dpkt.pcapng.PCAPNG_BT_EPB: "IIII4x", dpkt.pcapng.PCAPNG_BT_PB: "H2xIII4x"}
"""By the kind of block: the interface, both halves of the time, and the captured length."""


def is_capture(head: bytes) -> bool:
    is_pcapng = head.startswith(_SECTION) and head[8:12] in _BYTE_ORDER_MARKS
    is_pcap = len(head) >= _PCAP_HEADER_SIZE and int.from_bytes(head[:4]) in dpkt.pcap.MAGIC_TO_PKT_HDR
    return is_pcapng or is_pcap


@dataclass(frozen=True)
class Record:
    """What was captured of one frame of the link layer, and where that lies in the file."""

    time: int
    link_type: int
    octets: bytes
    offset: int
    interface: int = 0


class _Source:
    """Reads a file forwards, and keeps count of the offset."""

    def __init__(self, read: Read) -> None:
        self._read = read
        self.offset = 0

    def take_up_to(self, size: int) -> bytes:
        data = self._read(size)
        self.offset += len(data)
        return data

    def take(self, size: int, may_end: bool = False) -> bytes:
        """Read exactly `size` octets, or raise EOFError. If the file `may_end` here, there may be none at all."""
        if not 0 <= size <= LONGEST_BLOCK:
            raise ValueError(f"a length of {size} octets")
        data = self.take_up_to(size)
        if len(data) < size and (data or not may_end):
            raise EOFError
        return data


def _may_be_data(header: bytes, time: int, before: Record) -> bool:
    """Say whether what stands in the place of a header may have begun within the record before it."""
    if not any(header):
        return not any(before.octets[-1:])
    return time < before.time - _LONGEST_STEP_BACK


def _pcap(source: _Source, magic: bytes, note: Note) -> Iterator[Record]:
    """Give each record when the next header has shown that it ended where it says. Nothing else in pcap does."""
    number = int.from_bytes(magic)
    file_header = dpkt.pcap.LEFileHdr if number in _LITTLE else dpkt.pcap.FileHdr
    header = file_header(magic + source.take(_PCAP_HEADER_SIZE - len(magic)))
    record_header = dpkt.pcap.MAGIC_TO_PKT_HDR[number]
    per_micro = 1000 if number in _NANO else 1
    is_in_zeros = False
    held = None
    while len(octets := source.take_up_to(record_header.__hdr_len__)) == record_header.__hdr_len__:
        offset = source.offset - len(octets)
        record = record_header(octets)
        is_impossible = record.tv_usec > SECOND * per_micro or record.caplen > LONGEST_BLOCK
        time = record.tv_sec * SECOND + record.tv_usec // per_micro
        if held and (is_impossible or _may_be_data(octets, time, held)):
            note(f"the record at offset {held.offset} runs into damage, and may not be whole")
        elif held:
            yield held
        held = None
        if is_impossible:
            raise ValueError("a record that is none")
        if any(octets):
            held = Record(time, header.linktype & 0xFFFF, source.take(record.caplen), offset)
        elif not is_in_zeros:
            note(f"the capture has zeros in place of a record at offset {offset}")
        is_in_zeros = not any(octets)
    if held:
        yield held
    if octets:
        raise EOFError


def _options(octets: bytes, order: str) -> dict[int, bytes]:
    """Split the options of a pcapng block. Each is padded to a multiple of four octets."""
    options = {}
    at = 0
    while at + 4 <= len(octets):
        code, size = struct.unpack_from(f"{order}HH", octets, at)
        options[code] = octets[at + 4 : at + 4 + size]
        at += 4 + size + -size % 4
    return options


@dataclass(frozen=True)
class _Interface:
    """What a pcapng file says of one interface: its link type, and how to read its times."""

    link_type: int
    micros_per_tick: Fraction
    epoch: int

    @classmethod
    def of(cls, body: bytes, order: str) -> "_Interface":
        (link_type,) = struct.unpack_from(f"{order}H", body)
        options = _options(body[8:], order)
        resolution = options.get(dpkt.pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6")[0]
        base = 2 if resolution & 0x80 else 10
        (seconds,) = struct.unpack(f"{order}q", options.get(dpkt.pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
        return cls(link_type, Fraction(SECOND, base ** (resolution & 0x7F)), seconds * SECOND)


def _packet_block(body: bytes, fields: str, interfaces: list[_Interface], offset: int) -> Record | None:
    """Read the body of a block that holds a packet. Return None if its fields cannot be right."""
    start = struct.calcsize(fields)
    if len(body) < start:
        return None
    number, high, low, size = struct.unpack_from(fields, body)
    if number >= len(interfaces) or start + size > len(body):
        return None
    interface = interfaces[number]
    time = interface.epoch + int((high << 32 | low) * interface.micros_per_tick)
    return Record(time, interface.link_type, body[start : start + size], offset, number)


def _pcapng(source: _Source, first: bytes, skipped: Counter[str], note: Note) -> Iterator[Record]:
    """Give the records of a pcapng file. `first` is its first four octets, which have been read."""
    interfaces: list[_Interface] = []
    order = ">"
    while first:
        offset = source.offset - len(first)
        head = first + source.take(8)
        if first == _SECTION:
            interfaces = []
            order = ">" if head[8] == 0x1A else "<"
        kind, length = struct.unpack_from(f"{order}II", head)
        octets = head + source.take(length - len(head))
        if octets[-4:] != head[4:8]:
            raise ValueError("a block whose two lengths differ")
        body = octets[8:-4]
        if kind == dpkt.pcapng.PCAPNG_BT_IDB and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_Interface.of(body, order))
        elif kind == dpkt.pcapng.PCAPNG_BT_SPB:
            skipped["records with no capture time"] += 1
        elif kind in _PACKET_FIELDS:
            if record := _packet_block(body, order + _PACKET_FIELDS[kind], interfaces, offset):
                yield record
            else:
                note(f"the record at offset {offset} is damaged")
        first = source.take(4, may_end=True)


def records(read: Read, skipped: Counter[str], note: Note) -> Iterator[Record]:
    """Give the records up to the end of the file, or up to damage that hides where the next one starts."""
    source = _Source(read)
    try:
        magic = source.take(4)
        if magic == _SECTION:
            yield from _pcapng(source, magic, skipped, note)
        elif int.from_bytes(magic) in dpkt.pcap.MAGIC_TO_PKT_HDR:
            yield from _pcap(source, magic, note)
        else:
            raise FormatError("it starts neither as pcap nor as pcapng")
    except EOFError:
        note(f"the capture is cut short at offset {source.offset}")
    except FormatError:
        raise
    except _UNREADABLE:
        note(f"the capture is damaged before offset {source.offset}, and the rest of it is not read")
