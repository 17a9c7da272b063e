"""The operator's page."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse

from dds_server.archive.upkeep.undo.whole import NoSuchIngestError
from dds_server.service.core import Service
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import history
from dds_server.service.schedules import progress, receipts
from dds_server.service.upkeep.ingestlog import one_ingest, recent_ingests
from dds_server.service.upkeep.status import status
from dds_server.web.identity import Core, Form, Operator
from dds_server.web.rendering import page

router = APIRouter(prefix="/operator")

_AT_ONCE = 50
"""The rows on one page of a log. One more is read, to tell whether there are older ones."""

Below = Annotated[int | None, Query(ge=1, lt=1 << 62)]


def _described(service: Service, tickets: list[Ticket]) -> list[dict[str, Any]]:
    return [history.describe(service, ticket) for ticket in tickets]


@router.get("")
def overview(request: Request, service: Core, operator: Operator) -> Response:
    return page(
        request,
        operator,
        "operator.html",
        status=status(service),
        outstanding=_described(service, history.tickets(service, None, OUTSTANDING, limit=200)),
        recent=_described(service, history.tickets(service, None, (), limit=10)),
        failed=_described(service, history.tickets(service, None, [State.FAILED], limit=50)),
        schedules=progress.describe(service),
        ingests=recent_ingests(service, 15),
        quarantined=recent_ingests(service, 15, only_quarantined=True),
    )


@router.get("/requests")
def request_log(
    request: Request, service: Core, operator: Operator, account: str = "", state: str = "", below: Below = None
) -> Response:
    """Show a page of the request log. An empty account or an unknown state stands for all."""
    chosen_states = [one for one in State if one == state]
    chosen_account = account.replace("\0", "") or None
    found = history.tickets(service, chosen_account, chosen_states, _AT_ONCE + 1, below)
    return page(
        request,
        operator,
        "log.html",
        account=account,
        state=state,
        accounts=list(service.config().settings.accounts),
        states=list(State),
        rows=_described(service, found[:_AT_ONCE]),
        older=len(found) > _AT_ONCE,
    )


@router.get("/ingests")
def ingest_log(request: Request, service: Core, operator: Operator, below: Below = None) -> Response:
    found = recent_ingests(service, _AT_ONCE + 1, below)
    return page(request, operator, "ingests.html", rows=found[:_AT_ONCE], older=len(found) > _AT_ONCE)


@router.get("/ingests/{number}")
def ingest_report(number: int, request: Request, service: Core, operator: Operator) -> Response:
    try:
        return page(request, operator, "ingest.html", ingest=one_ingest(service, number))
    except NoSuchIngestError:
        raise HTTPException(404, f"There is no ingest {number}.") from None


@router.post("/requests/{number}/retry")
def retry(number: int, service: Core, operator: Operator, form: Form) -> Response:
    history.retry(service, number)
    return RedirectResponse("/operator", 303)


@router.post("/data-sets/{name}/resend")
def resend(name: str, service: Core, operator: Operator, form: Form) -> Response:
    receipts.resend(service, name)
    return RedirectResponse("/operator", 303)
