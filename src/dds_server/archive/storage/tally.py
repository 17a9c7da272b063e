"""The sum of some records, in which a balance is stated."""

from typing import NamedTuple

Stream = int | str
"""A stream's number; or the folder of files that belong to none."""

_MODULUS = 1 << 64


class Tally(NamedTuple):
    """Counts some records, and sums their checksums, so that their order makes no difference."""

    records: int = 0
    octets: int = 0
    """A checksum of the records without their DDS headers."""
    labels: int = 0
    """A checksum of their headers and index rows, each tied to its record."""

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*((mine + theirs) % _MODULUS for mine, theirs in zip(self, other, strict=True)))
