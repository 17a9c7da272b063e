"""Claiming requests under a lease, and recording how each attempt ended."""

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import (
    BigInteger,
    Connection,
    Select,
    bindparam,
    case,
    exists,
    func,
    insert,
    or_,
    select,
    update,
)

from dds_server.archive.storage.store import Clock
from dds_server.config.settings import Delivery
from dds_server.db.database import Database, has_ended_here
from dds_server.db.tables import attempts, requests, turns
from dds_server.errors import DdsError
from dds_server.formats.times import DAY, MINUTE, SECOND
from dds_server.model.refusal import Refusal
from dds_server.service.queue.quota import refund
from dds_server.service.queue.ticket import OUTSTANDING, State, Ticket, refusal_columns

LEASE = 10 * SECOND
SKEW = MINUTE
"""Clocks may differ by this much. A time that lies further ahead was written before a clock stepped back."""
LONGEST_STEP = 366 * DAY
"""A clock that is further behind than this has more likely lost its own time, and is not followed."""
NODE = f"{socket.gethostname()}:{os.getpid()}"

T = TypeVar("T")

log = logging.getLogger(__name__)


class LeaseLostError(DdsError):
    """The request was cancelled or taken over, or the server is stopping."""


@dataclass(frozen=True, eq=False)
class Claim:
    """The right to make one attempt at a request. Once another attempt has begun, nothing under it is recorded."""

    ticket: Ticket
    lost: threading.Event = field(default_factory=threading.Event)

    @property
    def key(self) -> dict[str, int]:
        """The values that `_IS_CURRENT` needs."""
        return {"claimed": self.ticket.id, "attempt": self.ticket.attempts}


def _next_due() -> Select[int]:
    """Build the query for the request to serve next. The account that has waited longest goes first."""
    row = requests.c
    other = requests.alias().c
    now = bindparam("now", type_=BigInteger)
    horizon = now + LEASE + SKEW
    # Every change to a request moves its lease, so that also tells when it was last touched.
    for_at_once = row.lease_until.is_(None) & (row.due_at <= row.submitted_at)
    future = horizon + 1, now + LONGEST_STEP
    from_the_future = row.lease_until.between(*future) | (for_at_once & row.submitted_at.between(*future))
    waiting = ((row.state == State.QUEUED) | (row.state == State.RETRYING)) & ((row.due_at <= now) | from_the_future)
    abandoned = (row.state == State.RUNNING) & ((row.lease_until <= now) | (row.lease_until > horizon))
    busy = select(other.lane).where(other.state == State.RUNNING, other.lease_until > now, other.lease_until <= horizon)
    # A retry must not replace a newer file of the same name, so the newer one waits for it.
    same_file = (other.lane == row.lane) & (other.place == row.place) & (row.place != "")
    behind = exists().where(other.state == State.RETRYING, same_file, other.id < row.id)
    outstanding = (row.account == turns.c.account) & or_(*(row.state == state for state in OUTSTANDING))
    its_next = select(func.min(row.id + 0)).where(outstanding, waiting | abandoned, row.lane.not_in(busy), ~behind)
    first = its_next.correlate(turns).scalar_subquery()
    return select(first).select_from(turns).where(first.is_not(None)).order_by(turns.c.turn).limit(1)


_NEXT_DUE = _next_due()
# Building a statement costs several times as much as running it, so those of every request are built once.
_IS_CURRENT = (
    (requests.c.id == bindparam("claimed"))
    & (requests.c.attempts == bindparam("attempt"))
    & (requests.c.state == State.RUNNING)
)
_CHANGE = update(requests).where(_IS_CURRENT)
_LEASE_OF = select(requests.c.lease_until).where(_IS_CURRENT)
_START = (
    update(requests)
    .where(requests.c.id == bindparam("claimed"))
    .values(
        state=State.RUNNING,
        attempts=requests.c.attempts + 1,
        started_at=func.coalesce(requests.c.started_at, bindparam("now", type_=BigInteger)),
    )
    .returning(requests)
)
_NEW_ATTEMPT = insert(attempts)
_END_ATTEMPT = update(attempts).where(
    attempts.c.request == bindparam("claimed"), attempts.c.number == bindparam("attempt")
)
_LAST_TURN = select(func.max(turns.alias().c.turn)).scalar_subquery()
_TO_THE_BACK = (
    update(turns)
    .where(turns.c.account == bindparam("served"))
    .values(turn=case((_LAST_TURN > 0, _LAST_TURN + 1), else_=1))
)
_NEVER_SERVED = -(1 << 60)
"""A place in the line before that of any account that has been served."""
_TURN_OF = select(turns.c.turn).where(turns.c.account == bindparam("account"))


def line_up(connection: Connection, account: str, request: int) -> None:
    """Give an account a place in the line, if it has none.

    Accounts that were never served go before all others, in the order of their first requests.
    """
    if connection.scalar(_TURN_OF, {"account": account}) is None:
        connection.execute(insert(turns), {"account": account, "turn": _NEVER_SERVED + request})


def is_local(node: str) -> bool:
    """Say whether a node is a process of this machine."""
    return node.rpartition(":")[0] == NODE.rpartition(":")[0]


class Queue:
    """Hands out the log's requests, and records what becomes of each claim. `wake` is set when work may be due."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._held: set[Claim] = set()
        self._found_work = False
        self.wake = threading.Event()

    def claim(self) -> Claim | None:
        """Claim the next request that is due, if there is one."""
        return next(iter(self.claim_up_to(1)), None)

    def claim_up_to(self, most: int) -> list[Claim]:
        """Claim as many requests as are due, up to `most`, in one transaction."""

        def start_due(connection: Connection) -> list[Claim]:
            claims: list[Claim] = []
            while len(claims) < most:
                number = connection.scalar(_NEXT_DUE, {"now": self._clock()})
                if not number:
                    break
                claims.append(self.start(connection, number))
            return claims

        if most < 1 or not (self._found_work or self._is_any_due()):
            return []
        claims = self._database.rounds.make(start_due)
        self._found_work = bool(claims)
        return claims

    def _is_any_due(self) -> bool:
        """Look for work without writing, so that an idle queue keeps no writer waiting."""
        with self._database.read() as connection:
            return bool(connection.scalar(_NEXT_DUE, {"now": self._clock()}))

    def start(self, connection: Connection, number: int) -> Claim:
        """Begin a new attempt at a request, and send its account to the back of the line."""
        now = self._clock()
        started = connection.execute(_START, {"claimed": number, "now": now, "lease_until": now + LEASE})
        ticket = Ticket.of(started.one())
        if ticket.attempts > 1:
            unfinished = (attempts.c.request == number) & attempts.c.finished_at.is_(None)
            connection.execute(update(attempts).where(unfinished).values(finished_at=now, fault="interrupted"))
        connection.execute(
            _NEW_ATTEMPT, {"request": number, "number": ticket.attempts, "started_at": now, "worker": NODE}
        )
        connection.execute(_TO_THE_BACK, {"served": ticket.account})
        return Claim(ticket)

    @contextmanager
    def holding(self, claim: Claim) -> Iterator[None]:
        """Keep the lease alive for as long as the work goes on."""
        self._held.add(claim)
        try:
            yield
        finally:
            self._held.discard(claim)

    def heartbeat(self) -> None:
        """Extend the leases of all work in progress, and mark each claim that no longer stands as lost."""
        if held := list(self._held):
            with self._database.write() as connection:
                for claim in held:
                    if not self._extend(connection, claim):
                        claim.lost.set()

    def release_all(self) -> None:
        """Hand back all work in progress, for the next start or another node to take up at once."""
        if held := list(self._held):
            with self._database.write() as connection:
                for claim in held:
                    claim.lost.set()
                    connection.execute(_CHANGE, claim.key | {"state": State.QUEUED})

    def reclaim(self) -> None:
        """End the leases of this machine's dead processes now, instead of waiting for them to run out."""
        row = requests.c
        current = (attempts.c.request == row.id) & (attempts.c.number == row.attempts)
        running = select(row.id, attempts.c.worker).where(current, row.state == State.RUNNING)
        with self._database.write() as connection:
            for number, worker in connection.execute(running).all():
                if has_ended_here(worker):
                    connection.execute(update(requests).where(row.id == number).values(lease_until=0))

    def _extend(self, connection: Connection, claim: Claim, **columns: Any) -> bool:
        """Renew the lease and set these columns. Return whether the claim still stands."""
        values = claim.key | {"lease_until": self._clock() + LEASE} | columns
        return connection.execute(_CHANGE, values).rowcount == 1

    def change(self, claim: Claim, also: Callable[[Connection], T], **columns: Any) -> T:
        """Set the request's columns and `also` do this, both only if the claim still stands."""

        def under_the_claim(connection: Connection) -> T:
            if not self._extend(connection, claim, **columns):
                raise LeaseLostError("the request was cancelled or handed on")
            return also(connection)

        return self._database.rounds.make(under_the_claim)

    def confirm(self, claim: Claim) -> None:
        """Make sure that the claim has most of a lease ahead of it, or raise LeaseLostError."""
        with self._database.read() as connection:
            lease_until = connection.scalar(_LEASE_OF, claim.key) or 0
        if 0.75 * LEASE < lease_until - self._clock() <= LEASE:
            return
        self.change(claim, lambda connection: None)

    def current(self, claim: Claim) -> Ticket:
        """Read the request as it is now, if the claim still stands."""
        its_row = select(requests).where(requests.c.id == claim.ticket.id)
        return Ticket.of(self.change(claim, lambda connection: connection.execute(its_row).one()))

    def refuse(self, claim: Claim, refusal: Refusal) -> None:
        """Make this error the request's response, and take back its charge."""
        columns = {"size": None, "count": None} | refusal_columns(refusal)
        self.change(claim, lambda connection: refund(connection, claim.ticket.id), **columns)

    def finish(self, claim: Claim, state: State, fault: str | None = None, taken: int = 0, **columns: Any) -> None:
        """End the attempt. Unless the request is delivered or will be retried, its charge falls to `taken` octets."""
        self.finish_and(lambda connection: None, claim, state, fault, taken, **columns)

    def finish_and(
        self,
        also: Callable[[Connection], T],
        claim: Claim,
        state: State,
        fault: str | None = None,
        taken: int = 0,
        **columns: Any,
    ) -> T:
        """Do as `finish` does, and then call `also` in the same transaction."""
        now = self._clock()
        finished_at = None if state == State.RETRYING else now

        def end_attempt(connection: Connection) -> T:
            connection.execute(_END_ATTEMPT, claim.key | {"finished_at": now, "fault": fault})
            if state not in (State.DELIVERED, State.RETRYING):
                refund(connection, claim.ticket.id, taken)
            return also(connection)

        return self.change(claim, end_attempt, state=state, finished_at=finished_at, **columns)

    def interruptions(self, claim: Claim) -> int:
        """Count the attempts at this request that ended with no outcome."""
        with self._database.read() as connection:
            cut_off = (attempts.c.request == claim.ticket.id) & (attempts.c.fault == "interrupted")
            return connection.scalar(select(func.count()).where(cut_off)) or 0

    def fail(self, claim: Claim, fault: str, delivery: Delivery) -> None:
        """Record a failed delivery. It is retried after a delay that doubles each time, until no retry is left."""
        failures = claim.ticket.failures + 1
        if failures > delivery.retries:
            self.finish(claim, State.FAILED, fault, failures=failures)
            log.error("delivery failed for good: %s", fault)
        else:
            delay = min(delivery.retry_delay * 2 ** (failures - 1), DAY)
            self.finish(claim, State.RETRYING, fault, failures=failures, due_at=self._clock() + delay)
            log.warning("delivery failed, retry %d in %g s: %s", failures, delay / SECOND, fault)
