"""The fields of many primary headers at once (CCSDS 133.0-B, 4.1.3).

A *head* is the first six octets of a packet, read as one number.
"""

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, MIDDLE_SEGMENT, MIN_SIZE, SECONDARY_HEADER_FLAG
from dds_server.formats.columns import Integers, Mask


def version(heads: Integers) -> Integers:
    return heads >> 45


def first_octet(heads: Integers) -> Integers:
    return heads >> 40


def identity(heads: Integers) -> Integers:
    """Return the first two octets: the version, the type, the flag of the secondary header, and the APID."""
    return heads >> 32


def grouping(heads: Integers) -> Integers:
    return heads >> 30 & 3


def count(heads: Integers) -> Integers:
    return (heads >> 16) % COUNTS


def length_field(heads: Integers) -> Integers:
    return heads & 0xFFFF


def size(heads: Integers) -> Integers:
    """Return the size of the whole packet."""
    return length_field(heads) + MIN_SIZE


def is_telemetry(heads: Integers) -> Mask:
    """Say which have version 0 and the type of telemetry."""
    return np.asarray(heads >> 44 == 0)


def has_secondary_header(heads: Integers) -> Mask:
    return identity(heads) & SECONDARY_HEADER_FLAG > 0


def has_usual_flags(heads: Integers) -> Mask:
    """Say which have a flag set that small numbers lack: that of a secondary header, or of either end of a group."""
    return np.asarray(has_secondary_header(heads) | (grouping(heads) != MIDDLE_SEGMENT))
