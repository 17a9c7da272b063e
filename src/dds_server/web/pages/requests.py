"""One request's page."""

from itertools import islice
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from dds_server.archive.query.listing import packet_rows
from dds_server.client.responses import read_packets
from dds_server.dialects import envelope
from dds_server.errors import DdsError
from dds_server.model.request import Submission
from dds_server.service.core import Service
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import estimate, history
from dds_server.web.downloads import is_downloadable, stored_response
from dds_server.web.identity import Core, Form, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import submit

router = APIRouter(prefix="/requests")

_PREVIEWED = 10


def _preview(service: Service, ticket: Ticket) -> list[dict[str, Any]]:
    """From the download itself where there is one, else from the archive."""
    try:
        if is_downloadable(service, ticket):
            packets = read_packets(service.response_path(ticket.id))
        else:
            now = ticket.started_at or service.clock()
            packets = read_packets(estimate.first_records(service, ticket.account or "", ticket.request, now, 1 << 16))
        first = [packet for packet in islice(packets, _PREVIEWED) if packet.header]
    except DdsError:
        return []
    rows = packet_rows([(packet.header, packet.data) for packet in first], service.config().profile)
    return [row | {"octets": packet.data[:16].hex(" ", -2)} for row, packet in zip(rows, first, strict=True)]


@router.get("/{number}")
def request_page(number: int, request: Request, service: Core, visitor: Visitor) -> Response:
    ticket = history.ticket(service, number, None if visitor.account.operator else visitor.name)
    own = ticket.account == visitor.name
    return page(
        request,
        visitor,
        "request.html",
        request=history.describe(service, ticket, with_attempts=True),
        own=own,
        live=ticket.state in OUTSTANDING,
        downloadable=own and is_downloadable(service, ticket),
        repeatable=own
        and bool(ticket.request.source)
        and not (ticket.refusal and ticket.refusal.reason.is_in_the_request),
        packets=_preview(service, ticket) if own and ticket.state == State.DELIVERED else [],
    )


@router.get("/{number}/download")
def download(number: int, service: Core, visitor: Visitor) -> Response:
    ticket = history.ticket(service, number, visitor.name)
    name = f"{envelope.filename(ticket.request)}.zip" if ticket.request.compress else None
    return stored_response(service, ticket, visitor, name)


@router.post("/{number}/cancel")
def cancel(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    history.cancel(service, number, None if visitor.account.operator else visitor.name)
    return RedirectResponse(f"/requests/{number}", 303)


@router.post("/{number}/repeat")
def repeat(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    """As it is, and at once."""
    (ticket,) = submit(service, visitor.name, [Submission(history.repeatable(service, number, visitor.name))])
    return RedirectResponse(f"/requests/{ticket.id}", 303)
