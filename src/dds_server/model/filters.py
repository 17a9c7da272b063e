"""The filter tree of a request (ESA RO-ESC-IF-5003, 7.1.3.15)."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any, Literal

from dds_server.formats.times import EARLIEST, LATEST, add_duration, format_time

MAX_DEPTH = 64
MAX_LEAVES = 1000


class Field(StrEnum):
    TIME = auto()
    RECEIVED = auto()
    TYPE = auto()
    SUBTYPE = auto()
    P1 = auto()
    P2 = auto()
    EXECUTION = auto()
    UPLINK = auto()
    NAME = auto()
    RELEASE = auto()
    ISSUE = auto()
    VALIDITY = auto()
    CREATED = auto()


WINDOW_FIELDS = frozenset({Field.TIME, Field.RECEIVED, Field.EXECUTION, Field.UPLINK, Field.VALIDITY})
"""In a catalogue, any of these selects by each source's own time."""
TIME_FIELDS = WINDOW_FIELDS | {Field.CREATED}
TEXT_FIELDS = frozenset({Field.NAME, Field.RELEASE, Field.ISSUE})
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    ">=": operator.ge,
    ">": operator.gt,
}


@dataclass(frozen=True)
class Compare:
    field: Field
    operator: str
    value: int | str
    """Text in a time field is an xsd:duration, counted from the moment of processing."""


@dataclass(frozen=True)
class Not:
    operand: "Filter"


@dataclass(frozen=True)
class Join:
    operator: Literal["and", "or"]
    left: "Filter"
    right: "Filter"


Filter = Compare | Not | Join


def all_of(*parts: Filter | None) -> Filter | None:
    tree = None
    for part in parts:
        if part is not None:
            tree = part if tree is None else Join("and", tree, part)
    return tree


def window(since: int | None, before: int | None, field: Field = Field.TIME) -> Filter | None:
    """From `since`, inclusive, to `before`, exclusive."""
    return all_of(*(Compare(field, op, time) for op, time in ((">=", since), ("<", before)) if time is not None))


def leaves(tree: Filter | None) -> Iterator[Compare]:
    if isinstance(tree, Compare):
        yield tree
    elif isinstance(tree, Not):
        yield from leaves(tree.operand)
    elif tree is not None:
        yield from leaves(tree.left)
        yield from leaves(tree.right)


def fields(tree: Filter | None) -> set[Field]:
    return {leaf.field for leaf in leaves(tree)}


def conjuncts(tree: Filter | None) -> list[Filter]:
    """The parts that must all hold."""
    if isinstance(tree, Join) and tree.operator == "and":
        return conjuncts(tree.left) + conjuncts(tree.right)
    return [] if tree is None else [tree]


def rewrite(tree: Filter | None, change: Callable[[Compare], Filter]) -> Filter | None:
    def visit(node: Filter) -> Filter:
        if isinstance(node, Compare):
            return change(node)
        if isinstance(node, Not):
            return Not(visit(node.operand))
        return Join(node.operator, visit(node.left), visit(node.right))

    return None if tree is None else visit(tree)


def anchor(tree: Filter | None, now: int) -> Filter | None:
    """Turn durations into times."""

    def change(leaf: Compare) -> Compare:
        if leaf.field in TIME_FIELDS and isinstance(leaf.value, str):
            return replace(leaf, value=add_duration(now, leaf.value))
        return leaf

    return rewrite(tree, change)


def evaluate(tree: Filter, test: Callable[[Compare], Any]) -> Any:
    """Combine what `test` says of each leaf: booleans, or NumPy masks."""
    if isinstance(tree, Compare):
        return test(tree)
    if isinstance(tree, Not):
        return evaluate(tree.operand, test) ^ True
    combine = operator.and_ if tree.operator == "and" else operator.or_
    return combine(evaluate(tree.left, test), evaluate(tree.right, test))


def bounds(tree: Filter | None, field: Field, negated: bool = False) -> tuple[int, int]:
    """A closed range of `field` outside which an anchored tree matches nothing."""
    if isinstance(tree, Not):
        return bounds(tree.operand, field, not negated)
    if isinstance(tree, Join):
        lows, highs = zip(bounds(tree.left, field, negated), bounds(tree.right, field, negated), strict=True)
        return (max(lows), min(highs)) if (tree.operator == "and") != negated else (min(lows), max(highs))
    if tree is None or tree.field != field:
        return EARLIEST, LATEST
    value = int(tree.value)
    opposite = {"<": ">=", "<=": ">", ">=": "<", ">": "<=", "=": "!="}
    return {
        "<": (EARLIEST, value - 1),
        "<=": (EARLIEST, value),
        "=": (value, value),
        ">=": (value, LATEST),
        ">": (value + 1, LATEST),
        "!=": (EARLIEST, LATEST),
    }[opposite[tree.operator] if negated else tree.operator]


def is_window(tree: Filter | None) -> bool:
    """Whether the bounds of the packet time say all that the tree says."""
    return all(isinstance(part, Compare) and part.field == Field.TIME for part in conjuncts(tree))


def to_text(tree: Filter, within: str = "") -> str:
    """For a person to read."""
    if isinstance(tree, Compare):
        is_time = tree.field in TIME_FIELDS and isinstance(tree.value, int)
        value = format_time(int(tree.value)) if is_time else tree.value
        if value == "":  # a refused request keeps a value that could not be read as empty
            value = "latest" if tree.field in TEXT_FIELDS else "?"
        return f"{tree.field} {tree.operator} {value}"
    if isinstance(tree, Not):
        return f"not ({to_text(tree.operand)})"
    text = f"{to_text(tree.left, tree.operator)} {tree.operator} {to_text(tree.right, tree.operator)}"
    return text if within in ("", tree.operator) else f"({text})"


def to_json(tree: Filter) -> list[Any]:
    if isinstance(tree, Compare):
        return [tree.field.value, tree.operator, tree.value]
    if isinstance(tree, Not):
        return ["not", to_json(tree.operand)]
    return [tree.operator, to_json(tree.left), to_json(tree.right)]


def from_json(node: list[Any]) -> Filter:
    if node[0] == "not":
        return Not(from_json(node[1]))
    if node[0] in ("and", "or"):
        return Join(node[0], from_json(node[1]), from_json(node[2]))
    return Compare(Field(node[0]), node[1], node[2])
