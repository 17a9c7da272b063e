"""Replies that have no end: reading them as they come, saying why one ended, and taking one up again."""

import io
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

from dds_server.client.headers import Services, services_in
from dds_server.client.replies import ConnectionLostError, NoAnswerError, UnavailableError, error_in
from dds_server.client.requests import as_fields
from dds_server.client.responses import Packet, RequestError
from dds_server.errors import DdsError, FormatError
from dds_server.formats import resumable
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.resumable import Piece

if TYPE_CHECKING:
    import httpx

    from dds_server.client.exchange import Exchange

FIRST_PAUSE = 0.25
LONGEST_PAUSE = 15.0
"""Seconds before an attempt to reconnect. The pause doubles from the first to the longest."""

log = logging.getLogger(__name__)


@contextmanager
def following(exchange: "Exchange", path: str, query: dict[str, Any], **options: Any) -> Iterator["httpx.Response"]:
    """Open a reply that has no end. If it does end, raise the reason, which the request's own record has."""
    reply = None
    try:
        opening = exchange.open("GET", path, query | {"follow": "true"}, timeout=exchange.endless, **options)
        with opening as reply, suppress(FormatError):
            yield reply
    except ConnectionLostError as error:
        never_opened = reply is None
        if never_opened or isinstance(error, NoAnswerError):
            raise
    assert reply is not None
    recorded = _recorded_error(exchange, reply.headers.get("x-dds-request", ""))
    raise recorded or DdsError(f"{exchange.server}: the flow was cut")


def _recorded_error(exchange: "Exchange", number: str) -> RequestError | None:
    """Ask for the error that a request ended with. Return None if it has none, or if the server cannot say."""
    if not number.isdecimal():
        return None
    with suppress(DdsError):
        status = exchange.call("GET", f"/requests/{number}")
        if error := status["error"]:
            return RequestError(error["number"], error["message"], error["detail"])
    return None


class Reconnecting:
    """A flow of packets that outlasts its connections. Its cursor stands for exactly the packets that it has given."""

    def __init__(self, exchange: "Exchange", query: dict[str, Any]) -> None:
        self._exchange = exchange
        self._query = as_fields(query) | {"follow": "true"}  # a source may be an iterator, which is read only once
        self._cursor = b""
        self._pause = FIRST_PAUSE

    def packets(self) -> Iterator[Packet]:
        """Give the packets for ever. A failure before the first cursor is raised, since there is no place to go to."""
        while True:
            try:
                yield from self._of_one_connection()
            except (ConnectionLostError, UnavailableError) as error:
                if not self._cursor:
                    raise
                log.warning("%s; reconnecting in %g s", error, self._pause)
            time.sleep(self._pause)
            self._pause = min(2 * self._pause, LONGEST_PAUSE)

    def _of_one_connection(self) -> Iterator[Packet]:
        exchange = self._exchange
        headers = {"accept": resumable.CONTENT_TYPE, resumable.CURSOR_HEADER: self._cursor}
        with exchange.open("GET", "/packets", self._query, timeout=exchange.endless, headers=headers) as reply:
            if reply.headers.get("content-type") != resumable.CONTENT_TYPE:
                raise DdsError(f"{exchange.server}: this server is too old to go on after a cut; do without reconnect")
            yield from self._of_whole_chunks(reply)
        raise ConnectionLostError(f"{exchange.server}: the flow was cut")

    def _of_whole_chunks(self, reply: "httpx.Response") -> Iterator[Packet]:
        """Give each chunk's packets once its cursor has come, so that a chunk that is cut can be asked for again."""
        services = services_in(reply.headers.get("x-dds-service"))
        pieces = resumable.read_pieces(as_file(reply))
        self._start_at(next(pieces, None))
        chunk: list[bytes] = []
        for kind, content in pieces:
            if kind == Piece.RECORDS:
                chunk.append(content)
                if sum(map(len, chunk)) > resumable.LARGEST_CHUNK:
                    raise FormatError("the flow is damaged: its cursors are missing")
            elif kind == Piece.CURSOR:
                yield from packets_in(chunk, services)
                chunk = []
                self._cursor = content
                self._pause = FIRST_PAUSE
            else:
                error = _closing_error(content)
                if not isinstance(error, UnavailableError):  # these packets are paid for, and will not come again
                    yield from packets_in(chunk, services)
                raise error

    def _start_at(self, first: tuple[Piece, bytes] | None) -> None:
        """Take a flow's first piece, which says where it starts. That must be where the one before it stopped."""
        if first is None:
            return
        kind, content = first
        if kind == Piece.ERROR:
            raise _closing_error(content)
        if kind != Piece.CURSOR or self._cursor not in (b"", content):
            raise DdsError(f"{self._exchange.server}: the flow does not start where it was; a proxy may drop headers")
        self._cursor = content


def _closing_error(content: bytes) -> DdsError:
    """Read the error with which the server ended a flow."""
    return error_in(content) or FormatError("the flow is damaged: its error cannot be read")


def as_file(reply: "httpx.Response") -> IO[bytes]:
    """Give a body as a file whose reads wait for no more than they ask for."""
    return io.BufferedReader(_Arriving(reply.iter_bytes()))


class _Arriving(io.RawIOBase):
    """Reads a body's chunks as a file."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def packets_in(chunks: Iterable[bytes], services: Services | None) -> Iterator[Packet]:
    """Give the whole records of a flow of telemetry."""
    header_size = TelemetryHeader.SIZE
    data = b""
    for chunk in chunks:
        data += chunk
        at = 0
        while at + header_size <= len(data):
            start = at + header_size
            header = TelemetryHeader.unpack(data[at:start])
            end = start + header.length
            if end > len(data):
                break
            yield Packet(data[start:end], header, services)
            at = end
        data = data[at:]
