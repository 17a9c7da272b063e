"""Options that several commands take, and what they open."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from dds_server.cli.output import warn
from dds_server.errors import DdsError, FormatError, UsageError
from dds_server.files import STANDARD_OUTPUT
from dds_server.formats.text import check_encoding, parse_size, printable
from dds_server.formats.times import add_duration, as_duration, format_time, parse_time
from dds_server.model.refusal import Refusal

if TYPE_CHECKING:
    from dds_server.config.loading import Config
    from dds_server.model.source import Source
    from dds_server.service.core import Service

T = TypeVar("T")

ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The configuration. The default is $DDS_CONFIG, or ./dds.toml."),
]
Json = Annotated[bool, typer.Option("--json", help="Report as JSON.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation at a terminal.")]
Since = Annotated[str | None, typer.Option(metavar="TIME", help="From this time, inclusive. -PT1H is an hour ago.")]
Before = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time, exclusive.")]

NEGATIVE_ARGUMENTS = {"ignore_unknown_options": True}
"""For a command that takes a source, since a super-APID such as -4 looks like an option."""

chosen: dict[str, Path | None] = {"config": None}
"""The options that were given before the command's name."""


def group(help: str) -> typer.Typer:
    """Make a group of commands, such as `dds account`."""
    return typer.Typer(help=help, no_args_is_help=True)


def config_path(given: Path | None) -> Path:
    """Return the configuration's path. `given` is the command's own --config."""
    from dds_server.config.loading import default_path

    return default_path(given or chosen["config"])


def load_config(given: Path | None) -> "Config":
    from dds_server.config.loading import load

    return load(config_path(given))


def open_service(given: Path | None) -> "Service":
    from dds_server.service.core import Service

    return Service(load_config(given))


def confirm(question: str, settled: bool) -> None:
    """Ask at a terminal before data is removed or rewritten, and raise on a no. `settled` is --yes or --dry-run."""
    if not settled and sys.stdin.isatty() and not typer.confirm(printable(question), err=True):
        raise DdsError("Nothing is changed.")


def parsed_option(name: str, text: str | None, parse: Callable[[str], T]) -> T | None:
    """Parse an option if it is given. A fault is raised as wrong usage, with the option's name."""
    if text is None:
        return None
    try:
        return parse(text)
    except FormatError as error:
        raise UsageError(f"{name}: {error}") from None


def time_option(name: str, text: str | None) -> int | None:
    return parsed_option(name, text, parse_time)


def size_option(name: str, text: str | None) -> int | None:
    return parsed_option(name, text, parse_size)


def encoding_option(text: str | None) -> str | None:
    return parsed_option("--encoding", text, check_encoding)


def span_options(since: str | None, before: str | None) -> tuple[int | None, int | None]:
    """Read --since and --before. Each is a time, or a duration from now."""
    now = time.time_ns() // 1000

    def parse(text: str) -> int:
        if duration := as_duration(text):
            return add_duration(now, duration)
        return parse_time(text)

    start = parsed_option("--since", since, parse)
    end = parsed_option("--before", before, parse)
    if start is not None and end is not None and start > end:
        raise UsageError(f"--since {format_time(start)} is after --before {format_time(end)}")
    return start, end


def out_option(path: Path) -> Path:
    """Read --out, where - is standard output."""
    return STANDARD_OUTPUT if str(path) == "-" else path


@contextmanager
def refusals_as_usage() -> Iterator[None]:
    """Raise a refusal as wrong usage, if the arguments or the configuration are to blame for it."""
    try:
        yield
    except Refusal as refusal:
        if refusal.reason.is_in_the_request or isinstance(refusal.__cause__, UsageError):
            raise UsageError(refusal.detail) from None
        raise


def source_argument(config: "Config", label: str) -> "Source":
    with refusals_as_usage():
        return config.sources.find(label, advice="`dds parameters export {name}` gives its values")


def warn_if_untimed(config: "Config") -> None:
    if config.sources.has_apids and not config.profile.packets.is_timed:
        warn(
            f"{config.profile.name} does not say where packets keep their time, so bare packets are dated by"
            " --received or their file's time. If they have one, set packets.time in a profile of your own; `dds"
            " archive redate` then applies it to what is stored."
        )
