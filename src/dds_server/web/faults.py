"""Errors as replies: JSON for the API, a page for a person."""

import logging
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from sqlalchemy.exc import DBAPIError
from starlette.exceptions import HTTPException
from starlette.middleware.errors import ServerErrorMiddleware
from starlette.requests import ClientDisconnect

from dds_server.dialects.protocol import error_message
from dds_server.errors import DdsError, explain
from dds_server.model.refusal import Reason, Refusal
from dds_server.service.core import Service
from dds_server.service.requests.answer import as_refusal
from dds_server.service.requests.history import NoSuchRequestError, WrongStateError
from dds_server.web.identity import NotSignedInError
from dds_server.web.rendering import page

_STATUS = {
    Reason.NOT_AUTHENTICATED: 403,
    Reason.NO_ACCESS: 403,
    Reason.DISABLED: 403,
    Reason.NO_DATA: 404,
    Reason.NO_CATALOGUE: 404,
    Reason.QUEUE_FULL: 429,
    Reason.QUOTA_EXCEEDED: 429,
    Reason.SYSTEM_QUOTA_EXCEEDED: 429,
    Reason.SYSTEM_ERROR: 500,
    Reason.TIMEOUT: 503,
    Reason.UNAVAILABLE: 503,
    Reason.RESOURCES: 503,
}

log = logging.getLogger(__name__)


def status_of(refusal: Refusal) -> int:
    """Return the HTTP status for a refusal."""
    return _STATUS.get(refusal.reason, 422)


def described(service: Service, refusal: Refusal) -> dict[str, Any]:
    """Give the fields that the API has for an error."""
    number: int | None = None
    message = "Not authenticated."
    if refusal.reason != Reason.NOT_AUTHENTICATED:
        number = service.dialect.error(refusal.reason)[0]
        message = error_message(service.dialect, service.config().profile, refusal.reason)
    return {"number": number, "reason": refusal.reason, "message": message, "detail": refusal.detail}


def error_json(status: int, message: str, headers: Mapping[str, str] | None = None, **more: Any) -> JSONResponse:
    """Make one of the API's errors. `more` has any of its other fields."""
    error = {"number": None, "reason": None, "message": message, "detail": ""} | more
    return JSONResponse({"error": error}, status, headers)


def _reply(
    request: Request, status: int, message: str, headers: Mapping[str, str] | None = None, **more: Any
) -> Response:
    """Give an error as JSON to a program or a page's script, and as a page to a person."""
    if request.url.path.startswith("/api/") or request.url.path.endswith(".json"):
        return error_json(status, message, headers, **more)
    return page(request, None, "error.html", status, message=message, detail=more.get("detail"))


def _login_address(request: Request) -> str:
    """Return the address of the login page, which afterwards leads back to the page that was asked for."""
    here = request.url.path
    if request.url.query:
        here += f"?{request.url.query}"
    if request.method != "GET" or here == "/":
        return "/login"
    return f"/login?next={quote(here, safe='')}"


async def _handle(request: Request, error: Exception) -> Response:
    service: Service = request.app.state.service
    if isinstance(error, NotSignedInError):
        return RedirectResponse(_login_address(request), 303)
    if isinstance(error, HTTPException):
        return _reply(request, error.status_code, error.detail, error.headers)
    if isinstance(error, NoSuchRequestError | WrongStateError):
        status = 404 if isinstance(error, NoSuchRequestError) else 409
        return _reply(request, status, f"{str(error).capitalize()}.")
    if isinstance(error, ClientDisconnect):
        return Response(status_code=400)
    if isinstance(error, RequestValidationError):
        details = [f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors()]
        error = Refusal(Reason.MALFORMED, "; ".join(details))
    elif isinstance(error, DBAPIError):
        log.error("the database is not available: %s", explain(error))
        error = Refusal(Reason.UNAVAILABLE, "the database is not available")
    refusal = as_refusal(error)
    return _reply(request, status_of(refusal), **described(service, refusal))


async def _handle_unexpected(request: Request, error: Exception) -> Response:
    """Reply without the fault's own words. It is raised on afterwards, and so reaches the log."""
    return await _handle(request, Refusal(Reason.SYSTEM_ERROR, "an unexpected fault; the server's log has its cause"))


def install(app: FastAPI) -> None:
    """Add the handlers of errors. Do so before adding middleware, so that every error gets its headers too."""
    app.add_middleware(ServerErrorMiddleware, handler=_handle_unexpected)
    for kind in (HTTPException, RequestValidationError, ClientDisconnect, DdsError, DBAPIError, OSError):
        app.add_exception_handler(kind, _handle)
