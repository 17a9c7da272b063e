"""pydantic's faults, in the words of a TOML file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from dds_server.config.values import Table
from dds_server.formats.text import suggest

_WHOLE_NUMBER = "must be a whole number"
_NUMBER = "must be a number"
_TRUTH = "must be true or false"
_TOO_LONG = "may have {max_length} characters at most"
_WORDING = {
    "missing": "this key is required",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "string_type": "must be text in quotes",
    "bool_type": _TRUTH,
    "bool_parsing": _TRUTH,
    "int_type": _WHOLE_NUMBER,
    "int_parsing": _WHOLE_NUMBER,
    "int_from_float": _WHOLE_NUMBER,
    "finite_number": _WHOLE_NUMBER,
    "int_parsing_size": "is too large",
    "float_type": _NUMBER,
    "float_parsing": _NUMBER,
    "greater_than": "must be more than {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be less than {lt}",
    "less_than_equal": "must be at most {le}",
    "multiple_of": "must be a multiple of {multiple_of}",
    "too_short": "give at least {min_length}",
    "string_too_long": _TOO_LONG,
    "value_error": "{error}",
}
"""By the type of the fault. The fields are those of its context."""


@dataclass(frozen=True)
class _Place:
    """Where in a model a fault lies."""

    keys: tuple[str, ...]
    table: type[Table]
    """The innermost table on the way."""
    is_alternative: bool
    """Whether the value may be of several kinds, and the fault is only that it is not of one."""


def reword(model: type[Table], errors: Sequence[Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Return each fault's dotted key, and what is wrong there.

    Where a value may be of several kinds, pydantic has a fault for each kind. These become one.
    """
    faults = []
    alternatives: dict[tuple[str, ...], list[str]] = {}
    for error in errors:
        place = _find(model, error["loc"])
        if place.is_alternative:
            alternatives.setdefault(place.keys, []).append(_message(error, place))
        else:
            faults.append((place.keys, _message(error, place)))
    for keys, messages in alternatives.items():
        has_fault_inside = any(other[: len(keys)] == keys for other, _ in faults)
        if not has_fault_inside:
            faults.append((keys, _one_of(messages)))
    return [(".".join(keys), message) for keys, message in faults]


def _find(model: type[Table], steps: Sequence[str | int]) -> _Place:
    """Follow a fault's location through the model. Besides keys, its steps name the kinds that pydantic has tried."""
    keys = []
    table = model
    kinds: list[Any] = [model]
    is_alternative = False
    for step in steps:
        if step == "[key]":
            continue
        is_alternative = len(kinds) > 1
        if is_alternative:
            kinds = [next(filter(_is_table, kinds), Any)]
            continue
        keys.append(str(step))
        if _is_table(kinds[0]):
            table = kinds[0]
        kinds = _kinds(_inside(kinds[0], str(step)))
    return _Place(tuple(keys), table, is_alternative)


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Table)


def _inside(kind: Any, key: str) -> Any:
    """Return the annotation of what a table, a dictionary or a list has under a key."""
    if _is_table(kind) and key in kind.model_fields:
        return kind.model_fields[key].annotation
    if get_origin(kind) is dict:
        return get_args(kind)[1]
    if get_origin(kind) is tuple:
        return get_args(kind)[0]
    return Any


def _kinds(annotation: Any) -> list[Any]:
    """List the types that an annotation allows, but for None, which TOML does not have."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for member in get_args(annotation) if member is not NoneType for kind in _kinds(member)]
    return [annotation]


def _message(error: Mapping[str, Any], place: _Place) -> str:
    context = error.get("ctx", {})
    if error["type"] == "extra_forbidden":
        return "unknown key" + suggest(place.keys[-1], list(place.table.model_fields))
    if error["type"] == "too_long" and isinstance(error["input"], str):
        return _TOO_LONG.format_map(context)
    if error["type"] == "too_long":
        count = context["actual_length"] or len(error["input"])  # pydantic may stop counting at the limit
        return f"there are {count}, and the limit is {context['max_length']}"
    if error["type"] == "missing" and isinstance(error["loc"][-1], int):
        return "the list is too short"
    if error["type"] == "literal_error":
        return "must be " + str(context["expected"]).replace("'", '"').replace("False", "false")
    if error["type"] in _WORDING:
        return _WORDING[error["type"]].format_map(context)
    return str(error["msg"]).replace("Input should", "must")


def _one_of(messages: list[str]) -> str:
    """Join the messages of a value's several kinds into one."""
    if _NUMBER in messages:
        return _NUMBER
    first, *others = messages
    return ", or ".join([first, *(other.removeprefix("must be ") for other in others)])
