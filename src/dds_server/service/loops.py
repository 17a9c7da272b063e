"""Threads that repeat a job until the server stops, and outlive its faults."""

import logging
import threading
from collections.abc import Callable

from sqlalchemy.exc import DBAPIError

from dds_server.errors import DdsError, explain

log = logging.getLogger(__name__)


class Guarded:
    """A job whose fault is logged once, not at each repetition."""

    def __init__(self, name: str, job: Callable[[], object]) -> None:
        self._name = name
        self._job = job
        self._fault: str | None = None

    def __call__(self) -> None:
        try:
            self._job()
        except Exception as error:
            if explain(error) != self._fault:
                expected = isinstance(error, DdsError | OSError | DBAPIError)
                log.error("%s: %s", self._name, explain(error), exc_info=None if expected else error)
            self._fault = explain(error)
        else:
            if self._fault:
                log.info("%s: working again", self._name)
            self._fault = None


class Loop:
    """Runs the job at each interval, and at once when `wake` is set."""

    def __init__(
        self, name: str, job: Callable[[], object], interval: float, wake: threading.Event | None = None
    ) -> None:
        self._job = Guarded(name, job)
        self._interval = interval
        self._wake = wake or threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def _run(self) -> None:
        while not self._stopping:
            self._job()
            self._wake.wait(self._interval)
            self._wake.clear()

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join(3)
