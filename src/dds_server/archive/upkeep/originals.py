"""Putting ingests together again as they came, from segments that compaction has mixed and from their repeats."""

import errno
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeping.stretches import NEW
from dds_server.archive.storage.lookups import INFO
from dds_server.archive.storage.repeats import REPEAT, Repeats, live_repeats, read_repeats, squeeze, unsqueeze
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.turn import Turn
from dds_server.db.tables import repeats, segments
from dds_server.formats.columns import Integers
from dds_server.model.records import POSITION_BITS, ROW, Rows, has_borrowed, is_self_dated, join, origins

BLOCK_BITS = 16
"""A block is the records of one ingest whose positions differ only in so many bits. Memory holds a few at a time."""
BATCH_OCTETS = 8 << 20

# The kinds of piece in the scratch database.
_STORED = 0
_REPEATED = 1

_POSITION_MASK = (1 << POSITION_BITS) - 1
_COUNT_BITS = 14
_STREAM_BITS = 17
"""These two are the widths of the fields of an identity, below the position."""


class _Infos(Sequence[SegmentInfo]):
    """The segments that have been looked at, by their numbers."""

    def __init__(self, scratch: sqlite3.Connection) -> None:
        self._scratch = scratch
        self._count = 0
        scratch.execute("CREATE TABLE segments (number INTEGER PRIMARY KEY, path TEXT UNIQUE, info TEXT)")

    def add(self, info: SegmentInfo) -> int | None:
        """Enter a segment and return its number, or None if it was there already."""
        values = self._count, info.path, json.dumps(vars(info))
        if not self._scratch.execute("INSERT OR IGNORE INTO segments VALUES (?, ?, ?)", values).rowcount:
            return None
        self._count += 1
        return self._count - 1

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: Any) -> Any:
        found = self._scratch.execute("SELECT info FROM segments WHERE number = ?", (number,)).fetchone()
        if not found:
            raise IndexError(number)
        return SegmentInfo(**json.loads(found[0]))


class Originals:
    """Gives the records of any standing ingest as they came.

    The index rows are sorted into blocks in a scratch database; the octets stay where they are until wanted.
    """

    def __init__(self, store: Store, scratch: sqlite3.Connection) -> None:
        self._store = store
        self._scratch = scratch
        self._infos = _Infos(scratch)
        self._scan = Scan(store.segment_dir, self._infos, Selection(()))
        self._stored = lru_cache(4)(self._load_stored)
        self._has_all = False
        self._with_segments: set[int] = set()
        self._with_repeats = 0
        """The ingest whose repeats are in the scratch database."""
        scratch.execute("CREATE TABLE pieces (kind INTEGER, block INTEGER, rows BLOB)")
        scratch.execute("CREATE INDEX by_block ON pieces (kind, block)")

    def load_all(self) -> None:
        """Load all segments' rows, for going through every ingest. Else each ingest's are loaded when it is wanted."""
        self._load_segments()
        self._has_all = True

    def _load_segments(self, *conditions: ColumnElement[bool]) -> None:
        query = select(*INFO).where(~segments.c.retired, *conditions).execution_options(yield_per=200)
        with self._store.database.read() as connection:
            for found in connection.execute(query):
                info = SegmentInfo(*found)
                number = self._infos.add(info)
                if number is None:
                    continue
                for rows in Segment(self._store.segment_dir, info).rows_in_parts():
                    rows["segment"] = number
                    self._file(_STORED, rows, origins(rows))

    def _need_segments(self, arrival: int) -> None:
        if not self._has_all and arrival not in self._with_segments:
            self._load_segments(segments.c.first_arrival <= arrival, segments.c.last_arrival >= arrival)
            self._with_segments.add(arrival)

    def _need_repeats(self, arrival: int) -> None:
        if arrival != self._with_repeats:
            self._scratch.execute("DELETE FROM pieces WHERE kind = ?", (_REPEATED,))
            with self._store.database.read() as connection:
                lists = live_repeats(connection, repeats.c.arrival == arrival)
            for info in lists:
                found = read_repeats(self._store.repeats_dir, info.path)
                self._file(_REPEATED, found, origins(found["row"]))
            self._with_repeats = arrival

    def _file(self, kind: int, table: Rows, places: Integers) -> None:
        """Put rows into the scratch database, as one piece for each block that their origins lie in."""
        for block, chosen in _by_block(places):
            self._scratch.execute("INSERT INTO pieces VALUES (?, ?, ?)", (kind, block, squeeze(table.take(chosen))))

    def _pieces(self, block: int, kind: int) -> list[bytes]:
        query = "SELECT rows FROM pieces WHERE block = ? AND kind = ?"
        return [piece for (piece,) in self._scratch.execute(query, (block, kind))]

    def _load_stored(self, block: int) -> Rows:
        """Return a block's stored rows, in the order of their identities."""
        self._need_segments(block >> (POSITION_BITS - BLOCK_BITS))
        rows = join([unsqueeze(piece, ROW) for piece in self._pieces(block, _STORED)])
        return rows.take(np.argsort(_identities(rows["position"], rows), kind="stable"))

    def _repeated(self, block: int) -> Repeats:
        pieces = [unsqueeze(piece, REPEAT) for piece in self._pieces(block, _REPEATED)]
        return np.concatenate(pieces) if pieces else np.empty(0, REPEAT)

    def _blocks(self, arrival: int) -> list[int]:
        """List the blocks in which an ingest has stored records or repeats."""
        self._need_segments(arrival)
        self._need_repeats(arrival)
        first = arrival << (POSITION_BITS - BLOCK_BITS)
        beyond = (arrival + 1) << (POSITION_BITS - BLOCK_BITS)
        query = "SELECT DISTINCT block FROM pieces WHERE kind IN (?, ?) AND block >= ? AND block < ? ORDER BY block"
        return [block for (block,) in self._scratch.execute(query, (_STORED, _REPEATED, first, beyond))]

    def _holders(self, found: Repeats) -> tuple[Repeats, Rows]:
        """Return the repeats whose holder is still there, and the holders' rows. Retention may have removed some."""
        rows = np.zeros(len(found), ROW)
        present = np.zeros(len(found), bool)
        for block, chosen in _by_block(found["holder"]):
            stored = self._stored(block)
            if not len(stored):
                continue
            wanted = _identities(found["holder"][chosen] & _POSITION_MASK, found["row"][chosen])
            known = _identities(stored["position"], stored)
            at = np.minimum(np.searchsorted(known, wanted), len(stored) - 1)
            rows[chosen] = stored.take(at)
            present[chosen] = (known[at] == wanted) & (stored["length"][at] == found["row"]["length"][chosen])
        return found.compress(present), rows.compress(present)

    def _batches(self, stored: Rows, found: Repeats) -> Iterator[Batch]:
        """Merge one block's stored records and repeats by position, and read their octets batch by batch."""
        is_also_stored = np.isin(found["row"]["position"], stored["position"])
        found, holders = self._holders(found.compress(~is_also_stored))
        rows = join([stored, np.ascontiguousarray(found["row"])])
        if not len(rows):
            return
        places = join([stored, holders])  # the rows that say where the octets are
        order = np.argsort(rows["position"], kind="stable")
        is_full = np.diff(np.cumsum(rows["length"][order], dtype=np.int64) // BATCH_OCTETS) > 0
        changes_kind = np.diff(is_self_dated(rows)[order])
        for chosen in np.split(order, np.flatnonzero(is_full | changes_kind) + 1):
            place = places.take(chosen)
            is_stored = chosen < len(stored)
            header_size = self._scan.segment(int(place["segment"][0])).header_size
            batch = Batch.of_records(rows.take(chosen), self._scan.octets(place, bare=False), header_size)
            batch.headers[~is_stored] = found["header"][chosen[~is_stored] - len(stored), :header_size]
            yield replace(batch, marks=np.where(is_stored, NEW, origins(place)))

    def of(self, arrival: int) -> Iterator[Batch]:
        """Give an ingest's records in its file's order. A batch has bare packets, or records that came with a header.

        Each record's mark is the origin of its holder, or NEW if it is stored under this ingest.
        """
        for block in self._blocks(arrival):
            yield from self._batches(self._stored(block), self._repeated(block))

    def count(self, arrival: int) -> int:
        """Count the records that `of` gives."""
        count = 0
        for block in self._blocks(arrival):
            count += len(self._stored(block))
            with_holder, _ = self._holders(self._repeated(block))
            count += len(with_holder)
        return count

    def has_untimed(self, arrival: int) -> bool:
        """Say whether an ingest brought packets with no time of their own."""
        for block in self._blocks(arrival):
            stored = self._stored(block)
            repeated = self._repeated(block)["row"]
            if has_borrowed(stored).any() or has_borrowed(repeated).any():
                return True
        return False


def _identities(positions: Integers, rows: Rows) -> Integers:
    """Make a number for each record from its position, stream and sequence count.

    The position alone would do, but for a folder in which a lost database let two ingests have one number.
    """
    streams = (rows["stream"] & ((1 << _STREAM_BITS) - 1)).astype(np.int64)
    with_streams = (positions.astype(np.int64) << _STREAM_BITS) | streams
    return np.asarray((with_streams << _COUNT_BITS) | rows["count"])


def _by_block(places: Integers) -> Iterator[tuple[int, Integers]]:
    """Give each block that these origins lie in, with the indices of those that do."""
    if not len(places):
        return
    blocks = places >> BLOCK_BITS
    order = np.argsort(blocks, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
        yield int(blocks[chosen[0]]), chosen


@contextmanager
def scratch_database(turn: Turn) -> Iterator[sqlite3.Connection]:
    """Open a SQLite database in the turn's scratch file, and remove it afterwards."""
    try:
        with closing(sqlite3.connect(turn.scratch, isolation_level=None)) as scratch:
            scratch.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN")
            yield scratch
    except sqlite3.OperationalError as error:
        raise OSError(errno.EIO, f"a scratch file: {error}", str(turn.store.data_dir)) from None
    finally:
        turn.scratch.unlink(missing_ok=True)
