"""A 64-bit checksum for each of many records at once. They are never stored, so the method may change."""

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from dds_server.formats.columns import Integers, Octets, by_power_of_two, table, unsigned

Checksums = NDArray[np.uint64]

_WIDEST = 4096
"""A longer record is summed up by itself."""


def mixed(values: Checksums) -> Checksums:
    """Spread each bit over the whole word, so that changes in two records do not cancel in a sum."""
    values = (values ^ values >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ values >> np.uint64(29)


_WEIGHTS = mixed(mixed(np.arange(1, _WIDEST // 8 + 1, dtype=np.uint64))) | np.uint64(1)


def of_rows(octets: Octets) -> Checksums:
    """Return a checksum for each row. A row must be whole words of 8 octets."""
    words = octets.view(np.uint64)
    return mixed(words @ _WEIGHTS[: words.shape[1]])


def of_ranges(data: Octets, starts: Integers, lengths: Integers) -> Checksums:
    """Return a checksum for each range. Ranges whose lengths are within one power of two are done together."""
    found = np.empty(len(starts), np.uint64)
    for group, width in by_power_of_two(lengths):
        first = starts[group]
        length = lengths[group]
        if width < 8:  # the octets are their own checksum
            found[group] = unsigned(data, first, 7) >> 8 * (7 - length)
        elif width <= _WIDEST:  # the first and the last `width` octets cover each range
            heads = of_rows(table(data, first, width))
            tails = heads if length.max() == width else of_rows(table(data, first + length - width, width))
            found[group] = mixed(heads) + tails
        else:
            found[group] = [crc32(data[at : at + size].data) for at, size in zip(first, length, strict=True)]
    return mixed(mixed(found) + lengths.astype(np.uint64))
