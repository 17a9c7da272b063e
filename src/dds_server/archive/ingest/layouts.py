"""Under which profile each ingest was dated, so that a change of profile is noticed."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, or_, select, update

from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.dating import describe
from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import Store, live_segments
from dds_server.config.profile import Packets
from dds_server.db.database import in_batches
from dds_server.db.tables import ingests, segments
from dds_server.errors import DamagedArchiveError, UsageError
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Timing, has_borrowed
from dds_server.model.source import APIDS

UNKNOWN = "unknown"
"""In place of a fingerprint. The stored packets are then asked."""

_NOT_FOR_DATING = {"keep_idle", "leap_seconds", "prefix", "suffix", "counter"}
_SAMPLES = 8
_REFINED = MINUTE
"""A time that is off by less than this was dated by an earlier correlation, not by another epoch."""


def _fingerprint(keys: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]


def fingerprints(layout: Packets) -> dict[str, str]:
    """The two columns of an ingest's row. Keys at their default are left out, so that a new key changes nothing."""
    keys = layout.model_dump(exclude_defaults=True, exclude=_NOT_FOR_DATING)
    if by_apid := {name: table for name, table in keys.pop("by_apid", {}).items() if table.keys() - {"counter"}}:
        keys["by_apid"] = {name: table | {"counter": None} for name, table in by_apid.items()}
    if any(variant.time.scale != "utc" for variant in layout.variants):
        keys["leaps"] = layout.leaps.steps
    clock: dict[str, Any] = {key: keys[key] for key in ("time", "time_packet", "crc", "by_apid") if key in keys}
    return {"clock_layout": _fingerprint(clock), "layout": _fingerprint(keys)}


def _other_than(column: ColumnElement[str], value: str) -> ColumnElement[bool]:
    """As two ranges, which an index can answer."""
    return or_(column < value, column > value) & ingests.c.undone_at.is_(None)


def dated_under_another(connection: Connection, layout: Packets) -> list[int]:
    """The ingests that are known to have been dated under another profile."""
    other = _other_than(ingests.c.layout, fingerprints(layout)["layout"])
    return sorted(connection.scalars(select(ingests.c.arrival).where(other)))


@dataclass(frozen=True)
class Survey:
    stale: list[int]
    """The ingests in whose packets today's profile would find other clocks or times than the index has, in order."""
    confirmed: list[int]
    """Those whose profile was not on record, and whose packets agree with today's."""

    def record(self, connection: Connection, layout: Packets) -> None:
        """So that they need not be asked again."""
        for some in in_batches(self.confirmed, 500):
            agreed = update(ingests).where(ingests.c.arrival.in_(some))
            connection.execute(agreed.values(clock_layout=fingerprints(layout)["clock_layout"]))


def survey(store: Store, layout: Packets) -> Survey:
    other = _other_than(ingests.c.clock_layout, fingerprints(layout)["clock_layout"])
    with store.database.read() as connection:
        found = connection.execute(select(ingests.c.arrival, ingests.c.clock_layout).where(other)).all()
        unknown = {arrival for arrival, fingerprint in found if fingerprint == UNKNOWN}
        if not unknown:
            return Survey(sorted(arrival for arrival, _ in found), [])
        column = segments.c
        infos = live_segments(
            connection,
            column.stream < len(APIDS),
            column.last_arrival >= min(unknown),
            column.first_arrival <= max(unknown),
        )
    disagreeing: set[int] = set()
    timed: set[int] = set()
    calendar = Calendar(layout, in_force(store))
    for info in infos:
        with suppress(DamagedArchiveError):  # whoever needs its packets will say so
            _ask(store, layout, calendar, info, disagreeing, timed)
    # An ingest that stored only untimed packets cannot speak for the clocks that they borrowed.
    confirmed = (unknown & timed if disagreeing & unknown else unknown) - disagreeing
    return Survey(sorted({arrival for arrival, _ in found} - confirmed), sorted(confirmed))


def _ask(
    store: Store, layout: Packets, calendar: Calendar, info: SegmentInfo, disagreeing: set[int], timed: set[int]
) -> None:
    """Read the clocks of a few packets of each ingest and each kind of timing again, the extreme ones among them."""
    segment = Segment(store.segment_dir, info)
    rows = segment.rows()
    groups = rows["arrival"].astype(np.int64) << 8 | rows["timing"]
    order = np.lexsort((rows["clock"], groups))
    parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    rows = rows.take(np.concatenate([part[np.linspace(0, len(part) - 1, _SAMPLES, dtype=int)] for part in parts]))
    lengths = rows["length"].astype(np.int64) - segment.header_size
    data, starts = segment.read(rows["offset"].astype(np.int64) + segment.header_size, lengths)
    clocks, borrowed = describe(layout, data, starts, lengths)[0]["clock"], has_borrowed(rows)
    agrees = (clocks == rows["clock"]) | (borrowed & (clocks == NO_CLOCK) & (layout.is_timed))
    fitting = []
    for way in (calendar, Calendar(layout, [])):  # a correlation may have been added only after them
        with suppress(UsageError):
            times, usable = way.of_clocks(np.where(rows["timing"] == Timing.OWN, clocks, NO_CLOCK))
            fitting.append(~usable | (np.abs(times - rows["time"]) < _REFINED))
    agrees &= np.logical_or.reduce(fitting) if fitting else True
    disagreeing.update(rows["arrival"][~agrees].tolist())
    timed.update(rows["arrival"][~borrowed].tolist())
