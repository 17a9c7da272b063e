"""When the last whole backup was made, and when the next is due."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import insert, select, update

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


def _write(service: Service, place: str, **columns: Any) -> None:
    with service.database.write() as connection:
        if not connection.execute(update(backups).where(backups.c.place == place).values(columns)).rowcount:
            connection.execute(insert(backups).values(place=place, **columns))


def note_made(service: Service, place: str, started: int, address: str, faults: Sequence[str]) -> None:
    if faults:
        note_failure(service, place, started, f"{address} is not whole: {faults[0]}", None)
    else:
        _write(service, place, tried_at=started, whole_at=started, whole=printable(address), fault=None, retry_at=None)


def note_failure(service: Service, place: str, started: int, fault: str, retry_at: int | None) -> None:
    _write(service, place, tried_at=started, fault=printable(fault)[:2000], retry_at=retry_at)


def _next_time(settings: Backup, row: Any) -> int:
    nominal = calendar(settings.cron, settings.timezone).after(row.tried_at)
    return min(nominal, row.retry_at or nominal)


def is_due(service: Service, settings: Backup) -> bool:
    """Say whether a time has passed since the last try. A new place counts from now, as does a clock that went back."""
    now = service.clock()
    with service.database.read() as connection:
        row = connection.execute(select(backups).where(backups.c.place == settings.to)).first()
    if row is None or row.tried_at > now + SKEW:
        _write(service, settings.to, tried_at=now, retry_at=now if row and row.retry_at else None)
        return False
    return _next_time(settings, row) <= now


@dataclass(frozen=True)
class BackupState:
    to: str | None
    last_whole: str | None
    """The address of the newest whole backup: where `[backup]` says, if there is that table."""
    last_whole_at: str | None
    age_seconds: int | None
    next_at: str | None
    fault: str | None
    """Of the last try, where `[backup]` says."""
    is_late: bool

    @property
    def summary(self) -> str:
        if self.age_seconds is None:
            return "No whole backup is on record"
        age = max(self.age_seconds, 0) * SECOND
        unit = MINUTE if age < 2 * HOUR else HOUR
        text = format_span(age // unit * unit) if age >= MINUTE else "under a minute"
        return f"The last whole backup is {text} old: {self.last_whole}"

    def in_words(self) -> list[str]:
        """List what needs attention."""
        lines = [f"The last backup has a fault: {self.fault}."] if self.fault else []
        if self.is_late:
            lines.append(f"The backup that was due at {self.next_at} has not been made.")
        if self.to and not self.last_whole:
            lines.append(f"There is no whole backup of this installation at {self.to} yet; `dds backup` makes one.")
        return lines


def backup_state(service: Service) -> BackupState:
    settings, now = service.config().settings.backup, service.clock()
    with service.database.read() as connection:
        rows = [row for row in connection.execute(select(backups)) if not settings or row.place == settings.to]
    whole = max((row for row in rows if row.whole), key=lambda row: row.whole_at, default=None)
    next_time = None
    if settings:
        next_time = _next_time(settings, rows[0]) if rows else calendar(settings.cron, settings.timezone).after(now)
    return BackupState(
        to=settings.to if settings else None,
        last_whole=whole.whole if whole else None,
        last_whole_at=moment(whole.whole_at if whole else None),
        age_seconds=(now - whole.whole_at) // SECOND if whole else None,
        next_at=moment(next_time),
        fault=rows[0].fault if settings and rows else None,
        is_late=next_time is not None and now > next_time + LATE_AFTER,
    )
