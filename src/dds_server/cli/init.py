"""`dds init`: a new installation."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import warn_if_untimed
from dds_server.cli.output import say

app = typer.Typer()


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Created if it is missing.")],
    mission: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="rosetta, mex, vex, cluster, herschel, planck, ccsds, pus-a, pus-c, or a profile's path.",
        ),
    ],
) -> None:
    """Write a working, commented dds.toml."""
    from dds_server.config.editing import write_new
    from dds_server.config.loading import load

    warn_if_untimed(load(path := write_new(folder, mission)))
    say(f"Wrote {path}. Next, in that folder:")
    say("  dds ingest FILE...")
    say("  dds account add NAME --target URL")
    say("  dds serve")
