"""Packets in CHDO-structured SFDUs, with how each was received."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from dds_server.archive.ingest.dating.dater import Reception
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.raw import quietly
from dds_server.config.profile import Profile
from dds_server.formats.ccsds.sfdu import Label
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, crc
from dds_server.formats.ccsds.timecodes import unpack_cds
from dds_server.formats.framing.chunks import Reject, Slices, ignore
from dds_server.formats.framing.peeking import crc_expected
from dds_server.formats.nasa import chdo

_HIGHEST_FIRST_OCTET = 0x1F
"""A space packet starts with its version, which is three bits of zero."""


def _split(value: bytes, has_crc: Callable[[bytes, int], bool]) -> tuple[list[tuple[int, int]], int, str]:
    """Return the start and size of each packet in a data CHDO, where they end, and what is wrong with the rest.

    Zeros after them are padding, as is one octet of any value.
    """
    places: list[tuple[int, int]] = []
    at = 0
    filled = min(len(value.rstrip(b"\0")), len(value) - 1)
    while at < filled or not places:
        size = int.from_bytes(value[at + 4 : at + HEADER_SIZE]) + HEADER_SIZE + 1
        if value[at] > _HIGHEST_FIRST_OCTET:
            return places, at, "what follows its packet is neither a packet nor padding"
        if at + size > len(value):
            return places, at, f"its packet claims {size} octets, but the data CHDO has {len(value) - at}"
        if has_crc(value, at) and crc(value[at : at + size]):
            return places, at, "a wrong CRC"
        places.append((at, size))
        at += size
    return places, at, ""


def _packets(records: Slices, profile: Profile, skipped: Counter[str], reject: Reject) -> tuple[Slices, Reception]:
    """Take the packets out of some SFDUs, with how each was received. Other records are counted or rejected."""
    data = records.data
    found = []
    for start, length in zip(records.starts.tolist(), records.lengths.tolist(), strict=True):
        parts = list(chdo.objects(data, start + Label.SIZE, start + length))
        headers = [part for part in parts if part.depth]
        body = next((part for part in parts if part.type == chdo.DATA), None)
        primary = data[headers[0].value] if headers and headers[0].type == chdo.PRIMARY else b""
        layout = profile.chdo.secondary.get(headers[1].type) if len(headers) > 1 else None
        packet = data[body.value] if body else b""
        if primary and primary[0] == chdo.FILLER:
            skipped["filler"] += 1
            continue
        if body and not packet:
            skipped["anomaly"] += 1
            continue
        if not (body and primary and layout) or primary[0] in chdo.NOT_PACKETS or packet[0] > _HIGHEST_FIRST_OCTET:
            skipped["unknown"] += 1
            continue
        secondary = data[headers[1].start : headers[1].end]
        if len(secondary) < layout.reach:
            fault = f"its secondary CHDO has {len(secondary)} octets; the profile's fields need {layout.reach}"
            reject(records.offset + start, memoryview(data)[start : start + length], fault)
            continue
        day_and_millis = secondary[layout.received : layout.received + 6]
        earth_time = unpack_cds(day_and_millis + bytes(2))
        how = (earth_time, secondary[layout.station], secondary[layout.channel])
        places, end, fault = _split(packet, crc_expected(profile.packets.with_crc))
        found += [(body.value.start + at, size, *how) for at, size in places]
        if fault:
            first = body.value.start + end if places else start
            reject(records.offset + first, memoryview(data)[first : start + length], fault)
    starts, sizes, received, station, channel = np.array(found, np.int64).reshape(-1, 5).T
    return Slices(data, starts, sizes), Reception(received, station, channel)


def read_chdo(job: Job) -> None:
    profile = job.config.profile

    def again() -> Iterator[Slices]:
        for records in quietly(job.source, chdo.chdo_framer()):
            packets, _ = _packets(records, profile, Counter(), ignore)
            if len(packets.starts):
                yield packets

    ingest = PacketIngest(job, again)
    for records in job.slices(chdo.chdo_framer()):
        packets, reception = _packets(records, profile, job.report.skipped, job.quarantine.reject)
        if len(packets.starts):
            ingest.add(packets, reception)
