"""What a profile can read in many packets at once: identity, service, identifiers and time."""

from collections.abc import Sequence

import numpy as np

from dds_server.archive.ingest.dating.calendars import dated, in_utc
from dds_server.archive.ingest.dating.clocks import OnBoardTimes, read_times
from dds_server.config.profile import Identifier, Packets, Parameter, Variant
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Octets, unsigned
from dds_server.model.records import NO_CLOCK, ROW, Rows


def describe(
    layout: Packets, data: Octets, starts: Integers, sizes: Integers, epoch: int | None = None
) -> tuple[Rows, OnBoardTimes]:
    """Index rows with all that the packets themselves say, and their times. `epoch` is when their clock read zero."""
    if len(layout.variants) == 1:
        return _of_variant(layout, next(iter(layout.variants)), data, starts, sizes, epoch)
    rows = np.zeros(len(starts), ROW)
    seconds, ticks, per_second = np.ones((3, len(starts)), np.int64)
    valid, over_range = np.zeros((2, len(starts)), bool)
    apids = unsigned(data, starts, 2) & 0x7FF
    for variant, its_apids in layout.variants.items():
        chosen = np.flatnonzero(np.isin(apids, its_apids))
        rows[chosen], times = _of_variant(layout, variant, data, starts[chosen], sizes[chosen], epoch)
        seconds[chosen] = times.seconds
        ticks[chosen] = times.ticks
        per_second[chosen] = times.per_second
        valid[chosen] = times.valid
        over_range[chosen] = False if times.over_range is None else times.over_range
    return rows, OnBoardTimes(seconds, ticks, per_second, valid, over_range)


def _of_variant(
    layout: Packets, variant: Variant, data: Octets, starts: Integers, sizes: Integers, epoch: int | None
) -> tuple[Rows, OnBoardTimes]:
    rows = np.zeros(len(starts), ROW)
    head = unsigned(data, starts, 4)
    apids, flagged = head >> 16 & 0x7FF, head >> 27 & 1
    rows["stream"], rows["count"] = apids, head % COUNTS
    # How far fields may reach: nowhere without a secondary header, and not into the CRC.
    room = np.where(flagged, sizes - 2 * variant.crc, 0)
    if service := variant.service:
        fits = room > max(service.type, service.subtype)
        rows["type"] = unsigned(data, starts + service.type, 1) * fits
        rows["subtype"] = unsigned(data, starts + service.subtype, 1) * fits
        _identify(layout.identifiers, rows, data, starts, room)
    code = variant.time
    at, present = starts + code.offset, room >= code.end
    if code.ignore_flag:  # a segment that goes on from another has data there, not a time
        present |= (flagged == 0) & (head >> 14 & 1 > 0) & (sizes >= code.end)
    if special := layout.time_packet:
        chosen = (apids == special.apid) & (flagged == 0)
        at = np.where(chosen, starts + special.offset, at)
        present = np.where(chosen, sizes >= special.offset + code.end - code.offset, present)
    times = _with_own_date(layout, variant, read_times(code, data, at, present), epoch)
    rows["clock"] = times.micros
    return rows, times


def _with_own_date(layout: Packets, variant: Variant, times: OnBoardTimes, epoch: int | None) -> OnBoardTimes:
    """Correlations are for the mission's own clock. A calendar time needs none, and another clock has its epoch."""
    code, usual = variant.time, layout.time
    if code.is_calendar:
        utc = in_utc(layout, code.scale, times.micros)
    elif epoch is not None:
        utc = times.micros + epoch
    elif code.epoch is not None and (code.epoch, code.scale) != (usual.epoch, usual.scale):
        utc = in_utc(layout, code.scale, times.micros + code.epoch)
    else:
        return times
    return OnBoardTimes.of_micros(np.where(times.valid, dated(utc), NO_CLOCK), times.over_range)


def _identify(identifiers: Sequence[Identifier], rows: Rows, data: Octets, starts: Integers, room: Integers) -> None:
    types = np.ascontiguousarray(rows["type"])
    present = np.bincount(types, minlength=256)
    # The more specific entry comes later, and so overrides.
    for identifier in sorted(identifiers, key=lambda entry: (entry.apid is not None, entry.subtype is not None)):
        if present[identifier.type]:
            chosen = np.flatnonzero(types == identifier.type)
            for column, value in (("subtype", identifier.subtype), ("stream", identifier.apid)):
                chosen = chosen if value is None else chosen[rows[column][chosen] == value]
            for name, parameter in (("p1", identifier.p1), ("p2", identifier.p2)):
                rows[name][chosen] = read_parameter(parameter, data, starts[chosen], room[chosen]) if parameter else 0


def read_parameter(parameter: Parameter, data: Octets, starts: Integers, room: Integers) -> Integers:
    width = -(-parameter.bits // 8)
    value = unsigned(data, starts + parameter.offset, width) >> (8 * width - parameter.bits)
    return np.where(room >= parameter.offset + width, value, 0)
