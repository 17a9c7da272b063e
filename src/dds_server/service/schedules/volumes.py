"""Schedules that build each period's volumes once its late data has had time to come."""

import logging

from sqlalchemy import func, select

from dds_server.archive.query import retrieval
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
    for run in progress.runs(service):
        resting = run.progress.fault and abs(run.now - (run.progress.last_run or 0)) < _AFTER_A_FAULT
        if run.schedule.volumes is None or resting:
            continue
        try:
            clocksteps.follow(run)
        except DdsError as error:
            progress.note_fault(run, error)
        media = run.config.profile.media
        for nominal in run.due():
            from dds_server.media.build import Order, build  # most servers never need pycdlib

            end = nominal - run.schedule.delay
            order = Order(end - media.period, end, run.schedule.volumes, media.capacity)
            try:
                too_early = nominal <= (run.progress.furthest or 0) and _has_grown(run, order.since, end)
                for _, path in build(service.store, run.config, order, reissue=too_early):
                    log.info("schedule %s: built %s", run.name, path)
            except (DdsError, OSError) as error:
                progress.note_fault(run, error)
                run.advance(last_run=run.now, fault=run.progress.fault)
                break
            if not run.advance(fired_until=nominal, last_run=run.now):
                break


def _has_grown(run: progress.Run, since: int, before: int) -> bool:
    """Whether data for this period has come since its volumes were built."""
    with run.service.database.read() as connection:
        built = connection.scalar(select(func.max(volumes.c.arrival)).where(volumes.c.period == since)) or 0
    query = Query(run.config.sources.resolve(ANY, ANY), window(since, before), (built, LATEST))
    with snapshot(run.service.store) as view:
        return bool(retrieval.catalogue(view, query, run.config))
