"""Dating a journal's packets for those who cannot wait until they are folded."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.stamping import AT_RECEPTION, Reception, Stamper
from dds_server.archive.storage.journal import Taken
from dds_server.config.profile import Packets
from dds_server.errors import UsageError
from dds_server.formats.columns import Mask, as_octets, unsigned
from dds_server.formats.esa.correlation import Correlation
from dds_server.model.records import NO_CLOCK
from dds_server.model.refusal import Reason, Refusal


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

    def stamp(self, taken: Taken) -> tuple[Batch | None, dict[int, str]]:
        """The packets that can be dated, if any; and the APIDs that cannot, each with the reason."""
        chosen, undated = np.ones(taken.count, bool), {}
        with suppress(UsageError):
            return self._stamp(self._stamper, taken, chosen), {}
        apids = unsigned(as_octets(taken.packets.data), taken.packets.starts, 2) & 0x7FF
        for apid in np.unique(apids).tolist():
            try:
                self._stamp(LiveStamper(*self._basis)._stamper, taken, apids == apid)
            except UsageError as error:
                chosen[apids == apid], undated[apid] = False, str(error)
        return self._stamp(self._stamper, taken, chosen) if chosen.any() else None, undated

    @staticmethod
    def _stamp(stamper: Stamper, taken: Taken, chosen: Mask) -> Batch:
        reception = Reception(taken.received[chosen], taken.stations[chosen], taken.channels[chosen])
        batch = stamper.stamp(taken.packets.only(chosen), reception)
        batch.rows["position"] = taken.first + np.flatnonzero(chosen)
        return batch


def refuse_undated(undated: Mapping[int, str], apids: Iterable[int]) -> None:
    for apid in undated.keys() & apids:
        raise Refusal(Reason.UNAVAILABLE, f"a link has packets of APID {apid}, but {undated[apid]}")
