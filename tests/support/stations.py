"""An independent writer of transfer frames as stations record them, with the liberties that real ones take."""

from binascii import crc_hqx
from dataclasses import dataclass, field
from itertools import accumulate

import tomlkit
from spacepackets.uslp.header import (
    BypassSequenceControlFlag,
    PrimaryHeader,
    ProtocolCommandFlag,
    SourceOrDestField,
)

from tests.support.link import MARKER, PSEUDO_RANDOM
from tests.support.wire import space_packet


def _long_sequence(octets):
    """By the shift register of CCSDS 131.0-B-5, figure 10-2."""
    register, bits = 0b11000111000111000, ""
    for _ in range(8 * octets):
        bits += str(register & 1)
        register = register >> 1 | ((register ^ register >> 14) & 1) << 16
    return int(bits, 2).to_bytes(octets)


SEQUENCES = {None: bytes(2600), "short": PSEUDO_RANDOM * 11, "long": _long_sequence(2600)}


@dataclass(frozen=True)
class Station:
    kind: str = "tm"
    length: int = 256
    fecf: bool = False
    heads: dict = field(default_factory=dict)
    """By channel, the size of the insert zone or the secondary header."""
    ocfs: frozenset = frozenset()
    """The channels that have one."""
    wrong_header_length: bool = False
    standing_count: bool = False
    fill: str = "packet"
    """What ends a channel's last frame; "E0" also ends each frame that the next packet does not fit into."""
    marked: bool = False
    randomiser: str | None = None
    symbols: int = 0
    prefix: int = 0
    spacecraft: int = 42

    def room(self, channel):
        header = {"tm": 6, "aos": 8, "uslp": 12}[self.kind]
        return self.length - header - self.heads.get(channel, 0) - 4 * (channel in self.ocfs) - 2 * self.fecf

    @property
    def table(self):
        table = {"length": self.length, "fecf": self.fecf, "prefix": self.prefix, "channels": {}}
        if self.wrong_header_length:
            table["secondary_header"] = max(self.heads.values())
        for channel in {*self.heads, *self.ocfs} if self.kind != "tm" else ():
            own = {"insert_zone": self.heads.get(channel, 0), "trailer": 4 * (channel in self.ocfs)}
            table["channels"][str(channel)] = own
        return tomlkit.dumps({"frames": table})

    def zones(self, packets, channel):
        """Each is its first header pointer or None, its octets, and the numbers of the packets that lie in it."""
        room, pieces, used = self.room(channel), [], 0
        for number, one in enumerate(packets):
            if self.fill == "E0" and used % room and used % room + len(one) > room:
                pieces += [(None, b"\xe0")] * (-used % room)
                used += -used % room
            pieces.append((number, one))
            used += len(one)
        spare = -used % room
        if self.fill == "E0":
            pieces += [(None, b"\xe0")] * spare
        elif spare:
            pieces.append((None, space_packet(2047, 0, b"\x55" * (spare - 6 + room * (spare < 7)), secondary=False)))
        stream, starts = b"".join(one for _, one in pieces), [0, *accumulate(len(one) for _, one in pieces)]
        found = [[None, stream[at : at + room], set()] for at in range(0, len(stream), room)]
        for (number, one), start in zip(pieces, starts, strict=False):
            if found[start // room][0] is None:
                found[start // room][0] = start % room
            for zone in found[start // room : (start + len(one) - 1) // room + 1]:
                zone[2].add(number)
        return found

    def frame(self, channel, count, master_count, pointer, zone):
        count = 0 if self.standing_count else count
        frame = getattr(self, f"_{self.kind}_header")(channel, count, master_count, pointer) + zone
        frame += b"\1\4\0\x38" * (channel in self.ocfs)
        return frame + crc_hqx(frame, 0xFFFF).to_bytes(2) * self.fecf

    def _tm_header(self, channel, count, master_count, pointer):
        size = self.heads.get(channel, 0)
        status = bool(size) << 15 | 0x1800 | (2047 if pointer is None else pointer)
        first = self.spacecraft << 4 | channel << 1 | (channel in self.ocfs)
        secondary = bytes([0 if self.wrong_header_length else size - 1]) + b"\xa5" * (size - 1) if size else b""
        return first.to_bytes(2) + bytes([master_count % 256, count % 256]) + status.to_bytes(2) + secondary

    def _aos_header(self, channel, count, master_count, pointer):
        head = (0x4000 | self.spacecraft << 6 | channel).to_bytes(2) + (count % 2**24).to_bytes(3) + b"\0"
        return head + b"\xa5" * self.heads.get(channel, 0) + (2047 if pointer is None else pointer).to_bytes(2)

    def _uslp_header(self, channel, count, master_count, pointer):
        head = uslp_header(self.spacecraft, channel, count, self.length, has_ocf=channel in self.ocfs)
        return (
            head + b"\xa5" * self.heads.get(channel, 0) + b"\0" + (0xFFFF if pointer is None else pointer).to_bytes(2)
        )

    def unit(self, frame, noise):
        coded = frame + noise.randbytes(self.symbols)
        coded = (int.from_bytes(coded) ^ int.from_bytes(SEQUENCES[self.randomiser][: len(coded)])).to_bytes(len(coded))
        return (b"\xaa\xaa" + noise.randbytes(self.prefix))[: self.prefix] + MARKER * self.marked + coded

    def units(self, by_channel, noise):
        """Each with the packets that have a part in it. The channels take turns at random."""
        queues = {channel: list(enumerate(self.zones(sent, channel), 250)) for channel, sent in by_channel.items()}
        turns = [channel for channel, queue in queues.items() for _ in queue]
        noise.shuffle(turns)
        found = []
        for master_count, channel in enumerate(turns):
            count, (pointer, zone, numbers) = queues[channel].pop(0)
            packets = {by_channel[channel][number] for number in numbers - {None}}
            found.append((self.unit(self.frame(channel, count, master_count, pointer, zone), noise), packets))
        return found


def uslp_header(spacecraft, channel, count, length, lane=0, has_ocf=False):
    """As the library spacepackets writes it, with a count of two octets."""
    return bytes(
        PrimaryHeader(
            scid=spacecraft,
            src_dest=SourceOrDestField.SOURCE,
            vcid=channel,
            map_id=lane,
            frame_len=length - 1,
            bypass_seq_ctrl_flag=BypassSequenceControlFlag.SEQ_CTRLD_QOS,
            prot_ctrl_cmd_flag=ProtocolCommandFlag.USER_DATA,
            op_ctrl_flag=has_ocf,
            vcf_count_len=2,
            vcf_count=count % 65536,
        ).pack()
    )


def random_station(noise, channels):
    kind = noise.choice(["tm", "aos", "uslp"])
    head = noise.choice([0, 0, noise.randint(2, 20)])
    is_each_its_own = kind == "aos" and noise.random() < 0.3
    return Station(
        kind,
        noise.choice([223, 892, 1115, noise.randint(64, 2048)]),
        fecf=noise.random() < 0.5,
        heads={channel: noise.choice([0, head]) if is_each_its_own else head for channel in channels},
        ocfs=frozenset(channel for channel in channels if noise.random() < 0.3),
        wrong_header_length=kind == "tm" and head > 0 and noise.random() < 0.5,
        standing_count=noise.random() < 0.15,
        fill=noise.choice(["packet", "packet", "E0"]),
        marked=noise.random() < 0.4,
        randomiser=noise.choice([None, None, "short", "long"]),
        symbols=noise.choice([0, 0, 32]),
        prefix=noise.choice([0, 0, 0, noise.randint(1, 24)]),
        spacecraft=noise.randrange(256),
    )
