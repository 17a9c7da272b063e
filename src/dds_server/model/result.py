"""What the archive found for a request, and the files that a dialect makes of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dds_server.formats.times import format_time
from dds_server.model.source import Source

if TYPE_CHECKING:
    from dds_server.model.records import Records, Rows


@dataclass(frozen=True)
class Entry:
    """One line of a catalogue."""

    source: Source
    count: int
    size: int
    first: int | None = None
    last: int | None = None
    by_reception: bool = False
    """Whether `first` and `last` are times of reception."""
    filename: str | None = None
    created: int | None = None
    version: tuple[str, str] | None = None
    """Release and issue."""
    sample_rate: int = 1
    is_estimate: bool = False


@dataclass(frozen=True)
class Gap:
    """A hole in one APID's sequence counts, between two packets that are there."""

    apid: int
    before_time: int
    after_time: int
    before_count: int
    after_count: int
    missing: int | None
    """None for a discontinuity of unknown size."""
    counter: int | None = None
    """The value of the profile's `counter` field, if the APID has several sequences."""

    def __str__(self) -> str:
        what = "a discontinuity" if self.missing is None else f"{self.missing} missing"
        sequence = "" if self.counter is None else f", counter {self.counter}"
        return (
            f"APID {self.apid}{sequence}: {what} between count {self.before_count} at {format_time(self.before_time)}"
            f" and count {self.after_count} at {format_time(self.after_time)}"
        )


@dataclass(frozen=True)
class Doubt:
    """Why one APID's counts do not tell what is missing."""

    apid: int
    reason: str

    def __str__(self) -> str:
        return f"APID {self.apid}: {self.reason}"


Chunk = bytes | memoryview
"""A part of a response. Its maker does not change it afterwards."""


@dataclass(frozen=True)
class Payload:
    """Octets whose size is known before the first is read."""

    size: int
    chunks: Callable[[], Iterator[Chunk]]

    @classmethod
    def of(cls, data: bytes) -> "Payload":
        return cls(len(data), lambda: iter([data]))

    def after(self, prefix: bytes) -> "Payload":
        """Return a payload of `prefix` followed by this one."""

        def chunks() -> Iterator[Chunk]:
            yield prefix
            yield from self.chunks()

        return Payload(len(prefix) + self.size, chunks)


@dataclass(frozen=True)
class Index:
    """Timed records one by one, for a dialect that repacks them."""

    rows: Callable[[], Iterator["Rows"]]
    records: Callable[[], Iterator["Records"]]
    before: Callable[[int, int], "Rows"]
    """Gives the row of a stream's last record before a time, if the archive has one."""
    as_they_came: "Callable[[], dict[int, Index]]" = dict
    """Gives each stream by itself, in the order of its receipt."""


@dataclass(frozen=True)
class TableFacts:
    """What the CSV of a table of parameters does not say."""

    database: str
    kinds: str
    """A letter for each column after the time: i, u and f for numbers, O for text, M for times, as in NumPy."""


@dataclass(frozen=True)
class Result:
    """What the archive found for one request."""

    source: Source
    entries: tuple[Entry, ...]
    """What the payload holds."""
    payload: Payload
    notes: tuple[str, ...] = ()
    """What the team should know, such as the gaps inside its window."""
    index: Index | None = None
    bare: Payload | None = None
    """The payload without its DDS headers, if it has any."""
    arrival: int | None = None
    """The last ingest that it could see."""
    table: "TableFacts | None" = None

    @property
    def count(self) -> int:
        return sum(entry.count for entry in self.entries)

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes, without the first of a table, which only names its database."""
        return self.notes[1:] if self.table else self.notes


@dataclass(frozen=True)
class ResponseFile:
    """One file of a response, whose content is made as it is read."""

    name: str
    chunks: Callable[[], Iterator[Chunk]]
    receipt_within: int | None = None
    """How soon the receiver is to confirm the delivery, if it is to. Only the last file has this."""
    size: int | None = None
    """Its octets, if that is known before the file is made."""
