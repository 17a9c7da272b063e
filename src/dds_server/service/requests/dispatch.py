"""The worker role: a thread for each claimed request, up to the configured number."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy.exc import DBAPIError

from dds_server.service.core import Service
from dds_server.service.queue.leases import Claim
from dds_server.service.requests.worker import serve

POLL = 0.25
"""For retries that fall due, and for requests that another process admitted."""
_GRACE = 3.0


@contextmanager
def running_workers(service: Service) -> Iterator[None]:
    busy: set[threading.Thread] = set()

    def work(claim: Claim) -> None:
        try:
            serve(service, claim)
        finally:
            busy.discard(threading.current_thread())
            service.queue.wake.set()

    def dispatch() -> None:
        for claim in service.queue.claim_up_to(service.config().settings.delivery.workers - len(busy)):
            thread = threading.Thread(target=work, args=[claim], name="worker", daemon=True)
            busy.add(thread)
            thread.start()

    service.queue.reclaim()
    with service.parts.loop("dispatch", dispatch, POLL, service.queue.wake):
        yield
    deadline = time.monotonic() + _GRACE
    for thread in list(busy):
        thread.join(max(0, deadline - time.monotonic()))
    with suppress(DBAPIError):  # the leases then run out by themselves
        service.queue.release_all()
