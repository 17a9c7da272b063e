"""Telling a DDS server's replies from those of a portal or a proxy, and reading its errors."""

import json
import re
from typing import TYPE_CHECKING

from dds_server.client.responses import RequestError
from dds_server.errors import DdsError
from dds_server.model.refusal import Reason

if TYPE_CHECKING:
    import httpx

_HEADERS_OF_EARLIER_RELEASES = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
"""Those releases mark no reply as their own, but each has these. A proxy may add values of its own."""
_PASSING_REASONS = (Reason.UNAVAILABLE, Reason.TIMEOUT, Reason.RESOURCES, Reason.QUEUE_FULL)
_GATEWAY_FAULTS = (502, 503, 504)


class ConnectionLostError(DdsError):
    """No connection could be made, or it ended before the reply did."""


class NoAnswerError(ConnectionLostError):
    """The other end has fallen silent."""


class UnavailableError(RequestError):
    """The server cannot answer at present, but may soon."""


def require_success(reply: "httpx.Response", server: str) -> None:
    """Raise unless a DDS server made this reply, and it is no error. `server` names it for a person."""
    status = f"HTTP {reply.status_code} {reply.reason_phrase}".strip()
    if _is_ours(reply):
        if reply.is_success:
            return
        if error := error_in(reply.read()):
            raise error
    if reply.has_redirect_location:
        advice = "sign in there if it is a portal, or else give the server's own address"
        raise RequestError(None, status, f"{server} redirects to {_destination(reply)}; {advice}")
    if reply.status_code in _GATEWAY_FAULTS:
        raise UnavailableError(None, status, f"{server}: a proxy cannot reach the DDS server")
    kind = reply.headers.get("content-type", "").partition(";")[0][:80] or "content of no type"
    cause = (
        f"{server}: the reply is {kind} and not from a DDS server; is a sign-in page in the way, or the address wrong?"
    )
    if reply.is_success:
        raise DdsError(cause)
    raise RequestError(None, status, cause)


def _is_ours(reply: "httpx.Response") -> bool:
    """Say whether a DDS server's API made this reply."""
    headers = reply.headers
    if headers.get("content-type", "").lower().startswith("text/html"):  # the API has no pages
        return False
    if any(name.startswith("x-dds-") for name in headers):
        return True
    return all(value in headers.get(name, "") for name, value in _HEADERS_OF_EARLIER_RELEASES.items())


def _destination(reply: "httpx.Response") -> str:
    """Say where a redirect leads. A login or a query there may hold secrets, and is left out."""
    address = re.split("[?#]", reply.headers["location"])[0]
    return re.sub("//[^/]*@", "//", address)[:200]


def error_in(text: bytes) -> RequestError | None:
    """Read the JSON of one of the API's errors, if it is that."""
    try:
        error = json.loads(text)["error"]
        kind = UnavailableError if error["reason"] in _PASSING_REASONS else RequestError
        return kind(error["number"], error["message"], error["detail"])
    except (ValueError, KeyError, TypeError):
        return None
