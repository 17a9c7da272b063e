"""Sending a schedule's failed deliveries once their target answers again."""

import logging
from contextlib import suppress

from sqlalchemy import Connection, func, select

from dds_server.db.tables import requests
from dds_server.errors import DdsError
from dds_server.formats.times import MINUTE
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import history
from dds_server.service.schedules.progress import Run

LONGEST_PAUSE = 10 * MINUTE

_LOOKED_AT = 100

log = logging.getLogger(__name__)


def resend_failed(run: Run) -> None:
    """Send again all deliveries that failed before their target last took a file.

    If there are none, the oldest that failed tries the target now and then.
    """
    row = requests.c
    query = select(requests).where(row.state == State.FAILED, row.schedule == run.name)
    with run.service.database.read() as connection:
        rows = connection.execute(query.order_by(row.finished_at, row.id).limit(_LOOKED_AT))
        failed = [Ticket.of(found) for found in rows]
        if not failed:
            return
        lanes = {ticket.lane for ticket in failed}
        answered = {lane: _last_answer(connection, run, lane) for lane in lanes}
        due = [ticket for ticket in failed if (ticket.finished_at or 0) < answered[ticket.lane]]
        if not due and _is_time_to_try(connection, run):
            due = failed[:1]
    for ticket in sorted(due, key=lambda ticket: ticket.id):
        if not _resend(run, ticket):
            return


def _is_time_to_try(connection: Connection, run: Run) -> bool:
    """Say whether the schedule has no request under way, and its last failure is a pause ago."""
    row = requests.c
    mine = row.schedule == run.name
    if connection.scalar(select(row.id).where(row.state.in_(OUTSTANDING), mine).limit(1)):
        return False
    last_try = connection.scalar(select(func.max(row.finished_at)).where(row.state == State.FAILED, mine)) or 0
    delivery = run.config.settings.delivery
    pause = min(delivery.retry_delay << delivery.retries, LONGEST_PAUSE)
    return abs(run.now - last_try) >= pause


def _last_answer(connection: Connection, run: Run, lane: str) -> int:
    """Find when a lane's target last took a file of the account; 0 if it never has."""
    row = requests.c
    arrived = row.state.in_([State.DELIVERED, State.ERROR]) & (row.files != "")
    recent = select(row.finished_at).where(
        row.account == run.account, row.lane == lane, arrived, row.finished_at <= run.now
    )
    return max(connection.scalars(recent.order_by(row.finished_at.desc()).limit(1)), default=0)


def _resend(run: Run, ticket: Ticket) -> bool:
    """Queue a failed delivery again, or drop it if a later one has its file name. Say whether the next may follow."""
    try:
        if not run.can_afford([ticket.request]):
            return False
    except DdsError:  # it waits for tomorrow's quota
        return False
    row = requests.c
    other = requests.alias().c
    with run.service.database.read() as connection:
        if not run.has_room(connection, 1):
            return False
        same_name = (other.lane == row.lane) & (other.place == row.place) & (other.id > row.id)
        later = select(other.id).where(row.id == ticket.id, other.account == ticket.account, same_name, row.place != "")
        superseded = connection.scalar(later.where(other.state.in_([*OUTSTANDING, State.DELIVERED])).limit(1))
    with suppress(history.WrongStateError):  # another node, or the operator, was first
        if superseded:
            history.cancel(run.service, ticket.id, only=[State.FAILED])
            log.info(
                "schedule %s: request %d is dropped, since %d has the same file name", run.name, ticket.id, superseded
            )
        else:
            history.retry(run.service, ticket.id, once_more=True)
    return True
