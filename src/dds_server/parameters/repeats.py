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
"""The most repeats that are held at once, and so the most in one packet."""

_PLACES_TO_A_CALL = 2000
"""A call of the decoder costs about as much as measuring so many places."""
_PLACES_AT_ONCE = 30_000


class TooManyRepeatsError(DdsError):
    """Fewer packets must be decoded at once."""


class Budget:
    """Counts the repeats that some decoders hold together."""

    def __init__(self) -> None:
        self._left = MAX_REPEATS

    @property
    def is_mostly_left(self) -> bool:
        """Whether more than two thirds of it are left."""
        return 3 * self._left > 2 * MAX_REPEATS

    def spend(self, count: int) -> None:
        self._left -= count
        if self._left < 0:
            raise TooManyRepeatsError(f"it has more than {MAX_REPEATS} repeats")


@dataclass(frozen=True)
class Repeats:
    """The repeats of one group, in any order."""

    owners: Integers
    """The place of the decoder that each belongs to."""
    numbers: Integers
    """The number of each within its owner, from 0."""
    origins: Integers
    """The first bit of each in its packet."""


class Course:
    """Where a group lies at each place of a decoder. Only the repeats that start inside the packet count.

    Unless it `keeps_repeats`, it knows only their size, and needs little memory however many they are.
    """

    def __init__(self, decoder: "Decoder", group: Group, keeps_repeats: bool = False) -> None:
        self._decoder = decoder
        self._group = group
        start = decoder.position(group.start, group.parent)
        count = decoder.amount(group.count)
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
        if group.size.varying:
            sizes, are_whole = self._walk(keeps_repeats)
        else:
            sizes, are_whole = self._multiply()
        self.span = Values(sizes, are_whole & (is_known | ~is_there))
        """The bits that all repeats take."""
        if not (decoder.is_measuring or self.span.known.all()):
            decoder.surroundings.remark(
                f"some values may be missing, since in some packets the repeats of {group.name} do not fit,"
                " or their number or size is not known"
            )

    def _multiply(self) -> tuple[Integers, Mask]:
        """Return the bits that repeats of one size take, and where they all fit. Count only those that start inside."""
        room = np.maximum(self._ends - self._starts, 0)
        size = self._group.size.fixed
        if size <= 0:  # then no repeat counts
            room[:] = 0
            size = 1
        size = min(size, int(room.max(initial=0)) + 1)  # a larger one fits no better, and could overflow
        are_whole = self._counts <= room // size
        starting_inside = (room + size - 1) // size
        self._counts = np.minimum(self._counts, starting_inside)
        return self._counts * size, are_whole

    def _walk(self, keeps_repeats: bool) -> tuple[Integers, Mask]:
        """Follow the repeats in all packets at once. Return the bits that they take, and where they all fit.

        A call of the decoder costs as much as measuring thousands of places. So where repeats are short, each call
        measures every place of the next stretch at which one could start, and the right ones are picked afterwards.
        """
        at = self._starts.copy()
        done = np.zeros_like(self._counts)
        are_whole = np.ones(len(at), bool)
        found = [np.zeros((3, 0), np.int64)]
        going = np.flatnonzero(self._counts)
        grain = _grain(self._group)
        width = 1
        while len(going):
            candidates = at[going, None] + np.arange(width) * grain
            candidate_sizes = self._measure(going, candidates)
            rows, columns, numbers = _chains(candidate_sizes, grain, (self._counts - done)[going])
            owners = going[rows]
            sizes = candidate_sizes[rows, columns]
            if keeps_repeats:
                self._decoder.budget.spend(len(rows))
                origins = candidates[rows, columns]
                are_inside = origins < self._ends[owners]
                found.append(np.stack([owners, done[owners] + numbers, origins])[:, are_inside])
            at[going] += np.bincount(rows, sizes).astype(np.int64)
            done[going] += np.bincount(rows)
            are_whole[owners[sizes == 0]] = False
            going = going[are_whole[going] & (done[going] < self._counts[going])]
            if grain and len(going):
                width = _width(sizes.mean() / grain, (self._counts - done)[going])
        self._walked = Repeats(*np.concatenate(found, axis=1))
        ends_inside = (at <= self._ends) | (self._counts == 0)
        return at - self._starts, are_whole & ends_inside

    def _measure(self, owners: Integers, starts: Integers) -> Integers:
        """Find the size of a repeat at each of these starts, which have a row for each owner. It is 0 if not known."""
        are_inside = starts < self._ends[owners, None]
        inner = self._decoder.inside(self._group, np.repeat(owners, are_inside.sum(axis=1)), starts[are_inside])
        inner.is_measuring = True
        measured = inner.amount(self._group.size)
        sizes = np.zeros(starts.shape, np.int64)
        sizes[are_inside] = np.where(measured.known, np.maximum(measured.data, 0), 0)
        return sizes

    def repeats(self) -> Repeats:
        """List the repeats. The course must be one that `keeps_repeats`. Raises TooManyRepeatsError."""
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
            steps.append(_grain_of_scaled(term))
        elif isinstance(term, Lookup) and not any(one.varying for one in _amounts(term)):
            steps += (one.fixed for one in _amounts(term))
        else:
            return 0
    return math.gcd(*steps)


def _grain_of_scaled(term: Scaled) -> int:
    if term.slope % 1 == term.intercept % 1 == 0:
        return term.times * math.gcd(int(term.slope), int(term.intercept))
    return term.times


def _amounts(term: Lookup) -> list[Bits]:
    amounts = list(term.amounts.values())
    if term.otherwise:
        amounts.append(term.otherwise)
    return amounts


def _width(places_to_a_repeat: float, repeats_left: Integers) -> int:
    """Say how many places of each packet to measure at once."""
    if places_to_a_repeat * len(repeats_left) > _PLACES_TO_A_CALL:
        return 1
    places_left = int(places_to_a_repeat * repeats_left.mean())
    most = _PLACES_AT_ONCE // len(repeats_left)
    return max(min(places_left, most), 1)


def _chains(sizes: Integers, grain: int, most: Integers) -> Integers:
    """Go along each row from its first place, by the sizes. Return the rows, columns and numbers of the places met."""
    width = sizes.shape[1]
    following = np.where(sizes > 0, np.arange(width) + sizes // max(grain, 1), width)
    rows = np.arange(len(sizes))
    columns = np.zeros(len(sizes), np.int64)
    met: list[tuple[Integers, Integers]] = []
    while len(rows):
        met.append((rows, columns))
        columns = following[rows, columns]
        goes_on = (columns < width) & (most[rows] > len(met))
        rows = rows[goes_on]
        columns = columns[goes_on]
    numbers = np.repeat(np.arange(len(met)), [len(rows) for rows, _ in met])
    rows_met, columns_met = zip(*met, strict=True)
    return np.stack([np.concatenate(rows_met), np.concatenate(columns_met), numbers])
