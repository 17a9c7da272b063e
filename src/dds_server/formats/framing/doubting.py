"""The three ways in which a walk goes wrong without breaking at once.

It takes zero fill for a header; a wrong length swallows packets and lands on a later one; or the last packets before a
break are rubbish, or cut short, and run over the start of a real one.
"""

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Mask, as_octets, unsigned
from dds_server.formats.framing.acquaintance import AKIN, CERTAIN, FAMILIAR, TO_OVERRULE, Acquaintance
from dds_server.formats.framing.chunks import is_padding
from dds_server.formats.framing.peeking import LEAST_UNSEGMENTED, chain_to, is_ordinary, kinds_at, size_at
from dds_server.formats.framing.resuming import after_fill, hides_packets
from dds_server.formats.framing.walking import Walk

_NEIGHBOURS = 256
"""A count is lacking if none of so many packets on either side has it."""
_FILL_SEEN = 64
"""So many zeros after a packet are fill, whatever follows them."""
_FEW = 8


def without_fill(known: Acquaintance, data: bytes, found: Walk) -> Walk:
    """End a walk before its first header that is only a few zeros and the start of the next packet.

    Those read as a header of APID 0.
    """
    octets = as_octets(data)
    suspects = np.flatnonzero((octets[found.starts] == 0) & (octets[found.starts + 2] < LEAST_UNSEGMENTED))
    if not len(suspects) or suspects[0] == 0:
        return found
    index = int(suspects[0])
    at = int(found.starts[index])
    if known.is_familiar(data, at) or not is_ordinary(data, found.starts[index - 1]):
        return found
    real = after_fill(known, data, at, at + HEADER_SIZE)
    if real and _has_fill_after(known, data, real):
        return found.before(index)
    return found


def _has_fill_after(known: Acquaintance, data: bytes, at: int) -> bool:
    """Say whether fill follows this packet.

    Where packets are padded, all are. That tells fill from a real packet of APID 0.
    """
    end = at + size_at(data, at)
    if is_padding(data, end, min(end + _FILL_SEEN, len(data))):
        return True
    return after_fill(known, data, end, len(data)) is not None


def oddly_long(data: bytes, found: Walk) -> Mask:
    """Say which packets are longer than the equal ones of their kind on both sides. If many are, it just varies."""
    kinds = kinds_at(as_octets(data), found.starts)
    order = np.argsort(kinds.astype(np.uint16), kind="stable")
    again = np.diff(kinds[order]) == 0
    size = (found.ends - found.starts)[order]
    lies_between_equals = again[1:] & again[:-1] & (size[2:] == size[:-2])
    odd = np.zeros(len(order), bool)
    odd[order[1:-1]] = lies_between_equals & (size[1:-1] > size[2:])
    if odd.sum() > _FEW:
        odd[:] = False
    return odd


def ends_plainly(data: bytes, found: Walk) -> bool:
    """Say whether a walk breaks only because the data ends inside a packet, or in zeros."""
    size = size_at(data, found.end)
    is_cut_off = found.end + HEADER_SIZE > len(data) or (found.end + size > len(data) and is_ordinary(data, found.end))
    is_near_the_end = len(found.starts) > 0 and len(data) - found.end <= found.end - int(found.starts[0])
    return (is_cut_off and is_near_the_end) or is_padding(data, found.end, len(data))


def at_the_usual_end(known: Acquaintance, data: bytes, found: Walk, suspects: Mask) -> int | None:
    """Find where an oddly long packet would end if it were like its kind. This is for a chain that never broke.

    That counts only if packets lie end to end from there to its stated end, and have counts that the chain lacks.
    A packet that carries copies of others, as a memory dump does, has them elsewhere.
    """
    if not suspects.any():
        return None
    heads = unsigned(as_octets(data), found.starts, 4)
    kinds = heads >> 14
    for index in np.flatnonzero(suspects).tolist():
        earlier = int(np.flatnonzero(kinds[:index] == kinds[index])[-1])
        usual_size = found.ends[earlier] - found.starts[earlier]
        at = int(found.starts[index] + usual_size)
        boundary = int(found.ends[index])
        *inner, end = chain_to(data, at, boundary)
        is_lacking = int.from_bytes(data[at : at + 4]) not in heads[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS]
        if inner and end == boundary and known.is_familiar(data, at) and is_lacking:
            return at
    return None


def swallowed(known: Acquaintance, data: bytes, found: Walk, doubtful: Mask) -> int | None:
    """Find where packets start that lie inside the doubtful ones. Counts that the walk lacks show them."""
    runs = np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in runs.tolist():
        if rival := _swallowed_by(known, data, found, first, stop):
            return rival
    return None


def _swallowed_by(known: Acquaintance, data: bytes, found: Walk, first: int, stop: int) -> int | None:
    """Search one run of doubtful packets, which are numbered from `first` up to `stop`."""
    starts = found.starts
    boundary = int(found.ends[stop - 1])
    if first and not known.is_checked(data, starts[first - 1]):
        first -= 1  # its length may be the wrong one
    near = starts[max(first - _NEIGHBOURS, 0) : stop + _NEIGHBOURS]
    outer = set(unsigned(as_octets(data), near, 4).tolist())
    boundaries = {*near.tolist(), boundary}
    for at in known.candidates(data, int(starts[first]) + 1, boundary):
        if at in boundaries or not known.is_familiar(data, at):
            continue
        *inner, end = chain_to(data, at, boundary)
        lacking = {int.from_bytes(data[start : start + 4]) for start in inner} - outer
        fills_a_hole = any(head + 1 in outer or head - 1 in outer for head in lacking)
        if not (fills_a_hole or (lacking and known.count_goes_on(data, at))):
            continue
        holder = int(starts[np.searchsorted(starts, at) - 1])
        enough = TO_OVERRULE if known.is_stranger(data, holder) else CERTAIN
        if end in boundaries or (not known.is_checked(data, holder) and known.evidence(data, at) >= enough):
            return at
    return None


def overrun(known: Acquaintance, data: bytes, start: int, end: int, trusted: bool) -> int | None:
    """Find where a better reading starts inside this packet, which is one of the last before a break.

    The case is a packet that was cut short, or rubbish that reads as a header, with the next real packet inside it.
    """
    if known.is_checked(data, start):
        return None
    enough = TO_OVERRULE if trusted else FAMILIAR + AKIN
    for at in known.candidates(data, start + 1, end):
        # Against a trusted packet, one that is only akin must also be ordinary, or end where the file does.
        akin = known.is_akin(data, at) and (is_ordinary(data, at) or not trusted or at + size_at(data, at) == len(data))
        if not (akin or known.is_familiar(data, at)):
            continue
        evidence = known.evidence(data, at)
        if evidence < enough:
            continue
        reach = chain_to(data, at, end)[-1]
        if reach == end:  # a real packet may hold a copy of others
            is_better = not trusted and not is_ordinary(data, start)
        else:  # rubbish may have a familiar APID
            is_better = reach > end or not trusted or evidence >= CERTAIN
        if is_better and not hides_packets(known, data, at):
            return at
    return None


def credible(known: Acquaintance, data: bytes, found: Walk, damage: int) -> Walk:
    """Return the packets that end by the place of the damage, less the unlikely ones that lead up to it.

    The case is rubbish whose first octets read as a header.
    """
    keep = int(np.searchsorted(found.ends, damage, "right"))
    while keep and known.is_stranger(data, found.starts[keep - 1]):
        if is_ordinary(data, found.starts[keep - 1]) or is_ordinary(data, found.ends[keep - 1]):
            break
        keep -= 1
    return found.before(keep)
