"""Binary time codes (CCSDS 301.0-B) and the time scales behind them."""

import re
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dds_server.errors import FormatError
from dds_server.formats.times import DAY, SECOND

if TYPE_CHECKING:
    from dds_server.formats.columns import Integers

EPOCH_1958 = -4383 * DAY
EPOCH_1900 = -25567 * DAY
GPS_BEHIND_TAI = 19 * SECOND

_CDS = struct.Struct(">HIH")


def pack_cds(time: int) -> bytes:
    """Write a time as days since 1958, milliseconds of the day, and microseconds of the millisecond.

    >>> pack_cds(1001).hex()
    '111f000000010001'
    """
    day, rest = divmod(time - EPOCH_1958, DAY)
    return _CDS.pack(day, *divmod(rest, 1000))


def unpack_cds(data: bytes) -> int:
    """Read what `pack_cds` writes. A leap second reads as the last microsecond of its day, which keeps the order."""
    day, milli, micro = _CDS.unpack(data)
    return int(EPOCH_1958 + day * DAY + min(milli * 1000 + micro, DAY - 1))


@dataclass(frozen=True)
class LeapSeconds:
    """A table of leap seconds. Each step is a UTC time and TAI - UTC from then on, both in microseconds."""

    steps: tuple[tuple[int, int], ...]
    expires: int | None = None
    """Until when it is known that there is no further step."""

    @classmethod
    def parse(cls, text: str) -> "LeapSeconds":
        """Read the IERS file leap-seconds.list: seconds since 1900, then TAI - UTC. `#@` gives its expiry."""
        steps = []
        for number, line in enumerate(text.splitlines(), 1):
            if words := line.partition("#")[0].split():
                if len(words) != 2 or not all(word.isdecimal() and len(word) < 12 for word in words):
                    raise FormatError(f"line {number}: expected seconds since 1900, then TAI - UTC")
                steps.append((EPOCH_1900 + int(words[0]) * SECOND, int(words[1]) * SECOND))
        if not steps:
            raise FormatError("the table has no leap seconds")
        expiry = re.search(r"^\s*#@\s*([0-9]{1,11})\s*$", text, re.MULTILINE)
        expires = EPOCH_1900 + int(expiry[1]) * SECOND if expiry else None
        return cls(tuple(sorted(steps)), expires)

    def to_utc(self, tai: "Integers") -> "Integers":
        """Convert times from TAI to UTC. One within a leap second becomes the last microsecond before the step."""
        import numpy as np  # the configuration holds a table, and is read without NumPy

        starts, offsets = np.array(self.steps, np.int64).T
        index = np.maximum(np.searchsorted(starts + offsets, tai, "right") - 1, 0)
        ends = np.append(starts[1:] - 1, np.iinfo(np.int64).max)
        return np.asarray(np.minimum(tai - offsets[index], ends[index]), np.int64)
