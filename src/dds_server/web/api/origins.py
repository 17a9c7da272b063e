"""Lets the pages of other sites, such as dashboards, use the API with a token (CORS)."""

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from dds_server.service.core import Service


class AllowedOrigins(CORSMiddleware):
    """Middleware that opens the API to `web.allowed_origins`.

    It never allows credentials, so a browser sends no session and no remembered password.
    """

    def __init__(self, app: ASGIApp, service: Service) -> None:
        super().__init__(
            app,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["authorization", "range", "if-range"],
            expose_headers=["*"],  # browsers honour it only in requests without credentials
        )
        self._inner = app
        self._service = service

    def is_allowed_origin(self, origin: str) -> bool:
        return origin in self._service.config().settings.web.allowed_origins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"].startswith("/api/"):
            await super().__call__(scope, receive, send)
        else:
            await self._inner(scope, receive, send)
