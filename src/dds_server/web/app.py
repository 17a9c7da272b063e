"""The application, and the server that runs it on a thread."""

import logging
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from fastapi import Depends, FastAPI
from fastapi.staticfiles import StaticFiles

from dds_server import __version__
from dds_server.config.certificates import Renewing, server_context
from dds_server.config.settings import MAX_WEB_CONNECTIONS
from dds_server.errors import DdsError, explain
from dds_server.service.core import Service
from dds_server.sockets import watch_peer
from dds_server.web import faults
from dds_server.web.api import hapi, holdings, monitoring, packets, parameters, reports, requests
from dds_server.web.api.following import Followers
from dds_server.web.api.origins import AllowedOrigins
from dds_server.web.arguments import refuse_contradictions
from dds_server.web.downloads import STALL
from dds_server.web.guards import Guards
from dds_server.web.identity import Gate
from dds_server.web.pages import account, archive, operator, password, request_form
from dds_server.web.pages import parameters as parameter_pages
from dds_server.web.pages import reports as report_pages
from dds_server.web.pages import requests as request_pages


def create_app(service: Service) -> FastAPI:
    """Make the application, with the API and the pages."""
    # The interactive documentation is off because it loads its scripts from another host.
    app = FastAPI(title="DDS", version=__version__, docs_url=None, redoc_url=None)
    app.state.service = service
    app.state.gate = Gate(service)
    app.state.followers = Followers(service.store.journal_dir)
    faults.install(app)
    app.add_middleware(Guards)
    app.add_middleware(AllowedOrigins, service=service)  # outermost, so that a page can read the guards' refusals too
    checks = [Depends(refuse_contradictions)]
    for part in (requests, packets, holdings, parameters, reports, monitoring):
        app.include_router(part.router, dependencies=checks)
    for part in (account, password, archive, parameter_pages, report_pages, request_form, request_pages, operator):
        app.include_router(part.router, dependencies=checks, include_in_schema=False)
    app.include_router(hapi.router, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    return app


def _is_news(record: logging.LogRecord) -> bool:
    """Say whether to log a line of uvicorn's. A stream is cut short on purpose, and that is logged with its cause."""
    return "returned without completing response" not in str(record.msg)


def _renewing_context(service: Service) -> ssl.SSLContext:
    """Make the listener's context, which hands each connection on to that of the newest certificate."""
    renewing = Renewing(service.config, "web", server_context)

    def hand_on(connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, first: object) -> None:
        connection.context = renewing.current()

    context = renewing.current()
    context.sni_callback = hand_on  # it is called for a client that names no host, too
    return context


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise DdsError(f"web.listen: cannot listen on {host}:{port}: {explain(error)}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    watch_peer(listener, STALL)  # any less would end callers that pause for as long as they may
    return listener


@contextmanager
def listening(service: Service) -> Iterator[tuple[str, int]]:
    """Serve the application on a thread until the block ends. Give the host and port that it listens on."""
    settings = service.config().settings.web
    host, port = settings.listen
    app = create_app(service)
    logging.getLogger("uvicorn.error").addFilter(_is_news)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        proxy_headers=bool(settings.trusted_proxies),
        forwarded_allow_ips=list(settings.trusted_proxies),
        limit_concurrency=MAX_WEB_CONNECTIONS,
        timeout_graceful_shutdown=2,
    )
    config.load()
    if settings.certificate:
        config.ssl = _renewing_context(service)
    listener = _listen(host, port)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[[listener]], name="web", daemon=True)
    thread.start()
    while thread.is_alive() and not server.started:
        time.sleep(0.005)
    try:
        with service.parts.watching("the web listener", thread.is_alive):
            yield listener.getsockname()[:2]
    finally:
        app.state.followers.stopping = True
        server.should_exit = True
        thread.join(5)
