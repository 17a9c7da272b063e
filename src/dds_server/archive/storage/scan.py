"""Merging any number of overlapping segments into delivery order, in bounded memory."""

import heapq
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from dds_server.archive.storage import interleaving
from dds_server.archive.storage.segment import PAGE, InMemory, LastBlocks, Segment, SegmentInfo
from dds_server.formats.columns import Integers, Mask, Octets, copy_equal_ranges, gather, starts_of
from dds_server.formats.esa.ddsheader import OFF_LINE
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, Field, Filter
from dds_server.model.records import Records, Rows, delivery_order, in_order, join, origins

BATCH_ROWS = 16384
BATCH_OCTETS = 2 << 20
MAX_TIED = 200_000
"""More records than this at one instant are delivered as they came, not by sequence count."""

_OPEN_SEGMENTS = 2048
_FEW_SEGMENTS = 64
_larger_batches = threading.Semaphore(2)
"""Batches of thrice the size are a third quicker. So few scans at once may have them, which bounds the memory."""
_KIND = ("stream", "type", "subtype", "p1", "p2", "channel")
KIND_FIELDS = frozenset({Field.TYPE, Field.SUBTYPE, Field.P1, Field.P2})


@dataclass(frozen=True)
class Selection:
    """Which records, in which order. The filter is anchored."""

    streams: tuple[int, ...]
    filter: Filter | None = None
    arrivals: tuple[int, int] = (0, LATEST)
    sample_rate: int = 1
    volume: int | None = None
    """The record that reaches this many octets is the last..."""
    ceiling: int | None = None
    """...unless it passes this many."""

    only: tuple[int, ...] | None = None
    """Of `arrivals`, only these."""

    @property
    def by_reception(self) -> bool:
        used = filters.fields(self.filter)
        return Field.RECEIVED in used and Field.TIME not in used

    @property
    def goes_by_kind(self) -> bool:
        """Whether a packet's type, subtype or identifiers can decide if it is taken."""
        return self.sample_rate > 1 or not KIND_FIELDS.isdisjoint(filters.fields(self.filter))

    def takes_all_ingests_of(self, info: SegmentInfo) -> bool:
        after, last = self.arrivals
        inside = after < info.first_arrival and info.last_arrival <= last
        return self.only is None and (inside or isinstance(info, InMemory))

    def passing(self, rows: Rows) -> Mask:
        """Which rows the filter lets through."""
        if self.filter is None:
            return np.ones(len(rows), bool)
        return np.asarray(
            filters.evaluate(self.filter, lambda leaf: OPERATORS[leaf.operator](rows[leaf.field.value], leaf.value))
        )


class Kinds(Protocol):
    """Knows packets' types, subtypes and identifiers better than an index that another profile wrote."""

    def correct(self, info: SegmentInfo, segment: Segment, rows: Rows, selection: Selection) -> None: ...


class Scan:
    """A selection over a fixed list of segments. It can be run again, with the same outcome."""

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
        if number not in self._open:
            if len(self._open) >= _OPEN_SEGMENTS:
                self._open.popitem(last=False)
            self._open[number] = Segment(self.root, self.infos[number], self._last_blocks)
        return self._open[number]

    def pages(self, number: int) -> range:
        """The pages of a segment that the filter's times can touch."""
        pages = self.segment(number).pages
        return range(
            int(np.searchsorted(pages["last"], max(self._since, EARLIEST))),
            int(np.searchsorted(pages["first"], min(self._until, LATEST), "right")),
        )

    def matching(self, number: int, pages: range) -> Rows:
        info, (after, last) = self.infos[number], self.selection.arrivals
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
            rows = rows if keep.all() else rows.compress(keep)
        return rows

    def rows(self) -> Iterator[Rows]:
        """The selected index rows, in delivery order."""
        batches = self._merged()
        if self.selection.sample_rate > 1:
            batches = _sampled(batches, self.selection.sample_rate)
        if self.selection.volume is not None:
            batches = _limited(batches, self.selection.volume, self.selection.ceiling or LATEST)
        return (rows for rows in batches if len(rows))

    def _merged(self) -> Iterator[Rows]:
        """Load pages in the order of their first keys; what lies before the next page's is complete."""
        by_reception = self.selection.by_reception
        overlap = max(1, _overlap(self.infos))
        stride = 1 if by_reception else max(1, min(8, 32 // overlap))
        # Until each of the overlapping segments has had its stride, a sort would complete little.
        enough = min(max(BATCH_ROWS, overlap * stride * PAGE), 2 * BATCH_ROWS)
        heap = [
            (info.first_received * by_reception, info.first_time, info.stream, info.first_arrival, number, -1)
            for number, info in enumerate(self.infos)
        ]
        heapq.heapify(heap)
        waiting = join([])
        while heap:
            parts, loaded, first_key = [waiting], 0, heap[0][:2]
            # While pages start at the same instant, sorting would give nothing that is complete.
            while heap and loaded < max(
                enough, len(waiting) // 2, (MAX_TIED - len(waiting)) * (heap[0][:2] == first_key)
            ):
                *_, stream, arrival, number, page = heapq.heappop(heap)
                pages = self.pages(number)
                if page >= 0:
                    parts.append(self.matching(number, range(page, min(page + stride, pages.stop))))
                    loaded += max(len(parts[-1]), PAGE // 16)
                    continue
                for page in pages[::stride]:
                    first, _, received = self.segment(number).pages[page].tolist()
                    heapq.heappush(heap, (received * by_reception, first, stream, arrival, number, page))
            rows = join(parts)
            rows = rows.take(delivery_order(rows, by_reception)) if by_reception or not in_order(rows) else rows
            ready = len(rows)
            if heap:
                major = rows["received"] * by_reception
                start, stop = (int(np.searchsorted(major, heap[0][0], side)) for side in ("left", "right"))
                tied = [
                    start + int(np.searchsorted(rows["time"][start:stop], heap[0][1], side))
                    for side in ("left", "right")
                ]
                ready = tied[1] if tied[1] - tied[0] > MAX_TIED else tied[0]
            yield rows[:ready]
            waiting = rows[ready:]

    def rows_as_they_came(self) -> Iterator[Rows]:
        """By ingest, and by place within it. Memory holds the segments whose records came at the same time."""
        firsts = []
        for number in range(len(self.infos)):
            if len(rows := self.matching(number, self.pages(number))):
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
        """The selected records, or those of these rows, with their octets, checked against their checksums."""
        for part in self._parts(batches):
            yield Records(part, self.octets(part, False), self.segment(int(part["segment"][0])).header_size)

    def _parts(self, batches: Iterable[Rows] | None = None) -> Iterator[Rows]:
        with _batch_size() as most:
            for rows in self.rows() if batches is None else batches:
                yield from _even_parts(rows, most)

    def bare(self) -> Iterator[bytes]:
        """The selected records' octets, without their DDS headers."""
        return self.chunks(bare=True)

    def chunks(self, bare: bool = False) -> Iterator[bytes]:
        """The selected records' octets alone."""
        streams = self._plain_streams()
        if streams is None:
            yield from (self.octets(part, bare) for part in self._parts())
            return
        with _batch_size() as most:
            yield from interleaving.interleaved(map(self._runs, streams), bare, most)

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
        return list(streams.values()) if len(streams) <= interleaving.MAX_STREAMS else None

    def _runs(self, numbers: list[int]) -> Iterator[interleaving.Run]:
        since, until = max(self._since, EARLIEST), min(self._until, LATEST)
        for number in numbers:
            yield from interleaving.runs_in(self.segment(number), self.pages(number), since, until)

    def octets(self, rows: Rows, bare: bool) -> bytes:
        """The records that these rows point to, end to end."""
        numbers = np.ascontiguousarray(rows["segment"])
        skip = self.segment(int(numbers[0])).header_size * bare
        offsets, lengths = rows["offset"].astype(np.int64) + skip, rows["length"].astype(np.int64) - skip
        order = np.argsort(numbers.astype(np.uint16) if len(self.infos) < 65536 else numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        pieces = (self.segment(int(numbers[group[0]])).read(offsets[group], lengths[group]) for group in groups)
        if len(groups) > _FEW_SEGMENTS or lengths.min() < lengths.max():
            return _gathered(list(pieces), order, lengths).tobytes()
        width = int(lengths[0])
        data = np.empty(len(rows) * width, np.uint8)
        for group, (piece, within) in zip(groups, pieces, strict=True):
            copy_equal_ranges(data, group * width, piece, within, width)
        return data.tobytes()


@contextmanager
def _batch_size() -> Iterator[int]:
    """Say how many octets a scan may make at once, for as long as it runs."""
    is_larger = _larger_batches.acquire(blocking=False)
    try:
        yield BATCH_OCTETS * (3 if is_larger else 1)
    finally:
        if is_larger:
            _larger_batches.release()


def _even_parts(rows: Rows, most: int) -> list[Rows]:
    """Cut into parts of about one size, up to `most` octets. One is sent while the next is made, so neither waits."""
    ends = np.cumsum(rows["length"], dtype=np.int64)
    size = int(ends.max(initial=0))
    count = max(1, -(-size // most))
    cuts = np.searchsorted(ends, np.arange(1, count) * size // count, "right")
    return [part for part in np.split(rows, cuts) if len(part)]


def _gathered(pieces: list[tuple[Octets, Integers]], order: Integers, lengths: Integers) -> Octets:
    """Each piece has the octets of some records, and where those start. In a row, they are the records of `order`."""
    starts, bases = np.empty_like(lengths), starts_of(np.array([len(piece) for piece, _ in pieces]))
    starts[order] = np.concatenate([within + base for (_, within), base in zip(pieces, bases, strict=True)])
    return gather(np.concatenate([piece for piece, _ in pieces]) if len(pieces) > 1 else pieces[0][0], starts, lengths)


def _overlap(infos: Sequence[SegmentInfo]) -> int:
    """The most segments that cover any one instant."""
    firsts = np.sort([info.first_time for info in infos])
    ended = np.searchsorted(np.sort([info.last_time for info in infos]), firsts)
    return int((np.arange(1, len(infos) + 1) - ended).max(initial=0))


def _sampled(batches: Iterable[Rows], rate: int) -> Iterator[Rows]:
    """The first and every Nth of each kind of packet on each service (ESA RO-ESC-IF-5003, 7.1.3.13)."""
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
            keep[group[min(-before % rate, len(group)) :: min(rate, len(group))]] = True
            seen[kind] = before + len(group)
        yield rows.compress(keep)


def _limited(batches: Iterable[Rows], volume: int, ceiling: int) -> Iterator[Rows]:
    sent = 0
    for rows in batches:
        totals = sent + np.cumsum(rows["length"], dtype=np.int64)
        last = int(np.searchsorted(totals, volume))
        if last < len(rows):
            yield rows[: last + int(totals[last] <= ceiling)]
            return
        yield rows
        sent = int(totals[-1]) if len(rows) else sent
