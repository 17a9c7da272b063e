"""Reading the times of some stored packets again, for ingests whose fingerprint does not say how they were dated."""

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.ingest.faults import is_of_one_file
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.store import Store, live_segments
from dds_server.db.tables import segments
from dds_server.errors import DamagedArchiveError
from dds_server.formats.times import MINUTE
from dds_server.model.records import NO_CLOCK, Rows, Timing, has_borrowed

_SAMPLES = 8
"""So many packets of each ingest and each kind of timing are read in a segment."""
_REFINED = MINUTE
"""A time that is off by less than this was dated by an earlier correlation, not by another epoch."""


def disagrees(store: Store, calendar: Calendar, apid: int, first: int, last: int) -> bool | None:
    """Say whether today's profile reads other clocks or times in this APID's packets than the index has.

    It looks at the ingests from `first` to `last`. None says that it does not in those packets that can be read, and
    that others cannot.
    """
    column = segments.c
    with store.database.read() as connection:
        overlaps = column.last_arrival >= first, column.first_arrival <= last
        infos = live_segments(connection, column.stream == apid, *overlaps)
    answer: bool | None = False
    for info in infos:
        try:
            if not _samples_agree(calendar, Segment(store.segment_dir, info), first, last):
                return True
        except (DamagedArchiveError, OSError) as error:
            if isinstance(error, OSError) and not is_of_one_file(error):
                raise
            answer = None
    return answer


def _samples_agree(calendar: Calendar, segment: Segment, first: int, last: int) -> bool:
    """Say whether a few of a segment's packets still get the clocks and times that its index has."""
    layout = calendar.layout
    rows = segment.rows()
    rows = rows.compress((rows["arrival"] >= first) & (rows["arrival"] <= last))
    if not len(rows):
        return True
    rows = _samples(rows)
    lengths = rows["length"].astype(np.int64) - segment.header_size
    data, starts = segment.read(rows["offset"].astype(np.int64) + segment.header_size, lengths)
    clocks = describe(layout, data, starts, lengths)[0]["clock"]
    still_borrows = has_borrowed(rows) & (clocks == NO_CLOCK) & layout.is_timed
    same_time = np.zeros(len(rows), bool)
    for way in (calendar, Calendar(layout, [])):  # a correlation may have been added only after them
        dates = way.of_clocks(np.where(rows["timing"] == Timing.OWN, clocks, NO_CLOCK))
        same_time |= ~dates.undatable & (~dates.usable | (np.abs(dates.utc - rows["time"]) < _REFINED))
    same_clock = (clocks == rows["clock"]) | still_borrows
    return bool((same_clock & same_time).all())


def _samples(rows: Rows) -> Rows:
    """Pick a few rows of each ingest and each kind of timing, those with the extreme clocks among them."""
    groups = (rows["arrival"].astype(np.int64) << 8) | rows["timing"]
    order = np.lexsort((rows["clock"], groups))
    parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    picked = [part[np.linspace(0, len(part) - 1, _SAMPLES, dtype=int)] for part in parts]
    return rows.take(np.concatenate(picked))
