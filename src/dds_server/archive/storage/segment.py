"""A segment: one immutable file of one stream's records in time order, with their index.

docs/formats.md gives the layout. Every octet is covered by a checksum, and is checked as it is read.
"""

import json
import os
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32  # the same checksum as zlib's, several times as fast

from dds_server.errors import DamagedArchiveError
from dds_server.files import create, make_folder
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Octets, as_octets, gather, starts_of
from dds_server.model.records import NO_CLOCK, ROW, Rows

FOLDER = "segments"
VERSION = 1
MAGIC = b"DDSSEGMT"
BLOCK = 32768
PAGE = 1024
"""Index rows to a page, the unit in which a query reads them."""
PAGE_SUMMARY = np.dtype([("first", "<i8"), ("last", "<i8"), ("received", "<i8")])

_TRAILER = struct.Struct("<II8s")
_STORED = [name for name in ROW.names or () if name != "segment"]


@dataclass(frozen=True)
class SegmentInfo:
    """What SQL knows of a segment."""

    path: str
    stream: int
    count: int
    size: int
    checksum: int
    first_time: int
    last_time: int
    first_clock: int
    last_clock: int
    first_received: int
    last_received: int
    first_arrival: int
    last_arrival: int
    first_count: int | None
    last_count: int | None
    """The sequence counts at its ends, if there is no gap between them."""


@dataclass(frozen=True)
class InMemory(SegmentInfo):
    """A segment that is no file: packets that only a journal has so far."""

    content: bytes = field(compare=False, repr=False)


def build_segment(stem: str, rows: Rows, data: Octets, header_size: int) -> tuple[SegmentInfo, list[memoryview]]:
    """The description and the parts of a file, for rows that are in delivery order."""
    rows["offset"] = starts_of(rows["length"].astype(np.int64))
    columns = {name: np.ascontiguousarray(rows[name]) for name in _STORED}
    lows, highs = ({name: int(extreme(columns[name])) for name in _STORED} for extreme in (np.min, np.max))
    varying = [name for name in _STORED if lows[name] != highs[name]]
    index = np.empty(len(rows), [(name, ROW[name]) for name in varying])
    for name in varying:
        index[name] = columns[name]
    firsts = np.arange(0, len(rows), PAGE)
    pages = np.empty(len(firsts), PAGE_SUMMARY)
    pages["first"] = rows["time"][firsts]
    pages["last"] = np.maximum.reduceat(rows["time"], firsts)
    pages["received"] = np.minimum.reduceat(rows["received"], firsts)
    parts = [data.data, memoryview(index.tobytes())]
    sums = [crc32(part[at : at + BLOCK]) for part in parts for at in range(0, len(part), BLOCK)]
    description = {
        "version": VERSION,
        "count": len(rows),
        "size": len(data),
        "header_size": header_size,
        "columns": [[name, ROW[name].str] for name in varying],
        "constants": {name: lows[name] for name in _STORED if name not in varying},
    }
    footer = json.dumps(description).encode() + b"\n" + pages.tobytes() + np.array(sums, "<u4").tobytes()
    checksum = crc32(footer)
    name = f"{lows['stream']}/{stem}.seg"
    parts.append(memoryview(footer + _TRAILER.pack(len(footer), checksum, MAGIC)))
    return _summary(name, columns, len(data), checksum), parts


def _summary(path: str, columns: Mapping[str, Any] | Rows, size: int, checksum: int) -> SegmentInfo:
    def extent(values: Integers) -> tuple[int, int]:
        return (int(values.min()), int(values.max())) if len(values) else (NO_CLOCK, NO_CLOCK)

    clocks, counts = columns["clock"], columns["count"].astype(np.int64)
    run = (int(counts[0]), int(counts[-1])) if ((counts[1:] - counts[:-1]) % COUNTS <= 1).all() else (None, None)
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
        *run,
    )


def recover_info(root: Path, path: str) -> SegmentInfo:
    """What SQL should know of a segment, from the file alone."""
    segment = Segment(root, path)
    return _summary(path, segment.rows(), segment.size, segment.checksum)


def write_segment(path: Path, parts: list[memoryview]) -> None:
    """The file counts only once SQL lists it."""
    make_folder(path.parent)
    with create(path) as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


class Segment:
    """A reader that keeps no file open, so that a query may span any number of segments."""

    def __init__(self, root: Path, listed: SegmentInfo | str) -> None:
        """Given a path alone, it takes the file's word for which segment it is."""
        self.path = listed if isinstance(listed, str) else listed.path
        self._path = root / self.path
        self._content = listed.content if isinstance(listed, InMemory) else None
        self.checksum, footer = self._footer(None if isinstance(listed, str) else listed.checksum)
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
        self.pages = np.frombuffer(tables, PAGE_SUMMARY, -(-self.count // PAGE))
        sums = np.frombuffer(tables, "<u4", offset=self.pages.nbytes)
        self._data_sums, self._index_sums = np.split(sums, [-(-self.size // BLOCK)])

    def _damaged(self, fault: str) -> DamagedArchiveError:
        return DamagedArchiveError(f"the segment {self.path} {fault}", f"{FOLDER}/{self.path}")

    def _pread(self, offset: int, length: int) -> bytes:
        """A negative offset counts from the end."""
        if self._content is not None:
            start = offset + len(self._content) if offset < 0 else offset
            return self._content[start : start + length]
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
        except FileNotFoundError:
            raise self._damaged("is missing") from None
        try:
            offset += os.fstat(descriptor).st_size if offset < 0 else 0
            data = os.pread(descriptor, length, offset) if offset >= 0 else b""
        finally:
            os.close(descriptor)
        if len(data) != length:
            raise self._damaged("is cut short")
        return data

    def _footer(self, expected: int | None) -> tuple[int, bytes]:
        length, checksum, magic = _TRAILER.unpack(self._pread(-_TRAILER.size, _TRAILER.size))
        if magic != MAGIC or expected not in (None, checksum):
            raise self._damaged("is cut short, or is not the file that the database lists")
        footer = self._pread(-_TRAILER.size - length, length)
        if crc32(footer) != checksum:
            raise self._damaged("has a damaged footer")
        return checksum, footer

    def _checked(self, in_index: bool, start: int, end: int) -> bytes:
        base, size, sums = 0, self.size, self._data_sums
        if in_index:
            base, size, sums = size, self.count * self._columns.itemsize, self._index_sums
        first, stop = start // BLOCK, -(-end // BLOCK)
        data = self._pread(base + first * BLOCK, min(stop * BLOCK, size) - first * BLOCK)
        view = memoryview(data)
        for number, expected in enumerate(sums[first:stop].tolist()):
            if crc32(view[number * BLOCK : (number + 1) * BLOCK]) != expected:
                raise self._damaged(f"is damaged near offset {base + (first + number) * BLOCK}")
        return data[start - first * BLOCK : end - first * BLOCK]

    def rows(self, first_page: int = 0, stop_page: int | None = None) -> Rows:
        start = first_page * PAGE
        stop = self.count if stop_page is None else min(stop_page * PAGE, self.count)
        rows = self._template.repeat(stop - start)
        if width := self._columns.itemsize:
            stored = np.frombuffer(self._checked(True, start * width, stop * width), self._columns)
            for name in self._columns.names or ():
                rows[name] = stored[name]
        return rows

    def octets(self, start: int, end: int) -> bytes:
        return self._checked(False, start, end)

    def read(self, offsets: Integers, lengths: Integers) -> tuple[Octets, Integers]:
        """Octets that hold these ranges, and where each range starts in them."""
        start, end = int(offsets.min()), int((offsets + lengths).max())
        if end - start <= 4 * int(lengths.sum()) + 4 * BLOCK:
            start, end = start - start % BLOCK, min(end + -end % BLOCK, self.size)  # whole blocks need no copy
            return as_octets(self.octets(start, end)), offsets - start
        order = np.argsort(offsets)  # a sparse choice: read only the neighbourhoods
        far = np.diff(offsets[order]) > 2 * BLOCK
        pieces = []
        for group in np.split(order, np.flatnonzero(far) + 1):
            start, end = int(offsets[group[0]]), int(offsets[group[-1]] + lengths[group[-1]])
            pieces.append(gather(as_octets(self.octets(start, end)), offsets[group] - start, lengths[group]))
        starts = np.empty_like(offsets)
        starts[order] = starts_of(lengths[order])
        return np.concatenate(pieces), starts

    def verify(self) -> None:
        self.rows()
        for start in range(0, self.size, 128 * BLOCK):
            self.octets(start, min(start + 128 * BLOCK, self.size))
