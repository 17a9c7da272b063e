"""Answering a query for auxiliary files (ESA RO-ESC-IF-5003, 7.1.3.19 and 7.8)."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import IO, Any

from sqlalchemy import bindparam, select

from dds_server.archive.query.question import Query, Scratch, spooled
from dds_server.archive.storage.lists import auxiliary_content
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.db.tables import auxiliary
from dds_server.formats.esa.auxname import COUNTER_RANGE, AuxName, family, version_key
from dds_server.formats.times import LATEST, SECOND
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, Compare, Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Payload, Result

_VERSIONS = select(auxiliary).where(
    auxiliary.c.source == bindparam("source"), ~auxiliary.c.retired, auxiliary.c.arrival <= bindparam("arrival")
)


def _versions_of(row: Any) -> tuple[str, int]:
    """Files whose names differ only in the counter are versions of one another if they are valid from the same time."""
    return family(row.name), row.valid_from


def _oldest_first(versions: list[Any]) -> list[Any]:
    """The counter in a name starts again after 99999 (18.3.2), so on its circle the oldest follows the widest gap."""
    counters = {row.id: int(row.issue) for row in versions if row.issue == AuxName.parse(row.name).issue}
    ascending = sorted(set(counters.values()))
    gaps = {later: (later - earlier) % COUNTER_RANGE for earlier, later in pairwise([*ascending[-1:], *ascending])}
    oldest = max(gaps, key=lambda counter: gaps[counter], default=0)

    def rank(row: Any) -> tuple[Any, ...]:
        has_wrapped = counters.get(row.id, oldest) < oldest
        return version_key(row.release), has_wrapped, version_key(row.issue), row.id

    return sorted(versions, key=rank)


def _newest(rows: Sequence[Any], group: Callable[[Any], Hashable]) -> list[Any]:
    """The latest version in each group; and any earlier one that is stated to be valid for longer."""
    groups = defaultdict(list)
    for row in rows:
        groups[_versions_of(row), group(row)].append(row)
    found = []
    for versions in groups.values():
        *earlier, latest = _oldest_first(versions) if len(versions) > 1 else versions
        found.append(latest)
        covered = latest.valid_until or LATEST
        for row in reversed(earlier):
            if (row.valid_until or 0) > covered:
                found.append(row)
                covered = row.valid_until
    return found


def held_sources(view: Snapshot) -> set[str]:
    """Name the sources that have any file."""
    with view.store.database.read() as connection:
        return set(connection.scalars(select(auxiliary.c.source).distinct()))


def versions(view: Snapshot, source: str) -> Sequence[Any]:
    with view.store.database.read() as connection:
        return connection.execute(_VERSIONS, {"source": source, "arrival": view.arrival}).all()


def chosen(view: Snapshot, query: Query) -> list[Any]:
    """Rows in order of validity. A version that the filter does not mention is the latest."""
    rows = versions(view, query.source.name)
    starts = [*sorted({row.valid_from for row in rows}), LATEST]
    releases = {(_versions_of(row), version_key(row.release)) for row in _newest(rows, lambda row: None)}
    issues = {row.id for row in _newest(rows, lambda row: version_key(row.release))}

    def holds(row: Any, leaf: Compare) -> bool:
        compare, text = OPERATORS[leaf.operator], str(leaf.value).upper()
        if leaf.field == Field.VALIDITY:  # true if it holds for any instant of the validity
            end = starts[bisect_right(starts, row.valid_from)] if query.source.span_valid else row.valid_from + 1
            nearest = min(max(int(leaf.value), row.valid_from), (row.valid_until or end) - 1)
            return any(compare(time, leaf.value) for time in (row.valid_from, nearest, (row.valid_until or end) - 1))
        if leaf.field == Field.CREATED:  # to the second, as a catalogue shows it
            return bool(compare(row.created // SECOND, int(leaf.value) // SECOND))
        if leaf.field == Field.NAME:
            name = row.name.upper()
            return bool(compare(name, text) or (leaf.operator == "=" and fnmatchcase(name, text or "*")))
        if text:
            return bool(compare(version_key(getattr(row, leaf.field)), version_key(text)))
        if leaf.field == Field.ISSUE:
            return bool(compare(row.id in issues, True))
        return bool(compare((_versions_of(row), version_key(row.release)) in releases, True))

    def matches(row: Any) -> bool:
        fresh = query.arrivals[0] < row.arrival <= query.arrivals[1]
        return bool(fresh and (query.filter is None or filters.evaluate(query.filter, lambda leaf: holds(row, leaf))))

    named = {leaf.field for leaf in filters.leaves(query.filter) if leaf.value != ""} & {Field.RELEASE, Field.ISSUE}
    found = list(filter(matches, rows))
    if query.arrivals[1] == LATEST:  # a subscription gets each version that arrived
        found = _newest(found, lambda row: tuple(version_key(getattr(row, field)) for field in sorted(named)))
    return sorted(found, key=lambda row: (row.valid_from, row.name, row.id))


def entry_of(query: Query, row: Any) -> Entry:
    version = row.release, row.issue
    return Entry(
        query.source,
        1,
        row.size,
        row.valid_from,
        row.valid_until or row.valid_from,
        False,
        row.name,
        row.created,
        version,
    )


def payload_of(view: Snapshot, row: Any) -> Payload:
    return Payload(row.size, lambda: auxiliary_content(view.store.auxiliary_dir, row.name, row.digest))


def entries(view: Snapshot, query: Query) -> list[Entry]:
    return [entry_of(query, row) for row in chosen(view, query)]


def result(view: Snapshot, query: Query, scratch: Scratch) -> Result:
    rows: list[Any] = []
    size = 0
    for row in chosen(view, query):
        if rows and not query.admits(size, row.size):
            break
        rows.append(row)
        size += row.size
    if not rows:
        raise Refusal(Reason.NO_DATA, f"the archive holds no {query.source.name} file that matches (all times are UTC)")
    payload = payload_of(view, rows[0]) if len(rows) == 1 else spooled(_tar(view, rows, scratch(size)))
    return Result(query.source, tuple(entry_of(query, row) for row in rows), payload)


def _tar(view: Snapshot, rows: Sequence[Any], file: IO[bytes]) -> IO[bytes]:
    """Written block by block, so that each file is checked as it passes. Two of one name get folders."""
    import gzip
    import tarfile  # few answers need it, and every command would wait for it

    names = Counter(row.name for row in rows)
    with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        for row in rows:
            member = tarfile.TarInfo(row.name if names[row.name] == 1 else f"{row.id}/{row.name}")
            member.size, member.mtime = row.size, max(row.created // SECOND, 0)
            packed.write(member.tobuf())
            packed.writelines(auxiliary_content(view.store.auxiliary_dir, row.name, row.digest))
            packed.write(bytes(-row.size % tarfile.BLOCKSIZE))
        packed.write(bytes(2 * tarfile.BLOCKSIZE))
    return file
