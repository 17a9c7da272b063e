"""Counting what went into a change against what came out of it, for each stream.

Whatever rewrites or copies the archive states its balance here, and commits nothing unless it adds up:

    before + brought = after + merged + removed
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.tally import Stream, Tally
from dds_server.errors import UnbalancedError
from dds_server.formats.checksums import Checksums, mixed, of_ranges, of_rows
from dds_server.formats.columns import Integers, Octets, as_octets, table
from dds_server.formats.framing.chunks import Slices
from dds_server.model.records import ROW, Rows

_NAMED = 3
"""A message names the faults of so many streams."""
_WORD = 8
"""Rows are checksummed in words of so many octets."""


class Tallies:
    """One term of a balance, with a tally for each stream."""

    def __init__(self) -> None:
        self.streams: dict[Stream, Tally] = defaultdict(Tally)

    def add(self, stream: Stream, tally: Tally) -> None:
        self.streams[stream] = self.streams[stream].plus(tally)

    def add_all(self, other: "Tallies") -> None:
        for stream, tally in other.streams.items():
            self.add(stream, tally)

    def add_packets(self, streams: Integers, packets: Slices) -> None:
        """Enter packets that have no header or index row yet."""
        checksums = of_ranges(as_octets(packets.data), packets.starts, packets.lengths)
        self._add_each(streams, checksums, np.zeros_like(checksums))

    def add_records(self, rows: Rows, headers: Octets, bodies: Slices) -> None:
        """Enter records with their index rows and DDS headers."""
        checksums = of_ranges(as_octets(bodies.data), bodies.starts, bodies.lengths)
        self._add_each(rows["stream"], checksums, _labels(rows, headers, checksums))

    def add_segment(self, root: Path, path: str, with_labels: bool = True) -> None:
        """Enter a segment's records as the disk has them. Labels that will not be compared can be left out."""
        segment = Segment(root, path)
        size = segment.header_size
        for rows in segment.rows_in_parts():
            offsets = rows["offset"].astype(np.int64)
            lengths = rows["length"].astype(np.int64)
            first = int(offsets.min())
            data = segment.view(first, int((offsets + lengths).max()))
            starts = offsets - first
            checksums = of_ranges(data, starts + size, lengths - size)
            labels = np.zeros_like(checksums)
            if with_labels:
                labels = _labels(rows, table(data, starts, size), checksums)
            self._add_each(rows["stream"], checksums, labels)

    def _add_each(self, streams: Integers, checksums: Checksums, labels: Checksums) -> None:
        """Enter each record's two checksums in the tally of its stream."""
        if not len(streams):
            return
        if streams.min() == streams.max():
            self.add(int(streams[0]), Tally(len(streams), int(checksums.sum()), int(labels.sum())))
            return
        order = np.argsort(streams, kind="stable")
        ascending = streams[order]
        firsts = np.append(0, np.flatnonzero(ascending[1:] != ascending[:-1]) + 1)
        numbers = ascending[firsts].tolist()
        counts = np.diff(firsts, append=len(streams)).tolist()
        octet_sums = np.add.reduceat(checksums[order], firsts).tolist()
        label_sums = np.add.reduceat(labels[order], firsts).tolist()
        for stream, *tally in zip(numbers, counts, octet_sums, label_sums, strict=True):
            self.add(stream, Tally(*tally))


@dataclass
class Balance:
    """Sets what went into one change against what came out of it."""

    before: Tallies = field(default_factory=Tallies)
    brought: Tallies = field(default_factory=Tallies)
    """Records that come in on purpose, such as duplicates that prove to be none."""
    after: Tallies = field(default_factory=Tallies)
    merged: Tallies = field(default_factory=Tallies)
    """Records that prove to be duplicates."""
    removed: Tallies = field(default_factory=Tallies)
    """Records that go on purpose, or whose loss is reported."""
    dates_records: bool = False
    """Whether the change gives records new times, so that only their own octets can be compared."""

    @property
    def _terms(self) -> tuple[Tallies, ...]:
        return self.before, self.brought, self.after, self.merged, self.removed

    @property
    def has_entries(self) -> bool:
        return any(term.streams for term in self._terms)

    def require(self, outcome: str = "nothing is changed") -> None:
        """Raise UnbalancedError unless each stream adds up."""
        streams = sorted({stream for term in self._terms for stream in term.streams}, key=str)
        faults = list(filter(None, map(self._fault, streams)))
        if not faults:
            return
        named = faults[:_NAMED]
        if len(faults) > _NAMED:
            named.append(f"and so for {len(faults) - _NAMED} more")
        raise UnbalancedError(f"the records do not add up, so {outcome}: {'; '.join(named)}")

    def _fault(self, stream: Stream) -> str | None:
        went_in = self.before.streams[stream].plus(self.brought.streams[stream])
        came_out = self.after.streams[stream].plus(self.merged.streams[stream]).plus(self.removed.streams[stream])
        name = stream if isinstance(stream, str) else f"stream {stream}"
        if went_in.records != came_out.records:
            return f"of {name}, {went_in.records} went in and {came_out.records} came out"
        if went_in.octets != came_out.octets:
            return f"of {name}, other octets came out than went in"
        if went_in.labels != came_out.labels and not self.dates_records:
            return f"of {name}, other times or headers came out than went in"
        return None


def _labels(rows: Rows, headers: Octets, of_bodies: Checksums) -> Checksums:
    """Return a checksum of each record's header and index row, tied to its body. Where it is stored is left out."""
    rows = rows.copy()
    rows["offset"] = 0
    rows["segment"] = 0
    header_size = headers.shape[1]
    padded_size = math.ceil(header_size / _WORD) * _WORD
    both = np.zeros((len(rows), ROW.itemsize + padded_size), np.uint8)
    both[:, : ROW.itemsize] = rows.view(np.uint8).reshape(len(rows), ROW.itemsize)
    both[:, ROW.itemsize : ROW.itemsize + header_size] = headers
    return mixed(of_bodies + of_rows(both))
