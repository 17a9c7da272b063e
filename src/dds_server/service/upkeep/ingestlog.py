"""The log of ingests, and which teams have had each one's data."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection, func, select

from dds_server.archive.query import summing
from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import as_stored
from dds_server.archive.storage.journal import JournalName
from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.upkeep.undo.whole import find_ingest
from dds_server.config.loading import Config
from dds_server.config.sources import ANY
from dds_server.db.tables import ingests, requests
from dds_server.errors import DamagedArchiveError
from dds_server.formats.times import LATEST, moment
from dds_server.model.refusal import Refusal
from dds_server.model.source import Kind
from dds_server.service.core import Service
from dds_server.service.exploring.holdings import describe_entry
from dds_server.service.queue.ticket import STREAM, State, Ticket
from dds_server.service.requests.answer import query_of
from dds_server.service.schedules.templates import source_of

_REQUESTS_NAMED = 20
_HELD = ("source", "count", "size", "first", "last", "filename")


def describe_ingest(row: Any) -> dict[str, Any]:
    """Describe a row of the table `ingests`."""
    report = json.loads(row.report or "{}")
    plain = ("arrival", "name", "format", "stored", "duplicates", "rejected_bytes", "fault", "quarantine", "saved")
    times = {"at": row.at, "first": row.first_time, "last": row.last_time, "undone_at": row.undone_at}
    return {
        **{name: getattr(row, name) for name in plain},
        "state": _state_of(row),
        **{name: moment(time) for name, time in times.items()},
        "borrowed_times": report.get("borrowed_times"),
        "skipped": report.get("skipped", {}),
        "warnings": report.get("warnings", []),
        "damage": report.get("damage", []),
    }


def _state_of(row: Any) -> str:
    if row.fault and row.stored + row.duplicates == 0:
        return "refused"
    if row.undone_at is not None:
        return "undone"
    return "standing"


def recent_ingests(
    service: Service, limit: int, below: int | None = None, only_quarantined: bool = False
) -> list[dict[str, Any]]:
    """Describe the last ingests, or the last before the number `below`. The newest comes first."""
    query = select(ingests).order_by(ingests.c.arrival.desc()).limit(limit)
    if below:
        query = query.where(ingests.c.arrival < below)
    if only_quarantined:
        query = query.where(ingests.c.quarantine.is_not(None))
    with service.database.read() as connection:
        return list(map(describe_ingest, connection.execute(query)))


def one_ingest(service: Service, number: int) -> dict[str, Any]:
    """Describe an ingest, with what the archive holds of it today."""
    with service.database.read() as connection:
        row = find_ingest(connection, number)
    everything = service.config().sources.resolve(ANY, ANY)
    with snapshot(service.store) as view:
        entries = summing.catalogue(view, Query(everything, arrivals=(number - 1, number)), service.config())
    held = [describe_entry(entry) for entry in entries if entry.source.form == "records"]
    return describe_ingest(row) | {"holds": [{name: entry[name] for name in _HELD} for entry in held]}


def who_has(service: Service, numbers: Collection[int]) -> dict[int, list[dict[str, Any]]]:
    """Find, for each of these ingests, the schedules and the teams' own requests that have delivered its data."""
    with as_stored(service.store, service.config()) as view:
        return {number: _receivers(service, view, number) for number in numbers}


def _receivers(service: Service, view: Snapshot, number: int) -> list[dict[str, Any]]:
    """Name the first requests of each account and schedule that have delivered some of an ingest's data."""
    groups: dict[tuple[str | None, str | None], list[int]] = {}
    for ticket in _answered_since(service, number):
        group = ticket.account, ticket.schedule
        has_enough = len(groups.get(group, ())) > _REQUESTS_NAMED  # one more than is named shows that there are more
        if not has_enough and _carried(view, service.config(), ticket, number):
            groups.setdefault(group, []).append(ticket.id)
    return [
        {
            "account": account,
            "schedule": schedule,
            "requests": ids[:_REQUESTS_NAMED],
            "more": len(ids) > _REQUESTS_NAMED,
        }
        for (account, schedule), ids in groups.items()
    ]


def _answered_since(service: Service, number: int) -> Iterator[Ticket]:
    """Give the requests that could see an ingest's data, and have sent something. A stream may have been cut."""
    row = requests.c
    is_stream = row.origin == STREAM
    had_begun = (row.state == State.CANCELLED) | row.seen_arrival.is_not(None) | (row.count > 0)
    has_sent = row.state.in_([State.DELIVERED, State.RUNNING]) | (is_stream & had_begun)
    with service.database.read() as connection:
        ingest = find_ingest(connection, number)
        lasted = (row.finished_at >= _visible_since(connection, ingest)) | (is_stream & row.finished_at.is_(None))
        if ingest.journal:
            could_see = (row.seen_arrival >= number) | lasted
        else:
            could_see = (row.seen_arrival >= number) | (row.seen_arrival.is_(None) & lasted)
        query = select(requests).where(has_sent, could_see).order_by(row.id)
        yield from map(Ticket.of, connection.execute(query.execution_options(yield_per=500)))


def _visible_since(connection: Connection, ingest: Any) -> int:
    """Say from when an ingest's data may have been served. A link's packets are served before their fold."""
    if not ingest.journal:
        return int(ingest.at)
    column = ingests.c
    last_fold = select(func.max(column.at)).where(column.journal == ingest.journal, column.arrival < ingest.arrival)
    return connection.scalar(last_fold) or JournalName.parse(ingest.journal).started


def _carried(view: Snapshot, config: Config, ticket: Ticket, number: int) -> bool:
    """Say whether a request selects any data of this ingest."""
    request = ticket.request
    after, last = request.arrivals or (0, LATEST)
    if request.catalogue or not after < number <= last:
        return False
    try:
        source = source_of(config, request)
        query = query_of(replace(request, arrivals=(number - 1, number)), source, ticket.started_at or 0)
        return source.kind != Kind.CATALOGUE and bool(summing.expected(view, query, config))
    except (Refusal, DamagedArchiveError):
        return False
