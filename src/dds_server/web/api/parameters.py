"""Parameters on the API."""

from collections.abc import Mapping
from itertools import islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from dds_server.dialects.form import FIELDS
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Form, Submission
from dds_server.model.source import PARAMETERS
from dds_server.service.core import Service
from dds_server.web.api import openapi
from dds_server.web.api.following import following
from dds_server.web.arguments import Before, Since, arguments, only_these
from dds_server.web.downloads import CONTENT_TYPES, at_once
from dds_server.web.identity import ApiCaller, Caller, Core
from dds_server.web.submitting import as_submission, shaped

router = APIRouter(prefix="/api/v1/parameters", responses=openapi.ERRORS)

Names = Annotated[list[str], Query(description="A parameter, or a pattern such as DET_*. Repeat it for more.")]
Search = Annotated[str, Query(max_length=200, description="Words of a name or a description; * matches anything.")]
Format = Literal["csv", "sfdu", "parquet"]

_FIELDS = (
    "since",
    "before",
    "raw",
    "sample_rate",
    "volume",
    "time_field",
    "type",
    "subtype",
    "p1",
    "p2",
    "every",
    "fill",
    "changes",
)
"""The fields of a request that a table takes under their own names."""


def search_for(service: Service, caller: Caller, pattern: str, limit: int | None) -> list[dict[str, Any]]:
    """List up to `limit` of the parameters that match, among those that the caller can have."""
    from dds_server.service.exploring.parameters import search  # only what needs a database pays for its loaders

    config = service.config()
    granted = config.sources.granted_apids(caller.account.sources)
    return list(islice(search(config, pattern, granted), limit))


def table_request(given: Mapping[str, str], service: Service, form: Form = Form.CSV) -> Submission:
    """Read a request for a table of values from a route's arguments."""
    only_these(given, "name", "format", "notes", "empty", "follow", *_FIELDS)
    values: dict[str, Any] = {key: given[key] for key in _FIELDS if key in given}
    values["data_type"] = PARAMETERS
    values["source"] = given["name"]
    values["sfdu"] = given.get("format") == "sfdu"
    values["parquet"] = form == Form.PARQUET
    return shaped(as_submission(service, values), form, empty_ok=given.get("empty") == "ok")


def _wanted_form(request: Request, given: Mapping[str, str]) -> Form:
    """Find a table's form: by `format` if that is given, and else by the header Accept."""
    if given.get("format") == "parquet":
        return Form.PARQUET
    if "format" not in given and request.headers.get("accept") == CONTENT_TYPES[Form.COLUMNS]:
        return Form.COLUMNS
    return Form.CSV


def _values(
    request: Request, given: Mapping[str, str], service: Service, caller: Caller, notes: bool, follow: bool
) -> Response:
    """Answer with a table, whether its arguments came in the query or in the body."""
    submission = table_request(given, service, _wanted_form(request, given))
    if not follow:
        return at_once(service, caller, submission, with_gaps=notes)
    if given.get("before") or given.get("format", "csv") != "csv":
        raise Refusal(Reason.MALFORMED, "following has no end, so it takes no before, and the format is csv")
    return following(service, request.app.state.followers, caller, submission, bare=False)


@router.get("")
def list_parameters(
    service: Core, caller: ApiCaller, search: Search = "", limit: Annotated[int | None, Query(ge=1, le=10**6)] = None
) -> list[dict[str, Any]]:
    """The parameters that the caller can have, with their descriptions, units and APIDs."""
    return search_for(service, caller, search, limit)


@router.get("/values", response_class=Response, responses=openapi.DATA)
def stream_values(
    request: Request,
    service: Core,
    caller: ApiCaller,
    name: Names,
    since: Since = None,
    before: Before = None,
    raw: Annotated[str | None, Query(description="True adds a column with each one's raw value.")] = None,
    sample_rate: Annotated[str | None, Query(description="Every Nth packet of each kind.")] = None,
    every: Annotated[str | None, Query(description=FIELDS["every"])] = None,
    fill: Annotated[str | None, Query(description=FIELDS["fill"])] = None,
    changes: Annotated[str | None, Query(description=FIELDS["changes"])] = None,
    format: Format = "csv",
    empty: Annotated[Literal["ok"] | None, Query(description="A table with no rows in place of error 52.")] = None,
    notes: Annotated[bool, Query(description="Name the gaps in the window too, in the header X-DDS-Notes.")] = True,
    follow: Annotated[bool, Query(description="After what the archive has, the rows of each new packet.")] = False,
) -> Response:
    """A table of values. X-DDS-Database names the database's version, and X-DDS-Notes says what the table lacks."""
    return _values(request, arguments(request), service, caller, notes, follow)


class _Wanted(BaseModel, extra="allow"):
    """The arguments of the table, as texts. `name` has commas between the names."""

    __pydantic_extra__: dict[str, str]
    name: str
    format: Format | None = None
    empty: Literal["ok"] | None = None
    notes: bool = True
    follow: bool = False


@router.post("/values", response_class=Response, responses=openapi.DATA)
def stream_many_values(request: Request, service: Core, caller: ApiCaller, wanted: _Wanted) -> Response:
    """The same table, for a list of names that is too long for an address."""
    given = wanted.model_dump(exclude_none=True, exclude={"notes", "follow"})
    return _values(request, given, service, caller, wanted.notes, wanted.follow)
