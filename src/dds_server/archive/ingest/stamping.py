"""Giving records their index rows: bare packets a time and a DDS header, and records with a header only the rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.calendars import Calendar
from dds_server.archive.ingest.correlations import mark_control_records, mark_correlations
from dds_server.archive.ingest.dating import describe
from dds_server.archive.ingest.groups import Groups
from dds_server.archive.ingest.plausibility import TimeWatch
from dds_server.config.profile import Packets
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, IDLE_APID
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, unsigned
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import TELEMETRY_COLUMNS, TelemetryHeader
from dds_server.formats.framing.chunks import Frames
from dds_server.formats.times import LATEST, SECOND
from dds_server.model.records import NO_CLOCK, Rows, Timing

INACCURATE, BAD = 1, 2
AHEAD = 2 * SECOND
"""A packet's time may be this much after its reception (ESA RO-ESC-IF-5003, 18.1.2.1.4)."""

Lender = tuple[int, int]
"""A time and its on-board clock."""
AT_RECEPTION = -1
"""In place of a lender's time: each packet takes its own time of reception, where the input states that."""


@dataclass(frozen=True)
class Reception:
    """How packets reached the ground: one value for all, or one each."""

    time: int | Integers
    station: int | Integers
    channel: int | Integers
    sle: int | Integers = 0
    stated: bool = True
    """Whether `time` is known; if not, it is only when they were ingested."""

    @classmethod
    def of(cls, batch: Batch, stated: bool) -> "Reception":
        """Of packets that were stamped before."""
        fields = header_fields(batch.headers)
        return cls(batch.rows["received"], fields["station"], fields["channel"], fields["sle"], stated)


def header_fields(headers: Octets) -> Rows:
    """A view by name, which can be written to."""
    return headers.view(TELEMETRY_COLUMNS)[:, 0]


def set_times(batch: Batch, chosen: Mask, times: int | Integers) -> None:
    batch.rows["time"][chosen] = times
    fields = header_fields(batch.headers)
    fields["seconds"], fields["micros"] = np.divmod(batch.rows["time"], SECOND)


class Stamper:
    """Takes one file's bare packets in order.

    `first_lender` is asked at most once, when the first packets have no time: it has to look further on in the file.
    """

    def __init__(
        self,
        layout: Packets,
        calendar: Calendar,
        first_lender: Callable[[], Lender],
        epoch: int | None = None,
        left_open: Callable[[], Iterable[str | None]] = list,
    ) -> None:
        self._layout = layout
        self._calendar = calendar
        self._first_lender = first_lender
        self._epoch = epoch
        self._lender: Lender | None = None
        self._first_received = LATEST
        self.watch = TimeWatch(layout)
        self.groups = Groups(left_open)

    def _dated(self, packets: Frames, received: int | Integers) -> tuple[Rows, Mask, Mask | None]:
        """The rows, which of them have a usable time, and which have a part of it out of range."""
        data = as_octets(packets.data)
        rows, times = describe(self._layout, data, packets.starts, packets.lengths, self._epoch)
        busy = rows["stream"] != IDLE_APID
        times.valid[~busy] = False
        rows["time"], timed = self._calendar.to_utc(times, received)
        rows["clock"] = self._calendar.clocks_in_run(rows["clock"], received)
        return rows, timed, None if times.over_range is None else times.over_range & busy

    def first_timed(self, packets: Frames) -> Lender | None:
        return _first_timed(*self._dated(packets, self._first_received)[:2])

    def stamp(self, packets: Frames, reception: Reception) -> Batch:
        received = reception.time if reception.stated else LATEST
        self._first_received = int(np.min(received))
        rows, timed, over_range = self._dated(packets, received)
        too_late = timed & (rows["time"] > reception.time + AHEAD) & reception.stated
        self.watch.see(rows, timed, too_late, over_range)
        in_group = self.groups.date(rows, timed, unsigned(as_octets(packets.data), packets.starts + 2, 1) >> 6)
        self._borrow(rows, timed, in_group)
        if not timed.all():
            rows["time"] = np.where(rows["time"] == AT_RECEPTION, reception.time, rows["time"])
        rows["received"], rows["channel"], rows["sle"] = reception.time, reception.channel, reception.sle
        rows["length"] = packets.lengths + TelemetryHeader.SIZE
        headers = np.empty(len(rows), TELEMETRY_COLUMNS)
        headers["seconds"], headers["micros"] = np.divmod(rows["time"], SECOND)
        headers["length"], headers["station"] = packets.lengths, reception.station
        headers["channel"], headers["sle"] = reception.channel, reception.sle
        playback = np.isin(reception.channel, self._layout.playback_channels)
        headers["quality"] = np.where(timed, BAD * too_late, np.where(playback, BAD, INACCURATE))
        return Batch(rows, headers.view(np.uint8).reshape(len(rows), -1), packets.data, packets.starts)

    def _borrow(self, rows: Rows, timed: Mask, in_group: Mask) -> None:
        """A packet with no usable time takes the nearest earlier one in its file, else the next."""
        own = rows["time"][in_group], rows["clock"][in_group]
        if not (timed | in_group).all():
            self._lender = self._lender or _first_timed(rows, timed) or self._first_lender()
            lenders = np.maximum.accumulate(np.where(timed, np.arange(len(rows)), -1))
            time, clock = (
                np.where(lenders < 0, first, rows[name][lenders])
                for name, first in zip(("time", "clock"), self._lender, strict=True)
            )
            rows["time"], rows["clock"] = time, np.where(rows["clock"] == NO_CLOCK, clock, rows["clock"])
            rows["timing"] = np.where(timed, Timing.OWN, Timing.BORROWED)
        rows["time"][in_group], rows["clock"][in_group], rows["timing"][in_group] = *own, Timing.SEGMENT
        self._lender = _first_timed(rows[::-1], timed[::-1]) or self._lender


def _first_timed(rows: Rows, timed: Mask) -> Lender | None:
    row = rows[int(timed.argmax())]
    return (int(row["time"]), int(row["clock"])) if timed.any() else None


def with_own_headers(layout: Packets, bodies: Frames, headers: Octets, received: int | Integers) -> Batch:
    """Telemetry records keep their DDS header, octet for octet, and so the time in it."""
    data, fields = as_octets(bodies.data), header_fields(headers)
    rows, _ = describe(layout, data, bodies.starts, bodies.lengths)
    head = unsigned(data, bodies.starts, HEADER_SIZE)
    if (is_other := (head >> 45 > 0) | ((head & 0xFFFF) + 7 != bodies.lengths)).any():
        mark_control_records(rows, is_other)
        mark_correlations(rows, (head >> 40 == 0x3F) & (bodies.lengths == Correlation.SIZE))
    rows["time"] = fields["seconds"].astype(np.int64) * SECOND + fields["micros"]
    rows["received"], rows["length"] = received, bodies.lengths + TelemetryHeader.SIZE
    rows["channel"], rows["sle"] = fields["channel"], fields["sle"]
    rows["timing"] = np.where(fields["quality"], Timing.ROUGH_HEADER, Timing.HEADER)
    return Batch(rows, headers, bodies.data, bodies.starts)
