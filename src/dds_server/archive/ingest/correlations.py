"""Adding a time correlation to the archive."""

from dataclasses import replace

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.correlations import in_force, mark_correlations
from dds_server.archive.ingest.keeping.duplicates import Judge
from dds_server.archive.ingest.keeping.keeper import Keeper
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.storage.store import Store
from dds_server.errors import FormatError
from dds_server.formats.columns import as_octets
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import END_OF_TIME, TelemetryHeader
from dds_server.model.filters import window
from dds_server.model.records import ROW, Timing
from dds_server.model.source import CORRELATIONS
from dds_server.moved import former_names

__getattr__ = former_names(__name__)


def ingests_with(store: Store, valid_from: int) -> set[int]:
    """Find the numbers of the ingests that hold a correlation with this validity start."""
    with snapshot(store) as view:
        scan = view.scan(Selection((CORRELATIONS,), window(valid_from, valid_from + 1)))
        return {number for rows in scan.rows() for number in rows["arrival"].tolist()}


def add_correlation(store: Store, entry: Correlation) -> bool:
    """Store a correlation as an ingest of its own, and say whether it was new."""
    if not 0 <= entry.valid_from < END_OF_TIME:
        raise FormatError("the validity start must lie between 1970 and 2106")
    if any(replace(known, generated=entry.generated) == entry for known in in_force(store)):
        return False
    rows = np.zeros(1, ROW)
    mark_correlations(rows, np.ones(1, bool))
    header = TelemetryHeader(entry.valid_from, Correlation.SIZE).pack()
    with store.turn() as turn:
        rows["time"] = entry.valid_from
        rows["received"] = turn.at
        rows["timing"] = Timing.HEADER
        rows["arrival"] = turn.number
        rows["length"] = len(header) + Correlation.SIZE
        batch = Batch(rows, as_octets(header).reshape(1, -1), entry.pack(), np.zeros(1, np.int64))
        keeper = Keeper(turn)
        verdict = Judge(keeper.shelf, Provenance.of_file(turn.number)).judge(batch)
        keeper.keep(verdict)
        keeper.flush()
        stored = int(verdict.is_new.sum())
        span = {"first_time": entry.valid_from, "last_time": entry.valid_from}
        with turn.publish() as connection:
            turn.log(connection, "time correlation", "correlation", stored=stored, duplicates=1 - stored, **span)
    return bool(stored)
