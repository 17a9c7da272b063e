"""Serving one claimed request, from the plan to the delivered file."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from dds_server.archive.query.question import OverCeilingError
from dds_server.baton import BATON
from dds_server.config.loading import Config
from dds_server.delivery.push import push
from dds_server.dialects import dialect
from dds_server.dialects.protocol import Context, error_message
from dds_server.errors import ArchiveMovedOnError, DeliveryError, explain
from dds_server.files import replacing, require_space
from dds_server.formats.times import LATEST, SECOND, format_span
from dds_server.model.notes import in_brief
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Chunk, Payload, ResponseFile, Result
from dds_server.model.source import Kind
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue import quota
from dds_server.service.queue.leases import Claim, LeaseLostError
from dds_server.service.queue.ticket import AWAITED, STREAM, State, Ticket, refusal_columns
from dds_server.service.requests import rules
from dds_server.service.requests.answer import answer, as_refusal, query_of

MAX_INTERRUPTIONS = 25
"""A request that is interrupted this often may be what kills the process."""
_MADE_AT_ONCE = 1 << 19
"""A queued response of up to so many octets is made along with its plan, and sent in one piece."""

log = logging.getLogger(__name__)


def serve(service: Service, claim: Claim) -> None:
    """Make one attempt at a request, and record how it ended.

    This never raises. A request whose outcome cannot be recorded is taken up again when its lease runs out.
    """
    with about(claim.ticket.id), service.queue.holding(claim):
        config = service.config()
        try:
            _serve_or_retry(service, config, claim)
        except LeaseLostError as error:
            log.info("%s", error)
        except DBAPIError as error:
            log.error("the database is not available; the request will be taken up again: %s", explain(error))
        except Exception:
            log.exception("unexpected fault; the request will be taken up again")


def _serve_or_retry(service: Service, config: Config, claim: Claim) -> None:
    try:
        _serve(service, config, claim)
    except DeliveryError as error:
        fault = str(error)
        is_final = claim.ticket.failures == config.settings.delivery.retries
        if is_final:
            fault += _report_failure(service, config, claim, fault)
        service.queue.fail(claim, fault, config.settings.delivery)
    except ArchiveMovedOnError as error:
        service.queue.finish(claim, State.RETRYING, str(error), due_at=service.clock())


def _report_failure(service: Service, config: Config, claim: Claim, fault: str) -> str:
    """Tell the team at its default target, in one attempt (ESA RO-ESC-IF-5003, 5.8). Return words for the log."""
    ticket = service.queue.current(claim)
    account = config.settings.accounts[ticket.account or ""]
    context = Context(config.profile, ticket.account or "", account, service.clock(), ticket.id, undeliverable=True)
    detail = f"the response could not be delivered: {fault}"
    refusal = Refusal(Reason.SYSTEM_ERROR, detail)
    if ticket.refusal:  # the response was an error itself, and that is still the news
        refusal = Refusal(ticket.refusal.reason, f"{ticket.refusal.detail}; {detail}")
    try:
        _, target = account.target(None)
        files = dialect(ticket.request.dialect).refuse(ticket.request, refusal, context)
        if not files:
            return ""
        timeout = config.settings.delivery.timeout / SECOND
        push(target, (), files, tag=f"{_tag(ticket)}-err", timeout=timeout, lingering=service.lingering)
    except (Refusal, DeliveryError) as error:
        log.warning("the default target could not be told either: %s", error)
        return ""
    return f"; {files[0].name} went to the default target"


def _tag(ticket: Ticket) -> str:
    """Name a request in its temporary files. The time tells it from another server's request of the same number."""
    return f"{ticket.id}-{ticket.submitted_at % 16**8:08x}"


def _serve(service: Service, config: Config, claim: Claim) -> None:
    """Deliver the request's data, or else its error."""
    ticket = claim.ticket
    request = ticket.request
    queue = service.queue
    account = config.account(ticket.account)
    if ticket.origin == STREAM:
        taken = LATEST if ticket.size is None else 0  # a follower has no size, and was charged for what it took
        queue.finish(claim, State.CANCELLED, "the server stopped during the stream", taken)
        return
    try:
        if account is None or ticket.account is None:
            raise Refusal(Reason.DISABLED, "the account no longer exists")
        if request.destination:
            rules.check_destination(account, request.destination)
    except Refusal as nowhere:
        queue.finish(claim, State.REJECTED, nowhere.detail, **refusal_columns(nowhere))
        log.warning("not answered: %s", nowhere)
        return
    context = Context(config.profile, ticket.account, account, ticket.started_at or service.clock(), ticket.id)
    refusal = ticket.refusal
    if refusal is None:
        try:
            _send_data(service, config, claim, context)
            return
        except (DeliveryError, ArchiveMovedOnError, LeaseLostError, DBAPIError):
            raise
        except Exception as error:
            refusal = as_refusal(error)
            queue.refuse(claim, refusal)
    _send_error(service, config, claim, context, refusal)


def _send_data(service: Service, config: Config, claim: Claim, context: Context) -> None:
    with prepared(service, config, claim, context) as (result, files):
        _deliver(service, config, claim, context, files, result.payload.size)
        within = files[-1].receipt_within
        service.queue.finish(claim, State.DELIVERED, receipt_due=within and service.clock() + within)
        log.info("delivered %s: %d items, %d octets", files[-1].name, result.count, result.payload.size)


def _send_error(service: Service, config: Config, claim: Claim, context: Context, refusal: Refusal) -> None:
    """Deliver the files that tell of a refusal. For a download there are none, since the log has the error."""
    request = claim.ticket.request
    its_dialect = dialect(request.dialect)
    files = its_dialect.refuse(request, refusal, context) if request.destination else []
    if files:
        _deliver(service, config, claim, context, files)
    service.queue.finish(claim, State.ERROR, files="\n".join(file.name for file in files))
    log.info("answered %s (%s)", error_message(its_dialect, config.profile, refusal.reason), refusal)


@contextmanager
def prepared(
    service: Service, config: Config, claim: Claim, context: Context, with_gaps: bool = True
) -> Iterator[tuple[Result, list[ResponseFile]]]:
    """Check the request again, plan it and charge it. Give its result and its files, or raise its Refusal."""
    ticket = claim.ticket
    with ExitStack() as reading:
        with BATON.held(), service.config.steady():
            result, files = _plan(service, config, claim, context, with_gaps, reading)
            if ticket.origin != STREAM:
                files = [_made_if_small(file) for file in files]
        size = result.payload.size
        apids = rules.apids_told_of(config, ticket.request, result.source)

        def charge(connection: Connection) -> None:
            quota.charge(connection, config, context.account_name, ticket.id, size, service.clock())

        service.queue.change(
            claim,
            charge,
            size=size,
            count=result.count,
            notes="\n".join(result.notes),
            brief_notes=in_brief(result.notes) if result.notes else None,
            files="\n".join(file.name for file in files),
            seen_arrival=result.arrival,
            apids=apids,
            # Awaited from now, since a quick receiver may answer before the delivery is recorded.
            receipt=AWAITED if files[-1].receipt_within else None,
        )
        yield result, [guarded(service, file, claim, apids) for file in files]


def _plan(
    service: Service, config: Config, claim: Claim, context: Context, with_gaps: bool, reading: ExitStack
) -> tuple[Result, list[ResponseFile]]:
    """Find the result and lay out its files. They can be read until `reading` is closed."""
    ticket = claim.ticket
    request = ticket.request
    now = service.clock()
    rules.check_service(config, context.account)
    if now > ticket.deadline and not ticket.schedule:  # nobody waits for a schedule, and its window must not be lost
        raise Refusal(Reason.TIMEOUT, f"not served within {format_span(config.settings.limits.timeout)}")
    if ticket.attempts > MAX_INTERRUPTIONS and service.queue.interruptions(claim) >= MAX_INTERRUPTIONS:
        raise Refusal(Reason.SYSTEM_ERROR, f"the work was interrupted {MAX_INTERRUPTIONS} times")
    source = rules.check_request(config, context.account, request, context.now)
    left = None
    if request.volume is not None or source.kind == Kind.PARAMETERS:
        with service.database.read() as connection:
            left = quota.allowance(connection, config, context.account_name, now, ticket.id)
        left.require(request.volume or 0, "volume")
    query = query_of(request, source, context.now, left.remaining if left else None)
    try:
        result = reading.enter_context(answer(service.store, config, request, query, with_gaps))
    except OverCeilingError as error:
        assert left
        left.require(error.size, at_least=True)
        raise
    sent = replace(result, payload=result.bare) if request.bare and result.bare else result
    return result, dialect(request.dialect).respond(request, sent, context)


def _made_if_small(file: ResponseFile) -> ResponseFile:
    """Return the same file, but already in memory if it is known to be small."""
    if file.size is None or file.size > _MADE_AT_ONCE:
        return file
    return replace(file, chunks=Payload.of(b"".join(file.chunks())).chunks)


def guarded(service: Service, file: ResponseFile, claim: Claim, apids: str | None = None) -> ResponseFile:
    """Return the same file, but one that breaks off when the claim or the account's right to it ends."""

    def chunks() -> Iterator[Chunk]:
        checked = None
        for chunk in file.chunks():
            config = service.config()
            if config is not checked:
                rules.check_right(config, claim.ticket.account or "", claim.ticket.request, apids)
                checked = config
            if claim.lost.is_set():
                raise LeaseLostError("the request was cancelled or handed on")
            yield chunk

    return replace(file, chunks=chunks)


def _deliver(
    service: Service,
    config: Config,
    claim: Claim,
    context: Context,
    files: Sequence[ResponseFile],
    size: int = 0,
) -> None:
    """Push the files to the request's target. If it has none, keep the response for its download."""
    ticket = claim.ticket
    if ticket.request.destination is None:
        require_space(service.response_dir, size, config.settings.limits.min_free_space)
        with replacing(service.response_path(ticket.id), 0o600) as spool:
            spool.writelines(files[0].chunks())
            service.queue.confirm(claim)
        return
    name, destination = rules.check_destination(context.account, ticket.request.destination)
    push(
        context.account.targets[name],
        destination.folders,
        files,
        tag=_tag(ticket),
        attempt=ticket.attempts,
        timeout=config.settings.delivery.timeout / SECOND,
        confirm=lambda: service.queue.confirm(claim),
        size=size,
        lingering=service.lingering,
    )
