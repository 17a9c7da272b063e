"""Who is calling: a password or token on the API, a session cookie on the pages."""

import base64
import binascii
import hmac
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, HTTPException, Request, Response
from fastapi.openapi.models import HTTPBase
from fastapi.security.base import SecurityBase
from starlette.datastructures import FormData

from dds_server.config.settings import Account
from dds_server.errors import DdsError
from dds_server.formats.text import decode
from dds_server.model.refusal import Reason, Refusal
from dds_server.service.access import tokens
from dds_server.service.access.throttle import TOO_MANY, WINDOW, Throttle
from dds_server.service.core import Service

COOKIE = "dds_session"
_TOKEN_RECHECK = 0.2
"""Seconds between two looks at the database."""
_CHALLENGE = {"www-authenticate": 'Basic realm="DDS", charset="UTF-8"'}
_TOKEN_CHALLENGE = {"www-authenticate": 'Bearer realm="DDS"'}
"""For another site's page. At the other challenge, a browser would stop to ask its user for a password."""


class NotSignedInError(DdsError):
    pass


@dataclass(frozen=True)
class Caller:
    name: str
    account: Account
    token: tuple[str, str] | None = None
    """The secret and the kind of the token or session that it showed, if not a password."""

    def login_check(self, service: Service) -> Callable[[], None]:
        """For a long response, to call as it goes on. It raises once the login has ended."""
        next_look = time.monotonic() + _TOKEN_RECHECK

        def check() -> None:
            nonlocal next_look
            account = service.config().account(self.name)
            holds = account is not None and account.password == self.account.password
            if holds and self.token and time.monotonic() > next_look:
                holds, next_look = bool(tokens.holder(service, *self.token)), time.monotonic() + _TOKEN_RECHECK
            if not holds:
                raise Refusal(Reason.DISABLED, "the login has ended")

        return check


class Gate:
    """Password checks get a few threads of their own, so that a queue of them holds up nothing else."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._throttle = Throttle()
        self._limiter: CapacityLimiter | None = None

    def admit(self, name: str, token: tuple[str, str] | None = None) -> Caller:
        account = self._service.config().account(name)
        if account is None or not account.enabled:
            raise Refusal(Reason.DISABLED, "the account is disabled; ask the operator")
        return Caller(name, account, token)

    async def by_password(self, request: Request, typed: str, password: str) -> Caller:
        config = self._service.config()
        name = config.account_name(typed) or ""
        account, address = config.account(name), request.client.host if request.client else ""
        self._limiter = self._limiter or CapacityLimiter(8)
        stored = account.password if account else None
        fault = await to_thread.run_sync(self._throttle.check, address, name, stored, password, limiter=self._limiter)
        if fault == TOO_MANY:
            raise HTTPException(429, fault, {"retry-after": str(int(WINDOW))})
        if fault:
            raise HTTPException(401, fault, _CHALLENGE)
        return self.admit(name)


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Core = Annotated[Service, Depends(_service)]


class _Credentials(SecurityBase):
    """Names a scheme in the OpenAPI document, and gives its header's value."""

    def __init__(self, scheme: str) -> None:
        self.model, self.scheme_name = HTTPBase(scheme=scheme), scheme

    async def __call__(self, request: Request) -> str | None:
        scheme, _, value = request.headers.get("authorization", "").partition(" ")
        return value.strip() if scheme.lower() == self.scheme_name else None


async def _api_caller(
    request: Request,
    basic: Annotated[str | None, Depends(_Credentials("basic"))],
    bearer: Annotated[str | None, Depends(_Credentials("bearer"))],
) -> Caller:
    gate: Gate = request.app.state.gate
    # A browser remembers a Basic password and would send it for another site's form or link.
    origin = request.headers.get("origin")  # "null" is a sandboxed page's, or a file's
    foreign = origin is not None and origin.partition("://")[2] != request.headers.get("host")
    foreign = foreign or request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if basic and foreign:
        raise HTTPException(403, "The API does not take a password from another site's page.")
    if bearer and (name := await to_thread.run_sync(tokens.holder, request.app.state.service, bearer, tokens.API)):
        return gate.admit(name, (bearer, tokens.API))
    try:
        typed, _, password = decode(base64.b64decode(basic or "", validate=True)).partition(":")
    except (binascii.Error, ValueError):
        typed = ""
    if not typed:
        message = "The token is not valid." if bearer else "Give an account and password, or a token."
        raise HTTPException(401, message, _TOKEN_CHALLENGE if foreign else _CHALLENGE)
    return await gate.by_password(request, typed, password)


def _visitor(request: Request) -> Caller:
    name = tokens.holder(request.app.state.service, request.cookies.get(COOKIE, ""), tokens.SESSION)
    gate: Gate = request.app.state.gate
    try:
        if name:
            return gate.admit(name, (request.cookies[COOKIE], tokens.SESSION))
    except Refusal:
        raise NotSignedInError from None
    raise NotSignedInError


ApiCaller = Annotated[Caller, Depends(_api_caller)]
Visitor = Annotated[Caller, Depends(_visitor)]


def _operator(visitor: Visitor) -> Caller:
    if not visitor.account.operator:
        raise HTTPException(403, "This page is for operators.")
    return visitor


Operator = Annotated[Caller, Depends(_operator)]


def csrf_token(cookie: str) -> str:
    """Another site can make a browser send the cookie, but cannot read it, and so cannot work this out."""
    return hmac.new(cookie.encode(), b"csrf", "sha256").hexdigest()


async def _checked_form(request: Request) -> FormData:
    form, cookie = await request.form(max_files=1, max_fields=100), request.cookies.get(COOKIE)
    if not cookie or not hmac.compare_digest(str(form.get("csrf", "")).encode(), csrf_token(cookie).encode()):
        raise HTTPException(403, "The form has expired, or came from another site. Go back, reload, and try again.")
    return form


Form = Annotated[FormData, Depends(_checked_form)]


def set_cookie(request: Request, response: Response, value: str) -> None:
    response.set_cookie(COOKIE, value, httponly=True, samesite="lax", secure=request.url.scheme == "https")
