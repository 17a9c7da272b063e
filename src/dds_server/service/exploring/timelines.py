"""What the archive page draws: its rows in groups, and what each holds and lacks over time."""

from typing import Any

import numpy as np

from dds_server.archive.query import summing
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
    """Return a text that changes whenever the archive does."""
    with service.database.read() as connection:
        last_ingest = last_arrival(connection)
    in_journals = sum(journal.size for journal in journals(service.store.journal_dir))
    return f"{last_ingest}-{in_journals}"


def _group_of(sources: Sources, source: Source, block: int) -> str:
    """Return the title of a source's group. APIDs of no super-APID go in blocks of this size, or with 0 all in one."""
    if source.spacecraft:
        return f"Spacecraft {source.spacecraft}"
    if source.kind != Kind.RECORDS:
        return _TITLES[source.kind]
    apid = source.streams[0]
    if named := [one for one in sources.named if apid in one.streams]:
        smallest = min(named, key=lambda one: len(one.streams))
        return smallest.title or f"Super-APID {smallest.name}"
    if not block:
        return "Packets"
    first = apid - apid % block
    return f"APIDs {first} to {first + block - 1}"


def groups(service: Service, account: Account) -> list[dict[str, Any]]:
    """Group the archive's sources: by super-APID where the profile has one, and many other APIDs by their numbers."""
    sources = service.config().sources
    rows = _rows(service, sources, account)
    block = _block_size([source.streams[0] for source in rows if source.streams and source.streams[0] in APIDS])
    found: dict[str, list[dict[str, Any]]] = {}
    for source, row in rows.items():
        found.setdefault(_group_of(sources, source, block), []).append(row)
    return [{"title": title, "rows": own, "source": _together(own)} for title, own in found.items()]


def _rows(service: Service, sources: Sources, account: Account) -> dict[Source, dict[str, Any]]:
    """Sum the catalogue up to one row for each source."""
    rows: dict[Source, dict[str, Any]] = {}
    for entry in holdings.catalogue(service, None, None, None):
        source = sources.find(entry["source"])
        if source.form != "records":  # the printouts are the same commands again
            continue
        row = rows.setdefault(source, entry | {"count": 0, "size": 0, "is_apid": entry["source"].isdecimal()})
        row["granted"] = sources.allows(account.sources, source) and source.online
        row["has_packets"] = source.kind == Kind.RECORDS
        row["count"] += entry["count"]
        row["size"] += entry["size"]
        row["last"] = entry["last"]
    return rows


def _block_size(apids: list[int]) -> int:
    """Choose the smallest block that puts these APIDs into few groups; 0 if they are too few to need any."""
    if len(apids) <= _FEW_APIDS:
        return 0
    for block in _BLOCKS:
        if len({apid // block for apid in apids}) <= _FEW_APIDS // 2:
            return block
    return _BLOCKS[-1]


def _together(rows: list[dict[str, Any]]) -> str | None:
    """Name the source that stands for all of these rows, if they are several APIDs."""
    if len(rows) < 2 or not all(row["is_apid"] for row in rows):
        return None
    return list_numbers([int(row["source"]) for row in rows])


class _Holes:
    """Sums up gaps over the bins of a span. A gap's missing packets are taken to be evenly spaced in it."""

    def __init__(self, since: int, before: int, bins: int) -> None:
        self._since = since
        self._width = (before - since) / bins
        self.gaps = np.zeros(bins, np.int64)
        """How many gaps touch each bin."""
        self.unknown = np.zeros(bins, np.int64)
        """How many of those are of unknown size."""
        self.lost = np.zeros(bins)
        """Each bin's share of the missing packets."""
        self.total = 0
        """How many packets are missing within the span."""
        self.is_exact = True
        """It is False once a gap lies across an end of the span."""

    def add(self, gap: Gap) -> None:
        start, end = sorted((time - self._since) / self._width for time in (gap.before_time, gap.after_time))
        first = self._bin_at(start)
        last = self._bin_at(end)
        touched = slice(first, last + 1)
        self.gaps[touched] += 1
        if gap.missing is None:
            self.unknown[touched] += 1
            return
        edges = np.arange(first, last + 2)
        spacing = (end - start) / (gap.missing + 1)
        # Before each edge lie so many of the missing packets: counted whole, and spread smoothly for drawing.
        if spacing:
            whole = np.clip(np.ceil((edges - start) / spacing) - 1, 0, gap.missing)
            spread = np.clip((edges - start) / (end - start), 0, 1) * gap.missing
        else:
            whole = gap.missing * (edges > start)
            spread = whole
        within_span = int(whole[-1] - whole[0])
        self.total += within_span
        if within_span != gap.missing:
            self.is_exact = False
        self.lost[touched] += np.diff(spread)

    def _bin_at(self, place: float) -> int:
        """Return the bin nearest to a place, which is measured in bins from the span's start."""
        return min(max(int(place), 0), len(self.gaps) - 1)


def coverage(service: Service, source: Source, since: int, before: int, bins: int) -> dict[str, Any]:
    """Count, for each of `bins` equal parts of a span, its records, the gaps that touch it, and their packets."""
    holes = _Holes(since, before, bins)
    doubt = None
    has_counts = any(stream in APIDS for stream in source.streams)
    with up_to_date(service.store, service.config()) as view:
        if source.kind == Kind.RECORDS:
            counts = view.counts(source.streams, since, before, bins)
        else:
            counts = np.histogram(summing.moments(view, source, since, before), bins, (since, before))[0]
        held = int(counts.sum())
        judged = held <= MAX_JUDGED or not has_counts
        if judged and has_counts:
            counters = service.config().profile.packets.counters
            for gap in judge_counts(view, source.streams, since, before - 1, counters):
                if isinstance(gap, Gap):
                    holes.add(gap)
                elif not doubt:
                    doubt = str(gap)
    are_gaps_known = has_counts and judged and not doubt and not holes.unknown.any()
    completeness = None
    if are_gaps_known and held + holes.total:
        completeness = 100 * held / (held + holes.total)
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
        "completeness": completeness,
    }
