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
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?])")
"""Where one starts. A spreadsheet's #N/A or #VALUE! is a bad value, not a comment."""
_SIZE_UNITS = {"": 1, "b": 1} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero octets shows it."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:200]
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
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
    file.seek(0)
    return codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), encoding, errors)


def _decodes(file: IO[bytes], encoding: str) -> bool:
    try:
        b"a".decode(encoding, "ignore")  # refuses the codecs that are not for text, such as zip
        deque(pieces_of(file, encoding), 0)
    except (ValueError, LookupError):
        return False
    return True


def _is_mostly_utf8(file: IO[bytes]) -> bool:
    """A few octets that were pasted in from a Windows-1252 file do not spoil the rest."""
    accented = sound = 0
    for piece in pieces_of(file, "utf-8", "ignore"):
        accented += len(piece) - len(piece.encode("ascii", "ignore"))
        sound += len(piece.encode())
    return accented > file.tell() - sound


def choose_reading(file: IO[bytes], declared: str | None = None, named: str | None = None) -> Reading:
    """By its mark, else as the user has named it, else as UTF-8, else as it declares, else as Windows-1252."""
    file.seek(0)
    head = file.read(200)
    if certain := wide_encoding(head) or (None if head.startswith(codecs.BOM_UTF8) else named):
        if not _decodes(file, certain):
            fault = "is not valid as {}" if certain == named else "starts as {} but is cut off or damaged"
            raise FormatError(f"the text {fault.format(certain)}")
        return Reading(certain)
    if _decodes(file, "utf-8"):
        return Reading("utf-8")
    if _is_mostly_utf8(file):
        return Reading("utf-8", _STRAYS, "a few octets are not UTF-8, and were read as Windows-1252")
    if declared and _decodes(file, declared):
        return Reading(declared)
    encoding, title = ("cp1252", "Windows-1252") if _decodes(file, "cp1252") else ("latin-1", "ISO 8859-1")
    return Reading(encoding, guess=f"the text is not UTF-8, and was read as {title}")


def decode(data: bytes, declared: str | None = None) -> str:
    """The text, with lines that end in LF.

    >>> decode("é\\r\\n".encode("utf-16")), decode("é\\r".encode("cp1252"))
    ('é\\n', 'é\\n')
    """
    reading = choose_reading(io.BytesIO(data), declared)
    text = data.decode(reading.encoding, reading.errors)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def lines_of(file: IO[bytes], reading: Reading, longest: int) -> Iterator[str | None]:
    """The lines that `decode` would give, in bounded memory. None stands for one that is too long."""
    newlines, line, too_long = io.IncrementalNewlineDecoder(None, translate=True), "", False
    for number, piece in enumerate(pieces_of(file, reading.encoding, reading.errors)):
        *ended, line = (line + newlines.decode(piece if number else piece.lstrip("\ufeff"))).split("\n")
        for whole in ended:
            yield None if too_long or len(whole) > longest else whole
            too_long = False
        if len(line) > longest:
            line, too_long = "", True
    yield None if too_long else line.rstrip("\x1a\0")


def check_encoding(name: str) -> str:
    """Python's own name for it."""
    if not _decodes(io.BytesIO(), name):
        raise FormatError(f"{quote(name)} is no text encoding; write it as cp1251, iso-8859-2 or shift_jis")
    return codecs.lookup(name).name


def format_numbers(numbers: Iterable[int], most: int = 12) -> str:
    """
    >>> format_numbers([7, 1, 2, 3, 9, 10])
    '1-3, 7, 9-10'
    """
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    return ", ".join("-".join(map(str, run)) for run in runs[:most]) + " and more" * (len(runs) > most)


def list_numbers(numbers: Collection[int]) -> str:
    """All of them, as a source names its APIDs.

    >>> list_numbers([7, 1, 2, 3])
    '1-3,7'
    """
    return format_numbers(numbers, len(numbers)).replace(" ", "")


def parse_integer(text: str) -> int:
    """A decimal or 0x number.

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
    """
    >>> parse_size("20 MB"), parse_size("1.5KiB")
    (20000000, 1536)
    """
    match = re.fullmatch(r"([0-9]{1,18})(?:\.([0-9]{1,9}))?\s*([a-z]*)", text.strip().lower())
    if not match or match[3] not in _SIZE_UNITS:
        raise FormatError(f'{quote(text)} is not a size; write octets, or text such as "20 MB" or "1.5GiB"')
    fraction = match[2] or ""
    return int(int(match[1] + fraction) * _SIZE_UNITS[match[3]] // 10 ** len(fraction))


def format_size(octets: int) -> str:
    """
    >>> format_size(999), format_size(2_005_067), format_size(999_996_500)
    ('999 B', '2.0 MB', '1.0 GB')
    """
    for unit in ("TB", "GB", "MB", "kB"):
        if round(octets / _SIZE_UNITS[unit.lower()], 4) >= 1:
            return f"{octets / _SIZE_UNITS[unit.lower()]:.1f} {unit}"
    return f"{octets} B"


def printable(text: str) -> str:
    """Text that stays on one line of a log or terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quote(text: str) -> str:
    """A user's value, cut short, for a message."""
    return f"'{printable(text if len(text) <= 80 else text[:77] + '...')}'"


def suggest(word: str, choices: list[str]) -> str:
    """The end of a message about a word that is not known."""
    by_case = {choice.lower(): choice for choice in choices}

    def likeness(choice: str) -> tuple[float, int]:
        """Of two that are as near, the one that starts more alike."""
        matcher = difflib.SequenceMatcher(None, choice, word.lower())
        first = matcher.get_matching_blocks()[0]
        return matcher.ratio(), first.size * (first.a == first.b == 0)

    near = difflib.get_close_matches(word.lower(), by_case, 200)
    return f"; did you mean {by_case[max(near, key=likeness)]}?" if near else ""
