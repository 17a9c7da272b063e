"""Text as people save and type it. Every text format is decoded here."""

import codecs
import difflib
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

from dds_server.errors import FormatError

_STRAYS = "dds_server.strays"
"""The name of our handler of errors in decoding, which reads the bad octets as Windows-1252."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?])")
"""Matches the start of a comment. A spreadsheet's #N/A or #VALUE! is a bad value, not a comment."""
_END_MARKS = "\x1a\0"
"""DOS ends a text with Ctrl-Z, and some programs fill its last block with zeros."""
_LONGEST_QUOTE = 80
_SIZE_UNITS = {"": 1, "b": 1} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}


def wide_encoding(data: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32, if a byte-order mark or the pattern of zero octets shows it."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even = data[:200:2]
    odd = data[1:200:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 10:
            return name
    return None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAYS, _as_windows_1252)


@dataclass(frozen=True)
class Reading:
    """How a text is decoded."""

    encoding: str
    errors: str = "strict"
    guess: str | None = None
    """What had to be assumed, in words, if the text itself did not say."""


def pieces_of(file: IO[bytes], encoding: str, errors: str = "strict") -> Iterator[str]:
    """Decode a file from its start, piece by piece."""
    file.seek(0)
    return codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), encoding, errors)


def _decodes(file: IO[bytes], encoding: str) -> bool:
    """Say whether the whole file is valid in this encoding."""
    try:
        b"a".decode(encoding, "ignore")  # refuses the codecs that are not for text, such as zip
        deque(pieces_of(file, encoding), 0)
    except (ValueError, LookupError):
        return False
    return True


def _is_mostly_utf8(file: IO[bytes]) -> bool:
    """Say whether a file has more accented characters in UTF-8 than octets that are no UTF-8.

    The case is a few octets that were pasted in from a Windows-1252 file, which must not spoil the rest.
    """
    accented = 0
    sound = 0
    for piece in pieces_of(file, "utf-8", "ignore"):
        accented += len(piece) - len(piece.encode("ascii", "ignore"))
        sound += len(piece.encode())
    strays = file.tell() - sound
    return accented > strays


def choose_reading(file: IO[bytes], declared: str | None = None, named: str | None = None) -> Reading:
    """Choose how to decode a text.

    It goes by its mark, else as the user has named it, else as UTF-8, else as it declares, else as Windows-1252.
    """
    file.seek(0)
    head = file.read(200)
    certain = wide_encoding(head)
    if not certain and not head.startswith(codecs.BOM_UTF8):
        certain = named
    if certain:
        if _decodes(file, certain):
            return Reading(certain)
        if certain == named:
            raise FormatError(f"the text is not valid as {certain}")
        raise FormatError(f"the text starts as {certain} but is cut off or damaged")
    if _decodes(file, "utf-8"):
        return Reading("utf-8")
    if _is_mostly_utf8(file):
        return Reading("utf-8", _STRAYS, "a few octets are not UTF-8, and were read as Windows-1252")
    if declared and _decodes(file, declared):
        return Reading(declared)
    if _decodes(file, "cp1252"):
        return Reading("cp1252", guess="the text is not UTF-8, and was read as Windows-1252")
    return Reading("latin-1", guess="the text is not UTF-8, and was read as ISO 8859-1")


def decode(data: bytes, declared: str | None = None) -> str:
    """Decode a whole text, and end its lines in LF.

    >>> decode("é\\r\\n".encode("utf-16")), decode("é\\r".encode("cp1252"))
    ('é\\n', 'é\\n')
    """
    reading = choose_reading(io.BytesIO(data), declared)
    text = data.decode(reading.encoding, reading.errors)
    return text.lstrip("\ufeff").rstrip(_END_MARKS).replace("\r\n", "\n").replace("\r", "\n")


def lines_of(file: IO[bytes], reading: Reading, longest: int) -> Iterator[str | None]:
    """Give the lines that `decode` would give, in bounded memory. None stands for one that is too long."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    begun = ""
    too_long = False
    for number, piece in enumerate(pieces_of(file, reading.encoding, reading.errors)):
        if number == 0:
            piece = piece.lstrip("\ufeff")
        *ended, begun = (begun + newlines.decode(piece)).split("\n")
        for line in ended:
            yield None if too_long or len(line) > longest else line
            too_long = False
        if len(begun) > longest:
            begun = ""
            too_long = True
    yield None if too_long else begun.rstrip(_END_MARKS)


def check_encoding(name: str) -> str:
    """Return Python's own name for a text encoding, and refuse a name that is none."""
    if not _decodes(io.BytesIO(), name):
        raise FormatError(f"{quote(name)} is no text encoding; write it as cp1251, iso-8859-2 or shift_jis")
    return codecs.lookup(name).name


def format_numbers(numbers: Iterable[int], most: int = 12) -> str:
    """Write numbers in order as ranges, up to `most` of those.

    >>> format_numbers([7, 1, 2, 3, 9, 10])
    '1-3, 7, 9-10'
    """
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    text = ", ".join("-".join(map(str, run)) for run in runs[:most])
    if len(runs) > most:
        text += " and more"
    return text


def list_numbers(numbers: Collection[int]) -> str:
    """Write all the numbers as ranges with no spaces, as a source names its APIDs.

    >>> list_numbers([7, 1, 2, 3])
    '1-3,7'
    """
    return format_numbers(numbers, len(numbers)).replace(" ", "")


def parse_integer(text: str) -> int:
    """Read a decimal or 0x number.

    >>> parse_integer(" 0x7AE "), parse_integer("007"), parse_integer("81.0")
    (1966, 7, 81)
    """
    word = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"0x[0-9a-f]{1,16}", word):
        return int(word, 16)
    if match := re.fullmatch(r"([+-]?[0-9]{1,20})(\.0)?", word):
        return int(match[1])
    raise FormatError(f"{quote(text)} is not a whole number")


def parse_size(text: str) -> int:
    """Read a size, with or without a unit, as a number of octets.

    >>> parse_size("20 MB"), parse_size("1.5KiB")
    (20000000, 1536)
    """
    match = re.fullmatch(r"([0-9]{1,18})(?:\.([0-9]{1,9}))?\s*([a-z]*)", text.strip().lower())
    if not match or match[3] not in _SIZE_UNITS:
        raise FormatError(f'{quote(text)} is not a size; write octets, or text such as "20 MB" or "1.5GiB"')
    fraction = match[2] or ""
    return int(int(match[1] + fraction) * _SIZE_UNITS[match[3]] // 10 ** len(fraction))


def format_size(octets: int) -> str:
    """Write a size in the greatest decimal unit that it reaches.

    >>> format_size(999), format_size(2_005_067), format_size(999_996_500)
    ('999 B', '2.0 MB', '1.0 GB')
    """
    for unit in ("TB", "GB", "MB", "kB"):
        size = octets / _SIZE_UNITS[unit.lower()]
        if round(size, 4) >= 1:  # the next unit down would show 1000.0
            return f"{size:.1f} {unit}"
    return f"{octets} B"


def printable(text: str) -> str:
    """Escape what is not printable, so that a text stays on one line of a log or terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quote(text: str) -> str:
    """Quote a user's value for a message, and cut it short if it is long."""
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return f"'{printable(text)}'"


def suggest(word: str, choices: list[str]) -> str:
    """Return "; did you mean X?" to end a message about an unknown word, or nothing if no choice is near."""
    by_case = {choice.lower(): choice for choice in choices}

    def likeness(choice: str) -> tuple[float, int]:
        """Rank a choice by how near it is, and then by how far it starts as the word does."""
        matcher = difflib.SequenceMatcher(None, choice, word.lower())
        first = matcher.get_matching_blocks()[0]
        common_start = first.size if first.a == first.b == 0 else 0
        return matcher.ratio(), common_start

    near = difflib.get_close_matches(word.lower(), by_case, 200)
    if not near:
        return ""
    return f"; did you mean {by_case[max(near, key=likeness)]}?"
