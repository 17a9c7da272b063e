"""The archive's timelines."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from dds_server.service.requests import estimate, holdings
from dds_server.web.arguments import closed_span
from dds_server.web.identity import Core, Visitor
from dds_server.web.rendering import page

router = APIRouter()


@router.get("/archive")
def archive_page(request: Request, service: Core, visitor: Visitor) -> Response:
    sources, rows = service.config().sources, dict[str, dict[str, Any]]()
    for entry in holdings.catalogue(service, None, None, None):
        source = sources.find(entry["source"])
        if source.form == "records":  # the printouts are the same commands again
            row = rows.setdefault(source.label, entry | {"count": 0, "size": 0})
            row["granted"] = sources.allows(visitor.account.sources, source) and source.online
            row["count"], row["size"] = row["count"] + entry["count"], row["size"] + entry["size"]
            row["last"] = entry["last"]
    return page(request, visitor, "archive.html", sources=list(rows.values()))


@router.get("/archive/coverage.json")
def coverage(
    service: Core,
    visitor: Visitor,
    source: str,
    since: str,
    before: str,
    bins: Annotated[int, Query(ge=1, le=2000)] = 300,
) -> dict[str, Any]:
    return estimate.coverage(service, service.config().sources.find(source), *closed_span(since, before), bins)
