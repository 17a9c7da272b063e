"""Opening containers, so that each file in them is ingested as if it had been given alone.

A member's checksum comes at its end, and readers go through a file more than once. So each member in turn is copied to
a file with no name in the data folder.
"""

import errno
import io
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, cast

from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input, reading
from dds_server.errors import DdsError, FormatError
from dds_server.files import BLOCK, spare_room
from dds_server.formats.text import format_size, printable
from dds_server.formats.wrappers import containers, gzipmembers

MAX_NESTING = 4
"""Containers within each other. A tar.bz2 is two; gzip directly round a tar or the data is not counted."""
MAX_EXPANSION = 1000
ALWAYS_ALLOWED = 100_000_000
"""A file may unpack to MAX_EXPANSION times its size, or to so many octets."""


class TooLargeError(DdsError):
    """A container unpacks to too much. That ends all of it, whereas a FormatError ends only one member."""


@dataclass
class Spool:
    """Where unpacked octets wait, and how many more there may be."""

    folder: Path
    reserve: int
    allowed: int
    used: int = 0

    @classmethod
    def for_input(cls, source: Input, folder: Path, reserve: int) -> "Spool":
        return cls(folder, reserve, max(MAX_EXPANSION * source.size, ALWAYS_ALLOWED))

    def charge(self, octets: int) -> None:
        """Count unpacked octets, and refuse the container if they are too many."""
        self.used += octets
        if self.used > self.allowed:
            limit = f"a file may grow to {MAX_EXPANSION} times its size or {format_size(ALWAYS_ALLOWED)}"
            raise TooLargeError(f"it unpacks to over {format_size(self.allowed)}, and {limit}; unpack it first")

    @contextmanager
    def holding(self, like: Input, pieces: Iterable[bytes]) -> Iterator[Input]:
        """Write the pieces to a file with no name, and give that as an input with the name and time of `like`."""
        with tempfile.TemporaryFile(dir=self.folder) as file:
            faults = like.faults
            room = spare_room(self.folder, self.reserve)
            try:
                for piece in pieces:
                    self.charge(len(piece))
                    room -= len(piece)
                    if room < 0:
                        why = f"unpacking {like.name} would leave less than limits.min_free_space"
                        raise OSError(errno.ENOSPC, why, str(self.folder))
                    file.write(piece)
            except containers.CutShortError as error:
                faults = (*faults, str(error))
            file.flush()
            yield Input.of_open_file(like.name, file, like.modified, faults)


def unpacked(source: Input, folder: Path, reserve: int) -> Iterator[Input | Report]:
    """Yield the files in a container, each valid until the next is asked for; or else the source itself.

    A report stands for what could not be unpacked.
    """
    try:
        yield from _unpacked(source, Spool.for_input(source, folder, reserve), 0)
    except TooLargeError as error:
        yield Report(source.name, fault=str(error))


def _kind(source: Input) -> str | None:
    """Name the kind of container that an input is, or return None if it is none."""
    try:
        with reading(source) as reader:
            head = reader.read(512)
    except FormatError:
        return None  # the ingest reports it
    return "gzip" if head.startswith(gzipmembers.MAGIC) else containers.kind_of(head)


def _unpacked(source: Input, spool: Spool, depth: int) -> Iterator[Input | Report]:
    if depth and source.gzip:
        spool.charge(source.gzip.size)
    kind = _kind(source)
    if kind is None:
        yield source
        return
    faults: list[str] = []
    found = False
    try:
        if depth == MAX_NESTING:
            raise FormatError(f"containers may be nested {MAX_NESTING} deep at most; unpack it first")
        for member in _members(kind, source, spool, faults):
            found = True
            yield from _member(source, member, spool, depth)
    except FormatError as error:
        faults.append(str(error))
    if faults or not found:
        yield Report(source.name, fault="; ".join(faults) or f"the {kind} file holds no files")


def _members(kind: str, source: Input, spool: Spool, faults: list[str]) -> Iterator[containers.Member]:
    """Yield the members of one container, and add what is wrong with it to `faults`."""
    with reading(source) as reader, ExitStack() as stack:
        faults += reader.faults
        if reader.has_holes:
            faults.append("what follows the damage is not read")
        pieces = iter(lambda: reader.read(BLOCK), b"")
        if kind == "gzip":
            yield containers.Member("", None, pieces)
        elif kind == "ZIP":
            seekable = stack.enter_context(spool.holding(source, pieces)) if source.gzip else source
            yield from containers.members(kind, stack.enter_context(seekable.open()), faults.append)
        else:
            yield from containers.members(kind, cast(IO[bytes], reader), faults.append)


def _member(source: Input, member: containers.Member, spool: Spool, depth: int) -> Iterator[Input | Report]:
    """Copy one member to the spool, and yield it, or the files in it if it is a container too."""
    name = f"{source.name}/{printable(member.name[-255:])}" if member.name else source.name
    modified = source.modified if member.modified is None else member.modified
    like = replace(source, name=name, modified=modified, open=io.BytesIO, faults=())
    with ExitStack() as stack:
        try:
            inner = stack.enter_context(spool.holding(like, member.pieces))
        except FormatError as error:
            yield Report(name, fault=str(error))
        else:
            yield from _unpacked(inner, spool, depth + 1)
