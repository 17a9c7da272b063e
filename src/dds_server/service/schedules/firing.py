"""Automatic deliveries (ESA RO-ESC-IF-5003, 6.2). Progress lives in SQL, so any node may tick at any time."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select, update

from dds_server.archive.query import retrieval
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.storage.store import last_arrival
from dds_server.config.loading import Config
from dds_server.config.settings import Schedule
from dds_server.config.sources import AUXILIARY
from dds_server.db.tables import auxiliary, requests, schedules
from dds_server.errors import DamagedArchiveError, DdsError, explain
from dds_server.formats.times import DAY
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Destination, Request, Submission
from dds_server.service.core import Service
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket
from dds_server.service.requests import admission, history
from dds_server.service.requests.answer import query_of
from dds_server.service.schedules import templates

SHARE_OF_QUEUE = 3
"""A schedule that is catching up takes a third of its account's queue at most."""

logger = logging.getLogger(__name__)


def _progress(service: Service) -> dict[str, Any]:
    with service.database.read() as connection:
        return {row.name: row for row in connection.execute(select(schedules))}


def register(service: Service) -> dict[str, Any]:
    """A schedule that is new starts from this moment and this arrival. One with other times goes on from now."""
    config, known = service.config(), _progress(service)
    wanted = {name: str(cadence(config, schedule)) for name, schedule in config.settings.schedules.items()}
    if wanted == {name: row.timing for name, row in known.items()}:
        return known
    row, now = schedules.c, service.clock()
    with service.database.write() as connection:
        connection.execute(delete(schedules).where(row.name.not_in(wanted)))
        held = set(connection.scalars(select(row.name)))
        for name, timing in wanted.items():
            start = {"timing": timing, "fired_until": now}
            if name in held:
                connection.execute(update(schedules).where(row.name == name, row.timing != timing).values(start))
            else:
                connection.execute(
                    insert(schedules), start | {"name": name, "arrival": last_arrival(connection), "skipped": 0}
                )
    return _progress(service)


def cadence(config: Config, schedule: Schedule) -> tuple[int, int] | None:
    """The first nominal time and the interval, if the schedule goes by the clock."""
    if schedule.volumes:
        period = config.profile.media.period
        return schedule.start - schedule.start % DAY + period + schedule.delay, period
    return (schedule.start, schedule.every) if schedule.every else None


def next_after(first: int, every: int, time: int) -> int:
    return first + max(0, (time - first) // every + 1) * every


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

    def due(self) -> range:
        beat = cadence(self.config, self.schedule)
        return range(next_after(*beat, self.progress.fired_until), self.now + 1, beat[1]) if beat else range(0)

    def advance(self, firing: Sequence[Request] = (), once: str = "", **changes: Any) -> bool:
        """Queue a firing and record the progress, together; unless another node has, or the queue is full."""
        if firing and not self._affordable(firing):
            return False
        sender = admission.Sender(f"schedule:{self.name}", self.account, signed_in=True)
        verdicts = [admission.judge(self.config, Submission(request), sender, self.now) for request in firing]
        this = schedules.c.name == self.name
        with self.service.database.write() as connection:
            if connection.execute(select(schedules).where(this)).one() != self.progress:
                return False
            if firing and not self._has_room(connection, len(firing)):
                return False
            key = f"{sender.origin}:{once}"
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
        with snapshot(self.service.store) as view:
            size = sum(entry.size or 1 for entry in retrieval.catalogue(view, query, self.config))
        return min(size, request.volume or size)

    def _affordable(self, firing: Sequence[Request]) -> bool:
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

    def _has_room(self, connection: Connection, needed: int) -> bool:
        limit, row = self.config.settings.limits.queue, requests.c
        own = connection.scalar(select(func.count()).where(row.schedule == self.name, row.state.in_(OUTSTANDING))) or 0
        room = admission.room(connection, self.config, self.account)
        return room >= min(needed, limit) and own < max(1, limit // SHARE_OF_QUEUE)


def _periodic(run: Run) -> None:
    due = run.due()
    missed = max(0, len(due) - run.schedule.catch_up)
    if missed and run.advance(fired_until=due[missed - 1], skipped=run.progress.skipped + missed):
        logger.warning("schedule %s: %d firings are beyond catch_up and are skipped", run.name, missed)
    for nominal in due[missed:]:
        firing = templates.firing(run.config, run.schedule, nominal)
        if run.schedule.data_set:  # sent again, it must hold the same packets
            with run.service.database.read() as connection:
                firing = [replace(request, arrivals=(0, last_arrival(connection))) for request in firing]
        if not run.advance(firing, str(nominal), fired_until=nominal):
            return


def _settled(run: Run) -> bool:
    """Whether the last firing is out of the way. Only a delivery moves the starting point."""
    if run.progress.pending_request is None:
        return True
    try:
        last = history.ticket(run.service, run.progress.pending_request)
        if last.state in OUTSTANDING or (last.state == State.FAILED and not run.due()):
            return False
        if last.state == State.FAILED:  # the next firing carries its data, so the operator must not retry it too
            history.cancel(run.service, last.id, only=[State.FAILED])
        sent = last.state == State.DELIVERED or (last.refusal and last.refusal.reason == Reason.NO_DATA)
    except history.NoSuchRequestError:
        sent = False
    except history.WrongStateError:
        return False
    arrival = run.progress.pending_arrival if sent else run.progress.arrival
    return run.advance(arrival=arrival, pending_request=None, pending_arrival=None)


def _whatever_is_new(run: Run) -> None:
    if not _settled(run) or not (due := run.due()):
        return
    (request,) = templates.firing(run.config, run.schedule, due[-1])
    first = run.progress.arrival
    with run.service.database.read() as connection:
        quota, last = allowance(connection, run.config, run.account, run.now).remaining, last_arrival(connection)

    def size(last: int) -> int:
        return run.size(replace(request, arrivals=(first, last)))

    if (whole := size(last)) > quota:  # a backlog larger than the quota goes a few ingests at a time
        ingests = range(first + 1, last + 1)
        last = first + max(bisect_right(ingests, quota, key=size), bisect_right(ingests, 0, key=size) + 1)
    if whole:
        run.advance([replace(request, arrivals=(first, last))], str(due[-1]), fired_until=due[-1], pending_arrival=last)
    else:
        run.advance(fired_until=due[-1], arrival=last)


def _forward(run: Run) -> None:
    row = auxiliary.c
    query = select(auxiliary).where(row.arrival > run.progress.arrival, ~row.retired).order_by(row.arrival).limit(100)
    with run.service.database.read() as connection:
        files = connection.execute(query.where(row.source.in_(templates.forwarded(run.config, run.schedule)))).all()
    for file in files:
        destination = Destination(file.name, run.schedule.directory, run.schedule.target)
        request = Request(run.config.profile.dialect, AUXILIARY, file.source, destination=destination, envelope=False)
        if not run.advance(
            [replace(request, arrivals=(file.arrival - 1, file.arrival))], f"file{file.id}", arrival=file.arrival
        ):
            return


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


def tick(service: Service) -> None:
    for run in runs(service):
        try:
            if run.schedule.forward:
                _forward(run)
            elif run.schedule.window == "new":
                _whatever_is_new(run)
            elif run.schedule.every:
                _periodic(run)
        except (DdsError, OSError) as error:
            note_fault(run, error)


def describe(service: Service) -> list[dict[str, Any]]:
    progress, described = _progress(service), []
    for name, schedule in service.config().settings.schedules.items():
        row = progress.get(name)
        with service.database.read() as connection:
            last = connection.execute(
                select(requests).where(requests.c.schedule == name).order_by(requests.c.id.desc()).limit(1)
            ).first()
        beat = cadence(service.config(), schedule)
        upcoming = next_after(*beat, row.fired_until if row else service.clock()) if beat else None
        described.append(
            {
                "name": name,
                "account": schedule.account,
                "does": schedule.summary,
                "enabled": schedule.enabled,
                "last_run": history.moment(row and row.last_run),
                "last_request": last and last.id,
                "last_state": last and (f"{last.state} ({last.reason})" if last.reason else last.state),
                "next_run": history.moment(upcoming if schedule.enabled else None),
                "skipped": row.skipped if row else 0,
                "fault": row and row.fault,
            }
        )
    return described
