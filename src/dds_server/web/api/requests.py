"""Queued requests on the API, and the quota that they use."""

from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from dds_server.formats.times import DAY, format_time
from dds_server.service.core import Service
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import State, Ticket
from dds_server.service.requests import history
from dds_server.web.api import openapi
from dds_server.web.downloads import stored_response
from dds_server.web.identity import ApiCaller, Core
from dds_server.web.submitting import from_body, submit

router = APIRouter(prefix="/api/v1", responses=openapi.ERRORS)


def _submit_body(service: Service, account: str, body: bytes) -> list[Ticket]:
    submissions = from_body(service, account, body, "request")
    return submit(service, account, submissions)


@router.post("/requests", status_code=202, openapi_extra=openapi.BODY)
async def create_request(request: Request, response: Response, service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Queue a request: the mission's request file, or its JSON form. `ids` has one ID for each response."""
    body = await request.body()
    tickets = await to_thread.run_sync(_submit_body, service, caller.name, body)
    response.headers["location"] = f"{router.prefix}/requests/{tickets[0].id}"
    return {"id": tickets[0].id, "ids": [ticket.id for ticket in tickets]}


@router.get("/requests")
def list_requests(
    service: Core,
    caller: ApiCaller,
    state: State | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    below: Annotated[
        int | None, Query(ge=1, lt=1 << 62, description="Only IDs below this one, for the next page.")
    ] = None,
) -> list[dict[str, Any]]:
    """The caller's request log, the newest first."""
    states = [state] if state else []
    tickets = history.tickets(service, caller.name, states, limit, below)
    return [history.describe(service, ticket) for ticket in tickets]


@router.get("/requests/{id}")
def read_request(id: int, service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Its state, error and delivery attempts."""
    return history.describe(service, history.ticket(service, id, caller.name), with_attempts=True)


@router.get("/requests/{id}/response", response_class=Response, responses=openapi.DOWNLOAD)
def download_response(id: int, service: Core, caller: ApiCaller) -> Response:
    """The response, with Range; 409 until it is ready; or the request's error."""
    return stored_response(service, history.ticket(service, id, caller.name), caller)


@router.delete("/requests/{id}")
def cancel_request(id: int, service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Cancel a request that is not yet answered."""
    history.cancel(service, id, caller.name)
    return read_request(id, service, caller)


@router.get("/quota")
def read_quota(service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Today's quota and use in octets. `remaining` also allows for the system's quota."""
    now = service.clock()
    with service.database.read() as connection:
        left = allowance(connection, service.config(), caller.name, now)
    next_midnight = now - now % DAY + DAY
    return vars(left) | {"remaining": left.remaining, "resets_at": format_time(next_midnight)}
