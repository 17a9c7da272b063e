"""The delivery record and the acceptance notification (EDOS-EGS ICD, 8.1.2.1 and 8.1.3)."""

import struct
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.cursor import Cursor
from dds_server.formats.nasa.pb5 import SIZE, pack_pb5, unpack_pb5

PDS_DELIVERY = 9
EDS_DELIVERY = 11
ACCEPTANCE = 12
HEADER_SIZE = 24
DISPOSITIONS = {
    0: "successful",
    4: "file not found",
    8: "file unreadable",
    9: "invalid construction record",
    10: "invalid delivery record",
}

_TEST = 128
"""This is added to the type of a message that is a test."""
_OUTER_LABEL = b"00000Z000001"
_INNER_LABEL = b"000000000000"
_NAME_WIDTHS = ((256, 256), (216, 40))  # the document's, and those that NASA's own receivers send


@dataclass(frozen=True)
class MessageHeader:
    """The 24 octets that start each message."""

    kind: int
    source: int
    destination: int
    time: int
    spacecraft: int
    sequence: int
    version: int = 0

    def wrap(self, body: bytes) -> bytes:
        """Put the header before a body. A length that does not fit its field is written as 0."""
        length = HEADER_SIZE + len(body)
        if length > 0xFFFF:
            length = 0
        start = struct.pack(">BxBBx", self.kind, self.source, self.destination)
        end = struct.pack(">4H4x", self.spacecraft, self.sequence % 65536, self.version, length)
        return start + pack_pb5(self.time) + end + body

    @classmethod
    def unpack(cls, data: bytes, near: int) -> "MessageHeader":
        """Read a header. Its time is taken to be the one nearest to `near`."""
        cursor = Cursor(data)
        return cls(
            kind=cursor.number(1) % _TEST,
            source=cursor.number(1, after=1),
            destination=cursor.number(1),
            time=unpack_pb5(cursor.take(1 + SIZE)[1:], near),
            spacecraft=cursor.number(2),
            sequence=cursor.number(2),
            version=cursor.number(2),
        )


def pack_delivery_record(header: MessageHeader, statements: str) -> bytes:
    """Write a delivery record round its PVL statements.

    The labels' lengths are padded with spaces, as real ones are.
    """
    inner = _INNER_LABEL + b"%8d" % len(statements) + statements.encode("ascii")
    return header.wrap(_OUTER_LABEL + b"%8d" % len(inner) + inner)


def is_delivery_record(data: bytes) -> bool:
    return data.startswith(_OUTER_LABEL, HEADER_SIZE)


def delivery_statements(data: bytes) -> str:
    """Return the PVL statements inside the two labels of a delivery record."""
    cursor = Cursor(data, HEADER_SIZE)
    for label in (_OUTER_LABEL, _INNER_LABEL):
        start = cursor.position
        found = cursor.take(12)
        length = cursor.text(8)
        if found != label or not (length.isascii() and length.isdecimal()):
            raise FormatError("expected a delivery record's label", start)
        if int(length) > cursor.remaining:
            raise FormatError(f"the label claims {length} octets, but {cursor.remaining} remain", start)
    return cursor.take(int(length)).decode("latin-1")


def is_acceptance(data: bytes) -> bool:
    return len(data) >= HEADER_SIZE + 16 and data[0] % _TEST == data[HEADER_SIZE] == ACCEPTANCE and not data[1]


@dataclass(frozen=True)
class Acceptance:
    """A receiver's answer to a delivery record, which says what became of each file."""

    sequence: int
    """The delivery record's DAN_SEQ_NO."""
    files: tuple[tuple[str, str, int], ...]
    """Directory, name and disposition."""

    @classmethod
    def unpack(cls, data: bytes) -> "Acceptance":
        if not is_acceptance(data):
            raise FormatError(f"not an acceptance notification, which has message type {ACCEPTANCE}")
        cursor = Cursor(data, HEADER_SIZE)
        length = cursor.number(3, after=1)
        sequence = cursor.number(4, after=4)
        count = cursor.text(4)
        if length > len(data):
            raise FormatError(f"the message claims {length} octets, but the file has {len(data)}", HEADER_SIZE + 1)
        for folder, name in _NAME_WIDTHS:
            if count.isascii() and count.isdecimal() and int(count) * (folder + name + 1) == cursor.remaining:
                files = ((cursor.text(folder), cursor.text(name), cursor.number(1)) for _ in range(int(count)))
                return cls(sequence, tuple(files))
        raise FormatError(f"{cursor.remaining} octets are not the entries of {count!r} files", cursor.position)
