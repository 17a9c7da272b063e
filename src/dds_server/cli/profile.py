"""`dds profile`: help with writing a mission profile."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import time_option

app = typer.Typer()
group = typer.Typer(help="Work out a mission profile.", no_args_is_help=True)
app.add_typer(group, name="profile")

Around = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="When the data is from, to choose its epoch. The default is the file's date."),
]


@group.command()
def guess(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Packets or frames, in any form that ingest takes.")
    ],
    around: Around = None,
) -> None:
    """Print a profile for these files, with the evidence for each key."""
    from dds_server.archive.ingest.guessing.writing import guess_profile

    print(guess_profile(files, time_option("--around", around)), end="")
