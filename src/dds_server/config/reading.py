"""From a TOML file to a validated table, or to faults that name the file and the key."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from dds_server.config.values import Table
from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.text import decode
from dds_server.formats.text import suggest as suggest

MAX_SIZE = 4 << 20
T = TypeVar("T", bound=Table)

_noted: ContextVar[list[Path]] = ContextVar("noted")
_PASTED = {
    "\u201c": "typographic quotes, and TOML needs straight ones",
    "\xa0": "no-break spaces, and TOML needs plain ones",
    ":\\": "a backslash, which TOML needs doubled",
}
_WORDING = {
    "missing": "this key is required",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "string_type": "must be text in quotes",
}


@contextmanager
def noting_files() -> Iterator[list[Path]]:
    """Collects the paths that are read meanwhile."""
    paths: list[Path] = []
    token = _noted.set(paths)
    try:
        yield paths
    finally:
        _noted.reset(token)


def note_file(path: Path) -> None:
    """Count a path among those of the configuration, so that an edit to it is noticed."""
    _noted.get([]).append(path.absolute())


def read_text(path: Path) -> str:
    note_file(path)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
        if len(data) > MAX_SIZE:
            raise FormatError(f"larger than the limit of {MAX_SIZE} octets")
        return decode(data)
    except OSError as error:
        raise ConfigError(explain(error)) from None
    except FormatError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "".join(f"; the file has {what}" for mark, what in _PASTED.items() if mark in text)
        raise ConfigError(f"{path}: {error}{hint}") from None
    except RecursionError:
        raise ConfigError(f"{path}: values are nested too deeply") from None


def validate(model: type[T], data: dict[str, Any], path: Path) -> T:
    try:
        return model.model_validate(data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            keys = [str(key) for key in fault["loc"] if key != "[key]"]
            if fault["type"] == "extra_forbidden":
                message = "unknown key" + suggest(keys[-1], _keys_at(model, keys[:-1]))
            else:
                message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
                message = _WORDING.get(fault["type"], message)
            faults.append(": ".join(filter(None, [str(path), ".".join(keys), message])))
        raise ConfigError(*faults) from None


def _keys_at(model: type[Table], keys: list[str]) -> list[str]:
    """The keys of the table that `keys` lead to."""
    while keys:
        key, *keys = keys
        annotation = model.model_fields[key].annotation
        if getattr(annotation, "__origin__", None) in (dict, tuple):
            keys = keys[1:]
        model = _table_in(annotation) or model
    return list(model.model_fields)


def _table_in(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
