"""The one way into the queue, for every front end."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sqlalchemy import Connection, bindparam, func, insert, or_, select

from dds_server.config import passwords
from dds_server.config.loading import Config
from dds_server.db.rounds import Change
from dds_server.db.tables import requests
from dds_server.formats.text import printable, quote
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request, Submission
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue.leases import line_up
from dds_server.service.queue.quota import allowance
from dds_server.service.queue.ticket import HTTP, OUTSTANDING, STREAM, State, Ticket, refusal_columns
from dds_server.service.requests import rules

MAX_WAITING_ERRORS = 200
"""So many error responses of one account may wait for delivery. Any further refusal is only logged."""
DOWNLOAD = ""
"""Stands in place of a target's name for a response that waits to be downloaded."""

_OUTSTANDING = select(func.count(requests.c.reason), func.count()).where(
    requests.c.account == bindparam("whose"), or_(*(requests.c.state == state for state in OUTSTANDING))
)
_RECORDED = select(requests.c.id).where(requests.c.once == bindparam("key"))
_RECORD = insert(requests).returning(requests)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sender:
    """Says who sent a request, and by which way."""

    origin: str
    """For the log: ftp:<login>, http or schedule:<name>."""
    account: str | None
    """The account that the login names; None for a shared one."""
    signed_in: bool = False
    """Whether the login alone is proof enough. A drop-box request also needs its own password."""


@dataclass(frozen=True)
class Verdict:
    """A request as it was judged. Those of one `group` enter the queue together or not at all."""

    request: Request
    account: str | None
    group: int
    refusal: Refusal | None = None
    target: str | None = None
    """Where the response goes: a target's name, DOWNLOAD, or None if nowhere."""


def judge(config: Config, submission: Submission, sender: Sender, now: int) -> Verdict:
    """Decide all that needs no database. Call it outside a transaction, since it may hash a password."""
    request = submission.request
    name = sender.account or config.account_name(submission.account or "")
    verdict = Verdict(request, name, submission.group)
    try:
        _authenticate(config, submission, sender, name)
        account = config.settings.accounts[name or ""]
        if request.destination is None and not sender.signed_in:
            fault = "<Online/> delivery is for HTTP; a request in the drop-box needs <FTP>"
            request = replace(request, destination=submission.fallback, envelope=True, compress=False)
            submission = replace(submission, refusal=submission.refusal or Refusal(Reason.MALFORMED, fault))
        target = DOWNLOAD
        if request.destination:
            target, _ = rules.check_destination(account, request.destination)
        verdict = replace(verdict, request=request, target=target)
        if submission.refusal:  # before any passing reason, or a retry would serve what was only half read
            raise submission.refusal
        rules.check_service(config, account)
        rules.check_request(config, account, request, _start_of(request, now))
    except Refusal as refusal:
        has_no_fallback = refusal.reason == Reason.BAD_TARGET and request.destination == submission.fallback
        if submission.refusal and has_no_fallback:  # the first fault is the one to report
            return replace(verdict, refusal=submission.refusal)
        return replace(verdict, refusal=refusal)
    return verdict


def _authenticate(config: Config, submission: Submission, sender: Sender, name: str | None) -> None:
    """Raise a Refusal unless the sender may send requests for the account of this name."""

    def refuse(fault: str) -> Refusal:
        return Refusal(Reason.NOT_AUTHENTICATED, fault)

    account = config.account(name)
    named = submission.account
    if account is None:
        if named:
            raise refuse(f"there is no account {quote(named)}")
        raise submission.refusal or refuse("neither the login nor the request names an account")
    if named and config.account_name(named) != name:
        raise refuse(f"the login {name} cannot send a request for {quote(named)}")
    if sender.signed_in:
        return
    has_no_password_field = submission.password is None
    is_unreadable = submission.refusal is not None and not named
    if sender.account and (has_no_password_field or is_unreadable):  # then the account's own login is the proof
        return
    if account.request_password is None:
        raise refuse("the account has no request_password")
    if not passwords.verify(account.request_password, submission.password or ""):
        raise refuse("the password in the request is wrong" if submission.password else "the request has no password")


def room(connection: Connection, config: Config, account: str | None) -> int:
    """Count how many more responses the account may have outstanding."""
    return config.settings.limits.queue - _outstanding(connection, account, errors=False)


def _outstanding(connection: Connection, account: str | None, errors: bool) -> int:
    """Count the account's outstanding responses: those that are `errors`, or else the others."""
    refused, total = connection.execute(_OUTSTANDING, {"whose": account}).one()
    return int(refused if errors else total - refused)


def record(
    connection: Connection,
    config: Config,
    verdicts: Sequence[Verdict],
    sender: Sender,
    now: int,
    *,
    once: str | None = None,
    schedule: str | None = None,
) -> list[Ticket]:
    """Enter verdicts in the log, within a write transaction. Nothing is entered twice under one `once`."""
    if once and connection.scalar(_RECORDED, {"key": once}):
        return []
    wanted = Counter(verdict.group for verdict in verdicts if not verdict.refusal)

    @cache
    def has_room(group: int, account: str | None) -> bool:
        """Decide for a whole group when its first request is entered."""
        return wanted[group] <= room(connection, config, account)

    tickets: list[Ticket] = []
    for verdict in verdicts:
        refusal = verdict.refusal or _over_quota(connection, config, verdict, now)
        if not refusal and not has_room(verdict.group, verdict.account):
            limit = config.settings.limits.queue
            refusal = Refusal(Reason.QUEUE_FULL, f"an account may have {limit} responses outstanding; wait for some")
        verdict = replace(verdict, refusal=refusal)
        row = _row(config, verdict, _first_state(connection, verdict, sender), now)
        row |= {"origin": printable(sender.origin), "schedule": schedule, "once": None if tickets else once}
        ticket = Ticket.of(connection.execute(_RECORD, row).one())
        if verdict.account:
            line_up(connection, verdict.account, ticket.id)
        tickets.append(ticket)
    return tickets


def _start_of(request: Request, now: int) -> int:
    return max(now, request.earliest_start or now)


def _over_quota(connection: Connection, config: Config, verdict: Verdict, now: int) -> Refusal | None:
    """Refuse a request that is due at once, if it names a volume for which the quota has no room."""
    request = verdict.request
    if request.volume is None or _start_of(request, now) > now:
        return None
    try:
        allowance(connection, config, verdict.account or "", now).require(request.volume, "volume")
    except Refusal as refusal:
        return refusal
    return None


def _first_state(connection: Connection, verdict: Verdict, sender: Sender) -> State:
    """Choose a new entry's state. A refusal is queued only if its error has to be sent to a target."""
    if verdict.refusal is None:
        return State.QUEUED
    if verdict.target is None:
        return State.REJECTED
    if verdict.target == DOWNLOAD or sender.origin in (HTTP, STREAM):  # the reply itself carries the error
        return State.ERROR
    if _outstanding(connection, verdict.account, errors=True) >= MAX_WAITING_ERRORS:
        return State.REJECTED
    return State.QUEUED


def _row(config: Config, verdict: Verdict, state: State, now: int) -> dict[str, Any]:
    """Return the columns of a new entry that follow from its verdict."""
    request = verdict.request
    start = _start_of(request, now)
    place = ""
    if request.destination:
        place = printable("/".join([*request.destination.folders, request.destination.filename]))
    return {
        "account": verdict.account,
        "request": request.to_json(),
        "state": state,
        "lane": f"{verdict.account}/{verdict.target or DOWNLOAD}",
        "place": place,
        "submitted_at": now,
        "due_at": now if verdict.refusal else start,
        "deadline": start + config.settings.limits.timeout,
        "finished_at": None if state == State.QUEUED else now,
        "attempts": 0,
        "failures": 0,
        **refusal_columns(verdict.refusal),
    }


def announce(service: Service, tickets: Sequence[Ticket]) -> None:
    """Log each new entry, and wake the workers."""
    for ticket in tickets:
        with about(ticket.id):
            outcome = f"{ticket.refusal.reason}: {ticket.refusal}" if ticket.refusal else "accepted"
            what = f"{ticket.request.data_type} {ticket.request.source}".strip()[:80] or "a request"
            log.info("%s for %s from %s: %s", what, ticket.account or "nobody", ticket.origin, outcome)
        if ticket.origin != STREAM:
            service.queue.wake.set()


def admit(service: Service, submissions: Sequence[Submission], sender: Sender, once: str | None = None) -> list[Ticket]:
    """Judge requests, enter them in the log, and announce them."""
    return conclude(service, submit(service, submissions, sender, once))


def submit(
    service: Service, submissions: Sequence[Submission], sender: Sender, once: str | None = None
) -> Change[list[Ticket]]:
    """Judge requests, and leave their recording to the next round."""
    config = service.config()
    verdicts = [judge(config, submission, sender, service.clock()) for submission in submissions]
    return service.database.rounds.submit(
        lambda connection: record(connection, config, verdicts, sender, service.clock(), once=once)
    )


def conclude(service: Service, recording: Change[list[Ticket]]) -> list[Ticket]:
    """Wait until what was submitted is recorded, and announce it."""
    tickets = service.database.rounds.outcome(recording)
    announce(service, tickets)
    return tickets
