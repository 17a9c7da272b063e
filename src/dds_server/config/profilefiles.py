"""The files of mission profiles: finding one, and reading it with those that it extends."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from dds_server.config.reading import parse_toml, read_text
from dds_server.config.values import parse_path
from dds_server.errors import ConfigError, FormatError
from dds_server.files import TEMPLATES
from dds_server.formats.text import suggest

BUILT_IN = TEMPLATES / "missions"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml") if not path.stem.startswith("_"))


def find_profile(name: str, folder: Path, named_in: str) -> Path:
    """Find a built-in profile, or a file relative to `folder`. `named_in` starts the message if there is none."""
    built_in = BUILT_IN / f"{name.lower()}.toml"
    if re.fullmatch(r"[\w-]+", name) and built_in.is_file():
        return built_in
    try:
        own = folder / parse_path(name)
    except FormatError as error:
        raise ConfigError(f"{named_in}: {error}") from None
    if own.is_file():
        return own
    names = built_in_names()
    raise ConfigError(f"{named_in}: {name} is no file and none of {', '.join(names)}{suggest(name, names)}")


_PATHS = (
    ("packets", "identifiers"),
    ("packets", "leap_seconds"),
    ("media", "descriptions"),
    ("parameters", "mib"),
    ("parameters", "xtce"),
    ("parameters", "tables", "file"),
    ("parameters", "periods", "mib"),
    ("parameters", "periods", "xtce"),
    ("parameters", "periods", "tables", "file"),
)
"""The keys whose values are paths."""


def _located(value: Any, keys: tuple[str, ...], folder: Path) -> Any:
    """Make the paths absolute that these keys lead to, through any lists."""
    if isinstance(value, list):
        return [_located(one, keys, folder) for one in value]
    if keys and isinstance(value, dict) and keys[0] in value:
        return value | {keys[0]: _located(value[keys[0]], keys[1:], folder)}
    if not keys and isinstance(value, str) and value.strip():
        with suppress(FormatError):  # validation finds it again, and names the key
            return str(folder / parse_path(value))
    return value


def read_lineage(path: Path, children: tuple[Path, ...] = ()) -> dict[Path, dict[str, Any]]:
    """Read a profile's file and those that it extends. The base comes first."""
    if path.resolve() in children:
        raise ConfigError(f"{path}: extends: the profiles extend each other in a circle")
    data: dict[str, Any] = _lowered(parse_toml(read_text(path), path))
    for keys in _PATHS:  # relative to the file that says it, not to the one that extends it
        data = _located(data, keys, path.absolute().parent)
    if "extends" not in data:
        return {path: data}
    parent = find_profile(str(data.pop("extends")).strip(), path.parent, f"{path}: extends")
    return read_lineage(parent, (*children, path.resolve())) | {path: data}


def _lowered(value: Any, within: tuple[str, ...] = ()) -> Any:
    """Put all keys in lower case, but for the names of derived values, which are shown as they are written."""
    if isinstance(value, list) and within[:1] == ("parameters",):
        return [_lowered(one, within) for one in value]
    if not isinstance(value, dict):
        return value
    are_names = within == ("parameters", "derived")
    return {key if are_names else key.lower(): _lowered(one, (*within, key.lower())) for key, one in value.items()}


def merge(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    """Merge tables key by key. A time that states its code starts afresh, and so does a parameter database."""
    merged = dict(parent)
    for key, value in child.items():
        are_tables = isinstance(value, dict) and isinstance(parent.get(key), dict)
        if are_tables and not value.keys() & {"code", "mib", "xtce"}:
            merged[key] = merge(parent[key], value)
        else:
            merged[key] = value
    return merged
