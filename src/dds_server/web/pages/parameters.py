"""The page that plots parameters, and what its scripts ask for."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse

from dds_server.formats.times import format_time
from dds_server.service.exploring import browsing, eventmarks, sliding
from dds_server.web.api.parameters import Names, Search, search_for, table_request
from dds_server.web.arguments import arguments, closed_span
from dds_server.web.downloads import at_once
from dds_server.web.identity import Core, Visitor
from dds_server.web.rendering import page

router = APIRouter(prefix="/parameters")

_FOUND_AT_ONCE = 50
_Pixels = Annotated[int, Query(ge=1, le=4000)]


@router.get("")
def parameters_page(request: Request, visitor: Visitor) -> Response:
    return page(request, visitor, "parameters.html")


@router.get("/search.json")
def search_parameters(service: Core, visitor: Visitor, search: Search = "") -> dict[str, Any]:
    found = search_for(service, visitor, search, _FOUND_AT_ONCE + 1)
    return {"found": found[:_FOUND_AT_ONCE], "more": len(found) > _FOUND_AT_ONCE}


@router.get("/span.json")
def first_span(service: Core, visitor: Visitor, name: Names, whole: bool = False) -> dict[str, Any]:
    """Find the span that the page shows when its address names none."""
    return browsing.first_span(service, visitor.name, ",".join(name), whole)


@router.get("/plot.json")
def plot(service: Core, visitor: Visitor, name: str, since: str, before: str, pixels: _Pixels) -> Response:
    found = browsing.plot(service, visitor.name, name, *closed_span(since, before), pixels)
    return Response(found, media_type="application/json")


@router.get("/clock.json")
def server_clock(service: Core, visitor: Visitor) -> dict[str, Any]:
    """Give the server's time, and the number of steps into which a sliding plot is cut."""
    return {"now": format_time(service.clock()), "steps": sliding.STEPS}


@router.get("/sliding.json")
def sliding_plot(
    service: Core, visitor: Visitor, name: str, since: str, before: str, pixels: _Pixels, seen: str = ""
) -> Response:
    """Give a plot that follows the clock, in pieces. `seen` has the digests of those that the page holds."""
    start, end = closed_span(since, before)
    return JSONResponse(sliding.plot(service, visitor.name, name, start, end, pixels, seen.split(",")))


@router.get("/marks.json")
def event_marks(
    service: Core, visitor: Visitor, since: str, before: str, most: Annotated[int, Query(ge=1, le=200)], seen: str = ""
) -> Response:
    """Give the marks of a span's events. `seen` has the digests of those that the page holds."""
    start, end = closed_span(since, before)
    return JSONResponse(eventmarks.marks(service, visitor.name, start, end, most, seen.split(",")))


@router.get("/table.csv")
def download_table(request: Request, service: Core, visitor: Visitor, name: Names) -> Response:
    return at_once(service, visitor, table_request(arguments(request), service))
