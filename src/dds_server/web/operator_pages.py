"""The operator's page."""

from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from sqlalchemy import select

from dds_server.db.tables import ingests
from dds_server.service.queue.ticket import OUTSTANDING, State
from dds_server.service.requests import history
from dds_server.service.schedules import progress, receipts
from dds_server.service.upkeep.ingestlog import describe_ingest
from dds_server.service.upkeep.status import status
from dds_server.web.identity import Core, Form, Operator
from dds_server.web.rendering import page

router = APIRouter(prefix="/operator")


@router.get("")
def overview(request: Request, service: Core, operator: Operator) -> Response:
    newest = select(ingests).order_by(ingests.c.arrival.desc()).limit(15)
    with service.database.read() as connection:
        recent, quarantined = (
            [describe_ingest(row) | {"file": Path(row.name).name} for row in connection.execute(query)]
            for query in (newest, newest.where(ingests.c.quarantine.is_not(None)))
        )
    return page(
        request,
        operator,
        "operator.html",
        status=status(service),
        outstanding=[history.describe(service, ticket) for ticket in history.tickets(service, None, OUTSTANDING, 200)],
        failed=[
            history.describe(service, ticket, with_attempts=True)
            for ticket in history.tickets(service, None, [State.FAILED], 50)
        ],
        schedules=progress.describe(service),
        ingests=recent,
        quarantined=quarantined,
    )


@router.post("/requests/{number}/retry")
def retry(number: int, service: Core, operator: Operator, form: Form) -> Response:
    history.retry(service, number)
    return RedirectResponse("/operator", 303)


@router.post("/data-sets/{name}/resend")
def resend(name: str, service: Core, operator: Operator, form: Form) -> Response:
    receipts.resend(service, name)
    return RedirectResponse("/operator", 303)
