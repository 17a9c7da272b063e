"""What a request would bring, without bringing it."""

from dataclasses import replace
from typing import Any

from dds_server.archive.query import retrieval, telemetry
from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import up_to_date
from dds_server.dialects.edds import xml_size
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.times import moment
from dds_server.model.refusal import Refusal
from dds_server.model.request import Request
from dds_server.model.source import Kind
from dds_server.service.core import Service
from dds_server.service.queue.quota import allowance
from dds_server.service.requests import rules
from dds_server.service.requests.answer import query_of

_UNITS = {Kind.RECORDS: "packets", Kind.COMMANDS: "commands", Kind.FILES: "files", Kind.PARAMETERS: "rows"}


def estimate(service: Service, account: str, request: Request) -> dict[str, Any]:
    """The size is what the quota counts. Raises the Refusal that the request would get, unless for quota or no data."""
    config, now = service.config(), service.clock()
    source = rules.check_request(config, config.settings.accounts[account], request, now)
    query, is_catalogue = query_of(request, source, now), request.catalogue or source.kind == Kind.CATALOGUE
    with up_to_date(service.store, service.config()) as view:
        entries = retrieval.catalogue(view, query, config) if is_catalogue else retrieval.expected(view, query, config)
        nearest = telemetry.nearest(view, query) if source.streams and not entries else (None, None)
        of_packets = replace(source, kind=Kind.RECORDS) if source.kind == Kind.PARAMETERS else source
        extent = [] if entries else retrieval.catalogue(view, Query(of_packets), config)
    times = [time for entry in entries for time in (entry.first, entry.last) if time is not None]
    held = [time for entry in extent for time in (entry.first, entry.last) if time is not None]
    size = sum(entry.size for entry in entries)
    if is_catalogue and entries:
        size = len(service.dialect.catalogue(entries, config.profile))
    elif request.edds and entries:
        count = sum(entry.count for entry in entries)
        size = xml_size(count, size - count * TelemetryHeader.SIZE)
    with service.database.read() as connection:
        remaining = allowance(connection, config, account, now).remaining
    return {
        "count": len(entries) if is_catalogue else sum(entry.count for entry in entries),
        "unit": "entries" if is_catalogue else _UNITS[source.kind],
        "size": size,
        "exact": not any(entry.is_estimate for entry in entries),
        "first": moment(min(times, default=None)),
        "last": moment(max(times, default=None)),
        "nearest_before": moment(nearest[0]),
        "nearest_after": moment(nearest[1]),
        "held_from": moment(min(held, default=None)),
        "held_until": moment(max(held, default=None)),
        "quota_remaining": remaining,
    }


def first_records(service: Service, account: str, request: Request, now: int, octets: int) -> bytes:
    """The start of what the request selects today, if the account may still have it."""
    config = service.config()
    try:
        source = rules.check_request(config, config.settings.accounts[account], request, now)
    except Refusal:
        return b""
    if source.kind != Kind.RECORDS or request.catalogue:
        return b""
    with up_to_date(service.store, service.config()) as view:
        query = replace(query_of(request, source, now), volume=min(octets, request.volume or octets))
        return b"".join(records.data for records in telemetry.scan_of(view, query).records())
