"""Rate-buffered files: the data units of one APID and one contact, in the order of receipt (5.3.3 and 5.4.1)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dds_server.config.profile import Profile
from dds_server.dialects.edos.dataset import cut
from dds_server.dialects.edos.naming import NAME
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.nasa.dataunits import HEADER_SIZE, UnitWriter
from dds_server.formats.times import format_time, parse_time, to_datetime
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.model.result import Index, Payload, Result
from dds_server.model.source import APIDS

MAX_FILES = 100
ANY_STATION = "DDS"
"""For a station that the profile has no letters for."""

_START = "contact_start"


def as_rate_buffered(request: Request, start: int, ingests: tuple[int, int], contact: int | None) -> Request:
    """Turn a request into one for a contact's files. `ingests` are the contact's first and last ingest numbers."""
    destination = request.destination and replace(request.destination, filename=f"R{_moment(start)}.RBD")
    return replace(
        request,
        dialect=NAME,
        destination=destination,
        arrivals=(ingests[0] - 1, ingests[1]),
        contact=contact,
        echo={_START: format_time(start)},
    )


def is_rate_buffered(request: Request) -> bool:
    return _START in request.echo


def _moment(time: int) -> str:
    return f"{to_datetime(time):%y%j%H%M%S}"


def files_of(request: Request, result: Result, profile: Profile) -> list[tuple[str, Payload]]:
    """Return the name and the content of each file, APID by APID."""
    assert result.index
    files = []
    start = _moment(parse_time(request.echo[_START]))
    for apid, index in result.index.as_they_came().items():
        if apid not in APIDS:
            continue
        ends = _ends(index, profile.edos.file_size)
        if not ends:
            continue
        first_header = TelemetryHeader.unpack(next(index.records()).data)
        station = profile.edos.stations.get(first_header.station, ANY_STATION)
        stem = f"R{profile.spacecraft_id:03d}{apid:04d}{station}{start}"
        files += [(f"{stem}{number:02d}.RBD", part) for number, part in enumerate(_parts(index, ends, profile))]
    return files


def _ends(index: Index, file_size: int) -> list[int]:
    """Find where each file ends within the flow of units. A unit that is larger than the limit has a file to itself."""
    ends = [0]
    total = 0
    for rows in index.rows():
        sizes = rows["length"].astype(np.int64) + HEADER_SIZE - TelemetryHeader.SIZE
        bounds = np.append(total, total + np.cumsum(sizes))
        total = int(bounds[-1])
        while total - ends[-1] > file_size:
            fitting = int(np.searchsorted(bounds, ends[-1] + file_size, "right")) - 1
            if bounds[fitting] == ends[-1]:  # not even one unit fits
                fitting += 1
            ends.append(int(bounds[fitting]))
            files = len(ends) - 1
            if ends[-1] < total:  # the rest needs one more
                files += 1
            if files > MAX_FILES:
                detail = (
                    f"a contact can have {MAX_FILES} files of one APID, so they must be larger than {file_size} octets"
                )
                raise Refusal(Reason.WRONG_COMBINATION, detail)
    if total > ends[-1]:
        ends.append(total)
    return ends[1:]


def _parts(index: Index, ends: list[int], profile: Profile) -> list[Payload]:
    def units() -> Iterator[bytes]:
        writer = UnitWriter(profile.spacecraft_id, profile.packets.playback_channels)
        for records in index.records():
            yield writer.wrap(records.bodies, records.rows["received"], records.rows["channel"].astype(np.int64)).data

    return cut(units, ends)
