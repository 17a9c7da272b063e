"""Lines of JSON that each carry their own checksum, so that damage costs one line and never changes a value.

The ledger and a backup's tables are made of them. docs/storage.md gives the layout.
"""

import json
import zlib
from typing import Any, NamedTuple

_SEAL_SIZE = len(', "00000000"]')
"""The octets that end a line, from the comma before its checksum."""


class Line(NamedTuple):
    """What one line says, once it is read."""

    kind: str
    value: Any
    is_checked: bool = True
    """False if it was written before lines had checksums."""


def as_misfit(value: Any) -> list[str]:
    """Stand in for a value whose type damage to SQLite's file has changed. No column takes a list, so it shows."""
    return [repr(value)]


def write_line(kind: str, value: Any) -> bytes:
    """Return a line of a kind and a value, sealed with their checksum."""
    pair = json.dumps([kind, value], default=as_misfit).encode()
    return b'%s, "%08x"]\n' % (pair[:-1], zlib.crc32(pair))


def read_line(line: bytes) -> Line | None:
    """Return a line's kind and value, or None if it is damaged."""
    try:
        parts = json.loads(line)
    except ValueError:
        return None
    match parts:
        case [str(kind), value]:
            return Line(kind, value, is_checked=False)
        case [str(kind), value, str(checksum)]:
            pair = line.rstrip(b"\r\n")[:-_SEAL_SIZE] + b"]"
            if f"{zlib.crc32(pair):08x}" == checksum:
                return Line(kind, value)
    return None
