"""Printing. What a user once typed is shown as text, never as markup or terminal codes."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dds_server.formats.text import format_size, printable

PARTLY = 3

_SIZES = ("size", "data_size", "used", "quota", "daily_quota", "rejected_bytes")
"""These are shown as people read them. --json has the octets."""


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def as_json(report: Any) -> None:
    print(json.dumps(report, indent=2))


def _cell(value: Any, name: str = "") -> str:
    if name in _SIZES and type(value) is int:
        return format_size(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return "" if value is None else printable(str(value))


def table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], empty: str = "", indent: str = "") -> None:
    """Plain columns that are never wrapped or cut, so that they can be copied and searched."""
    rows = list(rows)
    if not rows:
        if empty:
            say(empty)
        return
    lines = [
        [name.replace("_", " ").upper() if name.islower() else name for name in columns],
        *([_cell(row.get(name), name) for name in columns] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [any(type(row.get(name)) in (int, float) for row in rows) for name in columns]
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        print(
            indent
            + "  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells).rstrip()
        )


def fields(report: Mapping[str, Any], indent: str = "") -> None:
    """A nested report, one value a line."""
    for name, value in report.items():
        title = f"{indent}{name.replace('_', ' ')}:"
        if value is None or value == [] or value == {} or value == "":
            continue
        if isinstance(value, Mapping):
            say(title)
            fields(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], Mapping):
            say(title)
            if any(isinstance(cell, Mapping | list) for row in value for cell in row.values()):
                for row in value:
                    fields(row, indent + "  ")
            else:
                table(
                    value,
                    [key for key in value[0] if any(row.get(key) not in (None, "") for row in value)],
                    indent=indent + "  ",
                )
        elif isinstance(value, list) and len(value) > 1:
            say(title)
            for item in value:
                say(f"{indent}  {item}")
        else:
            say(f"{title} {_cell(value, name)}")


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Callable[..., None]]:
    """A bar on a terminal, nothing elsewhere. The function given takes the octets done, and may take the total."""
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        DownloadColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(printable(title), total=total)
        yield lambda done, total=None: bar.update(task, completed=done, total=total or None)
