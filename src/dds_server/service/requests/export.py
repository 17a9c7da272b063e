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
from dds_server.model.result import Chunk, ResponseFile, Result
from dds_server.model.source import APIDS, Kind, Source
from dds_server.service.core import Service
from dds_server.service.requests import rules
from dds_server.service.requests.answer import answer, query_of

FORMATS = ("dds", "raw", "sfdu", "chdo", "pds", "edds", "rbd")
LAST = -1


@dataclass(frozen=True)
class Extract:
    """Says what an operator wants taken out of the archive, in which format, and where to."""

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
    """Read an extract's span and filters as a request's form is read."""
    source = extract.source
    ends = {"since": extract.since, "before": extract.before}
    span = {name: format_time(time) for name, time in ends.items() if time is not None}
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


def _check_format(extract: Extract) -> None:
    source = extract.source
    if extract.format not in FORMATS:
        raise UsageError(f"--format: {extract.format} is none of {', '.join(FORMATS)}")
    suits_source = True
    if extract.format in ("chdo", "pds"):
        suits_source = source.kind == Kind.RECORDS and not source.spacecraft
    elif extract.format in ("edds", "rbd"):
        suits_source = rules.holds_packets(source)
    if not suits_source:
        raise UsageError(f"--format {extract.format} is for space packets, which {source.label} does not hold")
    if extract.out == STANDARD_OUTPUT and extract.format in ("pds", "rbd"):
        raise UsageError(f"--format {extract.format} makes several files, so --out must be a folder")


def _last_ingest(service: Service, source: Source) -> int:
    """Find the last ingest that brought any of the source's records. With none, any number selects nothing."""
    latest = select(func.max(segments.c.last_arrival)).where(segments.c.stream.in_(source.streams))
    with service.database.read() as connection:
        return connection.scalar(latest) or 1


def _request(service: Service, extract: Extract) -> Request:
    """Check an extract, and turn it into a request."""
    _check_format(extract)
    number = extract.ingest
    if number == LAST:
        number = _last_ingest(service, extract.source)
    request = replace(
        _choosing(service.config(), extract),
        arrivals=(number - 1, number) if number else None,
        envelope=extract.format == "sfdu",
        edds=extract.format == "edds",
    )
    if extract.format == "pds":
        return _as_new_data_set(service, extract, request)
    return request


def _as_new_data_set(service: Service, extract: Extract, request: Request) -> Request:
    """Name a data set as none in the folder is named. A digit keeps apart those that are made within one second."""
    profile = service.config().profile
    is_expedited = request.arrivals is not None
    named = (as_data_set(request, extract.source, profile, service.clock(), digit, is_expedited) for digit in range(10))
    try:
        return next(found for found in named if not any(extract.out.glob(f"{found.echo['data_set']}.*")))
    except Refusal as refusal:
        raise UsageError(refusal.detail) from None


def _single(extract: Extract, result: Result, file: ResponseFile, service: Service) -> Iterator[Chunk]:
    """Give the octets of an extract that is one file."""
    if extract.format == "chdo" and result.index:
        return write_chdo(result.index.records(), service.config().profile)
    if extract.format == "raw" and result.bare:
        return result.bare.chunks()
    return file.chunks()


def export(
    service: Service, extract: Extract, file_size: int | None = None, warn: Callable[[str], None] = lambda note: None
) -> tuple[int, list[Path]]:
    """Write the extract, and return its number of records and its files. `warn` gets the notes that no file holds."""
    config = service.config()
    now = service.clock()
    if extract.format == "rbd" or extract.ingest == LAST:  # these go by ingests
        fold(service.store, config)
    request = _request(service, extract)
    edos = config.profile.edos.model_copy(update={"file_size": file_size} if file_size else {})
    context = Context(config.profile.model_copy(update={"edos": edos}), "operator", Account(), now)
    if extract.format == "rbd":
        return _export_contacts(service, extract, request, context)
    with answer(service.store, config, request, query_of(request, extract.source, now), request.envelope) as result:
        if not request.envelope:
            for note in result.notes:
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
    config = service.config()
    now = service.clock()
    source = rules.check_request(config, Account(sources=(ANY,)), request, now)
    return answer(service.store, config, request, query_of(request, source, now))


def export_table(service: Service, request: Request, out: Path) -> Result:
    """Write the answer to a request for parameters, and return it for its count and notes."""
    with operators_answer(service, request) as result, output(out) as file:
        file.writelines(result.payload.chunks())
        return result


def _first_receptions(service: Service, request: Request, source: Source) -> dict[int, int]:
    """Find each ingest that brought any of the packets, and when the first of those was received."""
    without_journals = replace(request, arrivals=request.arrivals or (0, LATEST - 1))
    query = query_of(without_journals, source, service.clock())
    earliest: dict[int, int] = {}
    with answer(service.store, service.config(), request, query, notes=False) as result:
        batches = result.index.rows() if result.index else ()
        for rows in batches:
            for number in np.unique(rows["arrival"]).tolist():
                first = int(rows["received"][rows["arrival"] == number].min())
                earliest[number] = min(earliest.get(number, first), first)
    return earliest


def _contacts(service: Service, request: Request, source: Source) -> list[Request]:
    """Make a request for each contact that brought any of the packets."""
    earliest = _first_receptions(service, request, source)
    listed = select(ingests.c.arrival, ingests.c.contact).where(ingests.c.arrival.between(min(earliest), max(earliest)))
    with service.database.read() as connection:
        contacts = {row.arrival: row.contact for row in connection.execute(listed) if row.arrival in earliest}
    by_start: dict[int, list[int]] = {}
    for number in sorted(earliest, key=lambda number: (contacts.get(number) is None, number)):
        start = contacts.get(number)
        if start is None:  # schema 0001 had no contacts, so the ingest gets a second of its own
            start = earliest[number] - earliest[number] % SECOND
            while start in by_start:
                start += SECOND
        by_start.setdefault(start, []).append(number)
    return [
        as_rate_buffered(request, start, (numbers[0], numbers[-1]), contacts.get(numbers[0]))
        for start, numbers in by_start.items()
    ]


def _export_contacts(service: Service, extract: Extract, request: Request, context: Context) -> tuple[int, list[Path]]:
    """Write rate-buffered files for each contact. Return the number of packets, and the files."""
    source = replace(extract.source, streams=tuple(stream for stream in extract.source.streams if stream in APIDS))
    count = 0
    paths = []
    for one in _contacts(service, request, source):
        with answer(service.store, service.config(), one, query_of(one, source, context.now), notes=False) as result:
            count += result.count
            for file in dialect(one.dialect).respond(one, result, context):
                paths.append(make_folder(extract.out) / file.name)
                with output(paths[-1]) as written:
                    written.writelines(file.chunks())
    return count, sorted(paths)
