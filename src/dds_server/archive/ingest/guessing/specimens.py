"""The packets that a guess is made from, as columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers, Mask, Octets, as_octets, starts_of, unsigned

_NEIGHBOURING = 128


@dataclass(frozen=True)
class Specimens:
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
        return unsigned(self.data, self.starts + offset, octets)

    @cached_property
    def apids(self) -> Integers:
        return self.field(0, 2) & 0x7FF

    @cached_property
    def counts(self) -> Integers:
        return self.field(2, 2) % COUNTS

    @cached_property
    def flagged(self) -> Mask:
        """Which say that they have a secondary header."""
        return np.asarray(self.field(0, 1) & 8 > 0)

    @cached_property
    def neighbours(self) -> tuple[Integers, Integers]:
        """The earlier and the later of each two packets of one APID that follow closely by their counts."""
        order = np.argsort(self.apids, kind="stable")
        close = (np.diff(self.apids[order]) == 0) & (np.diff(self.counts[order]) % COUNTS <= _NEIGHBOURING)
        return order[:-1][close], order[1:][close]

    def share_by_apid(self, holds: Mask) -> dict[int, float]:
        totals, hits = np.bincount(self.apids), np.bincount(self.apids, holds)
        return {apid: float(hits[apid] / totals[apid]) for apid in np.flatnonzero(totals).tolist()}
