"""A view of the archive with what links have received and is not yet folded. That makes segments in memory."""

from contextlib import AbstractContextManager, suppress

from dds_server.archive.ingest.batch import in_delivery_order, joined
from dds_server.archive.ingest.folding import fold, unfolded
from dds_server.archive.ingest.unfolded import MAX_KEPT, read_unfolded
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.segment import build_segment
from dds_server.archive.storage.segmentinfo import InMemory, SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.config.profile import Packets
from dds_server.errors import DdsError
from dds_server.formats.times import LATEST
from dds_server.model import filters
from dds_server.model.filters import Field
from dds_server.model.refusal import Reason, Refusal

MAX_IN_MEMORY = 12 << 20
"""With more octets than this to be folded, an answer waits until they are."""
_SURELY_KEPT = MAX_KEPT // 8
"""Octets of journals that fit into memory even as the smallest packets, with their index rows."""


class _WithJournals(Snapshot):
    """A view that has the journals' packets too. A selection that is bounded by ingests does not see those."""

    def __init__(self, store: Store, layout: Packets) -> None:
        recent = read_unfolded(store, layout)
        super().__init__(store, recent.arrival)
        self._parts = recent.parts
        self._forgotten = recent.forgotten
        self._recent = {stream for part in self._parts for stream in part.new}
        self._segments: dict[int, SegmentInfo] = {}

    def streams(self) -> list[int]:
        return list({*super().streams(), *self._recent, *self._forgotten})

    def _unlisted(self, selection: Selection) -> list[SegmentInfo]:
        if selection.arrivals[1] < LATEST:
            return []
        since, until = filters.bounds(selection.filter, Field.TIME)
        for stream in self._forgotten.keys() & selection.streams:
            first, last = self._forgotten[stream]
            if first <= until and last >= since:
                raise Refusal(Reason.UNAVAILABLE, f"a link's packets of APID {stream} wait to be folded; try later")
        streams = sorted(self._recent.intersection(selection.streams))
        return [self._segment(stream) for stream in streams if self._has_between(stream, since, until)]

    def _has_between(self, stream: int, since: int, until: int) -> bool:
        extents = (part.extent(stream) for part in self._parts if stream in part.new)
        return any(extent.first_time <= until and extent.last_time >= since for extent in extents)

    def _segment(self, stream: int) -> SegmentInfo:
        """Make a segment in memory of a stream's new packets, once."""
        if stream not in self._segments:
            pieces = [part.of_stream(stream).compact() for part in self._parts if stream in part.new]
            batch = in_delivery_order(joined(pieces))
            info, octets = build_segment("journal", batch.rows, batch.records(), batch.header_size)
            self._segments[stream] = InMemory(**vars(info), content=b"".join(octets))
        return self._segments[stream]


def _is_too_much(store: Store, config: Config) -> bool:
    """Say whether more waits to be folded than an answer should hold in memory."""
    if sum(journal.size for journal in journals(store.journal_dir)) <= min(MAX_IN_MEMORY, _SURELY_KEPT):
        return False
    size = sum(journal.size - start for journal, start in unfolded(store).items())
    return size > MAX_IN_MEMORY or bool(read_unfolded(store, config.profile.packets).forgotten)


def with_journals(store: Store, config: Config) -> AbstractContextManager[Snapshot]:
    """Open a view with the journals' packets. If those are too many for memory, they are folded first."""
    if _is_too_much(store, config):
        with suppress(DdsError, OSError):  # the view then refuses only those whom the fault concerns
            fold(store, config)
            return snapshot(store)
    return snapshot(store, lambda store: _WithJournals(store, config.profile.packets))
