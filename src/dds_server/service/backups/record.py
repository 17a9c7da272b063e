"""When the last whole backup was made, and when the next is due."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from sqlalchemy import insert, select, update

from dds_server.archive.storage import troubles
from dds_server.config.settings import Backup
from dds_server.db.tables import backups
from dds_server.formats.text import printable
from dds_server.formats.times import HOUR, MINUTE, SECOND, format_span, moment
from dds_server.service.core import Service
from dds_server.service.queue.leases import SKEW
from dds_server.service.schedules.timetable import calendar

ELSEWHERE = ""
"""The place of the backups that are made by hand, and not where `[backup]` says."""
LATE_AFTER = 6 * HOUR
ABSENT = "backup absent"
UNSOUND = "backup unsound"
"""The kinds of trouble that a backup can prove to have later: a file is not there, or does not read as it should."""

_LONGEST_FAULT = 2000


def _write(service: Service, place: str, **columns: Any) -> None:
    with service.database.write() as connection:
        updated = connection.execute(update(backups).where(backups.c.place == place).values(columns))
        if not updated.rowcount:
            connection.execute(insert(backups).values(place=place, **columns))


def _row(service: Service, place: str) -> Any:
    with service.database.read() as connection:
        return connection.execute(select(backups).where(backups.c.place == place)).first()


def note_made(service: Service, place: str, started: int, address: str, faults: Sequence[str]) -> None:
    """Note a finished backup. A whole one ends the troubles of the last, and one with faults counts as a failure."""
    if faults:
        note_failure(service, place, started, f"{address} is not whole: {faults[0]}", None)
        return
    past = {address, last_whole(service, place) or address}
    _write(service, place, tried_at=started, whole_at=started, whole=printable(address), fault=None, retry_at=None)
    for subject, kind in product(past, (ABSENT, UNSOUND)):
        note_trouble(service, subject, kind, None)


def note_checked(service: Service, address: str, faults: Sequence[str]) -> None:
    """Note what the reading of a backup has found, if that is the last whole one of `[backup]`."""
    settings = service.config().settings.backup
    if not settings:
        return
    last = last_whole(service, settings.to)
    if last and Path(last).resolve() == Path(address).resolve():
        note_trouble(service, last, UNSOUND, next(iter(faults), None))


def last_whole(service: Service, place: str) -> str | None:
    """Return the address of the last backup there that was whole when it was made."""
    row = _row(service, place)
    return row.whole if row else None


def note_trouble(service: Service, address: str, kind: str, fault: str | None) -> None:
    """Note what is wrong with a backup that was whole; or, with no fault, that this is over."""
    troubles.set_trouble(service.database, kind, printable(address), fault and printable(fault), service.clock())


def note_failure(service: Service, place: str, started: int, fault: str, retry_at: int | None) -> None:
    """Note a try that failed. With `retry_at`, the next comes by then, whatever the calendar says."""
    _write(service, place, tried_at=started, fault=printable(fault)[:_LONGEST_FAULT], retry_at=retry_at)


def _next_time(settings: Backup, row: Any) -> int:
    nominal = calendar(settings.cron, settings.timezone).after(row.tried_at)
    return min(nominal, row.retry_at or nominal)


class Alarm:
    """Says when one node should make a backup.

    A last try that lies in the future means that a clock is or was wrong. The node then counts from when it first saw
    that. It does not correct the record, since a node with a faster clock would then back up again and again.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._counts_from: int | None = None

    def is_due(self, settings: Backup) -> bool:
        """Say whether a time has passed since the last try. A new place counts from now."""
        now = self._service.clock()
        row = _row(self._service, settings.to)
        if row is None:
            _write(self._service, settings.to, tried_at=now)
            return False
        if row.tried_at <= now + SKEW:
            self.reset()
            return _next_time(settings, row) <= now
        self._counts_from = min(self._counts_from or now, now)
        return calendar(settings.cron, settings.timezone).after(self._counts_from) <= now

    def reset(self) -> None:
        self._counts_from = None


@dataclass(frozen=True)
class BackupState:
    """How the backups stand, for `dds status` and /metrics."""

    to: str | None
    last_whole: str | None
    """The address of the newest whole backup: where `[backup]` says, if there is that table."""
    last_whole_at: str | None
    age_seconds: int | None
    """It is None also if the backup was made in what is now the future."""
    next_at: str | None
    fault: str | None
    """What went wrong in the last try where `[backup]` says, and any harm to the last whole backup since."""
    is_late: bool

    @property
    def summary(self) -> str:
        if not self.last_whole:
            return "No whole backup is on record"
        if self.age_seconds is None:
            return f"The last whole backup is of unknown age: {self.last_whole}"
        return f"The last whole backup is {_roughly(self.age_seconds * SECOND)} old: {self.last_whole}"

    def in_words(self) -> list[str]:
        """List what needs attention."""
        lines = []
        if self.fault:
            lines.append(f"The last backup has a fault: {self.fault}.")
        if self.is_late:
            lines.append(f"The backup that was due at {self.next_at} has not been made.")
        if self.last_whole and self.age_seconds is None:
            lines.append(f"The last whole backup is dated {self.last_whole_at}, so a clock is or was wrong.")
        if self.to and not self.last_whole:
            lines.append(f"There is no whole backup of this installation at {self.to}; `dds backup` makes one.")
        return lines


def _roughly(age: int) -> str:
    if age < MINUTE:
        return "under a minute"
    unit = MINUTE if age < 2 * HOUR else HOUR
    return format_span(age // unit * unit)


def backup_state(service: Service) -> BackupState:
    """Report on the backups where `[backup]` says; or, without that table, on those of all places."""
    settings = service.config().settings.backup
    now = service.clock()
    with service.database.read() as connection:
        rows = connection.execute(select(backups)).all()
        troubled = troubles.current(connection, UNSOUND) | troubles.current(connection, ABSENT)
    if settings:
        rows = [row for row in rows if row.place == settings.to]
    faults = [f"{row.whole} is no longer whole: {troubled[row.whole]}" for row in rows if row.whole in troubled]
    next_time = None
    if settings:
        faults += [row.fault for row in rows if row.fault]
        if rows and rows[0].tried_at <= now + SKEW:
            next_time = _next_time(settings, rows[0])
        else:
            next_time = calendar(settings.cron, settings.timezone).after(now)
    sound = [row for row in rows if row.whole and row.whole not in troubled]
    newest = max(sound, key=lambda row: row.whole_at, default=None)
    age_seconds = None
    if newest and newest.whole_at <= now + SKEW:
        age_seconds = (now - newest.whole_at) // SECOND
    return BackupState(
        to=settings.to if settings else None,
        last_whole=newest.whole if newest else None,
        last_whole_at=moment(newest.whole_at) if newest else None,
        age_seconds=age_seconds,
        next_at=moment(next_time),
        fault="; ".join(faults) or None,
        is_late=next_time is not None and now > next_time + LATE_AFTER,
    )
