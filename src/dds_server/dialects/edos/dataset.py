"""Laying packets out as a data set, and accounting for them in its construction record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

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
"""For each APID, which keeps a record within the size that we read."""


def _sizes(rows: Rows) -> Integers:
    return rows["length"].astype(np.int64) - TelemetryHeader.SIZE


def _extended(totals: Totals | None, rows: Rows) -> Totals:
    (first, first_received), (last, last_received) = rows[["time", "received"]][[0, -1]].tolist()
    totals = totals or Totals(first, last, first_received, last_received, 0, 0)
    counts = {"packets": totals.packets + len(rows), "octets": totals.octets + int(_sizes(rows).sum())}
    return replace(totals, last=last, last_received=last_received, **counts)


def _file_ends(index: Index, limit: int) -> list[int]:
    """Where each data file ends. Packets of equal time stay in one file (8.1.4.1.3)."""
    ends, total, time, cut = [0], 0, None, 0
    for rows in index.rows():
        offsets = total + starts_of(_sizes(rows))
        cuts = np.append(cut, offsets[np.diff(rows["time"], prepend=-1 if time is None else time) != 0])
        total, time, cut = total + int(_sizes(rows).sum()), int(rows["time"][-1]), int(cuts[-1])
        while total - ends[-1] > limit:
            end = int(cuts[np.searchsorted(cuts, ends[-1] + limit, "right") - 1])
            if end <= ends[-1] or len(ends) == MAX_DATA_FILES:
                fault = (
                    f"the set needs more than {MAX_DATA_FILES} files"
                    if end > ends[-1]
                    else "the packets of one instant do not fit a file"
                )
                raise Refusal(
                    Reason.RESOURCES, f"by {format_time(time)}, {fault} of {limit} octets; raise edos.file_size"
                )
            ends.append(end)
    return [*ends[1:], total]


@dataclass
class _Apid:
    offset: int
    last: Rows
    """Its latest row so far; at first the archive's last before the set, if there is one."""
    totals: Totals | None = None
    channels: set[int] = field(default_factory=set)
    gaps: list[MissingPackets] = field(default_factory=list)

    def add(self, rows: Rows, offsets: Integers) -> None:
        """A count that steps back or jumps by more than half its range says nothing of how many are missing."""
        chain, shift = join([self.last, rows]), len(self.last)
        counts = chain["count"].astype(np.int64)
        steps = (counts[1:] - counts[:-1]) % COUNTS
        for at in np.flatnonzero((steps > 1) & (steps <= COUNTS // 2)).tolist():
            pair = chain[at : at + 2]
            numbers = (int(counts[at]) + 1) % COUNTS, int(offsets[at + 1 - shift]), int(steps[at]) - 1
            self.gaps.append(MissingPackets(*numbers, *pair["time"].tolist(), *pair["received"].tolist()))
        if len(self.gaps) > MAX_GAPS:
            raise Refusal(Reason.RESOURCES, f"an APID has more than {MAX_GAPS} gaps; choose a shorter span")
        self.last, self.totals = rows[-1:].copy(), _extended(self.totals, rows)
        self.channels.update((np.unique(rows["channel"]) % 64).tolist())


def plan(
    index: Index, name: str, created: int, spacecraft: int, limit: int, whole: bool
) -> tuple[ConstructionRecord, list[int]]:
    """The record, and where each data file ends. A `whole` window also accounts for a gap just before it."""
    ends, apids, totals = _file_ends(index, limit), dict[int, _Apid](), None
    spans: list[dict[int, tuple[int, int]]] = [{} for _ in ends]
    received: list[int] = []
    for rows in index.rows():
        offsets = (totals.octets if totals else 0) + starts_of(_sizes(rows))
        files, totals = np.searchsorted(ends, offsets, "right"), _extended(totals, rows)
        received = [
            min(*received, int(rows["received"].min()), 1 << 62),
            max(*received, int(rows["received"].max()), 0),
        ]
        for apid in np.unique(rows["stream"]).tolist():
            own = rows["stream"] == apid
            if apid not in apids:
                earlier = index.before(apid, int(rows["time"][own][0])) if whole else rows[:0]
                apids[apid] = _Apid(int(offsets[own][0]), earlier)
            apids[apid].add(rows.compress(own), offsets[own])
            for number in np.unique(files[own]).tolist():
                first, last = rows["time"][own & (files == number)][[0, -1]].tolist()
                spans[number][apid] = spans[number].get(apid, (first,))[0], last
    assert totals
    accounts = tuple(
        ApidAccount(spacecraft, apid, found.offset, tuple(sorted(found.channels)), tuple(found.gaps), found.totals)
        for apid, found in sorted(apids.items())
        if found.totals
    )
    listed = tuple(
        DataFile(
            f"{name[:-2]}{number:02d}.{name[0]}DS",
            tuple((spacecraft, apid, *span) for apid, span in sorted(held.items())),
        )
        for number, held in enumerate([{}, *spans])
    )
    kind = EXPEDITED if name[0] == "E" else PRODUCTION
    return ConstructionRecord(kind, name, ((received[0], received[1]),), totals, created, accounts, listed), ends


def cut(chunks: Callable[[], Iterator[bytes]], ends: list[int]) -> list[Payload]:
    """One flow of octets as several files. Read in order, they share one pass over it."""
    flow, rest, position = chunks(), b"", 0

    def part(start: int, end: int) -> Payload:
        def read() -> Iterator[bytes]:
            nonlocal flow, rest, position
            if position > start:
                flow, rest, position = chunks(), b"", 0
            while position < end:
                rest = rest or next(flow)
                size = min(len(rest), (start if position < start else end) - position)
                piece, rest, position = rest[:size], rest[size:], position + size
                if position > start:
                    yield piece

        return Payload(end - start, read)

    return [part(start, end) for start, end in zip([0, *ends], ends, strict=False)]
