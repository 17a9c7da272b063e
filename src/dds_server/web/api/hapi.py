"""The Heliophysics API, version 3.3. It has no login: all callers are the account that the operator has named."""

import json
import logging
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from sqlalchemy.exc import DBAPIError
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import Receive, Scope, Send

from dds_server.errors import DdsError, FormatError, explain
from dds_server.formats.times import DAY, parse_time
from dds_server.model import request as model
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import PARAMETERS
from dds_server.service.core import Service
from dds_server.service.requests import rules
from dds_server.service.requests.answer import DamageRefusal, as_refusal
from dds_server.web.downloads import CSV, OCTETS, Stream, at_once, length_headers
from dds_server.web.faults import status_of
from dds_server.web.identity import Caller, Core
from dds_server.web.rendering import page

router = APIRouter(prefix="/hapi")

_MESSAGES = {
    1200: "OK",
    1201: "OK - no data for time range",
    1400: "Bad request - user input error",
    1401: "Bad request - unknown API parameter name",
    1402: "Bad request - syntax error in start time",
    1403: "Bad request - syntax error in stop time",
    1404: "Bad request - start equal to or after stop",
    1406: "Bad request - unknown dataset id",
    1407: "Bad request - unknown dataset parameter",
    1408: "Bad request - too much time or data requested",
    1409: "Bad request - unsupported output format",
    1410: "Bad request - unsupported include value",
    1411: "Bad request - out-of-order or duplicate parameters",
    1412: "Bad request - unsupported resolve_references value",
    1413: "Bad request - unsupported depth value",
    1500: "Internal server error",
}
_NOT_FOUND = (1406, 1407)
"""The codes that go with HTTP's 404."""
_FORMER_NAMES = {"id": "dataset", "time.min": "start", "time.max": "stop"}
_CONTENT_TYPES = {"csv": CSV, "binary": OCTETS}
_FORMATS = tuple(_CONTENT_TYPES)
_CHOICES = {
    "format": (_FORMATS, 1409),
    "include": (("header",), 1410),
    "resolve_references": (("true", "false"), 1412),
    "depth": (("dataset",), 1413),
}
"""The values that each of these arguments may have, and the code for any other."""
_TIME = re.compile(r"(\d{4}(?:-\d{3}|(?:-\d\d){0,2}))(?:T(\d\d(?::\d\d){0,2})(?:\.(\d{0,9}))?)?Z?", re.ASCII)
_GZIP = re.compile(r"\s*gzip\s*(?:;\s*[qQ]=(?:1|0\.0*[1-9])[\d.]*\s*)?", re.ASCII)
"""An entry of Accept-Encoding, with a weight above zero (RFC 9110, 12.5.3)."""
_ANYONE = {
    "access-control-allow-origin": "*",
    "access-control-allow-methods": "GET",
    "access-control-allow-headers": "Content-Type",
}
_TOO_MUCH = (Reason.QUOTA_EXCEEDED, Reason.SYSTEM_QUOTA_EXCEEDED)

log = logging.getLogger(__name__)


class HapiError(DdsError):
    """An error with one of HAPI's codes. Its words never repeat what the caller sent, as the specification asks."""

    def __init__(self, code: int, detail: str = "", status: int | None = None) -> None:
        super().__init__(detail)
        self.code = code
        usual_status = 404 if code in _NOT_FOUND else 400
        self.status = status or usual_status


class _Gzipped(Response):
    """Compresses a response as it leaves. One that is cut gets neither gzip's ending nor HTTP's last chunk."""

    def __init__(self, plain: Response) -> None:
        super().__init__()
        self._compressing = GZipMiddleware(plain, minimum_size=1, compresslevel=1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._compressing(scope, receive, send)


def _takes_gzip(request: Request) -> bool:
    """Say whether the caller accepts gzip, and can tell a cut answer without its length, which HTTP/1.0 cannot."""
    entries = request.headers.get("accept-encoding", "").split(",")
    return request.scope["http_version"] != "1.0" and any(map(_GZIP.fullmatch, entries))


def _status(code: int, detail: str = "") -> dict[str, Any]:
    """Give the standard's text for a code, then our cause. An error also names its code, for clients that show text."""
    message = _MESSAGES[code]
    if detail:
        message += f"; {detail}"
    if code >= 1400:
        message += f" (HAPI error {code})"
    return {"HAPI": "3.3", "status": {"code": code, "message": message}}


def _given(request: Request, known: Collection[str]) -> dict[str, str]:
    """Check a query's arguments, and return them under their present names."""
    found: dict[str, str] = {}
    for typed, value in request.query_params.multi_items():
        key = _FORMER_NAMES.get(typed, typed)
        if key not in known:
            raise HapiError(1401, f"these are known here: {', '.join(known) or 'none'}")
        if found.setdefault(key, value) != value:
            raise HapiError(1400, f"{key} is given twice")
    for key, (values, code) in _CHOICES.items():
        if key in found and found[key] not in values:
            raise HapiError(code, f"give {' or '.join(values)}")
    return found


def _completed_time(date: str, clock: str, fraction: str) -> int:
    """Read a time whose later parts may be missing.

    A part of a microsecond rounds up, so that the same samples are chosen.
    """
    has_day_of_year = len(date) == len("2014-316")
    if not has_day_of_year:
        date += "-01" * (2 - date.count("-"))
    is_end_of_day = re.fullmatch("24[:0]*", clock + fraction)
    if is_end_of_day:
        clock = "00"
    clock += ":00" * (2 - clock.count(":"))
    time = parse_time(f"{date}T{clock}.{fraction}0")
    if is_end_of_day:
        time += DAY
    below_a_microsecond = fraction[6:]
    if below_a_microsecond.strip("0"):
        time += 1
    return time


def _time(text: str, code: int) -> int:
    """Read a time, which may stop after any of its parts. A faulty one is refused with this code."""
    if match := _TIME.fullmatch(text):
        with suppress(FormatError):
            return _completed_time(match[1], match[2] or "00", match[3] or "")
    raise HapiError(code, "write it as 2014-11-12T08:35:00Z")


def _about(request: Request, service: Service, caller: Caller) -> Response:
    _given(request, ())
    name = service.config().profile.name
    about = {"id": f"{name}-DDS", "title": f"{name} telemetry", "contact": f"the operator of the {name} DDS"}
    return JSONResponse(_status(1200) | about)


def _capabilities(request: Request, service: Service, caller: Caller) -> Response:
    _given(request, ())
    return JSONResponse(_status(1200) | {"outputFormats": _FORMATS})


def _catalog(request: Request, service: Service, caller: Caller) -> Response:
    from dds_server.service.exploring import datasets  # only what needs a database pays for its loaders

    _given(request, ("depth", "resolve_references"))
    return JSONResponse(_status(1200) | {"catalog": datasets.catalog(service, caller.account)})


def _chosen(parameters: list[dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    """Pick the named parameters of a dataset. Its first, which is the time, is always among them."""
    places = {parameter["name"]: place for place, parameter in enumerate(parameters)}
    if any(name not in places for name in names):
        raise HapiError(1407, "info lists the parameters that are served")
    chosen = [places[name] for name in names]
    if chosen != sorted(set(chosen)):
        raise HapiError(1411, "give each once, in the order that info has")
    return [parameters[place] for place in sorted({0, *chosen})]


def _described(service: Service, caller: Caller, given: dict[str, str], with_dates: bool) -> dict[str, Any]:
    """Return the info of the dataset that is asked for, with only the parameters that are asked for."""
    from dds_server.service.exploring import datasets

    if "dataset" not in given:
        raise HapiError(1400, "dataset is needed")
    info = datasets.info(service, caller.account, given["dataset"], with_dates)
    if info is None:
        raise HapiError(1406, "the catalog lists the kinds of packet that the archive holds")
    if asked := given.get("parameters"):
        info["parameters"] = _chosen(info["parameters"], asked.split(","))
    return info


def _info(request: Request, service: Service, caller: Caller) -> Response:
    given = _given(request, ("dataset", "parameters", "resolve_references"))
    return JSONResponse(_status(1200) | _described(service, caller, given, with_dates=True))


def _data(request: Request, service: Service, caller: Caller) -> Response:
    given = _given(request, ("dataset", "parameters", "start", "stop", "format", "include", "resolve_references"))
    info = _described(service, caller, given, with_dates="include" in given)
    format = given.get("format", "csv")
    if "start" not in given or "stop" not in given:
        raise HapiError(1400, "start and stop are needed")
    since = _time(given["start"], 1402)
    before = _time(given["stop"], 1403)
    if since >= before:
        raise HapiError(1404)
    if request.method == "HEAD":
        headers_only = Response(media_type=_CONTENT_TYPES[format])
        del headers_only.headers["content-length"]  # only making the data would tell it
        return headers_only
    asked = model.Request(
        service.config().profile.dialect,
        PARAMETERS,
        ",".join(parameter["name"] for parameter in info["parameters"][1:]),
        filter=window(since, before),
        envelope=False,
        dataset=given["dataset"],
        binary=format == "binary",
    )
    stream = at_once(service, caller, model.Submission(asked))
    del stream.headers["content-disposition"]
    if "include" in given:
        _put_header_first(stream, info | {"format": format})
    return stream


def _put_header_first(stream: Stream, info: dict[str, Any]) -> None:
    """Start a stream of data with its status and info, as lines of JSON behind a # each."""
    size = int(stream.headers["content-length"])
    status = _status(1200 if size else 1201)
    lines = json.dumps(status | info, indent=1).splitlines()
    header = "".join(f"#{line}\n" for line in lines).encode()
    stream.ahead.insert(0, header)
    stream.headers.update(length_headers(size + len(header)))


def _landing(request: Request, service: Service, caller: Caller) -> Response:
    return page(request, None, "hapi.html")


_ENDPOINTS: dict[str, Callable[[Request, Service, Caller], Response]] = {
    "": _landing,
    "about": _about,
    "capabilities": _capabilities,
    "catalog": _catalog,
    "info": _info,
    "data": _data,
}


def _answer(request: Request, service: Service, name: str, endpoint: str) -> Response:
    """Answer as the account of this name. Every fault is raised as a HapiError."""
    try:
        caller = request.app.state.gate.admit(name)
        rules.check_service(service.config(), caller.account)
        if endpoint not in _ENDPOINTS:
            raise HapiError(1400, "there is no such endpoint")
        return _ENDPOINTS[endpoint](request, service, caller)
    except HapiError:
        raise
    except DBAPIError as error:
        log.error("the database is not available: %s", explain(error))
        raise HapiError(1500, "the database is not available", 503) from None
    except Exception as error:
        raise _as_error(service, as_refusal(error)) from None


def _as_error(service: Service, refusal: Refusal) -> HapiError:
    """Put a refusal in HAPI's terms. Anyone may call, so a fault's details, which can name files, are left out."""
    if refusal.reason in _TOO_MUCH:
        return HapiError(1408, refusal.detail)
    if refusal.reason == Reason.QUEUE_FULL:
        return HapiError(1408, refusal.detail, 429)
    if refusal.reason == Reason.UNAVAILABLE:
        return HapiError(1500, refusal.detail, 503)
    if isinstance(refusal, DamageRefusal):
        return HapiError(1500, "a file of the archive is damaged or missing; the operator must restore it", 500)
    _, words = service.dialect.error(refusal.reason)
    return HapiError(1500, words, max(500, status_of(refusal)))


@router.api_route("", methods=["GET", "HEAD"])
@router.api_route("/{endpoint:path}", methods=["GET", "HEAD"])
def serve(request: Request, service: Core) -> Response:
    """Answer any of HAPI's endpoints, for a page of any site, and with gzip if the caller takes it."""
    config = service.config()
    name = config.account_name(config.settings.web.hapi_account or "")
    if name is None:
        raise HTTPException(404, "HAPI is off. The operator can name an account as web.hapi_account.")
    endpoint = request.path_params.get("endpoint", "").rstrip("/")
    try:
        response = _answer(request, service, name, endpoint)
    except HapiError as error:
        response = JSONResponse(_status(error.code, str(error)), error.status)
    response.headers.update(_ANYONE)
    if _takes_gzip(request):
        return _Gzipped(response)
    response.headers.add_vary_header("Accept-Encoding")
    return response
