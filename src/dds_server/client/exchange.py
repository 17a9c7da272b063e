"""Requests to the HTTP API and their replies. Every call of the client goes through `Exchange.open`."""

import json
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import IO, Any
from urllib.parse import urlencode

import httpx

from dds_server.client.connections import trusting
from dds_server.client.proxies import Proxy, proxy_for
from dds_server.client.replies import ConnectionLostError, NoAnswerError, require_success
from dds_server.client.requests import as_fields
from dds_server.errors import DdsError, UsageError, explain
from dds_server.sockets import vanishing_options

_LONGEST_QUERY = 7000
"""Characters. Proxies take 8 kB in an address, so a longer list of names goes into a body."""
_TAKING_LISTS = ("/parameters/values", "/parameters/latest", "/limits")
"""The routes that also take their arguments in a body."""
_LONGEST_SILENCE = 600
"""Seconds for which the server's machine may answer no probe, however long the time-out is."""


class Exchange:
    """The way to one server, directly or through a proxy."""

    def __init__(
        self, url: str, login: tuple[str, str] | None, token: str | None, ca_file: str | None, timeout: float
    ) -> None:
        try:
            self.url = httpx.URL(url.rstrip("/") + "/api/v1")
        except httpx.InvalidURL:
            raise UsageError("the server's address cannot be read; write it as http://host:8080") from None
        self._proxy = proxy_for(self.url.scheme, self.url.host, self.url.port)
        self.server = f"{self.url.host} through {self._proxy}" if self._proxy else self.url.host
        """Its name in errors."""
        silence = min(timeout or _LONGEST_SILENCE, _LONGEST_SILENCE)
        self._socket_options = vanishing_options(silence)
        verify = trusting(ca_file) if ca_file else True
        self._http = httpx.Client(
            base_url=self.url,
            auth=login,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            transport=self._transport(self._proxy, verify),
            timeout=timeout,
        )
        self.endless = httpx.Timeout(timeout, read=None)
        """The time-out for a reply that may be silent for long. Keepalive then notices a server that is gone."""

    def _transport(self, proxy: Proxy | None, verify: ssl.SSLContext | bool) -> httpx.HTTPTransport:
        if not proxy:
            return httpx.HTTPTransport(verify=verify, socket_options=self._socket_options)
        advice = f"or add {self.url.host} to $NO_PROXY"
        try:
            return httpx.HTTPTransport(verify=verify, proxy=proxy.url)
        except ImportError:
            raise UsageError(f"{proxy} speaks SOCKS; run `pip install 'httpx[socks]'`, {advice}") from None
        except (ValueError, httpx.InvalidURL):  # their words may have the password
            raise UsageError(f"{proxy} cannot be used; write it as http://user:password@host:3128, {advice}") from None

    def _watch_proxy(self, event: str, facts: dict[str, Any]) -> None:
        """Set the socket options on a new connection to a proxy, for which httpcore drops them."""
        if event.endswith(".connect_tcp.complete"):
            for option in self._socket_options:
                with suppress(OSError):
                    facts["return_value"].get_extra_info("socket").setsockopt(*option)

    @contextmanager
    def open(
        self, method: str, path: str, query: dict[str, Any] | None = None, **options: Any
    ) -> Iterator[httpx.Response]:
        """Give a DDS server's successful reply, whose body is still to be read. Anything else raises DdsError."""
        params = _as_texts(query or {})
        if self._proxy:
            options["extensions"] = {"trace": self._watch_proxy}
        try:
            with self._stream(method, path, params, **options) as reply:
                require_success(reply, self.server)
                yield reply
        except httpx.TransportError as error:
            raise self._lost(error) from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise DdsError(f"{self.server}: {explain(error)}") from None

    @contextmanager
    def _stream(self, method: str, path: str, params: dict[str, str], **options: Any) -> Iterator[httpx.Response]:
        """Send a request. A long list of names goes by POST, unless the server is too old for that."""
        if path in _TAKING_LISTS and len(urlencode(params)) > _LONGEST_QUERY:
            with self._http.stream("POST", path, json=params, **options) as reply:
                if reply.status_code != HTTPStatus.METHOD_NOT_ALLOWED:
                    yield reply
                    return
        with self._http.stream(method, path, params=params, **options) as reply:
            yield reply

    def _lost(self, error: httpx.TransportError) -> ConnectionLostError:
        """Put a failure of the connection into words that say where to look."""
        cause = explain(error)
        is_of_tls = "ssl" in cause.lower()
        is_of_connecting = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
        if "WRONG_VERSION" in cause:
            cause = "it does not speak TLS; try http://"
        elif self._proxy and is_of_connecting and not is_of_tls:
            cause = f"the proxy cannot be reached: {cause}"
        elif isinstance(error, httpx.TimeoutException):
            return NoAnswerError(f"{self.server}: it does not answer: {cause}")
        return ConnectionLostError(f"{self.server}: {cause}")

    def call(self, method: str, path: str, query: dict[str, Any] | None = None, **options: Any) -> Any:
        """Give the JSON of a reply."""
        with self.open(method, path, query, **options) as reply:
            reply.read()
        try:
            return reply.json()
        except ValueError:
            raise DdsError(f"{self.server}: the reply is not the JSON that a DDS server sends") from None

    def fetch(
        self, path: str, query: dict[str, Any] | None, progress: Callable[[int, int], None] | None, **options: Any
    ) -> tuple[IO[bytes], httpx.Headers]:
        """Put the whole body of a reply in a temporary file, which the caller closes."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            with self.open("GET", path, query, **options) as reply:
                is_data_alone = query is not None and query.get("format") == "dds"
                length = _stated_length(reply, is_data_alone)
                for chunk in reply.iter_bytes():
                    file.write(chunk)
                    if progress:
                        progress(file.tell(), length or int(reply.headers.get("x-dds-volume", 0)))
            if length not in (None, file.tell()):
                raise DdsError(f"{self.server}: the response was cut: {file.tell()} of {length} octets came")
        except BaseException:
            file.close()
            raise
        file.seek(0)
        return file, reply.headers

    def close(self) -> None:
        self._http.close()


def _as_texts(query: dict[str, Any]) -> dict[str, str]:
    """Write a call's arguments as the texts of a query. Those that are None are left out."""
    texts = {}
    for key, value in as_fields(query).items():
        if value is None:
            continue
        texts[key] = json.dumps(value, default=int) if key == "filter" else str(value)
    return texts


def _stated_length(reply: httpx.Response, is_data_alone: bool) -> int | None:
    """Return the length that a body should have, if that is known.

    The server's own headers come first, since a proxy may have changed Content-Length to fit what it got.
    """
    headers = reply.headers
    if "x-dds-length" in headers:
        return int(headers["x-dds-length"])
    if is_data_alone and "x-dds-volume" in headers:
        return int(headers["x-dds-volume"])
    if "content-length" in headers and "content-encoding" not in headers:
        return int(headers["content-length"])
    return None
