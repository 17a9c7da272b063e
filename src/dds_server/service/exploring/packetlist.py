"""A page of packets, and one of them in full."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from dds_server.archive.query.kinds import rows_of
from dds_server.archive.query.listing import packet_rows
from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.scan import Scan
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.times import format_time
from dds_server.model.filters import window
from dds_server.model.records import Rows
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.source import LIMITS, Kind, Source
from dds_server.service.core import Service
from dds_server.service.exploring.browsing import open_source, pay

PAGE = 50
MAX_PAGES = 100_000

_QUALITIES = {0: "good", 1: "inaccurate", 2: "bad"}


def _page(batches: Iterable[Rows], first: int) -> Iterator[Rows]:
    """Give the rows of the page that starts after `first` rows, and read no batch beyond it."""
    end = first + PAGE
    seen = 0
    for rows in batches:
        wanted = rows[max(first - seen, 0) : end - seen]
        if len(wanted):
            yield wanted
        seen += len(rows)
        if seen >= end:
            return


def _read_page(scan: Scan, config: Config, first: int) -> list[tuple[Any, bytes]]:
    """Read a page's records, each with its index row."""
    found: list[tuple[Any, bytes]] = []
    for records in scan.records(_page(scan.rows(), first)):
        found += zip(rows_of(config.profile.packets, records), records.each(), strict=True)
    return found


def _values(view: Snapshot, config: Config, account: str, data: bytes, row: Any) -> dict[str, Any] | None:
    """Decode a packet, with the limit states that the account's limit report would have."""
    from dds_server.archive.query.explaining import values_in  # only what needs a database pays for its loaders
    from dds_server.archive.query.limits import LimitReport
    from dds_server.archive.query.marks import marks_of

    granted = tuple(sorted(config.sources.granted_apids(config.settings.accounts[account].sources)))
    try:
        source = Source(LIMITS, "", Kind.PARAMETERS, "", streams=granted, granted=frozenset(granted))
        report = LimitReport(view, Query(source), config)
    except Refusal:
        return {"kind": "The parameter database cannot be loaded; tell the operator", "parameters": []}
    marker = partial(marks_of, report)
    found = values_in(report.periods, report.reader, data, int(row["time"]), int(row["received"]), marker, granted)
    if found:
        found["notes"] = list(report.reader.notes_on_grants)
    return found


def packet_list(
    service: Service, account: str, label: str, span: tuple[int | None, int | None], page: int, chosen: int | None
) -> dict[str, Any]:
    """List a page of a source's packets, and show the `chosen` one in full. Pages and packets count from 1.

    The quota pays for the DDS header of each, and for all of the chosen one.
    """
    config = service.config()
    named = config.sources.find(label)
    if named.kind != Kind.RECORDS:
        raise Refusal(Reason.WRONG_COMBINATION, f"{named.label} has no packets to list", "source")
    source = open_source(service, account, named.data_type, named.name, named.spacecraft)
    header_type = ClusterHeader if source.spacecraft else TelemetryHeader
    selection = Selection(source.streams, window(*span))
    with up_to_date(service.store, config) as view:
        total = view.totals(selection).count
        pages = min(math.ceil(total / PAGE), MAX_PAGES)
        page = max(min(page, pages), 1)
        first = (page - 1) * PAGE
        found = _read_page(view.scan(selection), config, first)
        records = [(header_type.unpack(data[: header_type.SIZE]), data[header_type.SIZE :]) for _, data in found]
        lines = packet_rows(records, config.profile)
        shown = None
        for number, (line, (row, _), (header, body)) in enumerate(zip(lines, found, records, strict=True), first + 1):
            line |= {"number": number, "p1": int(row["p1"]), "p2": int(row["p2"])}
            line["quality"] = _QUALITIES.get(header.quality, str(header.quality))
            if number == chosen:
                values = _values(view, config, account, body, row) if config.profile.parameters else None
                received = format_time(int(row["received"]))
                shown = line | {"received": received, "header": vars(header), "decoded": values, "octets": body}
    size_of_chosen = sum(line["size"] for line in lines if line["number"] == chosen)
    pay(service, account, len(lines) * header_type.SIZE + size_of_chosen)
    return {"source": source.label, "total": total, "page": page, "pages": pages, "lines": lines, "shown": shown}
