"""Parameters on the API, and the page that plots them."""

from itertools import islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import PARAMETERS
from dds_server.service.core import Service
from dds_server.service.requests import browsing
from dds_server.web import openapi
from dds_server.web.arguments import Before, Since, arguments, closed_span
from dds_server.web.downloads import at_once
from dds_server.web.identity import ApiCaller, Caller, Core, Visitor
from dds_server.web.rendering import page
from dds_server.web.submitting import as_submission

api = APIRouter(prefix="/api/v1/parameters", responses=openapi.ERRORS)
pages = APIRouter(prefix="/parameters")

Names = Annotated[list[str], Query(description="A parameter. Repeat it for each column.")]
Search = Annotated[str, Query(max_length=200, description="Words of a name or a description; * matches anything.")]

_FIELDS = ("since", "before", "raw", "sample_rate", "volume", "time_field", "type", "subtype", "p1", "p2")
_FOUND_AT_ONCE = 50


def _search(service: Service, caller: Caller, pattern: str, limit: int | None) -> list[dict[str, Any]]:
    from dds_server.service.requests.parameters import search  # only what needs a database pays for its loaders

    config = service.config()
    return list(islice(search(config, pattern, config.sources.granted_apids(caller.account.sources)), limit))


def _table(
    request: Request, service: Service, caller: Caller, in_sfdu: bool = False, with_gaps: bool = False
) -> Response:
    given = arguments(request)
    for key in sorted(given.keys() - {"name", "format", "notes", *_FIELDS}):
        raise Refusal(Reason.MALFORMED, f"{key[:80]} is none of name, format, notes, {', '.join(_FIELDS)}")
    values = {key: given[key] for key in _FIELDS if key in given}
    submission = as_submission(service, values | {"data_type": PARAMETERS, "source": given["name"], "sfdu": in_sfdu})
    return at_once(service, caller, submission, with_gaps=with_gaps)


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
    format: Literal["csv", "sfdu"] = "csv",
    notes: Annotated[bool, Query(description="Name the gaps in the window too, in the header X-DDS-Notes.")] = True,
) -> Response:
    """A table of values. X-DDS-Database names the database's version, and X-DDS-Notes says what the table lacks."""
    return _table(request, service, caller, format == "sfdu", notes)


@pages.get("")
def parameters_page(request: Request, visitor: Visitor) -> Response:
    return page(request, visitor, "parameters.html")


@pages.get("/search.json")
def search_parameters(service: Core, visitor: Visitor, search: Search = "") -> dict[str, Any]:
    found = _search(service, visitor, search, _FOUND_AT_ONCE + 1)
    return {"found": found[:_FOUND_AT_ONCE], "more": len(found) > _FOUND_AT_ONCE}


@pages.get("/span.json")
def first_span(service: Core, visitor: Visitor, name: Names) -> dict[str, Any]:
    return browsing.first_span(service, visitor.name, ",".join(name))


@pages.get("/plot.json")
def plot(
    service: Core, visitor: Visitor, name: str, since: str, before: str, pixels: Annotated[int, Query(ge=1, le=4000)]
) -> Response:
    found = browsing.plot(service, visitor.name, name, *closed_span(since, before), pixels)
    return Response(found, media_type="application/json")


@pages.get("/table.csv")
def download_table(request: Request, service: Core, visitor: Visitor, name: Names) -> Response:
    return _table(request, service, visitor)
