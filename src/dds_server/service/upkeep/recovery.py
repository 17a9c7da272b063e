"""Starting again from the data folder when the database is lost."""

import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from sqlalchemy import func, select

from dds_server.archive.storage.store import Store, system_clock
from dds_server.archive.upkeep.rebuilding import Rebuilding, rebuild
from dds_server.config.loading import Config
from dds_server.db.database import SQLITE_FILE, Database
from dds_server.db.tables import ingests, requests
from dds_server.formats.times import format_compact
from dds_server.service.core import Service

ONLY_IN_A_BACKUP = (
    "commands",
    "the request log, with queued requests and today's use of quotas",
    "the schedules' progress",
    "API tokens",
    "the record of issued volumes",
)
"""What the data folder does not hold."""


def recover(config: Config, dry_run: bool, progress: Callable[[int], None]) -> tuple[Rebuilding, bool]:
    """What was rebuilt, and whether the tables were empty before."""
    path = config.data_dir / SQLITE_FILE
    is_unusable = not config.settings.server.database and not _is_sound(path)
    if is_unusable and dry_run:  # it must be left as it is, so an empty one elsewhere stands in
        with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
            return rebuild(Store(config.data_dir, database), config, dry_run, progress), True
    aside = _set_aside(path) if is_unusable else None
    with Service(config, mending=True) as service:
        with service.database.read() as connection:
            was_empty = not connection.scalar(select(func.count()).select_from(ingests))
        outcome = rebuild(service.store, config, dry_run, progress)
        if not dry_run:
            forget_responses(service)
    outcome.warnings += [f"what was left of the database is kept as {aside}"] if aside else []
    return outcome, was_empty


def _set_aside(path: Path) -> Path | None:
    """With its log, which SQLite would delete on starting a new database."""
    aside, moved = path.with_name(f"{SQLITE_FILE}.damaged-{format_compact(system_clock())}"), False
    for ending in ("", "-wal"):
        if (part := Path(f"{path}{ending}")).exists() and part.stat().st_size:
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
            return bool(connection.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))
    except sqlite3.OperationalError:  # locked or unreadable, which says nothing of its content
        raise
    except sqlite3.DatabaseError:
        return False


def forget_responses(service: Service) -> None:
    """Request numbers start again with a new log, and one account's download must not pass for another's."""
    with service.database.read() as connection:
        last = connection.scalar(select(func.max(requests.c.id))) or 0
    for path in service.response_dir.glob("[0-9]*"):
        if path.name.isdecimal() and int(path.name) > last:
            path.unlink(missing_ok=True)
