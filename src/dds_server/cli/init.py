"""`dds init`: a new installation."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import warn_if_untimed
from dds_server.cli.output import say
from dds_server.cli.profile import Around, guess_from
from dds_server.errors import UsageError
from dds_server.files import make_folder, replacing

app = typer.Typer()


def _write_guess(folder: Path, examples: list[Path], around: str | None) -> str:
    """Write a profile that is guessed from some files, and return its path."""
    path = folder / "mission.toml"
    for wanted in (folder / "dds.toml", path):
        if wanted.exists():
            raise UsageError(f"{wanted} exists already; it is left as it is")
    guess = guess_from(examples, around)
    make_folder(folder)
    with replacing(path) as file:
        file.write(guess.profile.encode())
    say(f"Wrote {path}. It is a guess: read its comments, above all on what is assumed.")
    for assumption in guess.assumptions:
        say(f"  {assumption}")
    return str(path.absolute())


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Created if it is missing.")],
    mission: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="rosetta, mex, vex, cluster, herschel, planck, ccsds, pus-a, pus-c, or a profile's path.",
        ),
    ] = None,
    examples: Annotated[
        list[Path] | None,
        typer.Option("--from", metavar="FILE", help="Or guess a profile from this file, and write it as mission.toml."),
    ] = None,
    around: Around = None,
) -> None:
    """Write a working, commented dds.toml."""
    from dds_server.config.editing import write_new
    from dds_server.config.loading import load

    if bool(mission) == bool(examples) or (around and mission):
        raise UsageError("give either --mission NAME, or --from FILE and perhaps --around DATE")
    profile = mission or _write_guess(folder, examples or [], around)
    path = write_new(folder, profile)
    warn_if_untimed(load(path))
    say(f"Wrote {path}. Next, in that folder:")
    say("  dds ingest FILE...")
    say("  dds account add NAME --target URL")
    say("  dds serve")
