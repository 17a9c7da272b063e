"""Duplicates among records that say which they are, by a clock of their own or by a time in their header.

The index finds suspects; their octets decide.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeping.origins import ingest_numbers, positions
from dds_server.archive.ingest.keeping.shelf import Content, Lot, Shelf, Spans
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.checksums import of_ranges
from dds_server.formats.columns import Integers, Mask, as_octets, gather, slices
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_exact_time, is_self_dated, origins

_LOTS_FOR_CLASHES = 4
"""Only the oldest few lots are searched for signs of a restarted clock."""
_COMPARED_AT_ONCE = 16384
"""So many stored records are read and compared at a time, which bounds the memory."""


class Paired:
    """The stored records that stand for one of a file's records with a rough time, and so can stand for no other."""

    def __init__(self) -> None:
        self._by_ingest: dict[int, Mask] = {}

    def add(self, holders: Integers) -> None:
        """Take the origins of stored records that have been paired."""
        numbers = ingest_numbers(holders)
        for number in np.unique(numbers).tolist():
            places = positions(holders[numbers == number])
            marks = self._by_ingest.get(number, np.zeros(0, bool))
            if places.max() >= len(marks):
                marks = np.append(marks, np.zeros(int(places.max()) + 1 - len(marks), bool))
            marks[places] = True
            self._by_ingest[number] = marks

    def has(self, rows: Rows) -> Mask:
        """Say which of these stored rows are paired already."""
        found = np.zeros(len(rows), bool)
        for number in self._by_ingest.keys() & np.unique(rows["arrival"]).tolist():
            marks = self._by_ingest[number]
            chosen = (rows["arrival"] == number) & (rows["position"] < len(marks))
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
        """The time under which each is stored, or will be."""

    @property
    def clashing(self) -> int:
        """Count the new packets that have a stored one's count, and its clock within a minute, as after a restart."""
        return int((self._clashes & (self.holders == NEW)).sum())

    @property
    def dated_otherwise(self) -> int:
        """Count the duplicates that have a time of their own which is not their holder's."""
        return int(self._dated_otherwise.sum())

    def by_clock_and_time(self, is_own: Callable[[Rows], Mask]) -> None:
        """Search the shelf by clock or by time. `is_own` says which stored rows are from the same file or contact."""
        rows = self._rows
        is_bare = is_self_dated(rows)
        clocks = Spans.around(rows["clock"][is_bare])
        times = Spans.around(rows["time"][~is_bare])
        for number, lot in enumerate(self._shelf.near(int(rows["stream"][0]), clocks, times)):
            with self._shelf.reading(lot):
                content = lot.open()
                old = _oldest_first(lot, content.rows)
                # A packet's own clock is in its octets, whatever correlation dated it. A DDS header's time is not.
                self._match(content, old, self._seeking(lot, Timing.OWN, Timing.UNDATED), by_clock)
                self._match(content, old, self._seeking(lot, Timing.HEADER), _by_time)
                segments = self._seeking(lot, Timing.SEGMENT)
                if len(segments):
                    self._match(content, old.compress(has_exact_time(old)), segments, by_clock)
                # Records that share a rough time may really have been sent twice, so only another file's count.
                rough = self._still_new(Timing.ROUGH_HEADER)
                if len(rough):
                    self._pair(content, old.compress(~is_own(old) & ~self._paired.has(old)), rough)
                if number < _LOTS_FOR_CLASHES:
                    new = self._still_new(Timing.OWN)
                    if len(new):
                        self._clashes[new] |= _clashing(rows.take(new), old.compress(~is_own(old)))

    def by_octets(
        self, lots: Iterable[Lot], series: Sequence[tuple[int, int]], run_of: Callable[[Rows], Integers]
    ) -> None:
        """Search these series of ingests by octets alone.

        Their clocks and times say nothing, since another profile read them.
        """
        runs = run_of(self._rows)
        for lot in lots:
            with self._shelf.reading(lot):
                if not self._shelf.may_hold(lot, self._bodies).any():
                    continue
                content = lot.open()
                numbers = content.rows["arrival"]
                is_stale = np.logical_or.reduce([(first <= numbers) & (numbers <= last) for first, last in series])
                old = _oldest_first(lot, content.rows.compress(is_stale))
                old_runs = run_of(old)
                for run in np.unique(runs).tolist():
                    chosen = self._seeking(lot, Timing.OWN, Timing.UNDATED)
                    self._match(content, old.compress(old_runs == run), chosen[runs[chosen] == run], shapes)
                chosen = self._seeking(lot, Timing.HEADER, Timing.ROUGH_HEADER)
                chosen = chosen[self._rows["clock"][chosen] != NO_CLOCK]  # without a clock, equal octets prove nothing
                self._match(content, old.compress(is_self_dated(old)), chosen, shapes)  # a stored header's time holds

    def within(self) -> None:
        """Search among the rows themselves."""
        self._match_among(self._still_new(Timing.OWN, Timing.UNDATED), by_clock)
        self._match_among(self._still_new(Timing.HEADER, Timing.ROUGH_HEADER), _by_time)

    def _match_among(self, chosen: Integers, keys_of: Callable[[Rows], Integers]) -> None:
        """Give each chosen row the first one with its key and its octets. One with a rough time only holds others."""
        keys = keys_of(self._rows)[chosen]
        is_suspect = come_twice(keys)
        is_suspect[is_suspect] = come_twice(self._checksums(chosen[is_suspect]))
        suspects = chosen[is_suspect]
        tokens = zip(keys[is_suspect].tolist(), self._each_body(suspects), strict=True)
        first_with: dict[tuple[int, bytes], int] = {}
        # For each suspect, the first row with its key and octets; `map` keeps this loop out of Python.
        firsts = np.array(list(map(first_with.setdefault, tokens, suspects.tolist())), np.int64)
        is_repeat = (firsts != suspects) & (self._timing[suspects] != Timing.ROUGH_HEADER.value)
        self._hold(suspects[is_repeat], self._rows.take(firsts[is_repeat]))

    def _of_kinds(self, kinds: Iterable[Timing]) -> Mask:
        return np.asarray(np.logical_or.reduce([self._timing == kind.value for kind in kinds]))

    def _still_new(self, *kinds: Timing) -> Integers:
        """Return the numbers of the rows of these kinds that have no holder yet."""
        return np.flatnonzero((self.holders == NEW) & self._of_kinds(kinds))

    def _seeking(self, lot: Lot, *kinds: Timing) -> Integers:
        """Return the numbers of the rows for which this lot may have a holder, or an older one than they have."""
        may_be_older = ingest_numbers(self.holders) > lot.extent.first_arrival
        return np.flatnonzero(((self.holders == NEW) | may_be_older) & self._of_kinds(kinds))

    def _each_body(self, chosen: Integers) -> list[bytes]:
        return slices(self._bodies.data, self._bodies.starts[chosen], self._bodies.lengths[chosen])

    def _checksums(self, chosen: Integers) -> Integers:
        bodies = self._bodies
        return of_ranges(as_octets(bodies.data), bodies.starts[chosen], bodies.lengths[chosen]).view(np.int64)

    def _match(self, content: Content, old: Rows, chosen: Integers, keys_of: Callable[[Rows], Integers]) -> None:
        """Give each chosen row the first of the old ones that has its key and its octets."""
        if not len(chosen) or not len(old):
            return
        keys = keys_of(self._rows)[chosen]
        old_keys = keys_of(old)
        order = np.argsort(old_keys, kind="stable")
        partners = order.take(np.searchsorted(old_keys, keys, sorter=order), mode="clip")
        is_suspect = old_keys[partners] == keys
        chosen = chosen[is_suspect]
        keys = keys[is_suspect]
        paired = old.take(partners[is_suspect])
        if not len(chosen) or _identical(content, paired, self._bodies, chosen):  # the usual overlap, in bulk
            self._hold(chosen, paired)
            return
        self._match_singly(content, old.compress(among(old_keys, keys)), chosen, keys_of)

    def _match_singly(
        self, content: Content, rivals: Rows, chosen: Integers, keys_of: Callable[[Rows], Integers]
    ) -> None:
        """Do as `_match` does, record by record. Few rivals are read at a time, and checksums rule most pairs out."""
        keys = keys_of(self._rows)
        checksums = self._checksums(chosen)
        is_open = np.ones(len(chosen), bool)
        for start in range(0, len(rivals), _COMPARED_AT_ONCE):
            some = rivals[start : start + _COMPARED_AT_ONCE]
            places = np.flatnonzero(is_open & np.isin(checksums, of_ranges(*content.bodies(some)).view(np.int64)))
            if not len(places):
                continue
            held: dict[tuple[int, bytes], int] = {}
            for number, token in enumerate(zip(keys_of(some).tolist(), content.each_body(some), strict=True)):
                held.setdefault(token, number)
            tokens = zip(keys[chosen[places]].tolist(), self._each_body(chosen[places]), strict=True)
            found = np.array([held.get(token, -1) for token in tokens])
            matched = places[found >= 0]
            self._hold(chosen[matched], some.take(found[found >= 0]))
            is_open[matched] = False

    def _pair(self, content: Content, old: Rows, chosen: Integers) -> None:
        """Give the first of some equal rows the first equal old one, the second the second, and so on."""
        keys = _by_time(self._rows)[chosen]
        old_keys = _by_time(old)
        has_equals = come_twice(keys)
        self._match(content, old, chosen[~has_equals], _by_time)
        rivals = np.flatnonzero(among(old_keys, keys[has_equals]))[::-1]  # backwards, so that `pop` gives the first
        if len(rivals):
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
        """Give the chosen rows these holders, unless they have older ones already."""
        places = origins(holders)
        is_first = (self.holders[chosen] == NEW) | (places < self.holders[chosen])
        if not is_first.all():
            chosen = chosen[is_first]
            holders = holders.compress(is_first)
            places = places[is_first]
        self.holders[chosen] = places
        self.times[chosen] = holders["time"]
        is_comparable = (self._timing[chosen] == Timing.OWN.value) & (holders["timing"] != Timing.HEADER.value)
        self._dated_otherwise[chosen] = is_comparable & (holders["time"] != self._rows["time"][chosen])


def _oldest_first(lot: Lot, rows: Rows) -> Rows:
    """Sort rows by ingest, so that the choice among equal records does not depend on how compaction mixed them."""
    is_mixed = lot.extent.first_arrival != lot.extent.last_arrival
    return rows.take(np.argsort(rows["arrival"], kind="stable")) if is_mixed else rows


def by_clock(rows: Rows) -> Integers:
    """Return keys made of clock and count, which are equal for equal records. An overflow only adds suspects."""
    return np.asarray(rows["clock"] * COUNTS + rows["count"], np.int64)


def _by_time(rows: Rows) -> Integers:
    return np.asarray(rows["time"] * COUNTS + rows["count"], np.int64)


def shapes(rows: Rows) -> Integers:
    """Return keys made of length and count, which are equal for equal octets under any profile."""
    return np.asarray(rows["length"].astype(np.int64) * COUNTS + rows["count"], np.int64)


def among(values: Integers, others: Integers) -> Mask:
    """Say which of the values occur among the others."""
    if not len(others):
        return np.zeros(len(values), bool)
    ascending = np.sort(others)
    return np.asarray(ascending.take(np.searchsorted(ascending, values), mode="clip") == values)


def come_twice(values: Integers) -> Mask:
    """Say which of the values occur more than once."""
    ascending = np.sort(values)
    return among(values, ascending[1:][np.diff(ascending) == 0])


def _clashing(rows: Rows, old: Rows) -> Mask:
    """Say which rows have the count of an old one, and nearly its clock.

    A count that stands still or wraps within minutes says nothing.
    """
    if len(old) < 2:
        return np.zeros(len(rows), bool)
    different_counts = np.count_nonzero(np.bincount(old["count"]))
    if 2 * different_counts < min(len(old), COUNTS):
        return np.zeros(len(rows), bool)
    clocks = old["clock"][old["clock"] != NO_CLOCK]
    spread = int(np.ptp(clocks)) if len(clocks) else 0
    quarter_of_a_wrap = spread * (COUNTS // 4) // len(old)
    near = max(min(MINUTE, quarter_of_a_wrap), 1)
    return among(rows["clock"] // near * COUNTS + rows["count"], old["clock"] // near * COUNTS + old["count"])


def _identical(content: Content, old: Rows, bodies: Slices, chosen: Integers) -> bool:
    """Say whether every chosen body has the octets of the old row beside it."""
    lengths = bodies.lengths[chosen]
    if not np.array_equal(old["length"] - content.header_size, lengths):
        return False
    for start in range(0, len(chosen), _COMPARED_AT_ONCE):
        part = slice(start, start + _COMPARED_AT_ONCE)
        incoming = gather(as_octets(bodies.data), bodies.starts[chosen[part]], lengths[part])
        if not np.array_equal(gather(*content.bodies(old[part])), incoming):
            return False
    return True
