"""Answering a query for auxiliary files (ESA RO-ESC-IF-5003, 7.1.3.19 and 7.8)."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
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

_GZIP_LEVEL = 3
_VERSIONS = select(auxiliary).where(
    auxiliary.c.source == bindparam("source"), ~auxiliary.c.retired, auxiliary.c.arrival <= bindparam("arrival")
)


def _file_of(row: Any) -> tuple[str, int]:
    """Return what the versions of one file share: their name without its counter, and the start of their validity."""
    return family(row.name), row.valid_from


def _release_of(row: Any) -> Hashable:
    """Return what the issues of one release of a file share."""
    return _file_of(row), version_key(row.release)


def _oldest_counter(counters: Iterable[int]) -> int:
    """Find the counter that came first.

    A counter starts again after 99999 (18.3.2), so on its circle the oldest follows the widest gap.
    """
    ascending = sorted(set(counters))
    around = [*ascending[-1:], *ascending]
    gaps = {later: (later - earlier) % COUNTER_RANGE for earlier, later in pairwise(around)}
    return max(gaps, key=lambda counter: gaps[counter], default=0)


def _oldest_first(versions: list[Any]) -> list[Any]:
    """Sort the versions of one file by release, then by issue, then as they came."""
    if len(versions) == 1:
        return versions
    counters = {row.id: int(row.issue) for row in versions if row.issue == AuxName.parse(row.name).issue}
    oldest = _oldest_counter(counters.values())

    def rank(row: Any) -> tuple[Any, ...]:
        has_wrapped = counters.get(row.id, oldest) < oldest
        return version_key(row.release), has_wrapped, version_key(row.issue), row.id

    return sorted(versions, key=rank)


def _newest(rows: Sequence[Any], for_each: Collection[Field] = ()) -> list[Any]:
    """Keep each file's latest version, and any earlier one that is stated to be valid for longer.

    `for_each` may name the release, the issue or both. Each of their values then has a latest version of its own.
    """
    groups = defaultdict(list)
    for row in rows:
        stated = tuple(version_key(getattr(row, field)) for field in for_each)
        groups[_file_of(row), stated].append(row)
    found = []
    for versions in groups.values():
        *earlier, latest = _oldest_first(versions)
        found.append(latest)
        covered = latest.valid_until or LATEST
        for row in reversed(earlier):
            if (row.valid_until or 0) > covered:
                found.append(row)
                covered = row.valid_until
    return found


class _Judge:
    """Says which of a source's files pass a query's filter. That may depend on its other files."""

    def __init__(self, query: Query, rows: Sequence[Any]) -> None:
        self._query = query
        self._starts = [*sorted({row.valid_from for row in rows}), LATEST]
        self._latest_releases = {_release_of(row) for row in _newest(rows)}
        self._latest_issues = {row.id for row in _newest(rows, for_each=[Field.RELEASE])}

    def passes(self, row: Any) -> bool:
        after, until = self._query.arrivals
        if not after < row.arrival <= until:
            return False
        tree = self._query.filter
        return tree is None or bool(filters.evaluate(tree, lambda leaf: self._holds(row, leaf)))

    def _holds(self, row: Any, leaf: Compare) -> bool:
        compare = OPERATORS[leaf.operator]
        if leaf.field == Field.VALIDITY:
            return any(compare(time, leaf.value) for time in self._instants(row, int(leaf.value)))
        if leaf.field == Field.CREATED:  # to the second, as a catalogue shows it
            return bool(compare(row.created // SECOND, int(leaf.value) // SECOND))
        text = str(leaf.value).upper()
        if leaf.field == Field.NAME:
            name = row.name.upper()
            return bool(compare(name, text) or (leaf.operator == "=" and fnmatchcase(name, text or "*")))
        if text:
            return bool(compare(version_key(getattr(row, leaf.field)), version_key(text)))
        return bool(compare(self._is_latest(row, leaf.field), True))  # an empty release or issue means the latest

    def _is_latest(self, row: Any, field: Field) -> bool:
        if field == Field.ISSUE:
            return row.id in self._latest_issues
        return _release_of(row) in self._latest_releases

    def _instants(self, row: Any, time: int) -> tuple[int, int, int]:
        """Return the first instant of a file's validity, the nearest to a time, and the last.

        A comparison with that time holds for some instant of the validity just if it holds for one of these.
        """
        if row.valid_until:
            end = row.valid_until
        elif self._query.source.span_valid:
            end = self._starts[bisect_right(self._starts, row.valid_from)]
        else:
            end = row.valid_from + 1
        nearest = min(max(time, row.valid_from), end - 1)
        return row.valid_from, nearest, end - 1


def held_sources(view: Snapshot) -> set[str]:
    """Name the sources that have any file."""
    with view.store.database.read() as connection:
        return set(connection.scalars(select(auxiliary.c.source).distinct()))


def versions(view: Snapshot, source: str) -> Sequence[Any]:
    """List the rows of all a source's files that are not retired."""
    with view.store.database.read() as connection:
        return connection.execute(_VERSIONS, {"source": source, "arrival": view.arrival}).all()


def chosen(view: Snapshot, query: Query) -> list[Any]:
    """List the rows of a query's files, in order of validity. A version that the filter does not name is the latest."""
    rows = versions(view, query.source.name)
    found = list(filter(_Judge(query, rows).passes, rows))
    if query.arrivals[1] == LATEST:  # else it is a subscription, which gets each version that arrived
        named = {leaf.field for leaf in filters.leaves(query.filter) if leaf.value != ""}
        found = _newest(found, for_each=sorted(named & {Field.RELEASE, Field.ISSUE}))
    return sorted(found, key=lambda row: (row.valid_from, row.name, row.id))


def entry_of(query: Query, row: Any) -> Entry:
    return Entry(
        query.source,
        count=1,
        size=row.size,
        first=row.valid_from,
        last=row.valid_until or row.valid_from,
        filename=row.name,
        created=row.created,
        version=(row.release, row.issue),
    )


def payload_of(view: Snapshot, row: Any) -> Payload:
    return Payload(row.size, lambda: auxiliary_content(view.store.auxiliary_dir, row.name, row.digest))


def entries(view: Snapshot, query: Query) -> list[Entry]:
    return [entry_of(query, row) for row in chosen(view, query)]


def result(view: Snapshot, query: Query, scratch: Scratch) -> Result:
    """Answer with the one file that matches, or with a compressed tar file of several."""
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
    """Write a compressed tar file, block by block, so that each file is checked as it passes.

    Files that share a name each get a folder.
    """
    import gzip
    import tarfile  # few answers need it, and every command would wait for it

    names = Counter(row.name for row in rows)
    with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as packed:
        for row in rows:
            member = tarfile.TarInfo(row.name if names[row.name] == 1 else f"{row.id}/{row.name}")
            member.size = row.size
            member.mtime = max(row.created // SECOND, 0)
            packed.write(member.tobuf())
            packed.writelines(auxiliary_content(view.store.auxiliary_dir, row.name, row.digest))
            packed.write(bytes(-row.size % tarfile.BLOCKSIZE))
        packed.write(bytes(2 * tarfile.BLOCKSIZE))
    return file
