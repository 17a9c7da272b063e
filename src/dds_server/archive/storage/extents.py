"""Finding and adding up segments by their times, at a cost that does not grow with the archive.

Segments that overlap a window end after its start, but may end at any time after that. So they are indexed by their
*reach*, a bound on their span, and each reach is searched only that far beyond the window.
"""

from collections.abc import Collection
from typing import Any

from sqlalchemy import BigInteger, Connection, Float, TextClause, bindparam, text

from dds_server.archive.storage.lookups import INFO
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.db.tables import REACH, REACHES

_FAR = 1 << 59
"""Times are kept within this, so that adding a reach cannot overflow."""
_REACHES = " UNION ALL ".join(f"SELECT CAST({reach} AS BIGINT) AS reach" for reach in REACHES)
# SQLite takes a CROSS JOIN for an order to start with its left side, and needs the + to use an index on an expression.
_FROM = (
    f"FROM ({_REACHES}) AS reaches CROSS JOIN segments WHERE stream IN :streams AND {REACH} = +reach AND NOT retired"
)
_INSIDE = "last_time BETWEEN :since AND :until AND first_time >= :since"


def _statement(sql: str) -> TextClause:
    """Make a statement whose parameters are a list of streams, and those times that its text names."""
    times = (bindparam(name, type_=BigInteger) for name in ("since", "until", "above") if f":{name}" in sql)
    return text(sql).bindparams(bindparam("streams", expanding=True), *times)


_OVERLAPPING = _statement(
    f"SELECT {', '.join(column.name for column in INFO)} {_FROM} AND reach > :above"
    " AND last_time BETWEEN :since AND :until + reach AND first_time <= :until"
).columns(*INFO)
_SUMS = _statement(
    f"SELECT sum(count), sum(size), min(first_time), max(last_time), max(last_arrival) {_FROM} AND {_INSIDE}"
)
_SOME = _statement(f"SELECT count(*) FROM (SELECT 1 {_FROM} AND {_INSIDE} LIMIT :most) AS some_of_them")
_BINS = _statement(
    "WITH RECURSIVE bins (number) AS (SELECT 0 UNION ALL SELECT number + 1 FROM bins WHERE number + 1 < :bins)"
    f" SELECT (SELECT sum(count) {_FROM} AND reach <= :above AND first_time >= :since AND last_time + 0 <= :until"
    " AND last_time >= :since + CAST(number * :width AS BIGINT)"
    " AND last_time < CASE WHEN number + 1 = :bins THEN :until + 1"
    " ELSE :since + CAST((number + 1) * :width AS BIGINT) END)"
    " FROM bins ORDER BY number"
).bindparams(bindparam("width", type_=Float))
_STREAMS = text(
    "WITH RECURSIVE held (stream) AS (SELECT CAST(-1 AS BIGINT) UNION ALL SELECT"
    " (SELECT stream FROM segments WHERE stream > held.stream AND NOT retired ORDER BY stream LIMIT 1)"
    " FROM held WHERE held.stream IS NOT NULL) SELECT stream FROM held WHERE stream >= 0"
)


def _values(streams: Collection[int], since: int, until: int) -> dict[str, Any]:
    return {"streams": list(streams), "since": min(max(since, -_FAR), _FAR), "until": max(min(until, _FAR), -_FAR)}


def overlapping(
    connection: Connection, streams: Collection[int], since: int, until: int, above: int = 0
) -> list[SegmentInfo]:
    """List the segments that overlap a window, and whose reach is more than `above`."""
    rows = connection.execute(_OVERLAPPING, _values(streams, since, until) | {"above": above})
    return [SegmentInfo(*row) for row in rows]


def at_the_edges(connection: Connection, streams: Collection[int], since: int, until: int) -> list[SegmentInfo]:
    """List the segments that lie partly inside a window, each once."""
    found: list[SegmentInfo] = []
    for edge in (since, until):
        if abs(edge) < _FAR:
            found += overlapping(connection, streams, edge, edge)
    return [info for info in dict.fromkeys(found) if info.first_time < since or info.last_time > until]


def sums_inside(connection: Connection, streams: Collection[int], since: int, until: int) -> tuple[int, ...]:
    """Add up the segments wholly inside a window: their records and octets, first and last time, and last ingest."""
    return tuple(int(value or 0) for value in connection.execute(_SUMS, _values(streams, since, until)).one())


def has_inside(connection: Connection, streams: Collection[int], since: int, until: int, least: int) -> bool:
    """Say whether at least so many segments lie wholly inside a window."""
    return bool(connection.scalar(_SOME, _values(streams, since, until) | {"most": least}) == least)


def counts_in_bins(connection: Connection, streams: Collection[int], since: int, until: int, bins: int) -> list[int]:
    """Count records in equal parts of a window. Each segment counts in the bin in which it ends.

    Only the segments count that lie wholly inside the window, and whose reach is within a bin's width.
    """
    width = (until + 1 - since) / bins
    values = _values(streams, since, until) | {"bins": bins, "width": width, "above": int(width)}
    return [int(count or 0) for count in connection.scalars(_BINS, values)]


def held_streams(connection: Connection) -> list[int]:
    """List the streams that have segments, in ascending order."""
    return list(connection.scalars(_STREAMS))
