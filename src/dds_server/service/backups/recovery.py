"""Starting again from the data folder when the database is lost."""

import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, func, select

from dds_server.archive.storage.presence import Standing, require_no_restore, standing
from dds_server.archive.storage.store import Store, system_clock
from dds_server.archive.upkeep.rebuilding import Rebuilding, rebuild
from dds_server.config.loading import Config
from dds_server.db.database import SQLITE_FILE, Database
from dds_server.db.dump import reset_serial
from dds_server.db.tables import ingests, requests, schedules
from dds_server.formats.times import SECOND, format_compact, parse_time
from dds_server.service.core import Service

ONLY_IN_A_BACKUP = (
    "the request log, with queued requests and today's use of quotas",
    "the schedules' progress",
    "API tokens",
    "the record of issued volumes",
)
"""What the data folder does not hold."""

_SKIPPED = 1_000_000
_NUMBERED_FROM = parse_time("2026-01-01")
_NUMBERS_A_SECOND = 10


def recover(config: Config, dry_run: bool, progress: Callable[[int], None]) -> tuple[Rebuilding, bool]:
    """Rebuild the archive's tables. Returns what was rebuilt, and whether the tables were empty before."""
    require_no_restore(config.data_dir)
    if dry_run and _is_unusable(config):  # it must be left as it is, so an empty one elsewhere stands in
        with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
            return rebuild(Store(config.data_dir, database), config, dry_run, progress), True
    aside = set_aside_if_unusable(config)
    with Service(config, mending=True) as service:
        with service.database.read() as connection:
            was_empty = not connection.scalar(select(func.count()).select_from(ingests))
        if not dry_run and standing(service.store) in (Standing.DATABASE_EMPTY, Standing.DATABASE_BEHIND):
            with service.database.write() as connection:
                skip_request_numbers(connection, service.response_dir)
            forget_responses(service)
        outcome = rebuild(service.store, config, dry_run, progress)
    if aside:
        outcome.warnings.append(f"what was left of the database is kept as {aside}")
    return outcome, was_empty


def _is_unusable(config: Config) -> bool:
    return not config.settings.server.database and not _is_sound(config.data_dir / SQLITE_FILE)


def set_aside_if_unusable(config: Config) -> Path | None:
    """Move a damaged SQLite file out of the way, and return where it is now."""
    if not _is_unusable(config):
        return None
    return _set_aside(config.data_dir / SQLITE_FILE)


def _set_aside(path: Path) -> Path | None:
    """Rename a SQLite file together with its log, which SQLite would delete on starting a new database."""
    aside = path.with_name(f"{SQLITE_FILE}.damaged-{format_compact(system_clock())}")
    moved = False
    for ending in ("", "-wal"):
        part = Path(f"{path}{ending}")
        if part.exists() and part.stat().st_size:
            part.rename(f"{aside}{ending}")
            moved = True
    for ending in ("", "-wal", "-shm"):  # a server that still has these open must not share them with the new one
        Path(f"{path}{ending}").unlink(missing_ok=True)
    return aside if moved else None


def _is_sound(path: Path) -> bool:
    if not path.exists() or not path.stat().st_size:
        return False
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            return bool(connection.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",))
    except sqlite3.OperationalError:  # locked or unreadable, which says nothing of its content
        raise
    except sqlite3.DatabaseError:
        return False


def skip_request_numbers(connection: Connection, response_dir: Path) -> None:
    """Let new requests' numbers go on far after those that a lost log may have given out.

    A team that still asks for its own request must not get a later one under that number.
    """
    columns = (requests.c.id, schedules.c.pending_request)
    in_use = [connection.scalar(select(func.max(column))) or 0 for column in columns]
    in_use += [int(path.name) for path in response_dir.glob("[0-9]*") if path.name.isdecimal()]
    by_the_clock = (system_clock() - _NUMBERED_FROM) * _NUMBERS_A_SECOND // SECOND  # for a log that is lost twice
    reset_serial(connection, requests, at_least=max(max(in_use) + _SKIPPED, by_the_clock))


def forget_responses(service: Service) -> None:
    """Remove the downloads of requests that the log no longer has."""
    with service.database.read() as connection:
        last = connection.scalar(select(func.max(requests.c.id))) or 0
    for path in service.response_dir.glob("[0-9]*"):
        if path.name.isdecimal() and int(path.name) > last:
            path.unlink(missing_ok=True)
