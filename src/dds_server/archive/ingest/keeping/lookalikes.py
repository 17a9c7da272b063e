"""Finding the stored packets that have the octets of incoming ones with no time of their own."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from itertools import compress

import numpy as np
from zlib_ng.zlib_ng import crc32

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeping.copies import BORROWED_WITHIN, Copies, Copy, Lookalike
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.shelf import Content, Extent, Lot, Shelf, Spans
from dds_server.archive.ingest.keeping.timed import among, by_clock, come_twice, shapes
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, Mask, slices
from dds_server.formats.framing.chunks import Slices
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_exact_time, origins

UNDATED_SEARCHED = 200_000
"""For a source with no on-board time, so many packets of each APID are searched on each side of its start."""

_LOTS_REMEMBERED = 20_000
_COPIES_REMEMBERED = 250_000
_WORTH_REMEMBERING = 50
"""The copies of a packet are remembered if there are so many."""


class _Found:
    """The stored copies of some incoming packets, by their octets."""

    def __init__(self, packets: Slices) -> None:
        self._packets = packets
        self.copies: dict[bytes, list[Copy]] = defaultdict(list)

    @cached_property
    def incoming(self) -> list[bytes]:
        return slices(self._packets.data, self._packets.starts, self._packets.lengths)

    @cached_property
    def wanted(self) -> set[bytes]:
        return set(self.incoming)


class Finder:
    """Searches the shelf for copies of one source's packets."""

    def __init__(self, shelf: Shelf, provenance: Provenance) -> None:
        self._shelf = shelf
        self._provenance = provenance
        self._windows: dict[int, tuple[int, int]] = {}
        self._all_own: set[tuple[int, Extent]] = set()
        """The lots that turned out to have nothing of other sources."""
        self._remembered: dict[tuple[tuple[str, ...], bytes], Copies] = {}

    def is_own(self, rows: Rows) -> Mask:
        """Say which of these stored rows are from this source."""
        provenances, which = self._shelf.provenances.of(rows["arrival"])
        return np.array([one.source == self._provenance.source for one in provenances], bool)[which]

    def find(
        self, batch: Batch, first: int, start: int | None, anchor_times: Integers, with_own: bool
    ) -> Iterator[tuple[int, Lookalike]]:
        """Yield the rows of one stream, from `first` on, that have copies: each one's number, and its `Lookalike`.

        Copies are looked for near each row's own time and near `anchor_times`; and for a row with no clock, round
        `start` if that is given. Copies from the same source are of use only `with_own`.
        """
        rows = batch.rows
        stream = int(rows["stream"][0])
        window = None
        if start is not None and (rows["clock"] == NO_CLOCK).any():
            window = self._window(stream, start)
        found = _Found(batch.bodies)
        copies = self._copies(batch, self._lots_near(rows, anchor_times, window), with_own, found)
        if not copies:
            return
        numbers = rows["position"].astype(np.int64) + self._provenance.base
        columns = (numbers.tolist(), rows["time"].tolist(), rows["clock"].tolist(), rows["timing"].tolist())
        for row, (octets, number, time, clock, timing) in enumerate(zip(found.incoming, *columns, strict=True)):
            if row >= first and octets in copies:
                is_segment = timing == Timing.SEGMENT
                checksum = crc32(octets[HEADER_SIZE:])
                also = window if clock == NO_CLOCK else None
                yield row, Lookalike(number, stream, time, clock, is_segment, checksum, copies[octets], also)

    def _lots_near(self, rows: Rows, anchor_times: Integers, window: tuple[int, int] | None) -> list[Lot]:
        """Find the lots that have these rows' clocks, or times near theirs or the anchors', or times in the window."""
        centres = np.append(rows["time"], anchor_times)
        lows = centres - BORROWED_WITHIN
        highs = centres + BORROWED_WITHIN
        if window:
            lows = np.append(lows, window[0])
            highs = np.append(highs, window[1])
        clocks = rows["clock"][rows["clock"] != NO_CLOCK]
        return self._shelf.near(int(rows["stream"][0]), Spans.around(clocks), Spans(lows, highs))

    def _copies(self, batch: Batch, lots: list[Lot], with_own: bool, found: _Found) -> dict[bytes, Copies]:
        """Collect the copies of a batch's packets by their octets: in these lots, and `with_own` in the batch too."""
        rows = batch.rows
        stream = int(rows["stream"][0])
        listed: dict[bytes, Copies] = {}
        if self._provenance.is_live and not with_own:
            segments = [lot for lot in lots if lot.listed and (stream, lot.extent) not in self._all_own]
            if segments:
                listed = self._in_segments(batch, segments, found)
            lots = [lot for lot in lots if not lot.listed]
        for lot in lots:
            with self._shelf.reading(lot):
                self._search(lot, rows, with_own, found)
        if with_own:
            content = Content.of_batch(batch)
            repeats_a_clock = come_twice(by_clock(rows)) & (rows["clock"] != NO_CLOCK)
            self._collect(content, content.rows.compress(repeats_a_clock), found)
        copies = dict(listed)
        for octets, some in found.copies.items():
            if octets in listed:
                some = some + listed[octets].all
            copies[octets] = Copies(some, self._provenance.source)
        return copies

    def _in_segments(self, batch: Batch, lots: list[Lot], of_batch: _Found) -> dict[bytes, Copies]:
        """Find the copies in these segments. They are remembered, since a heartbeat has the same in every batch."""
        names = tuple(lot.listed.path for lot in lots if lot.listed)
        if sum(len(copies.all) for copies in self._remembered.values()) > _COPIES_REMEMBERED:
            self._remembered.clear()
        known = {octets: copies for (where, octets), copies in self._remembered.items() if where == names}
        unknown = batch
        if known:
            unknown = batch.only(np.array([octets not in known for octets in of_batch.incoming]))
        if not len(unknown.rows):
            return known
        found = _Found(unknown.bodies)
        for lot in lots:
            with self._shelf.reading(lot):
                if self._shelf.may_hold(lot, unknown.bodies).any():
                    self._search(lot, unknown.rows, with_own=False, found=found)
        for octets, some in found.copies.items():
            copies = Copies(some, self._provenance.source)
            known[octets] = copies
            if len(some) >= _WORTH_REMEMBERING:
                self._remembered[names, octets] = copies
        return known

    def _search(self, lot: Lot, rows: Rows, with_own: bool, found: _Found) -> None:
        """Enter the copies that one lot has of these rows."""
        name = int(rows["stream"][0]), lot.extent
        if name in self._all_own and not with_own:
            return
        content = lot.open()
        old = content.rows
        is_own = self.is_own(old)
        if is_own.all():
            if len(self._all_own) > _LOTS_REMEMBERED:
                self._all_own.clear()
            self._all_own.add(name)
        is_wanted = ~is_own & among(shapes(old), shapes(rows))
        if with_own:
            is_wanted |= is_own & among(by_clock(old), by_clock(rows)) & (old["clock"] != NO_CLOCK)
        self._collect(content, old.compress(is_wanted), found)

    def _collect(self, content: Content, old: Rows, found: _Found) -> None:
        """Enter those of the old rows that have the octets of an incoming one."""
        if not len(old):
            return
        bodies = content.each_body(old)
        wanted = found.wanted
        is_equal = [body in wanted for body in bodies]
        old = old.compress(is_equal)
        provenances, which = self._shelf.provenances.of(old["arrival"])
        sources = [provenances[index].source for index in which.tolist()]
        numbers = np.array([one.base for one in provenances], np.int64)[which] + old["position"]
        columns = (numbers, old["time"], old["clock"], origins(old), has_exact_time(old))
        links = [provenances[index].link for index in which.tolist()]
        copies = map(Copy, sources, *(column.tolist() for column in columns), links)
        for octets, copy in zip(compress(bodies, is_equal), copies, strict=True):
            found.copies[octets].append(copy)

    def _window(self, stream: int, start: int) -> tuple[int, int]:
        """Return the times within which the nearest packets lie. A link has only itself after its start."""
        if stream not in self._windows:
            after = 0 if self._provenance.is_live else self._distance(stream, start, 1)
            self._windows[stream] = start - self._distance(stream, start, -1), start + after
        return self._windows[stream]

    def _distance(self, stream: int, start: int, direction: int) -> int:
        """Return how far the nearest UNDATED_SEARCHED packets of other sources reach on one side."""
        nearest = np.empty(0, np.int64)
        with closing(self._shelf.outwards(stream, start, direction)) as lots:
            for distance, lot in lots:
                if len(nearest) == UNDATED_SEARCHED and distance >= nearest[-1]:
                    break
                with self._shelf.reading(lot):
                    rows = lot.open().rows
                    distances = direction * (rows["time"][~self.is_own(rows)] - start)
                    nearest = np.sort(np.append(nearest, distances[distances > 0]))[:UNDATED_SEARCHED]
        return int(nearest.max(initial=0))
