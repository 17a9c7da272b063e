"""`dds profile`: help with writing a mission profile."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dds_server.cli.options import time_option

if TYPE_CHECKING:
    from dds_server.archive.ingest.guessing.writing import Guess

app = typer.Typer()
group = typer.Typer(help="Work out a mission profile.", no_args_is_help=True)
app.add_typer(group, name="profile")

Around = Annotated[
    str | None,
    typer.Option(
        metavar="DATE",
        help="When the data is from, to choose its epoch. A time of day tells noon from midnight. The default comes"
        " from the file's records, its name or its date.",
    ),
]

_DIGITS_OF_A_DATE = 8


def guess_from(files: list[Path], around: str | None) -> "Guess":
    """Guess a profile from some files. `around` is the option as it was typed."""
    from dds_server.archive.ingest.guessing.references import stated_by_user
    from dds_server.archive.ingest.guessing.writing import make_guess

    time = time_option("--around", around)
    if around is None or time is None:
        return make_guess(files)
    is_whole_day = sum(map(str.isdigit, around)) <= _DIGITS_OF_A_DATE
    return make_guess(files, stated_by_user(time, is_whole_day))


@group.command()
def guess(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Packets or frames, in any form that ingest takes.")
    ],
    around: Around = None,
) -> None:
    """Print a profile for these files, with the evidence for each key."""
    print(guess_from(files, around).profile, end="")
