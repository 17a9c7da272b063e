"""A table of parameters as arrays."""

import csv
import io
from collections.abc import Sequence
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.spreadsheet import from_text

_ROWS_AT_ONCE = 20_000
_EXACT = 1 << 53


class Values(dict[str, NDArray[Any]]):
    """`time`, then `index` if the packets have repeats, then an array for each name.

    A missing value is NaN, NaT or None, so whole numbers may come as floats.
    """

    database: str = ""
    """The version of the parameter database."""
    notes: Sequence[str] = ()
    """What the table lacks, though the archive may have it."""


def _array(cells: Sequence[str], kind: str) -> NDArray[Any]:
    if kind == "M":
        return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]")
    if kind == "O":
        return np.array([from_text(cell) if cell else None for cell in cells], object)
    if kind == "f":
        return np.array([float(cell or "nan") for cell in cells], np.float64)
    numbers = [int(cell) if cell else None for cell in cells]
    return np.array(numbers, object if None in numbers else f"{kind}8")


def _whole_numbers(column: NDArray[Any]) -> NDArray[Any]:
    """Where some are missing they become floats, unless that would change one."""
    is_exact = column.dtype != object or all(number is None or abs(number) <= _EXACT for number in column.tolist())
    return column.astype(np.float64) if column.dtype == object and is_exact else column


def _distinct(titles: list[str]) -> list[str]:
    """Add `_value` to a parameter that has the name of one of the table's own columns, which come first."""
    found: dict[str, None] = {}
    for title in titles:
        key = title
        while key in found or (key != title and key in titles):
            key += "_value"
        found[key] = None
    return list(found)


def read_values(file: IO[bytes], kinds: str) -> Values:
    """`kinds` has a letter for each column after the time."""
    rows, kinds = csv.reader(io.TextIOWrapper(file, "utf-8", newline="")), "M" + kinds
    titles = _distinct([from_text(title) for title in next(rows)])
    parts: list[list[NDArray[Any]]] = [[_array((), kind)] for kind in kinds]
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        for part, cells, kind in zip(parts, zip(*batch, strict=True), kinds, strict=True):
            part.append(_array(cells, kind))
    columns = (
        _whole_numbers(np.concatenate(part)) if kind in "iu" else np.concatenate(part)
        for part, kind in zip(parts, kinds, strict=True)
    )
    return Values(zip(titles, columns, strict=True))
