"""Dating a journal's packets for those who cannot wait until they are folded."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.stamping import AT_RECEPTION, Reception, Stamper
from dds_server.archive.storage.journal import Taken
from dds_server.config.profile import Packets
from dds_server.formats.esa.correlation import Correlation
from dds_server.model.records import NO_CLOCK


class LiveStamper:
    """Takes one link's packets in order. One with no time, and none to borrow, is dated by its reception."""

    def __init__(
        self, layout: Packets, correlations: Sequence[Correlation], left_open: Callable[[], Iterable[str | None]] = list
    ) -> None:
        self._basis = layout, list(correlations)
        self._stamper = Stamper(
            layout, Calendar(layout, correlations), lambda: (AT_RECEPTION, NO_CLOCK), None, left_open
        )

    def goes_by(self, layout: Packets, correlations: Sequence[Correlation]) -> bool:
        return self._basis[0] is layout and self._basis[1] == correlations

    def stamp(self, taken: Taken) -> Batch:
        batch = self._stamper.stamp(taken.packets, Reception(taken.received, taken.stations, taken.channels))
        batch.rows["position"] = np.arange(taken.first, taken.first + taken.count)
        return batch
