"""Followers of packets or values. One that has nothing to take holds no thread."""

import json
import os
import threading
import time
from collections.abc import Generator
from contextlib import closing, suppress
from pathlib import Path
from typing import cast

import anyio
from starlette.types import Receive, Scope, Send

from dds_server.archive.query.following import LOOK_EVERY
from dds_server.formats import resumable
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Submission
from dds_server.service.core import Service
from dds_server.service.queue.leases import LeaseLostError
from dds_server.service.requests import history
from dds_server.service.requests.follow import Following, follow
from dds_server.web.downloads import Stream, describing_headers
from dds_server.web.faults import described
from dds_server.web.identity import Caller

MAX_FOLLOWERS = 64
"""The most followers that one node serves."""

# Seconds between two looks at the journals. They count as busy for `_BUSY_FOR` seconds after a change.
_BUSY_PAUSE = 0.01
_QUIET_PAUSE = 0.04
_BUSY_FOR = 5


class Followers:
    """Counts a node's followers, and looks at the journals once for all of them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._looked_at = 0.0
        self._changed_at = 0.0
        self._sizes: dict[str, int] = {}
        self.places = threading.Semaphore(MAX_FOLLOWERS)
        self.stopping = False

    def sizes(self) -> dict[str, int]:
        """Return each journal's size. It is the same object for as long as nothing changes."""
        now = time.monotonic()
        if now > self._looked_at + _BUSY_PAUSE / 2:
            self._looked_at = now
            with suppress(OSError), os.scandir(self._folder) as entries:
                sizes = {entry.name: entry.stat().st_size for entry in entries}
                if sizes != self._sizes:
                    self._sizes = sizes
                    self._changed_at = now
        return self._sizes

    async def wait_for_news(self, seen: dict[str, int]) -> None:
        """Wait until the journals' sizes are no longer those that were seen, or for `LOOK_EVERY` at most."""
        deadline = time.monotonic() + LOOK_EVERY
        while self.sizes() is seen and time.monotonic() < deadline:
            is_busy = time.monotonic() < self._changed_at + _BUSY_FOR
            await anyio.sleep(_BUSY_PAUSE if is_busy else _QUIET_PAUSE)


class _Endless(Stream):
    """A follower's stream. After an empty chunk it waits for news, and at its end it gives its place back."""

    followers: Followers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self.followers.places.release()

    async def make(self) -> bool:
        seen = self.followers.sizes()
        has_more = await super().make()
        if not has_more:
            await self.followers.wait_for_news(seen)
        return has_more


def _was_cancelled(service: Service, number: int) -> bool:
    """Say whether a person ended the request. Its state is the same if its server stalled or stopped."""
    status = history.describe(service, history.ticket(service, number), with_attempts=True)
    return any(attempt["fault"] == "cancelled" for attempt in status["attempts"])


def _with_closing_error(
    service: Service, number: int, pieces: Generator[bytes, None, None]
) -> Generator[bytes, None, None]:
    """End a resumable flow with the reason, so that its caller knows whether to come again."""
    error: dict[str, object]
    try:
        with closing(pieces):
            yield from pieces
        return
    except Refusal as refusal:
        error = described(service, refusal)
    except LeaseLostError:
        if not _was_cancelled(service, number):
            raise
        error = {"number": None, "reason": None, "message": f"Request {number} was cancelled.", "detail": ""}
    yield resumable.pack(resumable.Piece.ERROR, json.dumps({"error": error}).encode())


def following(
    service: Service,
    followers: Followers,
    caller: Caller,
    submission: Submission,
    bare: bool,
    cursor: str | None = None,
) -> Stream:
    """Answer with a flow that has no end. With a cursor, even an empty one, it is resumable."""
    if not followers.places.acquire(blocking=False):
        raise Refusal(Reason.UNAVAILABLE, f"this server has {MAX_FOLLOWERS} followers, which is its limit")
    check_login = caller.login_check(service)

    def check() -> None:
        if followers.stopping:
            raise Refusal(Reason.UNAVAILABLE, "the server is stopping")
        check_login()

    try:
        chunks = follow(service, caller.name, submission, bare, check, cursor)
        started = cast(Following, next(chunks))
        headers = {"x-dds-request": str(started.id), "x-accel-buffering": "no"}
        headers |= describing_headers(service, submission.request, started.notes, started.table)
        body = cast(Generator[bytes, None, None], chunks)
        if cursor is not None:
            headers["content-type"] = resumable.CONTENT_TYPE
            body = _with_closing_error(service, started.id, body)
        response = _Endless(body, headers, ahead=1)
    except BaseException:
        followers.places.release()
        raise
    response.followers = followers
    return response
