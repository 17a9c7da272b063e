"""The request form."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import UploadFile

from dds_server.archive.query.recent import up_to_date
from dds_server.dialects.form import FIELDS, write_plain_form
from dds_server.model import request as model
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import MAIN_TIME, Kind
from dds_server.service.core import Service
from dds_server.service.requests import estimate, history, rules
from dds_server.web.arguments import arguments
from dds_server.web.downloads import attachment
from dds_server.web.faults import status_of
from dds_server.web.identity import Caller, Core, Form, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import from_body, from_values, submit

router = APIRouter(prefix="/requests")

_FORMATS: dict[str, dict[str, bool]] = {
    "": {},
    "dds": {"sfdu": False},
    "raw": {"bare": True},
    "edds": {"sfdu": False, "edds": True},
    "edds-sfdu": {"edds": True},
}
"""One choice on the page stands for these fields."""
_SHOWN = ["format", *(name for name in FIELDS if name not in ("sfdu", "bare", "edds"))]


def _values(given: Mapping[str, Any]) -> dict[str, str]:
    values = {name: str(given.get(name, "")) for name in _SHOWN}
    return values | {"format": "dds"} if given.get("sfdu") == "false" and not values["format"] else values


def _values_of(service: Service, visitor: Caller, request: model.Request) -> dict[str, str]:
    """What fills the form in with this request."""
    values = write_plain_form(request)
    edds = "edds-sfdu" if request.envelope else "edds"
    values["format"] = "raw" if request.bare else edds if request.edds else "" if request.envelope else "dds"
    with suppress(Refusal):  # the form then shows it
        if request.destination:
            values["target"] = visitor.account.target(request.destination.target)[0]
        source = service.config().sources.of_request(request)
        if values.get("time_field") == MAIN_TIME[source.kind]:
            del values["time_field"]
        if source.kind not in (Kind.CATALOGUE, Kind.PARAMETERS):
            values |= {"source": source.label, "data_type": ""}
    return _values(
        {
            key: "true" if value is True else value
            for key, value in values.items()
            if value is not None and value is not False
        }
    )


def _assess(service: Service, visitor: Caller, values: dict[str, str]) -> tuple[model.Request, list[Refusal], Any]:
    """The request, its faults, and if there are none what it would bring."""
    fields = {name: value for name, value in values.items() if name != "format"}
    request, faults = from_values(service, fields | _FORMATS.get(values["format"], {}))
    if values["format"] not in _FORMATS:
        faults.append(Refusal(Reason.MALFORMED, "choose one of these", "format"))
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
    shown: dict[str, Any] = {
        "values": values,
        "faults": beside,
        "choices": choices,
        "estimate": None,
        "text_of_file": None,
    }
    shown |= {"loaded": None} | more
    shown["used"] = [name for name in values if values[name] or name in beside]
    shown["targets"] = [("", "Download"), *((name, f"Sending to {name}") for name in visitor.account.targets)]
    return page(request, visitor, "form.html", status_of(faults[0]) if faults else 200, **shown)


def _filled(request: Request, service: Service, visitor: Caller, values: dict[str, str], **more: Any) -> Response:
    _, faults, found = _assess(service, visitor, values) if values["source"] else (None, [], None)
    return _form(request, service, visitor, values, faults, estimate=found, **more)


@router.get("/new")
def new_request(request: Request, service: Core, visitor: Visitor, repeat: int | None = None) -> Response:
    if repeat is None:
        return _filled(request, service, visitor, _values(arguments(request)))
    values = _values_of(service, visitor, history.repeatable(service, repeat, visitor.name))
    return _filled(request, service, visitor, values, loaded=f"This is request {repeat}. Change what you like.")


@router.get("/estimate")
def live_estimate(request: Request, service: Core, visitor: Visitor) -> Response:
    _, faults, found = _assess(service, visitor, _values(arguments(request)))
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
        if form.get("action") == "load":
            return _loaded(request, service, visitor, submissions)
        tickets = submit(service, visitor.name, submissions)
    except Refusal as refusal:
        return _form(request, service, visitor, _values({}), [Refusal(refusal.reason, refusal.detail, "file")])
    return RedirectResponse(f"/requests/{tickets[0].id}" if len(tickets) == 1 else "/", 303)


def _loaded(request: Request, service: Service, visitor: Caller, submissions: list[model.Submission]) -> Response:
    if not submissions or submissions[0].refusal:
        raise (submissions and submissions[0].refusal) or Refusal(Reason.MALFORMED, "the file holds no request")
    which = f"the first of the file's {len(submissions)} requests" if len(submissions) > 1 else "the file's request"
    values = _values_of(service, visitor, submissions[0].request)
    return _filled(request, service, visitor, values, loaded=f"This is {which}. It has not been sent yet.")


def _for_download(request: model.Request) -> model.Request:
    name = {"filename": model.safe_filename(request.destination.filename)} if request.destination else {}
    return replace(request, destination=None, echo={**request.echo, **name})
