"""The time codes that are tried, each as keys of packets.time without an epoch or a fraction."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dds_server.archive.ingest.guessing.specimens import Specimens

Keys = dict[str, Any]

_LAST_OFFSET = 32
_LEADING_ZEROS = {"millisecond": 22, "microsecond": 12, "nanosecond": 2}
"""How many bits of a 64-bit count of each unit are zero, some decades after its epoch."""
_DATES = (
    ("year:12", "day_of_year:9", "hour:5", "minute:6", "second:6"),
    ("year:16", "day_of_year:16", "hour:8", "minute:8", "second:8"),
    ("year:16", "month:8", "day:8", "hour:8", "minute:8", "second:8"),
)


def seconds_at(offset: int) -> Keys:
    """Return the keys for four octets of whole seconds at this offset."""
    return {"code": "cuc", "offset": offset, "coarse": 4, "fine": 0}


def candidates(packets: Specimens, first_offset: int) -> Iterator[Keys]:
    """Yield every code that these packets may have, at this offset or a later one."""
    some = packets.only(np.linspace(0, len(packets) - 1, min(len(packets), 100)).astype(np.int64))
    for offset in range(first_offset, _LAST_OFFSET + 1):
        yield seconds_at(offset)
        yield seconds_at(offset) | {"byte_order": "little"}
        yield {"code": "cds", "offset": offset, "fine": 0}
        for fields in (*_long_counts(some, offset), *_dates(some, offset)):
            yield {"code": "fields", "offset": offset, "fields": fields}


def _long_counts(packets: Specimens, offset: int) -> Iterator[list[str]]:
    """Yield the 64-bit counts whose value is within a factor of eight of some decades."""
    upper_half = np.median(packets.field(offset, 4))
    for unit, leading_zeros in _LEADING_ZEROS.items():
        least = 1 << (29 - leading_zeros)
        if least <= upper_half < 8 * least:
            yield [f"{unit}:64"]


def _dates(packets: Specimens, offset: int) -> Iterator[list[str]]:
    """Yield the forms of date whose year is a likely one. Only a date in bit fields may start within an octet."""
    forms = [(0, date) for date in _DATES] + [(skip, _DATES[0]) for skip in range(1, 8)]
    for skip, date in forms:
        width = int(date[0].removeprefix("year:"))
        years = packets.bits(8 * offset + skip, width)
        if 1990 <= np.median(years) <= 2100:
            yield [f"skip:{skip}", *date] if skip else list(date)
