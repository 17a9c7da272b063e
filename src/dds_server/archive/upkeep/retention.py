"""Removing data that was ingested longer ago than the operator wants to keep it."""

from sqlalchemy import ColumnElement, delete, func, select, update

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.storage.commands import stated_by
from dds_server.archive.storage.lookups import last_arrival, live_segments
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import totals
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.compaction import purge, rewrite
from dds_server.archive.upkeep.crosschecks import require_commands_as_saved
from dds_server.config.settings import Retention
from dds_server.db.tables import archive, auxiliary, command_files, commands, ingests, repeats, segments, statements
from dds_server.formats.times import DAY
from dds_server.model.source import CORRELATIONS


def last_older_than(store: Store, keep: int | None) -> int:
    """Find the last ingest up to which all are older than `keep`, even if a clock once stepped back."""
    if keep is None:
        return 0
    with store.database.read() as connection:
        young = connection.scalar(select(func.min(ingests.c.arrival)).where(ingests.c.at > store.clock() - keep))
        if young:
            return int(young) - 1
        return last_arrival(connection)


def prune(store: Store, retention: Retention, dry_run: bool, reserve: int = 0) -> dict[str, int]:
    """Remove what has expired, and count the packets, commands and files that go.

    Time correlations stay, since later packets need them.
    """
    removed = {"telemetry": 0, "commands": 0, "auxiliary": 0}
    last = {kind: last_older_than(store, getattr(retention, kind)) for kind in removed}
    if not any(last.values()):
        return removed
    with store.turn(reserve=reserve) as turn:
        old_commands = commands.c.arrival <= last["commands"]
        old_statements = (statements.c.arrival <= last["commands"]) & ~_is_of_a_command_after(last["commands"])
        old_files = (auxiliary.c.arrival <= last["auxiliary"]) & ~auxiliary.c.retired
        with store.database.read() as connection:
            old = live_segments(
                connection, segments.c.first_arrival <= last["telemetry"], segments.c.stream != CORRELATIONS
            )
            lists = live_repeats(connection, repeats.c.arrival <= last["telemetry"])
            for kind, condition in (("commands", old_commands), ("auxiliary", old_files)):
                removed[kind] = connection.scalar(select(func.count()).where(condition)) or 0
            has_old_statements = connection.scalar(select(statements.c.id).where(old_statements).limit(1)) is not None
        if removed["commands"] or has_old_statements:
            require_commands_as_saved(store)
        if old or lists or has_old_statements or any(removed.values()):
            store.require_tables_as_recorded()
            store.require_rows_as_stored(info.path for info in old)
        expired = Scan(store.segment_dir, old, Selection((), arrivals=(0, last["telemetry"])))
        removed["telemetry"] = totals(expired).count
        if dry_run:
            return removed
        # Whole segments first, since they need no room and make some.
        turn.discarded |= {info.path for info in old if info.last_arrival <= last["telemetry"]}
        turn.discarded |= {info.path for info in lists}
        _thin_command_files(turn, old_statements)
        with turn.publish(revises=bool(removed["auxiliary"]), expires=True) as connection:
            if old or lists:
                is_further = archive.c.expired_to < last["telemetry"]
                connection.execute(update(archive).where(is_further).values(expired_to=last["telemetry"]))
            connection.execute(delete(statements).where(old_statements))
            connection.execute(delete(commands).where(old_commands))
            connection.execute(update(auxiliary).where(old_files).values(retired=True))
    purge(store)
    for info in old:
        if info.last_arrival > last["telemetry"]:
            _thin(store, info, last["telemetry"], reserve)
    return removed


def _is_of_a_command_after(arrival: int) -> ColumnElement[bool]:
    """Make the condition that a statement is of a command that an ingest after this one has changed."""
    tolerance = select(ingests.c.tolerance).where(ingests.c.arrival == statements.c.arrival).correlate(statements)
    reach = func.coalesce(tolerance.scalar_subquery(), DAY)
    is_near = commands.c.uplink.between(statements.c.uplink - reach, statements.c.uplink + reach)
    staying = select(commands.c.id).where(commands.c.arrival > arrival).correlate(statements)
    is_first = staying.where(commands.c.id == statements.c.id).exists()
    return is_first | staying.where(commands.c.digest == statements.c.digest, is_near).exists()


def _thin_command_files(turn: Turn, is_expired: ColumnElement[bool]) -> None:
    """Replace the files that have expired statements by files of the others."""
    with turn.store.database.read() as connection:
        for number in connection.scalars(select(statements.c.arrival).where(is_expired).distinct()).all():
            files = select(command_files.c.path).where(command_files.c.arrival == number)
            turn.discarded.update(connection.scalars(files))
            if connection.scalar(select(statements.c.id).where(statements.c.arrival == number, ~is_expired).limit(1)):
                ingest = connection.execute(select(ingests).where(ingests.c.arrival == number)).one()
                turn.write_statements(ingest._asdict(), stated_by(connection, number, ~is_expired))


def _thin(store: Store, info: SegmentInfo, last_expired: int, reserve: int) -> None:
    """Replace a segment by one without the records of the expired ingests, in a turn of its own."""
    with store.turn(reserve=reserve) as turn:
        with store.database.read() as connection:
            still = live_segments(connection, segments.c.path == info.path)
        if still:  # else compaction has taken it, and the next run finds its records
            expired = Scan(store.segment_dir, still, Selection((info.stream,), arrivals=(0, last_expired)))
            for records in expired.records():
                batch = Batch.of_records(records.rows, records.data, records.header_size)
                turn.balance.removed.add_records(batch.rows, batch.headers, batch.bodies)
            rewrite(store, turn, still, lambda rows: rows["arrival"] > last_expired)
            turn.commit()
    purge(store)
