"""From a TOML file to a validated table, or to faults that name the file and the key."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from dds_server.config.values import Table
from dds_server.config.wording import reword
from dds_server.errors import ConfigError, FormatError, explain
from dds_server.formats.text import decode
from dds_server.formats.text import suggest as suggest

MAX_SIZE = 4 << 20
T = TypeVar("T", bound=Table)

_noted: ContextVar[list[Path]] = ContextVar("noted")
_HINTS = {
    "\u201c": "typographic quotes, and TOML needs straight ones",
    "\xa0": "no-break spaces, and TOML needs plain ones",
    ":\\": "a backslash, which TOML needs doubled",
}
"""The marks of text that was pasted from elsewhere, which may be why a file cannot be parsed."""


@contextmanager
def noting_files() -> Iterator[list[Path]]:
    """Collect the paths that are read meanwhile."""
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
    """Read a file of the configuration, and note it among those that are watched."""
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
        hint = "".join(f"; the file has {what}" for mark, what in _HINTS.items() if mark in text)
        raise ConfigError(f"{path}: {error}{hint}") from None
    except RecursionError:
        raise ConfigError(f"{path}: values are nested too deeply") from None


def validate(model: type[T], data: dict[str, Any], path: Path | None = None) -> T:
    """Make a table from the data of the file at `path`, or of no file. Raises ConfigError, with every fault."""
    folder = path.absolute().parent if path else Path()
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        file = str(path or "")
        faults = [": ".join(filter(None, [file, key, message])) for key, message in reword(model, error.errors())]
        raise ConfigError(*faults) from None
