"""Giving records their index rows: bare packets a time and a DDS header, and records with a header only the rows."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.calendars import Calendar, Dates
from dds_server.archive.ingest.dating.correlations import mark_control_records, mark_correlations
from dds_server.archive.ingest.dating.describing import describe
from dds_server.archive.ingest.dating.groups import Groups
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.primaryheader import sequence_flags_at
from dds_server.config.profile import Packets
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, IDLE_APID
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, unsigned
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import TELEMETRY_COLUMNS, TelemetryHeader
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.times import SECOND
from dds_server.model.records import NO_CLOCK, Rows, Timing

INACCURATE = 1
"""The time quality of a borrowed time."""
BAD = 2
"""The time quality of a time after reception, of one borrowed in a playback, and of a clock that nothing dates."""
AHEAD = 2 * SECOND
"""A packet's time may be this much after its reception (ESA RO-ESC-IF-5003, 18.1.2.1.4)."""

_STRAY_SHARE = 0.01
"""A share of a file's packets that is no larger does not decide its run of the clock."""
_CORRELATION_MARK = 0x3F
"""The first octet of a time correlation: that of its gradient, which is a double near 1."""

AT_RECEPTION = -1
"""In place of a lender's time: each packet takes its own time of reception."""


class Lender(NamedTuple):
    """A packet whose time others borrow."""

    time: int
    clock: int


_NO_LENDER = Lender(AT_RECEPTION, NO_CLOCK)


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
        """Return the reception of packets that were dated before, from their rows and headers."""
        fields = header_fields(batch.headers)
        return cls(batch.rows["received"], fields["station"], fields["channel"], fields["sle"], stated)


def header_fields(headers: Octets) -> Rows:
    """Return a view of DDS headers by the names of their fields. It can be written to."""
    return headers.view(TELEMETRY_COLUMNS)[:, 0]


def set_times(batch: Batch, chosen: Mask, times: int | Integers) -> None:
    """Give the chosen records other times, in their rows and in their headers."""
    batch.rows["time"][chosen] = times
    fields = header_fields(batch.headers)
    fields["seconds"], fields["micros"] = np.divmod(batch.rows["time"], SECOND)


@dataclass
class DatingState:
    """All that earlier packets mean for the times of later ones."""

    lender: Lender | None = None
    """The last packet that had a time."""
    groups: Groups = field(default_factory=Groups)


class Dater:
    """Dates the bare packets of one file or link, in their order. Where they are cut into batches makes no difference.

    `epoch` is when their clock read zero, if that is stated. `watch` is shown the packets' own times.
    """

    def __init__(
        self, calendar: Calendar, state: DatingState, epoch: int | None = None, watch: TimeWatch | None = None
    ) -> None:
        self._calendar = calendar
        self._layout = calendar.layout
        self._state = state
        self._epoch = epoch
        self._watch = watch
        self._run: int | None = None

    def choose_run(self, parts: Callable[[], Iterable[Slices]], reception: Reception) -> None:
        """Look ahead for the run of the clock of a file whose reception is not known. `parts` reads all of it.

        It is the earliest that more than a stray few of its packets need, so as not to be after their own ingest.
        """
        if reception.stated or self._run is not None or not self._calendar.has_restarts:
            return
        ingested = int(np.ravel(reception.time)[0])
        needing = Counter[int]()
        for packets in parts():
            _, times = describe(self._layout, as_octets(packets.data), packets.starts, packets.lengths, self._epoch)
            runs = np.broadcast_to(self._calendar.run_before(times, ingested), times.valid.shape)
            needing.update(dict(enumerate(np.bincount(runs[times.valid]).tolist())))
        telling = (run for run, count in needing.items() if count > needing.total() * _STRAY_SHARE)
        self._run = min(telling, default=int(self._calendar.run_at(ingested)))

    def date(self, packets: Slices, reception: Reception, first_lender: Callable[[], Lender] | None = None) -> Batch:
        """Date the next packets, and give each a DDS header.

        `first_lender` is for packets that come before any with a time. Without it, they take their time of reception.
        """
        rows, dates, over_range = self._read(packets, reception)
        timed = dates.usable
        too_late = timed & (rows["time"] > reception.time + AHEAD) & reception.stated
        if self._watch:
            self._watch.see(rows, dates, too_late, over_range)
        grouping = sequence_flags_at(as_octets(packets.data), packets.starts)
        before = self._state.lender or _NO_LENDER
        in_group = self._state.groups.date(rows, timed, grouping, before.time)
        if not timed.all():
            borrows = ~(timed | in_group | dates.undatable)
            if first_lender and not self._state.lender and borrows[: _first_of(timed)].any():
                before = first_lender()
            _borrow(rows, timed, borrows, before)
            rows["timing"][in_group] = Timing.SEGMENT
            rows["timing"][dates.undatable] = Timing.UNDATED
            by_reception = dates.undatable | (rows["time"] == AT_RECEPTION)
            rows["time"] = np.where(by_reception, reception.time, rows["time"])
        if timed.any():
            last_timed = len(rows) - 1 - _first_of(timed[::-1])
            self._state.lender = _lender(rows, last_timed)
        is_playback = np.isin(reception.channel, self._layout.playback_channels)
        quality_if_timed = BAD * too_late
        quality_if_not = np.where(is_playback | dates.undatable, BAD, INACCURATE)
        quality = np.where(timed, quality_if_timed, quality_if_not)
        return _with_new_headers(rows, packets, reception, quality)

    def first_timed(self, packets: Slices, reception: Reception) -> tuple[Lender | None, int | None]:
        """Look ahead for the first of these packets that has a time, and the first clock that cannot be dated."""
        rows, dates, _ = self._read(packets, reception)
        lender = _lender(rows, _first_of(dates.usable)) if dates.usable.any() else None
        undatable = int(rows["clock"][_first_of(dates.undatable)]) if dates.undatable.any() else None
        return lender, undatable

    def _read(self, packets: Slices, reception: Reception) -> tuple[Rows, Dates, Mask | None]:
        """Return the rows with the packets' own times, their dates, and which have a part out of range."""
        calendar = self._calendar
        rows, times = describe(self._layout, as_octets(packets.data), packets.starts, packets.lengths, self._epoch)
        busy = rows["stream"] != IDLE_APID
        times.valid[~busy] = False
        goes_by_reception = reception.stated or self._run is None
        runs = calendar.run_at(reception.time) if goes_by_reception else np.asarray(self._run)
        dates = calendar.date(times, runs)
        rows["time"] = dates.utc
        rows["clock"] = calendar.clocks_in_run(rows["clock"], runs)
        if times.over_range is None:
            return rows, dates, None
        return rows, dates, times.over_range & busy


def _first_of(chosen: Mask) -> int:
    """Return the number of the first chosen row; with none, the number of rows."""
    first = int(chosen.argmax())
    return first if chosen[first] else len(chosen)


def _lender(rows: Rows, number: int) -> Lender:
    return Lender(int(rows["time"][number]), int(rows["clock"][number]))


def _borrow(rows: Rows, timed: Mask, borrows: Mask, before: Lender) -> None:
    """Give these rows the time of the last timed one before them. A clock of their own stays, usable or not."""
    lenders = np.maximum.accumulate(np.where(timed, np.arange(len(rows)), -1))[borrows]
    times = np.where(lenders < 0, before.time, rows["time"][lenders])
    clocks = np.where(lenders < 0, before.clock, rows["clock"][lenders])
    own_clocks = rows["clock"][borrows]
    rows["time"][borrows] = times
    rows["clock"][borrows] = np.where(own_clocks == NO_CLOCK, clocks, own_clocks)
    rows["timing"][borrows] = Timing.BORROWED


def _with_new_headers(rows: Rows, packets: Slices, reception: Reception, quality: Integers) -> Batch:
    """Complete the rows of bare packets, and make a DDS header for each."""
    rows["received"] = reception.time
    rows["channel"] = reception.channel
    rows["sle"] = reception.sle
    rows["length"] = packets.lengths + TelemetryHeader.SIZE
    headers = np.empty(len(rows), TELEMETRY_COLUMNS)
    headers["seconds"], headers["micros"] = np.divmod(rows["time"], SECOND)
    headers["length"] = packets.lengths
    headers["station"] = reception.station
    headers["channel"] = reception.channel
    headers["sle"] = reception.sle
    headers["quality"] = quality
    return Batch(rows, headers.view(np.uint8).reshape(len(rows), -1), packets.data, packets.starts)


def with_own_headers(layout: Packets, bodies: Slices, headers: Octets, received: int | Integers) -> Batch:
    """Index telemetry records that came with a DDS header. They keep it octet for octet, and so the time in it."""
    data = as_octets(bodies.data)
    fields = header_fields(headers)
    rows, _ = describe(layout, data, bodies.starts, bodies.lengths)
    head = unsigned(data, bodies.starts, HEADER_SIZE)
    versions = head >> 45
    stated_sizes = (head & 0xFFFF) + HEADER_SIZE + 1
    is_no_packet = (versions > 0) | (stated_sizes != bodies.lengths)
    if is_no_packet.any():
        first_octets = head >> 40
        mark_control_records(rows, is_no_packet)
        mark_correlations(rows, (first_octets == _CORRELATION_MARK) & (bodies.lengths == Correlation.SIZE))
    rows["time"] = fields["seconds"].astype(np.int64) * SECOND + fields["micros"]
    rows["received"] = received
    rows["length"] = bodies.lengths + TelemetryHeader.SIZE
    rows["channel"] = fields["channel"]
    rows["sle"] = fields["sle"]
    rows["timing"] = np.where(fields["quality"], Timing.ROUGH_HEADER, Timing.HEADER)
    return Batch(rows, headers, bodies.data, bodies.starts)
