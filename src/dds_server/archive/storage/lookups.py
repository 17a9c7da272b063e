"""What the tables say of the archive as it stands: its last ingest, its edition and its segments."""

from dataclasses import fields

from sqlalchemy import ColumnElement, Connection, func, select

from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.db.tables import archive, ingests, segments

INFO = [segments.c[column.name] for column in fields(SegmentInfo)]
"""The columns of `segments` that make a SegmentInfo, in the order of its fields."""

_LAST_ARRIVAL = select(func.max(ingests.c.arrival))
_EDITION = select(_LAST_ARRIVAL.scalar_subquery(), archive.c.revisions)


def last_arrival(connection: Connection) -> int:
    """Return the number of the last ingest, or 0 if there is none."""
    return connection.scalar(_LAST_ARRIVAL) or 0


def edition(connection: Connection) -> tuple[int, int]:
    """Return the last ingest and the number of revisions. While these stay the same, so do the stored records."""
    last, revisions = connection.execute(_EDITION).one()
    return last or 0, revisions


def live_segments(connection: Connection, *conditions: ColumnElement[bool]) -> list[SegmentInfo]:
    """List the segments that meet the conditions and are not retired."""
    rows = connection.execute(select(*INFO).where(~segments.c.retired, *conditions))
    return [SegmentInfo(*row) for row in rows]
