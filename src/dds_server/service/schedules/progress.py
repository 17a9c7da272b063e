"""How far each schedule has come. That lives in SQL, so any node may tick at any time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select, update

from dds_server.archive.query import retrieval
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.store import last_arrival
from dds_server.config.loading import Config
from dds_server.config.settings import Schedule
from dds_server.db.tables import requests, schedules
from dds_server.errors import DamagedArchiveError, DdsError, explain
from dds_server.formats.times import DAY, LATEST, moment
from dds_server.model.refusal import Refusal
from dds_server.model.request import Request, Submission
from dds_server.service.core import Service
from dds_server.service.queue.leases import LONGEST_STEP, SKEW
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import OUTSTANDING, Ticket
from dds_server.service.requests import admission
from dds_server.service.requests.answer import query_of
from dds_server.service.schedules import templates
from dds_server.service.schedules.timetable import Interval, Timetable, calendar
from dds_server.service.schedules.timetable import next_after as next_after

SHARE_OF_QUEUE = 3
"""A schedule that is catching up takes a third of its account's queue at most."""

logger = logging.getLogger(__name__)


def _progress(service: Service) -> dict[str, Any]:
    with service.database.read() as connection:
        return {row.name: row for row in connection.execute(select(schedules))}


def register(service: Service) -> dict[str, Any]:
    """A schedule that is new starts from this moment and this arrival. One with other times goes on from now."""
    config, known = service.config(), _progress(service)
    timetables = {name: timetable_of(config, schedule) for name, schedule in config.settings.schedules.items()}
    wanted = {name: times.key if times else "None" for name, times in timetables.items()}
    if wanted == {name: row.timing for name, row in known.items()}:
        return known
    row, now = schedules.c, service.clock()
    with service.database.write() as connection:
        connection.execute(delete(schedules).where(row.name.not_in(wanted)))
        held = set(connection.scalars(select(row.name)))
        for name, timing in wanted.items():
            start = {"timing": timing, "fired_until": now, "leaps": None}
            if name in held:
                edit = update(schedules).where(row.name == name, row.timing != timing)
                has_stepped_back = row.fired_until.between(now + SKEW, now + LONGEST_STEP)  # the tick will follow that
                connection.execute(edit.where(has_stepped_back).values(timing=timing))
                connection.execute(edit.values(start))
            else:
                connection.execute(
                    insert(schedules), start | {"name": name, "arrival": last_arrival(connection), "skipped": 0}
                )
    return _progress(service)


def cadence(config: Config, schedule: Schedule) -> tuple[int, int] | None:
    """The first nominal time and the interval, if the schedule has one."""
    if schedule.volumes:
        period = config.profile.media.period
        return schedule.start - schedule.start % DAY + period + schedule.delay, period
    return (schedule.start, schedule.every) if schedule.every else None


def timetable_of(config: Config, schedule: Schedule) -> Timetable | None:
    """Its nominal times, if the schedule goes by the clock."""
    if schedule.cron:
        return calendar(schedule.cron, schedule.timezone, schedule.start)
    beat = cadence(config, schedule)
    return Interval(*beat) if beat else None


def next_times(config: Config, schedule: Schedule, after: int, count: int) -> list[int]:
    """Fewer than `count` only if the schedule does not go by the clock, or the calendar ends."""
    times = timetable_of(config, schedule)
    found: list[int] = []
    while times and len(found) < count and (after := times.after(after)) < LATEST:
        found.append(after)
    return found


@dataclass
class Run:
    """One schedule at one tick."""

    service: Service
    config: Config
    name: str
    schedule: Schedule
    progress: Any
    now: int

    @property
    def account(self) -> str:
        return self.config.account_name(self.schedule.account or "") or ""

    def key(self, once: str) -> str:
        """What makes a firing happen only once."""
        return f"schedule:{self.name}:{once}"

    @cached_property
    def timetable(self) -> Timetable | None:
        return timetable_of(self.config, self.schedule)

    def due(self) -> Sequence[int]:
        """The nominal times that have come, and are not yet dealt with."""
        return self.timetable.between(self.progress.fired_until, self.now) if self.timetable else ()

    def requests_for(self, nominal: int, since: int | None = None) -> list[Request]:
        firing = templates.firing(self.config, self.schedule, nominal, since)
        if self.schedule.data_set:  # sent again, it must hold the same packets
            with self.service.database.read() as connection:
                firing = [replace(request, arrivals=(0, last_arrival(connection))) for request in firing]
        return firing

    def advance(self, firing: Sequence[Request] = (), once: str = "", **changes: Any) -> bool:
        """Queue a firing and record the progress, together; unless another node has, or the queue is full."""
        if firing and not self.can_afford(firing):
            return False
        sender = admission.Sender(f"schedule:{self.name}", self.account, signed_in=True)
        verdicts = [admission.judge(self.config, Submission(request), sender, self.now) for request in firing]
        this = schedules.c.name == self.name
        with self.service.database.write() as connection:
            if connection.execute(select(schedules).where(this)).one() != self.progress:
                return False
            if firing and not self.has_room(connection, len(firing)):
                return False
            key = self.key(once)
            tickets = admission.record(
                connection, self.config, verdicts, sender, self.now, once=key, schedule=self.name
            )
            if "pending_arrival" in changes and tickets:
                changes["pending_request"] = tickets[0].id
            changes |= {"last_run": self.now} if firing else {}
            query = update(schedules).where(this).values({"fault": None} | changes)
            self.progress = connection.execute(query.returning(schedules)).one()
        admission.announce(self.service, tickets)
        return True

    def size(self, request: Request) -> int:
        query = query_of(request, templates.source_of(self.config, request), self.now)
        with up_to_date(self.service.store, self.config) as view:
            size = sum(entry.size or 1 for entry in retrieval.catalogue(view, query, self.config))
        return min(size, request.volume or size)

    def can_afford(self, firing: Sequence[Request]) -> bool:
        """What a whole day's quota could carry waits for it. What none could goes ahead, and gets its error."""
        try:
            size, row = sum(map(self.size, firing)), requests.c
        except (Refusal, DamagedArchiveError):  # for the request's own error to report
            return True
        with self.service.database.read() as connection:
            left = allowance(connection, self.config, self.account, self.now)
            uncharged = (row.schedule == self.name) & row.state.in_(OUTSTANDING) & row.size.is_(None)
            ahead = connection.execute(select(requests).where(uncharged)).all()
        if size > replace(left, used=0, system_used=0).remaining:
            return True
        if size > left.remaining:
            raise DdsError(f"a firing of {size} octets waits for tomorrow's quota")
        return size + sum(self.size(Ticket.of(found).request) for found in ahead) <= left.remaining

    def has_room(self, connection: Connection, needed: int) -> bool:
        limit, row = self.config.settings.limits.queue, requests.c
        own = connection.scalar(select(func.count()).where(row.schedule == self.name, row.state.in_(OUTSTANDING))) or 0
        room = admission.room(connection, self.config, self.account)
        return room >= min(needed, limit) and own < max(1, limit // SHARE_OF_QUEUE)


def runs(service: Service) -> list[Run]:
    """In maintenance nothing fires; it is caught up afterwards."""
    config, progress = service.config(), register(service)
    return [
        Run(service, config, name, schedule, progress[name], service.clock())
        for name, schedule in config.settings.schedules.items()
        if schedule.enabled and name in progress and not config.settings.server.maintenance
    ]


def note_fault(run: Run, error: Exception) -> None:
    if explain(error) != run.progress.fault and run.advance(fault=explain(error)):
        logger.error("schedule %s: %s", run.name, explain(error))


def describe(service: Service) -> list[dict[str, Any]]:
    progress, described = _progress(service), []
    for name, schedule in service.config().settings.schedules.items():
        row = progress.get(name)
        with service.database.read() as connection:
            last = connection.execute(
                select(requests).where(requests.c.schedule == name).order_by(requests.c.id.desc()).limit(1)
            ).first()
        upcoming = next_times(service.config(), schedule, row.fired_until if row else service.clock(), 1)
        described.append(
            {
                "name": name,
                "account": schedule.account,
                "does": schedule.summary,
                "enabled": schedule.enabled,
                "last_run": moment(row and row.last_run),
                "last_request": last and last.id,
                "last_state": last and (f"{last.state} ({last.reason})" if last.reason else last.state),
                "next_run": moment(upcoming[0] if upcoming and schedule.enabled else None),
                "skipped": row.skipped if row else 0,
                "fault": row and row.fault,
            }
        )
    return described
