"""Finding the repeats of a group in many packets at once."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dds_server.errors import DdsError
from dds_server.formats.columns import Integers, Mask, starts_of
from dds_server.parameters.model import Bits, Group, Lookup, Scaled, Span
from dds_server.parameters.values import Values

if TYPE_CHECKING:
    from dds_server.parameters.decoder import Decoder

MAX_REPEATS = 300_000
"""That are held at once, and so the most in one packet."""

_PLACES_TO_A_CALL = 2000
_PLACES_AT_ONCE = 30_000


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
        if not (decoder.is_measuring or self.span.known.all()):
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
        """Follow the repeats in all packets at once, until none has any left.

        A call of the decoder costs as much as measuring thousands of places. So where repeats are short, each call
        measures every place of the next stretch at which one could start, and the right ones are picked afterwards.
        """
        at, done = self._starts.copy(), np.zeros_like(self._counts)
        are_whole = np.ones(len(at), bool)
        found = [np.zeros((3, 0), np.int64)]
        going, grain, width = np.flatnonzero(self._counts), _grain(self._group), 1
        while len(going):
            starts = at[going, None] + np.arange(width) * grain
            sizes = self._measure(going, starts)
            rows, columns, numbers = _chains(sizes, grain, (self._counts - done)[going])
            are_inside = starts[rows, columns] < self._ends[going[rows]]
            if keeps_repeats:
                self._decoder.budget.spend(len(rows))
                found.append(np.stack([going[rows], done[going[rows]] + numbers, starts[rows, columns]])[:, are_inside])
            own_sizes = sizes[rows, columns]
            at[going] += np.bincount(rows, own_sizes).astype(np.int64)
            done[going] += np.bincount(rows)
            are_whole[going[rows[own_sizes == 0]]] = False
            going = going[are_whole[going] & (done[going] < self._counts[going])]
            width = _width(own_sizes.mean() / grain, (self._counts - done)[going]) if grain and len(going) else 1
        self._walked = Repeats(*np.concatenate(found, axis=1))
        return at - self._starts, are_whole & ((at <= self._ends) | (self._counts == 0))

    def _measure(self, owners: Integers, starts: Integers) -> Integers:
        """Find the size of a repeat at each of these starts, which have a row for each owner. It is 0 if not known."""
        are_inside = starts < self._ends[owners, None]
        inner = self._decoder.inside(self._group, np.repeat(owners, are_inside.sum(axis=1)), starts[are_inside])
        inner.is_measuring = True
        measured = inner.amount(self._group.size)
        sizes = np.zeros(starts.shape, np.int64)
        sizes[are_inside] = np.maximum(measured.data, 0) * measured.known
        return sizes

    def repeats(self) -> Repeats:
        if self._walked:
            return self._walked
        self._decoder.budget.spend(int(self._counts.sum()))
        owners = np.repeat(np.arange(len(self._counts)), self._counts)
        numbers = np.arange(len(owners)) - starts_of(self._counts)[owners]
        step = self._group.size.fixed if numbers.any() else 0
        return Repeats(owners, numbers, self._starts[owners] + numbers * step)


def _grain(group: Group) -> int:
    """Return a number that divides every repeat's size; or 0 if measuring one at a wrong start could take long."""
    steps = [group.size.fixed]
    for term in group.size.varying:
        if isinstance(term, Span) and not term.group.size.varying:
            steps.append(term.group.size.fixed)
        elif isinstance(term, Scaled):
            is_whole = term.slope % 1 == term.intercept % 1 == 0
            steps.append(term.times * (math.gcd(int(term.slope), int(term.intercept)) if is_whole else 1))
        elif isinstance(term, Lookup) and not any(one.varying for one in _amounts(term)):
            steps += (one.fixed for one in _amounts(term))
        else:
            return 0
    return math.gcd(*steps)


def _amounts(term: Lookup) -> list[Bits]:
    return [*term.amounts.values(), *filter(None, [term.otherwise])]


def _width(places_to_a_repeat: float, repeats_left: Integers) -> int:
    """Say how many places of each packet to measure at once."""
    if places_to_a_repeat * len(repeats_left) > _PLACES_TO_A_CALL:
        return 1
    return max(min(int(places_to_a_repeat * repeats_left.mean()), _PLACES_AT_ONCE // len(repeats_left)), 1)


def _chains(sizes: Integers, grain: int, most: Integers) -> Integers:
    """Go along each row from its first place, by the sizes. Return the rows, columns and numbers of the places met."""
    width = sizes.shape[1]
    following = np.where(sizes > 0, np.arange(width) + sizes // max(grain, 1), width)
    rows, columns = np.arange(len(sizes)), np.zeros(len(sizes), np.int64)
    met: list[tuple[Integers, Integers]] = []
    while len(rows):
        met.append((rows, columns))
        columns = following[rows, columns]
        goes_on = (columns < width) & (most[rows] > len(met))
        rows, columns = rows[goes_on], columns[goes_on]
    numbers = np.repeat(np.arange(len(met)), [len(rows) for rows, _ in met])
    return np.stack([*map(np.concatenate, zip(*met, strict=True)), numbers])
