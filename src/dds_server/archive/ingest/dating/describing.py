"""What a profile can read in many packets at once: identity, service, identifiers and time."""

from collections.abc import Sequence

import numpy as np

from dds_server.archive.ingest.dating.calendars import dated, in_utc
from dds_server.archive.ingest.dating.clocks import OnBoardTimes, read_times
from dds_server.archive.ingest.primaryheader import apids_at, apids_in, are_first_or_whole, secondary_header_flags_in
from dds_server.config.profile import Identifier, Packets, Parameter, Variant
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Octets, unsigned
from dds_server.model.records import NO_CLOCK, ROW, Rows

_CRC_SIZE = 2


def describe(
    layout: Packets, data: Octets, starts: Integers, sizes: Integers, epoch: int | None = None
) -> tuple[Rows, OnBoardTimes]:
    """Return index rows with all that the packets themselves say, and their on-board times.

    `epoch` is when their clock read zero.
    """
    if len(layout.variants) == 1:
        return _of_variant(layout, next(iter(layout.variants)), data, starts, sizes, epoch)
    rows = np.zeros(len(starts), ROW)
    seconds, ticks, per_second = np.ones((3, len(starts)), np.int64)
    valid, over_range = np.zeros((2, len(starts)), bool)
    apids = apids_at(data, starts)
    for variant, its_apids in layout.variants.items():
        chosen = np.flatnonzero(np.isin(apids, its_apids))
        rows[chosen], times = _of_variant(layout, variant, data, starts[chosen], sizes[chosen], epoch)
        seconds[chosen] = times.seconds
        ticks[chosen] = times.ticks
        per_second[chosen] = times.per_second
        valid[chosen] = times.valid
        if times.over_range is not None:
            over_range[chosen] = times.over_range
    return rows, OnBoardTimes(seconds, ticks, per_second, valid, over_range)


def _of_variant(
    layout: Packets, variant: Variant, data: Octets, starts: Integers, sizes: Integers, epoch: int | None
) -> tuple[Rows, OnBoardTimes]:
    """Describe packets that all have one variant of the layout."""
    rows = np.zeros(len(starts), ROW)
    head = unsigned(data, starts, 4)
    apids = apids_in(head)
    flagged = secondary_header_flags_in(head)
    rows["stream"] = apids
    rows["count"] = head % COUNTS
    crc_size = _CRC_SIZE if variant.crc else 0
    # How far fields may reach: nowhere without a secondary header, and not into the CRC.
    room = np.where(flagged, sizes - crc_size, 0)
    if service := variant.service:
        fits = room > max(service.type, service.subtype)
        rows["type"] = unsigned(data, starts + service.type, 1) * fits
        rows["subtype"] = unsigned(data, starts + service.subtype, 1) * fits
        _identify(layout.identifiers, rows, data, starts, room)
    code = variant.time
    at = starts + code.offset
    present = room >= code.end
    if code.ignore_flag:  # a segment that goes on from another has data there, not a time
        present |= (flagged == 0) & are_first_or_whole(head) & (sizes >= code.end)
    if special := layout.time_packet:
        chosen = (apids == special.apid) & (flagged == 0)
        at = np.where(chosen, starts + special.offset, at)
        present = np.where(chosen, sizes >= special.offset + code.end - code.offset, present)
    times = _with_own_date(layout, variant, read_times(code, data, at, present), epoch)
    rows["clock"] = times.micros
    return rows, times


def _with_own_date(layout: Packets, variant: Variant, times: OnBoardTimes, epoch: int | None) -> OnBoardTimes:
    """Turn the times that need no correlation into UTC, and mark them as dated.

    Correlations are for the mission's own clock. A calendar time needs none, and another clock has its epoch.
    """
    code = variant.time
    usual = layout.time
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
    """Fill in `p1` and `p2` of the rows that an identifier is for."""
    types = np.ascontiguousarray(rows["type"])
    present = np.bincount(types, minlength=256)
    # The more specific entry comes later, and so overrides.
    for identifier in sorted(identifiers, key=lambda entry: (entry.apid is not None, entry.subtype is not None)):
        if not present[identifier.type]:
            continue
        chosen = np.flatnonzero(types == identifier.type)
        if identifier.subtype is not None:
            chosen = chosen[rows["subtype"][chosen] == identifier.subtype]
        if identifier.apid is not None:
            chosen = chosen[rows["stream"][chosen] == identifier.apid]
        for name, parameter in (("p1", identifier.p1), ("p2", identifier.p2)):
            if parameter:
                rows[name][chosen] = read_parameter(parameter, data, starts[chosen], room[chosen])
            else:
                rows[name][chosen] = 0


def read_parameter(parameter: Parameter, data: Octets, starts: Integers, room: Integers) -> Integers:
    """Read one field of each packet. It is 0 where it would reach beyond the packet's `room`."""
    width = (parameter.bits + 7) // 8
    value = unsigned(data, starts + parameter.offset, width) >> (8 * width - parameter.bits)
    return np.where(room >= parameter.offset + width, value, 0)
