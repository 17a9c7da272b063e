"""What every exchange gets: a limit on its body, the headers that restrain a browser, and our mark."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dds_server.model.request import MAX_REQUEST_SIZE
from dds_server.web.faults import error_json

_FORM_OVERHEAD = 32768
"""The octets that a page's form may have besides a request file."""
_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "x-dds-api": "1",  # by this the client tells our replies from a portal's
}
_TOO_LARGE = f"A request may have {MAX_REQUEST_SIZE} octets at most."


class Guards:
    """Middleware that refuses a body that is too large, and adds our headers to every reply."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        limit = MAX_REQUEST_SIZE
        if not scope["path"].startswith("/api/"):
            limit += _FORM_OVERHEAD
        caching = "no-cache" if scope["path"].startswith("/static/") else "no-store"
        received = 0

        async def limited() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, _TOO_LARGE, {"connection": "close"})
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("cache-control", caching)
            await send(message)

        stated_length = int(Headers(scope=scope).get("content-length", 0))
        if stated_length > limit:
            refusal = error_json(413, _TOO_LARGE)
            await refusal(scope, receive, with_headers)
        else:
            await self._app(scope, limited, with_headers)
