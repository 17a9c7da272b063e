"""Packets as EDDS delivers them, for the scripts that were written for it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dds_server.config.profile import Profile
from dds_server.formats.columns import as_octets, starts_of, table
from dds_server.formats.esa import edds
from dds_server.formats.esa.ddsheader import OFF_LINE, TELEMETRY_COLUMNS, TelemetryHeader
from dds_server.formats.times import SECOND
from dds_server.model.records import Records
from dds_server.model.result import Payload, Result
from dds_server.model.source import APIDS


def _headers(records: Records, profile: Profile) -> bytes:
    """Make the EDDS header of each record, end to end.

    The SPID, and the control system's own numbers, are left zero.
    """
    rows = records.rows
    lengths = rows["length"].astype(np.int64)
    ours = table(as_octets(records.data), starts_of(lengths), TelemetryHeader.SIZE).view(TELEMETRY_COLUMNS)[:, 0]
    octets = np.zeros(len(rows) * edds.HEADER_SIZE, np.uint8)
    theirs = octets.view(edds.HEADER)
    for name in ("seconds", "micros", "station"):
        theirs[name] = ours[name]
    for name in ("count", "type", "subtype"):
        theirs[name] = rows[name]
    theirs["received_seconds"], theirs["received_micros"] = np.divmod(rows["received"], SECOND)
    theirs["spacecraft"] = profile.spacecraft_id
    theirs["apid"] = rows["stream"] % len(APIDS)
    theirs["size"] = lengths - TelemetryHeader.SIZE + edds.HEADER_SIZE
    theirs["kind"] = edds.TELEMETRY
    theirs["flags"] = edds.FLAGS | np.minimum(ours["quality"], edds.TIME_QUALITY)
    first_stream = np.where(ours["sle"] >= OFF_LINE, edds.OFF_LINE_STREAMS, edds.ON_LINE_STREAMS)
    theirs["stream"] = first_stream + ours["channel"] % 1000
    theirs["tpsd"] = -1
    theirs["route"] = edds.GOOD_PACKET
    return octets.tobytes()


def _elements(records: Records, profile: Profile, first_number: int) -> bytes:
    headers = _headers(records, profile).hex()
    width = 2 * edds.HEADER_SIZE
    elements = []
    for index, record in enumerate(records.each()):
        header = headers[index * width : (index + 1) * width]
        elements.append(edds.ELEMENT.format(first_number + index, header, record[TelemetryHeader.SIZE :].hex()))
    return "".join(elements).encode()


def as_edds(result: Result, profile: Profile) -> Result:
    """Return the same packets, with the XML as their payload."""
    index = result.index
    bare = result.bare
    assert index is not None and bare is not None

    def chunks() -> Iterator[bytes]:
        yield edds.OPENING
        sent = 0
        for records in index.records():
            yield _elements(records, profile, sent + 1)
            sent += len(records.rows)
        yield edds.CLOSING

    return replace(result, payload=Payload(xml_size(result.count, bare.size), chunks), bare=None)


def xml_size(count: int, octets: int) -> int:
    """Return the size of the XML for so many packets, which have so many octets together."""
    digits = sum(count - 10**power + 1 for power in range(len(str(count))))  # in the numbers 1 to count
    markup = len(edds.OPENING + edds.CLOSING) + count * len(edds.ELEMENT.format("", "", "")) + digits
    return markup + 2 * (octets + count * edds.HEADER_SIZE)
