"""Text as people save and type it. Every text format is decoded here."""

import codecs
import re

from dds_server.errors import FormatError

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


def _mostly_utf8(data: bytes) -> str:
    """A few octets that were pasted in from a Windows-1252 file do not spoil the rest."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        sound = data.decode(errors="ignore")
        if len(sound) - len(sound.encode("ascii", "ignore")) <= len(data) - len(sound.encode()):
            raise
    strays = {0xDC00 + octet: bytes([octet]).decode("cp1252", "replace") for octet in range(128, 256)}
    return data.decode(errors="surrogateescape").translate(strays)


def decode(data: bytes, declared: str | None = None) -> str:
    """Decode by mark, else as UTF-8, else as declared, else as Windows-1252. Lines end in LF.

    >>> decode("é\\r\\n".encode("utf-16")), decode("é\\r".encode("cp1252"))
    ('é\\n', 'é\\n')
    """
    wide = wide_encoding(data)
    for encoding in [wide] if wide else ["utf-8", declared or "cp1252", "cp1252", "latin-1"]:
        try:
            text = _mostly_utf8(data) if encoding == "utf-8" else data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    raise FormatError(f"the text starts as {wide} but is cut off or damaged")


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
    >>> format_size(999), format_size(2_005_067)
    ('999 B', '2.0 MB')
    """
    for unit in ("TB", "GB", "MB", "kB"):
        if octets >= _SIZE_UNITS[unit.lower()]:
            return f"{octets / _SIZE_UNITS[unit.lower()]:.1f} {unit}"
    return f"{octets} B"


def printable(text: str) -> str:
    """Text that stays on one line of a log or terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quote(text: str) -> str:
    """A user's value, cut short, for a message."""
    return f"'{printable(text if len(text) <= 80 else text[:77] + '...')}'"
