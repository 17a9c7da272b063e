"""The archive's timelines, and its packets one by one."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from dds_server.service.exploring import packetlist, timelines
from dds_server.web.arguments import Source, closed_span, joined, span
from dds_server.web.identity import Core, Visitor
from dds_server.web.rendering import page

router = APIRouter()

_OCTETS_A_LINE = 8


@router.get("/archive")
def archive_page(request: Request, service: Core, visitor: Visitor) -> Response:
    state = timelines.state(service)
    return page(request, visitor, "archive.html", state=state, groups=timelines.groups(service, visitor.account))


@router.get("/archive/state.json")
def archive_state(service: Core, visitor: Visitor) -> dict[str, str]:
    """Give a text that changes when the archive does, so that the page knows when to draw again."""
    return {"state": timelines.state(service)}


@router.get("/archive/coverage.json")
def coverage(
    service: Core,
    visitor: Visitor,
    source: Source,
    since: str,
    before: str,
    bins: Annotated[int, Query(ge=1, le=2000)] = 300,
) -> dict[str, Any]:
    """Say what a source holds and lacks in each bin of a timeline."""
    chosen = service.config().sources.find(joined(source))
    start, end = closed_span(since, before)
    return timelines.coverage(service, chosen, start, end, bins)


def _dump(octets: bytes) -> str:
    """Write octets in hexadecimal, each line behind its offset."""
    lines = []
    for at in range(0, len(octets), _OCTETS_A_LINE):
        part = octets[at : at + _OCTETS_A_LINE]
        lines.append(f"{at:5d}  {part.hex(' ')}")
    return "\n".join(lines)


@router.get("/archive/packets")
def packets_page(
    request: Request,
    service: Core,
    visitor: Visitor,
    source: Source,
    since: str = "",
    before: str = "",
    number: Annotated[int, Query(alias="page", ge=1, le=packetlist.MAX_PAGES)] = 1,
    show: int | None = None,
) -> Response:
    found = packetlist.packet_list(service, visitor.name, joined(source), span(since, before), number, show)
    asked = {"source": joined(source), "since": since, "before": before}
    dump = _dump(found["shown"]["octets"]) if found["shown"] else ""
    return page(request, visitor, "packets.html", asked=asked, dump=dump, **found)
