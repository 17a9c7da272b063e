"""Applying every retention period: to the archive, to responses that wait for download, and to the log."""

from contextlib import suppress

from sqlalchemy import delete, func, select

from dds_server.archive.upkeep import retention
from dds_server.db.tables import attempts, charges, requests, tokens
from dds_server.formats.times import SECOND
from dds_server.service.core import Service


def prune(service: Service, dry_run: bool = False) -> dict[str, int]:
    """Delete what is past its retention period, and count it by kind. A dry run only counts."""
    periods = service.config().settings.retention
    now = service.clock()
    removed = retention.prune(service.store, periods, dry_run, service.config().settings.limits.min_free_space)
    stale = []
    for path in service.response_dir.iterdir():
        with suppress(FileNotFoundError):
            if path.stat().st_mtime * SECOND < now - periods.responses:
                stale.append(path)
    old = requests.c.finished_at < now - periods.request_log
    with service.database.write() as connection:
        rows = connection.scalar(select(func.count()).where(old)) or 0
        if not dry_run:
            for table in (attempts, charges):
                connection.execute(delete(table).where(table.c.request.in_(select(requests.c.id).where(old))))
            connection.execute(delete(requests).where(old))
            connection.execute(delete(tokens).where(tokens.c.expires_at < now))
    if not dry_run:
        for path in stale:
            path.unlink(missing_ok=True)
    return removed | {"responses": len(stale), "request_log": rows}
