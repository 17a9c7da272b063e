"""Holding small pieces of a stream back, so that they share a segment. They wait in a file with no name."""

import tempfile
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.batch import Batch, store_batch
from dds_server.archive.ingest.keeping.shelf import Content, Extent, Lot
from dds_server.archive.storage.turn import Turn
from dds_server.files import require_space
from dds_server.model.records import ROW, Rows, join

SMALL = 512 << 10
"""A piece of fewer octets is worth holding back."""

_ENOUGH = 4 << 20
"""So many octets of one stream are written as a segment."""
_UNWRITTEN = 1 << 20
"""When all streams are written, the next waits until no more octets than this are on their way to the disk."""
_IN_MEMORY = 8 << 20
_ON_DISK = 1 << 30
_LOOSE_PIECES = 64


class _Piece(NamedTuple):
    """A range of the file, which holds the rows of some records and then the records."""

    start: int
    rows_size: int
    records_size: int


@dataclass
class Gathered:
    """What waits of one stream.

    Loose pieces are joined once they are many or are searched, so that few need to be looked at.
    """

    header_size: int
    joined: list[tuple[_Piece, Extent]] = field(default_factory=list)
    loose: list[_Piece] = field(default_factory=list)
    size: int = 0


class Gatherer:
    """Holds small pieces back within one turn, and writes a stream's as one segment once they are enough."""

    def __init__(self, turn: Turn) -> None:
        self._turn = turn
        self._file: tempfile.SpooledTemporaryFile[bytes] | None = None
        self._end = 0
        self._waiting: dict[int, Gathered] = {}

    def add(self, stream: int, batch: Batch) -> None:
        held = self._waiting.setdefault(stream, Gathered(batch.header_size))
        held.loose.append(self._put(batch.rows, batch.records().data))
        held.size += held.loose[-1].records_size
        if self._end > _ON_DISK:
            self.flush()
        elif held.size >= _ENOUGH:
            self._write(stream)
        elif len(held.loose) >= _LOOSE_PIECES:
            self._join(held)

    def lots(self, stream: int) -> list[Lot]:
        """List what waits of this stream. The lots can be opened until the next `add`."""
        held = self._waiting.get(stream)
        if not held:
            return []
        if held.loose:
            self._join(held)
        return [Lot(extent, partial(self._open, piece, held.header_size)) for piece, extent in held.joined]

    def flush(self) -> None:
        """Write all that waits."""
        for stream in list(self._waiting):
            self._turn.wait_for_writes(_UNWRITTEN)
            self._write(stream)
        if self._file:
            self._file.close()
        self._file = None
        self._end = 0

    def _join(self, held: Gathered) -> None:
        """Make one piece of the loose ones, and of those before them that are no larger."""
        pieces = held.loose
        held.loose = []
        while held.joined and held.joined[-1][0].rows_size <= sum(piece.rows_size for piece in pieces):
            pieces.insert(0, held.joined.pop()[0])
        batch = self._get(pieces, held.header_size)
        piece = pieces[0] if len(pieces) == 1 else self._put(batch.rows, batch.data)
        held.joined.append((piece, Extent.of_rows(batch.rows)))

    def _open(self, piece: _Piece, header_size: int) -> Content:
        return Content.of_batch(self._get([piece], header_size))

    def _write(self, stream: int) -> None:
        held = self._waiting.pop(stream)
        pieces = [piece for piece, _ in held.joined] + held.loose
        store_batch(self._turn, self._get(pieces, held.header_size))

    def _put(self, rows: Rows, records: bytes | memoryview) -> _Piece:
        folder = self._turn.store.data_dir
        if self._file is None:
            self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder))  # noqa: SIM115
        piece = _Piece(self._end, rows.nbytes, len(records))
        self._end += piece.rows_size + piece.records_size
        is_time_to_check = piece.start // _IN_MEMORY != self._end // _IN_MEMORY
        if is_time_to_check:
            require_space(folder, 2 * _IN_MEMORY, self._turn.reserve)
        self._file.seek(piece.start)
        self._file.write(rows.tobytes())
        self._file.write(records)
        return piece

    def _get(self, pieces: list[_Piece], header_size: int) -> Batch:
        assert self._file
        rows = []
        records = []
        for piece in pieces:
            self._file.seek(piece.start)
            rows.append(np.frombuffer(self._file.read(piece.rows_size), ROW))
            records.append(self._file.read(piece.records_size))
        return Batch.of_records(join(rows).copy(), b"".join(records), header_size)
