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
"""A float holds every whole number up to this exactly."""

# A column's kind is NumPy's letter for its type.
_TIME = "M"
_TEXT = "O"
_FLOAT = "f"
_WHOLE = ("i", "u")

_MISSING = {_TIME: np.datetime64("NaT", "us"), _FLOAT: np.nan}
"""What marks a missing value in an array of this kind. In any other it is None."""


class Values(dict[str, NDArray[Any]]):
    """A table's columns: `time`, then `index` if the packets have repeats, then an array for each name.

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
    """Read some cells of a column of CSV. Whole numbers are objects if some are missing."""
    if kind == _TIME:
        return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]")
    if kind == _TEXT:
        return np.array([from_text(cell) if cell else None for cell in cells], object)
    if kind == _FLOAT:
        return np.array([float(cell or "nan") for cell in cells], np.float64)
    numbers = [int(cell) if cell else None for cell in cells]
    return np.array(numbers, object if None in numbers else f"{kind}8")


def _floats_if_missing(column: NDArray[Any]) -> NDArray[Any]:
    """Turn whole numbers into floats if some are missing, unless that would change one."""
    if column.dtype != object:
        return column
    if all(number is None or abs(number) <= _EXACT for number in column.tolist()):
        return column.astype(np.float64)
    return column


def read_values(file: IO[bytes], kinds: str) -> Values:
    """Read a table of CSV. `kinds` has a letter for each column after the time."""
    kinds = _TIME + kinds
    rows = csv.reader(io.TextIOWrapper(file, "utf-8", newline=""))
    titles = columnstream.distinct([from_text(title) for title in next(rows)])
    parts_by_column = [[_array((), kind)] for kind in kinds]
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        cells_by_column = zip(*batch, strict=True)
        for parts, cells, kind in zip(parts_by_column, cells_by_column, kinds, strict=True):
            parts.append(_array(cells, kind))
    found = Values()
    for title, parts, kind in zip(titles, parts_by_column, kinds, strict=True):
        column = np.concatenate(parts)
        if kind in _WHOLE:
            column = _floats_if_missing(column)
        found[title] = column
    return found


def _are_small(numbers: NDArray[Any]) -> bool:
    """Say whether floats would hold these whole numbers exactly."""
    return int(numbers.max(initial=0)) <= _EXACT and int(numbers.min(initial=0)) >= -_EXACT


def _typed(values: NDArray[Any], known: Mask | None, kind: str) -> NDArray[Any]:
    """Give some rows of a binary column their full type, and mark the missing values."""
    if kind == _TIME:
        values = values.astype(np.int64).view("datetime64[us]")
    elif kind == _TEXT:
        values = np.where(values == "", np.array(None), values)  # as in CSV
    elif kind in _WHOLE and known is None:
        values = values.astype(f"{kind}8")
    elif kind == _FLOAT or _are_small(values):
        values = values.astype(np.float64)
    else:
        values = values.astype(object)
    if known is None:
        return values
    found = np.full(len(known), _MISSING.get(values.dtype.kind), values.dtype)
    found[known] = values
    return found


def _fits_floats(part: NDArray[Any]) -> bool:
    if part.dtype == np.float64:
        return True
    return part.dtype != object and _are_small(part)


def _as_objects(part: NDArray[Any]) -> NDArray[Any]:
    """Turn whole numbers into Python's own, with None for each None or NaN."""
    numbers: list[int | None] = []
    for number in part:
        is_nan = number != number
        numbers.append(None if number is None or is_nan else int(number))
    return np.array(numbers, object)


def _joined(parts: list[NDArray[Any]], kind: str) -> NDArray[Any]:
    """Join the parts of a column. Whole numbers become floats if some are missing, unless that would change one."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return np.concatenate(parts)
    types_differ = len({part.dtype for part in filled}) > 1
    if kind in _WHOLE and types_differ and not all(map(_fits_floats, parts)):
        filled = [_as_objects(part) for part in filled]
    return np.concatenate(filled)


def read_columns(file: IO[bytes]) -> Values:
    """Read a table of binary columns."""
    opening = columnstream.read_opening(file)
    titles = opening["titles"]
    kinds = opening["kinds"]
    parts_by_column = [[_array((), kind)] for kind in kinds]
    for block in columnstream.read_blocks(file, len(kinds)):
        for parts, (values, known), kind in zip(parts_by_column, block, kinds, strict=True):
            parts.append(_typed(values, known, kind))
    found = Values()
    for title, kind in zip(titles, kinds, strict=True):
        found[title] = _joined(parts_by_column.pop(0), kind)  # this frees each column's parts in turn
    found.units = {title: unit for title, unit in zip(titles, opening["units"], strict=True) if unit}
    return found


def read_rows(file: IO[bytes], take_note: Callable[[str], None]) -> Iterator[dict[str, Any]]:
    """Read a table of binary columns a row at a time, as it comes."""
    opening = columnstream.read_opening(file)
    titles = opening["titles"]
    kinds = opening["kinds"]
    for block in columnstream.read_blocks(file, len(kinds), take_note):
        columns = [_cells(values, known, kind) for (values, known), kind in zip(block, kinds, strict=True)]
        for cells in zip(*columns, strict=True):
            yield dict(zip(titles, cells, strict=True))


def _cells(values: NDArray[Any], known: Mask | None, kind: str) -> list[Any]:
    """List some rows of a binary column as Python's own values, with None for those that are missing."""
    cells = values.tolist()
    if kind == _TIME:
        cells = [to_datetime(time) for time in cells]
    elif kind == _FLOAT:
        cells = [float(number) for number in cells]
    if known is None:
        return list(cells)
    present = iter(cells)
    return [next(present) if is_there else None for is_there in known.tolist()]
