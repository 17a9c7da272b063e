"""A formula as a list of steps, each of which works on the results of earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dds_server.errors import FormatError
from dds_server.parameters.formulas.operations import COMPARISONS, LOGIC, OPERATIONS
from dds_server.parameters.values import Values, joined

MAX_STEPS = 2000

CHOICE = "iif"
"""Its operands are a condition, the result if that is true, and the result if it is not."""

_LITERAL = "literal"
_INPUT = "input"
_UNKNOWN = "unknown"
_CELLS_AT_ONCE = 2_000_000
_LEAST_WHOLE = -(1 << 63)
_LARGEST_WHOLE = (1 << 64) - 1


class Input(NamedTuple):
    """A parameter that a formula names."""

    name: str
    calibrated: bool = True


class Step(NamedTuple):
    """A literal, an input, or an operation on the results of earlier steps."""

    operator: str
    operands: tuple[int, ...] = ()
    """The numbers of earlier steps."""
    value: int | float | str = 0
    """A literal's value, or an input's place among the inputs."""


@dataclass(frozen=True)
class Formula:
    """Steps that turn columns of inputs into a column of results. `result` is the number of the step that gives it."""

    steps: tuple[Step, ...]
    result: int
    inputs: tuple[Input, ...]

    def evaluate(self, inputs: Sequence[Values], count: int) -> Values:
        """Work out `count` results. One is missing if any input is, or if a step that it needs has no finite result."""
        at_once = max(_CELLS_AT_ONCE // len(self.steps), 1)
        parts = []
        for first in range(0, max(count, 1), at_once):
            some = [values[first : first + at_once] for values in inputs]
            parts.append(self._evaluate(some, min(at_once, count - first)))
        found = joined(parts)
        for values in inputs:
            found = found.only(values.known)
        return found

    def _evaluate(self, inputs: Sequence[Values], count: int) -> Values:
        done: list[Values] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                operands = [done[number] for number in step.operands]
                done.append(_result(step, operands, inputs, count))
        return done[self.result]

    def check(self, are_texts: Sequence[bool]) -> None:
        """Raise FormatError if it reckons with a text. `are_texts` says which of the inputs are texts."""
        is_text: list[bool] = []
        for step in self.steps:
            operands = [is_text[number] for number in step.operands]
            may_take_texts = step.operator in ("==", "!=")
            if may_take_texts and operands[0] != operands[1]:
                raise FormatError("it compares a text with a number; NAME.raw is the number of a state")
            if not may_take_texts and any(operands):
                raise FormatError("it reckons with a text, which can only be compared; NAME.raw is a state's number")
            is_text_input = step.operator == _INPUT and are_texts[int(step.value)]
            is_text.append(is_text_input or isinstance(step.value, str))
        if is_text[self.result]:
            raise FormatError("its result is a text, and must be a number")

    def texts_compared(self) -> list[tuple[int, str]]:
        """List each text that an input is compared with, after the place of that input."""
        found = []
        for step in self.steps:
            if step.operator not in COMPARISONS:
                continue
            left, right = (self.steps[number] for number in step.operands)
            for one, other in ((left, right), (right, left)):
                if one.operator == _INPUT and isinstance(other.value, str):
                    found.append((int(one.value), other.value))
        return found


def _result(step: Step, operands: list[Values], inputs: Sequence[Values], count: int) -> Values:
    if step.operator == _UNKNOWN:
        return Values.missing(count, np.dtype(np.int64))
    if step.operator == _LITERAL:
        kind = object if isinstance(step.value, str) else None
        return Values(np.full(count, step.value, kind), np.ones(count, bool))
    if step.operator == _INPUT:
        return _finite(inputs[int(step.value)])
    if step.operator == CHOICE:
        condition, then, otherwise = operands
        holds = condition.data != 0
        known = condition.known & np.where(holds, then.known, otherwise.known)
        return Values(np.where(holds, then.data, otherwise.data), known)
    known = np.logical_and.reduce([values.known for values in operands])
    if not known.any():  # then even the type of an operand may be unknown
        return Values.missing(count, np.dtype(np.float64))
    result = OPERATIONS[step.operator].apply(*(values.data for values in operands))
    return _finite(Values(result, known))


def _finite(values: Values) -> Values:
    if values.data.dtype.kind != "f":
        return values
    return values.only(np.isfinite(values.data))


class Builder:
    """Makes a formula. Each method gives the number of a step, which later steps take as an operand."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._numbers: dict[tuple[Step, type], int] = {}
        self._inputs: dict[Input, int] = {}

    def _add(self, step: Step) -> int:
        """Return the number of a step, which is added unless there is one like it."""
        key = step, type(step.value)  # 1 equals 1.0, and is another literal
        if key not in self._numbers:
            if len(self._steps) == MAX_STEPS:
                raise FormatError(f"it has more than {MAX_STEPS} steps")
            self._numbers[key] = len(self._steps)
            self._steps.append(step)
        return self._numbers[key]

    def literal(self, value: float | str) -> int:
        if isinstance(value, int) and not _LEAST_WHOLE <= value <= _LARGEST_WHOLE:
            raise FormatError("it has a whole number of more than 64 bits")
        return self._add(Step(_LITERAL, value=value))

    def unknown(self) -> int:
        """Add a step that never has a value."""
        return self._add(Step(_UNKNOWN))

    def input(self, name: str, calibrated: bool = True) -> int:
        place = self._inputs.setdefault(Input(name, calibrated), len(self._inputs))
        return self._add(Step(_INPUT, value=place))

    def apply(self, operator: str, *operands: int) -> int:
        """Add a step that applies CHOICE, or one of the OPERATIONS, to earlier steps."""
        wanted = 3 if operator == CHOICE else OPERATIONS[operator].operands
        if len(operands) != wanted:
            raise FormatError(f"{operator} takes {wanted} values, not {len(operands)}")
        return self._add(Step(operator, operands))

    def is_truth(self, number: int) -> bool:
        """Say whether a step gives only true or false. An operation on bits does if its operands do."""
        waiting = [number]
        seen: set[int] = set()
        while waiting:
            number = waiting.pop()
            if number in seen:
                continue
            seen.add(number)
            step = self._steps[number]
            if step.operator in ("and", "or", "xor"):
                waiting += step.operands
            elif step.operator not in COMPARISONS | LOGIC:
                return False
        return True

    def finish(self, result: int) -> Formula:
        return Formula(tuple(self._steps), result, tuple(self._inputs))
