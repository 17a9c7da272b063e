"""The events that packets report, in one list across APIDs."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.query.answers import Listing, Row
from dds_server.archive.query.explaining import plain
from dds_server.formats.columns import Integers, Mask
from dds_server.model.records import Rows
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Group
from dds_server.parameters.packets import Packets
from dds_server.parameters.periods import Periods
from dds_server.parameters.plans import Plan, Scope
from dds_server.parameters.repeats import TooManyRepeatsError
from dds_server.parameters.tables import Column, Table

SERVICE = 5
SEVERITIES = range(1, 5)
"""The subtypes that are events (ECSS-E-70-41A and ECSS-E-ST-70-41C)."""

_AT_ONCE = 1000
"""Events whose values are held at once."""


class _EventTable(Table):
    """It only tells the kinds of event apart."""

    def __init__(self, periods: Periods) -> None:
        super().__init__(periods, list[Column]())

    def _plans_in(self, database: ParameterDatabase, dataset: str | None) -> list[Plan]:
        """A layout that does not say which service it has may be an event's."""
        return [Plan(database, layout, []) for layout in database.layouts if layout.event or not layout.services]

    def may_hold(self, rows: Rows) -> Mask:
        return np.isin(rows["type"], (0, SERVICE))


class EventList(Listing):
    """An event that no database describes is listed too, with the number that the profile's identifiers give it."""

    fields = ("time", "apid", "severity", "number", "text", "values")
    times = ("time",)

    @property
    def may_be_empty(self) -> bool:
        return super().may_be_empty or self.reader.packets_read > 0

    @cached_property
    def _table(self) -> _EventTable:
        return _EventTable(self.periods)

    def databases(self) -> list[ParameterDatabase]:
        met = sorted(number for number in self.reader.periods_met[self._table] if number >= 0)
        return list(dict.fromkeys(self.periods.in_force[number] for number in met)) or self.periods.databases[-1:]

    def rows(self) -> Iterator[Row]:
        if not self.reader.layout.services.keys() & set(self.query.source.streams):
            detail = "events are packets of service 5, and the profile does not say where packets have their service"
            raise Refusal(Reason.NOT_SERVED, detail, "source")
        words = (self.query.shape.search or "").lower().split()
        for rows, packets in self.reader.batches(self._table, self.reader.scan(self._table, self.query)):
            severities = self._severities(packets)
            chosen = np.flatnonzero(severities >= max(self.query.shape.severity or 1, 1))
            for first in range(0, len(chosen), _AT_ONCE):
                some = chosen[first : first + _AT_ONCE]
                for event in self._events(rows.take(some), packets[some], severities[some]):
                    text = f"{event['number']} {event['text']} {event['values']}".lower()
                    if all(word in text for word in words):
                        yield event

    def _severities(self, packets: Packets) -> Integers:
        """Read them from the packets, since the index may be of an earlier profile. It is 0 for what is no event."""
        kinds, _ = describe(self.reader.layout, packets.data, packets.starts, packets.sizes)
        is_event = (kinds["type"] == SERVICE) & np.isin(kinds["subtype"], SEVERITIES)
        return np.where(is_event, kinds["subtype"], 0)

    def _events(self, rows: Rows, packets: Packets, severities: Integers) -> list[Row]:
        found = [
            {"time": time, "apid": apid, "severity": severity, "number": number, "text": "", "values": {}}
            for time, apid, severity, number in zip(
                rows["time"].tolist(), rows["stream"].tolist(), severities.tolist(), self._numbers(packets), strict=True
            )
        ]
        for plan, chosen in self._table.matching(rows, packets):
            event = plan.layout.event
            for place, values in zip(chosen.tolist(), self._details(plan, packets[chosen]), strict=True):
                found[place] |= {"text": plan.layout.title, "values": values}
                if event and (event.number or found[place]["number"] is None):
                    found[place]["number"] = event.number
        return found

    def _numbers(self, packets: Packets) -> list[int | None]:
        """Read each packet's first identifier, where the profile says that it has one."""
        layout = self.reader.layout
        described, _ = describe(layout, packets.data, packets.starts, packets.sizes)
        known = [one for one in layout.identifiers if one.type == SERVICE and one.p1]
        return [
            number if any(one.subtype in (None, subtype) and one.apid in (None, apid) for one in known) else None
            for apid, subtype, number in zip(
                *(described[name].tolist() for name in ("stream", "subtype", "p1")), strict=True
            )
        ]

    def _details(self, plan: Plan, packets: Packets) -> list[dict[str, Any]]:
        try:
            return _values_by_name(plan, Decoder(packets, plan.fields, self.reader))
        except TooManyRepeatsError as error:
            if len(packets) > 1:
                return [self._details(plan, packets[place : place + 1])[0] for place in range(len(packets))]
            self.reader.remark(f"the values of an event are left out: {error}")
            return [{}]


def _values_by_name(plan: Plan, decoder: Decoder) -> list[dict[str, Any]]:
    """Give each packet's engineering values; the raw one where only that can be had. A name that repeats has a list."""
    count = len(decoder.packets)
    scopes: dict[Group | None, Scope] = {None: Scope(decoder, np.arange(count))}
    found: list[dict[str, Any]] = [{} for _ in range(count)]
    for parameter, fields in plan.fields.items():
        if parameter.formula:
            continue
        is_repeated = len(fields) > 1 or any(field.group or field.samples.count > 1 for field in fields)
        for field in fields:
            for group in field.group.lineage if field.group else ():
                if group not in scopes:
                    scopes[group] = scopes[group.parent].repeats_of(group)
            scope = scopes[field.group]
            for sample in range(field.samples.count):
                raw, value = scope.decoder.raw(field, sample), scope.decoder.engineering(field, sample)
                is_valid: Mask = value.known | ~np.asarray(bool(parameter.validity))
                for place in np.flatnonzero(raw.known).tolist():
                    shown = plain(value if value.known[place] or not is_valid[place] else raw, place)
                    own = found[scope.packets[place]]
                    if is_repeated:
                        own.setdefault(parameter.name, []).append(shown)
                    else:
                        own[parameter.name] = shown
    return found
