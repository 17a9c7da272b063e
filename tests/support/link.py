"""Independent writers of transfer frames and network captures."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from itertools import accumulate, cycle

from tests.support.wire import space_packet

MARKER = bytes.fromhex("1ACFFC1D")


def _pseudo_random():
    """As the shift register of CCSDS 131.0-B, figure 10-2."""
    register, octets = 0xFF, bytearray()
    for _ in range(255):
        octets.append(register)
        for _ in range(8):
            register = (register << 1 | (register & 0b10010101).bit_count() & 1) & 0xFF
    return bytes(octets)


PSEUDO_RANDOM = _pseudo_random()


@dataclass(frozen=True)
class Frame:
    octets: bytes
    channel: int
    packets: range
    """The numbers of the packets that it holds any part of."""


@dataclass(frozen=True)
class Link:
    length: int = 223
    aos: bool = False
    fecf: bool = False
    ocf: bool = False
    extra: int = 0
    """Octets of insert zone, or of secondary header."""
    marked: bool = False
    randomised: bool = False
    symbols: int = 0
    spacecraft: int = 42

    @property
    def room(self):
        return self.length - 6 - 2 * self.aos - self.extra - 4 * self.ocf - 2 * self.fecf

    @property
    def table(self):
        more = f"insert_zone = {self.extra}\ntrailer = {4 * self.ocf}\n" if self.aos else ""
        return f"[frames]\nlength = {self.length}\nfecf = {str(self.fecf).lower()}\n{more}"

    def frame(self, channel, count, pointer, zone):
        if self.aos:
            head = (0x4000 | self.spacecraft << 6 | channel).to_bytes(2) + (count % 2**24).to_bytes(3) + b"\0"
            head += b"\xa5" * self.extra + pointer.to_bytes(2)
        else:
            status = bool(self.extra) << 15 | 0x1800 | pointer
            head = struct.pack(
                ">HBBH", self.spacecraft << 4 | channel << 1 | self.ocf, count % 256, count % 256, status
            )
            head += bytes([self.extra - 1]) + b"\xa5" * (self.extra - 1) if self.extra else b""
        frame = head + zone + b"\1\4\0\x38" * self.ocf
        frame += crc_hqx(frame, 0xFFFF).to_bytes(2) if self.fecf else b""
        assert len(frame) == self.length
        frame += bytes((count * 7 + index * 31) % 256 for index in range(self.symbols))
        if self.randomised:
            frame = bytes(a ^ b for a, b in zip(frame, cycle(PSEUDO_RANDOM), strict=False))
        return MARKER * self.marked + frame

    def frames(self, packets, channel=0, first=0):
        """An idle packet fills the last."""
        spare = -sum(map(len, packets)) % self.room
        spare += self.room * (0 < spare < 7)
        packets = [*packets, *([space_packet(2047, 0, b"\x55" * (spare - 6), secondary=False)] if spare else [])]
        stream, starts, found, number = b"".join(packets), [0, *accumulate(map(len, packets))], [], 0
        for count, at in enumerate(range(0, len(stream), self.room), first):
            opening = number - (starts[number] > at)
            pointer = starts[number] - at if starts[number] < at + self.room else 2047
            while starts[number] < at + self.room:
                number += 1
            octets = self.frame(channel, count, pointer, stream[at : at + self.room])
            found.append(Frame(octets, channel, range(opening, number)))
        return found

    def file(self, packets, **options):
        return b"".join(frame.octets for frame in self.frames(packets, **options))


def udp(payload, port=10015):
    return struct.pack(">HHHH", 40000, port, 8 + len(payload), 0) + payload


def ipv4(segment, protocol=17, number=1, offset=0, more=False):
    head = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(segment), number, more << 13 | offset // 8, 64, protocol, 0)
    return head + bytes([127, 0, 0, 1]) * 2 + segment


def ipv6(segment, next_header=17):
    return struct.pack(">IHBB", 6 << 28, len(segment), next_header, 64) + (bytes(15) + b"\1") * 2 + segment


def fragments(segment, number, version=4, size=1480):
    pieces = [(at, segment[at : at + size], at + size < len(segment)) for at in range(0, len(segment), size)]
    if version == 4:
        return [ipv4(piece, number=number, offset=at, more=more) for at, piece, more in pieces]
    return [ipv6(struct.pack(">BBHI", 17, 0, at | more, number) + piece, 44) for at, piece, more in pieces]


def ethernet(ip, vlan=False):
    kind = b"\x08\x00" if ip[0] >> 4 == 4 else b"\x86\xdd"
    return (b"\2" * 12 + b"\x81\x00\x00\x05" * vlan + kind + ip).ljust(60, b"\0")


def pcap(records, link_type=1, order="<", nano=False, snap=262144):
    """Each record is microseconds since 1970 and its octets."""
    data = struct.pack(f"{order}IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, snap, link_type)
    return data + b"".join(
        struct.pack(
            f"{order}IIII", time // 10**6, time % 10**6 * (1000 if nano else 1), len(octets[:snap]), len(octets)
        )
        + octets[:snap]
        for time, octets in records
    )


def pcapng(interfaces, records, order="<"):
    """An interface is its link type and decimal places; a record is its interface, microseconds and octets."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    data = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    for link_type, places in interfaces:
        data += block(1, struct.pack(f"{order}HHIHHB3xHH", link_type, 0, 0, 9, 1, places, 0, 0))
    for interface, time, octets in records:
        ticks = divmod(time * 10 ** interfaces[interface][1] // 10**6, 2**32)
        data += block(6, struct.pack(f"{order}5I", interface, *ticks, len(octets), len(octets)) + octets)
    return data


def data_unit(packet, micros, spacecraft=0, channel=0, flags=0):
    """By table 5.1.3-1 of the EDOS-EGS ICD."""
    day, rest = divmod(micros, 86_400_000_000)
    fields = [(0, 4), (1, 4), (1, 1), ((day + 40587) % 10000, 14), (rest // 10**6, 17), (rest // 1000 % 1000, 10)]
    fields += [(rest % 1000, 10), (0, 4), (0, 8), (flags, 8), (0, 2), (spacecraft, 8), (channel, 6), (0, 64)]
    return int("".join(f"{value:0{bits}b}" for value, bits in fields), 2).to_bytes(20) + packet


def kiss(content, kind=0):
    return b"\xc0" + (bytes([kind]) + content).replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


def in_pieces(data, noise, sizes=(1, 2, 5, 7, 100, 1400)):
    at = 0
    while at < len(data):
        yield data[at : (at := at + noise.choice(sizes))]
