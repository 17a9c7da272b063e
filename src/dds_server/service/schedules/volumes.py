"""Schedules that build each period's volumes once its late data has had time to come."""

import logging

from dds_server.errors import DdsError
from dds_server.formats.times import HOUR
from dds_server.service.core import Service
from dds_server.service.schedules import firing

_AFTER_A_FAULT = HOUR

log = logging.getLogger(__name__)


def tick(service: Service) -> None:
    for run in firing.runs(service):
        resting = run.progress.fault and run.now < (run.progress.last_run or 0) + _AFTER_A_FAULT
        if run.schedule.volumes is None or resting:
            continue
        media = run.config.profile.media
        for nominal in run.due():
            from dds_server.media.build import Order, build  # most servers never need pycdlib

            end = nominal - run.schedule.delay
            order = Order(end - media.period, end, run.schedule.volumes, media.capacity)
            try:
                for _, path in build(service.store, run.config, order, reissue=False):
                    log.info("schedule %s: built %s", run.name, path)
            except (DdsError, OSError) as error:
                firing.note_fault(run, error)
                run.advance(last_run=run.now, fault=run.progress.fault)
                break
            if not run.advance(fired_until=nominal, last_run=run.now):
                break
