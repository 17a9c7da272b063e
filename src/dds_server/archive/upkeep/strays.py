"""Segments that nothing lists: those of a folder that has no ledger, or of a database that was lost before."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.turn import Turn
from dds_server.formats.columns import Mask, as_octets
from dds_server.model.records import Rows, origins


@dataclass(frozen=True)
class _Kept:
    """A segment that stays, and the range of its records' origins."""

    info: SegmentInfo
    first_origin: int
    last_origin: int

    def overlaps(self, other: "_Kept") -> bool:
        return other.first_origin <= self.last_origin and self.first_origin <= other.last_origin


class Strays:
    """Takes stray segments in, stream by stream. If compaction has left a record in two, one copy is enough.

    Their ingests' numbers are raised by `shift`, so that they meet none of those that are known.
    """

    def __init__(self, turn: Turn, shift: int) -> None:
        self._turn = turn
        self._root = turn.store.segment_dir
        self._shift = shift
        turn.balance.dates_records = bool(shift)

    def _kept(self, info: SegmentInfo) -> _Kept:
        places = origins(Segment(self._root, info).rows())
        return _Kept(info, int(places.min()), int(places.max()))

    def take(self, strays: Sequence[SegmentInfo], listed: Sequence[SegmentInfo]) -> None:
        """Take in one stream's strays. Of two copies of a record, a listed segment's stays, else the earlier one's."""
        if not strays:
            return
        kept = [self._kept(info) for info in listed]
        for info in strays:
            this = self._kept(info)
            rows = Segment(self._root, info).rows()
            copies = np.zeros(len(rows), bool)
            for other in kept:
                if this.overlaps(other):
                    copies |= self._copies(info, rows, other.info)
            kept.append(this)
            self._enter_as_merged(info, rows.compress(copies))
            rows = rows.compress(~copies)
            rows["arrival"] += self._shift
            if copies.any() or self._shift:
                self._replace(info, rows)

    def _enter_as_merged(self, info: SegmentInfo, rows: Rows) -> None:
        if len(rows):
            scan = Scan(self._root, [info], Selection(()))
            batch = Batch.of_records(rows, scan.octets(rows, bare=False), scan.segment(0).header_size)
            self._turn.balance.merged.add_records(rows, batch.headers, batch.bodies)

    def _replace(self, info: SegmentInfo, rows: Rows) -> None:
        """Retire a stray, and write these of its rows as a new segment."""
        if len(rows):
            scan = Scan(self._root, [info], Selection(()))
            self._turn.write(rows, as_octets(scan.octets(rows, bare=False)), scan.segment(0).header_size)
        self._turn.retired.add(info.path)

    def _copies(self, info: SegmentInfo, rows: Rows, other: SegmentInfo) -> Mask:
        """Mark the rows that the other segment has too, with the same origin and the same octets."""
        scan = Scan(self._root, [info, other], Selection(()))
        theirs = scan.segment(1).rows()
        theirs["segment"] = 1
        _, mine, matching = np.intersect1d(origins(rows), origins(theirs), return_indices=True)
        alike = rows["length"][mine] == theirs["length"][matching]
        mine = mine[alike]
        matching = matching[alike]
        copies = np.zeros(len(rows), bool)
        if len(mine):
            my_octets = as_octets(scan.octets(rows[mine], bare=True))
            their_octets = as_octets(scan.octets(theirs[matching], bare=True))
            lengths = rows["length"][mine].astype(np.int64) - scan.segment(0).header_size
            differing = np.searchsorted(np.cumsum(lengths), np.flatnonzero(my_octets != their_octets), "right")
            copies[np.delete(mine, differing)] = True
        return copies
