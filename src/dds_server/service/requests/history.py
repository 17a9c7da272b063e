"""Reading the request log, and the two things that can be done to an entry."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, select, update

from dds_server.config.settings import NEW
from dds_server.db.tables import attempts, requests
from dds_server.dialects import dialect, envelope
from dds_server.dialects.protocol import error_message
from dds_server.errors import DdsError, FormatError
from dds_server.formats.times import EARLIEST, LATEST, format_time, moment
from dds_server.model import filters
from dds_server.model.filters import WINDOW_FIELDS, Field
from dds_server.model.request import Request
from dds_server.service.core import Service
from dds_server.service.queue.quota import refund
from dds_server.service.queue.ticket import OUTSTANDING, STREAM, State, Ticket, refusal_columns

_LARGEST_NUMBER = (1 << 63) - 1
"""The database has no room for a larger one."""


class NoSuchRequestError(DdsError):
    """The log has no such request, or it is another account's."""


class WrongStateError(DdsError):
    """A request's state does not allow what was asked."""


def tickets(
    service: Service,
    account: str | None = None,
    states: Sequence[State] = (),
    limit: int = 100,
    below: int | None = None,
) -> list[Ticket]:
    """List the last requests, or the last before the number `below`. The newest comes first."""
    row = requests.c
    query = select(requests)
    if account:
        query = query.where(row.account == account)
    if states:
        query = query.where(row.state.in_(states))
    if below:
        query = query.where(row.id < below)
    with service.database.read() as connection:
        return [Ticket.of(found) for found in connection.execute(query.order_by(row.id.desc()).limit(limit))]


def _find(connection: Connection, number: int, account: str | None) -> Ticket:
    row = None
    if 0 < number <= _LARGEST_NUMBER:
        row = connection.execute(select(requests).where(requests.c.id == number)).first()
    if row is None or account not in (None, row.account):
        raise NoSuchRequestError(f"there is no request {number}")
    return Ticket.of(row)


def ticket(service: Service, number: int, account: str | None = None) -> Ticket:
    """Find a request by its number. With `account`, another account's request counts as missing."""
    with service.database.read() as connection:
        return _find(connection, number, account)


def repeatable(service: Service, number: int, account: str) -> Request:
    """Return an account's request so that it can be made again. Raises its Refusal if it was itself at fault."""
    found = ticket(service, number, account)
    if found.refusal and found.refusal.reason.is_in_the_request:  # only part of it was read
        raise found.refusal
    return found.request


def cancel(
    service: Service, number: int, account: str | None = None, only: Sequence[State] = (*OUTSTANDING, State.FAILED)
) -> None:
    """Cancel a request that is in one of these states. Its quota is given back, unless it was streamed."""
    with service.database.write() as connection:
        found = _find(connection, number, account)
        if found.state not in only:
            raise WrongStateError(f"request {number} is {found.state}, so it cannot be cancelled")
        now = service.clock()
        connection.execute(
            update(requests).where(requests.c.id == number).values(state=State.CANCELLED, finished_at=now)
        )
        unfinished = (attempts.c.request == number) & attempts.c.finished_at.is_(None)
        connection.execute(update(attempts).where(unfinished).values(finished_at=now, fault="cancelled"))
        if found.origin != STREAM:  # its caller has the data already
            refund(connection, number)


def retry(service: Service, number: int, once_more: bool = False) -> None:
    """Queue again a delivery that failed, or was refused for a passing reason, with a new time-out.

    It gets all its retries again; or, `once_more`, a failed one gets a single attempt.
    """
    now = service.clock()
    timeout = service.config().settings.limits.timeout
    with service.database.write() as connection:
        found = _find(connection, number, None)
        if not _may_be_retried(service, found, once_more):
            raise WrongStateError(f"request {number} is {found.state}, and trying it again would not help")
        changes: dict[str, Any] = {
            "state": State.QUEUED,
            "failures": found.failures if once_more else 0,
            "lease_until": now,
            "due_at": now,
            "deadline": now + timeout,
            "finished_at": None,
        }
        if _has_a_passing_refusal(found):
            changes |= refusal_columns(None)
        connection.execute(update(requests).where(requests.c.id == number).values(changes))
    service.queue.wake.set()


def _has_a_passing_refusal(found: Ticket) -> bool:
    return found.refusal is not None and found.refusal.reason.is_passing


def _may_be_retried(service: Service, found: Ticket, once_more: bool) -> bool:
    if found.state == State.FAILED:
        return True
    if once_more:
        return False
    if found.state == State.RETRYING:
        return True
    if found.state != State.ERROR or not _has_a_passing_refusal(found) or not found.request.destination:
        return False
    schedule = service.config().settings.schedules.get(found.schedule or "")
    is_resent_anyway = schedule is not None and schedule.window == NEW
    return not is_resent_anyway


def _window(found: Ticket) -> dict[str, str | None]:
    """Return a request's window of time. A duration counts from when the request was served, if it has been."""
    try:
        tree = filters.anchor(found.request.filter, found.started_at or found.due_at)
        field = next(field for field in Field if field in filters.fields(tree) & WINDOW_FIELDS)
        since, until = filters.bounds(tree, field)
    except (StopIteration, FormatError):  # it has none, or was refused for it
        return {"since": None, "before": None}
    return {
        "since": format_time(since) if since > EARLIEST else None,
        "before": format_time(until + 1) if until < LATEST else None,
    }


def _last_fault(service: Service, found: Ticket) -> str | None:
    if found.state not in (State.RETRYING, State.FAILED):
        return None
    faults = select(attempts.c.fault).where(attempts.c.request == found.id, attempts.c.fault.is_not(None))
    with service.database.read() as connection:
        fault: str | None = connection.scalar(faults.order_by(attempts.c.number.desc()).limit(1))
    return fault or None


def _error(service: Service, found: Ticket) -> dict[str, Any] | None:
    """Describe a request's refusal, with the error's number and message in its dialect."""
    refusal = found.refusal
    if not refusal:
        return None
    message = error_message(dialect(found.request.dialect), service.config().profile, refusal.reason)
    if not found.error_number:
        message = "Not authenticated."
    return {"number": found.error_number, "reason": refusal.reason, "message": message, "detail": refusal.detail}


def _delivery(found: Ticket) -> dict[str, str | None]:
    """Say how and where a request's response goes."""
    destination = found.request.destination
    if destination:
        target = found.lane.partition("/")[2] or destination.target
        return {"delivery": "target", "target": target, "directory": destination.directory}
    way = "stream" if found.origin == STREAM else "download"
    return {"delivery": way, "target": None, "directory": None}


def _attempts(service: Service, found: Ticket) -> list[dict[str, Any]]:
    query = select(attempts).where(attempts.c.request == found.id).order_by(attempts.c.number)
    with service.database.read() as connection:
        return [
            {
                "number": row.number,
                "started_at": moment(row.started_at),
                "finished_at": moment(row.finished_at),
                "fault": row.fault,
            }
            for row in connection.execute(query)
        ]


def describe(service: Service, found: Ticket, with_attempts: bool = False) -> dict[str, Any]:
    """Describe a ticket as the command line, the API and the pages show it."""
    request = found.request
    is_waiting = found.state in (State.QUEUED, State.RETRYING)
    described: dict[str, Any] = {
        "id": found.id,
        "account": found.account,
        "state": found.state,
        "origin": found.origin,
        "user_request_id": request.echo.get("userRequestId"),
        "comment": request.echo.get("comment"),
        "data_type": request.data_type,
        "source": request.source,
        "spacecraft": request.spacecraft,
        "filter": request.filter and filters.to_text(request.filter),
        **_window(found),
        **_delivery(found),
        "filename": envelope.delivered_name(request),
        "files": list(found.files),
        "count": found.count,
        "size": found.size,
        "polls": found.polls,
        "notes": list(found.notes),
        "error": _error(service, found),
        "fault": _last_fault(service, found),
        "data_set": request.echo.get("data_set"),
        "receipt": found.receipt,
        "submitted_at": moment(found.submitted_at),
        "due_at": moment(found.due_at) if is_waiting else None,
        "finished_at": moment(found.finished_at),
    }
    if with_attempts:
        described["attempts"] = _attempts(service, found)
    return described
