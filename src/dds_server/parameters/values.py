"""A column of values, some of which may be missing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.columns import Integers, Mask

TIME = np.dtype("datetime64[us]")


@dataclass(frozen=True)
class Values:
    """Numbers, times or text. Where `known` is false, `data` means nothing."""

    data: NDArray[Any]
    known: Mask

    @classmethod
    def missing(cls, count: int, kind: np.dtype[Any]) -> "Values":
        """Make a column of this type in which no value is known."""
        data = np.full(count, "", object) if kind.kind == "O" else np.zeros(count, kind)
        return cls(data, np.zeros(count, bool))

    @classmethod
    def all(cls, count: int, value: float) -> "Values":
        """Make a column that has the same value throughout."""
        return cls(np.full(count, value), np.ones(count, bool))

    def __getitem__(self, which: Integers | Mask | slice) -> "Values":
        return Values(self.data[which], self.known[which])

    def only(self, where: Mask) -> "Values":
        """Return them with those outside a mask missing."""
        return Values(self.data, self.known & where)

    def without_nan(self) -> "Values":
        """Return them with each NaN missing."""
        if self.data.dtype.kind != "f":
            return self
        return self.only(~np.isnan(self.data))

    def as_kind(self, kind: np.dtype[Any]) -> "Values":
        """Convert them to a wider type. Among objects, a time is a text."""
        if self.data.dtype == kind:
            return self
        if self.data.dtype == TIME:
            return Values(np.char.add(np.datetime_as_string(self.data), "Z").astype(object), self.known)
        return Values(self.data.astype(kind), self.known)

    def as_floats(self) -> "Values":
        """Convert numbers that are kept as objects."""
        return Values(np.where(self.known, self.data, 0).astype(np.float64), self.known)

    def put(self, places: Integers, other: "Values") -> None:
        """Set the values at these places to the other's. A value that is known already stays."""
        free = other.known & ~self.known[places]
        self.data[places[free]] = other.data[free]
        self.known[places[free]] = True


def joined(parts: list[Values]) -> Values:
    """Join columns end to end."""
    if len(parts) == 1:
        return parts[0]
    return Values(np.concatenate([part.data for part in parts]), np.concatenate([part.known for part in parts]))
