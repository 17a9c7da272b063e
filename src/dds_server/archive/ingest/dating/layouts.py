"""Under which profile each APID of each ingest was dated, so that a change is noticed where it matters.

An ingest's row has two fingerprints: `clock_layout` of the keys that give a packet its time, and `layout` of all that
goes into the index. Each lists the APIDs at which the profile differs from the APID before: `0:5f2c 900:a17b 901:5f2c`.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Column, Connection, Select, bindparam, func, or_, select, update

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.ingest.faults import is_of_one_file
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.store import Store, live_segments
from dds_server.config.profile import Packets
from dds_server.db.tables import ingests, segments
from dds_server.errors import DamagedArchiveError
from dds_server.formats.columns import Integers
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Timing, has_borrowed
from dds_server.model.source import APIDS

UNKNOWN = "unknown"
"""In place of a fingerprint. The stored packets are then asked."""

Stale = Mapping[int, Sequence[tuple[int, int]]]
"""By APID, the first and last of each series of ingests in which another profile read its clocks."""

_OTHER = "other"
_LONGEST = 2000
"""PostgreSQL cannot index a longer text."""
_SAMPLES = 8
_REFINED = MINUTE
"""A time that is off by less than this was dated by an earlier correlation, not by another epoch."""


class Fingerprints(NamedTuple):
    clock_layout: str
    layout: str


def _digest(keys: Any) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]


def _as_text(of_apids: Sequence[str]) -> str:
    runs, first = [], 0
    for digest, run in groupby(of_apids):
        runs.append(f"{first}:{digest}")
        first += len(list(run))
    text = " ".join(runs)
    return text if len(text) <= _LONGEST else f"0:{_digest(text)}"


def _by_apid(text: str | None) -> list[str]:
    """A fingerprint that is not by APID says only that it is another."""
    found = [_OTHER] * len(APIDS)
    for run in text.split() if text and ":" in text else ():
        first, _, digest = run.partition(":")
        found[int(first) :] = [digest] * (len(APIDS) - int(first))
    return found


def fingerprints(layout: Packets) -> Fingerprints:
    """Keys at their default are left out, so that a new key changes nothing."""
    common = _digest(layout.model_dump(exclude_defaults=True, include={"identifiers", "playback_channels"}))
    clocks, wholes = [""] * len(APIDS), [""] * len(APIDS)
    for variant, apids in layout.variants.items():
        leaps = None if variant.time.scale == "utc" else layout.leaps.steps
        # Correlations date the APIDs that have the mission's epoch and scale, so it matters whether these do.
        is_correlated = (variant.time.epoch, variant.time.scale) == (layout.time.epoch, layout.time.scale)
        clock = _digest([variant.time.model_dump(exclude_defaults=True), variant.crc, is_correlated])
        whole = _digest([clock, leaps, variant.service and variant.service.model_dump(), common])
        for apid in apids:
            clocks[apid], wholes[apid] = clock, whole
    if (special := layout.time_packet) and special.apid in APIDS:
        for digests in (clocks, wholes):
            digests[special.apid] = _digest([digests[special.apid], special.offset])
    return Fingerprints(_as_text(clocks), _as_text(wholes))


def _of_schema_0002(layout: Packets) -> Fingerprints:
    """Rows from that time have one fingerprint for all APIDs."""
    keys = layout.model_dump(
        exclude_defaults=True, exclude={"keep_idle", "leap_seconds", "prefix", "suffix", "counter"}
    )
    if by_apid := {name: table for name, table in keys.pop("by_apid", {}).items() if table.keys() - {"counter"}}:
        keys["by_apid"] = {name: table | {"counter": None} for name, table in by_apid.items()}
    if any(variant.time.scale != "utc" for variant in layout.variants):
        keys["leaps"] = layout.leaps.steps
    clock = {key: keys[key] for key in ("time", "time_packet", "crc", "by_apid") if key in keys}
    return Fingerprints(_digest(clock), _digest(keys))


def mixed(old: str | None, new: str, apids: Collection[int]) -> str:
    """The fingerprint of an ingest of which only these APIDs are dated again."""
    digests, new_digests = _by_apid(old), _by_apid(new)
    for apid in apids:
        digests[apid] = new_digests[apid]
    return _as_text(digests)


@dataclass
class _Series:
    """The standing ingests that have one fingerprint."""

    text: str
    first: int
    last: int
    apids: set[int] = field(default_factory=set)
    """Those that they may have, and that were dated in another way than the one asked about."""
    is_known: bool = True
    """False if there may be more such APIDs, whose packets cannot be read."""


@cache
def _other_series(name: str) -> Select[str, int, int]:
    """Build the query for the series whose fingerprint in this column is not the one `wanted`."""
    column, number = ingests.c[name], ingests.c.arrival
    wanted = bindparam("wanted", type_=column.type)
    other = or_(column < wanted, column > wanted) & ingests.c.undone_at.is_(None)  # two ranges, for the index
    return select(column, func.min(number), func.max(number)).where(other).group_by(column)


def _unlike(connection: Connection, column: Column[str], wanted: str, also: str = "") -> list[_Series]:
    """Every series whose fingerprint is not the one wanted. `also` is another spelling of that."""
    found = [_Series(*row) for row in connection.execute(_other_series(column.name), {"wanted": wanted})]
    for series in found:
        if series.text != also:
            pairs = enumerate(zip(_by_apid(series.text), _by_apid(wanted), strict=True))
            # Earlier ingests count too, since they hold what these brought again.
            held = select(segments.c.stream).where(segments.c.first_arrival <= series.last, ~segments.c.retired)
            series.apids = {apid for apid, (theirs, ours) in pairs if theirs != ours or ours == _OTHER}
            series.apids.intersection_update(connection.scalars(held.distinct()))
    return found


def _stale(found: list[_Series]) -> Stale:
    stale = defaultdict(list)
    for series in found:
        for apid in series.apids:
            stale[apid].append((series.first, series.last))
    return dict(stale)


def _ingests_of(connection: Connection, column: Column[str], found: list[_Series]) -> list[int]:
    if not (texts := [series.text for series in found if series.apids]):
        return []
    query = select(ingests.c.arrival).where(column.in_(texts), ingests.c.undone_at.is_(None))
    return sorted(connection.scalars(query))


def dated_under_another(connection: Connection, layout: Packets) -> list[int]:
    """The ingests that are known to have been dated otherwise than this profile would."""
    found = _unlike(connection, ingests.c.layout, fingerprints(layout).layout, _of_schema_0002(layout).layout)
    return _ingests_of(connection, ingests.c.layout, found)


def dated_alike_but_for_the_pic(connection: Connection, layout: Packets) -> list[int]:
    """Those of `dated_under_another` that lack only the identifiers which a MIB adds to this profile."""
    found = _unlike(connection, ingests.c.layout, fingerprints(layout).layout, _of_schema_0002(layout).layout)
    return _ingests_of(connection, ingests.c.layout, _lacking_only_the_pic(found, layout))


def _lacking_only_the_pic(found: list[_Series], layout: Packets) -> list[_Series]:
    if not found or not layout.without_pic:
        return []
    wanted = _by_apid(fingerprints(layout.without_pic).layout)
    former = _of_schema_0002(layout.without_pic).layout

    def is_alike(series: _Series) -> bool:
        theirs = _by_apid(series.text)
        return series.text == former or all(theirs[apid] == wanted[apid] for apid in series.apids)

    return list(filter(is_alike, found))


class IndexedOtherwise:
    """The ingests whose index may not be what this profile would write. Those with no fingerprint are among them."""

    def __init__(self, connection: Connection, layout: Packets) -> None:
        today = fingerprints(layout).layout
        column = ingests.c.layout
        query = select(column, ingests.c.arrival).where(or_(column < today, column > today, column.is_(None)))
        arrivals = defaultdict(list)
        for text, arrival in connection.execute(query):
            arrivals[text].append(arrival)
        arrivals.pop(_of_schema_0002(layout).layout, None)
        self._today = _by_apid(today)
        self._series = [(_by_apid(text), numbers) for text, numbers in arrivals.items()]
        self._of_apid: dict[int, Integers] = {}

    def between(self, apid: int, first: int, last: int) -> Integers:
        """List those from `first` to `last` that differ for this APID."""
        if apid not in self._of_apid:
            differing = (numbers for digests, numbers in self._series if digests[apid] != self._today[apid])
            self._of_apid[apid] = np.array(sorted(chain.from_iterable(differing)), np.int64)
        numbers = self._of_apid[apid]
        return numbers[np.searchsorted(numbers, first) : np.searchsorted(numbers, last, "right")]


def stale_beside(connection: Connection, clock_layout: str) -> Stale:
    """For the records of a stored ingest, which has this fingerprint."""
    return _stale(_unlike(connection, ingests.c.clock_layout, clock_layout))


class Survey:
    """How the archive's ingests were dated, compared with today's profile."""

    def __init__(self, store: Store, calendar: Calendar) -> None:
        self.today = fingerprints(calendar.layout)
        former = _of_schema_0002(calendar.layout)
        with store.database.read() as connection:
            self._clocks = _unlike(connection, ingests.c.clock_layout, self.today.clock_layout, former.clock_layout)
            self._wholes = _unlike(connection, ingests.c.layout, self.today.layout, former.layout)
        # Their fingerprints stay as they are, so that they are known again, and no ingest warns of them.
        lacking_the_pic = _lacking_only_the_pic(self._wholes, calendar.layout)
        self._wholes = [series for series in self._wholes if series not in lacking_the_pic]
        for series in self._clocks:
            if ":" not in series.text:
                answers = {apid: _disagrees(store, calendar, series, apid) for apid in series.apids}
                series.apids = {apid for apid, answer in answers.items() if answer}
                series.is_known = None not in answers.values()
        self.stale = _stale(self._clocks)
        self.learnt = {
            "clock_layout": _learnt(self._clocks, self.today.clock_layout),
            "layout": _learnt(self._wholes, self.today.layout),
        }
        """By column, the fingerprints that can be replaced by better ones."""

    def others(self, connection: Connection) -> set[int]:
        """The ingests that redating would change, other than by adding a MIB's identifiers."""
        by_clock = _ingests_of(connection, ingests.c.clock_layout, self._clocks)
        return {*by_clock, *_ingests_of(connection, ingests.c.layout, self._wholes)}

    @property
    def has_learnt(self) -> bool:
        """Whether `record` changes earlier ingests' rows."""
        return any(self.learnt.values())

    def record(self, connection: Connection) -> None:
        """Write down what it has learnt, so that the next survey is quick."""
        for name, better in self.learnt.items():
            for old, new in better.items():
                connection.execute(update(ingests).where(ingests.c[name] == old).values({name: new}))


def _learnt(found: list[_Series], today: str) -> dict[str, str]:
    known = (series for series in found if series.is_known)
    better = {series.text: mixed(series.text, today, set(APIDS) - series.apids) for series in known}
    return {old: new for old, new in better.items() if old != new}


def _disagrees(store: Store, calendar: Calendar, series: _Series, apid: int) -> bool | None:
    """Whether today's profile reads other clocks or times in this APID's packets than the index has.

    None says that it does not in those that can be read, and that others cannot.
    """
    column = segments.c
    with store.database.read() as connection:
        overlaps = column.last_arrival >= series.first, column.first_arrival <= series.last
        infos = live_segments(connection, column.stream == apid, *overlaps)
    answer: bool | None = False
    for info in infos:
        try:
            if not _samples_agree(calendar, Segment(store.segment_dir, info), series):
                return True
        except (DamagedArchiveError, OSError) as error:
            if isinstance(error, OSError) and not is_of_one_file(error):
                raise
            answer = None
    return answer


def _samples_agree(calendar: Calendar, segment: Segment, series: _Series) -> bool:
    """Read the clocks of a few packets of each ingest and each kind of timing again, the extreme ones among them."""
    layout, rows = calendar.layout, segment.rows()
    rows = rows.compress((rows["arrival"] >= series.first) & (rows["arrival"] <= series.last))
    if not len(rows):
        return True
    groups = rows["arrival"].astype(np.int64) << 8 | rows["timing"]
    order = np.lexsort((rows["clock"], groups))
    parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    rows = rows.take(np.concatenate([part[np.linspace(0, len(part) - 1, _SAMPLES, dtype=int)] for part in parts]))
    lengths = rows["length"].astype(np.int64) - segment.header_size
    data, starts = segment.read(rows["offset"].astype(np.int64) + segment.header_size, lengths)
    clocks = describe(layout, data, starts, lengths)[0]["clock"]
    still_borrows = has_borrowed(rows) & (clocks == NO_CLOCK) & layout.is_timed
    same_time = np.zeros(len(rows), bool)
    for way in (calendar, Calendar(layout, [])):  # a correlation may have been added only after them
        dates = way.of_clocks(np.where(rows["timing"] == Timing.OWN, clocks, NO_CLOCK))
        same_time |= ~dates.undatable & (~dates.usable | (np.abs(dates.utc - rows["time"]) < _REFINED))
    return bool((((clocks == rows["clock"]) | still_borrows) & same_time).all())
