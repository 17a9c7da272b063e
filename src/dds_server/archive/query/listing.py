"""Records as lines of a listing, with the profile's names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.clocks import OnBoardTimes
from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.storage.store import system_clock
from dds_server.config.profile import Profile
from dds_server.formats.ccsds.spacepacket import is_packet
from dds_server.formats.columns import as_octets, starts_of
from dds_server.formats.esa import correlation
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, Header
from dds_server.formats.times import SECOND, format_time
from dds_server.model.records import NO_CLOCK

OCTETS_SHOWN = 32

_FIRST_OCTET_OF_CORRELATION = 0x3F
"""A correlation starts with its gradient, a double that is close to 1."""


class _Described(NamedTuple):
    """What the profile reads in a packet."""

    stream: int
    sequence_count: int
    type: int
    subtype: int
    p1: int


def _own_times(times: OnBoardTimes, calendar: Calendar) -> list[str | None]:
    """Write packets' times as ingest would date them; or on-board seconds, where nothing says what those count from."""
    utc, usable, _ = calendar.date(times, calendar.run_before(times, system_clock()))
    found: list[str | None] = []
    for time, is_usable, clock in zip(utc.tolist(), usable.tolist(), times.micros.tolist(), strict=True):
        if is_usable:
            found.append(format_time(time))
        elif clock == NO_CLOCK:
            found.append(None)
        else:
            found.append(f"{clock / SECOND:.6f} s on board")
    return found


def packet_rows(
    records: Sequence[tuple[Header | None, bytes]], profile: Profile, correlations: Sequence[Correlation] = ()
) -> list[dict[str, Any]]:
    """Give a line for each record. One with no DDS header is dated by its own clock, and shows its first octets."""
    sizes = np.array([len(body) for _, body in records], np.int64)
    data = as_octets(b"".join(body for _, body in records) + b"\0")
    rows, on_board = describe(profile.packets, data, starts_of(sizes), sizes)
    described = map(_Described._make, rows[["stream", "count", "type", "subtype", "p1"]].tolist())
    own_times = []
    if any(header is None for header, _ in records):
        own_times = _own_times(on_board, Calendar(profile.packets, correlations))
    next_own_time = iter(own_times)
    lines = []
    for (header, body), packet in zip(records, described, strict=True):
        time = format_time(header.time) if header else next(next_own_time)
        line = {"time": time, **_identity(header, body, packet, profile), "size": len(body)}
        if not header:
            line["octets"] = _first_octets(body)
        lines.append(line)
    return lines


def _identity(header: Header | None, body: bytes, packet: _Described, profile: Profile) -> dict[str, Any]:
    """Give the cells that say what a record is."""
    if isinstance(header, ClusterHeader):
        return {"spacecraft": header.spacecraft, "source_id": header.source_id}
    if isinstance(header, CommandHeader):
        return {"apid": packet.stream, "name": header.name, "count": packet.sequence_count}
    if not is_packet(body):
        return _identity_of_ground_record(body)
    service = ""
    p1 = None
    if packet.type:
        service = f"{packet.type},{packet.subtype} {profile.service_name(packet.type, packet.subtype)}".strip()
        p1 = packet.p1
    name = profile.apids.get(packet.stream)
    return {"apid": packet.stream, "name": name, "count": packet.sequence_count, "service": service, "p1": p1}


def _identity_of_ground_record(body: bytes) -> dict[str, Any]:
    """Give the cells of a record that the control system made, and that is no packet."""
    name = "Control system"
    subtype = 0
    if len(body) == Correlation.SIZE and body[0] == _FIRST_OCTET_OF_CORRELATION:
        name = "Time correlation"
        subtype = correlation.SUBTYPE
    return {"apid": correlation.APID, "name": name, "count": None, "service": f"{correlation.TYPE},{subtype}"}


def _first_octets(body: bytes) -> str:
    text = body[:OCTETS_SHOWN].hex(" ", -2)
    if len(body) > OCTETS_SHOWN:
        text += " ..."
    return text
