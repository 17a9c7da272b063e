"""What the archive holds and lacks, as the command line, the API and the pages report it. It costs no quota."""

from dataclasses import replace
from typing import Any

from dds_server.archive.query import auxiliary, retrieval
from dds_server.archive.query.gaps import judge_counts
from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.snapshot import snapshot
from dds_server.config.sources import ANY
from dds_server.formats.times import EARLIEST, LATEST, format_time, moment
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Doubt, Entry, Gap
from dds_server.model.source import APIDS, MAIN_TIME, Kind, Source
from dds_server.service.core import Service

MAX_GAPS_LISTED = 100_000


def describe_entry(entry: Entry) -> dict[str, Any]:
    source = entry.source
    names = {"data_type": source.data_type, "source": source.label, "adid": source.adid, "title": source.title}
    extent = {"count": entry.count, "size": entry.size, "first": moment(entry.first), "last": moment(entry.last)}
    return names | extent | {"filename": entry.filename, "version": entry.version and ".".join(entry.version)}


def catalogue(service: Service, source: Source | None, since: int | None, before: int | None) -> list[dict[str, Any]]:
    config = service.config()
    with up_to_date(service.store, service.config()) as view:
        found = retrieval.catalogue(
            view, Query(source or config.sources.resolve(ANY, ANY), window(since, before)), config
        )
    return [describe_entry(entry) for entry in found]


def describe_gap(gap: Gap) -> dict[str, Any]:
    return vars(gap) | {"before_time": format_time(gap.before_time), "after_time": format_time(gap.after_time)}


def gaps(service: Service, source: Source, since: int | None, before: int | None) -> dict[str, Any]:
    """Completeness is the packets held, of those held and those missing. It is None unless all of those are known."""
    if source.kind != Kind.RECORDS or source.spacecraft:
        raise Refusal(Reason.WRONG_COMBINATION, f"{source.label} has no sequence counts to judge gaps by", "source")
    listed: list[dict[str, Any]] = []
    notes: list[str] = []
    missing = breaks = holes = 0
    counted = replace(source, streams=tuple(stream for stream in source.streams if stream in APIDS))
    with up_to_date(service.store, service.config()) as view:
        held = sum(
            entry.count
            for entry in retrieval.entries(view, Query(counted, window(since, before, MAIN_TIME[source.kind])))
        )
        span = EARLIEST if since is None else since, LATEST if before is None else before - 1
        for gap in judge_counts(view, source.streams, *span, service.config().profile.packets.counters):
            if isinstance(gap, Doubt):
                notes.append(str(gap))
                continue
            missing, breaks, holes = missing + (gap.missing or 0), breaks + (gap.missing is None), holes + 1
            if holes <= MAX_GAPS_LISTED:
                listed.append(describe_gap(gap))
    completeness = 100 * held / (held + missing) if held + missing and not breaks and not notes else None
    totals = {"packets": held, "missing": missing, "discontinuities": breaks, "completeness": completeness}
    return {"source": source.label, **totals, "notes": notes, "gaps": listed, "gaps_not_listed": holes - len(listed)}


def gaps_of_all(service: Service, since: int | None, before: int | None) -> list[dict[str, Any]]:
    """For each APID that has packets or gaps in the span."""
    sources = service.config().sources
    if not sources.has_apids:
        raise Refusal(Reason.WRONG_COMBINATION, f"{sources.profile.name} has no sequence counts to judge gaps by")
    with up_to_date(service.store, service.config()) as view:
        apids = [stream for stream in sorted(view.streams()) if stream in APIDS]
    reports = (gaps(service, sources.find(str(apid)), since, before) for apid in apids)
    return [report for report in reports if report["packets"] or report["gaps"]]


def auxiliary_files(service: Service, source: Source) -> list[dict[str, Any]]:
    """Every version. `latest` marks those that a request gets unless it names another."""
    found = []
    with snapshot(service.store) as view:
        for member in service.config().sources.members(source, ()):
            latest = {row.id for row in auxiliary.chosen(view, Query(member))}
            for row in sorted(auxiliary.versions(view, member.name), key=lambda row: (row.valid_from, row.id)):
                plain = {name: getattr(row, name) for name in ("source", "name", "release", "issue", "size", "arrival")}
                times = {name: moment(getattr(row, name)) for name in ("valid_from", "valid_until", "created")}
                found.append(plain | times | {"latest": row.id in latest})
    return found
