"""Putting the commands together. A run that names a module's own command loads only that module, which is quicker."""

from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from dds_server import __version__
from dds_server.cli import options
from dds_server.cli.helppages import use_plain_help

_STARTING = ("demo", "init", "profile", "check", "account")
_DATA = ("ingest", "ingests", "export", "parameters", "reports", "catalogue", "auxiliary", "correlation")
_RUNNING = ("serve", "status", "requests", "rdm", "archive", "backup")
_FOR_TEAMS = ("inspect", "fetch")
MODULES = (*_STARTING, *_DATA, *_RUNNING, *_FOR_TEAMS)
"""The modules that have commands, in the order of the help page."""
_MODULE_OF = {name: name for name in MODULES if name != "reports"} | {"limits": "reports", "events": "reports"}
"""The commands whose module is known without loading any."""


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dds-server {__version__}")
        raise typer.Exit


def _global(
    config: options.ConfigFile = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    options.chosen["config"] = config


def tree_of(modules: Sequence[str]) -> typer.Typer:
    """Build `dds` with the commands of these modules."""
    app = typer.Typer(
        help="An open Data Disposition System: a telemetry archive that answers requests over FTP and HTTP.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 done in part. Times are UTC.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_global)
    for module in modules:
        app.add_typer(import_module(f"dds_server.cli.{module}").app)
    use_plain_help(app)
    return app


def tree_for(arguments: Sequence[str]) -> typer.Typer:
    """Build as much of `dds` as these arguments can reach."""
    if arguments and arguments[0] in _MODULE_OF:
        return tree_of([_MODULE_OF[arguments[0]]])
    return tree_of(MODULES)
