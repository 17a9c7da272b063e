"""Records on their way into the archive."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dds_server.archive.storage.balance import Tallies
from dds_server.archive.storage.turn import Turn
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, copy_ranges, starts_of, table
from dds_server.formats.framing.chunks import Slices
from dds_server.model.records import Rows, by_stream, delivery_order, in_order, join


@dataclass(frozen=True)
class Batch:
    """Some records with their index rows. Headers and bodies are kept apart, so that bodies need no copying."""

    rows: Rows
    headers: Octets
    """One DDS header a row."""
    data: bytes
    starts: Integers
    """Where in `data` each record's body is."""
    marks: Integers | None = None
    """A number for each row that its sender wants back with it."""

    @classmethod
    def of_records(cls, rows: Rows, data: bytes, header_size: int) -> "Batch":
        """Make a batch of records that lie end to end with their headers."""
        starts = starts_of(rows["length"].astype(np.int64))
        return cls(rows, table(as_octets(data), starts, header_size), data, starts + header_size)

    @property
    def header_size(self) -> int:
        return int(self.headers.shape[1])

    @property
    def bodies(self) -> Slices:
        return Slices(self.data, self.starts, self.rows["length"].astype(np.int64) - self.header_size)

    @property
    def marked(self) -> Integers:
        """Return the marks of a batch that is known to have them."""
        assert self.marks is not None
        return self.marks

    @cached_property
    def streams(self) -> dict[int, Integers]:
        """Map each stream to the numbers of its rows."""
        return {int(self.rows["stream"][chosen[0]]): chosen for chosen in by_stream(self.rows)}

    def only(self, keep: Mask) -> "Batch":
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, chosen: Integers) -> "Batch":
        marks = None if self.marks is None else self.marks[chosen]
        return Batch(self.rows.take(chosen), self.headers.take(chosen, axis=0), self.data, self.starts[chosen], marks)

    def compact(self) -> "Batch":
        """Return the batch with a buffer of its own, which holds no other octets."""
        return replace(Batch.of_records(self.rows, self.records().tobytes(), self.header_size), marks=self.marks)

    def enter_in(self, tallies: Tallies, chosen: Mask) -> None:
        """Count these records in one term of a balance."""
        if chosen.any():
            some = self.only(chosen)
            tallies.add_records(some.rows, some.headers, some.bodies)

    def records(self) -> Octets:
        """Return each header and its body, end to end."""
        lengths = self.rows["length"].astype(np.int64)
        size = self.header_size
        data = np.empty(int(lengths.sum()), np.uint8)
        to = starts_of(lengths)
        copy_ranges(data, to, self.headers.reshape(-1), np.arange(len(to)) * size, np.full(len(to), size))
        copy_ranges(data, to + size, as_octets(self.data), self.starts, lengths - size)
        return data


def joined(batches: list[Batch]) -> Batch:
    """Make one batch of several, in their order."""
    if len(batches) == 1:
        return batches[0]
    bases = starts_of(np.array([len(batch.data) for batch in batches], np.int64))
    marks = [batch.marks for batch in batches if batch.marks is not None]
    return Batch(
        join([batch.rows for batch in batches]),
        np.concatenate([batch.headers for batch in batches]),
        b"".join(batch.data for batch in batches),
        np.concatenate([batch.starts + base for batch, base in zip(batches, bases, strict=True)]),
        np.concatenate(marks) if marks else None,
    )


def in_delivery_order(batch: Batch) -> Batch:
    """Return the batch with its records in the order in which they are delivered."""
    return batch if in_order(batch.rows) else batch.take(delivery_order(batch.rows))


def store_batch(turn: Turn, batch: Batch) -> None:
    """Write the records of one stream as a segment."""
    batch = in_delivery_order(batch)
    turn.write(batch.rows, batch.records(), batch.header_size)
