"""Fields and octet ranges of many records at once."""

import numpy as np
from numpy.typing import NDArray

Octets = NDArray[np.uint8]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_LONG = 8192  # above this, a plain slice costs less than NumPy's indexing


def as_octets(data: bytes | bytearray | memoryview) -> Octets:
    return np.frombuffer(data, np.uint8)


def _windows(data: Octets, width: int) -> NDArray[np.void]:
    """Every run of `width` octets as one item, so that indexing copies whole ranges."""
    return np.ndarray((max(len(data) - width + 1, 0),), f"V{width}", data.data, strides=(1,))


def table(data: Octets, starts: Integers, width: int) -> Octets:
    """The `width` octets at each start, one row each."""
    return _windows(data, width)[starts].view(np.uint8).reshape(-1, width)


def put_rows(data: Octets, starts: Integers, rows: Octets) -> None:
    """The reverse of `table`."""
    _windows(data, rows.shape[1])[starts] = rows.view(f"V{rows.shape[1]}")[:, 0]


def unsigned(data: Octets, starts: Integers, width: int) -> Integers:
    """The big-endian number of up to 7 octets at each start. Octets past the end read as zero."""
    values = np.zeros(len(starts), np.int64)
    if not width or not len(starts):
        return values
    data = data if len(data) >= width else np.concatenate([data, np.zeros(width, np.uint8)])
    for index in range(width):  # NumPy takes single octets many times as fast as words that are not aligned
        values <<= 8
        values |= data[index:].take(starts, mode="clip")
    if int(starts.max()) + width > len(data):
        bits_past_the_end = 8 * np.clip(starts.astype(np.int64) + width - len(data), 0, width)
        values >>= bits_past_the_end
        values <<= bits_past_the_end
    return values


def starts_of(lengths: Integers) -> Integers:
    """Where each of these lengths starts when they are laid end to end."""
    return np.cumsum(lengths) - lengths


def copy_equal_ranges(target: Octets, to: Integers, source: Octets, starts: Integers | slice, width: int) -> None:
    """Copy `source[start:start + width]` to `target[to:]` for each start. Starts that are a slice save a copy."""
    _windows(target, width)[to] = _windows(source, width)[starts]


def copy_ranges(target: Octets, to: Integers, source: Octets, starts: Integers, lengths: Integers) -> None:
    """Copy `source[start:start + length]` to `target[to:]` for each range."""
    if not len(lengths):
        return
    if 0 < (width := int(lengths.min())) == lengths.max() < _LONG:
        copy_equal_ranges(target, to, source, starts, width)
        return
    powers = np.frexp(np.minimum(lengths, _LONG))[1]
    for power in np.flatnonzero(np.bincount(powers)).tolist():
        group, width = np.flatnonzero(powers == power), (1 << power) // 2
        at, start, length = to[group], starts[group], lengths[group]
        if 0 < width < _LONG and len(group) > 12:
            # The first and the last `width` octets cover a range that is less than twice as long.
            into, out_of, rest = _windows(target, width), _windows(source, width), length - width
            into[at] = out_of[start]
            into[at + rest] = out_of[start + rest]
        else:
            for a, b, n in zip(at.tolist(), start.tolist(), length.tolist(), strict=True):
                target.data[a : a + n] = source.data[b : b + n]


def gather(source: Octets, starts: Integers, lengths: Integers) -> Octets:
    """The ranges, end to end."""
    if len(lengths) and 0 < lengths.min() == lengths.max():
        return table(source, starts, int(lengths[0])).reshape(-1)
    target = np.empty(int(lengths.sum()), np.uint8)
    copy_ranges(target, starts_of(lengths), source, starts, lengths)
    return target


def slices(data: bytes, starts: Integers, lengths: Integers) -> list[bytes]:
    return [data[a:b] for a, b in zip(starts.tolist(), (starts + lengths).tolist(), strict=True)]
