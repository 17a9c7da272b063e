"""The delivery record and the acceptance notification (EDOS-EGS ICD, 8.1.2.1 and 8.1.3)."""

import struct
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.cursor import Cursor
from dds_server.formats.nasa.pb5 import SIZE, pack_pb5, unpack_pb5

PDS_DELIVERY, EDS_DELIVERY, ACCEPTANCE = 9, 11, 12
HEADER_SIZE = 24
DISPOSITIONS = {
    0: "successful",
    4: "file not found",
    8: "file unreadable",
    9: "invalid construction record",
    10: "invalid delivery record",
}

_TEST = 128
_OUTER_LABEL, _INNER_LABEL = b"00000Z000001", b"000000000000"
_NAME_WIDTHS = ((256, 256), (216, 40))  # the document's, and those that NASA's own receivers send


@dataclass(frozen=True)
class MessageHeader:
    kind: int
    source: int
    destination: int
    time: int
    spacecraft: int
    sequence: int
    version: int = 0

    def wrap(self, body: bytes) -> bytes:
        length = HEADER_SIZE + len(body)
        start = struct.pack(">BxBBx", self.kind, self.source, self.destination) + pack_pb5(self.time)
        return (
            start
            + struct.pack(">4H4x", self.spacecraft, self.sequence % 65536, self.version, length * (length < 65536))
            + body
        )

    @classmethod
    def unpack(cls, data: bytes, near: int) -> "MessageHeader":
        cursor = Cursor(data)
        kind, source, destination = cursor.number(1) % _TEST, cursor.number(1, after=1), cursor.number(1)
        time = unpack_pb5(cursor.take(1 + SIZE)[1:], near)
        return cls(kind, source, destination, time, cursor.number(2), cursor.number(2), cursor.number(2))


def pack_delivery_record(header: MessageHeader, statements: str) -> bytes:
    """The labels' lengths are padded with spaces, as real ones are."""
    inner = _INNER_LABEL + b"%8d" % len(statements) + statements.encode("ascii")
    return header.wrap(_OUTER_LABEL + b"%8d" % len(inner) + inner)


def is_delivery_record(data: bytes) -> bool:
    return data.startswith(_OUTER_LABEL, HEADER_SIZE)


def delivery_statements(data: bytes) -> str:
    cursor = Cursor(data, HEADER_SIZE)
    for label in (_OUTER_LABEL, _INNER_LABEL):
        found, length = cursor.take(12), cursor.text(8)
        if found != label or not (length.isascii() and length.isdecimal()):
            raise FormatError("expected a delivery record's label", cursor.position - 20)
        if int(length) > cursor.remaining:
            raise FormatError(f"the label claims {length} octets, but {cursor.remaining} remain", cursor.position - 20)
    return cursor.take(int(length)).decode("latin-1")


def is_acceptance(data: bytes) -> bool:
    return len(data) >= HEADER_SIZE + 16 and data[0] % _TEST == data[HEADER_SIZE] == ACCEPTANCE and not data[1]


@dataclass(frozen=True)
class Acceptance:
    sequence: int
    """The delivery record's DAN_SEQ_NO."""
    files: tuple[tuple[str, str, int], ...]
    """Directory, name and disposition."""

    @classmethod
    def unpack(cls, data: bytes) -> "Acceptance":
        if not is_acceptance(data):
            raise FormatError(f"not an acceptance notification, which has message type {ACCEPTANCE}")
        cursor = Cursor(data, HEADER_SIZE)
        length, sequence, count = cursor.number(3, after=1), cursor.number(4, after=4), cursor.text(4)
        if length > len(data):
            raise FormatError(f"the message claims {length} octets, but the file has {len(data)}", HEADER_SIZE + 1)
        for folder, name in _NAME_WIDTHS:
            if count.isascii() and count.isdecimal() and int(count) * (folder + name + 1) == cursor.remaining:
                files = ((cursor.text(folder), cursor.text(name), cursor.number(1)) for _ in range(int(count)))
                return cls(sequence, tuple(files))
        raise FormatError(f"{cursor.remaining} octets are not the entries of {count!r} files", cursor.position)
