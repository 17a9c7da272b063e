"""Bare space packets, from a file of them or from any format that wraps them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.dating import Calendar
from dds_server.archive.ingest.inputs import Input, digest, framed, reading
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.stamping import Lender, Reception, Stamper
from dds_server.config.profile import Packets
from dds_server.db.tables import ingests
from dds_server.errors import FormatError, UsageError
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.columns import as_octets, gather, unsigned
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chance import Evidence
from dds_server.formats.framing.chunks import CUT_OFF, PADDING, Framer, Frames
from dds_server.formats.framing.packets import PacketFramer
from dds_server.model.records import NO_CLOCK, Timing

_FORCE = "--force stores it all the same"


def packet_framer(layout: Packets) -> PacketFramer:
    return PacketFramer(layout.crc, None if layout.time.code == "none" else layout.time.offset)


def quietly(source: Input, framer: Framer) -> Iterator[Frames]:
    """A look ahead, which leaves the reporting of damage to the real reading."""
    with reading(source) as reader:
        yield from framed(reader, framer, lambda offset, octets, cause: None)


def packets_digest(parts: Iterable[Frames]) -> str:
    """What a file with no times is known again by. Idle packets do not count, since they are not always kept."""
    hasher = hashlib.sha256()
    for part in parts:
        data = as_octets(part.data)
        busy = unsigned(data, part.starts, 2) & 0x7FF != IDLE_APID
        hasher.update(gather(data, part.starts[busy], part.lengths[busy]).data)
    return hasher.hexdigest()


class PacketIngest:
    """Takes a file's packets in order. `again` reads them from the start, to find the first with a time."""

    def __init__(self, job: Job, again: Callable[[], Iterator[Frames]], file_time: int | None = None) -> None:
        self._job = job
        self._again = again
        self._layout = job.config.profile.packets
        self._stamper = Stamper(self._layout, Calendar(self._layout, in_force(job.store)), self._first_in_file)
        times = job.options.received, file_time, job.source.modified
        job.log["fallback_time"] = next(time for time in times if time is not None)
        job.at_end.append(self._judge_times)

    def add(self, packets: Frames, reception: Reception | None = None) -> None:
        job, options = self._job, self._job.options
        stated = options.received is not None
        reception = reception or Reception(job.received, options.station, options.channel, stated=stated)
        batch = self._stamper.stamp(packets, replace(reception, sle=options.sle or reception.sle))
        if self._stamper.watch.plainly_scatters:
            self._judge_times(warn=False)
        borrowed = (batch.rows["timing"] == Timing.BORROWED) & (batch.rows["stream"] != IDLE_APID)
        job.report.borrowed_times += int(np.count_nonzero(borrowed))
        job.log["reception_stated"] = reception.stated
        job.add(batch)

    def _judge_times(self, warn: bool = True) -> None:
        watch = self._stamper.watch
        if watch.scatters and not self._job.options.force:
            raise FormatError(f"{watch.complaint()}; {_FORCE}")
        self._job.report.forced |= watch.scatters
        self._job.report.warnings += watch.warnings() if warn else []

    def _first_in_file(self) -> Lender:
        if self._layout.time.code != "none":
            for packets in self._again():
                if found := self._stamper.first_timed(packets):
                    return found
        job, known = self._job, packets_digest(self._again())
        same = ingests.c.digest.in_([known, digest(job.source)]) & ingests.c.undone_at.is_(None)
        with job.store.database.read() as connection:
            query = select(ingests.c.assumed_time).where(same, ingests.c.assumed_time.is_not(None))
            earlier = connection.scalar(query.order_by(ingests.c.arrival).limit(1))
        time: int = job.log["fallback_time"] if earlier is None else earlier
        if job.options.rehearsal:
            time = job.options.rehearsal.assumed_times.setdefault(known, time)
        if not 0 <= time < END_OF_TIME:
            raise UsageError("no packet has a time, and the file's own is not within 1970 to 2106; give --received")
        job.log.update(digest=known, assumed_time=time)
        return time, NO_CLOCK


def read_raw(job: Job) -> None:
    layout, evidence = job.config.profile.packets, Evidence(job.config.profile.packets.crc)

    def judge_packets() -> None:
        report = job.report
        ends_plainly = all(damage.cause.startswith((PADDING, CUT_OFF)) for damage in report.damage if damage.length)
        if not evidence.are_real(report.rejected_bytes, ends_plainly):
            doubt = f"the {report.readable} places that read as packets look like chance"
            if not job.options.force:
                raise FormatError(f"it is no file of space packets: {doubt}; {_FORCE}")
            report.warn(doubt)
            report.forced = True

    job.at_end.append(judge_packets)
    ingest = PacketIngest(job, lambda: quietly(job.source, packet_framer(layout)))
    for packets in job.frames(packet_framer(layout)):
        evidence.add(packets)
        ingest.add(packets)
