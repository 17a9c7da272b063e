"""Finding the repeats of a group in many packets at once."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dds_server.errors import DdsError
from dds_server.formats.columns import Integers, Mask, starts_of
from dds_server.parameters.model import Group
from dds_server.parameters.values import Values

if TYPE_CHECKING:
    from dds_server.parameters.decoder import Decoder

MAX_REPEATS = 300_000
"""That are held at once, and so the most in one packet."""


class TooManyRepeatsError(DdsError):
    """Fewer packets must be decoded at once."""


class Budget:
    """Counts the repeats that some decoders hold together."""

    def __init__(self) -> None:
        self._left = MAX_REPEATS

    @property
    def is_mostly_left(self) -> bool:
        return 3 * self._left > 2 * MAX_REPEATS

    def spend(self, count: int) -> None:
        self._left -= count
        if self._left < 0:
            raise TooManyRepeatsError(f"it has more than {MAX_REPEATS} repeats")


@dataclass(frozen=True)
class Repeats:
    """Those of one group, in any order."""

    owners: Integers
    """The place of the decoder that each belongs to."""
    numbers: Integers
    """Within its owner, from 0."""
    origins: Integers
    """Its first bit in the packet."""


class Course:
    """Where a group lies at each place of a decoder. Only the repeats that start inside the packet count.

    Unless it `keeps_repeats`, it knows only their size, and needs little memory however many they are.
    """

    def __init__(self, decoder: "Decoder", group: Group, keeps_repeats: bool = False) -> None:
        self._decoder = decoder
        self._group = group
        start, count = decoder.position(group.start, group.parent), decoder.amount(group.count)
        is_there = np.ones(len(decoder.packets), bool)
        is_known = start.known & (start.data >= 0) & count.known & (count.data >= 0)
        if group.present:
            truth = decoder.truth(group.present)
            is_there = truth.data | ~truth.known
            is_known &= truth.known
        self._starts = start.data
        self._counts = np.where(is_there & is_known, count.data, 0)
        self._ends = decoder.packets.bits_before_crc
        self._walked: Repeats | None = None
        sizes, are_whole = self._walk(keeps_repeats) if group.size.varying else self._multiply()
        self.span = Values(sizes, are_whole & (is_known | ~is_there))
        """The bits that all repeats take."""
        if not self.span.known.all():
            decoder.surroundings.remark(
                f"some values may be missing, since in some packets the repeats of {group.name} do not fit,"
                " or their number or size is not known"
            )

    def _multiply(self) -> tuple[Integers, Mask]:
        size = self._group.size.fixed
        room = np.maximum(self._ends - self._starts, 0) * (size > 0)
        size = min(max(size, 1), int(room.max(initial=0)) + 1)
        are_whole = self._counts <= room // size
        self._counts = np.minimum(self._counts, -(-room // size))
        return self._counts * size, are_whole

    def _walk(self, keeps_repeats: bool) -> tuple[Integers, Mask]:
        """Measure the first repeat in all packets, then the second, and so on."""
        at, are_whole = self._starts.copy(), np.ones(len(self._starts), bool)
        owners, origins = list[Integers](), list[Integers]()
        going, done = np.flatnonzero(self._counts), 0
        while len(going):
            starts = at[going]
            if not (is_inside := starts < self._ends[going]).all():
                are_whole[going[~is_inside]] = False
                going, starts = going[is_inside], starts[is_inside]
            if keeps_repeats:
                self._decoder.budget.spend(len(going))
                owners.append(going)
                origins.append(starts)
            size = self._decoder.inside(self._group, going, starts).amount(self._group.size)
            if not (goes_on := size.known & (size.data > 0)).all():
                are_whole[going[~goes_on]] = False
            at[going] = starts + size.data
            done += 1
            going = going[goes_on & (self._counts[going] > done)]
        numbers = np.repeat(np.arange(len(owners)), [len(some) for some in owners])
        nothing = np.zeros(0, np.int64)
        self._walked = Repeats(np.concatenate([nothing, *owners]), numbers, np.concatenate([nothing, *origins]))
        return at - self._starts, are_whole & ((at <= self._ends) | (self._counts == 0))

    def repeats(self) -> Repeats:
        if self._walked:
            return self._walked
        self._decoder.budget.spend(int(self._counts.sum()))
        owners = np.repeat(np.arange(len(self._counts)), self._counts)
        numbers = np.arange(len(owners)) - starts_of(self._counts)[owners]
        step = self._group.size.fixed if numbers.any() else 0
        return Repeats(owners, numbers, self._starts[owners] + numbers * step)
