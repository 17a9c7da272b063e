"""The packets that a guess is made from, as columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.archive.ingest.primaryheader import apids_at, secondary_header_flags_in
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, starts_of, unsigned

_NEIGHBOURING = 128
"""Two packets of one APID are neighbours if the count goes up by no more than this."""
_TO_SHOW_SHARING = 5
"""It takes so many steps to show that APIDs share a counter."""
_MOST_SHARED = COUNTS // 4
"""Even a shared counter seldom goes further in one step."""


@dataclass(frozen=True)
class Specimens:
    """Packets by their places in one buffer, with the fields of their primary headers."""

    data: Octets
    starts: Integers
    sizes: Integers

    @classmethod
    def of(cls, packets: list[bytes]) -> "Specimens":
        sizes = np.array(list(map(len, packets)), np.int64)
        return cls(as_octets(b"".join(packets)), starts_of(sizes), sizes)

    def __len__(self) -> int:
        return len(self.starts)

    def only(self, chosen: Mask | Integers) -> "Specimens":
        return Specimens(self.data, self.starts[chosen], self.sizes[chosen])

    def field(self, offset: int, octets: int) -> Integers:
        """Read an unsigned big-endian number from each packet."""
        return unsigned(self.data, self.starts + offset, octets)

    def bits(self, first_bit: int, count: int) -> Integers:
        """Read a field of at most 32 bits from each packet."""
        offset, skipped = divmod(first_bit, 8)
        return (self.field(offset, 5) >> (40 - skipped - count)) & ((1 << count) - 1)

    @cached_property
    def apids(self) -> Integers:
        return apids_at(self.data, self.starts)

    @cached_property
    def counts(self) -> Integers:
        return self.field(2, 2) % COUNTS

    @cached_property
    def flagged(self) -> Mask:
        """Mark the packets that say that they have a secondary header."""
        return np.asarray(secondary_header_flags_in(self.field(0, 4)) > 0)

    @cached_property
    def neighbours(self) -> tuple[Integers, Integers]:
        """Return the earlier and the later of each two packets of one APID that follow closely by their counts."""
        return self.pairs(1)

    def pairs(self, distance: int) -> tuple[Integers, Integers]:
        """Return the earlier and the later of each two packets that are so many neighbours apart."""
        order, runs = self._runs
        in_one_run = runs[:-distance] == runs[distance:]
        return order[:-distance][in_one_run], order[distance:][in_one_run]

    @cached_property
    def _runs(self) -> tuple[Integers, Integers]:
        """Sort the packets by APID, and number their runs.

        A new run starts wherever a packet is no neighbour of the one before.
        """
        order = np.argsort(self.apids, kind="stable")
        apids = self.apids[order]
        steps = np.diff(self.counts[order]) % COUNTS
        is_close = np.zeros(len(steps), bool)
        for apid in np.unique(apids).tolist():
            own = (apids[:-1] == apid) & (apids[1:] == apid)
            is_close[own] = steps[own] <= _longest_step(steps[own])
        return order, np.append(0, np.cumsum(~is_close))

    def are_counted_by(self, values: Integers, modulus: int = 1 << 32) -> bool:
        """Say whether these values go up with the count, or by one with each packet of an APID or of the file."""
        earlier, later = self.neighbours
        steps = (values[later] - values[earlier]) % modulus
        counted = (self.counts[later] - self.counts[earlier]) % COUNTS % modulus
        ways = steps == counted, steps == 1, np.diff(values) % modulus == 1
        return any(len(holds) and holds.mean() > 0.85 for holds in ways)

    def share_by_apid(self, holds: Mask) -> dict[int, float]:
        """Map each APID to the share of its packets for which something holds."""
        totals = np.bincount(self.apids)
        hits = np.bincount(self.apids, holds)
        return {apid: float(hits[apid] / totals[apid]) for apid in np.flatnonzero(totals).tolist()}


def _longest_step(steps: Integers) -> int:
    """Return how far the count may go between neighbours.

    One that is shared with other APIDs goes far at every step.
    """
    if len(steps) < _TO_SHOW_SHARING or np.percentile(steps, 90) > _MOST_SHARED:
        return _NEIGHBOURING
    return max(_NEIGHBOURING, 3 * int(np.median(steps)))
