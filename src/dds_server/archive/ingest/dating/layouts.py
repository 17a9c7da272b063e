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
from dds_server.archive.ingest.dating.rereading import disagrees
from dds_server.archive.storage.store import Store
from dds_server.config.profile import Packets
from dds_server.db.tables import ingests, segments
from dds_server.formats.columns import Integers
from dds_server.model.source import APIDS

UNKNOWN = "unknown"
"""Stands for a fingerprint that is lost. Some of the stored packets are then read again."""

Stale = Mapping[int, Sequence[tuple[int, int]]]
"""By APID, the first and last of each series of ingests in which another profile read its clocks."""

_OTHER = "other"
_LONGEST = 2000
"""PostgreSQL cannot index a longer text."""


class Fingerprints(NamedTuple):
    """What a profile means for the index, as the two columns of an ingest's row."""

    clock_layout: str
    layout: str


def _digest(keys: Any) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]


def _as_text(of_apids: Sequence[str]) -> str:
    """Spell a fingerprint, given the digest of each APID."""
    runs = []
    first = 0
    for digest, run in groupby(of_apids):
        runs.append(f"{first}:{digest}")
        first += len(list(run))
    text = " ".join(runs)
    return text if len(text) <= _LONGEST else f"0:{_digest(text)}"


def _is_by_apid(text: str) -> bool:
    return ":" in text


def _by_apid(text: str | None) -> list[str]:
    """Return the digest of each APID in a fingerprint. One that is not by APID says only that it is another."""
    found = [_OTHER] * len(APIDS)
    if text and _is_by_apid(text):
        for run in text.split():
            first, _, digest = run.partition(":")
            found[int(first) :] = [digest] * (len(APIDS) - int(first))
    return found


def fingerprints(layout: Packets) -> Fingerprints:
    """Return a profile's two fingerprints. Keys at their default are left out, so that a new key changes nothing."""
    common = _digest(layout.model_dump(exclude_defaults=True, include={"identifiers", "playback_channels"}))
    clocks = [""] * len(APIDS)
    wholes = [""] * len(APIDS)
    for variant, apids in layout.variants.items():
        leaps = None if variant.time.scale == "utc" else layout.leaps.steps
        # Correlations date the APIDs that have the mission's epoch and scale, so it matters whether these do.
        is_correlated = (variant.time.epoch, variant.time.scale) == (layout.time.epoch, layout.time.scale)
        clock = _digest([variant.time.model_dump(exclude_defaults=True), variant.crc, is_correlated])
        service = variant.service.model_dump() if variant.service else None
        whole = _digest([clock, leaps, service, common])
        for apid in apids:
            clocks[apid] = clock
            wholes[apid] = whole
    special = layout.time_packet
    if special and special.apid in APIDS:
        for digests in (clocks, wholes):
            digests[special.apid] = _digest([digests[special.apid], special.offset])
    return Fingerprints(_as_text(clocks), _as_text(wholes))


def _of_schema_0002(layout: Packets) -> Fingerprints:
    """Return the fingerprints as they were spelt under schema 0002, with one digest for all APIDs."""
    keys = layout.model_dump(
        exclude_defaults=True, exclude={"keep_idle", "leap_seconds", "prefix", "suffix", "counter"}
    )
    tables = keys.pop("by_apid", {})
    by_apid = {name: table for name, table in tables.items() if table.keys() - {"counter"}}
    if by_apid:
        keys["by_apid"] = {name: table | {"counter": None} for name, table in by_apid.items()}
    if any(variant.time.scale != "utc" for variant in layout.variants):
        keys["leaps"] = layout.leaps.steps
    clock = {key: keys[key] for key in ("time", "time_packet", "crc", "by_apid") if key in keys}
    return Fingerprints(_digest(clock), _digest(keys))


def mixed(old: str | None, new: str, apids: Collection[int]) -> str:
    """Return the fingerprint of an ingest of which only these APIDs are dated again."""
    digests = _by_apid(old)
    new_digests = _by_apid(new)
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
    column = ingests.c[name]
    number = ingests.c.arrival
    wanted = bindparam("wanted", type_=column.type)
    other = or_(column < wanted, column > wanted) & ingests.c.undone_at.is_(None)  # two ranges, for the index
    return select(column, func.min(number), func.max(number)).where(other).group_by(column)


def _unlike(connection: Connection, column: Column[str], wanted: str, also: str = "") -> list[_Series]:
    """Find every series whose fingerprint is not the one wanted. `also` is another spelling of that."""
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
    """List the numbers of the ingests in those series that differ for some APID."""
    texts = [series.text for series in found if series.apids]
    if not texts:
        return []
    query = select(ingests.c.arrival).where(column.in_(texts), ingests.c.undone_at.is_(None))
    return sorted(connection.scalars(query))


def dated_under_another(connection: Connection, layout: Packets) -> list[int]:
    """List the ingests that are known to have been dated otherwise than this profile would."""
    found = _unlike(connection, ingests.c.layout, fingerprints(layout).layout, _of_schema_0002(layout).layout)
    return _ingests_of(connection, ingests.c.layout, found)


def dated_alike_but_for_the_pic(connection: Connection, layout: Packets) -> list[int]:
    """List those of `dated_under_another` that lack only the identifiers which a MIB adds to this profile."""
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

    return [series for series in found if is_alike(series)]


class IndexedOtherwise:
    """The ingests whose index may not be what this profile would write. Those with no fingerprint are among them."""

    def __init__(self, connection: Connection, layout: Packets) -> None:
        today = fingerprints(layout).layout
        column = ingests.c.layout
        query = select(column, ingests.c.arrival).where(or_(column < today, column > today, column.is_(None)))
        by_text = defaultdict(list)
        for text, number in connection.execute(query):
            by_text[text].append(number)
        by_text.pop(_of_schema_0002(layout).layout, None)
        self._today = _by_apid(today)
        self._series = [(_by_apid(text), numbers) for text, numbers in by_text.items()]
        self._of_apid: dict[int, Integers] = {}

    def between(self, apid: int, first: int, last: int) -> Integers:
        """List those from `first` to `last` that differ for this APID."""
        if apid not in self._of_apid:
            differing = (numbers for digests, numbers in self._series if digests[apid] != self._today[apid])
            self._of_apid[apid] = np.array(sorted(chain.from_iterable(differing)), np.int64)
        numbers = self._of_apid[apid]
        return numbers[np.searchsorted(numbers, first) : np.searchsorted(numbers, last, "right")]


def stale_beside(connection: Connection, clock_layout: str) -> Stale:
    """Find what is stale for the records of a stored ingest, which has this fingerprint."""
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
            if not _is_by_apid(series.text):
                answers = {apid: disagrees(store, calendar, apid, series.first, series.last) for apid in series.apids}
                series.apids = {apid for apid, answer in answers.items() if answer}
                series.is_known = None not in answers.values()
        self.stale = _stale(self._clocks)
        self.learnt = {
            "clock_layout": _learnt(self._clocks, self.today.clock_layout),
            "layout": _learnt(self._wholes, self.today.layout),
        }
        """By column, the fingerprints that can be replaced by better ones."""

    def others(self, connection: Connection) -> set[int]:
        """Find the ingests that redating would change, other than by adding a MIB's identifiers."""
        by_clock = _ingests_of(connection, ingests.c.clock_layout, self._clocks)
        return {*by_clock, *_ingests_of(connection, ingests.c.layout, self._wholes)}

    @property
    def has_learnt(self) -> bool:
        """Say whether `record` changes earlier ingests' rows."""
        return any(self.learnt.values())

    def record(self, connection: Connection) -> None:
        """Write down what it has learnt, so that the next survey is quick."""
        for name, better in self.learnt.items():
            for old, new in better.items():
                connection.execute(update(ingests).where(ingests.c[name] == old).values({name: new}))


def _learnt(found: list[_Series], today: str) -> dict[str, str]:
    """Map old fingerprints to better ones, which have today's digest for each APID that proved to be alike."""
    known = (series for series in found if series.is_known)
    better = {series.text: mixed(series.text, today, set(APIDS) - series.apids) for series in known}
    return {old: new for old, new in better.items() if old != new}
