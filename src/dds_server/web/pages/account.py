"""Signing in and out, the home page, and API tokens."""

import re
import secrets

from anyio import to_thread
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
from dds_server.web.identity import COOKIE, Caller, Core, Form, Visitor, csrf_token, set_cookie
from dds_server.web.rendering import page

router = APIRouter()


@router.get("/login")
def login_page(request: Request, next: str = "/") -> Response:
    cookie = request.cookies.get(COOKIE) or secrets.token_urlsafe(32)
    response = page(request, None, "login.html", csrf=csrf_token(cookie), next=next, name="", fault=None)
    set_cookie(request, response, cookie)
    return response


@router.post("/login")
async def login(request: Request, service: Core, form: Form) -> Response:
    name, after = str(form.get("account", "")), str(form.get("next", ""))
    try:
        caller = await request.app.state.gate.by_password(request, name, str(form.get("password", "")))
    except (HTTPException, Refusal) as error:
        status = error.status_code if isinstance(error, HTTPException) else 403
        return page(request, None, "login.html", status, next=after, name=name, fault=error.detail)
    response = RedirectResponse(after if re.fullmatch(r"/(\w[!-\[\]-~]*)?", after) else "/", 303)
    set_cookie(request, response, await to_thread.run_sync(tokens.issue, service, caller.name, tokens.SESSION))
    return response


@router.post("/logout")
def logout(request: Request, service: Core, form: Form) -> Response:
    tokens.end_session(service, request.cookies[COOKIE])
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    return response


@router.get("/")
def home(request: Request, service: Core, visitor: Visitor, below: int | None = None) -> Response:
    below = below and min(abs(below), 1 << 62)
    outstanding, recent = (
        [history.describe(service, ticket) for ticket in found]
        for found in (
            history.tickets(service, visitor.name, OUTSTANDING),
            history.tickets(service, visitor.name, (), 25, below),
        )
    )
    limit = service.config().settings.limits.queue
    return page(
        request,
        visitor,
        "home.html",
        quota=read_quota(service, visitor),
        outstanding=outstanding,
        recent=recent,
        limit=limit,
    )


def _tokens(
    request: Request, service: Service, visitor: Caller, secret: str | None = None, fault: str | None = None
) -> Response:
    rows = [
        {"id": row.id, "label": row.label, "created": moment(row.created_at)}
        for row in tokens.api_tokens(service, visitor.name)
    ]
    base = str(request.base_url).rstrip("/")
    return page(
        request, visitor, "tokens.html", 422 if fault else 200, tokens=rows, secret=secret, fault=fault, base=base
    )


@router.get("/tokens")
def tokens_page(request: Request, service: Core, visitor: Visitor) -> Response:
    return _tokens(request, service, visitor)


@router.post("/tokens")
def create_token(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    label = printable(str(form.get("label", "")).strip()[:100]) or "unnamed"
    try:
        return _tokens(request, service, visitor, secret=tokens.issue(service, visitor.name, tokens.API, label))
    except UsageError as error:
        return _tokens(request, service, visitor, fault=str(error))


@router.post("/tokens/{number}/revoke")
def revoke_token(number: int, service: Core, visitor: Visitor, form: Form) -> Response:
    tokens.revoke(service, visitor.name, number)
    return RedirectResponse("/tokens", 303)
