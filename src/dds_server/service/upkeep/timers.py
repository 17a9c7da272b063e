"""The scheduler role: APScheduler supplies the ticks, and each job keeps its own progress."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler

from dds_server.archive.upkeep.compaction import compact
from dds_server.service.core import Service
from dds_server.service.loops import Guarded
from dds_server.service.schedules import firing, volumes
from dds_server.service.upkeep import expiry

log = logging.getLogger(__name__)


def _compact(service: Service) -> None:
    merged, made = compact(service.store, wait=False)
    if merged:
        log.info("compacted %d segments into %d", merged, made)


def _expire(service: Service) -> None:
    if removed := {kind: count for kind, count in expiry.prune(service).items() if count}:
        log.info("retention removed %s", ", ".join(f"{kind}: {count}" for kind, count in removed.items()))


@contextmanager
def scheduling(service: Service) -> Iterator[None]:
    """Each job has a scheduler's daemon thread to itself: a long one delays neither the others nor a stop."""
    firing.register(service)
    jobs: dict[str, tuple[Callable[[Service], None], float]] = {
        "schedules": (firing.tick, 0.5),
        "volumes": (volumes.tick, 5),
        "compaction": (_compact, 10),
        "retention": (_expire, 600),
    }
    started = []
    for name, (job, seconds) in jobs.items():
        timer = BackgroundScheduler(timezone=UTC, executors={"default": DebugExecutor()})
        timer.add_job(
            Guarded(name, lambda job=job: job(service)),  # type: ignore[misc]
            "interval",
            seconds=seconds,
            next_run_time=datetime.now(UTC),
            misfire_grace_time=None,
            coalesce=True,
        )
        timer.start()
        started.append(timer)
    try:
        yield
    finally:
        for timer in started:
            timer.pause()
