"""Bare space packets, from a file of them or from any format that wraps them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.groups import INGESTS_SEARCHED
from dds_server.archive.ingest.inputs import Input, digest, framed, reading
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.stamping import AT_RECEPTION, Lender, Reception, Stamper
from dds_server.archive.storage.store import Store
from dds_server.config.profile import Packets
from dds_server.db.tables import ingests
from dds_server.errors import FormatError, UsageError
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.columns import Integers, Mask, as_octets, gather, unsigned
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chance import Evidence
from dds_server.formats.framing.chunks import CUT_OFF, PADDING, Framer, Frames, Reject, ignore
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.peeking import good_crcs
from dds_server.formats.framing.prefixed import PrefixedFramer, Wrapping, explains
from dds_server.model.records import NO_CLOCK, has_borrowed
from dds_server.model.source import APIDS

FORCE = "--force stores it all the same"


def packet_framer(layout: Packets) -> PacketFramer:
    return PacketFramer(layout.with_crc, None if layout.time.code == "none" else layout.time.offset)


def quietly(source: Input, framer: Framer) -> Iterator[Frames]:
    """A look ahead."""
    with reading(source) as reader:
        yield from framed(reader, framer, ignore)


def with_good_crc(job: Job, packets: Frames, reject: Reject, offsets: Integers | None = None) -> tuple[Frames, Mask]:
    """For packets that something else than their own chain has framed. `offsets` are their places in the input."""
    good = good_crcs(packets, job.config.profile.packets.with_crc)
    if good.all():
        return packets, good
    data, offsets = memoryview(packets.data), packets.starts + packets.offset if offsets is None else offsets
    for index in np.flatnonzero(~good).tolist():
        start = int(packets.starts[index])
        reject(int(offsets[index]), data[start : start + int(packets.lengths[index])], "a wrong CRC")
    return packets.only(good), good


def packets_digest(parts: Iterable[Frames]) -> str:
    """What a file with no times is known again by. Idle packets do not count, since they are not always kept."""
    hasher = hashlib.sha256()
    for part in parts:
        data = as_octets(part.data)
        busy = unsigned(data, part.starts, 2) & 0x7FF != IDLE_APID
        hasher.update(gather(data, part.starts[busy], part.lengths[busy]).data)
    return hasher.hexdigest()


def groups_left_open(store: Store) -> list[str | None]:
    column = ingests.c
    query = select(column.open_groups).where(column.open_groups.is_not(None), column.undone_at.is_(None))
    with store.database.read() as connection:
        return list(connection.scalars(query.order_by(column.arrival.desc()).limit(INGESTS_SEARCHED)))


class PacketIngest:
    """Takes a file's packets in order. `again` reads them from the start, to find the first with a time."""

    def __init__(
        self, job: Job, again: Callable[[], Iterator[Frames]], file_time: int | None = None, epoch: int | None = None
    ) -> None:
        self._job = job
        self._again = again
        self._layout = job.config.profile.packets
        self._calendar = Calendar(self._layout, in_force(job.store))
        epoch = job.log["epoch"] = job.options.epoch if epoch is None or job.options.epoch is not None else epoch
        self._stamper = Stamper(self._layout, self._calendar, self._first_in_file, epoch, self._left_open)
        times = job.options.received, file_time, job.source.modified
        job.log["fallback_time"] = next(time for time in times if time is not None)
        job.at_end.append(self._judge_times)

    def reception(self, times: Integers | None = None, channels: Integers | None = None) -> Reception:
        """What the input says of its packets, and the options for the rest. --received overrules the input."""
        options = self._job.options
        time = self._job.received if times is None or options.received is not None else times
        stated = options.received is not None or times is not None
        return Reception(time, options.station, options.channel if channels is None else channels, stated=stated)

    def add(self, packets: Frames, reception: Reception | None = None) -> None:
        job, options, reception = self._job, self._job.options, reception or self.reception()
        batch = self._stamper.stamp(packets, replace(reception, sle=options.sle or reception.sle))
        if self._stamper.watch.plainly_scatters:
            self._judge_times(warn=False)
        borrowed = has_borrowed(batch.rows) & (batch.rows["stream"] != IDLE_APID)
        job.report.borrowed_times += int(np.count_nonzero(borrowed))
        job.log["reception_stated"] = reception.stated
        job.log["open_groups"] = self._stamper.groups.as_json()
        if job.options.rehearsal:
            job.options.rehearsal.open_groups[job.arrival.number] = job.log["open_groups"]
        if self._calendar.has_restarts and not reception.stated and job.log["epoch"] is None:
            job.report.warn("the correlations show a restart of the clock; without --received, its latest run counts")
        job.add(batch)

    def _judge_times(self, warn: bool = True) -> None:
        watch = self._stamper.watch
        if watch.scatters and not self._job.options.force:
            raise FormatError(f"{watch.complaint()}; {FORCE}")
        self._job.report.forced |= watch.scatters
        self._job.report.warnings += watch.warnings() if warn else []

    def _left_open(self) -> list[str | None]:
        """The groups of segments that the latest ingests ended in, the newest first."""
        job, stored = self._job, groups_left_open(self._job.store)
        rehearsed = job.options.rehearsal.open_groups if job.options.rehearsal else {}
        return [*(text for number, text in reversed(rehearsed.items()) if number < job.arrival.number), *stored]

    def _first_in_file(self) -> Lender:
        if self._layout.is_timed:
            for packets in self._again():
                if found := self._stamper.first_timed(packets):
                    return found
        if self._job.report.format == "link":  # a fold is never the same file again
            return AT_RECEPTION, NO_CLOCK
        job, known = self._job, packets_digest(self._again())
        same = ingests.c.digest.in_([known, digest(job.source)]) & ingests.c.undone_at.is_(None)
        query = select(ingests.c.arrival, ingests.c.assumed_time).where(same, ingests.c.assumed_time.is_not(None))
        with job.store.database.read() as connection:
            twins = {row.arrival: row.assumed_time for row in connection.execute(query)}
        rehearsed = job.options.rehearsal.undated.setdefault(known, {}) if job.options.rehearsal else {}
        twins |= rehearsed
        time: int = twins[min(twins)] if twins else job.log["fallback_time"]
        job.stretches.twins, rehearsed[job.arrival.number] = twins, time
        if not AT_RECEPTION <= time < END_OF_TIME:
            raise UsageError("no packet has a time, and the file's own is not within 1970 to 2106; give --received")
        job.log.update(digest=known, assumed_time=time)
        return time, NO_CLOCK


def _wrapping(job: Job) -> Wrapping:
    """The profile's, unless the file plainly has none. Reading past another one would invent packets."""
    sample, layout = job.source.sample, job.config.profile.packets
    stated = Wrapping(layout.prefix, layout.suffix)
    if stated and explains(sample.head, stated, sample.is_whole):
        return stated
    if sample.is_clean_packets:
        return Wrapping()
    if job.options.force:
        return stated
    if job.options.format and sample.frames and sample.frames.is_proven:
        raise FormatError(f"it holds {sample.frames.recording}, not bare packets; leave out --format, or {FORCE}")
    if sample.wrapping and sample.wrapping != stated:
        raise FormatError(
            f"other octets stand beside each of its packets: set {sample.wrapping} under [packets] in the profile"
        )
    return stated


def read_raw(job: Job) -> None:
    layout, evidence = job.config.profile.packets, Evidence(len(job.config.profile.packets.with_crc) == len(APIDS))

    def judge_packets() -> None:
        report = job.report
        ends_plainly = all(damage.cause.startswith((PADDING, CUT_OFF)) for damage in report.damage if damage.length)
        if not evidence.are_real(report.rejected_bytes, ends_plainly):
            doubt = f"the {report.readable} places that read as packets look like chance"
            if not job.options.force:
                raise FormatError(f"it is no file of space packets: {doubt}; {FORCE}")
            report.warn(doubt)
            report.forced = True

    job.at_end.append(judge_packets)
    wrapping = _wrapping(job)

    def unwrapped(read: Callable[[Framer], Iterator[Frames]], reject: Reject) -> Iterator[Frames]:
        if not wrapping:
            return read(packet_framer(layout))
        found = (with_good_crc(job, wrapping.unwrap(part), reject)[0] for part in read(PrefixedFramer(wrapping)))
        return (packets for packets in found if len(packets.starts))

    ingest = PacketIngest(job, lambda: unwrapped(partial(quietly, job.source), ignore))
    for packets in unwrapped(job.frames, job.quarantine.reject):
        evidence.add(packets)
        ingest.add(packets)
