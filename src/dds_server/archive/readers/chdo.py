"""Packets in CHDO-structured SFDUs, with how each was received."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dds_server.archive.job import Job
from dds_server.archive.readers.raw import PacketIngest, Reception, quietly
from dds_server.config.profile import Profile
from dds_server.formats import chdo
from dds_server.formats.framing import Frames, Reject
from dds_server.formats.packetframing import has_crc
from dds_server.formats.sfdu import Label
from dds_server.formats.spacepacket import HEADER_SIZE, crc
from dds_server.formats.timecodes import unpack_cds


def _packets(records: Frames, profile: Profile, skipped: Counter[str], reject: Reject) -> tuple[Frames, Reception]:
    data, found = records.data, []
    for start, length in zip(records.starts.tolist(), records.lengths.tolist(), strict=True):
        parts = list(chdo.objects(data, start + Label.SIZE, start + length))
        headers, body = (
            [part for part in parts if part.depth],
            next((part for part in parts if part.type == chdo.DATA), None),
        )
        primary = data[headers[0].value] if headers and headers[0].type == chdo.PRIMARY else b""
        layout = profile.chdo.secondary.get(headers[1].type) if len(headers) > 1 else None
        packet = data[body.value] if body else b""
        if primary and primary[0] == chdo.FILLER:
            skipped["filler"] += 1
        elif body and not packet:
            skipped["anomaly"] += 1
        elif not (body and primary and layout) or primary[0] in chdo.NOT_PACKETS or packet[0] > 0x1F:
            skipped["unknown"] += 1
        else:
            size, secondary = int.from_bytes(packet[4:HEADER_SIZE]) + 7, data[headers[1].start : headers[1].end]
            if len(secondary) < layout.reach:
                fault = f"its secondary CHDO has {len(secondary)} octets; the profile's fields need {layout.reach}"
            elif size > len(packet):
                fault = f"its packet claims {size} octets, but the data CHDO has {len(packet)}"
            elif profile.packets.crc and has_crc(packet, 0) and crc(packet[:size]):
                fault = "a wrong CRC"
            else:
                received = unpack_cds(secondary[layout.received :][:6] + bytes(2))
                found.append((body.value.start, size, received, secondary[layout.station], secondary[layout.channel]))
                continue
            reject(records.offset + start, memoryview(data)[start : start + length], fault)
    starts, sizes, *reception = np.array(found, np.int64).reshape(-1, 5).T
    return Frames(data, starts, sizes), Reception(*reception)


def read_chdo(job: Job) -> None:
    profile = job.config.profile

    def again() -> Iterator[Frames]:
        found = (
            _packets(records, profile, Counter(), lambda *damage: None)[0]
            for records in quietly(job.source, chdo.chdo_framer())
        )
        return (packets for packets in found if len(packets.starts))

    ingest = PacketIngest(job, again)
    for records in job.frames(chdo.chdo_framer()):
        packets, reception = _packets(records, profile, job.report.skipped, job.quarantine.reject)
        if len(packets.starts):
            ingest.add(packets, reception)
