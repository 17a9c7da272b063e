"""All the values in one packet."""

from collections.abc import Callable, Collection, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dds_server.archive.query.values import Clock
from dds_server.config.parametersources import why_withheld
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, PrimaryHeader, is_packet
from dds_server.formats.columns import as_octets
from dds_server.formats.times import LATEST, format_time
from dds_server.parameters import limits
from dds_server.parameters.database import ParameterDatabase, fields_of
from dds_server.parameters.decoder import Decoder
from dds_server.parameters.dependencies import sources_of
from dds_server.parameters.model import Field, Group, Layout, Parameter
from dds_server.parameters.packets import Packets
from dds_server.parameters.periods import Periods
from dds_server.parameters.plans import Scope
from dds_server.parameters.raw import PADDING
from dds_server.parameters.repeats import TooManyRepeatsError
from dds_server.parameters.samples import delay_of
from dds_server.parameters.values import TIME, Values

MAX_SAMPLES = 16
"""Of one parameter."""


class Judged(NamedTuple):
    """A valid sample, with the limit state that it has by itself."""

    time: int
    raw: Any
    state: limits.State


class Mark(NamedTuple):
    limit: str | None = None
    limit_remark: str = ""


Marker = Callable[[Parameter, Sequence[Judged]], list[Mark]]
"""Gives a mark for each of a packet's samples of one parameter."""


def plain(values: Values, place: int = 0) -> Any:
    """Give one value as JSON can have it."""
    if not values.known[place]:
        return None
    if values.data.dtype == TIME:
        return format_time(int(values.data.view(np.int64)[place]))
    (value,) = values.data[place : place + 1].tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else value


class _Packet:
    def __init__(self, decoder: Decoder, marker: Marker | None) -> None:
        self._marker = marker
        self._scopes: dict[Group | None, Scope] = {None: Scope(decoder, np.zeros(1, np.int64))}

    def _scope(self, group: Group | None) -> Scope:
        if group and group not in self._scopes:
            self._scopes[group] = self._scope(group.parent).repeats_of(group)
        return self._scopes[group]

    def _places(self, field: Field) -> Sequence[int]:
        decoder = self._scope(field.group).decoder
        if field.present:
            return np.flatnonzero(decoder.is_true(field.present, keep=False)).tolist()
        return range(len(decoder.packets))

    def lines(self, fields: Sequence[Field], withheld: str | None) -> list[dict[str, Any]]:
        """Give a line for each of a parameter's first samples. `withheld` says why only raw values are given."""
        parameter = fields[0].parameter
        places = {field: self._places(field) for field in fields}
        count = sum(field.samples.count * len(own) for field, own in places.items())
        samples = ((one, place, n) for one, own in places.items() for place in own for n in range(one.samples.count))
        lines: list[dict[str, Any]] = []
        judged: dict[int, Judged] = {}
        for number, (field, place, sample) in enumerate(islice(samples, MAX_SAMPLES), 1):
            scope = self._scope(field.group)
            decoder = scope.decoder.part(np.array([place])) if field.group else scope.decoder
            raw = plain(decoder.raw(field, sample))
            value = None if withheld else plain(decoder.engineering(field, sample))
            remarks = [f"sample {number} of {count}"] if count > 1 else []
            if field.group:
                remarks.append(f"index {'.'.join(str(numbers[place]) for numbers in scope.path)}")
            if value is None:
                remarks.append("not in the packet" if raw is None else withheld or "invalid or unknown")
            about: dict[str, Any] = {"unit": parameter.unit, "description": parameter.description}
            about["remark"] = "; ".join(remarks)
            if withheld and parameter.limits:
                about |= Mark(limits.State.UNKNOWN.word)._asdict()
            elif self._marker and (state := limits.states(decoder, field, sample)).known[0]:
                time = int(decoder.packets.times[0]) + delay_of((field, sample))
                judged[len(lines)] = Judged(time, raw, limits.State(state.data[0]))
            lines.append({"name": parameter.name, "value": value, "raw": raw} | about)
        if self._marker and judged:
            for place, mark in zip(judged, self._marker(parameter, list(judged.values())), strict=True):
                lines[place] |= mark._asdict()
        if self._marker and count > MAX_SAMPLES and (parameter.limits or parameter.limits_fault):
            lines[-1]["unchecked"] = count - MAX_SAMPLES
        return lines


def _withheld(database: ParameterDatabase, parameter: Parameter, granted: Collection[int] | None) -> str | None:
    """Say why a value is kept from the reader: its calibration uses packets that are not granted."""
    if granted is None or not sources_of(parameter, with_calibrations=True):
        return None
    return why_withheld(parameter.name, {database: parameter}, granted)


def values_in(
    periods: Periods,
    clock: Clock,
    data: bytes,
    time: int,
    received: int = LATEST,
    marker: Marker | None = None,
    granted: Collection[int] | None = None,
) -> dict[str, Any] | None:
    """List what a packet holds; None if the database of its time does not describe it. A marker adds limit states.

    Results of formulas are left out, since they may tell of packets that the reader is not granted.
    """
    database = periods.at(time)
    if database is None or not is_packet(data):
        return None
    apid = PrimaryHeader.unpack(data[:HEADER_SIZE]).apid
    columns = [np.array([value]) for value in (0, len(data), time, received, apid in clock.layout.with_crc)]
    packets = Packets(as_octets(data + PADDING), *columns)
    judge, matching = Decoder(packets), list[Layout]()
    for layout in database.layouts:
        if apid in layout.apids and judge.is_true(layout.criteria)[0]:
            matching.append(layout)
    if not matching:
        return None
    fields = {parameter: own for layout in matching for parameter, own in fields_of(layout).items()}
    packet, kind = _Packet(Decoder(packets, fields, clock), marker), f"{matching[0].id} {matching[0].title}".strip()
    held = [own for parameter, own in fields.items() if own and not parameter.formula]
    try:
        lines = [line for own in held for line in packet.lines(own, _withheld(database, own[0].parameter, granted))]
    except TooManyRepeatsError as error:
        kind, lines = f"{kind}; {error}", []
    return {"kind": kind, "database": database.version, "parameters": lines}
