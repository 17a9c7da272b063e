"""All the values in one packet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dds_server.archive.query.values import Clock
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, PrimaryHeader, is_packet
from dds_server.formats.columns import as_octets
from dds_server.formats.times import LATEST, format_time
from dds_server.parameters.database import ParameterDatabase, fields_of
from dds_server.parameters.decoder import Decoder, Packets
from dds_server.parameters.model import Field, Layout
from dds_server.parameters.raw import PADDING
from dds_server.parameters.values import TIME, Values

MAX_SAMPLES = 16
"""Of one parameter."""


def _plain(values: Values) -> Any:
    """As JSON can have it."""
    if not values.known[0]:
        return None
    if values.data.dtype == TIME:
        return format_time(int(values.data.view(np.int64)[0]))
    value = values.data.tolist()[0]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else value


def _lines(decoder: Decoder, fields: Sequence[Field]) -> list[dict[str, Any]]:
    parameter = fields[0].parameter
    present = [field for field in fields if not field.present or decoder.is_true(field.present)[0]]
    samples = [(field, sample) for field in present for sample in range(field.samples.count)]
    lines = []
    for number, (field, sample) in enumerate(samples[:MAX_SAMPLES], 1):
        raw = _plain(decoder.raw(field, sample))
        value = _plain(decoder.engineering(field, sample))
        remarks = [f"sample {number} of {len(samples)}"] * (len(samples) > 1)
        remarks += ["not in the packet"] if raw is None else ["invalid or unknown"] * (value is None)
        about = {"unit": parameter.unit, "description": parameter.description, "remark": "; ".join(remarks)}
        lines.append({"name": parameter.name, "value": value, "raw": raw} | about)
    return lines


def values_in(
    database: ParameterDatabase, clock: Clock, data: bytes, time: int = 0, received: int = LATEST
) -> dict[str, Any] | None:
    """None if the database does not describe the packet."""
    if not is_packet(data):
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
    decoder = Decoder(packets, fields, clock)
    return {
        "kind": f"{matching[0].id} {matching[0].title}".strip(),
        "database": database.version,
        "parameters": [line for own in fields.values() if own for line in _lines(decoder, own)],
    }
