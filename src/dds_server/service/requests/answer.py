"""From a request to its result: the part of the work that is the same however the response leaves."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from dds_server.archive.query import retrieval, summing
from dds_server.archive.query.question import Query, scratch_files
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.dialects import dialect
from dds_server.dialects.edds import as_edds
from dds_server.errors import ArchiveMovedOnError, DamagedArchiveError, LostDatabaseError, explain
from dds_server.formats.times import LATEST
from dds_server.model import filters
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.model.result import Entry, Payload, Result
from dds_server.model.source import APIDS, Kind, Source

_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EMFILE, errno.ENFILE, errno.ENOMEM)

log = logging.getLogger(__name__)


def query_of(request: Request, source: Source, now: int, ceiling: int | None = None) -> Query:
    """Turn a request into the archive's query. `ceiling` is the most octets that the quota allows."""
    if (request.edds or request.contact) and not request.catalogue:  # time correlations are no space packets
        source = replace(source, streams=tuple(stream for stream in source.streams if stream in APIDS))
    return Query(
        source,
        filters.anchor(request.filter, now),
        request.arrivals or (0, LATEST),
        request.sample_rate or 1,
        request.volume,
        ceiling,
        request.contact,
        raw=request.raw,
        dataset=request.dataset,
        binary=request.binary,
        shape=request.shape,
    )


@contextmanager
def answer(store: Store, config: Config, request: Request, query: Query, notes: bool = True) -> Iterator[Result]:
    """Give a request's result. It can be read, any number of times, until the block ends."""
    with (
        up_to_date(store, config) as view,
        scratch_files(store.data_dir, config.settings.limits.min_free_space) as scratch,
    ):
        if request.catalogue or query.source.kind == Kind.CATALOGUE:
            yield _catalogue(view, config, request, query)
            return
        result = replace(retrieval.result(view, query, config, scratch, notes), arrival=view.arrival)
        if request.edds:
            result = as_edds(result, config.profile)
        yield result


def _catalogue(view: Snapshot, config: Config, request: Request, query: Query) -> Result:
    """List what the archive holds for a query, as the request's dialect writes a catalogue."""
    entries = summing.catalogue(view, query, config)
    if not entries:
        raise Refusal(Reason.NO_CATALOGUE, "the archive holds nothing that matches (all times are UTC)")
    data = dialect(request.dialect).catalogue(entries, config.profile)
    source = query.source
    if source.kind != Kind.CATALOGUE:
        source = replace(source, kind=Kind.CATALOGUE, adid=config.profile.adid("D008"))
    return Result(source, (Entry(source, len(entries), len(data)),), Payload.of(data), arrival=view.arrival)


class DamageRefusal(Refusal):
    """Says that a request needs a stored file which is damaged or missing."""


def as_refusal(error: Exception) -> Refusal:
    """Log a fault on our side, and return what the team is told of it."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno in _EXHAUSTED):
        log.error("out of resources: %s", explain(error))
        return Refusal(Reason.RESOURCES, "the server is short of disk space or memory")
    if isinstance(error, ArchiveMovedOnError):
        return Refusal(Reason.UNAVAILABLE, str(error))
    if isinstance(error, LostDatabaseError):
        log.error("%s", error)
        return Refusal(Reason.UNAVAILABLE, "the server's database does not match its archive; ask the operator")
    if isinstance(error, DamagedArchiveError):
        log.error("%s; run `dds archive verify`", error)
        return DamageRefusal(Reason.SYSTEM_ERROR, f"{error}; the operator must restore it")
    log.error("unexpected fault: %s", explain(error), exc_info=None if isinstance(error, OSError) else error)
    return Refusal(Reason.SYSTEM_ERROR, "an unexpected fault; the server's log has its cause")
