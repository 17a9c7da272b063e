"""A segment: one immutable file of one stream's records in time order, with their index.

docs/storage.md gives the layout. Every octet is covered by a checksum, and is checked as it is read.
"""

import json
import math
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32, crc32_combine  # the same checksum as zlib's, several times as fast

from dds_server.archive.storage import blocks
from dds_server.archive.storage.segmentinfo import InMemory, SegmentInfo
from dds_server.errors import DamagedArchiveError
from dds_server.files import create, make_folder
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Octets, as_octets, gather, starts_of
from dds_server.model.records import NO_CLOCK, ROW, Rows, Timing

FOLDER = "segments"
VERSION = 2
"""The newest version that can be read."""
PLAIN = 1
PACKED = 2
"""These two are the versions that are written."""
MAGIC = b"DDSSEGMT"
BLOCK = 32768
"""Octets that share a checksum in a plain segment."""
PAGE = 1024
"""Index rows to a page, the unit in which a query reads them."""
PAGE_SUMMARY = np.dtype([("first", "<i8"), ("last", "<i8"), ("received", "<i8")])

PACKED_BLOCK = 128 << 10
"""Records that start within so many octets are compressed together."""
PLACE = np.dtype([("end", "<u4"), ("file_end", "<u4"), ("checksum", "<u4")])
"""Where a compressed block ends among the records or index rows, and in the file."""

_TRAILER = struct.Struct("<II8s")
"""The footer's length, its checksum, and the magic."""
_STORED = [name for name in ROW.names or () if name != "segment"]


def build_segment(
    stem: str, rows: Rows, data: Octets, header_size: int, packed: bool = False
) -> tuple[SegmentInfo, list[memoryview]]:
    """Make a segment's description and the parts of its file, from rows in delivery order. It sets their offsets."""
    rows["offset"] = starts_of(rows["length"].astype(np.int64))
    columns = {name: np.ascontiguousarray(rows[name]) for name in _STORED}
    varying = [name for name, column in columns.items() if np.count_nonzero(column != column[0])]
    index = np.empty(len(rows), [(name, ROW[name]) for name in varying])
    for name in varying:
        index[name] = columns[name]
    firsts = np.arange(0, len(rows), PAGE)
    pages = np.empty(len(firsts), PAGE_SUMMARY)
    pages["first"] = rows["time"][firsts]
    pages["last"] = np.maximum.reduceat(rows["time"], firsts)
    pages["received"] = np.minimum.reduceat(rows["received"], firsts)
    if packed:
        parts, checks = _packed(data, columns, index)
    else:
        parts, checks = _plain(data, index)
    description = {
        "version": PACKED if packed else PLAIN,
        "count": len(rows),
        "size": len(data),
        "header_size": header_size,
        "columns": [[name, ROW[name].str] for name in varying],
        "constants": {name: int(columns[name][0]) for name in _STORED if name not in varying},
    }
    footer = json.dumps(description).encode() + b"\n" + pages.tobytes() + checks
    checksum = crc32(footer)
    name = f"{columns['stream'][0]}/{stem}.seg"
    parts.append(memoryview(footer + _TRAILER.pack(len(footer), checksum, MAGIC)))
    return _summary(name, columns, len(data), checksum, packed), parts


def _plain(data: Octets, index: Rows) -> tuple[list[memoryview], bytes]:
    """Return the parts of a plain segment before its footer, and the table of their checksums."""
    parts = [data.data, memoryview(index.tobytes())]
    sums = [crc32(part[at : at + BLOCK]) for part in parts for at in range(0, len(part), BLOCK)]
    return parts, np.array(sums, "<u4").tobytes()


def _packed(data: Octets, columns: Mapping[str, Any], index: Rows) -> tuple[list[memoryview], bytes]:
    """Return the compressed blocks of a packed segment, and the table of their places."""
    offsets = columns["offset"].astype(np.int64)
    lengths = columns["length"].astype(np.int64)
    bounds = [0, *(np.flatnonzero(np.diff(offsets // PACKED_BLOCK)) + 1).tolist(), len(offsets)]
    ends = [int(offsets[stop - 1] + lengths[stop - 1]) for stop in bounds[1:]]
    parts = [
        blocks.pack_records(data[offsets[first] : end], lengths[first:stop])
        for (first, stop), end in zip(pairwise(bounds), ends, strict=True)
    ]
    rows = as_octets(index.tobytes()).reshape(len(index), index.itemsize)
    for first in range(0, len(rows), PAGE):
        parts.append(blocks.compress(blocks.to_columns(rows[first : first + PAGE])))
        ends.append(min(first + PAGE, len(rows)))
    places = np.empty(len(parts), PLACE)
    places["end"] = ends
    places["file_end"] = np.cumsum(list(map(len, parts)))
    places["checksum"] = list(map(crc32, parts))
    return [memoryview(part) for part in parts], places.tobytes()


def _summary(path: str, columns: Mapping[str, Any] | Rows, size: int, checksum: int, packed: bool) -> SegmentInfo:
    """Describe a segment from the columns of its index."""

    def extent(values: Integers) -> tuple[int, int]:
        if not len(values):
            return NO_CLOCK, NO_CLOCK
        return int(values.min()), int(values.max())

    clocks = columns["clock"]
    counts = columns["count"].astype(np.int64)
    steps = (counts[1:] - counts[:-1]) % COUNTS
    has_no_gap = (steps <= 1).all()
    return SegmentInfo(
        path,
        int(columns["stream"][0]),
        len(counts),
        size,
        checksum,
        *extent(columns["time"]),
        *extent(clocks[clocks != NO_CLOCK]),
        *extent(columns["received"]),
        *extent(columns["arrival"]),
        first_count=int(counts[0]) if has_no_gap else None,
        last_count=int(counts[-1]) if has_no_gap else None,
        packed=packed or None,
        undated=int(np.count_nonzero(columns["timing"] == Timing.UNDATED.value)) or None,
    )


def recover_info(root: Path, path: str) -> SegmentInfo:
    """Work out what SQL should know of a segment, from the file alone."""
    segment = Segment(root, path)
    return _summary(path, segment.rows(), segment.size, segment.checksum, segment.is_packed)


def write_segment(path: Path, parts: list[memoryview]) -> None:
    """Write a file and sync it. It counts only once SQL lists it."""
    make_folder(path.parent)
    with create(path) as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def _first_damaged_block(data: bytes, sums: list[int]) -> int | None:
    """Check blocks against their checksums. Sound ones take one call, so the interpreter's lock changes hands once."""
    expected = 0
    for checksum in sums[:-1]:
        expected = crc32_combine(expected, checksum, BLOCK)
    if sums:
        expected = crc32_combine(expected, sums[-1], len(data) - (len(sums) - 1) * BLOCK)
    if crc32(data) == expected:
        return None
    found = (crc32(data[at : at + BLOCK]) for at in range(0, len(data), BLOCK))
    return next(number for number, (actual, listed) in enumerate(zip(found, sums, strict=True)) if actual != listed)


LastBlocks = dict[str, tuple[int, Octets]]
"""By segment, the number and content of the block that was last unpacked. The next read usually starts in it."""
_LAST_BLOCKS_KEPT = 32
_PAGES_AT_ONCE = 8
_VERIFIED_AT_ONCE = 128
"""So many blocks are read at a time when a whole segment is checked."""


class Segment:
    """Reads a segment. It keeps no file open, so that a query may span any number of segments."""

    def __init__(self, root: Path, listed: SegmentInfo | str, last_blocks: LastBlocks | None = None) -> None:
        """Read the footer. Given a path alone, it takes the file's word for which segment it is."""
        self._last_blocks = {} if last_blocks is None else last_blocks
        if isinstance(listed, str):
            self.path = listed
            expected = None
        else:
            self.path = listed.path
            expected = listed.checksum
        self._path = root / self.path
        self._content = listed.content if isinstance(listed, InMemory) else None
        self.checksum, footer = self._footer(expected)
        text, _, tables = footer.partition(b"\n")
        description = json.loads(text)
        if description["version"] > VERSION:
            raise self._damaged("is from a newer dds-server; upgrade this one")
        self.count: int = description["count"]
        self.size: int = description["size"]
        self.header_size: int = description["header_size"]
        self._columns = np.dtype([tuple(column) for column in description["columns"]])
        self._template = np.zeros(1, ROW)
        for name, value in description["constants"].items():
            self._template[name] = value
        self.stream = int(self._template["stream"][0])
        self.pages = np.frombuffer(tables, PAGE_SUMMARY, math.ceil(self.count / PAGE))
        self.is_packed: bool = description["version"] == PACKED
        if self.is_packed:
            self._places = np.frombuffer(tables, PLACE, offset=self.pages.nbytes)
            self._block_ends = self._places["end"][: -len(self.pages)].astype(np.int64)
        else:
            sums = np.frombuffer(tables, "<u4", offset=self.pages.nbytes)
            blocks_of_data = math.ceil(self.size / BLOCK)
            self._data_sums = sums[:blocks_of_data]
            self._index_sums = sums[blocks_of_data:]

    def _damaged(self, fault: str) -> DamagedArchiveError:
        return DamagedArchiveError(f"the segment {self.path} {fault}", f"{FOLDER}/{self.path}")

    def _pread(self, offset: int, length: int) -> bytes:
        """Read octets of the file, unchecked. A negative offset counts from the end."""
        if self._content is not None:
            if offset < 0:
                offset += len(self._content)
            return self._content[offset : offset + length]
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
        except FileNotFoundError:
            raise self._damaged("is missing") from None
        try:
            if offset < 0:
                offset += os.fstat(descriptor).st_size
            data = b""
            if offset >= 0:  # else the file is shorter than what is wanted from its end
                data = os.pread(descriptor, length, offset)
        finally:
            os.close(descriptor)
        if len(data) != length:
            raise self._damaged("is cut short")
        return data

    def _footer(self, expected: int | None) -> tuple[int, bytes]:
        """Read and check the footer, and return its checksum and its octets."""
        length, checksum, magic = _TRAILER.unpack(self._pread(-_TRAILER.size, _TRAILER.size))
        if magic != MAGIC or expected not in (None, checksum):
            raise self._damaged("is cut short, or is not the file that the database lists")
        footer = self._pread(-_TRAILER.size - length, length)
        if crc32(footer) != checksum:
            raise self._damaged("has a damaged footer")
        return checksum, footer

    def _checked(self, start: int, end: int, *, in_index: bool) -> memoryview:
        """Read a range of a plain segment's records or index, and check the blocks in which it lies."""
        if in_index:
            base = self.size
            size = self.count * self._columns.itemsize
            sums = self._index_sums
        else:
            base = 0
            size = self.size
            sums = self._data_sums
        first = start // BLOCK
        stop = math.ceil(end / BLOCK)
        data = self._pread(base + first * BLOCK, min(stop * BLOCK, size) - first * BLOCK)
        damaged = _first_damaged_block(data, sums[first:stop].tolist())
        if damaged is not None:
            raise self._damaged(f"is damaged near offset {base + (first + damaged) * BLOCK}")
        return memoryview(data)[start - first * BLOCK : end - first * BLOCK]

    def _compressed(self, first: int, stop: int) -> Iterator[memoryview]:
        """Read and check blocks of a packed segment. Those of the index come after those of the records."""
        base = int(self._places["file_end"][first - 1]) if first else 0
        places = self._places[first:stop].tolist()
        if not places:
            return
        _, last_end, _ = places[-1]
        data = memoryview(self._pread(base, last_end - base))
        at = base
        for _, end, checksum in places:
            block = data[at - base : end - base]
            if crc32(block) != checksum:
                raise self._damaged(f"is damaged near offset {at}")
            yield block
            at = end

    def _index(self, start: int, stop: int) -> memoryview | Octets:
        """Read the octets of these index rows. `start` is the first row of a page."""
        width = self._columns.itemsize
        if not self.is_packed:
            return self._checked(start * width, stop * width, in_index=True)
        rows = np.empty((stop - start, width), np.uint8)
        blocks_of_data = len(self._block_ends)
        compressed = self._compressed(blocks_of_data + start // PAGE, blocks_of_data + math.ceil(stop / PAGE))
        for number, block in enumerate(compressed):
            page = rows[number * PAGE : (number + 1) * PAGE]
            page[:] = blocks.from_columns(blocks.decompress(block), len(page))
        return rows

    def _unpacked(self, start: int, end: int) -> Octets:
        """Read a range of a packed segment's records, and keep the last block for the next read."""
        if start >= end:
            return np.empty(0, np.uint8)
        first, last = np.searchsorted(self._block_ends, [start, end - 1], "right").tolist()
        number, known = self._last_blocks.pop(self.path, (-1, None))
        pieces = []
        if known is not None and number == first:
            pieces.append(known)
        pieces += map(blocks.unpack_records, self._compressed(first + len(pieces), last + 1))
        self._last_blocks[self.path] = last, pieces[-1]
        if len(self._last_blocks) > _LAST_BLOCKS_KEPT:
            del self._last_blocks[next(iter(self._last_blocks))]
        surplus = int(self._block_ends[last]) - end
        pieces[-1] = pieces[-1][: len(pieces[-1]) - surplus]
        first_start = int(self._block_ends[first - 1]) if first else 0
        pieces[0] = pieces[0][start - first_start :]
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]

    def _stored_rows(self, first_page: int, stop_page: int | None) -> Rows:
        """Read the index as the file has it, which is without the columns that never vary."""
        start = first_page * PAGE
        stop = self.count if stop_page is None else min(stop_page * PAGE, self.count)
        if not self._columns.itemsize or stop <= start:
            return np.empty(stop - start, self._columns)
        return np.frombuffer(self._index(start, stop), self._columns)

    def rows(self, first_page: int = 0, stop_page: int | None = None) -> Rows:
        """Read the index rows of these pages, or else all."""
        stored = self._stored_rows(first_page, stop_page)
        rows = self._template.repeat(len(stored))
        for name in self._columns.names or ():
            rows[name] = stored[name]
        return rows

    def columns(self, names: Iterable[str], first_page: int, stop_page: int) -> list[Integers]:
        """Read only these columns of the index."""
        stored = self._stored_rows(first_page, stop_page)
        varying = self._columns.names or ()
        columns = []
        for name in names:
            if name in varying:
                columns.append(stored[name].astype(np.int64))
            else:
                columns.append(np.full(len(stored), int(self._template[name][0])))
        return columns

    def rows_in_parts(self) -> Iterator[Rows]:
        """Give all rows, so few at a time that memory does not grow with the segment."""
        for page in range(0, len(self.pages), _PAGES_AT_ONCE):
            yield self.rows(page, page + _PAGES_AT_ONCE)

    def octets(self, start: int, end: int) -> bytes:
        """Return a copy of what `view` gives."""
        return self.view(start, end).tobytes()

    def view(self, start: int, end: int) -> Octets:
        """Read records' octets, and check them. They are not to be changed."""
        if self.is_packed:
            return self._unpacked(start, end)
        return as_octets(self._checked(start, end, in_index=False))

    def read(self, offsets: Integers, lengths: Integers) -> tuple[Octets, Integers]:
        """Return octets that hold these ranges, and where each range starts in them."""
        start = int(offsets.min())
        end = int((offsets + lengths).max())
        is_dense = end - start <= 4 * int(lengths.sum()) + 4 * BLOCK
        if is_dense:
            return self.view(start, end), offsets - start
        order = np.argsort(offsets)  # a sparse choice: read only the neighbourhoods
        far = np.diff(offsets[order]) > 2 * BLOCK
        pieces = []
        for group in np.split(order, np.flatnonzero(far) + 1):
            start = int(offsets[group[0]])
            end = int(offsets[group[-1]] + lengths[group[-1]])
            pieces.append(gather(self.view(start, end), offsets[group] - start, lengths[group]))
        starts = np.empty_like(offsets)
        starts[order] = starts_of(lengths[order])
        return np.concatenate(pieces), starts

    def verify(self) -> None:
        """Read every octet, and raise DamagedArchiveError if one fails its checksum."""
        self.rows()
        if self.is_packed and not self._columns.itemsize:  # an index with no columns still has its octets
            list(self._compressed(len(self._block_ends), len(self._places)))
        for start in range(0, self.size, _VERIFIED_AT_ONCE * BLOCK):
            self.view(start, min(start + _VERIFIED_AT_ONCE * BLOCK, self.size))
