"""Automatic deliveries (ESA RO-ESC-IF-5003, 6.2): what each kind of schedule does at a tick."""

import logging
from bisect import bisect_right
from dataclasses import replace
from typing import Any

from sqlalchemy import select

from dds_server.archive.ingest.folding import fold
from dds_server.archive.storage.store import last_arrival
from dds_server.config.settings import NEW, SINCE_LAST
from dds_server.config.sources import AUXILIARY
from dds_server.db.database import BusyError
from dds_server.db.tables import auxiliary
from dds_server.errors import DdsError
from dds_server.model.refusal import Reason
from dds_server.model.request import Destination, Request
from dds_server.service.core import Service
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import OUTSTANDING, State
from dds_server.service.requests import history
from dds_server.service.schedules import clocksteps, joining, templates
from dds_server.service.schedules.contacts import push_contacts
from dds_server.service.schedules.progress import Run, note_fault, runs
from dds_server.service.schedules.resending import resend_failed

_FORWARDED_AT_ONCE = 100

logger = logging.getLogger(__name__)


def _periodic(run: Run) -> None:
    """Fire each time that is due: first those that the clock passes again, then the last `catch_up` of the others."""
    due = run.due()
    passed_before = bisect_right(due, run.progress.furthest or 0)
    first_caught_up = max(0, len(due) - run.schedule.catch_up)
    for number, nominal in enumerate(due[: min(passed_before, clocksteps.AGAIN_AT_ONCE)]):
        if not _fire_again(run, nominal, within_catch_up=number >= first_caught_up):
            return
    if passed_before > clocksteps.AGAIN_AT_ONCE:
        return
    skipped = first_caught_up - passed_before
    if skipped > 0:
        if not run.advance(fired_until=due[first_caught_up - 1], skipped=run.progress.skipped + skipped):
            return
        logger.warning("schedule %s: %d firings are beyond catch_up and are skipped", run.name, skipped)
    for nominal in due[max(passed_before, first_caught_up) :]:
        if not run.advance(run.requests_for(nominal), str(nominal), **_reached(run, nominal)):
            return


def _reached(run: Run, nominal: int) -> dict[str, Any]:
    """Return the progress after this time. It keeps the window's end, in case the schedule becomes "since-last"."""
    window_end = None
    if isinstance(run.schedule.window, tuple):
        window_end = nominal + run.schedule.window[1]
    return {"fired_until": nominal, "window_end": window_end}


def _fire_again(run: Run, nominal: int, within_catch_up: bool) -> bool:
    """Deal with a time that the clock passes again, and say whether that is done.

    What went then goes again only if it went before its data had come.
    """
    firing = run.requests_for(nominal)
    reached = _reached(run, nominal)
    earlier = clocksteps.earlier_firing(run, nominal)
    if earlier is None and within_catch_up:
        return run.advance(firing, str(nominal), **reached, skipped=max(0, run.progress.skipped - 1))
    if earlier and clocksteps.fell_short(run, earlier, firing):
        return run.advance(firing, f"{nominal}+{earlier.id}", **reached)
    return run.advance(**reached)


def _close_last_firing(run: Run) -> bool:
    """Record how the last firing ended, and say whether the next may go. Only a delivery moves the starting point."""
    if run.progress.pending_request is None:
        return True
    try:
        last = history.ticket(run.service, run.progress.pending_request)
        if last.state in OUTSTANDING or (last.state == State.FAILED and not run.due()):
            return False
        if last.state == State.FAILED:  # the next firing carries its data, so the operator must not retry it too
            history.cancel(run.service, last.id, only=[State.FAILED])
        had_no_data = last.refusal is not None and last.refusal.reason == Reason.NO_DATA
        sent = last.state == State.DELIVERED or had_no_data
    except history.NoSuchRequestError:
        sent = False
    except history.WrongStateError:
        return False
    arrival = run.progress.pending_arrival if sent else run.progress.arrival
    return run.advance(arrival=arrival, pending_request=None, pending_arrival=None)


def _whatever_is_new(run: Run) -> None:
    """Send what has been ingested since the last delivery, in one firing for all times that are due."""
    if not _close_last_firing(run):
        return
    due = run.due()
    if not due:
        return
    stamp = clocksteps.unused_time(run, due[-1])
    (request,) = templates.firing(run.config, run.schedule, stamp)
    first = run.progress.arrival
    with run.service.database.read() as connection:
        quota = allowance(connection, run.config, run.account, run.now).remaining
        last = last_arrival(connection)

    def size(last: int) -> int:
        return run.size(replace(request, arrivals=(first, last)))

    whole = size(last)
    if whole > quota:  # a backlog larger than the quota goes a few ingests at a time
        ingests = range(first + 1, last + 1)
        within_quota = bisect_right(ingests, quota, key=size)
        without_data = bisect_right(ingests, 0, key=size)
        last = first + max(within_quota, without_data + 1)
    reached = _reached(run, due[-1])
    if whole:
        run.advance([replace(request, arrivals=(first, last))], str(stamp), **reached, pending_arrival=last)
    else:
        run.advance(**reached, arrival=last)


def _forward(run: Run) -> None:
    """Send on each auxiliary file that has come since the last."""
    row = auxiliary.c
    sources = templates.forwarded(run.config, run.schedule)
    query = select(auxiliary).where(row.arrival > run.progress.arrival, ~row.retired, row.source.in_(sources))
    with run.service.database.read() as connection:
        files = connection.execute(query.order_by(row.arrival).limit(_FORWARDED_AT_ONCE)).all()
    for file in files:
        destination = Destination(file.name, run.schedule.directory, run.schedule.target)
        request = Request(run.config.profile.dialect, AUXILIARY, file.source, destination=destination, envelope=False)
        request = replace(request, arrivals=(file.arrival - 1, file.arrival))
        if not run.advance([request], f"ingest{file.arrival}", arrival=file.arrival):  # no ingest's number comes twice
            return


def _fold_for_firing(run: Run) -> bool:
    """Fold the journals for a firing that goes by ingests, and say whether it may go.

    Such a firing sees the links' packets only once they are folded. If the archive is busy, a data set waits. A
    delivery of what is new goes ahead, since the next one has them.
    """
    goes_by_ingests = run.schedule.data_set or run.schedule.window == NEW
    if goes_by_ingests and run.due():
        try:
            fold(run.service.store, run.config, wait=False)
        except BusyError:
            return bool(run.schedule.window == NEW)
    return True


def _fire(run: Run) -> None:
    """Do what this kind of schedule does."""
    if run.schedule.forward:
        _forward(run)
    elif run.schedule.rate_buffered:
        push_contacts(run)
    elif not _fold_for_firing(run):
        return
    elif run.schedule.window == NEW:
        _whatever_is_new(run)
    elif run.schedule.window == SINCE_LAST:
        joining.fire(run)
    else:
        _periodic(run)


def tick(service: Service) -> None:
    """Fire all schedules that are due, but those of volumes. A fault is noted, and stops only its own schedule."""
    for run in runs(service):
        if run.schedule.volumes:
            continue
        try:
            if run.schedule.window != NEW:  # there, the next firing carries what a failed one had
                resend_failed(run)
            clocksteps.follow(run)
            _fire(run)
        except (DdsError, OSError) as error:
            note_fault(run, error)
