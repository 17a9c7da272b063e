"""Cutting a file into records in bounded chunks, and finding the next good one after damage."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dds_server.formats.columns import Integers, Mask, as_octets, gather
from dds_server.moved import former_names

__getattr__ = former_names(__name__)

CHUNK = 24 << 20
MAX_RUN = 32768
"""The most records that a framer gives in one step."""
MAX_RECORDS = 160_000
"""No further step is added to Slices that have so many."""

_WIDEST_WINDOW = 1 << 18
_LONGEST_PATTERN = 64
"""The most octets that the pattern of a HeadedFramer may match."""

CUT_SHORT = "a record is cut short by the one that follows"
CUT_OFF = "a cut-off tail"
PADDING = "zero padding"

Reject = Callable[[int, memoryview, str], None]
"""Is given the file offset of octets that are no good record, the octets, and the cause."""


def ignore(offset: int, octets: memoryview, cause: str) -> None:
    """Reject nothing. It is for a look ahead, which leaves the reporting of damage to the real reading."""


@dataclass(frozen=True)
class Step:
    """What a framer found next. Good records lie end to end up to `end`; from there to `resume` is damage."""

    starts: Integers
    end: int
    resume: int
    cause: str = ""


class Framer(Protocol):
    """Finds the records of one format, a step at a time."""

    margin: int
    """How far past the start of a record the framer may need to look."""

    def step(self, data: bytes, position: int, limit: int) -> Step:
        """Advance through records that start before `limit`, which is len(data) at the end of the file."""


@dataclass(frozen=True)
class Slices:
    """Packets, records or transfer frames, by where they lie in one buffer."""

    data: bytes
    starts: Integers
    lengths: Integers
    offset: int = 0
    """Where `data` starts in its file."""

    def only(self, chosen: Mask) -> "Slices":
        return Slices(self.data, self.starts[chosen], self.lengths[chosen], self.offset)

    def end_to_end(self) -> bytes:
        return gather(as_octets(self.data), self.starts, self.lengths).tobytes()


def read_slices(read: Callable[[int], bytes], framer: Framer, reject: Reject, offset: int = 0) -> Iterator[Slices]:
    """Cut a file into its records, from `offset` on. `read` returns less than was asked for only at the end."""
    data = b""
    wanted = CHUNK + framer.margin
    while True:
        data += read(wanted - len(data))
        final = len(data) < wanted
        limit = len(data) if final else CHUNK
        position = 0
        while position < limit:
            starts = []
            lengths = []
            count = 0
            while position < limit and count < MAX_RECORDS:
                step = framer.step(data, position, limit)
                if step.resume > step.end:
                    reject(offset + step.end, memoryview(data)[step.end : step.resume], step.cause)
                if len(step.starts):
                    starts.append(step.starts)
                    lengths.append(np.diff(step.starts, append=step.end))
                    count += len(step.starts)
                position = step.resume
            if count:
                yield Slices(data, np.concatenate(starts), np.concatenate(lengths), offset)
        if final:
            return
        data = data[position:]
        offset += position


def is_padding(data: bytes, start: int, end: int) -> bool:
    return data.count(0, start, end) == end - start


def widening_windows(start: int, stop: int, width: int) -> Iterator[Integers]:
    """Give the places to search, `width` at first and then ever more, since what is sought is usually near."""
    while start < stop:
        yield np.arange(start, min(start + width, stop))
        start += width
        width = min(4 * width, _WIDEST_WINDOW)


def last_whole_record(data: bytes, measure: Callable[[bytes, int], int]) -> tuple[int, int]:
    """Follow the records from the start of `data`, and return where the last whole one starts and ends."""
    start = 0
    end = 0
    while True:
        length = measure(data, end)
        if not length or end + length > len(data):
            return start, end
        start = end
        end += length


class HeadedFramer:
    """Frames records whose header is distinctive enough to be recognised alone.

    `pattern` finds candidates quickly. `measure` gives a record's whole length, or 0 if its header is
    not one. `fault` names what is wrong with a complete record, or is empty. If other data can imitate a header,
    `confirm` makes a record after damage count only when another one, or the end of the file, follows it.
    `may_resume` asks more than that of such a record.
    """

    def __init__(
        self,
        name: str,
        pattern: bytes,
        longest: int,
        measure: Callable[[bytes, int], int],
        fault: Callable[[bytes, int, int], str] | None = None,
        confirm: bool = False,
        may_resume: Callable[[bytes, int], bool] = lambda data, at: True,
    ) -> None:
        self.margin = longest + 256
        self._name = name
        self._pattern = re.compile(b"(?=" + pattern + b")", re.DOTALL)
        self._measure = measure
        self._fault = fault
        self._confirm = confirm
        self._may_resume = may_resume

    def step(self, data: bytes, position: int, limit: int) -> Step:
        starts: list[int] = []
        measure = self._measure  # the loop runs for every record, and local names are quicker
        fault = self._fault
        size = len(data)
        while position < size:
            length = measure(data, position)
            if length and (position >= limit or len(starts) >= MAX_RUN):
                break
            if not length or position + length > size or (fault and fault(data, position, position + length)):
                return self._recover(data, starts, position, length, limit)
            starts.append(position)
            position += length
        return Step(np.array(starts, np.int64), position, position)

    def _recover(self, data: bytes, starts: list[int], end: int, length: int, limit: int) -> Step:
        """End a step at the damage that starts at `end`. `length` is what the header there claims, if it is one."""
        if starts and not length:  # the last record may have lost its end and borrowed the next one's start
            rival = self._find(data, starts[-1] + 1, end)
            if rival is not None and self._passes(data, rival, end):
                return Step(np.array(starts[:-1], np.int64), starts[-1], rival, CUT_SHORT)
        resume = self._find(data, end + 1, limit) or max(limit, end)
        overruns = length > 0 and end + length > len(data)
        if overruns and resume < len(data):
            cause = f"a length of {length} octets overruns the file"
        elif overruns:
            cause = f"{CUT_OFF}: the {self._name} needs {length} octets, {len(data) - end} remain"
        elif length and self._fault:
            cause = self._fault(data, end, end + length)
        elif is_padding(data, end, resume):
            cause = PADDING
        else:
            cause = f"octets that are no {self._name}"
        return Step(np.array(starts, np.int64), end, resume, cause)

    def _passes(self, data: bytes, position: int, boundary: int) -> bool:
        """Say whether the records from this position on run past the boundary."""
        while position < boundary and (length := self._measure(data, position)):
            position += length
        return position > boundary

    def _find(self, data: bytes, start: int, stop: int) -> int | None:
        """Find the first record that starts in this range and is good enough to resume at."""
        for match in self._pattern.finditer(data, start, stop + _LONGEST_PATTERN):
            position = match.start()
            end = position + self._measure(data, position)
            is_whole = position < stop and position < end <= len(data)
            if not is_whole:
                continue
            if self._confirm and end < len(data) and not self._measure(data, end):
                continue
            if self._may_resume(data, position) and not (self._fault and self._fault(data, position, end)):
                return position
        return None
