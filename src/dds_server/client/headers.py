"""What packets say of themselves, one by one or as a table."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from dds_server.config.profile import BUILT_IN, built_in_names, load_profile
from dds_server.config.values import parse_apids
from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import COUNTS, HEADER_SIZE
from dds_server.formats.columns import Integers, Octets, as_octets, unsigned
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.times import SECOND
from dds_server.model.source import APIDS

Services = Mapping[int, tuple[int, int]]
"""By APID, the octets in which packets have their type and subtype. An APID that is not in it has none."""

UNKNOWN = -1
ROW = np.dtype(
    [("time", "datetime64[us]"), ("apid", "i2"), ("count", "i2"), ("type", "i2"), ("subtype", "i2"), ("length", "i4")]
)

_BASES = ("ccsds", "pus-a", "pus-c")
_RECORD_LENGTH, _PACKET_LENGTH = Struct(">8xI"), Struct(">4xH")


def services_in(header: str | None) -> Services | None:
    """From the server's X-DDS-Service."""
    if header is None:
        return None
    places = re.findall(r"(\d+),(\d+)=([\d,-]+)", header)
    return {apid: (int(kind), int(subtype)) for kind, subtype, apids in places for apid in parse_apids(apids)}


@cache
def services_of(authority: str) -> Services | None:
    """Those of the built-in mission whose SFDUs have this authority, if there is one."""
    for name in built_in_names():
        if name not in _BASES and (profile := load_profile(BUILT_IN / f"{name}.toml")).authority == authority:
            return profile.packets.services
    return None


def _starts(data: bytes, with_headers: bool) -> tuple[Integers, int]:
    """Of the whole records at the start of the data, and where they end."""
    layout, extra = (_RECORD_LENGTH, TelemetryHeader.SIZE) if with_headers else (_PACKET_LENGTH, HEADER_SIZE + 1)
    starts, at, length_at, last = [], 0, layout.unpack_from, len(data) - extra
    while at <= last:
        starts.append(at)
        at += length_at(data, at)[0] + extra
    end = starts.pop() if at > len(data) else at
    return np.array(starts, np.int64), end


def describe(data: Octets, starts: Integers, sizes: Integers, services: Services | None) -> NDArray[np.void]:
    """The rows of these packets, with no times."""
    rows, head = np.empty(len(starts), ROW), unsigned(data, starts, HEADER_SIZE)
    is_packet = (head >> 45 == 0) & ((head & 0xFFFF) + HEADER_SIZE + 1 == sizes)
    apids, is_flagged = head >> 32 & 0x7FF, (head >> 43 & 1 > 0) & is_packet
    rows["time"], rows["length"] = np.datetime64("NaT", "us"), sizes
    rows["apid"], rows["count"] = (np.where(is_packet, one, UNKNOWN) for one in (apids, (head >> 16) % COUNTS))
    places = np.zeros((len(APIDS), 2), np.int64)
    for apid in np.flatnonzero(np.bincount(apids)).tolist() if services else ():
        places[apid] = (services or {}).get(apid, 0)
    reach = places.max(axis=1)[apids]
    has_one = is_flagged & (reach > 0) & (reach < sizes)
    for name, offsets in zip(("type", "subtype"), places.T, strict=True):
        found = data[starts + offsets[apids] * has_one] * has_one
        rows[name] = np.where(is_flagged, UNKNOWN, 0) if services is None else found
    return rows


def tables(chunks: Iterable[bytes], with_headers: bool, services: Services | None) -> Iterator[NDArray[np.void]]:
    """Of bare packets, or of telemetry with its DDS headers."""
    data, offset = b"", 0
    for chunk in chunks:
        data += chunk
        (starts, end), skip = _starts(data, with_headers), TelemetryHeader.SIZE * with_headers
        octets = as_octets(data + b"\0")
        rows = describe(octets, starts + skip, np.diff(starts, append=end) - skip, services)
        micros = unsigned(octets, starts + 4, 4)
        if len(faults := np.flatnonzero(micros >= SECOND if with_headers else rows["apid"] == UNKNOWN)):
            raise FormatError("this is no packet or DDS header", offset + int(starts[faults[0]]))
        if with_headers:
            rows["time"] = (unsigned(octets, starts, 4) * SECOND + micros).view(ROW["time"])
        yield rows
        data, offset = data[end:], offset + end
    if data:
        raise FormatError("the data ends in the middle of a packet", offset)
