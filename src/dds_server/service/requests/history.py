"""Reading the request log, and the two things that can be done to an entry."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, select, update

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


class NoSuchRequestError(DdsError):
    pass


class WrongStateError(DdsError):
    pass


def tickets(
    service: Service,
    account: str | None = None,
    states: Sequence[State] = (),
    limit: int = 100,
    below: int | None = None,
) -> list[Ticket]:
    """The newest first."""
    row, query = requests.c, select(requests)
    query = query.where(row.account == account) if account else query
    query = query.where(row.state.in_(states)) if states else query
    query = query.where(row.id < below) if below else query
    with service.database.read() as connection:
        return [Ticket.of(found) for found in connection.execute(query.order_by(row.id.desc()).limit(limit))]


def _find(connection: Connection, number: int, account: str | None) -> Ticket:
    row = connection.execute(select(requests).where(requests.c.id == number)).first() if 0 < number < 1 << 63 else None
    if row is None or account not in (None, row.account):
        raise NoSuchRequestError(f"there is no request {number}")
    return Ticket.of(row)


def ticket(service: Service, number: int, account: str | None = None) -> Ticket:
    """With `account`, another's request does not exist."""
    with service.database.read() as connection:
        return _find(connection, number, account)


def repeatable(service: Service, number: int, account: str) -> Request:
    found = ticket(service, number, account)
    if found.refusal and found.refusal.reason.is_in_the_request:  # only part of it was read
        raise found.refusal
    return found.request


def cancel(
    service: Service, number: int, account: str | None = None, only: Sequence[State] = (*OUTSTANDING, State.FAILED)
) -> None:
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
    now, timeout = service.clock(), service.config().settings.limits.timeout
    with service.database.write() as connection:
        found = _find(connection, number, None)
        passing = found.refusal is not None and found.refusal.reason.is_passing
        schedule = service.config().settings.schedules.get(found.schedule or "")
        resent_anyway = schedule is not None and schedule.window == "new"
        again = found.state == State.ERROR and passing and found.request.destination and not resent_anyway
        if found.state != State.FAILED and (once_more or not (again or found.state == State.RETRYING)):
            raise WrongStateError(f"request {number} is {found.state}, and trying it again would not help")
        afresh = refusal_columns(None) if passing else {}
        changes = {
            "state": State.QUEUED,
            "failures": found.failures if once_more else 0,
            "lease_until": now,
            "due_at": now,
            "deadline": now + timeout,
            "finished_at": None,
        }
        connection.execute(update(requests).where(requests.c.id == number).values(changes | afresh))
    service.queue.wake.set()


def _window(found: Ticket) -> dict[str, str | None]:
    """A duration counts from when the request was served, if it has been."""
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
        return str(connection.scalar(faults.order_by(attempts.c.number.desc()).limit(1)) or "") or None


def describe(service: Service, found: Ticket, with_attempts: bool = False) -> dict[str, Any]:
    """A ticket as the command line, the API and the pages show it."""
    request, refusal, error = found.request, found.refusal, None
    if refusal:
        message = error_message(dialect(request.dialect), service.config().profile, refusal.reason)
        message = message if found.error_number else "Not authenticated."
        error = {
            "number": found.error_number,
            "reason": refusal.reason,
            "message": message,
            "detail": refusal.detail,
        }
    destination = request.destination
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
        "delivery": "target" if destination else "stream" if found.origin == STREAM else "download",
        "target": destination and (found.lane.partition("/")[2] or destination.target),
        "directory": destination and destination.directory,
        "filename": envelope.delivered_name(request),
        "files": list(found.files),
        "count": found.count,
        "size": found.size,
        "polls": found.polls,
        "notes": list(found.notes),
        "error": error,
        "fault": _last_fault(service, found),
        "data_set": request.echo.get("data_set"),
        "receipt": found.receipt,
        "submitted_at": moment(found.submitted_at),
        "due_at": moment(found.due_at) if found.state in (State.QUEUED, State.RETRYING) else None,
        "finished_at": moment(found.finished_at),
    }
    if with_attempts:
        query = select(attempts).where(attempts.c.request == found.id).order_by(attempts.c.number)
        with service.database.read() as connection:
            described["attempts"] = [
                {
                    "number": row.number,
                    "started_at": moment(row.started_at),
                    "finished_at": moment(row.finished_at),
                    "fault": row.fault,
                }
                for row in connection.execute(query)
            ]
    return described
