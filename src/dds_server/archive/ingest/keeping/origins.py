"""Taking an origin apart. It names a record for good, by its ingest number and its position in that ingest."""

from dds_server.formats.columns import Integers

_POSITION_BITS = 32


def ingest_numbers(origins: Integers) -> Integers:
    return origins >> _POSITION_BITS


def positions(origins: Integers) -> Integers:
    return origins & ((1 << _POSITION_BITS) - 1)


def first_origin(number: int) -> int:
    """Return the origin of the first record of the ingest with this number."""
    return number << _POSITION_BITS
