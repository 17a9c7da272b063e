"""Schedules under a clock that steps.

A step ahead looks like a stop of the server, and is caught up like one. If the clock then steps back, those firings
may have gone before their data. So a schedule goes back too, and looks at each time again as the clock passes it.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import select

from dds_server.db.tables import requests
from dds_server.errors import DdsError
from dds_server.formats.times import DAY, LATEST, SECOND, format_time
from dds_server.model.request import Request
from dds_server.service.queue.leases import LONGEST_STEP, SKEW
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.schedules.progress import Run

AGAIN_AT_ONCE = 200
"""How many times that come round again are looked at in one tick."""

_LEAPS_KEPT = 8
_LONGEST_WRONG = 30 * DAY
"""A clock is not taken to have been wrong for longer than this."""

log = logging.getLogger(__name__)


def follow(run: Run) -> None:
    """Note a leap ahead, or go back with the clock."""
    if not (times := run.timetable):
        return
    progress, due = run.progress, run.due()
    leaps: list[list[int]] = json.loads(progress.leaps or "[]")
    if progress.fired_until > run.now + LONGEST_STEP:
        raise DdsError(
            f"it has fired up to {format_time(progress.fired_until)}, over a year ahead of the clock; set the clock, or"
            " rename the schedule to start it afresh"
        )
    if progress.fired_until > run.now + SKEW:
        upcoming = times.after(run.now)
        pause = upcoming - times.before(upcoming)
        start = min(run.now, _start_of_wrong_time(leaps, progress.fired_until, run.now, pause))
        furthest, leaps = (
            max(progress.fired_until, progress.furthest or 0),
            [leap for leap in leaps if leap[1] <= start],
        )
        if run.advance(fired_until=start, furthest=furthest, leaps=json.dumps(leaps)):
            log.warning("schedule %s: the clock has gone back; going on from %s", run.name, format_time(start))
    elif due and run.now - due[0] > SKEW and not (leaps and due[0] <= leaps[-1][1]):
        run.advance(leaps=json.dumps([*leaps, [progress.fired_until, run.now]][-_LEAPS_KEPT:]), fault=progress.fault)


def _start_of_wrong_time(leaps: list[list[int]], reached: int, now: int, pause: int) -> int:
    """Where the leap began that this step back undoes: one that the clock is now inside, or one of about this size."""
    back = reached - now
    for start, end in leaps:
        if start <= now < end:
            return start
    for start, end in reversed(leaps):
        if back - SKEW <= end - start <= 2 * (back + pause) and reached - end < _LONGEST_WRONG:
            return start
    return now


def earlier_firing(run: Run, nominal: int) -> Ticket | None:
    key, row = run.key(str(nominal)), requests.c
    of_this_time = (row.once == key) | row.once.startswith(f"{key}+", autoescape=True)
    with run.service.database.read() as connection:
        query = select(requests).where(row.schedule == run.name, of_this_time).order_by(row.id.desc())
        found = connection.execute(query.limit(1)).first()
    return Ticket.of(found) if found else None


def fell_short(run: Run, earlier: Ticket, firing: Sequence[Request]) -> bool:
    """Whether the archive now has something for this firing that the earlier one did not bring."""
    if earlier.state in (*OUTSTANDING, State.FAILED):  # it is still to be answered
        return False
    seen = (earlier.seen_arrival or 0) if earlier.state == State.DELIVERED else 0
    seen = min(seen, (earlier.request.arrivals or (0, LATEST))[1])
    return any(run.size(replace(request, arrivals=(seen, LATEST))) for request in firing)


def unused_time(run: Run, nominal: int) -> int:
    """For the name of a delivery of what is new. It must not replace one from when the clock was here before."""
    if nominal > (run.progress.furthest or 0) + DAY:
        return nominal
    with run.service.database.read() as connection:
        while connection.scalar(select(requests.c.id).where(requests.c.once == run.key(str(nominal)))):
            nominal += SECOND
    return nominal
