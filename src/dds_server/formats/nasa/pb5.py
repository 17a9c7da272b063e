"""NASA's PB-5 time code, option C (EDOS-EGS ICD, 8.1.2.4)."""

from typing import TypeVar

import numpy as np

from dds_server.errors import FormatError
from dds_server.formats.columns import Integers
from dds_server.formats.times import DAY, SECOND

SIZE = 7

_DAYS = 10_000
_DAY_OF_1970 = 587  # Modified Julian Day 40587
_FLAG = 1 << 55

_Number = TypeVar("_Number", int, Integers)


def _code(time: _Number) -> _Number:
    day = (time // DAY + _DAY_OF_1970) % _DAYS
    seconds = time % DAY // SECOND
    millis = time % SECOND // 1000
    micros = time % 1000
    return _FLAG | day << 41 | seconds << 24 | millis << 14 | micros << 4


def _fields(code: _Number) -> tuple[_Number, _Number, _Number, _Number]:
    day = code >> 41 & 0x3FFF
    seconds = code >> 24 & 0x1FFFF
    millis = code >> 14 & 0x3FF
    micros = code >> 4 & 0x3FF
    return day, seconds, millis, micros


def _since_1970(day: _Number, near: int) -> _Number:
    """Turn a code's count of days into days since 1970, within 5000 of the time `near`."""
    first = near // DAY - _DAYS // 2
    return first + (day - _DAY_OF_1970 - first) % _DAYS


def pack_pb5(time: int) -> bytes:
    """Write a time as a count of days, seconds, milliseconds and microseconds.

    >>> pack_pb5(813283200 * SECOND + 1_002_003).hex()  # a second after the count started again, on 1995-10-10
    '80000001008030'
    """
    return _code(time).to_bytes(SIZE)


def unpack_pb5(data: bytes, near: int) -> int:
    """Read a time. The days repeat every 27 years, and the time nearest to `near` is meant. The flag bit may be 0."""
    day, seconds, millis, micros = _fields(int.from_bytes(data))
    if day >= _DAYS or seconds > 86400 or max(millis, micros) > 999:
        raise FormatError(f"{data.hex()} is not a PB-5 time")
    time_of_day = min(seconds * SECOND + millis * 1000 + micros, DAY - 1)
    return _since_1970(day, near) * DAY + time_of_day


def pack_many(times: Integers) -> Integers:
    """Return the code of each time as a number."""
    return np.asarray(_code(times))


def unpack_many(codes: Integers, near: int) -> Integers:
    """Read each code as `unpack_pb5` does, with -1 for one that is no time."""
    days, seconds, millis, micros = _fields(codes)
    valid = (days < _DAYS) & (seconds <= 86400) & (np.maximum(millis, micros) <= 999)
    times_of_day = np.minimum(seconds * SECOND + millis * 1000 + micros, DAY - 1)
    return np.where(valid, _since_1970(days, near) * DAY + times_of_day, -1)
