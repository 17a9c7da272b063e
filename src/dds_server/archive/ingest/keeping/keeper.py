"""The one place where records enter the archive: what is new goes into segments, and the rest is noted as repeats."""

from collections import defaultdict
from functools import partial

import numpy as np

from dds_server.archive.ingest.batch import Batch, store_batch
from dds_server.archive.ingest.keeping.duplicates import Verdict
from dds_server.archive.ingest.keeping.gathering import SMALL, Gatherer
from dds_server.archive.ingest.keeping.shelf import Content, Extent, Lot, Shelf
from dds_server.archive.storage.repeats import make_repeats
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.turn import Turn
from dds_server.formats.columns import Mask


class Keeper:
    """Writes within one turn, for any number of ingests. Small pieces of a stream share segments, until `flush`."""

    def __init__(self, turn: Turn, spares_damage: bool = False) -> None:
        self._turn = turn
        self._gatherer = Gatherer(turn)
        self._written: dict[int, list[Lot]] = defaultdict(list)
        self._segments_seen = 0
        self.shelf = Shelf(turn.store, self._of_this_turn, spares_damage)
        """The archive with all that this turn has kept so far."""

    def keep(self, verdict: Verdict) -> None:
        """Store the new records of a verdict, and note the others as repeats."""
        self.store(verdict.batch, verdict.is_new)
        self.note_repeats(verdict)

    def store(self, batch: Batch, chosen: Mask) -> None:
        """Write the chosen records. A stream's small piece is held back, to share a segment."""
        for stream, numbers in batch.streams.items():
            new = batch.take(numbers[chosen[numbers]])
            if new.rows["length"].sum() >= SMALL:
                store_batch(self._turn, new)
            elif len(new.rows):
                self._gatherer.add(stream, new)

    def note_repeats(self, verdict: Verdict) -> None:
        """Write down which stored record holds each duplicate."""
        batch = verdict.batch
        is_new = verdict.is_new
        if not is_new.all():
            order = np.concatenate(list(batch.streams.values()))  # so that neighbours are alike, and deflate well
            again = order[~is_new[order]]
            found = make_repeats(batch.rows.take(again), verdict.holders[again], batch.headers[again])
            self._turn.write_repeats(found)

    def flush(self) -> None:
        self._gatherer.flush()

    def _of_this_turn(self, stream: int) -> list[Lot]:
        """List what this turn has written or holds back of one stream."""
        for info in self._turn.segments[self._segments_seen :]:
            self._written[info.stream].append(Lot(Extent.of_segment(info), partial(_open, self._turn, info)))
        self._segments_seen = len(self._turn.segments)
        return self._written[stream] + self._gatherer.lots(stream)


def _open(turn: Turn, info: SegmentInfo) -> Content:
    turn.wait_for_writes()
    return Content.of_segment(turn.store, info)
