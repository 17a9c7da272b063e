"""What each operator and function does to columns of numbers. True is 1, and false is 0."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_EXACT = 2.0**53
"""Up to here a float holds every whole number."""


@dataclass(frozen=True)
class Operation:
    """What an operator or a function does, and how many operands it takes."""

    operands: int
    apply: Callable[..., Array]
    """It gives NaN or an infinity where there is no result."""


def _on_floats(operands: int, function: Callable[..., Array]) -> Operation:
    return Operation(operands, lambda *columns: function(*(column.astype(np.float64) for column in columns)))


def _exactly(function: Callable[[Array, Array], Array]) -> Operation:
    """Make an operation in which every digit counts. Whole numbers that no float holds are rounded only after it."""

    def apply(left: Array, right: Array) -> Array:
        result = function(left.astype(np.float64), right.astype(np.float64))
        wide = np.flatnonzero(_need_all_digits(left, right) & np.isfinite(result))
        result[wide] = function(_unbounded(left[wide]), _unbounded(right[wide]))
        return result

    return Operation(2, apply)


def _need_all_digits(left: Array, right: Array) -> Array:
    """Say where both are whole numbers, and a float cannot hold one of them."""
    is_wide = _is_wide(left) | _is_wide(right)
    if not is_wide.any():
        return np.asarray(is_wide)
    return np.asarray(is_wide & _is_whole(left) & _is_whole(right))


def _unbounded(whole_numbers: Array) -> Array:
    """Convert whole numbers to Python's own integers, which have no limit."""
    return np.array([int(number) for number in whole_numbers.tolist()], object)


def _is_wide(column: Array) -> Array:
    return np.asarray(np.abs(column.astype(np.float64)) >= _EXACT)


def _remainder(left: Array, right: Array) -> Array:
    """Give what is left of a division, with the sign of the number that is divided."""
    return np.asarray(np.sign(left) * (np.abs(left) % np.abs(right)))


def _as_truth(operands: int, function: Callable[..., Array]) -> Operation:
    return Operation(operands, lambda *columns: np.asarray(function(*columns), bool).astype(np.int64))


def _on_bits(function: Callable[[Array, Array], Array]) -> Operation:
    """Make an operation on whole numbers. Its result is a float, so one that is too large for that is refused."""

    def apply(left: Array, right: Array) -> Array:
        result = function(left.astype(np.int64), right.astype(np.int64)).astype(np.float64)
        wide = np.flatnonzero(_need_all_digits(left, right))
        result[wide] = function(_unbounded(left[wide]), _unbounded(right[wide]))
        is_exact = _is_whole(left) & _is_whole(right) & (np.abs(result) < _EXACT)
        return np.where(is_exact, result, np.nan)

    return Operation(2, apply)


def _is_whole(column: Array) -> Array:
    """Say where a column has whole numbers. A float counts only if it is small enough to be exact."""
    if column.dtype.kind in "iu":
        return np.ones(len(column), bool)
    return np.asarray((column % 1 == 0) & (np.abs(column) < _EXACT))


def _shifted_left(numbers: Array, places: Array) -> Array:
    return np.where(places >= 0, numbers * 2.0 ** places.astype(np.float64), np.nan)


def _shifted_right(numbers: Array, places: Array) -> Array:
    return np.where(places >= 0, numbers >> np.clip(places, 0, 64), np.nan)


def _rounded(numbers: Array) -> Array:
    """Round halves away from zero, as a spreadsheet does."""
    whole = np.trunc(numbers)
    step_outwards = np.where(np.abs(numbers - whole) >= 0.5, 1.0, 0.0)
    return np.asarray(whole + np.sign(numbers) * step_outwards)


COMPARISONS = {
    "==": _as_truth(2, operator.eq),
    "!=": _as_truth(2, operator.ne),
    "<": _as_truth(2, operator.lt),
    "<=": _as_truth(2, operator.le),
    ">": _as_truth(2, operator.gt),
    ">=": _as_truth(2, operator.ge),
}
LOGIC = {
    "land": _as_truth(2, np.logical_and),
    "lor": _as_truth(2, np.logical_or),
    "lxor": _as_truth(2, np.logical_xor),
    "lnot": _as_truth(1, np.logical_not),
}
OPERATORS = {
    "+": _exactly(np.add),
    "-": _exactly(np.subtract),
    "*": _on_floats(2, np.multiply),
    "/": _on_floats(2, np.divide),
    "%": _exactly(_remainder),
    "**": _on_floats(2, np.power),
    "negative": _on_floats(1, np.negative),
    "and": _on_bits(np.bitwise_and),
    "or": _on_bits(np.bitwise_or),
    "xor": _on_bits(np.bitwise_xor),
    "<<": _on_bits(_shifted_left),
    ">>": _on_bits(_shifted_right),
}
FUNCTIONS = {
    "abs": _on_floats(1, np.abs),
    "sign": _on_floats(1, np.sign),
    "floor": _on_floats(1, np.floor),
    "ceil": _on_floats(1, np.ceil),
    "trunc": _on_floats(1, np.trunc),
    "round": _on_floats(1, _rounded),
    "sqrt": _on_floats(1, np.sqrt),
    "exp": _on_floats(1, np.exp),
    "ln": _on_floats(1, np.log),
    "log10": _on_floats(1, np.log10),
    "log2": _on_floats(1, np.log2),
    "sin": _on_floats(1, np.sin),
    "cos": _on_floats(1, np.cos),
    "tan": _on_floats(1, np.tan),
    "asin": _on_floats(1, np.arcsin),
    "acos": _on_floats(1, np.arccos),
    "atan": _on_floats(1, np.arctan),
    "sinh": _on_floats(1, np.sinh),
    "cosh": _on_floats(1, np.cosh),
    "tanh": _on_floats(1, np.tanh),
    "asinh": _on_floats(1, np.arcsinh),
    "acosh": _on_floats(1, np.arccosh),
    "atanh": _on_floats(1, np.arctanh),
    "min": _on_floats(2, np.minimum),
    "max": _on_floats(2, np.maximum),
    "pow": _on_floats(2, np.power),
}
OPERATIONS = COMPARISONS | LOGIC | OPERATORS | FUNCTIONS
