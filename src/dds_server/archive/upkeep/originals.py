"""Putting ingests together again as they came, from segments that compaction has mixed and from their repeats."""

import errno
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.stretches import NEW
from dds_server.archive.storage.repeats import REPEAT, Repeats, RepeatsInfo, read_repeats, squeeze, unsqueeze
from dds_server.archive.storage.scan import Scan, Selection
from dds_server.archive.storage.segment import SegmentInfo
from dds_server.archive.storage.store import Arrival
from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import ROW, Rows, join, origins

BLOCK_BITS = 16
"""A block is the records of one ingest whose positions differ only in so many bits. Memory holds a few at a time."""
BATCH_OCTETS = 8 << 20

_STORED, _REPEATED = 0, 1


class Originals:
    """The index rows are sorted into blocks in a scratch database; the octets stay where they are until wanted."""

    def __init__(self, arrival: Arrival, scratch: sqlite3.Connection, infos: list[SegmentInfo]) -> None:
        self._store = arrival.store
        self._scratch = scratch
        self._scan = Scan(self._store.segment_dir, infos, Selection(()))
        self._stored = lru_cache(4)(self._load_stored)
        scratch.execute("CREATE TABLE pieces (block INTEGER, kind INTEGER, rows BLOB)")
        scratch.execute("CREATE INDEX by_block ON pieces (block, kind)")

    def add_segments(self, wanted: Collection[int] | None) -> None:
        for number in range(len(self._scan.infos)):
            rows = self._scan.segment(number).rows()
            rows["segment"] = number
            rows = rows if wanted is None else rows.compress(np.isin(rows["arrival"], list(wanted)))
            self._file(_STORED, rows, origins(rows))

    def add_repeats(self, info: RepeatsInfo) -> None:
        found = read_repeats(self._store.repeats_dir, info.path)
        self._file(_REPEATED, found, origins(found["row"]))

    def _file(self, kind: int, table: Rows, places: Integers) -> None:
        for block, chosen in _by_block(places):
            self._scratch.execute("INSERT INTO pieces VALUES (?, ?, ?)", (block, kind, squeeze(table.take(chosen))))

    def _pieces(self, block: int, kind: int) -> list[bytes]:
        query = "SELECT rows FROM pieces WHERE block = ? AND kind = ?"
        return [piece for (piece,) in self._scratch.execute(query, (block, kind))]

    def _load_stored(self, block: int) -> Rows:
        rows = join([unsqueeze(piece, ROW) for piece in self._pieces(block, _STORED)])
        return rows.take(np.argsort(_identities(rows["position"], rows), kind="stable"))

    def arrivals(self) -> list[int]:
        query = f"SELECT DISTINCT block >> {32 - BLOCK_BITS} FROM pieces ORDER BY 1"
        return [arrival for (arrival,) in self._scratch.execute(query)]

    def _blocks(self, arrival: int) -> list[int]:
        first, beyond = (number << 32 - BLOCK_BITS for number in (arrival, arrival + 1))
        query = "SELECT DISTINCT block FROM pieces WHERE block >= ? AND block < ? ORDER BY block"
        return [block for (block,) in self._scratch.execute(query, (first, beyond))]

    def _holders(self, found: Repeats) -> tuple[Repeats, Rows]:
        """The repeats whose holder is still there, and its row. Retention may have removed it."""
        rows, present = np.zeros(len(found), ROW), np.zeros(len(found), bool)
        for block, chosen in _by_block(found["holder"]):
            if len(stored := self._stored(block)):
                wanted = _identities(found["holder"][chosen] & 0xFFFFFFFF, found["row"][chosen])
                known = _identities(stored["position"], stored)
                at = np.minimum(np.searchsorted(known, wanted), len(stored) - 1)
                rows[chosen] = stored.take(at)
                present[chosen] = (known[at] == wanted) & (stored["length"][at] == found["row"]["length"][chosen])
        return found.compress(present), rows.compress(present)

    def _batches(self, stored: Rows, found: Repeats) -> Iterator[tuple[Batch, Integers]]:
        found, holders = self._holders(found.compress(~np.isin(found["row"]["position"], stored["position"])))
        rows, places = join([stored, np.ascontiguousarray(found["row"])]), join([stored, holders])
        order = np.argsort(rows["position"], kind="stable")
        marks = np.cumsum(rows["length"][order], dtype=np.int64) // BATCH_OCTETS
        for chosen in np.split(order, np.flatnonzero(np.diff(marks)) + 1) if len(order) else ():
            place, is_stored = places.take(chosen), chosen < len(stored)
            header_size = self._scan.segment(int(place["segment"][0])).header_size
            batch = Batch.of_records(rows.take(chosen), self._scan.octets(place, bare=False), header_size)
            batch.headers[~is_stored] = found["header"][chosen[~is_stored] - len(stored), :header_size]
            yield batch, np.where(is_stored, NEW, origins(place))

    def of(self, arrival: int) -> Iterator[tuple[Batch, Mask]]:
        """An ingest's records in the order of its file, and which of them are stored under it and are no repeats."""
        return ((batch, holders == NEW) for batch, holders in self.with_holders(arrival))

    def with_holders(self, arrival: int) -> Iterator[tuple[Batch, Integers]]:
        """The same, with the origin of each repeat's holder, and NEW for the others."""
        for block in self._blocks(arrival):
            pieces = [unsqueeze(piece, REPEAT) for piece in self._pieces(block, _REPEATED)]
            yield from self._batches(self._stored(block), np.concatenate(pieces) if pieces else np.empty(0, REPEAT))

    def with_octets(self, found: Repeats) -> Iterator[Batch]:
        """Some repeats of one ingest, as whole records."""
        return (batch for batch, _ in self._batches(join([]), found))

    def count(self, arrival: int) -> int:
        """How many records `of` gives."""
        total = 0
        for block in self._blocks(arrival):
            total += len(self._stored(block))
            total += sum(len(self._holders(unsqueeze(piece, REPEAT))[0]) for piece in self._pieces(block, _REPEATED))
        return total


def _identities(positions: Integers, rows: Rows) -> Integers:
    """The position alone would do, but for a folder in which a lost database let two ingests have one number."""
    return np.asarray(
        positions.astype(np.int64) << 31 | (rows["stream"] & 0x1FFFF).astype(np.int64) << 14 | rows["count"]
    )


def _by_block(places: Integers) -> Iterator[tuple[int, Integers]]:
    blocks = places >> BLOCK_BITS
    order = np.argsort(blocks, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else ():
        yield int(blocks[chosen[0]]), chosen


@contextmanager
def originals(
    arrival: Arrival, infos: list[SegmentInfo], lists: list[RepeatsInfo], wanted: Collection[int] | None = None
) -> Iterator[Originals]:
    """From these segments and lists of repeats. `wanted` are the ingests that matter, as holders too; else all."""
    with ExitStack() as stack:
        stack.callback(arrival.scratch.unlink, missing_ok=True)
        scratch = stack.enter_context(closing(sqlite3.connect(arrival.scratch, isolation_level=None)))
        try:
            scratch.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN")
            found = Originals(arrival, scratch, infos)
            found.add_segments(wanted)
            for info in lists:
                found.add_repeats(info)
        except sqlite3.OperationalError as error:
            raise OSError(errno.EIO, f"a scratch file: {error}", str(arrival.store.data_dir)) from None
        yield found
