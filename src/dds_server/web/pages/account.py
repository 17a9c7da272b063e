"""Signing in and out, the home page, and API tokens."""

import re
import secrets

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from dds_server.errors import UsageError
from dds_server.formats.text import printable
from dds_server.formats.times import moment
from dds_server.model.refusal import Refusal
from dds_server.service.access import tokens
from dds_server.service.core import Service
from dds_server.service.queue.ticket import OUTSTANDING
from dds_server.service.requests import history
from dds_server.web.api.requests import read_quota
from dds_server.web.identity import COOKIE, Caller, Core, Form, Visitor, csrf_token, set_cookie, start_session
from dds_server.web.rendering import page

router = APIRouter()

_OWN_PATH = re.compile(r"/(\w[!-\[\]-~]*)?")
"""A path on this server. A browser would take one that starts with // or has a backslash for another site's."""
_RECENT_REQUESTS = 25
_LONGEST_LABEL = 100


@router.get("/login")
def login_page(request: Request, next: str = "/") -> Response:
    cookie = request.cookies.get(COOKIE) or secrets.token_urlsafe(32)
    response = page(request, None, "login.html", csrf=csrf_token(cookie), next=next, name="", fault=None)
    set_cookie(request, response, cookie)
    return response


@router.post("/login")
async def login(request: Request, service: Core, form: Form) -> Response:
    name = str(form.get("account", ""))
    password = str(form.get("password", ""))
    after = str(form.get("next", ""))
    try:
        caller = await request.app.state.gate.by_password(request, name, password)
    except (HTTPException, Refusal) as error:
        status = error.status_code if isinstance(error, HTTPException) else 403
        return page(request, None, "login.html", status, next=after, name=name, fault=error.detail)
    if not _OWN_PATH.fullmatch(after):
        after = "/"
    response = RedirectResponse(after, 303)
    await start_session(request, response, service, caller.name)
    return response


@router.post("/logout")
def logout(request: Request, service: Core, form: Form) -> Response:
    tokens.end_session(service, request.cookies[COOKIE])
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    return response


@router.get("/")
def home(request: Request, service: Core, visitor: Visitor, below: int | None = None) -> Response:
    """Show the visitor's quota and requests. `below` is the ID under which the list of recent ones goes on."""
    if below:
        below = min(abs(below), 1 << 62)
    outstanding = history.tickets(service, visitor.name, OUTSTANDING)
    recent = history.tickets(service, visitor.name, (), _RECENT_REQUESTS, below)
    limit = service.config().settings.limits.queue
    return page(
        request,
        visitor,
        "home.html",
        quota=read_quota(service, visitor),
        outstanding=[history.describe(service, ticket) for ticket in outstanding],
        recent=[history.describe(service, ticket) for ticket in recent],
        limit=limit,
    )


def _tokens(
    request: Request, service: Service, visitor: Caller, secret: str | None = None, fault: str | None = None
) -> Response:
    """Render the page of tokens. `secret` is that of a new one, which is shown only this once."""
    rows = [
        {"id": row.id, "label": row.label, "created": moment(row.created_at)}
        for row in tokens.api_tokens(service, visitor.name)
    ]
    base = str(request.base_url).rstrip("/")
    status = 422 if fault else 200
    return page(request, visitor, "tokens.html", status, tokens=rows, secret=secret, fault=fault, base=base)


@router.get("/tokens")
def tokens_page(request: Request, service: Core, visitor: Visitor) -> Response:
    return _tokens(request, service, visitor)


@router.post("/tokens")
def create_token(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    typed = str(form.get("label", "")).strip()
    label = printable(typed[:_LONGEST_LABEL]) or "unnamed"
    try:
        secret = tokens.issue(service, visitor.name, tokens.API, label)
    except UsageError as error:
        return _tokens(request, service, visitor, fault=str(error))
    return _tokens(request, service, visitor, secret=secret)


@router.post("/tokens/{number}/revoke")
def revoke_token(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    tokens.revoke(service, visitor.name, number)
    return RedirectResponse("/tokens", 303)
