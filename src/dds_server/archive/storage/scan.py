"""Merging any number of overlapping segments into delivery order, in bounded memory."""

import heapq
import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from dds_server.archive.storage import interleaving
from dds_server.archive.storage.segment import PAGE, LastBlocks, Segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.formats.columns import Integers, Octets, copy_equal_ranges, gather, starts_of
from dds_server.formats.esa.ddsheader import OFF_LINE
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model import filters
from dds_server.model.filters import Field
from dds_server.model.records import Records, Rows, delivery_order, in_order, join, origins
from dds_server.model.result import Chunk

BATCH_ROWS = 16384
BATCH_OCTETS = 1 << 20
MAX_TIED = 200_000
"""More records than this at one instant are delivered as they came, not by sequence count."""

_OPEN_SEGMENTS = 2048
_FEW_SEGMENTS = 64
"""Records of one length are copied straight into place if they come from no more segments than this."""
_UNOPENED = -1
"""In the heap of a merge, this stands in place of a page for a segment whose pages are not in it yet."""
_larger_batches = threading.Semaphore(1)
"""Batches of six times the size are quicker. Only one scan at a time may have them, which bounds the memory."""
_KIND = ("stream", "type", "subtype", "p1", "p2", "channel")


class Kinds(Protocol):
    """Knows packets' types, subtypes and identifiers better than an index that another profile wrote."""

    def correct(self, info: SegmentInfo, segment: Segment, rows: Rows, selection: Selection) -> None: ...


class Scan:
    """Runs a selection over a fixed list of segments. It can be run again, with the same outcome."""

    def __init__(
        self, root: Path, infos: Sequence[SegmentInfo], selection: Selection, kinds: Kinds | None = None
    ) -> None:
        self.kinds = kinds
        self.root = root
        self.infos = infos
        self.selection = selection
        self._open: OrderedDict[int, Segment] = OrderedDict()
        self._last_blocks: LastBlocks = {}
        self._since, self._until = filters.bounds(selection.filter, Field.TIME)

    def segment(self, number: int) -> Segment:
        """Return the reader of a segment, by its place in `infos`."""
        if number not in self._open:
            if len(self._open) >= _OPEN_SEGMENTS:
                self._open.popitem(last=False)
            self._open[number] = Segment(self.root, self.infos[number], self._last_blocks)
        return self._open[number]

    def pages(self, number: int) -> range:
        """Find the pages of a segment that the filter's times can touch."""
        pages = self.segment(number).pages
        return range(
            int(np.searchsorted(pages["last"], max(self._since, EARLIEST))),
            int(np.searchsorted(pages["first"], min(self._until, LATEST), "right")),
        )

    def matching(self, number: int, pages: range) -> Rows:
        """Read the rows of these pages that the selection's ingests and filter let through."""
        info = self.infos[number]
        after, last = self.selection.arrivals
        rows = self.segment(number).rows(pages.start, max(pages.start, pages.stop))
        rows["segment"] = number
        if not self.selection.takes_all_ingests_of(info):
            rows = rows.compress((rows["arrival"] > after) & (rows["arrival"] <= last))
        if self.selection.only is not None:
            rows = rows.compress(np.isin(rows["arrival"], self.selection.only))
        if self.kinds:
            self.kinds.correct(info, self.segment(number), rows, self.selection)
        if self.selection.filter is not None:
            keep = self.selection.passing(rows)
            if not keep.all():
                rows = rows.compress(keep)
        return rows

    def rows(self) -> Iterator[Rows]:
        """Give the selected index rows, in delivery order."""
        batches = self._merged()
        if self.selection.sample_rate > 1:
            batches = _sampled(batches, self.selection.sample_rate)
        if self.selection.volume is not None:
            batches = _limited(batches, self.selection.volume, self.selection.ceiling or LATEST)
        return (rows for rows in batches if len(rows))

    def _merged(self) -> Iterator[Rows]:
        """Load pages in the order of their first keys, and give the rows that lie before the next page's.

        A key is a time of reception, which is 0 unless the order goes by that, and then a packet's time.
        """
        by_reception = self.selection.by_reception
        overlap = max(1, _overlap(self.infos))
        stride = 1 if by_reception else max(1, min(8, 32 // overlap))  # pages that are loaded at once
        # Until each of the overlapping segments has had its stride, a sort would complete little.
        enough = min(max(BATCH_ROWS, overlap * stride * PAGE), 2 * BATCH_ROWS)
        heap = []
        for number, info in enumerate(self.infos):
            received = info.first_received if by_reception else 0
            heap.append((received, info.first_time, info.stream, info.first_arrival, number, _UNOPENED))
        heapq.heapify(heap)
        waiting = join([])
        while heap:
            parts = [waiting]
            loaded = 0
            first_key = heap[0][:2]
            wanted = max(enough, len(waiting) // 2)
            while heap:
                # While pages start at the same instant, sorting would give nothing that is complete.
                is_tied = heap[0][:2] == first_key and len(waiting) + loaded < MAX_TIED
                if loaded >= wanted and not is_tied:
                    break
                _, _, stream, first_ingest, number, page = heapq.heappop(heap)
                pages = self.pages(number)
                if page == _UNOPENED:
                    for page in pages[::stride]:
                        first, _, first_received = self.segment(number).pages[page].tolist()
                        received = first_received if by_reception else 0
                        heapq.heappush(heap, (received, first, stream, first_ingest, number, page))
                else:
                    parts.append(self.matching(number, range(page, min(page + stride, pages.stop))))
                    loaded += max(len(parts[-1]), PAGE // 16)
            rows = join(parts)
            if by_reception or not in_order(rows):
                rows = rows.take(delivery_order(rows, by_reception))
            ready = len(rows)
            if heap:
                ready = _count_complete(rows, heap[0][:2], by_reception)
            yield rows[:ready]
            waiting = rows[ready:]

    def rows_as_they_came(self) -> Iterator[Rows]:
        """Give the selected rows by ingest, and by place within it.

        Memory holds the segments whose records came at the same time.
        """
        firsts = []
        for number in range(len(self.infos)):
            rows = self.matching(number, self.pages(number))
            if len(rows):
                firsts.append((int(origins(rows).min()), number))
        firsts.sort()
        waiting = join([])
        for (_, number), (bound, _) in pairwise([*firsts, (LATEST, 0)]):
            rows = join([waiting, self.matching(number, self.pages(number))])
            rows = rows.take(np.argsort(origins(rows), kind="stable"))
            ready = int(np.searchsorted(origins(rows), bound))
            if ready:
                yield rows[:ready]
            waiting = rows[ready:]

    def records(self, batches: Iterable[Rows] | None = None) -> Iterator[Records]:
        """Give the selected records, or those of these rows, with their octets, checked against their checksums."""
        for part in self._parts(batches):
            data = self.octets(part, bare=False)
            header_size = self.segment(int(part["segment"][0])).header_size
            yield Records(part, data, header_size)

    def _parts(self, batches: Iterable[Rows] | None = None) -> Iterator[Rows]:
        with _batch_size() as most:
            if batches is None:
                batches = self.rows()
            for rows in batches:
                yield from _even_parts(rows, most)

    def bare(self) -> Iterator[Chunk]:
        """Give the selected records' octets, without their DDS headers."""
        return self.chunks(bare=True)

    def chunks(self, bare: bool = False) -> Iterator[Chunk]:
        """Give the selected records' octets, without their rows."""
        streams = self._plain_streams()
        if streams is None:
            yield from (self.octets(part, bare) for part in self._parts())
            return
        with _batch_size() as most:
            at_once = interleaving.pages_ahead(len(streams), most)
            runs = [self._runs(numbers, at_once) for numbers in streams]
            yield from interleaving.interleaved(runs, bare, most, rows_ahead=at_once * PAGE)

    def _plain_streams(self) -> list[list[int]] | None:
        """List each stream's segments by time, if they follow one another and the selection is one range of each."""
        selection = self.selection
        is_window = filters.is_window(selection.filter) and selection.sample_rate == 1 and selection.volume is None
        if not is_window or not all(map(selection.takes_all_ingests_of, self.infos)):
            return None
        streams: dict[int, list[int]] = {}
        for number, info in sorted(enumerate(self.infos), key=lambda entry: (entry[1].stream, entry[1].first_time)):
            earlier = streams.setdefault(info.stream, [])
            if earlier and self.infos[earlier[-1]].last_time >= info.first_time:
                return None
            earlier.append(number)
        if len(streams) > interleaving.MAX_STREAMS:
            return None
        return list(streams.values())

    def _runs(self, numbers: list[int], at_once: int) -> Iterator[interleaving.Run]:
        since = max(self._since, EARLIEST)
        until = min(self._until, LATEST)
        for number in numbers:
            yield from interleaving.runs_in(self.segment(number), self.pages(number), since, until, at_once)

    def octets(self, rows: Rows, bare: bool) -> bytes:
        """Read the records that these rows point to, end to end. If `bare`, their DDS headers are left out."""
        numbers = np.ascontiguousarray(rows["segment"])
        header_size = self.segment(int(numbers[0])).header_size
        skip = header_size if bare else 0
        offsets = rows["offset"].astype(np.int64) + skip
        lengths = rows["length"].astype(np.int64) - skip
        keys = numbers.astype(np.uint16) if len(self.infos) < 1 << 16 else numbers  # NumPy sorts 16 bits by radix
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        pieces = (self.segment(int(numbers[group[0]])).read(offsets[group], lengths[group]) for group in groups)
        if len(groups) > _FEW_SEGMENTS or lengths.min() < lengths.max():
            return _gathered(list(pieces), order, lengths).tobytes()
        width = int(lengths[0])
        data = np.empty(len(rows) * width, np.uint8)
        for group, (piece, within) in zip(groups, pieces, strict=True):
            copy_equal_ranges(data, group * width, piece, within, width)
        return data.tobytes()


def _count_complete(rows: Rows, next_key: tuple[int, int], by_reception: bool) -> int:
    """Count the sorted rows that lie before the key of the next page. Those at it count too if they are too many."""
    received, time = next_key
    start = 0
    stop = len(rows)
    if by_reception:
        start = int(np.searchsorted(rows["received"], received, "left"))
        stop = int(np.searchsorted(rows["received"], received, "right"))
    times = rows["time"][start:stop]
    first_tied = start + int(np.searchsorted(times, time, "left"))
    beyond_tied = start + int(np.searchsorted(times, time, "right"))
    if beyond_tied - first_tied > MAX_TIED:
        return beyond_tied
    return first_tied


@contextmanager
def _batch_size() -> Iterator[int]:
    """Say how many octets a scan may make at once, for as long as it runs."""
    is_larger = _larger_batches.acquire(blocking=False)
    try:
        if is_larger:
            yield 6 * BATCH_OCTETS
        else:
            yield BATCH_OCTETS
    finally:
        if is_larger:
            _larger_batches.release()


def _even_parts(rows: Rows, most: int) -> list[Rows]:
    """Cut into parts of about one size, up to `most` octets. One is sent while the next is made, so neither waits."""
    ends = np.cumsum(rows["length"], dtype=np.int64)
    size = int(ends.max(initial=0))
    count = max(1, math.ceil(size / most))
    cuts = np.searchsorted(ends, np.arange(1, count) * size // count, "right")
    return [part for part in np.split(rows, cuts) if len(part)]


def _gathered(pieces: list[tuple[Octets, Integers]], order: Integers, lengths: Integers) -> Octets:
    """Put records end to end from pieces, each of which has the octets of some records and where those start.

    Taken piece by piece, the records are those that `order` numbers.
    """
    buffers = [piece for piece, _ in pieces]
    bases = starts_of(np.array([len(buffer) for buffer in buffers]))
    starts = np.empty_like(lengths)
    starts[order] = np.concatenate([within + base for (_, within), base in zip(pieces, bases, strict=True)])
    data = np.concatenate(buffers) if len(buffers) > 1 else buffers[0]
    return gather(data, starts, lengths)


def _overlap(infos: Sequence[SegmentInfo]) -> int:
    """Count the most segments that cover any one instant."""
    firsts = np.sort([info.first_time for info in infos])
    ended = np.searchsorted(np.sort([info.last_time for info in infos]), firsts)
    return int((np.arange(1, len(infos) + 1) - ended).max(initial=0))


def _sampled(batches: Iterable[Rows], rate: int) -> Iterator[Rows]:
    """Keep the first and every Nth of each kind of packet on each service (ESA RO-ESC-IF-5003, 7.1.3.13)."""
    seen: dict[tuple[int, ...], int] = {}
    for rows in batches:
        if not len(rows):
            continue
        keys = np.stack([*(rows[name] for name in _KIND), rows["sle"] >= OFF_LINE])
        order = np.lexsort(keys)
        keep = np.zeros(len(rows), bool)
        for group in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
            kind = tuple(keys[:, group[0]].tolist())
            before = seen.get(kind, 0)
            first = min(-before % rate, len(group))
            step = min(rate, len(group))
            keep[group[first::step]] = True
            seen[kind] = before + len(group)
        yield rows.compress(keep)


def _limited(batches: Iterable[Rows], volume: int, ceiling: int) -> Iterator[Rows]:
    """Stop with the record that reaches `volume` octets, or before it if it passes `ceiling`."""
    sent = 0
    for rows in batches:
        totals = sent + np.cumsum(rows["length"], dtype=np.int64)
        last = int(np.searchsorted(totals, volume))
        if last < len(rows):
            if totals[last] <= ceiling:
                yield rows[: last + 1]
            else:
                yield rows[:last]
            return
        yield rows
        if len(rows):
            sent = int(totals[-1])
