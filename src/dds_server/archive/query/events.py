"""The events that packets report, in one list across APIDs."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.query.answers import Listing, Row
from dds_server.archive.query.explaining import plain
from dds_server.config.parametersources import why_withheld
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.text import format_numbers
from dds_server.model.records import Rows
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.dependencies import sources_of
from dds_server.parameters.model import Event, Field, Group, Layout, Parameter
from dds_server.parameters.packets import Packets
from dds_server.parameters.periods import Periods
from dds_server.parameters.plans import Plan, Scope
from dds_server.parameters.repeats import TooManyRepeatsError
from dds_server.parameters.tables import Column, Table

SERVICE = 5
SEVERITIES = range(1, 5)
"""The subtypes that are events (ECSS-E-70-41A and ECSS-E-ST-70-41C)."""

_OCTETS_AT_ONCE = 1 << 16
"""Of the events whose values are held at once."""


class _EventTable(Table):
    """It only tells the kinds of event apart."""

    def __init__(self, periods: Periods) -> None:
        super().__init__(periods, list[Column]())

    def _plans_in(self, database: ParameterDatabase, dataset: str | None) -> list[Plan]:
        return [Plan(database, layout, []) for layout in database.layouts if _may_be_event(layout)]

    def may_hold(self, rows: Rows) -> Mask:
        return np.isin(rows["type"], (0, SERVICE))


def _may_be_event(layout: Layout) -> bool:
    """A layout that does not say which service it has may be an event's."""
    return not layout.services or any(kind == SERVICE and subtype in SEVERITIES for kind, subtype in layout.services)


def _events_in(layout: Layout, packets: Packets) -> list[Event | None]:
    """Say which of a layout's events each packet is, if the database names any."""
    found: list[Event | None] = [None] * len(packets)
    judge = Decoder(packets)
    for event in layout.events:
        for place in np.flatnonzero(judge.is_true(event.criteria)).tolist():
            found[place] = event
    return found


def _portions(packets: Packets, chosen: Integers) -> list[Integers]:
    numbers = np.cumsum(packets.sizes[chosen]) // _OCTETS_AT_ONCE
    return np.split(chosen, np.flatnonzero(np.diff(numbers)) + 1) if len(chosen) else []


def _searched_text(event: Row) -> str:
    parts = [event["number"], event["text"]]
    for name, value in event["values"].items():
        parts += name, *(value if isinstance(value, list) else [value])
    return " ".join(str(part) for part in parts if part is not None).lower()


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
        return self.periods.databases_of(self.reader.periods_met[self._table]) or self.periods.databases[-1:]

    def rows(self) -> Iterator[Row]:
        if not self.reader.layout.services.keys() & set(self.query.source.streams):
            detail = "events are packets of service 5, and the profile does not say where packets have their service"
            raise Refusal(Reason.NOT_SERVED, detail, "source")
        if unread := set(self.held_streams()).difference(self.reader.layout.services):
            why = "the profile does not say where its packets have their service"
            self.warnings.append(f"APID {format_numbers(unread)} is left out, since {why}")
        words = (self.query.shape.search or "").lower().split()
        for rows, packets in self.reader.batches(self._table, self.reader.scan(self._table, self.query)):
            severities = self._severities(packets)
            chosen = np.flatnonzero(severities >= max(self.query.shape.severity or 1, 1))
            for some in _portions(packets, chosen):
                for event in self._events(rows.take(some), packets[some], severities[some]):
                    text = _searched_text(event) if words else ""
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
            own = packets[chosen]
            events = _events_in(plan.layout, own)
            for place, event, values in zip(chosen.tolist(), events, self._details(plan, own), strict=True):
                found[place]["text"] = event.text if event else plan.layout.title
                found[place]["values"] |= values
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
        if undecoded := [parameter.name for parameter, fields in plan.fields.items() if not fields]:
            self.reader.remark(f"{some_of(undecoded)}: left out, since they are not decoded; `dds check` says why")
        try:
            return _values_by_name(plan, Decoder(packets, plan.fields, self.reader), self._withheld(plan))
        except TooManyRepeatsError as error:
            if len(packets) > 1:
                return [self._details(plan, packets[place : place + 1])[0] for place in range(len(packets))]
            self.reader.remark(f"the values of an event are left out: {error}")
            return [{}]

    def _withheld(self, plan: Plan) -> set[Parameter]:
        """Find the values that are worked out from packets which the account is not granted."""
        found: set[Parameter] = set()
        granted = self.query.source.granted or self.query.source.streams
        for parameter in plan.fields:
            has_inputs = not parameter.formula and sources_of(parameter, with_calibrations=True)
            if has_inputs and (why := why_withheld(parameter.name, {plan.database: parameter}, granted)):
                self.reader.remark(f"{parameter.name} is left out: {why}")
                found.add(parameter)
        return found


def _shown(decoder: Decoder, field: Field, sample: int) -> list[Any]:
    """List a sample's engineering value at each place. A raw number stands in only for a state that has no name."""
    parameter = field.parameter
    raw, value = decoder.raw(field, sample), decoder.engineering(field, sample)
    lacking = raw.known & ~value.known
    if lacking.any() and parameter.validity and not parameter.calibration_fault:
        validity = decoder.truth(parameter.validity, (field, sample))
        lacking &= validity.known & validity.data
    has_states = value.data.dtype.kind == "O" and not (parameter.calibration_fault or parameter.stands_for)
    if lacking.any() and not has_states:
        decoder.surroundings.remark(f"some values of {parameter.name} are empty, since they have only a raw value")
        lacking = np.zeros(len(lacking), bool)
    return [plain(raw if lacking[place] else value, place) for place in range(len(lacking))]


def _values_by_name(plan: Plan, decoder: Decoder, withheld: Collection[Parameter]) -> list[dict[str, Any]]:
    """Give each packet's engineering values. A name that repeats has a list."""
    count = len(decoder.packets)
    scopes: dict[Group | None, Scope] = {None: Scope(decoder, np.arange(count))}
    found: list[dict[str, Any]] = [{} for _ in range(count)]
    for parameter, fields in plan.fields.items():
        if parameter.formula or parameter in withheld:
            continue
        is_repeated = len(fields) > 1 or any(field.group or field.samples.count > 1 for field in fields)
        for field in fields:
            for group in field.group.lineage if field.group else ():
                if group not in scopes:
                    scopes[group] = scopes[group.parent].repeats_of(group)
            scope = scopes[field.group]
            for sample in range(field.samples.count):
                shown = _shown(scope.decoder, field, sample)
                for place in np.flatnonzero(scope.decoder.raw(field, sample).known).tolist():
                    own = found[scope.packets[place]]
                    if is_repeated:
                        own.setdefault(parameter.name, []).append(shown[place])
                    else:
                        own[parameter.name] = shown[place]
    return found
