"""Duplicates among records that say which they are, by a clock of their own or by a time in their header.

The index finds suspects; their octets decide.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeping.shelf import Content, Lot, Shelf, Spans
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, as_octets, gather, slices
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_exact_time, is_self_dated, origins

_LOTS_FOR_CLASHES = 4


class Paired:
    """The stored records that stand for one of a file's records with a rough time, and so can stand for no other."""

    def __init__(self) -> None:
        self._by_ingest: dict[int, Mask] = {}

    def add(self, places: Integers) -> None:
        for arrival in np.unique(places >> 32).tolist():
            positions = places[places >> 32 == arrival] & 0xFFFFFFFF
            marks = self._by_ingest.get(arrival, np.zeros(0, bool))
            if positions.max() >= len(marks):
                marks = np.append(marks, np.zeros(int(positions.max()) + 1 - len(marks), bool))
            marks[positions] = True
            self._by_ingest[arrival] = marks

    def has(self, rows: Rows) -> Mask:
        found = np.zeros(len(rows), bool)
        for arrival in self._by_ingest.keys() & np.unique(rows["arrival"]).tolist():
            marks = self._by_ingest[arrival]
            chosen = (rows["arrival"] == arrival) & (rows["position"] < len(marks))
            found[chosen] = marks[rows["position"][chosen]]
        return found


class Search:
    """Looks for the holders of one stream's rows, none of which has only a borrowed time."""

    def __init__(self, batch: Batch, shelf: Shelf, paired: Paired | None = None) -> None:
        self._paired = paired or Paired()
        self._rows = batch.rows
        self._bodies = batch.bodies
        self._shelf = shelf
        self._timing = np.ascontiguousarray(batch.rows["timing"])
        self._clashes = np.zeros(len(batch.rows), bool)
        self._dated_otherwise = np.zeros(len(batch.rows), bool)
        self.holders = np.full(len(batch.rows), NEW)
        self.times = batch.rows["time"].copy()
        """Under which each is stored, or will be."""

    @property
    def clashing(self) -> int:
        """How many new packets have the count of a stored one, and its clock within a minute, as after a restart."""
        return int((self._clashes & (self.holders == NEW)).sum())

    @property
    def dated_otherwise(self) -> int:
        """How many duplicates have a time of their own that is not their holder's."""
        return int(self._dated_otherwise.sum())

    def by_clock_and_time(self, is_own: Callable[[Rows], Mask]) -> None:
        """`is_own` says which stored rows are from the same file or contact."""
        rows, is_bare = self._rows, is_self_dated(self._rows)
        clocks, times = Spans.around(rows["clock"][is_bare]), Spans.around(rows["time"][~is_bare])
        for number, lot in enumerate(self._shelf.near(int(rows["stream"][0]), clocks, times)):
            with self._shelf.reading(lot):
                content = lot.open()
                old = _oldest_first(lot, content.rows)
                # A packet's own clock is in its octets, whatever correlation dated it. A DDS header's time is not.
                self._match(content, old, self._open(lot, Timing.OWN, Timing.UNDATED), by_clock)
                self._match(content, old, self._open(lot, Timing.HEADER), _by_time)
                if len(chosen := self._open(lot, Timing.SEGMENT)):
                    self._match(content, old.compress(has_exact_time(old)), chosen, by_clock)
                # Records that share a rough time may really have been sent twice, so only another file's count.
                if len(chosen := self._still_new(Timing.ROUGH_HEADER)):
                    self._pair(content, old.compress(~is_own(old) & ~self._paired.has(old)), chosen)
                if number < _LOTS_FOR_CLASHES and len(chosen := self._still_new(Timing.OWN)):
                    self._clashes[chosen] |= _clashing(rows.take(chosen), old.compress(~is_own(old)))

    def by_octets(
        self, lots: Iterable[Lot], series: Sequence[tuple[int, int]], run_of: Callable[[Rows], Integers]
    ) -> None:
        """Among these series of ingests, whose clocks and times say nothing since another profile read them."""
        runs = run_of(self._rows)
        for lot in lots:
            with self._shelf.reading(lot):
                if not self._shelf.may_hold(lot, self._bodies).any():
                    continue
                content = lot.open()
                arrivals = content.rows["arrival"]
                is_stale = np.logical_or.reduce([(first <= arrivals) & (arrivals <= last) for first, last in series])
                old = _oldest_first(lot, content.rows.compress(is_stale))
                old_runs = run_of(old)
                for run in np.unique(runs).tolist():
                    chosen = self._open(lot, Timing.OWN, Timing.UNDATED)
                    self._match(content, old.compress(old_runs == run), chosen[runs[chosen] == run], shapes)
                chosen = self._open(lot, Timing.HEADER, Timing.ROUGH_HEADER)
                chosen = chosen[self._rows["clock"][chosen] != NO_CLOCK]  # without a clock, equal octets prove nothing
                self._match(content, old.compress(is_self_dated(old)), chosen, shapes)  # a stored header's time holds

    def within(self) -> None:
        """Among the rows themselves."""
        self._match_among(self._still_new(Timing.OWN, Timing.UNDATED), by_clock)
        self._match_among(self._still_new(Timing.HEADER, Timing.ROUGH_HEADER), _by_time)

    def _match_among(self, chosen: Integers, keys_of: Callable[[Rows], Integers]) -> None:
        """Give each chosen row the first one with its key and its octets. One with a rough time only holds others."""
        keys = keys_of(self._rows)[chosen]
        is_suspect = come_twice(keys)
        suspects = chosen[is_suspect]
        tokens = zip(keys[is_suspect].tolist(), self._each_body(suspects), strict=True)
        first_with: dict[tuple[int, bytes], int] = {}
        firsts = np.array(list(map(first_with.setdefault, tokens, suspects.tolist())), np.int64)
        is_repeat = (firsts != suspects) & (self._timing[suspects] != Timing.ROUGH_HEADER.value)
        self._hold(suspects[is_repeat], self._rows.take(firsts[is_repeat]))

    def _of_kinds(self, kinds: Iterable[Timing]) -> Mask:
        return np.asarray(np.logical_or.reduce([self._timing == kind.value for kind in kinds]))

    def _still_new(self, *kinds: Timing) -> Integers:
        return np.flatnonzero((self.holders == NEW) & self._of_kinds(kinds))

    def _open(self, lot: Lot, *kinds: Timing) -> Integers:
        """The rows for which this lot may have a holder, or an older one than they have."""
        may_be_older = self.holders >> 32 > lot.extent.first_arrival
        return np.flatnonzero(((self.holders == NEW) | may_be_older) & self._of_kinds(kinds))

    def _each_body(self, chosen: Integers) -> list[bytes]:
        return slices(self._bodies.data, self._bodies.starts[chosen], self._bodies.lengths[chosen])

    def _match(self, content: Content, old: Rows, chosen: Integers, keys_of: Callable[[Rows], Integers]) -> None:
        """Give each chosen row the first of the old ones that has its key and its octets."""
        if not len(chosen) or not len(old):
            return
        keys, old_keys = keys_of(self._rows)[chosen], keys_of(old)
        order = np.argsort(old_keys, kind="stable")
        partners = order.take(np.searchsorted(old_keys, keys, sorter=order), mode="clip")
        is_suspect = old_keys[partners] == keys
        chosen, keys, paired = chosen[is_suspect], keys[is_suspect], old.take(partners[is_suspect])
        if not len(chosen) or _identical(content, paired, self._bodies, chosen):  # the usual overlap, in bulk
            self._hold(chosen, paired)
            return
        rivals = np.flatnonzero(among(old_keys, keys))[::-1]
        tokens = zip(old_keys[rivals].tolist(), content.each_body(old.take(rivals)), strict=True)
        held = dict(zip(tokens, rivals.tolist(), strict=True))
        found = np.array([held.get(token, -1) for token in zip(keys.tolist(), self._each_body(chosen), strict=True)])
        self._hold(chosen[found >= 0], old.take(found[found >= 0]))

    def _pair(self, content: Content, old: Rows, chosen: Integers) -> None:
        """Give the first of some equal rows the first equal old one, the second the second, and so on."""
        keys, old_keys = _by_time(self._rows)[chosen], _by_time(old)
        has_equals = come_twice(keys)
        self._match(content, old, chosen[~has_equals], _by_time)
        if len(rivals := np.flatnonzero(among(old_keys, keys[has_equals]))[::-1]):
            free: dict[tuple[int, bytes], list[int]] = defaultdict(list)
            old_tokens = zip(old_keys[rivals].tolist(), content.each_body(old.take(rivals)), strict=True)
            for rival, token in zip(rivals.tolist(), old_tokens, strict=True):
                free[token].append(rival)
            several = chosen[has_equals]
            tokens = zip(keys[has_equals].tolist(), self._each_body(several), strict=True)
            found = np.array([free[token].pop() if free[token] else -1 for token in tokens])
            self._hold(several[found >= 0], old.take(found[found >= 0]))
        holders = self.holders[chosen]
        self._paired.add(holders[holders != NEW])

    def _hold(self, chosen: Integers, holders: Rows) -> None:
        places = origins(holders)
        is_first = (self.holders[chosen] == NEW) | (places < self.holders[chosen])
        if not is_first.all():
            chosen, holders, places = chosen[is_first], holders.compress(is_first), places[is_first]
        self.holders[chosen] = places
        self.times[chosen] = holders["time"]
        is_comparable = (self._timing[chosen] == Timing.OWN.value) & (holders["timing"] != Timing.HEADER.value)
        self._dated_otherwise[chosen] = is_comparable & (holders["time"] != self._rows["time"][chosen])


def _oldest_first(lot: Lot, rows: Rows) -> Rows:
    """So that the choice among equal records does not depend on how compaction has mixed them."""
    is_mixed = lot.extent.first_arrival != lot.extent.last_arrival
    return rows.take(np.argsort(rows["arrival"], kind="stable")) if is_mixed else rows


def by_clock(rows: Rows) -> Integers:
    """Equal for equal records. It may overflow, which only adds suspects."""
    return np.asarray(rows["clock"] * COUNTS + rows["count"], np.int64)


def _by_time(rows: Rows) -> Integers:
    return np.asarray(rows["time"] * COUNTS + rows["count"], np.int64)


def shapes(rows: Rows) -> Integers:
    """Equal for equal octets, under any profile."""
    return np.asarray(rows["length"].astype(np.int64) * COUNTS + rows["count"], np.int64)


def among(values: Integers, others: Integers) -> Mask:
    if not len(others):
        return np.zeros(len(values), bool)
    ascending = np.sort(others)
    return np.asarray(ascending.take(np.searchsorted(ascending, values), mode="clip") == values)


def come_twice(values: Integers) -> Mask:
    ascending = np.sort(values)
    return among(values, ascending[1:][np.diff(ascending) == 0])


def _clashing(rows: Rows, old: Rows) -> Mask:
    """A count that stands still or wraps within minutes says nothing."""
    if len(old) < 2 or 2 * np.count_nonzero(np.bincount(old["count"])) < min(len(old), COUNTS):
        return np.zeros(len(rows), bool)
    spread = int(np.ptp(old["clock"][old["clock"] != NO_CLOCK])) if (old["clock"] != NO_CLOCK).any() else 0
    near = max(min(MINUTE, spread * (COUNTS // 4) // len(old)), 1)
    return among(rows["clock"] // near * COUNTS + rows["count"], old["clock"] // near * COUNTS + old["count"])


def _identical(content: Content, old: Rows, bodies: Slices, chosen: Integers) -> bool:
    lengths = bodies.lengths[chosen]
    if not np.array_equal(old["length"] - content.header_size, lengths):
        return False
    incoming = gather(as_octets(bodies.data), bodies.starts[chosen], lengths)
    return np.array_equal(gather(*content.bodies(old)), incoming)
