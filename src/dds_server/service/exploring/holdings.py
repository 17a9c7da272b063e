"""What the archive holds and lacks, as the command line, the API and the pages report it. It costs no quota."""

from dataclasses import replace
from typing import Any

from dds_server.archive.query import auxiliary, summing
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
    return {
        "data_type": source.data_type,
        "source": source.label,
        "adid": source.adid,
        "title": source.title,
        "count": entry.count,
        "size": entry.size,
        "first": moment(entry.first),
        "last": moment(entry.last),
        "filename": entry.filename,
        "version": ".".join(entry.version) if entry.version else None,
    }


def catalogue(service: Service, source: Source | None, since: int | None, before: int | None) -> list[dict[str, Any]]:
    """Describe what the archive holds in a span: of one source, or of all."""
    config = service.config()
    with up_to_date(service.store, service.config()) as view:
        query = Query(source or config.sources.resolve(ANY, ANY), window(since, before))
        found = summing.catalogue(view, query, config)
    return [describe_entry(entry) for entry in found]


def describe_gap(gap: Gap) -> dict[str, Any]:
    return vars(gap) | {"before_time": format_time(gap.before_time), "after_time": format_time(gap.after_time)}


def gaps(service: Service, source: Source, since: int | None, before: int | None) -> dict[str, Any]:
    """Report a source's gaps in a span.

    Completeness is the percentage of packets held, of those held and those missing. It is None unless all are known.
    """
    from dds_server.archive.query.gaps import judge_counts  # it loads NumPy, which a catalogue does without

    if source.kind != Kind.RECORDS or source.spacecraft:
        raise Refusal(Reason.WRONG_COMBINATION, f"{source.label} has no sequence counts to judge gaps by", "source")
    listed: list[dict[str, Any]] = []
    not_listed = 0
    notes: list[str] = []
    missing = 0
    discontinuities = 0
    counted = replace(source, streams=tuple(stream for stream in source.streams if stream in APIDS))
    first = EARLIEST if since is None else since
    last = LATEST if before is None else before - 1
    with up_to_date(service.store, service.config()) as view:
        query = Query(counted, window(since, before, MAIN_TIME[source.kind]))
        held = sum(entry.count for entry in summing.entries(view, query))
        for gap in judge_counts(view, source.streams, first, last, service.config().profile.packets.counters):
            if isinstance(gap, Doubt):
                notes.append(str(gap))
                continue
            if gap.missing is None:
                discontinuities += 1
            else:
                missing += gap.missing
            if len(listed) < MAX_GAPS_LISTED:
                listed.append(describe_gap(gap))
            else:
                not_listed += 1
    completeness = None
    if held + missing and not discontinuities and not notes:
        completeness = 100 * held / (held + missing)
    return {
        "source": source.label,
        "packets": held,
        "missing": missing,
        "discontinuities": discontinuities,
        "completeness": completeness,
        "notes": notes,
        "gaps": listed,
        "gaps_not_listed": not_listed,
    }


def gaps_of_all(service: Service, since: int | None, before: int | None) -> list[dict[str, Any]]:
    """Report the gaps of each APID that has packets or gaps in the span."""
    sources = service.config().sources
    if not sources.has_apids:
        raise Refusal(Reason.WRONG_COMBINATION, f"{sources.profile.name} has no sequence counts to judge gaps by")
    with up_to_date(service.store, service.config()) as view:
        apids = [stream for stream in sorted(view.streams()) if stream in APIDS]
    reports = (gaps(service, sources.find(str(apid)), since, before) for apid in apids)
    return [report for report in reports if report["packets"] or report["gaps"]]


def auxiliary_files(service: Service, source: Source) -> list[dict[str, Any]]:
    """List every version of a source's files. `latest` marks those that a request gets unless it names another."""
    found = []
    with snapshot(service.store) as view:
        for member in service.config().sources.members(source, ()):
            latest = {row.id for row in auxiliary.chosen(view, Query(member))}
            for row in sorted(auxiliary.versions(view, member.name), key=lambda row: (row.valid_from, row.id)):
                plain = {name: getattr(row, name) for name in ("source", "name", "release", "issue", "size", "arrival")}
                times = {name: moment(getattr(row, name)) for name in ("valid_from", "valid_until", "created")}
                found.append(plain | times | {"latest": row.id in latest})
    return found
