"""All the values in one packet."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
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
from dds_server.parameters.model import Field, Group, Parameter
from dds_server.parameters.packets import Packets
from dds_server.parameters.periods import Periods
from dds_server.parameters.plans import Scope
from dds_server.parameters.raw import PADDING
from dds_server.parameters.repeats import TooManyRepeatsError
from dds_server.parameters.samples import delay_of
from dds_server.parameters.values import TIME, Values

MAX_SAMPLES = 16
"""The most samples of one parameter that are listed."""

_LEAST_WITH_EXPONENT = 1e16
"""From here on a float is written with an exponent, and a whole number would show digits that it does not have."""


class Judged(NamedTuple):
    """A valid sample, with the limit state that it has by itself."""

    time: int
    raw: Any
    state: limits.State


class Mark(NamedTuple):
    """What a sample's line says of its limits."""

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
    if isinstance(value, float) and value.is_integer() and abs(value) < _LEAST_WITH_EXPONENT:
        return int(value)
    return value


class Scopes:
    """Finds the repeats of each group in a decoder's packets, once."""

    def __init__(self, decoder: Decoder) -> None:
        self._found: dict[Group | None, Scope] = {None: Scope(decoder, np.arange(len(decoder.packets)))}

    def of(self, group: Group | None) -> Scope:
        """Return the scope of a group's repeats, or for None that of the packets themselves."""
        if group and group not in self._found:
            self._found[group] = self.of(group.parent).repeats_of(group)
        return self._found[group]


class _Packet:
    """Lists the samples in one packet."""

    def __init__(self, decoder: Decoder, marker: Marker | None) -> None:
        self._marker = marker
        self._scopes = Scopes(decoder)

    def _places(self, field: Field) -> Sequence[int]:
        """List the places in its scope that have a field."""
        decoder = self._scopes.of(field.group).decoder
        if field.present:
            return np.flatnonzero(decoder.is_true(field.present, keep=False)).tolist()
        return range(len(decoder.packets))

    def lines(self, fields: Sequence[Field], withheld: str | None) -> list[dict[str, Any]]:
        """Give a line for each of a parameter's first samples. `withheld` says why only raw values are given."""
        parameter = fields[0].parameter
        places = {field: self._places(field) for field in fields}
        count = sum(field.samples.count * len(own) for field, own in places.items())
        lines: list[dict[str, Any]] = []
        judged: dict[int, Judged] = {}
        for number, (field, place, sample) in enumerate(islice(_samples(places), MAX_SAMPLES)):
            scope = self._scopes.of(field.group)
            decoder = scope.decoder
            remarks = []
            if count > 1:
                remarks.append(f"sample {number + 1} of {count}")
            if field.group:
                decoder = decoder.part(np.array([place]))
                remarks.append("index " + ".".join(str(numbers[place]) for numbers in scope.path))
            line = _line(decoder, field, sample, remarks, withheld)
            if withheld and parameter.limits:
                line |= Mark(limits.State.UNKNOWN.word)._asdict()
            elif self._marker and (valid := _judged(decoder, field, sample)):
                judged[number] = valid
            lines.append(line)
        if self._marker and judged:
            marks = self._marker(parameter, list(judged.values()))
            for number, mark in zip(judged, marks, strict=True):
                lines[number] |= mark._asdict()
        if self._marker and count > MAX_SAMPLES and (parameter.limits or parameter.limits_fault):
            lines[-1]["unchecked"] = count - MAX_SAMPLES
        return lines


def _samples(places: Mapping[Field, Sequence[int]]) -> Iterator[tuple[Field, int, int]]:
    """Give each field with each of its places, and the number of each of its samples there."""
    for field, own in places.items():
        for place in own:
            for sample in range(field.samples.count):
                yield field, place, sample


def _line(decoder: Decoder, field: Field, sample: int, remarks: list[str], withheld: str | None) -> dict[str, Any]:
    """Describe the sample at a decoder's only place. If it has no value, a last remark says why."""
    parameter = field.parameter
    raw = plain(decoder.raw(field, sample))
    value = None if withheld else plain(decoder.engineering(field, sample))
    if value is None and raw is None:
        remarks = [*remarks, "not in the packet"]
    elif value is None:
        remarks = [*remarks, withheld or "invalid or unknown"]
    return {
        "name": parameter.name,
        "value": value,
        "raw": raw,
        "unit": parameter.unit,
        "description": parameter.description,
        "remark": "; ".join(remarks),
    }


def _judged(decoder: Decoder, field: Field, sample: int) -> Judged | None:
    """Judge the sample at a decoder's only place. Return None if it is invalid or not there."""
    state = limits.states(decoder, field, sample)
    if not state.known[0]:
        return None
    time = int(decoder.packets.times[0]) + delay_of((field, sample))
    return Judged(time, plain(decoder.raw(field, sample)), limits.State(state.data[0]))


def why_only_raw(database: ParameterDatabase, parameter: Parameter, granted: Collection[int] | None) -> str | None:
    """Say why an engineering value is kept from the reader: its calibration uses packets that are not granted."""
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
    packets = Packets(
        as_octets(data + PADDING),
        starts=np.array([0]),
        sizes=np.array([len(data)]),
        times=np.array([time]),
        received=np.array([received]),
        has_crc=np.array([apid in clock.layout.with_crc]),
    )
    judge = Decoder(packets)
    matching = [layout for layout in database.layouts if apid in layout.apids and judge.is_true(layout.criteria)[0]]
    if not matching:
        return None
    fields = {parameter: own for layout in matching for parameter, own in fields_of(layout).items()}
    packet = _Packet(Decoder(packets, fields, clock), marker)
    kind = f"{matching[0].id} {matching[0].title}".strip()
    lines: list[dict[str, Any]] = []
    try:
        for parameter, own in fields.items():
            if own and not parameter.formula:
                lines += packet.lines(own, why_only_raw(database, parameter, granted))
    except TooManyRepeatsError as error:
        kind = f"{kind}; {error}"
        lines = []
    return {"kind": kind, "database": database.version, "parameters": lines}
