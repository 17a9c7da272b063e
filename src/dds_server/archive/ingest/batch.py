"""Records on their way into the archive."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dds_server.archive.storage.repeats import Repeats
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.store import Store
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, copy_ranges, starts_of, table
from dds_server.formats.framing.chunks import Frames
from dds_server.model.records import Rows, delivery_order, in_order, join


@dataclass(frozen=True)
class Batch:
    rows: Rows
    headers: Octets
    """One DDS header a row."""
    data: bytes
    starts: Integers
    """Where in `data` each record's body is."""

    @classmethod
    def of_records(cls, rows: Rows, data: bytes, header_size: int) -> "Batch":
        """From records that lie end to end with their headers."""
        starts = starts_of(rows["length"].astype(np.int64))
        return cls(rows, table(as_octets(data), starts, header_size), data, starts + header_size)

    @property
    def header_size(self) -> int:
        return int(self.headers.shape[1])

    @property
    def bodies(self) -> Frames:
        return Frames(self.data, self.starts, self.rows["length"].astype(np.int64) - self.header_size)

    def only(self, keep: Mask) -> "Batch":
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, chosen: Integers) -> "Batch":
        return Batch(self.rows.take(chosen), self.headers.take(chosen, axis=0), self.data, self.starts[chosen])

    def compact(self) -> "Batch":
        """With octets of its own, and no others."""
        return Batch.of_records(self.rows, self.records().tobytes(), self.header_size)

    def records(self) -> Octets:
        """Each header and its body, end to end."""
        lengths, size = self.rows["length"].astype(np.int64), self.header_size
        data, to = np.empty(int(lengths.sum()), np.uint8), starts_of(lengths)
        copy_ranges(data, to, self.headers.reshape(-1), np.arange(len(to)) * size, np.full(len(to), size))
        copy_ranges(data, to + size, as_octets(self.data), self.starts, lengths - size)
        return data


def joined(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    bases = starts_of(np.array([len(batch.data) for batch in batches], np.int64))
    return Batch(
        join([batch.rows for batch in batches]),
        np.concatenate([batch.headers for batch in batches]),
        b"".join(batch.data for batch in batches),
        np.concatenate([batch.starts + base for batch, base in zip(batches, bases, strict=True)]),
    )


class Turn(Protocol):
    """What records are written to: an `Arrival`, or memory."""

    store: Store
    reserve: int
    segments: list[SegmentInfo]
    retired: set[str]

    def write(self, rows: Rows, data: Octets, header_size: int) -> None: ...

    def write_repeats(self, found: Repeats) -> None: ...

    def settle(self) -> None: ...


def store_batch(arrival: Turn, batch: Batch) -> None:
    """Write the records of one stream as a segment."""
    batch = batch if in_order(batch.rows) else batch.take(delivery_order(batch.rows))
    arrival.write(batch.rows, batch.records(), batch.header_size)
