"""NASA's PB-5 time code, option C (EDOS-EGS ICD, 8.1.2.4)."""

import numpy as np

from dds_server.errors import FormatError
from dds_server.formats.columns import Integers
from dds_server.formats.times import DAY, SECOND

SIZE = 7

_DAYS = 10_000
_DAY_OF_1970 = 587  # Modified Julian Day 40587


def pack_pb5(time: int) -> bytes:
    """
    >>> pack_pb5(813283200 * SECOND + 1_002_003).hex()  # a second after the count started again, on 1995-10-10
    '80000001008030'
    """
    day, rest = divmod(time, DAY)
    seconds, (millis, micros) = rest // SECOND, divmod(rest % SECOND, 1000)
    return (1 << 55 | (day + _DAY_OF_1970) % _DAYS << 41 | seconds << 24 | millis << 14 | micros << 4).to_bytes(SIZE)


def unpack_pb5(data: bytes, near: int) -> int:
    """The day count repeats every 27 years; the time nearest to `near` is meant. The flag bit may be 0."""
    bits = int.from_bytes(data)
    day, seconds, millis, micros = bits >> 41 & 0x3FFF, bits >> 24 & 0x1FFFF, bits >> 14 & 0x3FF, bits >> 4 & 0x3FF
    if day >= _DAYS or seconds > 86400 or max(millis, micros) > 999:
        raise FormatError(f"{data.hex()} is not a PB-5 time")
    first = near // DAY - _DAYS // 2
    day = first + (day - _DAY_OF_1970 - first) % _DAYS
    return day * DAY + min(seconds * SECOND + millis * 1000 + micros, DAY - 1)


def pack_many(times: Integers) -> Integers:
    """The same as `pack_pb5`, as numbers."""
    days, rest = np.divmod(times, DAY)
    millis, micros = np.divmod(rest % SECOND, 1000)
    return np.asarray(1 << 55 | (days + _DAY_OF_1970) % _DAYS << 41 | rest // SECOND << 24 | millis << 14 | micros << 4)


def unpack_many(codes: Integers, near: int) -> Integers:
    """The same as `unpack_pb5`, with -1 for what is no time."""
    days, seconds, millis, micros = codes >> 41 & 0x3FFF, codes >> 24 & 0x1FFFF, codes >> 14 & 0x3FF, codes >> 4 & 0x3FF
    valid = (days < _DAYS) & (seconds <= 86400) & (np.maximum(millis, micros) <= 999)
    first = near // DAY - _DAYS // 2
    days = first + (days - _DAY_OF_1970 - first) % _DAYS
    return np.where(valid, days * DAY + np.minimum(seconds * SECOND + millis * 1000 + micros, DAY - 1), -1)
