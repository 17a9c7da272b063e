"""`dds serve`."""

import signal
from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, load_config
from dds_server.errors import UsageError

app = typer.Typer()


@app.command()
def serve(
    role: Annotated[
        list[str] | None,
        typer.Option(
            metavar="R", help="ftp, web, worker, scheduler or link. Repeat it for several. The default is all."
        ),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Run the server until SIGTERM or Ctrl-C. It logs `ready` once it listens. SIGHUP reloads."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the server can reload
    from dds_server.cli.serve.daemon import ROLES, run

    roles = [word.strip().lower() for words in role or ROLES for word in words.split(",")]
    for name in roles:
        if name not in ROLES:
            raise UsageError(f"--role: {name} is none of {', '.join(ROLES)}")
    run(load_config(config), roles)
