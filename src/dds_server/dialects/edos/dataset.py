"""Laying packets out as a data set, and accounting for them in its construction record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, starts_of
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.nasa.construction import (
    EXPEDITED,
    PRODUCTION,
    ApidAccount,
    ConstructionRecord,
    DataFile,
    MissingPackets,
    Totals,
)
from dds_server.formats.times import format_time
from dds_server.model.records import Rows, join
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Index, Payload

MAX_DATA_FILES = 99
MAX_GAPS = 100_000
"""The most gaps of one APID. This keeps a construction record within the size that we read."""

_VIRTUAL_CHANNELS = 64


def _sizes(rows: Rows) -> Integers:
    """Return the sizes of the packets, without their DDS headers."""
    return rows["length"].astype(np.int64) - TelemetryHeader.SIZE


def _extended(totals: Totals | None, rows: Rows) -> Totals:
    """Return the totals with these rows added."""
    (first, first_received), (last, last_received) = rows[["time", "received"]][[0, -1]].tolist()
    totals = totals or Totals(first, last, first_received, last_received, 0, 0)
    packets = totals.packets + len(rows)
    octets = totals.octets + int(_sizes(rows).sum())
    return replace(totals, last=last, last_received=last_received, packets=packets, octets=octets)


def _files_too_small(time: int, fault: str, limit: int) -> Refusal:
    return Refusal(Reason.RESOURCES, f"by {format_time(time)}, {fault} of {limit} octets; raise edos.file_size")


def _file_ends(index: Index, limit: int) -> list[int]:
    """Find where each data file ends. Packets of equal time stay in one file (8.1.4.1.3)."""
    ends = [0]
    total = 0
    time = -1
    last_cut = 0
    for rows in index.rows():
        offsets = total + starts_of(_sizes(rows))
        has_new_time = np.diff(rows["time"], prepend=time) != 0
        cuts = np.append(last_cut, offsets[has_new_time])
        total += int(_sizes(rows).sum())
        time = int(rows["time"][-1])
        last_cut = int(cuts[-1])
        while total - ends[-1] > limit:
            end = int(cuts[np.searchsorted(cuts, ends[-1] + limit, "right") - 1])
            if end <= ends[-1]:
                raise _files_too_small(time, "the packets of one instant do not fit a file", limit)
            if len(ends) == MAX_DATA_FILES:
                raise _files_too_small(time, f"the set needs more than {MAX_DATA_FILES} files", limit)
            ends.append(end)
    return [*ends[1:], total]


@dataclass
class _Apid:
    """The account of one APID while it is being made."""

    offset: int
    last: Rows
    """Its latest row so far; at first the archive's last before the set, if there is one."""
    totals: Totals | None = None
    channels: set[int] = field(default_factory=set)
    gaps: list[MissingPackets] = field(default_factory=list)

    def add(self, rows: Rows, offsets: Integers) -> None:
        """Count the APID's next rows, and note their gaps. `offsets` are their places in the set.

        A count that steps back or jumps by more than half its range says nothing of how many are missing.
        """
        chain = join([self.last, rows])
        counts = chain["count"].astype(np.int64)
        steps = (counts[1:] - counts[:-1]) % COUNTS
        for at in np.flatnonzero((steps > 1) & (steps <= COUNTS // 2)).tolist():
            pair = chain[at : at + 2]
            first_missing = (int(counts[at]) + 1) % COUNTS
            offset = int(offsets[at + 1 - len(self.last)])
            missing = int(steps[at]) - 1
            times = pair["time"].tolist() + pair["received"].tolist()
            self.gaps.append(MissingPackets(first_missing, offset, missing, *times))
        if len(self.gaps) > MAX_GAPS:
            raise Refusal(Reason.RESOURCES, f"an APID has more than {MAX_GAPS} gaps; choose a shorter span")
        self.last = rows[-1:].copy()
        self.totals = _extended(self.totals, rows)
        self.channels.update((np.unique(rows["channel"]) % _VIRTUAL_CHANNELS).tolist())


def plan(
    index: Index, name: str, created: int, spacecraft: int, limit: int, whole: bool
) -> tuple[ConstructionRecord, list[int]]:
    """Return the record, and where each data file ends. A `whole` window also accounts for a gap just before it."""
    ends = _file_ends(index, limit)
    apids: dict[int, _Apid] = {}
    totals = None
    spans: list[dict[int, tuple[int, int]]] = [{} for _ in ends]  # for each file, each APID's first and last time
    first_received = 1 << 62
    last_received = 0
    for rows in index.rows():
        offsets = (totals.octets if totals else 0) + starts_of(_sizes(rows))
        files = np.searchsorted(ends, offsets, "right")
        totals = _extended(totals, rows)
        first_received = min(first_received, int(rows["received"].min()))
        last_received = max(last_received, int(rows["received"].max()))
        for apid in np.unique(rows["stream"]).tolist():
            own = rows["stream"] == apid
            if apid not in apids:
                earlier = index.before(apid, int(rows["time"][own][0])) if whole else rows[:0]
                apids[apid] = _Apid(int(offsets[own][0]), earlier)
            apids[apid].add(rows.compress(own), offsets[own])
            for number in np.unique(files[own]).tolist():
                first, last = rows["time"][own & (files == number)][[0, -1]].tolist()
                if apid in spans[number]:
                    first, _ = spans[number][apid]
                spans[number][apid] = first, last
    assert totals
    accounts = tuple(
        ApidAccount(spacecraft, apid, found.offset, tuple(sorted(found.channels)), tuple(found.gaps), found.totals)
        for apid, found in sorted(apids.items())
        if found.totals
    )
    listed = []
    for number, held in enumerate([{}, *spans]):  # file 00 is the record itself, and holds no packets
        contents = tuple((spacecraft, apid, *span) for apid, span in sorted(held.items()))
        listed.append(DataFile(f"{name[:-2]}{number:02d}.{name[0]}DS", contents))
    kind = EXPEDITED if name[0] == "E" else PRODUCTION
    contacts = ((first_received, last_received),)
    return ConstructionRecord(kind, name, contacts, totals, created, accounts, tuple(listed)), ends


class _Flow:
    """Octets that can be read only in order. To go back, it starts again."""

    def __init__(self, chunks: Callable[[], Iterator[bytes]]) -> None:
        self._new_chunks = chunks
        self._start_again()

    def _start_again(self) -> None:
        self._chunks = self._new_chunks()
        self._rest = b""
        self._position = 0

    def read(self, start: int, end: int) -> Iterator[bytes]:
        if self._position > start:
            self._start_again()
        while self._position < end:
            if not self._rest:
                self._rest = next(self._chunks)
            stop = start if self._position < start else end
            piece = self._rest[: stop - self._position]
            self._rest = self._rest[len(piece) :]
            self._position += len(piece)
            if self._position > start:
                yield piece


def cut(chunks: Callable[[], Iterator[bytes]], ends: list[int]) -> list[Payload]:
    """Cut one flow of octets into several files. Read in order, they share one pass over it."""
    flow = _Flow(chunks)
    return [Payload(end - start, partial(flow.read, start, end)) for start, end in pairwise([0, *ends])]
