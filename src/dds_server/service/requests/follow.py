"""A request that goes on for as long as its caller stays: the archive, and then packets or values as they come."""

import logging
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

from sqlalchemy.exc import DBAPIError

from dds_server.archive.query.following import Follower
from dds_server.archive.query.places import LostPlaceError, Place
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.selection import Selection
from dds_server.config.loading import Config
from dds_server.formats.resumable import Piece, pack
from dds_server.formats.text import format_numbers
from dds_server.model.records import Records
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request, Submission
from dds_server.model.result import TableFacts
from dds_server.model.source import APIDS, PARAMETERS, Source
from dds_server.service.core import Service
from dds_server.service.loglines import about
from dds_server.service.queue.leases import Claim, LeaseLostError
from dds_server.service.queue.meter import Meter
from dds_server.service.queue.ticket import State, refusal_columns
from dds_server.service.requests import direct, rules
from dds_server.service.requests.answer import as_refusal, query_of
from dds_server.service.requests.cursors import Cursor, fingerprint, read_cursor, write_cursor

if TYPE_CHECKING:
    from dds_server.archive.query.followedvalues import FollowedTable
    from dds_server.parameters.writers import Writer

CHARGE_EVERY = 0.5
CHARGE_AT = 256 << 10
"""The quota is charged after so many seconds, or before more than so many octets are uncharged."""
_LONGEST_SILENCE = 2.0
"""Seconds of packets that give no row, after which the caller is told so, and can end the flow."""
_QUIET_CURSOR_EVERY = 1.0
"""Seconds between cursors, while the place moves and there are no records."""

_Step = TypeVar("_Step")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Following:
    """What a flow gives first: its request's number, and for values the notes and facts of their table."""

    id: int
    notes: tuple[str, ...] = ()
    table: TableFacts | None = None


def _checked(service: Service, submission: Submission) -> Submission:
    """Return the submission, with a refusal if it cannot be followed."""
    if submission.refusal:
        return submission
    if fault := _why_not_followed(service, submission.request):
        return replace(submission, refusal=Refusal(Reason.WRONG_COMBINATION, fault))
    return submission


def _why_not_followed(service: Service, request: Request) -> str | None:
    source = None
    if request.data_type != PARAMETERS:
        source = service.config().sources.of_request(request)
    if request.catalogue or (source and not rules.holds_packets(source)):
        what = source.label if source else "a catalogue"
        return f"only space packets can be followed, which {what} does not hold"
    if request.volume or request.sample_rate not in (None, 1):
        return "volume and sample_rate do not apply to following"
    if request.shape.every:
        return "statistics cannot be followed; ask for them again instead"
    return None


def follow(
    service: Service,
    account: str,
    submission: Submission,
    bare: bool,
    check_login: Callable[[], None] = lambda: None,
    cursor: str | None = None,
) -> Generator[bytes | Following, None, None]:
    """Give a Following, then octets; none while there is nothing new. Only a Refusal, or closing it, ends it.

    With a cursor, packets come as the pieces of a resumable flow. An empty cursor asks for such a flow from its start.
    """
    claim = direct.start(service, account, _checked(service, submission))
    queue = service.queue
    meter = Meter(service.database, service.clock, account, claim.ticket.id)
    with queue.holding(claim):
        try:
            flow = _Flow(service, claim, meter, cursor)
            if submission.request.data_type == PARAMETERS:
                chunks = flow.values()
            elif cursor is None:
                chunks = flow.packets(bare)
            else:
                chunks = flow.pieces(bare)
            with closing(chunks):
                for chunk in chunks:
                    check_login()
                    yield chunk
        except GeneratorExit:
            meter.charge(service.config())
            queue.finish(claim, State.DELIVERED, size=meter.total, count=meter.count)
            with about(claim.ticket.id):
                log.info("followed %d items, %d octets", meter.count, meter.total)
            raise
        except (LeaseLostError, DBAPIError):
            raise
        except Exception as error:
            with about(claim.ticket.id):
                refusal = as_refusal(error)
            meter.charge(service.config())
            figures = {"size": meter.total, "count": meter.count}
            queue.finish(claim, State.ERROR, None, meter.total, **figures, **refusal_columns(refusal))
            raise refusal from None


class _Flow:
    """What one follower is sent, for as long as its rights and its quota last."""

    def __init__(self, service: Service, claim: Claim, meter: Meter, cursor: str | None) -> None:
        self._service = service
        self._claim = claim
        self._meter = meter
        self._cursor_text = cursor or ""
        self._cursor = read_cursor(cursor) if cursor else None
        self._started = self._cursor.started if self._cursor else service.clock()
        self._config = service.config()
        """The configuration under which its rights were last checked."""
        self._told_of: str | None = None
        """The APIDs that a flow of values draws on. They are known only after the first check of its rights."""
        source = self._granted(self._config)
        self._told_of = rules.apids_told_of(self._config, claim.ticket.request, source)
        apids = tuple(stream for stream in source.streams if stream in APIDS)
        self._query = query_of(claim.ticket.request, replace(source, streams=apids), self._started)
        meter.charge(self._config)

    def packets(self, bare: bool) -> Generator[bytes | Following, None, None]:
        """Give the packets, and no octets while there is nothing new."""
        yield Following(self._claim.ticket.id)
        for records in self._records(Selection(self._query.source.streams, self._query.filter)):
            if records is None:
                yield b""
            else:
                yield from self._within_quota(records, bare)

    def pieces(self, bare: bool) -> Generator[bytes | Following, None, None]:
        """Give the packets with a cursor before the first, and after each chunk."""
        selection = Selection(self._query.source.streams, self._query.filter)
        question = fingerprint(selection)
        if self._cursor and self._cursor.question != question:
            raise LostPlaceError("the request now selects other APIDs or packets")
        place = self._cursor.place if self._cursor else None
        follower = Follower(self._service.store, self._service.config, selection, place)
        yield Following(self._claim.ticket.id)
        if place:  # its own words show the caller that the cursor has arrived
            yield pack(Piece.CURSOR, self._cursor_text.encode())
        told: Place | None = place  # it is None while records have gone that no cursor covers
        next_due = 0.0
        for step in self._supervised(follower.steps()):
            if step is None:
                yield b""
            elif isinstance(step, Records):
                yield from (pack(Piece.RECORDS, data) for data in self._within_quota(step, bare))
                told = None
            elif told is None or (step != told and time.monotonic() > next_due):
                yield pack(Piece.CURSOR, write_cursor(Cursor(self._started, question, step)))
                told = step
                next_due = time.monotonic() + _QUIET_CURSOR_EVERY

    def _within_quota(self, records: Records, bare: bool) -> Iterator[bytes]:
        """Give as many records as the quota has room for, and then raise its Refusal if those are not all."""
        lengths = records.rows["length"]
        with self._counting(len(records.data)):
            count = self._meter.take(lengths)
        if count:
            paid = Records(records.rows[:count], records.data[: int(lengths[:count].sum())], records.header_size)
            yield paid.bodies.end_to_end() if bare else paid.data
        if count < len(lengths):
            self._meter.require(int(lengths[count]))

    def values(self) -> Generator[bytes | Following, None, None]:
        """Give a table's opening and then its rows and notes, and no octets while there is nothing new."""
        from dds_server.archive.query.followedvalues import FollowedTable  # it loads all that decodes

        with up_to_date(self._service.store, self._config) as view:
            table = FollowedTable(view, self._query, self._config)
        writer = table.writer()
        opening = self._paid(writer.opening())
        facts = replace(table.facts(), database=table.periods.version)
        naming = f"parameter database: {facts.database}"
        self._record_notes([naming, *table.new_notes()])
        yield Following(self._claim.ticket.id, (naming, *table.noted), facts)
        yield opening
        last_given = time.monotonic()
        for records in self._records(table.selection):
            if not records:
                yield self._paid(b"")
                last_given = time.monotonic()
                continue
            for block in table.blocks_in(records, self._config):
                yield self._paid(self._news(table, writer, naming) + writer.rows(block), len(block))
                last_given = time.monotonic()
            news = self._news(table, writer, naming)
            if news or time.monotonic() > last_given + _LONGEST_SILENCE:
                yield self._paid(news)
                last_given = time.monotonic()

    def _news(self, table: "FollowedTable", writer: "Writer", naming: str) -> bytes:
        """Enter a table's new notes in the request log, and write them for its reader."""
        notes = table.new_notes()
        if not notes:
            return b""
        self._record_notes([naming, *table.noted])
        return writer.notes(notes)

    def _record_notes(self, notes: list[str]) -> None:
        self._service.queue.change(self._claim, lambda connection: None, notes="\n".join(notes))

    def _paid(self, data: bytes, rows: int = 0) -> bytes:
        """Count a part of a table, and return it."""
        with self._counting(len(data)):
            self._meter.take_whole(len(data), rows)
        return data

    def _counting(self, size: int) -> AbstractContextManager[None]:
        """Return the block in which to count so many octets. Few are counted in memory, and many charged at once."""
        if self._meter.uncharged + size <= CHARGE_AT:
            return nullcontext()
        self._check_rights()
        return self._meter.charging(self._config)

    def _records(self, selection: Selection) -> Iterator[Records | None]:
        return self._supervised(Follower(self._service.store, self._service.config, selection).records())

    def _supervised(self, steps: Generator[_Step, None, None]) -> Iterator[_Step]:
        """Pass a follower's steps on, while checking the account's rights and charging its quota."""
        meter = self._meter
        charged_at = time.monotonic()
        with closing(steps):
            for step in steps:
                self._check_rights()
                is_late = time.monotonic() > charged_at + CHARGE_EVERY
                is_active = isinstance(step, Records) or meter.uncharged
                if is_late and is_active:
                    meter.charge(self._config)
                    charged_at = time.monotonic()
                yield step

    def _check_rights(self) -> None:
        """Raise if an edit of the configuration has taken the account's right away, or the request is cancelled."""
        config = self._service.config()
        if config is not self._config:
            self._config = config
            withdrawn = set(self._query.source.streams).difference(self._granted(config).streams)
            if withdrawn:
                raise Refusal(Reason.NO_ACCESS, f"the account is no longer granted APID {format_numbers(withdrawn)}")
            self._meter.charge(config)
        if self._claim.lost.is_set():
            raise LeaseLostError("the request was cancelled")

    def _granted(self, config: Config) -> Source:
        """Return the source as this configuration grants it to the account, or raise a Refusal."""
        ticket = self._claim.ticket
        source = rules.check_right(config, ticket.account or "", ticket.request, self._told_of)
        rules.check_service(config, config.settings.accounts[ticket.account or ""])
        return source
