"""Octets written as hexadecimal text: bare digits, lists such as 0x0D, 0xA1, and the dumps of xxd, od and hexdump."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import is_packet
from dds_server.formats.text import quote
from dds_server.formats.wrappers.hexdigits import COMMENT, are_usual_packets, spelt
from dds_server.formats.wrappers.hextable import Table, find_table, read_rows

LONGEST_LINE = 1 << 24
LONGEST_REPEAT = 1 << 24
"""Octets that the * of a dump may stand for."""

_LINES_JUDGED = 200
_DUMP = re.compile(r"\s*(?:0x)?([0-9a-f]{4,16})(?::\s*|\s+|$)(.*)", re.IGNORECASE)
_HEADER = re.compile(r"(?<![\w-])(?:0x)?[01][0-9a-f]{3} ?[c-f][0-9a-f]{3} ?[0-9a-f]{4}", re.IGNORECASE)
"""That of an unsegmented packet. A label that holds one is the remains of a packet."""
_GROUPS = re.compile(r"(?:(?:[0-9a-f]{2})+(?: {1,2}|$))*", re.IGNORECASE)


def _in_dump(rest: str) -> bytes:
    """The octets after a dump's offset, without the column that shows them as characters."""
    match = _GROUPS.match(rest)
    assert match is not None
    groups = match[0].rstrip()
    # Two spaces halve a line of single octets after the eighth; anywhere else they start the characters.
    parts = groups.split("  ")
    return bytes.fromhex(" ".join(parts[: 2 if len(parts[0].split()) == 8 and len(parts[0]) == 23 else 1]))


def _dump_base(lines: list[str]) -> int | None:
    """The base in which the offsets of a dump are written, if these lines are one."""
    rows = [_DUMP.fullmatch(line) for line in lines if line.strip() and not COMMENT.match(line.strip())]
    first = next((index for index, row in enumerate(rows[:3]) if row and int(row[1], 16) == 0), None)
    if first is None or not (opening := rows[first]) or not (size := len(_in_dump(opening[2]))):
        return None
    following = next((row for row in rows[first + 1 : first + 3] if row), None)
    if not following:
        return 16
    for base in (16, 8, 10):
        if not following[1].strip("0123456789abcdefABCDEF"[: 22 if base == 16 else base]):
            offset = int(following[1], base)
            if offset in (0, size) or (offset % size == 0 and rows[first + 1] is None):
                return base
    return None


def _read_dump(lines: Iterable[tuple[int, str]], base: int) -> Iterator[bytes]:
    """The offsets prove that no line is missing. One of 0 starts the dump of another packet."""
    reached, last, repeats = 0, b"", False
    for number, line in lines:
        if line.strip() == "*":
            repeats = True
        elif row := _DUMP.fullmatch(line):
            try:
                offset = int(row[1], base)
            except ValueError:
                raise FormatError(f"line {number}: {quote(row[1])} is no offset") from None
            if repeats and last and 0 < offset - reached <= LONGEST_REPEAT and (offset - reached) % len(last) == 0:
                yield last * ((offset - reached) // len(last))
            elif offset not in (0, reached):
                raise FormatError(f"line {number}: the dump has reached octet {reached}, but goes on at {offset}")
            last, repeats = _in_dump(row[2]), False
            reached = offset + len(last)
            yield last
    if repeats:
        raise FormatError("the dump ends in a * that does not say how often its line is repeated")


def _labelled(line: str) -> bytes | None:
    """Return the packets at the end of a line, after a time or a name."""
    if (whole := spelt(line)) is not None and (not whole or (is_packet(whole) and any(whole))):
        return whole
    if whole and are_usual_packets(whole):
        return whole
    text = COMMENT.sub("", line)
    cuts = islice(re.finditer(r"[\s,;:=|]+", text), 12)
    rests = (spelt(text[cut.end() :]) for cut in cuts if not _HEADER.search(text, 0, cut.start()))
    return next((octets for octets in rests if octets and are_usual_packets(octets)), None)


def _filled(lines: list[str]) -> list[str]:
    return [line for line in lines if COMMENT.sub("", line).strip()]


def _has_a_packet_a_line(lines: list[str]) -> bool:
    return 2 * sum(bool(_labelled(line)) for line in _filled(lines)) >= len(_filled(lines)) > 0


def _first_lines(text: str) -> list[str]:
    return text.lstrip("\ufeff").splitlines()[:_LINES_JUDGED]


def table_in(text: str) -> Table | None:
    """Return the layout of a text that starts as a table with a column of packets."""
    return find_table(_first_lines(text))


def is_hex(text: str) -> bool:
    """Judged by its start, which may end anywhere."""
    lines = _first_lines(text)
    if _dump_base(lines) or _has_a_packet_a_line(lines):
        return True
    filled = _filled(lines)
    return 2 * sum(len(line) for line in filled if spelt(line) or spelt(line[:-1])) > sum(map(len, filled))


def read_hex(text: Iterable[str | None], reject: Callable[[str, str], None]) -> Iterator[bytes]:
    """A bad line costs only itself if each is a packet. Else it would shift the rest, and is an error."""
    lines = _numbered(text)
    opening = list(islice(lines, 1))
    while len(opening) < _LINES_JUDGED and sum(len(line) for _, line in opening) < LONGEST_LINE:
        if not (more := list(islice(lines, 1))):
            break
        opening += more
    lines = chain(opening, lines)
    if base := _dump_base([line for _, line in opening]):
        yield from _read_dump(lines, base)
        return
    if table := find_table([line for _, line in opening]):
        yield from read_rows((line for _, line in lines), table, reject)
        return
    by_line = _has_a_packet_a_line([line for _, line in opening])
    for number, line in lines:
        if (octets := _labelled(line) if by_line else spelt(line)) is not None:
            yield octets
        elif by_line:
            reject(line, f"line {number} is not one whole packet in hexadecimal")
        else:
            raise FormatError(f"line {number} is not whole octets in hexadecimal: {quote(line)}")


def _numbered(text: Iterable[str | None]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text, 1):
        if line is None:
            raise FormatError(f"line {number} is longer than {LONGEST_LINE} characters; break it into lines")
        yield number, line
