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
"""Seconds between two looks at the database, for whether a long response's token still holds."""
_PASSWORD_THREADS = 8
_CHALLENGE = {"www-authenticate": 'Basic realm="DDS", charset="UTF-8"'}
_TOKEN_CHALLENGE = {"www-authenticate": 'Bearer realm="DDS"'}
"""For another site's page. At the other challenge, a browser would stop to ask its user for a password."""


class NotSignedInError(DdsError):
    """A page was asked for without a session that holds."""


@dataclass(frozen=True)
class Caller:
    """An account that has shown its password, a token or a session."""

    name: str
    account: Account
    token: tuple[str, str] | None = None
    """The secret and the kind of the token or session that it showed, if not a password."""

    def login_check(self, service: Service) -> Callable[[], None]:
        """Make a check for a long response to call as it goes on. It raises once the login has ended."""
        next_look = time.monotonic() + _TOKEN_RECHECK

        def check() -> None:
            nonlocal next_look
            account = service.config().account(self.name)
            holds = account is not None and account.password == self.account.password
            if holds and self.token and time.monotonic() > next_look:
                holds = bool(tokens.holder(service, *self.token))
                next_look = time.monotonic() + _TOKEN_RECHECK
            if not holds:
                raise Refusal(Reason.DISABLED, "the login has ended")

        return check


class Gate:
    """Admits callers. Password checks get a few threads of their own, so that a queue of them holds up nothing else."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._throttle = Throttle()
        self._limiter: CapacityLimiter | None = None

    def admit(self, name: str, token: tuple[str, str] | None = None) -> Caller:
        """Admit an account whose login is already checked, unless it is disabled."""
        account = self._service.config().account(name)
        if account is None or not account.enabled:
            raise Refusal(Reason.DISABLED, "the account is disabled; ask the operator")
        return Caller(name, account, token)

    async def by_password(self, request: Request, typed: str, password: str) -> Caller:
        """Admit the account whose name was typed, if this is its password."""
        config = self._service.config()
        name = config.account_name(typed) or ""
        account = config.account(name)
        address = request.client.host if request.client else ""
        if self._limiter is None:
            self._limiter = CapacityLimiter(_PASSWORD_THREADS)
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
        self.model = HTTPBase(scheme=scheme)
        self.scheme_name = scheme

    async def __call__(self, request: Request) -> str | None:
        scheme, _, value = request.headers.get("authorization", "").partition(" ")
        return value.strip() if scheme.lower() == self.scheme_name else None


def _is_from_another_site(request: Request) -> bool:
    """Say whether a browser made this request for another site's page."""
    origin = request.headers.get("origin")  # "null" is a sandboxed page's, or a file's
    if origin is not None and origin.partition("://")[2] != request.headers.get("host"):
        return True
    return request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")


def _basic_login(credentials: str) -> tuple[str, str]:
    """Read the name and password of Basic credentials. Both are empty if they cannot be read."""
    try:
        text = decode(base64.b64decode(credentials, validate=True))
    except (binascii.Error, ValueError):
        return "", ""
    name, _, password = text.partition(":")
    return name, password


async def _api_caller(
    request: Request,
    basic: Annotated[str | None, Depends(_Credentials("basic"))],
    bearer: Annotated[str | None, Depends(_Credentials("bearer"))],
) -> Caller:
    gate: Gate = request.app.state.gate
    is_foreign = _is_from_another_site(request)
    # A browser remembers a Basic password and would send it for another site's form or link.
    if basic and is_foreign:
        raise HTTPException(403, "The API does not take a password from another site's page.")
    if bearer:
        name = await to_thread.run_sync(tokens.holder, request.app.state.service, bearer, tokens.API)
        if name:
            return gate.admit(name, (bearer, tokens.API))
    typed, password = _basic_login(basic or "")
    if not typed:
        message = "The token is not valid." if bearer else "Give an account and password, or a token."
        challenge = _TOKEN_CHALLENGE if is_foreign else _CHALLENGE
        raise HTTPException(401, message, challenge)
    return await gate.by_password(request, typed, password)


def _visitor(request: Request) -> Caller:
    cookie = request.cookies.get(COOKIE, "")
    name = tokens.holder(request.app.state.service, cookie, tokens.SESSION)
    if not name:
        raise NotSignedInError
    gate: Gate = request.app.state.gate
    try:
        return gate.admit(name, (cookie, tokens.SESSION))
    except Refusal:
        raise NotSignedInError from None


ApiCaller = Annotated[Caller, Depends(_api_caller)]
Visitor = Annotated[Caller, Depends(_visitor)]


def _operator(visitor: Visitor) -> Caller:
    if not visitor.account.operator:
        raise HTTPException(403, "This page is for operators.")
    return visitor


Operator = Annotated[Caller, Depends(_operator)]


def csrf_token(cookie: str) -> str:
    """Work out the token that a session's forms carry.

    Another site can make a browser send the cookie, but cannot read it, and so cannot work this out.
    """
    return hmac.new(cookie.encode(), b"csrf", "sha256").hexdigest()


async def _checked_form(request: Request) -> FormData:
    """Read a posted form, which must carry its session's token."""
    form = await request.form(max_files=1, max_fields=100)
    cookie = request.cookies.get(COOKIE)
    shown = str(form.get("csrf", ""))
    if not cookie or not hmac.compare_digest(shown.encode(), csrf_token(cookie).encode()):
        raise HTTPException(403, "The form has expired, or came from another site. Go back, reload, and try again.")
    return form


Form = Annotated[FormData, Depends(_checked_form)]


def set_cookie(request: Request, response: Response, value: str) -> None:
    response.set_cookie(COOKIE, value, httponly=True, samesite="lax", secure=request.url.scheme == "https")


async def start_session(request: Request, response: Response, service: Service, account: str) -> None:
    """Issue a session for an account, and put it into the response's cookie."""
    secret = await to_thread.run_sync(tokens.issue, service, account, tokens.SESSION)
    set_cookie(request, response, secret)
