"""Packets as CHDO-structured SFDUs, one to a record."""

from collections.abc import Iterable, Iterator
from itertools import count

from dds_server.config.profile import Profile
from dds_server.errors import UsageError
from dds_server.formats.ccsds.spacepacket import is_packet
from dds_server.formats.ccsds.timecodes import pack_cds
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.nasa import chdo
from dds_server.model.records import Records


def write_chdo(parts: Iterable[Records], profile: Profile) -> Iterator[bytes]:
    """Yield the packets as SFDUs.

    Fields of the secondary header that the profile does not place are zero. Time correlations are left out.
    """
    settings = profile.chdo
    numbers = count(1)
    layout = settings.secondary.get(settings.write)
    if not layout:
        raise UsageError(f"chdo.write is {settings.write}, but the profile has no chdo.secondary.{settings.write}")
    primary = chdo.pack_chdo(chdo.PRIMARY, bytes([settings.major, settings.minor, settings.mission, settings.format]))

    def wrapped(record: bytes, received: int) -> bytes:
        header = TelemetryHeader.unpack(record)
        secondary = bytearray(layout.size)
        for offset, value in (
            (layout.spacecraft, bytes([profile.spacecraft_id])),
            (layout.station, bytes([header.station if header.station < 256 else 0])),
            (layout.channel, bytes([header.channel if header.channel < 256 else 0])),
            (layout.received, pack_cds(received)[:6]),
            (layout.record_number, (next(numbers) % (1 << 32)).to_bytes(4)),
        ):
            secondary[offset : offset + len(value)] = value
        headers = primary + chdo.pack_chdo(settings.write, bytes(secondary[4:]))
        return chdo.pack_record(settings.ddid, headers, record[header.SIZE :])

    for part in parts:
        records = zip(part.each(), part.rows["received"].tolist(), strict=True)
        yield b"".join(wrapped(record, time) for record, time in records if is_packet(record[TelemetryHeader.SIZE :]))
