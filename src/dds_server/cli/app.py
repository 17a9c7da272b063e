"""The tree of commands."""

from typing import Annotated

import typer

from dds_server import __version__
from dds_server.cli import (
    account,
    archive,
    auxiliary,
    backup,
    catalogue,
    check,
    correlation,
    demo,
    export,
    fetch,
    ingest,
    ingests,
    init,
    inspect,
    options,
    parameters,
    profile,
    rdm,
    requests,
    serve,
    status,
)
from dds_server.cli.helppages import use_plain_help

app = typer.Typer(
    help="An open Data Disposition System: a telemetry archive that answers requests over FTP and HTTP.",
    epilog="Exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 done in part. Times are UTC.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dds-server {__version__}")
        raise typer.Exit


@app.callback()
def _global(
    config: options.ConfigFile = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    options.chosen["config"] = config


_STARTING = (demo, init, profile, check, account)
_DATA = (ingest, ingests, export, parameters, catalogue, auxiliary, correlation)
_RUNNING = (serve, status, requests, rdm, archive, backup)
_FOR_TEAMS = (inspect, fetch)

for module in (*_STARTING, *_DATA, *_RUNNING, *_FOR_TEAMS):
    app.add_typer(module.app)
use_plain_help(app)
