"""Reading a gzip file (RFC 1952) as far as it can be trusted.

A member's CRC comes at its end and condemns all that came before, so members are tested before any is used. One that
is merely cut short gave only what was written into it, and that is kept.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import IO, cast

from zlib_ng import zlib_ng

MAGIC = b"\x1f\x8b\x08"
MAX_FAULTS = 1000
"""After so many members that fail, the rest of the file is given up."""

InflateError = cast(type[Exception], zlib_ng.error)  # its stub has the wrong type
_GZIP = 31
_SHORTEST = 20
_READ, _PIECE = 1 << 16, 1 << 20


@dataclass
class Survey:
    sound: list[range] = field(default_factory=list)
    """The offsets of each unbroken run of members that can be used."""
    faults: list[str] = field(default_factory=list)
    size: int = 0
    """Of all that was inflated."""


def _member(file: IO[bytes], start: int) -> Generator[bytes, None, int]:
    """Its content; then where it ends. Raises EOFError if it is cut short, and zlib's error if it is damaged."""
    file.seek(start)
    inflater, size = zlib_ng.decompressobj(_GZIP), 0
    while not inflater.eof:
        packed = inflater.unconsumed_tail or file.read(_READ)
        piece = inflater.decompress(packed, _PIECE)
        if not packed and not piece and not inflater.eof:
            file.seek(max(file.tell() - 4, 0))
            stated = int.from_bytes(file.read(4), "little")
            if file.tell() - start > _SHORTEST and (stated - size + _READ) % (1 << 32) <= 2 * _READ:
                raise InflateError("its trailer is there, so it is not cut short, and its data does not end")
            raise EOFError
        size += len(piece)
        yield piece
    return file.tell() - len(inflater.unused_data)


def _end_of_member(file: IO[bytes], start: int, found: Survey) -> int:
    ends: list[int] = []

    def through() -> Iterator[bytes]:
        ends.append((yield from _member(file, start)))

    for piece in through():
        found.size += len(piece)
    return ends[0]


def _past_zeros(file: IO[bytes], at: int) -> int:
    """Tapes and some writers pad members."""
    file.seek(at)
    while block := file.read(512):
        if rest := block.lstrip(b"\0"):
            return file.tell() - len(rest)
    return file.tell()


def _next_magic(file: IO[bytes], at: int) -> int:
    file.seek(at)
    while len(block := file.read(_READ)) >= len(MAGIC):
        if (found := block.find(MAGIC)) >= 0:
            return at + found
        at = file.seek(at + len(block) - len(MAGIC) + 1)
    return file.tell()


def survey(file: IO[bytes]) -> Survey:
    found, size = Survey(), file.seek(0, 2)
    at, failures, searching = 0, 0, False
    while at < size and failures < MAX_FAULTS:
        try:
            end = _past_zeros(file, _end_of_member(file, at, found))
        except (EOFError, InflateError) as error:
            if searching or not isinstance(error, EOFError):
                found.faults += [] if searching else [_condemned(at, str(error))]
                at, failures, searching = _next_magic(file, at + 1), failures + 1, True
                continue
            found.faults.append(f"the gzip stream is cut short at offset {size}")
            end = size
        joins = found.sound and found.sound[-1].stop == at
        found.sound.append(range(found.sound.pop().start if joins else at, end))
        at, searching = end, False
    if at < size:
        found.faults.append(f"the gzip file is too damaged to be read beyond offset {at}")
    return found


def _condemned(start: int, error: str) -> str:
    if "header check" in error:
        return f"what follows the gzip stream at offset {start} is no gzip member, and is left out"
    fault = "has a wrong CRC" if "data check" in error or "length check" in error else "is damaged"
    return f"the gzip member at offset {start} {fault}, so nothing of it is used"


def inflate(file: IO[bytes], members: range) -> Iterator[bytes]:
    """The content of a run that `survey` found sound."""
    at = members.start
    try:
        while at < members.stop:
            at = _past_zeros(file, (yield from _member(file, at)))
    except EOFError:
        return
