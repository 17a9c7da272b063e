"""Time correlations. They are records of their own stream, so teams get exactly what ingest uses."""

import io
from dataclasses import replace

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.keeper import Keeper
from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.storage.store import Store
from dds_server.errors import FormatError
from dds_server.formats.columns import Mask, as_octets
from dds_server.formats.esa import correlation
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import END_OF_TIME, TelemetryHeader
from dds_server.model.filters import window
from dds_server.model.records import NO_CLOCK, ROW, Rows, Timing
from dds_server.model.source import CONTROL_SYSTEM, CORRELATIONS


def mark_correlations(rows: Rows, chosen: Mask) -> None:
    _mark(rows, chosen, CORRELATIONS, correlation.SUBTYPE)


def mark_control_records(rows: Rows, chosen: Mask) -> None:
    """Their DDS header does not say which subtype they had."""
    _mark(rows, chosen, CONTROL_SYSTEM, 0)


def _mark(rows: Rows, chosen: Mask, stream: int, subtype: int) -> None:
    kind = {"stream": stream, "type": correlation.TYPE, "subtype": subtype}
    for name, value in (kind | {"clock": NO_CLOCK, "count": 0, "p1": 0, "p2": 0}).items():
        rows[name][chosen] = value


def in_force(store: Store) -> list[Correlation]:
    """By validity start. Of two with the same start, the one added later counts."""
    found = {}
    with snapshot(store) as view:
        scan = view.scan(Selection((CORRELATIONS,)))
        bodies = io.BytesIO(b"".join(scan.bare()))
        for rows in scan.rows():
            for time in rows["time"].tolist():
                try:
                    found[time] = Correlation.unpack(time, bodies.read(Correlation.SIZE))
                except FormatError:
                    continue  # an ingested record with absurd coefficients is served, but dates nothing
    return list(found.values())


def ingests_with(store: Store, valid_from: int) -> set[int]:
    """Those that hold a correlation with this validity start."""
    with snapshot(store) as view:
        scan = view.scan(Selection((CORRELATIONS,), window(valid_from, valid_from + 1)))
        return {number for rows in scan.rows() for number in rows["arrival"].tolist()}


def add_correlation(store: Store, entry: Correlation) -> bool:
    """Whether it was new."""
    if not 0 <= entry.valid_from < END_OF_TIME:
        raise FormatError("the validity start must lie between 1970 and 2106")
    if any(replace(known, generated=entry.generated) == entry for known in in_force(store)):
        return False
    rows = np.zeros(1, ROW)
    mark_correlations(rows, np.ones(1, bool))
    header = TelemetryHeader(entry.valid_from, Correlation.SIZE).pack()
    with store.arrival() as arrival:
        rows["time"], rows["received"], rows["timing"] = entry.valid_from, arrival.at, Timing.HEADER
        rows["arrival"], rows["length"] = arrival.number, len(header) + Correlation.SIZE
        batch = Batch(rows, as_octets(header).reshape(1, -1), entry.pack(), np.zeros(1, np.int64))
        stored = int(Keeper(arrival).keep(batch).sum())
        span = {"first_time": entry.valid_from, "last_time": entry.valid_from}
        with arrival.publish() as connection:
            arrival.log(connection, "time correlation", "correlation", stored=stored, duplicates=1 - stored, **span)
    return bool(stored)
