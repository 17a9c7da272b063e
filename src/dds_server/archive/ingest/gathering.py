"""Holding small pieces of a stream back, so that they share a segment. They wait in a file with no name."""

import tempfile
from dataclasses import dataclass, field

import numpy as np

from dds_server.archive.ingest.batch import Batch, Turn, store_batch
from dds_server.files import require_space
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model.records import NO_CLOCK, ROW, join

SMALL = 512 << 10
"""Octets of a piece that is worth holding back."""

_ENOUGH = 4 << 20
"""Of one stream."""
_IN_MEMORY, _ON_DISK = 8 << 20, 1 << 30
_MOST_PIECES = 200_000


@dataclass
class Gathered:
    """Of one stream."""

    header_size: int
    pieces: list[tuple[int, int, int]] = field(default_factory=list)
    """Each one's place in the file, and the octets of its rows and of its records."""
    size: int = 0
    clocks: tuple[int, int] = (LATEST, EARLIEST)
    times: tuple[int, int] = (LATEST, EARLIEST)


class Gatherer:
    def __init__(self, turn: Turn) -> None:
        self._turn = turn
        self._file: tempfile.SpooledTemporaryFile[bytes] | None = None
        self._end = self._pieces = 0
        self.waiting: dict[int, Gathered] = {}

    def add(self, batch: Batch) -> None:
        """Records of one stream."""
        stream, rows, records = int(batch.rows["stream"][0]), batch.rows, batch.records()
        self._file = self._file or tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(self._turn.store.data_dir))  # noqa: SIM115
        start, self._end = self._end, self._end + rows.nbytes + len(records)
        if start // _IN_MEMORY != self._end // _IN_MEMORY:
            require_space(self._turn.store.data_dir, 2 * _IN_MEMORY, self._turn.reserve)
        self._file.seek(start)
        self._file.write(rows.tobytes())
        self._file.write(records.data)
        held = self.waiting.setdefault(stream, Gathered(batch.header_size))
        held.pieces.append((start, rows.nbytes, len(records)))
        held.size, self._pieces = held.size + len(records), self._pieces + 1
        clocks, times = rows["clock"][rows["clock"] != NO_CLOCK], rows["time"]
        held.clocks = int(clocks.min(initial=held.clocks[0])), int(clocks.max(initial=held.clocks[1]))
        held.times = int(times.min(initial=held.times[0])), int(times.max(initial=held.times[1]))
        if self._end > _ON_DISK or self._pieces > _MOST_PIECES:
            self.flush()
        elif held.size >= _ENOUGH:
            self.write(stream)

    def write(self, stream: int) -> None:
        assert self._file
        held, rows, records = self.waiting.pop(stream), [], []
        for start, of_rows, of_records in held.pieces:
            self._file.seek(start)
            rows.append(np.frombuffer(self._file.read(of_rows), ROW))
            records.append(self._file.read(of_records))
        store_batch(self._turn, Batch.of_records(join(rows).copy(), b"".join(records), held.header_size))

    def flush(self) -> None:
        for stream in list(self.waiting):
            self.write(stream)
        if self._file:
            self._file.close()
        self._file, self._end, self._pieces, self.waiting = None, 0, 0, {}
