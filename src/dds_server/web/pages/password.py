"""The page on which a team changes its own passwords."""

import logging
import os

from anyio import to_thread
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from dds_server.config.editing import update_account
from dds_server.config.passwords import hash_password
from dds_server.errors import DdsError, explain
from dds_server.service.core import Service
from dds_server.web.identity import Caller, Core, Form, Visitor, start_session
from dds_server.web.rendering import page

SHORTEST = 8
LONGEST = 200
_DONE = {"password": "The login password is changed.", "request_password": "The request password is changed."}

router = APIRouter()
log = logging.getLogger(__name__)


def _page(
    request: Request,
    visitor: Caller,
    status: int = 200,
    *,
    fault: str | None = None,
    done: str | None = None,
    which: str | None = None,
) -> Response:
    return page(request, visitor, "password.html", status, shortest=SHORTEST, fault=fault, done=done, which=which)


@router.get("/password")
def password_page(request: Request, visitor: Visitor, changed: str = "") -> Response:
    return _page(request, visitor, done=_DONE.get(changed))


@router.post("/password")
async def change_password(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    """Change the login password or the request password. Either needs the current login password."""
    which = str(form.get("which", ""))
    current = str(form.get("current", ""))
    new = str(form.get("new", ""))
    again = str(form.get("again", ""))
    if fault := _fault_in(which, new, again):
        return _page(request, visitor, 422, fault=fault, which=which)
    try:
        await request.app.state.gate.by_password(request, visitor.name, current)
    except HTTPException as error:
        is_throttled = error.status_code == 429
        if is_throttled:
            return _page(request, visitor, 429, fault=error.detail, which=which)
        return _page(request, visitor, 403, fault="the current login password is wrong", which=which)
    is_stored = await to_thread.run_sync(_store, service, visitor.name, which, new)
    if not is_stored:
        fault = "the password is not changed, since the server cannot store it; ask the operator"
        return _page(request, visitor, 503, fault=fault, which=which)
    response = RedirectResponse(f"/password?changed={which}", 303)
    if which == "password":
        await start_session(request, response, service, visitor.name)
    return response


def _fault_in(which: str, new: str, again: str) -> str | None:
    """Say what is wrong with a new password, if anything is."""
    if which not in _DONE:
        return "choose which password to change"
    if new != again:
        return "the two new passwords differ"
    if not SHORTEST <= len(new) <= LONGEST:
        return f"a password has {SHORTEST} to {LONGEST} characters"
    if not new.isprintable() or new != new.strip():  # FTP and request files could not carry it
        return "a password has no control character, and no space at either end"
    return None


def _store(service: Service, account: str, which: str, password: str) -> bool:
    """Write the hash into dds.toml. Only the log says why that fails, since the cause may concern other accounts."""
    path = service.config().path
    try:
        if not os.access(path, os.W_OK):
            raise DdsError(f"{path} is read-only")
        update_account(path, account, {which: hash_password(password)})
    except (DdsError, OSError) as error:
        log.error("%s could not change its %s: %s", account, which, explain(error))
        return False
    log.info("%s has changed its %s", account, which)
    return True
