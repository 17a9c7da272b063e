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
from dds_server.formats.ccsds.spacepacket import APID_BITS, COUNTS, HEADER_SIZE, MIN_SIZE, SECONDARY_HEADER_FLAG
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
"""The built-in profiles that are no mission's."""

# Each reads the length field from the start of a header.
_RECORD_LENGTH = Struct(">8xI")
_PACKET_LENGTH = Struct(">4xH")


def services_in(header: str | None) -> Services | None:
    """Read the server's header X-DDS-Service, such as "7,8=0-2047"."""
    if header is None:
        return None
    services: dict[int, tuple[int, int]] = {}
    for type_at, subtype_at, apids in re.findall(r"(\d+),(\d+)=([\d,-]+)", header):
        services |= dict.fromkeys(parse_apids(apids), (int(type_at), int(subtype_at)))
    return services


@cache
def services_of(authority: str) -> Services | None:
    """Return the services of the built-in mission whose SFDUs have this authority, if there is one."""
    for name in built_in_names():
        if name in _BASES:
            continue
        profile = load_profile(BUILT_IN / f"{name}.toml")
        if profile.authority == authority:
            return profile.packets.services
    return None


def _whole_records(data: bytes, with_headers: bool) -> tuple[Integers, int]:
    """Find where each whole record of the data starts, and where the last of them ends."""
    if with_headers:
        length_at = _RECORD_LENGTH.unpack_from
        uncounted = TelemetryHeader.SIZE  # the octets that the length field leaves out
    else:
        length_at = _PACKET_LENGTH.unpack_from
        uncounted = MIN_SIZE
    starts = []
    at = 0
    last_start = len(data) - uncounted
    while at <= last_start:
        starts.append(at)
        at += length_at(data, at)[0] + uncounted
    if at > len(data):  # the last one is cut
        at = starts.pop()
    return np.array(starts, np.int64), at


def _service_places(apids: Integers, services: Services) -> Integers:
    """Make a table, by APID, of the octets that hold type and subtype. It is filled in for these APIDs, else 0."""
    places = np.zeros((len(APIDS), 2), np.int64)
    for apid in np.flatnonzero(np.bincount(apids)).tolist():
        places[apid] = services.get(apid, 0)
    return places


def describe(data: Octets, starts: Integers, sizes: Integers, services: Services | None) -> NDArray[np.void]:
    """Make the rows of these packets, with no times."""
    head = unsigned(data, starts, HEADER_SIZE)
    identities = head >> 32
    versions = identities >> 13
    apids = identities & APID_BITS
    counts = (head >> 16) % COUNTS
    stated_sizes = (head & 0xFFFF) + MIN_SIZE
    is_packet = (versions == 0) & (stated_sizes == sizes)
    has_secondary_header = is_packet & ((identities & SECONDARY_HEADER_FLAG) != 0)

    rows = np.empty(len(starts), ROW)
    rows["time"] = np.datetime64("NaT", "us")
    rows["length"] = sizes
    rows["apid"] = np.where(is_packet, apids, UNKNOWN)
    rows["count"] = np.where(is_packet, counts, UNKNOWN)
    if services is None:
        rows["type"] = np.where(has_secondary_header, UNKNOWN, 0)
        rows["subtype"] = rows["type"]
        return rows

    places = _service_places(apids, services)
    last_place = places.max(axis=1)[apids]
    has_service = has_secondary_header & (last_place > 0) & (last_place < sizes)
    for name, by_apid in zip(("type", "subtype"), places.T, strict=True):
        offsets = np.where(has_service, by_apid[apids], 0)
        rows[name] = np.where(has_service, data[starts + offsets], 0)
    return rows


def tables(chunks: Iterable[bytes], with_headers: bool, services: Services | None) -> Iterator[NDArray[np.void]]:
    """Give a table for each chunk of bare packets, or of telemetry with its DDS headers."""
    dds_header_size = TelemetryHeader.SIZE if with_headers else 0
    data = b""
    offset = 0  # of `data` in all the chunks
    for chunk in chunks:
        data += chunk
        starts, end = _whole_records(data, with_headers)
        sizes = np.diff(starts, append=end) - dds_header_size
        octets = as_octets(data + b"\0")  # so that an empty record at the end has an octet to index
        rows = describe(octets, starts + dds_header_size, sizes, services)
        if with_headers:
            seconds = unsigned(octets, starts, 4)
            micros = unsigned(octets, starts + 4, 4)
            rows["time"] = (seconds * SECOND + micros).view(ROW["time"])
            is_faulty = micros >= SECOND
        else:
            is_faulty = rows["apid"] == UNKNOWN
        if is_faulty.any():
            raise FormatError("this is no packet or DDS header", offset + int(starts[is_faulty][0]))
        yield rows
        data = data[end:]
        offset += end
    if data:
        raise FormatError("the data ends in the middle of a packet", offset)
