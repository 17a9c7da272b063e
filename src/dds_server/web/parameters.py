"""Parameters on the API, and the page that plots them."""

from collections.abc import Mapping
from itertools import islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from dds_server.dialects.form import FIELDS
from dds_server.formats.times import format_time
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Form, Submission
from dds_server.model.source import PARAMETERS
from dds_server.service.core import Service
from dds_server.service.requests import browsing, eventmarks, sliding
from dds_server.web import openapi
from dds_server.web.arguments import Before, Since, arguments, closed_span, only_these
from dds_server.web.downloads import CONTENT_TYPES, at_once
from dds_server.web.following import following
from dds_server.web.identity import ApiCaller, Caller, Core, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import as_submission, shaped

api = APIRouter(prefix="/api/v1/parameters", responses=openapi.ERRORS)
pages = APIRouter(prefix="/parameters")

Names = Annotated[list[str], Query(description="A parameter, or a pattern such as DET_*. Repeat it for more.")]
Search = Annotated[str, Query(max_length=200, description="Words of a name or a description; * matches anything.")]
Format = Literal["csv", "sfdu", "parquet"]

_FIELDS = (
    "since",
    "before",
    "raw",
    "sample_rate",
    "volume",
    "time_field",
    "type",
    "subtype",
    "p1",
    "p2",
    "every",
    "fill",
    "changes",
)
_FOUND_AT_ONCE = 50
_Pixels = Annotated[int, Query(ge=1, le=4000)]


def _search(service: Service, caller: Caller, pattern: str, limit: int | None) -> list[dict[str, Any]]:
    from dds_server.service.requests.parameters import search  # only what needs a database pays for its loaders

    config = service.config()
    return list(islice(search(config, pattern, config.sources.granted_apids(caller.account.sources)), limit))


def _asked(given: Mapping[str, str], service: Service, form: Form = Form.CSV) -> Submission:
    only_these(given, "name", "format", "notes", "empty", "follow", *_FIELDS)
    values = {key: given[key] for key in _FIELDS if key in given}
    values |= {"data_type": PARAMETERS, "source": given["name"]}
    submission = as_submission(
        service, values | {"sfdu": given.get("format") == "sfdu", "parquet": form == Form.PARQUET}
    )
    return shaped(submission, form, given.get("empty") == "ok")


def _values(
    request: Request, given: Mapping[str, str], service: Service, caller: Caller, notes: bool, follow: bool
) -> Response:
    wants_columns = "format" not in given and request.headers.get("accept") == CONTENT_TYPES[Form.COLUMNS]
    form = Form.PARQUET if given.get("format") == "parquet" else Form.COLUMNS if wants_columns else Form.CSV
    submission = _asked(given, service, form)
    if not follow:
        return at_once(service, caller, submission, with_gaps=notes)
    if given.get("before") or given.get("format", "csv") != "csv":
        raise Refusal(Reason.MALFORMED, "following has no end, so it takes no before, and the format is csv")
    return following(service, request.app.state.followers, caller, submission, bare=False)


@api.get("")
def list_parameters(
    service: Core, caller: ApiCaller, search: Search = "", limit: Annotated[int | None, Query(ge=1, le=10**6)] = None
) -> list[dict[str, Any]]:
    """The parameters that the caller can have, with their descriptions, units and APIDs."""
    return _search(service, caller, search, limit)


@api.get("/values", response_class=Response, responses=openapi.DATA)
def stream_values(
    request: Request,
    service: Core,
    caller: ApiCaller,
    name: Names,
    since: Since = None,
    before: Before = None,
    raw: Annotated[str | None, Query(description="True adds a column with each one's raw value.")] = None,
    sample_rate: Annotated[str | None, Query(description="Every Nth packet of each kind.")] = None,
    every: Annotated[str | None, Query(description=FIELDS["every"])] = None,
    fill: Annotated[str | None, Query(description=FIELDS["fill"])] = None,
    changes: Annotated[str | None, Query(description=FIELDS["changes"])] = None,
    format: Format = "csv",
    empty: Annotated[Literal["ok"] | None, Query(description="A table with no rows in place of error 52.")] = None,
    notes: Annotated[bool, Query(description="Name the gaps in the window too, in the header X-DDS-Notes.")] = True,
    follow: Annotated[bool, Query(description="After what the archive has, the rows of each new packet.")] = False,
) -> Response:
    """A table of values. X-DDS-Database names the database's version, and X-DDS-Notes says what the table lacks."""
    return _values(request, arguments(request), service, caller, notes, follow)


class _Wanted(BaseModel, extra="allow"):
    """The arguments of the table, as texts. `name` has commas between the names."""

    __pydantic_extra__: dict[str, str]
    name: str
    format: Format | None = None
    empty: Literal["ok"] | None = None
    notes: bool = True
    follow: bool = False


@api.post("/values", response_class=Response, responses=openapi.DATA)
def stream_many_values(request: Request, service: Core, caller: ApiCaller, wanted: _Wanted) -> Response:
    """The same table, for a list of names that is too long for an address."""
    given = wanted.model_dump(exclude_none=True, exclude={"notes", "follow"})
    return _values(request, given, service, caller, wanted.notes, wanted.follow)


@pages.get("")
def parameters_page(request: Request, visitor: Visitor) -> Response:
    return page(request, visitor, "parameters.html")


@pages.get("/search.json")
def search_parameters(service: Core, visitor: Visitor, search: Search = "") -> dict[str, Any]:
    found = _search(service, visitor, search, _FOUND_AT_ONCE + 1)
    return {"found": found[:_FOUND_AT_ONCE], "more": len(found) > _FOUND_AT_ONCE}


@pages.get("/span.json")
def first_span(service: Core, visitor: Visitor, name: Names, whole: bool = False) -> dict[str, Any]:
    return browsing.first_span(service, visitor.name, ",".join(name), whole)


@pages.get("/plot.json")
def plot(service: Core, visitor: Visitor, name: str, since: str, before: str, pixels: _Pixels) -> Response:
    found = browsing.plot(service, visitor.name, name, *closed_span(since, before), pixels)
    return Response(found, media_type="application/json")


@pages.get("/clock.json")
def server_clock(service: Core, visitor: Visitor) -> dict[str, Any]:
    return {"now": format_time(service.clock()), "steps": sliding.STEPS}


@pages.get("/sliding.json")
def sliding_plot(
    service: Core, visitor: Visitor, name: str, since: str, before: str, pixels: _Pixels, seen: str = ""
) -> Response:
    return JSONResponse(sliding.plot(service, visitor.name, name, *closed_span(since, before), pixels, seen.split(",")))


@pages.get("/marks.json")
def event_marks(
    service: Core, visitor: Visitor, since: str, before: str, most: Annotated[int, Query(ge=1, le=200)], seen: str = ""
) -> Response:
    return JSONResponse(eventmarks.marks(service, visitor.name, *closed_span(since, before), most, seen.split(",")))


@pages.get("/table.csv")
def download_table(request: Request, service: Core, visitor: Visitor, name: Names) -> Response:
    return at_once(service, visitor, _asked(arguments(request), service))
