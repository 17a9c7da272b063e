"""Following the lengths of space packets and encapsulation packets (CCSDS 133.1-B) in many packet zones at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.ccsds import headfields
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, Mask, Octets, unsigned

FILL = 0xE0
"""The encapsulation idle packet of one octet."""
ENCAPSULATION_VERSION = 7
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
    """The number of each entry's chain. The entries are sorted by this, and then by place."""
    heads: Integers
    """The first six octets of each entry."""

    @cached_property
    def lasts(self) -> Integers:
        """For each chain, the number of its last entry."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    @cached_property
    def firsts(self) -> Integers:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def are_space_packets(self) -> Mask:
        return np.asarray((headfields.version(self.heads) == 0) & (self.sizes > 0))

    @cached_property
    def are_usual(self) -> Mask:
        """Which entries are space packets with the usual flags."""
        return np.asarray(self.are_space_packets & headfields.has_usual_flags(self.heads))

    @property
    def are_encapsulation_packets(self) -> Mask:
        return np.asarray(headfields.version(self.heads) == ENCAPSULATION_VERSION)

    @property
    def carry_other_data(self) -> Mask:
        """Which entries are encapsulation packets, other than idle ones."""
        version_and_protocol = self.heads >> 42
        return np.asarray((version_and_protocol > FILL >> 2) & (self.sizes > 0))


def follow_lengths(data: Octets, pointers: Integers, ends: Integers) -> Chains:
    """Follow the packets' lengths from each pointer to the end of its zone. Each round takes all chains one step."""
    going = np.arange(len(pointers))
    at = pointers
    steps = [np.empty((4, 0), np.int64)]
    ends_of_fill = None
    while len(going):
        heads = unsigned(data, at, HEADER_SIZE)
        is_space_packet = (headfields.version(heads) == 0) & (heads > 0)
        sizes = np.where(is_space_packet, headfields.size(heads), 0)
        first_octets = headfields.first_octet(heads)
        is_encapsulation = first_octets > FILL
        if is_encapsulation.any():
            sizes = np.where(is_encapsulation, _encapsulation_sizes(data, at, heads), sizes)
        is_fill = first_octets == FILL
        if is_fill.any():
            if ends_of_fill is None:
                ends_of_fill = np.flatnonzero((data == FILL) & np.append(data[1:] != FILL, True)) + 1
            run_ends = ends_of_fill[np.searchsorted(ends_of_fill, at[is_fill], "right")]
            sizes[is_fill] = np.minimum(run_ends, ends[going[is_fill]]) - at[is_fill]
        steps.append(np.stack([at, sizes, going, heads]))
        inside = (sizes > 0) & (at + sizes < ends[going])
        going = going[inside]
        at = (at + sizes)[inside]
    found = np.concatenate(steps, axis=1)
    by_chain = np.argsort(found[2], kind="stable")
    return Chains(*found.take(by_chain, axis=1))


def _encapsulation_sizes(data: Octets, at: Integers, heads: Integers) -> Integers:
    """Return the size that each head states as an encapsulation packet's, or 0 if that cannot be right.

    The last two bits of the first octet say how long the header is, and its second half is the length.
    """
    form = headfields.first_octet(heads) & 3
    header_size = 1 << form
    stated = np.choose(form, [0, heads >> 32 & 0xFF, heads >> 16 & 0xFFFF, unsigned(data, at + 4, 4)])
    return np.where((stated >= header_size) & (stated <= LONGEST_ENCAPSULATION), stated, 0)
