"""/api/v1. Errors are {"error": {"number", "reason", "message", "detail"}}."""

from typing import Annotated, Any, Literal

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from dds_server.formats import resumable
from dds_server.formats.times import DAY, format_time
from dds_server.model.refusal import Reason, Refusal
from dds_server.service.exploring import holdings
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import State
from dds_server.service.requests import estimate, history
from dds_server.web.api import openapi
from dds_server.web.api.following import following
from dds_server.web.arguments import Before, Since, Source, arguments, joined, span
from dds_server.web.downloads import at_once, stored_response
from dds_server.web.identity import ApiCaller, Core
from dds_server.web.submitting import as_submission, from_body, submit

router = APIRouter(prefix="/api/v1", responses=openapi.ERRORS)


@router.post("/requests", status_code=202, openapi_extra=openapi.BODY)
async def create_request(request: Request, response: Response, service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Queue a request: the mission's request file, or its JSON form. `ids` has one ID for each response."""
    body = await request.body()
    tickets = await to_thread.run_sync(
        lambda: submit(service, caller.name, from_body(service, caller.name, body, "request"))
    )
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
    return [
        history.describe(service, ticket)
        for ticket in history.tickets(service, caller.name, [state] if state else [], limit, below)
    ]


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


@router.get("/packets", response_class=Response, responses=openapi.DATA, openapi_extra=openapi.FILTERS)
def stream_packets(
    request: Request,
    service: Core,
    caller: ApiCaller,
    source: Source,
    since: Since = None,
    before: Before = None,
    format: Literal["dds", "raw", "sfdu", "edds"] = "dds",
    follow: Annotated[bool, Query(description="After what the archive has, each packet as it comes.")] = False,
    notes: Annotated[bool, Query(description="Name the gaps in the window, in the header X-DDS-Notes.")] = False,
) -> Response:
    """Stream a window at once. Other fields of the JSON form, such as `type` and `p1`, work here too."""
    values = {key: value for key, value in arguments(request).items() if key not in ("format", "follow", "notes")}
    for key in sorted({"target", "earliest_start", "zip", "sfdu", "edds", "bare"} & set(values)):
        raise Refusal(Reason.MALFORMED, f"{key} does not apply to a stream; post a request instead")
    submission = as_submission(service, values | {"sfdu": format == "sfdu", "edds": format == "edds"})
    if follow:
        if before or format not in ("dds", "raw"):
            raise Refusal(Reason.MALFORMED, "following has no end, so it takes no before, and the format is dds or raw")
        cursor = None
        if request.headers.get("accept") == resumable.CONTENT_TYPE:
            cursor = request.headers.get(resumable.CURSOR_HEADER, "")
        return following(service, request.app.state.followers, caller, submission, format == "raw", cursor)
    return at_once(service, caller, submission, bare=format == "raw", with_gaps=notes)


@router.get("/estimate", openapi_extra=openapi.FILTERS)
def estimate_request(
    request: Request, service: Core, caller: ApiCaller, source: Source, since: Since = None, before: Before = None
) -> dict[str, Any]:
    """The count and size of what /packets would give; when that is nothing, the nearest times with data."""
    fields = arguments(request)
    as_xml = {"edds": "true"} if fields.pop("format", "").lower() == "edds" else {}
    submission = as_submission(service, fields | as_xml)
    if submission.refusal:
        raise submission.refusal
    return estimate.estimate(service, caller.name, submission.request)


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
    return holdings.catalogue(service, service.config().sources.find(label) if label else None, *span(since, before))


@router.get("/gaps")
def read_gaps(
    service: Core, caller: ApiCaller, source: Source, since: Since = None, before: Before = None
) -> dict[str, Any]:
    """The holes in the sequence counts, and the completeness in percent."""
    return holdings.gaps(service, service.config().sources.find(joined(source)), *span(since, before))


@router.get("/quota")
def read_quota(service: Core, caller: ApiCaller) -> dict[str, Any]:
    """Today's quota and use in octets. `remaining` also allows for the system's quota."""
    now = service.clock()
    with service.database.read() as connection:
        left = allowance(connection, service.config(), caller.name, now)
    return vars(left) | {"remaining": left.remaining, "resets_at": format_time(now - now % DAY + DAY)}
