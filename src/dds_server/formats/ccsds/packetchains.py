"""Following the lengths of space packets and encapsulation packets (CCSDS 133.1-B) in many packet zones at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, Mask, Octets, unsigned

FILL = 0xE0
"""The encapsulation idle packet of one octet."""
LONGEST_HEADER = 8
LONGEST_ENCAPSULATION = 1 << 20
"""A longer one is taken for damage, since all of it would have to be held."""


@dataclass(frozen=True)
class Chains:
    """Where the lengths lead from each pointer: to the last packet that starts in its zone, or to no packet."""

    starts: Integers
    sizes: Integers
    """A size is 0 where a chain ends in what is no packet header. A run of fill counts as one packet."""
    owners: Integers
    """The chain of each. They are sorted by this, and then by place."""
    heads: Integers
    """The first six octets of each."""

    @cached_property
    def lasts(self) -> Integers:
        """For each chain, the number of its last entry."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    @cached_property
    def firsts(self) -> Integers:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def are_space_packets(self) -> Mask:
        return np.asarray((self.heads >> 45 == 0) & (self.sizes > 0))

    @cached_property
    def are_usual(self) -> Mask:
        """Which have a flag set that small numbers lack: that of a secondary header, or of a group's end."""
        return np.asarray(self.are_space_packets & ((self.heads >> 43 & 1 > 0) | (self.heads >> 30 & 3 > 0)))

    @property
    def are_encapsulation_packets(self) -> Mask:
        return np.asarray(self.heads >> 45 == 7)

    @property
    def carry_other_data(self) -> Mask:
        """Which are encapsulation packets, other than idle ones."""
        return np.asarray((self.heads >> 42 > FILL >> 2) & (self.sizes > 0))


def follow_lengths(data: Octets, pointers: Integers, ends: Integers) -> Chains:
    """From each pointer on, up to the end of its zone."""
    going, at = np.arange(len(pointers)), pointers
    steps = [np.empty((4, 0), np.int64)]
    ends_of_fill = None
    while len(going):
        heads = unsigned(data, at, HEADER_SIZE)
        sizes = np.where((heads >> 45 == 0) & (heads > 0), (heads & 0xFFFF) + 7, 0)
        if (is_encapsulation := heads >> 40 > FILL).any():
            sizes = np.where(is_encapsulation, _encapsulation_sizes(data, at, heads), sizes)
        if (is_fill := heads >> 40 == FILL).any():
            if ends_of_fill is None:
                ends_of_fill = np.flatnonzero((data == FILL) & np.append(data[1:] != FILL, True)) + 1
            run_ends = ends_of_fill[np.searchsorted(ends_of_fill, at[is_fill], "right")]
            sizes[is_fill] = np.minimum(run_ends, ends[going[is_fill]]) - at[is_fill]
        steps.append(np.stack([at, sizes, going, heads]))
        inside = (sizes > 0) & (at + sizes < ends[going])
        going, at = going[inside], (at + sizes)[inside]
    found = np.concatenate(steps, axis=1)
    return Chains(*found.take(np.argsort(found[2], kind="stable"), axis=1))


def _encapsulation_sizes(data: Octets, at: Integers, heads: Integers) -> Integers:
    """The last two bits of the first octet say how long the header is, and its second half is the length."""
    form = heads >> 40 & 3
    stated = np.choose(form, [0, heads >> 32 & 0xFF, heads >> 16 & 0xFFFF, unsigned(data, at + 4, 4)])
    return np.where((stated >= 1 << form) & (stated <= LONGEST_ENCAPSULATION), stated, 0)
