"""Responses on their way out, in constant memory and off the event loop."""

import asyncio
import json
import logging
import re
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from itertools import islice
from typing import cast
from urllib.parse import quote

import anyio
from fastapi import HTTPException, Response
from fastapi.responses import FileResponse
from sqlalchemy.exc import DBAPIError
from starlette.types import Message, Receive, Scope, Send

from dds_server.dialects.envelope import delivered_name
from dds_server.errors import DdsError, explain
from dds_server.formats.text import list_numbers
from dds_server.model.notes import in_brief
from dds_server.model.refusal import Refusal
from dds_server.model.request import Form, Request, Submission
from dds_server.model.result import Chunk, TableFacts
from dds_server.service.core import Service
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import direct, rules
from dds_server.web.identity import Caller

OCTETS = "application/octet-stream"
CSV = "text/csv; charset=utf-8"
CONTENT_TYPES = {
    Form.CSV: CSV,
    Form.JSON: "application/json",
    Form.PARQUET: "application/vnd.apache.parquet",
    Form.COLUMNS: "application/vnd.dds.columns",
}
STALL = 60
"""Seconds for which a caller may take nothing, before its stream is ended."""

_PIECE = 1 << 19
"""The most octets of a stream that are sent at once."""
_LONGEST_SERVICE = 500
"""X-DDS-Service is left out from this length on, since a proxy has little room for headers."""

log = logging.getLogger(__name__)


def attachment(name: str) -> dict[str, str]:
    """Make the header that names a download, both in ASCII and in full."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
    return {"content-disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name, safe='')}"}


def length_headers(length: int | None) -> dict[str, str]:
    """Make the headers that state a body's length, if it is known.

    Behind a proxy that speaks HTTP/1.0 to us, only a length shows that a body was cut. A proxy that recodes the body
    changes Content-Length, but leaves X-DDS-Length.
    """
    if length is None:
        return {}
    return {"content-length": str(length), "x-dds-length": str(length)}


def is_downloadable(service: Service, ticket: Ticket) -> bool:
    """Say whether a request's response is stored, and its account still has the right to it."""
    try:
        rules.check_right(service.config(), ticket.account or "", ticket.request, ticket.apids)
    except Refusal:
        return False
    return ticket.state == State.DELIVERED and service.response_path(ticket.id).is_file()


class _Download(FileResponse):
    """Sends a stored file. It calls `check` before each chunk, and ends when that raises."""

    chunk_size = 1 << 20
    check: Callable[[], None]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def checked(message: Message) -> None:
            if message.get("body"):
                await anyio.to_thread.run_sync(self.check)
            await send(message)

        try:
            await super().__call__(scope, receive, checked)
        except* (Refusal, DBAPIError) as faults:
            log.warning("a download was cut short: %s", explain(faults.exceptions[0]))


def stored_response(service: Service, ticket: Ticket, caller: Caller, name: str | None = None) -> Response:
    """Answer with a queued request's stored response, or raise the reason why there is none."""
    check_login = caller.login_check(service)

    def check() -> None:
        rules.check_right(service.config(), ticket.account or "", ticket.request, ticket.apids)
        check_login()

    if ticket.refusal:
        raise ticket.refusal
    if ticket.state in OUTSTANDING:
        raise HTTPException(409, f"Request {ticket.id} is still {ticket.state}.", {"retry-after": "1"})
    check()
    if not is_downloadable(service, ticket):
        raise HTTPException(410, "There is nothing to download: it was sent elsewhere, was cancelled, or has expired.")
    path = service.response_path(ticket.id)
    headers = attachment(name or delivered_name(ticket.request))
    headers["x-dds-length"] = str(path.stat().st_size)
    headers |= service_header(service)
    if ticket.notes:
        headers["x-dds-notes"] = ticket.brief_notes or in_brief(ticket.notes)  # an earlier release stored none
    response = _Download(path, media_type=OCTETS, headers=headers)
    response.check = check
    return response


class Stream(Response):
    """Sends a generator's chunks, and closes the generator however the exchange ends.

    A thread makes the next chunks meanwhile, and is given back whenever it is far enough ahead.
    A fault after the first octets cannot change the status, so the connection is cut before the body's end.
    """

    def __init__(self, chunks: Generator[Chunk, None, None], headers: dict[str, str], ahead: int = 2) -> None:
        self._chunks = chunks
        # With two ahead, a fault in a small response is still a proper error, and a request is in the log as
        # delivered before its last octet leaves.
        self.ahead = deque(islice(chunks, ahead))
        """The chunks that are made and not yet sent. The first may be on its way."""
        self._least_ahead = ahead
        self._has_ended = len(self.ahead) < ahead
        self._made = asyncio.Event()
        self._room = asyncio.Event()
        self._fault: str | None = None
        self.status_code = 200
        self.background = None
        self.init_headers({"content-type": OCTETS} | headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            async with anyio.create_task_group() as tasks:

                async def watch() -> None:
                    while (await receive())["type"] != "http.disconnect":
                        continue
                    tasks.cancel_scope.cancel()

                tasks.start_soon(watch)
                tasks.start_soon(self._keep_making)
                await self._send(send)
                tasks.cancel_scope.cancel()
        finally:
            with anyio.CancelScope(shield=True), suppress(DdsError, DBAPIError):
                await anyio.to_thread.run_sync(self._chunks.close)

    async def _send(self, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        try:
            while await self._wait_for_a_chunk():
                await _send_in_pieces(send, self.ahead[0])
                self.ahead.popleft()
                self._room.set()
        except TimeoutError:
            self._fault = f"the caller took nothing for {STALL} s"
        if self._fault:
            log.warning("a stream was cut short: %s", self._fault)
        else:
            await send({"type": "http.response.body"})

    async def _wait_for_a_chunk(self) -> bool:
        """Wait until the first chunk may be sent. Return False if there are no more."""
        while len(self.ahead) < self._least_ahead and not self._has_ended:
            await self._made.wait()
            self._made.clear()
        return bool(self.ahead)

    def _has_room(self) -> bool:
        return len(self.ahead) <= self._least_ahead

    async def _keep_making(self) -> None:
        """Make chunks whenever there is room for them. A fault is noted, and ends the stream."""
        try:
            while not self._has_ended:
                while not self._has_room():
                    await self._room.wait()
                    self._room.clear()
                await self.make()
        except (DdsError, DBAPIError, OSError) as error:
            self._fault = explain(error)
            self._has_ended = True
        self._made.set()

    async def make(self) -> bool:
        """Make chunks on a thread, until there is no room or one is empty. Return False after an empty one.

        While every thread is busy it makes only one, so that other requests have their turns.
        """
        loop = asyncio.get_running_loop()
        threads = anyio.to_thread.current_default_thread_limiter()

        def make_some() -> bool:
            for chunk in self._chunks:
                self.ahead.append(chunk)
                loop.call_soon_threadsafe(self._made.set)
                anyio.from_thread.check_cancelled()  # the caller has left
                if not chunk or not self._has_room() or not threads.available_tokens:
                    return bool(chunk)
            self._has_ended = True
            return True

        return await anyio.to_thread.run_sync(make_some)


async def _send_in_pieces(send: Send, chunk: Chunk) -> None:
    for start in range(0, len(chunk), _PIECE):
        piece = bytes(chunk[start : start + _PIECE])
        with anyio.fail_after(STALL):
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await asyncio.sleep(0)  # sending to a quick caller never pauses, and nothing else would run


def service_header(service: Service) -> dict[str, str]:
    """Make the header that says in which octets packets have their type and subtype: "7,8=0-2047", or "none"."""
    places = []
    for variant, apids in service.config().profile.packets.variants.items():
        if variant.service:
            places.append(f"{variant.service.type},{variant.service.subtype}={list_numbers(apids)}")
    text = " ".join(places) or "none"
    if len(text) >= _LONGEST_SERVICE:
        return {}
    return {"x-dds-service": text}


def at_once(
    service: Service, caller: Caller, submission: Submission, bare: bool = False, with_gaps: bool = False
) -> Stream:
    """Answer on the caller's own connection."""
    chunks = direct.stream(service, caller.name, submission, bare, caller.login_check(service), with_gaps)
    started = cast(direct.Started, next(chunks))
    headers = {"x-dds-request": str(started.id), "x-dds-count": str(started.count), "x-dds-volume": str(started.size)}
    headers |= length_headers(started.length) | attachment(delivered_name(submission.request))
    headers |= describing_headers(service, submission.request, started.notes, started.table)
    return Stream(cast(Generator[Chunk, None, None], chunks), headers)


def describing_headers(
    service: Service, request: Request, notes: tuple[str, ...], table: TableFacts | None
) -> dict[str, str]:
    """Make the headers that say what a stream holds."""
    headers = service_header(service)
    if notes:
        headers["x-dds-notes"] = in_brief(notes)
    if table:
        headers["x-dds-database"] = json.dumps(table.database)[1:-1]  # escaped as in JSON, without the quotes
        headers["x-dds-types"] = table.kinds
        if not (request.envelope or request.binary):
            headers["content-type"] = CONTENT_TYPES[request.shape.form]
    return headers
