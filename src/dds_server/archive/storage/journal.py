"""Journals: what a link has received, on disk at once, until it is folded into segments.

One process appends to a journal, and any may read it meanwhile. docs/storage.md gives the layout.
"""

import os
import re
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import numpy as np
from zlib_ng.zlib_ng import crc32

from dds_server.formats.columns import Integers, starts_of
from dds_server.formats.framing.chunks import Slices

MAGIC = b"DDJ1"
LARGEST_BLOCK = 8 << 20

_HEAD = struct.Struct("<4sIBxHIII")
"""Magic, checksum of all the rest, kind, station, number of the first packet, count, size of the content."""
_CHECKED_FROM = 8
"""The checksum covers a block from this offset on."""
_INDEX = np.dtype([("received", "<i8"), ("length", "<u4"), ("channel", "<u2")])
_NAME = re.compile(r"(?P<contact>\d+-[0-9a-f]+)-\d+-(?P<silence>\d+)s-(?P<link>.+)\.jnl")
_GRACE = 10
"""Seconds after the end of its contact within which a living writer closes a journal."""
_TO_WRITE_A_BLOCK = 0.2
"""Seconds within which a writer finishes a block that it has begun."""
_NAME_CARDS = "journalled"


class Kind(IntEnum):
    """Says what a block holds."""

    PACKETS = 0
    DAMAGE = 1
    """Its count is the length of a cause, which the rejected octets follow."""
    GOES_ON = 2
    """The last block of a journal whose contact goes on in the next."""
    CONTACT_ENDS = 3


def _block(kind: Kind, station: int = 0, first: int = 0, count: int = 0, content: bytes = b"") -> bytes:
    head = _HEAD.pack(MAGIC, 0, kind, station, first, count, len(content))[_CHECKED_FROM:]
    return b"".join([MAGIC, crc32(content, crc32(head)).to_bytes(4, "little"), head, content])


MARKS = {kind: _block(kind) for kind in (Kind.GOES_ON, Kind.CONTACT_ENDS)}
"""The empty blocks that close a journal."""


def packets_block(packets: Slices, received: Integers, channels: Integers, station: int, first: int) -> bytes:
    """Make a block of packets. `first` is the number of the first within its journal."""
    index = np.empty(len(received), _INDEX)
    index["received"] = received
    index["length"] = packets.lengths
    index["channel"] = channels
    return _block(Kind.PACKETS, station, first, len(index), index.tobytes() + packets.end_to_end())


def damage_block(octets: bytes, cause: str) -> bytes:
    """Make a block of octets that a link rejected, with the cause."""
    return _block(Kind.DAMAGE, count=len(cause.encode()), content=cause.encode() + octets)


def journal_name(started: int, token: str, number: int, silence: int, link: str) -> str:
    """Name a journal so that names sort in the order of a link's traffic. `silence` seconds end its contact."""
    return f"{started:017d}-{token}-{number:06d}-{silence}s-{link}.jnl"


@dataclass(frozen=True)
class JournalName:
    """What a journal's name says."""

    link: str
    contact: str
    """What the names of all journals of its contact start with."""
    silence: int

    @staticmethod
    def fits(name: str) -> bool:
        return bool(_NAME.fullmatch(name))

    @staticmethod
    def parse(name: str) -> "JournalName":
        parts = _NAME.fullmatch(name)
        assert parts
        return JournalName(parts["link"], parts["contact"], int(parts["silence"]))

    @property
    def started(self) -> int:
        """The time at which its contact started."""
        return int(self.contact.partition("-")[0])


@dataclass(frozen=True)
class Taken:
    """A stretch of one journal."""

    packets: Slices
    received: Integers
    channels: Integers
    stations: Integers
    first: int
    """The number of the first packet within its journal."""
    end: int
    """The offset after the last block."""
    damage: list[tuple[bytes, str]] = field(default_factory=list)
    unreadable: int = 0
    """Of the damage, the octets that are the journal's own fault and not the sender's."""

    @property
    def count(self) -> int:
        return len(self.received)


@dataclass(frozen=True)
class Journal(JournalName):
    """A journal's file, as it was when it was listed."""

    path: Path
    size: int
    modified: float
    listed: float

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def is_abandoned(self) -> bool:
        """Whether it has been silent for so long that a living writer would have closed it."""
        return self.listed - self.modified > self.silence + _GRACE

    def mark(self) -> Kind | None:
        """Find the mark with which it was closed. One that cannot be read passes for open, and `read` says why."""
        try:
            last = self._octets(max(self.size - _HEAD.size, 0), _HEAD.size)
        except OSError:
            return None
        return next((kind for kind, block in MARKS.items() if last == block), None)

    def has_more_than(self, offset: int) -> bool:
        """Say whether anything but its closing mark follows `offset`."""
        if self.size == offset + _HEAD.size:
            return self.mark() is None
        return self.size > offset

    def _octets(self, offset: int, size: int) -> bytes:
        try:
            with self.path.open("rb", buffering=0) as file:
                return os.pread(file.fileno(), size, offset)
        except FileNotFoundError:  # it was folded a good while ago
            return b""

    def read(self, offset: int, most: int | None = None) -> Taken:
        """Read the whole blocks from `offset` on, up to any damage, or for about `most` octets."""
        size = max(self.size - offset, 0)
        data = self._octets(offset, min(size, most or size))
        if len(data) < size and not _whole_block(data, 0):
            data = self._octets(offset, min(size, 2 * LARGEST_BLOCK))
        unreadable = self._first_block(data, is_all=len(data) == size)
        return _take_blocks(data, offset, unreadable)

    def survey(self, offset: int) -> tuple[int, int]:
        """Count the octets from `offset` on that fail their checksum, and find where the journal ends.

        A block that is still being written counts for neither.
        """
        unreadable = 0
        while (taken := self.read(offset, LARGEST_BLOCK)).end > offset:
            unreadable += taken.unreadable
            offset = taken.end
        if offset < self.size:
            time.sleep(_TO_WRITE_A_BLOCK)
            if not _whole_block(self._octets(offset, 2 * LARGEST_BLOCK), 0) and self.path.exists():
                return unreadable + self.size - offset, self.size
        return unreadable, min(offset, self.size)

    def remove(self) -> None:
        name_card(self.path).unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)

    def _first_block(self, data: bytes, is_all: bool) -> int:
        """Find where the first whole block starts, which is how many octets before it are damaged.

        What is no block may be one that is being written, unless another follows or the writer is gone.
        """
        at = 0
        while at >= 0 and not _whole_block(data, at):
            at = data.find(MAGIC, at + 1)
        if at >= 0:
            return at
        if self.is_abandoned or not is_all:
            return len(data)
        return 0


def _whole_block(data: bytes, at: int) -> tuple[int, ...] | None:
    """Return the fields of the head after its checksum, if a whole and sound block starts here."""
    if at + _HEAD.size > len(data):
        return None
    magic, checksum, kind, station, first, count, size = _HEAD.unpack_from(data, at)
    end = at + _HEAD.size + size
    if magic != MAGIC or end > len(data):
        return None
    if crc32(memoryview(data)[at + _CHECKED_FROM : end]) != checksum:
        return None
    return kind, station, first, count, size


def _take_blocks(data: bytes, offset: int, unreadable: int) -> Taken:
    """Unpack the whole blocks that follow the unreadable octets. `offset` is where `data` starts in its journal."""
    damage = []
    if unreadable:
        damage.append((data[:unreadable], "octets of the journal that fail their checksum, or are cut off"))
    view = memoryview(data)
    indexes = []
    pieces = []
    stations = []
    counts = []
    first = None
    at = unreadable
    while block := _whole_block(data, at):
        kind, station, number, count, size = block
        start = at + _HEAD.size
        at = start + size
        content = view[start:at]
        if kind == Kind.PACKETS:
            indexes.append(content[: count * _INDEX.itemsize])
            pieces.append(content[count * _INDEX.itemsize :])
            stations.append(station)
            counts.append(count)
            if first is None:
                first = number
        elif kind == Kind.DAMAGE:
            cause = bytes(content[:count]).decode(errors="replace")
            damage.append((bytes(content[count:]), cause))
    index = np.frombuffer(b"".join(indexes), _INDEX)
    lengths = index["length"].astype(np.int64)
    return Taken(
        packets=Slices(b"".join(pieces), starts_of(lengths), lengths),
        received=index["received"].copy(),
        channels=index["channel"].astype(np.int64),
        stations=np.repeat(np.array(stations, np.int64), np.array(counts, np.int64)),
        first=first or 0,
        end=offset + at,
        damage=damage,
        unreadable=unreadable,
    )


def journals(folder: Path) -> list[Journal]:
    """List the journals, oldest first. Names are read before sizes, so one that has a successor here is seen whole."""
    if not folder.is_dir():
        return []
    found = []
    for path in sorted(folder.glob("*.jnl")):
        name = _NAME.fullmatch(path.name)
        if not name:
            continue
        now = time.time()
        with suppress(FileNotFoundError):
            status = path.stat()
            silence = int(name["silence"])
            found.append(Journal(name["link"], name["contact"], silence, path, status.st_size, status.st_mtime, now))
    return found


def name_card(journal: Path) -> Path:
    """Return the path of a journal's name card, an empty file of the same name in another folder.

    The card shows that a journal is missing, which no table could.
    """
    return journal.parent.with_name(_NAME_CARDS) / journal.name


def missing_journals(folder: Path) -> list[Path]:
    """List the journals that are gone, though no fold has finished with them."""
    paths = (folder / card.name for card in folder.with_name(_NAME_CARDS).glob("*.jnl"))
    return sorted(path for path in paths if not path.exists() and name_card(path).exists())


class Tail:
    """Reads what is added to the journals, each link's in its order."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.offsets: dict[str, int] = {}
        """How far each has been read."""

    def read(self, most: int) -> list[tuple[Journal, Taken]]:
        """Read on in the journals, for about `most` octets of each link."""
        listed = journals(self._folder)
        found = []
        links_read: set[str] = set()
        self.offsets = {journal.name: self.offsets.get(journal.name, 0) for journal in listed}
        for journal in listed:
            offset = self.offsets[journal.name]
            if journal.size > offset and journal.link not in links_read:
                taken = journal.read(offset, most)
                self.offsets[journal.name] = taken.end
                if taken.end > offset:
                    links_read.add(journal.link)
                    found.append((journal, taken))
        return found
