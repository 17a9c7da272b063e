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
from dds_server.service.schedules.timetable import Timetable

AGAIN_AT_ONCE = 200
"""How many times that come round again are looked at in one tick."""

_LEAPS_KEPT = 8
_LONGEST_WRONG = 30 * DAY
"""A clock is not taken to have been wrong for longer than this."""

Leap = list[int]
"""The times from which and to which the clock has leapt."""

log = logging.getLogger(__name__)


def follow(run: Run) -> None:
    """Note a leap ahead, or go back with the clock."""
    times = run.timetable
    if not times:
        return
    progress = run.progress
    due = run.due()
    leaps: list[Leap] = json.loads(progress.leaps or "[]")
    if progress.fired_until > run.now + LONGEST_STEP:
        raise DdsError(
            f"it has fired up to {format_time(progress.fired_until)}, over a year ahead of the clock; set the clock, or"
            " rename the schedule to start it afresh"
        )
    if progress.fired_until > run.now + SKEW:
        _go_back(run, times, leaps)
    elif due and _is_a_new_leap(due[0], run.now, leaps):
        leaps.append([progress.fired_until, run.now])
        run.advance(leaps=json.dumps(leaps[-_LEAPS_KEPT:]), fault=progress.fault)


def _is_a_new_leap(first_due: int, now: int, leaps: list[Leap]) -> bool:
    """Say whether the oldest time that is due was missed, and lies after the last leap that is noted."""
    is_late = now - first_due > SKEW
    is_noted = bool(leaps) and first_due <= leaps[-1][1]
    return is_late and not is_noted


def _go_back(run: Run, times: Timetable, leaps: list[Leap]) -> None:
    """Set a schedule's progress back to where the clock went wrong, and keep how far it had come."""
    reached = run.progress.fired_until
    upcoming = times.after(run.now)
    pause = upcoming - times.before(upcoming)
    start = min(run.now, _start_of_wrong_time(leaps, reached, run.now, pause))
    furthest = max(reached, run.progress.furthest or 0)
    earlier_leaps = [leap for leap in leaps if leap[1] <= start]
    if run.advance(fired_until=start, furthest=furthest, leaps=json.dumps(earlier_leaps)):
        log.warning("schedule %s: the clock has gone back; going on from %s", run.name, format_time(start))


def _start_of_wrong_time(leaps: list[Leap], reached: int, now: int, pause: int) -> int:
    """Find where the leap began that this step back undoes: one that the clock is now in, or one of about this size."""
    back = reached - now
    for start, end in leaps:
        if start <= now < end:
            return start
    for start, end in reversed(leaps):
        is_about_this_size = back - SKEW <= end - start <= 2 * (back + pause)
        is_recent = reached - end < _LONGEST_WRONG
        if is_about_this_size and is_recent:
            return start
    return now


def earlier_firing(run: Run, nominal: int) -> Ticket | None:
    """Find the last request that the schedule has made for this nominal time."""
    key = run.key(str(nominal))
    row = requests.c
    of_this_time = (row.once == key) | row.once.startswith(f"{key}+", autoescape=True)
    with run.service.database.read() as connection:
        query = select(requests).where(row.schedule == run.name, of_this_time).order_by(row.id.desc())
        found = connection.execute(query.limit(1)).first()
    return Ticket.of(found) if found else None


def fell_short(run: Run, earlier: Ticket, firing: Sequence[Request]) -> bool:
    """Say whether the archive now has something for this firing that the earlier one did not bring."""
    if earlier.state in (*OUTSTANDING, State.FAILED):  # it is still to be answered
        return False
    seen = 0  # the number of the last ingest that it brought
    if earlier.state == State.DELIVERED:
        seen = earlier.seen_arrival or 0
    if earlier.request.arrivals:
        seen = min(seen, earlier.request.arrivals[1])
    return any(run.size(replace(request, arrivals=(seen, LATEST))) for request in firing)


def unused_time(run: Run, nominal: int) -> int:
    """Choose the time that names a delivery of what is new: the first second from `nominal` on that none has had.

    Its file must not replace one from when the clock was here before.
    """
    if nominal > (run.progress.furthest or 0) + DAY:
        return nominal
    with run.service.database.read() as connection:
        while connection.scalar(select(requests.c.id).where(requests.c.once == run.key(str(nominal)))):
            nominal += SECOND
    return nominal
