"""Threads that repeat a job until the server stops, and outlive its faults."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sqlalchemy.exc import DBAPIError

from dds_server.errors import DdsError, explain

log = logging.getLogger(__name__)


class Guarded:
    """A job whose fault is logged once, not at each repetition."""

    def __init__(self, name: str, job: Callable[[], object]) -> None:
        self._name = name
        self._job = job
        self.fault: str | None = None

    def __call__(self) -> None:
        try:
            self._job()
        except Exception as error:
            if explain(error) != self.fault:
                expected = isinstance(error, DdsError | OSError | DBAPIError)
                log.error("%s: %s", self._name, explain(error), exc_info=None if expected else error)
            self.fault = explain(error)
        else:
            if self.fault:
                log.info("%s: working again", self._name)
            self.fault = None


class Parts:
    """The loops and listeners of one process, so that it can tell when one has died or keeps failing."""

    def __init__(self) -> None:
        self._alive: dict[str, Callable[[], bool]] = {}
        self.jobs: dict[str, Guarded] = {}

    @contextmanager
    def watching(self, name: str, is_alive: Callable[[], bool]) -> Iterator[None]:
        """Watch a part until the block ends."""
        self._alive[name] = is_alive
        try:
            yield
        finally:
            del self._alive[name]

    @contextmanager
    def loop(
        self, name: str, job: Callable[[], object], interval: float, wake: threading.Event | None = None
    ) -> Iterator[None]:
        """Run a Loop, and watch it, until the block ends."""
        loop = Loop(name, job, interval, wake)
        self.jobs[name] = loop.job
        with loop, self.watching(name, loop.is_alive):
            yield

    def dead(self) -> list[str]:
        """Name the parts that have stopped by themselves."""
        return [name for name, is_alive in list(self._alive.items()) if not is_alive()]

    def failing(self) -> dict[str, str]:
        """Return the fault of each job whose last run failed."""
        return {name: job.fault for name, job in list(self.jobs.items()) if job.fault}


class Loop:
    """Runs the job at each interval, and at once when `wake` is set. It does not go by the time of day."""

    def __init__(
        self, name: str, job: Callable[[], object], interval: float, wake: threading.Event | None = None
    ) -> None:
        self.job = Guarded(name, job)
        self._interval = interval
        self._wake = wake or threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self.is_alive = self._thread.is_alive

    def _run(self) -> None:
        while not self._stopping:
            self.job()
            self._wake.wait(self._interval)
            self._wake.clear()

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join(3)
