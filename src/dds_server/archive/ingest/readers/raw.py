"""Bare space packets: dating them, and giving each the DDS header that it lacks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.dating import Calendar, describe
from dds_server.archive.ingest.inputs import Input, digest, reading
from dds_server.archive.ingest.job import Job
from dds_server.config.profile import Packets
from dds_server.db.tables import ingests
from dds_server.errors import UsageError
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.columns import Integers, Mask, as_octets
from dds_server.formats.esa.ddsheader import END_OF_TIME, TELEMETRY_COLUMNS, TelemetryHeader
from dds_server.formats.framing.chunks import Framer, Frames, frames
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.times import SECOND
from dds_server.model.records import NO_CLOCK, Rows, Timing

INACCURATE, BAD = 1, 2


@dataclass(frozen=True)
class Reception:
    """How packets reached the ground: one value for all, or one each."""

    time: int | Integers
    station: int | Integers
    channel: int | Integers


def packet_framer(layout: Packets) -> PacketFramer:
    return PacketFramer(layout.crc, None if layout.time.code == "none" else layout.time.offset)


def quietly(source: Input, framer: Framer) -> Iterator[Frames]:
    """A look ahead, which leaves the reporting of damage to the real reading."""
    with reading(source) as reader:
        yield from frames(reader.read, framer, lambda offset, octets, cause: None)


class PacketIngest:
    """Takes a file's packets in order. `again` reads them from the start, to find the first with a time."""

    def __init__(self, job: Job, again: Callable[[], Iterator[Frames]]) -> None:
        self._job = job
        self._again = again
        self._layout = job.config.profile.packets
        self._calendar = Calendar(self._layout, in_force(job.store))
        self._lender: tuple[int, int] | None = None

    def _dated(self, packets: Frames) -> tuple[Rows, Mask]:
        rows, times = describe(self._layout, as_octets(packets.data), packets.starts, packets.lengths)
        times.valid[rows["stream"] == IDLE_APID] = False
        rows["time"], timed = self._calendar.to_utc(times)
        return rows, timed

    def add(self, packets: Frames, reception: Reception | None = None) -> None:
        options = self._job.options
        reception = reception or Reception(self._job.received, options.station, options.channel)
        rows, timed = self._dated(packets)
        self._borrow(rows, timed)
        self._job.report.borrowed_times += int((~timed & (rows["stream"] != IDLE_APID)).sum())
        rows["received"], rows["channel"], rows["sle"] = reception.time, reception.channel, options.sle
        rows["length"] = packets.lengths + TelemetryHeader.SIZE
        headers = np.empty(len(rows), TELEMETRY_COLUMNS)
        headers["seconds"], headers["micros"] = np.divmod(rows["time"], SECOND)
        headers["length"], headers["station"] = packets.lengths, reception.station
        headers["channel"], headers["sle"] = reception.channel, options.sle
        playback = np.isin(reception.channel, self._layout.playback_channels)
        headers["quality"] = np.where(timed, 0, np.where(playback, BAD, INACCURATE))
        self._job.add(Batch(rows, headers.view(np.uint8).reshape(len(rows), -1), packets.data, packets.starts))

    def _borrow(self, rows: Rows, timed: Mask) -> None:
        """A packet with no usable time takes the nearest earlier one in its file, else the next."""
        if not timed.all():
            self._lender = self._lender or _first_timed(rows, timed) or self._first_in_file()
            lenders = np.maximum.accumulate(np.where(timed, np.arange(len(rows)), -1))
            time, clock = (
                np.where(lenders < 0, first, rows[name][lenders])
                for name, first in zip(("time", "clock"), self._lender, strict=True)
            )
            rows["time"], rows["clock"] = time, np.where(rows["clock"] == NO_CLOCK, clock, rows["clock"])
            rows["timing"] = np.where(timed, Timing.OWN, Timing.BORROWED)
        self._lender = _first_timed(rows[::-1], timed[::-1]) or self._lender

    def _first_in_file(self) -> tuple[int, int]:
        if self._layout.time.code != "none":
            for packets in self._again():
                if found := _first_timed(*self._dated(packets)):
                    return found
        job = self._job
        known = digest(job.source)
        with job.store.database.read() as connection:
            time = connection.scalar(select(ingests.c.assumed_time).where(ingests.c.digest == known).limit(1))
        time = next(time for time in (time, job.options.received, job.source.modified) if time is not None)
        if not 0 <= time < END_OF_TIME:
            raise UsageError("no packet has a time, and the file's own is not within 1970 to 2106; give --received")
        job.log.update(digest=known, assumed_time=time)
        return time, NO_CLOCK


def _first_timed(rows: Rows, timed: Mask) -> tuple[int, int] | None:
    row = rows[int(timed.argmax())]
    return (int(row["time"]), int(row["clock"])) if timed.any() else None


def read_raw(job: Job) -> None:
    layout = job.config.profile.packets
    ingest = PacketIngest(job, lambda: quietly(job.source, packet_framer(layout)))
    for packets in job.frames(packet_framer(layout)):
        ingest.add(packets)
