"""The kind of each stored packet, as today's profile reads it: its type, subtype and identifiers.

The index has what the profile said when the packet came. Where that may differ, a selection that goes by kind reads the
packets themselves. It is slower until `dds archive redate` has run, and gives the same answer.
"""

from collections.abc import Sequence

import numpy as np

from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.ingest.dating.layouts import IndexedOtherwise
from dds_server.archive.storage.segment import PAGE, Segment
from dds_server.archive.storage.segmentinfo import InMemory, SegmentInfo
from dds_server.archive.storage.selection import KIND_FIELDS, Selection
from dds_server.archive.storage.store import Store
from dds_server.config.identifiers import Doubt
from dds_server.config.profile import Packets
from dds_server.formats.columns import Integers, Mask, Octets, as_octets
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, Field, Filter, Join, Not
from dds_server.model.records import Records, Rows
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import APIDS

_IDENTIFIERS = frozenset({Field.P1, Field.P2})
_OCTETS_AT_ONCE = 4 << 20
_FEWEST_AT_ONCE = PAGE // 16
"""So many packets are read at once, however long they are."""


class TodaysKinds:
    """Corrects the index rows of one view of the archive."""

    def __init__(self, store: Store, layout: Packets) -> None:
        self._layout = layout
        with store.database.read() as connection:
            self._indexed_otherwise = IndexedOtherwise(connection, layout)

    def correct(self, info: SegmentInfo, segment: Segment, rows: Rows, selection: Selection) -> None:
        """Write today's kinds into these rows of a segment. Raises a Refusal if the selection cannot be judged."""
        if info.stream not in APIDS:
            return
        if not isinstance(info, InMemory):  # a journal is read under today's profile
            arrivals = self._indexed_otherwise.between(info.stream, info.first_arrival, info.last_arrival)
            if len(arrivals):
                self._read_again(segment, rows, np.flatnonzero(np.isin(rows["arrival"], arrivals)))
        require_known(self._layout.doubts, rows, selection)

    def _read_again(self, segment: Segment, rows: Rows, places: Integers) -> None:
        """Read the packets of the rows at these places, and write their kinds into the rows."""
        longest = int(rows["length"].max(initial=1))
        at_once = max(_OCTETS_AT_ONCE // longest, _FEWEST_AT_ONCE)
        for first in range(0, len(places), at_once):
            some = places[first : first + at_once]
            offsets = rows["offset"][some].astype(np.int64) + segment.header_size
            sizes = rows["length"][some].astype(np.int64) - segment.header_size
            data, starts = segment.read(offsets, sizes)
            _write_kinds(self._layout, rows, some, data, starts, sizes)


def _write_kinds(
    layout: Packets, rows: Rows, places: Integers, data: Octets, starts: Integers, sizes: Integers
) -> None:
    described, _ = describe(layout, data, starts, sizes)
    for field in KIND_FIELDS:
        rows[field.value][places] = described[field.value]


def rows_of(layout: Packets, records: Records) -> Rows:
    """Return the index rows of records that have been read, with today's kinds."""
    rows = records.rows.copy()
    places = np.flatnonzero(rows["stream"] < len(APIDS))
    if len(places):
        bodies = records.bodies
        _write_kinds(layout, rows, places, as_octets(records.data), bodies.starts[places], bodies.lengths[places])
    return rows


def require_known(doubts: Sequence[Doubt], rows: Rows, selection: Selection) -> None:
    """Refuse a selection whose choice among these rows depends on identifiers that are not known."""
    for doubt in doubts:
        is_sampled = selection.sample_rate > 1 and doubt.spoils_sampling
        if not (is_sampled or filters.fields(selection.filter) & _IDENTIFIERS):
            continue
        doubtful = rows.compress(_concerned(doubt, rows))
        passes, fails = _certainly(selection.filter, doubtful)
        is_decided = fails if is_sampled else passes | fails
        if not is_decided.all():
            advice = "ask without P1Val, P2Val and SampleRate, or have the operator run `dds check`"
            raise Refusal(Reason.NOT_SERVED, f"{doubt.why}; {advice}")


def _concerned(doubt: Doubt, rows: Rows) -> Mask:
    """Say which rows are of the time and the kind that a doubt is about."""
    chosen = (rows["time"] >= doubt.since) & (rows["time"] <= doubt.until)
    for column, value in zip(("type", "subtype", "stream"), doubt.kind, strict=True):
        if value is not None:
            chosen &= rows[column] == value
    return np.asarray(chosen)


def _certainly(tree: Filter | None, rows: Rows) -> tuple[Mask, Mask]:
    """Say which rows pass a filter, and which fail it, whatever their identifiers are."""
    none = np.zeros(len(rows), bool)
    if tree is None:
        return ~none, none
    if isinstance(tree, Not):
        passes, fails = _certainly(tree.operand, rows)
        return fails, passes
    if isinstance(tree, Join):
        left_passes, left_fails = _certainly(tree.left, rows)
        right_passes, right_fails = _certainly(tree.right, rows)
        if tree.operator == "and":
            return left_passes & right_passes, left_fails | right_fails
        return left_passes | right_passes, left_fails & right_fails
    if tree.field in _IDENTIFIERS:
        return none, none
    passes = OPERATORS[tree.operator](rows[tree.field.value], tree.value)
    return passes, ~passes
