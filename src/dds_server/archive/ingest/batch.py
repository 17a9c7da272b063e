"""Records on their way into the archive, and the one function that stores them."""

from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.duplicates import find_new
from dds_server.archive.storage.store import Arrival, Store
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, copy_ranges, starts_of
from dds_server.model.records import Rows, delivery_order, in_order


@dataclass(frozen=True)
class Batch:
    rows: Rows
    headers: Octets
    """One DDS header a row."""
    data: bytes
    starts: Integers
    """Where in `data` each record's body is."""

    def only(self, keep: Mask) -> "Batch":
        if keep.all():
            return self
        return Batch(self.rows.compress(keep), self.headers[keep], self.data, self.starts[keep])


def store_batch(store: Store, arrival: Arrival, batch: Batch) -> int:
    """Write what is new as one segment a stream, and return how many records that is."""
    if not len(batch.rows):
        return 0
    arrival.settle()  # the duplicate check reads what the last batch wrote
    batch.rows["arrival"] = arrival.number
    header_size = batch.headers.shape[1]
    streams = np.ascontiguousarray(batch.rows["stream"])
    order = np.argsort(streams.astype(np.uint16) if streams.max() < 65536 else streams, kind="stable")
    stored = 0
    for chosen in np.split(order, np.flatnonzero(np.diff(streams[order])) + 1):
        rows = batch.rows.take(chosen)
        new = find_new(store, arrival, rows, batch.data, batch.starts[chosen], header_size)
        if not new.any():
            continue
        if not (new.all() and in_order(rows)):
            chosen = chosen[new][delivery_order(rows.compress(new))]
            rows = batch.rows.take(chosen)
        lengths = rows["length"].astype(np.int64)
        data, to = np.empty(int(lengths.sum()), np.uint8), starts_of(lengths)
        copy_ranges(data, to, batch.headers.reshape(-1), chosen * header_size, np.full(len(to), header_size))
        copy_ranges(data, to + header_size, as_octets(batch.data), batch.starts[chosen], lengths - header_size)
        arrival.write(rows, data, header_size)
        stored += len(rows)
    return stored
