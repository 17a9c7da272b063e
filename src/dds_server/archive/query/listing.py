"""Records as lines of a listing, with the profile's names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dds_server.archive.ingest.dating import describe
from dds_server.config.profile import Profile
from dds_server.formats.ccsds.spacepacket import is_packet
from dds_server.formats.columns import as_octets, starts_of
from dds_server.formats.esa import correlation
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, Header
from dds_server.formats.times import format_time


def packet_rows(records: Sequence[tuple[Header | None, bytes]], profile: Profile) -> list[dict[str, Any]]:
    sizes = np.array([len(body) for _, body in records], np.int64)
    rows, _ = describe(
        profile.packets, as_octets(b"".join(body for _, body in records) + b"\0"), starts_of(sizes), sizes
    )
    lines = []
    for (header, body), fields in zip(
        records, rows[["stream", "count", "type", "subtype", "p1"]].tolist(), strict=True
    ):
        apid, count, kind, subtype, p1 = fields
        line: dict[str, Any] = {"time": header and format_time(header.time)}
        if isinstance(header, ClusterHeader):
            line |= {"spacecraft": header.spacecraft, "source_id": header.source_id}
        elif isinstance(header, CommandHeader):
            line |= {"apid": apid, "name": header.name, "count": count}
        elif not is_packet(body):
            service = f"{correlation.TYPE},{correlation.SUBTYPE}"
            line |= {"apid": correlation.APID, "name": "Time correlation", "count": None, "service": service}
        else:
            service = f"{kind},{subtype} {profile.service_name(kind, subtype)}".strip() if kind else ""
            line |= {
                "apid": apid,
                "name": profile.apids.get(apid),
                "count": count,
                "service": service,
                "p1": p1 if kind else None,
            }
        lines.append(line | {"size": len(body)})
    return lines
