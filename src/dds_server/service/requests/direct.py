"""A request that is answered on the caller's own connection, under the queue's rules and quota."""

import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

from sqlalchemy.exc import DBAPIError

from dds_server.dialects.protocol import Context
from dds_server.model.request import Submission
from dds_server.model.result import ResponseFile, TableFacts
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue import polls
from dds_server.service.queue.leases import Claim, LeaseLostError
from dds_server.service.queue.ticket import STREAM, State, Ticket, refusal_columns
from dds_server.service.requests import admission
from dds_server.service.requests.answer import as_refusal
from dds_server.service.requests.worker import guarded, prepared

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Started:
    id: int
    count: int
    size: int
    length: int | None
    """Of all that follows."""
    notes: tuple[str, ...] = ()
    table: TableFacts | None = None


def _joins_earlier_poll(service: Service, ticket: Ticket) -> bool:
    """Enter a finished poll together with the one before it, if there was one."""
    if not polls.is_poll(ticket.request):
        return False
    return service.database.rounds.make(lambda connection: polls.absorb_earlier(connection, ticket.id))


def start(service: Service, account: str, submission: Submission) -> Claim:
    """Enter it in the log as running. Raises its Refusal."""
    config, now = service.config(), service.clock()
    sender = admission.Sender(STREAM, account, signed_in=True)
    verdict = replace(admission.judge(config, submission, sender, now), target=f"({STREAM})")
    with service.database.write() as connection:
        (ticket,) = admission.record(connection, config, [verdict], sender, now)
        claim = None if ticket.refusal else service.queue.start(connection, ticket.id)
        is_repeat = (
            bool(ticket.refusal) and polls.is_poll(ticket.request) and polls.absorb_earlier(connection, ticket.id)
        )
    is_quiet = is_repeat if ticket.refusal else polls.is_poll(ticket.request)
    if not is_quiet:
        admission.announce(service, [ticket])
    if claim is None:
        assert ticket.refusal
        raise ticket.refusal
    return claim


def stream(
    service: Service,
    account: str,
    submission: Submission,
    bare: bool,
    check_login: Callable[[], None] = lambda: None,
    with_gaps: bool = False,
) -> Generator[bytes | Started, None, None]:
    """Gives a Started, then the octets. Raises its Refusal. Closed early, it charges for what was taken.

    It ends when the account's right does, or when `check_login` raises a Refusal.
    """
    config, now, queue = service.config(), service.clock(), service.queue
    claim = start(service, account, submission)
    ticket = claim.ticket
    sent = 0
    with queue.holding(claim):
        try:
            context = Context(config.profile, account, config.settings.accounts[account], now, ticket.id)
            with prepared(service, config, claim, context, with_gaps or ticket.request.envelope) as (result, files):
                file = files[0]
                if bare and result.bare:
                    file = guarded(service, ResponseFile(file.name, result.bare.chunks, size=result.bare.size), claim)
                yield Started(ticket.id, result.count, result.payload.size, file.size, result.notes, result.table)
                for chunk in file.chunks():
                    check_login()
                    sent += len(chunk)
                    yield chunk
            queue.finish(claim, State.DELIVERED)
            if not _joins_earlier_poll(service, ticket):
                with about(ticket.id):
                    log.info("streamed %d items, %d octets to %s", result.count, result.payload.size, account)
        except GeneratorExit:
            queue.finish(claim, State.CANCELLED, "the caller went away", taken=sent)
            raise
        except (LeaseLostError, DBAPIError):
            raise
        except Exception as error:
            with about(ticket.id):
                refusal = as_refusal(error)
            queue.finish(claim, State.ERROR, size=None, count=None, **refusal_columns(refusal))
            _joins_earlier_poll(service, ticket)
            raise refusal from None
