"""Fields and octet ranges of many records at once."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Octets = NDArray[np.uint8]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_LONG = 8192  # above this, a plain slice costs less than NumPy's indexing
_FEW = 12  # and so does a loop over no more ranges than this


def as_octets(data: bytes | bytearray | memoryview) -> Octets:
    return np.frombuffer(data, np.uint8)


def _windows(data: Octets, width: int) -> NDArray[np.void]:
    """View every run of `width` octets as one item, so that indexing copies whole ranges."""
    return np.ndarray((max(len(data) - width + 1, 0),), f"V{width}", data.data, strides=(1,))


def table(data: Octets, starts: Integers, width: int) -> Octets:
    """Return the `width` octets at each start, one row each."""
    return _windows(data, width)[starts].view(np.uint8).reshape(-1, width)


def put_rows(data: Octets, starts: Integers, rows: Octets) -> None:
    """Write each row into `data` at its start. It is the reverse of `table`."""
    _windows(data, rows.shape[1])[starts] = rows.view(f"V{rows.shape[1]}")[:, 0]


def unsigned(data: Octets, starts: Integers, width: int) -> Integers:
    """Read the big-endian number of up to 7 octets at each start. Octets past the end read as zero."""
    values = np.zeros(len(starts), np.int64)
    if not width or not len(starts):
        return values
    if len(data) < width:
        data = np.concatenate([data, np.zeros(width, np.uint8)])
    for index in range(width):  # NumPy takes single octets many times as fast as words that are not aligned
        values <<= 8
        values |= data[index:].take(starts, mode="clip")
    if int(starts.max()) + width > len(data):
        bits_past_the_end = 8 * np.clip(starts.astype(np.int64) + width - len(data), 0, width)
        values >>= bits_past_the_end
        values <<= bits_past_the_end
    return values


def starts_of(lengths: Integers) -> Integers:
    """Return where each of these lengths starts when they are laid end to end."""
    return np.cumsum(lengths) - lengths


def copy_equal_ranges(target: Octets, to: Integers, source: Octets, starts: Integers | slice, width: int) -> None:
    """Copy `source[start:start + width]` to `target[to:]` for each start. Starts that are a slice save a copy."""
    _windows(target, width)[to] = _windows(source, width)[starts]


def by_power_of_two(lengths: Integers) -> Iterator[tuple[Integers, int]]:
    """Group lengths by the greatest power of two that fits in them. Give each group's indices, and that power or 0."""
    exponents = np.frexp(lengths)[1]
    for exponent in np.flatnonzero(np.bincount(exponents)).tolist():
        yield np.flatnonzero(exponents == exponent), (1 << exponent) // 2


def copy_ranges(target: Octets, to: Integers, source: Octets, starts: Integers, lengths: Integers) -> None:
    """Copy `source[start:start + length]` to `target[to:]` for each range."""
    if not len(lengths):
        return
    shortest = int(lengths.min())
    if 0 < shortest < _LONG and shortest == lengths.max():
        copy_equal_ranges(target, to, source, starts, shortest)
        return
    for group, width in by_power_of_two(np.minimum(lengths, _LONG)):
        at = to[group]
        start = starts[group]
        length = lengths[group]
        if 0 < width < _LONG and len(group) > _FEW:
            # The first and the last `width` octets cover a range that is less than twice as long.
            into = _windows(target, width)
            out_of = _windows(source, width)
            rest = length - width
            into[at] = out_of[start]
            into[at + rest] = out_of[start + rest]
        else:
            for place, first, size in zip(at.tolist(), start.tolist(), length.tolist(), strict=True):
                target.data[place : place + size] = source.data[first : first + size]


def gather(source: Octets, starts: Integers, lengths: Integers) -> Octets:
    """Return the ranges, laid end to end."""
    if len(lengths) and 0 < lengths.min() == lengths.max():
        return table(source, starts, int(lengths[0])).reshape(-1)
    target = np.empty(int(lengths.sum()), np.uint8)
    copy_ranges(target, starts_of(lengths), source, starts, lengths)
    return target


def slices(data: bytes, starts: Integers, lengths: Integers) -> list[bytes]:
    """Return each range as octets of its own."""
    return [data[a:b] for a, b in zip(starts.tolist(), (starts + lengths).tolist(), strict=True)]
