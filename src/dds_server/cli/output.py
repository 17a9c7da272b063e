"""Printing. What a user once typed is shown as text, never as markup or terminal codes."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dds_server.formats.text import format_size, printable

PARTLY = 3
"""The exit status of a command that is done in part."""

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


def _heading(name: str) -> str:
    return name.replace("_", " ").upper() if name.islower() else name


def table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], empty: str = "", indent: str = "") -> None:
    """Print plain columns, or `empty` if there is no row. Nothing is wrapped or cut, so that it can be searched."""
    rows = list(rows)
    if not rows:
        if empty:
            say(empty)
        return
    lines = [[_heading(name) for name in columns]]
    for row in rows:
        lines.append([_cell(row.get(name), name) for name in columns])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [any(type(row.get(name)) in (int, float) for row in rows) for name in columns]
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        padded = [cell.rjust(width) if is_numeric else cell.ljust(width) for cell, width, is_numeric in cells]
        print(indent + "  ".join(padded).rstrip())


def fields(report: Mapping[str, Any], indent: str = "") -> None:
    """Print a nested report, one value a line. Empty values are left out."""
    for name, value in report.items():
        title = f"{indent}{name.replace('_', ' ')}:"
        if value is None or value == [] or value == {} or value == "":
            continue
        if isinstance(value, Mapping):
            say(title)
            fields(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], Mapping):
            say(title)
            _rows(value, indent + "  ")
        elif isinstance(value, list) and len(value) > 1:
            say(title)
            for item in value:
                say(f"{indent}  {item}")
        else:
            say(f"{title} {_cell(value, name)}")


def _rows(rows: Sequence[Mapping[str, Any]], indent: str) -> None:
    """Print a report's rows as a table with no empty columns; or one after another, if they are nested."""
    if any(isinstance(cell, Mapping | list) for row in rows for cell in row.values()):
        for row in rows:
            fields(row, indent)
    else:
        filled = [key for key in rows[0] if any(row.get(key) not in (None, "") for row in rows)]
        table(rows, filled, indent=indent)


def print_report(report: Mapping[str, Any], is_json: bool) -> None:
    if is_json:
        as_json(report)
    else:
        fields(report)


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal, and nothing elsewhere. The function yielded takes the octets done, and the total."""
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
