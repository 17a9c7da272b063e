"""The worker role: each claimed request has a thread to itself, up to the configured number."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue

from sqlalchemy.exc import DBAPIError

from dds_server.delivery.lingering import Lingering
from dds_server.service.core import Service
from dds_server.service.queue.leases import Claim
from dds_server.service.requests.worker import serve

POLL = 0.25
"""Seconds between looks for retries that fall due, and for requests that another process admitted."""
_GRACE = 3.0
"""Seconds for which a stop waits for the work in hand."""


class _Workers:
    """The threads that serve claims. They are started as they are needed, and then last."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._threads: set[threading.Thread] = set()
        self._in_hand: set[Claim] = set()
        self._handed_out: SimpleQueue[Claim | None] = SimpleQueue()

    def dispatch(self) -> None:
        """Claim a request for each free worker, and hand it out."""
        free = self._service.config().settings.delivery.workers - len(self._in_hand)
        for claim in self._service.queue.claim_up_to(free):
            if len(self._threads) <= len(self._in_hand):
                thread = threading.Thread(target=self._work, name="worker", daemon=True)
                thread.start()
                self._threads.add(thread)
            self._in_hand.add(claim)
            self._handed_out.put(claim)

    def _work(self) -> None:
        try:
            while claim := self._handed_out.get():
                self._serve(claim)
        finally:
            self._threads.discard(threading.current_thread())

    def _serve(self, claim: Claim) -> None:
        try:
            serve(self._service, claim)
        finally:
            self._in_hand.discard(claim)
            self._service.queue.wake.set()

    def stop(self) -> None:
        """Let the work in hand end, if it does so soon."""
        deadline = time.monotonic() + _GRACE
        threads = self._threads.copy()
        for _ in threads:
            self._handed_out.put(None)
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))


@contextmanager
def running_workers(service: Service) -> Iterator[None]:
    """Serve the queue until the block ends. What is unfinished then is handed back."""
    workers = _Workers(service)
    service.queue.reclaim()
    lingering = Lingering()
    service.lingering = lingering
    with (
        service.parts.loop("dispatch", workers.dispatch, POLL, service.queue.wake),
        service.parts.loop("connections", lingering.close_idle, POLL),
    ):
        yield
    workers.stop()
    service.lingering = None
    lingering.close_all()
    with suppress(DBAPIError):  # the leases then run out by themselves
        service.queue.release_all()
