"""What a request would bring, without bringing it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dds_server.archive.query import summing, telemetry
from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import up_to_date
from dds_server.dialects.edds import xml_size
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.times import moment
from dds_server.model.refusal import Refusal
from dds_server.model.request import Request
from dds_server.model.result import Entry
from dds_server.model.source import Kind
from dds_server.service.core import Service
from dds_server.service.queue.quota import allowance
from dds_server.service.requests import rules
from dds_server.service.requests.answer import query_of

_UNITS = {Kind.RECORDS: "packets", Kind.COMMANDS: "commands", Kind.FILES: "files", Kind.PARAMETERS: "rows"}


def estimate(service: Service, account: str, request: Request) -> dict[str, Any]:
    """Say how much a request would bring. The size is what the quota counts.

    If it would bring nothing, say where the source has data. Raises the Refusal that the request would get, unless
    that is for quota or for a lack of data.
    """
    config = service.config()
    now = service.clock()
    source = rules.check_request(config, config.settings.accounts[account], request, now)
    query = query_of(request, source, now)
    is_catalogue = request.catalogue or source.kind == Kind.CATALOGUE
    nearest: tuple[int | None, int | None] = (None, None)
    extent: Sequence[Entry] = []
    with up_to_date(service.store, service.config()) as view:
        find = summing.catalogue if is_catalogue else summing.expected
        entries = find(view, query, config)
        if not entries:
            if source.streams:
                nearest = telemetry.nearest(view, query)
            of_packets = replace(source, kind=Kind.RECORDS) if source.kind == Kind.PARAMETERS else source
            extent = summing.catalogue(view, Query(of_packets), config)
    count = sum(entry.count for entry in entries)
    size = sum(entry.size for entry in entries)
    if is_catalogue and entries:
        count = len(entries)
        size = len(service.dialect.catalogue(entries, config.profile))
    elif request.edds and entries:
        size = xml_size(count, size - count * TelemetryHeader.SIZE)
    first, last = _span_of(entries)
    held_from, held_until = _span_of(extent)
    with service.database.read() as connection:
        remaining = allowance(connection, config, account, now).remaining
    return {
        "count": count,
        "unit": "entries" if is_catalogue else _UNITS[source.kind],
        "size": size,
        "exact": not any(entry.is_estimate for entry in entries),
        "first": first,
        "last": last,
        "nearest_before": moment(nearest[0]),
        "nearest_after": moment(nearest[1]),
        "held_from": held_from,
        "held_until": held_until,
        "quota_remaining": remaining,
    }


def _span_of(entries: Sequence[Entry]) -> tuple[str | None, str | None]:
    """Return the earliest and the latest time of these entries, as text."""
    times = [time for entry in entries for time in (entry.first, entry.last) if time is not None]
    return moment(min(times, default=None)), moment(max(times, default=None))


def first_records(service: Service, account: str, request: Request, now: int, octets: int) -> bytes:
    """Return the first records that a request selects today, or none if the account may no longer have them."""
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
