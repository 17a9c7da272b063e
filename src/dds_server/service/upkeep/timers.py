"""The scheduler role: all that runs by itself. The timers do not go by the time of day, so no clock step stops them."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from dds_server.archive.upkeep.compaction import compact
from dds_server.archive.upkeep.integrity import Patrol
from dds_server.archive.upkeep.packing import pack
from dds_server.archive.upkeep.retention import last_older_than
from dds_server.db.database import BusyError
from dds_server.formats.text import format_size
from dds_server.formats.times import DAY, HOUR, SECOND, format_span
from dds_server.service.backups import routine
from dds_server.service.backups.record import Alarm
from dds_server.service.core import Service
from dds_server.service.schedules import firing, progress, volumes
from dds_server.service.upkeep import expiry

log = logging.getLogger(__name__)


def _compact(service: Service) -> None:
    merged, made = compact(service.store, wait=False, reserve=service.config().settings.limits.min_free_space)
    if merged:
        log.info("compacted %d segments into %d", merged, made)


def _pack(service: Service) -> None:
    settings = service.config().settings
    if settings.archive.pack_after is None:
        return
    last_old_ingest = last_older_than(service.store, settings.archive.pack_after)
    if not last_old_ingest:
        return
    with suppress(BusyError):
        done = pack(service.store, last_old_ingest, wait=False, reserve=settings.limits.min_free_space)
        if done.segments:
            before = format_size(done.before)
            log.info("packed %d segments of %s into %s", done.segments, before, format_size(done.after))
        for fault in done.faults:
            log.error("%s", fault)


class Expiring:
    """Applies retention; but not for a day after the clock has leapt ahead, since deleting cannot be taken back."""

    def __init__(self, service: Service, elapsed: Callable[[], float] = time.monotonic) -> None:
        self._service = service
        self._elapsed_seconds = elapsed
        self._offset = service.clock() - self._elapsed()
        """How far the clock is ahead of the elapsed time. That changes when the clock steps."""
        self._resumes = 0
        """The elapsed time from which retention is applied again."""

    def _elapsed(self) -> int:
        return int(self._elapsed_seconds() * SECOND)

    def __call__(self) -> None:
        offset = self._service.clock() - self._elapsed()
        leap = offset - self._offset
        self._offset = offset
        if leap > HOUR:
            self._resumes = self._elapsed() + DAY
            log.warning("the clock has leapt %s ahead; retention rests for a day", format_span(leap // HOUR * HOUR))
        if self._elapsed() < self._resumes:
            return
        removed = [f"{kind}: {count}" for kind, count in expiry.prune(self._service).items() if count]
        if removed:
            log.info("retention removed %s", ", ".join(removed))


@contextmanager
def scheduling(service: Service) -> Iterator[None]:
    """Run the scheduler's jobs, each every so many seconds. Each has a thread, so a long one delays no other."""
    progress.register(service)
    alarm = Alarm(service)
    jobs: dict[str, tuple[Callable[[], None], float]] = {
        "schedules": (lambda: firing.tick(service), 0.5),
        "volumes": (lambda: volumes.tick(service), 5),
        "compaction": (lambda: _compact(service), 10),
        "packing": (lambda: _pack(service), 7),
        "patrol": (Patrol(service.store).step, 10),
        "retention": (Expiring(service), 600),
        "backups": (lambda: routine.tick(service, alarm), 2),
        "last backup": (lambda: routine.look_after(service), 600),
    }
    with ExitStack() as stack:
        for name, (job, seconds) in jobs.items():
            stack.enter_context(service.parts.loop(name, job, seconds))
        yield
