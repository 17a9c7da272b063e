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


def _order(query: Query) -> str:
    return Field.UPLINK.value if filters.fields(query.filter) == {Field.UPLINK} else Field.EXECUTION.value


def matching(view: Snapshot, query: Query) -> Iterator[Any]:
    column = commands.c
    statement = select(commands).where(column.arrival > query.arrivals[0], column.arrival <= query.arrivals[1])
    for field in (Field.EXECUTION, Field.UPLINK):
        low, high = filters.bounds(query.filter, field)
        statement = statement.where(column[field.value].between(max(low, EARLIEST), min(high, LATEST)))
    statement = statement.order_by(column[_order(query)], column.id).execution_options(yield_per=_BATCH)

    def matches(row: Any) -> bool:
        return query.filter is None or bool(
            filters.evaluate(query.filter, lambda leaf: OPERATORS[leaf.operator](getattr(row, leaf.field), leaf.value))
        )

    with view.store.database.read() as connection:
        yield from islice(filter(matches, connection.execute(statement)), 0, None, query.sample_rate)


def entries(view: Snapshot, query: Query) -> list[Entry]:
    found, order = Totals(), _order(query)
    for row in matching(view, query):
        size = len(_text(command_of(row), query.source.form, (0, 0))) + (
            0 if found.count else len(_heading(query, 0, 0, 0))
        )
        if found.count and not query.admits(found.size, size):
            break
        found = found.plus(1, size, getattr(row, order), getattr(row, order))
    return [Entry(query.source, found.count, found.size, found.first, found.last)] if found.count else []


def _text(command: Command, form: str, service_offsets: tuple[int, int]) -> bytes:
    return command.pack() if form == "records" else printout.entry(command, form == "full", service_offsets)


def _heading(query: Query, first: int, last: int, now: int) -> bytes:
    form = query.source.form
    return (
        b"" if form == "records" else printout.heading(first, last, now, form == "full", _order(query) == Field.UPLINK)
    )


def _rendered(view: Snapshot, query: Query, profile: Profile) -> Iterator[tuple[Command, bytes]]:
    form, service = query.source.form, profile.commands.service
    rows = matching(view, query)
    while batch := [command_of(row) for row in islice(rows, _BATCH)]:
        for command in verified(view, profile, batch):
            yield command, _text(command, form, (service.type, service.subtype))


def result(view: Snapshot, query: Query, profile: Profile, scratch: Scratch) -> Result:
    """Commands change, so the response is fixed in a scratch file before its size is stated."""
    found, order, file, packets = Totals(), _order(query), scratch(0), scratch(0)
    overhead = len(_heading(query, 0, 0, 0))
    for command, text in _rendered(view, query, profile):
        if found.count and not query.admits(overhead + found.size, len(text)):
            break
        file.write(text)
        packets.write(command.packet)
        found = found.plus(1, len(text), getattr(command, order), getattr(command, order))
    if found.first is None or found.last is None:
        raise Refusal(Reason.NO_DATA, "the history holds no command that matches (all times are UTC)")
    payload = spooled(file).after(_heading(query, found.first, found.last, view.store.clock()))
    entry = Entry(query.source, found.count, payload.size, found.first, found.last)
    return Result(query.source, (entry,), payload, bare=None if overhead else spooled(packets))
