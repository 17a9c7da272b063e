"""The request form, and one request's page."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import UploadFile

from dds_server.archive.query.listing import packet_rows
from dds_server.archive.query.recent import up_to_date
from dds_server.client.responses import read_packets
from dds_server.dialects.form import FIELDS
from dds_server.errors import DdsError
from dds_server.model import request as model
from dds_server.model.refusal import Refusal
from dds_server.model.source import Kind
from dds_server.service.core import Service
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import estimate, history, rules
from dds_server.web.downloads import attachment, is_downloadable, stored_response
from dds_server.web.faults import status_of
from dds_server.web.identity import Caller, Core, Form, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import from_body, from_values, submit

router = APIRouter(prefix="/requests")

_PREVIEWED = 10
_SHOWN = [name for name in FIELDS if name not in ("data_type", "filter", "user_request_id")]


def _values(given: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(given.get(name, "")) for name in _SHOWN}


def _assess(service: Service, visitor: Caller, values: dict[str, str]) -> tuple[model.Request, list[Refusal], Any]:
    """The request, its faults, and if there are none what it would bring."""
    request, faults = from_values(service, values)
    try:
        if request.destination:
            rules.check_destination(visitor.account, request.destination)
        return request, faults, None if faults else estimate.estimate(service, visitor.name, request)
    except Refusal as refusal:
        return request, [*faults, refusal], None


def _form(
    request: Request, service: Service, visitor: Caller, values: dict[str, str], faults: list[Refusal], **more: Any
) -> Response:
    sources = service.config().sources
    with up_to_date(service.store, service.config()) as view:
        held = filter(None, map(sources.of_stream, sorted(view.streams())))
    usable = [
        source
        for source in (*held, *sources.named)
        if source.online and (source.streams or source.kind != Kind.RECORDS)
    ]
    choices = {source.label: source.title for source in usable if sources.allows(visitor.account.sources, source)}
    beside = {
        fault.field if fault.field in (*_SHOWN, "file") else "": fault.detail.removeprefix(f"{fault.field}: ")
        for fault in faults
    }
    shown = {"values": values, "faults": beside, "choices": choices, "estimate": None, "text_of_file": None} | more
    shown["used"] = [name for name in values if values[name] or name in beside]
    shown["targets"] = [("", "Download"), *((name, f"Sending to {name}") for name in visitor.account.targets)]
    return page(request, visitor, "form.html", status_of(faults[0]) if faults else 200, **shown)


@router.get("/new")
def new_request(request: Request, service: Core, visitor: Visitor) -> Response:
    values = _values(request.query_params)
    _, faults, found = _assess(service, visitor, values) if values["source"] else (None, [], None)
    return _form(request, service, visitor, values, faults, estimate=found)


@router.get("/estimate")
def live_estimate(request: Request, service: Core, visitor: Visitor) -> Response:
    _, faults, found = _assess(service, visitor, _values(request.query_params))
    return page(request, visitor, "estimate.html", estimate=found, problem=faults[0].detail if faults else None)


@router.post("/new")
def act_on_form(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    values, action = _values(form), form.get("action")
    asked, faults, found = _assess(service, visitor, values)
    try:
        if not faults and action == "submit":
            return RedirectResponse(f"/requests/{submit(service, visitor.name, [model.Submission(asked)])[0].id}", 303)
        if not faults and action in ("show", "save"):
            name, text = service.dialect.write(asked, visitor.name, visitor.account, service.clock())
            if action == "save":
                return Response(text, headers=attachment(name), media_type="application/octet-stream")
            return _form(request, service, visitor, values, [], estimate=found, text_of_file=text.decode())
    except Refusal as refusal:
        faults = [refusal]
    return _form(request, service, visitor, values, faults, estimate=found)


@router.post("/upload")
def upload(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    file = form.get("file")
    body, name = (file.file.read(), file.filename or "request") if isinstance(file, UploadFile) else (b"", "request")
    try:
        submissions = from_body(service, visitor.name, body, name)
        if form.get("download"):
            submissions = [replace(submission, request=_for_download(submission.request)) for submission in submissions]
        tickets = submit(service, visitor.name, submissions)
    except Refusal as refusal:
        return _form(request, service, visitor, _values({}), [Refusal(refusal.reason, refusal.detail, "file")])
    return RedirectResponse(f"/requests/{tickets[0].id}" if len(tickets) == 1 else "/", 303)


def _for_download(request: model.Request) -> model.Request:
    name = {"filename": model.safe_filename(request.destination.filename)} if request.destination else {}
    return replace(request, destination=None, echo={**request.echo, **name})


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
    return stored_response(service, history.ticket(service, number, visitor.name), visitor)


@router.post("/{number}/cancel")
def cancel(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    history.cancel(service, number, None if visitor.account.operator else visitor.name)
    return RedirectResponse(f"/requests/{number}", 303)


@router.post("/{number}/repeat")
def repeat(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    ticket = history.ticket(service, number, visitor.name)
    if ticket.refusal and ticket.refusal.reason.is_in_the_request:  # only part of it was read
        raise ticket.refusal
    return RedirectResponse(f"/requests/{submit(service, visitor.name, [model.Submission(ticket.request)])[0].id}", 303)
