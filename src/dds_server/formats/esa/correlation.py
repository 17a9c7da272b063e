"""Time correlation coefficients (ESA RO-ESC-IF-5003, 18.1.2.1.3)."""

import math
import re
import statistics
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from dds_server.errors import FormatError
from dds_server.formats.table import FAULT, read_table
from dds_server.formats.text import quote
from dds_server.formats.times import SECOND, parse_time

APID = 1966
TYPE = 190
SUBTYPE = 40

OUTLIER = 0.05
"""Seconds. A pair that is closer than this to the others' line is no outlier, however well those agree."""

_TIMES_THE_SCATTER = 10
"""An outlier is more than so many times as far off the line as the median pair."""
_SAMPLED = 200
"""The most pairs from which the median gradient is found, since each is compared with every other."""
_COLUMNS = {"obt": ["on-board time", "scet", "clock"], "utc": ["time"]}
_SECONDS = re.compile(r"[0-9]{1,13}(?:[.,](?P<decimals>[0-9]{1,15}))?(?:[eE]\+?(?P<exponent>0?[0-9]))?")
_LAYOUT = struct.Struct(">dddIH")


@dataclass(frozen=True)
class Correlation:
    """UTC, in seconds since 1970, is gradient x on-board seconds + offset."""

    SIZE: ClassVar[int] = 30
    valid_from: int
    gradient: float
    offset: float
    deviation: float = 0.0
    generated: int = 0

    def __post_init__(self) -> None:
        if not 0.5 <= self.gradient <= 2:
            raise FormatError(f"a gradient of {self.gradient} is no clock's; it should be close to 1")
        if not abs(self.offset) < 1e11 or not 0 <= self.deviation < math.inf:
            raise FormatError("the offset and the deviation must be ordinary numbers of seconds")

    def pack(self) -> bytes:
        coarse, micros = divmod(self.generated, SECOND)
        return _LAYOUT.pack(self.gradient, self.offset, self.deviation, coarse, (micros << 16) // SECOND)

    @classmethod
    def unpack(cls, valid_from: int, data: bytes) -> "Correlation":
        if len(data) != cls.SIZE:
            raise FormatError(f"a time correlation has {cls.SIZE} octets, found {len(data)}")
        gradient, offset, deviation, coarse, fine = _LAYOUT.unpack(data)
        return cls(valid_from, gradient, offset, deviation, coarse * SECOND + (fine * SECOND >> 16))

    def exact(self) -> tuple[Fraction, Fraction]:
        """Return the gradient and offset as the decimals that the operator wrote, so that 0.1 is not 0.0999..."""
        return Fraction(repr(self.gradient)), Fraction(repr(self.offset))


def read_pairs(data: bytes) -> list[tuple[Fraction, int]]:
    """Read a table of on-board seconds and UTC."""
    return list(read_numbered_pairs(data).values())


def read_numbered_pairs(
    data: bytes, warn: Callable[[str], None] = lambda warning: None
) -> dict[int, tuple[Fraction, int]]:
    """Read a table of on-board seconds and UTC, and return each pair under the number of its line."""
    pairs = {}
    for line, row in read_table(data, _COLUMNS, ["obt", "utc"], warn):
        if FAULT in row:
            raise FormatError(f"line {line}: {row[FAULT]}")
        try:
            clock = _parse_seconds(row.get("obt", ""))
        except FormatError as error:
            raise FormatError(f"line {line}, column obt: {error}") from None
        try:
            utc = parse_time(row.get("utc", ""))
        except FormatError as error:
            raise FormatError(f"line {line}, column utc: {error}") from None
        pairs[line] = clock, utc
    return pairs


def _parse_seconds(text: str) -> Fraction:
    number = _SECONDS.fullmatch(text)
    if not number:
        raise FormatError(f"{quote(text)} is not a number of seconds")
    if len(number["decimals"] or "") < int(number["exponent"] or 0):
        raise FormatError(f"{quote(text)} has lost its last digits; was it saved from a narrow cell?")
    return Fraction(text.replace(",", "."))


def fit(pairs: Sequence[tuple[Fraction, int]]) -> tuple[float, float, float]:
    """Fit a line to (on-board seconds, UTC) pairs by least squares. Return its gradient, offset and deviation.

    >>> fit([(Fraction(0), 5 * SECOND), (Fraction(10), 15 * SECOND)])
    (1.0, 5.0, 0.0)
    """
    if len({clock for clock, _ in pairs}) < 2:
        raise FormatError("a fit needs at least two pairs with different on-board times")
    points = [(clock, Fraction(utc, SECOND)) for clock, utc in pairs]
    mean_x, mean_y = (statistics.mean(axis) for axis in zip(*points, strict=True))
    spread = sum((x - mean_x) ** 2 for x, _ in points)
    gradient = sum((x - mean_x) * (y - mean_y) for x, y in points) / spread
    offset = mean_y - gradient * mean_x
    squares = sum((y - gradient * x - offset) ** 2 for x, y in points)
    return float(gradient), float(offset), math.sqrt(squares / max(len(points) - 2, 1))


def outliers(pairs: Mapping[int, tuple[Fraction, int]]) -> dict[int, float]:
    """Find the pairs that are off the line that most agree on, and by how many seconds. It takes four to tell.

    One bad pair pulls a least-squares line towards itself, so this line is made of medians (Siegel's repeated median).
    """
    if len({clock for clock, _ in pairs.values()}) < 4:
        return {}
    first_clock, first_utc = next(iter(pairs.values()))
    points = {line: (float(clock - first_clock), (utc - first_utc) / SECOND) for line, (clock, utc) in pairs.items()}
    by_clock = sorted(dict(points.values()).items())
    sample = by_clock[:: math.ceil(len(by_clock) / _SAMPLED)]
    gradient = statistics.median(
        statistics.median((y - other_y) / (x - other_x) for other_x, other_y in sample if other_x != x)
        for x, y in sample
    )
    offset = statistics.median(y - gradient * x for x, y in points.values())
    misses = {line: y - gradient * x - offset for line, (x, y) in points.items()}
    # Times that were noted to the whole second are each up to a second off, and no outliers for that.
    resolution = 1.0 if all(utc % SECOND == 0 for _, utc in pairs.values()) else 0.0
    limit = max(OUTLIER, 1.5 * resolution, _TIMES_THE_SCATTER * statistics.median(map(abs, misses.values())))
    return {line: miss for line, miss in misses.items() if abs(miss) > limit}
