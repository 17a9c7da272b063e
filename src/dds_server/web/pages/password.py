"""The page on which a team changes its own passwords."""

import logging
import os

from anyio import to_thread
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from dds_server.config.editing import update_account
from dds_server.config.passwords import hash_password
from dds_server.errors import DdsError, explain
from dds_server.service.access import tokens
from dds_server.service.core import Service
from dds_server.web.identity import Caller, Core, Form, Visitor, set_cookie
from dds_server.web.rendering import page

SHORTEST, LONGEST = 8, 200
_DONE = {"password": "The login password is changed.", "request_password": "The request password is changed."}

router = APIRouter()
log = logging.getLogger(__name__)


def _page(request: Request, visitor: Caller, status: int = 200, **shown: str | None) -> Response:
    shown = {"fault": None, "done": None, "which": None} | shown
    return page(request, visitor, "password.html", status, shortest=SHORTEST, **shown)


@router.get("/password")
def password_page(request: Request, visitor: Visitor, changed: str = "") -> Response:
    return _page(request, visitor, done=_DONE.get(changed))


@router.post("/password")
async def change_password(request: Request, service: Core, visitor: Visitor, form: Form) -> Response:
    which, current, new, again = (str(form.get(key, "")) for key in ("which", "current", "new", "again"))
    if fault := _fault_in(which, new, again):
        return _page(request, visitor, 422, fault=fault, which=which)
    try:
        await request.app.state.gate.by_password(request, visitor.name, current)
    except HTTPException as error:
        is_throttled = error.status_code == 429
        fault = error.detail if is_throttled else "the current login password is wrong"
        return _page(request, visitor, 429 if is_throttled else 403, fault=fault, which=which)
    if not await to_thread.run_sync(_store, service, visitor.name, which, new):
        fault = "the password is not changed, since the server cannot store it; ask the operator"
        return _page(request, visitor, 503, fault=fault, which=which)
    response = RedirectResponse(f"/password?changed={which}", 303)
    if which == "password":
        set_cookie(request, response, await to_thread.run_sync(tokens.issue, service, visitor.name, tokens.SESSION))
    return response


def _fault_in(which: str, new: str, again: str) -> str | None:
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
