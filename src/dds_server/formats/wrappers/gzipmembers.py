"""Reading a gzip file (RFC 1952) as far as it can be trusted.

A member's CRC comes at its end and condemns all that came before, so members are tested before any is used. One that
is merely cut short gave only what was written into it, and that is kept.
"""

import io
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import IO, cast

from zlib_ng import zlib_ng

MAGIC = b"\x1f\x8b\x08"
MAX_FAULTS = 1000
"""After so many members that fail, the rest of the file is given up."""

InflateError = cast(type[Exception], zlib_ng.error)  # its stub has the wrong type
_GZIP = 31
"""zlib's code for a gzip header and the greatest window."""
_SHORTEST = 20
"""The octets of an empty member."""
_READ = 1 << 16
_PIECE = 1 << 20


@dataclass
class Survey:
    """Which parts of a gzip file can be used, and what is wrong with the others."""

    sound: list[range] = field(default_factory=list)
    """The offsets of each unbroken run of members that can be used."""
    faults: list[str] = field(default_factory=list)
    size: int = 0
    """How many octets were inflated, sound or not."""


def _member(file: IO[bytes], start: int) -> Generator[bytes, None, int]:
    """Give the content of a member, and return where it ends.

    Raise EOFError if it is cut short, and zlib's error if it is damaged.
    """
    file.seek(start)
    inflater = zlib_ng.decompressobj(_GZIP)
    size = 0
    while not inflater.eof:
        packed = inflater.unconsumed_tail or file.read(_READ)
        piece = inflater.decompress(packed, _PIECE)
        if not packed and not piece and not inflater.eof:
            if _ends_in_a_trailer(file, start, size):
                raise InflateError("its trailer is there, so it is not cut short, and its data does not end")
            raise EOFError
        size += len(piece)
        yield piece
    return file.tell() - len(inflater.unused_data)


def _ends_in_a_trailer(file: IO[bytes], start: int, size: int) -> bool:
    """Say whether the last four octets that were read state about the `size` that this member has given."""
    file.seek(max(file.tell() - 4, 0))
    stated = int.from_bytes(file.read(4), "little")
    is_near = (stated - size + _READ) % (1 << 32) <= 2 * _READ
    return file.tell() - start > _SHORTEST and is_near


def _end_of_member(file: IO[bytes], start: int, found: Survey) -> int:
    """Inflate a member to test it, add its size to the survey, and return where it ends."""
    pieces = _member(file, start)
    try:
        while True:
            found.size += len(next(pieces))
    except StopIteration as end:
        return int(end.value)


def _past_zeros(file: IO[bytes], at: int) -> int:
    """Return where the zeros from here on end. Tapes and some writers pad members."""
    file.seek(at)
    while block := file.read(512):
        if rest := block.lstrip(b"\0"):
            return file.tell() - len(rest)
    return file.tell()


def _next_magic(file: IO[bytes], at: int) -> int:
    """Find the next place where a member may start, or else the end of the file."""
    file.seek(at)
    while len(block := file.read(_READ)) >= len(MAGIC):
        if (found := block.find(MAGIC)) >= 0:
            return at + found
        at = file.seek(at + len(block) - len(MAGIC) + 1)
    return file.tell()


def survey(file: IO[bytes]) -> Survey:
    """Test every member of a file. After one that fails, search for the next that does not."""
    found = Survey()
    size = file.seek(0, io.SEEK_END)
    at = 0
    failures = 0
    is_searching = False
    while at < size and failures < MAX_FAULTS:
        try:
            end = _past_zeros(file, _end_of_member(file, at, found))
        except (EOFError, InflateError) as error:
            if is_searching or not isinstance(error, EOFError):
                if not is_searching:
                    found.faults.append(_condemned(at, str(error)))
                at = _next_magic(file, at + 1)
                failures += 1
                is_searching = True
                continue
            found.faults.append(f"the gzip stream is cut short at offset {size}")
            end = size
        if found.sound and found.sound[-1].stop == at:
            found.sound[-1] = range(found.sound[-1].start, end)
        else:
            found.sound.append(range(at, end))
        at = end
        is_searching = False
    if at < size:
        found.faults.append(f"the gzip file is too damaged to be read beyond offset {at}")
    return found


def _condemned(start: int, error: str) -> str:
    """Turn zlib's error about a member into a message."""
    if "header check" in error:
        return f"what follows the gzip stream at offset {start} is no gzip member, and is left out"
    fault = "has a wrong CRC" if "data check" in error or "length check" in error else "is damaged"
    return f"the gzip member at offset {start} {fault}, so nothing of it is used"


def inflate(file: IO[bytes], members: range) -> Iterator[bytes]:
    """Give the content of a run of members that `survey` found sound."""
    at = members.start
    try:
        while at < members.stop:
            end = yield from _member(file, at)
            at = _past_zeros(file, end)
    except EOFError:
        return
