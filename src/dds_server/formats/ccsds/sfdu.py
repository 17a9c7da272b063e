"""Standard Formatted Data Units (CCSDS 620.0-B): labels and the tree of label-value objects."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, ClassVar

from dds_server.errors import FormatError

ENVELOPE = "CCSD0001"
MAX_ASCII_LENGTH = 99_999_999
MAX_DEPTH = 16

_COMPOUND = "ZUF"
"""The classes whose value is made of further objects."""
_LABEL = re.compile(rb"([A-Z0-9]{4})([123])([A-Z])([A-Z0-9])0([A-Z0-9_]{4})(.{8})", re.DOTALL)


@dataclass(frozen=True)
class Label:
    """The 20 octets that name an object and say where its value ends.

    >>> Label("ECLUD005", "V", 12, "A").pack()
    b'ECLU3VA0D00500000012'
    """

    SIZE: ClassVar[int] = 20
    adid: str
    kind: str
    """The class: Z for an envelope, V, K, I and so on."""
    length: int
    delimitation: str = "B"
    """A: eight decimal digits. B: 64 bits. F: to the end of the file."""
    version: int = 3

    def pack(self) -> bytes:
        if self.delimitation == "B":
            parameter = self.length.to_bytes(8)
        elif self.length > MAX_ASCII_LENGTH:
            raise FormatError(f"{self.length} octets do not fit a label's eight digits")
        elif self.delimitation == "F":
            parameter = b"00000001"  # the number of ends of file
        else:
            parameter = b"%08d" % self.length
        delimitation = self.delimitation if self.version == 3 else "0"
        return f"{self.adid[:4]}{self.version}{self.kind}{delimitation}0{self.adid[4:]}".encode() + parameter

    @classmethod
    def unpack(cls, data: bytes, offset: int = 0) -> "Label":
        match = _LABEL.match(data)
        if not match:
            raise FormatError(f"expected an SFDU label, found {data[:12]!r}", offset)
        authority, version, kind, delimitation, ddid = (part.decode() for part in match.groups()[:5])
        parameter = match[6]
        delimitation = {"1": "A", "2": "B"}.get(version, delimitation)  # the older versions each have one form
        if delimitation == "B":
            length = int.from_bytes(parameter)
        elif delimitation in "AF" and parameter.strip().isdigit():
            length = int(parameter)
        else:
            raise FormatError(f"cannot read a length from delimitation {delimitation}, {parameter!r}", offset)
        return cls(authority + ddid, kind, length, delimitation, int(version))


@dataclass(frozen=True)
class Lvo:
    """Where one label-value object lies in its file."""

    label: Label
    start: int
    length: int
    depth: int

    def read(self, file: IO[bytes], limit: int = 64 << 20) -> bytes:
        """Read its value, unless that is longer than `limit`."""
        if self.length > limit:
            raise FormatError(f"a class {self.label.kind} value of {self.length} octets is too long", self.start)
        file.seek(self.start)
        return file.read(self.length)


def is_label(data: bytes) -> bool:
    return _LABEL.match(data) is not None


def wrap(adid: str, kind: str, value: bytes, delimitation: str) -> bytes:
    """Put a label before a value."""
    return Label(adid, kind, len(value), delimitation).pack() + value


def walk(file: IO[bytes], size: int | None = None) -> Iterator[Lvo]:
    """Give every object, each parent before its children. The caller may move about the file meanwhile."""
    ends = [file.seek(0, io.SEEK_END) if size is None else size]
    position = 0
    while ends:
        if position == ends[-1]:
            ends.pop()
            continue
        file.seek(position)
        label = Label.unpack(file.read(min(Label.SIZE, ends[-1] - position)), position)
        start = position + Label.SIZE
        room = ends[-1] - start
        length = room if label.delimitation == "F" else label.length
        if length > room:
            raise FormatError(f"the class {label.kind} label claims {length} octets, but {room} remain", position)
        if len(ends) > MAX_DEPTH:
            raise FormatError(f"objects are nested more than {MAX_DEPTH} deep", position)
        yield Lvo(label, start, length, len(ends) - 1)
        if label.kind in _COMPOUND:
            ends.append(start + length)
            position = start
        else:
            position = start + length


def data_offset(head: bytes) -> int:
    """Return where the data of a response starts, or 0 unless `head` holds all that comes before it."""
    with suppress(FormatError):
        if Label.unpack(head).kind != "Z":
            return 0
        at = Label.SIZE
        while True:
            label = Label.unpack(head[at : at + Label.SIZE])
            if label.kind == "I":
                return at + Label.SIZE
            if label.kind not in "VK":  # only an acknowledgement and a catalogue come before the data
                break
            at += Label.SIZE + label.length
    return 0
