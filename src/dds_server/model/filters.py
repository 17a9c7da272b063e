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
    """Names what a filter can compare."""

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
_OPPOSITES = {"<": ">=", "<=": ">", ">=": "<", ">": "<=", "=": "!="}


@dataclass(frozen=True)
class Compare:
    """A leaf of the tree, which compares one field with a value."""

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
    """Join filters with "and". None stands for no filter, here and in the outcome."""
    tree = None
    for part in parts:
        if tree is None:
            tree = part
        elif part is not None:
            tree = Join("and", tree, part)
    return tree


def window(since: int | None, before: int | None, field: Field = Field.TIME) -> Filter | None:
    """Make a filter for the times from `since`, inclusive, to `before`, exclusive. None leaves that side open."""
    parts = []
    if since is not None:
        parts.append(Compare(field, ">=", since))
    if before is not None:
        parts.append(Compare(field, "<", before))
    return all_of(*parts)


def leaves(tree: Filter | None) -> Iterator[Compare]:
    """Give the tree's comparisons, from left to right."""
    if isinstance(tree, Compare):
        yield tree
    elif isinstance(tree, Not):
        yield from leaves(tree.operand)
    elif tree is not None:
        yield from leaves(tree.left)
        yield from leaves(tree.right)


def fields(tree: Filter | None) -> set[Field]:
    """Return the fields that the tree compares."""
    return {leaf.field for leaf in leaves(tree)}


def conjuncts(tree: Filter | None) -> list[Filter]:
    """List the parts of the tree that must all hold."""
    if isinstance(tree, Join) and tree.operator == "and":
        return conjuncts(tree.left) + conjuncts(tree.right)
    return [] if tree is None else [tree]


def rewrite(tree: Filter | None, change: Callable[[Compare], Filter]) -> Filter | None:
    """Return the tree with each leaf replaced by what `change` makes of it."""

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
    """Find a closed range of `field` outside which an anchored tree matches nothing."""
    if isinstance(tree, Not):
        return bounds(tree.operand, field, not negated)
    if isinstance(tree, Join):
        lows, highs = zip(bounds(tree.left, field, negated), bounds(tree.right, field, negated), strict=True)
        must_both_hold = (tree.operator == "and") != negated
        if must_both_hold:
            return max(lows), min(highs)
        return min(lows), max(highs)
    if tree is None or tree.field != field:
        return EARLIEST, LATEST
    value = int(tree.value)
    comparison = _OPPOSITES[tree.operator] if negated else tree.operator
    ranges = {
        "<": (EARLIEST, value - 1),
        "<=": (EARLIEST, value),
        "=": (value, value),
        ">=": (value, LATEST),
        ">": (value + 1, LATEST),
        "!=": (EARLIEST, LATEST),
    }
    return ranges[comparison]


def is_window(tree: Filter | None) -> bool:
    """Say whether the bounds of the packet time say all that the tree says."""
    return all(isinstance(part, Compare) and part.field == Field.TIME for part in conjuncts(tree))


def to_text(tree: Filter, within: str = "") -> str:
    """Write a tree for a person to read. `within` is the operator of the join that it is a part of."""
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
    """Write a tree as nested lists, which `from_json` reads."""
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
