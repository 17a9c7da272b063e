"""Schedules that build each period's volumes once its late data has had time to come."""

import logging

from sqlalchemy import func, select

from dds_server.archive.query import summing
from dds_server.archive.query.question import Query
from dds_server.archive.storage.snapshot import snapshot
from dds_server.config.sources import ANY
from dds_server.db.tables import volumes
from dds_server.errors import DdsError
from dds_server.formats.times import HOUR, LATEST
from dds_server.model.filters import window
from dds_server.service.core import Service
from dds_server.service.schedules import clocksteps, progress

_AFTER_A_FAULT = HOUR

log = logging.getLogger(__name__)


def tick(service: Service) -> None:
    """Build the volumes that are due. A schedule that has had a fault rests for a while."""
    for run in progress.runs(service):
        is_resting = run.progress.fault and abs(run.now - (run.progress.last_run or 0)) < _AFTER_A_FAULT
        if run.schedule.volumes is None or is_resting:
            continue
        try:
            clocksteps.follow(run)
        except DdsError as error:
            progress.note_fault(run, error)
        for nominal in run.due():
            if not _build(run, nominal):
                break


def _build(run: progress.Run, nominal: int) -> bool:
    """Build the volumes of one nominal time, and say whether the next may follow."""
    from dds_server.media.build import Order, build  # most servers never need pycdlib

    assert run.schedule.volumes is not None
    media = run.config.profile.media
    end = nominal - run.schedule.delay
    order = Order(end - media.period, end, run.schedule.volumes, media.capacity)
    is_passed_again = nominal <= (run.progress.furthest or 0)
    try:
        was_too_early = is_passed_again and _has_grown(run, order.since, end)
        for _, path in build(run.service.store, run.config, order, reissue=was_too_early):
            log.info("schedule %s: built %s", run.name, path)
    except (DdsError, OSError) as error:
        progress.note_fault(run, error)
        run.advance(last_run=run.now, fault=run.progress.fault)
        return False
    return run.advance(fired_until=nominal, last_run=run.now)


def _has_grown(run: progress.Run, since: int, before: int) -> bool:
    """Say whether data for this period has come since its volumes were built."""
    with run.service.database.read() as connection:
        built = connection.scalar(select(func.max(volumes.c.arrival)).where(volumes.c.period == since)) or 0
    query = Query(run.config.sources.resolve(ANY, ANY), window(since, before), (built, LATEST))
    with snapshot(run.service.store) as view:
        return bool(summing.catalogue(view, query, run.config))
