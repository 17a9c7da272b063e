"""Where packets start again after damage, and what the damage was."""

import math
import re

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, MAX_FIRST_OCTET
from dds_server.formats.framing.acquaintance import CERTAIN, WEIGHED, Acquaintance
from dds_server.formats.framing.chunks import CUT_OFF, CUT_SHORT, PADDING, is_padding
from dds_server.formats.framing.peeking import is_ordinary, size_at

RUBBISH = "octets that are no packet"

_NOT_ZERO = re.compile(b"[^\0]")
_NOT_ONES = re.compile(b"[^\xff]")


def after_fill(known: Acquaintance, data: bytes, end: int, limit: int) -> int | None:
    """Find a packet that lies exactly between the fill at `end` and more fill. It is good, whatever its APID."""
    if data[end : end + 2] == b"\xff\xff":
        return _after_ones(known, data, end, limit)
    first = _NOT_ZERO.search(data, end, limit)
    if not first:
        return None
    for at in range(first.start(), max(first.start() - 3, end), -1):  # a header may start with one or two zeros
        after = at + size_at(data, at)
        ends_in_fill = at < after <= len(data) and not any(data[after : after + 1])
        if ends_in_fill and is_ordinary(data, at) and not known.fails_its_crc(data, at):
            return at
    return None


def _after_ones(known: Acquaintance, data: bytes, end: int, limit: int) -> int | None:
    """Do as `after_fill` does for the other usual fill, which is octets of FF."""
    first = _NOT_ONES.search(data, end, limit)
    at = first.start() if first else limit
    after = at + size_at(data, at)
    is_packet = after > at and data[after : after + 2] == b"\xff\xff" and is_ordinary(data, at)
    return at if is_packet and not known.fails_its_crc(data, at) else None


def search(known: Acquaintance, data: bytes, start: int, stop: int, enough: int) -> int | None:
    """Find the first place with enough evidence that packets start there.

    A stranger's length may lead to real packets by chance, so it gives way to any packet inside it.
    """
    stranger = None
    reach = stop
    for tried, at in enumerate(known.candidates(data, start, stop), 1):
        if at >= reach:
            break
        if known.evidence(data, at) < enough + math.log2(tried):
            continue
        if not known.is_stranger(data, at) and not hides_packets(known, data, at):
            return at
        if tried <= WEIGHED or not known.kinds_known:
            stranger = at
            reach = at + size_at(data, at)
    return stranger


def hides_packets(known: Acquaintance, data: bytes, at: int) -> bool:
    """Say whether this packet steps over familiar ones, which gives it away as chance.

    If its kind is familiar too, the counts decide: theirs go on, and its own does not.
    """
    is_familiar = known.is_familiar(data, at)
    if known.is_checked(data, at) or (is_familiar and known.count_goes_on(data, at)):
        return False
    return any(
        known.is_familiar(data, one)
        and (not is_familiar or known.count_goes_on(data, one))
        and known.evidence(data, one) >= CERTAIN
        for one in known.candidates(data, at + 1, at + size_at(data, at))
    )


def cause_of(known: Acquaintance, data: bytes, end: int, resume: int) -> str:
    """Name the cause of the damage from `end` to `resume`."""
    size = size_at(data, end)
    if is_padding(data, end, resume):
        return PADDING
    if end + HEADER_SIZE > len(data) and data[end] <= MAX_FIRST_OCTET:
        return f"{CUT_OFF}: too short for a packet header"
    if not size or not (is_ordinary(data, end) or known.is_familiar(data, end)):
        return RUBBISH
    if resume == len(data) and end + size > len(data):
        return f"{CUT_OFF}: the packet needs {size} octets, {len(data) - end} remain"
    if known.is_checked(data, end) and end + size <= resume:
        return "a wrong CRC"
    return CUT_SHORT
