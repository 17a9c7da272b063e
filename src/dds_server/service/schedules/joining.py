"""Windows that each start where the last one ended: `window = "since-last"`.

The progress holds the end of the last window, and each firing's key holds the window that it had. After the clock has
stepped back, those keys tell which file has which times.
"""

import logging
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import select

from dds_server.db.tables import requests
from dds_server.errors import DamagedArchiveError
from dds_server.formats.times import LATEST
from dds_server.model import filters
from dds_server.model.refusal import Refusal
from dds_server.model.request import Request
from dds_server.model.source import MAIN_TIME
from dds_server.service.queue.quota import allowance
from dds_server.service.requests import history
from dds_server.service.schedules import clocksteps
from dds_server.service.schedules.progress import Run

_SHARE_OF_QUOTA = 2
"""Missed windows are joined up to half of a day's quota. One that needed it all might never find it unused."""
_KEY = re.compile(r":(?P<until>\d+)\+\d+/(?P<since>-?\d+)$")

log = logging.getLogger(__name__)


class _Window(NamedTuple):
    since: int
    until: int
    request: int
    """The number of the request that carried it."""


def fire(run: Run) -> None:
    """Send the windows that are due, oldest first."""
    if run.due() and not _look_again(run):
        return
    while due := run.due():
        since = _start(run, due[0])
        missed = len(due) - run.schedule.catch_up
        joined = 0
        if missed > 0:
            joined = _most_to_join(run, since, due, missed)
        if not _send(run, since, due[joined]):
            return
        if joined:
            log.warning("schedule %s: %d firings are beyond catch_up and go as one with the next", run.name, joined)


def _start(run: Run, nominal: int) -> int:
    """Find where the next window starts. After a step back, that is the edge of a window that went before."""
    assert run.timetable
    reached = run.progress.fired_until
    end: int | None = run.progress.window_end
    if end is None and run.progress.last_run is not None:
        end = _end_of_last_request(run)
    if end is not None and end > reached:
        sent = _sent(run)
        if any(window.since <= reached < window.until for window in sent):
            return max(edge for window in sent for edge in (window.since, window.until) if edge <= reached)
    if end is not None and end < nominal:
        return end
    return run.timetable.before(nominal)


def _end_of_last_request(run: Run) -> int | None:
    """Read the last window's end from the log of requests, since an earlier release did not keep it as progress."""
    row = requests.c
    query = select(row.request).where(row.schedule == run.name).order_by(row.id.desc()).limit(1)
    with run.service.database.read() as connection:
        stored = connection.scalar(query)
    if stored is None:
        return None
    match filters.conjuncts(Request.from_json(stored).filter):  # a firing adds its window to the end of the filter
        case [*_, filters.Compare(field, "<", int(end))] if field in MAIN_TIME.values():
            return end
    return None


def _sent(run: Run) -> list[_Window]:
    """List the windows that the log of requests still holds, the last to be sent first."""
    row = requests.c
    query = select(row.id, row.once).where(row.schedule == run.name, row.once.is_not(None)).order_by(row.id.desc())
    with run.service.database.read() as connection:
        keys = [(number, _KEY.search(once)) for number, once in connection.execute(query)]
    return [_Window(int(key["since"]), int(key["until"]), number) for number, key in keys if key]


def _send(run: Run, since: int, until: int, in_place_of: int = 0) -> bool:
    """Queue a window, and say whether that worked. `in_place_of` is the request that carried it too early, if any."""
    once = f"{until}+{in_place_of}/{since}"
    return run.advance(run.requests_for(until, since), once, fired_until=until, window_end=until)


def _most_to_join(run: Run, since: int, due: Sequence[int], missed: int) -> int:
    """Count the missed windows that can go with the next, so that neither quota nor volume limit cuts them off."""
    with run.service.database.read() as connection:
        today = allowance(connection, run.config, run.account, run.now)
    most = replace(today, used=0, system_used=0).remaining // _SHARE_OF_QUOTA

    def is_too_much(joined: int) -> bool:
        sizes = [(run.size(request), request.volume) for request in run.requests_for(due[joined], since)]
        is_over_quota = sum(size for size, _ in sizes) > most
        reaches_a_volume_limit = any(size == volume for size, volume in sizes)
        return is_over_quota or reaches_a_volume_limit

    try:
        if not is_too_much(missed):
            return missed
        return bisect_left(range(1, missed + 1), True, key=is_too_much)
    except (Refusal, DamagedArchiveError):  # its error is to cost no more than the window that has it
        return 0


def _look_again(run: Run) -> bool:
    """Go through the times that the clock passes a second time, and say whether none is left for now."""
    reached = run.progress.fired_until
    furthest = run.progress.furthest or 0
    if reached >= furthest:
        return True
    assert run.timetable
    due = run.due()
    sent = _sent(run)
    oldest_caught_up = due[max(0, len(due) - run.schedule.catch_up)]
    ends = [window.until for window in sent if window.until > reached]  # an edit may have made them no nominal times
    passed = {time for time in (*due[: clocksteps.AGAIN_AT_ONCE], *ends) if time <= min(furthest, run.now)}
    for time in sorted(passed)[: clocksteps.AGAIN_AT_ONCE]:
        if not _pass_again(run, time, sent, within_catch_up=time >= oldest_caught_up):
            return False
    return len(passed) < clocksteps.AGAIN_AT_ONCE


def _pass_again(run: Run, time: int, sent: Sequence[_Window], within_catch_up: bool) -> bool:
    """Send the window up to this time, unless an earlier firing brought all that the archive has for it."""
    since = _start(run, time)
    firing = run.requests_for(time, since)
    holder = next((window for window in sent if window.since <= since and time <= window.until), None)
    if holder is None:  # a clock that was far behind must not unroll what was archived before the schedule was added
        added = (run.progress.arrival, LATEST)
        if within_catch_up or any(run.size(replace(request, arrivals=added)) for request in firing):
            return _send(run, since, time)
        return run.advance(fired_until=time, window_end=time)
    follows_at_once = time < holder.until <= run.now
    if not follows_at_once and clocksteps.fell_short(run, history.ticket(run.service, holder.request), firing):
        return _send(run, since, time, holder.request)
    # A part of a long window stays in it, so that the file loses nothing if it is replaced.
    window_end = time if time == holder.until else since
    return run.advance(fired_until=time, window_end=window_end)
