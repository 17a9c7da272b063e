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
from dds_server.web.identity import Caller, Core, Form, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import submit

router = APIRouter(prefix="/requests")

_PREVIEWED_PACKETS = 10
_PREVIEWED_OCTETS = 16
"""Of each packet."""
_PREVIEW_VOLUME = 1 << 16
"""The octets that a preview asks of the archive."""


def _preview(service: Service, ticket: Ticket) -> list[dict[str, Any]]:
    """Describe a response's first packets, from the download itself where there is one, else from the archive."""
    try:
        if is_downloadable(service, ticket):
            packets = read_packets(service.response_path(ticket.id))
        else:
            now = ticket.started_at or service.clock()
            records = estimate.first_records(service, ticket.account or "", ticket.request, now, _PREVIEW_VOLUME)
            packets = read_packets(records)
        first = [packet for packet in islice(packets, _PREVIEWED_PACKETS) if packet.header]
    except DdsError:
        return []
    rows = packet_rows([(packet.header, packet.data) for packet in first], service.config().profile)
    for row, packet in zip(rows, first, strict=True):
        row["octets"] = packet.data[:_PREVIEWED_OCTETS].hex(" ", -2)
    return rows


def _only_of(visitor: Caller) -> str | None:
    """Return the account whose requests a visitor may see and cancel, or None for an operator, who may any."""
    return None if visitor.account.operator else visitor.name


def _is_repeatable(ticket: Ticket) -> bool:
    """Say whether a request could be served if it were sent again as it is."""
    if ticket.refusal and ticket.refusal.reason.is_in_the_request:
        return False
    return bool(ticket.request.source)


@router.get("/{number}")
def request_page(number: int, request: Request, service: Core, visitor: Visitor) -> Response:
    ticket = history.ticket(service, number, _only_of(visitor))
    own = ticket.account == visitor.name
    has_preview = own and ticket.state == State.DELIVERED
    return page(
        request,
        visitor,
        "request.html",
        request=history.describe(service, ticket, with_attempts=True),
        own=own,
        live=ticket.state in OUTSTANDING,
        downloadable=own and is_downloadable(service, ticket),
        repeatable=own and _is_repeatable(ticket),
        packets=_preview(service, ticket) if has_preview else [],
    )


@router.get("/{number}/download")
def download(number: int, service: Core, visitor: Visitor) -> Response:
    ticket = history.ticket(service, number, visitor.name)
    name = f"{envelope.filename(ticket.request)}.zip" if ticket.request.compress else None
    return stored_response(service, ticket, visitor, name)


@router.post("/{number}/cancel")
def cancel(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    history.cancel(service, number, _only_of(visitor))
    return RedirectResponse(f"/requests/{number}", 303)


@router.post("/{number}/repeat")
def repeat(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    """Submit a request again as it is, without showing the form."""
    earlier = history.repeatable(service, number, visitor.name)
    (ticket,) = submit(service, visitor.name, [Submission(earlier)])
    return RedirectResponse(f"/requests/{ticket.id}", 303)
