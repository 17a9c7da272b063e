"""Which records a reader wants."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dds_server.archive.storage.segmentinfo import InMemory, SegmentInfo
from dds_server.formats.times import LATEST
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, Field, Filter

if TYPE_CHECKING:
    from dds_server.formats.columns import Mask
    from dds_server.model.records import Rows

KIND_FIELDS = frozenset({Field.TYPE, Field.SUBTYPE, Field.P1, Field.P2})


@dataclass(frozen=True)
class Selection:
    """Says which records are wanted, and in which order. The filter is anchored."""

    streams: tuple[int, ...]
    filter: Filter | None = None
    arrivals: tuple[int, int] = (0, LATEST)
    """The ingests after the first of these numbers, up to and including the second."""
    sample_rate: int = 1
    volume: int | None = None
    """The record that reaches this many octets is the last..."""
    ceiling: int | None = None
    """...unless it passes this many."""

    only: tuple[int, ...] | None = None
    """If given, only the ingests with these numbers count, within `arrivals`."""

    @property
    def by_reception(self) -> bool:
        """Whether the order is that of reception, as when the filter names that time and not the packet's."""
        used = filters.fields(self.filter)
        return Field.RECEIVED in used and Field.TIME not in used

    @property
    def goes_by_kind(self) -> bool:
        """Whether a packet's type, subtype or identifiers can decide if it is taken."""
        return self.sample_rate > 1 or not KIND_FIELDS.isdisjoint(filters.fields(self.filter))

    def takes_all_ingests_of(self, info: SegmentInfo) -> bool:
        """Say whether no record of a segment is left out because of its ingest."""
        after, last = self.arrivals
        inside = after < info.first_arrival and info.last_arrival <= last
        return self.only is None and (inside or isinstance(info, InMemory))

    def passing(self, rows: "Rows") -> "Mask":
        """Mark the rows that the filter lets through."""
        import numpy as np

        if self.filter is None:
            return np.ones(len(rows), bool)

        def test(leaf: filters.Compare) -> Any:
            return OPERATORS[leaf.operator](rows[leaf.field.value], leaf.value)

        return np.asarray(filters.evaluate(self.filter, test))
