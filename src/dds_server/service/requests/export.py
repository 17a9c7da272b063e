"""The operator's direct extract."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from sqlalchemy import func, select

from dds_server.archive.ingest.folding import fold
from dds_server.config.loading import Config
from dds_server.config.settings import Account
from dds_server.config.sources import ANY
from dds_server.db.tables import ingests, segments
from dds_server.dialects import dialect
from dds_server.dialects.chdo import write_chdo
from dds_server.dialects.edos.naming import as_data_set
from dds_server.dialects.edos.ratebuffered import as_rate_buffered
from dds_server.dialects.form import read_form
from dds_server.dialects.protocol import Context
from dds_server.errors import UsageError
from dds_server.files import STANDARD_OUTPUT, make_folder, output
from dds_server.formats.times import LATEST, SECOND, format_time
from dds_server.model.refusal import Refusal
from dds_server.model.request import Request
from dds_server.model.result import ResponseFile, Result
from dds_server.model.source import APIDS, Kind, Source
from dds_server.service.core import Service
from dds_server.service.requests import rules
from dds_server.service.requests.answer import answer, query_of
from dds_server.service.requests.rules import holds_packets

FORMATS = ("dds", "raw", "sfdu", "chdo", "pds", "edds", "rbd")
LAST = -1


@dataclass(frozen=True)
class Extract:
    source: Source
    out: Path
    format: str = "dds"
    since: int | None = None
    before: int | None = None
    ingest: int | None = None
    """Only what this ingest brought; LAST for the latest that brought any. As a data set, that is expedited."""
    filters: Mapping[str, object] = field(default_factory=dict)
    """Further fields of a request's form."""


def _choosing(config: Config, extract: Extract) -> Request:
    source = extract.source
    span = {name: format_time(time) for name in ("since", "before") if (time := getattr(extract, name)) is not None}
    values = {"source": source.label, **span, **extract.filters}
    request, faults = read_form(values, config.profile.dialect, lambda *_: source)
    if extract.format in ("pds", "rbd") and extract.filters:
        raise UsageError(f"--format {extract.format} takes all packets in its span, so no filter applies")
    try:
        if not faults:
            rules.check_filters(request, source)
    except Refusal as refusal:
        faults = [refusal]
    if faults:
        raise UsageError("; ".join(fault.detail for fault in faults))
    return replace(request, echo={})


def _request(service: Service, extract: Extract) -> Request:
    config, source, number = service.config(), extract.source, extract.ingest
    if extract.format not in FORMATS:
        raise UsageError(f"--format: {extract.format} is none of {', '.join(FORMATS)}")
    is_repacked = extract.format in ("chdo", "pds") and (source.kind != Kind.RECORDS or source.spacecraft)
    if is_repacked or (extract.format in ("edds", "rbd") and not holds_packets(source)):
        raise UsageError(f"--format {extract.format} is for space packets, which {source.label} does not hold")
    if number == LAST:
        with service.database.read() as connection:
            number = (
                connection.scalar(
                    select(func.max(segments.c.last_arrival)).where(segments.c.stream.in_(source.streams))
                )
                or 1
            )
    if extract.out == STANDARD_OUTPUT and extract.format in ("pds", "rbd"):
        raise UsageError(f"--format {extract.format} makes several files, so --out must be a folder")
    request = replace(
        _choosing(config, extract),
        arrivals=(number - 1, number) if number else None,
        envelope=extract.format == "sfdu",
        edds=extract.format == "edds",
    )
    if extract.format != "pds":
        return request
    try:  # the counter digit keeps apart the sets that are made within one second
        named = (
            as_data_set(request, source, config.profile, service.clock(), digit, bool(number)) for digit in range(10)
        )
        return next(found for found in named if not any(extract.out.glob(f"{found.echo['data_set']}.*")))
    except Refusal as refusal:
        raise UsageError(refusal.detail) from None


def _single(extract: Extract, result: Result, file: ResponseFile, service: Service) -> Iterator[bytes]:
    if extract.format == "chdo" and result.index:
        return write_chdo(result.index.records(), service.config().profile)
    return result.bare.chunks() if extract.format == "raw" and result.bare else file.chunks()


def export(
    service: Service, extract: Extract, file_size: int | None = None, warn: Callable[[str], None] = lambda note: None
) -> tuple[int, list[Path]]:
    """Write the extract, and return its number of records and its files. `warn` gets the notes that no file holds."""
    config, now = service.config(), service.clock()
    if extract.format == "rbd" or extract.ingest == LAST:  # these go by ingests
        fold(service.store, config)
    request = _request(service, extract)
    edos = config.profile.edos.model_copy(update={"file_size": file_size} if file_size else {})
    context = Context(config.profile.model_copy(update={"edos": edos}), "operator", Account(), now)
    if extract.format == "rbd":
        return _export_contacts(service, extract, request, context)
    with answer(service.store, config, request, query_of(request, extract.source, now), request.envelope) as result:
        for note in () if request.envelope else result.notes:
            warn(note)
        files = dialect(request.dialect).respond(request, result, context)
        if extract.format == "pds":  # the record comes last, so that it never lists a file that is not there
            outputs = {make_folder(extract.out) / file.name: file.chunks() for file in (*files[1:], files[0])}
        else:
            outputs = {extract.out: _single(extract, result, files[0], service)}
        for path, chunks in outputs.items():
            with output(path) as file:
                file.writelines(chunks)
        return result.count, sorted(outputs)


def operators_answer(service: Service, request: Request) -> AbstractContextManager[Result]:
    """Answer with all grants and no quota."""
    config, now = service.config(), service.clock()
    source = rules.check_request(config, Account(sources=(ANY,)), request, now)
    return answer(service.store, config, request, query_of(request, source, now))


def export_table(service: Service, request: Request, out: Path) -> Result:
    with operators_answer(service, request) as result, output(out) as file:
        file.writelines(result.payload.chunks())
        return result


def _contacts(service: Service, request: Request, source: Source) -> list[Request]:
    """A request for each contact that brought any of the packets."""
    earliest: dict[int, int] = {}
    query = query_of(
        replace(request, arrivals=request.arrivals or (0, LATEST - 1)), source, service.clock()
    )  # no journals
    with answer(service.store, service.config(), request, query, False) as result:
        for rows in result.index.rows() if result.index else ():
            for number in np.unique(rows["arrival"]).tolist():
                first = int(rows["received"][rows["arrival"] == number].min())
                earliest[number] = min(earliest.get(number, first), first)
    with service.database.read() as connection:
        listed = select(ingests.c.arrival, ingests.c.contact).where(
            ingests.c.arrival.between(min(earliest), max(earliest))
        )
        contacts = {row.arrival: row.contact for row in connection.execute(listed) if row.arrival in earliest}
    by_start: dict[int, list[int]] = {}
    for number in sorted(earliest, key=lambda number: (contacts.get(number) is None, number)):
        if (start := contacts.get(number)) is None:  # schema 0001 had no contacts
            start = earliest[number] - earliest[number] % SECOND
            while start in by_start:
                start += SECOND
        by_start.setdefault(start, []).append(number)
    return [
        as_rate_buffered(request, start, (numbers[0], numbers[-1]), contacts.get(numbers[0]))
        for start, numbers in by_start.items()
    ]


def _export_contacts(service: Service, extract: Extract, request: Request, context: Context) -> tuple[int, list[Path]]:
    source = replace(extract.source, streams=tuple(stream for stream in extract.source.streams if stream in APIDS))
    count, paths = 0, []
    for one in _contacts(service, request, source):
        with answer(service.store, service.config(), one, query_of(one, source, context.now), False) as result:
            count += result.count
            for file in dialect(one.dialect).respond(one, result, context):
                paths.append(make_folder(extract.out) / file.name)
                with output(paths[-1]) as written:
                    written.writelines(file.chunks())
    return count, sorted(paths)
