"""Packets on the API: a window at once, a flow that is followed, and an estimate."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from dds_server.formats import resumable
from dds_server.model.refusal import Reason, Refusal
from dds_server.service.requests import estimate
from dds_server.web.api import openapi
from dds_server.web.api.following import following
from dds_server.web.arguments import Before, Since, Source, arguments
from dds_server.web.downloads import at_once
from dds_server.web.identity import ApiCaller, Core
from dds_server.web.submitting import as_submission

router = APIRouter(prefix="/api/v1", responses=openapi.ERRORS)

_NOT_FOR_STREAMS = {"target", "earliest_start", "zip", "sfdu", "edds", "bare"}
"""Fields that only a queued request has. A stream's `format` stands for the last three."""


def _cursor(request: Request) -> str | None:
    """Return the cursor of a follower that wants a resumable flow, which is empty at first. Else return None."""
    if request.headers.get("accept") != resumable.CONTENT_TYPE:
        return None
    return request.headers.get(resumable.CURSOR_HEADER, "")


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
    misplaced = _NOT_FOR_STREAMS.intersection(values)
    if misplaced:
        raise Refusal(Reason.MALFORMED, f"{min(misplaced)} does not apply to a stream; post a request instead")
    submission = as_submission(service, values | {"sfdu": format == "sfdu", "edds": format == "edds"})
    bare = format == "raw"
    if not follow:
        return at_once(service, caller, submission, bare, with_gaps=notes)
    if before or format not in ("dds", "raw"):
        raise Refusal(Reason.MALFORMED, "following has no end, so it takes no before, and the format is dds or raw")
    return following(service, request.app.state.followers, caller, submission, bare, _cursor(request))


@router.get("/estimate", openapi_extra=openapi.FILTERS)
def estimate_request(
    request: Request, service: Core, caller: ApiCaller, source: Source, since: Since = None, before: Before = None
) -> dict[str, Any]:
    """The count and size of what /packets would give; when that is nothing, the nearest times with data."""
    fields = arguments(request)
    format = fields.pop("format", "")
    if format.lower() == "edds":
        fields["edds"] = "true"
    submission = as_submission(service, fields)
    if submission.refusal:
        raise submission.refusal
    return estimate.estimate(service, caller.name, submission.request)
