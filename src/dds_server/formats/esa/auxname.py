"""ESOC's names for auxiliary files, such as ATNM_FDSMMA_DAP030108112233_00001.MEX."""

import re
from dataclasses import dataclass
from functools import lru_cache

from dds_server.errors import FormatError
from dds_server.formats.times import parse_time

COUNTER_RANGE = 100_000

_VERSION = re.compile(r"(?<=_)(\d{5})(?=(\.\w+)*$)", re.ASCII)
_STAMP = re.compile(r"(?<!\d)(\d\d)(\d{4})(\d{6})(?!\d)", re.ASCII)


@dataclass(frozen=True)
class AuxName:
    """
    >>> AuxName.parse("ORHR_FDLRMA_DA______________00012.ROS")
    AuxName(source='ORHR', valid_from=None, issue='12')
    """

    source: str | None
    valid_from: int | None
    issue: str | None

    @classmethod
    def parse(cls, name: str) -> "AuxName":
        """Whatever the name does not say is None."""
        source, stamp, version = re.match(r"\w{4}(?=[_.])", name), _STAMP.search(name), _VERSION.search(name)
        try:
            valid_from = (
                parse_time(f"{19 if stamp[1] >= '70' else 20}{stamp[1]}{stamp[2]}T{stamp[3]}") if stamp else None
            )
        except FormatError:
            valid_from = None
        return cls(source[0].upper() if source else None, valid_from, str(int(version[1])) if version else None)


@lru_cache(16384)
def family(name: str) -> str:
    """What the versions of one file have in common."""
    return _VERSION.sub("", name).upper()


def version_key(version: str) -> tuple[tuple[int, int, str], ...]:
    """Numbers compare as numbers, so 00002 is 2 and comes before 10."""
    parts = version.upper().split(".")
    return tuple((0, int(part), "") if part.isdecimal() and len(part) < 20 else (1, 0, part) for part in parts)
