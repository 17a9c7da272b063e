"""A question that a dashboard asks again and again has one entry in the request log."""

import hashlib
from dataclasses import replace

from sqlalchemy import Connection, delete, select, update

from dds_server.db.tables import attempts, charges, requests
from dds_server.formats.times import DAY, EARLIEST, LATEST, MINUTE
from dds_server.model import filters
from dds_server.model.filters import Field, Filter
from dds_server.model.request import Request
from dds_server.service.queue.ticket import Ticket

LONGEST_PAUSE = 15 * MINUTE
"""After so long, the same question starts a new entry."""


def is_poll(request: Request) -> bool:
    """Say whether it is of the kind that dashboards send: an empty answer will do, and only a window selects."""
    return request.shape.empty_ok and filters.is_window(request.filter)


def absorb_earlier(connection: Connection, number: int) -> bool:
    """Make a finished poll's entry stand for the one before it too, which is deleted. Return whether there was one.

    Their sizes and charges are added, and the window covers both, so the log still tells who was sent what.
    """
    row = requests.c
    ticket = Ticket.of(connection.execute(select(requests).where(row.id == number)).one())
    question = _question(ticket)
    found = connection.execute(select(requests).where(row.once == question)).first()
    earlier = Ticket.of(found) if found else None
    changes: dict[str, object] = {"once": question}
    if earlier and _is_close(earlier, ticket):
        changes |= _both(earlier, ticket)
        _move_charge(connection, earlier.id, number)
        connection.execute(delete(attempts).where(attempts.c.request == earlier.id))
        connection.execute(delete(requests).where(row.id == earlier.id))
    elif earlier:
        connection.execute(update(requests).where(row.id == earlier.id).values(once=None))
    connection.execute(update(requests).where(row.id == number).values(changes))
    return "polls" in changes


def _question(ticket: Ticket) -> str:
    """Name what polls share: all but the window and the interval, which follow a dashboard's view."""
    request = ticket.request
    shared = replace(request, filter=None, shape=replace(request.shape, every=request.shape.every and 1))
    outcome = ticket.state, ticket.refusal and ticket.refusal.reason
    return "poll:" + hashlib.sha256(repr((ticket.account, shared.to_json(), outcome)).encode()).hexdigest()


def _is_close(earlier: Ticket, later: Ticket) -> bool:
    """Say whether two polls may share an entry, which stays within one day as the quota does."""
    pause = abs(later.submitted_at - earlier.submitted_at)  # the one that ended later may have begun first
    days = {(time or 0) // DAY for one in (earlier, later) for time in (one.submitted_at, one.finished_at)}
    return pause <= LONGEST_PAUSE and len(days) == 1


def _both(earlier: Ticket, later: Ticket) -> dict[str, object]:
    """Return the columns of an entry that stands for both polls."""
    both: dict[str, object] = {"polls": (earlier.polls or 1) + 1}
    if not later.refusal:
        both["request"] = replace(later.request, filter=_window_over(earlier, later)).to_json()
        both["size"] = (earlier.size or 0) + (later.size or 0)
        both["count"] = (earlier.count or 0) + (later.count or 0)
        both["seen_arrival"] = max(earlier.seen_arrival or 0, later.seen_arrival or 0)
    return both


def _window_over(*tickets: Ticket) -> Filter | None:
    """Return the smallest window that covers those of all these polls."""
    anchored = [filters.anchor(ticket.request.filter, ticket.submitted_at) for ticket in tickets]
    spans = [filters.bounds(tree, Field.TIME) for tree in anchored]
    since = min(first for first, _ in spans)
    until = max(last for _, last in spans)
    return filters.window(since if since > EARLIEST else None, until + 1 if until < LATEST else None)


def _move_charge(connection: Connection, earlier: int, later: int) -> None:
    """Add the earlier request's charge to the later one's."""
    column = charges.c
    moved = connection.execute(delete(charges).where(column.request == earlier).returning(charges)).first()
    if moved is None:
        return
    added = connection.execute(update(charges).where(column.request == later).values(size=column.size + moved.size))
    if not added.rowcount:
        connection.execute(charges.insert().values(moved._asdict() | {"request": later}))
