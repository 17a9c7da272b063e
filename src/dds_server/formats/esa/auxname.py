"""ESOC's names for auxiliary files, such as ATNM_FDSMMA_DAP030108112233_00001.MEX."""

import re
from dataclasses import dataclass
from functools import lru_cache

from dds_server.errors import FormatError
from dds_server.formats.times import parse_time

COUNTER_RANGE = 100_000

_VERSION = re.compile(r"(?<=_)(\d{5})(?=(\.\w+)*$)", re.ASCII)
_STAMP = re.compile(r"(?<!\d)(\d\d)(\d{4})(\d{6})(?!\d)", re.ASCII)
"""Matches the year's last two digits, the month and day, and the time of day."""


@dataclass(frozen=True)
class AuxName:
    """What the name of an auxiliary file says.

    >>> AuxName.parse("ORHR_FDLRMA_DA______________00012.ROS")
    AuxName(source='ORHR', valid_from=None, issue='12')
    """

    source: str | None
    valid_from: int | None
    issue: str | None

    @classmethod
    def parse(cls, name: str) -> "AuxName":
        """Read a name. Whatever it does not say is None."""
        source = re.match(r"\w{4}(?=[_.])", name)
        version = _VERSION.search(name)
        return cls(
            source=source[0].upper() if source else None,
            valid_from=_time_in(name),
            issue=str(int(version[1])) if version else None,
        )


def _time_in(name: str) -> int | None:
    stamp = _STAMP.search(name)
    if not stamp:
        return None
    year, day, time = stamp.groups()
    century = 19 if year >= "70" else 20
    try:
        return parse_time(f"{century}{year}{day}T{time}")
    except FormatError:
        return None


@lru_cache(16384)
def family(name: str) -> str:
    """Return what the names of all versions of one file have in common."""
    return _VERSION.sub("", name).upper()


def version_key(version: str) -> tuple[tuple[int, int, str], ...]:
    """Return a key to sort versions by. Numbers compare as numbers, so 00002 is 2 and comes before 10."""
    return tuple(_part_key(part) for part in version.upper().split("."))


def _part_key(part: str) -> tuple[int, int, str]:
    """Sort numbers before words."""
    if part.isdecimal() and len(part) < 20:
        return 0, int(part), ""
    return 1, 0, part
