"""What the archive page draws: its rows in groups, and what each holds and lacks over time."""

from typing import Any

import numpy as np

from dds_server.archive.query import retrieval
from dds_server.archive.query.gaps import judge_counts
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.store import last_arrival
from dds_server.config.settings import Account
from dds_server.config.sources import Sources
from dds_server.formats.text import list_numbers
from dds_server.model.result import Gap
from dds_server.model.source import APIDS, Kind, Source
from dds_server.service.core import Service
from dds_server.service.exploring import holdings

MAX_JUDGED = 2_000_000
"""A timeline that shows more packets than this marks no gaps until it is zoomed."""

_FEW_APIDS = 24
_BLOCKS = (16, 32, 64, 128, 256)
_TITLES = {Kind.COMMANDS: "Commands", Kind.FILES: "Auxiliary files"}


def state(service: Service) -> str:
    """It changes whenever the archive does."""
    with service.database.read() as connection:
        arrival = last_arrival(connection)
    return f"{arrival}-{sum(journal.size for journal in journals(service.store.journal_dir))}"


def _group_of(sources: Sources, source: Source, block: int) -> str:
    if source.spacecraft:
        return f"Spacecraft {source.spacecraft}"
    if source.kind != Kind.RECORDS:
        return _TITLES[source.kind]
    apid = source.streams[0]
    if named := [one for one in sources.named if apid in one.streams]:
        smallest = min(named, key=lambda one: len(one.streams))
        return smallest.title or f"Super-APID {smallest.name}"
    return f"APIDs {apid - apid % block} to {apid - apid % block + block - 1}" if block else "Packets"


def groups(service: Service, account: Account) -> list[dict[str, Any]]:
    """By super-APID where the profile has one, and many other APIDs by their numbers."""
    sources, rows = service.config().sources, dict[Source, dict[str, Any]]()
    for entry in holdings.catalogue(service, None, None, None):
        source = sources.find(entry["source"])
        if source.form == "records":  # the printouts are the same commands again
            row = rows.setdefault(source, entry | {"count": 0, "size": 0, "is_apid": entry["source"].isdecimal()})
            row["granted"] = sources.allows(account.sources, source) and source.online
            row["has_packets"] = source.kind == Kind.RECORDS
            row["count"], row["size"] = row["count"] + entry["count"], row["size"] + entry["size"]
            row["last"] = entry["last"]
    apids = [source.streams[0] for source in rows if source.streams and source.streams[0] in APIDS]
    fitting = (block for block in _BLOCKS if len({apid // block for apid in apids}) <= _FEW_APIDS // 2)
    block = next(fitting, _BLOCKS[-1]) if len(apids) > _FEW_APIDS else 0
    found: dict[str, list[dict[str, Any]]] = {}
    for source, row in rows.items():
        found.setdefault(_group_of(sources, source, block), []).append(row)
    return [{"title": title, "rows": own, "source": _together(own)} for title, own in found.items()]


def _together(rows: list[dict[str, Any]]) -> str | None:
    """The one source that several APIDs are."""
    if len(rows) < 2 or not all(row["is_apid"] for row in rows):
        return None
    return list_numbers([int(row["source"]) for row in rows])


class _Holes:
    """A hole's packets are taken to be evenly spaced in it."""

    def __init__(self, since: int, before: int, bins: int) -> None:
        self._since, self._width = since, (before - since) / bins
        self.gaps, self.unknown, self.lost = np.zeros(bins, np.int64), np.zeros(bins, np.int64), np.zeros(bins)
        self.total = 0
        self.is_exact = True
        """False once a hole lies across an end of the span."""

    def add(self, gap: Gap) -> None:
        start, end = sorted((time - self._since) / self._width for time in (gap.before_time, gap.after_time))
        first, last = (min(max(int(place), 0), len(self.gaps) - 1) for place in (start, end))
        self.gaps[first : last + 1] += 1
        if gap.missing is None:
            self.unknown[first : last + 1] += 1
            return
        edges, step = np.arange(first, last + 2), (end - start) / (gap.missing + 1)
        earlier = (
            np.clip(np.ceil((edges - start) / step) - 1, 0, gap.missing) if step else gap.missing * (edges > start)
        )
        self.total += int(earlier[-1] - earlier[0])
        self.is_exact &= bool(earlier[-1] - earlier[0] == gap.missing)
        spread = np.clip((edges - start) / (end - start), 0, 1) * gap.missing if step else earlier
        self.lost[first : last + 1] += np.diff(spread)


def coverage(service: Service, source: Source, since: int, before: int, bins: int) -> dict[str, Any]:
    """For each of `bins` equal parts of a span: its records, the gaps that touch it, and the packets lost in those."""
    holes, doubt = _Holes(since, before, bins), None
    has_counts = any(stream in APIDS for stream in source.streams)
    with up_to_date(service.store, service.config()) as view:
        if source.kind == Kind.RECORDS:
            counts = view.counts(source.streams, since, before, bins)
        else:
            counts = np.histogram(retrieval.moments(view, source, since, before), bins, (since, before))[0]
        judged = (held := int(counts.sum())) <= MAX_JUDGED or not has_counts
        counters = service.config().profile.packets.counters
        for gap in judge_counts(view, source.streams, since, before - 1, counters) if judged and has_counts else ():
            if isinstance(gap, Gap):
                holes.add(gap)
            else:
                doubt = doubt or str(gap)
    is_known = has_counts and judged and not doubt and not holes.unknown.any() and held + holes.total
    return {
        "counts": counts.tolist(),
        "missing": holes.gaps.tolist(),
        "lost": holes.lost.round(3).tolist(),
        "unknown": holes.unknown.tolist(),
        "judged": judged,
        "doubt": doubt,
        "held": held,
        "lost_in_all": holes.total,
        "exact": holes.is_exact,
        "completeness": 100 * held / (held + holes.total) if is_known else None,
    }
