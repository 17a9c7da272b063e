"""`dds backup` and `dds restore`."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, chosen, open_service
from dds_server.cli.output import PARTLY, say, warn

app = typer.Typer()


@app.command()
def backup(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR",
            help="New or empty; it is made private. Beside an earlier backup, only what is new is copied.",
        ),
    ],
    config: ConfigFile = None,
) -> None:
    """Copy the archive, the request log and the configuration. The server may be running."""
    from dds_server.service.upkeep.backup import back_up

    with open_service(config) as service:
        files, faults = back_up(service, folder, say)
    for fault in faults:
        warn(fault)
    say(f"Wrote {files} files to {folder}.")
    raise typer.Exit(PARTLY if faults else 0)


@app.command()
def restore(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Written by `dds backup`.")], config: ConfigFile = None
) -> None:
    """Bring a backup into an empty installation. Its dds.toml comes too, if there is none."""
    from dds_server.config.loading import named_path
    from dds_server.service.upkeep.backup import bring_back

    path = named_path(config or chosen["config"])
    files, rebuilt = bring_back(folder, path)
    say(f"Restored {files} files for {path}.")
    if rebuilt:
        say(f"The data folder held an archive, and all of it is taken in: {rebuilt.records} records in all.")
        for line in (*rebuilt.faults, *rebuilt.warnings):
            warn(line)
        raise typer.Exit(PARTLY if rebuilt.faults else 0)
