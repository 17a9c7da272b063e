"""`dds aux`. Windows allows no file the name aux.py."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.ingest import conclude, each_file
from dds_server.cli.options import (
    ConfigFile,
    Json,
    group,
    open_service,
    time_option,
)

app = typer.Typer()
aux = group("Auxiliary files: orbits, attitudes, plans.")
app.add_typer(aux, name="aux")


@aux.command("add")
def add_files(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Stored as they are.")],
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="Else the first four characters of the name.")
    ] = None,
    valid_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Else YYMMDDhhmmss in the name, else the last version's, else the file's time."
        ),
    ] = None,
    valid_until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Else, if the source is span-valid, until the next file.")
    ] = None,
    release: Annotated[str | None, typer.Option(metavar="R", help="Else the file's latest release, else 1.")] = None,
    issue: Annotated[
        str | None,
        typer.Option(
            "--issue", "--version", metavar="I", help="Else the five digits that end the name, else the next."
        ),
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Archive auxiliary files. Their names are like ATNM_FDSMMA_DAP030108112233_00001.MEX. Every version is kept."""
    from dds_server.archive.ingest.auxiliary import Facts, add_file

    facts = Facts(
        source, time_option("--valid-from", valid_from), time_option("--valid-until", valid_until), release, issue
    )
    with open_service(config) as service:
        reports = each_file(files, json, lambda file, advance: [add_file(service.store, service.config(), file, facts)])
    conclude(reports, json)
