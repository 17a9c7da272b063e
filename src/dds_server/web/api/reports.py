"""Latest values, limit reports and events on the API."""

from collections.abc import Mapping
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from dds_server.dialects.form import FIELDS
from dds_server.model.request import Form, Submission
from dds_server.model.source import EVENTS, LATEST_VALUES, LIMITS
from dds_server.service.core import Service
from dds_server.web.api import openapi
from dds_server.web.api.parameters import Names
from dds_server.web.arguments import Before, Since, arguments, only_these
from dds_server.web.downloads import at_once
from dds_server.web.identity import ApiCaller, Caller, Core
from dds_server.web.submitting import as_submission, shaped

router = APIRouter(prefix="/api/v1", responses=openapi.ERRORS)

Rows = list[dict[str, Any]]


class _Arguments(BaseModel, extra="allow"):
    """The arguments, as texts. `name` has commas between the names."""

    __pydantic_extra__: dict[str, str]
    name: str


def _asked(asked: Mapping[str, str], service: Service, data_type: str, source_key: str, *fields: str) -> Submission:
    """Read a request for a list in JSON. `source_key` is the argument that names its source; `fields` are the rest."""
    given = dict(asked)
    only_these(given, source_key, *fields)
    source = given.pop(source_key, "*")
    submission = as_submission(service, given | {"data_type": data_type, "source": source, "sfdu": False})
    return shaped(submission, Form.JSON, empty_ok=True)


def _latest(given: Mapping[str, str], service: Service, caller: Caller) -> Response:
    return at_once(service, caller, _asked(given, service, LATEST_VALUES, "name", "before"))


def _limits(given: Mapping[str, str], service: Service, caller: Caller) -> Response:
    return at_once(service, caller, _asked(given, service, LIMITS, "name", "since", "before"), with_gaps=True)


@router.get("/parameters/latest", response_model=Rows)
def latest_values(
    request: Request,
    service: Core,
    caller: ApiCaller,
    name: Names,
    before: Annotated[str | None, Query(description="UTC, inclusive.")] = None,
) -> Response:
    """Each parameter's last value, however old, with its time, unit and limit state."""
    return _latest(arguments(request), service, caller)


@router.post("/parameters/latest", response_model=Rows)
def latest_of_many(service: Core, caller: ApiCaller, given: _Arguments) -> Response:
    """The same values, for a list of names that is too long for an address."""
    return _latest(given.model_dump(), service, caller)


@router.get("/limits", response_model=Rows)
def limit_report(
    request: Request,
    service: Core,
    caller: ApiCaller,
    name: Annotated[list[str] | None, Query(description="Parameters or patterns; else all that have limits.")] = None,
    since: Since = None,
    before: Before = None,
) -> Response:
    """The spans in which a value was outside its limits. X-DDS-Notes says what could not be judged."""
    return _limits(arguments(request), service, caller)


@router.post("/limits", response_model=Rows)
def limit_report_of_many(service: Core, caller: ApiCaller, given: _Arguments) -> Response:
    """The same report, for a list of names that is too long for an address."""
    return _limits(given.model_dump(), service, caller)


@router.get("/events", response_model=Rows)
def list_events(
    request: Request,
    service: Core,
    caller: ApiCaller,
    source: Annotated[list[str] | None, Query(description="APIDs; else all that the caller is granted.")] = None,
    since: Since = None,
    before: Before = None,
    severity: Annotated[int | None, Query(ge=1, le=4, description=FIELDS["severity"])] = None,
    search: Annotated[str | None, Query(max_length=200, description=FIELDS["search"])] = None,
) -> Response:
    """The events that packets report, with their values."""
    submission = _asked(arguments(request), service, EVENTS, "source", "since", "before", "severity", "search")
    return at_once(service, caller, submission, with_gaps=True)
