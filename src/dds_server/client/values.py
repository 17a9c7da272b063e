"""A table of parameters as arrays."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from types import MappingProxyType
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats import columnstream
from dds_server.formats.columns import Mask
from dds_server.formats.spreadsheet import from_text
from dds_server.formats.times import to_datetime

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
    units: Mapping[str, str] = MappingProxyType({})
    """By column, for those that have one."""

    def to_pandas(self) -> Any:
        """Make a pandas.DataFrame that is indexed by time, in UTC. Its `attrs` have the units, database and notes."""
        import pandas

        index = pandas.DatetimeIndex(self["time"], name="time", tz="UTC")
        frame = pandas.DataFrame({title: column for title, column in self.items() if title != "time"}, index)
        frame.attrs = {"units": dict(self.units), "database": self.database, "notes": list(self.notes)}
        return frame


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


def read_values(file: IO[bytes], kinds: str) -> Values:
    """`kinds` has a letter for each column after the time."""
    rows, kinds = csv.reader(io.TextIOWrapper(file, "utf-8", newline="")), "M" + kinds
    titles = columnstream.distinct([from_text(title) for title in next(rows)])
    parts: list[list[NDArray[Any]]] = [[_array((), kind)] for kind in kinds]
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        for part, cells, kind in zip(parts, zip(*batch, strict=True), kinds, strict=True):
            part.append(_array(cells, kind))
    columns = (
        _whole_numbers(np.concatenate(part)) if kind in "iu" else np.concatenate(part)
        for part, kind in zip(parts, kinds, strict=True)
    )
    return Values(zip(titles, columns, strict=True))


def _typed(values: NDArray[Any], known: Mask | None, kind: str) -> NDArray[Any]:
    """Give some rows of a binary column their full type, and mark the missing values."""
    if kind == "M":
        values = values.astype(np.int64).view("datetime64[us]")
    elif kind == "O":
        values = np.where(values == "", np.array(None), values)  # as in CSV
    elif kind in "iu" and known is None:
        values = values.astype(f"{kind}8")
    elif kind == "f" or not len(values) or max(int(values.max()), -int(values.min())) <= _EXACT:
        values = values.astype(np.float64)
    else:
        values = values.astype(object)
    if known is None:
        return values
    found = np.full(len(known), {"M": np.datetime64("NaT", "us"), "f": np.nan}.get(values.dtype.kind), values.dtype)
    found[known] = values
    return found


def _joined(parts: list[NDArray[Any]], kind: str) -> NDArray[Any]:
    """Whole numbers become floats if some are missing, unless that would change one."""
    if kind in "iu" and len({part.dtype for part in parts if len(part)}) > 1:
        are_exact = all(part.dtype == np.float64 or (part.dtype != object and _are_small(part)) for part in parts)
        if not are_exact:
            parts = [
                np.array([None if one != one or one is None else int(one) for one in part], object) for part in parts
            ]
    return np.concatenate([part for part in parts if len(part)] or parts)


def _are_small(numbers: NDArray[Any]) -> bool:
    return int(numbers.max(initial=0)) <= _EXACT and int(numbers.min(initial=0)) >= -_EXACT


def read_columns(file: IO[bytes]) -> Values:
    """Read a table of binary columns."""
    opening = columnstream.read_opening(file)
    titles, kinds = opening["titles"], opening["kinds"]
    parts = [[_array((), kind)] for kind in kinds]
    for block in columnstream.read_blocks(file, len(kinds)):
        for own, (values, known), kind in zip(parts, block, kinds, strict=True):
            own.append(_typed(values, known, kind))
    found = Values({title: _joined(parts.pop(0), kind) for title, kind in zip(titles, kinds, strict=True)})
    found.units = {title: unit for title, unit in zip(titles, opening["units"], strict=True) if unit}
    return found


def read_rows(file: IO[bytes], take_note: Callable[[str], None]) -> Iterator[dict[str, Any]]:
    """Read a table of binary columns a row at a time, as it comes."""
    opening = columnstream.read_opening(file)
    titles, kinds = opening["titles"], opening["kinds"]
    for block in columnstream.read_blocks(file, len(kinds), take_note):
        columns = [_cells(values, known, kind) for (values, known), kind in zip(block, kinds, strict=True)]
        for cells in zip(*columns, strict=True):
            yield dict(zip(titles, cells, strict=True))


def _cells(values: NDArray[Any], known: Mask | None, kind: str) -> list[Any]:
    """List some rows of a binary column as Python's own values, with None for those that are missing."""
    cells = values.tolist()
    if kind == "M":
        cells = [to_datetime(time) for time in cells]
    elif kind == "f":
        cells = [float(number) for number in cells]
    if known is None:
        return list(cells)
    present = iter(cells)
    return [next(present) if is_there else None for is_there in known.tolist()]
