"""A table as Apache Parquet. It needs pyarrow, which is the extra `parquet`."""

import io
import json
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from dds_server.parameters.blocks import Block
from dds_server.parameters.writers import Heading, Writer, typed_columns

_TYPES = {"i": pa.int64(), "u": pa.uint64(), "f": pa.float64(), "O": pa.string(), "M": pa.timestamp("us", "UTC")}
_GROUP_SIZE = 16 << 20
"""Octets of values that make a row group."""
_ARRAY_SIZE = 100
"""What an array is counted as beside its values, so that many short ones make a group too."""


class _Sink(io.RawIOBase):
    """A file that keeps what is written until that is taken."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def take(self) -> bytes:
        written = b"".join(self._parts)
        self._parts = []
        return written


class ParquetWriter(Writer):
    """Writes Parquet, a row group at a time. The units, the database and the notes are its metadata."""

    def __init__(self, heading: Heading) -> None:
        super().__init__(heading)
        whole = heading.whole()
        self._whole = whole
        self._schema = pa.schema([(title, _TYPES[kind]) for title, kind in zip(whole.titles, whole.kinds, strict=True)])
        self._sink = _Sink()
        self._waiting: list[pa.RecordBatch] = []
        self._waiting_size = 0
        texts = [title for title, kind in zip(whole.titles, whole.kinds, strict=True) if kind == "O"]
        # Arrow's own copy of the schema would hide the metadata that is added at the end.
        self._file = pq.ParquetWriter(
            self._sink, self._schema, compression="zstd", use_dictionary=texts, store_schema=False
        )

    def opening(self) -> bytes:
        return self._sink.take()

    def rows(self, block: Block) -> bytes:
        columns = zip(typed_columns(block, self.heading), self._schema.types, strict=True)
        arrays = [pa.array(values.data, kind, mask=~values.known) for values, kind in columns]
        self._waiting.append(pa.record_batch(arrays, self._schema))
        self._waiting_size += self._waiting[-1].nbytes + _ARRAY_SIZE * len(arrays)
        if self._waiting_size >= _GROUP_SIZE:
            self._write_group()
        return self._sink.take()

    def _write_group(self) -> None:
        if self._waiting:
            self._file.write_table(pa.Table.from_batches(self._waiting))
        self._waiting = []
        self._waiting_size = 0

    def ending(self, database: str, notes: Sequence[str]) -> bytes:
        self._write_group()
        units = {title: unit for title, unit in zip(self._whole.titles, self._whole.units, strict=True) if unit}
        self._file.add_key_value_metadata(
            {"units": json.dumps(units), "database": database, "notes": json.dumps(notes)}
        )
        self._file.close()
        return self._sink.take()
