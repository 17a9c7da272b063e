"""Answering a query for the command history."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from sqlalchemy import select

from dds_server.archive.query.question import Query, Scratch, spooled
from dds_server.archive.query.verification import verified
from dds_server.archive.storage.commands import command_of
from dds_server.archive.storage.snapshot import Snapshot, Totals
from dds_server.config.profile import Profile
from dds_server.db.tables import commands
from dds_server.formats.esa import printout
from dds_server.formats.esa.command import Command
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.result import Entry, Result

_BATCH = 2000
_ANY_OFFSETS = 0, 0
"""Where a command has its service does not change the size of its text."""


def _order(query: Query) -> Field:
    """Choose the time that orders the commands: that of uplink if the filter names no other, else of execution."""
    if filters.fields(query.filter) == {Field.UPLINK}:
        return Field.UPLINK
    return Field.EXECUTION


def _passes(row: Any, query: Query) -> bool:
    if query.filter is None:
        return True
    return bool(
        filters.evaluate(query.filter, lambda leaf: OPERATORS[leaf.operator](getattr(row, leaf.field), leaf.value))
    )


def matching(view: Snapshot, query: Query) -> Iterator[Any]:
    """Give the rows of a query's commands in order, at its sample rate."""
    column = commands.c
    statement = select(commands).where(column.arrival > query.arrivals[0], column.arrival <= query.arrivals[1])
    for field in (Field.EXECUTION, Field.UPLINK):
        low, high = filters.bounds(query.filter, field)
        statement = statement.where(column[field.value].between(max(low, EARLIEST), min(high, LATEST)))
    statement = statement.order_by(column[_order(query).value], column.id).execution_options(yield_per=_BATCH)
    with view.store.database.read() as connection:
        passing = (row for row in connection.execute(statement) if _passes(row, query))
        yield from islice(passing, 0, None, query.sample_rate)


def entries(view: Snapshot, query: Query) -> list[Entry]:
    """Count what a query would deliver, without looking for the commands' reports."""
    found = Totals()
    order = _order(query)
    for row in matching(view, query):
        size = len(_text(command_of(row), query.source.form, _ANY_OFFSETS))
        if not found.count:
            size += _heading_size(query)
        elif not query.admits(found.size, size):
            break
        time = getattr(row, order)
        found = found.plus(1, size, time, time)
    if not found.count:
        return []
    return [Entry(query.source, found.count, found.size, found.first, found.last)]


def _text(command: Command, form: str, service_offsets: tuple[int, int]) -> bytes:
    if form == "records":
        return command.pack()
    return printout.entry(command, form == "full", service_offsets)


def _heading(query: Query, first: int, last: int, now: int) -> bytes:
    form = query.source.form
    if form == "records":
        return b""
    return printout.heading(first, last, now, form == "full", _order(query) == Field.UPLINK)


def _heading_size(query: Query) -> int:
    return len(_heading(query, first=0, last=0, now=0))


def _rendered(view: Snapshot, query: Query, profile: Profile) -> Iterator[tuple[Command, bytes]]:
    """Give each command with what its reports say, and its text."""
    service = profile.commands.service
    rows = matching(view, query)
    while batch := [command_of(row) for row in islice(rows, _BATCH)]:
        for command in verified(view, profile, batch):
            yield command, _text(command, query.source.form, (service.type, service.subtype))


def result(view: Snapshot, query: Query, profile: Profile, scratch: Scratch) -> Result:
    """Answer a query. Commands change, so the response is fixed in a scratch file before its size is stated."""
    found = Totals()
    order = _order(query)
    texts = scratch(0)
    packets = scratch(0)
    heading_size = _heading_size(query)
    for command, text in _rendered(view, query, profile):
        if found.count and not query.admits(heading_size + found.size, len(text)):
            break
        texts.write(text)
        packets.write(command.packet)
        time = getattr(command, order)
        found = found.plus(1, len(text), time, time)
    if found.first is None or found.last is None:
        raise Refusal(Reason.NO_DATA, "the history holds no command that matches (all times are UTC)")
    payload = spooled(texts).after(_heading(query, found.first, found.last, view.store.clock()))
    entry = Entry(query.source, found.count, payload.size, found.first, found.last)
    bare = spooled(packets) if query.source.form == "records" else None
    return Result(query.source, (entry,), payload, bare=bare)
