"""What the archive holds and lacks, on the API. These routes enter nothing in the request log."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from dds_server.service.exploring import holdings
from dds_server.web.api import openapi
from dds_server.web.arguments import Before, Since, Source, joined, span
from dds_server.web.identity import ApiCaller, Core

router = APIRouter(prefix="/api/v1", responses=openapi.ERRORS)


@router.get("/catalogue")
def read_catalogue(
    service: Core,
    caller: ApiCaller,
    source: Annotated[list[str] | None, Query()] = None,
    since: Since = None,
    before: Before = None,
) -> list[dict[str, Any]]:
    """What the archive holds, of one source or of all."""
    label = joined(source or ())
    chosen = service.config().sources.find(label) if label else None
    return holdings.catalogue(service, chosen, *span(since, before))


@router.get("/gaps")
def read_gaps(
    service: Core, caller: ApiCaller, source: Source, since: Since = None, before: Before = None
) -> dict[str, Any]:
    """The holes in the sequence counts, and the completeness in percent."""
    chosen = service.config().sources.find(joined(source))
    return holdings.gaps(service, chosen, *span(since, before))
