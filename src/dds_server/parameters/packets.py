"""Packets as the decoder takes them, and what it may ask about the world outside them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.parameters.model import Reference
from dds_server.parameters.values import Values

CRC_SIZE = 2
"""In octets."""


class Surroundings:
    """What a value may depend on that is not in its packet. This base class knows none of it."""

    def remark(self, text: str) -> None:
        """Say why some values are missing."""

    def last(self, reference: Reference, times: Integers, otherwise: Values | None = None) -> Values:
        """Find a parameter's last value at each of these times; `otherwise` where it has none."""
        return otherwise or Values.missing(len(times), np.dtype(np.int64))

    def utc(self, micros: Values, clock: str, received: Integers) -> Values:
        """Turn microseconds on one of the clocks of `Instant` into those since 1970."""
        return micros.only(np.zeros(len(received), bool))


@dataclass(frozen=True)
class Packets:
    """Packets by their places in one buffer, with an entry for each in every other array."""

    data: Octets
    """The buffer. It ends with raw.PADDING."""
    starts: Integers
    sizes: Integers
    times: Integers
    received: Integers
    has_crc: Mask

    @cached_property
    def first_bits(self) -> Integers:
        return 8 * self.starts

    @cached_property
    def bits_before_crc(self) -> Integers:
        return 8 * self.sizes - 8 * CRC_SIZE * self.has_crc

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Integers | slice) -> "Packets":
        return Packets(
            self.data,
            self.starts[which],
            self.sizes[which],
            self.times[which],
            self.received[which],
            self.has_crc[which],
        )
