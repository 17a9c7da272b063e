"""Records as lines of a listing, with the profile's names."""

from collections.abc import Sequence
from typing import Any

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


def _own_times(times: OnBoardTimes, calendar: Calendar) -> list[str | None]:
    """As ingest would date them; or on-board seconds, where nothing says what those count from."""
    utc, usable, _ = calendar.date(times, calendar.run_before(times, system_clock()))
    return [
        format_time(time) if is_usable else None if clock == NO_CLOCK else f"{clock / SECOND:.6f} s on board"
        for time, is_usable, clock in zip(utc.tolist(), usable.tolist(), times.micros.tolist(), strict=True)
    ]


def packet_rows(
    records: Sequence[tuple[Header | None, bytes]], profile: Profile, correlations: Sequence[Correlation] = ()
) -> list[dict[str, Any]]:
    sizes = np.array([len(body) for _, body in records], np.int64)
    rows, on_board = describe(
        profile.packets, as_octets(b"".join(body for _, body in records) + b"\0"), starts_of(sizes), sizes
    )
    are_bare = any(header is None for header, _ in records)
    own_times = iter(_own_times(on_board, Calendar(profile.packets, correlations)) if are_bare else ())
    lines = []
    for (header, body), fields in zip(
        records, rows[["stream", "count", "type", "subtype", "p1"]].tolist(), strict=True
    ):
        apid, count, kind, subtype, p1 = fields
        line: dict[str, Any] = {"time": format_time(header.time) if header else next(own_times)}
        if isinstance(header, ClusterHeader):
            line |= {"spacecraft": header.spacecraft, "source_id": header.source_id}
        elif isinstance(header, CommandHeader):
            line |= {"apid": apid, "name": header.name, "count": count}
        elif not is_packet(body):
            is_correlation = len(body) == Correlation.SIZE and body[0] == 0x3F
            name, subtype = ("Time correlation", correlation.SUBTYPE) if is_correlation else ("Control system", 0)
            line |= {"apid": correlation.APID, "name": name, "count": None, "service": f"{correlation.TYPE},{subtype}"}
        else:
            service = f"{kind},{subtype} {profile.service_name(kind, subtype)}".strip() if kind else ""
            line |= {
                "apid": apid,
                "name": profile.apids.get(apid),
                "count": count,
                "service": service,
                "p1": p1 if kind else None,
            }
        octets = body[:OCTETS_SHOWN].hex(" ", -2) + " ..." * (len(body) > OCTETS_SHOWN)
        lines.append(line | {"size": len(body)} | ({} if header else {"octets": octets}))
    return lines
