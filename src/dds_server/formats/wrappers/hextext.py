"""Octets written as hexadecimal text: bare digits, lists such as 0x0D, 0xA1, and the dumps of xxd, od and hexdump."""

import re
import string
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
_LABEL_WORDS = 12
"""The most words that may stand before the packets on a line."""
_DIGITS = {16: string.hexdigits, 8: string.octdigits, 10: string.digits}
"""By each base in which a dump may write its offsets, in the order of trying."""
_DUMP = re.compile(r"\s*(?:0x)?([0-9a-f]{4,16})(?::\s*|\s+|$)(.*)", re.IGNORECASE)
_HEADER = re.compile(r"(?<![\w-])(?:0x)?[01][0-9a-f]{3} ?[c-f][0-9a-f]{3} ?[0-9a-f]{4}", re.IGNORECASE)
"""Matches the header of an unsegmented packet. A label that holds one is the remains of a packet."""
_GROUPS = re.compile(r"(?:(?:[0-9a-f]{2})+(?: {1,2}|$))*", re.IGNORECASE)


def _in_dump(rest: str) -> bytes:
    """Return the octets after a dump's offset, without the column that shows them as characters."""
    match = _GROUPS.match(rest)
    assert match is not None
    groups = match[0].rstrip()
    # Two spaces halve a line of single octets after the eighth; anywhere else they start the characters.
    parts = groups.split("  ")
    is_halved = len(parts[0].split()) == 8 and len(parts[0]) == 3 * 8 - 1
    kept = parts[:2] if is_halved else parts[:1]
    return bytes.fromhex(" ".join(kept))


def _dump_base(lines: list[str]) -> int | None:
    """Return the base in which the offsets of a dump are written, if these lines are one."""
    rows = [_DUMP.fullmatch(line) for line in lines if line.strip() and not COMMENT.match(line.strip())]
    for index, row in enumerate(rows[:3]):
        if row and int(row[1], 16) == 0:
            return _base_after(len(_in_dump(row[2])), rows[index + 1 : index + 3])
    return None


def _base_after(size: int, rows: list[re.Match[str] | None]) -> int | None:
    """Find the base in which the next offset goes on from a first row of `size` octets."""
    if not size:
        return None
    following = next(filter(None, rows), None)
    if not following:
        return 16
    may_repeat = rows[0] is None  # the line between may be a *
    for base, digits in _DIGITS.items():
        if set(following[1]) <= set(digits):
            offset = int(following[1], base)
            if offset in (0, size) or (may_repeat and offset % size == 0):
                return base
    return None


def _read_dump(lines: Iterable[tuple[int, str]], base: int) -> Iterator[bytes]:
    """Give the octets of a dump. Its offsets prove that no line is missing; one of 0 starts another packet."""
    reached = 0
    last = b""
    repeats = False
    for number, line in lines:
        if line.strip() == "*":
            repeats = True
        elif row := _DUMP.fullmatch(line):
            try:
                offset = int(row[1], base)
            except ValueError:
                raise FormatError(f"line {number}: {quote(row[1])} is no offset") from None
            skipped = offset - reached
            if repeats and last and 0 < skipped <= LONGEST_REPEAT and skipped % len(last) == 0:
                yield last * (skipped // len(last))
            elif offset not in (0, reached):
                raise FormatError(f"line {number}: the dump has reached octet {reached}, but goes on at {offset}")
            last = _in_dump(row[2])
            repeats = False
            reached = offset + len(last)
            yield last
    if repeats:
        raise FormatError("the dump ends in a * that does not say how often its line is repeated")


def _labelled(line: str) -> bytes | None:
    """Return the packets at the end of a line, after any time or name. An empty line gives no octets."""
    whole = spelt(line)
    if whole == b"":
        return whole
    if whole and ((is_packet(whole) and any(whole)) or are_usual_packets(whole)):
        return whole
    text = COMMENT.sub("", line)
    for cut in islice(re.finditer(r"[\s,;:=|]+", text), _LABEL_WORDS):
        if _HEADER.search(text, 0, cut.start()):
            continue
        octets = spelt(text[cut.end() :])
        if octets and are_usual_packets(octets):
            return octets
    return None


def _filled(lines: list[str]) -> list[str]:
    """Leave out the lines that are empty or only comments."""
    return [line for line in lines if COMMENT.sub("", line).strip()]


def _has_a_packet_a_line(lines: list[str]) -> bool:
    """Say whether at least half the lines end in whole packets."""
    filled = _filled(lines)
    with_packets = sum(1 for line in filled if _labelled(line))
    return bool(filled) and 2 * with_packets >= len(filled)


def _first_lines(text: str) -> list[str]:
    return text.lstrip("\ufeff").splitlines()[:_LINES_JUDGED]


def table_in(text: str) -> Table | None:
    """Return the layout of a text that starts as a table with a column of packets."""
    return find_table(_first_lines(text))


def is_hex(text: str) -> bool:
    """Say whether a text is octets in hexadecimal. It is judged by its start, which may end anywhere."""
    lines = _first_lines(text)
    if _dump_base(lines) or _has_a_packet_a_line(lines):
        return True
    filled = _filled(lines)
    in_hex = [line for line in filled if spelt(line) or spelt(line[:-1])]
    return 2 * sum(map(len, in_hex)) > sum(map(len, filled))


def read_hex(text: Iterable[str | None], reject: Callable[[str, str], None]) -> Iterator[bytes]:
    """Give the octets of a dump, a table, or plain lines.

    A bad line costs only itself if each is a packet. Otherwise it would shift the rest, and is an error.
    """
    rest = _numbered(text)
    opening = _opening(rest)
    judged = [line for _, line in opening]
    lines = chain(opening, rest)
    if base := _dump_base(judged):
        yield from _read_dump(lines, base)
        return
    if table := find_table(judged):
        yield from read_rows((line for _, line in lines), table, reject)
        return
    by_line = _has_a_packet_a_line(judged)
    for number, line in lines:
        octets = _labelled(line) if by_line else spelt(line)
        if octets is not None:
            yield octets
        elif by_line:
            reject(line, f"line {number} is not one whole packet in hexadecimal")
        else:
            raise FormatError(f"line {number} is not whole octets in hexadecimal: {quote(line)}")


def _opening(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    """Take as many lines as a text is judged by, or fewer if they are long."""
    opening = []
    size = 0
    for number, line in lines:
        opening.append((number, line))
        size += len(line)
        if len(opening) == _LINES_JUDGED or size >= LONGEST_LINE:
            break
    return opening


def _numbered(text: Iterable[str | None]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text, 1):
        if line is None:
            raise FormatError(f"line {number} is longer than {LONGEST_LINE} characters; break it into lines")
        yield number, line
