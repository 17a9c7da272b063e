"""A request that is answered on the caller's own connection, under the queue's rules and quota."""

import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from dds_server.dialects.protocol import Context
from dds_server.model.request import Submission
from dds_server.model.result import Chunk, ResponseFile, TableFacts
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
    """What is known of a stream before its first octet. `count` and `size` are those of the result."""

    id: int
    count: int
    size: int
    length: int | None
    """The number of octets that will be sent, if it is known."""
    notes: tuple[str, ...] = ()
    table: TableFacts | None = None


def _join_earlier_poll(ticket: Ticket, connection: Connection) -> bool:
    """If a finished request repeats a poll, give both one entry in the log. Return whether it does."""
    return polls.is_poll(ticket.request) and polls.absorb_earlier(connection, ticket.id)


def start(service: Service, account: str, submission: Submission) -> Claim:
    """Enter a request in the log as running, or else raise its Refusal."""
    config = service.config()
    now = service.clock()
    sender = admission.Sender(STREAM, account, signed_in=True)
    verdict = replace(admission.judge(config, submission, sender, now), target=f"({STREAM})")
    with service.database.write() as connection:
        (ticket,) = admission.record(connection, config, [verdict], sender, now)
        if ticket.refusal:
            is_repeat = _join_earlier_poll(ticket, connection)
        else:
            claim = service.queue.start(connection, ticket.id)
    if ticket.refusal:
        if not is_repeat:
            admission.announce(service, [ticket])
        raise ticket.refusal
    if not polls.is_poll(ticket.request):  # a poll is logged at its end, and only if it is no repeat
        admission.announce(service, [ticket])
    return claim


def stream(
    service: Service,
    account: str,
    submission: Submission,
    bare: bool,
    check_login: Callable[[], None] = lambda: None,
    with_gaps: bool = False,
) -> Generator[Chunk | Started, None, None]:
    """Answer a request with a Started and then the octets, or raise its Refusal.

    It breaks off when the account's right ends, or when `check_login` raises a Refusal. If it is closed early, it
    charges for what was taken.
    """
    config = service.config()
    now = service.clock()
    queue = service.queue
    claim = start(service, account, submission)
    ticket = claim.ticket
    join_earlier = partial(_join_earlier_poll, ticket)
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
            is_repeat = queue.finish_and(join_earlier, claim, State.DELIVERED)
            if not is_repeat:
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
            queue.finish_and(join_earlier, claim, State.ERROR, size=None, count=None, **refusal_columns(refusal))
            raise refusal from None
