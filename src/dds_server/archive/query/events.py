"""The events that packets report, in one list across APIDs."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.query.answers import Listing, Row, note_on_undecoded
from dds_server.archive.query.explaining import Scopes, plain, why_only_raw
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.text import format_numbers
from dds_server.model.records import Rows
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.database import ParameterDatabase
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.model import Event, Field, Layout, Parameter
from dds_server.parameters.packets import Packets
from dds_server.parameters.periods import Periods
from dds_server.parameters.plans import Plan
from dds_server.parameters.repeats import TooManyRepeatsError
from dds_server.parameters.tables import Column, Table

SERVICE = 5
SEVERITIES = range(1, 5)
"""The subtypes that are events (ECSS-E-70-41A and ECSS-E-ST-70-41C)."""

_OCTETS_AT_ONCE = 1 << 16
"""The values of about so many octets of events are held at once."""


class _EventTable(Table):
    """A table with no columns, which only tells the kinds of event apart."""

    def __init__(self, periods: Periods) -> None:
        super().__init__(periods, list[Column]())

    def _plans_in(self, database: ParameterDatabase, dataset: str | None) -> list[Plan]:
        return [Plan(database, layout, []) for layout in database.layouts if _may_be_event(layout)]

    def may_hold(self, rows: Rows) -> Mask:
        return np.isin(rows["type"], (0, SERVICE))


def _may_be_event(layout: Layout) -> bool:
    """Say whether a layout may be an event's. One that does not state its service may."""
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
    """Divide the chosen packets into portions of about _OCTETS_AT_ONCE."""
    if not len(chosen):
        return []
    numbers = np.cumsum(packets.sizes[chosen]) // _OCTETS_AT_ONCE
    return np.split(chosen, np.flatnonzero(np.diff(numbers)) + 1)


def _has_words(event: Row, words: list[str]) -> bool:
    """Say whether each of these lower-case words is in an event's number, text, names or values."""
    if not words:
        return True
    parts = [event["number"], event["text"]]
    for name, value in event["values"].items():
        parts.append(name)
        parts += value if isinstance(value, list) else [value]
    text = " ".join(str(part) for part in parts if part is not None).lower()
    return all(word in text for word in words)


class EventList(Listing):
    """Lists events. One that no database describes is listed too, with its number by the profile's identifiers."""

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
        self._check_services()
        words = (self.query.shape.search or "").lower().split()
        least = max(self.query.shape.severity or 1, 1)
        for rows, packets in self.reader.batches(self._table, self.reader.scan(self._table, self.query)):
            severities = self._severities(packets)
            for some in _portions(packets, np.flatnonzero(severities >= least)):
                for event in self._events(rows.take(some), packets[some], severities[some]):
                    if _has_words(event, words):
                        yield event

    def _check_services(self) -> None:
        """Warn of the APIDs whose packets' service cannot be read, and refuse if that is so of all."""
        if not self.reader.layout.services.keys() & set(self.query.source.streams):
            detail = "events are packets of service 5, and the profile does not say where packets have their service"
            raise Refusal(Reason.NOT_SERVED, detail, "source")
        if unread := set(self.held_streams()).difference(self.reader.layout.services):
            why = "the profile does not say where its packets have their service"
            self.warnings.append(f"APID {format_numbers(unread)} is left out, since {why}")

    def _severities(self, packets: Packets) -> Integers:
        """Read each packet's severity, or 0 if it is no event. The index is not asked: it may be of another profile."""
        kinds, _ = describe(self.reader.layout, packets.data, packets.starts, packets.sizes)
        is_event = (kinds["type"] == SERVICE) & np.isin(kinds["subtype"], SEVERITIES)
        return np.where(is_event, kinds["subtype"], 0)

    def _events(self, rows: Rows, packets: Packets, severities: Integers) -> list[Row]:
        columns = rows["time"].tolist(), rows["stream"].tolist(), severities.tolist(), self._numbers(packets)
        found = [
            {"time": time, "apid": apid, "severity": severity, "number": number, "text": "", "values": {}}
            for time, apid, severity, number in zip(*columns, strict=True)
        ]
        for plan, chosen in self._table.matching(rows, packets):
            own = packets[chosen]
            events = _events_in(plan.layout, own)
            for place, event, values in zip(chosen.tolist(), events, self._details(plan, own), strict=True):
                row = found[place]
                row["text"] = event.text if event else plan.layout.title
                row["values"] |= values
                if event and (event.number or row["number"] is None):
                    row["number"] = event.number
        return found

    def _numbers(self, packets: Packets) -> list[int | None]:
        """Read each packet's first identifier, where the profile says that it has one."""
        layout = self.reader.layout
        described, _ = describe(layout, packets.data, packets.starts, packets.sizes)
        known = [one for one in layout.identifiers if one.type == SERVICE and one.p1]
        numbers = []
        for apid, subtype, number in described[["stream", "subtype", "p1"]].tolist():
            has_number = any(one.subtype in (None, subtype) and one.apid in (None, apid) for one in known)
            numbers.append(number if has_number else None)
        return numbers

    def _details(self, plan: Plan, packets: Packets) -> list[dict[str, Any]]:
        """Give each packet's values. If together they have too many repeats, they are decoded one by one."""
        if undecoded := [parameter.name for parameter, fields in plan.fields.items() if not fields]:
            self.reader.remark(note_on_undecoded(undecoded))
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
            if not parameter.formula and (why := why_only_raw(plan.database, parameter, granted)):
                self.reader.remark(f"{parameter.name} is left out: {why}")
                found.add(parameter)
        return found


def _shown(decoder: Decoder, field: Field, sample: int) -> list[Any]:
    """List a sample's engineering value at each place. A raw number stands in only for a state that has no name."""
    parameter = field.parameter
    raw = decoder.raw(field, sample)
    value = decoder.engineering(field, sample)
    lacking = raw.known & ~value.known
    if lacking.any() and parameter.validity and not parameter.calibration_fault:
        lacking &= decoder.is_true(parameter.validity, (field, sample))
    has_states = value.data.dtype.kind == "O" and not (parameter.calibration_fault or parameter.stands_for)
    if lacking.any() and not has_states:
        decoder.surroundings.remark(f"some values of {parameter.name} are empty, since they have only a raw value")
        lacking = np.zeros(len(lacking), bool)
    return [plain(raw if lacking[place] else value, place) for place in range(len(lacking))]


def _values_by_name(plan: Plan, decoder: Decoder, withheld: Collection[Parameter]) -> list[dict[str, Any]]:
    """Give each packet's engineering values. A name that repeats has a list."""
    scopes = Scopes(decoder)
    found: list[dict[str, Any]] = [{} for _ in range(len(decoder.packets))]
    for parameter, fields in plan.fields.items():
        if parameter.formula or parameter in withheld:
            continue
        is_repeated = len(fields) > 1 or any(field.group or field.samples.count > 1 for field in fields)
        for field in fields:
            scope = scopes.of(field.group)
            for sample in range(field.samples.count):
                shown = _shown(scope.decoder, field, sample)
                for place in np.flatnonzero(scope.decoder.raw(field, sample).known).tolist():
                    own = found[scope.packets[place]]
                    if is_repeated:
                        own.setdefault(parameter.name, []).append(shown[place])
                    else:
                        own[parameter.name] = shown[place]
    return found
