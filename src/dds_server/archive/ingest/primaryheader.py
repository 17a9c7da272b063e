"""Reading the primary headers of many space packets at once (CCSDS 133.0-B, 4.1.3)."""

from dds_server.formats.columns import Integers, Mask, Octets, unsigned

APID_MASK = 0x7FF
"""The APID's bits in the first two octets."""
CONTINUATION, FIRST, LAST, WHOLE = range(4)
"""The values of the sequence flags: which segment of its group a packet is, or that it is in none."""


def apids_at(data: Octets, starts: Integers) -> Integers:
    """Return the APID of the packet at each start."""
    return unsigned(data, starts, 2) & APID_MASK


def sequence_flags_at(data: Octets, starts: Integers) -> Integers:
    """Return the sequence flags of the packet at each start."""
    return unsigned(data, starts + 2, 1) >> 6


def apids_in(heads: Integers) -> Integers:
    """Return the APIDs of packets whose first four octets are given as one number each."""
    return (heads >> 16) & APID_MASK


def secondary_header_flags_in(heads: Integers) -> Integers:
    """Return the secondary header flags, as 0 or 1, from the first four octets."""
    return (heads >> 27) & 1


def are_first_or_whole(heads: Integers) -> Mask:
    """Say from the first four octets which packets do not go on from an earlier segment."""
    return (heads >> 14) & 1 > 0
