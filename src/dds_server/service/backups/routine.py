"""Backups by the calendar of `[backup]`."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from dds_server.config.loading import Config
from dds_server.db.database import BusyError, Transaction
from dds_server.errors import DdsError, explain
from dds_server.formats.times import MINUTE
from dds_server.service.backups import record
from dds_server.service.backups.ownership import claim_next, own_among
from dds_server.service.backups.series import FolderSeries, Member, Series, Tell, surplus
from dds_server.service.core import Service

RETRY_AFTER = 30 * MINUTE
_LOCK = "backup"

log = logging.getLogger(__name__)


def configured_series(config: Config) -> Series:
    """Open the folder or the bucket that `[backup]` names."""
    settings = config.settings.backup
    assert settings
    bucket = settings.bucket
    if not bucket:
        return FolderSeries(config.backup_folder)
    from dds_server.service.backups.buckets import BucketSeries  # it needs an extra

    return BucketSeries(bucket)


def add_by_hand(service: Service, series: Series, place: str, keep: int | None, tell: Tell) -> Member:
    """Make a backup now. With `keep`, the older ones are then deleted."""
    try:
        with service.database.lock(_LOCK, wait=False) as locked:
            return _add(service, locked, series, place, keep, tell, is_attended=True)
    except BusyError:
        raise DdsError("another backup is being made; try again when it has ended") from None


def tick(service: Service, alarm: record.Alarm) -> None:
    """Make the backup if its time has come. Of several nodes, one does."""
    config = service.config()
    settings = config.settings.backup
    if not settings or not alarm.is_due(settings):
        return
    with suppress(BusyError), service.database.lock(_LOCK, wait=False) as locked:
        if not alarm.is_due(settings):
            return
        alarm.reset()
        try:
            series = configured_series(config)
            made = _add(service, locked, series, settings.to, settings.keep, log.info, is_attended=False)
        except DdsError as error:
            log.error("the backup failed: %s", error)
        else:
            log.info("backed up %d files to %s", len(made.manifest.files), made.address)
            for fault in made.manifest.faults:
                log.error("the backup is not whole: %s", fault)


def look_after(service: Service) -> None:
    """See that the last whole backup is still there, and record it if it is not."""
    config = service.config()
    settings = config.settings.backup
    if not settings:
        return
    address = record.last_whole(service, settings.to)
    if not address:
        return
    fault = None
    try:
        if lacking := configured_series(config).lacking(address):
            fault = f"{len(lacking)} of its files are missing, such as {lacking[0]}"
    except (DdsError, OSError) as error:
        fault = explain(error)
    record.note_trouble(service, address, record.ABSENT, fault)


def _require_the_same_disk(service: Service, place: str, own: Sequence[Member]) -> None:
    """Raise if a folder has lost its backups. It may be a bare mount point, on the very disk that they are to guard."""
    last = record.last_whole(service, place)
    if last and not own and not Path(last).exists():
        raise DdsError(
            f"the earlier backups are gone from {place}; is it mounted? If so, `dds backup` starts afresh there"
        )


def _require_the_lock(locked: Transaction) -> None:
    """Raise if the lock was lost with a connection. Another node may have made a backup since, and deleted this one."""
    try:
        with locked():
            return
    except (BusyError, DBAPIError):
        raise DdsError("the connection to the database was lost during the backup") from None


def _add(
    service: Service,
    locked: Transaction,
    series: Series,
    place: str,
    keep: int | None,
    tell: Tell,
    *,
    is_attended: bool,
) -> Member:
    """Add a backup, delete the surplus, and record how it went."""
    started = service.clock()
    made = None
    try:
        own = own_among(service, series.listing().members)
        if isinstance(series, FolderSeries) and not is_attended:
            _require_the_same_disk(service, place, own)
        added = series.add(service, started, claim_next(service, own), tell)
        _require_the_lock(locked)
        made = added
        record.note_made(service, place, started, made.address, made.manifest.faults)
        if keep:
            old = surplus([*own, made], keep)
            series.remove(old, made.manifest.identity or "")
            for member in old:
                tell(f"Deleted {member.address}.")
    except Exception as error:
        if made:
            fault = f"{made.address} is made, but old backups could not be deleted: {explain(error)}"
            retry_at = None
        else:
            fault = explain(error)
            retry_at = service.clock() + RETRY_AFTER
        record.note_failure(service, place, started, fault, retry_at)
        if isinstance(error, DdsError | OSError):
            raise DdsError(fault) from None
        raise
    return made
