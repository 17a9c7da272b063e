"""Time correlations. They are records of their own stream, so teams get exactly what ingest uses."""

import io

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.faults import is_of_one_file
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.profile import Packets
from dds_server.errors import DamagedArchiveError, FormatError
from dds_server.formats.columns import Mask
from dds_server.formats.esa import correlation
from dds_server.formats.esa.correlation import Correlation
from dds_server.model.records import NO_CLOCK, Rows
from dds_server.model.source import CONTROL_SYSTEM, CORRELATIONS


def mark_correlations(rows: Rows, chosen: Mask) -> None:
    """Index the chosen rows as time correlations."""
    _mark(rows, chosen, CORRELATIONS, correlation.SUBTYPE)


def mark_control_records(rows: Rows, chosen: Mask) -> None:
    """Index the chosen rows as the control system's. Their DDS header does not say which subtype they had."""
    _mark(rows, chosen, CONTROL_SYSTEM, 0)


def _mark(rows: Rows, chosen: Mask, stream: int, subtype: int) -> None:
    rows["stream"][chosen] = stream
    rows["type"][chosen] = correlation.TYPE
    rows["subtype"][chosen] = subtype
    rows["clock"][chosen] = NO_CLOCK
    for name in ("count", "p1", "p2"):
        rows[name][chosen] = 0


def in_force(store: Store) -> list[Correlation]:
    """List the correlations by validity start. Of two with the same start, the one added later counts."""
    found = {}
    with snapshot(store) as view:
        scan = view.scan(Selection((CORRELATIONS,)))
        bodies = io.BytesIO(b"".join(scan.bare()))
        for rows in scan.rows():
            for time in rows["time"].tolist():
                try:
                    found[time] = Correlation.unpack(time, bodies.read(Correlation.SIZE))
                except FormatError:
                    continue  # an ingested record with absurd coefficients is served, but dates nothing
    return list(found.values())


def calendar_for_links(store: Store, layout: Packets) -> Calendar:
    """Make the calendar for a link, which cannot be refused. While correlations cannot be read, it dates no clock."""
    try:
        return Calendar(layout, in_force(store))
    except DamagedArchiveError:
        return Calendar(layout, None)
    except OSError as error:
        if not is_of_one_file(error):
            raise
        return Calendar(layout, None)
