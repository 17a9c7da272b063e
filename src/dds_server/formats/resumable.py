"""A flow of records that can be taken up again where it was cut. docs/formats.md has the layout."""

import struct
from collections.abc import Iterator
from enum import Enum
from typing import IO

from dds_server.errors import FormatError

CONTENT_TYPE = "application/vnd.dds.resumable"
CURSOR_HEADER = "x-dds-cursor"
LONGEST_CURSOR = 6000
"""Characters. Proxies take no more in a header."""
LARGEST_CHUNK = 64 << 20
"""Octets of records from one cursor to the next."""

_HEAD = struct.Struct("<cI")


class Piece(Enum):
    RECORDS = b"R"
    CURSOR = b"C"
    """It stands for all records before it. An empty one says that the flow cannot be taken up here."""
    ERROR = b"E"
    """The last piece: why the server ends the flow, as the JSON of an error."""


def pack(kind: Piece, content: bytes) -> bytes:
    return _HEAD.pack(kind.value, len(content)) + content


def read_pieces(file: IO[bytes]) -> Iterator[tuple[Piece, bytes]]:
    """Read the whole pieces of a flow. One that is cut short is left out."""
    kinds = {kind.value: kind for kind in Piece}
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        letter, size = _HEAD.unpack(head)
        if letter not in kinds or size > LARGEST_CHUNK:
            raise FormatError("the flow is damaged: this is no piece of it")
        content = file.read(size)
        if len(content) < size:
            return
        yield kinds[letter], content
