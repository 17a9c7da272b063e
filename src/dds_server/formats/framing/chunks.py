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
MAX_RECORDS = 160_000

CUT_SHORT = "a record is cut short by the one that follows"
CUT_OFF = "a cut-off tail"
PADDING = "zero padding"

Reject = Callable[[int, memoryview, str], None]
"""Is given the file offset of octets that are no good record, the octets, and the cause."""


def ignore(offset: int, octets: memoryview, cause: str) -> None:
    """A Reject for a look ahead, which leaves the reporting of damage to the real reading."""


@dataclass(frozen=True)
class Step:
    """Good records lie end to end up to `end`; from there to `resume` is damage."""

    starts: Integers
    end: int
    resume: int
    cause: str = ""


class Framer(Protocol):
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
    """Of `data` in its file."""

    def only(self, chosen: Mask) -> "Slices":
        return Slices(self.data, self.starts[chosen], self.lengths[chosen], self.offset)

    def end_to_end(self) -> bytes:
        return gather(as_octets(self.data), self.starts, self.lengths).tobytes()


def read_slices(read: Callable[[int], bytes], framer: Framer, reject: Reject, offset: int = 0) -> Iterator[Slices]:
    """Cut a file into its records, from `offset` on. `read` returns less than was asked for only at the end."""
    data, wanted = b"", CHUNK + framer.margin
    while True:
        data += read(wanted - len(data))
        final = len(data) < wanted
        limit = len(data) if final else CHUNK
        position = 0
        while position < limit:
            starts, lengths, count = [], [], 0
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
        data, offset = data[position:], offset + position


def is_padding(data: bytes, start: int, end: int) -> bool:
    return data.count(0, start, end) == end - start


class HeadedFramer:
    """For records whose header is distinctive enough to be recognised alone.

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
        measure, fault, size = self._measure, self._fault, len(data)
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
        if starts and not length:  # the last record may have lost its end and borrowed the next one's start
            rival = self._find(data, starts[-1] + 1, end)
            if rival is not None and self._passes(data, rival, end):
                return Step(np.array(starts[:-1], np.int64), starts[-1], rival, CUT_SHORT)
        resume = self._find(data, end + 1, limit) or max(limit, end)
        if length and end + length > len(data) > resume:
            cause = f"a length of {length} octets overruns the file"
        elif length and end + length > len(data):
            cause = f"{CUT_OFF}: the {self._name} needs {length} octets, {len(data) - end} remain"
        elif length and self._fault:
            cause = self._fault(data, end, end + length)
        else:
            cause = PADDING if is_padding(data, end, resume) else f"octets that are no {self._name}"
        return Step(np.array(starts, np.int64), end, resume, cause)

    def _passes(self, data: bytes, position: int, boundary: int) -> bool:
        while position < boundary and (length := self._measure(data, position)):
            position += length
        return position > boundary

    def _find(self, data: bytes, start: int, stop: int) -> int | None:
        for match in self._pattern.finditer(data, start, stop + 64):
            position = match.start()
            length = self._measure(data, position)
            whole = position < stop and length and position + length <= len(data)
            if whole and self._confirm:
                after = position + length
                whole = after == len(data) or self._measure(data, after) > 0
            whole = whole and self._may_resume(data, position)
            if whole and not (self._fault and self._fault(data, position, position + length)):
                return position
        return None
