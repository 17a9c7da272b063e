"""How far each schedule has come. That lives in SQL, so any node may tick at any time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select, update

from dds_server.archive.query import summing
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
    """Make the table of progress agree with the configuration, and return its rows by name.

    A new schedule starts from this moment and the latest ingest. One whose times were edited goes on from now.
    """
    config = service.config()
    known = _progress(service)
    timetables = {name: timetable_of(config, schedule) for name, schedule in config.settings.schedules.items()}
    wanted = {name: times.key if times else "None" for name, times in timetables.items()}
    if wanted == {name: row.timing for name, row in known.items()}:
        return known
    row = schedules.c
    now = service.clock()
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
                new = start | {"name": name, "arrival": last_arrival(connection), "skipped": 0}
                connection.execute(insert(schedules), new)
    return _progress(service)


def cadence(config: Config, schedule: Schedule) -> tuple[int, int] | None:
    """Return the first nominal time and the interval, if the schedule has one."""
    if schedule.volumes:
        period = config.profile.media.period
        midnight = schedule.start - schedule.start % DAY
        return midnight + period + schedule.delay, period
    if schedule.every:
        return schedule.start, schedule.every
    return None


def timetable_of(config: Config, schedule: Schedule) -> Timetable | None:
    """Return a schedule's nominal times, if it goes by the clock."""
    if schedule.cron:
        return calendar(schedule.cron, schedule.timezone, schedule.start)
    beat = cadence(config, schedule)
    return Interval(*beat) if beat else None


def next_times(config: Config, schedule: Schedule, after: int, count: int) -> list[int]:
    """List the next `count` nominal times: fewer if the calendar ends, and none if it does not go by the clock."""
    times = timetable_of(config, schedule)
    found: list[int] = []
    while times and len(found) < count:
        after = times.after(after)
        if after >= LATEST:
            break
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
    """Its row of the table `schedules`, as this node last saw it."""
    now: int

    @property
    def account(self) -> str:
        return self.config.account_name(self.schedule.account or "") or ""

    def key(self, once: str) -> str:
        """Return the key under which a firing is logged, which makes it happen only once."""
        return f"schedule:{self.name}:{once}"

    @cached_property
    def timetable(self) -> Timetable | None:
        return timetable_of(self.config, self.schedule)

    def due(self) -> Sequence[int]:
        """Return the nominal times that have come, and are not yet dealt with."""
        if not self.timetable:
            return ()
        return self.timetable.between(self.progress.fired_until, self.now)

    def requests_for(self, nominal: int, since: int | None = None) -> list[Request]:
        firing = templates.firing(self.config, self.schedule, nominal, since)
        if self.schedule.data_set:  # sent again, it must hold the same packets
            with self.service.database.read() as connection:
                firing = [replace(request, arrivals=(0, last_arrival(connection))) for request in firing]
        return firing

    def advance(self, firing: Sequence[Request] = (), once: str = "", **changes: Any) -> bool:
        """Queue a firing and make these changes to the progress, in one transaction.

        Returns False, and does neither, if another node was first, the queue is full or the firing has to wait.
        """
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
            if firing:
                changes["last_run"] = self.now
            query = update(schedules).where(this).values({"fault": None} | changes)
            self.progress = connection.execute(query.returning(schedules)).one()
        admission.announce(self.service, tickets)
        return True

    def size(self, request: Request) -> int:
        """Return the octets that a request would bring now. An empty file counts as one, so 0 means no data."""
        query = query_of(request, templates.source_of(self.config, request), self.now)
        with up_to_date(self.service.store, self.config) as view:
            size = sum(entry.size or 1 for entry in summing.catalogue(view, query, self.config))
        return min(size, request.volume or size)

    def can_afford(self, firing: Sequence[Request]) -> bool:
        """Say whether the quota has room for a firing, after those of this schedule that are not yet charged.

        Raises DdsError if it has to wait until tomorrow. One that is too large for any day's quota goes ahead, and gets
        its error.
        """
        try:
            size = sum(map(self.size, firing))
        except (Refusal, DamagedArchiveError):  # for the request's own error to report
            return True
        row = requests.c
        with self.service.database.read() as connection:
            left = allowance(connection, self.config, self.account, self.now)
            uncharged = (row.schedule == self.name) & row.state.in_(OUTSTANDING) & row.size.is_(None)
            ahead = connection.execute(select(requests).where(uncharged)).all()
        whole_day = replace(left, used=0, system_used=0).remaining
        if size > whole_day:
            return True
        if size > left.remaining:
            raise DdsError(f"a firing of {size} octets waits for tomorrow's quota")
        size_ahead = sum(self.size(Ticket.of(found).request) for found in ahead)
        return size + size_ahead <= left.remaining

    def has_room(self, connection: Connection, needed: int) -> bool:
        """Say whether the account's queue takes so many requests, and the schedule has not used up its share."""
        limit = self.config.settings.limits.queue
        row = requests.c
        own = connection.scalar(select(func.count()).where(row.schedule == self.name, row.state.in_(OUTSTANDING))) or 0
        room = admission.room(connection, self.config, self.account)
        return room >= min(needed, limit) and own < max(1, limit // SHARE_OF_QUEUE)


def runs(service: Service) -> list[Run]:
    """List the enabled schedules for one tick. In maintenance there are none, and they catch up afterwards."""
    config = service.config()
    progress = register(service)
    if config.settings.server.maintenance:
        return []
    return [
        Run(service, config, name, schedule, progress[name], service.clock())
        for name, schedule in config.settings.schedules.items()
        if schedule.enabled and name in progress
    ]


def note_fault(run: Run, error: Exception) -> None:
    """Record and log a schedule's fault, unless it is the one that is recorded."""
    fault = explain(error)
    if fault != run.progress.fault and run.advance(fault=fault):
        logger.error("schedule %s: %s", run.name, fault)


def describe(service: Service) -> list[dict[str, Any]]:
    """Describe each schedule, with its last request and its next time."""
    progress = _progress(service)
    configured = service.config().settings.schedules
    return [_describe_one(service, name, schedule, progress.get(name)) for name, schedule in configured.items()]


def _describe_one(service: Service, name: str, schedule: Schedule, row: Any) -> dict[str, Any]:
    """Describe a schedule. Its row of progress is None until a scheduler has seen it."""
    newest = select(requests).where(requests.c.schedule == name).order_by(requests.c.id.desc()).limit(1)
    with service.database.read() as connection:
        last = connection.execute(newest).first()
    reached = row.fired_until if row else service.clock()
    upcoming = next_times(service.config(), schedule, reached, 1)
    described = {
        "name": name,
        "account": schedule.account,
        "does": schedule.summary,
        "enabled": schedule.enabled,
        "last_run": None,
        "last_request": None,
        "last_state": None,
        "next_run": None,
        "skipped": 0,
        "fault": None,
    }
    if row:
        described |= {"last_run": moment(row.last_run), "skipped": row.skipped, "fault": row.fault}
    if last:
        described["last_request"] = last.id
        described["last_state"] = f"{last.state} ({last.reason})" if last.reason else last.state
    if upcoming and schedule.enabled:
        described["next_run"] = moment(upcoming[0])
    return described
