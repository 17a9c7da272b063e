"""The request form."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import FormData, UploadFile

from dds_server.archive.query.recent import up_to_date
from dds_server.dialects.form import FIELDS, write_plain_form
from dds_server.model import request as model
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import MAIN_TIME, Kind
from dds_server.service.core import Service
from dds_server.service.requests import estimate, history, rules
from dds_server.web.arguments import arguments
from dds_server.web.downloads import OCTETS, attachment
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
"""The fields of the page."""

_Estimate = dict[str, Any]


def _values(given: Mapping[str, Any]) -> dict[str, str]:
    """Return the text of each of the page's fields. `sfdu=false`, as the API has it, chooses a format too."""
    values = {name: str(given.get(name, "")) for name in _SHOWN}
    if given.get("sfdu") == "false" and not values["format"]:
        values["format"] = "dds"
    return values


def _format_of(request: model.Request) -> str:
    """Find the key of `_FORMATS` that stands for a request's format."""
    if request.bare:
        return "raw"
    if request.edds:
        return "edds-sfdu" if request.envelope else "edds"
    return "" if request.envelope else "dds"


def _values_of(service: Service, visitor: Caller, request: model.Request) -> dict[str, str]:
    """Return the values that fill the form in with this request."""
    values = write_plain_form(request)
    values["format"] = _format_of(request)
    with suppress(Refusal):  # the form then shows it
        if request.destination:
            values["target"] = visitor.account.target(request.destination.target)[0]
        source = service.config().sources.of_request(request)
        if values.get("time_field") == MAIN_TIME[source.kind]:
            del values["time_field"]
        if source.kind not in (Kind.CATALOGUE, Kind.PARAMETERS):
            values |= {"source": source.label, "data_type": ""}
    given = {}
    for key, value in values.items():
        if value is True:
            given[key] = "true"
        elif value is not None and value is not False:
            given[key] = value
    return _values(given)


def _assess(
    service: Service, visitor: Caller, values: dict[str, str]
) -> tuple[model.Request, list[Refusal], _Estimate | None]:
    """Return the form's request, its faults, and if there are none an estimate of what it would bring."""
    fields = {name: value for name, value in values.items() if name != "format"}
    request, faults = from_values(service, fields | _FORMATS.get(values["format"], {}))
    if values["format"] not in _FORMATS:
        faults.append(Refusal(Reason.MALFORMED, "choose one of these", "format"))
    found = None
    try:
        if request.destination:
            rules.check_destination(visitor.account, request.destination)
        if not faults:
            found = estimate.estimate(service, visitor.name, request)
    except Refusal as refusal:
        faults.append(refusal)
    return request, faults, found


def _source_choices(service: Service, visitor: Caller) -> dict[str, str]:
    """Return the title of each source that the form suggests to this visitor, by its label."""
    sources = service.config().sources
    with up_to_date(service.store, service.config()) as view:
        streams = sorted(view.streams())
    held = filter(None, map(sources.of_stream, streams))
    choices = {}
    for source in (*held, *sources.named):
        lacks_streams = source.kind == Kind.RECORDS and not source.streams
        if source.online and not lacks_streams and sources.allows(visitor.account.sources, source):
            choices[source.label] = source.title
    return choices


def _by_field(faults: list[Refusal]) -> dict[str, str]:
    """Return the words of each fault by the field that shows them. The empty name stands for the top of the page."""
    words = {}
    for fault in faults:
        has_a_field = fault.field in (*_SHOWN, "file")
        field = fault.field if has_a_field else ""
        words[field] = fault.detail.removeprefix(f"{fault.field}: ")
    return words


def _form(
    request: Request,
    service: Service,
    visitor: Caller,
    values: dict[str, str],
    faults: list[Refusal],
    *,
    found: _Estimate | None = None,
    text_of_file: str | None = None,
    loaded: str | None = None,
) -> Response:
    """Render the form. `loaded` is a sentence that says where its values came from."""
    status = status_of(faults[0]) if faults else 200
    faults_by_field = _by_field(faults)
    targets = [("", "Download")]
    targets += [(name, f"Sending to {name}") for name in visitor.account.targets]
    return page(
        request,
        visitor,
        "form.html",
        status,
        values=values,
        faults=faults_by_field,
        used=[name for name in values if values[name] or name in faults_by_field],
        choices=_source_choices(service, visitor),
        targets=targets,
        estimate=found,
        text_of_file=text_of_file,
        loaded=loaded,
    )


def _filled(
    request: Request, service: Service, visitor: Caller, values: dict[str, str], loaded: str | None = None
) -> Response:
    """Render a form that has not been sent yet. It is assessed only if it has a source."""
    if not values["source"]:
        return _form(request, service, visitor, values, [], loaded=loaded)
    _, faults, found = _assess(service, visitor, values)
    return _form(request, service, visitor, values, faults, found=found, loaded=loaded)


@router.get("/new")
def new_request(request: Request, service: Core, visitor: Visitor, repeat: int | None = None) -> Response:
    """Show the form, filled in from the query, or from the request that `repeat` names."""
    if repeat is None:
        return _filled(request, service, visitor, _values(arguments(request)))
    values = _values_of(service, visitor, history.repeatable(service, repeat, visitor.name))
    return _filled(request, service, visitor, values, loaded=f"This is request {repeat}. Change what you like.")


@router.get("/estimate")
def live_estimate(request: Request, service: Core, visitor: Visitor) -> Response:
    """Render the estimate alone, which the form's script asks for as the form is filled in."""
    _, faults, found = _assess(service, visitor, _values(arguments(request)))
    problem = faults[0].detail if faults else None
    return page(request, visitor, "estimate.html", estimate=found, problem=problem)


@router.post("/new")
def act_on_form(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    """Submit the form's request, or show or save it as a request file. Else show the form again."""
    values = _values(form)
    action = form.get("action")
    asked, faults, found = _assess(service, visitor, values)
    if faults or action not in ("submit", "show", "save"):
        return _form(request, service, visitor, values, faults, found=found)
    try:
        if action == "submit":
            tickets = submit(service, visitor.name, [model.Submission(asked)])
            return RedirectResponse(f"/requests/{tickets[0].id}", 303)
        name, text = service.dialect.write(asked, visitor.name, visitor.account, service.clock())
        if action == "save":
            return Response(text, headers=attachment(name), media_type=OCTETS)
        return _form(request, service, visitor, values, [], found=found, text_of_file=text.decode())
    except Refusal as refusal:
        return _form(request, service, visitor, values, [refusal], found=found)


@router.post("/upload")
def upload(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    """Submit an uploaded request file, or load it into the form."""
    body, name = _uploaded_file(form)
    try:
        submissions = from_body(service, visitor.name, body, name)
        if form.get("download"):
            submissions = [replace(submission, request=_for_download(submission.request)) for submission in submissions]
        if form.get("action") == "load":
            return _loaded(request, service, visitor, submissions)
        tickets = submit(service, visitor.name, submissions)
    except Refusal as refusal:
        return _form(request, service, visitor, _values({}), [Refusal(refusal.reason, refusal.detail, "file")])
    if len(tickets) == 1:
        return RedirectResponse(f"/requests/{tickets[0].id}", 303)
    return RedirectResponse("/", 303)


def _uploaded_file(form: FormData) -> tuple[bytes, str]:
    """Return the octets and the name of the form's file. No file counts as an empty one."""
    file = form.get("file")
    if not isinstance(file, UploadFile):
        return b"", "request"
    return file.file.read(), file.filename or "request"


def _loaded(request: Request, service: Service, visitor: Caller, submissions: list[model.Submission]) -> Response:
    """Render the form, filled in with the first request of a file."""
    if not submissions:
        raise Refusal(Reason.MALFORMED, "the file holds no request")
    first = submissions[0]
    if first.refusal:
        raise first.refusal
    which = "the file's request"
    if len(submissions) > 1:
        which = f"the first of the file's {len(submissions)} requests"
    values = _values_of(service, visitor, first.request)
    return _filled(request, service, visitor, values, loaded=f"This is {which}. It has not been sent yet.")


def _for_download(request: model.Request) -> model.Request:
    """Take a request's destination away, so that its response waits for a download under the same name."""
    echo = dict(request.echo)
    if request.destination:
        echo["filename"] = model.safe_filename(request.destination.filename)
    return replace(request, destination=None, echo=echo)
